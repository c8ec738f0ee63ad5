"""An output that is arithmetic on the inputs and the other outputs. Its text is parsed, and never run."""

import ast
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from typing import NamedTuple

from asktell.errors import InputError
from asktell.space import Choice, Fidelity, Space
from asktell.study.definition.outputs import Output

MOST_LETTERS = 2000
FUNCTIONS = ("min", "max", "abs", "sqrt", "exp", "log", "log10", "sin", "cos", "tan", "tanh")
_OPERATORS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "**"}
_NAME = re.compile(r"`([^`]+)`|(?<![\w.])([^\W\d]\w*)(?!\w|\s*\()")


class Operation(NamedTuple):
    """An operator or a function, on the last so many `operands`."""

    name: str
    operands: int


Step = float | str | Operation  # a number, a name, or what to do with those before it


@dataclass(frozen=True, init=False, repr=False)
class Formula(Output):
    """An output that is computed from inputs and other outputs, and never told. It has the uncertainty of those.

    Args:
        text: Such as "min(bend, shear) - load". It may have numbers, pi, + - * / **, brackets, and min, max, abs, sqrt,
            exp, log, log10, sin, cos, tan and tanh. A name with a space or a sign in it goes in `backticks`.
        unit: A label for plots and the report.
    """

    text: str = ""
    steps: tuple[Step, ...] = ()  # in postfix order

    def __init__(self, text: str, unit: str | None = None) -> None:
        if not isinstance(text, str) or len(text) > MOST_LETTERS:
            raise InputError(f"A formula is text of at most {MOST_LETTERS:,} characters, not {text!r:.60}.")
        super().__init__(False, unit, 0)
        text = " ".join(text.strip().splitlines())
        vars(self).update(text=text, steps=_steps(text))

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys(step for step in self.steps if isinstance(step, str)))

    def summary(self, name: str) -> str:
        return f"{self.label(name)} = {self.text}"

    def __repr__(self) -> str:
        return f"Formula({self.text!r}, unit={self.unit!r})"


def _steps(text: str) -> tuple[Step, ...]:
    names: dict[str, str] = {}

    def placeholder(match: re.Match[str]) -> str:  # so that a name may be one of Python's keywords, such as lambda
        names[key := f"_{len(names)}"] = match[1] or match[2]
        return f" {key} "

    refusal = InputError(
        f"The formula {text!r:.200} is not arithmetic. It may have numbers, names, + - * / **, brackets, and "
        f"{', '.join(FUNCTIONS)}. A name with a space or a sign in it goes in `backticks`."
    )
    source = _NAME.sub(placeholder, text).strip()
    if not re.fullmatch(r"[\w\s.,()*/+-]+", source, re.ASCII):  # Python would skip a comment, and warn of a string
        raise refusal
    try:
        waiting, steps = [ast.parse(source, mode="eval").body], list[Step]()
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise refusal from None
    while waiting:
        match waiting.pop():
            case ast.Constant(int() | float() as number) if abs(number) < 1e308:
                steps.append(float(number))
            case ast.Name(key):
                steps.append(names[key])
            case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
                steps.append(Operation("*", 2))
                waiting += [ast.Constant(-1 if isinstance(sign, ast.USub) else 1), operand]
            case ast.BinOp(left, operator, right) if type(operator) in _OPERATORS:
                steps.append(Operation(_OPERATORS[type(operator)], 2))
                waiting += [left, right]
            case ast.Call(ast.Name(name), operands, []) if name in FUNCTIONS:
                several = name in ("min", "max")
                if not operands or (len(operands) > 1) != several:
                    count = "two or more numbers" if several else "one number"
                    raise InputError(f"In the formula {text!r:.200}, {name} takes {count}.")
                steps.append(Operation(name, len(operands)))
                waiting += operands
            case _:
                raise refusal
    return tuple(reversed(steps))


CONSTANTS = {"pi": math.pi}  # unless the study has that name


def in_order(outputs: Mapping[str, Output], space: Space) -> list[str]:
    """The names of the formulas among `outputs`, each after those that it names. Raises unless all can be computed."""
    needs = {name: kind.names for name, kind in outputs.items() if isinstance(kind, Formula)}
    for formula, name in ((formula, name) for formula, names in needs.items() for name in names):
        if name not in (*outputs, *space.names, *CONSTANTS):
            known = ", ".join([*space.names, *(other for other in outputs if other != formula)])
            raise InputError(f"The formula {formula} names {name!r}, which is none of {known:.500}.")
        item = space.inputs.get(name)
        is_label = isinstance(item, Fidelity) or (isinstance(item, Choice) and item.text)
        if is_label or (name in outputs and outputs[name].shape):
            raise InputError(
                f"The formula {formula} names {name}, which is not one number. Make the number that you mean an output."
            )
    try:
        return [name for name in TopologicalSorter(needs).static_order() if name in needs]
    except CycleError as error:
        raise InputError(f"The formulas go round in a cycle: {' needs '.join(error.args[1][::-1])}.") from None


def sources_of(name: str, outputs: Mapping[str, Output], space: Space) -> list[str]:
    """`name` and all that it rests on, through any other formulas."""
    found = {name}
    for formula in reversed(in_order(outputs, space)):
        if formula in found and isinstance(kind := outputs[formula], Formula):
            found |= set(kind.names)
    return [each for each in (*space.names, *outputs) if each in found]

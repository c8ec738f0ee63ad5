"""What came of one run, in plain data that any executor can carry."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from asktell.errors import InputError, SimulatorError
from asktell.study import Output
from asktell.study.runs.fields import FieldResult
from asktell.study.telling.gradients import from_columns
from asktell.study.telling.results import parse_results
from asktell.tables.names import RESULT_NAMES, Names


@dataclass(frozen=True)
class Outcome:
    """The result `y`, a float or a field's nested lists for each output, or None.

    A `message` says why there is none, or what is odd about it. A `lost` run was ended from outside, which says
    nothing about its inputs. The user is warned of a `doubtful` one.
    """

    y: list[Any] | None = None
    message: str | None = None
    trace: str = ""
    lost: bool = False
    doubtful: bool = False
    gradient: Any = None  # nested lists, as `tell_run` takes them

    @property
    def succeeded(self) -> bool:
        return self.y is not None and any(map(_is_result, self.y))

    @property
    def complete(self) -> bool:
        return self.y is not None and all(map(_is_result, self.y))


def _is_result(value: Any) -> bool:
    return isinstance(value, list) or math.isfinite(value)


class Expected(NamedTuple):
    """The outputs of a study; and the `earlier` ones, before an amendment, which the simulator may still be giving.

    `derivatives` has the output and the input of each, by name; and `inputs` says how many of those there are.
    """

    names: tuple[str, ...] | None = None
    kinds: tuple[Output, ...] = (Output(),)
    earlier: tuple[tuple[str, ...], ...] = ()
    derivatives: Mapping[str, tuple[int, int]] = {}
    inputs: int = 0


def outcome_of(result: Any, expected: Expected) -> Outcome:
    """A gradient may be the second of a pair, as from JAX's `value_and_grad`; or in a dict, by names like "dy_dx"."""
    try:  # first, as a pair may be the results themselves, such as a curve's coordinates and values
        return _with_derivatives(result, expected)
    except SimulatorError:
        is_pair = isinstance(result, tuple) and len(result) == 2
        if is_pair and expected.derivatives and isinstance(_plain(result[1]), list | dict | None):
            with suppress(SimulatorError):
                return replace(_of_results(result[0], expected), gradient=_plain(result[1]))
        raise


def _with_derivatives(result: Any, expected: Expected) -> Outcome:
    if not isinstance(result, Mapping) or (len(result) == 1 and expected.names is None):
        return _of_results(result, expected)
    if (
        "gradient" in result
        and "gradient" not in (expected.names or ())
        and isinstance(_plain(result["gradient"]), list | dict)
    ):
        rest = {name: value for name, value in result.items() if name != "gradient"}
        return replace(_of_results(rest, expected), gradient=_plain(result["gradient"]))
    names, values, rest = Names(dict.fromkeys(expected.derivatives)), {}, dict(result)
    for label, value in result.items():
        if label not in (expected.names or ()) and len(meanings := names.meanings(str(label))) == 1:
            del rest[label]
            with suppress(SimulatorError, ValueError):  # like any other extra, it may hold a profile or a remark
                (values[meanings[0].name],) = _numbers(value)
    if len(rest) == len(result):
        return _of_results(result, expected)
    gradient = from_columns(values, expected.derivatives, len(expected.kinds), expected.inputs)
    return replace(_of_results(rest, expected), gradient=gradient.tolist())


def _plain(gradient: Any) -> Any:
    if isinstance(gradient, Mapping):
        return {name: _plain(each) for name, each in gradient.items()}
    if isinstance(gradient, list | tuple):
        return list(map(_plain, gradient))
    return gradient.tolist() if hasattr(gradient, "tolist") else gradient


def _of_results(result: Any, expected: Expected) -> Outcome:
    if result is None:
        return Outcome(message="The simulator returned None.")
    if any(kind.shape for kind in expected.kinds):
        return _with_fields(result, expected)
    lacking, outputs = [], expected.names
    if isinstance(result, Mapping) or (outputs and hasattr(result, "keys") and outputs[0] in result):
        general = [name for name in result if str(name).casefold() in RESULT_NAMES]
        names = outputs or tuple(general if len(general) == 1 else result)
        lacking = [name for name in names if name not in result]
        if len(lacking) == len(names) or (outputs is None and len(names) > 1):
            wanted = f"the outputs are {list(outputs)}" if outputs else "the study has one output, with no name"
            raise SimulatorError(f"The simulator returned {list(result.keys())}, but {wanted}.")
        y = [number for name in names for number in _numbers(result.get(name))]
    else:
        y = _numbers(result)
        for earlier in (names for names in expected.earlier if len(names) == len(y)):
            return _of_results(dict(zip(earlier, y, strict=True)), expected)
    if len(y) != len(expected.kinds):
        raise SimulatorError(
            f"The simulator returned {len(y)} numbers, but the study's `outputs` call for {len(expected.kinds)}."
        )
    if not any(map(math.isfinite, y)):
        return Outcome(y, f"The simulator returned {', '.join(map(str, y))}.")
    return Outcome(y, f"The simulator gave no {', '.join(lacking)}." if lacking else None)


def _with_fields(result: Any, expected: Expected) -> Outcome:
    """As `tell_run` reads it: in today's outputs, or else in earlier ones."""
    kinds, errors = dict(zip(expected.names or "y", expected.kinds, strict=True)), []
    for names in (expected.names, *expected.earlier):
        try:
            (values,) = parse_results(result, 1, names, [kinds[name] for name in names or "y"])
        except InputError as error:
            errors.append(error)
            continue
        found = {name: value for name, value in zip(names or "y", values, strict=True) if value is not None}
        y = [
            each.told.values.tolist() if isinstance(each, FieldResult) else each
            for each in (found.get(name, math.nan) for name in kinds)
        ]
        lacking = ", ".join(name for name in kinds if name not in found)
        return Outcome(y, f"The simulator gave no {lacking}." if lacking else None)
    raise SimulatorError(f"The simulator's result cannot be used. {errors[0]}")


def _numbers(value: Any) -> list[float]:
    if hasattr(value, "tolist"):  # also takes tensors off their device and their graph
        value = value.tolist()
    if value is None:
        return [math.nan]
    if isinstance(value, list | tuple):
        return [number for item in value for number in _numbers(item)]
    if not hasattr(value, "__float__") or np.iscomplexobj(value):
        raise SimulatorError(f"The simulator returned {value!r}, which is not a real number.")
    return [float(value)]

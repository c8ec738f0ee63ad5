"""The short texts that define inputs, outputs, constraints and models."""

import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from types import MappingProxyType
from typing import Any

import numpy as np

from asktell.errors import InputError
from asktell.space import Choice, Fidelity, Integer, Real, Space
from asktell.space.constraints import LinearRow
from asktell.space.families import distribution_of
from asktell.space.inputs import Input
from asktell.space.ranges import Fixed, Periodic
from asktell.space.uncertain import Uncertain
from asktell.study import Field, Formula, Output, Recipe
from asktell.tables.numbers import is_number, parse_number
from asktell.tables.sources import input_value

INPUT_FORMS = (
    "Write LOW:HIGH, followed by :log, :int, :periodic, :step=SIZE or :unit=TEXT as needed; a list such as a,b,c; "
    "or a distribution such as normal:mean=60:std=5."
)
OUTPUT_FORMS = (
    "write NAME, followed by :log, :log=false, :unit=TEXT, :weight=NUMBER, :at=FILE or :shape=40x30 as needed."
)
_LISTINGS = {
    "fidelity": "level once: fidelity:coarse=0.05,fine=1",
    "choice": "value once, with its probability: choice:steel=0.7,titanium=0.3",
    "discrete": "value once, with its probability: discrete:1=0.5,2=0.3,5=0.2",
}
_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
_NUMBER_OR_LESS = r"-?[0-9]*\.?[0-9]+(?:[eE][+-]?[0-9]+)?"


def parse_input(name: str, text: str) -> Input:
    if re.match(rf"\s*({'|'.join(_LISTINGS)}):", text):
        return _listing(name, text)
    found = re.fullmatch(r"([a-z][a-z_0-9]*)(?:\((.*?)\))?((?::[^:]+)*)", text.strip())
    if found and found[1] not in ("inf", "nan") and re.search("[0-9]", (found[2] or "") + found[3]):
        return _distribution(name, found[1], [*(found[2] or "").split(","), *found[3].split(":")])
    if ":" not in text and "," in text:
        words = [word.strip() for word in text.removesuffix(",").split(",")]
        if "" in words:
            raise InputError(f"Input {name!r} has an empty value in {text!r}.")
        return Choice(_values(words))
    parts = [part.strip() for part in text.split(":")]
    options = dict(part.partition("=")[::2] for part in parts[2:])
    numbers: list[Any] = [parse_number(part) for part in (*parts[:2], options.get("step", "1")) if "," not in part]
    flags = "log", "int", "periodic"
    if len(numbers) < 3 or None in numbers or any(map(options.get, flags)) or set(options) - {*flags, "step", "unit"}:
        raise InputError(f"Input {name!r} cannot be {text!r}. {INPUT_FORMS}")
    low, high, step = numbers
    if "int" not in options:
        step = step if "step" in options else None
        return Real(low, high, "log" in options, step, unit=options.get("unit"), periodic="periodic" in options)
    if set(options) - {"int", "unit"}:
        raise InputError(f"Input {name!r}: :int stands alone. For whole numbers with :log or :periodic, write :step=1.")
    return Integer(low, high, unit=options.get("unit"))


def parse_at(texts: Mapping[str, str], space: Space) -> dict[str, Any] | None:
    """What `at` takes, from one value or from the text of an input. A bare range keeps the input's scale and steps."""
    space.require_inputs(texts)
    at: dict[str, Any] = {}
    for name, text in texts.items():
        if text in getattr(space.inputs[name], "known", ()) or not re.search("[:,(]", text):
            at[name] = input_value(space, name, text)
        else:
            at[name] = kind = parse_input(name, text)
            if isinstance(kind, Real) and text.count(":") == 1:
                at[name] = kind.low, kind.high
            elif "," in text and ":" not in text and type(space.inputs[name]) is not Choice and "(" not in text:
                raise InputError(
                    f"{name}={text} is ambiguous. Write a decimal point, or discrete:1=0.5,2=0.5 for a list."
                )
    return at or None


def parse_formula(text: Any) -> Formula:
    """From "min(bend, shear) - load", with perhaps ":unit=kN" after it."""
    text, _, unit = text.partition(":unit=") if isinstance(text, str) else (text, "", "")
    return Formula(text, unit.strip() or None)


def _listing(name: str, text: str) -> Input:
    """An input whose values each come with a number."""
    kind, *given = (part.strip() for part in re.split("[:,]", text))
    parts, ignores = list[str](), dict[str, list[str]]()
    for part in given:
        if kind == "fidelity" and parts and part.startswith("ignores="):
            ignores.setdefault(parts[-1].rpartition("=")[0].strip(), []).append(part.removeprefix("ignores=").strip())
        else:
            parts.append(part)
    numbers = {word.strip(): _plain(number.strip()) for word, _, number in (part.rpartition("=") for part in parts)}
    if "" in numbers or len(numbers) < len(parts):
        raise InputError(f"Input {name!r} cannot be {text!r}. Write each {_LISTINGS[kind]}.")
    if kind == "fidelity":
        return fidelity_of(numbers, ignores)
    if kind == "choice":
        return Choice(_values(list(numbers)), probabilities=list(numbers.values()))
    unit = {"unit": str(numbers.pop("unit"))} if "unit" in numbers else {}
    return distribution_of(name, kind, {"values": _values(list(numbers)), "probabilities": [*numbers.values()], **unit})


def _values(words: list[str]) -> list[Any]:
    """Numbers, if all the words spell one."""
    values = [_plain(word) for word in words]
    return words if any(isinstance(value, str) for value in values) else values


def fidelity_of(costs: Any, ignores: Any) -> Fidelity:
    """With levels that are numbers, if all of them spell one."""
    numeric = isinstance(costs, dict) and not any(isinstance(_plain(level), str) for level in costs)
    if numeric and isinstance(ignores, dict):
        costs, ignores = ({_plain(level): value for level, value in each.items()} for each in (costs, ignores))
    return Fidelity(costs, ignores=ignores)


def _distribution(name: str, family: str, parts: list[str]) -> Input:
    """From its mean and std in that order, or from parameters by name."""
    pairs = [part.strip().rpartition("=")[::2] for part in parts if part.strip()]
    if family == "uniform" and not all(key for key, _ in pairs):
        raise InputError(f"Input {name!r}: write uniform:mean=M:std=S, or LOW:HIGH for a range, which is uniform.")
    keys = [key.strip() or ("mean", "std", "?")[min(index, 2)] for index, (key, _) in enumerate(pairs)]
    given = {key: text if key == "unit" else _plain(text.strip()) for key, (_, text) in zip(keys, pairs, strict=True)}
    return distribution_of(name, family, given)


def parse_correlation(pairs: Mapping[str, Any]) -> dict[tuple[str, ...], Any]:
    """From keys such as "a,b"."""
    return {
        tuple(name.strip() for name in key.split(",")): _plain(r) if isinstance(r, str) else r
        for key, r in pairs.items()
    }


def parse_output(text: str) -> tuple[str, dict[str, Any]]:
    """A name and the options that are stated, from "drag:log:unit=counts", "p:at=0..1/200" or "lift=2"."""
    parts, options = text.split(":"), dict[str, Any]()
    while len(parts) > 1 and re.fullmatch("log(=(true|false))?|(unit|weight|at|shape)=.+", parts[-1].strip()):
        option, _, value = parts.pop().strip().partition("=")
        options[option] = value != "false" if option == "log" else value
    name, equals, weight = ":".join(parts).rpartition("=")
    name, weight = name if equals else weight, options.pop("weight", weight if equals else None)
    if "," in name or (weight is not None and not is_number(weight)) or not name:
        raise InputError(f"An output cannot be {text!r}. Give it once for each, with no commas: {OUTPUT_FORMS}")
    return name, options if weight is None else options | {"weight": parse_number(weight)}


def outputs_of(given: Sequence[tuple[str, Any]], folder: Path = Path()) -> list[tuple[str, Any]]:
    """Names with their options, in which the text for a field's coordinates or shape has been read."""
    return [
        (name, _read_field(name, each, folder) if isinstance(each, dict) else {"weight": each}) for name, each in given
    ]


def _read_field(name: str, options: dict[str, Any], folder: Path) -> dict[str, Any]:
    if unknown := [option for option in options if option not in ("log", "unit", "weight", "at", "shape")]:
        raise InputError(f"Output {name!r} takes log, unit, weight, and at or shape. It has {', '.join(unknown)}.")
    if isinstance(shape := options.get("shape"), str):
        options = options | {"shape": [_plain(size) for size in re.split("[x×,]", shape)]}
    if not isinstance(at := options.get("at"), str):
        return options
    if not (span := re.fullmatch(rf"({_NUMBER_OR_LESS})\.\.({_NUMBER_OR_LESS})/([0-9]{{1,7}})(log)?", at)):
        from asktell.tables.fields import read_coordinates

        return options | {"at": read_coordinates(str(folder / at))}
    if span[4] and not min(float(span[1]), float(span[2])) > 0:
        raise InputError(f"Output {name!r}: coordinates on a log scale must be positive, not {at}.")
    return options | {"at": (np.geomspace if span[4] else np.linspace)(float(span[1]), float(span[2]), int(span[3]))}


def declared(stated: Sequence[tuple[str, dict[str, Any]]], kept: Mapping[str, Output] = MappingProxyType({})) -> Any:
    """As the Designer takes them. What is not `stated` of an output that is `kept` stays as it is."""
    if len(dict(stated)) < len(stated) or not (kept or any(options for _, options in stated)):
        return [name for name, _ in stated]
    outputs: dict[str, Any] = dict(kept)
    for name, options in stated:
        if name not in kept and name.rpartition(":")[0] in kept:
            raise InputError(f"An output cannot be {name!r}. To change one, {OUTPUT_FORMS}")
        before = {option: getattr(kept[name], option) for option in ("log", "unit", "weight")} if name in kept else {}
        kind = Field if {"at", "shape"} & set(options) else Output
        outputs[name] = options.get("weight", 1) if set(before | options) <= {"weight"} else kind(**before | options)
    return outputs


def with_formulas(outputs: Mapping[str, Any], formulas: Mapping[str, Formula]) -> dict[str, Any]:
    if twice := [name for name in formulas if name in outputs and not isinstance(outputs[name], Formula)]:
        raise InputError(f"{twice[0]} is an output that is told. Give the formula a name of its own.")
    return {**outputs, **formulas}


def input_text(kind: Input) -> str:
    """An input in the form that `parse_input` reads."""
    if isinstance(kind, Fixed):
        return f"{kind.value:.15g} (fixed)"
    if isinstance(kind, Uncertain):
        return repr(kind) + (f":unit={kind.unit}" if kind.unit else "")
    if isinstance(kind, Fidelity):
        ignores = {level: "".join(f":ignores={name}" for name in names) for level, names in kind.ignores.items()}
        return "fidelity:" + ",".join(
            f"{level}={cost:.15g}{ignores.get(level, '')}" for level, cost in kind.costs.items()
        )
    if isinstance(kind, Choice) and kind.probabilities:
        return "choice:" + ",".join(map("{}={:.12g}".format, kind.values, kind.probabilities))
    if isinstance(kind, Choice):
        return ",".join(map(str, kind.values))
    parts = [f"{kind.low:.15g}", f"{kind.high:.15g}", "log" * kind.log, "periodic" * isinstance(kind, Periodic)]
    parts.append("int" if isinstance(kind, Integer) else f"step={kind.step:.15g}" if kind.step else "")
    return ":".join(filter(None, [*parts, kind.unit and f"unit={kind.unit}"]))


def parse_constraint(text: str, names: Sequence[str]) -> LinearRow:
    """From "a + 2*b <= 1", "a >= b", "a + b + c = 1" or "0.2 <= a + b <= 0.8"."""
    parts = re.split(r"(<=|>=|==|=|<|>)", text)
    sides, signs = [_terms(side, names, text) for side in parts[::2]], [sign[0] for sign in parts[1::2]]
    if len(sides) == 2:
        *A, constant = (left - right for left, right in zip(*sides, strict=True))
        bounds = (-math.inf if signs == ["<"] else 0, math.inf if signs == [">"] else 0)
    elif signs in (["<", "<"], [">", ">"]) and not any(sides[0][:-1] + sides[2][:-1]):
        *A, constant = sides[1]
        bounds = (sides[0][-1], sides[2][-1]) if signs[0] == "<" else (sides[2][-1], sides[0][-1])
    else:
        A = []
    if not any(A) or {"<", ">"} & set(parts):
        raise InputError(f"The constraint {text!r} must compare inputs with <=, >= or =, as in 'a + 2*b <= 1'.")
    return LinearRow(A, bounds[0] - constant, bounds[1] - constant)


def parse_model(text: str) -> str | Recipe:
    """From "alc", "contour:level=0.5", "ei:output=drag:lift>=0.8" or "pareto:drag=min:lift=max:reference=drag=2"."""
    name, *parts = text.split(":")
    if not all("=" in part for part in parts):
        raise InputError(f"Cannot read {text!r}. Write NAME or NAME:OPTION=VALUE:OPTION=VALUE.")
    options, bounds = dict[str, Any](), list[str]()
    for option, value in (part.removeprefix("subject_to=").split("=", 1) for part in parts):
        if option.endswith((">", "<")):
            bounds.append(f"{option}={value}")
        elif name == "pareto" and option == "reference" and "=" in value:
            options.setdefault(option, {})[value.rpartition("=")[0]] = _plain(value.rpartition("=")[2])
        elif name == "pareto" and (option not in ("quantile", "risk") or value in ("min", "max")):
            options.setdefault("objectives", {})[option] = value
        else:
            options[option] = _plain(value)
    options |= {"subject_to": parse_bounds(bounds)} if bounds else {}
    return Recipe(name, options) if options else name


def parse_bounds(texts: Sequence[str]) -> dict[str, list[Any]]:
    """By output, its low and high bound or None, from texts such as "lift>=0.8"."""
    bounds: dict[str, list[Any]] = {}
    for text in texts:
        if not (found := re.fullmatch(r"([^<>]+)([<>])=([^<>=]+)", text)):
            raise InputError(f"Cannot read the bound {text!r}. Write NAME>=NUMBER or NAME<=NUMBER, in quotes.")
        if (ends := bounds.setdefault(found[1].strip(), [None, None]))[found[2] == "<"] is not None:
            raise InputError(f"{found[1].strip()} has two bounds with {found[2]}=. Give one.")
        ends[found[2] == "<"] = _plain(found[3].strip())
    return bounds


def _terms(side: str, names: Sequence[str], whole: str) -> list[float]:
    """The coefficient of each input in a sum, and last its constant."""
    inputs = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    term = re.compile(rf"\s*([+-])\s*(?:(?:({_NUMBER})\s*\*?\s*)?({inputs})|({_NUMBER}))\s*(?=[+-]|$)")
    side, totals = side.strip(), [0.0] * (len(names) + 1)
    side, position = side if side.startswith(("+", "-")) else "+" + side, 0
    while position < len(side):
        if not (match := term.match(side, position)):
            raise InputError(
                f"Cannot read {side[position:].lstrip('+ ')!r} in the constraint {whole!r}. "
                f"Each side is a sum of terms such as 2*{names[0]}; the inputs are {', '.join(names)}."
            )
        sign, factor, name, constant = match.groups()
        totals[names.index(name) if name else -1] += float(sign + (factor or constant or "1"))
        position = match.end()
    return totals


def _plain(word: str) -> Any:
    """A whole number, a number or a boolean if the word spells one, else the word."""
    if word.lower() in ("true", "false"):
        return word.lower() == "true"
    if re.fullmatch(r"-?(0|[1-9][0-9]{0,15})", word):
        return int(word)
    return float(word) if re.fullmatch(rf"[+-]?(?!0[0-9]){_NUMBER}", word) else word

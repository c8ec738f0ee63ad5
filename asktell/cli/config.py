"""The TOML file of `--config`."""

import re
import tomllib
from pathlib import Path
from typing import Any

from asktell.cli.definitions import OUTPUT_FORMS, fidelity_of, outputs_of, parse_input, parse_output
from asktell.errors import InputError
from asktell.space import Choice, Integer, Real
from asktell.space.families import distribution_of
from asktell.study import Recipe
from asktell.tables.sources import text_of

KEYS = {
    "inputs": (dict,),
    "outputs": (str, list, dict),
    "formulas": (dict,),
    "constraints": (list,),
    "correlation": (dict,),
    "candidates": (str,),
    "noise": (str, int, float, list, dict),
    "criterion": (str, dict),
    "surrogate": (str, dict),
    "initial": (int,),
    "seed": (int,),
}


def read_config(path: Path) -> dict[str, Any]:
    """The settings in a file, in the form that the command's options give them."""
    try:
        config = tomllib.loads(text_of(path.read_bytes(), str(path)).replace("\r\n", "\n").replace("\r", "\n"))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}.") from None
    for key, value in config.items():
        if key not in KEYS:
            raise InputError(f"{path} has the unknown setting {key!r}. The settings are {', '.join(KEYS)}.")
        if not isinstance(value, KEYS[key]):
            raise InputError(f"{path}: {key} cannot be {value!r}. `asktell init --help` shows an example.")
    config["inputs"] = [(name, _input(name, value)) for name, value in config.get("inputs", {}).items()]
    config["constraints"] = [str(constraint) for constraint in config.get("constraints", [])]
    if isinstance(outputs := config.get("outputs"), dict):
        config["outputs"] = outputs_of([(name, _output(name, value)) for name, value in outputs.items()], path.parent)
    elif outputs is not None:
        texts = [outputs] if isinstance(outputs, str) else outputs
        config["outputs"] = outputs_of(list(map(_listed_output, texts)), path.parent)
    if "candidates" in config:
        config["candidates"] = path.parent / config["candidates"]
    for key in ("criterion", "surrogate"):
        if isinstance(options := config.get(key), dict):
            config[key] = Recipe(str(options.pop("name", "")), options)
    return config


def _output(name: str, value: Any) -> Any:
    if not isinstance(value, str):
        return value
    rest, options = parse_output(f"y:{value}")
    if rest != "y":
        raise InputError(f"Output {name!r} cannot be read. After its name, {OUTPUT_FORMS}")
    return options


def _listed_output(text: Any) -> tuple[Any, dict[str, Any]]:
    has_options = isinstance(text, str) and re.search(":(log|unit=|weight=|at=|shape=)", text)
    return parse_output(text) if has_options else (text, {})


def _input(name: str, value: Any) -> Any:
    if isinstance(value, str):
        return parse_input(name, value)
    if not isinstance(value, dict):
        return value
    if set(value) - {"ignores"} == {"fidelity"}:
        return fidelity_of(value["fidelity"], value.get("ignores", {}))
    if "distribution" in value:
        return distribution_of(name, str(value.pop("distribution")), value)
    try:
        if "values" in value:
            return Choice(**value)
        return (Integer if value.pop("integer", False) is True else Real)(**value)
    except TypeError:
        raise InputError(
            f"Input {name!r} takes low and high, with log, periodic, step or unit; or low, high and integer = true; "
            f"or values, with any probabilities; or distribution, mean and std. It has {', '.join(value)}."
        ) from None

"""The options that define a study, which `init` and `amend` share."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import click
import numpy as np

from asktell.cli.definitions import outputs_of, parse_correlation, parse_formula, parse_input, parse_model, parse_output
from asktell.cli.options import file_options, number, pairs_option
from asktell.space import Space
from asktell.tables.sources import Source, read_cells

_OPTIONS: list[Any] = [
    click.option("--input", "inputs", metavar="NAME=RANGE", multiple=True, help="An input; give one for each."),
    click.option(
        "--output", "outputs", metavar="NAME[:log][:unit=TEXT]", multiple=True, help="An output; give one for each."
    ),
    pairs_option("--formula", "formulas", "NAME=TEXT", "An output that is computed, such as 'margin=strength-load'."),
    click.option("--constraint", "constraints", metavar="TEXT", multiple=True, help="Such as 'a + 2*b <= 1'."),
    pairs_option("--correlation", "correlation", "A,B=NUMBER", "The correlation of two inputs' normal scores."),
    click.option("--candidates", metavar="FILE", help="A table of the only points that can be run."),
    click.option(
        "--noise",
        metavar="[NAME=]STD",
        multiple=True,
        help="auto (the default); stochastic, if each run is a random draw; 0; or a standard deviation.",
    ),
    click.option("--criterion", metavar="NAME[:OPTION=VALUE]", help="Such as alc or contour:level=0.5. Default: auto."),
    click.option("--surrogate", metavar="NAME[:OPTION=VALUE]", help="auto (the default), gp, treed, ensemble or bart."),
    click.option("--initial", type=int, help="Space-filling runs to start with. Default: 3 per input, at least 5."),
    click.option("--seed", type=int, help="The same seed and results give the same points."),
    click.option("--config", type=click.Path(exists=True, dir_okay=False, path_type=Path), help="Settings in TOML."),
    file_options,
]


def study_options(command: Callable[..., None]) -> Callable[..., None]:
    for option in reversed(_OPTIONS):
        command = option(command)
    return command


def settings_of(config: Path | None, options: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The settings that are given, in the file or as options; and what is said of the candidates' file."""
    from asktell.cli.config import read_config  # tomllib is slow to import

    reading = {name: options.pop(name) for name in Source._fields[1:]}
    settings = (read_config(config) if config else {}) | _from_options(options)
    if any(reading.values()) and "candidates" not in settings:
        raise click.UsageError("--rename, --set, --columns and --decimal need --candidates.")
    if "correlation" in settings:
        settings["correlation"] = parse_correlation(settings["correlation"])
    if "formulas" in settings:
        settings["formulas"] = {name: parse_formula(text) for name, text in settings["formulas"].items()}
    for part in ("criterion", "surrogate"):
        if isinstance(settings.get(part), str):
            settings[part] = parse_model(settings[part])
    return settings, reading


def read_candidates(path: str | Path, reading: dict[str, Any], space: Space) -> np.ndarray:
    return read_cells(Source(path, **reading), space).places(space, None)


def _from_options(options: dict[str, Any]) -> dict[str, Any]:
    settings = {name: value for name, value in options.items() if value not in (None, (), {})}
    if "inputs" in settings:
        if bare := [text for text in settings["inputs"] if "=" not in text]:
            raise click.BadParameter(f"{bare[0]!r} needs a name and a range, as in mach=0.3:6.", param_hint="--input")
        pairs = (text.split("=", 1) for text in settings["inputs"])
        settings["inputs"] = [(name.strip(), parse_input(name, text)) for name, text in pairs]
    if "outputs" in settings:
        settings["outputs"] = outputs_of(list(map(parse_output, settings["outputs"])))
    if "noise" in settings:
        settings["noise"] = _noise(settings["noise"])
    return settings


def _noise(texts: Sequence[str]) -> Any:
    """One level for all outputs, or a dict by name."""
    pairs = [text.rpartition("=") for text in texts]
    bare = len(texts) == 1 and "=" not in texts[0]
    if not bare and len({name for name, _, _ in pairs if name}) < len(pairs):
        raise click.BadParameter("write NAME=NUMBER, with each name once.", param_hint="--noise")
    levels = {name: value if value in ("auto", "stochastic") else number(value, "--noise") for name, _, value in pairs}
    return levels[""] if bare else levels

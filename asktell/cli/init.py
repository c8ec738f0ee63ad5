"""`asktell init`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click

from asktell.cli.definitions import parse_constraint, parse_input, parse_model
from asktell.cli.options import file_options, number, say, study_argument
from asktell.designer import Designer
from asktell.space import Space
from asktell.tables.sources import Source, read_cells


@click.command()
@study_argument
@click.option("--input", "inputs", metavar="NAME=RANGE", multiple=True, help="An input; give one for each.")
@click.option("--output", "outputs", metavar="NAME[=WEIGHT]", multiple=True, help="An output; give one for each.")
@click.option("--constraint", "constraints", metavar="TEXT", multiple=True, help="Such as 'a + 2*b <= 1'.")
@click.option("--candidates", metavar="FILE", help="A table of the only points that can be run.")
@click.option("--noise", metavar="[NAME=]STD", multiple=True, help="auto (the default), 0, or a standard deviation.")
@click.option("--criterion", metavar="NAME[:OPTION=VALUE]", help="Such as alc or contour:level=0.5. Default: auto.")
@click.option("--surrogate", metavar="NAME[:OPTION=VALUE]", help="auto (the default), gp, treed, ensemble or bart.")
@click.option("--initial", type=int, help="Space-filling runs to start with. Default: 3 per input, at least 5.")
@click.option("--seed", type=int, help="The same seed and results give the same points.")
@click.option("--config", type=click.Path(exists=True, dir_okay=False, path_type=Path), help="Settings in TOML.")
@file_options
def init(folder: str, config: Path | None, **options: Any) -> None:
    """Start a study in a new folder.

    Running it again with the same settings changes nothing. Options replace the settings of --config.

    \b
    A RANGE is one of:
      0.3:6            any number in between
      1e4:1e7:log      on a logarithmic scale
      2:12:int         whole numbers
      0:1:step=0.05    in steps
      0:90:unit=deg    with a unit, for plots
      steel,titanium   one of a list

    \b
    Examples:
      asktell init wing --input mach=0.3:6 --input Re=1e4:1e7:log --output lift
      asktell init wing --config study.toml

    \b
    where study.toml holds:
      outputs = ["lift"]
      [inputs]
      mach = [0.3, 6]
      Re = { low = 1e4, high = 1e7, log = true }
    """
    from asktell.cli.config import read_config  # tomllib is slow to import

    reading = {name: options.pop(name) for name in Source._fields[1:]}
    settings = (read_config(config) if config else {}) | _from_options(options)
    if not settings.get("inputs"):
        raise click.UsageError("A study needs inputs: give --input NAME=LOW:HIGH for each, or [inputs] in --config.")
    if any(reading.values()) and "candidates" not in settings:
        raise click.UsageError("--rename, --set, --columns and --decimal need --candidates.")
    space = Space(settings.pop("inputs"))
    space = Space(space.inputs, [parse_constraint(text, space.names) for text in settings.pop("constraints", ())])
    if "candidates" in settings:
        cells = read_cells(Source(settings["candidates"], **reading), space)
        settings["candidates"] = cells.points(cells.sheet.rows, space)
    for part in ("criterion", "surrogate"):
        if isinstance(settings.get(part), str):
            settings[part] = parse_model(settings[part])
    existed = Path(folder, "study.json").exists()
    Designer(space, **settings, path=folder)
    say(f"{folder} already holds this study." if existed else f"Started a study in {folder}.")


def _from_options(options: dict[str, Any]) -> dict[str, Any]:
    settings = {name: value for name, value in options.items() if value not in (None, ())}
    if "inputs" in settings:
        if bare := [text for text in settings["inputs"] if "=" not in text]:
            raise click.BadParameter(f"{bare[0]!r} needs a name and a range, as in mach=0.3:6.", param_hint="--input")
        pairs = (text.split("=", 1) for text in settings["inputs"])
        settings["inputs"] = [(name.strip(), parse_input(name, text)) for name, text in pairs]
    if "outputs" in settings:
        if any("," in text for text in settings["outputs"]):
            raise click.BadParameter("give it once for each output, with no commas.", param_hint="--output")
        weighted = any("=" in text for text in settings["outputs"])
        texts = [text if "=" in text else f"{text}=1" for text in settings["outputs"]]
        settings["outputs"] = _by_name(texts, "--output") if weighted else settings["outputs"]
    if "noise" in settings:
        first, *others = settings["noise"]
        by_name = others or "=" in first
        settings["noise"] = _by_name(settings["noise"], "--noise") if by_name else _level(first, "--noise")
    return settings


def _by_name(texts: Sequence[str], option: str) -> dict[str, Any]:
    pairs = [text.rpartition("=") for text in texts]
    if len({name for name, _, _ in pairs if name}) < len(pairs):
        raise click.BadParameter("write NAME=NUMBER, with each name once.", param_hint=option)
    return {name: _level(value, option) for name, _, value in pairs}


def _level(text: str, option: str) -> float | str:
    return text if text == "auto" else number(text, option)

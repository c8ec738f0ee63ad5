"""`asktell init`."""

from pathlib import Path
from typing import Any

import click

from asktell.cli.definitions import declared, parse_constraint, with_formulas
from asktell.cli.options import say, study_argument
from asktell.cli.settings import read_candidates, settings_of, study_options
from asktell.designer import Designer
from asktell.space import Space
from asktell.study import Settings


@click.command()
@study_argument
@study_options
def init(folder: str, config: Path | None, **options: Any) -> None:
    """Start a study in a new folder.

    Running it again with the same settings changes nothing. Options replace the settings of --config.

    \b
    A RANGE is one of:
      0.3:6            any number in between
      1e4:1e7:log      on a logarithmic scale
      2:12:int         whole numbers
      0:1:step=0.05    in steps
      0:360:periodic   an angle, whose ends are the same point
      0:90:unit=deg    with a unit, for plots
      steel,titanium   categorical
      fidelity:coarse=0.05,fine=1   multi-fidelity: levels and costs, the finest last
      fidelity:beam=0.01:ignores=fillet,solid=1   where the simpler one lacks an input
      normal:mean=60:std=5   uncertain; also lognormal, gumbel, weibull, gamma, uniform
      binom:n=10:p=0.3       any of SciPy's distributions, by its name and parameters
      discrete:1=0.5,2=0.3,5=0.2      numbers, each with its probability
      choice:steel=0.7,titanium=0.3   categorical, each with its probability

    \b
    An output may be, for instance:
      drag:log:unit=counts   fitted in logarithms, and with a unit
      lift:weight=2          counted twice when runs are chosen; also lift=2
      v:at=0..5/200          a curve at 200 even times; 1..1e6/61log on a logarithmic scale
      p:at=nodes.csv         a curve or a field at the coordinates in a file
      T:shape=40x30          a field on a grid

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
    settings, reading = settings_of(config, options)
    if not settings.get("inputs"):
        raise click.UsageError("A study needs inputs: give --input NAME=LOW:HIGH for each, or [inputs] in --config.")
    space = Space(settings.pop("inputs"))
    constraints = [parse_constraint(text, space.names) for text in settings.pop("constraints", ())]
    space = Space(space.inputs, constraints, correlation=settings.pop("correlation", None))
    if "candidates" in settings:
        settings["candidates"] = read_candidates(settings["candidates"], reading, space)
    if "outputs" in settings:
        settings["outputs"] = declared(settings["outputs"])
    if formulas := settings.pop("formulas", None):
        settings["outputs"] = with_formulas(Settings.parse(space, outputs=settings.get("outputs")).by_name, formulas)
    existed = Path(folder, "study.json").exists()
    Designer(space, **settings, path=folder)
    say(f"{folder} already holds this study." if existed else f"Started a study in {folder}.")

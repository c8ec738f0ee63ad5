"""`asktell ask`."""

import contextlib

import click

from asktell.cli.definitions import parse_at
from asktell.cli.options import at_option, device_option, json_option, study_argument, write_table
from asktell.engine import Engine
from asktell.errors import AskTellError
from asktell.study import Study
from asktell.study.telling.columns import Columns


@click.command()
@study_argument
@click.option("-n", "count", type=click.IntRange(min=1), default=1, show_default=True, help="How many runs.")
@click.option("--level", help="Ask only for this level of the study's fidelity.")
@at_option
@json_option
@device_option
def ask(folder: str, count: int, level: str | None, at: dict[str, str], as_json: bool, device: str) -> None:
    """Choose new runs, and write their ids and inputs as CSV.

    The runs are pending from then on, so no other job is given the same points. A stochastic study may repeat a
    point, and writes a seed for each run.

    \b
    Example:
      asktell ask wing -n 8 > points.csv
    """
    study = Study.open(folder)
    study.require_code()
    runs = Engine(study, device).ask(count, level=level, at=parse_at(at, study.settings.space))
    ids = [run.id for run in runs]
    inputs = {name: [run.inputs[name] for run in runs] for name in study.settings.space.names}
    names = Columns.of(study.settings)
    seeds = {names.seed: [run.seed for run in runs]} if any(study.settings.stochastic) else {}
    try:
        write_table({names.id: ids, **inputs, **seeds}, as_json, bare_options=True)
    except BrokenPipeError:  # the reader may have taken some of them
        raise
    except OSError:
        with contextlib.suppress(AskTellError):  # nobody knows of these runs, so nobody will make them
            study.cancel(*ids)
        raise

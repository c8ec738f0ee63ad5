"""`asktell propagate`, `asktell probability` and `asktell calibrate`."""

import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click

from asktell.cli.analyse import open_snapshot, write_json, write_text
from asktell.cli.options import (
    at_option,
    device_option,
    json_option,
    noise_option,
    number,
    pairs_option,
    rename_option,
    say,
    study_argument,
)
from asktell.engine import Engine
from asktell.errors import InputError
from asktell.study import Recipe, Settings, Study
from asktell.study.files import overwrite
from asktell.tables.numbers import parse_number
from asktell.tables.sources import Source, input_value

aim_option = click.option(
    "--aim", is_flag=True, help="Make this question the study's criterion, and do not answer yet."
)
plot_option = click.option(
    "--plot", "picture", type=click.Path(dir_okay=False, path_type=Path), help="Draw it too, in this file."
)
output_option = click.option("--output", metavar="NAME", help="The output that it is about.")


@click.command()
@study_argument
@output_option
@click.option(
    "--quantile", "shares", type=click.FloatRange(0, 1), multiple=True, help="A share, such as 0.99. Repeatable."
)
@noise_option
@at_option
@plot_option
@json_option
@device_option
def propagate(
    folder: str,
    output: str | None,
    shares: Sequence[float],
    noise: bool,
    at: dict[str, str],
    picture: Path | None,
    as_json: bool,
    device: str,
) -> None:
    """Uncertainty propagation: the outputs' distribution.

    \b
    Example:
      asktell propagate beam --quantile 0.99 --plot spread.png
    """
    snapshot, notes = open_snapshot(folder, device, at)
    from asktell.analysis.propagation import SHOWN, Distribution

    columns = snapshot.settings.output_indices(output, "--output")
    found = Distribution(snapshot, columns, shares or SHOWN, noise)
    save_plot(found, picture)
    if not as_json:
        return write_text(*repr(found).splitlines(), notes=notes)
    write_json({"outputs": found._by_output(), "notes": [*found.notes, *notes]})


@click.command()
@study_argument
@click.option("--below", type=float, help="The event is that the output is under this level.")
@click.option("--above", type=float, help="The event is that it is over this level.")
@output_option
@noise_option
@click.option("--failures", is_flag=True, help="Count a run that crashes as the event.")
@at_option
@aim_option
@json_option
@device_option
def probability(
    folder: str, noise: bool, failures: bool, at: dict[str, str], aim: bool, as_json: bool, device: str, **event: Any
) -> None:
    """Reliability analysis: the probability of an event.

    Without a level, the event is that of the study's criterion.

    \b
    Examples:
      asktell probability beam --above 300 --output stress --aim
      asktell probability beam
    """
    if aim and (noise or failures):
        flag = "--noise" if noise else "--failures"
        raise click.UsageError(f"--aim chooses runs for an event of the mean response. Leave out {flag}, or --aim.")
    if aim:
        return aim_at(
            folder, Recipe("probability", {name: value for name, value in event.items() if value is not None}), at
        )
    snapshot, notes = open_snapshot(folder, device, at)
    from asktell.analysis.questions import chance_of

    found = chance_of(snapshot, **event, noise=noise, failures=failures)
    if not as_json:
        return write_text(*repr(found).splitlines(), notes=notes)
    figures = {
        name: getattr(found, name) for name in ("event", "value", "interval", "beta", "design_point", "importance")
    }
    write_json(figures | {"notes": [*found.notes, *notes]})


@click.command()
@study_argument
@click.argument("file", required=False)
@click.option(
    "--observed", metavar="[NAME=]NUMBER|FILE", multiple=True, help="A measurement, or a field's file. Repeatable."
)
@click.option(
    "--noise", metavar="[NAME=]STD", multiple=True, help="The measurements' standard deviation; else inferred."
)
@pairs_option("--known", "known", "INPUT=VALUE", "An input that was set, and is not to be found.")
@click.option("--discrepancy", is_flag=True, help="Allow for a smooth error of the simulator itself.")
@rename_option
@at_option
@aim_option
@plot_option
@json_option
@device_option
def calibrate(
    folder: str,
    at: dict[str, str],
    aim: bool,
    discrepancy: bool,
    picture: Path | None,
    as_json: bool,
    device: str,
    **given: Any,
) -> None:
    """Bayesian calibration: infer inputs from measurements.

    FILE is a table with a row for each experiment, and columns for the outputs that were measured and the inputs that
    were set. Without measurements, they are those of the study's criterion.

    \b
    Examples:
      asktell calibrate wing --observed lift=0.8 --noise 0.01
      asktell calibrate ring --observed v=scope.csv --noise 0.05 --plot corner.png
      asktell calibrate wing tunnel.csv --noise lift=0.01 --noise drag=2 --aim
    """
    question = _question(Study.open(folder).settings.with_formulas, **given) | {"discrepancy": discrepancy}
    if aim:
        from asktell.criteria import Calibration

        return aim_at(folder, Calibration(**question), at)
    snapshot, notes = open_snapshot(folder, device, at)
    from asktell.analysis.questions import calibrated

    found = calibrated(snapshot, **question)
    save_plot(found, picture)
    if not as_json:
        return write_text(*repr(found).splitlines(), notes=notes)
    figures = ("mean", "std", "best", "fits", "misfit", "converged", "precision", "noise", "discrepancy", "samples")
    rest = {name: getattr(found, name) for name in figures}
    write_json({"inputs": found.names, "interval": found.interval(), "notes": [*found.notes, *notes], **rest})


def _question(
    settings: Settings,
    file: str | None,
    observed: Sequence[str],
    noise: Sequence[str],
    known: dict[str, str],
    renamed: dict[str, str],
) -> dict[str, Any]:
    from asktell.study.tabular.runs import read_experiments
    from asktell.study.tabular.wide import wanted
    from asktell.tables.fields import read_field

    if file and observed:
        raise click.UsageError("Give the measurements in a FILE or with --observed, not both.")
    values, inputs = read_experiments(Source(file, renamed=renamed), settings) if file else ({}, {})
    for name, text in _by_output(observed, settings, "--observed").items():
        if name in settings.fields and parse_number(text) is None:
            values[name] = read_field(Source(text, renamed=renamed), wanted(settings, name))
        else:
            values[name] = number(text, "--observed")
    stated = _by_output(noise, settings, "--noise", shared=True)
    levels = {name: number(text, "--noise") for name, text in stated.items()}
    inputs |= {name: input_value(settings.space, name, text) for name, text in known.items()}
    return {"observed": values or None, "noise": levels or None, "known": inputs or None}


def _by_output(texts: Sequence[str], settings: Settings, option: str, *, shared: bool = False) -> dict[str, str]:
    names, found = settings.output_names, dict[str, str]()
    for text in texts:
        name, equals, value = text.partition("=")
        if not (equals and name in names) and len(names) > 1 and (equals or not shared):
            raise InputError(f"In {option}, write NAME=VALUE, with one of {', '.join(names)}.")
        found |= {name: value} if equals and name in names else {each: found.get(each, text) for each in names}
    return found


def aim_at(folder: str, criterion: Any, at: dict[str, str]) -> None:
    if at:
        raise click.UsageError(
            "--at is for one call, and --aim would not store it. Give it to `asktell ask`, or amend."
        )
    Engine(Study.open(folder)).amend(None, None, {"criterion": criterion})
    say(f"The runs of {folder} now aim at this question.")


def save_plot(answer: Any, picture: Path | None) -> None:
    if picture is None:
        return
    file, content = picture if picture.suffix else picture.with_suffix(".png"), io.BytesIO()
    try:
        answer.plot().savefig(content, format=file.suffix[1:], dpi=130)
    except ValueError as error:
        raise InputError(f"Cannot write {picture}: {error}") from None
    overwrite(file, content.getvalue())

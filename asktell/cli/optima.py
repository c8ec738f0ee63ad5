"""`asktell optimum` and `asktell pareto`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click

from asktell.cli.analyse import open_snapshot, write_json, write_text
from asktell.cli.definitions import parse_bounds
from asktell.cli.options import at_option, device_option, json_option, number, pairs_option, study_argument
from asktell.cli.questions import aim_at, aim_option, output_option, plot_option, save_plot
from asktell.study import Study
from asktell.study.definition.recipes import describe

_bounds_option = click.option(
    "--subject-to",
    metavar="NAME>=NUMBER",
    multiple=True,
    callback=lambda context, option, texts: parse_bounds(texts) or None,
    help="A bound on an output, with >= or <=. Repeatable.",
)
_quantile_option = click.option(
    "--quantile", type=float, help="Go by this quantile over the distributions, and not by the mean."
)
_risk_option = click.option(
    "--risk", type=float, help="The greatest probability of violating each bound, such as 0.001."
)


@click.command()
@study_argument
@output_option
@click.option("--maximize", is_flag=True, default=None, help="Seek the highest value, and not the lowest.")
@_quantile_option
@_bounds_option
@_risk_option
@at_option
@aim_option
@json_option
@device_option
def optimum(folder: str, at: dict[str, str], aim: bool, as_json: bool, device: str, **asked: Any) -> None:
    """Optimise the surrogate, under any uncertain inputs.

    That is robust or reliability-based design optimisation on the surrogate. Without options, the question is that of
    the study's criterion.

    \b
    Examples:
      asktell optimum wing --output lift --maximize
      asktell optimum column --output area --subject-to 'margin>=0' --risk 0.001 --aim
    """
    if aim:
        from asktell.criteria import Robust

        stated = {name: value for name, value in asked.items() if value is not None}
        if not stated and describe(Study.open(folder).settings.criterion).startswith(("robust(", "ei(")):
            raise click.UsageError("--aim would replace the study's question by an empty one. Give the whole question.")
        return aim_at(folder, Robust(**stated), at)
    snapshot, notes = open_snapshot(folder, device, at)
    from asktell.analysis.optimum import optimum as solved

    found = solved(snapshot, **asked)
    if not as_json:
        return write_text(*repr(found).splitlines(), notes=notes)
    figures = {name: getattr(found, name) for name in ("x", "value", "std", "margin", "feasible", "risks")}
    write_json(figures | {"notes": [*found.notes, *notes]})


@click.command()
@study_argument
@click.option("--min", "lowest", metavar="NAME", multiple=True, help="An output to make low. Repeatable.")
@click.option("--max", "highest", metavar="NAME", multiple=True, help="An output to make high. Repeatable.")
@_quantile_option
@_bounds_option
@_risk_option
@at_option
@pairs_option("--reference", "worst", "NAME=NUMBER", "The worst value of interest of an objective.")
@aim_option
@plot_option
@json_option
@device_option
def pareto(
    folder: str,
    lowest: Sequence[str],
    highest: Sequence[str],
    at: dict[str, str],
    worst: dict[str, str],
    aim: bool,
    picture: Path | None,
    as_json: bool,
    device: str,
    **options: Any,
) -> None:
    """Multi-objective optimisation: the Pareto front.

    For two to four outputs, it gives the non-dominated runs and the front that the surrogate predicts. Without
    objectives, they are those of the study's criterion.

    \b
    Examples:
      asktell pareto wing --min drag --max lift --subject-to 'moment>=-0.1' --aim
      asktell pareto wing --plot front.png
    """
    objectives = dict.fromkeys(lowest, "min") | dict.fromkeys(highest, "max")
    if len(objectives) < len(lowest) + len(highest):
        raise click.UsageError("Name each objective once, with either --min or --max.")
    options["reference"] = {name: number(text, "--reference") for name, text in worst.items()} or None
    if aim:
        from asktell.criteria import Pareto

        if not objectives:
            raise click.UsageError("--aim takes the whole question. Give the objectives, with --min and --max.")
        return aim_at(folder, Pareto(objectives, **options), at)
    snapshot, notes = open_snapshot(folder, device, at)
    from asktell.analysis.pareto import front_of

    found, space = front_of(snapshot, objectives or None, **options), snapshot.settings.space
    save_plot(found, picture)
    if not as_json:
        return write_text(*repr(found).splitlines(), notes=notes)
    runs = [
        {"id": run.id, "inputs": run.inputs, "y": y}
        for run, y in zip(found.runs, found._results[found._rows], strict=True)
    ]
    points = zip(map(space.as_dict, found.X), found.y, found.std, strict=True)
    predicted = [{"inputs": inputs, "y": y, "std": std} for inputs, y, std in points]
    for i, point in enumerate(predicted if found.risks else ()):
        point["bounded"] = {name: {"mean": mean[i], "std": std[i]} for name, (mean, std) in found.bounded.items()}
        point["risks"] = {name: risks[i] for name, risks in found.risks.items()}
    write_json({"objectives": found.names, "runs": runs, "predicted": predicted, "notes": [*found.notes, *notes]})

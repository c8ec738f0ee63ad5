"""`asktell diagnose` and `asktell sensitivity`."""

import json
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import click
import numpy as np

from asktell.cli.definitions import parse_at
from asktell.cli.options import at_option, device_option, json_option, pairs_option, printable, study_argument, write
from asktell.engine import Engine
from asktell.study import Study

if TYPE_CHECKING:
    from asktell.analysis.snapshot import Snapshot

_FIGURES = ("error", "relative_error", "r2", "coverage", "noise", "left_out")
_INDICES = ("first_order", "total", "shapley", "second_order")


@click.command()
@study_argument
@json_option
@device_option
def diagnose(folder: str, as_json: bool, device: str) -> None:
    """Show the surrogate's error, estimated by cross-validation.

    The error is a root mean square over the space; relative to the response's standard deviation, 100% means that
    the surrogate knows no more than the mean. Coverage is the share of results inside their 95% intervals.
    The error is that of the mean response, and the noise is how far a run scatters about that.

    \b
    Example:
      asktell diagnose wing
    """
    snapshot, notes = open_snapshot(folder, device)
    from asktell.analysis import diagnostics

    found, space, table = diagnostics.diagnose(snapshot), snapshot.settings.space, snapshot.table
    if not as_json:
        return write_text(*repr(found).splitlines(), notes=notes)
    figures = np.column_stack([getattr(found, figure) for figure in _FIGURES]).tolist()
    outputs = {name: dict(zip(_FIGURES, row, strict=True)) for name, row in zip(snapshot.outputs, figures, strict=True)}
    surprises = [
        {**each._asdict(), "output": each.output or snapshot.outputs[0], "inputs": space.as_dict(x)}
        for each in found.surprises
        for x in table.X[table.ids == each.id]
    ]
    summary: dict[str, Any] = {"runs": len(found.ids), "validation": found.validation, "suggestions": found.suggestions}
    if found.levels:
        summary["levels"] = {str(name): each._asdict() for name, each in found.levels.items()}
    summary |= {"outputs": outputs, "set_aside": found.set_aside, "unexplored": found.unexplored}
    write_json(summary | {"surprises": surprises, "notes": [*found.notes, *notes]})


@click.command()
@study_argument
@click.option("--output", metavar="NAME", help="The output to analyse. Default: each.")
@pairs_option("--group", "groups", "NAME=INPUT,...", "Inputs that count as one. Repeatable.")
@click.option("--no-groups", is_flag=True, help="Keep even tied inputs apart, each with its Shapley effect.")
@at_option
@json_option
@device_option
def sensitivity(
    folder: str,
    output: str | None,
    groups: dict[str, str],
    no_groups: bool,
    at: dict[str, str],
    as_json: bool,
    device: str,
) -> None:
    """Global sensitivity analysis: Sobol indices and Shapley effects.

    The first-order index is the share of the variance that an input explains alone, and the total adds its
    interactions. Shapley effects sum to one, and hold for correlated or constrained inputs too. Limits are 95%.

    \b
    Example:
      asktell sensitivity wing --output lift --group shape=camber,thickness
    """
    if groups and no_groups:
        raise click.UsageError("Give --group or --no-groups, not both.")
    listed = {label: [name.strip() for name in text.split(",")] for label, text in groups.items()}
    snapshot, notes = open_snapshot(folder, device, at)
    from asktell.analysis.answer import aligned
    from asktell.analysis.sensitivity import index_table
    from asktell.analysis.sensitivity import sensitivity as indices_of

    given = listed if groups or no_groups else None
    found = {snapshot.outputs[k]: indices_of(snapshot, [k], given) for k in snapshot.indices(output, "sensitivity")}
    notes += dict.fromkeys(note for each in found.values() for note in each.notes)
    if as_json:
        fields = [kind + end for end in ("", "_interval") for kind in _INDICES]
        outputs = {name: {field: getattr(each, field).tolist() for field in fields} for name, each in found.items()}
        for name, along in (pair for each in found.values() for pair in each.along.items()):
            outputs[name]["along"] = {field: values.tolist() for field, values in along._asdict().items()}
        return write_json({"inputs": next(iter(found.values())).names, "outputs": outputs, "notes": notes})
    write_text(*aligned(*index_table({name: each._bars() for name, each in found.items()})), notes=notes)


def open_snapshot(folder: str, device: str, at: dict[str, str] | None = None) -> tuple["Snapshot", list[str]]:
    study = Study.open(folder)
    given = parse_at(at or {}, study.settings.space)
    snapshot, notes = Engine(study, device).snapshot_without_code()
    return snapshot.at(given), notes


def write_text(*lines: str, notes: Sequence[str]) -> None:
    write(f"{printable(line)}\n" for line in (*lines, *[""] * bool(notes), *notes))


def write_json(summary: dict[str, Any]) -> None:
    """With null for NaN, which JSON lacks."""
    text = json.dumps(summary, default=lambda array: array.tolist())
    write([json.dumps(json.loads(text, parse_constant=lambda _: None), indent=2), "\n"])

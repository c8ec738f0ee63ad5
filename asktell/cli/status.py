"""`asktell status`."""

import json
import time
from collections.abc import Iterator
from typing import Any

import click
import numpy as np

from asktell.analysis.figures import error_text
from asktell.cli.definitions import input_text
from asktell.cli.options import SECONDS, json_option, printable, study_argument, write
from asktell.study import Output, Study
from asktell.study.definition.recipes import describe
from asktell.study.runs.aside import why_aside
from asktell.study.runs.fields import FieldResult
from asktell.study.runs.records import STATUSES, Record
from asktell.study.runs.replicates import Scatter, scatter

LISTED = 10  # pending runs, failures and results set aside


@click.command()
@study_argument
@json_option
def status(folder: str, as_json: bool) -> None:
    """Show a study's settings, counts and pending runs.

    It fits nothing, so it is quick. For the surrogate's accuracy, use `diagnose`.

    \b
    Example:
      asktell status wing
    """
    study = Study.open(folder)
    runs, now, formulas = study.records, time.time(), study.settings.formulas
    by_status = {status: [run for run in runs if run.status == status] for status in STATUSES}
    if as_json:
        summary = {
            "inputs": list(study.settings.space.names),
            "outputs": list(study.settings.output_names),
            **({"formulas": {name: kind.text for name, kind in formulas.items()}} if formulas else {}),
            "runs": len(runs),
            **{status: len(group) for status, group in by_status.items()},
            **({"spent": study.table().spent(), "levels": _levels(study)} if study.settings.space.fidelity else {}),
            **({"replicates": _replicates(study)} if any(study.settings.stochastic) else {}),
            "set_aside": list(dict.fromkeys(run.id for run, _ in study.set_aside())),
            "pending_runs": [{"id": r.id, "age": max(0, now - r.time), "owner": r.owner} for r in by_status["pending"]],
        }
        write([json.dumps(summary, indent=2), "\n"])
    else:
        lines = (*_settings(study), *_runs(study, by_status, now))
        write(f"{label:<13}{printable(text)}\n" for label, text in lines)


def _settings(study: Study) -> Iterator[tuple[str, Any]]:
    settings = study.settings
    yield "study", study.path
    for name, kind in settings.space.inputs.items():
        yield "input", f"{name}={input_text(kind)}"
    space = settings.space.to_json()
    if settings.space.constrained:
        yield "constraints", ", ".join([f"{len(space['linear'])} linear", *space["predicates"]])
    for (first, second), value in settings.space.correlation.items():
        yield "correlation", f"{first},{second}={value:g}"
    if settings.candidates is not None:
        pool: Any = settings.candidates
        yield "candidates", f"{len(pool)} rows" if hasattr(pool, "shape") else type(pool).__name__
    yield "model", f"criterion {describe(settings.criterion)}, surrogate {describe(settings.surrogate)}"
    yield "seed", settings.seed
    if settings.amended:
        yield "amended", f"{settings.amended} time(s)"


def _runs(study: Study, by_status: dict[str, list[Record]], now: float) -> Iterator[tuple[str, Any]]:
    done, pending, failed = by_status["done"], by_status["pending"], by_status["failed"]
    names, kinds, aside = study.settings.output_names, study.settings.kinds, study.set_aside()
    outliers = {(run.id, k) for run, k in aside}
    table = study.table() if study.settings.amended or study.settings.space.fidelity else None
    extremes, former = {}, set(table.ids[~table.current].tolist() if table else ())
    for k, name in enumerate(names):
        found = [(value, run.id) for run in done if (value := run.y[k]) is not None and (run.id, k) not in outliers]
        ends = [end for y, _ in found for end in ((y.low, y.high) if isinstance(y, FieldResult) else (y,))]
        yield "output", kinds[k].summary(name) + (f", from {min(ends):.6g} to {max(ends):.6g}" if ends else "")
        if study.settings.stochastic[k]:
            yield "noise", f"{name} is stochastic" + _scatter_text(scatter(study.table(), k), kinds[k])
        elif len(within := [pair for pair in found if pair[1] not in former]) > 1 and not kinds[k].shape:
            extremes[name] = min(within)[1], max(within)[1]
    for name, formula in study.settings.formulas.items():
        yield "formula", formula.summary(name)
    if sloped := sum(run.gradient is not None for run in done):
        yield "gradients", f"{sloped} run(s) have them"
    shown = ("done", "pending", "failed", *(status for status in ("cancelled", "retracted") if by_status[status]))
    yield "runs", ", ".join(f"{len(by_status[status])} {status}" for status in shown)
    if table and (levels := _levels(study)):
        shares = ", ".join(f"{each['spent']:g} on {each['runs']} runs at level {name}" for name, each in levels.items())
        yield "spent", f"{table.spent():g}: {shares}; {table.spent(['pending']):g} more is pending"
    for run, k in aside[:LISTED]:
        yield "set aside", f"run {run.id}, as {names[k]} = {run.y[k]:.6g} {why_aside(run.y[k], kinds[k])}"
    if len(aside) > LISTED:
        yield "set aside", f"and {len(aside) - LISTED} more"
    for name, (lowest, highest) in extremes.items():
        yield "extremes", f"{name} is lowest in run {lowest} and highest in run {highest}"
    for run in pending[:LISTED]:
        yield "pending", f"run {run.id}, for {_duration(now - run.time)}" + (f", with {run.owner}" if run.owner else "")
    if len(pending) > LISTED:
        yield "pending", f"and {len(pending) - LISTED} more"
    for run in [run for run in failed if run.message][-LISTED:]:
        yield "failed", f"run {run.id}: {' '.join(str(run.message).split()):.200}"


def _replicates(study: Study) -> dict[str, Any]:
    found = {name: scatter(study.table(), k) for k, name in enumerate(study.settings.output_names)}
    return {name: each._asdict() for name, each in found.items() if each}


def _scatter_text(found: Scatter | None, kind: Output) -> str:
    if found is None:
        return ""
    noise, error = (error_text(size, kind) for size in found[1:])
    return f": at {found.points} repeated point(s) a run scatters by {noise}, and their average has an error of {error}"


def _levels(study: Study) -> dict[str, dict[str, Any]]:
    """By level, the finished runs and their cost."""
    table, space = study.table(), study.settings.space
    finished = table.only(np.isin(table.status, ["done", "failed"]))
    parts = {
        name: finished.only(space.ranks(finished.X) == rank)
        for rank, name in enumerate(space.fidelity.costs if space.fidelity else ())
    }
    return {str(name): {"runs": len(part.ids), "spent": part.spent()} for name, part in parts.items()}


def _duration(seconds: float) -> str:
    unit = next((unit for unit, size in SECONDS.items() if seconds >= 2 * size), "s")
    return f"{max(0, seconds) // SECONDS[unit]:.0f}{unit}"

"""A study as one HTML page that needs no other file, no script and no network."""

import base64
import io
import time
from collections.abc import Iterator, Mapping, Sequence
from html import escape
from typing import Any

import numpy as np

from asktell.analysis import levels, summary
from asktell.analysis.diagnostics import Diagnosis
from asktell.analysis.figures import error_text, two_digits
from asktell.analysis.pareto import Front
from asktell.analysis.partition import partition
from asktell.analysis.plots.canvas import Row, loose_figure
from asktell.analysis.plots.layouts import FieldLayout, Layout, layouts
from asktell.analysis.questions import asked
from asktell.analysis.sensitivity import index_table, sensitivity
from asktell.analysis.snapshot import FEWEST_RESULTS, Snapshot
from asktell.study import Run
from asktell.waiting import counted, showing

_DPI = 130
_MOST_RUNS = 20_000  # rows that a browser still shows at once
_OPEN_RUNS = 30  # a longer table starts folded
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1b1b1b; background: white; max-width: 68rem; margin: 2rem auto;
       padding: 0 1rem; overflow-wrap: anywhere }
h2 { border-bottom: 1px solid #ccc; margin-top: 2.5rem }
img { max-width: 100%; height: auto; display: block; margin: 1rem 0 }
.table { overflow-x: auto; margin: 1rem 0 }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; overflow-wrap: normal }
th, td { padding: .2rem .8rem; text-align: left; border-bottom: 1px solid #e3e3e3 }
caption { text-align: left; font-weight: 600; white-space: nowrap }
.note { border-left: 4px solid #E69F00; padding-left: .7rem }
"""
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


@showing("Writing the report")
def page(snapshot: Snapshot, runs: Sequence[Run], title: str, notes: Sequence[str], at: Mapping[str, Any]) -> str:
    settings = snapshot.settings
    parts = [
        f"<h1>{escape(title)}</h1>",
        _say(f"{summary.counts(runs)}, as of {time.strftime('%Y-%m-%d %H:%M %Z')}"),
        _say(summary.setup(settings)),
        *map(_note, notes),
        _wide(summary.inputs_table(settings.space)),
    ]
    for layout in counted(layouts(snapshot, range(len(snapshot.outputs)), at=at), "output"):
        heading = snapshot.label(layout.k) if settings.outputs else "The response"
        parts += [f"<h2>{escape(heading)}</h2>", *_output(layout)]
    if answer := asked(snapshot):
        picture = [_picture(answer._panels(), "The Pareto front")] if isinstance(answer, Front) else []
        parts += ["<h2>The study's question</h2>", *picture, _wide(answer._repr_html_())]
    if runs:
        listing, shown = _wide(summary.runs_table(settings.told, runs[-_MOST_RUNS:])), f"all {len(runs):,}"
        if len(runs) > _MOST_RUNS:
            shown = f"the last {_MOST_RUNS:,} of {len(runs):,}; asktell export writes them all"
        folded = f"<details><summary>Show {shown}</summary>{listing}</details>"
        parts += ["<h2>Runs</h2>", listing if len(runs) <= _OPEN_RUNS else folded]
    head = (
        f'<meta charset="utf-8"><meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{escape(title)}</title><style>{_STYLE}</style>"
    )
    body = "\n".join(parts)
    return f'<!DOCTYPE html>\n<html lang="en"><head>{head}</head><body>\n{body}\n</body></html>\n'


def _output(layout: Layout) -> Iterator[str]:
    yield _picture(layout.overview(), f"Overview of {layout.name}")
    if layout.results < FEWEST_RESULTS:
        yield _note(f"Accuracy and sensitivity need at least {FEWEST_RESULTS} results.")
        return
    yield from _accuracy(layout, layout.diagnosis())
    if layout.space.dimension > 1:
        yield from _sensitivity(layout)
    if len(leaves := partition(layout.snapshot, layout.k)) > 1:
        rows = [[*map(_extent, leaf.bounds.values()), leaf.runs, leaf.model] for leaf in leaves]
        yield "<h3>Regions with a model of their own</h3>"
        yield _wide(summary.table([*layout.space.names, "runs", "model"], rows))


def _accuracy(layout: Layout, diagnosis: Diagnosis) -> Iterator[str]:
    k = layout.k
    figures = diagnosis.error, diagnosis.relative_error, diagnosis.r2, diagnosis.coverage
    error, relative, r2, coverage = (np.ravel(figure)[k] for figure in figures)
    yield "<h3>Accuracy</h3>"
    table, kind = layout.snapshot.table, layout.snapshot.settings.kinds[k]
    if (aside := table.aside[:, k]).any():
        yield _note(
            "These results lie far beyond all the others, so the surrogate leaves them out unless a run close by "
            "agrees. Use `asktell trust` on one that is right, and `asktell retract` on one that is wrong."
            + " A result of 0 or less has no logarithm, and counts only if the output is amended."
            * (kind.log and not kind.shape)
        )
        outliers = zip(table.ids[aside].tolist(), table.y[aside, k].tolist(), strict=True)
        yield _runs(layout, ["result"], list(outliers), "Outliers, set aside")
    yield from map(_note, diagnosis.unexplored)
    yield from map(_note, diagnosis._on_failures(k))
    yield from map(_note, diagnosis._advice[k])
    yield _say(
        f"By cross-validation ({diagnosis.validation}), the mean is off by about {error_text(error, kind)} (root "
        f"mean square), which is {two_digits(100 * relative)}% of the {'logarithm' if kind.log else 'response'}'s "
        f"standard deviation (R² = {r2:.4f}). "
        f"The 95% intervals hold {coverage:.0%} of the results left out."
    )
    if (noise := np.ravel(diagnosis.noise)[k]) > error / 10 or layout.snapshot.settings.stochastic[k]:
        yield _say(f"A run scatters about the mean response by about {error_text(noise, kind)} (root mean square).")
    if diagnosis.levels:
        yield _wide(summary.table(levels.HEADER, levels.level_rows(diagnosis.levels, {k: ""}), "The levels"))
    rows = ([] if kind.shape else layout.validation()) + layout.history()  # a field's overview has the first
    both = Row([row.panels[0] for row in rows], width=5.25 * len(rows))
    yield _picture([both], "Held-out results, and the error against runs")
    observed, predicted, z, *_ = diagnosis._scores[k]
    sizes = np.abs(z) * np.where(table.current[table.status == "done"], 1, np.nan)
    furthest = np.argsort(-sizes, kind="stable")[: min(5, np.isfinite(sizes).sum())]
    listed = [[diagnosis.ids[i], observed[i], predicted[i], f"{z[i]:+.1f}"] for i in furthest]
    header = ["observed" + " at its worst node" * bool(kind.shape), "predicted without it", "standard deviations off"]
    yield _runs(layout, header, listed, "The largest residuals")


def _runs(layout: Layout, header: list[str], rows: Sequence[Sequence[Any]], caption: str) -> str:
    """A table of `rows` that each start with a run's id, with that run's inputs added."""
    table, space = layout.snapshot.table, layout.space
    rows = [[*row, *space.as_dict(table.X[table.ids == row[0]][0]).values()] for row in rows]
    return _wide(summary.table(["run", *header, *space.names], rows, caption))


def _sensitivity(layout: Layout) -> Iterator[str]:
    yield "<h3>Sensitivity</h3>"
    if layout.space.missing:
        yield _note("The shares of the variance are left out, as they depend on the constraint functions.")
    else:
        found = sensitivity(layout.snapshot, [layout.k])
        yield _say(
            "Shapley effects share out the whole variance among the inputs. Ranges are taken as uniform on their "
            "scales, and limits are 95%."
        )
        if not np.isnan(found.total).all():
            yield _say(
                "An input's first-order Sobol index is the share that it explains alone, and its total index adds its "
                "interactions. A second-order index is the share of one pair's interaction."
            )
        yield from map(_note, found.notes)
        yield _picture(layout.bars(found), "Shares of the variance")
        header, rows = index_table({layout.name: found._bars()})
        yield _wide(summary.table(header[1:], [row[1:] for row in rows]))
    if layout.space.dimension not in (3, 4) or isinstance(layout, FieldLayout):  # or the overview has them all
        yield _picture(layout.effects(), "Main effects")


def _picture(rows: Sequence[Row], description: str) -> str:
    figure, image = loose_figure(rows), io.BytesIO()
    figure.savefig(image, format="png", dpi=_DPI)
    source = f"data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}"
    return f'<img alt="{escape(description)}" width="{figure.get_figwidth() * 92:.0f}" src="{source}">'


def _extent(extent: Any) -> str:
    if not isinstance(extent, tuple | list):
        return summary.text(extent)
    return (" to " if isinstance(extent, tuple) else ", ").join(map(_extent, extent))


def _say(text: str) -> str:
    return f"<p>{escape(text)}</p>"


def _note(text: str) -> str:
    return f'<p class="note">{escape(text)}</p>'


def _wide(table: str) -> str:
    return f'<div class="table">{table}</div>'

"""The panels that are not slices: runs, main effects, Sobol indices, validation and the history of the error."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from asktell.analysis.diagnostics import Diagnosis
from asktell.analysis.effects import MainEffect
from asktell.analysis.plots.axis import Axis, label_output, mark, mark_across, mark_along
from asktell.analysis.plots.canvas import BLUE, GREY, LITERAL, ORANGE, SKY, VERMILION, short
from asktell.analysis.sensitivity import Sensitivity
from asktell.analysis.snapshot import Snapshot
from asktell.prediction import prediction

MOST_BARS = 20
_SUSPECT = 3.0  # standard deviations from which a run is named


def runs(snapshot: Snapshot, k: int | None, columns: list[int], ax: Axes) -> None:
    axes = [Axis(snapshot.settings.space, j) for j in columns]
    for axis, side in zip(axes, "xy", strict=False):
        axis.label(ax, side)
    ax.update_datalim([[axis.positions[end] for axis in (axes * 2)[:2]] for end in (0, -1)], updatey=len(axes) > 1)
    if len(axes) == 1:
        assert k is not None
        mark_along(ax, snapshot, k, axes[0])
        if snapshot.settings.kinds[k].shape:
            ax.set_yticks([])
        else:
            label_output(ax, snapshot, k)
    else:
        mark_across(ax, snapshot, k, *axes)
    ax.autoscale_view()


def effect(snapshot: Snapshot, k: int, j: int, curve: MainEffect, ax: Axes) -> None:
    axis = Axis(snapshot.settings.space, j)
    axis.label(ax)
    style = "s" if not axis.ordered else "-" if axis.item.levels is None or len(curve.values) > 15 else "-s"
    ax.plot(axis.place(curve.values), curve.mean, style, color=BLUE, linewidth=2, markersize=5, label="main effect")
    mark_along(ax, snapshot, k, axis, faint=True)
    label_output(ax, snapshot, k)


def indices(found: Sensitivity, output: str, ax: Axes) -> None:
    order = np.argsort(-found.total, kind="stable")[:MOST_BARS]
    places = np.arange(len(order))
    for label, values, limits, shift, colour in (
        ("first order", found.first_order, found.first_order_interval, -0.2, BLUE),
        ("total", found.total, found.total_interval, 0.2, ORANGE),
    ):
        reach = np.abs(limits[order].T - values[order])
        ax.barh(places + shift, values[order], 0.4, xerr=reach, color=colour, label=label, error_kw={"linewidth": 1})
    ax.set_yticks(places, [short(found.names[j]) for j in order], **LITERAL)
    ax.set(ylim=(len(order) - 0.4, -0.6), xlim=(0, None))
    ax.set_xlabel(f"share of the variance of {short(output)}", **LITERAL)
    if len(order) < len(found.names):
        ax.set_title(f"the largest {len(order)} of {len(found.names)} inputs", fontsize="medium")


def validation(diagnosis: Diagnosis, snapshot: Snapshot, k: int, ax: Axes) -> None:
    table = np.array(diagnosis._held_out[k])
    rows, log = ~np.isnan(table[1]), snapshot.settings.kinds[k].log
    (observed, predicted, std, z), ids = table[:, rows], diagnosis.ids[rows]
    ends = [observed.min(), observed.max()]
    if log:
        ax.set(xscale="log", yscale="log")
    ax.plot(ends, ends, color=GREY, linewidth=1)
    ax.vlines(observed, *prediction(predicted, std, log).interval(), color=SKY, linewidth=1, label="95% interval")
    mark(ax, "done", observed, predicted)
    z = np.abs(z)
    for i in np.argsort(-z)[: min(3, np.count_nonzero(z > _SUSPECT))]:
        at = observed[i], predicted[i]
        ax.annotate(f"run {ids[i]}", at, (5, 4), textcoords="offset points", color=VERMILION, fontsize="small")
    ax.set_xlabel(f"observed {short(snapshot.label(k))}", **LITERAL)
    ax.set_ylabel("predicted without the run")


def history(diagnosis: Diagnosis, snapshot: Snapshot, k: int, ax: Axes) -> None:
    counts, errors = diagnosis.history
    errors = errors.reshape(len(counts), -1)[:, k]
    ax.plot(counts, errors, "-o", color=BLUE, markersize=4)
    if (errors > 0).any():
        ax.set_yscale("log", nonpositive="mask")
    ax.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10], integer=True, min_n_ticks=1))
    ax.grid(alpha=0.3)
    ax.set_xlabel("successful runs")
    ax.set_ylabel(f"relative error of {short(snapshot.outputs[k])}", **LITERAL)

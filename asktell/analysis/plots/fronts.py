"""The picture of a Pareto front: a panel for each pair of objectives."""

from functools import partial
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes

from asktell.analysis.plots.axis import mark
from asktell.analysis.plots.canvas import BLUE, GREY, LITERAL, ORANGE, SKY, VERMILION, Row, short
from asktell.analysis.plots.log_scale import set_log_scale
from asktell.analysis.snapshot import Snapshot
from asktell.prediction import prediction

_ACROSS = 3


class Points(NamedTuple):
    """The runs' (n, k) `results`, which of them `meet` the bounds and are `best`, and the predicted front."""

    objectives: dict[str, str]
    results: np.ndarray
    meet: np.ndarray
    best: np.ndarray
    y: np.ndarray
    std: np.ndarray
    doubtful: np.ndarray  # which of its points may break a bound


def rows(snapshot: Snapshot, front: Points) -> list[Row]:
    panels = [partial(_panel, snapshot, front, list(pair)) for pair in combinations(range(len(front.objectives)), 2)]
    if len(panels) == 1:
        return [Row(panels, width=8.6, height=4.8)]
    return [Row(panels[start : start + _ACROSS], width=11.5, height=3.5) for start in range(0, len(panels), _ACROSS)]


def _panel(snapshot: Snapshot, front: Points, pair: list[int], ax: Axes) -> None:
    names = [list(front.objectives)[i] for i in pair]
    columns = [snapshot.outputs.index(name) for name in names]
    logs = np.array([bool(snapshot.settings.kinds[k].log) for k in columns])
    for side, name, k, log in zip("xy", names, columns, logs, strict=True):
        better = "lower" if front.objectives[name] == "min" else "higher"
        getattr(ax, f"set_{side}label")(f"{short(snapshot.label(k))}: {better} is better", **LITERAL)
        if log:
            set_log_scale(ax, side)

    results, best = front.results[:, pair], front.best
    groups: list[tuple[np.ndarray, dict[str, Any]]] = [
        (~front.meet & ~np.isnan(results).any(1), {"label": "out of bounds", "marker": "X", "facecolor": GREY}),
        (front.meet & ~best, {"label": "dominated"}),
        (best, {"label": "not dominated", "facecolor": ORANGE, "marker": "D", "zorder": 5}),
    ]
    for shown, style in groups:
        if shown.any():
            mark(ax, "done", *results[shown].T, faint=shown is not best, **style)
    if len(y := front.y[:, pair]):
        ax.plot(*y.T, ".", color=BLUE, markersize=4, label="predicted front")
        if front.doubtful.any():
            ax.plot(*y[front.doubtful].T, ".", color=VERMILION, markersize=4, label="may break a bound")
        ax.autoscale_view()
        ax.set_autoscale_on(False)  # a wide interval must not squeeze the front into a corner
        low, high = prediction(y, front.std[:, pair], logs).interval()
        ax.hlines(y[:, 1], low[:, 0], high[:, 0], color=SKY, alpha=0.4, linewidth=1, zorder=1, label="95% interval")
        ax.vlines(y[:, 0], low[:, 1], high[:, 1], color=SKY, alpha=0.4, linewidth=1, zorder=1)

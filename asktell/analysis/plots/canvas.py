"""Figures, colours and text. Everything is set on the artists, so rcParams and the backend stay the user's."""

import textwrap
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.patches import Patch

# Okabe and Ito's colours, which readers with any colour blindness can tell apart
BLUE, SKY, ORANGE, VERMILION, GREEN, GREY = "#0072B2", "#56B4E9", "#E69F00", "#D55E00", "#009E73", "#777777"
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}  # for any text with a user's name in it

Panel = Callable[[Axes], None]


class Row(NamedTuple):
    """Panels side by side under a title. Sizes are in inches."""

    panels: Sequence[Panel]
    title: str = ""
    width: float = 6.4
    height: float = 3.8
    share_y: bool = False


class StudyFigure(Figure):
    """A figure that Jupyter shows once, be it a cell's value or only made there."""

    def _repr_mimebundle_(self, **_: Any) -> dict[str, Any]:
        # Being displayed now, it must leave the open figures that the inline backend shows at the end of the cell.
        if "inline" in matplotlib.get_backend():
            from matplotlib import pyplot

            pyplot.close(self)
        return {}


def shown_figure(rows: Sequence[Row], note: str) -> Figure:
    """A figure that pyplot knows of, so that `plt.show()` shows it."""
    from matplotlib import pyplot

    figure = pyplot.figure(FigureClass=StudyFigure, figsize=_size(rows), layout="constrained")
    try:
        return _fill(figure, rows, note)
    except BaseException:
        pyplot.close(figure)
        raise


def loose_figure(rows: Sequence[Row]) -> Figure:
    """A figure that needs no backend and is never shown."""
    return _fill(Figure(figsize=_size(rows), layout="constrained"), rows, "")


def draw_on(ax: Axes, row: Row) -> Axes:
    row.panels[0](ax)
    if entries := _legend_entries([ax]):
        ax.legend(entries.values(), entries.keys(), fontsize="small")
    return ax


def short(text: str, most: int = 36) -> str:
    return text if len(text) <= most else f"{text[: most - 1]}…"


def _size(rows: Sequence[Row]) -> tuple[float, float]:
    return max(row.width for row in rows), sum(row.height for row in rows) + 0.35


def _fill(figure: Figure, rows: Sequence[Row], note: str) -> Figure:
    parts = figure.subfigures(len(rows), squeeze=False, height_ratios=[row.height for row in rows])[:, 0]
    for part, row in zip(parts, rows, strict=True):
        axes = part.subplots(1, len(row.panels), squeeze=False, sharey=row.share_y)[0]
        for ax, panel in zip(axes, row.panels, strict=True):
            panel(ax)
        for ax in axes[1:] if row.share_y else ():
            ax.set_ylabel("")
        if row.title:
            lines = textwrap.fill(row.title, int(12 * figure.get_figwidth()), max_lines=2, placeholder=" …")
            part.suptitle(lines, fontsize="medium", **LITERAL)
    if note:
        figure.suptitle(note)
    if entries := _legend_entries(figure.axes):
        inches = 0.6 + 0.075 * max(map(len, entries))  # a handle and the longest label
        columns = max(1, min(len(entries), int(figure.get_figwidth() / inches)))
        figure.legend(entries.values(), entries.keys(), loc="outside lower center", ncols=columns, frameon=False)
    return figure


def _legend_entries(axes: Sequence[Axes]) -> dict[str, Any]:
    """By label. A band gets a stand-in, as Matplotlib 3.10 cannot put a subfigure's own in the figure's legend."""
    return {
        label: Patch(facecolor=np.ravel(handle.get_facecolor())[:4].tolist())
        if isinstance(handle, PolyCollection)
        else handle
        for ax in axes
        for handle, label in zip(*ax.get_legend_handles_labels(), strict=True)
    }

"""The mean, the uncertainty and the criterion along one input or over two, with any others held."""

from collections.abc import Mapping
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.patches import Rectangle
from matplotlib.patheffects import withStroke
from matplotlib.ticker import LogLocator, MaxNLocator

from asktell.analysis.cautions import on_guesses
from asktell.analysis.partition import partition
from asktell.analysis.plots.axis import LEVEL_COLOURS, Axis, mark_across, mark_along
from asktell.analysis.plots.canvas import BLUE, GREEN, GREY, LITERAL, ORANGE, SKY, short
from asktell.analysis.plots.log_scale import set_log_scale
from asktell.analysis.snapshot import Snapshot
from asktell.analysis.summary import text
from asktell.errors import InputError
from asktell.prediction import prediction

_COUNTS = {1: 300, 2: 45}  # values along each axis of a line and of a surface
_SLIVER = 0.03  # share of a slice that must be feasible for it to be worth drawing
_LOG_RANGE = 10  # of a score in logarithms, below its highest: a factor of 22,000
_COLOURS = {"mean": "viridis", "std": "Purples", "noise": "Oranges", "criterion": "cividis"}


class Slice:
    """Output `k` on a grid of the inputs `columns`, with the others held `at` the given values or at the centre.

    Where constraints leave next to none of the grid, as an equality does, it is a cloud of feasible points instead.
    """

    def __init__(self, snapshot: Snapshot, k: int, columns: list[int], at: Mapping[str, Any]) -> None:
        self.snapshot, self.k, self.space = snapshot, k, snapshot.settings.space
        self._log = snapshot.settings.kinds[k].log
        self.axes = [Axis(self.space, j, _COUNTS[len(columns)]) for j in columns]
        others = [j for j in range(self.space.dimension) if j not in (*columns, self.space.level_input)]
        self.held = [Axis(self.space, j) for j in others]
        self.centre = centre_of(snapshot, k, at)
        grids = np.meshgrid(*(axis.values for axis in self.axes))
        X = np.tile(self.centre, (grids[0].size, 1))
        for axis, grid in zip(self.axes, grids, strict=True):
            X[:, axis.j] = grid.ravel()
        allowed = np.ones(len(X), dtype=bool) if self.space.missing else self.space.feasible(X)
        self.cloud = allowed.sum() < max(_SLIVER * len(X), 1)
        if at and not allowed.any():
            raise InputError(f"The constraints leave nothing of the slice at {dict(at)}. Choose other values.")
        self.cloud &= not at
        self.X, self._allowed = snapshot.region if self.cloud else X[allowed], allowed.reshape(grids[0].shape)

    @property
    def caption(self) -> str:
        if self.cloud:
            return "Feasible points and runs, projected"
        point = self.space.as_dict(self.centre)
        held = point_text({axis.name: point[axis.name] for axis in self.held})
        caption = held and f"Runs projected on the slice at {held}"
        return ". ".join(filter(None, [caption, *on_guesses(self.snapshot, [self.k], self.X, "of this slice")]))

    @cached_property
    def mean(self) -> np.ndarray:
        self.snapshot.posterior(self.k)
        return self._on_grid(self.snapshot.emulator.mean(self.X, self.k))

    @cached_property
    def std(self) -> np.ndarray:
        self.snapshot.posterior(self.k)
        return self._on_grid(self.snapshot.emulator.std(self.X, self.k))

    @cached_property
    def noise(self) -> np.ndarray:
        self.snapshot.posterior(self.k)
        return self._on_grid(self.snapshot.emulator.noise(self.X, self.k))

    @cached_property
    def criterion(self) -> np.ndarray:
        """The score. One in logarithms gets a floor, as it falls without limit and would flatten the rest."""
        assert self.snapshot.score is not None
        score, log = self.snapshot.score(self.X)
        if log and (finite := np.isfinite(score)).any():
            score = np.maximum(score, max(score[finite].min(), score[finite].max() - _LOG_RANGE))
        return self._on_grid(score)

    def _on_grid(self, values: np.ndarray) -> np.ndarray:
        if self.cloud:
            return values
        grid = np.full(self._allowed.shape, np.nan)
        grid[self._allowed] = values
        return grid

    def draw(self, quantity: str, ax: Axes) -> None:
        """Draw the "mean", "std", "noise" or "criterion"."""
        name, log = short(self.snapshot.label(self.k)), self._log and quantity != "criterion"
        title = {"mean": name, "std": f"std of {name}", "noise": f"noise of {name}", "criterion": "criterion"}[quantity]
        values = getattr(self, quantity)
        for axis, side in zip(self.axes, "xy", strict=False):
            axis.label(ax, side)
        if len(self.axes) == 1:
            self._curve(ax, quantity, values)
            ax.set_ylabel(title, **LITERAL)
            if log:
                set_log_scale(ax, "y")
        else:
            self._surface(ax, np.ma.masked_invalid(values), _COLOURS[quantity], log)
            ax.set_title(f"mean of {name}" if quantity == "mean" else title, fontsize="medium", **LITERAL)
            mark_across(ax, self.snapshot, None if quantity == "criterion" else self.k, *self.axes)
        if not self.cloud and quantity != "criterion":
            self._partition(ax)

    def _curve(self, ax: Axes, quantity: str, values: np.ndarray) -> None:
        (axis,) = self.axes
        x = axis.place(self.X[:, axis.j]) if self.cloud else axis.positions
        colour = {"criterion": GREEN, "noise": ORANGE}.get(quantity, BLUE)
        joined = axis.smooth and not self.cloud
        label = "mean" if quantity == "mean" else None
        ax.plot(x, values, "-" if joined else "." if self.cloud else "s", color=colour, markersize=4, label=label)
        if quantity == "mean" and not self.cloud:
            band = ax.fill_between if joined else ax.vlines
            limits = prediction(values, self.std, self._log).interval()
            band(x, *limits, color=SKY, alpha=0.4, linewidth=0 if joined else 8, zorder=1, label="95% interval")
            if self.snapshot.settings.stochastic[self.k]:
                ends = self.snapshot.emulator.quantiles(self.X, self.k, np.array([0.025, 0.975]))
                low, high, width = self._on_grid(ends[:, 0]), self._on_grid(ends[:, 1]), 0 if joined else 16
                band(x, low, high, color=ORANGE, alpha=0.18, linewidth=width, zorder=0.5, label="95% of new runs")
            for rank, colour in zip(range(len(self.space.level_columns) - 1), LEVEL_COLOURS, strict=False):
                cheaper = self.snapshot.emulator.mean(self.space.at_levels(self.X, [rank]), self.k)
                ax.plot(x, self._on_grid(cheaper), "--", color=colour, linewidth=1, label="cheaper means")
        mark_along(ax, self.snapshot, self.k, axis, results=quantity == "mean", faint=bool(self.held))

    def _surface(self, ax: Axes, values: np.ma.MaskedArray, colours: str, log: bool) -> None:
        first, second = self.axes
        # Where runs fail the surrogate only extrapolates, and its extreme values there must not use up the colours.
        telling = values[self._on_grid(self.snapshot.success([self.k]).works(self.X).astype(float)) == 1].compressed()
        telling = telling if len(telling) else np.append(values.compressed(), 0)
        if log := log and 0 < 10 * telling.min() < telling.max():
            levels = np.geomspace(0.999 * telling.min(), 1.001 * telling.max(), 25)
        else:
            size = np.abs(telling).max()
            margin = 0.1 * size if np.ptp(telling) < 1e-11 * size else 0  # a constant, but for rounding
            levels = np.asarray(MaxNLocator(24).tick_values(telling.min() - margin, telling.max() + margin))
        beyond = bool((values < levels[0]).any()) + 2 * bool((values > levels[-1]).any())
        extend = ("neither", "min", "max", "both")[beyond]
        style: dict[str, Any] = {"cmap": colours, "norm": (LogNorm if log else Normalize)(levels[0], levels[-1])}
        drawn: Any
        if self.cloud:
            x, y = (axis.place(self.X[:, axis.j]) for axis in self.axes)
            drawn = ax.scatter(x, y, c=values, s=22, linewidths=0, **style)
        elif first.smooth and second.smooth:
            drawn = ax.contourf(first.positions, second.positions, values, levels=levels, extend=extend, **style)
        else:
            drawn = ax.pcolormesh(first.edges(), second.edges(), values, **style)
        ticks = LogLocator(subs=(1, 2, 5) if levels[-1] < 1e3 * levels[0] else (1,)) if log else MaxNLocator(6)
        ax.figure.colorbar(drawn, ax=ax, ticks=ticks, format="%g" if log else None, pad=0.03, extend=extend)

    def _partition(self, ax: Axes) -> None:
        """Outline the leaves that the slice passes through."""
        leaves = partition(self.snapshot, self.k)
        if len(leaves) < 2:
            return
        boxes = [
            box
            for leaf in leaves
            if all(axis.holds(leaf.bounds[axis.name], self.centre[axis.j]) for axis in self.held)
            for box in product(*(axis.spans(leaf.bounds[axis.name]) for axis in self.axes))
        ]
        if len(self.axes) == 1:
            for cut in sorted({low for ((low, _),) in boxes})[1:]:
                ax.axvline(cut, color=GREY, linestyle="--", linewidth=1.2, label="partition")
            return
        halo = [withStroke(linewidth=2.6, foreground="white")]
        for (left, right), (bottom, top) in boxes:
            outline = Rectangle((left, bottom), right - left, top - bottom, fill=False, color="black", zorder=3)
            outline.set(linewidth=1.1, path_effects=halo, label="partition")
            ax.add_patch(outline)


def centre_of(snapshot: Snapshot, k: int, at: Mapping[str, Any]) -> np.ndarray:
    """(d,) the point with the values `at`, and the other inputs in the middle."""
    space = snapshot.settings.space
    return space.parse(space.as_dict(_centre(snapshot, k)) | dict(at))[0]


def point_text(point: Mapping[str, Any]) -> str:
    return ", ".join(f"{short(name)} = {_brief(value)}" for name, value in point.items())


def _centre(snapshot: Snapshot, k: int) -> np.ndarray:
    """(d,) the middle of the box or, if that may be off limits, the successful run nearest the middle of the region."""
    space, X = snapshot.settings.space, snapshot.table.X[snapshot.has_result(k) & snapshot.table.current]
    middle = space.from_cube(np.full((1, space.dimension), 0.5))
    unconstrained = not space.constrained and snapshot.settings.region is None
    if not len(X) or (unconstrained and snapshot.success([k]).works(middle)[0]):
        return middle[0]
    return X[np.linalg.norm(space.to_unit(X) - space.to_unit(snapshot.region).mean(0), axis=1).argmin()]


def _brief(value: object) -> str:
    return f"{value:.4g}" if isinstance(value, float) else short(text(value), 16)

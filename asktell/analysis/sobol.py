"""Sobol indices of the surrogate's mean, integrated to a tolerance: of a number, or of a field and each of its nodes.

The sums are Saltelli's and Jansen's (Saltelli et al. 2010), and a field's are averaged over its nodes (Lamboni, Monod
and Makowski 2011). SciPy's need every prediction at once, and as many for an idle input as for the main one.
"""

from typing import NamedTuple

import numpy as np
from scipy.stats import qmc, t

from asktell.analysis.groups import points_from
from asktell.analysis.shapley import Function
from asktell.analysis.snapshot import Snapshot
from asktell.space import Space
from asktell.surrogates.core.compute import blocks
from asktell.waiting import counted

_SCRAMBLES = 8  # independent designs, whose scatter is the integration's error
_FIRST_ROWS = 32  # of each


class Along(NamedTuple):
    """Indices at each node, (d, *shape), 0 where nothing varies; and the (*shape,) variance that they share."""

    first_order: np.ndarray
    total: np.ndarray
    variance: np.ndarray


def _designs(space: Space, rows: int, rng: np.random.Generator) -> list[np.ndarray]:
    return [
        points_from(cube, space, rng) for cube in np.hsplit(qmc.Sobol(2 * space.dimension, rng=rng).random(rows), 2)
    ]


def _over(sums: np.ndarray, squares: np.ndarray, rows: int) -> np.ndarray:
    """A response that is flat but for rounding gets zeros."""
    return sums / np.where(squares > 1e-18 * rows, squares, np.inf)[:, None, None]


def first_and_total(
    space: Space, members: np.ndarray, function: Function, size: int, rows: int, rng: np.random.Generator
) -> np.ndarray:
    """(s, 2, g) the indices of the groups with these (g, d) `members`, from one design of so many `rows`."""
    A, B = _designs(space, rows, rng)
    a, b = function(A), function(B)
    changes, centred = (function(np.where(swapped, B, A)) - a for swapped in members), b - b.mean(0)
    sums = np.array([[2 * (centred * each).sum((0, 2)), np.square(each).sum((0, 2))] for each in changes])
    return _over(sums.T, rows * (a.var(0) + b.var(0)).sum(1), rows)


def second_order(
    space: Space, members: np.ndarray, function: Function, size: int, rows: int, rng: np.random.Generator
) -> np.ndarray:
    """(s, g, g) the share of each pair's interaction, for a `function` that gives `size` numbers a point.

    With Aᵢ the design A but for group i from B, and the reverse, that is the mean of (f(Aᵢ) − f(A)) (f(Bⱼ) − f(B))
    over the variance (after Saltelli 2002).
    """
    (A, B), products, variance = _designs(space, rows, rng), np.zeros(()), np.zeros(())
    for part in blocks(rows, size * len(members)):
        a, b = function(A[part]), function(B[part])
        ours = np.array([function(np.where(swapped, B[part], A[part])) - a for swapped in members])
        theirs = np.array([function(np.where(swapped, A[part], B[part])) - b for swapped in members])
        products = products + np.einsum("imsp,jmsp->sij", ours, theirs, optimize=True)
        variance = variance + np.square(a - b).sum((0, 2))
    return _over((products + products.swapaxes(1, 2)) * (1 - np.eye(len(members))), variance, rows)


class Integration:
    """For output `k` and independent groups of inputs, with these (g, d) `members`.

    It starts from a small design, which `refine` enlarges. The groups that `matter` most, (g,), are spread best.
    """

    def __init__(self, snapshot: Snapshot, k: int, members: np.ndarray, matter: np.ndarray | None = None) -> None:
        self._snapshot, self._k, self._members, space = snapshot, k, members, snapshot.settings.space
        g, self._size, self._rng = len(members), snapshot.settings.kinds[k].size, snapshot.rng()
        self._columns = 2 * np.argsort(-(np.zeros(g) if matter is None else matter) @ members, kind="stable").argsort()
        self._designs = [qmc.Sobol(2 * space.dimension, rng=self._rng) for _ in range(_SCRAMBLES)]
        self._centre = snapshot.mean(snapshot.region[:16], k).mean(0).ravel()
        # A discrete distribution's rare value, which no row has yet, may move the response as far as any run has.
        rare = members @ (space.region.weighted & ~space.region.continuous)
        runs = snapshot.table.X[snapshot.has_result(k)][: blocks(1, self._size)[0].stop]
        self._unseen = rare * np.square(np.ptp(snapshot.mean(runs, k), axis=0)).sum() if rare.any() else np.zeros(g)
        self._rows, self._spent = np.zeros(g + 1), 0
        # The first-order and total sums of each group; and last, those of the response and its square.
        self._nodes, self._wholes = np.zeros((2, g + 1, self._size)), np.zeros((_SCRAMBLES, 2, g + 1))
        self._add(np.arange(g), _FIRST_ROWS)

    def refine(self, tolerance: np.ndarray) -> bool:
        """Double the design, for the groups that need it, until `reach` is within the (2, g) `tolerance`, if it can."""
        while len(inputs := np.flatnonzero((self.reach > tolerance).any(0))):
            rows = int(self._rows[-1])
            if self._spent + _SCRAMBLES * rows * (len(inputs) + 2) > self._snapshot.emulator.affordable(self._k):
                return False
            self._add(inputs, rows)
        return True

    def _add(self, inputs: np.ndarray, rows: int) -> None:
        space, cube = self._snapshot.settings.space, np.vstack([design.random(rows) for design in self._designs])
        # Any points that constraints replace are drawn for each design apart, so that the scatter shows their error.
        halves = (np.split(cube[:, self._columns + side], _SCRAMBLES) for side in (0, 1))
        A, B = (np.vstack([points_from(part, space, self._rng) for part in half]) for half in halves)
        scrambles = np.arange(len(cube)) // rows

        def centred(X: np.ndarray) -> np.ndarray:
            return self._snapshot.mean(X, self._k).reshape(len(X), -1) - self._centre

        def add(j: int, part: slice, *terms: np.ndarray) -> None:
            for kind, each in enumerate(terms):
                self._nodes[kind, j] += each.sum(0)
                self._wholes[:, kind, j] += np.bincount(scrambles[part], each.sum(1), _SCRAMBLES)

        for part in blocks(len(cube), self._size):
            a, b = centred(A[part]), centred(B[part])
            add(-1, part, (a + b) / 2, (a * a + b * b) / 2)
            for j in counted(inputs.tolist(), "input"):
                change = centred(np.where(self._members[j], B[part], A[part])) - a
                add(j, part, b * change, change * change / 2)
        self._rows[[*inputs, -1]] += rows
        self._spent += len(cube) * (len(inputs) + 2)

    def _variance(self) -> np.ndarray:
        """(p,) A response that is flat but for rounding has none."""
        mean, square = self._nodes[:, -1] / self._rows[-1] / _SCRAMBLES
        return (variance := square - mean**2) * (variance > 1e-18)

    def _by_scramble(self) -> np.ndarray:
        """(s, 2, g) over each design's own variance, with which the larger sums rise and fall."""
        means, variance = self._wholes / self._rows, self._variance().sum()
        own = variance + means[:, 1, -1] - means[:, 1, -1].mean()
        return means[..., :-1] / (own[:, None, None] if variance and own.min() > 0 else variance or np.inf)

    @property
    def indices(self) -> np.ndarray:
        """(2, g) first-order, then total."""
        first, total = self._by_scramble().mean(0).clip(0, 1)
        return np.array([np.minimum(first, total), total])

    @property
    def reach(self) -> np.ndarray:
        """(2, g) the half-widths of their 95% intervals, for the integration alone."""
        scatter = t.ppf(0.975, _SCRAMBLES - 1) * self._by_scramble().std(0, ddof=1) / _SCRAMBLES**0.5
        unseen = self._unseen / (_SCRAMBLES * self._rows[:-1]) / (self._variance().sum() or 1e-18)
        return np.hypot(scatter, np.maximum(unseen, unseen.max() * self.indices))

    def along(self) -> Along:
        shape, variance = self._snapshot.settings.kinds[self._k].shape, self._variance()
        sums = self._nodes[:, :-1] / self._rows[:-1, None] / _SCRAMBLES
        first, total = (sums / np.where(variance, variance, np.inf)).clip(0, 1).reshape(2, -1, *shape)
        scale = self._snapshot.posterior(self._k).data.scale
        return Along(np.minimum(first, total), total, variance.reshape(shape) * scale**2)

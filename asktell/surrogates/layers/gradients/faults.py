"""Gradients with the wrong sign, scale or order of columns.

Between neighbouring runs the trapezoid rule gives the results' difference from the gradients. A correction that makes
the two agree far better is only a suspicion, since the rule fails where the response oscillates. It is a fault if a
Gaussian process, too, finds the corrected gradients far more likely.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from asktell.surrogates.core.data import Data
from asktell.surrogates.layers.gradients.fitting import GradientFit, Member, sample

CHECKED_RUNS = range(5, 301)  # with gradients: fewer show nothing, and more than these add nothing
_NEIGHBOURS = 3
_CLEAR = 4.0  # in log likelihood, beyond what choosing among the corrections can gain
_CONFIRMED = 10.0  # in the Gaussian process's log likelihood
_SLIGHT = 1.25  # a factor that may be an adjoint's own error


class Correction(NamedTuple):
    """The derivative along each of the D columns is `factors` times the one that was told for the column `sources`."""

    sources: np.ndarray
    factors: np.ndarray

    @property
    def moved(self) -> np.ndarray:
        return self.sources != np.arange(len(self.sources))

    @property
    def wrong(self) -> np.ndarray:
        return self.moved | (self.factors != 1)


def correction_of(data: Data, slopes: np.ndarray) -> Correction | None:
    """What the gradients of `data` need, if anything. `slopes` (n, D) are those of the columns in the user's inputs."""
    assert data.gradient is not None
    rows = np.flatnonzero(data.gradient.isfinite().any(1).cpu().numpy())[: CHECKED_RUNS[-1]]
    if len(rows) not in CHECKED_RUNS or not data.y.any():
        return None
    data, slopes = data.subset(rows), np.where(slopes[rows] != 0, slopes[rows], 1)
    assert data.gradient is not None
    told = data.gradient.cpu().numpy() * slopes
    found = _Trapezoids(data.X.cpu().numpy(), data.y.cpu().numpy(), told, slopes).correction()
    if not found.wrong.any():
        return None
    corrected = replace(data, gradient=data.X.new_tensor(told[:, found.sources] * found.factors / slopes))
    with suppress(ArithmeticError):
        before, after = (sample(each, 400) for each in (data, corrected))
        assert after.gradient is not None
        jacobian = after.gradient.isfinite().sum(0).cpu().numpy() @ np.log(np.abs(found.factors))
        first, second = (GradientFit(Member("matern52"), each).loss for each in (before, after))
        if second - jacobian < first - _CONFIRMED:
            return found
    return None


class _Trapezoids:
    """For pairs of neighbouring runs, the `rises` of the results, and each told column's term along each input."""

    def __init__(self, X: np.ndarray, y: np.ndarray, told: np.ndarray, slopes: np.ndarray) -> None:
        near = KDTree(X).query(X, 1 + _NEIGHBOURS)[1][:, 1:]
        a, b = np.unique(np.sort([np.arange(len(X)).repeat(_NEIGHBOURS), near.ravel()], 0), axis=1)
        self._columns, self._runs, self._rises = np.flatnonzero(np.isfinite(told).any(0)), len(X), y[b] - y[a]
        rates = np.nan_to_num(told)[:, :, None] / slopes[:, None]
        self._terms, self._slopes = (rates[a] + rates[b]) / 2 * (X[b] - X[a])[:, None], np.median(slopes, 0)

    def correction(self) -> Correction:
        """The best of the `_changes`, again and again, for as long as that is clearly better."""
        found = Correction(np.arange(len(self._slopes)), np.ones(len(self._slopes)))
        for _ in self._columns:
            best, loss = min(
                ((each, self._loss(each) + price) for each, price in self._changes(found)), key=lambda pair: pair[1]
            )
            if loss > self._loss(found) - _CLEAR:
                break
            found = best
        slight = (found.factors > 1 / _SLIGHT) & (found.factors < _SLIGHT)
        return found._replace(factors=np.where(slight, 1, found.factors))

    def _parts(self, found: Correction) -> np.ndarray:
        return self._terms[:, found.sources, np.arange(len(found.sources))] * found.factors

    def _loss(self, found: Correction) -> float:
        squares = np.square(self._rises - self._parts(found).sum(1)).sum()
        return self._runs / 2 * math.log(squares + 1e-6 * np.square(self._rises).sum() + 1e-300)

    def _changes(self, found: Correction) -> Iterator[tuple[Correction, float]]:
        """Each with a price for having been chosen among its kind."""
        columns, parts, count = self._columns, self._parts(found), len(self._columns)
        misses, each = self._rises - parts.sum(1), math.log(self._runs) / 2

        def scaled(which: np.ndarray | int, factors: np.ndarray | float) -> Correction:
            changed = found.factors.copy()
            changed[which] *= np.where(np.abs(factors) > 1e-12, factors, 1)
            return found._replace(factors=changed)

        def ordered(which: np.ndarray, order: np.ndarray) -> Correction:
            changed = found.sources.copy()
            changed[which] = found.sources[order]
            return found._replace(sources=changed)

        def best_factor(term: np.ndarray) -> float:
            return 1 + term @ misses / (term @ term + 1e-300)

        yield scaled(columns, -1.0), 0.0
        yield scaled(columns, best_factor(parts.sum(1))), each
        yield scaled(columns, self._slopes[columns]), 0.0  # they were taken along the unit cube
        if self._runs > 2 * count:
            yield scaled(columns, np.linalg.lstsq(parts[:, columns], self._rises)[0]), count * each
        for order in (columns[::-1], np.roll(columns, 1), np.roll(columns, -1)):
            yield ordered(columns, order), 1.0
        for place, j in enumerate(columns.tolist()):
            yield scaled(j, -1.0), math.log(count)
            yield scaled(j, best_factor(parts[:, j])), math.log(count) + each
            for k in columns[:place]:
                yield ordered(np.array([j, k]), np.array([k, j])), 2 * math.log(count)

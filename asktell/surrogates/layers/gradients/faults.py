"""Gradients with the wrong sign, scale or order of columns, and those of an adjoint that has diverged.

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
import torch
from scipy.spatial import KDTree
from torch import Tensor

from asktell.surrogates.core.data import Data
from asktell.surrogates.gp.derivatives import GradientSpec, usable_derivatives
from asktell.surrogates.gp.energy import log_likelihood
from asktell.surrogates.gp.fitting import find_mode
from asktell.surrogates.gp.kernels import Stationary
from asktell.surrogates.gp.posterior import GPPosterior

CHECKED_RUNS = range(5, 301)  # with gradients: fewer show nothing, and more than these add nothing
_NEIGHBOURS = 3
_CLEAR = 4.0  # in log likelihood, beyond what choosing among the corrections can gain
_CONFIRMED = 10.0  # in the Gaussian process's log likelihood
_OBSERVED = 300  # results and derivatives that it sees; a limit on time
_MOST_PAIRED = 32  # inputs among which any two may have been swapped; a limit on time
_SUSPECT = 3.0  # a gradient's size over the greatest nearby
_WILD = 10.0  # its error over that which the others expect
_MOST_SUSPECTS, _STEP = 5, 1e-3  # a limit on time, and the step of a difference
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
        near = _nearest(data, 0)
        before, after = data.subset(near), corrected.subset(near)
        assert after.gradient is not None
        jacobian = after.gradient.isfinite().sum(0).cpu().numpy() @ np.log(np.abs(found.factors))
        if _evidence(after) + jacobian > _evidence(before) + _CONFIRMED:
            return found
    return None


def explains_nothing(data: Data) -> bool:
    """Whether the trapezoid rule misses the results' differences by more than no gradient would, and often in sign."""
    assert data.gradient is not None
    rows = data.gradient.isfinite().any(1).nonzero()[: CHECKED_RUNS[-1], 0]
    if len(rows) not in CHECKED_RUNS:
        return False
    X, y, told = (part[rows].cpu().numpy() for part in (data.X, data.y, data.gradient))
    return _Trapezoids(X, y, told, np.ones_like(X)).explains_nothing()


def diverged(data: Data) -> Tensor:
    """(n,) the runs whose gradient is far steeper than the gradients and the results nearby, and than a GP of those."""
    assert data.gradient is not None
    wild, told = torch.zeros_like(data.y, dtype=torch.bool), data.gradient.isfinite().any(1).nonzero()[:, 0]
    if len(told) < CHECKED_RUNS[0] or not data.y.any():
        return wild
    X, y, sizes = (part[told].cpu().numpy() for part in (data.X, data.y, data.gradient.nan_to_num().norm(dim=1)))
    distances, near = (part[:, 1:] for part in KDTree(X).query(X, min(len(X), 2 + 2 * _NEIGHBOURS)))
    secants = (np.abs(y[near] - y[:, None]) / distances.clip(1e-12)).max(1)
    ratios = sizes / np.maximum(np.sort(sizes[near])[:, -2], secants).clip(1e-12)  # a neighbour may have diverged too
    suspects = told[torch.as_tensor(np.flatnonzero(ratios > _SUSPECT), device=told.device)]
    others = replace(data, gradient=data.gradient.index_fill(0, suspects, torch.nan))
    for rank, place in enumerate(np.argsort(-ratios)[: len(suspects)]):
        run = int(told[place])
        with suppress(ArithmeticError):
            certain = ratios[place] > _WILD**3
            wild[run] = bool(certain or (rank < _MOST_SUSPECTS and _surprise(others, run, data.gradient[run]) > _WILD))
    return wild


def _nearest(data: Data, run: int) -> Tensor:
    """The rows of as many runs as a check sees, from that one outward. Far apart, they could not resolve a wave."""
    distances = (data.X - data.X[run]).square().sum(1)
    return distances.argsort(stable=True)[: max(_OBSERVED // (1 + data.X.shape[1]), CHECKED_RUNS[0])]


def _mode(data: Data) -> tuple[GradientSpec, Tensor]:
    if not usable_derivatives(data)[1].isfinite().any():
        raise ArithmeticError("the runs nearby have no derivative but zero")
    spec = GradientSpec(Stationary("matern52", np.zeros(data.X.shape[1])), data)
    return spec, find_mode(spec, data).theta


def _evidence(data: Data) -> float:
    spec, theta = _mode(data)
    return log_likelihood(spec, spec.at(theta, spec.observe(data))).item()


def _surprise(others: Data, run: int, gradient: Tensor) -> float:
    """How far that run's `gradient` is from what the `others` imply, over the root mean square of their doubt."""
    near = others.subset(_nearest(others, run))
    assert near.gradient is not None
    posterior, known = GPPosterior(*_mode(near), near), gradient.isfinite()
    steps = _STEP * torch.ones_like(gradient).diag()[known]
    points = others.X[run] + torch.cat([steps, -steps])
    differences = torch.cat([steps[:, known], -steps[:, known]], 1) / (2 * _STEP**2)
    misses = differences @ posterior.mean(points) - gradient[known]
    doubt = (differences @ posterior.covariance(points, points) @ differences.T).trace()
    return (misses.square().sum() / (doubt + near.gradient.square().nanmean(0).nansum() / _WILD)).sqrt().item()


class _Trapezoids:
    """For pairs of neighbouring runs, the rises of the results, and the gradients and half steps at either end."""

    def __init__(self, X: np.ndarray, y: np.ndarray, told: np.ndarray, slopes: np.ndarray) -> None:
        near = KDTree(X).query(X, 1 + _NEIGHBOURS)[1][:, 1:]
        a, b = np.unique(np.sort([np.arange(len(X)).repeat(_NEIGHBOURS), near.ravel()], 0), axis=1)
        self._columns, self._runs, self._rises = np.flatnonzero(np.isfinite(told).any(0)), len(X), y[b] - y[a]
        self._ends = [(np.nan_to_num(told[end]), (X[b] - X[a]) / slopes[end] / 2) for end in (a, b)]
        self._slopes = np.median(slopes, 0)

    def explains_nothing(self) -> bool:
        rises = self._parts(Correction(np.arange(len(self._slopes)), np.ones(len(self._slopes)))).sum(1)
        worse = np.square(self._rises - rises).sum() > np.square(self._rises).sum()
        return bool(worse and np.mean(rises * self._rises < 0) > 1 / 3)

    def correction(self) -> Correction:
        """The best of the `_changes`, again and again, for as long as that is clearly better."""
        found = Correction(np.arange(len(self._slopes)), np.ones(len(self._slopes)))
        for _ in self._columns[:_MOST_PAIRED]:
            best, loss = min(
                ((each, self._loss(each) + penalty) for each, penalty in self._changes(found)), key=lambda pair: pair[1]
            )
            if loss > self._loss(found) - _CLEAR:
                break
            found = best
        slight = (found.factors > 1 / _SLIGHT) & (found.factors < _SLIGHT)
        return found._replace(factors=np.where(slight, 1, found.factors))

    def _parts(self, found: Correction) -> np.ndarray:
        return sum(told[:, found.sources] * steps for told, steps in self._ends) * found.factors

    def _loss(self, found: Correction) -> float:
        squares = np.square(self._rises - self._parts(found).sum(1)).sum()
        return self._runs / 2 * math.log(squares + 1e-6 * np.square(self._rises).sum() + 1e-300)

    def _changes(self, found: Correction) -> Iterator[tuple[Correction, float]]:
        """Each with a penalty for having been chosen among its kind."""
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
        telling = np.sort(columns[np.argsort(-np.abs(misses @ parts[:, columns]), kind="stable")[:_MOST_PAIRED]])
        for place, j in enumerate(telling.tolist()):
            yield scaled(j, -1.0), math.log(count)
            yield scaled(j, best_factor(parts[:, j])), math.log(count) + each
            for k in telling[:place]:
                yield ordered(np.array([j, k]), np.array([k, j])), 2 * math.log(count)

"""Ways in which the runs never vary, though the region does; and a posterior that owns up to them.

No held-out run can show the error there, and a fit has no reason to be sensible there.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Literal, NamedTuple

import numpy as np
import torch
from scipy.linalg import block_diag
from torch import Tensor

from asktell.surrogates.base import Data, HeldOut, Leaf, Posterior, PreparedPosterior
from asktell.surrogates.compute import squared_distances_to
from asktell.surrogates.layout import region_of, undetermined
from asktell.surrogates.remembered import shared
from asktell.surrogates.validation import Validation

_FEWEST_RUNS = 3
_FEWEST_FOR_PAIRS = 8
_WIDEST_FOR_PAIRS = 64  # columns
_SCREENED = 64  # runs that clear most pairs at once
_MEASURABLE = 0.01  # the width of a sliver, in the region's standard deviations
_BLURRED = 0.05  # the variance, in that of the results, with which a run reveals an unexplored direction
_CLEAR = 10.0  # held-out errors
_SECOND_ORDER = 0.4  # the variance to expect of curvature and interactions, in that of the results


class Blind(NamedTuple):
    """The unit `columns` that were held fixed or tied, whose curvature is unseen, or whose interaction is."""

    kind: Literal["fixed", "tied", "curvature", "interaction"]
    columns: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class _Scores:
    """k functions, `features` times `mixes`, that have variance one over the region, but barely vary at the runs."""

    features: Callable[[Tensor], Tensor]
    mixes: Tensor
    runs: Tensor

    @cached_property
    def sliver(self) -> tuple[Tensor, Tensor]:
        low, high = (self.features(self.runs) @ self.mixes).aminmax(dim=0)
        return low, high

    def excess(self, X: Tensor) -> Tensor:
        """(m, k) how far each point is out of the sliver."""
        scores = self.features(X) @ self.mixes
        return scores - scores.clamp(*self.sliver)


class Unexplored:
    """What the runs of `data` leave unseen, to second order: the `blind` spots, if any."""

    def __init__(self, data: Data) -> None:
        X, region = data.X, region_of(data)
        self.blind: list[Blind] = []
        mixes = self._directions(X.cpu().numpy(), region.cpu().numpy())
        self._first = _Scores(lambda X: X, X.new_tensor(mixes), X)
        self._back = X.new_tensor(np.linalg.pinv(mixes))
        self.region = self.nearest(region)
        self._pairs, mixes = self._second_order(X.cpu().numpy(), self.region.cpu().numpy())
        self._second = _Scores(lambda X: _monomials(X, self._pairs).flatten(1), X.new_tensor(mixes), X)
        parts = (self._first, region, 1.0), (self._second, self.region, _SECOND_ORDER)
        self._sizes = [
            (share / part.excess(U).square().sum(1).mean().clamp_min(0.1)).sqrt() for part, U, share in parts
        ]

    def _directions(self, X: np.ndarray, region: np.ndarray) -> np.ndarray:
        n, width = X.shape
        if n < _FEWEST_RUNS:
            return np.zeros((width, 0))
        fixed = np.array([undetermined(X[:, [j]], region[:, [j]]).size > 0 for j in range(width)])
        self.blind += [Blind("fixed", (int(j),)) for j in np.flatnonzero(fixed)]
        if n <= (~fixed).sum() + 2:  # so few runs lie in a plane whatever they are
            return np.eye(width)[:, fixed] / region[:, fixed].std(0)
        mixes = undetermined(X, region)
        shares = np.linalg.norm(np.linalg.qr(mixes)[0], axis=1) * ~fixed
        if mixes.shape[1] > fixed.sum() and (~fixed).sum() > 1:
            self.blind.append(
                Blind("tied", tuple(np.flatnonzero(shares >= min(0.2 * shares.max(), np.sort(shares)[-2])).tolist()))
            )
        return mixes

    def _second_order(self, X: np.ndarray, region: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(p, 2) pairs of columns, and (5p, k) mixes of their monomials."""
        told = {column for blind in self.blind for column in blind.columns}
        columns = [j for j in range(X.shape[1]) if j not in told and len(np.unique(region[:32, j].round(9))) > 3]
        if len(X) < _FEWEST_FOR_PAIRS or len(columns) > _WIDEST_FOR_PAIRS:
            columns = []
        found: list[tuple[tuple[int, int], np.ndarray]] = []
        for pair in [(j, j) for j in columns] + _doubtful_pairs(X, columns):
            curved = [Blind("curvature", (j,)) in self.blind for j in pair]
            used = np.array([True, True, not curved[0], not curved[1], True])
            runs, points = (_monomials(torch.from_numpy(Z), np.array([pair]))[:, 0].numpy() * used for Z in (X, region))
            if (mixes := undetermined(runs, points)).size:
                found.append((pair, mixes))
                self.blind.append(Blind("curvature", pair[:1]) if pair[0] == pair[1] else Blind("interaction", pair))
        pairs = np.array([pair for pair, _ in found], dtype=int).reshape(-1, 2)
        return pairs, block_diag(np.zeros((0, 0)), *(mixes for _, mixes in found))

    @shared
    def nearest(self, X: Tensor) -> Tensor:
        """(m, D) each point moved straight to the plane in which the runs lie."""
        return X - self._first.excess(X) @ self._back

    def slopes(self, inner: Posterior) -> Tensor:
        """(k,) of `inner` along each direction, where the sliver is wide enough to measure one; else zero."""
        runs, (low, high) = self._first.runs[:_SCREENED], self._first.sliver
        rises = runs.new_zeros(len(low))
        for k in ((high - low) > _MEASURABLE).nonzero()[:, 0].tolist():
            score = (runs @ self._first.mixes[:, k])[:, None]
            ends = [inner.mean(runs + (end[k] - score) * self._back[k]) for end in (low, high)]
            rise = (ends[1] - ends[0]).mean()
            rises[k] = rise * (rise.abs() > _CLEAR * inner.validated.residuals.square().mean().sqrt())
        return rises / (high - low).clamp_min(_MEASURABLE)

    def beyond(self, X: Tensor) -> Tensor:
        """(m, k) how far each point is from the runs along each direction, in the region's standard deviations."""
        return self._first.excess(X)

    def features(self, X: Tensor) -> Tensor:
        """(m, k) zero at the runs, with a sum of squares that is about the results' variance over the region."""
        return torch.cat([self._first.excess(X) * self._sizes[0], self._second.excess(X) * self._sizes[1]], 1)


def _monomials(X: Tensor, pairs: np.ndarray) -> Tensor:
    """(m, p, 5) a, b, a², b² and ab for each pair of columns."""
    a, b = (X[:, columns.tolist()] - 0.5 for columns in pairs.T)
    return torch.stack([a, b, a * a, b * b, a * b], -1)


def _doubtful_pairs(X: np.ndarray, columns: list[int]) -> list[tuple[int, int]]:
    """The pairs whose monomials some runs do not already show to vary in every way."""
    pairs = list(combinations(columns, 2))
    if not pairs:
        return []
    terms = _monomials(torch.from_numpy(X[:: 1 + len(X) // _SCREENED]), np.array(pairs)).numpy()
    terms = (terms - terms.mean(0)).transpose(1, 2, 0)
    least = np.linalg.eigvalsh(terms @ terms.transpose(0, 2, 1))[:, 0] / terms.shape[2]
    return [pair for pair, variance in zip(pairs, least, strict=True) if variance < 3e-4]


class HedgedPosterior(PreparedPosterior):
    """`inner` where the runs lie. Away from there it keeps any clear slope, and doubts by the response's own size."""

    def __init__(self, inner: Posterior, unexplored: Unexplored) -> None:
        super().__init__(inner.data)
        self._inner, self._unexplored, self._nearest = inner, unexplored, unexplored.nearest
        self._slopes = unexplored.slopes(inner)
        self.noise, self.state, self.validation = inner.noise, inner.state, inner.validation
        self.gaussian, self.exploration = inner.gaussian, inner.exploration

    def mean(self, X: Tensor) -> Tensor:
        return self._inner.mean(self._nearest(X)) + self._carried_on(X)

    def _carried_on(self, X: Tensor) -> Tensor:
        return self._unexplored.beyond(X) @ self._slopes

    def _features(self, X: Tensor) -> Tensor:
        return torch.cat([self._unexplored.features(X), self._carried_on(X)[:, None] / 2], 1)

    def _doubt(self, X: Tensor) -> Tensor:
        return self._features(X).square().sum(1)

    def _doubts(self, A: Tensor, B: Tensor) -> Tensor:
        squares = squared_distances_to(B)(A)
        return self._features(A) @ self._features(B).T * torch.exp(-4 / A.shape[1] * squares)

    def variance(self, X: Tensor) -> Tensor:
        return self._inner.variance(self._nearest(X)) + self._doubt(X)

    def error_variance(self, X: Tensor) -> Tensor:
        return self._inner.error_variance(self._nearest(X)) + self._doubt(X)

    def covariance_with(self, A: Tensor) -> Callable[[Tensor], Tensor]:
        inner = self._inner.covariance_with(self._nearest(A))
        return lambda B: inner(self._nearest(B)) + self._doubts(A, B)

    def draws(self, X: Tensor, count: int, seed: int = 0) -> Tensor:
        features = self._features(X)
        normal = X.new_tensor(np.random.default_rng([seed, 1]).standard_normal((count, features.shape[1])))
        return self._inner.draws(self._nearest(X), count, seed) + self._carried_on(X) + normal @ features.T

    def hardness(self, X: Tensor) -> Tensor:
        near, doubt = self._nearest(X), self._doubt(X)
        share = doubt / (self._inner.variance(near) + self.noise + doubt + 1e-300)
        return self._inner.hardness(near) * (1 - share) + share

    def noise_at(self, X: Tensor) -> Tensor:
        """Or a run just off the sliver would seem to reveal as much as one far from it."""
        return self._inner.noise_at(self._nearest(X)) + _BLURRED * (self._doubt(X) > 0)

    @property
    def validated(self) -> Validation:
        return self._inner.validated

    def leave_one_out(self) -> HeldOut:
        return self._inner.leave_one_out()

    def probes(self, sample: Tensor) -> tuple[Tensor, Tensor]:
        return self._inner.probes(sample)

    def partition(self) -> list[Leaf]:
        return self._inner.partition()

    @property
    def lengthscales(self) -> Tensor:
        return self._inner.lengthscales

    def correlation(self, A: Tensor, B: Tensor) -> Tensor:
        return self._inner.correlation(A, B)

"""One GP across several cuts, which learns how much the two sides of each have in common.

Independent leaves learn the same smooth background again in every box. Here the runs on one side inform the other.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from asktell.surrogates.base import Data, HeldOut, Posterior
from asktell.surrogates.gp.kernels import DenseKernel, Pullback, Range
from asktell.surrogates.gp.posterior import GPPosterior
from asktell.surrogates.treed.cuts import Cut, Leaf, halves, side_covariance


def with_sides(X: Tensor, cuts: list[Cut]) -> Tensor:
    """(m, D + 2k) the inputs, the chance of being above each cut, and the signed distance from each."""
    extra = [cut.above(X) for cut in cuts] + [cut.coordinate(X) - cut.middle for cut in cuts]
    return torch.cat([X, *(column[:, None] for column in extra)], 1)


class SidedKernel(DenseKernel):
    """On `with_sides` points: `smooth`, less a share across each cut, plus a step, a kink and a level for each box."""

    def __init__(self, smooth: DenseKernel, width: int, cuts: int) -> None:
        super().__init__()
        self.smooth, self._sizes = smooth, [width, cuts, cuts]
        self.ranges = {f"smooth.{name}": limits for name, limits in smooth.ranges.items()}
        for name, size, limits in (
            ("raw_apart", cuts, Range(-30, 8, -4, 6)),
            ("raw_step", cuts, Range(-30, 7, -1, 5)),
            ("raw_kink", cuts, Range(-30, 7, -1, 5)),
            ("raw_level", 1, Range(-30, 7, -4, 6)),
        ):
            self.register_parameter(name, torch.nn.Parameter(torch.full((size,), float(limits.centre))))
            self.ranges[name] = limits

    def _parts(self, A: Tensor, B: Tensor, diag: bool = False) -> tuple[Tensor, Tensor]:
        """The factor on the smooth kernel, and what is added to it."""
        (_, p, u), (_, q, v) = A.split(self._sizes, 1), B.split(self._sizes, 1)
        sizes = torch.cat([self.raw_step, self.raw_kink]).exp()
        left, right = torch.cat([p - 0.5, (p - 0.5) * u], 1) * sizes, torch.cat([q - 0.5, (q - 0.5) * v], 1)
        added = (left * right).sum(1) if diag else left @ right.T
        factor, level = A.new_ones(()), self.raw_level.exp()
        for a, b, apart in zip(p.T, q.T, torch.sigmoid(self.raw_apart), strict=True):
            a = a if diag else a[:, None]
            opposite = torch.addcmul(a, 1 - 2 * a, b)
            factor, level = factor * (1 - apart * opposite), level * (1 - opposite)
        return factor, added + level

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **_: Any) -> Tensor:
        factor, added = self._parts(x1, x2, diag)
        width = self._sizes[0]
        return torch.addcmul(added, factor, self.smooth.forward(x1[:, :width], x2[:, :width], diag=diag))

    def prior_variance(self, X: Tensor) -> Tensor:
        factor, added = self._parts(X, X, diag=True)
        return factor + added

    def gram(self, X: Tensor) -> tuple[Tensor, Pullback]:
        smooth, through_smooth = self.smooth.gram(X[:, : self._sizes[0]])
        smooth = smooth.tril() + smooth.tril(-1).T
        with torch.enable_grad():
            factor, added = self._parts(X, X)

        def pullback(W: Tensor) -> None:
            torch.autograd.backward([factor, added], [W * smooth, W])
            through_smooth(W * factor.detach())

        return torch.addcmul(added.detach(), factor.detach(), smooth), pullback

    def scales(self) -> Tensor | None:
        return self.smooth.scales()


class SidedPosterior(Posterior):
    """`inner`, a posterior on `with_sides` points, averaged over where in its gap each of the `cuts` lies.

    Attributes:
        relevance: (n,) 1 for the runs on which to compare this model with another, and 0 for those at the ends of a
            gap. Which side those fall on, once held out, is a guess for any model, and they stand only for a sliver.
    """

    validation = "leave-one-out, with the cuts placed and tested again without the run"

    def __init__(self, data: Data, cuts: list[Cut], inner: GPPosterior) -> None:
        super().__init__(data)
        self.parameters = inner.parameters + len(cuts)
        self.cuts, self._inner, self.noise = cuts, inner, inner.noise
        mean, variance = inner.leave_one_out()
        self.relevance = torch.ones_like(mean)
        for k, cut in enumerate(cuts):
            chance = cut.above_without(data.X)
            ends = (chance > 0) & (chance < 1)
            jump = torch.zeros_like(mean)
            jump[ends] = self._jump(data.X[ends], k)
            mean = mean + (chance - cut.above(data.X)) * jump
            variance = variance + chance * (1 - chance) * jump.square()
            self.relevance[ends] = 0
        self.held_out = HeldOut(mean, variance)

    def _jump(self, X: Tensor, k: int) -> Tensor:
        """(m,) mean if the points are above cut `k`, less the mean if they are below it."""
        if not len(X):
            return X[:, 0]
        points = with_sides(X, self.cuts).repeat(2, 1)
        points[: len(X), X.shape[1] + k], points[len(X) :, X.shape[1] + k] = 1.0, 0.0
        above, below = self._inner.mean(points).chunk(2)
        return above - below

    def _in_gaps(self, X: Tensor) -> list[tuple[Tensor, Tensor, Tensor]]:
        """For each cut, the rows of `X` in its gap, their chances of being above it, and the jump at them."""
        found = []
        for k, cut in enumerate(self.cuts):
            chance = cut.above(X)
            rows = ((chance > 0) & (chance < 1)).nonzero()[:, 0]
            found.append((rows, chance[rows], self._jump(X[rows], k)))
        return found

    def mean(self, X: Tensor) -> Tensor:
        return self._inner.mean(with_sides(X, self.cuts))

    def variance(self, X: Tensor) -> Tensor:
        variance = self._inner.variance(with_sides(X, self.cuts))
        for rows, p, jump in self._in_gaps(X):
            variance = variance.index_add(0, rows, p * (1 - p) * jump.square())
        return variance

    def covariance(self, A: Tensor, B: Tensor) -> Tensor:
        return self.covariance_with(A)(B)

    def covariance_with(self, A: Tensor) -> Callable[[Tensor], Tensor]:
        inner, gaps = self._inner.covariance_with(with_sides(A, self.cuts)), self._in_gaps(A)

        def covariance(B: Tensor) -> Tensor:
            total = inner(with_sides(B, self.cuts))
            for (rows, p, jump), (columns, q, other) in zip(gaps, self._in_gaps(B), strict=True):
                total[rows[:, None], columns] += jump[:, None] * other * side_covariance(p, q)
            return total

        return covariance

    @property
    def lengthscales(self) -> Tensor:
        return self._inner.lengthscales

    def correlation(self, A: Tensor, B: Tensor) -> Tensor:
        return self._inner.correlation(with_sides(A, self.cuts), with_sides(B, self.cuts))

    def leave_one_out(self) -> HeldOut:
        return self.held_out

    def partition(self) -> list[Leaf]:
        """The boxes that the cuts make, leaving out those that are tilted."""
        X = self.data.X
        boxes = [(torch.zeros_like(X[0]), torch.ones_like(X[0]), X)]
        for cut in (cut for cut in self.cuts if not cut.tilt):
            boxes = [
                (*corners, runs[(runs[:, cut.axis] > cut.middle) == bool(side)])
                for low, high, runs in boxes
                for side, corners in enumerate(halves(low, high, cut))
            ]
        return [Leaf(low, high, len(runs), "gp") for low, high, runs in boxes if len(runs) or (low < high).all()]

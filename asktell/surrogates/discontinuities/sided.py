"""The posterior across surfaces whose places are known only as far as the runs on either side show them."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from asktell.surrogates.core.compute import embedded
from asktell.surrogates.core.data import Data, HeldOut, Leaf
from asktell.surrogates.core.layout import region_of
from asktell.surrogates.core.posterior import Posterior
from asktell.surrogates.core.remembered import shared
from asktell.surrogates.core.wrappers import Calibrated, Wrapper
from asktell.surrogates.discontinuities.boundary import Boundary
from asktell.surrogates.discontinuities.cuts import Cut, halves, log_density, probes, side_covariance

Surface = Cut | Boundary
# Both are set by hand.
_EXPLORATION = 1 / 3  # of the runs fill the space, as there may be another discontinuity
_SURE = 0.05  # a held-out run's side is sure if the other has less chance than this


def with_sides(X: Tensor, surfaces: Sequence[Surface]) -> Tensor:
    """(m, D + 2k) the inputs, the chance of being above each surface, and the signed distance from each."""
    extra = [each.above(X) for each in surfaces] + [each.offset(X) for each in surfaces]
    return torch.cat([X, *(column[:, None] for column in extra)], 1)


def _unsure(chance: Tensor) -> Tensor:
    return (chance - 0.5).abs() < 0.5 - _SURE


class SidedPosterior(Wrapper):
    """`inner`, a posterior on `with_sides` points, calibrated and then averaged over where each of the `surfaces` lies.

    Attributes:
        relevance: (n,) how much each run counts in weighing this model against another. Those whose side is a guess
            once they are held out crowd into a sliver, and together count only for its volume.
        densities: (n,) the log density of each held-out result, up to a constant.
    """

    def __init__(self, data: Data, surfaces: Sequence[Surface], inner: Posterior) -> None:
        super().__init__(inner := Calibrated(inner, with_sides(region_of(data), surfaces)), data)
        self.surfaces, self.exploration = list(surfaces), _EXPLORATION
        self.validation = "leave-one-out, with the discontinuities placed and tested again without the run"
        mean, variance = inner.leave_one_out()
        self.relevance, self.densities = torch.ones_like(mean), log_density(data.y, inner.leave_one_out())
        for k, each in enumerate(surfaces):
            chance, jump = each.above_without(data.X), self._jump(inner.data.X, k)
            astray = chance - inner.data.X[:, data.X.shape[1] + k]
            mean, variance = mean + astray * jump, variance + chance * (1 - chance) * jump.square()
            # A run that ends a cut's gap is in the sliver, however lopsided the gap that it leaves.
            if (unsure := chance.frac() > 0 if isinstance(each, Cut) else _unsure(chance)).any():
                volume = each.width if isinstance(each, Cut) else _unsure(each.above(region_of(data))).double().mean()
                self.relevance[unsure] = self.relevance[unsure].clamp_max(volume * len(mean) / unsure.sum())
            self.densities += (1 - astray.abs()).clamp_min(1e-3).log()
        self.held_out = HeldOut(mean, variance)

    @shared
    def _inner_points(self, X: Tensor) -> Tensor:
        return with_sides(X, self.surfaces)

    def _jump(self, points: Tensor, k: int) -> Tensor:
        """(m,) mean if the sided `points` are above surface `k`, less the mean if they are below it."""
        if not len(points):
            return points[:, 0]
        both, column = points.repeat(2, 1), self.data.X.shape[1] + k
        both[: len(points), column], both[len(points) :, column] = 1.0, 0.0
        above, below = self.inner.mean(both).chunk(2)
        return above - below

    def _unsure_rows(self, points: Tensor) -> list[tuple[Tensor, Tensor, Tensor]]:
        """For each surface, the rows of `points` whose side is unsure, their chances of being above, and the jump."""
        found = []
        for k in range(len(self.surfaces)):
            chance = points[:, self.data.X.shape[1] + k]
            rows = ((chance > 0) & (chance < 1)).nonzero()[:, 0]
            found.append((rows, chance[rows], self._jump(points[rows], k)))
        return found

    def variance(self, X: Tensor) -> Tensor:
        points, variance = self._inner_points(X), super().variance(X)
        for rows, p, jump in self._unsure_rows(points):
            variance = variance.index_add(0, rows, p * (1 - p) * jump.square())
        return variance

    def variance_scale(self, X: Tensor) -> Tensor:
        """No residual on one side says anything of the variance from not knowing the side."""
        share = super().variance(X) / self.variance(X).clamp_min(1e-300)
        return super().variance_scale(X) * share + 1 - share

    def covariance_with(self, A: Tensor) -> Callable[[Tensor], Tensor]:
        left = self._inner_points(A)
        inner, unsure = self.inner.covariance_with(left), self._unsure_rows(left)

        def covariance(B: Tensor) -> Tensor:
            right = self._inner_points(B)
            total = inner(right)
            for each, (rows, p, jump), (columns, q, other) in zip(
                self.surfaces, unsure, self._unsure_rows(right), strict=True
            ):
                if len(rows) and len(columns):
                    sides = side_covariance(p, q) * each.together(A[rows], B[columns])
                    total += embedded(jump[:, None] * other * sides, rows, columns, total)
            return total

        return covariance

    def probes(self, sample: Tensor) -> tuple[Tensor, Tensor]:
        return probes(self.surfaces, sample)

    @property
    def lengthscales(self) -> Tensor:
        return self.inner.lengthscales[: self.data.X.shape[1]]

    def leave_one_out(self) -> HeldOut:
        return self.held_out

    def partition(self) -> list[Leaf]:
        """The boxes that the cuts make; none if the surfaces are of another shape."""
        X, cuts = self.data.X, [each for each in self.surfaces if isinstance(each, Cut)]
        if not cuts:
            return []
        boxes = [(torch.zeros_like(X[0]), torch.ones_like(X[0]), X)]
        for cut in cuts:
            boxes = [
                (*corners, runs[(runs[:, cut.axis] > cut.middle) == bool(side)])
                for low, high, runs in boxes
                for side, corners in enumerate(halves(low, high, cut))
            ]
        return [Leaf(low, high, len(runs), "gp") for low, high, runs in boxes if len(runs) or (low < high).all()]

"""The one reading of a posterior's held-out errors, which `std`, the criterion, `diagnose` and stopping all share."""

import torch
from torch import Tensor

from asktell.surrogates.compute import squared_distances_to

_NEIGHBOURS = 12
_SHRINKAGE = 0.25  # toward the mean, so that no region is ever written off
_TINY = 1e-30
_TAGS = 256


class Validation:
    """How far off a model with these length `scales` was at runs `X` that it had not seen, and so its variance too.

    The residuals' plain mean square misleads: runs crowd where the response is hard, and leaving one out opens a wider
    gap than most points lie in. So each point compares its nearest runs' residuals with what was expected of them.

    Attributes:
        residuals, expected: (n,) each result less its held-out prediction, and the variance given to that.
    """

    def __init__(self, X: Tensor, scales: Tensor, residuals: Tensor, expected: Tensor, optimism: float = 1.0) -> None:
        self._scales, self._X = scales, X / scales
        self.residuals, self.expected = residuals, expected.clamp_min(_TINY)
        _, place, count = X.unique(dim=0, return_inverse=True, return_counts=True)
        squares = (optimism * residuals).square() + 1e-6 * self.expected
        untested = (count[place] > 1) | (not residuals.any())  # a twin vouches for a run, and flat results for all
        self._squares = torch.where(untested, squares.maximum(self.expected), squares)
        self._overall = self._squares.sum() / self.expected.sum()

    def neighbours(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """(m, j) the runs nearest to each point, and weights that fall off over the distance to the nearest three."""
        nearest, index = _nearest(X / self._scales, self._X)
        reach = nearest[:, :3].mean(1, keepdim=True) + 1e-12
        return index, torch.softmax(-1.5 * nearest / reach, 1)

    def factor(self, X: Tensor) -> Tensor:
        """(m,) factor by which to multiply the variance at `X`: 1 where it has been right."""
        index, weights = self.neighbours(X)
        nearby = (weights * self._squares[index]).sum(1) / (weights * self.expected[index]).sum(1)
        return torch.lerp(nearby, self._overall, _SHRINKAGE)

    def scatter(self, X: Tensor, y: Tensor) -> Tensor:
        """(m,) the variance of the results `y` around each point: a doubt that needs no model."""
        squares, index = _nearest(X, self._X * self._scales)
        weights = torch.softmax(-2 * (squares + 1e-30).log(), 1)
        return (weights * (y[index] - (weights * y[index]).sum(1, keepdim=True)).square()).sum(1)


def _nearest(X: Tensor, runs: Tensor) -> tuple[Tensor, Tensor]:
    """(m, j) squared distances to the nearest runs, and their rows."""
    squares, count = squared_distances_to(runs)(X), min(_NEIGHBOURS, len(runs))
    if not X.is_cpu or not len(runs) <= _TAGS <= len(X):
        squares, rows = squares.topk(count, largest=False)
        return squares.clamp_min(0), rows
    # NumPy sorts short rows four times as fast. Positive floats sort as their bits do, whose last few can hold the row.
    keys = (squares.detach().view(torch.int64) & -_TAGS).bitwise_or_(torch.arange(len(runs), device=X.device))
    keys.numpy().sort()
    rows = keys[:, :count] & (_TAGS - 1)
    return squares.gather(1, rows).clamp_min(0), rows

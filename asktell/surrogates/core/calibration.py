"""From held-out residuals to the factor on a variance: what `std`, the criteria, `diagnose` and stopping all share."""

import torch
from scipy.spatial import KDTree
from torch import Tensor

from asktell.surrogates.core.compute import copies_of, squared_distances_to

_NEIGHBOURS = 12  # beyond which the weights below are slight
_SHRINKAGE = 0.5  # of the local factor toward the overall one; set by hand
_MOST_PAIRS = 2**25  # of points and runs; a limit on memory
_TAGS = 256  # runs whose rows fit in the last 8 bits of a float


class Calibrator:
    """For a model with these length `scales`, from its held-out `residuals` r at the runs `X` and their `expected` σ².

    The factor c² on the variance minimises the proper score Σ w (r² / cσ + cσ), so c² = Σ w r² / σ ÷ Σ w σ. That
    lies between Σ r² / Σ σ², which the least certain runs decide, and the mean of r² / σ², which one surprise at a
    very certain run decides.
    """

    def __init__(self, X: Tensor, scales: Tensor, residuals: Tensor, expected: Tensor) -> None:
        self._scales, self._X = scales, X / scales
        self.residuals, self.expected = residuals, expected.clamp_min(1e-30)
        squares = residuals.square() + 1e-6 * self.expected
        # A replicate predicts its twin, and equal results predict each other, however wrong the model is elsewhere.
        untested = torch.as_tensor(copies_of(X) > 1, device=X.device) | (not residuals.any())
        self._given = self.expected.sqrt()
        self._found = torch.where(untested, squares.maximum(self.expected), squares) / self._given
        self.overall = self._found.sum() / self._given.sum()
        # The factor is an estimate itself. Averaging over its error adds its relative variance.
        self._inflation = 1 + ((self._found - self.overall * self._given) / self._found.sum()).square().sum()

    def neighbours(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """(m, j) the runs nearest to each point, and weights that fall off over the distance to the nearest three."""
        squares, rows = _nearest(X / self._scales, self._X)
        return rows, torch.softmax(-1.5 * squares / (squares[:, :3].mean(1, keepdim=True) + 1e-12), 1)

    def scale(self, X: Tensor, shrinkage: float = _SHRINKAGE) -> Tensor:
        """(m,) factor by which to multiply the variance at `X`: 1 where it has been right."""
        rows, weights = self.neighbours(X)
        nearby = (weights * self._found[rows]).sum(1) / (weights * self._given[rows]).sum(1)
        return self._inflation * torch.lerp(nearby, self.overall, shrinkage)


def _nearest(X: Tensor, runs: Tensor) -> tuple[Tensor, Tensor]:
    """(m, j) squared distances to the nearest runs, and their rows."""
    if len(X) * len(runs) > _MOST_PAIRS:  # which a tree need not all compare
        rows = torch.as_tensor(
            KDTree(runs.cpu().numpy()).query(X.detach().cpu().numpy(), _NEIGHBOURS)[1], device=X.device
        )
        return (X[:, None] - runs[rows]).square().sum(-1), rows
    squares, count = squared_distances_to(runs)(X), min(_NEIGHBOURS, len(runs))
    if not X.is_cpu or not len(runs) <= _TAGS <= len(X):
        squares, rows = squares.topk(count, largest=False)
        return squares.clamp_min(0), rows
    # NumPy sorts short rows four times as fast. Positive floats sort as their bits do, whose last few can hold the row.
    keys = (squares.detach().view(torch.int64) & -_TAGS).bitwise_or_(torch.arange(len(runs), device=X.device))
    keys.numpy().sort()
    rows = keys[:, :count] & (_TAGS - 1)
    return squares.gather(1, rows).clamp_min(0), rows

"""One GP for many columns of results, which share its kernel and differ in their variance (Gu and Berger 2016).

A search then costs about as much as for one column, and the hyperparameters have far more data to go by.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from asktell.surrogates.base import Data
from asktell.surrogates.gp.descent import descend
from asktell.surrogates.gp.factor import Whole, nugget_floor
from asktell.surrogates.gp.kernels import DenseKernel
from asktell.surrogates.gp.model import Model
from asktell.surrogates.gp.posterior import GPPosterior
from asktell.surrogates.gp.search import in_batches
from asktell.surrogates.gp.solve import Solution
from asktell.surrogates.layout import gaps_of

_TINY = 1e-24


class ColumnsModel(Model):
    """Each column has a constant trend and a variance of its own, both integrated out."""

    def __init__(self, kernel: Callable[[int, Data], DenseKernel], data: Data) -> None:
        with torch.device(data.X.device):
            super().__init__(kernel(data.X.shape[1], data), 0, None, data.X)
        gaps = gaps_of(data)
        self.bound_lengths(gaps * (1 + 4 * gaps**2))

    @torch.no_grad()
    def shared_loss(self, vectors: np.ndarray, data: Data, Y: Tensor, says: Tensor) -> tuple[np.ndarray, np.ndarray]:
        """The losses of (B, P) `vectors` and their gradients, where each of the (n, c) columns has its (B, c) say."""
        self.load(vectors, tracked=True)
        X, freedom, whole = data.X.expand(len(vectors), -1, -1), len(Y) - 1, says.sum(-1)
        K, pullback = self.kernel.gram(X)
        nugget = self.nugget(X) * data.noise.isnan()
        solution = Solution.of(Whole(K, nugget + nugget_floor(len(Y))), X.new_ones(*X.shape[:-1], 1), X[..., 0])
        white, weights = _solved(solution, Y)
        variances = white.square().sum(-2) / freedom + _TINY
        roots = torch.cat([solution.factor.pivots(), solution.R[..., 0].abs()], -1)
        value = whole * roots.log().sum(-1) + freedom / 2 * (says * variances.log()).sum(-1)
        by_K = whole[:, None, None] * solution.precision() - (weights * (says / variances)[:, None]) @ weights.mT
        pullback(by_K / 2)
        return self.with_prior(value, (by_K.diagonal(0, -2, -1) * nugget).sum(-1) / 2, torch.zeros_like(value))

    def search_shared(
        self, data: Data, Y: Tensor, says: Tensor, starts: np.ndarray, steps: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The lowest loss from each of B `starts`, and its vector, for that row of `says`."""
        losses = in_batches(lambda vectors, searches: self.shared_loss(vectors, data, Y, says[searches]), len(Y))
        return descend(losses, starts, self.low, self.high, steps)


class ColumnsPosterior(GPPosterior):
    """`model` conditioned on the (n, c) columns `Y`. As a `Posterior` it is that of a column of variance one.

    Attributes:
        residuals: (n, c) each result less its prediction from the other runs.
    """

    def __init__(self, model: Model, data: Data, Y: Tensor) -> None:
        super().__init__(model, replace(data, y=Y[:, 0] / (Y[:, 0].abs().max() + 1e-300)))
        solution = self._solution
        self.noise, self.amplitude = self.noise / self.amplitude, 1.0
        self._weights = _solved(solution, Y)[1]
        self._trend = (solution.Q.T @ solution.factor.whiten(Y))[0] / solution.R[0, 0]
        self.residuals = self._weights * self.held_out.variance[:, None]

    def means(self, X: Tensor) -> Tensor:
        """(m, c) mean of every column."""
        return self._trend + self._to_runs(X) @ self._weights


def _solved(solution: Solution, Y: Tensor) -> tuple[Tensor, Tensor]:
    """The columns' departures from their trends, whitened; and their kriging weights."""
    white = solution.factor.whiten(Y)
    white = white - solution.Q @ (solution.Q.mT @ white)
    return white, solution.factor.weigh(white)

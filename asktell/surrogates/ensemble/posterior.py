"""One Bayesian last layer over the hidden units of all members. Where they disagree, it stays uncertain."""

from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from asktell.surrogates.base import Data, HeldOut, Posterior
from asktell.surrogates.compute import in_chunks
from asktell.surrogates.ensemble.networks import MEMBERS, Features, Networks
from asktell.surrogates.ensemble.training import folds
from asktell.surrogates.gp.solve import lower_solve

_JITTER = 1e-11  # of the prior variance
_CHI_SQUARED_80 = 1.642
_WIDEST = 9  # beyond this, held-out errors show one member's overfitting more than the ensemble's error


class EnsemblePosterior(Posterior):
    """The trained `networks`, with their last layer conditioned on `data` exactly."""

    validation = f"{MEMBERS}-fold"

    def __init__(self, networks: Networks, data: Data) -> None:
        super().__init__(data)
        self._networks = networks
        self._runs = networks.features(data.X)
        inferred = networks.noise.log().mean().exp().item()
        self._factor = self._factorise(networks.kernel(self._runs, self._runs), inferred)
        self._weights = torch.cholesky_solve(data.y[:, None], self._factor)[:, 0]
        self.noise = data.noise.nan_to_num(inferred).median().item() + _JITTER

    def _factorise(self, K: Tensor, inferred: float) -> Tensor:
        K.diagonal().mul_(1 + _JITTER).add_(self.data.noise.nan_to_num(inferred))
        return torch.linalg.cholesky(K)

    def _chunked(self, function: Callable[[Features], Tensor], X: Tensor) -> Tensor:
        width = len(self.data.y) + 4 * MEMBERS * self._runs.units.shape[2]
        return in_chunks(lambda part: function(self._networks.features(part)), X, width)

    def _explained(self, points: Features) -> Tensor:
        return lower_solve(self._factor, self._networks.kernel(self._runs, points))

    def mean(self, X: Tensor) -> Tensor:
        return self._chunked(lambda points: self._networks.kernel(points, self._runs) @ self._weights, X)

    def variance(self, X: Tensor) -> Tensor:
        left = self._chunked(
            lambda points: self._networks.variance(points) - self._explained(points).square().sum(0), X
        )
        return left.clamp_min(0)

    def covariance(self, A: Tensor, B: Tensor) -> Tensor:
        return self.covariance_with(A)(B)

    def covariance_with(self, A: Tensor) -> Callable[[Tensor], Tensor]:
        left = self._networks.features(A)
        explained = self._explained(left).T

        def covariance(B: Tensor) -> Tensor:
            right = self._networks.features(B)
            return torch.addmm(self._networks.kernel(left, right), explained, self._explained(right), alpha=-1)

        return covariance

    def error_variance(self, X: Tensor) -> Tensor:
        """Wider than `variance` if held-out results call for it: the last layer takes the learned units as certain."""
        return self.variance(X) * (self._widening if len(self.data.y) > 1 else 1)

    def leave_one_out(self) -> HeldOut:
        """Each result as predicted by the one member that never trained on it, its last layer given all the others.

        One member errs more than the ensemble, so these errors are on the safe side.
        """
        return HeldOut(self._held_mean, self._held_variance * self._widening)

    @cached_property
    def _held_mean(self) -> Tensor:
        y, fold = self.data.y, folds(self.data.X)
        mean = torch.empty_like(y)
        for k in fold.unique().tolist():
            K = self._networks.kernel(self._runs, self._runs, range(k, k + 1))
            factor, held = self._factorise(K, self._networks.noise[k].item()), fold == k
            columns = _inverse_columns(factor, held)
            mean[held] = y[held] - (lower_solve(factor, y[:, None])[:, 0] @ columns) / columns.square().sum(0)
        return mean

    @cached_property
    def _held_variance(self) -> Tensor:
        blocks = torch.arange(len(self._factor), device=self._factor.device).split(1024)
        return 1 / torch.cat([_inverse_columns(self._factor, block).square().sum(0) for block in blocks])

    @cached_property
    def _widening(self) -> float:
        """The factor on the variance that puts 80% of the held-out results in their 80% intervals."""
        squares = (self.data.y - self._held_mean).square() / self._held_variance
        return (squares.quantile(0.8) / _CHI_SQUARED_80).clamp(1, _WIDEST).item()


def _inverse_columns(factor: Tensor, columns: Tensor) -> Tensor:
    rows = torch.arange(len(factor), device=factor.device)
    return lower_solve(factor, (rows[:, None] == rows[columns]).to(factor))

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

    def leave_one_out(self) -> HeldOut:
        """Each result as predicted by the one member that never trained on it, its last layer given all the others."""
        return self._held_out

    @cached_property
    def _held_out(self) -> HeldOut:
        y, fold = self.data.y, folds(self.data.X)
        mean, variance = torch.empty_like(y), torch.empty_like(y)
        for k in fold.unique().tolist():
            K = self._networks.kernel(self._runs, self._runs, range(k, k + 1))
            factor, held = self._factorise(K, self._networks.noise[k].item()), fold == k
            columns = lower_solve(factor, torch.eye(len(y), dtype=y.dtype, device=y.device)[:, held])
            variance[held] = 1 / columns.square().sum(0)
            mean[held] = y[held] - variance[held] * (lower_solve(factor, y[:, None])[:, 0] @ columns)
        return HeldOut(mean, variance)

"""The universal-kriging posterior (Sacks et al. 1989): the trend's uncertainty is part of the variance."""

from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from asktell.surrogates.base import Data, HeldOut, Posterior
from asktell.surrogates.gp.model import Model
from asktell.surrogates.gp.solve import lower_solve, nugget_floor
from asktell.surrogates.gp.trend import trend_basis

_WORTH_KEEPING = 2**14, 2**19  # numbers in a kernel matrix


class GPPosterior(Posterior):
    """`model`, with its hyperparameters as they stand, conditioned on `data`. The model must not change afterwards."""

    validation = "leave-one-out"

    @torch.no_grad()
    def __init__(self, model: Model, data: Data) -> None:
        super().__init__(data)
        self.model = model
        self._kernel = model.kernel.forward
        self._recent: list[tuple[Tensor, int, Tensor]] = []
        K = self._kernel(data.X, data.X)
        for jitter in (0.0, 1e-11, 1e-8, 1e-5):
            self._solution, variance, _ = model.solve(K, data, jitter)
            smoothing = self._solution.diagonal * self._solution.weights
            unexplained = data.y - self._mean(data.X, K) - smoothing
            if unexplained.abs().max() <= 1e-6 + smoothing.abs().max():
                break
        else:
            raise ArithmeticError("the fitted GP does not reproduce its own data")
        # A flat response so far is no proof that it is flat.
        self.amplitude = variance.item() if data.y.any() else 1 / len(data.y) ** 2
        self.noise = self.amplitude * self._solution.diagonal.median().item()

    def _to_runs(self, X: Tensor) -> Tensor:
        """(m, n) kernel with the runs. An ask wants it several times over for its candidates and reference points."""
        if X.requires_grad or X.is_inference() or not _WORTH_KEEPING[0] < len(X) * len(self.data.y) < _WORTH_KEEPING[1]:
            return self._kernel(X, self.data.X)
        for points, version, cross in self._recent:
            if points is X and version == X._version:
                return cross
        self._recent = [(X, X._version, cross := self._kernel(X, self.data.X)), *self._recent[:1]]
        return cross

    def _mean(self, X: Tensor, cross: Tensor) -> Tensor:
        trend = trend_basis(X, self.model.degree) @ self._solution.coefficients
        return self.model.offset(X) + trend + cross @ self._solution.weights

    def mean(self, X: Tensor) -> Tensor:
        return self._mean(X, self._to_runs(X))

    def _whiten(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """What the data explain of each point, (n, m), and what the unknown trend adds back, (p, m)."""
        solution = self._solution
        explained = lower_solve(solution.L, self._to_runs(X).T)
        return explained, lower_solve(solution.R.T, trend_basis(X, self.model.degree).T) - solution.Q.T @ explained

    def variance(self, X: Tensor) -> Tensor:
        explained, trend = self._whiten(X)
        share = self.model.kernel.prior_variance(X) - explained.square().sum(0) + trend.square().sum(0)
        return self.amplitude * share.clamp_min(0)

    def covariance(self, A: Tensor, B: Tensor) -> Tensor:
        return self.covariance_with(A)(B)

    def covariance_with(self, A: Tensor) -> Callable[[Tensor], Tensor]:
        explained, trend = whitened = self._whiten(A)
        left = torch.cat([-explained, trend]).T

        def covariance(B: Tensor) -> Tensor:
            right = torch.cat(whitened if B is A else self._whiten(B))
            return torch.addmm(self._kernel(A, B), left, right, beta=self.amplitude, alpha=self.amplitude)

        return covariance

    def noise_at(self, X: Tensor) -> Tensor:
        if self.model.shape is None:
            return super().noise_at(X)
        return self.amplitude * (self.model.nugget(X) + nugget_floor(len(self.data.y)))

    @property
    def lengthscales(self) -> Tensor:
        scales = self.model.kernel.scales()
        return super().lengthscales if scales is None else scales

    def correlation(self, A: Tensor, B: Tensor) -> Tensor:
        variance = self.model.kernel.prior_variance
        return self._kernel(A, B) / (variance(A)[:, None] * variance(B)).sqrt()

    def leave_one_out(self) -> HeldOut:
        """In closed form with the hyperparameters held (Dubrule 1983), unless cross-fitting has set `held_out`."""
        return self.held_out

    @cached_property
    def held_out(self) -> HeldOut:
        precision = self._solution.precision_diagonal()
        return HeldOut(self.data.y - self._solution.weights / precision, self.amplitude / precision)

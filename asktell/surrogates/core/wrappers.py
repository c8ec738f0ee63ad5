"""A posterior that forwards the whole protocol to another, and the one that calibrates another's variance."""

import math
from collections.abc import Callable
from typing import cast

import torch
from torch import Tensor

from asktell.surrogates.core.data import Data, HeldOut, Leaf
from asktell.surrogates.core.layout import region_of
from asktell.surrogates.core.noise import Noise
from asktell.surrogates.core.posterior import Posterior, PreparedPosterior
from asktell.surrogates.core.remembered import shared


class Wrapper(PreparedPosterior):
    """`inner`, for other `data` if they are given. A layer overrides only what it changes.

    Two hooks keep the variances, the covariance and the draws in step: `_inner_points` and `_gain`.
    """

    def __init__(self, inner: Posterior, data: Data | None = None) -> None:
        super().__init__(inner.data if data is None else data)
        self.inner = inner
        self.noise, self.state, self.validation = inner.noise, inner.state, inner.validation
        self.bias_correction, self.gaussian, self.exploration = inner.bias_correction, inner.gaussian, inner.exploration
        self._calibrated, self.components = inner._calibrated, inner.components
        self.derivative_errors = inner.derivative_errors

    def _inner_points(self, X: Tensor) -> Tensor:
        """The points at which `inner` answers for `X`."""
        return X

    def _gain(self, X: Tensor) -> Tensor | None:
        """(m,) the factor on `inner`'s standard deviations, if there is one."""
        return None

    def _amplified(self, variance: Tensor, X: Tensor) -> Tensor:
        return variance if (gain := self._gain(X)) is None else variance * gain.square()

    def mean(self, X: Tensor) -> Tensor:
        return self.inner.mean(self._inner_points(X))

    def variance(self, X: Tensor) -> Tensor:
        return self._amplified(self.inner.variance(self._inner_points(X)), X)

    def covariance_with(self, A: Tensor) -> Callable[[Tensor], Tensor]:
        inner, gain = self.inner.covariance_with(self._inner_points(A)), self._gain(A)
        if gain is None:
            return lambda B: inner(self._inner_points(B))
        return lambda B: (inner(self._inner_points(B)) * gain[:, None]).mul_(cast(Tensor, self._gain(B)))

    def draws(self, X: Tensor, count: int, seed: int = 0) -> Tensor:
        """Those of an `inner` that is not Gaussian keep their shape, and get this mean and variance."""
        if self.gaussian:
            return super().draws(X, count, seed)
        points = self._inner_points(X)
        deviations = self.inner.draws(points, count, seed) - self.inner.mean(points)
        return self.mean(X) + deviations * (self.variance(X) / self.inner.variance(points).clamp_min(1e-30)).sqrt()

    @property
    def lengthscales(self) -> Tensor:
        return self.inner.lengthscales

    def correlation(self, A: Tensor, B: Tensor) -> Tensor:
        return self.inner.correlation(self._inner_points(A), self._inner_points(B))

    def partition(self) -> list[Leaf]:
        return self.inner.partition()

    def noise_at(self, X: Tensor) -> Tensor:
        """A declared noise changes only with the units, as `noise` does."""
        noise = self.inner.noise_at(self._inner_points(X))
        if self.data.noise.isnan().any():
            return self._amplified(noise, X)
        return noise * (self.noise / self.inner.noise if self.inner.noise else 1)

    def leave_one_out(self) -> HeldOut:
        return self.inner.leave_one_out()

    def errors_left_out(self) -> Tensor:
        """`inner`'s, if it has the same results."""
        return self.inner.errors_left_out() if self.data.y is self.inner.data.y else super().errors_left_out()

    def variance_scale(self, X: Tensor) -> Tensor:
        return self.inner.variance_scale(self._inner_points(X))

    def probes(self, sample: Tensor) -> tuple[Tensor, Tensor]:
        return self.inner.probes(sample)


class Calibrated(Wrapper):
    """`inner` with the variance c²(x) (v(x) + φ τ(x)), which is then the one that users and criteria see.

    c² is its `variance_scale`, or one if it is sampled; v is its variance, τ its nugget and φ the share of that which
    is unresolved detail.
    """

    def __init__(self, inner: Posterior, region: Tensor | None = None, detail: float | None = None) -> None:
        """φ is `detail`, or else what the noise model makes of the averages of τ and v over the `region`."""
        super().__init__(inner)
        self._rescaled, self._calibrated = not inner._calibrated, True
        self._detail = detail_share(inner, region) if detail is None else detail
        self.noise *= 1 - self._detail

    @shared
    def _scale_at(self, X: Tensor) -> Tensor:
        return self.inner.variance_scale(X)

    def _gain(self, X: Tensor) -> Tensor | None:
        # The factor is only piecewise smooth, so its slope would mislead whatever differentiates a covariance.
        return self._scale_at(X.detach() if X.requires_grad else X).sqrt() if self._rescaled else None

    def _unresolved(self, X: Tensor) -> Tensor:
        return self._detail * super().noise_at(X)

    def variance(self, X: Tensor) -> Tensor:
        return super().variance(X) + self._unresolved(X) if self._detail else super().variance(X)

    def covariance_with(self, A: Tensor) -> Callable[[Tensor], Tensor]:
        resolved = super().covariance_with(A)
        if not self._detail:
            return resolved
        unresolved = self._unresolved(A).detach()[:, None]
        return lambda B: resolved(B).addcmul_(coincident(A, B), unresolved)

    def noise_at(self, X: Tensor) -> Tensor:
        return (1 - self._detail) * super().noise_at(X)

    def variance_scale(self, X: Tensor) -> Tensor:
        return X.new_ones(len(X)) if self._rescaled else self._scale_at(X)


def detail_share(posterior: Posterior, region: Tensor | None = None) -> float:
    """The share of its nugget that is unresolved detail, on average over the `region`.

    A sampled model weighs detail against noise itself, so of its nugget only what is numerical counts.
    """
    X = (region_of(posterior.data) if region is None else region)[:128]
    nugget = posterior.noise_at(X).mean().item()
    variance = 0.0 if posterior._calibrated else posterior.variance(X).mean().item()
    return Noise(posterior.data).unresolved_share(nugget, variance)


def coincident(A: Tensor, B: Tensor) -> Tensor:
    """(a, b) one where two points are the same, as told by their projections on an irrational direction."""
    direction = (math.pi + torch.arange(A.shape[1], dtype=A.dtype, device=A.device)).sqrt()
    return ((A.detach() @ direction)[:, None] - B.detach() @ direction).abs_().lt_(1e-12)

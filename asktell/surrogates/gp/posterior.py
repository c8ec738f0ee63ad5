"""Universal kriging (Sacks et al. 1989) at each of a batch of hyperparameters, and the mixture of those."""

import copy
import math
from collections.abc import Callable
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from asktell.surrogates.core.compute import by_rows
from asktell.surrogates.core.data import Data, HeldOut
from asktell.surrogates.core.layout import region_of
from asktell.surrogates.core.mixture import Mixture
from asktell.surrogates.core.noise import Noise
from asktell.surrogates.core.remembered import shared
from asktell.surrogates.gp.energy import log_likelihood, process_variance
from asktell.surrogates.gp.factor import lower_solve
from asktell.surrogates.gp.solve import Groups, Solution
from asktell.surrogates.gp.spec import Spec
from asktell.surrogates.gp.trend import trend_basis

_CHECKED = 256  # runs that must be reproduced; a limit on time
_COMPARED = 256  # points at which chains are compared
_LEADING = 1 / 3  # of the chains give the covariance within a chain, which takes a solve at every prediction


def typical_first(count: int) -> list[int]:
    """Ranks by weight, with the leading ones spread evenly. The heaviest alone would be the most overconfident."""
    k = math.ceil(_LEADING * count)
    return list(dict.fromkeys([*((2 * j + 1) * count // (2 * k) for j in range(k)), *range(count)]))


class GPPosterior(Mixture):
    """`spec` at each of the (c, p) `theta`, conditioned on `data`.

    A chain's mean is h⁻¹ of kriging's, which is its median, and its covariance is carried through h⁻¹ to first order.
    Its weight is inverse to its typical leave-one-out standard deviation. For a deep kernel the likelihood would be no
    guide, as the likeliest is the most overfitted. With derivatives, see `_weights_between_runs`. The first k chains, a
    third of them, stand for the covariance within them all.

    Attributes:
        amplitude: (c, 1) σ².
    """

    validation = "leave-one-out"
    sampled = True

    @torch.no_grad()
    def __init__(self, spec: Spec, theta: Tensor, data: Data) -> None:
        super().__init__(data)
        self.spec, self.theta, self.components, n = spec, theta, len(theta), len(data.y)
        self.model = model = spec.at(theta, spec.observe(data))
        self._k, self._to_observations = math.ceil(_LEADING * len(theta)), model.to_observations()
        self._leading = spec.kernel.at(spec.priors.values(theta[: self._k]))
        h, rows = model.h - model.offset(data.X), slice(None, n, 1 + n // _CHECKED)
        jitter = torch.zeros_like(theta[:, :1])
        for raised in (1e-11, 1e-8, 1e-5, None):  # at the least nugget, rounding may spoil the weights
            self.solution = Solution.of(model.factor(jitter), model.F, h)
            self._coefficients = self.solution.coefficients()
            smoothing = (self.solution.factor.diagonal * self.solution.weights[..., 0])[:, :n]
            unexplained = model.h[:, rows, 0] - self.latent(data.X[rows]) - smoothing[:, rows]
            sound = unexplained.abs().amax(1) <= (1e-6 if raised else 1e-3) + smoothing.abs().amax(1)
            if sound.all():
                break
            if raised is None:
                raise ArithmeticError("the fitted GP does not reproduce its own data")
            jitter = jitter.where(sound[:, None], raised)
        self.amplitude = process_variance(model, self.solution)
        if not data.y.any() and not spec.replicated:  # a flat response so far is no proof that it is flat
            self.amplitude = torch.full_like(self.amplitude, n**-2)
        squares, self.warp = self.amplitude * model.slope.square(), model.warp
        self.weights = torch.ones_like(theta[:, 0])
        if len(theta) > 1 or spec.warped:
            errors = (squares * self._without_runs[1][:, :n]).mean(1, keepdim=True)
            self.warp = self.warp._replace(error=(errors / model.slope.square().mean(1, keepdim=True)).sqrt())
            self.weights = errors[:, 0].rsqrt() if n == model.h.shape[1] else self._weights_between_runs()
            if spec.by_likelihood:  # tempered, or one chain would stand for all, and be too sure
                self.weights = (log_likelihood(spec, model, self.solution) / 2).softmax(0) + 1e-9
            self.weights /= self.weights.sum()
        self._leading_weights = self.weights[: self._k] / self.weights[: self._k].sum()
        noises = squares * self.solution.factor.diagonal[:, :n] * Noise(data).counts
        self.noise = (self.weights @ noises).median().item()
        self.derivative_errors = model.derivative_errors(self.amplitude, self.weights)
        self._noise_varies = bool((spec.warped or spec.uneven_noise) and data.noise.isnan().all())

    def _weights_between_runs(self) -> Tensor:
        """(c,) inverse to a chain's standard deviation over the region, and to its distance from the chains' median.

        A chain that bends itself to every derivative can fit each run well, and be wild between them.
        """
        X, whole = region_of(self.data)[:_COMPARED].clone(), copy.copy(self)
        whole._k, whole._leading = len(self.theta), self.model.kernel
        means, deviations = whole._unwarped(X)
        variances, squares = deviations.square() * whole.unexplained(X), (means - means.quantile(0.5, 0)).square()
        return (variances.mean(1) * squares.mean(1) + 1e-200).rsqrt()

    def inflated(self, factor: float) -> Self:
        """With the covariance within a chain times this `factor`."""
        other = copy.copy(self)
        other._leading_weights = factor * self._leading_weights
        return other

    @shared
    def _features(self, X: Tensor) -> Tensor:
        return self.model.kernel.features(X)

    @shared
    def to_observations(self, X: Tensor) -> Tensor:
        """(c, m, N) k."""
        return by_rows(self._to_observations, self._features(X), self.model.h.shape[1])

    @shared
    def latent(self, X: Tensor) -> Tensor:
        """(c, m) m + fᵀβ̂ + kᵀα."""
        trend = trend_basis(X, self.spec.degree) @ self._coefficients
        # With the weights as a row, BLAS takes a quarter of the time.
        return (self.model.offset(X) + trend)[..., 0] + (self.solution.weights.mT @ self.to_observations(X).mT)[:, 0]

    @shared
    def _unwarped(self, X: Tensor) -> Tensor:
        """(2, c, m) the median, and σ in the response's units there."""
        median, slope = self.warp.inverse(self.latent(X))
        return torch.stack([median, slope * self.amplitude.sqrt()])

    @shared
    def _explained(self, X: Tensor) -> Tensor:
        """(k, N, m) L⁻¹k, which the runs explain."""
        return self.solution.factor.whiten(self.to_observations(X)[: self._k].mT)

    @shared
    def _unknown_trend(self, X: Tensor) -> Tensor:
        """(k, q, m) R⁻ᵀf − QᵀL⁻¹k, which the unknown β adds back."""
        F, Q, R = trend_basis(X, self.spec.degree).T, self.solution.Q[: self._k], self.solution.R[: self._k]
        return lower_solve(R.mT, F.expand(self._k, -1, -1)) - Q.mT.contiguous() @ self._explained(X)

    def means(self, X: Tensor) -> Tensor:
        return self._unwarped(X)[0]

    def unexplained(self, X: Tensor) -> Tensor:
        """(k, m) the kriging variance over σ²."""
        share = self._leading.diagonal(self._features(X)[: self._k]) - self._explained(X).square().sum(1)
        return (share + self._unknown_trend(X).square().sum(1)).clamp_min(0)

    def _variance_within(self, X: Tensor) -> Tensor:
        return self._leading_weights @ (self._unwarped(X)[1, : self._k].square() * self.unexplained(X))

    def _covariance_within(self, A: Tensor) -> Callable[[Tensor], Tensor]:
        """The chains' explained parts are stacked, so that one large matrix product serves them all."""

        def parts(X: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
            sizes = (self._unwarped(X)[1, : self._k] * self._leading_weights[:, None].sqrt())[:, None]
            explained, trend = (self._explained(X) * sizes).flatten(0, 1), self._unknown_trend(X) * sizes
            return self._features(X)[: self._k], sizes, explained, trend.flatten(0, 1)

        Z, sizes, explained, trend = of_A = parts(A)
        sized = torch.cat([Z, sizes.mT], -1)

        def within(B: Tensor) -> Tensor:
            other_Z, other_sizes, other_explained, other_trend = of_A if B is A else parts(B)
            against = self._leading.against(other_Z)
            prior = by_rows(lambda rows: (against(rows[..., :-1]) * other_sizes * rows[..., -1:]).sum(0), sized, len(B))
            return prior.addmm_(explained.T, other_explained, alpha=-1).addmm_(trend.T, other_trend)

        return within

    def noise_at(self, X: Tensor) -> Tensor:
        if not self._noise_varies:
            return super().noise_at(X)
        return self.weights @ ((self.model.nugget(X) + self.spec.least_nugget) * self._unwarped(X)[1].square())

    @cached_property
    def _lengthscales(self) -> Tensor | None:
        return self.model.kernel.lengthscales(self.data.X)

    @property
    def lengthscales(self) -> Tensor:
        return super().lengthscales if self._lengthscales is None else (self.weights @ self._lengthscales.log()).exp()

    def correlation(self, A: Tensor, B: Tensor) -> Tensor:
        A, B, variance = self._features(A), self._features(B), self.model.kernel.diagonal
        correlations = self.model.between(A, B) / (variance(A)[..., None] * variance(B)[:, None]).sqrt()
        return (self.weights[:, None, None] * correlations).sum(0)

    @cached_property
    def _without_runs(self) -> tuple[Tensor, Tensor]:
        return self.solution.left_out(self.model.whole_runs([]))

    def held_out_by_component(self, groups: Groups | None = None) -> HeldOut:
        """Each (c, n), with the hyperparameters held: without each run, or without its group of results."""
        residuals, shares = self.solution.left_out(self.model.whole_runs(groups)) if groups else self._without_runs
        n = len(self.data.y)
        mean, slope = self.warp.inverse((self.model.h - residuals)[:, :n, 0])
        return HeldOut(mean, self.amplitude * shares[:, :n] * slope.square())

    def judged(self, by_chain: HeldOut, fold: Tensor) -> HeldOut:
        """Run i as chain `fold[i]` predicts it, from the (c, n) predictions of them all.

        One chain errs by more than their mixture does: by as much again as it typically strays from that.
        """
        mean, (mixed, variance) = by_chain.mean.gather(0, fold[None])[0], self.mixed(*by_chain)
        deviation = variance.sqrt().clamp_min(1e-100)
        return HeldOut(mean, variance * (1 + ((mean - mixed).square() / deviation).sum() / deviation.sum()))

"""A known function f of the inputs and of some responses yⱼ, whose errors are taken as independent of each other.

Its moments at x are those of f(x, mⱼ(x) + sⱼ(x) zⱼ) over fixed normal scores z, and so are smooth in x.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy.special import ndtri
from scipy.stats import qmc
from torch import Tensor

from asktell.surrogates.core.data import Data, HeldOut
from asktell.surrogates.core.posterior import PreparedPosterior
from asktell.surrogates.core.remembered import shared
from asktell.surrogates.response import NewRuns, Response

_DRAWS, _NOISE_DRAWS = 128, 512
_TINY = 1e-300

# From (m, D) unit points and (c, m) values of each response to (c, m) results, all in the user's units.
Function = Callable[[Tensor, Sequence[Tensor]], Tensor]


def _scores(count: int, parts: int, like: Tensor) -> Tensor:
    """(c, j) whose mean is 0 and covariance I, exactly, so that a linear function gets its exact moments."""
    if not parts:
        return like.new_zeros(1, 0)
    half = ndtri(qmc.Sobol(parts, rng=0).random(max(count // 2, 2 ** (4 * parts).bit_length())))
    half = np.linalg.solve(np.linalg.cholesky(half.T @ half / len(half)), half.T).T
    return like.new_tensor(np.vstack([half, -half]))


def _drawn(data: Data, mean: Tensor, variance: Tensor, scores: Tensor) -> Tensor:
    """(c, m) in the user's units, whose average is what `predict` gives. In logarithms that is the median."""
    values = data.value_of(mean + variance.sqrt() * scores)
    return values * (data.value_of(mean) / values.mean(0)) if data.log else values


class FormulaPosterior(PreparedPosterior):
    """`function` of the `parts`. `held_out` gives what each part predicts at the runs of `data`, left out in turn."""

    _calibrated = True

    def __init__(
        self, data: Data, function: Function, parts: list[Response], held_out: Callable[[], list[HeldOut]]
    ) -> None:
        super().__init__(data)
        self.parts, self._function, self._held_out = parts, function, held_out
        self.scores = _scores(_DRAWS, len(parts), data.y)
        self.validation = parts[0].posterior.validation if parts else ""

    def of(self, U: Tensor, values: Sequence[Tensor]) -> Tensor:
        """(c, m) the function, standardised."""
        return (self._function(U, values).reshape(-1, len(U)) - self.data.offset) / self.data.scale

    def _summary(self, U: Tensor, centres: list[HeldOut]) -> Tensor:
        """(1 + c, m) the mean, and deviations whose squares sum to the variance.

        A draw at which the function has no value, as under a root, does not count.
        """
        terms = zip(self.parts, centres, self.scores.T[..., None], strict=True)
        values = [_drawn(part.data, *centre, z) for part, centre, z in terms]
        draws = self.of(U, values)
        finite = draws - draws == 0
        if U.requires_grad:  # those draws must not spoil the gradient either
            draws = self.of(U, [each.where(finite, each.detach()) for each in values])
        draws, weights = draws.where(finite, draws.new_zeros(())), finite.to(draws) / finite.to(draws).sum(0)
        mean = (weights * draws).sum(0, keepdim=True)
        return torch.cat([mean, (draws - mean) * weights.sqrt().detach()])

    @shared
    def moments(self, U: Tensor) -> Tensor:
        """The `_summary` at new points, which is NaN where no draw has a value."""
        return self._summary(U, [HeldOut(part.fitted(U)[:, 0], part.mean_variance(U)) for part in self.parts])

    @shared
    def _defined(self, U: Tensor) -> Tensor:
        """Where it has no value, the mean and spread of its results stand in, so that a search can go on."""
        moments, signs = self.moments(U), self.scores[:, :1].sign() / len(self.scores) ** 0.5
        guess = torch.cat([signs[:1] * 0, signs]) if self.parts else moments.new_zeros(())
        return moments.where(~moments[:1].isnan(), guess)

    def mean(self, X: Tensor) -> Tensor:
        return self._defined(X)[0]

    def variance(self, X: Tensor) -> Tensor:
        return self._defined(X)[1:].square().sum(0)

    @shared
    def _slopes(self, U: Tensor) -> Tensor:
        """(j, m) aⱼ such that Σ aⱼ² var yⱼ is the variance, which the parts share by their first two Hermite terms."""
        deviations, z = self._defined(U)[1:], self.scores.T
        linear, quadratic = z @ deviations, (z.square() - 1) @ deviations
        shares = linear.square() + quadratic.square() / 2 + 1e-100
        variances = torch.stack([part.posterior.variance(U) for part in self.parts]).clamp_min(1e-30)
        sizes = (shares / shares.sum(0) * self.variance(U) / variances + _TINY).sqrt()
        return sizes.where(linear >= 0, -sizes)

    def covariance_with(self, A: Tensor) -> Callable[[Tensor], Tensor]:
        """Σ aⱼ(x) aⱼ(x′) Cⱼ(x, x′). For the least of several, that is the covariance of whichever is least."""
        if not self.parts:
            return lambda B: A.new_zeros(len(A), len(B))
        covariances, slopes = [part.posterior.covariance_with(A) for part in self.parts], self._slopes(A)[..., None]

        def covariance(B: Tensor) -> Tensor:
            terms = zip(covariances, slopes, self._slopes(B), strict=True)
            return sum((own(B) * a * b for own, a, b in terms), A.new_zeros(()))

        return covariance

    def noise_at(self, X: Tensor) -> Tensor:
        if not self.parts:
            return super().noise_at(X)
        return (self._slopes(X).square() * torch.stack([part.posterior.noise_at(X) for part in self.parts])).sum(0)

    @property
    def lengthscales(self) -> Tensor:
        unbounded = self.data.X.new_full(self.data.X.shape[1:], 1e5)
        return torch.stack([unbounded, *(part.posterior.lengthscales for part in self.parts)]).amin(0)

    def leave_one_out(self) -> HeldOut:
        return self._left_out

    @cached_property
    def _left_out(self) -> HeldOut:
        if not self.parts:
            return HeldOut(self.data.y, torch.zeros_like(self.data.y))
        summary = self._summary(self.data.X, self._held_out())
        return HeldOut(summary[0].nan_to_num(), summary[1:].square().sum(0).nan_to_num(1))


class FormulaResponse(Response):
    """A formula as users see it. `streams` are the numbers by which the parts' own draws are seeded."""

    posterior: FormulaPosterior

    def __init__(self, posterior: FormulaPosterior, streams: list[int]) -> None:
        super().__init__(posterior)
        self.new_runs_of, self._streams = lambda _: _FormulaRuns(self), streams

    @property
    def width(self) -> int:
        return sum(part.width for part in self.posterior.parts) + 8 * len(self.posterior.scores) + self.data.X.shape[1]

    def mean_variance(self, U: Tensor) -> Tensor:
        return self.posterior.variance(U).clamp_min(1e-18)

    def mean(self, U: Tensor) -> Tensor:
        return self.value_of(self.posterior.moments(U)[:1].T)

    def std(self, U: Tensor) -> Tensor:
        return self.data.scale * self.posterior.moments(U)[1:].square().sum(0).sqrt()[:, None]

    def noise(self, U: Tensor) -> Tensor:
        return self.departures(U, self.posterior.scores).square().mean(0)[:, None]

    def departures(self, U: Tensor, scores: Tensor) -> Tensor:
        """(c, m) what the parts' noises, at the (c, j) `scores`, add to the formula of their means."""
        parts, rng, runs = self.posterior.parts, np.random.default_rng(0), []
        for part, z in zip(parts, scores.T, strict=True):
            noise = part.new_runs.noise_draws(U, z[:, None].expand(-1, len(U)), rng)
            runs.append(part.new_runs.results(part.fitted(U) + noise)[..., 0])
        usual = self.posterior.of(U, [part.mean(U).T for part in parts])
        return (self.posterior.of(U, runs) - usual).nan_to_num(0, 0, 0)

    def errors(self, U: Tensor, count: int, seed: Any) -> Tensor:
        """With a seed that ends in an output's number, they are of the very draws that each part would give."""
        seeds = [[*seed[:-1], stream] if isinstance(seed, list) else seed for stream in self._streams]
        values = [part.sample(U, count, own)[..., 0] for part, own in zip(self.posterior.parts, seeds, strict=True)]
        errors = (self.posterior.of(U, values) - self.posterior.mean(U)).nan_to_num(0, 0, 0)
        return errors.expand(count, -1)[..., None].clone()


class _FormulaRuns(NewRuns):
    """The noise has the shape that the formula gives to the parts' noises."""

    response: FormulaResponse

    def _standard(self, U: Tensor, scores: Tensor) -> Tensor:
        if not (parts := self.response.posterior.parts):
            return super()._standard(U, scores)
        draws = self.response.departures(U, _scores(_NOISE_DRAWS, len(parts), U)).sort(0).values
        furthest = -float(ndtri(2.5 / len(draws)))  # beyond which the tails go on as a normal's would
        inside = scores.clamp(-furthest, furthest)
        place = torch.special.ndtr(inside) * len(draws) - 0.5
        quantiles = torch.lerp(draws.gather(0, place.long()), draws.gather(0, place.long() + 1), place.frac())
        quantiles = quantiles * (scores.abs() / furthest).clamp_min(1)
        size = self.noise(U)[:, 0].sqrt()
        return torch.where(size > 0, quantiles / size, scores)[..., None]

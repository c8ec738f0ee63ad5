"""An output as users see it: a posterior's mean, spread and draws in their units, and those of a new run."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from asktell.surrogates.core.compute import in_chunks
from asktell.surrogates.core.noise import Noise
from asktell.surrogates.core.posterior import Posterior
from asktell.surrogates.core.replicates import Replicates

TAILS = 4  # degrees of freedom of an error, whose size is itself known only from a few held-out runs
_WIDEST = 4096
_FINEST = 1e-9  # of the results' spread, which is as finely as a fit is given them


class Response:
    """One number. The methods take (m, D) unit points and give (m, p) tensors, where p is 1 but for a field.

    `fitted`, `variance` and `errors` are in the standardised units of `data`, and the others in the user's.
    """

    size = 1

    def __init__(self, posterior: Posterior) -> None:
        self.posterior, self.data = posterior, posterior.data
        self.new_runs_of: Callable[[Response], NewRuns] = NewRuns  # which is called only if they are asked for
        self.runs_at = Noise(self.data).counts  # (n,) how many runs each result is the average of
        self.known = self.data.y.new_ones(1, dtype=torch.bool)  # (p,) the nodes that any run has

    @property
    def width(self) -> int:
        """About how many numbers each point takes to work on. A large study's fit is not to all its runs at once."""
        return min(len(self.data.y), _WIDEST) * self.posterior.components + 8 * self.size

    def fitted(self, U: Tensor) -> Tensor:
        return self.posterior.mean(U)[:, None]

    def variance(self, U: Tensor) -> Tensor:
        """The expected squared error of `fitted`."""
        return self.mean_variance(U)[:, None]

    def mean_variance(self, U: Tensor) -> Tensor:
        """(m,) `variance`, averaged over the nodes."""
        return self.posterior.error_variance(U).clamp_min(_FINEST**2) + _beyond(self.data.X, U)

    def noise(self, U: Tensor) -> Tensor:
        """The variance of a result about the response. Where any was declared, it is that of the runs nearby."""
        if (noise := Noise(self.data)).inferred.all():
            return self.posterior.noise_at(U)[:, None]
        rows, weights = self.posterior.calibrator.neighbours(U)
        of_a_run = noise.filled(self.posterior.noise_at(self.data.X)) * self.runs_at
        return (weights * of_a_run[rows]).sum(1, keepdim=True)

    @cached_property
    def new_runs(self) -> "NewRuns":
        return self.new_runs_of(self)

    def unseen(self, U: Tensor) -> Tensor:
        """The part of `variance` that is for nodes which the runs nearby lack."""
        return U.new_zeros(len(U), 1)

    def errors(self, U: Tensor, count: int, seed: Any) -> Tensor:
        """(count, m, p) joint draws of the truth less `fitted`, of the size that `variance` gives."""
        if self.posterior.gaussian:
            return unit_draws(self.posterior.covariance(U, U), count, seed)[..., None] * self.variance(U).sqrt()
        draws = (
            self.posterior.draws(U, count, int(np.random.default_rng(seed).integers(2**31))) - self.posterior.mean(U)
        )[..., None]
        return draws * (self.variance(U) / self.posterior.variance(U).clamp_min(_FINEST**2)[:, None]).sqrt()

    def value_of(self, standardised: Tensor) -> Tensor:
        return self.data.value_of(standardised)

    def mean(self, U: Tensor) -> Tensor:
        """For a fit in logarithms it is the median, which has the least relative error."""
        return self.data.value_of(self.fitted(U))

    def std(self, U: Tensor) -> Tensor:
        """Of the noise-free response. For a fit in logarithms it is the mean times that of the logarithm."""
        std = self.data.scale * self.variance(U).sqrt()
        return std * self.mean(U) if self.data.log else std

    @torch.enable_grad()
    def gradient(self, U: Tensor) -> Tensor:
        """(m, p, D) of `mean`. With many nodes it goes by input: a pullback is linear, and its own pullback pushes."""
        U = U.detach().requires_grad_()
        mean = self.mean(U)
        if self.size == 1:
            return torch.autograd.grad(mean.sum(), U)[0][:, None]
        dual = torch.zeros_like(mean, requires_grad=True)
        (pulled,) = torch.autograd.grad(mean, U, dual, create_graph=True)
        return torch.stack([torch.autograd.grad(column.sum(), dual, retain_graph=True)[0] for column in pulled.T], -1)

    def sample(self, U: Tensor, count: int, seed: Any) -> Tensor:
        return self.value_of(self.errors(U, count, seed).add_(self.fitted(U)))

    def held_out(self) -> tuple[Tensor, Tensor]:
        """(n, p) each result less its prediction from the others, and the standard deviation given to that."""
        residuals, variance = self.posterior.calibrator.residuals, self.posterior.leave_one_out().variance
        return residuals[:, None], variance.clamp_min(_FINEST**2).sqrt()[:, None]

    def squared_errors_left_out(self) -> Tensor:
        """(n,) the squared error to expect at each run, had it not been made. A declared noise is no part of it."""
        return self.posterior.errors_left_out()

    def spread(self, U: Tensor, error: Tensor) -> Tensor:
        """The response's standard deviation over the points, where the fit has this root mean square `error`."""
        # The mean may vary less than the response, by as much as the error. The results nearby say whether it does.
        (near, weights), y = self.posterior.calibrator.neighbours(U), self.data.y
        observed = (weights * (y[near] - (weights * y[near]).sum(1).mean()).square()).sum(1).mean()
        explained = in_chunks(self.posterior.mean, U, self.width).var(correction=0)
        return torch.clamp(observed, explained, explained + error.square()).sqrt()


class NewRuns:
    """For a `response` whose noise is normal, and independent from node to node.

    The methods take (m, D) unit points. `noise` and `noise_draws` are in the standardised units of the data.
    If the fit was to the averages of `replicates`, those give the runs.
    """

    def __init__(self, response: Response, replicates: Replicates | None = None) -> None:
        self.response, self._replicates = response, replicates

    def noise(self, U: Tensor) -> Tensor:
        """(m, p) variance."""
        return self.response.noise(U)

    def held_out(self) -> tuple[Tensor, Tensor]:
        """(N, p) each result less its prediction as a new run, and the standard deviation given to that.

        The runs at a point are held out together.
        """
        (residuals, deviations), replicates = self._held_out_points(), self._replicates
        if replicates is None or len(replicates.place) == len(residuals):
            return residuals, deviations
        place, means = replicates.place, replicates.means
        inferred = (1 - 1 / replicates.counts[:, None]) * self.noise(means.X) * (not replicates.are_copies)
        declared = (replicates.noise - means.noise[place])[:, None]
        variance = deviations.square()[place] + torch.where(declared.isnan(), inferred[place], declared)
        return residuals[place] + replicates.departures, variance.sqrt()

    def _held_out_points(self) -> tuple[Tensor, Tensor]:
        return self.response.held_out()

    def noise_errors(self, U: Tensor, count: int, rng: np.random.Generator) -> Tensor:
        """(count, m, 1) joint draws of the noise's true standard deviation over its estimate."""
        return U.new_ones(count, len(U), 1)

    def _standard(self, U: Tensor, scores: Tensor) -> Tensor:
        """(c, m, 1) quantiles of the noise over its standard deviation, at (c, m) normal `scores`."""
        return scores[..., None]

    def noise_draws(self, U: Tensor, scores: Tensor, rng: np.random.Generator) -> Tensor:
        """(c, m, p) A number's are its quantiles at the (c, m) normal `scores`, and a field's are random."""
        if self.response.size == 1:
            return self._standard(U, scores) * self.noise(U).sqrt()
        return U.new_tensor(rng.standard_normal((*scores.shape, self.response.size))) * self.noise(U).sqrt()

    def cautious_noise(self, U: Tensor, scores: Tensor, draws: Tensor) -> tuple[Tensor, Tensor]:
        """(m, p) the `draws` of the noise at (m,) `scores`, with tails as heavy as the runs leave possible.

        With them come their standard errors, for what is not known of the noise's size and shape.
        """
        return draws, torch.zeros_like(draws)

    def results(self, standardised: Tensor) -> Tensor:
        """(..., p) in the user's units."""
        return self.response.value_of(standardised)

    def noise_std(self, U: Tensor) -> Tensor:
        """(m, p) in the user's units, as `Response.std` is."""
        data = self.response.data
        return data.scale * self.noise(U).sqrt() * (self.response.mean(U) if data.log else 1)

    def std(self, U: Tensor) -> Tensor:
        return self.response.std(U).hypot(self.noise_std(U))

    def quantiles(self, U: Tensor, shares: Tensor) -> Tensor:
        """(m, p, c) in the user's units, for (c,) `shares`."""
        scores = torch.special.ndtri(shares)[:, None].expand(-1, len(U))
        spread = (self.response.variance(U) + self.noise(U)).sqrt()
        return self.results(self.response.fitted(U) + spread * self._standard(U, scores)).movedim(0, -1)

    def sample(self, U: Tensor, count: int, seed: Any) -> Tensor:
        """(count, m, p) in the user's units. The surrogate's error is drawn jointly, and each run has its own noise."""
        rng, response = np.random.default_rng(seed), self.response
        errors, scores = response.errors(U, count, rng), U.new_tensor(rng.standard_normal((count, len(U))))
        if response.size > 1:
            return self.results(errors.add_(response.fitted(U)).add_(self.noise_draws(U, scores, rng)))
        # The sum is given the noise's shape, as in `quantiles`.
        spread = (response.variance(U) + self.noise(U)).sqrt()
        scores = (errors + scores[..., None] * self.noise(U).sqrt()) / spread
        return self.results(response.fitted(U) + spread * self._standard(U, scores[..., 0]))


def unit_draws(covariance: Tensor, count: int, seed: Any) -> Tensor:
    """(count, m) normal draws of variance one, correlated as the (m, m) `covariance` says."""
    sizes = covariance.diagonal().clamp_min(1e-14 * covariance.diagonal().max().clamp_min(1e-280)).sqrt()
    correlation = (covariance / sizes / sizes[:, None]).clamp(-1, 1).fill_diagonal_(1)
    root, failed = torch.linalg.cholesky_ex(correlation + torch.full_like(sizes, 1e-12).diag())
    if failed:  # rounding has left it indefinite; this takes ten times as long
        values, vectors = torch.linalg.eigh(correlation)
        root = torch.nn.functional.normalize(vectors * values.clamp_min(0).sqrt(), dim=1)
    return covariance.new_tensor(np.random.default_rng(seed).standard_normal((count, len(root)))) @ root.T


def _beyond(runs: Tensor, U: Tensor) -> Tensor:
    """(m,) variance for being outside both the bounds and the runs, where no held-out result vouches for any model."""
    low, high = runs.aminmax(dim=0)
    squares = (U - U.clamp(low.clamp_max(0), high.clamp_min(1))).square().sum(1)
    return 4 * squares * (1 + 16 * squares)

"""A GP's hyperparameters, and the search for their posterior mode under the restricted likelihood."""

import math
from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any, NamedTuple

import gpytorch
import numpy as np
import torch
from torch import Tensor

from asktell.surrogates.base import Data
from asktell.surrogates.gp.descent import descend
from asktell.surrogates.gp.kernels import DenseKernel, Parameters, Range
from asktell.surrogates.gp.scales import Scale
from asktell.surrogates.gp.solve import Solution, nugget_floor
from asktell.surrogates.gp.trend import trend_basis

_LOG_NUGGET = Range(-34.0, 3.0)
_LOG_VARIANCE = Range(-20.0, 25.0, 0.0, 6.0)
_START = [math.log(1e-4), 0.0]
_SMALLEST_VARIANCE = 1e-24
_ABSENT = 1e30  # the noise of a row that only pads a batch
_FAR = 1e6
_TAILS = 3  # degrees of freedom of every prior
BATCH_ELEMENTS = 2**19  # beyond this, a batch leaves the cache and is slower than a loop


class NoiseShape(Parameters):
    """A factor on the inferred noise: the exponential of a parabola in each input, or of a straight line."""

    def __init__(self, width: int, degree: int, spread: float) -> None:
        super().__init__()
        self._degree = degree
        self._add("raw_slopes", torch.zeros(degree * width, 1), Range(-30, 30, 0, spread))

    def forward(self, X: Tensor) -> Tensor:
        t = X.clamp(0, 1) - 0.5
        terms = t if self._degree == 1 else torch.cat([t, 2 * t * t - 1 / 6], -1)
        return (terms @ self.raw_slopes)[..., 0].clamp_max(50).exp()


class Solved(NamedTuple):
    """A `solution`, the σ² that goes with it, and the negative log restricted likelihood."""

    solution: Solution
    variance: Tensor
    loss: Tensor


def _users_range(module: torch.nn.Module, name: str) -> Any:
    """A constraint with `transform=None`, as BoTorch's are, is left for the optimiser to keep."""
    constraint = getattr(module, f"{name}_constraint", None)
    if constraint is None or constraint.enforced:
        return Range()
    shape = getattr(module, name).shape
    low, high = (
        bound.expand(shape).cpu().double().numpy() for bound in (constraint.lower_bound, constraint.upper_bound)
    )
    margin = 1e-6 * np.minimum(high - low, 1)  # a length scale of exactly zero cannot be evaluated
    return np.maximum(low, -_FAR) + margin, np.minimum(high, _FAR) - margin, 0.0, math.inf


class Model(gpytorch.Module):
    """y = mean + trend + f + e, with Cov(f) = σ² kernel and Var(e) = σ² nugget wherever the noise is not known.

    With a `scale` that holds for y on that scale, and with a `shape` the nugget varies over the space. `vector` holds
    the log nugget, log σ², then the parts' raw parameters. The trend is integrated out, and so is σ² unless a known
    noise level ties it down (Patterson and Thompson 1971).
    """

    def __init__(
        self,
        kernel: DenseKernel,
        degree: int,
        mean: gpytorch.means.Mean | None,
        like: Tensor,
        *,
        scale: Scale | None = None,
        shape: NoiseShape | None = None,
    ) -> None:
        super().__init__()
        self.kernel, self.mean, self.degree, self.scale, self.shape = kernel, mean, degree, scale, shape
        self.blur = 0.0  # a noise variance added to every result
        self.to(like)
        free = list(self._parts())
        self._free = [(parameter, parameter.shape) for parameter, _, _ in free]
        self._users_priors = list(self.named_priors())
        self._batched, self._like = kernel.batched and mean is None, like.new_zeros(0)
        sizes = [parameter.numel() for parameter, _ in self._free]
        ranges = [np.column_stack([np.resize(part, p.numel()) for part in limits]) for p, limits, _ in free]
        self._low, self._high, self._centre, self._spread = np.vstack([_LOG_NUGGET, _LOG_VARIANCE, *ranges]).T.copy()
        self._lengths = np.repeat([False, False, *(length for _, _, length in free)], [1, 1, *sizes])
        self._sizes = [2, *sizes]
        self.start = np.concatenate([_START, *(p.detach().reshape(-1).cpu().numpy() for p, _ in self._free)])
        self.wiggly_start = self.start - 2.0 * self._lengths
        self.wiggly_start[0] += math.log(1e-2)
        self.load(self.start)

    def _parts(self) -> Iterator[tuple[Tensor, Range, bool]]:
        """Each free parameter, its range, and whether it holds length scales."""
        for name, parameter in self.named_parameters():
            path, _, own = name.rpartition(".")
            if parameter.requires_grad:
                module = self.get_submodule(path)
                limits = module.ranges[own] if isinstance(module, Parameters) else _users_range(module, own)
                yield parameter, limits, own == "raw_lengthscale"

    def bound_lengths(self, shortest: np.ndarray) -> None:
        """Keep the built-in kernels' length scales above the (D,) `shortest`."""
        ours = self._lengths & np.isfinite(self._spread)
        self._low[ours] = np.maximum(self._low[ours], np.resize(np.log(shortest + 1e-30), ours.sum()))

    def load(self, vector: np.ndarray, tracked: bool = False) -> None:
        """Take the (P,) hyperparameters; or, `tracked` by autograd for `loss`, a (B, P) batch."""
        self.vector = vector.clip(self._low, self._high)
        self._head, *parts = self._like.new_tensor(self.vector).split(self._sizes, -1)
        for (parameter, shape), part in zip(self._free, parts, strict=True):
            parameter.grad, parameter.data = None, part.reshape((*vector.shape[:-1], *shape))
            parameter.requires_grad = tracked

    def offset(self, X: Tensor) -> Tensor | float:
        """The user's mean function, if any."""
        return 0.0 if self.mean is None else self.mean(X)

    def nugget(self, X: Tensor) -> Tensor:
        """(m,) inferred noise variance over σ²."""
        level = self._head[..., :1].exp()
        return level.expand(X.shape[:-1]) if self.shape is None else level * self.shape(X)

    def _diagonal(self, data: Data) -> Tensor:
        unit = self._head[..., 1:].neg().exp()
        diagonal = torch.where(data.noise.isnan(), self.nugget(data.X), (data.noise * unit).clamp_max(_ABSENT))
        return diagonal + self.blur * unit if self.blur else diagonal

    def solve(self, K: Tensor, data: Data, jitter: float = 0.0) -> Solved:
        """For the Gram matrix `K` of `data`, which is already on the model's scale."""
        return self._solve(K, data, self._diagonal(data) + jitter)

    def _solve(self, K: Tensor, data: Data, diagonal: Tensor) -> Solved:
        F = trend_basis(data.X, self.degree)
        solution = Solution.of(K, diagonal + nugget_floor(K.shape[-1]), F, data.y - self.offset(data.X))
        absent = data.noise.isinf()
        freedom = (absent.logical_not().sum(-1) - F.shape[-1]).clamp_min(1)
        tied = (data.noise > 0).logical_xor(absent).any(-1) | bool(self.blur)
        variance = torch.where(tied, self._head[..., 1].exp(), solution.misfit / freedom + _SMALLEST_VARIANCE)
        roots = [solution.L.diagonal(0, -2, -1).masked_fill(absent, 1), solution.R.diagonal(0, -2, -1).abs()]
        loss = torch.cat(roots, -1).log().sum(-1) + 0.5 * (freedom * variance.log() + solution.misfit / variance)
        return Solved(solution, variance, loss)

    @torch.no_grad()
    def unexplained(self, data: Data) -> float:
        """The noise variance that the model sees beyond what is known."""
        data = self.scale.of(data)[0] if self.scale else data
        solution, variance, _ = self.solve(self.kernel.forward(data.X, data.X), data)
        return (variance * solution.diagonal - data.noise.nan_to_num()).median().item()

    @torch.no_grad()
    def loss(self, vector: np.ndarray, data: Data) -> tuple[np.ndarray, np.ndarray]:
        """The negative log posterior at `vector` and its gradient, or those of a batch, each on its own runs.

        Autograd passes through the parts, but never through a solve.
        """
        self.load(vector, tracked=True)
        counted = data.noise.isinf().logical_not()
        freedom = counted.sum(-1) - math.comb(data.X.shape[-1] + self.degree, self.degree)
        with torch.enable_grad():
            rest = self._users_penalty()
            if self.scale:
                data, slope = self.scale.of(data)
                rest = rest - (slope.log() * counted).sum(-1) * freedom / counted.sum(-1)
            diagonal, departure = self._diagonal(data), data.y - self.offset(data.X)
        K, pullback = self.kernel.gram(data.X)
        solution, variance, value = self._solve(K, data, diagonal)
        by_K = solution.sensitivity(variance)
        by_diagonal = by_K.diagonal(0, -2, -1) * counted
        pullback(by_K)
        ends = [(diagonal, by_diagonal), (departure, solution.weights / variance[..., None])]
        if ends := [(end, by) for end, by in [*ends, (rest, torch.ones_like(rest))] if end.requires_grad]:
            torch.autograd.backward([end for end, _ in ends], [by for _, by in ends])

        by_logs = by_diagonal * diagonal
        by_nugget = (by_diagonal * self.nugget(data.X) * data.noise.isnan()).sum(-1)
        by_variance = 0.5 * (freedom.clamp_min(1) - solution.misfit / variance) - by_logs.sum(-1) + by_nugget
        return self._with_prior(value + rest, by_nugget, by_variance)

    def _with_prior(self, value: Tensor, by_nugget: Tensor, by_variance: Tensor) -> tuple[np.ndarray, np.ndarray]:
        """The loss and its gradient, from those of the likelihood. The parts' own are where autograd left them."""
        found = [
            value,
            by_nugget,
            by_variance,
            *(torch.zeros_like(p) if p.grad is None else p.grad for p, _ in self._free),
        ]
        packed = torch.cat([part.reshape(*self.vector.shape[:-1], -1) for part in found], -1).cpu().numpy()
        deviation = (self.vector - self._centre) / self._spread
        share = 1 + deviation**2 / _TAILS
        prior = (_TAILS + 1) / 2 * np.log(share).sum(-1)
        return packed[..., 0] + prior, packed[..., 1:] + (1 + 1 / _TAILS) * deviation / share / self._spread

    def _users_penalty(self) -> Tensor:
        penalties = (-prior.log_prob(value_of(module)).sum() for _, module, prior, value_of, _ in self._users_priors)
        return sum(penalties, self._like.new_zeros(()))

    def search(
        self, data: Data, starts: Sequence[np.ndarray], steps: int, seen: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The lowest loss from each of B starts, and its vector. Each sees its row of the (B, n) mask, or every run."""
        mask = np.ones((len(starts), len(data.y)), bool) if seen is None else seen
        most = max(1, BATCH_ELEMENTS // len(data.y) ** 2) if self._batched else 1

        @cache
        def runs(searches: tuple[int, ...]) -> Data:
            if len(searches) == 1:
                return data.subset(mask[searches[0]])
            chosen = mask[list(searches)]
            rows = np.argsort(~chosen, kind="stable")[:, : chosen.sum(1).max()]
            padded = data.subset(rows)
            padded.noise[torch.as_tensor(~np.take_along_axis(chosen, rows, 1), device=data.y.device)] = math.inf
            return padded

        def losses(vectors: np.ndarray, searches: list[int]) -> tuple[np.ndarray, np.ndarray]:
            values, gradients = np.full(len(vectors), math.nan), np.zeros_like(vectors)
            for first in range(0, len(vectors), most):
                part = tuple(searches[first : first + most])
                rows = first if len(part) == 1 else slice(first, first + most)
                try:
                    values[rows], gradients[rows] = self.loss(vectors[rows], runs(part))
                except ArithmeticError:
                    continue
            return values, gradients

        held = self.vector
        values, vectors = descend(losses, np.array(starts), self._low, self._high, steps)
        self.load(held)
        return values, vectors

    def sharpen(self, data: Data) -> None:
        """Drop the blur, and fit the nugget and σ² again with the rest held."""
        self.blur, low, high = 0.0, self._low, self._high
        self._low, self._high = (np.concatenate([limits[:2], self.vector[2:]]) for limits in (low, high))
        try:
            self.optimise(data, [self.vector], steps=12)
        finally:
            self._low, self._high = low, high

    def optimise(self, data: Data, starts: Sequence[np.ndarray], steps: int) -> float:
        """Descend from each start, keep the best vector seen, and return its loss."""
        values, vectors = self.search(data, starts, steps)
        if not math.isfinite(values.min()):
            raise ArithmeticError("the likelihood is not finite")
        self.load(vectors[values.argmin()])
        return float(values.min())

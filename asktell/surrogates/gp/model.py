"""A GP's hyperparameters, and the search for their posterior mode under the restricted likelihood."""

import math
from functools import partial

import gpytorch
import numpy as np
import torch
from scipy.optimize import Bounds
from torch import Tensor

from asktell.surrogates.base import Data
from asktell.surrogates.gp.descent import descend
from asktell.surrogates.gp.kernels import DenseKernel, Range
from asktell.surrogates.gp.solve import Solution, nugget_floor, trend_basis

_LOG_NUGGET = Range(-34.0, 3.0)
_LOG_VARIANCE = Range(-20.0, 25.0, 0.0, 6.0)
_START = [math.log(1e-4), 0.0]
_SMALLEST_VARIANCE = 1e-24


class Model(gpytorch.Module):
    """y = mean + trend + f + e, with Cov(f) = σ² kernel and Var(e) = σ² nugget wherever the noise is not known.

    `vector` holds the log nugget, log σ², then the raw parameters of the kernel and mean. The trend is integrated out,
    and so is σ² unless a known noise level ties it down (Patterson and Thompson 1971).
    """

    def __init__(self, kernel: DenseKernel, degree: int, mean: gpytorch.means.Mean | None, like: Tensor) -> None:
        super().__init__()
        self.kernel, self.mean, self.degree = kernel, mean, degree
        self.to(like)
        named = [(name, parameter) for name, parameter in self.named_parameters() if parameter.requires_grad]
        self._free = [parameter for _, parameter in named]
        self._users_priors = list(self.named_priors())
        ranges, shortening = [_LOG_NUGGET, _LOG_VARIANCE], [math.log(1e-2), 0.0]
        for name, parameter in named:
            ranges += [kernel.ranges.get(name.removeprefix("kernel."), Range())] * parameter.numel()
            shortening += [-2.0 * name.endswith("raw_lengthscale")] * parameter.numel()
        low, high, self._centre, self._spread = np.array(ranges).T
        self._bounds = Bounds(low, high)
        self._flat = torch.cat([like.new_zeros(0), *(parameter.detach().reshape(-1) for parameter in self._free)])
        for parameter, view in zip(self._free, self._flat.split([p.numel() for p in self._free]), strict=False):
            parameter.data = view.view_as(parameter)
        self.start = self.vector = np.concatenate([_START, self._flat.cpu().numpy()])
        self.wiggly_start = self.start + shortening

    def load(self, vector: np.ndarray) -> None:
        self.vector = np.clip(vector, self._bounds.lb, self._bounds.ub)
        self._flat.copy_(torch.from_numpy(self.vector[2:]))

    @property
    def nugget(self) -> float:
        return math.exp(self.vector[0])

    def offset(self, X: Tensor) -> Tensor | float:
        """The user's mean function, if any."""
        return 0.0 if self.mean is None else self.mean(X)

    def solve(self, K: Tensor, data: Data, jitter: float = 0.0) -> tuple[Solution, float]:
        """The solution for the Gram matrix `K` of `data`, and σ²."""
        variance = math.exp(self.vector[1])
        diagonal = (data.noise / variance).nan_to_num_(self.nugget) + (nugget_floor(len(K)) + jitter)
        solution = Solution.of(K, diagonal, trend_basis(data.X, self.degree), data.y - self.offset(data.X))
        if not (data.noise > 0).any():
            variance = solution.misfit / solution.freedom + _SMALLEST_VARIANCE
        return solution, variance

    @torch.no_grad()
    def unexplained(self, data: Data) -> float:
        """The noise variance that the model sees beyond what is known."""
        solution, variance = self.solve(self.kernel.forward(data.X, data.X), data)
        return (variance * solution.diagonal - data.noise.nan_to_num()).median().item()

    @torch.no_grad()
    def loss(self, vector: np.ndarray, data: Data) -> tuple[float, np.ndarray]:
        """The negative log posterior at `vector` and its gradient; autograd passes only through the kernel."""
        self.load(vector)
        for parameter in self._free:
            parameter.grad = None
        K, pullback = self.kernel.gram(data.X)
        solution, variance = self.solve(K, data)
        fit = solution.misfit / variance
        value = 0.5 * (solution.log_determinant() + solution.freedom * math.log(variance) + fit)

        by_K = solution.precision().addr_(solution.weights, solution.weights, beta=0.5, alpha=-0.5 / variance)
        by_diagonal = by_K.diagonal()
        by_nugget = self.nugget * by_diagonal[data.noise.isnan()].sum().item()
        by_variance = 0.5 * (solution.freedom - fit) - (by_diagonal * data.noise).nansum().item() / variance
        pullback(by_K)
        value += self._through_users_modules(data.X, -solution.weights / variance)

        by_parameter = [(torch.zeros_like(p) if p.grad is None else p.grad).reshape(-1) for p in self._free]
        gradient = np.concatenate([[by_nugget, by_variance], *(part.cpu().numpy() for part in by_parameter)])
        deviation = (self.vector - self._centre) / self._spread
        return value + 0.5 * deviation @ deviation, gradient + deviation / self._spread

    @torch.enable_grad()
    def _through_users_modules(self, X: Tensor, by_mean: Tensor) -> float:
        """Back-propagate through the user's mean and priors; returns the priors' part of the loss."""
        if self.mean is not None and (offset := self.mean(X)).requires_grad:
            offset.backward(by_mean)
        total = 0.0
        for _, module, prior, value_of, _ in self._users_priors:
            penalty = -prior.log_prob(value_of(module)).sum()
            if penalty.requires_grad:
                penalty.backward()
            total += penalty.item()
        return total

    def optimise(self, data: Data, starts: list[np.ndarray], steps: int) -> float:
        """Descend from each start, keep the best vector seen, and return its loss."""
        loss, vector = min(
            (descend(partial(self.loss, data=data), start, self._bounds, steps) for start in starts),
            key=lambda found: found[0],
        )
        if not math.isfinite(loss):
            raise ArithmeticError("the likelihood is not finite")
        self.load(vector)
        return loss

"""The protocol of a surrogate and of its posterior. Criteria see nothing else."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from asktell.errors import NoDataError
from asktell.surrogates.core.calibration import Calibrator
from asktell.surrogates.core.data import Data, HeldOut, Leaf
from asktell.surrogates.core.noise import Noise

_FOLDS = 5  # the usual choice where each fold costs a fit (Hastie, Tibshirani and Friedman 2009, section 7.10)


class Surrogate(Protocol):
    """Anything that turns data into a posterior. The same data must give the same posterior.

    Set `differentiable = False` on one whose posterior autograd cannot pass through, and `threadsafe = True` on one
    that may be fitted, and its posteriors used, on several threads at once.
    """

    def fit(self, data: Data) -> "Posterior": ...


class Posterior(ABC):
    """A fitted, immutable model of the noise-free response, in the units of `Data`. Points are (m, D) tensors.

    A subclass needs only `mean` and `covariance`; the rest have general defaults that it may improve on.

    Attributes:
        noise: The noise variance of a future result.
        state: Plain JSON that lets the next fit start warm, or None.
        validation: How `leave_one_out` is computed, in words.
        bias_correction: The factor on `leave_one_out`'s residuals that undoes their in-sample bias, if something was
            fitted to all the runs.
        gaussian: Whether the mean and covariance describe it in full. If not, `draws` should.
        exploration: The share of runs that should fill the space regardless, in case the model's very form is wrong.
        components: How many models a prediction evaluates at once, each of which takes its own memory.
        derivative_errors: (D,) the inferred error of the derivatives that it observed, over their size.
    """

    noise: float = 0.0
    state: Any = None
    validation: str = f"{_FOLDS}-fold"
    bias_correction: float = 1.0
    gaussian: bool = True
    exploration: float = 0.0
    components: int = 1
    derivative_errors: Tensor | None = None
    _calibrated = False  # whether the variance already allows for the held-out errors

    def __init__(self, data: Data, surrogate: Surrogate | None = None) -> None:
        self.data = data
        self._surrogate = surrogate

    # The latent function.

    @abstractmethod
    def mean(self, X: Tensor) -> Tensor:
        """(m,) mean."""

    @abstractmethod
    def covariance(self, A: Tensor, B: Tensor) -> Tensor:
        """(a, b) covariance between two sets of points."""

    def covariance_with(self, A: Tensor) -> Callable[[Tensor], Tensor]:
        """`covariance(A, ·)`, doing only once whatever depends on `A` alone."""
        return partial(self.covariance, A)

    def variance(self, X: Tensor) -> Tensor:
        """(m,) diagonal of the covariance."""
        return torch.cat([self.covariance(part, part).diagonal() for part in X.split(256)]).clamp_min(0)

    def error_variance(self, X: Tensor) -> Tensor:
        """(m,) the variance that `predict` reports. For every built-in surrogate it is `variance`."""
        return self.variance(X)

    def draws(self, X: Tensor, count: int, seed: int = 0) -> Tensor:
        """(count, m) joint samples of the response."""
        values, vectors = torch.linalg.eigh(self.covariance(X, X))
        normal = X.new_tensor(np.random.default_rng(seed).standard_normal((count, len(X))))
        return self.mean(X) + (normal * values.clamp_min(0).sqrt()) @ vectors.T

    @property
    def lengthscales(self) -> Tensor:
        """(D,) distance along each axis over which the response changes."""
        return self.data.X.new_full(self.data.X.shape[1:], 0.25 * self.data.X.shape[1] ** 0.5)

    def correlation(self, A: Tensor, B: Tensor) -> Tensor:
        """(a, b) correlation before any data were seen."""
        return torch.exp(-0.5 * torch.cdist(A / self.lengthscales, B / self.lengthscales).square())

    def partition(self) -> list[Leaf]:
        """The boxes that have a model of their own, if the space is divided."""
        return []

    # Results, which are that function plus noise.

    def noise_at(self, X: Tensor) -> Tensor:
        """(m,) noise variance of future results."""
        return X.new_full((len(X),), float(self.noise))

    def predictive(self, runs: Data) -> HeldOut:
        """What to expect of the results of other `runs`."""
        return HeldOut(self.mean(runs.X), self.variance(runs.X) + Noise(runs).filled(self.noise_at(runs.X)))

    def leave_one_out(self) -> HeldOut:
        """Each result as predicted from the others. By default, from refits of the surrogate on K folds."""
        return self._folded

    @cached_property
    def _folded(self) -> HeldOut:
        data = self.data
        if len(data.y) < 2:
            raise NoDataError("Cross-validation needs at least two results. Tell more runs first.")
        if self._surrogate is None:
            raise TypeError(f"{type(self).__name__} must pass its surrogate to Posterior.__init__, for refits.")
        fold = np.random.default_rng(data.seed).permutation(len(data.y)) % _FOLDS
        mean, variance = torch.empty_like(data.y), torch.empty_like(data.y)
        for k in np.unique(fold):
            held = torch.as_tensor(fold == k, device=data.X.device)
            mean[held], variance[held] = self._surrogate.fit(data.subset(~held)).predictive(data.subset(held))
        return HeldOut(mean, variance)

    @cached_property
    def calibrator(self) -> Calibrator:
        y = self.data.y
        if len(y) < 3 or not y.any():
            return Calibrator(self.data.X, self.lengthscales, torch.zeros_like(y), torch.ones_like(y))
        return Calibrator(self.data.X, self.lengthscales, self.held_out_residuals(), self.leave_one_out().variance)

    def held_out_residuals(self) -> Tensor:
        """(n,) free of in-sample bias."""
        return self.bias_correction * (self.data.y - self.leave_one_out().mean)

    def errors_left_out(self) -> Tensor:
        """(n,) the squared error to expect at each run, had it not been made. A declared noise is no part of it."""
        calibrator = self.calibrator
        return calibrator.scale(self.data.X) * (calibrator.expected - Noise(self.data).declared).clamp_min(0)

    def variance_scale(self, X: Tensor) -> Tensor:
        """(m,) expected squared error over `variance`, judging by the results held out nearby."""
        if self._calibrated:
            return X.new_ones(len(X))
        if self.data.averages:  # the noise was fitted to the same residuals, so small ones say nothing of the mean
            return self.calibrator.overall.clamp_min(1).expand(len(X))
        return self.calibrator.scale(X)

    # With `exploration`, a hint for the design.

    def probes(self, sample: Tensor) -> tuple[Tensor, Tensor]:
        """Points in thin, uncertain regions that an even (r, D) `sample` misses, and the volume each stands for."""
        return sample[:0], sample[:0, 0]


class PreparedPosterior(Posterior):
    """One that gives `covariance_with`, from which its `covariance` follows."""

    @abstractmethod
    def covariance_with(self, A: Tensor) -> Callable[[Tensor], Tensor]: ...

    def covariance(self, A: Tensor, B: Tensor) -> Tensor:
        return self.covariance_with(A)(B)

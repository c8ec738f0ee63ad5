"""What a surrogate is given, and what it gives back. Criteria see nothing else."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from asktell.errors import NoDataError

_FOLDS = 5


@dataclass(frozen=True, eq=False)
class Data:
    """The results for one output, as float64 tensors on the Designer's device.

    Attributes:
        X: (n, D) inputs in the unit cube. A `Choice` takes one 0/1 column per value.
        y: (n,) standardised results: the user's value is `offset + scale * y`.
        noise: (n,) noise variance of `y`; NaN where it is to be inferred.
        seed: The only source of randomness that a fit may use.
        warm: The `state` of an earlier posterior of this study, or None.
    """

    X: Tensor
    y: Tensor
    noise: Tensor
    offset: float = 0.0
    scale: float = 1.0
    seed: int = 0
    warm: Any = None

    def subset(self, rows: Any) -> "Data":
        """The same data with only `rows` (indices or a mask), and no warm start."""
        rows = torch.as_tensor(rows, device=self.X.device)
        return replace(self, X=self.X[rows], y=self.y[rows], noise=self.noise[rows], warm=None)


class HeldOut(NamedTuple):
    """The mean and variance (noise included) of each result, predicted without it; each (n,)."""

    mean: Tensor
    variance: Tensor


class Surrogate(Protocol):
    """Anything that turns data into a posterior. The same data must give the same posterior.

    Set `differentiable = False` on one whose posterior autograd cannot pass through.
    """

    def fit(self, data: Data) -> "Posterior": ...


class Posterior(ABC):
    """A fitted, immutable model of the noise-free response, in the units of `Data`. Points are (m, D) tensors.

    A subclass needs only `mean` and `covariance`; the rest have general defaults that it may improve on.

    Attributes:
        noise: The noise variance of a future result.
        state: Plain JSON that lets the next fit start warm, or None.
        validation: How `leave_one_out` is computed, in words.
    """

    noise: float = 0.0
    state: Any = None
    validation: str = f"{_FOLDS}-fold"

    def __init__(self, data: Data, surrogate: Surrogate | None = None) -> None:
        self.data = data
        self._surrogate = surrogate

    @abstractmethod
    def mean(self, X: Tensor) -> Tensor:
        """(m,) mean."""

    @abstractmethod
    def covariance(self, A: Tensor, B: Tensor) -> Tensor:
        """(a, b) covariance between two sets of points."""

    def variance(self, X: Tensor) -> Tensor:
        """(m,) diagonal of the covariance."""
        return torch.cat([self.covariance(part, part).diagonal() for part in X.split(256)]).clamp_min(0)

    def error_variance(self, X: Tensor) -> Tensor:
        """(m,) expected squared error of the mean, as reported to the user."""
        return self.variance(X)

    def covariance_with(self, A: Tensor) -> Callable[[Tensor], Tensor]:
        """`covariance(A, ·)`, doing only once whatever depends on `A` alone."""
        return partial(self.covariance, A)

    @property
    def lengthscales(self) -> Tensor:
        """(D,) distance along each axis over which the response changes."""
        return self.data.X.new_full(self.data.X.shape[1:], 0.25 * self.data.X.shape[1] ** 0.5)

    def correlation(self, A: Tensor, B: Tensor) -> Tensor:
        """(a, b) correlation before any data were seen."""
        return torch.exp(-0.5 * torch.cdist(A / self.lengthscales, B / self.lengthscales).square())

    def draws(self, X: Tensor, count: int, seed: int = 0) -> Tensor:
        """(count, m) joint samples of the response."""
        values, vectors = torch.linalg.eigh(self.covariance(X, X))
        normal = X.new_tensor(np.random.default_rng(seed).standard_normal((count, len(X))))
        return self.mean(X) + (normal * values.clamp_min(0).sqrt()) @ vectors.T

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
            rest = self._surrogate.fit(data.subset(~held))
            mean[held] = rest.mean(data.X[held])
            variance[held] = rest.variance(data.X[held]) + data.noise[held].nan_to_num(rest.noise)
        return HeldOut(mean, variance)

"""What a surrogate is given, and what it gives back. Criteria see nothing else."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from asktell.errors import NoDataError
from asktell.surrogates.validation import Validation

_FOLDS = 5
_LARGEST = 700.0  # logarithm that float64 can undo


@dataclass(frozen=True, eq=False)
class Data:
    """The results for one output, as float64 tensors on the Designer's device.

    Attributes:
        X: (n, D) inputs in the unit cube. A `Choice` takes one 0/1 column per value.
        y: (n,) standardised results: the user's value is `offset + scale * y`.
        noise: (n,) noise variance of `y`; NaN where it is to be inferred.
        seed: The only source of randomness that a fit may use.
        warm: The `state` of an earlier posterior of this study, or None.
        log: Whether `offset + scale * y` is the logarithm of the user's value, and not the value itself.
    """

    X: Tensor
    y: Tensor
    noise: Tensor
    offset: float = 0.0
    scale: float = 1.0
    seed: int = 0
    warm: Any = None

    # For the built-in surrogates, and not part of the protocol.
    ids: Tensor | None = None  # (n,) of the runs, which keeps each in its fold as the study grows
    logs: Tensor | None = None  # (n,) log |value / scale| if all have one sign, with the digits that `y` has lost
    region: Tensor | None = None  # (r, D) points that stand for where the surrogate will be used

    log: bool = field(default=False, kw_only=True)

    def value_of(self, y: Any) -> Any:
        """Standardised results, as a tensor or an array, in the user's units."""
        value = self.offset + self.scale * y
        if not self.log:
            return value
        return (
            value.clamp(-_LARGEST, _LARGEST).exp() if isinstance(y, Tensor) else np.exp(value.clip(-_LARGEST, _LARGEST))
        )

    def standardised(self, value: float) -> float:
        """A value in the user's units, on the scale of `y`."""
        if self.log:
            value = math.log(value) if value > 0 else -math.inf
        return (value - self.offset) / self.scale

    def subset(self, rows: Any) -> "Data":
        """The same data with only `rows` (indices or a mask), and no warm start."""
        rows = torch.as_tensor(rows, device=self.X.device)
        ids, logs = (None if column is None else column[rows] for column in (self.ids, self.logs))
        return replace(self, X=self.X[rows], y=self.y[rows], noise=self.noise[rows], warm=None, ids=ids, logs=logs)


class HeldOut(NamedTuple):
    """The mean and variance (noise included) of each result, predicted without it; each (n,)."""

    mean: Tensor
    variance: Tensor


@dataclass(frozen=True, eq=False)
class Leaf:
    """One box of a partition, with each cut at the middle of its gap.

    Attributes:
        low, high: (D,) corners in the unit cube.
        runs: How many results it holds.
        model: What was fitted in it.
    """

    low: Tensor
    high: Tensor
    runs: int
    model: Literal["gp", "linear"]


class Surrogate(Protocol):
    """Anything that turns data into a posterior. The same data must give the same posterior.

    Set `differentiable = False` on one whose posterior autograd cannot pass through. Built-in ones may also be
    `hedged`, by a doubt in every direction that no run explores, and may say that they always give `partitions`.
    One that is `banded` leaves all of a field's components to `bands`, which serves them better than it does singly.
    One that is `threadsafe` may be fitted, and its posteriors used, on several threads at once.
    """

    def fit(self, data: Data) -> "Posterior": ...


class Posterior(ABC):
    """A fitted, immutable model of the noise-free response, in the units of `Data`. Points are (m, D) tensors.

    A subclass needs only `mean` and `covariance`; the rest have general defaults that it may improve on.

    Attributes:
        noise: The noise variance of a future result.
        state: Plain JSON that lets the next fit start warm, or None.
        validation: How `leave_one_out` is computed, in words.
        optimism: The factor on `leave_one_out`'s residuals, if something fitted to all the runs flatters them.
        gaussian: Whether the mean and covariance describe it in full. If not, `draws` should.
        exploration: The share of runs that should fill the space regardless, in case the model's very form is wrong.
    """

    noise: float = 0.0
    state: Any = None
    validation: str = f"{_FOLDS}-fold"
    optimism: float = 1.0
    gaussian: bool = True
    exploration: float = 0.0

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

    def noise_at(self, X: Tensor) -> Tensor:
        """(m,) noise variance of future results."""
        return X.new_full((len(X),), float(self.noise))

    def hardness(self, X: Tensor) -> Tensor:
        """(m,) expected squared error over `variance`, judging by the results held out nearby."""
        return self.validated.factor(X)

    @cached_property
    def validated(self) -> Validation:
        y = self.data.y
        mean, variance = self.leave_one_out() if len(y) >= 3 and y.any() else (y, torch.ones_like(y))
        return Validation(self.data.X, self.lengthscales, y - mean, variance, self.optimism)

    def predictive(self, runs: Data) -> HeldOut:
        """What to expect of the results of other `runs`."""
        noise = torch.where(runs.noise.isnan(), self.noise_at(runs.X), runs.noise)
        return HeldOut(self.mean(runs.X), self.variance(runs.X) + noise)

    def probes(self, sample: Tensor) -> tuple[Tensor, Tensor]:
        """Points in doubtful slivers that an even (r, D) `sample` misses, and the share of the cube each stands for."""
        return sample[:0], sample[:0, 0]

    def partition(self) -> list[Leaf]:
        """The boxes that have a model of their own, if the space is divided."""
        return []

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
            mean[held], variance[held] = self._surrogate.fit(data.subset(~held)).predictive(data.subset(held))
        return HeldOut(mean, variance)


class PreparedPosterior(Posterior):
    """One that gives `covariance_with`, from which its `covariance` follows."""

    @abstractmethod
    def covariance_with(self, A: Tensor) -> Callable[[Tensor], Tensor]: ...

    def covariance(self, A: Tensor, B: Tensor) -> Tensor:
        return self.covariance_with(A)(B)

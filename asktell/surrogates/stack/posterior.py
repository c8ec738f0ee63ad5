"""The weighted blend of the members' posteriors."""

from collections.abc import Callable, Collection
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from asktell.surrogates.base import Data, HeldOut, Leaf, Posterior
from asktell.surrogates.breaks.cuts import log_density
from asktell.surrogates.gp.factor import STRIPS_FROM
from asktell.surrogates.layout import region_of
from asktell.surrogates.stack.weights import stacking_weights, without_slight

IN_CONTENTION = 1.4  # a member without weight stays awake if its error is within this factor of the best one's
_DENSITY = 0.3  # how much held-out log densities count where there is only noise
_TEMPERING = 1 / 3
_RESOLVED = 0.1  # held-out errors well under this share of the spread show that the response is smooth
_PRECISE = 1e-4  # a noise variance that never holds a result back
_MOST_STEPS = 8  # distinct values
_BETWEEN = 128
_FOLDS = 8  # over which the weights are cross-validated


def between_runs(data: Data) -> Tensor:
    """A few points at which to see what the members do away from the runs."""
    return region_of(data)[:_BETWEEN]


def residuals_of(member: Posterior) -> np.ndarray:
    """(n,) held-out residuals, shrunk where a result is known to be far noisier than the others."""
    return (member.optimism * (member.data.y - member.leave_one_out().mean) * _shrinkage(member.data)).cpu().numpy()


def _shrinkage(data: Data) -> Tensor:
    noise = data.noise.nan_to_num()
    return ((4 * noise.median() + _PRECISE) / (noise + _PRECISE)).clamp_max(1).sqrt()


class StackPosterior(Posterior):
    """The mean is a weighted sum over `members`: name → (weight, posterior), heaviest first.

    The covariance, which costs far more, is that of the heaviest, and of the runner-up if that is close.
    """

    validation = "leave-one-out"
    _RUNNER_UP = 0.7  # of the heaviest weight

    def __init__(self, data: Data, fitted: dict[str, Posterior]) -> None:
        super().__init__(data)
        self._names = list(fitted)
        # The next fit can extend only a living factor, and it refits members without weight too.
        self._alive = list(fitted.values()) if len(data.y) > STRIPS_FROM else []
        self._residuals = np.column_stack([residuals_of(member) for member in fitted.values()])
        betweens = {member: member.variance(between_runs(data)).mean() for member in fitted.values()}
        # How much less sure each is between the runs than at one held out, as when its neighbours give it away.
        unseen = [between - 2 * member.leave_one_out().variance.mean() for member, between in betweens.items()]
        self._unseen = torch.stack(unseen).clamp_min(0).cpu().numpy()
        self._squares = np.square(self._residuals).mean(0) + 1e-100
        self._noise = min(
            list(fitted.values())[self._squares.argmin()].noise_at(data.X).mean().item(), 0.9 * self._squares.min()
        )
        self._densities = np.column_stack(
            [log_density(data.y, member.leave_one_out()).cpu().numpy() for member in fitted.values()]
        )
        self._weights = without_slight(self._weigh(np.ones(len(data.y), bool)))
        ranked = [k for k in np.argsort(-self._weights, kind="stable") if self._weights[k]]
        self.members = {self._names[k]: (float(self._weights[k]), fitted[self._names[k]]) for k in ranked}
        self._between = {member: betweens[member] for _, member in self.members.values()}
        first, *others = self.members.values()
        self._leaders = [first, *(second for second in others[:1] if second[0] > self._RUNNER_UP * first[0])]
        self.noise = float(np.average([m.noise for _, m in self._leaders], weights=[w for w, _ in self._leaders]))

    def _weigh(self, rows: np.ndarray) -> np.ndarray:
        return stacking_weights(self._residuals[rows], self._unseen, self._noise) * self._votes(rows)

    def _votes(self, rows: np.ndarray) -> np.ndarray:
        """Where noise hides the members' errors, their held-out densities still tell which has the noise right."""
        totals = self._densities[rows].sum(0)
        return np.exp(_DENSITY * self._noise / self._squares.min() * (totals - totals.max())) + 1e-100

    def contenders(self) -> list[str]:
        """The members with weight, heaviest first, then those that may soon earn some."""
        errors = dict(zip(self._names, np.sqrt(self._squares + self._unseen), strict=True))
        close = [name for name in errors if errors[name] < IN_CONTENTION * min(errors.values())]
        return list(dict.fromkeys([*self.members, *sorted(close, key=errors.__getitem__)]))

    def partition(self) -> list[Leaf]:
        return [leaf for _, member in self.members.values() for leaf in member.partition()]

    def probes(self, sample: Tensor) -> tuple[Tensor, Tensor]:
        points, shares = zip(*(member.probes(sample) for _, member in self.members.values()), strict=True)
        return torch.cat(points), torch.cat(shares)

    def mean(self, X: Tensor) -> Tensor:
        return _blend(self.members.values(), lambda member: member.mean(X))

    def variance(self, X: Tensor) -> Tensor:
        return _blend(self._leaders, lambda member: member.variance(X))

    def covariance(self, A: Tensor, B: Tensor) -> Tensor:
        return _blend(self._leaders, lambda member: member.covariance(A, B))

    def covariance_with(self, A: Tensor) -> Callable[[Tensor], Tensor]:
        prepared = {member: member.covariance_with(A) for _, member in self._leaders}
        return lambda B: _blend(self._leaders, lambda member: prepared[member](B))

    def noise_at(self, X: Tensor) -> Tensor:
        return _blend(self._leaders, lambda member: member.noise_at(X))

    def error_variance(self, X: Tensor) -> Tensor:
        return self._factor(X) * (self.variance(X) + self._detail) + self._doubt(X)

    @cached_property
    def _detail(self) -> float:
        """Slight noise that no replicate confirms is mostly what the kernels miss, and does not average out."""
        data = self.data
        if not data.noise.isnan().all() or len(data.X.unique(dim=0)) < len(data.y):
            return 0.0
        return self.noise / (1 + (self.noise / _PRECISE) ** 2)

    def hardness(self, X: Tensor) -> Tensor:
        return self._factor(X) + self._doubt(X) / (self.variance(X) + self.noise)

    def _factor(self, X: Tensor) -> Tensor:
        return self.validated.factor(X) * self._tempering

    @cached_property
    def _tempering(self) -> float:
        """A smooth model has the error fall steeply as a run comes nearer. At a jump or a wiggle it does not."""
        between = _blend(self._leaders, self._between.__getitem__) + self.noise
        factor = (self.validated.expected.mean() / between.clamp_min(1e-30)).pow(_TEMPERING).clamp(1, 4)
        unresolved = self.validated.residuals.square().mean().sqrt() / _RESOLVED
        return factor.pow(unresolved.clamp_max(1)).item()

    def _doubt(self, X: Tensor) -> Tensor:
        """What the variance leaves out: the members' disagreement, and where a stepped response makes its steps."""
        doubt = self._spread(lambda member: member.mean(X))
        return doubt + self.validated.scatter(X, self.data.y) if self._stepped else doubt

    @cached_property
    def _stepped(self) -> bool:
        return len(self.data.y.unique()) <= min(_MOST_STEPS, len(self.data.X.unique(dim=0)) / 3)

    def _spread(self, mean_of: Callable[[Posterior], Tensor]) -> Tensor:
        """Half the variance of the members' means, as a blend errs less than its members do."""
        weights = self.data.y.new_tensor([weight for weight, _ in self.members.values()])
        means = torch.stack([mean_of(member) for _, member in self.members.values()])
        return weights @ (means - weights @ means).square() / 2

    @property
    def lengthscales(self) -> Tensor:
        return self._leaders[0][1].lengthscales

    def correlation(self, A: Tensor, B: Tensor) -> Tensor:
        return _blend(self._leaders, lambda member: member.correlation(A, B))

    def leave_one_out(self) -> HeldOut:
        """With the weights, too, fitted without each run."""
        return self._held_out

    @cached_property
    def _held_out(self) -> HeldOut:
        fold, blended = np.arange(len(self.data.y)) % _FOLDS, np.empty(len(self.data.y))
        for k in np.unique(fold):
            blended[fold == k] = self._residuals[fold == k] @ without_slight(self._weigh(fold != k))
        spread = self._spread(lambda member: member.leave_one_out().mean)
        variance = _blend(self._leaders, lambda member: member.leave_one_out().variance) + spread
        return HeldOut(self.data.y - self.data.y.new_tensor(blended) / _shrinkage(self.data), variance)


def _blend(members: Collection[tuple[float, Posterior]], value_of: Callable[[Posterior], Tensor]) -> Tensor:
    """The weighted mean of a value over `members`."""
    (weight, member), *others = members
    whole = sum(weight for weight, _ in members)
    total = weight / whole * value_of(member)
    for weight, member in others:
        total.add_(value_of(member), alpha=weight / whole)
    return total

"""The weighted blend of the members' posteriors."""

from collections.abc import Callable, Collection
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from asktell.surrogates.base import Data, HeldOut, Posterior
from asktell.surrogates.local_error import LocalError
from asktell.surrogates.stack.weights import cross_validated, stacking_weights

_IN_CONTENTION = 1.5  # a member without weight stays awake if its error is within this factor of the best one's


class StackPosterior(Posterior):
    """The mean is a weighted sum over `members`: name → (weight, posterior), heaviest first.

    The covariance, which costs far more, is that of the two heaviest.
    """

    validation = "leave-one-out"
    unbroken: Posterior | None = None  # the blend without its treed member, if it has one

    def __init__(self, data: Data, fitted: dict[str, Posterior], telling: Tensor | None = None) -> None:
        """`telling` marks the runs on which the members are compared; by default, all."""
        super().__init__(data)
        self._names = list(fitted)
        # Leave-one-out holds the hyperparameters, which saw the run, and so flatters a member with many (Akaike 1970).
        optimism = np.exp([min(2 * getattr(member, "parameters", 0) / len(data.y), 1.5) for member in fitted.values()])
        held_out = torch.stack([member.leave_one_out().mean for member in fitted.values()], 1)
        self._residuals = (data.y[:, None] - held_out).cpu().numpy() * optimism
        self._telling = np.ones(len(data.y), bool) if telling is None else telling.cpu().numpy()
        weights = stacking_weights(self._residuals[self._telling])
        ranked = [k for k in np.argsort(-weights, kind="stable") if weights[k]]
        self.members = {self._names[k]: (float(weights[k]), fitted[self._names[k]]) for k in ranked}
        self._optimism = float(weights @ optimism)
        self._leaders = list(self.members.values())[:2]
        self.noise = float(np.average([m.noise for _, m in self._leaders], weights=[w for w, _ in self._leaders]))
        self.cuts = [cut for _, member in self.members.values() for cut in getattr(member, "cuts", ())]

    def contenders(self) -> list[str]:
        """The members with weight, heaviest first, then those that may soon earn some."""
        errors = dict(zip(self._names, np.linalg.norm(self._residuals, axis=0), strict=True))
        close = [name for name in errors if errors[name] < _IN_CONTENTION * min(errors.values())]
        return list(dict.fromkeys([*self.members, *sorted(close, key=errors.__getitem__)]))

    def cross_validated_residuals(self) -> Tensor:
        """(n,) leave-one-out residuals, enlarged for optimism, with the weights too fitted without each run."""
        return self.data.y.new_tensor(cross_validated(self._residuals, self._telling))

    def partition(self) -> list[Any]:
        """The treed member's most probable leaves, if it has weight."""
        treed = [member for _, member in self.members.values() if hasattr(member, "partition")]
        return treed[0].partition() if treed else []

    def mean(self, X: Tensor) -> Tensor:
        return _blend(self.members.values(), lambda member: member.mean(X))

    def variance(self, X: Tensor) -> Tensor:
        return _blend(self._leaders, lambda member: member.variance(X))

    def covariance(self, A: Tensor, B: Tensor) -> Tensor:
        return _blend(self._leaders, lambda member: member.covariance(A, B))

    def covariance_with(self, A: Tensor) -> Callable[[Tensor], Tensor]:
        prepared = {member: member.covariance_with(A) for _, member in self._leaders}
        return lambda B: _blend(self._leaders, lambda member: prepared[member](B))

    def error_variance(self, X: Tensor) -> Tensor:
        return self._error_variance(X, self.variance(X))

    def hardness(self, X: Tensor) -> Tensor:
        """(m,) expected squared error over the variance."""
        variance = self.variance(X) + self.noise
        return self._error_variance(X, variance) / variance

    def _error_variance(self, X: Tensor, variance: Tensor) -> Tensor:
        """The variance scaled to the errors seen nearby, plus the members' disagreement."""
        weights = X.new_tensor([weight for weight, _ in self.members.values()])
        means = torch.stack([member.mean(X) for _, member in self.members.values()])
        disagreement = weights @ (means - weights @ means).square()
        return self._optimism**2 * self._local_error(X) * variance + disagreement / 2

    @cached_property
    def _local_error(self) -> LocalError:
        return LocalError(self)

    @property
    def lengthscales(self) -> Tensor:
        return self._leaders[0][1].lengthscales

    def correlation(self, A: Tensor, B: Tensor) -> Tensor:
        return _blend(self._leaders, lambda member: member.correlation(A, B))

    def leave_one_out(self) -> HeldOut:
        mean = _blend(self.members.values(), lambda member: member.leave_one_out().mean)
        return HeldOut(mean, _blend(self._leaders, lambda member: member.leave_one_out().variance))


def _blend(members: Collection[tuple[float, Posterior]], value_of: Callable[[Posterior], Tensor]) -> Tensor:
    """The weighted mean of a value over `members`."""
    (weight, member), *others = members
    whole = sum(weight for weight, _ in members)
    total = weight / whole * value_of(member)
    for weight, member in others:
        total.add_(value_of(member), alpha=weight / whole)
    return total

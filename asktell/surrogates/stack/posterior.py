"""The weighted blend of the members' posteriors."""

from collections.abc import Callable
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
    """Means, covariances and held-out predictions are weighted sums over `members`: name → (weight, posterior)."""

    validation = "leave-one-out"

    def __init__(self, data: Data, fitted: dict[str, Posterior]) -> None:
        super().__init__(data)
        self._names = list(fitted)
        held_out = torch.stack([member.leave_one_out().mean for member in fitted.values()], 1)
        self._residuals = (data.y[:, None] - held_out).cpu().numpy()
        weights = dict(zip(fitted, stacking_weights(self._residuals).tolist(), strict=True))
        ranked = sorted(fitted, key=lambda name: -weights[name])
        self.members = {name: (weights[name], fitted[name]) for name in ranked if weights[name]}
        self._leader = fitted[ranked[0]]
        self.noise = sum(weight * member.noise for weight, member in self.members.values())

    def contenders(self) -> list[str]:
        """The members with weight, heaviest first, then those that may soon earn some."""
        errors = dict(zip(self._names, np.linalg.norm(self._residuals, axis=0), strict=True))
        close = [name for name in errors if errors[name] < _IN_CONTENTION * min(errors.values())]
        return list(dict.fromkeys([*self.members, *sorted(close, key=errors.__getitem__)]))

    def cross_validated_residuals(self) -> Tensor:
        """(n,) leave-one-out residuals, with the weights too fitted without each run."""
        return self.data.y.new_tensor(cross_validated(self._residuals))

    def partition(self) -> list[Any]:
        """The treed member's most probable leaves, if it has weight."""
        treed = [member for _, member in self.members.values() if hasattr(member, "partition")]
        return treed[0].partition() if treed else []

    def _blend(self, value_of: Callable[[Posterior], Tensor]) -> Tensor:
        (weight, member), *others = self.members.values()
        total = weight * value_of(member)
        for weight, member in others:
            total.add_(value_of(member), alpha=weight)
        return total

    def mean(self, X: Tensor) -> Tensor:
        return self._blend(lambda member: member.mean(X))

    def variance(self, X: Tensor) -> Tensor:
        return self._blend(lambda member: member.variance(X))

    def covariance(self, A: Tensor, B: Tensor) -> Tensor:
        return self._blend(lambda member: member.covariance(A, B))

    def covariance_with(self, A: Tensor) -> Callable[[Tensor], Tensor]:
        prepared = {member: member.covariance_with(A) for _, member in self.members.values()}
        return lambda B: self._blend(lambda member: prepared[member](B))

    def error_variance(self, X: Tensor) -> Tensor:
        return self.variance(X) * self._local_error(X)

    @cached_property
    def _local_error(self) -> LocalError:
        return LocalError(self, shrinkage=0.3)

    @property
    def lengthscales(self) -> Tensor:
        return self._leader.lengthscales

    def correlation(self, A: Tensor, B: Tensor) -> Tensor:
        return self._blend(lambda member: member.correlation(A, B))

    def leave_one_out(self) -> HeldOut:
        return HeldOut(*self._blend(lambda member: torch.stack(member.leave_one_out())))

"""The weighted blend of the members' posteriors."""

from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from asktell.surrogates.base import Data, HeldOut, Posterior
from asktell.surrogates.local_error import LocalError


class StackPosterior(Posterior):
    """Means, covariances and held-out predictions are weighted sums over `members`: name → (weight, posterior)."""

    validation = "leave-one-out"

    def __init__(self, data: Data, members: dict[str, tuple[float, Posterior]]) -> None:
        super().__init__(data)
        self.members = members
        self._leader = max(members.values(), key=lambda member: member[0])[1]
        self.noise = sum(weight * member.noise for weight, member in members.values())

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

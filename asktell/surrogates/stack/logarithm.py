"""A GP on the logarithm of the response, seen on the response's own scale."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from torch import Tensor

from asktell.surrogates.base import Data, HeldOut, Posterior
from asktell.surrogates.gp.posterior import GPPosterior


@dataclass(frozen=True)
class Logarithm:
    """z = (log(sign · (y − origin)) − centre) / spread."""

    sign: float
    origin: float
    centre: float
    spread: float
    ceiling: float

    @classmethod
    def of_size(cls, data: Data) -> "Logarithm | None":
        """The logarithm of the user's own values, if they all have one sign and are not nearly equal."""
        zero = float(f"{-data.offset / data.scale:.9g}")  # rounded, so that a change of units changes no bit
        sign = -math.copysign(1, zero)
        return cls._about(data, sign, zero) if abs(zero) < 1e3 and (sign * (data.y - zero)).min() > 1e-8 else None

    @classmethod
    def of_tail(cls, data: Data) -> "Logarithm | None":
        """The logarithm from just beyond the response's short tail, which flattens peaks in the long one."""
        sign = math.copysign(1, (data.y - data.y.mean()).pow(3).sum().item())
        low, high = (end.item() for end in (sign * data.y).aminmax())
        return cls._about(data, sign, sign * (low - 0.1 * (high - low))) if high > low else None

    @classmethod
    def _about(cls, data: Data, sign: float, origin: float) -> "Logarithm":
        logs = (sign * (data.y - origin)).log()
        return cls(sign, origin, logs.mean().item(), logs.std().item() or 1.0, logs.max().item() + 1.5)

    def apply(self, data: Data) -> Data:
        size = self.sign * (data.y - self.origin)
        noise = (data.noise / (size * self.spread).square()).clamp_max(1e6)
        return replace(data, y=(size.log() - self.centre) / self.spread, noise=noise)

    def undo(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """y and |dy/dz|. The ceiling stops an extrapolation from exploding."""
        size = (self.centre + self.spread * z).clamp_max(self.ceiling).exp()
        return self.origin + self.sign * size, self.spread * size


class LoggedPosterior(Posterior):
    """The median of the log-normal as the mean, and its covariance to first order."""

    validation = "leave-one-out"

    def __init__(self, data: Data, logarithm: Logarithm, inner: GPPosterior) -> None:
        super().__init__(data)
        self._undo, self._inner, self.state = logarithm.undo, inner, inner.state
        self.parameters = inner.parameters
        self.noise = inner.noise * self._undo(inner.data.y)[1].square().median().item()

    def _slope(self, X: Tensor) -> Tensor:
        return self._undo(self._inner.mean(X))[1]

    def mean(self, X: Tensor) -> Tensor:
        return self._undo(self._inner.mean(X))[0]

    def variance(self, X: Tensor) -> Tensor:
        return self._inner.variance(X) * self._slope(X).square()

    def covariance(self, A: Tensor, B: Tensor) -> Tensor:
        return self.covariance_with(A)(B)

    def covariance_with(self, A: Tensor) -> Callable[[Tensor], Tensor]:
        inner, slope = self._inner.covariance_with(A), self._slope(A)[:, None]
        return lambda B: inner(B).mul_(slope).mul_(self._slope(B))

    @property
    def lengthscales(self) -> Tensor:
        return self._inner.lengthscales

    def correlation(self, A: Tensor, B: Tensor) -> Tensor:
        return self._inner.correlation(A, B)

    def leave_one_out(self) -> HeldOut:
        held_out = self._inner.leave_one_out()
        mean, slope = self._undo(held_out.mean)
        return HeldOut(mean, held_out.variance * slope.square())

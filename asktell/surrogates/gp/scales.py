"""Scales on which a response may be simpler than it is on its own, and a posterior on one seen from the other."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from asktell.surrogates.base import Data, HeldOut, Posterior, PreparedPosterior
from asktell.surrogates.gp.bends import Bent, curvature_of
from asktell.surrogates.gp.kernels import Parameters, Range
from asktell.surrogates.remembered import shared

_HEADROOM = 1.0  # how far past the largest result, in logs, an extrapolation may still grow exponentially


class Scale(Parameters):
    """A monotonic map from the response y to z."""

    def _apply_to(self, data: Data) -> tuple[Tensor, Tensor]:
        """z and |dz/dy| at the runs."""
        raise NotImplementedError

    def undo(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """y and |dy/dz|."""
        raise NotImplementedError

    def of(self, data: Data) -> tuple[Data, Tensor]:
        """`data` on this scale, and the slope at each run."""
        z, slope = self._apply_to(data)
        known = data.noise.isfinite()
        noise = torch.where(known, (data.noise.where(known, 0) * slope.square()).clamp_max(1e6), data.noise)
        return replace(data, y=z, noise=noise), slope


class Logarithm(Scale):
    """The logarithm of the size of the user's own values, which must all have one sign."""

    def __init__(self, data: Data) -> None:
        super().__init__()
        assert data.logs is not None
        self._sign = math.copysign(1, data.offset)
        self._zero = (data.y - self._sign * data.logs.exp()).median().item()
        self._centre, self._spread = data.logs.mean().item(), data.logs.std().item() or 1.0
        self._top = data.logs.max().item()

    def _apply_to(self, data: Data) -> tuple[Tensor, Tensor]:
        assert data.logs is not None
        return (data.logs - self._centre) / self._spread, data.logs.neg().clamp_max(300).exp() / self._spread

    def undo(self, z: Tensor) -> tuple[Tensor, Tensor]:
        size, slope = _tamed_exp(self._centre + self._spread * z, self._top)
        return self._zero + self._sign * (1 + size), self._spread * slope


class Bend(Scale):
    """A logarithm from a learned origin beyond either end of the results; straight when that is far away.

    This is a warped GP (Snelson, Rasmussen and Ghahramani 2004), with the warp that the kernels use for inputs.
    """

    def __init__(self, data: Data) -> None:
        super().__init__()
        low, high = (end.item() for end in data.y.aminmax())
        self._middle, self.span = (low + high) / 2, high - low
        self._add("raw_bend", torch.zeros(1), Range(-7, 7, 0, 2))

    def _apply_to(self, data: Data) -> tuple[Tensor, Tensor]:
        bent = self.bent(self.place(data.y))
        return self.span * bent.value, 1 / bent.flatness

    def place(self, y: Tensor) -> Tensor:
        """From −½ at the least result to ½ at the greatest."""
        return (y - self._middle) / self.span

    def bent(self, places: Tensor) -> Bent:
        return Bent(places, self.raw_bend)

    def undo(self, z: Tensor) -> tuple[Tensor, Tensor]:
        c = curvature_of(self.raw_bend).item()
        bent, slope = _tamed_exp(c / self.span * z, math.log1p(abs(c) / 2))
        return self._middle + self.span / c * bent, slope


def _tamed_exp(x: Tensor, top: float) -> tuple[Tensor, Tensor]:
    """exp(x) − 1 and its slope, carried on straight from a little past `top`, so that no prediction explodes."""
    inside = x.clamp(-300, top + _HEADROOM)
    slope = inside.exp()
    return inside.expm1() + (x - inside) * slope, slope


class ScaledPosterior(PreparedPosterior):
    """`inner`, a posterior on `scale`, with its median as the mean and its covariance to first order."""

    validation = "leave-one-out"

    def __init__(self, data: Data, scale: Scale, inner: Posterior) -> None:
        super().__init__(data)
        self._undo, self._inner = scale.undo, inner
        self.noise = inner.noise * self._undo(inner.data.y)[1].square().median().item()

    @shared
    def _undone(self, X: Tensor) -> Tensor:
        return torch.stack(self._undo(self._inner.mean(X)))

    def _slope(self, X: Tensor) -> Tensor:
        return self._undone(X)[1]

    def mean(self, X: Tensor) -> Tensor:
        return self._undone(X)[0].clone()

    def variance(self, X: Tensor) -> Tensor:
        return self._inner.variance(X) * self._slope(X).square()

    def covariance_with(self, A: Tensor) -> Callable[[Tensor], Tensor]:
        inner, slope = self._inner.covariance_with(A), self._slope(A)[:, None]
        return lambda B: inner(B).mul_(slope).mul_(self._slope(B))

    def noise_at(self, X: Tensor) -> Tensor:
        if not self.data.noise.isnan().any():
            return super().noise_at(X)
        return self._inner.noise_at(X) * self._slope(X).square()

    @property
    def lengthscales(self) -> Tensor:
        return self._inner.lengthscales

    def correlation(self, A: Tensor, B: Tensor) -> Tensor:
        return self._inner.correlation(A, B)

    def leave_one_out(self) -> HeldOut:
        return self.held_out

    @cached_property
    def held_out(self) -> HeldOut:
        mean, variance = self._inner.leave_one_out()
        mean, slope = self._undo(mean)
        return HeldOut(mean, variance * slope.square())

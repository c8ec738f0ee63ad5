"""Correlation as a function of squared, length-scaled distance s (Rasmussen and Williams 2006, section 4.2)."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor

from asktell.surrogates.core.compute import squared_distances_to

BITS = math.log2(math.e)  # exp2 and rsqrt take under half the time of exp and sqrt
_NEAR = 1e-12  # below this, a Taylor term is exact to float64's precision
# In bits. This floor keeps products of correlations out of the subnormal numbers, where arithmetic is far slower.
_FAINTEST = 86


class Profile(ABC):
    """The fast methods take t = `unit` · s + `offset`, which the matrix product for the distances gives for free."""

    slope_at_zero: float
    unit: float
    offset = 0.0

    @abstractmethod
    def value(self, s: Tensor) -> Tensor:
        """The correlation at s > 0."""

    @abstractmethod
    def with_slope(self, t: Tensor) -> tuple[Tensor, Tensor]:
        """The correlation, and its derivative in s over `slope_at_zero`. Overwrites `t`; not for autograd."""

    @abstractmethod
    def derivatives(self, s: Tensor) -> tuple[Tensor, Tensor]:
        """The first and the second in s."""

    def __call__(self, s: Tensor) -> Tensor:
        return self._at(self.unit * s + self.offset)

    def among(self, Z: Tensor) -> tuple[Tensor, Tensor]:
        """`with_slope` for each pair of the (..., n, F) points."""
        t = squared_distances_to(Z, self.unit, self.offset)(Z)
        t.diagonal(0, -2, -1).fill_(self.offset)
        return self.with_slope(t)

    def against(self, B: Tensor) -> Callable[[Tensor], Tensor]:
        """From (..., a, F) points to their (..., a, b) correlation with `B`."""
        arguments = squared_distances_to(B, self.unit, self.offset)
        return lambda A: self._at(arguments(A))

    def _at(self, t: Tensor) -> Tensor:
        """The correlation, with first and second derivatives that are right at zero distance too."""
        if not t.requires_grad:
            return self.with_slope(t)[0]
        s = t / self.unit
        return torch.where(s < _NEAR, 1 + self.slope_at_zero * s, self.value(s.clamp_min(_NEAR)))


def _decay(t: Tensor) -> tuple[Tensor, Tensor]:
    """−√t and 2 to that power. Rounding may have left `t` just below zero."""
    root = t.clamp_(1e-60, _FAINTEST**2).rsqrt()
    bits = torch.addcmul(t.new_zeros(()), t, root, value=-1, out=root)
    return bits, bits.exp2()


class Gaussian(Profile):
    slope_at_zero, unit = -1 / 2, -BITS / 2

    def value(self, s: Tensor) -> Tensor:
        return torch.exp(-s / 2)

    def with_slope(self, t: Tensor) -> tuple[Tensor, Tensor]:
        value = t.clamp_(-_FAINTEST, 0).exp2_()
        return value, value

    def derivatives(self, s: Tensor) -> tuple[Tensor, Tensor]:
        value = self.value(s.clamp(0, 120))
        return value / -2, value / 4


class RationalQuadratic(Profile):
    """(1 + s / 4)⁻²: a mixture of Gaussians of many length scales, which takes no exponential to work out."""

    slope_at_zero, unit, offset = -1 / 2, 1 / 4, 1.0

    def value(self, s: Tensor) -> Tensor:
        return (1 + s / 4).square().reciprocal()

    def with_slope(self, t: Tensor) -> tuple[Tensor, Tensor]:
        value = t.pow(-2)
        return value, torch.div(value, t, out=t)

    def derivatives(self, s: Tensor) -> tuple[Tensor, Tensor]:
        root = (1 + s / 4).reciprocal()
        return root**3 / -2, root**4 * (3 / 8)

    def _at(self, t: Tensor) -> Tensor:
        return t.pow_(-2)


class Matern52(Profile):
    slope_at_zero, unit = -5 / 6, 5 * BITS**2

    def value(self, s: Tensor) -> Tensor:
        r = torch.sqrt(5 * s)
        return (1 + r + 5 * s / 3) * torch.exp(-r)

    def with_slope(self, t: Tensor) -> tuple[Tensor, Tensor]:
        bits, decay = _decay(t)
        slope = torch.addcmul(decay, bits, decay, value=-1 / BITS, out=bits)
        return torch.addcmul(slope, t, decay, value=1 / (3 * BITS**2), out=t), slope

    def derivatives(self, s: Tensor) -> tuple[Tensor, Tensor]:
        r = torch.sqrt(5 * s.clamp(1e-24, 700))
        decay = torch.exp(-r)
        return -5 / 6 * (1 + r) * decay, 25 / 12 * decay


class Matern32(Profile):
    slope_at_zero, unit = -3 / 2, 3 * BITS**2

    def value(self, s: Tensor) -> Tensor:
        r = torch.sqrt(3 * s)
        return (1 + r) * torch.exp(-r)

    def with_slope(self, t: Tensor) -> tuple[Tensor, Tensor]:
        bits, decay = _decay(t)
        return torch.addcmul(decay, bits, decay, value=-1 / BITS, out=t), decay

    def derivatives(self, s: Tensor) -> tuple[Tensor, Tensor]:
        r = torch.sqrt(3 * s.clamp(_NEAR, 1200))
        decay = torch.exp(-r * (s > _NEAR))
        return -3 / 2 * decay, 9 / 4 * decay / r  # the second multiplies a product of distances, which cancels its pole


PROFILES: dict[str, Profile] = {"gaussian": Gaussian(), "matern52": Matern52(), "matern32": Matern32()}

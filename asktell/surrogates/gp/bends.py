"""The logarithmic stretch that a GP may learn for an input or for its response."""

import torch
from torch import Tensor


def curvature_of(raw: Tensor) -> Tensor:
    """c such that the slope of log(1 + ct) / c falls by exp(`raw`) from t = −½ to ½; never quite zero."""
    c = 2 * torch.tanh(raw / 2)
    return c.masked_fill(c.abs() < 1e-6, 2e-6)


class Bent:
    """log(1 + ct) / c for t from −½ to ½, and straight beyond, with c from `raw`.

    Attributes:
        flatness: One over the slope of `value` in t.
    """

    def __init__(self, t: Tensor, raw: Tensor) -> None:
        self._c, self._inside = curvature_of(raw), t.clamp(-0.5, 0.5)
        bent = self._c * self._inside
        self.flatness = bent + 1
        self._curve, self._beyond = torch.log1p(bent) / self._c, (t - self._inside) / self.flatness
        self.value = self._curve + self._beyond

    def by_raw(self, by_value: Tensor, axis: int, by_log_slope: Tensor | None = None) -> Tensor:
        """The derivative in `raw` of a loss, from those in `value` and in the log slope, summed along `axis`."""
        c, share = self._c, self._inside / self.flatness
        by_c = (share - self._curve).div_(c).addcmul_(self._beyond, share, value=-1).mul_(by_value)
        if by_log_slope is not None:
            by_c.addcmul_(by_log_slope, share, value=-1)
        total = by_c.sum(axis, keepdim=True)
        return torch.addcmul(total, total, c * c, value=-0.25)

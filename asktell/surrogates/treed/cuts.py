"""Axis-parallel cuts whose place is known only to lie between two runs, and the boxes that they make."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from asktell.surrogates.base import HeldOut

MOST_RUNS = 2000
_PROBES = 31  # for each gap; one less than a power of two, so that halving it again and again finds a probe
_NARROWEST = 1e-9


class Cut(NamedTuple):
    """A plane across `axis`, equally likely anywhere in the gap from `low` to `high`."""

    axis: int
    low: float
    high: float

    @property
    def middle(self) -> float:
        return (self.low + self.high) / 2

    @property
    def width(self) -> float:
        return self.high - self.low

    def above(self, X: Tensor) -> Tensor:
        """(m,) chance that each point is above the cut. The gap's ends count as outside it, for gradients too."""
        share = (X[:, self.axis] - self.low) / self.width
        return torch.where((share > 0) & (share < 1), share, share.detach().clamp(0, 1))

    def above_without(self, X: Tensor) -> Tensor:
        """(n,) chance that each of the runs `X` is above the cut, given only the others: their gap may be wider."""
        x = X[:, self.axis]
        upper = x > self.middle
        low, high = torch.full_like(x, self.low), torch.full_like(x, self.high)
        for end, side, sign in ((low, ~upper, -1), (high, upper, 1)):
            if side.sum() > 1:
                nearest, rows = torch.where(side, sign * x, torch.inf).topk(2, largest=False)
                end[rows[0]] = sign * nearest[1]
        return ((x - low) / (high - low)).clamp(0, 1)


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


def halves(low: Tensor, high: Tensor, cut: Cut) -> tuple[tuple[Tensor, Tensor], tuple[Tensor, Tensor]]:
    """The corners of the boxes below and above `cut`."""
    top, bottom = high.clone(), low.clone()
    top[cut.axis] = bottom[cut.axis] = min(max(cut.middle, float(low[cut.axis])), float(high[cut.axis]))
    return (low, top), (bottom, high)


def side_covariance(p: Tensor, q: Tensor) -> Tensor:
    """(a, b) covariance of being above a cut, for points whose chances of that are `p` and `q`: a Brownian bridge."""
    p, q = p.detach()[:, None], q.detach()  # it has a corner on the diagonal, so slopes are those within the sides
    return torch.minimum(p, q) - p * q


def log_density(y: Tensor, held_out: HeldOut) -> Tensor:
    """Of held-out results, up to a constant: Student's t on 4 degrees of freedom, so that no one surprise decides."""
    variance = held_out.variance + 1e-16
    return -0.5 * variance.log() - 2.5 * ((y - held_out.mean).square() / variance / 4).log1p()


def read_cut(entry: Iterable[float], width: int) -> Cut:
    """A cut from stored state; raises `ValueError` or `TypeError` if it is not one."""
    axis, low, high = entry
    if not (isinstance(axis, int) and 0 <= axis < width and np.isfinite([low, high]).all() and low < high):
        raise ValueError("not a cut")
    return Cut(axis, float(low), float(high))


def probes(cuts: Iterable[Cut], sample: Tensor) -> tuple[Tensor, Tensor]:
    """Points across each gap too narrow for the (r, D) `sample` to resolve, and the share of the cube each stands for.

    As candidates and as terms of an integral, they let a design go on halving a gap for as long as that pays.
    """
    points, shares = [sample[:0]], [sample[:0, 0]]
    for cut in dict.fromkeys(cuts):
        if _NARROWEST < cut.width < _PROBES / len(sample) / 4:
            across = sample[:_PROBES].clone()
            across[:, cut.axis] = sample.new_tensor(np.linspace(cut.low, cut.high, len(across) + 2)[1:-1])
            points.append(across)
            shares.append(sample.new_full((len(across),), cut.width / len(across)))
    return torch.cat(points), torch.cat(shares)

"""Cuts whose place is known only to lie between two runs, and the boxes that they make."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from asktell.surrogates.base import HeldOut

Points = TypeVar("Points", np.ndarray, Tensor)

MOST_RUNS = 2000
FEWEST_ASIDE = 2  # distinct values on each side of a break, which also rules out one-hot columns
_PROBES = 31  # for each gap; one less than a power of two, so that halving it again and again finds a probe
_NARROWEST = 1e-9


class Cut(NamedTuple):
    """A surface of constant `coordinate`, equally likely anywhere in the gap from `low` to `high`.

    Without a `tilt`, the coefficients of `terms`, it is a plane square to `axis`.
    """

    axis: int
    low: float
    high: float
    tilt: tuple[float, ...] = ()

    @staticmethod
    def terms(X: np.ndarray) -> np.ndarray:
        """(m, 2D) the centred inputs and their squares."""
        return np.hstack([X - 0.5, (X - 0.5) ** 2])

    def coordinate(self, X: Points) -> Points:
        """(m,) place of each point along the axis, allowing for the tilt."""
        x, width = X[:, self.axis], X.shape[1]
        for j in range(width if self.tilt else 0):  # term by term, so that a point's value never depends on its company
            if self.tilt[j] or self.tilt[width + j]:
                x = x + (X[:, j] - 0.5) * (self.tilt[j] + self.tilt[width + j] * (X[:, j] - 0.5))
        return x

    @property
    def middle(self) -> float:
        return (self.low + self.high) / 2

    @property
    def width(self) -> float:
        return self.high - self.low

    def above(self, X: Tensor) -> Tensor:
        """(m,) chance that each point is above the cut. The gap's ends count as outside it, for gradients too."""
        share = (self.coordinate(X) - self.low) / self.width
        return torch.where((share > 0) & (share < 1), share, share.detach().clamp(0, 1))

    def above_without(self, X: Tensor) -> Tensor:
        """(n,) chance that each of the runs `X` is above the cut, given only the others: their gap may be wider."""
        x = self.coordinate(X)
        if self.tilt:  # any run that holds the surface in place could swing it either way
            return torch.where((x - self.middle).abs() < 0.501 * self.width, 0.5, self.above(X))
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


def read_cut(entry: Any, width: int) -> Cut:
    """A cut from stored state; raises `ValueError` or `TypeError` if it is not one."""
    axis, low, high, tilt = entry
    if not (isinstance(axis, int) and 0 <= axis < width and np.isfinite([low, high, *tilt]).all()):
        raise ValueError("not a cut")
    if low >= high or len(tilt) not in (0, 2 * width):
        raise ValueError("not a cut")
    return Cut(axis, float(low), float(high), tuple(tilt))


def probes(cuts: Iterable[Cut], sample: Tensor) -> tuple[Tensor, Tensor]:
    """Points across each gap too narrow for the (r, D) `sample` to resolve, and the share of the cube each stands for.

    As candidates and as terms of an integral, they let a design go on halving a gap for as long as that pays.
    """
    points, shares = [sample[:0]], [sample[:0, 0]]
    for cut in dict.fromkeys(cuts):
        if _NARROWEST < cut.width < _PROBES / len(sample) / 4:
            across = sample[:_PROBES].clone()
            places = sample.new_tensor(np.linspace(cut.low, cut.high, len(across) + 2)[1:-1])
            across[:, cut.axis] = places - (cut.coordinate(across) - across[:, cut.axis])
            points.append(across[(across[:, cut.axis] - 0.5).abs() <= 0.5])
            shares.append(sample.new_full((len(points[-1]),), cut.width / len(across)))
    return torch.cat(points), torch.cat(shares)

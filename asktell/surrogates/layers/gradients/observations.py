"""The derivatives that a fit is given: all of them, or past a limit those along the directions that matter most."""

from typing import NamedTuple

import torch
from torch import Tensor

from asktell.surrogates.core.data import Data

MOST_OBSERVED = 6000  # results and derivatives in one solve; a limit on memory, as its matrix then takes 290 MB


class Derivatives(NamedTuple):
    """Of the m runs `rows` along the (D, q) `directions`: (m, q) `values`, which are zero where not `known`."""

    rows: Tensor
    directions: Tensor
    values: Tensor
    known: Tensor

    @classmethod
    def of(cls, data: Data, directions: Tensor) -> "Derivatives":
        assert data.gradient is not None
        known = data.gradient.isnan().to(directions) @ directions.abs() == 0
        rows = known.any(1).nonzero()[: (MOST_OBSERVED - len(data.y)) // directions.shape[1], 0]
        return cls(rows, directions, ((data.gradient.nan_to_num() @ directions) * known)[rows], known[rows])


def directions_of(data: Data) -> Tensor:
    """(D, q) the axes along which any derivative is known; or if those are too many, the active subspace."""
    assert data.gradient is not None
    known = ~data.gradient.isnan()
    axes = torch.eye(known.shape[1], dtype=data.X.dtype, device=data.X.device)[:, known.any(0)]
    room = max((MOST_OBSERVED - len(data.y)) // int(known.any(1).sum()), 1)
    if room >= axes.shape[1]:
        return axes
    if known[known.any(1)][:, known.any(0)].all():
        return axes @ active_subspace(data.gradient.nan_to_num() @ axes, room)
    return axes[:, (data.gradient.nan_to_num() @ axes).square().sum(0).topk(room).indices]  # a mix needs them all


def active_subspace(gradients: Tensor, count: int) -> Tensor:
    """(D, count) the directions along which the (n, D) `gradients` are largest (Constantine 2015)."""
    return torch.linalg.eigh(gradients.T @ gradients)[1].flip(1)[:, :count]

"""Fits for many columns of results at once, such as a field's principal components, the largest first.

Columns of like size vary alike, so each band of them shares its hyperparameters.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from asktell.surrogates.base import Data, Posterior
from asktell.surrogates.gp.columns import ColumnsModel, ColumnsPosterior
from asktell.surrogates.gp.fitting import COLD_RUNS
from asktell.surrogates.gp.kernels import DenseKernel
from asktell.surrogates.stack.members import MEMBERS
from asktell.surrogates.stack.weights import stacking_weights, without_slight

KERNELS = {name: MEMBERS[name].kernel for name in ("bent product", "bent oblique")}
_EDGES = (0, 2, 6, 14)
_SEARCHED = 32  # columns
_SAY = 3  # the most that a band counts for, in columns: they are not independent
_HEDGE = 0.2  # imagined residuals for each real one


@dataclass(frozen=True, eq=False)
class Band:
    """A weighted blend of models of c columns.

    Attributes:
        means: From (m, D) points to the (m, c) means.
        posterior: Gives the covariance, which is that of each column but for its factor in `sizes`.
        residuals: (n, c) held out.
        scale: For one column that a whole surrogate has fitted, its size over that of the posterior's data.
    """

    means: Callable[[Tensor], Tensor]
    posterior: Posterior
    residuals: Tensor
    scale: float = 0.0

    @cached_property
    def sizes(self) -> Tensor:
        return self.residuals.square().mean(0) / self.posterior.leave_one_out().variance.mean().clamp_min(1e-300)

    def variance(self, X: Tensor) -> Tensor:
        """(m,) with the inferred noise, which in a small column is mostly detail that the runs do not resolve."""
        return self.posterior.variance(X) + self.posterior.noise


def band_of(posterior: Posterior, scale: Tensor) -> Band:
    """One column, which is `scale` times the data of `posterior`."""
    residuals = posterior.optimism * scale * posterior.validated.residuals[:, None]
    return Band(lambda X: scale * posterior.mean(X)[:, None], posterior, residuals, float(scale))


def fit_bands(data: Data, Y: Tensor, first: int, warm: Any, cold: bool) -> tuple[list[Band], dict[str, Any]]:
    """Bands of the (n, c) columns `Y` from the `first` on, and plain JSON for the next `warm`."""
    if first == Y.shape[1]:
        return [], {}
    edges = [first, *(edge for edge in _EDGES if first < edge < Y.shape[1]), Y.shape[1]]
    parts, sizes = [slice(*ends) for ends in pairwise(edges)], Y[:, :_SEARCHED].norm(dim=0)
    says = Y.new_zeros(len(parts), len(sizes))
    for say, part in zip(says, parts, strict=True):
        say[part] = sizes[part] / sizes[part].sum() * min(len(sizes[part]), _SAY)
    members: list[list[ColumnsPosterior]] = [[] for _ in parts]
    state = {}
    for name, kernel in KERNELS.items():
        earlier = warm.get(name) if isinstance(warm, dict) else None
        state[name] = _search(kernel, data, Y[:, :_SEARCHED] / sizes, says, earlier, cold).tolist()
        for found, vector, part, say in zip(members, state[name], parts, says.sum(1).tolist(), strict=True):
            (model := ColumnsModel(kernel, data)).load(np.array(vector))
            with suppress(ArithmeticError):
                found.append(ColumnsPosterior(model, data, Y[:, part]))
                found[-1].optimism = math.exp(min(len(vector) / (say * len(Y)), 1))
    if not all(members):
        raise ArithmeticError("no kernel could be fitted to the components")
    return list(map(_blend, members)), state


def _search(
    kernel: Callable[[int, Data], DenseKernel], data: Data, Y: Tensor, says: Tensor, warm: Any, cold: bool
) -> np.ndarray:
    """(B, P) each band's hyperparameters."""
    model = ColumnsModel(kernel, data)
    starts = np.tile(model.start, (len(says), 1))
    if len(Y) < 3:
        return starts
    try:
        starts = starts if cold else np.array(warm, dtype=float).reshape(-1, len(model.start))[range(len(says))]
    except (IndexError, TypeError, ValueError):
        cold = True
    rows = np.sort(np.random.default_rng(data.seed).permutation(len(Y))[:COLD_RUNS])
    return model.search_shared(data.subset(rows), Y[rows], says, starts, 50 if cold else 15)[1]


def _blend(members: list[ColumnsPosterior]) -> Band:
    residuals = torch.stack([member.optimism * member.residuals for member in members], -1)
    weights = blend_weights(residuals.flatten(0, 1))
    kept = [(weight, member) for weight, member in zip(weights.tolist(), members, strict=True) if weight]
    return Band(
        lambda X: torch.stack([weight * member.means(X) for weight, member in kept]).sum(0),
        members[int(weights.argmax())],
        residuals @ weights,
    )


def blend_weights(residuals: Tensor) -> Tensor:
    """(k,) for k models, from their (N, k) held-out residuals, of which only the cross products matter."""
    values, vectors = np.linalg.eigh((residuals.T @ residuals).cpu().numpy())
    root = np.sqrt(values.clip(0) / (values.max() or 1))[:, None] * vectors.T
    return residuals.new_tensor(without_slight(stacking_weights(root, hedge=_HEDGE * len(root))))


def column_data(data: Data, column: Tensor, warm: Any) -> tuple[Data, Tensor]:
    """One column as the data of a scalar fit, and what it was divided by."""
    scale = column.std(correction=0)
    return replace(data, y=column / scale, offset=0.0, scale=1.0, log=False, logs=None, warm=warm), scale

"""Run where the variance, integrated over the space, falls most."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from asktell.criteria.base import Context, Scorer
from asktell.criteria.conditioned import Conditioned, Tracked
from asktell.errors import InputError
from asktell.surrogates import Posterior


@dataclass(frozen=True, kw_only=True)
class ALC:
    """The fall in mean variance that a run brings (Cohn 1996), also known as IMSE.

    Args:
        weight: How much accuracy matters: a function from (r, d) points in the user's units to r numbers ≥ 0.
        reference: (r, d) points in the user's units to average over, in place of the whole space.
    """

    name: ClassVar[str] = "alc"
    weight: Callable[[np.ndarray], Any] | None = None
    reference: Any = None

    def scorer(self, posterior: Posterior, context: Context) -> Scorer:
        reference, weights = context.reference, context.weights
        if self.reference is not None:
            reference = context.unit(self.reference)
            weights = reference.new_full((len(reference),), 1 / len(reference))
        if self.weight is not None:
            own = np.asarray(self.weight(context.inputs(reference)), dtype=float)
            if own.shape != weights.shape or not (np.isfinite(own).all() and own.min() >= 0 and own.any()):
                raise InputError("ALC's weight must give one finite number a point, none negative and not all zero.")
            weights = weights * weights.new_tensor(own)
        return VarianceReduction(posterior, reference, weights)


class VarianceReduction(Scorer):
    """Σ w(z) C(z, x)² / (C(x, x) + noise) over the `reference` points z."""

    across = True

    def __init__(self, posterior: Posterior, reference: Tensor, weights: Tensor) -> None:
        self.conditioned = Conditioned(posterior)
        self._reference = Tracked(self.conditioned, reference)
        self._weights = weights
        self._kept: tuple[Tracked, Tensor, int] | None = None

    def score(self, X: Tensor) -> Tensor:
        if self._kept is not None and self._kept[0].X is X:
            points, cross, applied = self._kept
        else:
            points, cross, applied = Tracked(self.conditioned, X), self._reference.covariance_with(X), 0
        cross.addmm_(self._reference.rows[applied:].T, points.rows[applied:], alpha=-1)
        if not X.requires_grad:
            self._kept = points, cross, len(points.rows)
        return self._worth(cross, points)

    def _worth(self, cross: Tensor, points: Tracked) -> Tensor:
        """(m,) from the (r, m) covariance of the reference points with `points`."""
        # A few rows at a time, so that their squares never leave the cache.
        parts = zip(self._weights.split(32), cross.split(32), strict=True)
        squares = torch.stack([weights @ rows.square() for weights, rows in parts]).sum(0)
        return squares / (points.variance + points.noise)

    def commit(self, X: Tensor) -> None:
        self.conditioned.commit(X)

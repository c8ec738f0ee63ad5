"""The default: integrated variance, weighted toward where the surrogate has been wrong."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from asktell.criteria.alc import variance_reduction
from asktell.criteria.base import Context, Scorer
from asktell.surrogates import Posterior
from asktell.surrogates.core.remembered import Remembered


@dataclass(frozen=True)
class Auto:
    """ALC (Cohn 1996) weighted by the squared standardised held-out residuals of the nearest runs.

    A point estimate's variance ignores where the response is hard, and a deep kernel's can be large where every run has
    been flat. This weight corrects both. A model that may have the response's very form wrong leaves a share of the
    runs to fill the space.
    """

    name: ClassVar[str] = "auto"

    def scorer(self, posterior: Posterior, context: Context) -> Scorer:
        weights = context.weights * posterior.variance_scale(context.reference)
        scorer = variance_reduction(posterior, context.reference, weights)
        if not posterior.exploration:
            return scorer
        return Exploring(
            scorer, posterior, context.reference, context.weights, posterior.exploration, context.space.level_columns
        )


class Exploring(Scorer):
    """`scorer`, but for a share of the runs, which lower the mean square distance from `reference` to a run instead.

    That distance leaves out the `ignored` columns.
    """

    def __init__(
        self,
        scorer: Scorer,
        posterior: Posterior,
        reference: Tensor,
        weights: Tensor,
        share: float,
        ignored: Sequence[int] = (),
    ) -> None:
        counted = reference.new_tensor([column not in ignored for column in range(reference.shape[1])])
        self._distances = lambda X: torch.cdist(reference * counted, X * counted)
        self._scorer, self._share, self._weights = scorer, share, weights
        self.smooth, self.apart, self.across = scorer.smooth, scorer.apart, scorer.across
        self._squares = Remembered(lambda X: self._distances(X).square())
        self._reference, self._runs = reference, len(posterior.data.y)
        self._nearest = self._distances(posterior.data.X).amin(1).square()

    def score(self, X: Tensor) -> Tensor:
        if math.floor((self._runs + 1) * self._share) == math.floor(self._runs * self._share):
            return self._scorer.score(X)
        return self._filling(X)

    def _filling(self, X: Tensor) -> Tensor:
        return self._weights @ (self._nearest[:, None] - self._squares(X)).clamp_min(0)

    def commit(self, X: Tensor) -> None:
        self._runs += len(X)
        self._nearest = torch.minimum(self._nearest, self._distances(X).amin(1).square())
        self._scorer.commit(X)

    def suggest(self) -> Tensor | None:
        own = self._scorer.suggest()
        return None if own is None else torch.cat([own, self._reference[:256]])

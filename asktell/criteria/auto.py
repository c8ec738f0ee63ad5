"""The default: integrated variance, weighted toward where the surrogate has been wrong."""

import math
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from asktell.criteria.alc import VarianceReduction
from asktell.criteria.base import Context, Scorer
from asktell.criteria.remembered import Remembered
from asktell.surrogates import Posterior


@dataclass(frozen=True)
class Auto:
    """ALC (Cohn 1996) weighted by the squared standardised held-out residuals of the nearest runs.

    A stationary model's variance ignores where the response is hard; this weight does not. A model that may have the
    response's very form wrong leaves a share of the runs to fill the space.
    """

    name: ClassVar[str] = "auto"

    def scorer(self, posterior: Posterior, context: Context) -> Scorer:
        weights = context.weights * posterior.hardness(context.reference)
        scorer = VarianceReduction(posterior, context.reference, weights)
        return _Exploring(scorer, posterior, context) if posterior.exploration else scorer


class _Exploring(Scorer):
    """`scorer`, but for a share of the runs, which lower the mean square distance to the nearest run instead."""

    def __init__(self, scorer: Scorer, posterior: Posterior, context: Context) -> None:
        self._scorer, self._share, self._weights = scorer, posterior.exploration, context.weights
        self._squares = Remembered(lambda X: torch.cdist(context.reference, X).square())
        self._reference, self._runs = context.reference, len(posterior.data.y)
        self._nearest = torch.cdist(self._reference, posterior.data.X).amin(1).square()

    def score(self, X: Tensor) -> Tensor:
        if math.floor((self._runs + 1) * self._share) == math.floor(self._runs * self._share):
            return self._scorer.score(X)
        return self._weights @ (self._nearest[:, None] - self._squares(X)).clamp_min_(0)

    def commit(self, X: Tensor) -> None:
        self._runs += len(X)
        self._nearest = torch.minimum(self._nearest, torch.cdist(self._reference, X).amin(1).square())
        self._scorer.commit(X)

"""The default: integrated variance, weighted toward where the surrogate has been wrong."""

from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor

from asktell.criteria.alc import VarianceReduction
from asktell.criteria.base import Context, Scorer
from asktell.surrogates import Posterior
from asktell.surrogates.local_error import LocalError


@dataclass(frozen=True)
class Auto:
    """ALC (Cohn 1996) weighted by the squared standardised leave-one-out residuals of the nearest runs.

    A stationary model's variance ignores where the response is hard; this weight does not. On the stack it also
    counts the members' disagreement.
    """

    name: ClassVar[str] = "auto"

    def scorer(self, posterior: Posterior, context: Context) -> Scorer:
        hardness = getattr(posterior, "hardness", None) or LocalError(posterior)
        scorer = VarianceReduction(posterior, context.reference, context.weights * hardness(context.reference))
        if (unbroken := getattr(posterior, "unbroken", None)) is None:
            return scorer
        return _InTurn([scorer, self.scorer(unbroken, context)], len(posterior.data.y))


class _InTurn(Scorer):
    """Lets a model with a break and one without choose by turns.

    Left alone, the first would only narrow its gaps, where any result agrees with it, and never learn that it is wrong.
    """

    def __init__(self, scorers: list[Scorer], runs: int) -> None:
        self._scorers, self._runs = scorers, runs

    def score(self, X: Tensor) -> Tensor:
        return self._scorers[self._runs % len(self._scorers)].score(X)

    def commit(self, X: Tensor) -> None:
        self._runs += len(X)
        for scorer in self._scorers:
            scorer.commit(X)

"""The default: integrated variance, weighted toward where the surrogate has been wrong."""

from dataclasses import dataclass
from typing import ClassVar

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
        return VarianceReduction(posterior, context.reference, context.weights * hardness(context.reference))

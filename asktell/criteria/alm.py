"""Run where the surrogate is least sure."""

from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor

from asktell.criteria.base import Context, Scorer
from asktell.criteria.conditioned import Conditioned
from asktell.surrogates import Posterior


@dataclass(frozen=True)
class ALM:
    """The posterior variance (MacKay 1992); the MSE criterion of Mohammadi et al. (2022)."""

    name: ClassVar[str] = "alm"

    def scorer(self, posterior: Posterior, context: Context) -> Scorer:
        return _Variance(posterior)


class _Variance(Scorer):
    smooth = apart = True

    def __init__(self, posterior: Posterior) -> None:
        self._conditioned = Conditioned(posterior)

    def score(self, X: Tensor) -> Tensor:
        return self._conditioned.variance(X)

    def commit(self, X: Tensor) -> None:
        self._conditioned.commit(X)

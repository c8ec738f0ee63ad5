"""The default surrogate: several GPs, weighted by how well they predict runs that they have not seen."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from torch import Tensor

from asktell.surrogates.base import Data, Posterior
from asktell.surrogates.breaks import fit_if_broken
from asktell.surrogates.breaks.sided import SidedPosterior
from asktell.surrogates.gp import GP
from asktell.surrogates.stack.posterior import StackPosterior
from asktell.surrogates.stack.review import stationary_stack
from asktell.surrogates.stack.weights import stacking_weights

_BESIDE_A_BREAK = 1 / 3  # of the runs fill the space, as there may be another
_POOR = 0.05  # the median held-out error, over the results' spread, of a fit that may be taking wiggles for noise
_WHILE_POOR = 2 / 3  # of the runs then fill a line. With more inputs it is less, as filling resolves little there


@dataclass(frozen=True)
class Stack:
    """Stacked regression (Breiman 1996) of exact GPs on their cross-fitted residuals.

    A GP across breaks joins them when the data show one.
    """

    name: ClassVar[str] = "auto"
    hedged: ClassVar[bool] = True
    banded: ClassVar[bool] = True
    threadsafe: ClassVar[bool] = True

    def fit(self, data: Data) -> Posterior:
        if len(data.y) < 4 or not data.y.any():
            return GP().fit(data)
        warm = data.warm if isinstance(data.warm, dict) else {}
        stack = stationary_stack(replace(data, warm=warm))
        broken = fit_if_broken(replace(data, warm=warm.get("broken")), stack)
        if broken and "broken" in (both := _WithBreaks(stack, broken)).members:
            return both
        if (stack.validated.residuals.square() - data.noise.nan_to_num()).median() > _POOR**2:
            stack.exploration = _WHILE_POOR / data.X.shape[1]
        return stack


class _WithBreaks(StackPosterior):
    """The stationary stack and the GP across breaks, weighed by their errors over the space."""

    exploration = _BESIDE_A_BREAK
    _RUNNER_UP = 0.0
    _stepped = False  # the breaks account for the steps

    def __init__(self, stationary: StackPosterior, broken: SidedPosterior) -> None:
        self._broken, self._roots = broken, broken.relevance.sqrt().cpu().numpy()[:, None]
        super().__init__(stationary.data, {"stationary": stationary, "broken": broken})
        self.state = stationary.state | {"broken": broken.state}

    def _weigh(self, rows: np.ndarray) -> np.ndarray:
        return stacking_weights((self._roots * self._residuals)[rows])

    def error_variance(self, X: Tensor) -> Tensor:
        return super().error_variance(X).maximum(self._broken.error_variance(X) * self._weights[1])

"""The blend for runs that were laid out as a grid or as sweeps, whose held-out errors are a poor guide.

Leaving out a level doubles the gap, so it tests a much harder task than the real one, on a handful of numbers. And no
run of a one-at-a-time study tests an interaction at all.
"""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from asktell.surrogates.base import Data, Posterior
from asktell.surrogates.gp.fitting import Fit
from asktell.surrogates.layout import levels_of
from asktell.surrogates.stack.posterior import StackPosterior, between_runs
from asktell.surrogates.stack.weights import stacking_weights
from asktell.surrogates.unexplored import Unexplored

# The members that take part, and their prior weights. A doubled gap is hardest on the plain Gaussian kernels.
VOTES = {"smooth": 3, "product": 3} | dict.fromkeys(
    [
        "plain",
        "rough",
        "rough oblique",
        "bent",
        "bent oblique",
        "bent product",
        "quadratic",
        "power law",
        "two scales",
        "plane",
    ],
    1,
)
_HEDGE = 0.5  # imagined runs for each real one
_EVIDENCE = 0.7  # how much the log likelihood for each run counts
_UNTESTED = 0.05  # the mean square error of any member where interactions are unseen
_DOUBLED_GAP = 6.0  # how much leaving out a level raises the mean square error, on the safe side
_NO_CURVE_LEFT = 60.0  # and leaving out one of only three
_LEEWAY = 0.5  # of the usual squared distance from the rest, at which a member loses half its weight


def is_swept(data: Data) -> bool:
    return bool(levels_of(data) or Unexplored(data).blind)


class SweptPosterior(StackPosterior):
    """Spreads the weight more widely, but not to members that stray from the others between the runs."""

    def __init__(self, data: Data, fitted: dict[str, Posterior], fits: Mapping[str, Fit]) -> None:
        self._means = torch.stack([member.mean(between_runs(data)) for member in fitted.values()], 1).cpu().numpy()
        self._levelled, self._priors = bool(levels_of(data)), np.ones(len(fitted))
        if self._levelled:
            losses = np.array([fits[name].charged_loss for name in fitted])
            self._priors = np.exp(-_EVIDENCE * (losses - losses.min())) * [VOTES[name] for name in fitted] + 1e-100
        super().__init__(data, fitted)

    def _weigh(self, rows: np.ndarray) -> np.ndarray:
        unseen = 0.0 if self._levelled else _UNTESTED
        weights = self._priors * stacking_weights(self._residuals[rows], unseen, hedge=_HEDGE * rows.sum())
        if not self._levelled:
            return weights
        weights /= weights.sum()
        order = self._means.argsort(1)
        middle = (weights[order].cumsum(1) < 0.5).sum(1, keepdims=True)
        strays = self._strays(np.take_along_axis(self._means, np.take_along_axis(order, middle, 1), 1)[:, 0])
        return weights / (strays + _LEEWAY * np.median(strays))

    def _strays(self, centre: np.ndarray) -> np.ndarray:
        return np.square(self._means - centre[:, None]).mean(0) + 1e-30

    def _factor(self, X: Tensor) -> Tensor:
        return self.validated.factor(X) * self._correction

    @cached_property
    def _correction(self) -> float:
        """Brings the mean square error to the geometric mean of three estimates, as each can be far out alone."""
        if not self._levelled or len(self._weights) == 1:
            return 1.0
        between = between_runs(self.data)
        own = (self.validated.factor(between) * self.variance(between)).mean().item() + 1e-30
        say = (1 - self._weights) * (np.square(self._residuals).mean(0) + 1e-30) ** -0.25
        say[self._weights.argmax()] = 0
        others = np.exp(np.average(np.log(self._strays(self._means @ self._weights)), weights=say))
        fewest = min(level.max() + 1 for level in levels_of(self.data).values())
        held_out = self.validated.residuals.square().mean().item() / (_DOUBLED_GAP if fewest > 3 else _NO_CURVE_LEFT)
        return float(min(own, held_out) * others * held_out) ** (1 / 3) / own

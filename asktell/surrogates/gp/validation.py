"""Predictions of the runs that owe nothing to their results, not even through the hyperparameters."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from asktell.surrogates.core.data import Data, HeldOut
from asktell.surrogates.core.layout import levels_of
from asktell.surrogates.core.noise import Noise
from asktell.surrogates.core.posterior import Posterior
from asktell.surrogates.core.wrappers import Wrapper
from asktell.surrogates.gp.posterior import GPPosterior
from asktell.surrogates.gp.solve import Groups

_MOST_TESTED = 2048  # runs on the tracks that scale the variance; a limit on time
_MOST_WEIGHED = 1024  # runs whose residuals give a local factor; a limit on time
_SHRINKAGE = 0.1  # of that factor toward the overall one. At a half, asked runs went astray


class Folds(NamedTuple):
    """Each run's (n,) `fold`; and its `track`, if the runs lie on any. A track is never divided."""

    fold: Tensor
    track: np.ndarray | None = None

    @classmethod
    def of(cls, data: Data, count: int, track: np.ndarray | None) -> "Folds":
        numbers = np.arange(len(data.y)) if track is None else track
        return cls(torch.as_tensor(numbers % count, device=data.X.device), track)

    def seen(self, count: int) -> Tensor:
        """(count, n) the runs outside each fold; all, if too few are."""
        seen = self.fold != torch.arange(count, device=self.fold.device)[:, None]
        return seen | (seen.sum(1, keepdim=True) < 2)

    def among(self, rows: Tensor) -> "Folds":
        return Folds(self.fold[rows], None if self.track is None else self.track[rows.cpu().numpy()])


class CrossValidated(Wrapper):
    """`gp`, with run i predicted by its fold's chain among `judges()`, whose hyperparameters never saw it.

    If it is `calibrated`, as a mixture of samples is, its own variance stands for `std`, and the residuals only weigh
    it in the estimate of the error and in the design. If not, they scale `std` too.

    There is one exception. Runs along tracks, and derivatives, mostly show how smooth the response is nearby, so the
    likelihood takes too little notice of the gaps. The errors on whole tracks or runs, held out, may then raise it.
    """

    def __init__(
        self, gp: GPPosterior, judges: Callable[[], GPPosterior], folds: Folds, calibrated: bool = False
    ) -> None:
        self.judges, self.fold = judges, folds.fold
        self._tracks = _tracks(folds.track)
        self._dense = bool(self._tracks) or gp.derivative_errors is not None
        self.inflation = self._across_gaps() if calibrated and self._dense else 1.0
        self.gp = gp if self.inflation == 1 else gp.inflated(self.inflation)
        super().__init__(self.gp)
        self._calibrated = calibrated

    def _across_gaps(self) -> float:
        """The factor on a chain's variance, at least one, with which its 95% intervals hold as much of its fold."""
        judges, groups = self.judges(), self._tracks[:: 1 + len(self.fold) // _MOST_TESTED]
        tested = np.concatenate([rows for rows, _ in groups]) if groups else np.arange(len(self.fold))
        rows = torch.as_tensor(tested, device=self.fold.device)
        mean, variance = (part[self.fold[rows], rows] for part in judges.held_out_by_component(groups))
        return inflation_for((judges.data.y[rows] - mean).square() / variance.clamp_min(1e-200))

    def leave_one_out(self) -> HeldOut:
        return self._held_out

    @cached_property
    def _held_out(self) -> HeldOut:
        judges = self.judges()
        mean, variance = judges.judged(judges.held_out_by_component(self.groups), self.fold)
        return HeldOut(mean, variance if self._calibrated else self.in_sample().variance)

    @cached_property
    def groups(self) -> Groups:
        return self._tracks or _levels(self.gp)

    def in_sample(self) -> HeldOut:
        """As `gp` itself predicts the runs left out. Its hyperparameters saw them, which about halves the errors."""
        return self.gp.mixed(*self.gp.held_out_by_component(self.groups))

    def errors_left_out(self) -> Tensor:
        if not self._calibrated:
            return Posterior.errors_left_out(self)
        return (self.gp.leave_one_out().variance - Noise(self.data).declared).clamp_min(0)

    def variance_scale(self, X: Tensor) -> Tensor:
        """From these residuals, and not from those of `gp`."""
        # A grid's held-out level is no guide to the gaps between its levels.
        if not self._calibrated or self.data.averages or self._dense or len(self.fold) > _MOST_WEIGHED or self.groups:
            return Posterior.variance_scale(self, X)
        return self.calibrator.scale(X, _SHRINKAGE)


def inflation_for(squares: Tensor) -> float:
    """The factor on a variance, at least one, with which its 95% intervals hold 95% of these standardised `squares`."""
    return max(squares.quantile(0.95).item() / 1.96**2, 1.0)


def _tracks(track: np.ndarray | None) -> Groups:
    if track is None:
        return []
    return [(rows, rows >= 0) for rows in (np.flatnonzero(track == k) for k in np.flatnonzero(np.bincount(track) > 1))]


def _levels(gp: GPPosterior) -> Groups:
    """On a grid the gaps lie between the values of an input. The runs at one go together, and each tests one input."""
    inputs = list(levels_of(gp.data).values())
    tested = np.random.default_rng(0).permutation(len(gp.data.y)) % max(len(inputs), 1)
    groups = [(np.flatnonzero(value == k), j) for j, value in enumerate(inputs) for k in np.unique(value)]
    return [(rows, tested[rows] == j) for rows, j in groups]

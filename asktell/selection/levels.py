"""Runs at the levels of a `Fidelity`: a first design split among them, and scores for each unit of cost."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from asktell.criteria import Scorer
from asktell.emulation.emulator import Emulator
from asktell.space import Space
from asktell.space.designs import spread
from asktell.study import Formula
from asktell.study.runs.table import LIVE, Table
from asktell.surrogates import Posterior
from asktell.surrogates.core.remembered import Remembered

_PATIENCE = 10  # failed runs
_UNRESOLVED = 0.6  # held-out error, over the results' spread
_TRIAL_SHARE, _TRIAL = 0.25, 2.0  # the most that an unresolved level is given: of all that is spent, and in finest runs


def split_design(space: Space, points: Callable[[int], np.ndarray], size: int) -> np.ndarray:
    """`size` runs. Each level takes the most spread of the cheaper one's `points`, and all come in step."""
    assert space.fidelity is not None
    counts = space.fidelity.split(size)
    places, runs, turns = points(int(counts.max())), [], []
    for level, count in sorted(enumerate(counts.tolist()), key=lambda pair: -pair[1]):
        if count < len(places):
            unit = space.to_unit(places)
            order = np.argsort(np.linalg.norm(unit - unit.mean(0), axis=1), kind="stable")
            places = places[order][spread(unit[order], unit[:0], count)]
        runs.append(space.at_levels(places, [level]))
        turns.append((np.arange(len(places)) + 0.5 + 0.01 * level) / max(len(places), 1))
    X = np.concatenate(runs)[np.argsort(np.concatenate(turns), kind="stable")]
    return X[space.feasible(X)]


def working_levels(table: Table) -> list[int]:
    """All but the cheap levels that have only ever failed, and often."""
    space = table.settings.space
    ranks, worked, levels = space.ranks(table.X), ~np.isnan(table.usable).all(1), range(len(space.level_columns))
    failures = np.bincount(ranks[table.tried.any(1) & ~worked], minlength=len(levels))
    return [each for each in levels if each == levels[-1] or failures[each] < _PATIENCE or worked[ranks == each].any()]


def owed_to_cheapest(table: Table, emulator: Emulator) -> int:
    """Runs that the cheapest level is due, if it cannot yet be predicted: only then can its use be judged."""
    space = table.settings.space
    assert space.fidelity is not None
    costs, live = list(space.fidelity.costs.values()), np.isin(table.status, LIVE)
    for posterior, kind in zip(emulator.posteriors, table.settings.kinds, strict=True):
        if posterior is None or kind.shape or isinstance(kind, Formula):
            continue
        if (own := posterior.data.X[:, space.level_columns[0]] > 0.5).sum() < 3:
            continue
        y = posterior.data.y[own]
        if (y - posterior.leave_one_out().mean[own]).square().mean() > _UNRESOLVED**2 * y.var():
            allowed = min(_TRIAL_SHARE * table.spent(LIVE), _TRIAL * costs[-1])
            return max(int(allowed / costs[0]) - int((space.ranks(table.X[live]) == 0).sum()), 0)
    return 0


def among(space: Space, X: np.ndarray, levels: Sequence[int] | None) -> np.ndarray:
    """The rows of `X` that are at one of the `levels`, if any are given."""
    return X if levels is None else X[np.isin(space.ranks(X), levels)]


class PerCost(Scorer):
    """`scorer` over the cost of the run, in logarithms.

    A scorer that does not see `across` levels scores the same point at the finest, times the share of the variance
    there that the run would explain (Huang, Allen, Notz and Miller 2006).
    """

    log = True

    def __init__(self, scorer: Scorer, posterior: Posterior, space: Space) -> None:
        assert space.fidelity is not None
        self._scorer, self._posterior, self._columns = scorer, posterior, space.level_columns
        self.smooth, self.apart, self.exchange = scorer.smooth, scorer.apart, scorer.exchange
        self.across = scorer.across
        self._costs = posterior.data.X.new_tensor(list(space.fidelity.costs.values()))
        self._finest, self._shares = Remembered(self._at_finest), Remembered(self._share)

    def _at_finest(self, X: Tensor) -> Tensor:
        X = X.clone()
        X[:, self._columns[:-1]], X[:, self._columns[-1]] = 0, 1
        return X

    def _share(self, X: Tensor) -> Tensor:
        posterior, finest = self._posterior, self._at_finest(X := X.detach())
        cross = torch.cat(
            [posterior.covariance(a, b).diagonal() for a, b in zip(X.split(256), finest.split(256), strict=True)]
        )
        share = cross.square() / ((posterior.variance(X) + posterior.noise_at(X)) * posterior.variance(finest) + 1e-300)
        return torch.where(X[:, self._columns[-1]] > 0.5, 1, share.clamp(1e-12, 1))

    def score(self, X: Tensor) -> Tensor:
        score = in_logs(self._scorer, X if self._scorer.across else self._finest(X))
        costs = self._costs[X[:, self._columns].argmax(1)] / self._costs[-1]
        return score - costs.log() + (0 if self._scorer.across else self._shares(X).log())

    def commit(self, X: Tensor) -> None:
        self._scorer.commit(X if self._scorer.across else self._at_finest(X))

    def suggest(self) -> Tensor | None:
        return self._scorer.suggest()


def in_logs(scorer: Scorer, X: Tensor) -> Tensor:
    """The logarithm of a score, continued below zero so that a user's negative scores keep their order."""
    score = scorer.score(X)
    return (
        score
        if scorer.log
        else torch.where(score > 0, score.clamp_min(1e-300).log(), -700 - (-score).clamp_min(0).log1p())
    )

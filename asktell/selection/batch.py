"""The choice of a batch among candidates."""

import copy

import numpy as np
import torch
from scipy.spatial.distance import cdist
from torch import Tensor

from asktell.criteria import Scorer
from asktell.emulation.emulator import Emulator
from asktell.selection.polishing import Polisher
from asktell.space.designs import spread

_SHORTLIST = 2048
_SCORED = 3  # shortlists of candidates that are all scored, even by a costly criterion
_POLISHED = 16  # points of a batch; the later ones fill gaps, for which a candidate does as well
_ONE_BY_ONE = 64  # points of a batch, after which it grows by a share at a time, chosen among a few times as many
_GROWTH, _SPARES = 0.125, 3
_EXCHANGED = 32  # the earliest points, which were chosen knowing least about the rest
_ELBOW_ROOM = 0.1  # of the distance between evenly spread runs
_SAME = 1e-9
_NEW = 1e-5  # least distance from a polished point to any run


def score_all(scorer: Scorer, U: Tensor) -> Tensor:
    """(m,) scores in bounded memory."""
    return torch.cat([scorer.score(part) for part in U.split(_SHORTLIST)])


def shortlist(scorer: Scorer, U: Tensor, n: int, rng: np.random.Generator) -> np.ndarray:
    """Rows of `U` few enough to rescore after every commit: the best now, and a sample for once those are covered."""
    size = max(_SHORTLIST, 3 * n)
    if len(U) <= size:
        return np.arange(len(U))
    rows = _promising(scorer, U, size, rng) if scorer.across and len(U) > _SCORED * size else np.arange(len(U))
    ranked = _ranked(scorer, U, rows)
    return np.concatenate([ranked[: size // 2], rng.choice(ranked[size // 2 :], size // 2, replace=False)])


def _ranked(scorer: Scorer, U: Tensor, rows: np.ndarray) -> np.ndarray:
    return rows[np.argsort(-score_all(scorer, U[torch.as_tensor(rows, device=U.device)]).cpu().numpy(), kind="stable")]


def _promising(scorer: Scorer, U: Tensor, size: int, rng: np.random.Generator) -> np.ndarray:
    """For a score that integrates over the space, and so is smooth: a sample, and the rows nearest to its best."""
    sample = _ranked(scorer, U, rng.choice(len(U), size, replace=False))
    best = U[torch.as_tensor(sample[: size // 32], device=U.device)]
    near = torch.cat([torch.cdist(part, U).topk(32, largest=False).indices for part in best.split(8)])
    return np.union1d(sample, near.cpu().numpy())


class Batch:
    """Chooses among the (m, d) candidates `X`, and between them too unless they are a `pool`.

    `taken` holds the unit points of all runs, and `waiting` those of the ones without a result.
    """

    def __init__(
        self,
        emulator: Emulator,
        X: np.ndarray,
        pool: bool,
        taken: np.ndarray,
        waiting: np.ndarray,
        rng: np.random.Generator,
    ) -> None:
        self._emulator, self._space, self._rng = emulator, emulator.settings.space, rng
        self._X, self._taken, self._waiting = X, taken, waiting
        self._unit = self._space.to_unit(X)
        self._candidates = emulator.tensor(self._unit)
        self._movable = not pool and emulator.capabilities.differentiable
        self._gap = _SAME

    def choose(self, scorer: Scorer, n: int) -> np.ndarray:
        """(n, d) distinct points, each the best once those before it are committed. `scorer` is used up."""
        if scorer.apart:
            self._gap = _ELBOW_ROOM * (len(self._taken) + n) ** (-1 / self._space.dimension)
        if not scorer.exchange or n == 1:
            return self._greedy(scorer, n)
        scorer.score(self._candidates)  # once, for all the copies
        return self._exchange(scorer, self._greedy(self._copy(scorer), n))

    def _greedy(self, scorer: Scorer, n: int) -> np.ndarray:
        chosen, others, latest = self._X[:0], self._waiting, self._waiting[:0]
        clearance = _clearance(self._unit, others)
        while (place := len(chosen)) < n:
            if place:
                scorer.commit(self._emulator.tensor(latest))
            if place < _ONE_BY_ONE or clearance.max() <= self._gap:
                X = self._best(scorer, others, clearance, polish=place < _POLISHED)[None]
            else:
                X = self._several(scorer, clearance, min(int(_GROWTH * place), n - place))
            chosen, others = np.concatenate([chosen, X]), np.concatenate([others, latest := self._space.to_unit(X)])
            clearance = np.minimum(clearance, _clearance(self._unit, latest))
        return chosen

    def _several(self, scorer: Scorer, clearance: np.ndarray, count: int) -> np.ndarray:
        """Up to `count` of the best candidates, so far apart that committing one would barely change the others."""
        ranked = np.argsort(-self._scores(scorer, clearance), kind="stable")[: _SPARES * count]
        ranked = ranked[clearance[ranked] > self._gap]
        scales = np.min([each.lengthscales.cpu().numpy() for each in self._emulator.posteriors if each], axis=0)
        return self._X[ranked[spread(points := self._unit[ranked] / scales, points[:0], count)]]

    def _scores(self, scorer: Scorer, clearance: np.ndarray) -> np.ndarray:
        scores = scorer.score(self._candidates).detach().nan_to_num(-1e300, neginf=-1e300).cpu().numpy()
        return np.where(clearance > self._gap, scores, -np.inf)

    def _exchange(self, scorer: Scorer, X: np.ndarray) -> np.ndarray:
        """Each point in turn gives way to the best one given the rest (Erickson et al. 2018, Algorithm 2)."""
        for place in range(min(len(X), _EXCHANGED)):
            rest, given = np.delete(self._space.to_unit(X), place, 0), self._copy(scorer)
            given.commit(self._emulator.tensor(rest))
            others = np.concatenate([self._waiting, rest])
            rival = self._best(given, others, _clearance(self._unit, others), polish=place < _POLISHED)
            held, offered = given.score(self._emulator.tensor(self._space.to_unit(np.array([X[place], rival]))))
            if offered > held:
                X[place] = rival
        return X

    def _best(self, scorer: Scorer, others: np.ndarray, clearance: np.ndarray, polish: bool) -> np.ndarray:
        """The (d,) best point clear of `others`, from which each candidate is `clearance` away."""
        if clearance.max() <= self._gap:
            return self._X[clearance.argmax()]
        x = self._X[self._scores(scorer, clearance).argmax()]
        if not (polish and scorer.smooth and self._movable):
            return x

        def allowed(U: np.ndarray) -> np.ndarray:
            return (_clearance(U, others) > max(self._gap, _NEW)) & (_clearance(U, self._taken) > _NEW)

        return Polisher(self._space, self._emulator.tensor, allowed, self._rng)(scorer, x)

    def _copy(self, scorer: Scorer) -> Scorer:
        """A scorer with commits of its own, which shares the posteriors and still knows the candidates."""
        return copy.deepcopy(scorer, {id(part): part for part in (*self._emulator.posteriors, self._candidates)})


def _clearance(U: np.ndarray, others: np.ndarray) -> np.ndarray:
    """(m,) distance to the nearest of `others`."""
    clearance = np.full(len(U), np.inf)
    for start in range(0, len(others), 1024):
        clearance = np.minimum(clearance, cdist(U, others[start : start + 1024]).min(1))
    return clearance

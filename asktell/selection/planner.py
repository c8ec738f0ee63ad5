"""From a study's runs to its next points: first the initial design, then the criterion."""

from collections.abc import Callable, Sequence

import numpy as np

from asktell.criteria import Context, Criterion, Scorer
from asktell.criteria.base import Aim
from asktell.emulation.emulator import Emulator
from asktell.errors import NoDataError
from asktell.selection.acquisition import Acquisition, outputs_served
from asktell.selection.batch import Batch, score_all, shortlist
from asktell.selection.candidates import SAMPLE, at_every_level, fresh, pool, require, unused
from asktell.selection.checks import checks
from asktell.selection.filling import fill_gaps, from_design
from asktell.selection.levels import among, owed_to_cheapest
from asktell.study.runs.table import LIVE, Table
from asktell.surrogates.core.compute import computing
from asktell.surrogates.core.remembered import sharing

_WIDENING = 0.6  # shared among the inputs, or in many dimensions the runs would lie outside the distributions' mass
_MOST_INTEGRATED = 4096  # points; a limit on memory
# A jump that is placed to within 0.2% of a range has probes that each stand for less than this share of the space.
# Placing it better still lowers the mean square error most, but is of less use, so it gets at most one run in so many.
_THIN, _THIN_EVERY = 0.002 / 31, 4
_MANY_RUNS = 4000  # past this, solving for a full sample would be most of an ask


class Planner:
    """The next points for the runs in `table`, at any of the fidelity's `levels`.

    `fit` gives the emulator, and is called only if one is needed.
    """

    def __init__(
        self, table: Table, criterion: Criterion, fit: Callable[[], Emulator], levels: Sequence[int] | None = None
    ) -> None:
        self._settings, self._space, self._table = table.settings, table.settings.space, table
        self._criterion, self._fit, self._levels = criterion, fit, levels
        self._live = np.isin(table.status, LIVE)
        self._taken = self._space.to_unit(table.asked[self._live])
        self._sample = SAMPLE // 2 if len(self._taken) > _MANY_RUNS else SAMPLE
        self._rng = np.random.default_rng([table.settings.seed, len(table.ids), 1])

    def choose(self, n: int) -> np.ndarray:
        """(n, d) distinct, unused points in the user's units."""
        listed = pool(self._settings, len(self._taken) + n)
        if listed is not None:
            listed = among(self._space, listed, self._levels)
            self._require(unused(self._space, listed, self._taken), n)
        widening = Aim.of(self._criterion).widening or 1 + _WIDENING / max(self._space.dimension, 2)
        first = from_design(self._settings, listed, self._taken, n, widening, self._levels)
        taken = np.concatenate([self._taken, self._space.to_unit(first)])
        close = checks(self._space, self._table, listed, taken, n - len(first), self._rng)
        first = np.concatenate([first, among(self._space, close, self._levels)])
        if len(first) == n:
            return first
        taken, n = np.concatenate([self._taken, self._space.to_unit(first)]), n - len(first)
        results = int((~np.isnan(self._table.usable)).any(1).sum())
        too_few = results < max(2, (self._settings.initial.size or 0) // 2)
        if too_few or not outputs_served(self._criterion, self._fit()):
            return np.concatenate([first, self._filling(listed, taken, n)])
        with computing(results), sharing():
            if (
                listed is None
                and 0 in (self._levels or ())
                and (owed := min(n, owed_to_cheapest(self._table, self._fit())))
            ):
                cheap = fill_gaps(self._settings, None, taken, owed, self._rng, 0)
                first, taken, n = (
                    np.concatenate([first, cheap]),
                    np.concatenate([taken, self._space.to_unit(cheap)]),
                    n - owed,
                )
            return np.concatenate([first, self._by_criterion(listed, taken, n)]) if n else first

    def score(self, X: np.ndarray, rough: bool = False) -> tuple[np.ndarray, bool]:
        """(m,) criterion at points in the user's units, given the pending runs; and whether it is in logarithms.

        A `rough` one, as for a picture, integrates over a quarter of the points.
        """
        emulator, self._sample = self._fit(), SAMPLE // 4 if rough else self._sample
        if not outputs_served(self._criterion, emulator):
            raise NoDataError("The criterion's output has no result yet. Tell a run that has one.")
        listed = pool(self._settings, len(self._taken) + 1)
        with computing(emulator.size), sharing():
            context = self._context(self._candidates(listed, self._taken, 1), listed is not None)
            acquisition = self._acquisition(context, self._taken)
            return score_all(acquisition, emulator.tensor(self._space.to_unit(X))).cpu().numpy(), acquisition.log

    def _require(self, free: np.ndarray, n: int) -> np.ndarray:
        return require(free, n, self._settings)

    def _filling(self, listed: np.ndarray | None, taken: np.ndarray, n: int) -> np.ndarray:
        return fill_gaps(self._settings, listed, taken, n, self._rng, min(self._levels or [0]))

    def _by_criterion(self, listed: np.ndarray | None, taken: np.ndarray, n: int) -> np.ndarray:
        space, emulator = self._space, self._fit()
        # With few points to integrate over, a large batch would do best by running at each of them.
        self._sample = max(self._sample, min(4 * n, _MOST_INTEGRATED))
        X = self._require(self._candidates(listed, taken, n), n)
        context = self._context(X, listed is not None)
        acquisition = self._acquisition(context, taken)
        X = self._with_suggestions(X, acquisition, context, taken, n)
        X = X[shortlist(acquisition, emulator.tensor(space.to_unit(X)), n, self._rng)]
        return Batch(emulator, X, listed is not None, taken, self._waiting(taken), self._rng).choose(acquisition, n)

    def _with_suggestions(
        self, X: np.ndarray, scorer: Scorer, context: Context, taken: np.ndarray, n: int
    ) -> np.ndarray:
        """The candidates `X` and, unless they are a pool, the points that the criterion and the surrogate suggest."""
        if context.pool:
            return X
        probes, thin = context.reference[self._sample :], (context.weights[self._sample :] < _THIN).cpu().numpy()
        turns = (len(taken) + n) // _THIN_EVERY - len(taken) // _THIN_EVERY
        probes = probes[[*np.flatnonzero(~thin), *self._rng.permutation(np.flatnonzero(thin))[:turns]]]
        extra = [self._space.admit(U.cpu().numpy()) for U in (scorer.suggest(), probes) if U is not None]
        return unused(self._space, np.concatenate([X, *map(self._levelled, extra)]), taken)

    def _candidates(self, listed: np.ndarray | None, taken: np.ndarray, n: int) -> np.ndarray:
        if listed is not None:
            return unused(self._space, listed, taken)
        places = fresh(self._space, max(self._sample // max(len(self._space.level_columns), 1), 3 * n), self._rng)
        if self._space.fidelity:  # a second level at one place shows most of how the two relate
            places = np.concatenate([places, self._rng.permutation(self._table.X[self._live])[: SAMPLE // 16]])
        return unused(self._space, self._levelled(places), taken)

    def _levelled(self, X: np.ndarray) -> np.ndarray:
        return among(self._space, at_every_level(self._space, X), self._levels)

    def _context(self, candidates: np.ndarray, pool: bool) -> Context:
        space, emulator = self._space, self._fit()
        sample = emulator.tensor(space.to_unit(self._settings.sample(self._sample, self._rng)))
        reference, weights = emulator.with_probes(sample, [] if pool else emulator.posteriors)
        U = emulator.tensor(space.to_unit(candidates))
        former = emulator.tensor(space.to_unit(self._table.X[~self._table.current]))
        return Context(
            space,
            reference,
            weights,
            U,
            pool,
            int(self._rng.integers(2**31)),
            former,
            self._settings,
            emulator.responses,
        )

    def _acquisition(self, context: Context, taken: np.ndarray) -> Acquisition:
        emulator = self._fit()
        acquisition = Acquisition(self._criterion, emulator, self._table, context)
        if len(waiting := self._waiting(taken)):
            acquisition.commit(emulator.tensor(waiting))
        return acquisition

    def _waiting(self, taken: np.ndarray) -> np.ndarray:
        """The rows of `taken` whose results the fit lacks: pending, or finished when another process got in first."""
        emulator = self._fit()
        fitted = emulator.table.ids[emulator.table.status == "done"]
        known = np.isin(self._table.ids, fitted) | (self._table.status == "failed")
        return np.concatenate([self._taken[~known[self._live]], taken[len(self._taken) :]])

"""Keeps a study's model up to date, and asks with it."""

from collections.abc import Mapping
from functools import cache
from typing import Any

import numpy as np

from asktell.criteria.base import Aim
from asktell.emulation.catalogue import assemble
from asktell.emulation.emulator import Emulator
from asktell.emulation.fits import fingerprint
from asktell.emulation.formulas import with_formulas, without_formulas
from asktell.emulation.means import with_fitted_means
from asktell.emulation.success import SuccessModel
from asktell.errors import InputError, NoDataError
from asktell.selection.levels import working_levels
from asktell.selection.planner import Planner
from asktell.selection.replicating import ReplicatingPlanner
from asktell.study import Run, Settings, Study, Table
from asktell.study.definition.code import require_code
from asktell.study.definition.settings import whole_number
from asktell.study.runs.table import LIVE
from asktell.waiting import showing

MOST_ASKED = 5000
_SLACK = 1e-9  # of a budget, for the rounding of a sum of costs


class Adviser:
    """Fits when a fit is needed. Only an ask moves the warm start on, so looking never changes a study's course."""

    def __init__(self, study: Study, device: Any) -> None:
        self._study, self._device = study, device
        self._emulator: Emulator | None = None
        self._assemble(study.settings)

    def _assemble(self, settings: Settings) -> None:
        require_code(settings, self._study.path, constraints=False)
        self.criterion, self._surrogate, self._device = assemble(settings, self._device)
        self._settings, self._emulator = settings, None

    def current(self, table: Table | None = None) -> Table:
        """`table`, by default the study as it stands, with the criterion and the surrogate of its settings in place.

        It has a column for each formula.
        """
        table = self._study.table() if table is None else table
        if table.settings not in (self._settings, self._settings.with_formulas):
            self._assemble(table.settings.told)
        return with_formulas(table)

    def emulator(self, table: Table | None = None) -> Emulator:
        """The model of the results in `table`."""
        table = self.current(table)
        emulator = self._emulator
        if emulator is None or emulator.key != fingerprint(without_formulas(table)):
            self._study.announce([], stacklevel=5)  # what is set aside may leave nothing to fit
            good = emulator.good if emulator else ()  # which also keeps alive the factors that the next fit extends
            emulator = self._emulator = None
            emulator = self._emulator = Emulator(table, self._surrogate, self._device, self._study.warm, good)
            self._study.announce([note for notes in emulator.notes for note in notes], stacklevel=5)
        return emulator

    def ask(self, n: int, limit: int | None, owner: str | None, level: Any, cost: float | None, at: Any) -> list[Run]:
        if whole_number(n, "The number of points to ask for") > MOST_ASKED:
            raise InputError(f"Ask for a whole number of points, at most {MOST_ASKED:,} at a time, not {n:,}.")
        fitted: list[Emulator] = []

        def choose(table: Table, count: int) -> np.ndarray:
            table = self.current(table)
            asked = table if at is None else table._replace(settings=table.settings.at(at, to_run=True))

            @cache
            def fit() -> Emulator:
                # If another process gets in first with an ask, choose again with the same fit.
                if not fitted or fitted[0].settings is not table.settings:
                    fitted[:] = [self.emulator(table)]
                return fitted[0].under(asked.settings)

            planner = ReplicatingPlanner if any(table.settings.stochastic) else Planner
            with showing("Choosing runs"):
                X = planner(asked, self.criterion, fit, _levels(table, level, cost)).choose(count)
            return X if at is None else table.settings.space.parse(X)  # which wraps an angle

        def affordable(table: Table) -> int:
            fidelity = table.settings.space.fidelity
            assert cost is not None and fidelity is not None
            costs = np.array(list(fidelity.costs.values()))[_levels(table, level, cost)]
            return int((cost - table.spent(LIVE) + _SLACK * cost) // costs.max()) if len(costs) else 0

        _levels(self.current(), level, None)
        runs = (
            self._study.ask(choose, int(n), limit=limit, owner=owner, most=None if cost is None else affordable)
            if n
            else []
        )
        if fitted:
            self._study.keep_warm(fitted[0].state)
        return runs

    def score(self, X: np.ndarray, rough: bool = False) -> tuple[np.ndarray, bool]:
        table = self.current()
        return Planner(table, self.criterion, lambda: self.emulator(table)).score(X, rough)

    def best(self) -> Run | None:
        settings, aim = self.current().settings, Aim.of(self.criterion)
        numbers = [name for name in settings.output_names if name not in settings.fields]
        if not numbers:
            return None
        k = settings.output_index(aim.output if aim.output in numbers else numbers[0], "the criterion")
        limits = {settings.output_index(name, "subject_to"): ends for name, ends in (aim.subject_to or {}).items()}
        return self.best_of(k, aim.maximize, limits)

    def best_of(self, k: int, maximize: bool, bounds: Mapping[int, Any]) -> Run | None:
        """As `Study.best`, but a stochastic number goes by its fitted mean: the best result would be the luckiest."""
        table = self.current()
        settings, results = table.settings, table.usable
        fitted = [j for j in {k, *bounds} if settings.stochastic[j] and not settings.kinds[j].shape]
        if not fitted or np.isnan(results[:, k]).all():
            return self._study.best(k, maximize, bounds, table)
        means = with_fitted_means(table, self.emulator(table), fitted)
        typical_first = np.argsort(np.abs(results[:, k] - means.y[:, k]), kind="stable")
        return self._study.best(k, maximize, bounds, means.only(typical_first))

    def success(self, X: np.ndarray) -> np.ndarray:
        """(m,) chance of a result at points in the user's units."""
        table = self.current()
        if not table.tried.any():
            raise NoDataError("No run has finished yet. Tell at least one first.")
        return SuccessModel(table, self._device).of_any_result().chance(X)


def _levels(table: Table, level: Any, cost: float | None) -> list[int] | None:
    """The places of the levels that may be asked: just `level`, or those that what is left of `cost` can pay for."""
    space = table.settings.space
    if space.fidelity is None:
        if level is not None:
            raise InputError("This study has no Fidelity, so it has no levels. Leave level out, or amend it.")
        return None
    try:
        asked = working_levels(table) if level is None else space.fidelity.rank(np.array([level], dtype=object))
    except InputError as error:
        raise InputError(f"The level {error}.") from None
    left, costs = (
        np.inf if cost is None else cost * (1 + _SLACK) - table.spent(LIVE),
        list(space.fidelity.costs.values()),
    )
    return [int(rank) for rank in asked if costs[rank] <= left]

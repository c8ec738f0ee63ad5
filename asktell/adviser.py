"""Keeps a study's model up to date, and asks with it."""

from typing import Any

import numpy as np

from asktell.catalogue import assemble, output_index
from asktell.emulator import Emulator, fingerprint
from asktell.errors import InputError
from asktell.selection import Planner
from asktell.study import Run, Study, Table
from asktell.study.settings import whole_number

MOST_ASKED = 5000
_KEPT_UP_TO = 2000  # results; a larger fit is freed before the next is made


class Adviser:
    """Fits when a fit is needed. Only an ask moves the warm start on, so looking never changes a study's course."""

    def __init__(self, study: Study, device: Any) -> None:
        self._study = study
        self.criterion, self._surrogate, self._device = assemble(study.settings, device)
        self._emulator: Emulator | None = None

    def emulator(self, table: Table | None = None) -> Emulator:
        """The model of the results in `table`, by default the study as it stands."""
        table = self._study.table() if table is None else table
        emulator = self._emulator
        if emulator is None or emulator.key != fingerprint(table):
            self._study.announce_set_aside(stacklevel=4)
            good = emulator.good if emulator and emulator.size <= _KEPT_UP_TO else ()
            emulator = self._emulator = None
            emulator = Emulator(self._study.settings, table, self._surrogate, self._device, self._study.warm, good)
            self._emulator = emulator
        return emulator

    def ask(self, n: int, limit: int | None, owner: str | None) -> list[Run]:
        if whole_number(n, "The number of points to ask for") > MOST_ASKED:
            raise InputError(f"Ask for a whole number of points, at most {MOST_ASKED:,} at a time, not {n:,}.")
        fitted: list[Emulator] = []

        def choose(table: Table, count: int) -> np.ndarray:
            def fit() -> Emulator:
                if not fitted:  # if another process gets in first, choose again with the same fit
                    fitted.append(self.emulator(table))
                return fitted[0]

            return Planner(self._study.settings, table, self.criterion, fit).choose(count)

        runs = self._study.ask(choose, int(n), limit=limit, owner=owner) if n else []
        if fitted:
            self._study.keep_warm(fitted[0].state)
        return runs

    def score(self, X: np.ndarray) -> np.ndarray:
        table = self._study.table()
        return Planner(self._study.settings, table, self.criterion, lambda: self.emulator(table)).score(X)

    def best(self) -> Run | None:
        outputs = self._study.settings.outputs
        k = output_index(getattr(self.criterion, "output", None), outputs, "EI(output=...), to have a best run")
        sign = -1 if getattr(self.criterion, "maximize", False) else 1
        table = self._study.table()
        if np.isnan(values := sign * table.usable[:, k]).all():
            return None
        return next(run for run in self._study.runs if run.id == table.ids[np.nanargmin(values)])

"""Keeps a study's model up to date, and asks with it."""

from numbers import Integral
from typing import Any

import numpy as np

from asktell.catalogue import assemble, output_index
from asktell.emulator import Emulator, fingerprint
from asktell.errors import InputError
from asktell.selection import Planner
from asktell.study import Run, Study, Table

MOST_ASKED = 5000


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
            emulator = self._emulator = None  # free the old factors before making new ones
            emulator = Emulator(self._study.settings, table, self._surrogate, self._device, self._study.warm)
            self._emulator = emulator
        return emulator

    def ask(self, n: int, limit: int | None, owner: str | None) -> list[Run]:
        if isinstance(n, bool) or not isinstance(n, Integral) or not 0 <= n <= MOST_ASKED:
            raise InputError(f"Ask for a whole number of points, at most {MOST_ASKED:,} at a time, not {n!r}.")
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
        runs = [run for run in self._study.runs if run.y is not None and not np.isnan(np.ravel(run.y)[k])]
        return min(runs, key=lambda run: sign * np.ravel(run.y)[k], default=None)

"""Keeps a study's model up to date, and asks with it."""

from typing import Any

import numpy as np
import torch

from asktell.catalogue import assemble
from asktell.emulator import Emulator, fingerprint
from asktell.errors import InputError, NoDataError
from asktell.selection import Planner
from asktell.selection.success import SuccessModel
from asktell.study import Run, Study, Table
from asktell.study.settings import whole_number
from asktell.surrogates.compute import computing, in_chunks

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
        output = getattr(self.criterion, "output", None)
        k = 0 if output is None else self._study.settings.output_index(output, "the criterion")
        return self._study.best(k, getattr(self.criterion, "maximize", False))

    def success(self, X: np.ndarray) -> np.ndarray:
        """(m,) chance of a result at points in the user's units."""
        table, space = self._study.table(), self._study.settings.space
        finished = np.isin(table.status, ["done", "failed"])
        if not finished.any():
            raise NoDataError("No run has finished yet. Tell at least one first.")
        tried, U = (torch.tensor(space.to_unit(points), device=self._device) for points in (table.X[finished], X))
        with computing(0):
            model = SuccessModel(tried, ~np.isnan(table.usable[finished]).all(1), tried)
            return in_chunks(model.chance, U, len(tried)).cpu().numpy() if len(X) else np.zeros(0)

"""A study at one moment, which is all that an analysis sees."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from asktell.catalogue import output_index
from asktell.errors import NoDataError
from asktell.study import Settings, Table

if TYPE_CHECKING:
    from asktell.emulator import Emulator
    from asktell.surrogates import Posterior

_REGION = 1024
_POOL_AS_REGION = 200  # rows from which a table, not the box, is what the design serves


@dataclass(frozen=True, eq=False)
class Snapshot:
    """The runs in `table`, with a way to `fit` them and, if the criterion is at hand, to `score` points."""

    settings: Settings
    table: Table
    fit: Callable[[Table], Emulator]
    score: Callable[[np.ndarray], np.ndarray] | None = None

    @cached_property
    def emulator(self) -> Emulator:
        return self.fit(self.table)

    @property
    def outputs(self) -> tuple[str, ...]:
        """A name for each output, even if the user gave none."""
        return self.settings.outputs or ("y",)

    def index(self, output: str | None, method: str) -> int:
        """The column of the one output that `method` is asked about."""
        return output_index(output, self.settings.outputs, f"{method}(output=...)")

    def indices(self, output: str | None, method: str) -> list[int]:
        """The column of `output`, or all of them if it is None."""
        return list(range(len(self.outputs))) if output is None else [self.index(output, method)]

    def has_result(self, k: int) -> np.ndarray:
        """(runs,) which runs have a value of output `k`."""
        return ~np.isnan(self.table.y[:, k])

    def posterior(self, k: int) -> Posterior:
        posterior = self.emulator.posteriors[k]
        if posterior is None:
            raise NoDataError(f"Output {self.outputs[k]!r} has no result yet. Tell a run that has one.")
        return posterior

    def rng(self) -> np.random.Generator:
        """The same stream every time, apart from those that choose runs."""
        return np.random.default_rng([self.settings.seed, 0, 2])

    @cached_property
    def region(self) -> np.ndarray:
        """(m, d) points that stand for where the surrogate is to be used: the feasible space, or a large pool."""
        space, pool = self.settings.space, self.settings.candidates
        if isinstance(pool, np.ndarray) and len(pool) >= _POOL_AS_REGION:
            return pool[self.rng().permutation(len(pool))[:_REGION]]
        if space.missing:  # without the constraint functions, only the runs are known to be feasible
            return self.table.X[self.rng().permutation(len(self.table.X))[:_REGION]]
        return space.sample(_REGION, self.rng())

    def works(self, X: np.ndarray, k: int) -> np.ndarray:
        """(m,) whether the finished run nearest to each point gave output `k`."""
        from scipy.spatial import KDTree

        finished = np.isin(self.table.status, ["done", "failed"])
        worked, space = self.has_result(k)[finished], self.settings.space
        if worked.all():
            return np.ones(len(X), dtype=bool)
        return worked[KDTree(space.to_unit(self.table.X[finished])).query(space.to_unit(X))[1]]

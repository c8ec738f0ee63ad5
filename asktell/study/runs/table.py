"""All the runs of a study, as the models see them."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from asktell.study.definition.settings import Settings
from asktell.study.runs.aside import set_aside
from asktell.study.runs.fields import FieldResult
from asktell.study.runs.records import Record, as_array, shaped

LIVE = ("pending", "done", "failed")  # the statuses of runs that take up a point and their cost


class Table(NamedTuple):
    """All n runs of a study as read-only arrays, in order of id."""

    ids: np.ndarray  # (n,)
    X: np.ndarray  # (n, d): where the simulator ran, or is to run
    y: np.ndarray  # (n, k): NaN unless done, and where an output is lacking
    noise: np.ndarray  # (n, k): the told standard deviation, or NaN
    status: np.ndarray  # (n,) of str
    asked: np.ndarray  # (n, d): X before any rounding by the user, so exactly the rows taken from a pool or design
    aside: np.ndarray  # (n, k): whether the result is an outlier, which no fit sees
    results: np.ndarray  # (n, k) of objects: `y` as the ledger has it, where a field is more than its largest value
    gradient: np.ndarray  # (n, k, d), NaN where it is not known; or (n, k, 0) if no run has any
    tried: np.ndarray  # (n, k): whether the run gave the output or failed to, unlike one where it was not recorded
    settings: Settings  # as they stood

    def only(self, rows: slice | np.ndarray) -> "Table":
        """Some of the runs."""
        return self._replace(**{name: getattr(self, name)[rows] for name in self._fields[:-1]})

    def values(self, k: int, rows: np.ndarray) -> np.ndarray:
        """(r, *shape) a copy of the results of output `k` in some `rows`, NaN where there is none."""
        if not (shape := self.settings.kinds[k].shape):
            return self.y[rows, k]
        return np.array([shaped(value, shape) for value in self.results[rows, k]]).reshape(-1, *shape)

    def within(self, bounds: Mapping[int, Any]) -> np.ndarray:
        """(n,) whether each of these outputs has a usable result between its `(low, high)`, where None is no bound."""
        kept = np.ones(len(self.ids), bool)
        for k, (low, high) in bounds.items():
            ends = [(y.low, y.high) if isinstance(y, FieldResult) else (y, y) for y in self.results[:, k]]
            least, most = np.array(ends, dtype=float).reshape(-1, 2).T
            low, high = -np.inf if low is None else low, np.inf if high is None else high
            kept &= ~self.aside[:, k] & (least >= low) & (most <= high)
        return kept

    def best(self, k: int, maximize: bool, bounds: Mapping[int, Any]) -> int | None:
        """The id of the first current run with the lowest or highest usable result of output `k`, `within` bounds."""
        values = np.where(self.current & self.within(bounds), self.usable[:, k], np.nan) * (-1 if maximize else 1)
        return None if np.isnan(values).all() else int(self.ids[np.nanargmin(values)])

    @property
    def current(self) -> np.ndarray:
        """(n,) whether the run belongs to the space as it stands, and at the finest level."""
        space = self.settings.space
        if self.settings.amended:
            return space.allows(self.X, on_steps=True)
        return self.finest

    @property
    def finest(self) -> np.ndarray:
        """(n,) whether the run is at the finest level of any fidelity."""
        space = self.settings.space
        return space.ranks(self.X) == max(len(space.level_columns) - 1, 0)

    def spent(self, statuses: Sequence[str] = ("done", "failed")) -> float:
        """The cost of the runs with these `statuses`."""
        return float(self.settings.space.costs(self.X[np.isin(self.status, statuses)]).sum())

    @property
    def usable(self) -> np.ndarray:
        """`y`, with NaN for the results set aside too."""
        return np.where(self.aside, np.nan, self.y)


def as_table(records: Sequence[Record], settings: Settings) -> Table:
    space, names, k = settings.space, settings.output_names, len(settings.kinds)
    status = np.array([record.status for record in records], dtype="U9")
    y = np.array([record.y for record in records], dtype=float).reshape(-1, k)
    noise = np.array([record.noise for record in records], dtype=float).reshape(-1, k)
    y[status != "done"] = noise[status != "done"] = np.nan
    X = asked = as_array([record.x for record in records], space)
    if any(record.asked not in (None, record.x) for record in records):
        asked = as_array([record.asked or record.x for record in records], space)
    ids = np.array([record.id for record in records], dtype=int)
    results = np.array([record.y for record in records], dtype=object).reshape(-1, k)
    results[status != "done"] = None
    told = [row for row, record in enumerate(records) if record.gradient and record.status == "done"]
    gradient = np.full((len(ids), k, space.dimension * bool(told)), np.nan)
    for row in told:
        gradient[row] = np.array(records[row].gradient, dtype=float)
    recorded = np.array([[name not in record.unrecorded for name in names] for record in records], bool).reshape(-1, k)
    tried = (status == "failed")[:, None] | ((status == "done")[:, None] & recorded)
    arrays = ids, X, y, noise, status, asked, set_aside(records, settings), results, gradient, tried
    for array in arrays:
        array.flags.writeable = False
    return Table(*arrays, settings)

"""A study: its settings and its ledger, in memory or in a folder."""

import dataclasses
import os
import threading
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from datetime import timedelta
from numbers import Real
from pathlib import Path
from typing import Any, get_args

import numpy as np

from asktell.errors import DataWarning, ExhaustedError, InputError
from asktell.study.alignment import aligned
from asktell.study.asking import spares_after, still_good
from asktell.study.folder import Folder
from asktell.study.ledger import Event, Ledger, Memory, Note, Store
from asktell.study.recipes import MissingCode
from asktell.study.records import Point, Record, Run, Table, as_array, as_points, as_runs, as_table, set_aside
from asktell.study.results import parse_noise, parse_results
from asktell.study.settings import Settings, whole_number
from asktell.study.telling import Telling, Told

PathLike = str | os.PathLike[str]


class Study:
    """Every method sees what other processes have recorded, and records all of its changes or none."""

    def __init__(self, settings: Settings, store: Store) -> None:
        self.settings = settings
        self._ledger = Ledger(store)
        self._table: tuple[int, Table] | None = None
        self._lock = threading.RLock()
        self._asking = threading.RLock()  # apart from the other, so that results come in during a long choice
        self.refresh()

    @classmethod
    def create(cls, settings: Settings, path: PathLike | None = None) -> "Study":
        """A study in memory, or at `path`. One that is there already is resumed, if its settings do not conflict."""
        if path is None:
            return cls(settings, Memory())
        folder = Folder(path)
        if not folder.create(settings):
            settings = settings.resuming(folder.settings(), path)
        study = cls(settings, folder)
        study.require_code()
        return study

    @classmethod
    def open(cls, path: PathLike, *, criterion: Any = None, surrogate: Any = None, constraints: Any = None) -> "Study":
        """The study at `path`. A criterion or surrogate given here is used in place of the stored one."""
        folder = Folder(path)
        parts = {name: part for name, part in (("criterion", criterion), ("surrogate", surrogate)) if part is not None}
        return cls(dataclasses.replace(folder.settings(constraints), **parts), folder)

    def require_code(self) -> None:
        """Raise unless the study has all of the user's code that it was made with."""
        parts = {"criterion": self.settings.criterion, "surrogate": self.settings.surrogate}
        needed = [f"{role}={part.name}" for role, part in parts.items() if isinstance(part, MissingCode)]
        if self.settings.space.missing:
            needed.append(f"constraints=[{', '.join(self.settings.space.missing)}]")
        if needed:
            raise InputError(
                "This study was made with your own code, which is not stored. "
                f"Pass it in Python: Designer.open({str(self.path)!r}, {', '.join(needed)})."
            )

    @property
    def path(self) -> Path | None:
        return self._ledger.store.path if isinstance(self._ledger.store, Folder) else None

    def save(self, path: PathLike) -> None:
        """Write the study to a new folder, and carry on there."""
        with self._asking, self._lock:
            folder = Folder(path)
            if folder.path == self.path:
                return
            runs, ledger = self.records, Ledger(folder)
            # A folder with these very settings and no runs is what an interrupted save leaves.
            if folder.create(self.settings) or folder.settings().to_json() == self.settings.to_json():
                ledger.commit(lambda: () if ledger.runs else runs)
                if tuple(ledger.runs.values()) == runs:
                    for name in get_args(Note):
                        folder.keep(name, self._ledger.store.note(name))
                    self._ledger, self._table = ledger, None
                    return
            raise InputError(f"{path} holds another study. Save to a new folder.")

    def refresh(self) -> None:
        with self._lock:
            self._ledger.refresh()

    @property
    def records(self) -> tuple[Record, ...]:
        with self._lock:
            self.refresh()
            return tuple(self._ledger.runs[id] for id in sorted(self._ledger.runs))

    @property
    def runs(self) -> tuple[Run, ...]:
        return tuple(self._as_runs(self.records))

    def table(self) -> Table:
        """All runs. It is the same object for as long as nothing changes."""
        with self._lock:
            self.refresh()
            if self._table is None or self._table[0] != self._ledger.position:
                table = as_table(self.records, self.settings.space, len(self.settings.noise))
                self._table = self._ledger.position, table
            return self._table[1]

    def ask(
        self, choose: Callable[[Table, int], np.ndarray], n: int, *, limit: int | None = None, owner: str | None = None
    ) -> list[Run]:
        """Record `n` points of `choose(table, count)` as pending; fewer if that would take the runs past `limit`."""
        n, spares = whole_number(n, "n"), 0
        space, ledger, nothing = self.settings.space, self._ledger, (None,) * len(self.settings.noise)

        def room() -> int:
            if limit is None:
                return n
            return max(0, min(n, limit - sum(run.finished or run.status == "pending" for run in ledger.runs.values())))

        def decide() -> Event:
            # Results that came in meanwhile are no reason to choose again; new runs may be.
            nonlocal spares
            newcomers = as_array([run.asked or run.x for run in ledger.runs.values() if run.id > last], space)
            points = still_good(X, newcomers, min(count, room()), space)
            if points is None:
                spares = spares_after(spares, len(newcomers))
            numbered, now = enumerate(points or (), ledger.next_id), time.time()
            return [Record(id, "pending", now, x, nothing, nothing, x, None, owner) for id, x in numbered]

        with self._asking:
            while True:
                with self._lock:
                    table, count = self.table(), room()
                if count == 0:
                    return []
                last = table.ids.max(initial=0)
                try:
                    X = choose(table, count + spares)
                except ExhaustedError as error:
                    if spares == 0:
                        raise
                    X = choose(table, max(count, error.remaining))
                if len(X) < count:
                    raise ExhaustedError(f"Only {len(X)} of {count} new points could be found.", len(X))
                with self._lock:
                    if event := ledger.commit(decide):
                        return self._as_runs(event)

    def tell(self, X: Any, y: Any, *, noise: Any = None, replicate: bool = False) -> None:
        space, outputs = self.settings.space, self.settings.outputs
        X, y, noise = aligned(X, y, noise)
        points = as_points(space.parse(X), space)
        rows = zip(
            points, parse_results(y, len(points), outputs), parse_noise(noise, len(points), outputs), strict=True
        )
        self.record([Told(None, *row) for row in rows], replicate=replicate)

    def tell_run(self, id: int, y: Any, *, noise: Any = None, message: str | None = None, x: Any = None) -> None:
        (values,), (levels,) = parse_results(y, 1, self.settings.outputs), parse_noise(noise, 1, self.settings.outputs)
        point = None if x is None else self.changed_point(id, x)
        self.record([Told(_id(id), point, values, levels, str(message) if message else None, moved=x is not None)])

    def changed_point(self, id: int, x: Any) -> Point:
        """The point `x`, which as a dict need only have the inputs that differ from those of run `id`."""
        space = self.settings.space
        with self._lock:
            self.refresh()
            run = self._ledger.run(_id(id))
        if isinstance(x, Mapping):
            if unknown := [name for name in x if name not in space.names]:
                raise InputError(f"There is no input {unknown[0]!r}. The inputs are {', '.join(space.names)}.")
            x = dict(zip(space.names, run.x, strict=True)) | dict(x)
        if len(points := as_points(space.parse(x), space)) != 1:
            raise InputError(f"x must be the one point at which run {id} was made, not {len(points)} points.")
        return points[0]

    def record(self, told: Sequence[Told], *, replicate: bool = False) -> Event:
        """Record results. Returns the runs that changed."""
        notes: list[str] = []

        def decide() -> Event:
            telling = Telling(told, self._ledger, self.settings, replicate)
            notes[:] = telling.warnings
            return [telling.changes[id] for id in sorted(telling.changes)]

        event = self._commit(decide)
        for note in notes:
            warnings.warn(note, DataWarning, stacklevel=4)
        if event:
            self.announce_set_aside(stacklevel=5)
        return event

    def best(self, k: int, maximize: bool) -> Run | None:
        """The run with the lowest or highest result of output `k`, of those that are not set aside."""
        with self._lock:
            table = self.table()
            if np.isnan(values := table.usable[:, k] * (-1 if maximize else 1)).all():
                return None
            return self._as_runs([self._ledger.run(int(table.ids[np.nanargmin(values)]))])[0]

    def set_aside(self) -> list[tuple[Record, int]]:
        """The results that are too wild to fit, each as its run and the index of its output."""
        runs = self.records
        return [
            (runs[row], k) for row, k in np.argwhere(set_aside(runs, self.settings.space, len(self.settings.noise)))
        ]

    def announce_set_aside(self, stacklevel: int) -> None:
        """Warn of the results that are set aside, unless some process has already done so."""
        with self._lock:
            if not (found := [[run.id, run.y[k]] for run, k in self.set_aside()]):
                return
            store = self._ledger.store
            announced = note if isinstance(note := store.note("announced"), list) else []
            if not (new := sorted(entry for entry in found if entry not in announced)):
                return
            store.keep("announced", announced + new)
        listed = ", ".join(f"run {id} ({value:.6g})" for id, value in new[:10]) + ", ..." * (len(new) > 10)
        warnings.warn(
            f"Set aside, as far beyond every other result: {listed}. The study keeps such a result, but the surrogate "
            "leaves it out unless a run close by agrees. If it is right, use trust; if it is wrong, use retract.",
            DataWarning,
            stacklevel=stacklevel,
        )

    def trust(self, *ids: int) -> list[Run]:
        """Vouch for results, so that they are never set aside. Returns the runs that changed."""

        def decide() -> Event:
            runs = [self._ledger.run(id) for id in sorted(set(map(_id, ids)))]
            for run in runs:
                if run.status != "done":
                    raise InputError(f"Run {run.id} is {run.status}, so it has no result to trust. Tell one first.")
            return [run._replace(trusted=True) for run in runs if not run.trusted]

        return self._as_runs(self._commit(decide))

    def cancel(self, *ids: int) -> list[Run]:
        """Give up pending runs. Returns those that changed."""
        return self._withdraw(ids, "cancelled", ("pending",), "To take back a result, use retract.")

    def retract(self, *ids: int) -> list[Run]:
        """Take back results or failures. Returns the runs that changed."""
        return self._withdraw(ids, "retracted", ("done", "failed"), "To give up a pending run, use cancel.")

    def expire(self, older_than: float | timedelta) -> list[Run]:
        """Cancel, and return, the runs that have been pending for at least so many seconds."""
        seconds = older_than.total_seconds() if isinstance(older_than, timedelta) else older_than
        if isinstance(seconds, bool) or not isinstance(seconds, Real) or not float(seconds) >= 0:
            raise InputError(f"older_than must be seconds, 0 or more, or a timedelta, not {older_than!r}.")

        def decide() -> Event:
            now, pending = time.time(), (run for run in self._ledger.runs.values() if run.status == "pending")
            return [run._replace(status="cancelled") for run in pending if max(0, now - run.time) >= seconds]

        return self._as_runs(self._commit(decide))

    @property
    def warm(self) -> Any:
        """The fitted hyperparameters last kept, or None. They are only a starting point, and may be lost."""
        return self._ledger.store.note("warm")

    def keep_warm(self, hyperparameters: Any) -> None:
        self._ledger.store.keep("warm", hyperparameters)

    def _withdraw(self, ids: Sequence[int], status: str, allowed: tuple[str, ...], remedy: str) -> list[Run]:
        def decide() -> Event:
            runs = [self._ledger.run(id) for id in sorted(set(map(_id, ids)))]
            for run in runs:
                if run.status not in (*allowed, status):
                    raise InputError(f"Run {run.id} is {run.status}, so it cannot be {status}. {remedy}")
            return [run._replace(status=status) for run in runs if run.status != status]

        return self._as_runs(self._commit(decide))

    def _commit(self, decide: Callable[[], Event]) -> Event:
        with self._lock:
            return self._ledger.commit(decide)

    def _as_runs(self, records: Sequence[Record]) -> list[Run]:
        return as_runs(records, self.settings.space, time.time())

    def __reduce__(self) -> tuple:
        with self._lock:
            store = self._ledger.store
            return Study, (self.settings, store.copy() if isinstance(store, Memory) else store)


def _id(id: Any) -> int:
    if isinstance(id, float) and id.is_integer():  # as it comes from a row of a numeric table
        id = int(id)
    return whole_number(id, "A run's id")

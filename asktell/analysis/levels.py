"""How much each level of a `Fidelity` helps."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from asktell.analysis.snapshot import Snapshot
from asktell.errors import NoDataError


class Level(NamedTuple):
    """Its successful `runs`, the `cost` of its finished ones, and its `gain`.

    That is the finest level's estimated error without this level's runs over that with them, shaped like
    `Diagnosis.relative_error`: 1 is no help. It is NaN for the finest level itself.
    """

    runs: int
    cost: float
    gain: Any


def levels(snapshot: Snapshot, error: Any, error_of: Callable[[Snapshot], Any]) -> dict[Any, Level]:
    table, space = snapshot.table, snapshot.settings.space
    found = {}
    for rank, name in enumerate(space.fidelity.costs if space.fidelity else ()):
        rows = space.ranks(table.X) == rank
        runs, gain = int((table.status[rows] == "done").sum()), error * np.nan
        if rank < len(space.level_columns) - 1:
            try:
                gain = error_of(snapshot.refitted(table.only(~rows))) / error if runs else error / error
            except (NoDataError, ZeroDivisionError):
                gain = error * np.nan
        found[name] = Level(runs, table.only(rows).spent(), gain)
    return found


def level_rows(found: dict[Any, Level], k: int | slice = slice(None)) -> list[list[Any]]:
    """For a table headed `HEADER`, with the gains of the outputs `k`."""
    gains = (np.atleast_1d(np.ravel(level.gain)[k]) for level in found.values())
    texts = (", ".join(f"{float(f'{gain:.2g}'):g} times" for gain in each if gain == gain) for each in gains)
    return [[name, level.runs, level.cost, text] for (name, level), text in zip(found.items(), texts, strict=True)]


HEADER = ("level", "runs", "cost", "lowers the error")

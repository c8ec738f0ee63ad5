"""How much each level of a `Fidelity` helps."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from asktell.analysis.figures import two_digits
from asktell.analysis.snapshot import Snapshot
from asktell.errors import NoDataError
from asktell.waiting import showing


class Level(NamedTuple):
    """Its successful `runs`, the `cost` of its finished ones, and its `gain`.

    That is the finest level's estimated error without this level's runs over that with them, shaped like
    `Diagnosis.relative_error`: 1 is no help. It is NaN for the finest level itself.
    """

    runs: int
    cost: float
    gain: Any


@showing("Refitting without each level")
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


def level_rows(found: dict[Any, Level], outputs: Mapping[int, str]) -> list[list[Any]]:
    """For a table headed `HEADER`, with the gains of these `outputs`, by column. Several are told apart by name."""

    def text(gains: np.ndarray) -> str:
        return ", ".join(
            _effect(gains[k]) + f" for {name}" * (len(outputs) > 1)
            for k, name in outputs.items()
            if not np.isnan(gains[k])
        )

    return [[name, level.runs, level.cost, text(np.ravel(level.gain))] for name, level in found.items()]


def _effect(gain: float) -> str:
    """Each of the two errors is an estimate, which may well be out by a factor of 2."""
    if (factor := max(gain, 1 / max(gain, 1e-300))) < 2:
        return "no clear effect"
    return f"{'lowers' if gain > 1 else 'raises'} the error about {two_digits(factor)} times"


HEADER = ("level", "runs", "cost", "effect")

"""What the runs at one point show of a simulator's noise, without any model."""

from typing import NamedTuple

import numpy as np

from asktell.study.runs.table import Table


class Scatter(NamedTuple):
    """Of one number, in its units or its logarithm's, over the `points` that have been run more than once.

    Attributes:
        noise: The pooled standard deviation of a run.
        error: The root mean square standard error of a point's average.
    """

    points: int
    noise: float
    error: float


def places_of(table: Table, rows: np.ndarray) -> np.ndarray:
    """For each of the `rows`, a number from 0 that it shares with the runs at the same point."""
    return np.unique(table.settings.space.to_unit(table.X[rows]), axis=0, return_inverse=True)[1].ravel()


def only_copies(table: Table, k: int) -> bool:
    """Whether output `k` is repeated for a stochastic one's sake, and has come out the same each time."""
    stochastic, rows = table.settings.stochastic, ~np.isnan(table.usable[:, k])
    if stochastic[k] or not any(stochastic):
        return False
    _, first, place = np.unique(places_of(table, rows), return_index=True, return_inverse=True)
    results = table.usable[rows, k]
    return bool((results == results[first][place]).all())


def scatter(table: Table, k: int) -> Scatter | None:
    """Of output `k` at the finest level; None for a field, or if no point has been repeated."""
    rows, kind = table.current & ~np.isnan(table.usable[:, k]), table.settings.kinds[k]
    counts = np.bincount(place := places_of(table, rows))
    if kind.shape or not (repeated := counts > 1).any():
        return None
    y = np.log(table.y[rows, k]) if kind.log else table.y[rows, k]
    size = np.abs(y).max() or 1.0
    squares = np.bincount(place, (y / size - (np.bincount(place, y / size) / counts)[place]) ** 2)
    squares, counts = squares[repeated], counts[repeated]
    noise, error = size * np.sqrt([squares.sum() / (counts - 1).sum(), np.mean(squares / (counts - 1) / counts)])
    return Scatter(len(counts), float(noise), float(error))

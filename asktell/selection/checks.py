"""Runs close by the results that are set aside, which tell a wrong value from a real peak."""

import numpy as np
from scipy.spatial.distance import cdist

from asktell.selection.candidates import SAMPLE, unused
from asktell.space import Space
from asktell.study import Table

_CLOSE = 0.003  # in the unit cube: within most peaks, yet far enough for a solver to take another course
_TRIES = 64


def checks(
    space: Space, table: Table, listed: np.ndarray | None, taken: np.ndarray, n: int, rng: np.random.Generator
) -> np.ndarray:
    """Up to `n` points, each much nearer to a result set aside than any of the unit points `taken`."""
    chosen = [space.from_unit(taken[:0])]
    for row in np.flatnonzero(table.aside.any(1)).tolist():
        if len(chosen) > n or _is_a_code(table, row):
            continue
        u = space.to_unit(table.asked[[row]])
        X = unused(space, _around(space, u, rng) if listed is None else listed, taken)
        distances, apart = cdist(u, space.to_unit(X))[0], cdist(u, taken)[0]
        nearest = apart[apart > 0].min(initial=np.inf)
        if len(X) and max(distances.min(), 2 * _CLOSE) < 0.99 * nearest:
            chosen.append(X[[np.abs(distances - _CLOSE).argmin()]])
            taken = np.concatenate([taken, space.to_unit(chosen[-1])])
    return np.concatenate(chosen)


def _is_a_code(table: Table, row: int) -> bool:
    """Whether the very same value has come from elsewhere, so that one more would settle nothing."""
    elsewhere = (table.X[row] != table.X).any(1)
    return bool((table.y[elsewhere] == table.y[row]).any(0)[table.aside[row]].all())


def _around(space: Space, u: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Feasible points near the (1, D) `u`: a small step away if any input is continuous, else on its neighbours."""
    moving = space.continuous if space.continuous.any() else space.ordered
    steps = rng.standard_normal((_TRIES, space.width)) * moving
    steps /= np.linalg.norm(steps, axis=1, keepdims=True) + 1e-30
    if space.continuous.any():
        return space.admit(u + _CLOSE * steps)
    return np.concatenate(
        [space.admit(u + np.geomspace(_CLOSE, 1, _TRIES)[:, None] * steps), space.sample(SAMPLE, rng)]
    )

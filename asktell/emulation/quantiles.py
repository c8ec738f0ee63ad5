"""The quantiles of new runs that a `Prediction` carries, which must survive a trip to another process."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.special import ndtri

_TAIL = np.array([1e-15, 1e-9, 1e-6, 1e-4, 0.001, 0.005, 0.025])
_SHARES = np.sort(np.concatenate([_TAIL, np.arange(1, 100) / 100, 1 - _TAIL]))


class Quantiles:
    """A `function` of (c,) shares that holds a whole fit. A copy shares the fit, and a pickle has a table instead."""

    def __init__(self, function: Callable[[np.ndarray], Any]) -> None:
        self._function = function

    def __call__(self, shares: np.ndarray) -> Any:
        return self._function(shares)

    def __deepcopy__(self, memo: Any) -> "Quantiles":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return partial, (_interpolated, self(_SHARES))


def _interpolated(table: Any, shares: np.ndarray) -> Any:
    """Linearly in the normal score, which is exact for a normal distribution. Whole numbers stay whole."""
    if isinstance(table, dict):
        return {name: _interpolated(part, shares) for name, part in table.items()}
    places = np.interp(ndtri(shares), ndtri(_SHARES), np.arange(len(_SHARES)))
    rows = places.astype(int).clip(max=len(_SHARES) - 2)
    found = table[rows] + np.einsum("c,c...->c...", places - rows, table[rows + 1] - table[rows])
    return np.where((table == table.round()).all(0), found.round(), found)

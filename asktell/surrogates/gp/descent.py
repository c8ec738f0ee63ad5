"""L-BFGS-B for a loss that is noisy in its last digits and may fail in places."""

import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np
from scipy.optimize import Bounds, minimize

Loss = Callable[[np.ndarray], tuple[float, np.ndarray]]
_PATIENCE = 7  # evaluations
_PROGRESS = 0.2  # in log likelihood


class _Enough(Exception):
    pass


def descend(loss: Loss, start: np.ndarray, bounds: Bounds, steps: int) -> tuple[float, np.ndarray]:
    """The lowest value seen in at most `steps` evaluations, and where."""
    best = math.inf, start
    history: list[float] = []
    scale = 0.0

    def watched(vector: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best, scale
        value, gradient = math.nan, vector
        with suppress(ArithmeticError):
            value, gradient = loss(vector)
        if not np.isfinite(value + gradient.sum()):
            value, gradient = 1e10, np.zeros_like(vector)
        elif value < best[0]:
            best = value, vector.copy()
        history.append(best[0])
        # Near the nugget's floor the loss is too noisy for the optimiser's own tests of convergence.
        if len(history) >= steps or (len(history) > _PATIENCE and history[-1 - _PATIENCE] - best[0] < _PROGRESS):
            raise _Enough
        # With bounds, the first step is the whole gradient: scale the loss so that this step is modest.
        scale = scale or 1 / max(float(np.linalg.norm(gradient)), 2.0)
        return scale * value, scale * gradient

    options = {"ftol": 0, "gtol": 1e-4, "maxcor": 30}
    with suppress(_Enough):
        minimize(
            watched, np.clip(start, bounds.lb, bounds.ub), jac=True, method="L-BFGS-B", bounds=bounds, options=options
        )
    return best

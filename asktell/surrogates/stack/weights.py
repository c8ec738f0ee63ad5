"""How much each member counts."""

import numpy as np
from scipy.optimize import nnls


def simplex_least_squares(residuals: np.ndarray) -> np.ndarray:
    """(k,) weights, none negative and summing to one, that minimise the norm of the (n, k) residuals' blend."""
    sizes = np.linalg.norm(residuals, axis=0) + 1e-300
    # Any w ≥ 0 minimising |Rw|² + (1 − Σw)² is a multiple of the answer. Unit columns keep that well conditioned.
    system = np.vstack([residuals / sizes, sizes.min() / sizes])
    weights = nnls(system, np.eye(1, len(system), len(residuals))[0], maxiter=100 * len(sizes))[0] / sizes * sizes.min()
    return weights / weights.sum()


def stacking_weights(residuals: np.ndarray, seed: int) -> np.ndarray:
    weights = simplex_least_squares(residuals)
    weights[weights < 0.02] = 0
    return weights / weights.sum()

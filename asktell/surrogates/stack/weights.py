"""How much each member counts."""

import numpy as np
from scipy.optimize import nnls

_SLIGHT = 0.04  # a weight that does not repay the member's cost at every prediction


def simplex_least_squares(residuals: np.ndarray) -> np.ndarray:
    """(k,) weights, none negative and summing to one, that minimise the norm of the (n, k) residuals' blend."""
    sizes = np.linalg.norm(residuals, axis=0) + 1e-100
    # Any w ≥ 0 minimising |Rw|² + (1 − Σw)² is a multiple of the answer. Unit columns keep that well conditioned.
    system = np.vstack([residuals / sizes, sizes.min() / sizes])
    weights = nnls(system, np.eye(1, len(system), len(residuals))[0], maxiter=100 * len(sizes))[0] / sizes
    return weights / weights.sum()


def stacking_weights(residuals: np.ndarray) -> np.ndarray:
    """(k,) weights from (n, k) held-out residuals, with the few runs that no blend predicts counting for less."""
    squares = np.square(residuals @ simplex_least_squares(residuals)) + 1e-200
    weights = simplex_least_squares(residuals / np.sqrt(1 + squares / (4 * squares.mean()))[:, None])
    weights[weights < _SLIGHT] = 0
    return weights / weights.sum()


def cross_validated(residuals: np.ndarray, telling: np.ndarray, folds: int = 10) -> np.ndarray:
    """(n,) residuals of the blend, each under weights that were fitted to the other `telling` rows."""
    fold = np.arange(len(residuals)) % folds
    blended = np.empty(len(residuals))
    for k in np.unique(fold):
        blended[fold == k] = residuals[fold == k] @ stacking_weights(residuals[telling & (fold != k)])
    return blended

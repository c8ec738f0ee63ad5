"""How much each member counts."""

import numpy as np
from scipy.optimize import nnls

_SLIGHT = 0.04  # a weight that does not repay the member's cost at every prediction
# Imagined runs on which the members' errors are independent. They spread the weight among members that differ by luck,
# which is the likelier the larger the errors are.
_HEDGE, _HEDGE_IF_POOR = 8, 150


def simplex_least_squares(residuals: np.ndarray) -> np.ndarray:
    """(k,) weights, none negative and summing to one, that minimise the norm of the (n, k) residuals' blend."""
    sizes = np.linalg.norm(residuals, axis=0) + 1e-100
    # Any w ≥ 0 minimising |Rw|² + (1 − Σw)² is a multiple of the answer. Unit columns keep that well conditioned.
    system = np.vstack([residuals / sizes, sizes.min() / sizes])
    weights = nnls(system, np.eye(1, len(system), len(residuals))[0], maxiter=100 * len(sizes))[0] / sizes
    return weights / weights.sum()


def stacking_weights(
    residuals: np.ndarray, unseen: np.ndarray | float = 0.0, noise: float = 0.0, hedge: float | None = None
) -> np.ndarray:
    """(k,) weights from (n, k) held-out residuals.

    `unseen` is each member's mean square error that those cannot show, and `noise` the part that is no member's fault.
    """
    squares = np.square(residuals).mean(0)
    squares = np.maximum(squares - noise, 0.1 * squares)
    hedge = _HEDGE + _HEDGE_IF_POOR * np.sqrt(squares.min()) if hedge is None else hedge
    return simplex_least_squares(np.vstack([residuals, np.diag(np.sqrt(hedge * squares + len(residuals) * unseen))]))


def without_slight(weights: np.ndarray) -> np.ndarray:
    kept = np.where(weights >= min(_SLIGHT * weights.sum(), weights.max()), weights, 0)
    return kept / kept.sum()

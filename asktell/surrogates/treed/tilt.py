"""Cliffs that are not square to an axis: sort the runs into two sides by their results, then draw a surface between."""

import numpy as np
from scipy.optimize import linprog

from asktell.surrogates.treed.cuts import FEWEST_ASIDE, Cut

MOVE_COST = 1.5  # log evidence
_MOST_MOVES = 60
_SLOPES = np.array([-1, -0.6, -0.3, -0.12, 0, 0.12, 0.3, 0.6, 1])[:, None]


def swung(columns: np.ndarray, y: np.ndarray, X: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Which runs are above the best step along `x`, tilted and then bent roughly toward each input in turn.

    Neighbours on the wrong side hold each other there, so moving one run at a time needs a start as near as this.
    """
    for other in [*X.T, *(2 * (X.T - 0.5) ** 2)]:
        places = x + _SLOPES * other
        order = np.argsort(-places, axis=1, kind="stable")[:, :-FEWEST_ASIDE]
        steps = columns[order].cumsum(1)[:, FEWEST_ASIDE - 1 :]
        explained = (steps @ y) ** 2 / (np.einsum("sij,sij->si", steps, steps) + 1e-20)
        slope, last = np.unravel_index((explained * (1 + 0.02 * (_SLOPES == 0))).argmax(), explained.shape)
        x, above = places[slope], np.isin(np.arange(len(X)), order[slope, : last + FEWEST_ASIDE])
    return above


def sorted_sides(columns: np.ndarray, y: np.ndarray, above: np.ndarray) -> tuple[np.ndarray, float]:
    """Move runs one at a time to the side where a step explains them best. `columns` whitens the results.

    Returns which runs are then above, and the log evidence that the step gains on the whitened results `y`.
    """
    sizes, along, above = np.square(columns).sum(1), columns @ y, above.copy()

    def gain(overlap: np.ndarray, size: np.ndarray) -> np.ndarray:
        return -(len(y) - 2) / 2 * np.log((1 - overlap**2 / (size + 1e-9 * sizes.max()) / (y @ y + 1e-20)).clip(1e-9))

    step = above @ columns
    now = float(gain(step @ y, step @ step))
    best = now, now, above.copy()
    for moves in range(1, _MOST_MOVES + 1):
        sign = np.where(above, -1, 1)
        gains = gain(step @ y + sign * along, step @ step + 2 * sign * (columns @ step) + sizes)
        run = gains.argmax()
        if gains[run] < now + 0.1:
            break
        step, now, above[run] = step + sign[run] * columns[run], gains[run], not above[run]
        if now - MOVE_COST * moves > best[0]:
            best = now - MOVE_COST * moves, now, above.copy()
    return best[2], best[1]


def separating(X: np.ndarray, above: np.ndarray, axis: int) -> Cut | None:
    """The tilted cut across `axis` with the widest gap between the two sides, flat if one exists, else curved."""
    if min(above.sum(), (~above).sum()) < FEWEST_ASIDE:
        return None
    width, sign = X.shape[1], np.where(above, 1.0, -1.0)[:, None]
    others = np.delete(np.arange(width), axis)
    for used in (others, np.concatenate([others, width + others])):
        # A support vector machine in the 1-norm (Bradley and Mangasarian 1998), which leaves idle inputs out.
        terms = sign * Cut.terms(X)[:, used]
        rows = np.hstack([sign * X[:, [axis]], sign, terms, -terms])
        cost = np.concatenate([[1, 0], np.ones(2 * len(used))])
        bounds = [(0, None), (None, None), *[(0, None)] * (2 * len(used))]
        solved = linprog(cost, -rows, -np.ones(len(X)), bounds=bounds)
        if solved.success and solved.x[0] > 0.05 * solved.fun:
            tilt = np.zeros(2 * width)
            tilt[used] = np.subtract(*np.split(solved.x[2:], 2)) / solved.x[0]
            cut = Cut(axis, 0.0, 1.0, tuple(tilt.tolist()) if tilt.any() else ())
            x = cut.coordinate(X)
            if x[~above].max() < x[above].min():
                return cut._replace(low=float(x[~above].max()), high=float(x[above].min()))
    return None

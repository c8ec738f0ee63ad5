"""The likeliest input on the edge of an event (Hasofer and Lind 1974), and how much each input counts there."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize

from asktell.space import Space

_STEP = 1e-4  # of a central difference, in normal scores
_STARTS = 3


def design_scores(margin: Callable[[np.ndarray], np.ndarray], Z: np.ndarray, space: Space) -> np.ndarray | None:
    """(d,) the shortest independent normal scores at which the `margin` has changed sign, if any of `Z` has.

    The shortest few of the (m, d) `Z`, which are all beyond the edge, start a search.
    """
    side, d = 1 if margin(np.zeros((1, space.dimension)))[0] >= 0 else -1, space.dimension
    smooth = np.flatnonzero(space.region.continuous)

    def beyond(Z: np.ndarray) -> np.ndarray:
        return (side * margin(Z) <= 0) & space.feasible(space.from_scores(Z))

    def shrunk(z: np.ndarray, which: np.ndarray) -> np.ndarray:
        """`z`, with those scores as short as they can be."""
        low, high = 0.0, 1.0
        for _ in range(4):
            factors = np.linspace(low, high, 33)
            first = int(np.append(beyond(z * np.where(which, factors[:-1, None], 1)), True).argmax())
            low, high = factors[max(first - 1, 0)], factors[first]
        return z * np.where(which, high, 1)

    def searched(z: np.ndarray) -> np.ndarray:
        for j in np.flatnonzero(~space.region.continuous):
            z = shrunk(z, np.arange(d) == j)

        def room(T: np.ndarray) -> np.ndarray:
            Z = np.tile(z, (len(T), 1))
            Z[:, smooth] = T
            return -side * margin(Z)

        def slope(t: np.ndarray) -> np.ndarray:
            steps = _STEP * np.eye(len(t))
            return np.subtract(*np.split(room(np.vstack([t + steps, t - steps])), 2)) / (2 * _STEP)

        found = z.copy()
        if len(smooth):
            size = np.linalg.norm(slope(z[smooth])) or 1.0
            limit = {"type": "ineq", "fun": lambda t: room(t[None]) / size - 1e-4, "jac": lambda t: slope(t) / size}
            found[smooth] = minimize(lambda t: (t @ t / 2, t), z[smooth], jac=True, method="SLSQP", constraints=limit).x
        better = np.isfinite(found).all() and found @ found < z @ z and beyond(found[None])[0]
        return shrunk(found if better else z, space.region.continuous)

    starts = Z[space.feasible(space.from_scores(Z))]
    return min(map(searched, starts[np.argsort(np.square(starts).sum(1))[:_STARTS]]), key=lambda z: z @ z, default=None)


def importance(z: np.ndarray, space: Space) -> np.ndarray:
    """(d,) the squared direction cosines of the design point `z`.

    Under a copula they are those of the edge's normal in the correlated scores, so the inputs' order does not matter.
    """
    normal = z if space.region.copula is None else np.linalg.solve(space.region.copula.T, z)
    return normal**2 / (normal @ normal) if normal.any() else np.full(len(z), np.nan)

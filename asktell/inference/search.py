"""The inputs at which a surrogate's predictions are best, by one objective or several, within limits."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import moocore
import numpy as np
from scipy.optimize import minimize

from asktell.errors import InputError
from asktell.space import Space
from asktell.space.designs import spread
from asktell.study import Settings

_STEP = 1e-5  # of a finite difference, in the unit cube
_PATIENCE = 10  # evaluations of a local search that come no nearer to the limits
_TRADE = 0.01  # no trade-off on a front is steeper than 1 in this
_SETTLED = 1e-6  # a population whose losses differ by this share of the first ones' has converged


class Found(NamedTuple):
    """Points (m, d), their (m, k) `losses`, and by how much each exceeds each of j limits, (m, j)."""

    X: np.ndarray
    losses: np.ndarray
    excess: np.ndarray

    @property
    def violation(self) -> np.ndarray:
        return self.excess.clip(0).sum(1)

    def only(self, rows: np.ndarray | slice) -> "Found":
        return Found(*(part[rows] for part in self))

    def joined(self, *others: "Found") -> "Found":
        return Found(*map(np.concatenate, zip(self, *others, strict=True)))

    def front(self) -> "Found":
        """Those within the limits that no other such dominates."""
        within = self.only(self.violation == 0)
        return within.only(moocore.is_nondominated(within._traded())) if len(within.X) else within

    def _traded(self) -> np.ndarray:
        """The losses over their extents on the front, each with a little of the others (Ikeda et al. 2001).

        Otherwise a point stays on the front for a gain in one objective that is only the surrogate's error, however
        bad it is in the others. Those beyond the limits come after all the rest.
        """
        if not (within := self.violation == 0).any():
            return np.zeros_like(self.losses)
        extent = np.ptp(self.losses[within][moocore.is_nondominated(self.losses[within])], axis=0)
        scaled = self.losses / np.where(extent > 0, extent, 1)
        traded = scaled + _TRADE * scaled.sum(1, keepdims=True)
        return np.where(within[:, None], traded, traded.max(0) + 1)

    def best(self, most: int) -> "Found":
        """Those within the limits come first (Deb 2000); then those of the lowest Pareto rank, spread along it."""
        found = self.only(np.sort(np.unique(np.hstack(self[1:]), axis=0, return_index=True)[1]))
        if self.losses.shape[1] == 1:
            return found.only(np.lexsort([found.losses[:, 0], found.violation])[:most])
        rank = moocore.pareto_rank(traded := found._traded())
        order = np.lexsort([rank, found.violation])
        front = order[(rank[order] == rank.min()) & (found.violation[order] == 0)]
        if len(front) <= most:
            return found.only(order[:most])
        scaled = traded[front] / np.ptp(traded[front], axis=0).clip(1e-300)
        ends = np.unique(scaled.argmin(0))
        return found.only(front[np.append(ends, spread(scaled, scaled[ends], most - len(ends)))])


Judge = Callable[[np.ndarray], Found]


def everywhere(X: np.ndarray) -> np.ndarray:
    return np.ones(len(X), bool)


@dataclass(frozen=True)
class Search:
    """Over the (d,) `free` inputs of a study. The others stay in the middle, and a fidelity at its finest level.

    A table of candidates is all that can be chosen. Points are in the user's units, and are turned down unless they
    are `allowed`.
    """

    settings: Settings
    free: np.ndarray
    rng: np.random.Generator
    allowed: Callable[[np.ndarray], np.ndarray] = everywhere

    def starts(self, count: int, known: np.ndarray) -> np.ndarray:
        """An even sample of so many points, and those `known`; or else the whole table of candidates."""
        space, table = self.settings.space, self.settings.candidates
        X = table if isinstance(table, np.ndarray) else np.concatenate([space.sample(count, self.rng), known])
        X = self.as_choices(X)
        X = X[np.sort(np.unique(space.region.encode(X), axis=0, return_index=True)[1])]
        if not len(X := X[space.allows(X, on_steps=not self._listed)]):
            raise InputError("No choice meets the constraints with the distributions at their medians. Check them.")
        return X[kept] if (kept := self.allowed(X)).any() else X

    def as_choices(self, X: np.ndarray) -> np.ndarray:
        """The (m, d) points with the inputs that are not free where the search holds them."""
        space = self.settings.space
        return space.at_levels(np.where(self.free, X, space.from_cube(np.full((1, space.dimension), 0.5))), [-1])

    @property
    def _listed(self) -> bool:
        return isinstance(self.settings.candidates, np.ndarray)

    def evolved(self, judge: Judge, found: Found, size: int, generations: int) -> Found:
        """The best `size` points, from those `found` so far, by differential evolution (Storn and Price 1997)."""
        space, scale, best = self.settings.space, np.ptp(found.losses, axis=0), found.best(size)
        for _ in range(0 if self._listed else generations):
            if len(best.X) == size and (np.ptp(best.losses, axis=0) < _SETTLED * scale).all():
                break
            U = space.to_unit(best.X)
            children = [self._crossed(U, 2 * size - size // 2), variations(U, space, size // 2, self.rng)]
            X = space.admit(np.where(self.free[space.owner], np.concatenate(children), U[0]))
            if len(X := X[self.allowed(X)]):
                best = best.joined(judge(X)).best(size)
        return best

    def _crossed(self, U: np.ndarray, count: int) -> np.ndarray:
        """Parents moved along differences between others, and toward better ones, in some inputs or in all."""
        space, rng = self.settings.space, self.rng
        parent, first, second = U[rng.integers(len(U), size=(3, count))]
        better = U[(len(U) * rng.random(count) ** 3).astype(int)]
        moved = parent + rng.random((count, 1)) * (better - parent) + rng.random((count, 1)) * (first - second)
        changed = rng.random((count, space.dimension)) < rng.uniform(0.3, 1.5, (count, 1))
        return np.where(changed[:, space.owner], moved, parent)

    def polished(self, judge: Judge, start: Found, scale: float, tolerance: float) -> Found:
        """The best point that sequential quadratic programming (Kraft 1988) meets from the one at `start`.

        It moves the continuous inputs, for one loss whose usual range is `scale`, to within that share of it.
        """
        space, region = self.settings.space, self.settings.space.region
        moving, u = np.flatnonzero(self.free[space.owner] & space.continuous), space.to_unit(start.X)[0]
        if self._listed or not len(moving):
            return start
        corners = np.sort(space.to_unit(region.decode(np.array([region.low, region.high]))), 0)
        low, high = np.where(space.periodic, [[0], [1]], corners)[:, moving]  # `at` may leave a part of the unit cube
        rows = ~region.linear.equal
        sides, ends = (
            np.vstack([region.linear.A[rows], -region.linear.A[rows]]),
            np.append(region.linear.ub[rows], -region.linear.lb[rows]),
        )
        sides, ends = sides[np.isfinite(ends)], ends[np.isfinite(ends)]
        spans, met, known = np.abs(sides) @ (region.high - region.low) + 1e-300, [start], dict[bytes, np.ndarray]()
        inside = max(2 * tolerance, 1e-7)  # how far within a limit it aims, so that it ends on the right side

        def terms(T: np.ndarray) -> np.ndarray:
            """(m, 1 + j) the loss, and the room within each limit."""
            if (key := T.tobytes()) not in known:
                U = np.tile(u, (len(T), 1))
                U[:, moving] = T
                V = region.project(region.encode(space.from_unit(U)))
                found = judge(X := region.decode(V))
                met.append(found.only(space.feasible(X) & self.allowed(X)))
                room = -np.hstack([found.excess, (V @ sides.T - ends) / spans]) - inside
                known[key] = np.hstack([(found.losses - start.losses) / scale, room])
                least = np.minimum.accumulate([each.violation.min(initial=np.inf) for each in met])
                if len(met) > _PATIENCE and 0 < 0.98 * least[-_PATIENCE] < least[-1]:
                    raise StopIteration  # the limits cannot be kept, and the search would only flail
            return known[key]

        def slopes(t: np.ndarray) -> np.ndarray:
            steps = np.where(t > (low + high) / 2, -_STEP, _STEP)
            return np.ascontiguousarray((terms(t + np.diag(steps)) - terms(t[None])).T / steps)

        limits = {"type": "ineq", "fun": lambda t: terms(t[None])[0, 1:], "jac": lambda t: slopes(t)[1:]}
        with suppress(StopIteration):
            minimize(
                lambda t: terms(t[None])[0, 0],
                u[moving].clip(low, high),
                jac=lambda t: slopes(t)[0],
                method="SLSQP",
                bounds=list(zip(low, high, strict=True)),
                constraints=[limits] * bool(start.excess.size + len(ends)),
                options={"maxiter": 10 + 4 * len(moving), "ftol": tolerance},
            )
        return start.joined(*met).best(1)


def variations(ranked: np.ndarray, space: Space, count: int, rng: np.random.Generator) -> np.ndarray:
    """Copies of the (n, D) unit points `ranked`, best first, with some inputs changed: drawn afresh, or nudged.

    Fresh values find what an additive response offers along each axis; nudges of all sizes resolve a narrow feature.
    """
    chance = 1 / np.arange(1, len(ranked) + 1) ** 1.5
    points = ranked[rng.choice(len(ranked), count, p=chance / chance.sum())]

    fresh = space.to_unit(space.from_cube(rng.random((count, space.dimension))))
    reach = 10 ** rng.uniform(-2.7, -0.7, (count, 1))
    nudged = points + reach * rng.standard_normal(points.shape) * space.ordered
    afresh = rng.random((count, 1)) < 0.5

    share = np.where(afresh, 0.5 / space.dimension, rng.random((count, 1)))
    changed = rng.random((count, space.dimension)) < share
    changed[np.arange(count), rng.integers(space.dimension, size=count)] = True
    return np.where(changed[:, space.owner], np.where(afresh, fresh, nudged), points)

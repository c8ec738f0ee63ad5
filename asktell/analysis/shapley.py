"""Shapley effects (Owen 2014), which share out the variance even if the inputs depend on each other.

Along a random order of the inputs, each gets the fall in E Var(y | those before it) that it brings (Song, Nelson and
Staum 2016). That mean variance is half the mean square difference of y between two points that share those inputs.

With independent groups, a path from a point B to a point A is also one from A to B, in the reverse order. The mean of
the two gives each group its step in y times y(A) − y(B), which has far less scatter. Each order is also taken
backward, so that every pair's interaction is shared evenly, whichever order was drawn.
"""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from asktell.analysis.groups import are_independent, points_from
from asktell.inference.scores import squared_distances
from asktell.space import Space
from asktell.surrogates.core.compute import blocks

Function = Callable[[np.ndarray], np.ndarray]  # from m points to (m, s, p): s functions, each at p nodes

_TRIES = 4096  # for a feasible point that shares some inputs; past that, those leave the others next to no room
_NEIGHBOURS = 8192  # points among which one is sought that nearly shares them; a limit on time


def shapley_effects(
    space: Space, members: np.ndarray, function: Function, size: int, rows: int, rng: np.random.Generator
) -> np.ndarray:
    """(s, g) of the groups with these (g, d) `members`, from `rows` orders. They are zero if the `function` is flat.

    That gives `size` numbers a point.
    """
    (g, d), independent = members.shape, are_independent(space, members).all()
    rows //= 2 if independent else 1
    cube = qmc.Sobol(2 * d + g, rng=rng).random(rows).clip(1e-12, 1 - 1e-12)
    ranks, sums = cube[:, 2 * d :].argsort(1).argsort(1), 0.0
    for part in blocks(rows, 2 * size * (g + 1) + d * d):
        places, halves = ranks[part] @ members, (cube[part, :d], cube[part, d : 2 * d])
        if independent:
            A, B = (points_from(half, space, rng) for half in halves)
            a, b = function(A), function(B)
            forth, back = (
                np.array([start, *(function(np.where(places < count, *ends)) for count in range(1, g)), end])
                for ends, start, end in (((A, B), b, a), ((B, A), a, b))
            )
            squares = ((forth - back) * (b - a)).sum(3)
        else:
            points = (
                _by_rejection(space, places, ndtri(halves[0]), ndtri(halves[1]), rng)
                if space.sampler.roomy
                else _by_neighbours(space, places, rng)
            )
            whole = function(next(points))
            squares = np.array([*(np.square(function(X) - whole).sum(2) for X in points), 0 * whole[..., 0]])
        sums = sums + np.take_along_axis(-np.diff(squares, axis=0), ranks[part].T[..., None], 0).sum(1).T
    total = np.sum(sums, 1, keepdims=True)
    return sums / np.where(total > 1e-18 * rows, total, np.inf)


def _by_rejection(
    space: Space, places: np.ndarray, first: np.ndarray, second: np.ndarray, rng: np.random.Generator
) -> Iterator[np.ndarray]:
    """Points, and then others that share with each the inputs whose (n, d) `places` are below 0, 1, 2 and so on.

    They follow from independent normal scores: the `first` for the shared inputs, and the `second` for the rest. Each
    order has its own Cholesky factor of the copula, so that the rest have their exact conditional distribution.
    """
    (n, d), copula, orders = places.shape, space.region.copula, places.argsort(1, kind="stable")
    if copula is not None:
        factors = np.linalg.cholesky((copula @ copula.T)[orders[:, :, None], orders[:, None]])

    def points(rows: np.ndarray, scores: np.ndarray) -> np.ndarray:
        if copula is None:
            return space.from_scores(scores)
        ordered = np.einsum("nij,nj->ni", factors[rows], np.take_along_axis(scores, orders[rows], 1))
        return space.from_scores(np.linalg.solve(copula, np.take_along_axis(ordered, orders[rows].argsort(1), 1).T).T)

    def feasible(scores: np.ndarray, shared: np.ndarray) -> np.ndarray:
        scores, rows, tries = np.where(shared, first, scores), np.arange(n), 1
        while space.constrained and len(rows := rows[~space.feasible(points(rows, scores[rows]))]):
            if tries > _TRIES:
                scores[rows] = first[rows]
                break
            again = rows.repeat(max(n // len(rows), 1))
            fresh = np.where(shared[again], first[again], rng.standard_normal((len(again), d)))
            kept = space.feasible(points(again, fresh))
            scores[again[kept]], tries = fresh[kept], tries + len(again) // len(rows)
        return scores

    first = feasible(first, places < 0)
    yield points(np.arange(n), first)
    for count in range(places.max() + 1):
        yield points(np.arange(n), feasible(second, places < count))


def _by_neighbours(space: Space, places: np.ndarray, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """The same where next to nothing is feasible, as under an equality (after Broto, Bachoc and Depecker 2020).

    The other inputs are those of the feasible point that is nearest in the shared ones.
    """
    sample = rng.permutation(space.sample(_NEIGHBOURS, rng))
    own = sample[rng.integers(len(sample), size=len(places))]
    ours, theirs = space.to_unit(own), space.to_unit(sample)
    itself = np.concatenate([squared_distances(ours[part], theirs).argmin(1) for part in blocks(len(own), len(theirs))])
    yield own
    for count in range(places.max() + 1):
        counted, nearest = (places < count)[:, space.owner], np.zeros(len(own), int)
        for part in blocks(len(own), 4 * len(theirs)):
            squares = counted[part] @ np.square(theirs).T - 2 * (counted[part] * ours[part]) @ theirs.T
            squares += 1e-12 * rng.random(len(theirs) + len(squares))[np.add.outer(*map(np.arange, squares.shape))]
            if space.continuous.any():  # a discrete space is listed whole, and a point may be its own partner
                squares[np.arange(len(squares)), itself[part]] = np.inf
            nearest[part] = squares.argmin(1)
        yield np.where(places < count, own, sample[nearest])

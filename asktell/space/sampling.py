"""Evenly spread feasible points: by rejection where the region is roomy, by random walks where it is not."""

from __future__ import annotations  # or naming np.random.Generator would import numpy.random

import math
from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np

from asktell.errors import InputError
from asktell.space.constraints import name_of
from asktell.space.interior import interior_point
from asktell.space.marginals import Marginals, ties_of
from asktell.space.region import Region
from asktell.space.walk import walk

MAX_POINTS = 1_000_000
ROOMY = 0.02  # the feasible share of the box down to which rejection is used
PILOT = 4096  # points that measure that share
WALKERS = 512
SEARCH_ROUNDS = 128  # each of PILOT points
REPEATS = 16  # draws for each distinct cell, at which the likely cells are taken to have been seen
PATIENCE = 12  # blocks in a row without a new point, after which there are taken to be no more


class Sampler:
    """Draws from a region. What it caches depends on the region alone, so equal generators give equal points."""

    def __init__(self, region: Region) -> None:
        self.region = region

    def check(self) -> None:
        """Raise unless a feasible point can be found."""
        if not (self.roomy or self.region.is_even):
            raise InputError(
                "The constraints leave under 2% of the inputs' distribution, as an equality does. Define the study by "
                "inputs that can vary freely, or give ranges in place of distributions."
            )
        if not self.roomy and not len(self._starts):
            raise self._impossible()

    @cached_property
    def table(self) -> np.ndarray | None:
        """Every feasible point, if they can be listed."""
        return None if self.region.continuous.any() else self.region.list_cells()

    @cached_property
    def _pilot(self) -> np.ndarray:
        return self.region.from_cube(np.random.default_rng(0).random((PILOT, len(self.region.inputs))))

    @cached_property
    def roomy(self) -> bool:
        """Whether enough of the box is feasible to draw from the box and reject the rest."""
        if not len(self.region.linear) and not self.region.predicates:
            return True
        return bool(self.region.feasible(self._pilot).mean() >= ROOMY)

    @cached_property
    def _feasible(self) -> np.ndarray | None:
        """Some feasible points, if there are constraints."""
        region, rng = self.region, np.random.default_rng(3)
        if not len(region.linear) and not region.predicates:
            return None
        X = self.draw(PILOT, rng) if region.favours_cells else self.take(self.stream(rng), PILOT)
        return np.resize(region.encode(X), (PILOT, len(region.inputs)))  # so that few cells meet in every pair

    @cached_property
    def ties(self) -> np.ndarray:
        """(d,) labels, equal for inputs that depend on each other."""
        return ties_of(self.region, self._feasible, np.random.default_rng(4))

    @cached_property
    def marginals(self) -> Marginals | None:
        """Each input's own distribution, or None if the inputs depend on each other."""
        independent = len(set(self.ties)) == len(self.ties)
        return Marginals(self.region, self._feasible, np.random.default_rng(5)) if independent else None

    def stream(self, rng: np.random.Generator) -> Iterator[np.ndarray]:
        """Blocks of feasible points, which may repeat."""
        self.check()
        if self.region.favours_cells:
            yield from self._likeliest_first(rng)
        elif self.roomy:
            yield from self.sift(_sobol(len(self.region.inputs), rng))
        if self.table is not None:
            yield rng.permutation(self.table)
            return
        while True:
            walkers = self._walkers[rng.permutation(WALKERS)]
            yield self.region.project(walk(self.region, np.tile(walkers, (2, 1)), rng, sweeps=2))

    def sift(self, cubes: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        """The feasible points of blocks from the unit cube; in a discrete box, only until it is mostly covered."""
        return self._sift(map(self.region.from_cube, cubes))

    def _sift(self, blocks: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        cells = math.prod(float(item.levels or math.inf) for item in self.region.inputs)
        drawn, seen = 0, np.empty((0, len(self.region.inputs)))
        for V in blocks:
            yield V[self.region.feasible(V)]
            drawn += len(V)
            if self.region.favours_cells:
                if drawn >= REPEATS * len(seen := distinct(np.vstack([seen, V]))):
                    return
            elif drawn >= cells and self.table is not None:
                return

    def _likeliest_first(self, rng: np.random.Generator) -> Iterator[np.ndarray]:
        """Cells by their probabilities; and whenever those are mostly repeats, from further out."""
        from scipy.special import ndtri

        region, d = self.region, len(self.region.inputs)
        yield from self.sift(_sobol(d, rng))
        for width in (1.5, 2.5, 4):
            yield from self._sift(region.from_scores(width * ndtri(C.clip(1e-15))) for C in _sobol(d, rng))
        while self.table is None:
            shares = region.columns(rng.random((PILOT, d)))
            V = np.column_stack([item.level(np.floor(share * (item.levels or 0))) for item, share in shares])
            yield V[region.feasible(V)]

    def draw(self, n: int, rng: np.random.Generator) -> np.ndarray:
        """n feasible points of a roomy region, as X, in which a cell is repeated as its probability says."""
        self.check()
        V, cubes = np.empty((0, len(self.region.inputs))), _sobol(len(self.region.inputs), rng)
        while len(V) < n:
            block = self.region.from_cube(next(cubes))
            V = np.vstack([V, block[self.region.feasible(block)]])
        return self.region.decode(V[:n])

    def take(self, blocks: Iterable[np.ndarray], n: int) -> np.ndarray:
        """The first n distinct points of these blocks, as X."""
        if not 0 <= n <= MAX_POINTS:
            raise InputError(f"The number of points must be from 0 to {MAX_POINTS:,}, not {n}.")
        V, idle = np.empty((0, len(self.region.inputs))), 0
        for block in blocks:
            before, V = len(V), distinct(np.vstack([V, block]))
            idle = 0 if len(V) > before else idle + 1
            if len(V) >= n or (idle >= PATIENCE and self.table is None):
                break
        if len(V) < n and self.region.predicates and not self.region.countable:
            raise self._impossible()
        return self.region.decode(V[:n])

    @cached_property
    def _walkers(self) -> np.ndarray:
        return _disperse(self.region, self._starts, np.random.default_rng(1))

    @cached_property
    def _starts(self) -> np.ndarray:
        """Some feasible points, however they are spread; none if the search fails."""
        region, rng = self.region, np.random.default_rng(2)
        if self.table is not None:
            return self.table
        polytope = Region(region.inputs, region.linear)
        inside = self._pilot[polytope.meets_linear(self._pilot)]
        roomy = len(inside) >= ROOMY * PILOT
        if not len(inside):
            inside = interior_point(polytope)
        if not region.predicates or not len(inside):
            return inside
        trials = _box_trials(polytope, rng) if roomy else _polytope_trials(polytope, inside, rng)
        found = inside[:0]
        for V in trials:
            found = np.vstack([found, V[region.feasible(V)]])
            if len(found) >= WALKERS // 4:  # enough to find separate islands, each in proportion
                break
        return found

    def _impossible(self) -> InputError:
        region = self.region
        if not region.predicates or not len(interior_point(Region(region.inputs, region.linear))):
            return InputError(
                "No point is feasible: the linear constraints cannot be met within the inputs' bounds and steps. "
                "Check their signs, and that they are in the inputs' own units."
            )
        return InputError(
            f"No feasible region was found for the constraints {[name_of(each) for each in region.predicates]}. "
            "They must be True where a run is allowed. If the region is tiny, narrow the bounds or give its linear "
            "part, and any equality, as a LinearConstraint."
        )


def distinct(V: np.ndarray) -> np.ndarray:
    """The rows of V without repeats, in their order."""
    rows = np.ascontiguousarray(V + 0.0).view(f"V{V.itemsize * V.shape[1]}")  # adding zero turns -0.0 into 0.0
    return V[np.sort(np.unique(rows, return_index=True)[1])]


def _sobol(dimension: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
    from scipy.stats import qmc

    engine = qmc.Sobol(dimension, rng=int(rng.integers(2**63)))
    while True:
        yield engine.random(min(max(engine.num_generated, 256), 2**16))  # SciPy warns unless the first is a power of 2


def _disperse(region: Region, starts: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Walkers that have forgotten where they started."""
    walkers = np.resize(rng.permutation(starts), (WALKERS, starts.shape[1]))
    sweeps = max(5, min(40, 2000 // starts.shape[1]))
    if region.predicates and len(starts) < WALKERS // 4:
        # In a sliver, only very short moves succeed until the walkers have spread enough to show its direction.
        walkers = walk(region, walkers, rng, sweeps // 4, tries=30)
    return walk(region, walkers, rng, sweeps)


def _polytope_trials(polytope: Region, starts: np.ndarray, rng: np.random.Generator) -> Iterator[np.ndarray]:
    V = np.tile(_disperse(polytope, starts, rng), (PILOT // WALKERS, 1))
    for _ in range(max(1, 2 * SEARCH_ROUNDS // len(polytope.inputs))):
        yield (V := walk(polytope, V, rng, sweeps=1))


def _box_trials(box: Region, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """Uniform points, and then points where tiny regions tend to lie: at corners, the centre and sorted inputs."""
    d = len(box.inputs)
    for _ in range(min(SEARCH_ROUNDS, 1 + 10 * SEARCH_ROUNDS // d)):
        yield box.from_cube(rng.random((PILOT, d)))
    C, scale = rng.random((PILOT, d)), 10 ** rng.uniform(-4, 0, (PILOT, 1))
    for anchor in (0.0, 1.0, 0.5, rng.integers(2, size=C.shape), rng.random((PILOT, 1))):
        yield box.from_cube(anchor + scale * (C - anchor))
    yield box.from_cube(np.vstack([np.sort(C), 1 - np.sort(C)]))

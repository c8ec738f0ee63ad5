from itertools import combinations

import numpy as np
import pytest
from numpy.random import default_rng
from scipy.optimize import LinearConstraint
from scipy.spatial.distance import cdist, pdist
from scipy.stats import qmc

from asktell.errors import InputError
from asktell.space import Choice, Integer, LatinHypercube, Real, SlicedFactorial, Sobol, Space
from asktell.space.designs import spread

pytestmark = pytest.mark.filterwarnings("error")

SPACES = {
    "line": Space([(-3, 5)]),
    "mixed": Space([Real(1e-6, 1, log=True), Real(1, 999, log=True, step=1), Choice(["a", "b"]), Choice([7])]),
    "disc": Space([(-1, 1)] * 2, lambda X: np.hypot(*X.T) < 1),
    "mixture": Space([(0, 1)] * 3 + [Integer(0, 3)], LinearConstraint([1, 1, 1, 0], 1, 1)),
    "cells": Space([Integer(0, 4), Choice(["a", "b", "c"])], LinearConstraint([1, 0], ub=3)),
}


def cube(d):
    return Space([(0, 1)] * d)


def is_latin(X):
    return (np.sort(np.floor(X * len(X)), axis=0) == np.arange(len(X))[:, None]).all()


@pytest.mark.parametrize("design", [LatinHypercube(), Sobol(), SlicedFactorial()], ids=repr)
@pytest.mark.parametrize("name", SPACES)
def test_points_are_distinct_and_feasible(design, name):
    space = SPACES[name]
    for n in (0, 1, 21):
        X = design.points(space, n, default_rng(n))
        assert X.shape == (min(n, 12) if name == "cells" else n, space.dimension)
        assert len(set(map(tuple, X))) == len(X) and space.inside(X).all() and space.feasible(X).all()


@pytest.mark.parametrize("design", [Sobol(), SlicedFactorial(batch=4)], ids=repr)
@pytest.mark.parametrize("name", SPACES)
def test_a_longer_design_starts_with_the_shorter(design, name):
    short, long = (design.points(SPACES[name], n, default_rng(0)) for n in (7, 1100))
    assert design.extensible and (long[:7] == short).all()
    assert (design.points(SPACES[name], 7, default_rng(1)) != short).any()


@pytest.mark.parametrize(("n", "d"), [(8, 2), (30, 3), (30, 10), (200, 5)])
def test_the_hypercube_is_latin_and_wider_than_the_best_of_many_random_ones(n, d):
    X = LatinHypercube().points(cube(d), n, default_rng(0))
    assert is_latin(X)
    assert pdist(X).min() > max(pdist(qmc.LatinHypercube(d, rng=seed).random(n)).min() for seed in range(20))


@pytest.mark.parametrize("constraints", [[], LinearConstraint([1, 1, 0, 0], ub=0.5)], ids=["free", "constrained"])
def test_the_hypercube_balances_levels(constraints):
    space = Space([(0, 1), (0, 1), Integer(1, 5), Choice([3, 1, 2])], constraints)
    X = LatinHypercube().points(space, 17, default_rng(0))
    assert sorted(np.unique(X[:, 2], return_counts=True)[1]) == [3, 3, 3, 4, 4]
    assert sorted(np.unique(X[:, 3], return_counts=True)[1]) == [5, 6, 6]


def test_the_hypercube_fills_a_constrained_region():
    space = SPACES["disc"]
    X, region = LatinHypercube().points(space, 20, default_rng(0)), space.sample(2000, default_rng(1))
    # Twenty discs of radius 0.26 can just cover the unit disc.
    assert cdist(region, X).min(axis=1).max() < 0.42 and pdist(X).min() > 0.3


def test_sobol_points_are_stratified():
    assert is_latin(Sobol().points(cube(3), 1024, default_rng(0)))


@pytest.mark.parametrize(
    ("d", "batch", "L", "prime", "n"),
    [
        (1, None, 2, 2, 64),
        (1, 3, 3, 3, 81),
        (2, 3, 3, 3, 729),
        (3, None, 3, 3, 2187),
        (3, 4, 4, 2, 1024),
        (6, None, 7, 7, 343),
        (8, None, 8, 2, 256),
        (4, 9, 9, 3, 243),
        (25, None, 25, 5, 625),
        (30, None, 31, 31, 961),
        (3, 32, 32, 2, 2048),
    ],
)
def test_the_sliced_factorial_has_its_properties(d, batch, L, prime, n):
    X = SlicedFactorial(batch=batch).points(cube(d), n, default_rng(0))
    assert all(is_latin(piece) for piece in X.reshape(-1, L, d))
    for array in np.floor(X * L).reshape(-1, L * L, d):
        assert all(len(np.unique(a * L + b)) == L * L for a, b in combinations(array.T, 2))
    assert all(is_latin(X[: L * prime**j]) for j in range(12) if L * prime**j <= n)
    for grid in (L, L * prime):
        if grid**d <= n:
            assert len(np.unique(np.floor(X[: grid**d] * grid), axis=0)) == grid**d


def test_spread_is_the_literal_greedy_choice():
    candidates, taken = default_rng(0).random((2, 40, 3))
    chosen = []
    for _ in range(10):
        chosen.append(cdist(candidates, np.vstack([taken, candidates[chosen]])).min(axis=1).argmax())
    assert spread(candidates, taken, 10).tolist() == chosen


def test_spread_never_repeats_a_point():
    candidates = np.array([[0.0], [1], [1], [2]])
    assert spread(candidates, candidates[:0], 9).tolist() == [0, 3, 1]
    assert spread(candidates, candidates[:2], 9).tolist() == [3]
    assert spread(candidates[:0], candidates, 9).tolist() == []


@pytest.mark.parametrize("options", [{"size": -1}, {"size": 2.5}, {"size": True}, {"size": 10**9}, {"batch": 0}])
def test_bad_options_are_refused(options):
    with pytest.raises(InputError, match=next(iter(options))):
        SlicedFactorial(**options)

"""Shapley effects and second-order indices, against closed forms and against enumeration."""

import json
from itertools import permutations

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import LinearConstraint

from asktell import Designer, Fidelity, Field, Integer, Space, problems
from asktell.analysis.shapley import shapley_effects
from asktell.analysis.sobol import second_order


def of_formula(estimate, space, function, rows=2**14):
    alone = np.eye(space.dimension, dtype=bool)
    return estimate(space, alone, lambda X: function(X)[:, None, None], 1, rows, np.random.default_rng(0))[0]


def by_orders(d, explained):
    """From the variance that each set of inputs explains."""
    shares = np.zeros(d)
    for order in permutations(range(d)):
        shares[list(order)] += np.diff([0, *(explained(list(order[: i + 1])) for i in range(d))])
    return shares / shares.sum()


def linear_normal(weights, covariance):
    def explained(S):
        return (along := covariance[S] @ weights) @ np.linalg.solve(covariance[np.ix_(S, S)], along)

    return by_orders(len(weights), explained)


def filled(space, simulate, n, **settings):
    designer = Designer(space, seed=0, **settings)
    X = designer.ask(n)
    designer.tell(X, simulate(X))
    return designer


def test_ishigami():
    space = Space(problems.ishigami.space)
    assert of_formula(shapley_effects, space, problems.ishigami) == pytest.approx([0.4358, 0.4424, 0.1218], abs=0.01)
    exact = np.array([[0, 0, 0.2437], [0, 0, 0], [0.2437, 0, 0]])
    np.testing.assert_allclose(of_formula(second_order, space, problems.ishigami), exact, atol=0.005)


def test_the_random_orders_add_no_scatter_to_the_shares_of_pairs():
    def pairs(X):
        given.append(X)
        return (2 * X[:, :3] - 1).sum(1) * (2 * X[:, 3] - 1)

    given = []
    found = of_formula(shapley_effects, Space([(0, 1)] * 4), pairs, 256)
    A, B = given[:2]

    def explained(S):
        return (pairs(np.where(np.isin(range(4), S), A, B)) - pairs(B)) @ (pairs(A) - pairs(B))

    assert found == pytest.approx(by_orders(4, explained), abs=1e-12)


def test_a_triple_interaction_is_no_pairs():
    shares = of_formula(second_order, Space([(-1, 1)] * 3), lambda X: X.prod(1) + X[:, 0] * X[:, 1])
    assert shares[np.triu_indices(3, 1)] == pytest.approx([0.75, 0, 0], abs=0.01)


def test_under_a_constraint_they_are_those_of_enumeration():
    space = Space([Integer(0, 5)] * 3, [lambda X: X[:, 0] + X[:, 1] <= X[:, 2] + 1])
    X, function = space.enumerate(), lambda X: X[:, 0] ** 2 + X[:, 1] * X[:, 2]

    def explained(S):
        group = np.unique(X[:, S], axis=0, return_inverse=True)[1].ravel()
        return np.var((np.bincount(group, function(X)) / np.bincount(group))[group])

    assert of_formula(shapley_effects, space, function) == pytest.approx(by_orders(3, explained), abs=0.015)


@pytest.mark.slow
def test_in_a_mixture_they_follow_from_its_correlations():
    """Fractions that sum to one are Dirichlet: one explains a quarter of another, and any two fix the third."""
    space = Space([(0, 1)] * 4, [LinearConstraint([1, 1, 1, 0], 1, 1)])
    exact = by_orders(3, lambda S: 1 if 0 in S or len(S) > 1 else 0.25)
    assert of_formula(shapley_effects, space, lambda X: X[:, 0], 4096) == pytest.approx([*exact, 0], abs=0.03)


def test_correlated_inputs_get_shapley_effects_and_no_sobol_indices():
    correlation, weights = np.array([[1, 0.8, 0], [0.8, 1, -0.3], [0, -0.3, 1]]), np.array([2.0, 0, 1])
    space = Space({name: stats.norm() for name in "abc"}, correlation=correlation)
    designer = filled(space, lambda X: X @ weights, 20, surrogate="gp")
    found, exact = designer.sensitivity(), linear_normal(weights, correlation)
    low, high = found.shapley_interval.T
    assert found.shapley.sum() == pytest.approx(1) and (high - low < 0.03).all()
    assert found.shapley == pytest.approx(exact, abs=0.01) and (abs(found.shapley - exact) < 0.75 * (high - low)).all()
    assert np.isnan([found.first_order, found.total, *found.second_order]).all() and "correlations" in found.notes[0]
    assert "Shapley" in repr(found) and "total" not in repr(found)
    assert np.ptp(found.main_effects["b"].mean) > 3  # a follows it
    assert [bar.get_width() for bar in designer.plot("sensitivity").axes[0].patches] == sorted(found.shapley)[::-1]


@pytest.mark.slow
def test_a_field_and_a_number_side_by_side():
    t = np.linspace(0, 1, 9)
    simulate = lambda X: {"pair": X[:, 0] * X[:, 1], "curve": X[:, :1] * t + X[:, 1:] / 2}  # noqa: E731
    found = filled([(-1, 1)] * 2, simulate, 20, outputs={"pair": 1, "curve": Field(t)}).sensitivity()
    share = np.mean(t**2) / (np.mean(t**2) + 0.25)
    np.testing.assert_allclose(found.shapley, [[0.5, 0.5], [share, 1 - share]], atol=0.015)
    assert found.second_order[:, 0, 1] == pytest.approx([1, 0], abs=0.02) and "x0 × x1" in repr(found)
    assert found.second_order_interval.shape == (2, 2, 2, 2)


@pytest.mark.slow
def test_a_fidelity_is_no_row():
    space = {"a": (0, 1), "mesh": Fidelity({"coarse": 0.1, "fine": 1}), "b": (0, 1)}
    found = filled(space, lambda X: [2 * a + b + (mesh == "coarse") * b for a, mesh, b in X], 30).sensitivity()
    assert found.names == tuple(found.main_effects) == ("a", "b") and found.second_order.shape == (2, 2)
    np.testing.assert_allclose([found.shapley, found.total], [[0.8, 0.2]] * 2, atol=0.02)


@pytest.mark.slow
def test_from_the_shell(asktell):
    asktell("init s --input a=0:1 --input b=0:1 --constraint 'a + b <= 1' --surrogate gp --seed 0")
    designer = Designer.open("s")
    X = designer.ask(10)
    designer.tell(X, X[:, 0])
    found = json.loads(asktell("sensitivity s --json").stdout)["outputs"]["y"]
    assert found["shapley"] == pytest.approx([0.875, 0.125], abs=0.015) and found["total"] == [None, None]
    assert "Shapley" in asktell("sensitivity s").stdout

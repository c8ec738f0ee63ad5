from itertools import product

import numpy as np
import pytest
from numpy.random import default_rng
from scipy import stats
from scipy.optimize import LinearConstraint, NonlinearConstraint

from asktell.errors import InputError
from asktell.space import Choice, Integer, Real, Space


def total(d, low=-np.inf, high=np.inf):
    return LinearConstraint(np.ones(d), low, high)


def draw(space, n=1024):
    X = space.sample(n, default_rng(0))
    assert len(set(map(tuple, X))) == n and space.inside(X).all() and space.feasible(X).all()
    return X


def assert_alike(X, reference):
    """Each column has the reference's distribution. Chance alone gives distances of about 0.03."""
    assert stats.ks_2samp(X, reference, method="asymp").statistic.max() < 0.08


@pytest.mark.parametrize("constraint", [total(10, high=1), lambda X: X.sum(axis=1) <= 1], ids=["linear", "predicate"])
def test_ten_inputs_that_sum_to_at_most_one_are_uniform(constraint):
    X = draw(Space([(0, 1)] * 10, [constraint]))
    exact = default_rng(1).dirichlet(np.ones(11), 5000)
    assert (X.sum(axis=1) <= 1).all()
    assert_alike(np.column_stack([X, 1 - X.sum(axis=1)]), exact)


@pytest.mark.parametrize("slack", [0, 1e-5], ids=["mixture", "thin slab"])
def test_a_mixture_is_uniform(slack):
    X = draw(Space([(0, 1)] * 5, total(5, 1 - slack, 1 + slack)))
    assert np.abs(X.sum(axis=1) - 1).max() <= slack + 1e-15
    assert_alike(X, default_rng(1).dirichlet(np.ones(5), 5000))


def test_sorted_inputs_are_order_statistics():
    X = draw(Space([(0, 1)] * 6, LinearConstraint(np.diff(np.eye(6), axis=0), lb=0)))
    assert (np.diff(X) >= 0).all()
    assert_alike(X, np.sort(default_rng(1).random((5000, 6))))


def test_walks_over_mixed_inputs_agree_with_rejection():
    inputs = [
        Real(0.01, 10, log=True),
        Real(0.1, 10, log=True),
        Integer(0, 20),
        Real(0, 5, step=0.1),
        Choice([4, 0, 1]),
    ]
    weights = np.array([1, 1, 0.5, 1, 1])
    space = Space(inputs, LinearConstraint(weights, ub=2.5))
    box = space.from_cube(default_rng(1).random((300_000, 5)))
    assert not space.sampler.roomy
    assert_alike(draw(space), box[box @ weights <= 2.5])


def test_an_equality_with_text_and_integers_beside_it():
    space = Space([(0, 1), (0, 1), Integer(0, 5), Choice(["a", "b"])], LinearConstraint([1, 1, 0.1, 0], 1, 1))
    X = draw(space)
    assert np.abs(X[:, 0] + X[:, 1] + 0.1 * X[:, 2] - 1).max() < 1e-15
    assert set(map(tuple, X[:, 2:])) == set(product(range(6), "ab"))


def test_redundant_equalities_at_very_different_scales():
    weights = np.array([1, 1e9, 1e-12])
    space = Space([(1e6, 1e6 + 1), (0, 1e-9), (0, 1e12)], [LinearConstraint(weights, 1e6 + 1, 1e6 + 1)] * 2)
    assert_alike(space.to_unit(draw(space)), default_rng(1).dirichlet(np.ones(3), 5000))


def test_a_corner_far_below_the_solvers_tolerance():
    X = draw(Space([(0, 1)] * 3, total(3, high=1e-12)))
    assert_alike(X * 1e12, default_rng(1).dirichlet(np.ones(4), 5000)[:, :3])


def test_two_small_islands_get_their_shares():
    def islands(X):
        return (np.hypot(*(X - 0.2).T) < 0.01) | (np.hypot(*(X - 0.7).T) < 0.02)

    assert (draw(Space([(0, 1)] * 2, islands))[:, 0] < 0.5).mean() == pytest.approx(0.2, abs=0.08)


def test_walkers_spread_through_a_sliver_from_the_few_points_found_in_it():
    X = draw(Space([(0, 1)] * 5, lambda X: np.abs(X.sum(axis=1) - 1) < 3e-5))
    assert_alike(X, default_rng(1).dirichlet(np.ones(5), 5000))


def test_a_predicate_within_a_mixture():
    X = draw(Space([(0, 1)] * 3, [total(3, 1, 1), lambda X: X[:, 0] > 0.9]))
    assert_alike(X, [0.9, 0, 0] + 0.1 * default_rng(1).dirichlet(np.ones(3), 5000))


def test_a_predicate_sees_rounded_values_and_cannot_change_them():
    def thick_steel(X):
        allowed = (X[:, 0] != "steel") | (X[:, 1] >= 2)
        X[:] = 0
        return allowed

    X = Space([Choice(["steel", "tin"]), Integer(1, 2)], thick_steel).sample(9, default_rng(0))
    assert sorted(X.tolist()) == [["steel", 2], ["tin", 1], ["tin", 2]]


@pytest.mark.parametrize(("low", "high"), [(-np.inf, 3), (10, 10), (-np.inf, 25)])
def test_every_feasible_cell_comes_once(low, high):
    space = Space([Real(0, 1, step=0.1)] * 3, total(3, low / 10, high / 10))
    cells = [[k / 10 for k in cell] for cell in product(range(11), repeat=3) if low <= sum(cell) <= high]
    assert sorted(space.sample(2000, default_rng(0)).tolist()) == space.enumerate().tolist() == cells


def test_a_continuous_remainder_adds_no_points():
    space = Space([Real(0, 1, step=0.1), Real(0, 1, step=0.1), (0, 1)], total(3, 1, 1))
    assert len(space.sample(100, default_rng(0))) == 66


def test_a_lattice_too_large_to_list():
    weights = np.array([3, 5, 7, 11])
    X = draw(Space([Integer(0, 2000)] * 4, LinearConstraint(weights, 5000, 5000)))
    assert (X @ weights == 5000).all()
    assert_alike(X * weights / 5000, default_rng(1).dirichlet(np.ones(4), 5000))


def test_admit_projects_onto_equalities_and_drops_the_rest():
    space = Space([(0, 1)] * 3, [total(3, 1, 1), LinearConstraint([1, 0, 0], ub=0.8)])
    X = space.admit([[0.5, 0.5, 0.3], [1, 0.1, 0], [0.7, 0.9, 0], [0, 0, 0]])
    np.testing.assert_allclose(X, [[0.4, 0.4, 0.2], [0.4, 0.6, 0], [1 / 3] * 3], atol=1e-15)
    assert space.admit(np.empty((0, 3))).shape == (0, 3)


def test_an_inequality_has_no_tolerance():
    space = Space([(0, 1)] * 2, total(2, high=1))
    assert space.feasible(np.array([[0.5, 0.5], [0.5, 0.5 + 3e-16]])).tolist() == [True, False]


@pytest.mark.parametrize(
    ("inputs", "constraints", "reason"),
    [
        ([(0, 1)] * 3, total(3, low=4), "No point is feasible"),
        ([(0, 1)] * 3, total(3, 2, 1), "No point is feasible"),
        ([(0, 1)] * 3, [total(3, low=2), total(3, high=1), lambda X: X[:, 0] > 0], "No point is feasible"),
        ([Integer(0, 10**6)] * 3, LinearConstraint([2, 4, 6], 7, 7), "No point is feasible"),
        ([Choice([1, 4]), (0, 1)], total(2, 3, 3), "No point is feasible"),
        ([(0, 1)] * 2, total(2, low=2), "no room"),
        ([(0, 1)] * 2, LinearConstraint(np.eye(2), 0.5, 0.5), "no room"),
        ([(0, 1)] * 3, [total(3, low=1), total(3, high=1)], "lb equal to ub"),
        ([(0, 1)] * 2, lambda X: X[:, 0] > 2, "No feasible region"),
        ([Integer(0, 3)], lambda X: X[:, 0] > 3, "No feasible region"),
        ([(0, 1)] * 2, total(3, high=1), "coefficient for each"),
        ([(0, 1)] * 2, LinearConstraint([1, np.nan], ub=1), "finite"),
        ([(0, 1), Choice(["a", "b"])], total(2, high=1), "'x1' holds text"),
        ([(0, 1)] * 2, LinearConstraint(np.ones((1001, 2)), ub=1), "at most"),
        ([(0, 1)] * 2, "x0 < x1", "LinearConstraint"),
        ([(0, 1)] * 2, NonlinearConstraint(np.sum, 0, 1), "function"),
        ([(0, 1)] * 2, lambda X: X[:, 0] - 0.5, "returned float64"),
        ([(0, 1)] * 2, lambda x: x[0] < x[1], "n booleans"),
        ([(0, 1)] * 2, lambda x: x["a"] < 1, "raised IndexError"),
    ],
)
def test_bad_constraints_fail_at_construction(inputs, constraints, reason):
    with pytest.raises(InputError, match=reason):
        Space(inputs, constraints)


def test_earlier_draws_do_not_change_later_ones():
    used, fresh = (Space([(0, 1)] * 3, total(3, 1, 1)) for _ in range(2))
    used.sample(50, default_rng(5))
    assert (draw(used, 20) == draw(fresh, 20)).all()

"""Runs as users already have them: grids, sweeps, and inputs that were held fixed or tied together."""

import numpy as np
import pytest
import torch
from scipy.optimize import LinearConstraint
from scipy.stats import qmc

from asktell import Choice, DataWarning, Designer, ExtrapolationWarning, Space
from asktell.surrogates import GP, Data, Posterior
from asktell.surrogates.core.layout import levels_of


def hypercube(n, d, seed=0):
    return qmc.LatinHypercube(d, rng=seed).random(n)


def grid(*levels):
    return np.stack(np.meshgrid(*[np.linspace(0, 1, k) for k in levels]), -1).reshape(-1, len(levels))


def told(X, function, **options):
    designer = Designer(dict.fromkeys("abcde"[: X.shape[1]], (0, 1)), seed=0, **options)
    designer.tell(X, function(X))
    return designer


def judged(designer, function):
    """The true relative error, the claimed error over the true one, and the share of the truth in the 95% interval."""
    X = hypercube(1000, designer.space.dimension, seed=9)
    mean, std = designer.predict(X)
    misses = mean - function(X)
    error = np.sqrt(np.mean(misses**2))
    return error / function(X).std(), designer.diagnose().error / error, np.mean(np.abs(misses) <= 1.96 * std)


def additive(X):
    return np.sin(3 * X[:, 0]) + np.log(1 + 3 * X[:, 1])


def coupled(X):
    return np.cos(3 * X[:, 0]) * (1 + X[:, 1]) + 2 * X[:, 1] * X[:, 2] ** 2


GRIDS = {
    "5 by 5": (grid(5, 5), 0.015),
    "jittered": ((grid(5, 5) + np.random.default_rng(0).normal(0, 0.004, (25, 2))).clip(0, 1), 0.015),
    "turned": (0.5 + 0.8 * (grid(5, 5) - 0.5) @ [[0.96, 0.28], [-0.28, 0.96]], 0.015),
    "incomplete": (np.random.default_rng(0).permutation(grid(6, 6))[:27], 0.015),
    "lines": (grid(5, 16), 0.015),
}


@pytest.mark.parametrize(
    "name", [name if name == "5 by 5" else pytest.param(name, marks=pytest.mark.slow) for name in GRIDS]
)
@pytest.mark.slow
def test_a_grid_is_interpolated_between_its_levels_and_the_error_is_owned_up_to(name):
    X, limit = GRIDS[name]
    designer = told(X, additive)
    error, claim, coverage = judged(designer, additive)
    assert error < limit
    assert error < 1e-3 or (0.5 < claim < 7 and coverage > 0.8)
    np.testing.assert_allclose(designer.predict(X).mean, additive(X), atol=2e-3)
    assert designer.diagnose().unexplored == []


@pytest.mark.slow
def test_a_grid_that_the_design_has_begun_to_fill_in_gets_better():
    designer = told(grid(5, 5), additive)
    before = judged(designer, additive)[0]
    for _ in range(2):
        X = designer.ask(3)
        designer.tell(X, additive(X))
        assert judged(designer, additive)[0] < 0.015
    assert judged(designer, additive)[0] < 0.75 * before


def rounded(X, levels):
    return np.round(X * (levels - 1)) / (levels - 1)


@pytest.mark.parametrize(
    ("X", "gridded"),
    [
        *((X, [0, 1]) for name, (X, _) in GRIDS.items() if name != "turned"),
        (grid(3, 3, 3, 3), [0, 1, 2, 3]),
        (np.c_[np.tile(grid(5), (20, 1)), hypercube(20, 4).repeat(5, 0)], [0]),
        (np.c_[np.tile(grid(4), (15, 1)), hypercube(60, 2)], [0]),
        (np.c_[rounded(hypercube(500, 1, 1), 48), hypercube(500, 5)], []),
        (hypercube(1000, 4).round(2), []),
        (rounded(hypercube(100, 6), 7), []),
    ],
)
def test_inputs_on_levels_are_a_grid_only_if_the_levels_are_as_far_apart_as_the_runs(X, gridded):
    assert list(levels_of(Data(X := torch.tensor(X), X[:, 0], X[:, 0]))) == gridded


@pytest.mark.slow
def test_rounded_inputs_teach_as_much_as_any_others():
    def stiffness(X):
        return (1 + 3 * X[:, 0]) ** 3 * (1 + X[:, 1]) / (0.3 + X[:, 2]) / np.sqrt(1 + X[:, 3] + X[:, 4])

    X = hypercube(100, 5)
    plain, (error, _, coverage) = (judged(told(each, stiffness), stiffness) for each in (X, rounded(X, 11)))
    assert error < 2 * plain[0] and coverage > 0.85


def on_the_simplex(X):
    return X / X.sum(1, keepdims=True)


FLAT = {
    "fixed": (lambda X: X * [1, 1, 0] + [0, 0, 0.4], "c was held fixed", lambda X: X[:, 2] - 0.4),
    "tied": (lambda X: X[:, [0, 1, 1]], "b and c were tied", lambda X: X[:, 2] - X[:, 1]),
    "mixture": (lambda X: on_the_simplex(X).round(3), "a, b and c were tied", lambda X: X.sum(1) - 1),
}


@pytest.mark.parametrize("surrogate", ["auto", GP(trend="quadratic")], ids=["auto", "quadratic"])
@pytest.mark.parametrize("name", FLAT)
@pytest.mark.slow
def test_a_direction_that_no_run_explores_is_named_doubted_and_asked_for(name, surrogate):
    flatten, words, away = FLAT[name]
    designer, X = told(flatten(hypercube(30, 3)), coupled, surrogate=surrogate), hypercube(200, 3, seed=1)
    (sentence,) = designer.diagnose().unexplored
    assert words in sentence
    error, claim, coverage = judged(designer, coupled)
    assert error < 0.7
    assert 0.5 < claim < 10  # the unseen effect may happen to be small
    assert coverage > 0.8
    assert designer.predict(X).std.max() < 5 * designer.y.std()
    np.testing.assert_allclose(designer.predict(flatten(X)).mean, coupled(flatten(X)), atol=0.15)
    assert np.abs(away(designer.ask(3))).min() > 0.2


@pytest.mark.slow
def test_the_first_runs_in_a_new_direction_do_no_harm():
    designer = told(FLAT["fixed"][0](hypercube(30, 3)), coupled)
    for n in (1, 1, 2, 8, 8):
        X = designer.ask(n)
        designer.tell(X, coupled(X))
        error, claim, _ = judged(designer, coupled)
        assert error < 1
        assert claim > 0.2
        assert claim * error < 20 * max(error, 1e-3)  # the folds need not find a fit that is all but exact
    assert error < 0.02
    assert designer.diagnose().unexplored == []


def test_what_the_constraints_tie_is_not_unexplored():
    designer = Designer(Space([(0, 1)] * 3, [LinearConstraint([[1, 1, 1]], 1, 1)]), surrogate="gp", seed=0)
    X = designer.ask(20)
    designer.tell(X, coupled(X))
    assert designer.diagnose().unexplored == []
    assert designer.diagnose().relative_error < 0.1


def test_a_choice_that_was_never_run_is_named():
    designer = Designer({"x": (0, 1), "wood": Choice(["oak", "ash", "elm"])}, surrogate="gp", seed=0)
    X = [[x, wood] for x, wood in zip(np.linspace(0, 1, 12), ["oak", "ash"] * 6, strict=True)]
    designer.tell(X, [np.sin(3 * x) + (wood == "ash") for x, wood in X])
    assert designer.diagnose().unexplored == ["wood was never 'elm'."]
    assert designer.ask()[0, 1] == "elm"


@pytest.mark.slow
def test_one_input_at_a_time_says_nothing_of_interactions():
    X = np.unique(0.5 + (np.linspace(-0.5, 0.5, 7)[:, None, None] * np.eye(3)).reshape(-1, 3), axis=0)
    designer = told(X, coupled)
    _, claim, coverage = judged(designer, coupled)
    assert 0.5 < claim < 5
    assert coverage > 0.8
    assert "a and b were not varied independently" in designer.diagnose().unexplored[0]


def test_two_levels_say_nothing_of_curvature():
    designer = told(grid(2, 2, 2), coupled, surrogate="gp")
    assert [sentence.split(",")[0] for sentence in designer.diagnose().unexplored] == [
        f"{name} took only two values" for name in "abc"
    ]


@pytest.mark.slow
def test_outside_the_bounds_there_is_a_warning_and_the_interval_holds():
    designer, X = told(hypercube(40, 2), additive), np.column_stack([np.full(4, 0.5), [1.05, 1.5, 3, 20]])
    with pytest.warns(ExtrapolationWarning, match=r"4 of 4 point.*bounds of b, such as b = 1.05"):
        mean, std = designer.predict(X)
    assert (np.abs(mean - additive(X)) < 3 * std).all()
    assert (np.diff(std) > 0).all()
    with pytest.warns(ExtrapolationWarning):
        designer.gradient(X)
    with pytest.warns(DataWarning):
        designer.tell(X[1], additive(X)[1])
    assert designer.predict(X[1]).std[0] < 0.01  # a run vouches for it, so there is no warning


def test_your_own_surrogate_is_left_to_say_what_it_knows():
    class Known(Posterior):
        def mean(self, X):
            return (X[:, 0] + 2 * X[:, 1] - self.data.offset) / self.data.scale

        def covariance(self, A, B):
            return 1e-6 * A @ B.T

    class Physics:
        def fit(self, data):
            return Known(data, self)

    designer = told(hypercube(10, 2) * [1, 0], lambda X: X[:, 0], surrogate=Physics())
    assert designer.predict([0.5, 1]).mean[0] == pytest.approx(2.5)
    assert "b was held fixed" in designer.diagnose().unexplored[0]
    assert designer.ask(2).shape == (2, 2)


def test_a_clear_slope_over_a_narrow_range_is_carried_on():
    def steep(X):
        return np.sin(3 * X[:, 0]) + 10 * X[:, 1]

    designer = told(hypercube(20, 2) * [1, 0.02] + [0, 0.5], steep, surrogate="gp")
    error, _, coverage = judged(designer, steep)
    assert (error < 0.05, coverage) == (True, 1)
    assert "b was held fixed" in designer.sensitivity().notes[0]


@pytest.mark.parametrize("levels", [3, pytest.param(7, marks=pytest.mark.slow)])
def test_passes_and_failures_on_a_grid_leave_the_boundary_in_doubt(levels):
    def passes(X):
        return 1.0 * (X.sum(1) > 1.1)

    _, claim, coverage = judged(told(grid(levels, levels), passes), passes)
    assert 0.5 < claim < 5
    assert coverage > 0.75

"""A result far beyond the others is kept, left out of the fit, and checked."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import qmc

from asktell import DataWarning, Designer, InputError, Integer, problems, run
from asktell.study.runs.outliers import outliers

SQUARE = [(0, 1), (0, 1)]
X, NEW = qmc.LatinHypercube(2, rng=0).random(24), qmc.LatinHypercube(2, rng=1).random(200)


def hill(X):
    return np.sin(3 * X[:, 0]) + X[:, 1] ** 2


def spoilt(value, **options):
    designer = Designer(SQUARE, **({"seed": 0, "surrogate": "gp"} | options))
    with pytest.warns(DataWarning, match=r"Set aside.*run 8 ") as warned:
        designer.tell(X, np.where(np.arange(24) == 7, value, hill(X)))
    assert len(warned) == 1
    return designer


def aside(y, U=X):
    return np.flatnonzero(outliers(np.asarray(y, float), np.zeros(len(y), bool), lambda: U)).tolist()


@pytest.mark.parametrize(("value", "surrogate"), [(1e30, "auto"), (-999, "gp"), (60, "gp"), (-1.7e308, "gp")])
def test_an_outlier_stays_in_the_study_and_does_no_harm(value, surrogate):
    designer = spoilt(value, surrogate=surrogate)
    assert designer.y[7] == value
    assert designer.diagnose().set_aside == [8]
    assert designer.diagnose().relative_error < 0.05
    assert designer.best.id == hill(X).argmin() + 1
    np.testing.assert_allclose(designer.predict(NEW).mean, hill(NEW), atol=0.05)


def test_one_run_checks_it_and_no_more_are_drawn_to_it():
    designer = spoilt(1e30)
    asked = np.concatenate([designer.ask(2), designer.ask(2)])
    designer.tell(asked, hill(asked))
    distances = np.linalg.norm(np.concatenate([asked, designer.ask(6)]) - X[7], axis=1)
    assert distances[0] < 0.005 < 0.05 < distances[1:].min()
    assert designer.diagnose().set_aside == [8]


@pytest.mark.parametrize("kind", ["pool", "discrete"])
def test_where_points_are_listed_the_nearest_one_checks_it(kind):
    cells = np.stack(np.meshgrid(range(30), range(30)), -1).reshape(-1, 2)
    options = {"space": [(0, 29)] * 2, "candidates": cells} if kind == "pool" else {"space": [Integer(0, 29)] * 2}
    designer, points = Designer(**options, surrogate="gp", seed=0), (29 * X).round()
    with pytest.warns(DataWarning):
        designer.tell(points, np.where(np.arange(24) == 7, -999, hill(points / 29)))
    assert np.linalg.norm(designer.ask()[0] - points[7]) == 1


@pytest.mark.slow
def test_a_real_narrow_peak_comes_back_and_is_learnt():
    def peaked(points):
        return hill(points) + 100 * np.exp(-np.square(points - X[7] - 0.01).sum(1) / (2 * 0.03**2))

    designer = Designer(SQUARE, seed=0)
    with pytest.warns(DataWarning, match="run 8"):
        designer.tell(X, peaked(X))
    around = (X[7] + 0.2 * (NEW - 0.5)).clip(0, 1)
    for n in (1, *[8] * 9):
        asked = designer.ask(n)
        designer.tell(asked, peaked(asked))
        assert designer.diagnose().set_aside == []
        if (error := np.std(designer.mean(around) - peaked(around)) / peaked(around).std()) < 0.3:
            break
    assert error < 0.3


def test_the_user_can_overrule_and_that_is_stored(tmp_path):
    designer = spoilt(60, path=tmp_path / "study")
    Designer.open(designer.path).predict(X[0])  # in this process or another, the warning is not given again
    designer.trust(8)
    reopened = Designer.open(designer.path)
    assert reopened.diagnose().set_aside == []
    assert reopened.y[7] == 60 > reopened.predict(X[7]).mean[0] > 3
    designer.retract(8)
    with pytest.raises(InputError, match="Run 8 is retracted"):
        designer.trust(8)
    with pytest.warns(DataWarning, match="run 8"):
        designer.tell_run(8, -999)


def test_a_study_that_was_never_warned_is_warned_when_it_is_fitted(tmp_path):
    path = spoilt(-999, path=tmp_path / "study").path
    (path / "cache" / "announced.json").unlink()
    with pytest.warns(DataWarning, match="run 8"):
        Designer.open(path).predict(X[0])


def test_only_the_outlying_output_of_a_run_is_left_out():
    designer, y = Designer(SQUARE, outputs=["a", "b"], surrogate="gp", seed=0), np.column_stack([hill(X), X[:, 0]])
    y[7, 0] = 1e9
    with pytest.warns(DataWarning):
        designer.tell(X, y)
    assert np.isnan(designer.diagnose().predicted[7]).tolist() == [True, False]


def test_several_are_found_on_both_sides_and_a_code_does_not_bear_itself_out():
    y, (first, second) = hill(X), np.linalg.norm(X - X[0], axis=1).argsort()[:2]
    y[[first, second, 9, 15]] = -999, -999, 1e30, 4e5
    assert aside(y) == sorted([first, second, 9, 15])


def test_codes_and_solves_that_blew_up_are_set_aside_however_few_the_rest_are():
    region = X[:, 0] > 0.55
    assert aside(np.where(region, -999, hill(X))) == np.flatnonzero(region).tolist()
    assert aside(np.where(region, 1e30 * (1 + X[:, 1]), hill(X))) == np.flatnonzero(region).tolist()
    assert aside([0.3, -0.8, 1e-4, 0.0002, 0.6, -999.9], X[:6]) == [5]
    assert aside([400, 720, 999, 1100, 850, 930], X[:6]) == []


def test_a_check_that_fails_is_made_again_but_not_for_ever():
    designer, near = spoilt(60), []
    for _ in range(4):
        designer.tell(x := designer.ask(), [np.nan])
        near.append(np.linalg.norm(x - X[7]) < 0.005)
    assert near == [True, True, True, False]


def test_a_study_does_not_stop_with_a_high_plateau_set_aside():
    def plateau(x):
        return 3000 if x[0] > 0.8 else hill(x[None])[0]

    designer = Designer(SQUARE, surrogate="gp", seed=0)
    designer.tell(X[X[:, 0] < 0.8], hill(X[X[:, 0] < 0.8]))
    with pytest.warns(DataWarning):
        designer.tell([0.9, 0.5], 3000)
        summary = run(designer, plateau, budget=30, target_error=0.05, progress=False)
    assert (summary.reason, designer.diagnose().set_aside) == ("budget", [])


@pytest.mark.parametrize(
    "y",
    [np.exp(23 * X[:, 0]), 50.0 * (X[:, 0] > 0.85) + X[:, 1], np.where(X[:, 0] > 0.7, 300, X[:, 1]), np.eye(24)[3]],
    ids=["ten decades", "a tall cliff", "a high plateau", "one pass among failures"],
)
def test_what_a_simulator_may_well_give_is_not_set_aside(y):
    assert aside(y) == []


@pytest.mark.parametrize("n", [10, 30])
def test_no_test_function_has_a_result_set_aside(n):
    for problem in problems.ALL.values():
        U = qmc.LatinHypercube(problem.dimension, rng=0).random(n)
        assert aside(problem(qmc.scale(U, *np.transpose(problem.bounds))), U) == []


@given(st.integers(0, 23), st.floats(2, 200), st.sampled_from([-1, 1]), st.floats(-50, 50))
def test_units_and_order_make_no_difference(row, decades, sign, unit):
    y = hill(X)
    y[row] = sign * 10**decades
    assert aside(y * 10**unit) == [row]
    assert aside(y[::-1], X[::-1]) == [23 - row]

import copy

import numpy as np
import pytest
from scipy.optimize import LinearConstraint

from asktell import Choice, DataWarning, Designer, InputError, Integer, Output, Real, Space
from asktell.criteria import EI
from asktell.designer import engine_of
from asktell.study import Study

SQUARE = {"a": (0, 1), "b": (0, 1)}
CUBE = SQUARE | {"c": (0, 1)}


def wave(X):
    a, b, *c = np.asarray(X, dtype=float).T
    return np.sin(5 * a) + a * b + (np.sin(4 * c[0]) - np.sin(0.8) if c else 0)


def started(n=20, space=SQUARE, function=wave, **options):
    designer = Designer(space, **{"surrogate": "gp", "initial": n, "seed": 0} | options)
    designer.tell(X := designer.ask(n), function(X))
    return designer


def error(designer, function=wave):
    X = designer.space.sample(300, np.random.default_rng(0))
    return np.sqrt(np.mean((designer.predict(X).mean - function(X)) ** 2)) / function(X).std()


@pytest.mark.parametrize(
    "surrogate", ["gp", *(pytest.param(name, marks=pytest.mark.slow) for name in ("auto", "treed", "ensemble"))]
)
def test_runs_outside_narrowed_bounds_inform_the_fit_but_nothing_else(surrogate):
    designer = started(30, surrogate=surrogate)
    runs = designer.runs
    designer.amend({"a": (0.1, 0.3), "b": (0.5, 1)})
    inside = designer.space.inside(designer.X)
    assert designer.runs == runs and 0 < inside.sum() < 5
    assert error(designer) < (0.15 if surrogate == "ensemble" else 0.03)
    assert 0.3 < designer.diagnose().relative_error / error(designer) < 30
    assert designer.best.y == designer.y[inside].min() > designer.y.min()
    assert designer.space.inside(designer.ask(4)).all()


def test_widened_bounds_are_explored_and_a_unit_stays():
    designer = started(space={"a": Real(0, 1, unit="m"), "b": (0, 1)})
    designer.amend({"a": (0, 2), "b": (0, 1)})
    assert (designer.ask(5)[:, 0] > 1).sum() >= 4 and designer.space.inputs["a"].unit == "m"


@pytest.mark.parametrize("surrogate", ["gp", pytest.param("auto", marks=pytest.mark.slow)])
def test_a_new_input_is_explored_at_once_by_a_fit_from_cold(surrogate):
    designer = started(surrogate=surrogate)
    designer.cancel(designer.ask_runs(1)[0].id)
    designer.amend(CUBE, fill={"c": 0.2})
    assert set(designer.X[:, 2]) == {0.2} and designer.diagnose().relative_error > 0.3
    assert engine_of(designer).adviser.emulator().state["starts"] == [None]
    X = designer.ask(5)
    assert np.abs(X[:, 2] - 0.2).mean() > 0.35
    for _ in range(3):
        designer.tell(X, wave(X))
        X = designer.ask(5)
    assert error(designer) < 0.1


@pytest.mark.parametrize("value", [0.3, (0.3, 0.3), Choice([0.3])])
def test_a_fixed_input_is_still_learnt_from_the_runs_that_varied_it(value, tmp_path):
    started(path=tmp_path).amend({"a": (0, 1), "b": value})
    designer = Designer({"a": (0, 1), "b": Choice([0.3])}, path=tmp_path)
    assert error(designer) < 0.02 and designer.best is None and not designer.diagnose().unexplored
    X = designer.ask(3)
    assert set(X[:, 1]) == {0.3} and designer.sensitivity().total.round(2).tolist() == [1, 0]
    designer.tell(X.astype(np.float32), wave(X))
    assert designer.best.id > 20 and not designer.pending
    designer.amend(SQUARE)
    assert len(set(designer.ask(3)[:, 1])) == 3


@pytest.mark.parametrize("values", [["u", "v", "w", "x"], [1, 2, 4, 3]])
def test_choices_come_and_go(values, tmp_path):
    def function(X):
        return np.array([np.sin(3 * a) + values.index(kind) for a, kind in X])

    designer = started(15, {"a": (0, 1), "kind": Choice(values[:3])}, function, path=tmp_path)
    X = designer.X
    designer.amend({"a": (0, 1), "kind": Choice([values[3], values[2], values[0]])})
    designer = Designer.open(tmp_path)
    assert designer.X.tolist() == X.tolist()
    asked = list(designer.ask(8)[:, 1])
    assert asked[0] == values[3] and values[1] not in asked
    designer.amend({"a": (0, 1), "kind": Choice(values[1:3])})
    assert designer.best.inputs["kind"] == values[1] and error(designer, function) < 0.1


def test_constraints_stay_unless_a_space_replaces_them():
    space = Space(SQUARE, [LinearConstraint([[1, 1]], -np.inf, 1), lambda X: X[:, 0] > 0.2])
    designer = started(8, space)
    designer.amend(CUBE, fill={"c": 0.2})
    a, b, _ = designer.ask(10).T
    assert (a + b).max() <= 1 and a.min() > 0.2
    designer.amend(Space(CUBE, [LinearConstraint([[1, 1, 0]], 1.5, np.inf)]))
    assert designer.ask(4)[:, :2].sum(1).min() >= 1.5 and designer.best is None


def test_candidates_come_survive_narrowing_and_go(tmp_path):
    designer, pool = started(6, path=tmp_path), np.array([[0.1, 0.1], [0.2, 0.9], [0.8, 0.5]])
    designer.amend(candidates=pool)
    designer.amend({"a": (0, 0.5), "b": (0, 1)})
    assert sorted(Designer.open(tmp_path).ask(2).tolist()) == pool[:2].tolist()
    designer.amend(SQUARE)
    assert designer.ask(1).tolist() == pool[2:].tolist()
    with pytest.raises(InputError, match="candidates lack the new input"):
        designer.amend(CUBE, fill={"c": 0})
    designer.amend(candidates=None)
    assert len(designer.ask(3)) == 3


def test_old_runs_have_not_failed_to_give_a_new_output():
    designer = started(outputs={"lift": Output(unit="N", weight=0.001)}, noise=0)
    designer.amend(outputs=["drag", "lift"], noise={"drag": 0.01})
    settings = engine_of(designer).study.settings
    assert (settings.kinds[1], settings.noise) == (Output(unit="N", weight=0.001), (0.01, 0))
    np.testing.assert_array_equal(designer.y, np.column_stack([np.full(20, np.nan), wave(designer.X)]))
    X = np.column_stack([np.linspace(0, 0.1, 6), np.linspace(0.1, 0, 6) ** 2])
    designer.tell(X, np.column_stack([np.sin(30 * X[:, 0]), wave(X)]))
    assert designer.ask(4).max(1).min() > 0.2
    designer.tell_run(1, {"drag": 7})
    assert designer.y[0].tolist() == [7, wave(designer.X)[0]]


def test_improvement_is_sought_on_the_best_run_that_is_still_allowed():
    def valley(X):
        return 3 * np.sin(9 * X[:, 0]) + 20 * (X[:, 0] - 0.1)

    designer = started(14, {"a": (0, 2)}, valley)
    designer.amend({"a": (1, 2)}, criterion=EI())
    grid = np.linspace(1, 2, 1001)[:, None]
    assert designer.ask(1)[0, 0] == pytest.approx(grid[valley(grid).argmin(), 0], abs=0.04)


def test_a_process_that_opened_the_study_before_tells_in_its_own_terms(tmp_path):
    amender = started(6, path=tmp_path)
    early, (first, second, third) = Designer.open(tmp_path), amender.ask_runs(3)
    amender.amend({"c": Integer(0, 3)} | SQUARE, fill={"c": 1}, outputs=["y", "z"], surrogate="auto")
    early.tell(first.x, 1.5)
    early.tell([[0.5, 0.5]], [2.5])
    Designer.open(tmp_path).tell_run(second.id, 3.5)
    amender.tell(third.inputs, 4.5)
    assert amender.X[6:].tolist() == [[1, *run.x] for run in (first, second, third)] + [[1, 0.5, 0.5]]
    assert amender.y[6:, 0].tolist() == [1.5, 3.5, 4.5, 2.5] and not amender.pending
    (new,) = early.ask_runs(1)
    assert list(new.inputs) == ["c", "a", "b"] and engine_of(early).study.settings.surrogate == "auto"
    for forgetful in (lambda: early.tell({"a": 0.7, "b": 0.7}, [1, 2])), (lambda: amender.tell_run(new.id, 1)):
        with pytest.raises(InputError):
            forgetful()


def test_a_script_can_be_run_again(tmp_path):
    def script():
        designer = Designer(SQUARE, outputs="y", seed=0, path=tmp_path)
        designer.tell([0.5, 0.5], 1)
        designer.amend(CUBE, fill={"c": 0}, outputs=["y", "z"])
        return designer

    assert script().runs == script().runs and len(list((tmp_path / "events").iterdir())) == 2
    with pytest.raises(InputError, match="different study"):
        Designer({"a": (0, 1)}, path=tmp_path)


def test_copies_and_saves_keep_the_change(tmp_path):
    designer = started(6)
    designer.amend({"a": (0, 1), "b": 0.5, "c": (0, 1)}, fill={"c": 0}, criterion="alm")
    twin = copy.deepcopy(designer)
    designer.save(tmp_path)
    assert twin.ask(2).tolist() == Designer.open(tmp_path).ask(2).tolist()


def test_the_users_code_stays_lent_across_other_processes_changes(tmp_path):
    designer = started(6, Space(SQUARE, [lambda X: X[:, 0] < 0.5]), path=tmp_path)
    Designer.open(tmp_path, constraints=[lambda X: X[:, 0] < 0.5]).amend(noise=0.1)
    Study.open(tmp_path).amend(CUBE, {"c": 0}, {}, lambda settings: None)
    assert designer.ask(6)[:, 0].max() < 0.5


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"space": {"a": (0, 1)}}, "lacks b"),
        ({"space": {"b": (0, 1), "a": (0, 1)}}, "keep their order"),
        ({"space": CUBE}, "need a value of c"),
        ({"space": CUBE, "fill": {"c": "high"}}, "must be a number"),
        ({"space": CUBE, "fill": {"c": 0, "a": 1}}, "not a new input"),
        ({"space": SQUARE | {"a": Integer(0, 5)}}, "do not fit the new space.*whole number"),
        ({"space": SQUARE | {"a": Choice([0, 1])}}, "cannot become this Choice"),
        ({"space": SQUARE | {"a": Real(0, 1, unit="mm")}}, "no units are converted"),
        ({"space": SQUARE | {"a": "steel"}}, "cannot be held"),
        ({"space": SQUARE | {"lift": (0, 1)}, "fill": {"lift": 0}}, "used twice"),
        ({"outputs": ["drag"]}, "must include lift"),
        ({"outputs": {"lift": Output(unit="kN")}}, "no units are converted"),
        ({"outputs": ["lift", "drag"], "criterion": "ei"}, "several outputs"),
        ({"criterion": "best"}, "Unknown criterion"),
        ({"noise": -1}, "standard deviation"),
        ({"path": "elsewhere"}, "cannot change path"),
    ],
)
def test_a_mistake_changes_nothing(changes, message, tmp_path):
    space = {"a": Real(0, 1, unit="m"), "b": (0, 1)}
    designer = started(5, space, outputs={"lift": Output(unit="N")}, path=tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.rglob("*.json")}
    with pytest.raises(InputError, match=message):
        designer.amend(**changes)
    assert {path: path.read_bytes() for path in tmp_path.rglob("*.json")} == before
    assert designer.ask(1).shape == (1, 2)


def test_a_script_that_amends_can_run_again_without_undoing_later_amendments(tmp_path):
    def script():
        designer = Designer({"a": (0, 1)}, path=tmp_path)
        designer.amend({"a": (0, 2)})
        designer.amend({"a": (0, 2), "c": (0, 1)}, fill={"c": 0.5})
        return designer

    script().tell([1, 1], 3)
    Designer.open(tmp_path).amend({"a": (0, 5), "c": (0, 1)})
    assert script().space.inputs["a"].high == 5


def test_old_points_can_be_told_after_an_amended_study_is_saved(tmp_path):
    designer = Designer({"a": (0, 1)})
    X = designer.ask(2)
    designer.amend({"a": (0, 1), "c": (0, 1)}, fill={"c": 0.5})
    designer.save(tmp_path)
    Designer.open(tmp_path).tell(X, [1, 2])
    assert designer.X.tolist() == [[x, 0.5] for x in X[:, 0]]


def test_the_best_run_is_on_the_new_steps_and_a_fill_is_one_value():
    designer = Designer({"a": (0, 1)})
    designer.tell([0.25, 0.6], [2, 1])
    designer.amend({"a": Real(0, 1, step=0.25)})
    assert designer.best.id == 1
    with pytest.raises(InputError, match="the one value"):
        designer.amend({"a": (0, 1), "c": (0, 1)}, fill={"c": np.zeros(2)})


def test_asking_goes_on_while_no_result_has_a_logarithm():
    designer = Designer([(0, 1)], outputs=Output(log=True))
    with pytest.warns(DataWarning):
        designer.tell(designer.ask(5), np.zeros(5))
    assert len(designer.ask(2)) == 2

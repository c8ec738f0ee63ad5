import json

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import LinearConstraint, brentq

from asktell import Choice, Designer, ExtrapolationWarning, Fidelity, InputError, Integer, Real, Space, criteria
from asktell.designer import engine_of

MIXED = {
    "size": Real(1, 100, log=True),
    "n": Integer(1, 9),
    "metal": Choice(["steel", "brass", "tin"]),
    "wind": Real(0, 360, periodic=True),
    "load": stats.lognorm(0.3),
}


def fitted(space, function, n=16, **options):
    designer = Designer(space, **{"surrogate": "gp", "seed": 0, "initial": n} | options)
    designer.tell(X := designer.ask(n), function(X))
    return designer


def of_mixed(X):
    size, n, _, wind, load = X.T
    return (
        np.log(size.astype(float))
        + (n / 4 + load).astype(float)
        + (X[:, 2] == "tin")
        + np.cos(np.radians(wind.astype(float)))
    )


@pytest.fixture(scope="module")
def plane():
    return fitted({"a": (0, 4), "b": stats.norm(1, 0.5)}, lambda X: X.sum(1))


@pytest.fixture(scope="module")
def mixed():
    return fitted(MIXED, of_mixed, 60)


def test_a_fragility_curve_needs_no_fit_and_leaves_the_study_alone(tmp_path):
    designer = fitted({"a": (0, 4), "b": stats.norm(1, 0.5)}, lambda X: X.sum(1), path=tmp_path)
    before, emulator = designer.propagate().mean, engine_of(designer).adviser.emulator()
    files = {file: file.read_bytes() for file in tmp_path.rglob("*") if file.is_file()}
    for a in 1.5, 3:
        assert designer.probability(above=4, at={"a": a}).value == pytest.approx(stats.norm.sf(2 * (3 - a)), rel=0.03)
    assert engine_of(designer).adviser.emulator() is emulator and designer.propagate().mean == before
    assert files == {file: file.read_bytes() for file in tmp_path.rglob("*") if file.is_file()}


@pytest.mark.parametrize(
    ("at", "mean", "variance"),
    [
        ({"a": 1, "b": np.float32(2)}, 3, 0),
        ({"a": (1, 2)}, 2.5, 1 / 12 + 0.25),
        ({"b": [0, 1]}, 2.5, 17 / 12),
        ({"a": stats.norm(2, 0.3), "b": stats.norm(0.5, 0.4)}, 2.5, 0.25),
        ({"a": Choice([1, 2], probabilities=[0.75, 0.25])}, 2.25, 3 / 16 + 0.25),
    ],
)
def test_a_value_a_range_or_a_distribution_stands_in(plane, at, mean, variance):
    found = plane.propagate(at=at)
    assert (found.mean, found.std**2) == pytest.approx((mean, variance), abs=0.01)


@pytest.mark.slow
def test_every_question_takes_it(plane):
    assert plane.sensitivity(at={"a": stats.norm(2, 0.5)}).total == pytest.approx([0.5, 0.5], abs=0.01)
    assert plane.sensitivity(at={"a": 2}).total == pytest.approx([0, 1], abs=0.01)
    found = plane.optimum(quantile=0.9, at={"a": (1.5, 2), "b": stats.norm(1, 0.2)})
    assert found.x == pytest.approx({"a": 1.5}) and found.value == pytest.approx(2.5 + 0.2 * 1.2816, abs=0.01)
    assert plane.calibrate(3, 0.01, at={"b": 0.5}).mean[0] == pytest.approx(2.5, abs=0.01)


@pytest.mark.slow
def test_each_kind_of_input_keeps_its_scale_and_steps(mixed):
    at = {"size": (10, 100), "n": (2, 4), "metal": "tin", "wind": (-30, 30), "load": 2}
    assert mixed.propagate(at=at).mean == pytest.approx(1.5 * np.log(10) + 0.75 + 1 + 3 / np.pi + 2, abs=0.05)
    found = mixed.optimum(maximize=True, at=at | {"metal": Choice(["tin", "brass"])}).x
    assert found == pytest.approx({"size": 100, "n": 4, "metal": "tin", "wind": 0, "load": 2}, abs=5)
    for x in (run.inputs for run in mixed.ask_runs(4, at=at)):
        assert 10 <= x["size"] <= 100 and x["n"] in (2, 3, 4) and (x["metal"], x["load"]) == ("tin", 2)
        assert min(x["wind"], 360 - x["wind"]) <= 30 and 0 <= x["wind"] < 360


@pytest.mark.parametrize("options", [{}, {"criterion": "ei"}, {"noise": "stochastic"}])
def test_asks_keep_to_it_from_the_first_and_to_the_constraints(options):
    space = Space({"a": (0, 1), "b": (0, 1), "c": (0, 1)}, LinearConstraint([1, 1, 0], ub=1))
    designer = Designer(space, surrogate="gp", seed=0, **options)
    for n, a in (4, 0.1), (6, 0.7), (6, 0.4):
        X = designer.ask(n, at={"a": a, "c": stats.norm(0.9, 0.2)})
        assert (X[:, 0] == a).all() and space.allows(X).all()
        designer.tell(X, np.sin(3 * X).sum(1))
    assert not designer.pending and np.ptp(designer.ask(4)[:, 0]) > 0
    with pytest.raises(InputError, match="feasible"):
        designer.ask(at={"a": 0.7, "b": (0.5, 1)})


def test_an_ask_aims_at_the_event_there():
    def wavy(X):
        return X.sum(1) + 0.3 * np.sin(4 * X[:, 0]) * np.sin(3 * X[:, 1])

    def after_three_runs(criterion):
        designer = fitted([(0, 4), stats.norm()], wavy, criterion=criterion)
        designer.tell(X := designer.ask(3, at={"x0": 1.5}), wavy(X))
        return wavy(X), designer.probability(above=4, at={"x0": 1.5})

    (y, aimed), (_, plain) = after_three_runs(criteria.Probability(above=4)), after_three_runs("auto")
    truth = stats.norm.sf(brentq(lambda x: wavy(np.array([[1.5, x]]))[0] - 4, 0, 5))
    assert abs(y - 4).min() < 0.2 and aimed.interval[0] < truth < aimed.interval[1]
    assert aimed.precision < 0.9 * plain.precision


def test_a_pool_gives_the_rows_that_agree():
    rows = np.array([[a, b] for a in (0, 0.5, 1) for b in np.linspace(0, 1, 9)])
    designer = fitted([(0, 1)] * 2, lambda X: X.sum(1), 6, candidates=rows)
    assert (designer.ask(3, at={"x0": 0.5})[:, 0] == 0.5).all()
    with pytest.raises(InputError, match="None of the candidates"):
        designer.ask(at={"x0": 0.3})


def test_a_correlated_input_leaves_the_other_its_own_distribution():
    space = Space({"a": stats.norm(), "b": stats.norm(), "c": (0, 1)}, correlation={("a", "b"): 0.8})
    designer = fitted(space, lambda X: X.sum(1))
    assert designer.optimum(quantile=0.5 + 0.3413, at={"a": 1}).value == pytest.approx(2, abs=0.02)


@pytest.mark.parametrize(
    ("at", "message"),
    [
        ({"mass": 1}, "no input 'mass'"),
        ([1], "must be a dict"),
        ({"size": 200}, "outside 1 to 100"),
        ({"size": (50, 200)}, "outside"),
        ({"size": (9, 2)}, "swap"),
        ({"size": float("nan")}, "finite"),
        ({"size": "big"}, "is a number"),
        ({"size": [1, 2, 3]}, "give"),
        ({"size": stats.norm(10, 5)}, "positive"),
        ({"n": 2.5}, "whole"),
        ({"n": (2.2, 2.8)}, "steps"),
        ({"n": stats.norm(4, 1)}, "steps"),
        ({"metal": "gold"}, "must be one of"),
        ({"metal": (0, 1)}, "is a Choice"),
    ],
)
def test_a_bad_stand_in_is_refused(at, message):
    designer = Designer(MIXED)
    for call in designer.ask, designer.propagate:
        with pytest.raises(InputError, match=message):
            call(at=at)
    assert not designer.runs


def test_a_fidelity_is_refused_and_a_wide_distribution_gets_a_warning(plane):
    with pytest.raises(InputError, match="give level"):
        Designer([(0, 1), Fidelity({0: 0.1, 1: 1})]).ask(at={"x1": 0})
    with pytest.warns(ExtrapolationWarning, match="outside 0 to 4"):
        plane.propagate(at={"a": stats.norm(3, 1)})


@pytest.mark.slow
def test_from_the_command_line(asktell, tmp_path):
    fitted({"a": Real(1, 4, log=True), "b": stats.norm(1, 0.5)}, lambda X: X.sum(1), path=tmp_path / "s")

    def answer(line):
        return json.loads(asktell(f"{line} --json").stdout)

    found = answer("probability s --above 4 --at a=2 --failures")
    assert found["beta"] == pytest.approx(2, abs=0.02) and found["importance"] == pytest.approx([0, 1])
    assert found["design_point"] == pytest.approx({"a": 2, "b": 2}, abs=0.01)
    spread = answer("propagate s --at a=1:2 --at b=normal:mean=1.5:std=0.1")["outputs"]["y"]
    assert spread["mean"] == pytest.approx(1 / np.log(2) + 1.5, abs=0.01)
    assert answer("optimum s --at a=2:3")["x"] == pytest.approx({"a": 2})
    assert answer("sensitivity s --at b=1 --group all=a")["inputs"] == ["all", "b"]
    assert [row["a"] for row in answer("ask s -n 2 --at a=3")] == [3, 3]
    assert "one call" in asktell("probability s --above 4 --at a=2 --aim", 2).stderr
    assert "ambiguous" in asktell("propagate s --at a=1,5", 2).stderr

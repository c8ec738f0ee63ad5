import numpy as np
import pytest

from asktell import Choice, Designer, ExhaustedError, Integer, Real

SPACES = {
    "unit": [(0, 1)] * 2,
    "line": [(-5, 5)],
    "offset": [(1000, 1010)] * 3,
    "huge offset": [(1e9, 1e9 + 1), (0, 1)],
    "tiny": [(1e-12, 3e-12), (-1e30, 1e30)],
    "odd bounds": [(0.123456, 0.123789)] * 3,
    "log": {"a": Real(1e-8, 1e3, log=True)},
    "mixed": {"a": (0, 1), "n": Integer(0, 10**6), "c": Choice([1, 2, 3])},
}


def through(template):
    return np.vectorize(lambda value: float(template % value))


ROUNDINGS = {
    "4 digits": through("%.4g"),
    "6 digits": through("%.5e"),
    "15 digits": through("%.15g"),
    "float32": lambda X: X.astype("float32"),
    "printed float32": np.vectorize(lambda value: float(str(np.float32(value)))),
    "4 digits, then float32": lambda X: through("%.4g")(X).astype("float32"),
    "last bit": lambda X: np.where(X.round() == X, X, np.nextafter(X, np.inf)),
}


@pytest.mark.parametrize("rounding", ROUNDINGS)
@pytest.mark.parametrize("space", SPACES)
def test_a_rounded_point_clears_its_own_run_once(make, ask, space, rounding):
    study = make(SPACES[space])
    X = np.array([run.x for run in ask(study, 12)])
    told, y = ROUNDINGS[rounding](X), np.arange(12.0)
    for index in range(11, 5, -1):
        study.tell(told[index], y[index])
    for points in (told, told, X):
        study.tell(points, y)
    table = study.table()
    np.testing.assert_array_equal(table.y[:, 0], y)
    np.testing.assert_array_equal(table.asked, X)
    np.testing.assert_array_equal(table.X, study.settings.space.parse(told))


@pytest.mark.parametrize("decimals", [3, 4, 6])
def test_fixed_decimals(make, ask, decimals):
    study = make()
    X = np.array([run.x for run in ask(study, [[0.0123456789, 0.7654321987], [0.0000001234, 0.9999999876]])])
    study.tell(X.round(decimals), [1, 2])
    assert [run.y for run in study.runs] == [1, 2]


def test_a_rounded_repeat_of_an_exact_result_changes_nothing(make, ask):
    study = make()
    X = np.array([run.x for run in ask(study, 4)])
    study.tell(X, [1, 2, 3, None])
    before = study.runs
    study.tell(through("%.4g")(X), [1, 2, 3, None])
    assert study.runs == before


@pytest.mark.parametrize("space", ["unit", "offset", "log"])
@pytest.mark.parametrize("gap", [1e-3, 1e-6, 1e-9])
def test_close_neighbours_are_new_runs(make, ask, space, gap):
    study = make(SPACES[space])
    space = study.settings.space
    near = space.from_unit(space.to_unit(np.array([run.x for run in ask(study, 10)])) + gap)
    study.tell(near, np.ones(10))
    assert list(study.table().status) == ["pending"] * 10 + ["done"] * 10


def test_a_cluster_with_equal_results_is_kept_whole(make):
    study = make([(0, 1)])
    for gap in (1e-12, 1e-9, 1e-5, 1e-4, 0):
        study.tell(0.5 + gap, 1.0)
    assert len(study.runs) == 5


def test_a_round_number_is_not_taken_for_a_run_that_it_does_not_place(make, ask):
    study = make([(1e6, 1e6 + 1)])
    ask(study, [[1e6 + 0.3712]])
    study.tell([1e6, 1e6 + 0.5], [1, 2])
    assert list(study.table().status) == ["pending", "done", "done"]


def test_an_exact_match_wins_over_a_rounded_one(make, ask):
    study = make([(0, 1)])
    ask(study, [[0.12341], [0.1234], [0.12344]])
    study.tell(0.1234, 2)
    assert [run.y for run in study.runs] == [None, 2, None]
    study.tell([0.1234, 0.12341], [3, 1])
    assert [run.y for run in study.runs] == [1, 2, 3]


def test_another_choice_is_another_run(make, ask):
    study = make({"a": (0, 1), "c": Choice(["u", "v"])})
    ask(study, [[0.123456, "u"]])
    study.tell([[0.1235, "v"], [0.1235, "u"]], [2, 1])
    assert [(run.inputs["c"], run.y) for run in study.runs] == [("u", 1), ("v", 2)]


def test_ten_thousand_rounded_runs_in_any_order(make, ask):
    study = make([(0, 1)] * 3)
    ask(study, 10_000)
    order = np.random.default_rng(0).permutation(10_000)
    study.tell(study.table().X[order].round(4), order)
    np.testing.assert_array_equal(study.table().y[:, 0], np.arange(10_000))


def test_a_candidate_told_rounded_counts_as_used():
    pool = np.random.default_rng(0).random((6, 2))
    designer = Designer([(0, 1)] * 2, candidates=pool, seed=0)
    asked = []
    for _ in range(3):
        asked += designer.ask(2).tolist()
        designer.tell(np.round(asked[-2:], 4), [1, 2])
    assert sorted(asked) == sorted(pool.tolist())
    with pytest.raises(ExhaustedError):
        designer.ask(1)

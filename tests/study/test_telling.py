import copy
import pickle
import time
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from asktell import DataWarning, InputError

NAN = np.nan


def statuses(study):
    return list(study.table().status)


@given(order=st.permutations(range(8)), cuts=st.sets(st.integers(1, 7)), again=st.booleans())
def test_order_grouping_and_repeats_do_not_matter(make, ask, order, cuts, again):
    study = make()
    X = np.array([run.x for run in ask(study, 8)])
    y = np.where(np.arange(8) == 3, NAN, X.sum(axis=1))
    for part in np.split(np.array(order), sorted(cuts)) * (1 + again):
        study.tell(X[part], y[part])
    np.testing.assert_array_equal(study.table().X, X)
    np.testing.assert_array_equal(study.table().y[:, 0], y)
    assert statuses(study) == ["done"] * 3 + ["failed"] + ["done"] * 4


def test_a_point_never_asked_is_a_new_run(make, ask):
    study = make()
    ask(study, 2)
    study.tell([0.25, 0.5], 7)
    assert statuses(study) == ["pending", "pending", "done"]
    run = study.runs[2]
    assert (run.id, run.inputs, run.y, run.noise) == (3, {"x0": 0.25, "x1": 0.5}, 7.0, None)


@pytest.mark.parametrize("value", [NAN, np.inf, -np.inf, None, pd.NA, np.ma.masked])
def test_no_number_is_a_failure(make, ask, value):
    study = make()
    first, second = ask(study, 2)
    study.tell([first.x], [value])
    study.tell_run(second.id, value, message="diverged")
    assert [(run.status, run.y, run.message) for run in study.runs] == [
        ("failed", None, None),
        ("failed", None, "diverged"),
    ]


def test_points_outside_the_bounds_are_used_with_one_warning(make):
    study = make()
    with pytest.warns(DataWarning, match="2 told point") as caught:
        study.tell([[2, 0], [0, -1], [1, 1]], [1, 2, 3])
    study.tell([[2, 0], [0, -1]], [1, 2])
    assert len(caught) == 1
    assert statuses(study) == ["done"] * 3


def test_another_value_for_an_id_is_refused_until_retracted(make, ask):
    study = make()
    ask(study, 1)
    study.tell_run(1, 1.5)
    study.tell_run(np.int64(1), 1.5)
    for other in (2.5, None):
        with pytest.raises(InputError, match="retract run 1 and then tell it again"):
            study.tell_run(1, other)
    study.retract(1)
    assert statuses(study) == ["retracted"]
    assert np.isnan(study.table().y).all()
    study.tell_run(1, 2.5)
    assert [(run.status, run.y) for run in study.runs] == [("done", 2.5)]


def test_a_retracted_run_takes_a_result_by_point_and_warns_of_its_old_one(make):
    study = make()
    study.tell([0.1, 0.2], 1)
    study.retract(1)
    with pytest.warns(DataWarning, match="count again: run 1"):
        study.tell([0.1, 0.2], 1)
    study.retract(1)
    study.tell([0.1, 0.2], 2)
    assert [run.y for run in study.runs] == [2]


def test_a_requeued_job_may_succeed_after_failing(make, ask):
    study = make()
    ask(study, 1)
    study.tell_run(1, None, message="no licence")
    study.tell_run(1, None, message="still none")
    assert study.runs[0].message == "no licence"
    study.tell_run(1, 3.0)
    assert [(run.y, run.message) for run in study.runs] == [(3.0, None)]


def test_replicates_differ_from_repeats(make):
    study, x = make(), [0.3, 0.3]
    for _ in range(2):
        study.tell([x, x], [1, 1])
    assert len(study.runs) == 2
    study.tell([x, x, x], [1, 1, 1])
    study.tell(x, 2)
    study.tell(x, 2, replicate=True)
    assert [run.y for run in study.runs] == [1, 1, 1, 2, 2]


def test_thousands_of_replicates(make):
    study, y = make([(0, 1)]), np.random.default_rng(0).normal(size=3000)
    study.tell(np.full(2000, 0.5), y[:2000])
    study.tell(np.full(2000, 0.5), [float(f"{value:.15g}") for value in y[1000:]])
    np.testing.assert_allclose(study.table().y[:, 0], y, rtol=1e-14)


def test_a_conflict_without_noise_is_reported_and_kept(make):
    study = make(noise=0)
    study.tell([0.3, 0.3], 1)
    with pytest.warns(DataWarning, match="noise=0.*runs 1, 2"):
        study.tell([0.3, 0.3], 2)
    with pytest.warns(DataWarning, match="runs 3, 4"):
        study.tell([[0.5, 0.5]] * 2, [1, 2])
    assert statuses(study) == ["done"] * 4


def test_late_results_are_accepted(make, ask):
    study = make()
    runs = ask(study, 3)
    study.cancel(1)
    assert study.expire(timedelta(hours=1)) == []
    assert [run.id for run in study.expire(0)] == [2, 3]
    study.tell_run(1, 1)
    study.tell(runs[1].x, 2)
    study.tell(runs[2].x.round(5), 3)
    assert [run.y for run in study.runs] == [1, 2, 3]


def test_only_old_runs_expire(make, ask, monkeypatch):
    study, now = make(), time.time()
    ask(study, 1)
    monkeypatch.setattr(time, "time", lambda: now + 7200)
    ask(study, 1)
    assert [round(run.age / 3600) for run in study.runs] == [2, 0]
    assert [run.id for run in study.expire(3600)] == [1]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda study: study.cancel(2, 1), "use retract"),
        (lambda study: study.retract(1, 2), "use cancel"),
        (lambda study: study.cancel(9), "no run 9"),
        (lambda study: study.tell_run(0, 1), "no run 0"),
        (lambda study: study.tell_run("2", 1), "whole number"),
        (lambda study: study.tell_run(True, 1), "whole number"),
        (lambda study: study.tell_run(2, [1, 2]), "shape"),
        (lambda study: study.expire(-1), "older_than"),
        (lambda study: study.expire(NAN), "older_than"),
        (lambda study: study.tell(np.zeros((3, 2)), [1, 2]), "shape"),
        (lambda study: study.tell(np.zeros((3, 2)), 1), "shape"),
        (lambda study: study.tell(np.zeros((3, 2)), None), "shape"),
        (lambda study: study.tell(np.zeros((2, 2)), np.ones((2, 2))), "outputs="),
        (lambda study: study.tell(np.zeros((2, 2)), np.ones((1, 2))), "shape"),
        (lambda study: study.tell(np.zeros((2, 3)), [1, 2]), "shape"),
        (lambda study: study.tell(np.zeros((2, 2)), [1, "2"]), "real numbers"),
        (lambda study: study.tell(np.zeros((2, 2)), np.array([1, 2j])), "real numbers"),
        (lambda study: study.tell(np.zeros((2, 2)), [1, 2], noise=-1), "0 or more"),
        (lambda study: study.tell(np.zeros((2, 2)), [1, 2], noise=[1, 2, 3]), "noise has shape"),
    ],
)
def test_a_bad_call_changes_nothing(make, ask, call, message):
    study = make()
    ask(study, 2)
    study.tell_run(1, 1)
    before = study.runs
    with pytest.raises(InputError, match=message):
        call(study)
    assert study.runs == before


@pytest.mark.parametrize(
    "y",
    [
        [1, NAN, 3],
        (1, None, 3),
        [[1], [None], [3]],
        np.array([[1], [NAN], [3]], dtype="float32"),
        np.ma.masked_equal([1, 2, 3], 2),
        pd.Series([1, None, 3], index=[7, 5, 6], dtype="Int64"),
        pd.DataFrame({"anything": [1, NAN, 3]}),
        {"y": [1, None, 3]},
        [{"f": 1}, None, {"f": 3}],
    ],
)
def test_one_output_in_any_container(make, y):
    study = make([(0, 1)])
    study.tell([0.1, 0.2, 0.3], y)
    assert [run.y for run in study.runs] == [1, None, 3]


def test_tensors(make):
    import torch

    study, y = make([(0, 1)]), torch.tensor([1.0, 2.0], requires_grad=True) * 1
    study.tell([0.1, 0.2], y)
    study.tell([0.3, 0.4], list(y))
    study.tell(0.5, y[0].bfloat16())
    assert [run.y for run in study.runs] == [1, 2, 1, 2, 1]


@pytest.mark.parametrize(
    "y",
    [
        [[1, 2], [3, NAN], [NAN, np.inf]],
        [[1, 2], [3, None], None],
        {"b": [2, None, None], "a": [1, 3, None]},
        [{"b": 2, "a": 1, "seconds": 60}, {"a": 3}, NAN],
        [pd.Series({"b": 2, "a": 1}), pd.Series({"a": 3}), {}],
        pd.DataFrame({"note": list("xyz"), "b": [2, NAN, NAN], "a": [1, 3, NAN]}),
        pd.DataFrame([[1, 2], [3, NAN], [NAN, NAN]]),
    ],
)
def test_several_outputs_in_any_container(make, y):
    study = make([(0, 1)], outputs=["a", "b"])
    study.tell([0.1, 0.2, 0.3], y)
    np.testing.assert_array_equal(study.table().y, [[1, 2], [3, NAN], [NAN, NAN]])
    assert statuses(study) == ["done", "done", "failed"]


@pytest.mark.parametrize("y", [{"a": 1, "B": 2}, 1.0, [1, 2, 3], {"a": [1, 2]}])
def test_outputs_are_never_guessed(make, y):
    with pytest.raises(InputError):
        make([(0, 1)], outputs=["a", "b"]).tell(0.5, y)


def test_a_lacking_output_can_follow(make, ask):
    study = make(outputs=["a", "b"])
    runs = ask(study, 2)
    for part in ({"a": 1}, {"b": 2}, {"a": 1}):
        study.tell_run(1, part)
        study.tell(runs[1].x, part)
    np.testing.assert_array_equal(study.table().y, [[1, 2], [1, 2]])


@pytest.mark.parametrize(
    ("noise", "expected"),
    [
        (0.5, [[0.5, 0.5]] * 3),
        ([1, 2], [[1, 2]] * 3),
        ([1, 2, 3], [[1, 1], [2, 2], [3, 3]]),
        ({"b": [1, 2, 3]}, [[NAN, 1], [NAN, 2], [NAN, 3]]),
        ({"a": 0, "b": 2}, [[0, 2]] * 3),
        ([[1, 2], [3, None], None], [[1, 2], [3, NAN], [NAN, NAN]]),
    ],
)
def test_noise_by_result(make, noise, expected):
    study = make([(0, 1)], outputs=["a", "b"])
    study.tell([0.1, 0.2, 0.3], np.ones((3, 2)), noise=noise)
    np.testing.assert_array_equal(study.table().noise, expected)


def test_noise_that_could_be_by_run_or_by_output_is_refused(make):
    with pytest.raises(InputError, match="by run or by output"):
        make([(0, 1)], outputs=["a", "b"]).tell([0.1, 0.2], np.ones((2, 2)), noise=[1, 2])


def test_arrays_going_in_or_out_cannot_change_the_study(make, ask):
    study = make(outputs=["a", "b"])
    X, y = np.full((1, 2), 0.5), np.ones((1, 2))
    study.tell(X, y)
    (asked,) = ask(study, [[0.1, 0.2]])
    run = study.runs[0]
    X[:] = y[:] = asked.x[:] = run.x[:] = run.y[:] = run.inputs["x0"] = 9
    for array in study.table()[:-1]:
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 9
    np.testing.assert_array_equal(study.table().X, [[0.5, 0.5], [0.1, 0.2]])
    np.testing.assert_array_equal(study.runs[0].y, [1, 1])


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda study: pickle.loads(pickle.dumps(study))])
def test_a_copy_goes_its_own_way(make, ask, duplicate):
    study = make()
    ask(study, 2)
    study.keep_warm({"scale": 1})
    other = duplicate(study)
    assert (other.runs, other.warm) == (study.runs, {"scale": 1})
    other.tell_run(1, 1)
    assert (statuses(study), statuses(other)) == (["pending"] * 2, ["done", "pending"])


def test_pandas_objects_are_paired_by_their_index(make):
    frame = pd.DataFrame({"a": [0.1, 0.2, 0.3], "u": [1.0, 2, 3], "v": [4.0, 5, 6]}, index=[7, 8, 9])
    study = make({"a": (0, 1)}, outputs=["u", "v"])
    study.tell(frame[["a"]], {"u": frame["u"][::-1], "v": frame["v"]}, noise=frame[["u", "v"]].iloc[[1, 2, 0]] / 10)
    assert study.table().y.tolist() == frame[["u", "v"]].to_numpy().tolist() == (10 * study.table().noise).tolist()
    with pytest.raises(InputError, match="repeats labels"):
        study.tell(frame[["a"]].set_axis([1, 1, 2]), frame[["u", "v"]].set_axis([1, 2, 1]))


def test_an_index_that_may_be_a_default_is_used_with_a_warning(make):
    frame, study = pd.DataFrame({"a": [0.1, 0.2, 0.3], "y": [1.0, 2, 3]}), make({"a": (0, 1)})
    with pytest.warns(DataWarning, match="paired with the points by their index"):
        study.tell(frame[["a"]][::-1], frame["y"])
    study.tell(frame[["a"]].set_axis([7, 8, 9]) + 0.5, frame["y"])
    assert study.table().y.ravel().tolist() == [3, 2, 1, 1, 2, 3]


def test_a_point_that_fits_two_pending_runs_is_reported(make, ask):
    study = make([(0, 1)])
    ask(study, [[0.12346], [0.12351], [0.54316], [0.54321]])
    with pytest.warns(DataWarning, match="nearest, run 2, and could as well be run 1"):
        study.tell(0.1235, 1)
    study.tell([0.5432, 0.5432], [1, 2])
    assert [run.status for run in study.runs] == ["pending", "done", "done", "done"]

import numpy as np
import pandas as pd
import pytest
import torch

from asktell.errors import InputError
from asktell.space import Choice, Integer, Real, Space

SPACE = Space({"a": Real(0.25, 4, log=True), "b": Integer(0, 9)})
ROWS = [[0.5, 3], [2.0, 7]]


@pytest.mark.parametrize(
    "points",
    [
        ROWS,
        iter(ROWS),
        np.float32(ROWS),
        list(np.array(ROWS)),
        [["0.5", "3"], ["2", "7.0"]],
        torch.tensor(ROWS, requires_grad=True),
        list(torch.tensor(ROWS, dtype=torch.bfloat16)),
        {"b": [3, 7], "a": np.array([0.5, 2])},
        [{"b": 3, "a": 0.5}, {"a": 2, "b": 7}],
        pd.DataFrame({"b": [3, 7], "y": ["p", "q"], "a": [0.5, 2]}, index=[5, 2]),
        pd.DataFrame(ROWS),
        np.array([(3, 0.5), (7, 2)], dtype=[("b", int), ("a", float)]),
    ],
)
def test_many_points_in_any_container(points):
    X = SPACE.parse(points)
    assert X.dtype == np.float64 and X.tolist() == ROWS


@pytest.mark.parametrize("point", [(0.5, 3), torch.tensor([0.5, 3]), {"b": 3, "a": 0.5}, pd.Series({"b": 3, "a": 0.5})])
def test_one_point(point):
    assert SPACE.parse(point).tolist() == ROWS[:1]


def test_flat_and_empty_input():
    line = Space([(0, 9)])
    assert line.parse([1, 2, 3]).shape == (3, 1) and line.parse(2.5).tolist() == [[2.5]]
    assert SPACE.parse([]).shape == SPACE.parse({"a": [], "b": []}).shape == (0, 2)


def test_the_result_is_a_copy():
    points = np.array(ROWS)
    assert not np.shares_memory(SPACE.parse(points), points)


@pytest.mark.parametrize(
    ("points", "reason"),
    [
        ([1, 2, 3], r"shape \(n, 2\)"),
        (np.ones((2, 5)), "Transpose"),
        (np.ones((1, 1, 2)), "shape"),
        ([[1, 2], [1]], "lengths"),
        (None, "None"),
        ([[1, 2], [np.nan, 2]], "'a'.*finite.*point 2"),
        ([1, None], "'b'.*finite"),
        (np.ma.masked_equal([1, 2], 2), "'b'.*finite"),
        (["wide", 2], "'a'.*number"),
        (np.array([1j, 2]), "complex"),
        ([0, 2], "'a'.*positive"),
        ([1, 2.5], "'b'.*whole"),
        ([1, 20.5], "'b'.*whole"),
        ({"a": 1}, r"lack the inputs \['b'\]"),
        ({"a": [1, 2], "b": [1]}, "one value per point"),
        (pd.DataFrame(ROWS, columns=["p", "q"]), "lack"),
        (pd.DataFrame([[1, 2, 3]], columns=["a", "b", "a"]), "several"),
    ],
)
def test_bad_points_are_refused(points, reason):
    with pytest.raises(InputError, match=reason):
        SPACE.parse(points)


def test_text_beside_numbers():
    space = Space({"x": (0, 1), "grade": Choice(["1", "fine", 2.5])})
    X = space.parse([[0.1, 1], [0.2, "fine"], [0.3, "2.5"]])
    assert X.dtype == object and X.tolist() == [[0.1, "1"], [0.2, "fine"], [0.3, 2.5]]
    with pytest.raises(InputError, match=r"'grade' must be one of.*'coarse'"):
        space.parse([0.1, "coarse"])


def test_float32_keeps_bounds_steps_and_choices():
    space = Space([(0, 0.3), Real(0, 1, step=0.1), Choice([0.1, 0.2])])
    assert space.parse(np.float32([0.3, 0.7, 0.1])).tolist() == [[0.3, 0.7, 0.1]]


def test_points_off_the_grid_or_outside_are_left_alone():
    space = Space([(0, 0.3), Real(0, 1, step=0.1)])
    X = space.parse([[0.3001, 0.5], [0.1, 0.55]])
    assert X.tolist() == [[0.3001, 0.5], [0.1, 0.55]] and space.inside(X).tolist() == [False, True]

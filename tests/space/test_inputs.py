import copy
import json
import pickle
import subprocess
import sys
from decimal import Decimal

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint

from asktell.errors import InputError
from asktell.space import Choice, Integer, Real, Space, as_space

MIXED = {
    "speed": Real(1, 100, log=True, unit="m/s"),
    "blades": Integer(2, 6),
    "alloy": Choice(["steel", "brass", "tin"]),
    "gap": Real(0, 0.5, step=0.1),
}


def slow(X):
    return X[:, 0] < 50


@pytest.mark.parametrize(
    ("definition", "reason"),
    [
        ((2, 1), "swap"),
        ((1, 1), "fixed"),
        ((0, np.inf), "finite"),
        ((np.nan, 1), "finite"),
        (("a", "b"), "Choice"),
        ((1, 2, 3), r"\(low, high\)"),
        ((-1e308, 1e308), "rescale"),
        ((1e16, 1e16 + 4), "rescale"),
        (Real(0, 1, log=True), "positive"),
        (Real(1, 2, 0.1), "log must"),
        (Real(0, 1, step=0), "step"),
        (Real(0, 1, step=2), "step"),
        (Real(0, 1, unit=3), "unit"),
        (Integer(0.5, 3), "whole"),
        (Integer(0, 2**60), "1e15"),
        (Choice([]), "at least one"),
        (Choice("abc"), "list"),
        (Choice({"a", "b"}), "list"),
        (Choice([1, 1.0]), "twice"),
        (Choice([1, "1"]), "twice"),
        (Choice([None]), "text"),
        (Choice([np.nan]), "finite"),
        (Choice(range(10**12)), "at most"),
    ],
)
def test_a_bad_input_is_refused_by_name(definition, reason):
    with pytest.raises(InputError, match=f"'depth'.*{reason}"):
        Space({"fine": (0, 1), "depth": definition})


@pytest.mark.parametrize(
    ("inputs", "reason"),
    [
        ([], "at least one"),
        ([(0, 1)] * 1001, "at most"),
        ([Choice(range(1000))] * 11, "at most"),
        (None, "list of"),
        ((0, 1), "low, high"),
        ({3: (0, 1)}, "name"),
        ({"a\nb": (0, 1)}, "name"),
        ([("a", (0, 1)), ("a", (0, 2))], "'a' is defined twice"),
    ],
)
def test_a_bad_space_is_refused(inputs, reason):
    with pytest.raises(InputError, match=reason):
        as_space(inputs)


@pytest.mark.parametrize("bounds", [[(0, 1), (2, 5)], np.array([[0, 1], [2, 5]]), zip([0, 2], [1, 5], strict=True)])
def test_bare_pairs_are_continuous_and_unnamed(bounds):
    space = as_space(bounds)
    assert space.inputs == {"x0": Real(0, 1), "x1": Real(2, 5)}
    assert not space.named and space.cells is None and as_space(space) is space


def test_the_unit_map_of_mixed_inputs():
    space = Space(MIXED)
    X = space.parse([10, 3, "tin", 0.3])
    np.testing.assert_allclose(space.to_unit(X), [[0.5, 0.25, 0, 0, 1, 0.6]])
    assert space.owner.tolist() == [0, 1, 2, 2, 2, 3]
    assert space.ordered.tolist() == [True, True, False, False, False, True]
    assert space.continuous.tolist() == [True] + [False] * 5
    point = space.as_dict(space.from_unit([[1.5, 0.3, 0.2, 0.7, 0.1, 0.61]])[0])
    assert json.dumps(point) == '{"speed": 100.0, "blades": 3, "alloy": "brass", "gap": 0.3}'


def test_a_choice_without_text_keeps_its_own_values_in_a_float_array():
    space = Space({"cores": Choice(np.array([16, 4, 8])), "cooled": Choice([True, False])})
    X = space.parse({"cores": "4", "cooled": "true"})
    assert X.dtype == float and X.tolist() == [[4, 1]]
    assert json.dumps(space.as_dict(X[0])) == '{"cores": 4, "cooled": true}'


@given(st.integers(-150, 150), st.floats(-1e9, 1e9), st.booleans())
def test_any_scale_and_offset_stays_exactly_inside_the_bounds(exponent, offset, log):
    low = (abs(offset) + 1e-9 if log else offset) * 10.0**exponent
    high = low + 10.0**exponent
    space = Space([Real(low, high, log=log)])
    U = np.array([[-1, 0, 1e-17, 0.3, 1 - 1e-16, 1, 2]]).T
    X = space.from_unit(U)
    assert X.min() == X[1] == low and X.max() == X[-2] == high
    np.testing.assert_allclose(space.to_unit(X), U.clip(0, 1), atol=1e-3)


@given(st.integers(-999, 999), st.integers(1, 99), st.integers(1, 40), st.integers(-30, 30))
def test_steps_are_the_decimals_a_person_would_write(start, stride, count, exponent):
    values = [float(Decimal(start + stride * k).scaleb(exponent)) for k in range(count + 1)]
    space = Space([Real(values[0], values[-1], step=float(Decimal(stride).scaleb(exponent)))])
    assert space.enumerate().ravel().tolist() == values


def test_awkward_steps():
    def levels(item):
        return Space([item]).enumerate().ravel().tolist()

    assert levels(Real(0, 1, step=1 / 3)) == [0, 1 / 3, 2 / 3, 1]
    assert levels(Real(0, 1, step=0.3)) == [0, 0.3, 0.6, 0.9]
    assert levels(Real(*np.float32([0.1, 0.3]), step=np.float32(0.1))) == [0.1, 0.2, 0.3]


def test_every_level_gets_an_equal_share_of_the_cube():
    space = Space([Integer(1, 4), Real(0, 0.3, step=0.1), Choice([9, 2, 5, 7])])
    X = space.from_cube(np.tile(np.linspace(0, 1, 400)[:, None], 3))
    assert all(np.unique(column, return_counts=True)[1].tolist() == [100] * 4 for column in X.T)


def test_the_slope_matches_finite_differences():
    space = Space([Real(1e-3, 10, log=True), (5, 9), Integer(0, 7)])
    X = np.array([[0.02, 6, 3], [7, 8.5, 1]])
    differences = (space.to_unit(X + 1e-7) - space.to_unit(X - 1e-7)) / 2e-7
    np.testing.assert_allclose(space.unit_slope(X), differences, rtol=1e-6)


def test_a_space_survives_json_pickle_and_copying():
    constraints = [LinearConstraint([1, 10, 0, 0], ub=70), slow]
    space = Space(MIXED, constraints)
    stored = json.loads(json.dumps(space.to_json(), allow_nan=False))
    twins = [Space.from_json(stored, [slow]), Space.from_json(stored, constraints), copy.deepcopy(space)]
    for twin in twins:
        assert twin.differences(space) == [] and twin.inputs["speed"].unit == "m/s"
        assert (twin.sample(9, np.random.default_rng(0)) == space.sample(9, np.random.default_rng(0))).all()
    linear = Space(MIXED, constraints[0])
    assert pickle.loads(pickle.dumps(linear)).to_json() == linear.to_json()


def test_a_space_without_its_predicates_parses_but_does_not_sample():
    stored = Space(MIXED, [slow]).to_json()
    space = Space.from_json(stored)
    assert space.missing == ("slow",) and space.constrained and space.to_json() == stored
    X = space.parse([10, 3, "tin", 0.3])
    for call in (lambda: space.feasible(X), lambda: space.sample(1, np.random.default_rng(0))):
        with pytest.raises(InputError, match="slow"):
            call()
    with pytest.raises(InputError, match="2 were given"):
        Space.from_json(stored, [slow, slow])
    with pytest.raises(InputError, match="not the study's"):
        Space.from_json(stored, [slow, LinearConstraint([1, 0, 0, 0], ub=9)])


def test_differences_name_what_changed():
    space = Space(MIXED)
    (difference,) = space.differences(Space(MIXED | {"blades": Integer(2, 7)}))
    assert "blades" in difference and "7" in difference
    assert space.differences(Space(dict(reversed(MIXED.items()))))
    assert space.differences(Space(MIXED, [slow]))
    assert not space.differences(Space(MIXED | {"speed": Real(1, 100, log=True)}))


def test_reading_a_stored_space_imports_nothing_heavy():
    stored = Space(MIXED, [LinearConstraint([1, 10, 0, 0], ub=70)]).to_json()
    script = f"""
import sys
from asktell.space import Space
space = Space.from_json({stored!r})
X = space.parse([10, 3, "tin", 0.3])
space.to_unit(X), space.inside(X), space.feasible(X), space.as_dict(X[0])
print([name for name in ("scipy", "torch", "pandas") if name in sys.modules])
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"

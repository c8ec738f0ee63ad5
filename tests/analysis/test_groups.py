import numpy as np
import pytest
from scipy import stats
from scipy.optimize import LinearConstraint

from asktell import Designer, Field, InputError, Space

CUBE = dict.fromkeys("abcd", (-1, 1))


def fitted(space, function, n=40, **options):
    designer = Designer(space, **{"surrogate": "gp", "seed": 0, "initial": n} | options)
    designer.tell(X := designer.ask(n), function(X))
    return designer


@pytest.mark.slow
def test_groups_have_the_indices_of_their_terms():
    designer = fitted(CUBE, lambda X: X[:, 0] + 3 * X[:, 1] * X[:, 3] + 3 * X[:, 2] * X[:, 3], 60)
    found = designer.sensitivity(groups={"pair": ["d", "b"]})  # the terms have the variances 1/3, 1 and 1
    assert found.names == ("pair", "a", "c") and list(found.main_effects) == list("abcd")
    assert found.first_order == pytest.approx(np.array([3, 1, 0]) / 7, abs=0.02)
    assert found.total == pytest.approx(np.array([6, 1, 3]) / 7, abs=0.02)
    assert found.shapley == pytest.approx(np.array([4.5, 1, 1.5]) / 7, abs=0.02)
    assert found.second_order[0] == pytest.approx([0, 0, 3 / 7], abs=0.02) and "pair × c" in repr(found)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("space", "variance"),
    [
        (Space({"a": stats.norm(), "b": stats.norm(), "c": (-1, 1)}, correlation={("a", "b"): -0.5}), 3),
        (Space({"a": (0, 1), "b": (0, 1), "c": (-1, 1)}, LinearConstraint([1, 1, 0], ub=1)), 1 / 6),
        (Space({"a": (0, 1), "b": (0, 1), "c": (-1, 1)}, lambda X: X[:, 0] + X[:, 1] < 1), 1 / 6),
        (Space({"a": (0, 1), "b": (0, 1), "c": (-1, 1)}, LinearConstraint([1, 1, 0], 1, 1)), 1 / 12),
    ],
)
def test_tied_inputs_form_a_group_and_the_other_keeps_its_indices(space, variance):
    designer, shares = fitted(space, lambda X: X @ [1, 2, 1], 20), np.array([variance, 1 / 3]) / (variance + 1 / 3)
    found = designer.sensitivity()
    assert found.names == ("a + b", "c") and designer.plot("sensitivity").axes
    for indices in found.first_order, found.total, found.shapley:
        assert indices == pytest.approx(shares, abs=0.015)
    apart = designer.sensitivity(groups={})
    assert apart.total == pytest.approx([np.nan, np.nan, shares[1]], abs=0.015, nan_ok=True)
    assert apart.shapley[:2].sum() == pytest.approx(shares[0], abs=0.03) and "nan" not in repr(apart)


def test_separate_ties_are_separate_groups():
    space = Space(
        CUBE | {"e": (0, 1)}, LinearConstraint([[1, 0, 1, 0, 0], [0, 1, 0, 1, 0], [0, 0, 0, 1, 1]], ub=[0, 0, 9])
    )
    assert space.sampler.ties[[0, 1]].tolist() == space.sampler.ties[[2, 3]].tolist()
    assert len(set(space.sampler.ties)) == 3


@pytest.mark.slow
def test_a_field_has_a_groups_indices_at_each_node():
    t = np.linspace(0, 1, 3)
    designer = fitted(CUBE, lambda X: X[:, :2].sum(1)[:, None] * t + X[:, 2:3] * (1 - t), 20, outputs=Field(t))
    along = designer.sensitivity(groups={"g": "a", "h": ["b", "d"]}).along["y"]
    assert along.total[:, 1] == pytest.approx([1 / 3] * 3, abs=0.02)


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        (["a", "b"], "must be a dict"),
        ({"g": ["a", "z"]}, "must list"),
        ({"g": []}, "must list"),
        ({"g": ["a"], "h": ["a", "b"]}, "twice"),
        ({"c": ["a", "b"]}, "Rename"),
    ],
)
def test_bad_groups_are_refused(groups, message):
    with pytest.raises(InputError, match=message):
        fitted(CUBE, lambda X: X.sum(1), 5).sensitivity(groups=groups)

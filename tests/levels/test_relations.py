"""Cheap levels that are exact, useless, or short of an input."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import LinearConstraint
from scipy.stats import qmc

from asktell import Choice, Designer, Fidelity, InputError, Space

MESH = Fidelity({0: 0.05, 1: 1})
SIMPLER = {"a": (0, 1), "b": (0, 1), "model": Fidelity({"beam": 0.05, "solid": 1}, ignores={"beam": ["b"]})}
NEW = np.random.default_rng(1).random((400, 2))


def hypercube(n, seed=0):
    return qmc.LatinHypercube(2, rng=seed).random(n)


def two_levels(coarse, fine, C, F):
    designer = Designer([(0, 1), (0, 1), MESH], seed=0)
    designer.tell(np.c_[C, np.zeros(len(C))], coarse(C))
    designer.tell(np.c_[F, np.ones(len(F))], fine(F))
    return designer


def error(designer, truth):
    return np.sqrt(np.mean((designer.mean(NEW) - truth(NEW)) ** 2)) / truth(NEW).std()


def wave(X):
    return np.sin(9 * X[:, 0]) * (1 + 0.2 * X[:, 1])


@pytest.mark.slow
def test_a_level_that_was_only_run_at_one_value_of_an_input_still_serves(tmp_path):
    designer = two_levels(lambda X: np.sin(9 * X[:, 0]), wave, hypercube(30) * [1, 0] + [0, 0.5], hypercube(8, 9))
    assert error(designer, wave) < 0.03
    assert designer.predict([0.3, 0.05, 0]).std > 100 * designer.predict([0.3, 0.5, 0]).std  # as nobody said so
    designer.export(tmp_path / "model.c")


@pytest.mark.slow
def test_an_exactly_linear_link_is_all_but_exact():
    designer = two_levels(lambda X: 0.5 * wave(X) + X @ [3, -1], wave, hypercube(50), hypercube(7, 9))
    assert error(designer, wave) < 2e-3


@pytest.mark.slow
def test_a_cheap_level_with_stretched_inputs_serves():
    def bumps(X):
        return np.sin(7 * X[:, 0] + 2 * X[:, 1]) * np.cos(4 * X[:, 1])

    designer = two_levels(lambda X: bumps(0.95 * X + [0.03, 0.01]), bumps, hypercube(60), hypercube(12, 9))
    assert error(designer, bumps) < 0.04  # 0.08 for a link that cannot stretch


@pytest.mark.slow
def test_a_rough_cheap_level_does_not_spoil_a_smooth_fine_one():
    def smooth(X):
        return np.exp(X[:, 0]) / (1 + X[:, 1])

    def rough(X):
        return smooth(X) + 0.1 * np.sin(30 * X[:, 0] * X[:, 1])

    both, alone = two_levels(rough, smooth, hypercube(30), F := hypercube(20, 9)), Designer([(0, 1)] * 2, seed=0)
    alone.tell(F, smooth(F))
    assert error(both, smooth) < 1.1 * error(alone, smooth)
    assert both.diagnose().relative_error < 1.5 * alone.diagnose().relative_error


@pytest.mark.slow
def test_a_level_that_ignores_an_input_is_asked_and_told_without_it(tmp_path):
    designer = Designer(SIMPLER, surrogate="gp", seed=0, path=tmp_path)
    for n in (16, 8, 8):
        for a, b, model in designer.ask(n):
            assert model == "solid" or b == 0.5
            point = {"a": a, "model": model} | ({"b": b} if model == "solid" else {})
            designer.tell(point, np.sin(9 * a) * (1 + 0.2 * b * (model == "solid")))
    designer = Designer.open(tmp_path)
    assert not designer.pending and designer.space.inputs["model"] == SIMPLER["model"]
    mean, std = designer.predict({"a": [0.3] * 3, "b": [0, 1, None], "model": ["beam"] * 3})
    assert mean == pytest.approx([np.sin(2.7)] * 3, abs=0.02) and std == pytest.approx([std[0]] * 3, rel=1e-6)
    designer.export(tmp_path / "model.c")  # which checks the file against `predict`


@pytest.mark.parametrize("blank", [None, np.nan, "", pd.NA])
def test_a_blank_is_taken_only_where_it_is_ignored(blank):
    space = Space(SIMPLER)
    assert space.parse([[0.1, blank, "beam"], [0.2, 0.9, "beam"]])[:, 1].tolist() == [0.5, 0.9]
    with pytest.raises(InputError, match="'b' is missing for a run at 'solid'"):
        space.parse([[0.1, blank, "beam"], [0.2, blank, "solid"]])


def test_an_ignored_choice_and_a_constraint_that_forbids_the_middle():
    inputs = SIMPLER | {"c": Choice(["x", "y"]), "model": Fidelity({0: 0.1, 1: 1}, ignores={0: ["b", "c"]})}
    space = Space(inputs, [LinearConstraint([[1, 1, 0, 0]], ub=1)])
    X = Designer(space, seed=0).ask(20)
    cheap = X[X[:, 2] == 0]
    assert space.feasible(X).all() and cheap[:, 0].max() > 0.5 and set(cheap[cheap[:, 0] < 0.5, 1]) == {0.5}


@pytest.mark.parametrize(
    ("ignores", "message"),
    [
        ({"solid": ["b"]}, "Only the cheaper"),
        ({"beam": ["c"]}, "no input 'c'"),
        ({"beam": ["a", "b"]}, "all of the other"),
        (["b"], "by level"),
    ],
)
def test_a_wrong_declaration_is_refused(ignores, message):
    with pytest.raises(InputError, match=message):
        Space(SIMPLER | {"model": Fidelity({"beam": 0.05, "solid": 1}, ignores=ignores)})


def test_from_the_shell(asktell):
    asktell("init s --input a=0:1 --input b=0:1 --input model=fidelity:beam=0.05:ignores=b,solid=1")
    asktell("tell s -", stdin="a,b,model,y\n0.1,,beam,1\n0.2,0.7,solid,2\n")
    asktell("tell s -", stdin="a,model,y\n0.3,beam,3\n")
    assert Designer.open("s").X[:, 1].tolist() == [0.5, 0.7, 0.5]
    assert "beam=0.05:ignores=b,solid=1" in asktell("status s").stdout
    model = 'model = { fidelity = { beam = 0.05, solid = 1 }, ignores = { beam = ["b"] } }'
    Path("t.toml").write_text(f"[inputs]\na = [0, 1]\nb = [0, 1]\n{model}\n")
    asktell("init t --config t.toml")
    assert Designer.open("t").space.inputs["model"] == SIMPLER["model"]

"""Each script in examples/ runs once and draws a figure. Those with a known answer must give it."""

import re
import runpy
import shutil
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

import asktell

pytestmark = pytest.mark.slow

EXAMPLES = Path(__file__).parent.parent / "examples"
SCRIPTS = {path.stem: path for path in sorted(EXAMPLES.rglob("*.py"))}
TESTED_BELOW = {"adjoint", "call_centre", "existing_data", "leaf_spring", "line", "piston", "reactor", "two_meshes"}
TESTED_BELOW |= {"reliability_analysis", "fragility_curve"}
TESTED_WITH_THE_DRIVERS = {"amplifier", "dask_cluster", "libensemble_generator"}


@pytest.fixture
def run_example(tmp_path, monkeypatch):
    """Runs a script in an empty folder, and returns its variables."""
    monkeypatch.chdir(tmp_path)

    def run(name):
        plt.close("all")
        variables = runpy.run_path(str(SCRIPTS[name]), run_name="__main__")
        assert plt.get_fignums()
        for number in plt.get_fignums():
            plt.figure(number).canvas.draw()
        return variables

    yield run
    plt.close("all")


@pytest.mark.parametrize("name", sorted(SCRIPTS.keys() - TESTED_BELOW - TESTED_WITH_THE_DRIVERS))
def test_an_example_draws_its_data(run_example, name):
    run_example(name)
    assert any(ax.has_data() for ax in plt.gcf().axes)


def test_the_piston_examples_error_falls(run_example, capsys):
    run_example("piston")
    errors = [float(error) for error in re.findall(r"([\d.]+)%", capsys.readouterr().out)]
    assert errors[-1] < min(errors[0] / 10, 2)


def test_the_reactor_example_learns_both_outputs(run_example):
    example = run_example("reactor")
    truth = list(example["reactor"](**example["point"]).values())
    assert example["mean"][0] == pytest.approx(truth, rel=0.1)
    assert example["space"].feasible(example["designer"].X).all()


def test_the_reliability_example_finds_all_four_branches_from_60_runs(run_example):
    probability = run_example("reliability_analysis")["designer"].probability()
    low, high = probability.interval
    assert probability.value == pytest.approx(4.457e-3, rel=0.03) and low < 4.457e-3 < high


def test_the_fragility_curve_agrees_with_the_solver(run_example):
    example = run_example("fragility_curve")
    space, found = example["designer"].space, example["curve"][5]
    points = [space.as_dict(x) | {"load": example["loads"][5]} for x in space.sample(128, np.random.default_rng(0))]
    failed = [y["stress"] > x["strength"] or y["sag"] > 7.5 for x in points for y in [example["bracket"](x)]]
    assert found.value == pytest.approx(np.mean(failed), abs=0.06)


def test_the_old_sweeps_error_code_is_named(run_example, capsys):
    with pytest.warns(asktell.DataWarning, match="run 4 "):
        run_example("existing_data")
    assert re.search(r"outliers: runs \D4\D*\n", capsys.readouterr().out)


@pytest.mark.skipif(not shutil.which("ngspice"), reason="needs ngspice")
def test_the_line_example_learns_a_waveform(run_example):
    example = run_example("line")
    check = asktell.Designer(example["space"], outputs=asktell.Field(example["times"]), seed=1)
    asktell.run(check, example["ngspice"], budget=6, progress=False)
    misses = example["designer"].predict(check.X).mean - check.y
    assert (misses**2).mean() ** 0.5 < 0.08 * check.y.var(0).mean() ** 0.5


@pytest.mark.skipif(not shutil.which("ccx"), reason="needs CalculiX")
def test_the_leaf_spring_follows_beam_theory_under_a_small_force(run_example):
    designer = run_example("leaf_spring")["designer"]
    by_beam_theory = 5 * 300**3 / (3 * 140e3 * 30 * 2**3 / 12)
    assert designer.mean({"thickness": 2, "force": 5, "modulus": 140}).item() == pytest.approx(by_beam_theory, rel=0.05)


def test_the_call_centre_examples_interval_holds_new_days(run_example):
    example = run_example("call_centre")
    (low,), (high,) = example["designer"].predict(example["point"], noise=True).interval(0.8)
    assert 65 <= sum(low <= example["average_wait"](example["point"], seed) <= high for seed in range(100)) <= 93


def test_the_adjoint_examples_gradients_pay_and_its_intervals_hold(run_example, capsys):
    example = run_example("adjoint")
    low, high = example["designer"].predict(example["X"]).interval()
    assert np.mean((low <= example["truth"]) & (example["truth"] <= high)) > 0.88
    with_them, without = map(int, re.findall(r"(\d+)%", capsys.readouterr().out))
    assert with_them < without / 2


def test_the_coarse_mesh_of_the_plate_example_pays(run_example):
    example = run_example("two_meshes")
    designer, point = example["designer"], {"x": 0.35, "width": 0.1, "contrast": 4}
    assert designer.predict(point).mean == pytest.approx(example["peak_temperature"](point | {"cells": 108}), rel=0.05)
    assert designer.diagnose().levels[24].gain > 1.5

import pickle

import numpy as np
import pytest
from scipy.optimize import minimize

from asktell import problems
from asktell.errors import InputError
from asktell.space import Space

EACH = pytest.mark.parametrize("problem", problems.ALL.values(), ids=problems.ALL)


def sample(problem, n):
    return Space(problem.space).sample(n, np.random.default_rng(0))


@EACH
def test_every_way_to_call_agrees(problem):
    X = sample(problem, 3)
    y, point = problem(X), dict(zip(problem.space, X[0], strict=True))
    assert y.shape == (3,) and problem(X[:1]).shape == problem([point]).shape == (1,)
    for value in (problem(X[0]), problem(point), pickle.loads(pickle.dumps(problem))(list(X[0]))):
        assert type(value) is float and value == pytest.approx(y[0])
    assert getattr(problems, problem.name) is problem and problem.name in problems.__all__
    assert len(problem.bounds) == problem.dimension


def test_a_wrong_shape_is_refused():
    with pytest.raises(InputError, match="shape"):
        problems.branin(np.zeros((4, 3)))


@pytest.mark.parametrize("name", [name for name, problem in problems.ALL.items() if problem.minimum is not None])
def test_a_search_finds_the_stated_minimum(name):
    problem = problems.ALL[name]
    X = np.vstack([sample(problem, 4096), np.mean(problem.bounds, axis=1)])
    found = minimize(problem, X[problem(X).argmin()], bounds=problem.bounds, tol=1e-12)
    assert found.fun == pytest.approx(problem.minimum, abs=1e-6)


@pytest.mark.parametrize(
    ("name", "point", "value"),
    [
        ("branin", [-np.pi, 12.275], 0.397887),
        ("branin", [9.42478, 2.475], 0.397887),
        ("hartmann3", [0.114614, 0.555649, 0.852547], -3.86278),
        ("gramacy_lee1", [0.548563], -0.869011),
        ("spike", [0, 0, 0, 0], -8),
        ("plane", [4.5, 4.5], 1),
        ("lim", [0, 0], 50 / 6),
        ("lim", [np.pi / 10, 0.2], ((30 + np.pi / 2) * (4 + 1 / np.e) - 100) / 6),
        ("lehman", [0, np.pi / 23.8251], 0.1 + 0.135 * (np.pi / 23.8251 - 0.971) * np.pi / 23.8251),
        ("franke", [0, 0], 0.75 * np.exp(-2) + 0.75 * np.exp(-1 / 49 - 0.1) + 0.5 * np.exp(-14.5)),
        ("friedman", [1, 0.5, 0, 1, 1], 30),
        ("gramacy_lee6", [1 / 0.9 - 0.48, 0.5, 0.5, 1, 0.3, 0.9], np.exp(np.sin(1)) + 1.25),
        ("otl", [100, 50, 1, 2, 1, 100], (4.74 * 1000 + 11.35 + 0.74 * 1000 / 2) / 1001),
    ],
)
def test_published_and_worked_values(name, point, value):
    assert problems.ALL[name](point) == pytest.approx(value, rel=1e-5)


def test_ishigami_has_its_published_moments():
    y = problems.ishigami(sample(problems.ishigami, 8192))
    assert (y.mean(), y.var()) == pytest.approx((3.5, 13.8446), rel=2e-3)


def test_ronkkonen_has_sixteen_global_minima():
    axis = np.linspace(0, 1, 400)
    y = problems.ronkkonen(np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)).reshape(400, 400)
    lowest = np.all([y < np.roll(y, shift, along) for shift in (-1, 1) for along in (0, 1)], axis=0)
    assert (lowest & (y < -0.477)).sum() == 16


def test_the_piston_rests_where_its_forces_balance():
    M, S, V0, k, P0, Ta, T0 = point = [45, 0.01, 0.005, 3000, 1e5, 293, 350]
    gas = P0 * V0 * Ta / T0
    V = np.roots([k / S, P0 * S + 19.62 * M - k * V0 / S, -gas * S]).max()
    assert problems.piston(point) == pytest.approx(2 * np.pi * np.sqrt(M / (k + gas * S**2 / V**2)))


@pytest.mark.parametrize(("name", "value"), [("borehole", 70.87291264), ("wing_weight", 267.62469257)])
def test_values_that_smt_gives_at_the_centre(name, value):
    problem = problems.ALL[name]
    assert problem(np.mean(problem.bounds, axis=1)) == pytest.approx(value, rel=1e-8)

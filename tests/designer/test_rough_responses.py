"""Steps, noise, wiggles and wide ranges, with the defaults; and fits that fail or go stale."""

from concurrent.futures import Executor, Future

import numpy as np
import pytest
from scipy.stats import qmc

from asktell import Designer, FitWarning, problems, run
from asktell.surrogates import GP

SQUARE = [(0, 1), (0, 1)]
NEW = qmc.Sobol(2, rng=1).random(4096)


def hypercube(n, d, seed=0):
    return qmc.LatinHypercube(d, rng=seed).random(n)


def error(designer, function, X=NEW):
    return np.sqrt(np.mean((designer.predict(X).mean - function(X)) ** 2)) / function(X).std()


def studied(function, batches, size, d=2, seed=0):
    designer = Designer([(0, 1)] * d, seed=seed)
    for _ in range(batches):
        X = designer.ask(size)
        designer.tell(X, function(X))
    return designer


def disc(X):
    return np.square(X - [0.55, 0.45]).sum(1) < 0.08


STEPS = {
    "disc": lambda X: 1.0 * disc(X),
    "slant": lambda X: 1.0 * (X[:, 0] + 0.2 * X[:, 1] > 0.6),
    "stairs": lambda X: np.floor(2.5 * (X[:, 0] + 0.4 * X[:, 1])),
    "plateau": lambda X: np.maximum(np.sin(4 * X[:, 0]) * X[:, 1], 0.4),
    "regimes": lambda X: np.where(X[:, 0] ** 2 + X[:, 1] < 0.7, np.sin(5 * X[:, 0]), 2 + X[:, 1] ** 2),
}


class AtOnce(Executor):
    """Runs end as they are submitted, so that several workers make whole batches, and the same ones every time."""

    def submit(self, function, *arguments):
        future = Future()
        future.set_result(function(*arguments))
        return future


@pytest.mark.slow
@pytest.mark.parametrize("name", STEPS)
def test_a_study_does_not_stop_short_of_its_target(name):
    designer = Designer(SQUARE, seed=0)
    options = {"budget": 70, "target_error": 0.05, "executor": AtOnce(), "workers": 7, "progress": False}
    summary = run(designer, lambda x: STEPS[name](x[None])[0], **options)
    claimed, true = designer.diagnose().relative_error, error(designer, STEPS[name])
    assert true < (0.1 if summary.reason == "target_error" else max(2.5 * claimed, 0.1))


@pytest.mark.slow
@pytest.mark.parametrize("inside", [disc, lambda X: X[:, 1] > 0.5 + 0.15 * np.sin(9 * X[:, 0])], ids=["round", "wavy"])
def test_a_round_or_wavy_cliff_gains_from_the_search_for_breaks(inside):
    def mesa(X):
        return np.sin(3 * X[:, 0]) + X[:, 1] + 1.5 * inside(X)

    designer, one_gp = studied(mesa, 10, 8), Designer(SQUARE, surrogate="gp", seed=0)
    one_gp.tell(designer.X, designer.y)
    assert error(designer, mesa) < min(0.16, 0.6 * error(one_gp, mesa))


@pytest.mark.slow
def test_runs_leave_a_break_once_it_is_placed():
    designer = studied(lambda X: 1.0 * (X[:, 0] > 0.37), 12, 10)
    at_the_break = np.abs(designer.X[:, 0] - 0.37) < 0.005
    assert at_the_break.sum() < 50
    assert at_the_break[-32:].sum() <= 11


@pytest.mark.slow
def test_ten_decades_are_fitted_at_both_ends():
    def rate(X):
        return np.exp(12 - 12 / (0.35 + 0.65 * X[:, 0])) * (1 + X[:, 1]) ** 1.5

    designer, X = Designer(SQUARE, seed=0), hypercube(35, 2)
    designer.tell(X, rate(X))
    assert np.log10(rate(NEW).max() / rate(NEW).min()) > 10
    assert error(designer, rate) < 0.003
    assert np.median(np.abs(designer.predict(NEW).mean / rate(NEW) - 1)) < 0.01


@pytest.mark.slow
def test_noise_that_varies_is_modelled():
    designer, X = Designer([(0, 1)], seed=0), hypercube(80, 1)
    designer.tell(X, np.random.default_rng(0).normal(np.sin(6 * X[:, 0]), 0.003 * np.exp(5 * X[:, 0])))
    found, quiet, loud = designer.diagnose(), X[:, 0] < 0.2, X[:, 0] > 0.8
    for rows in (quiet, loud):
        assert np.median(found.std[rows] / (0.003 * np.exp(5 * X[rows, 0]))) == pytest.approx(1, abs=0.5)
    assert np.abs(designer.predict(X[quiet]).mean - np.sin(6 * X[quiet, 0])).max() < 0.01


@pytest.mark.slow
def test_more_runs_go_where_the_noise_is():
    rng = np.random.default_rng(0)
    designer = studied(lambda X: rng.normal(problems.franke(X), 0.005 + 0.2 * X[:, 1] ** 3), 8, 12)
    later = designer.X[48:, 1]
    assert (later > 0.7).sum() > 1.5 * (later < 0.3).sum()


@pytest.mark.parametrize("seeds", [range(1), pytest.param(range(1, 9), marks=pytest.mark.slow)], ids=["one", "more"])
def test_pure_noise_is_not_taken_for_a_response(seeds):
    swings = []
    for seed in seeds:
        designer = Designer(SQUARE, seed=seed)
        designer.tell(hypercube(24, 2, seed), np.random.default_rng(seed).normal(size=24))
        swings.append(designer.predict(NEW).mean.std())
        assert designer.diagnose().relative_error > 0.7
    assert np.median(swings) < 0.3


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_fast_wiggles_are_resolved(seed):
    def wiggle(X):
        return 3 * X[:, 0] ** 3 + 0.4 * np.sin(55 * X[:, 0])

    assert error(studied(wiggle, 12, 3, d=1, seed=seed), wiggle, NEW[:, :1]) < 0.2  # 0.3 if they are taken for noise


@pytest.mark.parametrize("surrogate", ["gp", pytest.param("auto", marks=pytest.mark.slow)])
def test_a_warm_start_is_no_worse_than_a_cold_one_when_an_input_begins_to_matter(surrogate):
    def late(X):
        return np.sin(4 * X[:, 0]) + 12 * np.maximum(X[:, 0] - 0.6, 0) ** 2 * np.sin(5 * X[:, 1])

    X = np.concatenate([hypercube(60, 2) * [0.6, 1], hypercube(18, 2) * [0.4, 1] + [0.6, 0]])
    warm, cold = (Designer(SQUARE, surrogate=surrogate, seed=0) for _ in range(2))
    for part in np.split(X, [60, 66, 72]):
        warm.tell(part, late(part))
        warm.cancel(warm.ask_runs()[0].id)
    cold.tell(X, late(X))
    assert error(warm, late) < 2 * error(cold, late)
    if surrogate == "gp":
        assert error(cold, late) < 0.1
    else:  # it prefers to be exact where b is idle, and must own up to the rest
        assert 0.5 < warm.diagnose().relative_error / error(warm, late) < 2


class Brittle:
    """A GP that can be fitted to at most `most` results."""

    def __init__(self, most):
        self.most = most

    def fit(self, data):
        if len(data.y) > self.most:
            raise ArithmeticError("too many")
        return GP(kernel="gaussian").fit(data)


@pytest.mark.parametrize("reopened", [False, True])
def test_a_failed_fit_falls_back_on_the_last_good_one_told_of_the_new_runs(reopened, tmp_path):
    def hill(X):
        return np.sin(5 * X[:, 0]) + X[:, 1] ** 2

    surrogate, X = Brittle(20), hypercube(30, 2)
    designer = Designer(SQUARE, surrogate=surrogate, seed=0, path=tmp_path / "study")
    designer.tell(X[:20], hill(X[:20]))
    designer.ask()
    errors = [error(designer, hill)]
    surrogate.most = 20 if reopened else 0
    for part in np.split(X[20:], 2):
        designer = Designer.open(designer.path, surrogate=surrogate) if reopened else designer
        designer.tell(part, hill(part))
        with pytest.warns(FitWarning, match="last good fit.*too many"):
            designer.ask()
        errors.append(error(designer, hill))
    assert errors[2] < errors[1] < errors[0] < 0.02
    assert designer.diagnose().relative_error < 0.05
    designer.retract(1)
    surrogate.most = 0
    with pytest.warns(FitWarning, match="a plain GP"):
        designer.ask()


@pytest.mark.slow
def test_a_smooth_response_that_a_plain_kernel_suits_gets_no_cut():
    def smooth(X):
        Z = X / np.arange(1, 9)
        return np.sin(6 * Z).sum(1) + 1 / (1 + 4 * np.square(Z - 0.2).sum(1))

    designer = Designer([(0, 1)] * 8, initial=5, seed=0)
    designer.tell(X := np.random.default_rng(0).random((20, 8)), smooth(X))
    designer.tell(X := designer.ask(8), smooth(X))
    assert designer.partition() == []

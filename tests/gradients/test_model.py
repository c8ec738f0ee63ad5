import numpy as np
import onnxruntime
import pytest
import torch
from scipy import stats
from scipy.stats import qmc

from asktell import Choice, DataWarning, Designer, Fidelity, Output, Real
from asktell.criteria.alc import variance_reduction
from asktell.designer import engine_of
from asktell.surrogates import Data
from asktell.surrogates.gp.derivatives import GradientSpec
from asktell.surrogates.gp.kernels import Stationary
from asktell.surrogates.gp.posterior import GPPosterior
from asktell.surrogates.gp.priors import Prior

NEW = qmc.Sobol(3, rng=1).random(128)


def smooth(X):
    a, b, c = X.T
    return np.sin(3 * a) + 2 * b**2 * (1 + c) - 3 * c, np.column_stack(
        [3 * np.cos(3 * a), 4 * b * (1 + c), 2 * b**2 - 3]
    )


def told(spoil=lambda gradient: gradient, runs=12, **settings):
    designer, X = Designer(dict.fromkeys("abc", (0, 1)), seed=0, **settings), qmc.LatinHypercube(3, rng=0).random(runs)
    y, gradient = smooth(X)
    designer.tell(X, y, gradient=spoil(gradient))
    return designer


def error(designer):
    return np.sqrt(np.mean((designer.mean(NEW) - smooth(NEW)[0]) ** 2))


@pytest.fixture(scope="module")
def plain_error():
    return error(told(lambda _: None))


@pytest.mark.slow
def test_gradients_lower_the_error_and_reach_every_use_of_the_model(plain_error, tmp_path):
    designer = told(path=tmp_path / "study")
    mean, std = designer.predict(NEW)
    assert error(designer) < plain_error / 10
    found = designer.diagnose()
    assert error(designer) / 2 < found.error < plain_error / 3 and found.gradient_error.max() < 0.02
    np.testing.assert_allclose(designer.gradient(designer.X), smooth(designer.X)[1], atol=0.05)
    posterior, X = engine_of(designer).adviser.emulator().posteriors[0], torch.tensor(NEW[:5])
    torch.testing.assert_close(posterior.covariance(X, X).diagonal(), posterior.variance(X), rtol=1e-4, atol=1e-11)
    designer.export(tmp_path / "model.onnx")
    designer.export(tmp_path / "model.c")
    exported = onnxruntime.InferenceSession(tmp_path / "model.onnx").run(None, {"X": NEW})
    np.testing.assert_allclose(exported, [mean, std], atol=1e-4)
    np.testing.assert_array_equal(Designer.open(designer.path).predict(NEW), (mean, std))
    designer.tell(X := designer.ask(2), smooth(X)[0], gradient=smooth(X)[1])
    assert error(designer) < plain_error / 10


@pytest.mark.slow
def test_the_chain_rule_holds_for_logarithms_and_distributions():
    def simulate(X):
        a, b, kind = X.T
        y = a**0.7 * np.exp(np.sin(b.astype(float))) * np.where(kind == 1, 1, 2)
        return y, np.column_stack([0.7 * y / a, y * np.cos(b), np.full(len(X), np.nan)])

    space = {"a": Real(1, 1000, log=True), "b": stats.norm(1, 0.5), "kind": Choice([1, 2])}
    designer = Designer(space, outputs=Output(log=True), seed=0)
    X = designer.ask(12)
    designer.tell(X, simulate(X)[0], gradient=simulate(X)[1])
    np.testing.assert_allclose(designer.gradient(X)[:, 0], simulate(X)[1][:, 0], rtol=0.01)
    assert np.nanmax(designer.diagnose().gradient_error) < 0.02 and np.isnan(designer.diagnose().gradient_error[2])


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda G: -G, "has the wrong sign\\."),
        pytest.param(
            lambda G: G[:, [1, 0, 2]], "wrong order, as the one told for b is along a", marks=pytest.mark.slow
        ),
        pytest.param(lambda G: 57.3 * G, "wrong scale, by a factor of about 5", marks=pytest.mark.slow),
        pytest.param(lambda G: G * [1, -1, 1], "wrong sign along b", marks=pytest.mark.slow),
        pytest.param(lambda G: G * [1, 1, 1000], "wrong scale along c", marks=pytest.mark.slow),
        pytest.param(lambda G: G[:, [1, 2, 0]], "wrong order", marks=pytest.mark.slow),
        pytest.param(lambda G: np.random.default_rng(0).normal(0, 3, G.shape), "gradient of y", marks=pytest.mark.slow),
    ],
)
def test_a_wrong_gradient_is_named_once_and_does_no_harm(spoil, words, plain_error):
    designer = told(spoil)
    with pytest.warns(DataWarning, match=words):
        assert error(designer) <= plain_error * 1.02
    designer.tell([0.5, 0.5, 0.5], smooth(np.full((1, 3), 0.5))[0])
    assert any("gradient of y" in text for text in designer.diagnose().suggestions)


@pytest.mark.slow
def test_an_inexact_gradients_error_is_inferred(plain_error):
    designer = told(lambda G: G * np.random.default_rng(0).normal(1, 0.1, G.shape))
    assert error(designer) < plain_error and 0.05 < designer.diagnose().gradient_error.mean() < 0.2


@pytest.mark.slow
def test_an_oscillating_responses_true_gradient_is_not_blamed():
    designer, x = Designer([(0, 1)], seed=0), np.linspace(0, 1, 12)
    designer.tell(x[:, None], np.sin(24 * x), gradient=24 * np.cos(24 * x))
    np.testing.assert_allclose(designer.mean(NEW[:, :1]), np.sin(24 * NEW[:, 0]), atol=0.1)


@pytest.mark.slow
def test_some_runs_and_inputs_may_lack_derivatives(plain_error):
    assert (
        error(told(lambda G: np.where((np.arange(12)[:, None] % 3 == 0) | [False, False, True], np.nan, G)))
        < plain_error / 3
    )


@pytest.mark.slow
def test_in_very_many_inputs_the_fit_is_in_the_active_subspace():
    rng = np.random.default_rng(0)
    (X, new), (u, v) = rng.random((2, 40, 400)), rng.normal(size=(2, 400)) / 8

    def simulate(X):
        a, b = (X - 0.5) @ u, (X - 0.5) @ v
        return np.sin(a) + a * b, np.outer(np.cos(a) + b, u) + np.outer(a, v)

    designer = Designer([(0, 1)] * 400, seed=0)
    designer.tell(X, simulate(X)[0], gradient=simulate(X)[1])
    assert np.std(designer.mean(new) - simulate(new)[0]) < 0.01 and designer.ask(2).shape == (2, 400)


@pytest.mark.slow
@pytest.mark.parametrize("factor", [30, 1e12])
def test_one_diverged_adjoint_is_named_and_does_no_harm(factor, plain_error):
    designer = told(lambda G: G * np.where(np.arange(12) == 3, factor, 1)[:, None])
    with pytest.warns(DataWarning, match="at run 4 is far larger"):
        assert error(designer) < plain_error / 10


@pytest.mark.slow
def test_the_exact_gradients_of_a_fast_wave_are_kept():
    designer, (a, b) = Designer([(0, 1)] * 2, seed=0), (X := np.random.default_rng(0).random((80, 2))).T
    gradient = np.c_[27 * np.cos(27 * a) * np.cos(22 * b), -22 * np.sin(27 * a) * np.sin(22 * b)]
    designer.tell(X, np.sin(27 * a) * np.cos(22 * b), gradient=gradient)
    np.testing.assert_allclose(designer.gradient(X), gradient, atol=3)


def test_a_run_is_valued_with_the_derivatives_that_it_will_bring():
    """Against a refit with the run and its gradient, whose hyperparameters and σ² are held."""
    X, reference = torch.tensor(qmc.LatinHypercube(3, rng=0).random(5)), torch.tensor(NEW)

    def fitted(X):
        y, gradient = map(torch.tensor, smooth(X.numpy()))
        data = Data(X, y, 0 * y, gradient=gradient)
        spec = GradientSpec(Stationary("gaussian", np.zeros(3)), data, variance=Prior(1, 0, 1))
        return GPPosterior(spec, spec.priors.step("derivative errors", -15)[None], data)

    before, candidates = fitted(X), reference[:4]
    falls = [
        (before.variance(reference) - fitted(torch.cat([X, x[None]])).variance(reference)).mean() for x in candidates
    ]
    scorer = variance_reduction(before, reference, torch.full_like(reference[:, 0], 1 / len(reference)))
    np.testing.assert_allclose(scorer.score(candidates), falls, rtol=0.15)


@pytest.mark.slow
def test_a_cheap_levels_gradients_are_used():
    errors = []
    for given in (True, False):
        designer = Designer({**dict.fromkeys("abc", (0, 1)), "mesh": Fidelity({0: 0.1, 1: 1})}, seed=0)
        X, fine = qmc.LatinHypercube(3, rng=0).random(18), np.arange(18) >= 12
        y, gradient = smooth(X)
        gradient = np.column_stack([gradient * (1 + fine)[:, None], np.full(18, np.nan)])
        designer.tell(np.column_stack([X, fine]), y * (1 + fine), gradient=gradient if given else None)
        errors.append(np.std(designer.mean(NEW) - 2 * smooth(NEW)[0]))
    assert errors[0] < errors[1] / 3


def test_a_surrogate_that_cannot_use_gradients_says_so_once():
    designer = told(surrogate="gp")
    with pytest.warns(DataWarning, match="cannot use gradients"):
        np.testing.assert_array_equal(designer.mean(NEW), told(lambda _: None, surrogate="gp").mean(NEW))
    designer.tell([0.5, 0.5, 0.5], 0.2, gradient=[1, 1, 1])
    designer.mean(NEW)


def test_the_one_gradient_past_a_hinge_is_not_blamed():
    X = np.column_stack([np.r_[np.linspace(0, 0.7, 9), 0.82], np.random.default_rng(0).random(10)])
    designer, y = Designer([(0, 1)] * 2, seed=0), np.maximum(X[:, 0] - 0.8, 0)
    designer.tell(X, y, gradient=np.outer(y > 0, [1, 0]))
    designer.trust(10)
    np.testing.assert_allclose(designer.mean(X), y, atol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_gradients_beside_a_kink_do_not_make_the_predictions_wild(seed):
    def pieces(X):
        return np.column_stack([X[:, 0] ** 2 + X[:, 2], 1.1 - X[:, 1]])

    X, new = np.split(np.random.default_rng(seed).random((1030, 3)), [30])
    upper = np.column_stack([2 * X[:, 0], 0 * X[:, 0], 1 + 0 * X[:, 0]])
    designer = Designer([(0, 1)] * 3, seed=seed)
    designer.tell(X, pieces(X).max(1), gradient=np.where(pieces(X).argmax(1)[:, None], [0, -1, 0], upper))
    mean, std = designer.predict(new)
    truth = pieces(new).max(1)
    assert np.sqrt(np.mean((mean - truth) ** 2)) < 0.15 * truth.std() and np.sqrt(np.mean(std**2)) < 0.5 * truth.std()

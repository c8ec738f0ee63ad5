"""Vecchia's approximation, against dense solves, and under each layer of a large study."""

import numpy as np
import pytest
import torch
from scipy.stats import qmc

from asktell import Designer, Fidelity, Field, InputError
from asktell.criteria import Pareto
from asktell.surrogates import Data
from asktell.surrogates.core.layout import tracks_of
from asktell.surrogates.fallback import Fallback
from asktell.surrogates.gp import vecchia
from asktell.surrogates.gp.kernels import Stationary
from asktell.surrogates.gp.posterior import GPPosterior
from asktell.surrogates.gp.spec import FLAT_NUGGET, Spec
from asktell.surrogates.gp.validation import CrossValidated, Folds

SOLVED, LARGE = 1030, 1500
TEST = np.random.default_rng(1).random((500, 4))


def kinked(X):
    X = X[:, :4].astype(float)
    return np.abs(np.sin(5 * X[:, 0] + 3 * X[:, 1]) - X[:, 2]) + X[:, 3] ** 2


def smooth(X):
    return np.sin(6 * X[:, 0]) * np.cos(4 * X[:, 1]) + np.exp(X[:, 2] * X[:, 3])


def small(n, noise):
    X = torch.tensor(np.random.default_rng(0).random((n, 4)))
    data = Data(X, torch.tensor(kinked(X.numpy())) - 1, torch.full((n,), noise, dtype=X.dtype))
    return data, Spec(Stationary("matern52", np.zeros(4)), data, nugget=FLAT_NUGGET)


def approximated(data, spec, solved):
    gp = GPPosterior(spec, spec.priors.start[None], data.subset(rows := torch.arange(solved)))
    return vecchia.VecchiaPosterior(gp, gp, data, rows, torch.zeros(len(data.y), dtype=torch.long))


def studied(simulate, n=LARGE, space=((0, 1),) * 4, **settings):
    designer, X = Designer(space, seed=0, **settings), np.random.default_rng(0).random((n, 4))
    designer.tell(X, simulate(X))
    return designer


@pytest.fixture
def sooner(monkeypatch):
    """The approximation from far fewer runs, as the exact part takes most of the time whatever layer is above it."""
    for module in ("effort", "fitting"):
        monkeypatch.setattr(f"asktell.surrogates.gp.{module}.MOST_SOLVED", SOLVED)


@pytest.mark.parametrize("noise", [np.nan, 0.01])
@torch.no_grad()
def test_with_every_run_as_a_neighbour_it_is_all_but_exact(noise):
    """All that is lost is the other runs' word on the constant."""
    (data, spec), X = small(100, noise), torch.tensor(TEST[:40])
    exact, posterior = GPPosterior(spec, spec.priors.start[None], data), approximated(data, spec, 70)
    assert (posterior.mean(X) - exact.mean(X)).std() < 0.05 * (posterior.inner.mean(X) - exact.mean(X)).std()
    shares = [each.variance(X) / gp.amplitude.item() for each, gp in ((posterior, posterior.inner), (exact, exact))]
    torch.testing.assert_close(*shares, rtol=0.05, atol=0)


@torch.no_grad()
def test_a_run_outside_the_exact_fit_is_held_out_as_by_a_refit():
    data, spec = small(400, 0.01)
    mean = approximated(data, spec, 150).leave_one_out().mean[-1]
    assert mean == pytest.approx(
        approximated(data.subset(np.arange(399)), spec, 150).mean(data.X[-1:]).item(), abs=0.01
    )


@torch.no_grad()
def test_the_covariance_is_valid_and_exact_results_are_met():
    data, spec = small(400, 0.0)
    posterior, X = approximated(data, spec, 150), torch.tensor(TEST[:60])
    torch.testing.assert_close(posterior.covariance(X, X).diagonal(), posterior.variance(X))
    assert torch.linalg.eigvalsh(posterior.covariance(X, X)).min() > -1e-12
    torch.testing.assert_close(posterior.mean(data.X), data.y, atol=1e-5, rtol=0)


@torch.no_grad()
@pytest.mark.slow
def test_a_large_study_has_a_fallback_that_needs_no_search():
    data, _ = small(20_000, np.nan)
    assert np.std(Fallback().fit(data).mean(torch.tensor(TEST[:100])).numpy() + 1 - kinked(TEST[:100])) < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("simulate", [kinked, smooth])
def test_the_error_does_not_jump_where_the_method_changes(simulate, sooner):
    def error(designer):
        mean, std = designer.predict(TEST)
        assert np.mean(np.abs(mean - simulate(TEST)) < 1.96 * std) > 0.9
        return np.sqrt(np.mean((mean - simulate(TEST)) ** 2))

    exact = error(designer := studied(simulate, SOLVED))
    designer.tell(X := designer.ask(1), simulate(X))  # the chains stay, so that only the method changes
    assert error(designer) < 1.15 * exact and error(studied(simulate, 8 * SOLVED)) < 0.7 * exact


@pytest.mark.slow
def test_a_large_study_answers_as_any_other_and_reopens_the_same(tmp_path, sooner):
    designer, misses = studied(kinked, path=tmp_path / "study"), []
    for _ in range(2):
        X = designer.ask(6)
        misses += list(designer.mean(X) - kinked(X))
        designer.tell(X, kinked(X))
    mean, std = designer.predict(TEST)
    np.testing.assert_allclose(Designer.open(tmp_path / "study").predict(TEST), (mean, std), rtol=1e-9)
    error, found = np.sqrt(np.mean((mean - kinked(TEST)) ** 2)), designer.diagnose()
    assert 0.5 < found.error / error < 3.5 and found.coverage > 0.88 and len(found.z) == LARGE + 12
    assert np.sqrt(np.mean(np.square(misses))) > 2 * error  # the new runs went where the surrogate was worst
    steps = 1e-4 * np.eye(4)  # the mean is rounded at about 1e-9, and a longer step would change the neighbours
    differences = np.array([(designer.mean(x + steps) - designer.mean(x - steps)) / 2e-4 for x in TEST[:20]])
    assert np.median(np.abs(designer.gradient(TEST[:20]) - differences)) < 2e-3
    assert designer.propagate().mean == pytest.approx(
        kinked(np.random.default_rng(2).random((10**6, 4))).mean(), abs=0.005
    )
    assert designer.optimum(maximize=True).value == pytest.approx(3, abs=0.1)
    with pytest.raises(InputError, match="cannot be exported"):
        designer.export(tmp_path / "model.c")


@pytest.mark.slow
@pytest.mark.parametrize("noise", [0.1, "stochastic"])
def test_a_large_study_with_noise(noise, sooner):
    designer = studied(lambda X: np.random.default_rng(2).normal(smooth(X), 0.1), noise=noise)
    mean, std = designer.predict(TEST)
    assert np.std(mean - smooth(TEST)) < 0.03 and np.mean(np.abs(mean - smooth(TEST)) < 1.96 * std) > 0.85
    assert designer.diagnose().noise == pytest.approx(0.1, rel=0.15) and len(designer.ask(3)) == 3


@pytest.mark.slow
@pytest.mark.parametrize(("sites", "times"), [(14, 15), (26, 50)])
def test_histories_at_a_few_sites_are_honest_at_new_ones(sites, times, sooner):
    def simulate(X):
        return np.exp(-X[:, 2] * X[:, 0]) * np.cos((2 + 3 * X[:, 1]) * X[:, 2]) + X[:, 0] ** 2

    X = np.c_[
        np.repeat(np.random.default_rng(0).random((sites, 2)), times, 0), np.tile(np.linspace(0, 1, times), sites)
    ]
    designer = Designer([(0, 1)] * 3, seed=0)
    designer.tell(X, simulate(X))
    mean, std = designer.predict(TEST[:, :3])
    assert np.std(mean - simulate(TEST)) < 0.03 and np.mean(np.abs(mean - simulate(TEST)) < 1.96 * std) > 0.85


@torch.no_grad()
def test_the_other_runs_widen_the_intervals_of_an_overconfident_sample():
    data, spec = small(2000, 0.0)
    gp = GPPosterior(spec, spec.priors.start[None], data.subset(rows := torch.arange(300))).inflated(0.01)
    folds, covered = Folds.of(data.subset(rows), 1, None), []
    for calibrated in False, True:
        inner = CrossValidated(gp, lambda: gp, folds, calibrated)
        posterior = vecchia.VecchiaPosterior(inner, gp, data, rows, torch.zeros(2000, dtype=torch.long))
        misses = posterior.mean(X := torch.tensor(TEST)).numpy() + 1 - kinked(TEST)
        covered.append(np.mean(misses**2 < 1.96**2 * posterior.variance(X).numpy()))
    assert covered[0] < 0.7 and 0.9 < covered[1] < 0.99


def test_tracks_are_told_from_grids_and_from_scattered_runs():
    rng, t = np.random.default_rng(0), np.linspace(0, 1, 60)
    sites, grid = rng.random((9, 2)), np.array([(a, b) for a in (0, 0.5, 1) for b in (0, 0.5, 1)])
    histories, factorial = (np.c_[np.repeat(each, 60, 0), np.tile(t, 9)] for each in (sites, grid))
    clusters = np.repeat(qmc.Sobol(3, rng=0).random(8), 60, 0) + rng.normal(0, 0.003, (480, 3))
    for X, count in [(histories, 9), (clusters, 8), (factorial, 0), (rng.random((540, 3)), 0)]:
        track = tracks_of(Data(X := torch.tensor(X), X[:, 0], X[:, 0]))
        assert (track is None) if not count else (track == np.repeat(np.arange(count), 60)).all()


@pytest.mark.slow
def test_a_large_cheap_level(sooner):
    designer, X = (
        Designer([*[(0, 1)] * 4, Fidelity({0: 0.01, 1: 1})], seed=0),
        np.random.default_rng(0).random((LARGE, 5)),
    )
    X[:, 4] = np.arange(LARGE) < 20
    designer.tell(X, kinked(X) * (1 + X[:, 4]) + X[:, 4] * X[:, 0])
    assert np.std(designer.mean(TEST) - 2 * kinked(TEST) - TEST[:, 0]) < 0.06 and len(designer.ask(2)) == 2


@pytest.mark.slow
def test_a_large_field_with_gaps(sooner):
    t = np.linspace(0, 1, 7)  # too few nodes to align, which would double the time

    def curves(X):
        return kinked(X)[:, None] * t + smooth(X)[:, None] * t * t

    designer = studied(lambda X: np.where((X[:, :1] < 0.01) & (t > 0.7), np.nan, curves(X)), outputs=Field(t))
    mean, std = designer.predict(TEST)
    assert np.std(mean - curves(TEST)) < 0.03 and np.mean(np.abs(mean - curves(TEST)) <= 1.96 * std) > 0.85
    assert designer.diagnose().error < 0.06 and len(designer.ask(2)) == 2


@pytest.mark.slow
def test_a_pareto_ask_in_a_large_study(sooner):
    criterion = Pareto({"a": "min", "b": "min"})
    designer = studied(
        lambda X: np.column_stack([X[:, 0], 1 - X[:, 0] + X[:, 1]]), outputs=["a", "b"], criterion=criterion
    )
    assert designer.ask(2)[:, 1].max() < 0.01

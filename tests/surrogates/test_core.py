"""The parts that every surrogate shares, and faults that came of their disagreeing."""

import inspect
import json

import numpy as np
import pytest
import torch
from scipy.stats import norm, qmc

from asktell import Designer, Fidelity, Field, problems
from asktell.designer import engine_of
from asktell.surrogates import GP, Data, Posterior
from asktell.surrogates.core.calibration import Calibrator
from asktell.surrogates.core.compute import sums_by
from asktell.surrogates.core.wrappers import Wrapper
from asktell.surrogates.default import Default
from asktell.surrogates.fallback import UpdatedPosterior
from asktell.surrogates.layers.fidelity import MultiFidelity

SQUARE = [(0, 1), (0, 1)]


def hypercube(n, d, seed=0):
    return qmc.LatinHypercube(d, rng=seed).random(n)


def posterior_of(designer):
    return engine_of(designer).adviser.emulator().posteriors[0]


def test_the_wrapper_forwards_the_whole_protocol():
    derived = {"covariance", "error_variance", "predictive", "calibrator", "held_out_residuals"}
    X = torch.tensor(hypercube(8, 2))
    inner = GP().fit(Data(X, X[:, 0].sin(), X[:, 0] * np.nan))
    for name, member in vars(Posterior).items():
        if name.startswith("_") or name in derived:
            continue
        if inspect.isfunction(member) or isinstance(member, property):
            assert name in vars(Wrapper)
        else:
            setattr(inner, name, marker := object())
            assert getattr(Wrapper(inner), name) is marker


def test_sums_by_group_add_in_the_order_of_the_rows():
    rng = np.random.default_rng(0)
    groups, values = rng.integers(7, size=50_000), rng.standard_cauchy((50_000, 2))
    expected = np.column_stack([np.bincount(groups, column, 8) for column in values.T])
    np.testing.assert_array_equal(sums_by(torch.tensor(groups), torch.tensor(values), 8), expected)


def test_the_variance_scale_minimises_its_proper_score():
    rng = np.random.default_rng(0)
    X, expected = torch.tensor(rng.random((50, 2))), torch.tensor(rng.lognormal(0, 2, 50))
    residuals = torch.tensor(rng.standard_t(4, 50)) * 3 * expected.sqrt()
    factors = torch.linspace(1, 8, 7001, dtype=torch.float64)[:, None]
    scores = (residuals.square() / (factors * expected.sqrt()) + factors * expected.sqrt()).sum(1)
    found = Calibrator(X, torch.ones(2), residuals, expected).overall.sqrt().item()
    assert found == pytest.approx(factors[scores.argmin()].item(), abs=2e-3)


@pytest.mark.parametrize("surrogate", ["auto", "gp", GP(kernel="gaussian")], ids=["auto", "gp", "gaussian"])
@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 5))])
def test_exact_results_that_look_like_noise_are_still_interpolated(surrogate, seed):
    X = hypercube(24, 3, seed)
    y = 3 + X[:, 0] + 0.5 * np.sin(60 * X[:, 0] * X[:, 1] + 40 * X[:, 2])
    designer = Designer([(0, 1)] * 3, surrogate=surrogate, noise=0, seed=seed)
    designer.tell(X, y)
    mean, std = designer.predict(X)
    np.testing.assert_allclose(mean, y, atol=1e-4)
    assert std.max() < 1e-3


def test_an_unexplored_direction_invents_no_noise_and_its_draws_have_its_covariance():
    designer, X = Designer(SQUARE, noise=0, seed=0), hypercube(12, 2) * [1, 0] + [0, 0.5]
    designer.tell(X, np.sin(4 * X[:, 0]))
    posterior, away = posterior_of(designer), torch.tensor([[0.1, 0.0], [0.9, 1.0]], dtype=torch.float64)
    assert posterior.noise_at(away).max() < 1e-6 < 0.5 < posterior.variance(away).min()
    torch.testing.assert_close(posterior.draws(away, 8000).T.cov(), posterior.covariance(away, away), atol=0.15, rtol=0)


@pytest.mark.slow
def test_the_order_of_old_runs_changes_neither_the_claim_nor_the_next_runs():
    X = qmc.scale(hypercube(54, 3), *np.transpose(problems.ishigami.bounds))
    found = []
    for rows in (np.arange(54), np.random.default_rng(0).permutation(54)):
        designer = Designer(problems.ishigami.bounds, seed=0)
        designer.tell(X[rows], problems.ishigami(X[rows]))
        diagnosis = designer.diagnose()
        found.append((diagnosis.error, diagnosis.predicted[rows.argsort()].tolist(), designer.ask(3).tolist()))
    assert found[0] == found[1]


def test_expected_improvement_reads_the_variance_that_users_see():
    designer, X, new = Designer(SQUARE, criterion="ei", noise=0, seed=0), hypercube(14, 2), hypercube(40, 2, 1)
    designer.tell(X, np.sin(9 * X[:, 0]) * np.cos(7 * X[:, 1]))
    mean, std = designer.predict(new)
    z = (designer.y.min() - mean) / std
    expected = std * (z * norm.cdf(z) + norm.pdf(z)) / designer.y.std()
    np.testing.assert_allclose(np.exp(designer.score(new)), expected, rtol=1e-3, atol=1e-9)


@pytest.mark.parametrize("outputs", [None, Field(shape=(3,))], ids=["number", "field"])
@pytest.mark.slow
def test_a_constant_that_differs_in_its_last_bit_is_a_constant(outputs):
    designs = []
    for bit in (0, 4e-16):
        designer = Designer(SQUARE, outputs=outputs, seed=0)
        for _ in range(4):
            y = 3 + bit * np.sign((X := designer.ask(6))[:, 0] - 0.5)
            designer.tell(X, y if outputs is None else np.tile(y[:, None], 3))
        designs.append(designer.X)
    np.testing.assert_array_equal(*designs)


@pytest.mark.slow
def test_a_failed_run_does_not_send_the_next_runs_to_a_jump_that_is_placed():
    def jump(X):
        return np.sin(5 * X[:, 1]) * np.cos(3 * X[:, 0]) + 3 * (X[:, 0] > 0.37)

    designer = Designer(SQUARE, seed=0)
    for _ in range(8):
        designer.tell(X := designer.ask(6), jump(X))
    weights = []

    class Spy:
        def scorer(self, posterior, context):
            weights.append(context.weights @ ((context.reference[:, 0] - 0.37).abs() < 1e-3).double())
            return engine_of(designer).adviser.criterion.scorer(posterior, context)

    spied = Designer(SQUARE, criterion=Spy(), seed=0)
    spied.tell(designer.X, designer.y)
    spied.tell([[0.9, 0.9]], [np.nan])
    spied.ask()
    assert weights[0] < 0.005  # the strip's own volume is 0.002, and the probes in it number 3% of the points


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1, 3, 4])
def test_the_first_example_wastes_no_runs_in_a_flat_corner(seed):
    designer = Designer(problems.exp2d.bounds, seed=seed)
    for _ in range(6):
        designer.tell(X := designer.ask(6), problems.exp2d(X))
    corners = np.array([[-2, -2], [-2, 6], [6, -2], [6, 6]])
    assert (np.abs(designer.X[:, None] - corners).max(2) < 0.03 * 8).sum(0).max() <= 2


def two_levels(function, coarse, fine, seed=0, **options):
    X, is_fine = (
        np.vstack([hypercube(coarse, 2, seed), hypercube(fine, 2, seed + 50)]),
        np.arange(coarse + fine) >= coarse,
    )
    designer = Designer({"a": (0, 1), "b": (0, 1), "mesh": Fidelity({8: 0.1, 32: 1})}, seed=seed, **options)
    designer.tell({"a": X[:, 0], "b": X[:, 1], "mesh": np.where(is_fine, 32, 8)}, function(X, is_fine))
    return designer


@pytest.mark.slow
def test_the_coarse_level_covers_although_the_fine_one_has_more_runs():
    def response(X, fine):
        return problems.franke(X) * (1 + 0.2 * fine) + 0.1 * fine * X[:, 0]

    new, covered = hypercube(500, 2, 9), []
    for seed in range(4):
        mean, std = two_levels(response, 14, 40, seed).predict({"a": new[:, 0], "b": new[:, 1], "mesh": [8] * 500})
        covered.append(np.mean(np.abs(mean - response(new, False)) < 1.96 * std))
    assert np.mean(covered) > 0.88


@pytest.mark.slow
def test_a_fidelity_keeps_the_share_of_runs_that_explore():
    assert posterior_of(two_levels(lambda X, fine: X[:, 1] + 4 * (X[:, 0] > 0.6) + fine, 24, 4)).exploration > 0


@pytest.mark.slow
def test_a_field_with_a_fidelity_is_fitted_by_the_surrogate_of_the_study():
    designer = two_levels(
        lambda X, fine: np.outer(np.sin(3 * X[:, 0]) + fine, [1, 2]), 10, 4, outputs=Field(shape=(2,))
    )
    layer = posterior_of(designer).inner.models[0][1].groups[0].posterior
    while not isinstance(layer._surrogate, MultiFidelity):
        layer = layer.inner
    assert layer._surrogate.surrogate == Default()


@pytest.mark.parametrize("log", [False, True])
def test_a_field_is_smoothed_as_far_as_its_declared_noise_says(log):
    X = hypercube(20, 2)
    curves = 20 + np.outer(np.sin(9 * X[:, 0]) * np.cos(6 * X[:, 1]), np.linspace(1, 2, 5))
    misses = []
    for noise in (0.01, 20):
        designer = Designer(SQUARE, outputs=Field(shape=(5,), log=log), noise=noise, seed=0)
        designer.tell(X, curves)
        misses.append((designer.mean(X) - curves).std() / curves.std())
    assert misses[0] < 0.05 < 0.8 < misses[1]


@pytest.mark.slow
def test_a_warm_start_from_an_earlier_model_starts_cold():
    X = torch.tensor(hypercube(12, 2))
    y = (4 * X[:, 0]).sin()
    former = {"reviewed": 12, "swept": False, "members": {"bent oblique": {"vector": [0.0] * 9}}, "broken": None}
    cold, warm = (Default().fit(Data(X, y, y * np.nan, warm=state)) for state in (None, former))
    assert json.dumps(cold.state) == json.dumps(warm.state)


def space_and_points(coarse, fine):
    X = np.column_stack([hypercube(coarse + fine, 2), np.arange(coarse + fine) >= coarse])
    return [*SQUARE, Fidelity({0: 0.1, 1: 1})], X


def test_each_level_keeps_its_own_declared_noise():
    space, X = space_and_points(20, 6)
    designer, noise = Designer(space, surrogate="gp", seed=0), np.where(X[:, 2], 0.01, 0.3)
    designer.tell(X, np.random.default_rng(0).normal(np.sin(4 * X[:, 0]), noise), noise=noise)
    posterior = posterior_of(designer)
    found = posterior.data.scale * posterior.noise_at(posterior.data.X).sqrt()
    assert sorted(found.tolist()) == pytest.approx(sorted(noise), rel=0.1)


def test_a_last_bit_at_one_level_changes_nothing():
    space, X = space_and_points(14, 4)
    designers = [Designer(space, seed=0, initial=4) for _ in range(2)]
    for designer, bit in zip(designers, (0, 4e-16), strict=True):
        designer.tell(X, 3 + bit * np.sign(X[:, 0] - 0.5) + X[:, 2])
    np.testing.assert_array_equal(*(designer.ask(3) for designer in designers))


def test_a_field_with_a_moving_front_goes_through_exact_results():
    t, X = np.linspace(0, 1, 60), hypercube(20, 2)
    designer = Designer(SQUARE, outputs=Field(t), noise=0, seed=0)
    designer.tell(X, Y := np.tanh((t - 0.25 - 0.5 * X[:, :1]) / 0.02) * (1 + X[:, 1:]))
    assert "aligned" in posterior_of(designer).state["models"]
    np.testing.assert_allclose(designer.mean(X), Y, atol=5e-3)


def test_a_field_keeps_the_hints_of_its_leading_component():
    X, designer = hypercube(24, 2), Designer(SQUARE, surrogate="treed", outputs=Field(shape=(3,)), seed=0)
    designer.tell(X, np.outer(X[:, 1] + 4 * (X[:, 0] > 0.6), [1, 2, 3]))
    assert len(posterior_of(designer).probes(torch.tensor(X))[0])


def test_a_fit_that_stands_in_is_not_calibrated_twice():
    X, designer = hypercube(20, 2), Designer(SQUARE, seed=0)
    designer.tell(X, problems.franke(X))
    earlier, points = posterior_of(designer), torch.tensor(hypercube(5, 2, 1))
    updated = UpdatedPosterior(earlier, earlier.data)
    torch.testing.assert_close(*(each.variance_scale(points) * each.variance(points) for each in (updated, earlier)))


def test_the_estimated_error_is_the_variance_times_the_held_out_factor():
    X, designer = hypercube(40, 2), Designer(SQUARE, noise=0, seed=0)
    designer.tell(X, np.exp(-30 * np.square(X - 0.25).sum(1)))
    points, posterior = hypercube(2048, 2), posterior_of(designer)
    factor, variance = posterior.variance_scale(torch.tensor(points)).numpy(), designer.predict(points).std ** 2
    error, corrected, plain = designer.diagnose().error, np.mean(factor * variance) ** 0.5, np.mean(variance) ** 0.5
    assert error == pytest.approx(corrected, rel=0.05) and abs(error - corrected) < abs(error - plain)

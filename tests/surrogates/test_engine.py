"""The engine against slow, literal versions of its mathematics."""

import math
from dataclasses import replace
from functools import partial

import gpytorch
import numpy as np
import pytest
import torch
from scipy.optimize import minimize
from scipy.stats import qmc, t
from torch.distributions import MultivariateNormal

from asktell.surrogates import Data
from asktell.surrogates.core.compute import computing
from asktell.surrogates.core.layout import tracks_of
from asktell.surrogates.core.replicates import Replicates
from asktell.surrogates.core.together import together
from asktell.surrogates.discontinuities.cuts import Cut
from asktell.surrogates.discontinuities.kernels import Sided
from asktell.surrogates.discontinuities.sided import with_sides
from asktell.surrogates.gp.borrowed import Borrowed, BorrowedKernel
from asktell.surrogates.gp.derivatives import GradientSpec
from asktell.surrogates.gp.effort import Effort, from_cold, resumed
from asktell.surrogates.gp.energy import energy, log_likelihood
from asktell.surrogates.gp.fitting import fit_mode, fit_sampled
from asktell.surrogates.gp.kernels import Deep, Stationary
from asktell.surrogates.gp.posterior import GPPosterior
from asktell.surrogates.gp.sampler import Chains, sample
from asktell.surrogates.gp.spec import Spec
from asktell.surrogates.gp.trend import trend_basis
from asktell.surrogates.gp.validation import CrossValidated, Folds
from asktell.surrogates.gp.warps import OutputWarp
from asktell.surrogates.layers.fidelity.link import Link
from asktell.surrogates.treed.leaves import KINDS, specs_for

CPU = torch.device("cpu")


def wavy(n=24, d=3, noise=np.nan, seed=0):
    X = torch.tensor(qmc.LatinHypercube(d, seed=seed).random(n))
    y = torch.sin(5 * X[:, 0]) + X[:, 1:].prod(1) * 2
    return Data(X, (y - y.mean()) / y.std(), torch.full_like(y, noise))


def borrowed(X):
    prior = gpytorch.priors.GammaPrior(3.0, 6.0)
    radial = gpytorch.kernels.RQKernel(ard_num_dims=3, lengthscale_prior=prior)
    return BorrowedKernel(gpytorch.kernels.ScaleKernel(radial) + gpytorch.kernels.LinearKernel(), X)


KERNELS = {
    "gaussian": lambda X: Stationary("gaussian", np.zeros(3)),
    "matern52": lambda X: Stationary("matern52", np.zeros(3)),
    "deep": lambda X: Deep(np.zeros(3), 2, 3, CPU),
    "deep on a grid": lambda X: Deep(np.array([0, 0.1, 0]), 3, 2, CPU),
    "borrowed": borrowed,
}


def thetas(spec, count=2, scatter=0.4):
    """With a nugget large enough for differences to be accurate."""
    start = np.random.default_rng(1).normal(0, scatter, (count, len(spec.priors)))
    return torch.tensor(start) + spec.priors.step("nugget", 7)


def check_gradient(spec, theta, data, observed=None):
    observed, steps = observed or spec.observe(data), 1e-4 * torch.eye(theta.shape[1], dtype=theta.dtype)
    for point, gradient in zip(theta, energy(spec, theta, observed)[1], strict=True):
        rise = energy(spec, point + steps, observed)[0] - energy(spec, point - steps, observed)[0]
        np.testing.assert_allclose(gradient, rise / 2e-4, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("scatter", [0, 0.4], ids=["at the start", "elsewhere"])
@pytest.mark.parametrize("noise", ["inferred", "known", "mixed"])
@pytest.mark.parametrize("name", KERNELS)
def test_the_gradient_of_the_energy_matches_finite_differences(name, noise, scatter):
    data = wavy(noise=np.nan if noise == "inferred" else 0.01)
    if noise == "mixed":
        data.noise[::2] = torch.nan
    mean = Borrowed(gpytorch.means.LinearMean(3), "mean", data.X) if name == "borrowed" else None
    deep = "deep" in name
    spec = Spec(
        KERNELS[name](data.X), data, degree=int(name == "matern52"), mean=mean, warped=deep, uneven_noise=3 * deep
    )
    check_gradient(spec, thetas(spec, 1, scatter), data)


def test_the_gradient_holds_across_surfaces():
    data = wavy()
    data = replace(data, X=with_sides(data.X, [Cut(0, 0.5, 0.6), Cut(1, 0.3, 0.32)]))
    spec = Spec(Sided(KERNELS["deep"](None), 2), data)
    check_gradient(spec, thetas(spec, 1), data)


def sloped(noise=np.nan):
    data = wavy(7, noise=noise)
    gradient = torch.tensor(np.random.default_rng(0).normal(size=(7, 3)))
    gradient[1] = gradient[2, 0] = torch.nan
    return replace(data, gradient=gradient)


def repeated(noise):
    rows = np.random.default_rng(0).permutation(np.repeat(np.arange(6), [1, 5, 2, 9, 1, 3]))
    data = wavy(6, noise=noise).subset(rows)
    sizes = 1 + torch.arange(len(rows)) % 3
    return replace(data, y=data.y + 0.2 * torch.arange(len(rows)).sin(), noise=data.noise * sizes)


@pytest.mark.parametrize("scatter", [0, 0.4], ids=["at the start", "elsewhere"])
@pytest.mark.parametrize("noise", [np.nan, 0.01])
@pytest.mark.parametrize("name", ["derivatives", "replicates", "columns", "link", *KINDS])
def test_the_gradient_holds_under_every_layer(name, noise, scatter):
    data, deep, observed = wavy(12, noise=noise), KERNELS["deep"](None), None
    if name == "derivatives":
        spec = GradientSpec(deep, data := sloped(noise), warped=True)
    elif name == "replicates":
        spec = Spec(deep, data := Replicates.of(repeated(noise)).means, warped=True, uneven_noise=3)
    elif name == "columns":
        spec = Spec(deep, data)
        observed = spec.observe(data)._replace(y=data.X.cos()[None], shares=data.y.new_tensor([[1, 0.5, 0.2]]))
    elif name == "link":
        spec = Spec(Link(np.ones(2), [1, 0]), data := wavy(12, 7, noise))
    else:
        spec = specs_for(data)[name]
    check_gradient(spec, spec.priors.start + thetas(spec, 1, scatter), data, observed)


@pytest.mark.parametrize("noise", [np.nan, 0.01])
@torch.no_grad()
def test_a_fit_to_the_averages_is_the_fit_to_every_run(noise):
    runs, new, fits = repeated(noise), wavy(5, seed=1).X, []
    for data in runs, Replicates.of(runs).means:
        spec = Spec(KERNELS["matern52"](None), data, uneven_noise=3)
        posterior = GPPosterior(spec, thetas(spec, 1), data)
        energies = energy(spec, thetas(spec, 3), spec.observe(data))[0]
        fits.append(
            [
                posterior.mean(new),
                posterior.covariance(new, new),
                posterior.noise_at(new) * np.isnan(noise),
                energies.diff(),
            ]
        )
    assert len(data.y) == 6
    torch.testing.assert_close(*fits, rtol=1e-5, atol=1e-6)


@torch.no_grad()
def test_the_energy_of_columns_is_the_sum_of_theirs_by_their_shares():
    data, shares = wavy(), torch.tensor([1, 0.5, 0.2], dtype=torch.float64)
    theta = thetas(spec := Spec(KERNELS["matern52"](None), data))
    each = [log_likelihood(spec, spec.at(theta, spec.observe(replace(data, y=y)))) for y in data.X.cos().T]
    observed = spec.observe(data)._replace(y=data.X.cos()[None], shares=shares[None])
    torch.testing.assert_close(log_likelihood(spec, spec.at(theta, observed)), shares @ torch.stack(each))


@pytest.mark.parametrize("name", ["gaussian", "matern52", "deep"])
@torch.no_grad()
def test_the_covariance_of_derivatives_is_that_of_central_differences(name):
    data, step = sloped(), 1e-4
    spec = GradientSpec(KERNELS[name](None), data)
    model = spec.at(thetas(spec, 1), spec.observe(data))
    X, axes = data.X[model.runs[0]], torch.eye(3, dtype=torch.float64)
    points = torch.cat([data.X, *((X[:, None] + sign * step * axes).flatten(0, 1) for sign in (1, -1))])
    eye = torch.eye(3 * len(X), dtype=torch.float64)
    differences = torch.block_diag(torch.eye(7, dtype=torch.float64), torch.cat([eye, -eye], 1) / (2 * step))
    expected = differences @ model.kernel.forward(points, points)[0] @ differences.T
    torch.testing.assert_close(model.gram()[0], expected, rtol=1e-3, atol=1e-4)


@torch.no_grad()
def test_a_run_that_is_held_out_takes_its_gradient_with_it():
    data = sloped(0.01)
    spec = GradientSpec(KERNELS["deep"](None), data)
    theta = thetas(spec, 1) + spec.priors.step("derivative errors", -15)  # they go by the mean square of all the runs
    gp = GPPosterior(spec, theta, data)
    held_out = torch.stack(CrossValidated(gp, lambda: gp, Folds.of(data, 1, None)).leave_one_out())
    for row in range(7):
        expected = GPPosterior(spec, theta, data.subset(np.arange(7) != row)).predictive(data.subset([row]))
        torch.testing.assert_close(held_out[:, row], torch.cat(expected), rtol=1e-4, atol=1e-7)


@torch.no_grad()
def test_a_strong_warp_levels_off_beyond_the_results_where_the_fit_is_poor():
    warp = OutputWarp(*torch.tensor([[[1.999]], [[0.5]], [[1.0]]], dtype=torch.float64))
    y, far = torch.linspace(0, 1, 9, dtype=torch.float64)[None], warp.of(warp.span)[0] + 1
    for error, low, high in [(0, 5, math.exp(2)), (0.5, 1, 1.3)]:
        torch.testing.assert_close(warp._replace(error=error).inverse(warp.of(y)[0])[0], y)
        assert low < warp._replace(error=error).inverse(far)[0] < high


@torch.no_grad()
def test_the_energy_is_the_negative_log_density_with_the_trend_integrated_out():
    data = wavy(noise=0.01)
    spec = Spec(KERNELS["deep"](None), data, warped=True)
    observed = spec.observe(data)
    theta = thetas(spec, 3)
    model, densities = spec.at(theta, observed), []
    for k, K in enumerate(model.kernel.forward(data.X, data.X)):
        covariance = model.variance[k] * K + (0.01 / model.slope[k] ** 2).diag() + 1e6  # a vague constant
        jacobian = -model.slope[k].log().sum().item() * 23 / 24
        densities.append(
            MultivariateNormal(0 * data.y, covariance).log_prob(model.h[k, :, 0]).item()
            + jacobian
            + t(3).logpdf(theta[k]).sum()
        )
    energies = energy(spec, theta, observed)[0] - model.penalty()
    np.testing.assert_allclose(energies.diff(), -np.diff(densities), atol=1e-3)


def test_a_chain_that_sees_some_runs_has_the_energy_of_those_alone():
    data, seen = wavy(), torch.tensor(np.random.default_rng(0).random((2, 24)) < 0.7)
    spec = Spec(KERNELS["matern52"](None), data, uneven_noise=3)
    values, gradients = energy(spec, theta := thetas(spec), spec.observe(data).seen(seen))
    for k, rows in enumerate(seen):
        value, gradient = energy(spec, theta[[k]], spec.observe(data.subset(rows)))
        np.testing.assert_allclose([values[k], *gradients[k]], [value[0], *gradient[0]], atol=1e-6)


@pytest.mark.parametrize(("profile", "nu"), [("gaussian", None), ("matern52", 2.5), ("matern32", 1.5)])
def test_the_stationary_kernels_are_gpytorchs(profile, nu):
    X, lengths, batch = wavy().X, torch.tensor([[[0.2, 0.7, 3]], [[1, 2, 0.3]]]).double(), torch.Size([2])
    kind = partial(gpytorch.kernels.MaternKernel, nu) if nu else gpytorch.kernels.RBFKernel
    theirs, ours = kind(ard_num_dims=3, batch_shape=batch).double(), Stationary(profile, np.zeros(3))
    theirs.lengthscale, ours = lengths, ours.at({"lengthscale": lengths.log()})
    assert ours.batch_shape == batch
    torch.testing.assert_close(ours(X, X[:5]).to_dense(), theirs(X, X[:5]).to_dense())


def test_the_deep_kernel_is_its_equation():
    data = wavy(6)
    spec = Spec(KERNELS["deep"](None), data)
    values = spec.priors.values(thetas(spec, 1, 1.0))
    p = {name: value.numpy().ravel() for name, value in values.items()}
    c = 2 * np.tanh(p["warp"] * np.exp(p["all warp"]) / 2)
    z = np.log(1 + c * (data.X.numpy() - 0.5)) / c * np.exp(p["relevance"] + p["all relevance"])
    for k in range(2):
        W, gain = p[f"weights {k}"].reshape(-1, 3) * np.exp(p["all weights"]), np.exp(p[f"gain {k}"])
        z = np.hstack([z, gain * np.tanh(z @ W / gain + p[f"bias {k}"])])
    gaps = z[:, None] - z
    r = 3**0.5 * np.linalg.norm(gaps * np.exp(p["rough relevance"] + p["all rough relevance"]), axis=2)
    expected = (1 + (gaps**2).sum(2) / 4) ** -2 + np.exp(p["rough variance"]) * (1 + r) * np.exp(-r)
    np.testing.assert_allclose(spec.kernel.at(values).forward(data.X, data.X)[0], expected, atol=1e-10)


@pytest.mark.parametrize(("name", "degree"), [("gaussian", 0), ("matern52", 2), ("deep", 0), ("borrowed", 1)])
@torch.no_grad()
def test_the_posterior_is_a_mixture_of_universal_kriging(name, degree):
    data, new = wavy(), wavy(7, seed=1).X
    spec, F = Spec(KERNELS[name](data.X), data, degree=degree), trend_basis(data.X, degree)
    posterior, means, covariances = GPPosterior(spec, thetas(spec, 4), data), [], []
    kernel = posterior.model.kernel.forward
    for k, amplitude in enumerate(posterior.amplitude):
        K = kernel(data.X, data.X)[k] + posterior.model.diagonal[k].diag()
        bordered = torch.cat([torch.cat([K, F], 1), torch.cat([F.T, F.new_zeros(F.shape[1], F.shape[1])], 1)])
        right = torch.cat([kernel(data.X, new)[k], trend_basis(new, degree).T])
        weights = torch.linalg.solve(bordered, right)
        means.append(data.y @ weights[: len(F)])
        covariances.append(amplitude * (kernel(new, new)[k] - right.T @ weights))
    mean = posterior.weights @ torch.stack(means)
    within = torch.tensordot(posterior.weights[:2], torch.stack(covariances[:2]), 1) / posterior.weights[:2].sum()
    covariance = within + torch.stack(means).T.cov(aweights=posterior.weights)
    torch.testing.assert_close(posterior.mean(new), mean, rtol=1e-6, atol=1e-7)
    torch.testing.assert_close(posterior.covariance(new, new), covariance, rtol=1e-5, atol=1e-8)
    torch.testing.assert_close(posterior.variance(new), covariance.diagonal(), rtol=1e-5, atol=1e-8)


@pytest.mark.parametrize("sign", [1, -1])
@torch.no_grad()
def test_the_covariance_under_a_warp_matches_that_of_unwarped_draws(sign):
    X = torch.tensor(qmc.Sobol(2, seed=0).random(32))
    y, new = sign * torch.exp(2 * torch.sin(3 * X[:, 0]) + X[:, 1] ** 2), 0.95 * X[:4] + 0.01
    data, kernel = Data(X, y, torch.zeros_like(y)), Stationary("matern52", np.zeros(2))
    theta = thetas(spec := Spec(kernel, data, warped=True), 1, 0)
    posterior = GPPosterior(spec, theta, data)
    latent = GPPosterior(Spec(kernel, data), theta, replace(data, y=posterior.model.h[0, :, 0]))
    draws = posterior.warp.inverse(latent.draws(new, 20_000))[0]
    torch.testing.assert_close(posterior.mean(X), y, atol=1e-4, rtol=0)
    torch.testing.assert_close(posterior.covariance(new, new), draws.T.cov(), rtol=0, atol=0.05 * draws.var(0).max())


@pytest.mark.parametrize("n", [24, 1100], ids=["whole", "in strips"])
@torch.no_grad()
def test_leave_one_out_matches_a_refit(n):
    data, i = wavy(n, noise=0.01), n - 7
    theta = thetas(spec := Spec(KERNELS["deep"](None), data), 2)
    means, variances = GPPosterior(spec, theta, data).held_out_by_component()
    rest = GPPosterior(spec, theta, data.subset(np.arange(n) != i))
    torch.testing.assert_close(means[:, [i]], rest.means(data.X[[i]]), atol=1e-7, rtol=0)
    torch.testing.assert_close(
        variances[:1, [i]], rest.amplitude[:1] * rest.unexplained(data.X[[i]]) + 0.01, atol=0, rtol=1e-6
    )


@pytest.mark.parametrize("layout", ["tracks", "grid", "tracks with a gradient"])
@torch.no_grad()
def test_runs_that_would_vouch_for_each_other_are_left_out_together(layout):
    data = wavy(noise=0.01)
    if layout == "grid":
        data.X[:, 0] = torch.arange(24) % 4 / 3
    else:
        data.X[:, :2] = data.X[torch.arange(24) % 6, :2]
    together = data.X[:, 0] == data.X[3, 0]
    if "gradient" in layout:
        data = replace(data, gradient=torch.ones_like(data.X).masked_fill(torch.arange(24)[:, None] % 4 < 3, torch.nan))
    theta = thetas(spec := (Spec if data.gradient is None else GradientSpec)(KERNELS["matern52"](None), data), 1)
    gp, rest = GPPosterior(spec, theta, data), GPPosterior(spec, theta, data.subset(~together))
    mean, variance = CrossValidated(gp, lambda: gp, Folds.of(data, 1, tracks_of(data))).leave_one_out()
    torch.testing.assert_close(mean[together], rest.mean(data.X[together]))
    torch.testing.assert_close(variance[together], rest.variance(data.X[together]) + 0.01)


@pytest.mark.parametrize("fit", [lambda *given: fit_sampled(*given).posterior, fit_mode], ids=["sampled", "mode"])
def test_a_held_out_prediction_owes_nothing_to_the_result_itself(fit):
    data = wavy(n=32)
    changed, spec = replace(data, y=data.y + 0.3 * (torch.arange(32) == 5)), Spec(KERNELS["matern52"](None), data)
    with computing(32):
        fits = [fit(spec, each) for each in (data, changed)]
    honest, in_sample = ([each.leave_one_out().mean[5] for each in pair] for pair in (fits, [f.gp for f in fits]))
    assert abs(honest[0] - honest[1]) < 1e-9 < 1e-3 < abs(in_sample[0] - in_sample[1])


def moved(spec, data, effort, seed=0):
    start = spec.priors.start.expand(effort.chains, -1)
    observed = spec.observe(data).seen(torch.ones(effort.chains, len(data.y), dtype=torch.bool))
    return sample(spec, observed, Chains(start, start, start), effort, np.random.default_rng(seed))


def test_the_chains_have_the_mean_and_spread_that_quadrature_gives():
    data = wavy(8, 1, noise=0.0)
    spec = Spec(Stationary("matern32", np.zeros(1)), data)
    grid = torch.linspace(-3, 4, 400, dtype=torch.float64)
    theta = grid[:, None] * spec.priors.step("lengthscale", 1).sign()
    density = torch.softmax(-energy(spec, theta, spec.observe(data))[0], 0)
    mean = (density @ grid).item()
    with computing(8):
        ends = moved(spec, data, Effort(400, 400, 20, 80, temperature=1.0)).position[:, -1]
    assert ends.mean() == pytest.approx(mean, abs=0.1)
    assert ends.std() == pytest.approx((density @ (grid - mean) ** 2).item() ** 0.5, rel=0.25)


@pytest.mark.parametrize("name", ["gaussian", "matern52"])
def test_with_no_langevin_steps_a_chain_ends_where_scipy_finds_the_mode(name):
    data = wavy(40)
    spec = Spec(KERNELS[name](None), data)
    observed = spec.observe(data)

    def at(theta):
        return [part[0].numpy() for part in energy(spec, torch.tensor(theta)[None], observed)]

    with computing(40):
        end = moved(spec, data, from_cold(40, "mode")._replace(chains=1)).average[0].numpy()
        assert at(end)[0] < minimize(at, end, jac=True).fun + 0.3


def test_chains_for_several_outputs_end_where_each_does_alone():
    effort, outputs = Effort(2, 2, 3, 3, temperature=1.0, batch=16), [wavy(seed=seed) for seed in range(3)]
    works = [partial(moved, Spec(KERNELS["deep"](None), data, warped=True), data, effort) for data in outputs]
    with computing(0), torch.device("meta"):
        batched = together(works)
    for chains, alone in zip(batched, works, strict=True):
        np.testing.assert_allclose(chains.average, alone().average, atol=1e-6)


@pytest.mark.parametrize("runs", [100, 400, 2000])
def test_the_steps_between_two_cold_starts_add_up_to_about_one_more(runs):
    cold, last, steps = from_cold(runs, "sampled"), runs, 0
    for now in range(runs + 12, 10 * runs, 12):
        if (effort := resumed(now, last, runs, "sampled")) is None:
            break
        steps, last = steps + effort.steps, now if effort.steps else last
    assert 2 * runs <= now < 2 * runs + 12
    assert 0.6 < steps / (cold.descent + cold.steps - cold.early) < 1.4

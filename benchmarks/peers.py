"""BoTorch and SMT with their defaults, on the unit cube. Install them with `pip install ".[peers]"`."""

import contextlib
import io
import warnings

import numpy as np
import torch
from botorch.acquisition.active_learning import qNegIntegratedPosteriorVariance
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from gpytorch.mlls import ExactMarginalLogLikelihood
from scipy.stats import qmc
from smt.sampling_methods import LHS
from smt.surrogate_models import KRG


@contextlib.contextmanager
def quietly():
    with warnings.catch_warnings(action="ignore"), contextlib.redirect_stdout(io.StringIO()):
        yield


def sobol(dimension: int, seed: int) -> torch.Tensor:
    return torch.tensor(qmc.Sobol(dimension, seed=seed).random(1024))


@quietly()
def botorch_fit(X: np.ndarray, y: np.ndarray) -> SingleTaskGP:
    model = SingleTaskGP(torch.tensor(X), torch.tensor(y)[:, None])
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


@quietly()
@torch.no_grad()
def botorch_predict(model: SingleTaskGP, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and standard deviation of the noise-free response."""
    posterior = model.posterior(torch.tensor(X))
    return posterior.mean[:, 0].numpy(), posterior.variance[:, 0].sqrt().numpy()


@quietly()
def botorch_select(model: SingleTaskGP, n: int) -> np.ndarray:
    """A batch by BoTorch's own integrated-variance criterion, on 1,024 reference points."""
    dimension = model.train_inputs[0].shape[1]
    criterion = qNegIntegratedPosteriorVariance(model, sobol(dimension, 0))
    bounds = torch.tensor([[0.0] * dimension, [1.0] * dimension], dtype=torch.float64)
    options = {"init_batch_limit": 32}  # or its memory runs to gigabytes
    return optimize_acqf(criterion, bounds, q=n, num_restarts=4, raw_samples=64, options=options)[0].numpy()


@quietly()
@torch.no_grad()
def botorch_greedy(model: SingleTaskGP, n: int, seed: int) -> np.ndarray:
    """The same criterion in closed form on BoTorch's posterior, as its own takes too long for an accuracy study."""
    points = sobol(model.train_inputs[0].shape[1], seed)
    covariance = model.posterior(points).distribution.covariance_matrix
    noise = (model.likelihood.noise * model.outcome_transform.stdvs**2).item()
    chosen = []
    for _ in range(n):
        gain = covariance.square().sum(0) / (covariance.diagonal() + noise)
        gain[chosen] = -1
        chosen.append(int(gain.argmax()))
        column = covariance[:, chosen[-1]]
        covariance = covariance - torch.outer(column, column) / (column[chosen[-1]] + noise)
    return points[chosen].numpy()


def smt_design(dimension: int, n: int, seed: int) -> np.ndarray:
    return LHS(xlimits=np.array([[0.0, 1.0]] * dimension), criterion="ese", seed=seed)(n)


@quietly()
def smt_fit(X: np.ndarray, y: np.ndarray, kernel: str = "squar_exp") -> KRG:
    model = KRG(corr=kernel, print_global=False)
    model.set_training_values(X, y)
    model.train()
    return model


@quietly()
def smt_predict(model: KRG, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return model.predict_values(X)[:, 0], np.sqrt(model.predict_variances(X)[:, 0])

"""The negative log posterior of the hyperparameters, from the restricted likelihood (Patterson and Thompson 1971)."""

from typing import Any

import torch
from torch import Tensor

from asktell.surrogates.gp.factor import Whole
from asktell.surrogates.gp.model import Model
from asktell.surrogates.gp.observed import Observed
from asktell.surrogates.gp.solve import Solution
from asktell.surrogates.gp.spec import Spec

_SMALLEST_VARIANCE = 1e-24  # below the square of the rounding of the results


@torch.enable_grad()
def energy(spec: Spec, theta: Tensor, observed: Observed) -> tuple[Tensor, Tensor]:
    """(batch,) values and their (batch, p) gradients. With C = K + diag(g), the residuals r = h − m − Fβ̂, ν = n − q:

        E = ½ log|C| + ½ log|FᵀC⁻¹F| + ½ ν log σ² + rᵀC⁻¹r / 2σ² + (ν / n) Σ log dy/dh − log p(θ)

    Replicates add the likelihood of their scatter (Binois, Gramacy and Ludkovski 2018), and columns are summed with
    their shares. The derivatives in C and h are known, so autograd is left only to carry them back to θ:

        ∂E/∂h = α / σ²,    ∂E/∂C = ½ (P − ααᵀ / σ²),    α = C⁻¹r,    P = C⁻¹ − C⁻¹F (FᵀC⁻¹F)⁻¹ FᵀC⁻¹
    """
    theta = theta.detach().requires_grad_()
    model = spec.at(theta, observed)
    K, h = model.gram(), model.h - model.offset(observed.X)
    variance, determinants, explicit = _terms(spec, model, solution := _solved(spec, model, K, h))
    explicit = explicit + model.penalty()
    with torch.no_grad():
        precisions = (observed.shares / variance)[:, None]
        by_K = solution.sensitivity(observed.shares.sum(1)[:, None, None], precisions)
        by_part = [by_K, by_K.diagonal(0, -2, -1), solution.weights * precisions, torch.ones_like(explicit)]
    pairs = [pair for pair in zip((K, model.diagonal, h, explicit), by_part, strict=True) if pair[0].requires_grad]
    (gradient,) = torch.autograd.grad(_Known.apply([by for _, by in pairs], *(part for part, _ in pairs)), theta)
    prior, by_prior = spec.priors.energy(theta.detach())
    return determinants + explicit.detach() + prior, gradient + by_prior


class _Known(torch.autograd.Function):
    """A number with these `derivatives` in its `parts`. Given to `grad` directly, they would make it import SymPy."""

    @staticmethod
    def forward(context: Any, derivatives: list[Tensor], *parts: Tensor) -> Tensor:
        context.derivatives = derivatives
        return parts[0].new_zeros(())

    @staticmethod
    def backward(context: Any, *_: Tensor) -> tuple[Tensor | None, ...]:
        return None, *context.derivatives


@torch.no_grad()
def log_likelihood(spec: Spec, model: Model, solution: Solution | None = None) -> Tensor:
    """(batch,) up to a constant. The `solution` saves time if it is at hand."""
    solution = solution or _solved(spec, model, model.gram(), model.h - model.offset(model.observed.X))
    _, determinants, explicit = _terms(spec, model, solution)
    return -determinants - explicit


@torch.no_grad()
def _solved(spec: Spec, model: Model, K: Tensor, h: Tensor) -> Solution[Whole]:
    """The factor changes K's diagonal and puts it back, which `data` hides from autograd."""
    return Solution.of(Whole(K.data, model.diagonal + spec.tolerance), model.F, h)


def _terms(spec: Spec, model: Model, solution: Solution) -> tuple[Tensor, Tensor, Tensor]:
    """σ², and (batch,) the terms of E: the determinants, and the rest with C and h held."""
    shares = model.observed.shares
    roots = [solution.factor.pivots().log() * model.counted, solution.R.diagonal(0, -2, -1).abs().log()]
    scatter, nuggets = model.within_replicates()
    freedom, variance = _freedom(model), process_variance(model, solution)
    explicit = (shares * (freedom * variance.log() + (solution.misfit + scatter) / variance + nuggets)).sum(1) / 2
    if spec.warped:
        counts = model.warped_counts
        explicit = explicit + (model.slope.log() * (counts * freedom / counts.sum(1, True))).sum(1)
    return variance, torch.cat(roots, -1).sum(1) * shares.sum(1), explicit


def _freedom(model: Model) -> Tensor:
    """(batch, 1) ν: the observed numbers less the terms of the trend."""
    return (model.warped_counts.sum(1, True) - model.F.shape[-1]).clamp_min(1)


def process_variance(model: Model, solution: Solution) -> Tensor:
    """σ²: the (batch, 1) hyperparameter, or else (batch, c) rᵀC⁻¹r / ν."""
    if model.variance is not None:
        return model.variance
    with torch.no_grad():  # it minimises E, so its own change adds nothing to the gradient
        return (solution.misfit + model.within_replicates()[0]) / _freedom(model) + _SMALLEST_VARIANCE

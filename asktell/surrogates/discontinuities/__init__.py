"""Jumps and kinks that stationary GPs smear: how the default surrogate finds them, and fits across them."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from asktell.surrogates.core.data import Data, HeldOut
from asktell.surrogates.core.layout import levels_of
from asktell.surrogates.core.posterior import Posterior
from asktell.surrogates.discontinuities.curved import MOST_SORTED, search_boundaries
from asktell.surrogates.discontinuities.cuts import MOST_RUNS, log_density
from asktell.surrogates.discontinuities.fit import SidedFit, search_penalty, sided_data
from asktell.surrogates.discontinuities.kernels import Sided
from asktell.surrogates.discontinuities.sided import SidedPosterior
from asktell.surrogates.discontinuities.square import search_cuts, state_of
from asktell.surrogates.gp.fitting import fit_sampled
from asktell.surrogates.gp.kernels import Kernel
from asktell.surrogates.gp.spec import Spec

_RUNS = range(10, MOST_RUNS + 1)  # fewer leave no residuals beside a step's regressors
_TOLERATED = 1.5  # a ratio of held-out errors that the few runs beside a jump can give by chance
_SCREENED = 200  # runs; a limit on time


def fit_if_discontinuous(
    data: Data, smooth: Posterior, in_sample: Callable[[], HeldOut], kernel: Kernel
) -> SidedPosterior | None:
    """A GP with this `kernel` across discontinuities, if that predicts held-out runs better than `smooth` does.

    `in_sample` gives its predictions of runs left out, under hyperparameters that saw them.
    """
    if len(data.y) not in _RUNS or not data.y.any():
        return None
    warm = data.warm if isinstance(data.warm, dict) else {}
    try:
        square = search_cuts(data, smooth, _telling_runs(data, smooth), warm.get("square"))
        curved, boundaries = search_boundaries(data, smooth, warm.get("curved")) if _may_curve(data) else (None, [])
        first = max(filter(None, [square, curved]), key=lambda fit: fit.log_probability, default=None)
        if first is None or not _worth_sampling(first, smooth):
            return None
        points = sided_data(data, first.surfaces, warm.get("chains"))
        chains = fit_sampled(
            Spec(Sided(kernel, len(first.surfaces)), points, uneven_noise=data.X.shape[1]), points
        ).posterior
        sided = SidedPosterior(data, first.surfaces, chains)
    except (ArithmeticError, np.linalg.LinAlgError):
        return None
    advantages = _advantages(sided, smooth)
    margin = advantages.sum() - search_penalty(data) * len(first.surfaces)
    # On a grid a step between two levels can mimic a curve, and a fit across one forgoes any derivatives.
    tolerated = 1 / 3 if levels_of(data) or smooth.derivative_errors is not None else _TOLERATED
    if margin <= 0 or _error_ratio(sided, smooth, in_sample() if margin < len(data.y) else None) > tolerated:
        return None
    # Where the case for the discontinuities rests on one run, they would not have been there to predict it.
    kept = advantages < margin
    sided.held_out = HeldOut(*torch.where(kept, torch.stack(sided.held_out), torch.stack(smooth.leave_one_out())))
    sided.state = {"square": state_of(square), "curved": boundaries, "chains": chains.state}
    return sided


def _worth_sampling(fit: SidedFit, smooth: Posterior) -> bool:
    """That costs as much as `smooth` did. So the point estimate must do better already, or owe much to its surfaces.

    A lead that it would keep without them, as a plain kernel may have in many inputs, is no sign of a discontinuity.
    """
    runs, advantage = len(fit.data.y), _advantages(fit.posterior(), smooth).sum().item()
    needed = min(advantage, runs) if advantage > 0 else 3 * runs
    return advantage > -2 * runs and fit.evidence() - fit.evidence(range(len(fit.surfaces))) > needed


def _error_ratio(sided: SidedPosterior, smooth: Posterior, in_sample: HeldOut | None) -> float:
    """Of their held-out errors over the space, in which runs that crowd at a discontinuity count for its volume.

    A stuck chain spoils the held-out runs of its fold, though it is dropped. That can make a slight case for a
    discontinuity, so there the smooth fit's error counts as at most twice that `in_sample`.
    """

    def error(predicted: HeldOut) -> Tensor:
        return (sided.relevance @ (sided.data.y - predicted.mean).square()).sqrt()

    held_out = error(smooth.leave_one_out())
    return (error(sided.leave_one_out()) / (held_out.minimum(2 * error(in_sample)) if in_sample else held_out)).item()


def _may_curve(data: Data) -> bool:
    return data.X.shape[1] > 1 and len(data.y) <= MOST_SORTED


def _advantages(sided: SidedPosterior, smooth: Posterior) -> Tensor:
    """(n,) how much better `sided` predicts each held-out run, in log density."""
    return sided.densities - log_density(sided.data.y, smooth.leave_one_out())


def _telling_runs(data: Data, smooth: Posterior) -> np.ndarray:
    """Rows few enough to screen: the worst predicted, and a sample of the rest."""
    ranked = (data.y - smooth.leave_one_out().mean).abs().argsort(descending=True, stable=True).cpu().numpy()
    np.random.default_rng(data.seed).shuffle(ranked[_SCREENED // 3 :])
    return np.sort(ranked[:_SCREENED])

"""Jumps and kinks that stationary GPs smear: how the default surrogate finds them, and fits across them."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from asktell.surrogates.base import Data, HeldOut, Posterior
from asktell.surrogates.breaks.curved import MOST_SORTED, search_boundaries
from asktell.surrogates.breaks.cuts import MOST_RUNS, log_density
from asktell.surrogates.breaks.fit import KERNELS, SidedFit, luck
from asktell.surrogates.breaks.sided import SidedPosterior
from asktell.surrogates.breaks.square import search_cuts, state_of
from asktell.surrogates.layout import levels_of

_RUNS = range(10, MOST_RUNS + 1)
_SCREENED = 200  # runs


def fit_if_broken(data: Data, smooth: Posterior) -> SidedPosterior | None:
    """A posterior with breaks, if that predicts held-out runs better than the stationary `smooth` does; else None."""
    if len(data.y) not in _RUNS or not data.y.any():
        return None
    warm = data.warm if isinstance(data.warm, dict) else {}
    kernels: Any = warm["kernels"] if isinstance(warm.get("kernels"), dict) else {}
    try:
        square = search_cuts(data, smooth, _telling_runs(data, smooth), warm.get("square"))
        curved, boundaries = search_boundaries(data, smooth, warm.get("curved")) if _may_curve(data) else (None, [])
        first = max(filter(None, [square, curved]), key=lambda fit: fit.merit, default=None)
        # The other kernels cost as much again each, so they are tried only where the first comes close.
        if first is None or _advantages(first.posterior(), smooth).sum() < -len(data.y):
            return None
        others = [SidedFit(data, first.breaks, kernels.get(name), name) for name in KERNELS if name != first.name]
        broken = max([first, *others], key=SidedFit.evidence).cross_fitted()
    except (ArithmeticError, np.linalg.LinAlgError):
        return None
    advantages = _advantages(broken, smooth)
    margin = advantages.sum() - luck(data) * len(first.breaks)
    if margin <= 0 or (levels_of(data) and not _far_better(broken, smooth)):
        return None
    # Where the case for the breaks rests on one run, they would not have been there to predict it.
    kept = advantages < margin
    broken.held_out = HeldOut(*torch.where(kept, torch.stack(broken.held_out), torch.stack(smooth.leave_one_out())))
    broken.state = {
        "square": state_of(square),
        "curved": boundaries,
        "kernels": {fit.name: fit.state for fit in others},
    }
    return broken


def _far_better(broken: SidedPosterior, smooth: Posterior) -> bool:
    """On a grid a step between two levels can mimic a curve, so there it must do more than fit."""
    ours, theirs = (
        (broken.data.y - each.leave_one_out().mean)[broken.relevance == 1].norm() for each in (broken, smooth)
    )
    return bool(ours < theirs / 3)


def _may_curve(data: Data) -> bool:
    return data.X.shape[1] > 1 and len(data.y) <= MOST_SORTED


def _advantages(broken: SidedPosterior, smooth: Posterior) -> Tensor:
    """(n,) how much better `broken` predicts each held-out run, in log density."""
    return broken.densities - log_density(broken.data.y, smooth.leave_one_out())


def _telling_runs(data: Data, smooth: Posterior) -> np.ndarray:
    """Rows few enough to screen: the worst predicted, and a sample of the rest."""
    ranked = (data.y - smooth.leave_one_out().mean).abs().argsort(descending=True, stable=True).cpu().numpy()
    np.random.default_rng(data.seed).shuffle(ranked[_SCREENED // 3 :])
    return np.sort(ranked[:_SCREENED])

"""The default surrogate's way in: find the jumps and kinks that stationary GPs smear, and fit across them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from asktell.surrogates.base import Data, HeldOut, Posterior
from asktell.surrogates.gp.fitting import fit_model
from asktell.surrogates.gp.kernels import ProductKernel, RadialKernel
from asktell.surrogates.gp.model import Model
from asktell.surrogates.gp.posterior import GPPosterior
from asktell.surrogates.treed.cuts import FEWEST_ASIDE, MOST_RUNS, Cut, log_density, read_cut
from asktell.surrogates.treed.screen import Screen
from asktell.surrogates.treed.sided import SidedKernel, SidedPosterior, with_sides

_RUNS = range(10, MOST_RUNS + 1)
_SCREENED = 200  # runs
_MOST_CUTS = 6
_SLAB_RUNS = 8  # between two cuts of one axis; a sixth of the runs will do
_KERNELS = {
    "matern52": (RadialKernel, "matern52"),
    "gaussian": (RadialKernel, "gaussian"),
    "gaussian product": (ProductKernel, "gaussian"),
}


def fit_if_broken(data: Data, smooth: Posterior) -> SidedPosterior | None:
    """A posterior with cuts, if that predicts held-out runs better than the stationary `smooth` does; else None."""
    if len(data.y) not in _RUNS or not data.y.any():
        return None
    try:
        cuts, warm = _read_state(data)
        fit = _search(data, smooth, cuts, warm)
        # The other kernels cost as much again each, so they are tried only where the first comes close.
        if fit is None or _advantages(fit.posterior(), smooth).sum() < -len(data.y):
            return None
        fits = [fit, *(_Fit.of(data, fit.cuts, name, warm) for name in _KERNELS if name != fit.name)]
    except (ArithmeticError, np.linalg.LinAlgError):
        return None
    broken = max(fits, key=_Fit.evidence).posterior()
    advantages = _advantages(broken, smooth)
    margin = advantages.sum() - _price(data, fit.cuts)
    if margin <= 0:
        return None
    # Where the case for the cuts rests on one run, they would not have been there to predict it.
    kept = advantages < margin
    broken.held_out = HeldOut(*torch.where(kept, torch.stack(broken.held_out), torch.stack(smooth.leave_one_out())))
    broken.state = {
        "cuts": [[*cut[:3], list(cut.tilt)] for cut in fit.cuts],
        "fits": {fit.name: fit.inner.state for fit in fits},
    }
    return broken


def _search(data: Data, smooth: Posterior, cuts: list[Cut], warm: dict[str, Any]) -> "_Fit | None":
    """Carry the earlier cuts over to the new runs, add what the screen suspects, and keep those that earn a place."""
    rows = _telling_runs(data, smooth)
    X, y = data.X[rows].cpu().numpy(), data.y[rows].cpu().numpy()

    def extended(fit: _Fit | None, tilts: bool) -> _Fit | None:
        for _ in range(2):
            rival, known = (fit.inner, fit.cuts) if fit else (smooth, [])
            error = (data.y - rival.leave_one_out().mean)[rows].abs().mean().item()
            more = Screen(X, y, rival.lengthscales.cpu().numpy(), known).suspects(error, _MOST_CUTS - len(known), tilts)
            more = [cut for cut in more if _roomy(data, cut, known + more)]
            trial = _settled(data, known + more, {}) if more else None
            if trial is None or (fit and trial.merit <= fit.merit):
                break
            fit = trial
        return fit

    fit = extended(_settled(data, _carried_over(data, X, y, cuts, warm), warm) if cuts else None, tilts=True)
    # One curved cut can pass for the corner of two square ones, and would never be given up for them step by step.
    if fit and any(cut.tilt for cut in fit.cuts) and (square := extended(None, tilts=False)):
        return max(fit, square, key=lambda fit: fit.merit)
    return fit


def _carried_over(data: Data, X: np.ndarray, y: np.ndarray, cuts: list[Cut], warm: dict[str, Any]) -> list[Cut]:
    """The earlier cuts, moved and tilted to suit the new runs. `X` and `y` are the runs to screen."""
    model = _model(data, len(cuts), "matern52")
    model.load(np.array(warm["matern52"]["vector"]))
    cuts, scales = _relocated(data, model, cuts), model.kernel.scales()
    assert scales is not None
    for k in range(len(cuts) if X.shape[1] > 1 else 0):
        before, after = cuts[:k], cuts[k + 1 :]
        # An old tilt is never kept: narrowing its gap would only make the design sure of a guess.
        square = _best_gap(data, model, [*before, Cut(cuts[k].axis, 0, 1), *after], k) if cuts[k].tilt else cuts[k]
        if tilted := Screen(X, y, scales.cpu().numpy(), cuts).redrawn(k):
            options = [[*before, cut, *after] for cut in (square, tilted)]
            cuts = max(options, key=lambda cuts: _evidence(data, model, cuts) - _price(data, cuts))
        else:
            cuts = [*before, square, *after]
    return cuts


@dataclass(frozen=True)
class _Fit:
    data: Data
    cuts: list[Cut]
    name: str
    inner: GPPosterior

    @classmethod
    def of(cls, data: Data, cuts: list[Cut], name: str, warm: dict[str, Any]) -> "_Fit":
        sided = replace(data, X=with_sides(data.X, cuts), warm=warm.get(name))
        return cls(data, cuts, name, fit_model(_model(data, len(cuts), name), sided))

    def evidence(self, without: Sequence[int] = ()) -> float:
        return _evidence(self.data, self.inner.model, self.cuts, without)

    @property
    def merit(self) -> float:
        return self.evidence() - _price(self.data, self.cuts)

    def posterior(self) -> SidedPosterior:
        return SidedPosterior(self.data, self.cuts, self.inner)


def _model(data: Data, cuts: int, name: str) -> Model:
    kind, profile = _KERNELS[name]
    width = data.X.shape[1]
    with torch.device(data.X.device):
        return Model(SidedKernel(kind(profile, width), width, cuts), 0, None, data.X)


def _settled(data: Data, cuts: list[Cut], warm: dict[str, Any]) -> _Fit | None:
    """A fit with each cut in its best gap, and without the cuts that do not earn their price."""
    while cuts:
        fit = _Fit.of(data, cuts, "matern52", warm)
        if (moved := _relocated(data, fit.inner.model, cuts)) != cuts:
            fit = _Fit.of(data, moved, "matern52", {"matern52": fit.inner.state})
        spare: list[int] = []
        while others := [k for k in range(len(moved)) if k not in spare]:
            evidence, weakest = max((fit.evidence([*spare, k]), k) for k in others)
            if evidence < fit.evidence(spare) - _price(data, [moved[weakest]]):
                break
            spare.append(weakest)
        if not spare:
            return fit
        cuts, warm = [moved[k] for k in others], {}
    return None


def _relocated(data: Data, model: Model, cuts: list[Cut]) -> list[Cut]:
    """Each cut in turn, moved uphill from gap to gap with the hyperparameters held."""
    cuts, settled = list(cuts), 0
    for k in list(range(len(cuts))) * 4:  # a move changes the evidence on the other cuts
        cut = _best_gap(data, model, cuts, k)
        cuts[k], settled = cut, settled + 1 if cut == cuts[k] else 1
        if settled == len(cuts):
            break
    return cuts


def _best_gap(data: Data, model: Model, cuts: list[Cut], k: int) -> Cut:
    values = cuts[k].coordinate(data.X).unique().cpu().numpy()
    first, last = FEWEST_ASIDE - 1, len(values) - FEWEST_ASIDE - 1

    # A new run in the gap of another cut is on an unknown side of it, and would drown the evidence on this one.
    placed = torch.ones_like(data.y, dtype=torch.bool)
    for cut in [*cuts[:k], *cuts[k + 1 :]]:
        placed &= cut.above(data.X).frac() == 0
    data = data.subset(placed)

    def gap(index: int) -> Cut:
        return cuts[k]._replace(low=float(values[index]), high=float(values[index + 1]))

    @cache
    def merit(index: int) -> float:
        return _evidence(data, model, [*cuts[:k], gap(index), *cuts[k + 1 :]]) + math.log(gap(index).width)

    low, high = np.searchsorted(values, [cuts[k].low, cuts[k].high])
    near = np.linspace(low, max(low, high - 1), 33).round()  # new runs may have divided the old gap
    best = None
    while (found := max(map(int, np.unique(near.clip(first, last))), key=merit)) != best:
        best, near = found, found + np.array([-4, -2, -1, 0, 1, 2, 4])
    return gap(found)


@torch.no_grad()
def _evidence(data: Data, model: Model, cuts: list[Cut], without: Sequence[int] = ()) -> float:
    """The log restricted likelihood under `model` as it stands, with every run on one side of the cuts `without`."""
    points = with_sides(data.X, cuts)
    for k in without:
        points[:, data.X.shape[1] + k :: len(cuts)] = 0
    solution, variance = model.solve(model.kernel.forward(points, points), replace(data, X=points))
    return -0.5 * (solution.log_determinant() + solution.freedom * math.log(variance) + solution.misfit / variance)


def _roomy(data: Data, cut: Cut, others: list[Cut]) -> bool:
    """Whether enough runs lie between `cut` and each parallel one. A thin slab can explain away any stray run."""
    between = [
        (cut.above(data.X) != other.above(data.X)).sum() for other in others if other.axis == cut.axis and other != cut
    ]
    return all(runs >= min(_SLAB_RUNS, len(data.y) / 6) for runs in between)


def _price(data: Data, cuts: list[Cut]) -> float:
    """What choosing the axis, gap and tilt of each cut can gain by luck, in log evidence."""
    return math.log(data.X.numel()) * sum(1 + np.count_nonzero(cut.tilt) for cut in cuts)


def _advantages(broken: SidedPosterior, smooth: Posterior) -> Tensor:
    """(n,) how much better `broken` predicts each held-out run, in log density."""
    y = broken.data.y
    return broken.relevance * (log_density(y, broken.leave_one_out()) - log_density(y, smooth.leave_one_out()))


def _telling_runs(data: Data, smooth: Posterior) -> np.ndarray:
    """Rows few enough to screen: the worst predicted, and a sample of the rest."""
    ranked = (data.y - smooth.leave_one_out().mean).abs().argsort(descending=True, stable=True).cpu().numpy()
    np.random.default_rng(data.seed).shuffle(ranked[_SCREENED // 3 :])
    return np.sort(ranked[:_SCREENED])


def _read_state(data: Data) -> tuple[list[Cut], dict[str, Any]]:
    """The earlier cuts and hyperparameters, if `data.warm` holds any that suit these runs."""
    try:
        cuts, fits = [read_cut(entry, data.X.shape[1]) for entry in data.warm["cuts"]], dict(data.warm["fits"])
        vector = np.array(fits["matern52"]["vector"], dtype=float)
    except (KeyError, TypeError, ValueError):
        return [], {}
    usable = cuts and all(len(cut.coordinate(data.X).unique()) >= 2 * FEWEST_ASIDE for cut in cuts)
    if usable and np.isfinite(vector).all() and vector.shape == _model(data, len(cuts), "matern52").start.shape:
        return cuts, fits
    return [], {}

"""How the runs lie among the points where the surrogate will be used: in folds, on levels, and with gaps between."""

from typing import NamedTuple

import numpy as np
from scipy.stats import qmc
from torch import Tensor

from asktell.surrogates.base import Data

_FOLDS = 4
_WHOLE_FOLDS = 8
_LEVEL_FOLDS = 8  # for each input
_ON_LEVELS = 0.7  # of the runs
_MANY_TWINS = 0.2  # of the runs
_UNEXPLORED = 0.1  # range over the runs, in the standard deviations of the region: 3% of an input's range


class Folds(NamedTuple):
    """K groups of runs to be `judged`, and the runs that may be `seen` meanwhile; each (K, n).

    The hyperparameters see only those. So does the prediction, if folds are left out `whole`; if not, it lacks just
    the one run. Folds with the same `plan` keep their members as a study grows.
    """

    judged: np.ndarray
    seen: np.ndarray
    whole: bool
    plan: str


def folds_of(data: Data) -> Folds | None:
    """Folds in which no run can vouch for another; None if the runs are at too few places.

    Replicates go together. Runs on a grid or along lines go a level at a time, as the gaps are between the levels.
    """
    _, first, place = np.unique(data.X.cpu().numpy(), axis=0, return_index=True, return_inverse=True)
    n, place = len(data.y), place.ravel()
    if len(first) < _FOLDS:
        return None
    if levels := list(levels_of(data).values()):
        groups = [level % _LEVEL_FOLDS for level in levels]
        along = np.random.default_rng(0).permutation(len(first))[place] % len(levels)  # each run tests one input
        seen = np.array([group != k for group in groups for k in np.unique(group)])
        judged = np.array([(group == k) & (along == j) for j, group in enumerate(groups) for k in np.unique(group)])
        return Folds(judged[judged.any(1)], seen[judged.any(1)], True, f"levels of {n}")
    whole = len(first) < (1 - _MANY_TWINS) * n
    count = _WHOLE_FOLDS if whole else _FOLDS
    fold, plan = ids_of(data)[first] % count, f"{count} by id"
    if np.bincount(fold).max() > len(first) / 2:  # ids that came in a pattern
        fold, plan = np.arange(len(first)) % count, f"{count} of {n}"
    judged = fold[place] == np.unique(fold)[:, None]
    return Folds(judged, ~judged, whole, plan if len(judged) == count else f"{count} of {n}")


def ids_of(data: Data) -> np.ndarray:
    return np.arange(len(data.y)) if data.ids is None else data.ids.cpu().numpy()


def levels_of(data: Data) -> dict[int, np.ndarray]:
    """For each column that was swept in steps, the (n,) number of the level that each run is on."""
    X, swept = data.X.cpu().numpy(), {}
    for j, (x, gap) in enumerate(zip(X.T, gaps_of(data), strict=False)):
        order = np.argsort(x, kind="stable")
        starts = np.diff(x[order], prepend=-np.inf) > gap / 4
        level = (starts.cumsum() - 1)[order.argsort()]
        counts, width = np.bincount(level), (x - x[order][starts][level]).max()
        if width < gap / 3 and counts.max() <= len(x) / 2.2 and (counts[level] >= 3).mean() >= _ON_LEVELS:
            swept[j] = level
    return swept


def region_of(data: Data) -> Tensor:
    """(r, D) points that stand for where the surrogate will be used."""
    if data.region is not None:
        return data.region
    return data.X.new_tensor(qmc.Sobol(data.X.shape[1], rng=0).random(256))


def gaps_of(data: Data) -> np.ndarray:
    """(D,) the usual gap between the runs' values of each input, where the region has values in between.

    It is zero if there is only one input, whose runs cannot hide behind each other.
    """
    region = region_of(data).cpu().numpy()
    X = np.sort(data.X[:, : region.shape[1]].cpu().numpy(), 0)  # any further columns are derived from these
    gaps = np.zeros(X.shape[1])
    for j in range(X.shape[1] if X.shape[1] > 1 else 0):
        x, values = X[:, j], region[:, j]
        values = values[(x[0] < values) & (values < x[-1])]
        if len(values):
            above = x.searchsorted(values)
            gaps[j] = 4 * np.median(np.minimum(x[above] - values, values - x[above - 1]))
    return gaps


def undetermined(runs: np.ndarray, region: np.ndarray) -> np.ndarray:
    """(f, k) mixes of f features that have variance one over the (r, f) `region`, and next to none over the runs."""
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(region.T)))
    varying = variances > 1e-9 * max(variances.max(), 1e-9)
    white = axes[:, varying] / np.sqrt(variances[varying])
    scores = (runs - runs.mean(0)) @ white
    mixes = white @ np.linalg.eigh(scores.T @ scores)[1]
    return mixes[:, np.ptp(runs @ mixes, axis=0) < _UNEXPLORED]

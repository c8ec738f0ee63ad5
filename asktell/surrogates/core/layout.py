"""How the runs lie among the points where the surrogate will be used: on levels, and with gaps between."""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree
from scipy.stats import qmc
from torch import Tensor

from asktell.study.runs.replicates import places_among
from asktell.surrogates.core.data import Data

# These are set by hand.
_FEWEST_TRACKED, _LINKS = 12, 8  # runs, and the neighbours through which a run may join a track
_ON_LEVELS = 0.7  # of the runs, so that a grid still counts as one when a few runs have been added to it
_ADJACENT = 0.85  # a gap over the runs' spacing: 1 on a grid, and 1 / √2 if the nearest runs differ in two inputs
_UNEXPLORED = 0.1  # range over the runs, in the standard deviations of the region: 3% of an input's range


def ids_of(data: Data) -> np.ndarray:
    return np.arange(len(data.y)) if data.ids is None else data.ids.cpu().numpy()


def levels_of(data: Data) -> dict[int, np.ndarray]:
    """For each column that takes a few levels, as in a factorial design, the (n,) level that each run is on.

    The levels must be as far apart as the runs. Closer ones, as of rounded values, leave no gap that scatter would not.
    """
    gaps = gaps_of(data)
    if not (levels := _repeated_levels(data, gaps)):
        return {}
    spacing = _spacing(KDTree(data.X[:, : len(gaps)].cpu().numpy(), balanced_tree=False))
    return {j: level for j, level in levels.items() if gaps[j] > _ADJACENT * spacing}


def _spacing(runs: KDTree) -> float:
    """The median distance from a run to the next."""
    return float(np.median(runs.query(runs.data[:: 1 + runs.n // 256], 2, eps=0.1)[0][:, 1]))


def _repeated_levels(data: Data, gaps: np.ndarray) -> dict[int, np.ndarray]:
    X, levels = data.X.cpu().numpy(), {}
    for j, (x, gap) in enumerate(zip(X.T, gaps, strict=False)):
        order = np.argsort(x, kind="stable")
        starts = np.diff(x[order], prepend=-np.inf) > gap / 4
        level = (starts.cumsum() - 1)[order.argsort()]
        counts, width = np.bincount(level), (x - x[order][starts][level]).max()
        if width < gap / 3 and counts.max() <= len(x) / 2.2 and (counts[level] >= 3).mean() >= _ON_LEVELS:
            levels[j] = level
    return levels


def tracks_of(data: Data) -> np.ndarray | None:
    """(n,) the track that each run is on, as for the times of one history; or None, if they form none, or a grid."""
    region = region_of(data)[:256].cpu().numpy()
    X = data.X[:, : region.shape[1]].cpu().numpy()
    if len(X) < _FEWEST_TRACKED:
        return None
    if (track := _sites(X)) is None and (track := _clusters(X, region)) is None:
        return None
    firsts = np.unique(track, return_index=True)[1]
    held = (X[firsts][track] == X).all(0)
    sites = data.subset(firsts)
    factorial = any(held[j] for j in _repeated_levels(sites, gaps_of(sites)))
    return None if factorial or np.bincount(track).max() >= len(X) / 3 else track


def _sites(X: np.ndarray) -> np.ndarray | None:
    """(n,) by the value of an input, if most are repeated, and a second input always changes with it."""
    partitions = set()
    for x in X.T:
        first, place = places_among(x[:, None])
        if 3 < len(first) <= len(X) / 3 and place.tobytes() in partitions:
            return place
        partitions.add(place.tobytes())
    return None


def _clusters(X: np.ndarray, region: np.ndarray) -> np.ndarray | None:
    """(n,) by single linkage, if the runs lie far nearer to each other than the points of the region do to them."""
    tree = KDTree(X, balanced_tree=False)
    spacing = np.median(tree.query(region, eps=0.1)[0])
    if not _spacing(tree) < spacing / 3:
        return None
    distances, near = tree.query(X, _LINKS + 1, distance_upper_bound=spacing / 2)
    linked = np.isfinite(distances)
    return connected_components(csr_array((linked[linked], (linked.nonzero()[0], near[linked])), (len(X),) * 2))[1]


def shortest_lengths(data: Data) -> np.ndarray:
    """(D,) the gap between the levels of each column that takes only a few, and zero for the others."""
    gridded = list(levels_of(data))
    if not gridded or tracks_of(data) is not None:
        return np.zeros(data.X.shape[1])
    return np.where(np.isin(np.arange(data.X.shape[1]), gridded), gaps_of(data), 0.0)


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

"""From held-out residuals at the runs to the error over the whole region.

The residuals' plain mean square misleads: runs crowd where the response is hard, and leaving one out opens a wider gap
than most points lie in. So each point of the region takes its nearest runs' residuals, scaled by how its own variance
compares with theirs.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.special import softmax
from torch import Tensor

from asktell.analysis.snapshot import Snapshot
from asktell.surrogates import Posterior
from asktell.surrogates.compute import computing, in_chunks

_NEIGHBOURS = 12
# These two were set by experiment, to make the median estimate right.
_OPTIMISM = 3.0  # of hyperparameters that have seen the run left out, for each input
_CENTRING = 0.85  # a stack's own allowance for that is on the large side
_TINY = 1e-30


class Accuracy(NamedTuple):
    """Of one output with n results, in the standardised units of its data."""

    error: float  # root mean square over the region
    spread: float  # the response's standard deviation there
    residuals: np.ndarray  # (n,) of predictions made without the run
    deviations: np.ndarray  # (n,) the standard deviation that the model gives those residuals


def accuracy(snapshot: Snapshot, k: int) -> Accuracy:
    posterior, size = snapshot.posterior(k), snapshot.emulator.size
    data, works = posterior.data, snapshot.works(snapshot.region, k)
    U = snapshot.tensor(snapshot.region[works] if works.any() else snapshot.region)
    with computing(size):
        held_out, scales = posterior.leave_one_out(), posterior.lengthscales
        at_runs = data.X / scales, data.y - held_out.mean, _fair_residuals(snapshot, posterior), held_out.variance
        at_points = U / scales, in_chunks(posterior.mean, U, size), in_chunks(posterior.variance, U, size)
    runs, residuals, fair, expected, points, mean, variance = (part.cpu().numpy() for part in (*at_runs, *at_points))
    expected = np.maximum(expected, _TINY)

    _, place, count = np.unique(runs, axis=0, return_inverse=True, return_counts=True)
    squares = np.where(count[place.ravel()] > 1, expected, fair**2)  # a replicate is predicted by its twin: no test
    # Inferred noise counts as error, since it may just as well be detail that the runs do not resolve.
    variance = np.maximum(variance + float(posterior.noise) * data.noise.isnan().double().mean().item(), _TINY)
    near, weights = _neighbours(runs, points)
    if snapshot.settings.space.missing:  # the region is then the runs themselves, where only residuals tell
        error = np.sqrt(squares.mean())
    else:
        error = np.sqrt(np.mean(variance * (weights * squares[near]).sum(1) / (weights * expected[near]).sum(1)))
    # The mean may vary less than the response, by as much as the error. The results nearby say whether it does.
    y = data.y.cpu().numpy()[near]
    observed = np.average((y - np.average(y, weights=weights)) ** 2, weights=weights)
    spread = np.sqrt(np.clip(observed, mean.var(), mean.var() + error**2))
    return Accuracy(float(error), float(spread), residuals, np.sqrt(expected))


def _fair_residuals(snapshot: Snapshot, posterior: Posterior) -> Tensor:
    """(n,) held-out residuals, enlarged for whatever was fitted with the held-out run in view."""
    if hasattr(posterior, "cross_validated_residuals"):  # a stack sees to its weights and its members itself
        return _CENTRING * posterior.cross_validated_residuals()
    residuals = posterior.data.y - posterior.leave_one_out().mean
    if posterior.validation.startswith("leave-one-out"):
        return residuals * (1 + _OPTIMISM * (snapshot.settings.space.dimension + 1) / len(residuals))
    return residuals


def _neighbours(runs: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(m, j) the runs nearest to each point, and weights that fall off over the distance to the nearest three."""
    distance, near = KDTree(runs).query(points, range(1, min(_NEIGHBOURS, len(runs)) + 1))
    reach = np.mean(distance[:, :3] ** 2, axis=1, keepdims=True) + 1e-12
    return near, softmax(-3 * distance**2 / reach, axis=1)

"""How far a share of the variance may be off: by the surrogate's error, and by that of the integration."""

import math
from collections.abc import Callable

import numpy as np
import torch
from scipy.stats import t

from asktell.analysis.accuracy import accuracy
from asktell.analysis.held_out import T95
from asktell.analysis.snapshot import Snapshot
from asktell.surrogates.core.compute import blocks, computing, in_chunks
from asktell.waiting import counted, showing

TOLERANCE = 0.003  # the integration's error at which it stops, however exact the surrogate
_FIRST_ROWS, _ROWS = 64, 512  # of a first design, and of one that only has to compare two functions
_ANCHORS = 256
_DRAWS = 48
_SCRAMBLES = 8
_MOST_PREDICTIONS = 2**18  # a limit on time

Estimator = Callable[..., np.ndarray]  # as `sobol.second_order`


@showing("Sharing out the variance")
def integrated(snapshot: Snapshot, k: int, members: np.ndarray, estimate: Estimator) -> np.ndarray:
    """(2, ...) the shares that `estimate` gives of output `k`, and the half-widths of their 95% intervals."""
    space, size, rng = snapshot.settings.space, snapshot.settings.kinds[k].size, snapshot.rng()

    def mean(X: np.ndarray) -> np.ndarray:
        return snapshot.mean(X, k).reshape(len(X), 1, size)

    def scattered(rows: int) -> tuple[np.ndarray, np.ndarray]:
        parts = counted(range(_SCRAMBLES), "part")
        each = np.concatenate([estimate(space, members, mean, size, rows, rng) for _ in parts])
        return each.mean(0), t.ppf(0.975, _SCRAMBLES - 1) * each.std(0, ddof=1) / _SCRAMBLES**0.5

    (shares, reach), model = scattered(rows := _FIRST_ROWS), model_reach(snapshot, k, members, estimate)
    most = min(_MOST_PREDICTIONS, snapshot.emulator.affordable(k) // 2) // (_SCRAMBLES * len(members))
    while (excess := (reach / np.maximum(model / 2, 2 * TOLERANCE)).max()) > 1 and 2 * rows <= most:
        # The error falls about as rows^(−2/3).
        shares, reach = scattered(rows := min(rows << math.ceil(1.5 * math.log2(excess)), 1 << int(math.log2(most))))
    return np.array([shares, np.hypot(model, reach)])


def model_reach(snapshot: Snapshot, k: int, members: np.ndarray, estimate: Estimator) -> np.ndarray:
    """The half-widths of the intervals of what `estimate` gives, for the surrogate's error alone.

    They follow from how the shares change when draws of the error are added to the mean. A field stands as a random
    weighted sum of its nodes for each draw, scaled to the field's own spread.
    """
    size, (errors, rough), rng = snapshot.settings.kinds[k].size, _errors(snapshot, k), snapshot.rng()
    weights = np.ones((1, _DRAWS))
    if size > 1:
        usual = snapshot.mean(snapshot.region[:64], k).reshape(-1, size)
        weights = rng.standard_normal((size, _DRAWS))
        weights *= np.sqrt(usual.var(0).mean() / (usual @ weights).var(0).clip(1e-300))

    def with_and_without(X: np.ndarray) -> np.ndarray:
        means = np.vstack([snapshot.mean(X[part], k).reshape(-1, size) @ weights for part in blocks(len(X), size)])
        return np.hstack([means + errors(X).T, means])[..., None]

    most = snapshot.emulator.affordable(k) // (16 * len(members) + 32)
    rows = 2 ** int(np.log2(np.clip(most, _FIRST_ROWS, _ROWS)))
    drawn, shares = np.split(estimate(snapshot.settings.space, members, with_and_without, 2 * _DRAWS, rows, rng), 2)
    # The rough part adds its own variance, which may all go to the inputs that matter.
    return np.sqrt(T95**2 * np.mean((drawn - shares) ** 2, 0) + rough**2 * shares.mean(0).clip(0, 1))


def _errors(snapshot: Snapshot, k: int) -> tuple[Callable[[np.ndarray], np.ndarray], float]:
    """A function from m points to (draws, m) errors that the mean may have; and the share of the variance they lack.

    They are drawn from the posterior at some anchors and kriged from there, as a joint draw at every point is too big.
    What that leaves out is rough, and so barely correlates with any effect.
    """
    posterior, size = snapshot.posterior(k), snapshot.emulator.size
    width = snapshot.response(k).width + _ANCHORS
    found, anchors = accuracy(snapshot, k), snapshot.tensor(snapshot.region[:_ANCHORS])
    with computing(size):
        covariance = posterior.covariance_with(anchors)
        values, vectors = torch.linalg.eigh(covariance(anchors))
        kept = values > 1e-8 * values.max().clamp_min(0)
        normal = anchors.new_tensor(snapshot.rng().standard_normal((int(kept.sum()), _DRAWS)))
        weights = (vectors[:, kept] / values[kept].sqrt()) @ normal * posterior.variance_scale(anchors).mean().sqrt()

    def draw(X: np.ndarray) -> np.ndarray:
        with computing(size):
            return in_chunks(lambda U: covariance(U).T @ weights, snapshot.tensor(X), width).T.cpu().numpy()

    smooth = np.mean(draw(snapshot.region[-_ANCHORS:]) ** 2)
    return draw, float(np.clip((found.error**2 - smooth) / (found.spread**2 or np.inf), 0, 1))

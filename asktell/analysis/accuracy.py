"""From held-out residuals at the runs to the error over the whole region."""

from typing import NamedTuple

import numpy as np

from asktell.analysis.snapshot import Snapshot
from asktell.surrogates.compute import computing, in_chunks


class Evidence(NamedTuple):
    """What one posterior says of its n runs and of m points of the region, in the standardised units of its data."""

    runs: np.ndarray  # (n, D) in length scales
    y: np.ndarray  # (n,)
    residuals: np.ndarray  # (n,) of predictions made without the run
    expected: np.ndarray  # (n,) the variance that the model gives those residuals
    known_noise: np.ndarray  # (n,) variance, NaN where it was inferred
    noise: float
    points: np.ndarray  # (m, D) in length scales
    mean: np.ndarray  # (m,)
    variance: np.ndarray  # (m,)


def gather(snapshot: Snapshot, k: int) -> Evidence:
    posterior, emulator = snapshot.posterior(k), snapshot.emulator
    data, region = posterior.data, snapshot.region
    works = snapshot.works(region, k)
    U = emulator.tensor(snapshot.settings.space.to_unit(region[works] if works.any() else region))
    with computing(emulator.size):
        held_out, scales = posterior.leave_one_out(), posterior.lengthscales
        # A stack's weights are fitted to its members' residuals, so it offers residuals that hold those out too.
        honest = getattr(posterior, "cross_validated_residuals", None)
        residuals = honest() if honest else data.y - held_out.mean
        at_runs = data.X / scales, data.y, residuals, held_out.variance, data.noise
        at_points = U / scales, *(in_chunks(f, U, emulator.size) for f in (posterior.mean, posterior.variance))
    arrays = [np.asarray(part.cpu() if hasattr(part, "cpu") else part) for part in (*at_runs, *at_points)]
    return Evidence(*arrays[:5], float(posterior.noise), *arrays[5:])


def error_and_spread(evidence: Evidence) -> tuple[float, float]:
    ratio = np.mean(evidence.residuals**2 / np.maximum(evidence.expected, 1e-30))
    noise = evidence.noise * np.isnan(evidence.known_noise).mean()
    error = np.sqrt(ratio * (evidence.variance.mean() + noise))
    return float(error), float(np.hypot(evidence.mean.std(), error))

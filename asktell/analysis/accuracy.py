"""From a posterior's held-out errors to its error over the whole region."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from asktell.analysis.snapshot import Snapshot
from asktell.surrogates.compute import computing, in_chunks

_TINY = 1e-30


class Accuracy(NamedTuple):
    """Of one output with n results, in the standardised units of its data."""

    error: float  # root mean square over the region
    spread: float  # the response's standard deviation there
    residuals: np.ndarray  # (n,) of predictions made without the run
    deviations: np.ndarray  # (n,) the standard deviation that the model gives those residuals


def accuracy(snapshot: Snapshot, k: int) -> Accuracy:
    posterior, emulator = snapshot.posterior(k), snapshot.emulator
    data, works = posterior.data, snapshot.works(snapshot.region, k)
    U = snapshot.tensor(snapshot.region[works] if works.any() else snapshot.region)

    def squared_error(U: Tensor) -> Tensor:
        # Inferred noise counts as error, since it may just as well be detail that the runs do not resolve.
        variance = posterior.variance(U) + posterior.noise_at(U) * data.noise.isnan().double().mean()
        return posterior.hardness(U) * variance.clamp_min(_TINY)

    with computing(emulator.size):
        validated = posterior.validated
        if snapshot.settings.space.missing:  # the region is then the runs themselves, where only residuals tell
            square = validated.residuals.square().mean()
        else:
            points, weights = emulator.with_probes(U, [posterior])
            square = weights @ in_chunks(squared_error, points, emulator.size)
        # The mean may vary less than the response, by as much as the error. The results nearby say whether it does.
        near, weights = validated.neighbours(U)
        observed = (weights * (data.y[near] - (weights * data.y[near]).sum(1).mean()).square()).sum(1).mean()
        explained = in_chunks(posterior.mean, U, emulator.size).var(correction=0)
        spread = torch.clamp(observed, explained, explained + square).sqrt()
    residuals, deviations = validated.residuals.cpu().numpy(), validated.expected.sqrt().cpu().numpy()
    return Accuracy(square.sqrt().item(), spread.item(), residuals, deviations)

"""From a posterior's held-out errors to its error over the whole region."""

from typing import NamedTuple

import torch
from torch import Tensor

from asktell.analysis.cautions import left_out
from asktell.analysis.snapshot import Snapshot
from asktell.surrogates.core.compute import blocks, computing, in_chunks
from asktell.surrogates.core.noise import Noise
from asktell.surrogates.core.remembered import sharing

_TINY = 1e-30


class Accuracy(NamedTuple):
    """Of one output in the standardised units of its data."""

    error: float  # root mean square over the region
    spread: float  # the response's standard deviation there
    noise: float  # root mean square over the region
    gappy: bool  # whether most of the error is at nodes that the runs nearby lack
    left_out: float  # the share of the region where runs fail, which none of these covers


def accuracy(snapshot: Snapshot, k: int) -> Accuracy:
    posterior, emulator = snapshot.posterior(k), snapshot.emulator
    data, works = posterior.data, snapshot.success([k]).works(snapshot.region)
    U = snapshot.tensor(snapshot.region[works] if works.any() else snapshot.region)
    # A pool's rows stand for points like them. Those that were run were chosen for being hard, so they must count too.
    tried = U.new_zeros(len(U), dtype=torch.bool)
    stochastic = snapshot.settings.stochastic[k]
    if (snapshot.settings.region is not None or snapshot.settings.space.missing) and not stochastic:
        run = in_chunks(lambda part: torch.cdist(part, data.X, p=1).argmin(1), U, len(data.X))
        tried = (data.X[run] == U).all(1)

    # Unless replicates show it, inferred noise may just as well be detail that the runs do not resolve.
    unproven = 0 if stochastic or Noise(data).replicated else data.noise.isnan().double().mean()

    @sharing()
    def squared_error(U: Tensor) -> Tensor:
        variance = posterior.variance(U) + posterior.noise_at(U) * unproven
        return posterior.variance_scale(U) * variance.clamp_min(_TINY)

    with computing(emulator.size):
        response, few = snapshot.response(k), U[:256]
        square = response.squared_errors_left_out()[run[tried]].sum() / len(U) if tried.any() else U.new_zeros(())
        if not tried.all():
            points, weights = emulator.with_probes(U[~tried], [posterior])
            square = square + (~tried).double().mean() * weights @ in_chunks(squared_error, points, response.width)
        parts = blocks(len(few), 16 * response.size)
        unseen = sum(response.unseen(few[part]).mean(1).sum() for part in parts) / len(few)
        error = (square + unseen).sqrt()
        noise = sum(response.new_runs.noise(U[part]).mean(1).sum() for part in blocks(len(U), 2 * response.width))
        spread = response.spread(U, error).item()
    return Accuracy(error.item(), spread, float(noise / len(U)) ** 0.5, bool(unseen > square), left_out(works))

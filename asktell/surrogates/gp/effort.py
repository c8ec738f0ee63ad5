"""How much work a fit gets, by the number of runs. Each derivative counts as a run."""

import math
from typing import Literal, NamedTuple

from asktell.surrogates.core.state import restart_due

# A light sample has half the chains and smaller batches, for one of many parts of a model. One of tracks has at least
# four chains, as each goes without whole tracks, and there may be few. A wide one of few runs has twice the chains,
# and shorter ones, for a posterior with many modes.
Kind = Literal["sampled", "light", "wide", "tracks", "mode"]

# The growth in runs at which the chains start afresh, as they get stuck in a mode that few runs favoured. A sample that
# started on so many runs gained nothing from doing so before they had doubled.
_RESTART, _LATER_RESTART, _SETTLED = 1.5, 2.0, 64
EARLY_BATCH = 130  # runs
MOST_SOLVED = 5120  # results and derivatives in a factor, which then takes 105 MB for each chain
MOST_MOVED = 2**15  # runs that the steps draw their batches from


class Effort(NamedTuple):
    """For one call of the sampler.

    Attributes:
        chains, kept: How many move, and how many of those make the posterior.
        descent, rate: The steps of Adam, and their length in the priors' scales.
        steps, temperature: The Langevin steps that follow. With none, the chains end at a mode.
        batch: The most runs that a step sees. The first few steps, the `early` ones, see only `EARLY_BATCH`.
        fewest: The steps that any new run earns. With none, the chains wait until they are owed a quarter of all.
        layers, units: The size of the deep kernel that so many runs can support.
    """

    chains: int
    kept: int
    descent: int
    steps: int
    temperature: float = 0.0
    batch: int = 500
    early: int = 0
    fewest: int = 0
    rate: float = 0.28
    layers: int = 3
    units: int = 4

    @property
    def settles(self) -> bool:
        """Whether Adam's rate falls to zero: to end at a mode, or because changing batches make the gradient noisy."""
        return not self.steps or self.early > 0


# From cold, by the most runs that each row serves. A chain costs a factorisation, and a solve at every prediction.
_SAMPLING = {
    250: Effort(12, 9, 80, 70, 1.0, fewest=16, layers=2, units=3),
    1024: Effort(7, 5, 130, 30, 0.5, early=60, fewest=4),
    math.inf: Effort(2, 2, 180, 60, 0.5, early=80),
}
_MODE = {
    250: Effort(5, 1, 60, 0, fewest=16),
    1024: Effort(5, 1, 60, 0, batch=300, early=30),
    math.inf: Effort(3, 1, 60, 0, batch=400, early=30),
}


def from_cold(runs: int, kind: Kind) -> Effort:
    effort = next(effort for most, effort in (_MODE if kind == "mode" else _SAMPLING).items() if runs <= most)
    if kind == "tracks" and effort.chains < 4:
        return effort._replace(chains=4, kept=4, batch=350)
    if kind == "wide" and effort == _SAMPLING[250]:
        return effort._replace(chains=24, kept=12, descent=50, steps=50)
    if kind == "light":
        return effort._replace(chains=max(effort.chains // 2, 2), kept=max(effort.kept // 3, 2), batch=250)
    return effort


def is_approximate(runs: int) -> bool:
    """Whether a sample's posterior turns to Vecchia's approximation."""
    return runs > MOST_SOLVED


def resumed(runs: int, last: int, started: int, kind: Kind) -> Effort | None:
    """For chains that `started` on so many runs and `last` moved on so many; None if they must start again.

    The steps are in proportion to the growth, so that they add up to a cold start's by the time of the next.
    """
    cold, growth = from_cold(runs, kind), _RESTART if kind == "mode" or started < _SETTLED else _LATER_RESTART
    if not started <= last <= runs or restart_due(runs, started, growth) or cold != from_cold(started, kind):
        return None
    whole = cold.descent + cold.steps - cold.early
    owed = max(round(whole * math.log(runs / last) / math.log(growth)), cold.fewest)
    if not cold.fewest and owed < whole // 4:
        owed = 0
    if kind != "mode":
        return cold._replace(descent=0, steps=owed, early=0)
    return cold._replace(descent=owed and max(owed, 16), rate=cold.rate / 3, early=0)

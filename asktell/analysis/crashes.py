"""The probability that a run gives no result, for a question that counts that as its event."""

import numpy as np
import torch
from scipy.special import betaincinv, ndtr
from torch import Tensor

from asktell.analysis.figures import percent
from asktell.analysis.snapshot import Snapshot
from asktell.inference.tails import Tail
from asktell.surrogates.response import Response

_BLUR = 0.1  # of the region's edge for the sampler, in the chance of a result


def _share(count: int, among: int) -> np.ndarray:
    """(3,) and Jeffreys's 95% limits. What has never happened is taken never to."""
    if not count:
        return np.zeros(3)
    return np.append(count / among, betaincinv(count + 0.5, among - count + 0.5, [0.025, 0.975]))


class Crashes:
    """For output `k`: in any region where the runs show that they fail, and elsewhere at random.

    Attributes:
        tails: Points around that region, in rounds of `size`, if there is one.
        seen, note: Whether any run has failed; and a sentence on how they count.
    """

    def __init__(self, snapshot: Snapshot, k: int, size: int, rng: np.random.Generator) -> None:
        table, self._success = snapshot.table, snapshot.success([k])
        rows = table.tried[:, k] & table.finest & ~table.aside.any(1)
        failed, outside = ~snapshot.has_result(k)[rows], self._success.works(table.X[rows])
        self._at_random = _share(int(failed[outside].sum()), int(outside.sum()))
        # The region's size is known no better than the share of the runs that show it.
        self._within = _share(max(int((~outside).sum()), 1), max(len(outside), 1))
        self.tails, self.seen, ways = list[Tail](), not self._success.certain, []
        if self._success.regional:
            self.tails.append(Tail(self, snapshot.response(k), snapshot.settings.space, size, rng))
            self.tails[0].refine(8 * size)
            ways.append("in the region where they have")
        if self._at_random.any():
            ways.append(f"{percent(self._at_random[0])} of the time{' elsewhere' if ways else ''}")
        self.note = f"Runs are taken to fail {', and '.join(ways)}." if ways else "No run has failed so far."

    def margin(self, response: Response, U: Tensor) -> tuple[Tensor, Tensor]:
        """As `Event.margin`, for that region."""
        margin = self._success.at_unit(U) / self._success.safest - 0.5
        return margin, torch.full_like(margin, _BLUR)

    def added_to(self, chances: np.ndarray, event: Tail) -> np.ndarray:
        """(3,) the probability of an `event` or a crash, and its limits, from those `chances` of the event alone."""
        for tail in self.tails:
            margin, std = event.margins(tail.U)
            beside = ndtr(margin / std) if event.noise else margin >= 0
            added = np.exp(tail.log_weights) @ (beside * (tail.margin < 0))
            chances = chances + added * self._within / self._within[0]
        return (chances + (1 - chances) * self._at_random).clip(0, 1)

"""Weighted points where a rare event may happen, by adaptive importance sampling on the surrogate.

The proposals are mixtures of unit normals that close in on the event as its edge is sharpened (Papaioannou, Geyer and
Straub 2019). The first is wide and every point is kept (Cornuet et al. 2012), so that a second region is not lost.
"""

from typing import Protocol

import numpy as np
import torch
from scipy.special import log_ndtr, logsumexp
from torch import Tensor

from asktell.inference.scores import clusters, effective_size, log_prior, normal_scores, resampled, squared_distances
from asktell.space import Space
from asktell.surrogates.core.compute import blocks
from asktell.surrogates.core.remembered import sharing
from asktell.surrogates.response import Response

INFLATION = 2.0  # the factor on `std` by which the event may yet happen where the mean says that it does not
_ROUNDS = 9
_EFFECTIVE = 60  # points that a proposal must rest on
_CENTRES = 12
_WIDTHS = (1.0, 1.0, 1.8, 2.8)  # of the first proposal's parts


def _log_density(Z: np.ndarray, parts: np.ndarray) -> np.ndarray:
    counts, widths, centres = parts[:, 0], parts[:, 1], parts[:, 2:]
    logs = np.log(counts) - Z.shape[1] * np.log(widths) - squared_distances(Z, centres) / (2 * widths**2)
    return torch.from_numpy(logs).logsumexp(1).numpy()  # SciPy's takes several times as long


class Edge(Protocol):
    """An `Event`, or whatever else has a `margin` like its."""

    def margin(self, response: Response, U: Tensor) -> tuple[Tensor, Tensor]: ...


class Tail:
    """Points drawn around `event`, in `rounds` of `size` each.

    Attributes:
        scores, U: (m, d) the points' independent normal scores, and their (m, D) unit coordinates.
        margin, std: (m,) as `Event.margin` gives them; with `noise`, `std` is that of a new run.
        log_weights: (m,) whose exponentials, summed over the points in an event, estimate its probability.
    """

    def __init__(
        self, event: Edge, response: Response, space: Space, size: int, rng: np.random.Generator, noise: bool = False
    ) -> None:
        self._event, self._response, self._space, self._rng, self.noise = event, response, space, rng, noise
        self.scores, self.U = np.zeros((0, space.dimension)), np.zeros((0, space.width))
        self.margin, self.std, self._allowed = np.zeros(0), np.zeros(0), np.zeros(0, bool)
        self._parts = np.zeros((0, space.dimension + 2))  # each normal's count of points, its width and its centre
        self._log_density = np.zeros(0)  # of all the proposals together, times their counts
        self._draw(np.zeros((len(_WIDTHS), space.dimension)), np.array(_WIDTHS), np.ones(len(_WIDTHS)), 2 * size)
        for _ in range(_ROUNDS):
            if not self.refine(size):
                break

    def refine(self, size: int) -> bool:
        """Draw `size` more points around the best so far. Returns whether the event's edge had to be smoothed."""
        log_weights = self.log_weights
        for bandwidth in (0.0, *np.geomspace(1e-3, 1e7, 41)):
            target = log_weights + log_ndtr(-self.margin / np.hypot(INFLATION * self.std, bandwidth))
            if effective_size(target) >= _EFFECTIVE:
                break
        groups = clusters(self.scores[resampled(target, 1000, self._rng)], _CENTRES, self._rng)
        centres, sizes = np.array([group.mean(0) for group in groups]), np.sqrt([len(group) for group in groups])
        self._draw(centres, np.ones(len(groups)), sizes, size)
        return bandwidth > 0

    def _draw(self, centres: np.ndarray, widths: np.ndarray, shares: np.ndarray, size: int) -> None:
        part = resampled(np.log(shares), size, self._rng)
        scores = centres[part] + widths[part, None] * normal_scores(size, self._space.dimension, self._rng)
        X = self._space.from_scores(scores)
        margin, std = self.margins(U := self._space.to_unit(X))
        counts = np.bincount(part, minlength=len(widths))
        self._parts = np.vstack([self._parts, new := np.column_stack([counts, widths, centres])[counts > 0]])
        earlier = np.logaddexp(self._log_density, _log_density(self.scores, new))
        self._log_density = np.append(earlier, _log_density(scores, self._parts))
        self.scores, self.U = np.vstack([self.scores, scores]), np.vstack([self.U, U])
        self.margin, self.std = np.append(self.margin, margin), np.append(self.std, std)
        self._allowed = np.append(self._allowed, self._space.feasible(X))
        self.log_weights = self._weighed()

    def margins(self, U: np.ndarray) -> np.ndarray:
        """(2, m) `Event.margin`, a few points at a time."""
        response, found = self._response, []
        for part in blocks(len(U), 4 * response.width):
            with sharing():
                margin, std = self._event.margin(response, points := response.data.X.new_tensor(U[part]))
                if self.noise:
                    std = std.hypot(response.new_runs.noise(points).amax(1).sqrt())
                found.append(torch.stack([margin, std]))
        return torch.cat(found, 1).cpu().numpy()

    def _weighed(self) -> np.ndarray:
        found = log_prior(self.scores) - self._log_density
        if self._allowed.all():
            return found
        return np.where(self._allowed, found - logsumexp(found[self._allowed]) + logsumexp(found), -1e300)

    def uncertain(self, n: int) -> tuple[np.ndarray, np.ndarray]:
        """Up to `n` rows that may lie on either side of the event's edge, and the probability that each stands for."""
        log_weights = self.log_weights
        wanted = log_weights + log_ndtr(-np.abs(self.margin) / (INFLATION * self.std)).clip(-1e5)
        wanted -= logsumexp(wanted)
        rows, counts = np.unique(resampled(wanted, n, self._rng), return_counts=True)
        return rows, counts / n * np.exp(np.minimum(log_weights[rows] - wanted[rows], 0))

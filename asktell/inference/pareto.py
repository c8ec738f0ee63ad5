"""Several objectives as the surrogate predicts them, and the region that a Pareto front leaves to be won."""

from collections.abc import Mapping, Sequence

import moocore
import numpy as np
import torch
from torch import Tensor

from asktell.inference.events import Bounds, limits_of
from asktell.inference.robust import Problem, Statistic
from asktell.inference.search import Found, Judge
from asktell.inference.tails import INFLATION
from asktell.study import Settings
from asktell.surrogates.core.compute import in_chunks
from asktell.surrogates.core.remembered import sharing
from asktell.surrogates.response import Response

_CERTAIN, _RANDOM = (200, 60), (48, 12)  # the points of a front, and the generations that find them; limits on time


class Objectives:
    """Outputs to make "min" or "max", as losses: standardised, and negated where more is better.

    Attributes:
        responses, signs: Of each of the k objectives.
        reference: (k,) the worst loss of interest, or infinity.
    """

    def __init__(
        self,
        directions: Mapping[str, str],
        bounds: Bounds | None,
        reference: Mapping[str, float] | None,
        settings: Settings,
        responses: Sequence[Response | None],
    ) -> None:
        found = [responses[settings.output_index(name, "the objectives")] for name in directions]
        self.responses = [response for response in found if response]
        self.signs = np.array([-1.0 if direction == "max" else 1.0 for direction in directions.values()])
        self._space, self._limits, worst = settings.space, limits_of(bounds, settings, responses), reference or {}
        self.reference = np.array(
            [
                sign * response.data.standardised(worst[name]) if name in worst else np.inf
                for name, sign, response in zip(directions, self.signs, self.responses, strict=True)
            ]
        )

    def losses(self, U: Tensor) -> Tensor:
        """(m, k) at unit points."""
        return torch.cat([response.fitted(U) for response in self.responses], 1) * U.new_tensor(self.signs)

    def judge(self, X: np.ndarray) -> Found:
        """At points in the user's units. To be worse than the reference counts as breaking a limit."""

        def columns(U: Tensor) -> Tensor:
            with sharing():
                excess = [-event.margins(response, response.fitted(U)).amin(1) for event, response in self._limits]
                return torch.column_stack([self.losses(U), *excess])

        data = self.responses[0].data
        width = sum(each.width for each in (*self.responses, *(response for _, response in self._limits)))
        found = in_chunks(columns, data.X.new_tensor(self._space.to_unit(X)), width).cpu().numpy()
        losses, excess = np.hsplit(found, [len(self.signs)])
        return Found(X, losses, np.hstack([excess, (losses - self.reference)[:, np.isfinite(self.reference)]]))


class Tradeoff:
    """To make several `objectives` least within the limits of a `problem`, and no worse than the (k,) `reference`."""

    def __init__(self, objectives: list[Statistic], problem: Problem, reference: np.ndarray) -> None:
        self.objectives, self.problem, self._reference = objectives, problem, reference
        self.is_random = any(each.is_random for each in (*objectives, *problem.limits))

    def _found(self, X: np.ndarray, losses: np.ndarray, excess: np.ndarray) -> Found:
        """The losses are standardised, so that an output in logarithms counts by its ratios."""
        both = np.vstack([losses, self._reference])
        for column, objective in zip(both.T, self.objectives, strict=True):
            data, sign = objective.response.data, objective.sign
            column[:] = (sign * np.log(np.abs(column).clip(1e-300)) if data.log else column) / data.scale
        return Found(X, both[:-1], np.hstack([excess, (both[:-1] - both[-1])[:, np.isfinite(self._reference)]]))

    def judge(self, X: np.ndarray) -> Found:
        losses = np.column_stack([each.at(X, std=False).value for each in self.objectives])
        return self._found(X, losses, self.problem.excess(X))

    def hopeful(self, X: np.ndarray) -> Found:
        """With each statistic as good as our own error leaves possible."""
        estimates = [each.at(X) for each in (*self.objectives, *self.problem.limits)]
        values = np.column_stack([each.value - INFLATION * each.std for each in estimates])
        return self._found(X, *np.hsplit(values, [len(self.objectives)]))

    def evolved(self, judge: Judge, runs: np.ndarray, size: int, generations: int) -> Found:
        search = self.problem.search
        return search.evolved(judge, judge(search.starts(8 * size, runs[-4 * size :])), size, generations)

    def front(self, runs: np.ndarray) -> np.ndarray:
        """(m, d) choices, in order of the first objective. A rough search shows where the samples should lie."""
        if not self.is_random:
            front = self.evolved(self.judge, runs, *_CERTAIN).front()
        else:
            rough = self.evolved(self.judge, runs, _RANDOM[0] // 2, _RANDOM[1])
            for each in (*self.objectives, *self.problem.limits):
                each.focus(rough.X, 1024, 256, sure=self.problem.sure and each in self.problem.limits)
            front = self.problem.search.evolved(self.judge, self.judge(rough.X), *_RANDOM).front()
        return front.X[front.losses[:, 0].argsort(kind="stable")]


def boxes(losses: np.ndarray, reference: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Disjoint boxes that fill the region below the (k,) `reference` which none of the (n, k) `losses` dominates.

    Gives (l, k) rising levels, of which the first stands for −∞, and the (b, k) rows of the boxes' low and high
    corners in them. There is a box for each local upper bound (Lacour, Klamroth and Fonseca 2017).
    """
    front = losses[(losses < reference).all(1)]
    front = front[moocore.is_nondominated(front)] if len(front) else front
    (n, k), axes = front.shape, np.arange(len(reference))
    ranks = 1 + front.argsort(0, kind="stable").argsort(0)  # which also breaks ties
    defining = (n + 1) * np.eye(k, dtype=np.int64)[None]  # [b, j] is the point that sets bound b along the axis j
    for point in ranks:
        cut = (point < defining[:, axes, axes]).all(1)
        parts = [defining[~cut]]
        for j in axes:
            parts.append(defining[cut][point[j] > np.delete(defining[cut, :, j], j, 1).max(1)])
            parts[-1][:, j] = point
        defining = np.concatenate(parts)
    levels = np.vstack([np.full(k, -np.inf), np.sort(front, 0), reference])
    return levels, np.triu(defining, 1).max(1), defining[:, axes, axes]

"""The mean or a quantile of an output over the inputs that have distributions, as a function of those that are chosen.

Every choice is judged on the same weighted points (common random numbers), so a search sees a smooth function.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import logsumexp, ndtr, ndtri
from torch import Tensor

from asktell.errors import InputError
from asktell.inference.events import Event
from asktell.inference.scores import normal_scores
from asktell.inference.search import Found, Search
from asktell.space import Space
from asktell.surrogates.core.compute import blocks
from asktell.surrogates.core.remembered import sharing
from asktell.surrogates.response import Response

SURE = 1.645  # standard deviations of our own error that a limit on a chance allows for: the one-sided 95% level
_INSIDE = 1e-6  # of an output's spread: an optimum on a bound stays this far within it, which rounding cannot undo
_FEW = 128  # points for each choice in a wide search; a limit on time


def chosen_inputs(space: Space) -> np.ndarray:
    """(d,) the inputs that are ranges or plain choices, and not distributions or the fidelity."""
    chosen = ~space.region.weighted & (np.arange(space.dimension) != space.level_input)
    if not chosen.any():
        raise InputError("Every input has a distribution, so there is nothing to choose. Give some a range instead.")
    for first, second in space.correlation:
        if chosen[space.names.index(first)] != chosen[space.names.index(second)]:
            raise InputError(
                f"{first} and {second} are correlated, but one is a range, which is chosen. Give it a distribution, "
                "or leave out their correlation."
            )
    free = chosen & [item.levels != 1 for item in space.region.inputs]
    if (space.region.linear.A[:, free].any(1) & space.region.linear.A[:, space.region.weighted].any(1)).any():
        raise InputError(
            "A constraint ties a range, which is chosen, to a distribution, so the choice would change what nature "
            "draws. Make that sum an output, and bound it by subject_to and risk."
        )
    return chosen


class Sample(NamedTuple):
    """(n, d + 1) normal `scores` of the inputs and of a run's noise, and (n,) `weights` that sum to one."""

    scores: np.ndarray
    weights: np.ndarray


class Estimate(NamedTuple):
    """For m choices at n points each: (m, n, D) `U`, and (m, n) `losses`, their `stds` and the points' `weights`.

    The statistic's (m,) `value` rests on the losses by their `parts`. The constraints rule out the share `ruled_out`.
    """

    U: np.ndarray
    losses: np.ndarray
    stds: np.ndarray
    weights: np.ndarray
    parts: np.ndarray
    value: np.ndarray
    ruled_out: np.ndarray

    @property
    def std(self) -> np.ndarray:
        """(m,) at its largest, when the errors at all the points go together."""
        return (self.parts * self.stds).sum(1)


class Statistic:
    """The mean of a loss, or its quantile at `share`.

    The loss is `sign` times the response, in the user's units; or with an `event`, how far within that the response
    is, standardised. With `noise` it is that of a run, and its error includes that of the noise's size and shape.
    """

    def __init__(
        self,
        response: Response,
        space: Space,
        rng: np.random.Generator,
        *,
        share: float | None,
        sign: int = 1,
        event: Event | None = None,
        noise: bool = False,
    ) -> None:
        self.response, self.share, self.event = response, share, event
        self._space, self._rng, self.sign, self.noise = space, rng, sign, noise
        self._random = np.append(space.region.weighted, noise)
        self.is_random, self._aim = bool(self._random.any()), 0.0 if share is None else float(ndtri(share))
        self.sample = self.whole = self._drawn(_FEW, np.zeros(len(self._random)))

    def _drawn(self, n: int, centre: np.ndarray) -> Sample:
        """For a quantile, by importance sampling: from the distributions, from wider ones, and around the `centre`."""
        if not self.is_random:
            return Sample(np.zeros((1, len(centre))), np.ones(1))
        count = int(self._random.sum())
        wide = math.sqrt(1 + self._aim**2 / count)  # so that the usual distance from the middle reaches the quantile
        shifted = [(1.0, centre[self._random])] * 2 if centre.any() else []
        parts = [(1.0, 0.0), (wide, 0.0), *shifted] if self._aim else [(1.0, 0.0)]
        Z = np.vstack([middle + width * normal_scores(n // len(parts), count, self._rng) for width, middle in parts])
        densities = [-np.square((Z - middle) / width).sum(1) / 2 - count * math.log(width) for width, middle in parts]
        weights, scores = np.exp(densities[0] - logsumexp(densities, 0)), np.zeros((n, len(centre)))
        scores[:, self._random] = Z
        return Sample(scores, weights / weights.sum())

    def at(self, X: np.ndarray, sample: Sample | None = None, *, std: bool = True) -> Estimate:
        """For the (m, d) choices `X`, on the present `sample` unless another is given.

        Without `std`, the surrogate's error is left out of `stds`.
        """
        space, (scores, weights) = self._space, sample or self.sample
        drawn, random = space.from_scores(scores[:, :-1]), self._random[:-1]
        U = np.where(random[space.owner], space.to_unit(drawn), space.to_unit(X)[:, None])
        weights, kept = np.tile(weights, (len(X), 1)), np.ones(len(X))
        if space.constrained and random.any():
            feasible = space.feasible(np.where(random, drawn, X[:, None]).reshape(-1, space.dimension))
            weights = weights * feasible.reshape(weights.shape) + 1e-300
            weights /= (kept := weights.sum(1))[:, None]
        rows = np.column_stack([U.reshape(-1, space.width), np.tile(scores[:, -1], len(X))])
        data = self.response.data
        chunks = [data.X.new_tensor(rows[part]) for part in blocks(len(rows), 8 * self.response.width)]
        found = torch.cat([self._losses(chunk[:, :-1], chunk[:, -1], std) for chunk in chunks], 1)
        losses, stds = found.cpu().numpy().reshape(2, *weights.shape)
        parts, counted = self._parts(losses, weights)
        return Estimate(U, losses, stds, weights, parts, (counted * losses).sum(1), 1 - kept)

    def risks(self, X: np.ndarray, *, std: bool = False) -> np.ndarray:
        """(m,) the chance of the event at each choice, averaged over the noise's error and with `std` our own."""
        estimate = self.at(X, self.whole, std=std)
        chances = ndtr(estimate.losses / estimate.stds.clip(1e-100)) if self.noise or std else estimate.losses > 0
        return (estimate.weights * chances).sum(1)

    @property
    def allowance(self) -> float:
        """Standard deviations of our own error that a limit allows for. If nothing is random, it is all the risk."""
        return SURE if self.is_random else max(SURE, self._aim)

    def _losses(self, U: Tensor, scores: Tensor, std: bool) -> Tensor:
        response = self.response
        with sharing():
            fitted = response.fitted(U)
            variance = response.variance(U) if std else torch.zeros_like(fitted)
            if self.noise:
                draws = response.new_runs.noise_draws(U, scores[None], np.random.default_rng(0))[0]
                cautious, error = response.new_runs.cautious_noise(U, scores, draws)
                fitted = fitted + (cautious if self.event else draws)
                variance = variance + error.square()
            if self.event:
                margin, node = self.event.margins(response, fitted).min(1, keepdim=True)
                losses, stds = -margin, variance.gather(1, node).sqrt()
            else:
                losses = self.sign * (response.new_runs.results if self.noise else response.value_of)(fitted)
                stds = response.data.scale * variance.sqrt() * (response.value_of(fitted) if response.data.log else 1)
        return torch.stack([losses[:, 0], stds[:, 0]])

    def _parts(self, losses: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """(2, m, n) A quantile is a weighted mean of the losses near it (after Harrell and Davis 1982).

        The second weights give the value. A limit's are all just beyond the quantile, or a mean across a jump in the
        loss would pass a chance that is too high.
        """
        if self.share is None or losses.shape[1] == 1:
            return np.array([weights, weights])
        order = losses.argsort(1)
        below = np.take_along_axis(weights, order, 1).cumsum(1).clip(0, 1)[:, :-1]
        beyond = (ndtri(below) - self._aim) * math.sqrt(losses.shape[1])
        reached = np.array([ndtr(beyond), (2 * beyond).clip(0, 1) if self.event else ndtr(beyond)])
        return np.take_along_axis(np.diff(reached, prepend=0, append=1), order.argsort(1)[None], 2)

    def focus(self, X: np.ndarray, many: int, few: int, *, sure: bool = False) -> None:
        """Make a `whole` sample of `many` points, and one of a `few` that is all but as good near the (m, d) choices.

        If `sure`, the quantile moves up by as much as the error of integration may be.
        """
        if self.share is None or not self.is_random:
            self.sample, self.whole = (self._drawn(n, 0 * self.sample.scores[0]) for n in (few, many))
            return
        self._aim = float(ndtri(self.share))
        self.whole = self._drawn(many, centre := self.at(X, std=False).parts.mean(0) @ self.sample.scores)
        if len(X) > 1:  # no strata suit them all
            self.sample = self._drawn(few, centre)
        found = self.at(X[[len(X) // 2]], self.sample if len(X) > 1 else self.whole, std=False)
        order, weights = found.losses[0].argsort(), found.weights[0]
        if len(X) == 1:
            # Strata of the loss, narrowest around the quantile, each stood for by the point in its middle.
            shares = ndtri(np.arange(1, few // 2 + 1) / (few // 2 + 1))
            edges = np.concatenate([[0], np.sort(ndtr(np.append(shares, self._aim + shares / 3))), [1]])
            rows = order[weights[order].cumsum().searchsorted((edges[1:] + edges[:-1]) / 2).clip(max=many - 1)]
            self.sample = Sample(self.whole.scores[rows], np.diff(edges))
        if sure:
            beyond = found.losses[0] > found.value[0]
            error = np.linalg.norm(weights * (beyond - weights @ beyond))
            self._aim = float(ndtri(self.share + min(SURE * error, (1 - self.share) / 2)))


class Problem:
    """To make the `objective` least while each of the `limits` stays at or below zero; if `sure`, beyond our error."""

    def __init__(self, objective: Statistic, limits: Sequence[Statistic], sure: bool, search: Search) -> None:
        self.objective, self.limits, self.sure, self.search = objective, limits, sure, search

    def judge(self, X: np.ndarray) -> Found:
        return Found(X, self.objective.at(X, std=False).value[:, None], self.excess(X))

    def excess(self, X: np.ndarray) -> np.ndarray:
        """(m, j) over each limit."""
        excess = np.empty((len(X), len(self.limits)))
        for column, limit in zip(excess.T, self.limits, strict=True):
            found = limit.at(X, std=self.sure)
            column[:] = found.value + limit.allowance * found.std + _INSIDE
        return excess

    def surveyed(self, runs: np.ndarray) -> tuple[Found, Found]:
        """Choices all over the space and at some `runs`, and the best that evolve from them."""
        cheap = not any(each.is_random for each in (self.objective, *self.limits))
        count, size, generations = (4096, 64, 40) if cheap else (128, 12, 4 + 2 * int(self.search.free.sum()))
        first = self.judge(self.search.starts(count, runs[self.search.rng.permutation(len(runs))[: count // 4]]))
        return first, self.search.evolved(self.judge, first, size, min(generations, 40))

    def focus(self, x: np.ndarray, many: int, few: int) -> None:
        self.objective.focus(x, many, few)
        for limit in self.limits:
            limit.focus(x, many, few, sure=self.sure)

    def solved(self, runs: np.ndarray) -> tuple[Found, float]:
        """The best choice, and how much of its loss is due to being `sure`.

        Each round samples around the last one, and searches again on that sample.
        """
        first, best = self.surveyed(runs)
        scale = float(np.ptp(first.losses)) or 1.0
        # A statistic of a sample is good to about 1e-3, and has kinks on which a finer search would spend its time.
        tolerance = 1e-5 if any(each.is_random for each in (self.objective, *self.limits)) else 1e-9
        for many, few, generations in (2**12, _FEW, 4), (2**14, 512, 0), (2**15, 1024, 0):
            self.focus(best.X[:1], many, few)
            best = self.search.evolved(self.judge, self.judge(best.X), len(best.X), generations)
            best = best.joined(self.search.polished(self.judge, best.best(1), scale, tolerance)).best(4)
        best = best.best(1)
        if not self.sure or best.violation[0]:
            return best, 0.0
        judge, cheaper = (
            Problem(self.objective, self.limits, False, self.search).judge,
            first.only(first.losses[:, 0] < best.losses[0, 0]),
        )
        bold = self.search.evolved(judge, judge(np.concatenate([best.X, cheaper.best(8).X])), 4, 2)
        return best, max(
            best.losses[0, 0] - self.search.polished(judge, bold.best(1), scale, tolerance).losses[0, 0], 0.0
        )

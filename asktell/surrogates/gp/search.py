"""The search for a GP's posterior mode. Searches on models of one form are a batch, whichever output they serve."""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from asktell.surrogates.base import Data
from asktell.surrogates.compute import on_every_core
from asktell.surrogates.gp.descent import Losses, descend
from asktell.surrogates.gp.likelihood import Runs, is_tied, loss
from asktell.surrogates.gp.model import Model
from asktell.surrogates.together import pooled

_BATCH_ELEMENTS = 2**19  # beyond this, a batch leaves the cache and is slower than a loop
_WORTH_A_CORE = 4  # searches

Found = tuple[np.ndarray, np.ndarray]


class _Request(NamedTuple):
    model: Model
    runs: list[Runs]
    starts: np.ndarray
    steps: int
    tied: bool


def search(model: Model, data: Data, starts: Sequence[np.ndarray], steps: int, seen: np.ndarray | None = None) -> Found:
    """The lowest loss from each of B starts, and its vector. Each sees its row of the (B, n) mask, or every run."""
    if seen is None:
        runs = [Runs.to_search(data, model)] * len(starts)
    else:
        runs = [Runs.to_search(data.subset(rows), model) for rows in seen]
    tied = is_tied(model, data)
    return pooled(_serve, (model.form(), tied), _Request(model, runs, np.array(starts), steps, tied))


def optimise(model: Model, data: Data, starts: Sequence[np.ndarray], steps: int) -> float:
    """Descend from each start, load the best vector seen, and return its loss."""
    values, vectors = search(model, data, starts, steps)
    if not math.isfinite(values.min()):
        raise ArithmeticError("the likelihood is not finite")
    model.load(vectors[values.argmin()])
    return float(values.min())


def sharpen(model: Model, data: Data) -> None:
    """Drop the blur, and fit the nugget and σ² again with the rest held."""
    model.blur, low, high = 0.0, model.low, model.high
    model.low, model.high = (np.concatenate([limits[:2], model.vector[2:]]) for limits in (low, high))
    try:
        optimise(model, data, [model.vector], steps=12)
    finally:
        model.low, model.high = low, high


def _serve(requests: list[_Request]) -> list[Found]:
    """A large batch is mostly arithmetic, which two cores can share."""
    half = len(requests) // 2
    if sum(len(request.starts) for request in requests[:half]) < _WORTH_A_CORE:
        return _search_all(requests)
    return [found for part in on_every_core(_search_all, [requests[:half], requests[half:]]) for found in part]


def _search_all(requests: list[_Request]) -> list[Found]:
    model, tied, counts = requests[0].model, requests[0].tied, [len(request.starts) for request in requests]
    each, held = [runs for request in requests for runs in request.runs], model.vector

    @lru_cache(len(each))
    def runs(searches: tuple[int, ...]) -> Runs:
        return Runs.stacked([each[k] for k in searches])

    def losses(vectors: np.ndarray, searches: list[int]) -> Found:
        if len(searches) == 1:
            return loss(model, vectors[0], each[searches[0]], tied)
        return loss(model, vectors, runs(tuple(searches)), tied)

    size = max(len(runs.y) for runs in each) if model.batched else math.inf
    starts, steps = np.vstack([r.starts for r in requests]), np.repeat([r.steps for r in requests], counts)
    found = descend(in_batches(losses, size), starts, model.low, model.high, steps)
    model.load(held)
    return list(zip(*(np.split(part, np.cumsum(counts)[:-1]) for part in found), strict=True))


def in_batches(losses: Callable[[np.ndarray, list[int]], Any], runs: float) -> Losses:
    """`losses`, for as many searches at a time as suits so many `runs`. One that cannot be evaluated gets NaN."""

    def batched(vectors: np.ndarray, searches: list[int], most: int = max(1, int(_BATCH_ELEMENTS / runs**2))) -> Found:
        values, gradients = np.full(len(vectors), math.nan), np.zeros_like(vectors)
        for rows in (slice(first, first + most) for first in range(0, len(vectors), most)):
            try:
                values[rows], gradients[rows] = losses(vectors[rows], searches[rows])
            except ArithmeticError:
                if len(searches[rows]) > 1:
                    values[rows], gradients[rows] = batched(vectors[rows], searches[rows], 1)
        return values, gradients

    return batched

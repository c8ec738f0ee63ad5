"""When to start cold or warm, and on how many of the runs."""

from contextlib import suppress
from typing import Any

import numpy as np

from asktell.surrogates.base import Data
from asktell.surrogates.gp.model import Model
from asktell.surrogates.gp.posterior import GPPosterior

COLD_RUNS = 300  # a search from cold sees at most this many runs
_WARM_RUNS = 1000  # and its refinement this many
_GROWTH = 1.4  # warm starts get stuck, so start from cold too whenever the data have grown by this factor
_SUSPICIOUS_NOISE = 1e-4  # of the variance of the response
_WORTH_A_SEARCH = 1.025  # after less growth than this, the hyperparameters stand


def restart_due(runs: int, last: int) -> bool:
    return not last <= runs < _GROWTH * last


def fit_model(model: Model, data: Data, restart: bool | None = None, thorough: bool = True) -> GPPosterior:
    """Fit `model`'s hyperparameters, from `data.warm` if that suits it, and condition on all the runs.

    `restart` says whether to search from cold as well; by default, when that is due. A `thorough` search that
    explains the response as noise tries again from short length scales, as a wiggly response looks the same from afar.
    """
    n = len(data.y)
    warm, restarted, searched = _read_state(data.warm, model)
    if n < 3 or not data.y.any():
        model.load(np.concatenate([[-np.inf], model.start[1:]]))
        return GPPosterior(model, data)
    if warm is None or (restart_due(n, restarted) if restart is None else restart):
        few = sample(data, COLD_RUNS)
        loss = model.optimise(few, [model.start] if warm is None else [model.start, warm], steps=80)
        if thorough and model.unexplained(few) > _SUSPICIOUS_NOISE:
            first = model.vector
            if model.optimise(few, [model.wiggly_start], steps=60) > loss:
                model.load(first)
        restarted, searched = n, min(n, COLD_RUNS)
        stale = n >= _WORTH_A_SEARCH * searched
    else:
        model.load(warm)
        stale = not searched < n < _WORTH_A_SEARCH * searched
    if stale:
        model.optimise(sample(data, _WARM_RUNS), [model.vector], steps=25 if n <= COLD_RUNS else 15)
        searched = n
    posterior = GPPosterior(model, data)
    posterior.state = {"vector": model.vector.tolist(), "restarted": restarted, "searched": searched}
    return posterior


def sample(data: Data, most: int) -> Data:
    """At most `most` of the runs, at random."""
    if len(data.y) <= most:
        return data
    return data.subset(np.sort(np.random.default_rng(data.seed).permutation(len(data.y))[:most]))


def _read_state(state: Any, model: Model) -> tuple[np.ndarray | None, int, int]:
    """The earlier hyperparameters, if they are for such a model, and the runs at their last restart and search."""
    with suppress(KeyError, TypeError, ValueError):
        vector = np.array(state["vector"], dtype=float)
        if vector.shape == model.start.shape and np.isfinite(vector).all():
            return vector, int(state["restarted"]), int(state["searched"])
    return None, 0, 0

"""When to start cold or warm, and on how many of the runs."""

from typing import Any

import numpy as np

from asktell.surrogates.base import Data
from asktell.surrogates.gp.model import Model
from asktell.surrogates.gp.posterior import GPPosterior

COLD_RUNS = 300  # a search from cold sees at most this many runs
_WARM_RUNS = 1000  # and its refinement this many
_GROWTH = 1.4  # warm starts get stuck, so start from cold too whenever the data have grown by this factor


def fit_model(model: Model, data: Data) -> GPPosterior:
    """Fit `model`'s hyperparameters to `data`, from `data.warm` if that suits it, and condition on all the runs."""
    n = len(data.y)
    warm, restarted = _read_state(data.warm, model)
    if n >= 3 and data.y.any():
        starts = [] if warm is None else [warm]
        if not restarted <= n < _GROWTH * restarted:
            model.optimise(sample(data, COLD_RUNS), [model.start, *starts], steps=100)
            starts, restarted = [model.vector] * (n > COLD_RUNS), n
        if starts:
            model.optimise(sample(data, _WARM_RUNS), starts, steps=30 if n <= COLD_RUNS else 15)
    else:
        model.load(np.concatenate([[-np.inf], model.start[1:]]))
    posterior = GPPosterior(model, data)
    posterior.state = {"vector": model.vector.tolist(), "restarted": restarted}
    return posterior


def sample(data: Data, most: int) -> Data:
    """At most `most` of the runs, at random."""
    if len(data.y) <= most:
        return data
    return data.subset(np.sort(np.random.default_rng(data.seed).permutation(len(data.y))[:most]))


def _read_state(state: Any, model: Model) -> tuple[np.ndarray | None, int]:
    """The earlier hyperparameters and the number of runs at their last cold start, if `state` is for such a model."""
    try:
        vector, restarted = np.array(state["vector"], dtype=float), int(state["restarted"])
    except (KeyError, TypeError, ValueError):
        return None, 0
    return (vector, restarted) if vector.shape == model.start.shape and np.isfinite(vector).all() else (None, 0)

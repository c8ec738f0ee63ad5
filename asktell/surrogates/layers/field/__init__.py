"""A curve or a field as scalar fits.

`components` expands the results in principal components. Where a peak or a front moves, `alignment` first finds `warps`
of the coordinates that hold it still. Held-out errors weigh the two models, and `response` blends them.
"""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import msgspec
import torch
from torch import Tensor

from asktell.surrogates.core.data import Data
from asktell.surrogates.core.noise import Noise
from asktell.surrogates.core.posterior import Surrogate
from asktell.surrogates.core.state import decoded, encoded, restart_due
from asktell.surrogates.layers.extrapolation import Unexplored
from asktell.surrogates.layers.field.alignment import align, can_align
from asktell.surrogates.layers.field.components import Components
from asktell.surrogates.layers.field.gaps import Results, relevance_of
from asktell.surrogates.layers.field.groups import blend_weights
from asktell.surrogates.layers.field.response import FieldPosterior, FieldResponse, Model

_IN_CONTENTION = 1.4  # a model's error over the best one's, past which any weight that it got would be by chance


class _State(msgspec.Struct):
    """The runs at the last cold start, how much each input matters, and the states of the models in contention."""

    started: int = 0
    relevance: list[float] = []
    models: dict[str, Any] = {}


def fit_field(data: Data, results: Results, surrogate: Surrogate | None, unexplored: Unexplored) -> FieldResponse:
    """`data` gives the runs and the warm start, and `results` their standardised fields.

    A `surrogate` takes the leading components from the groups.
    """
    warm, stated, n = decoded(data.warm, _State) or _State(), data.noise, len(data.y)
    data = replace(data, noise=_noise_of_scores(data, results.values.shape[1]), region=unexplored.region)
    cold, ordered = restart_due(n, warm.started), results.ordered and can_align(data, results.shape)
    models: dict[str, Model] = {}
    relevance = warm.relevance
    if cold or "plain" in warm.models or not ordered:
        filled = results.filled(data.X * relevance_of(data.X, relevance))
        models["plain"] = plain = Components(data, filled, None, warm.models.get("plain"))
        relevance = plain.relevance()
    if ordered and (cold or "aligned" in warm.models) and ("plain" not in models or models["plain"].error > 1e-3):
        with suppress(ArithmeticError):
            models["aligned"] = align(data, results, relevance, warm.models.get("aligned"), cold)
    if not models:
        return fit_field(replace(data, noise=stated, warm=None), results, surrogate, unexplored)

    least = min(model.error for model in models.values())
    kept = {name: model for name, model in models.items() if model.error <= _IN_CONTENTION * least}
    weights = _weights(kept, results)
    if surrogate is not None:
        name = max(weights, key=weights.__getitem__)
        models[name].fit_leading(surrogate)
        weights = {name: 1.0}
    posterior = FieldPosterior(
        replace(data, noise=stated), [(w, models[name]) for name, w in weights.items() if w], results
    )
    states = {name: model.state for name, model in kept.items()}
    posterior.state = encoded(_State(n if cold else warm.started, relevance, states))
    return FieldResponse(posterior, results, unexplored)


def _noise_of_scores(data: Data, nodes: int) -> Tensor:
    """(n,) Noise that is independent from node to node is shared evenly among as many components.

    But a run with most of the study's noise shapes the components itself, and may have all of its noise in any one.
    """
    declared = Noise(data).declared
    return data.noise * (declared / declared.sum().clamp_min(1e-300) - 1 / len(declared)).clamp_min(1 / nodes)


def _weights(models: dict[str, Model], results: Results) -> dict[str, float]:
    if len(models) == 1:
        return dict.fromkeys(models, 1.0)
    residuals = torch.stack([results.masked(model.residuals()).flatten() for model in models.values()], 1)
    return dict(zip(models, blend_weights(residuals).tolist(), strict=True))

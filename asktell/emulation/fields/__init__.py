"""A curve or a field as scalar fits.

`components` expands the results in principal components. Where a peak or a front moves, `alignment` first finds `warps`
of the coordinates that hold it still. Held-out errors weigh the two models, and `response` blends them.
"""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import torch

from asktell.emulation.fields.alignment import align, can_align
from asktell.emulation.fields.components import Components
from asktell.emulation.fields.gaps import Results, relevance_of
from asktell.emulation.fields.response import FieldPosterior, FieldResponse, Model
from asktell.study import Field
from asktell.surrogates import Data, Surrogate
from asktell.surrogates.bands import blend_weights
from asktell.surrogates.gp.fitting import restart_due
from asktell.surrogates.unexplored import Unexplored

_IN_CONTENTION = 1.5  # a model without weight is fitted again before the next review if its error is within this factor


def fit_field(
    data: Data, results: Results, field: Field, surrogate: Surrogate | None, unexplored: Unexplored
) -> FieldResponse:
    """`data` gives the runs and the warm start, and `results` their standardised fields.

    A `surrogate` takes the leading components from the bands.
    """
    state: dict[str, Any] = dict(data.warm) if isinstance(data.warm, dict) and "reviewed" in data.warm else {}
    n, stated = len(data.y), data.noise
    data = replace(data, noise=stated.where(stated == 0, torch.nan), region=unexplored.region)
    review = restart_due(n, state.get("reviewed", 0))
    ordered = field.is_ordered and can_align(data, field.shape)
    models: dict[str, Model] = {}
    if review or "plain" in state or not ordered:
        filled = results.filled(data.X * relevance_of(data.X, state.get("relevance")))
        models["plain"] = plain = Components(data, filled, None, state.get("plain"), review)
        state["relevance"] = plain.relevance()
    if ordered and (review or "aligned" in state) and ("plain" not in models or models["plain"].error > 1e-3):
        with suppress(ArithmeticError):
            models["aligned"] = align(data, results, state["relevance"], state.get("aligned"), review)
    if not models:
        return fit_field(replace(data, noise=stated, warm=None), results, field, surrogate, unexplored)

    weights = _weights(models, results)
    least = min(model.error for model in models.values())
    kept = {name: model for name, model in models.items() if weights[name] or model.error < _IN_CONTENTION * least}
    if surrogate is not None:
        name = max(weights, key=weights.__getitem__)
        models[name].hand_over(surrogate)
        weights = {name: 1.0}
    posterior = FieldPosterior(
        replace(data, noise=stated), [(w, models[name]) for name, w in weights.items() if w], results
    )
    posterior.state = {name: model.state for name, model in kept.items()} | {
        "reviewed": n if review else state["reviewed"],
        "relevance": state["relevance"],
    }
    return FieldResponse(posterior, results, unexplored)


def _weights(models: dict[str, Model], results: Results) -> dict[str, float]:
    if len(models) == 1:
        return dict.fromkeys(models, 1.0)
    residuals = torch.stack([results.masked(model.residuals()).flatten() for model in models.values()], 1)
    return dict(zip(models, blend_weights(residuals).tolist(), strict=True))

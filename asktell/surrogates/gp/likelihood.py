"""The restricted likelihood of a GP (Patterson and Thompson 1971), and its gradient.

At a few hundred runs an evaluation is nearly all overhead. So whatever no parameter changes is worked out once, and
autograd is left only the parts that a user supplied.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from asktell.surrogates.base import Data
from asktell.surrogates.gp.factor import STRIPS_FROM, Factor, Strips, Whole, nugget_floor
from asktell.surrogates.gp.model import Model
from asktell.surrogates.gp.scales import Bend, Logarithm
from asktell.surrogates.gp.solve import Solution
from asktell.surrogates.gp.trend import trend_basis

_SMALLEST_VARIANCE = 1e-24
_ABSENT = 1e30  # the noise of a row that only pads a batch


class Runs(NamedTuple):
    """Data as the likelihood takes them. Each part may have a leading batch dimension.

    Attributes:
        X, F: (n, D) inputs and (n, p) terms of the trend.
        y, known: (n,) results, and noise variances where they are known.
        inferred, counted: (n,) one where the noise is not known, and where the row is a run.
        floor: (n,) the least nugget.
        freedom, unit, constant: (1,) the runs less the terms; what `y` is in units of; and a term of the loss.
    """

    X: Tensor
    F: Tensor
    y: Tensor
    known: Tensor
    inferred: Tensor
    counted: Tensor
    floor: Tensor
    freedom: Tensor
    unit: Tensor
    constant: Tensor

    @classmethod
    def of(cls, data: Data, degree: int) -> "Runs":
        F, ones = trend_basis(data.X, degree), torch.ones_like(data.y)
        (n, p), known, inferred = F.shape, data.noise.nan_to_num(), data.noise.isnan().to(F)
        numbers = F.new_tensor([[max(n - p, 1)], [1], [0]])
        return cls(data.X, F, data.y, known, inferred, ones, ones * nugget_floor(n), *numbers)

    @classmethod
    def to_search(cls, data: Data, model: Model) -> "Runs":
        """On the model's scale, or ready to be bent onto it."""
        if isinstance(model.scale, Logarithm):
            data, slope = model.scale.of(data)
            runs = cls.of(data, model.degree)
            return runs._replace(constant=-slope.log().mean() * runs.freedom)
        runs = cls.of(data, model.degree)
        if isinstance(model.scale, Bend):
            return runs._replace(y=model.scale.place(data.y), unit=runs.unit * model.scale.span)
        return runs

    @classmethod
    def stacked(cls, each: Sequence["Runs"]) -> "Runs":
        runs = cls(*(pad_sequence(list(parts), batch_first=True) for parts in zip(*each, strict=True)))
        return runs._replace(floor=runs.floor.masked_fill(runs.counted == 0, _ABSENT))


class Solved(NamedTuple):
    """A `solution`, the (1,) σ² that goes with it, and the (1,) negative log restricted likelihood."""

    solution: Solution
    variance: Tensor
    loss: Tensor


def is_tied(model: Model, data: Data) -> bool:
    """Whether a known level of noise ties σ² down. If not, it is integrated out."""
    return bool(model.blur or (data.noise > 0).any())


def solve(model: Model, data: Data, jitter: float = 0.0, K: Tensor | None = None) -> Solved:
    """For `data` that are already on the model's scale. `K` is their Gram matrix, if that is at hand."""
    runs, X, kernel, tied = Runs.of(data, model.degree), data.X, model.kernel.forward, is_tied(model, data)
    diagonal = model.nugget(X) * runs.inferred + _given(model, runs.known) + (runs.floor + jitter)
    if len(X) > STRIPS_FROM:
        return _solved(model, Strips(kernel, model.vector.tobytes(), X, diagonal), runs, data.y - model.offset(X), tied)
    return _solved(model, Whole(kernel(X, X) if K is None else K, diagonal), runs, data.y - model.offset(X), tied)


@torch.no_grad()
def unexplained(model: Model, data: Data) -> float:
    """The noise variance that the model sees beyond what is known."""
    data = model.scale.of(data)[0] if model.scale else data
    solution, variance, _ = solve(model, data)
    return (variance * solution.factor.diagonal - data.noise.nan_to_num()).median().item()


def _given(model: Model, known: Tensor) -> Tensor:
    """The noise variance that is not inferred, over σ²."""
    return ((known + model.blur) / model.variance()).clamp_max_(_ABSENT)


def _solved(model: Model, factor: Factor, runs: Runs, y: Tensor, tied: bool) -> Solved:
    solution = Solution.of(factor, runs.F, y)
    roots = torch.cat([factor.pivots().log().mul_(runs.counted), solution.R.diagonal(0, -2, -1).abs().log_()], -1)
    variance = model.variance() if tied else (solution.misfit / runs.freedom).add_(_SMALLEST_VARIANCE)
    spread = torch.addcmul(solution.misfit / variance, runs.freedom, variance.log())
    return Solved(solution, variance, torch.add(roots.sum(-1, keepdim=True), spread, alpha=0.5))


@torch.no_grad()
def loss(model: Model, vector: np.ndarray, runs: Runs, tied: bool) -> tuple[np.ndarray, np.ndarray]:
    """The negative log posterior at `vector` and its gradient, or those of a batch, each on its own `runs`."""
    model.load(vector, tracked=True)
    y, known, rest, bend = runs.y, runs.known, runs.constant, model.scale if isinstance(model.scale, Bend) else None
    if bend:
        bent, say = bend.bent(y), runs.counted * (runs.freedom / runs.counted.sum(-1, keepdim=True))
        y, rest = bent.value * runs.unit, (bent.flatness.log() * say).sum(-1, keepdim=True)
        known = known / bent.flatness.square() if tied else known
    with torch.enable_grad():
        offset, penalty = model.offset(runs.X), model.users_penalty()
    nugget = model.nugget(runs.X) * runs.inferred
    given = _given(model, known) if tied else None
    K, pullback = model.kernel.gram(runs.X)
    factor = Whole(K, nugget + runs.floor if given is None else nugget + runs.floor + given)
    solution, variance, value = _solved(model, factor, runs, y - offset if model.mean else y, tied)

    by_K, by_y = solution.sensitivity(variance), solution.weights / variance
    by_diagonal, by_variance = by_K.diagonal(0, -2, -1), torch.zeros_like(value)
    by_nugget = by_diagonal * nugget
    if given is not None:
        by_variance = (runs.freedom - solution.misfit / variance) / 2 - (by_diagonal * given).sum(-1, keepdim=True)
    if bend:
        by_log_slope = 2 * by_diagonal * known / variance - say if tied else -say
        bend.raw_bend.grad = bent.by_raw(by_y * runs.unit, -1, by_log_slope)
    if model.shape:
        model.shape.pull_back(runs.X, by_nugget)
    pullback(by_K)
    for users, by in ((offset, -by_y if model.mean else None), (penalty, None)):
        if isinstance(users, Tensor) and users.requires_grad:
            users.backward(by)
    return model.with_prior(value + rest + penalty, by_nugget.sum(-1, keepdim=True), by_variance)

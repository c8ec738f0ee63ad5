"""Moves a batch of chains: downhill by Adam (Kingma and Ba 2015), and then through the posterior by Langevin steps."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from asktell.surrogates.core.compute import on_every_core
from asktell.surrogates.core.together import pooled
from asktell.surrogates.gp.effort import EARLY_BATCH, Effort
from asktell.surrogates.gp.energy import energy
from asktell.surrogates.gp.observed import Observed
from asktell.surrogates.gp.spec import Spec

_STEP = 0.36  # of a Langevin step, in the posterior's standard deviations
_PERSISTENCE = 0.85  # of the momentum, from one step to the next
_AVERAGED, _REMEMBERED = 10, 20  # steps, in the running averages of the position and of the squared gradient
_FASTEST = 4.0  # a momentum that no sample reaches, but a chain on a cliff would
_CACHE, _WORTH_A_CORE = 2**19, 2**16  # numbers in a batch's kernel matrices


class Chains(NamedTuple):
    """Each (batch, p): θ, its running `average`, and the running mean square of its gradient."""

    position: Tensor
    average: Tensor
    mass: Tensor


class _Request(NamedTuple):
    spec: Spec
    observed: Observed
    chains: Chains
    seeds: list[int]


def sample(spec: Spec, observed: Observed, chains: Chains, effort: Effort, rng: np.random.Generator) -> Chains:
    """The `chains`, each on its own entry of `observed`, after the steps of `effort`.

    Chains of one form are one batch, whichever output they serve. With no Langevin steps they end at a mode.
    """
    request = _Request(spec, observed, chains, rng.integers(2**63, size=len(chains.position)).tolist())
    return pooled(
        partial(_serve, effort=effort), (spec.form, tuple(part.shape[1:] for part in observed), effort), request
    )


def _serve(requests: list[_Request], effort: Effort) -> list[Chains]:
    """On a CPU the batch is split into parts that stay in the cache, and those share the cores."""
    spec, seeds = requests[0].spec, [seed for request in requests for seed in request.seeds]
    observed = Observed.joined([request.observed for request in requests])
    chains = Chains(*map(torch.cat, zip(*(request.chains for request in requests), strict=True)))
    numbers = len(seeds) * min(observed.size, effort.batch) ** 2
    count = max(math.ceil(numbers / _CACHE), 2 if numbers > 2 * _WORTH_A_CORE else 1)
    size = math.ceil(len(seeds) / count) if observed.y.is_cpu and spec.threadsafe else len(seeds)

    def advanced(part: slice) -> Chains:
        return _advanced(spec, observed.entries(part), Chains(*(each[part] for each in chains)), effort, seeds[part])

    parts = on_every_core(advanced, [slice(first, first + size) for first in range(0, len(seeds), size)], "chains")
    sizes = [len(request.seeds) for request in requests]
    by_field = (torch.cat(field).split(sizes) for field in zip(*parts, strict=True))
    return [Chains(*fields) for fields in zip(*by_field, strict=True)]


def _advanced(spec: Spec, observed: Observed, chains: Chains, effort: Effort, seeds: list[int]) -> Chains:
    streams = [np.random.default_rng(seed) for seed in seeds]  # one each, so that a chain owes nothing to its batch
    surface = _Surface(spec, observed, effort, chains.position, streams)
    if effort.descent:
        chains = _descend(surface, chains.position, effort)
    if effort.steps:
        normals = np.stack([rng.standard_normal((effort.steps, len(spec.priors))) for rng in streams], 1)
        chains = _diffuse(surface, chains, chains.position.new_tensor(math.sqrt(effort.temperature) * normals))
    return chains


def _descend(surface: "_Surface", position: Tensor, effort: Effort) -> Chains:
    """Adam."""
    momentum, squares = torch.zeros_like(position), torch.zeros_like(position)
    for step in range(1, effort.descent + 1):
        position, gradient, _ = surface.at(position)
        momentum, squares = momentum.lerp(gradient, 0.2), squares.lerp(gradient.square(), 0.1)
        rate = effort.rate * (min(1, 2 * (1 - step / effort.descent)) if effort.settles else 1)
        position = position.addcdiv(momentum, (squares / (1 - 0.9**step)).sqrt() + 0.01, value=-rate / (1 - 0.8**step))
    return Chains(surface.last, surface.last, squares + 1)


def _diffuse(surface: "_Surface", chains: Chains, normals: Tensor) -> Chains:
    """Underdamped Langevin dynamics, with no Metropolis test, for one step for each of the (steps, batch, p) `normals`.

    In the posterior the mean square gradient is the mean curvature, so it serves as the mass M:

        v ← a v − ε M^−½ ∇E + √(1 − a²) N(0, T),    θ ← θ + ε M^−½ v
    """
    (position, average, mass), velocity = chains, torch.zeros_like(chains.position)
    for normal in normals * math.sqrt(1 - _PERSISTENCE**2):
        position, gradient, sound = surface.at(position)
        average, mass = average.lerp(position, 1 / _AVERAGED), mass.lerp(gradient.square() + 0.5, 1 / _REMEMBERED)
        stride = _STEP * mass.rsqrt()
        velocity = normal.add(velocity.where(sound, -velocity), alpha=_PERSISTENCE).addcmul(stride, gradient, value=-1)
        velocity = velocity.clamp(-_FASTEST, _FASTEST)
        position = position.addcmul(stride, velocity)
    return Chains(surface.last, average, mass)


class _Surface:
    """The energy as the chains feel it, step after step.

    Attributes:
        last: (batch, p) where each chain last had a finite energy.
    """

    def __init__(
        self, spec: Spec, observed: Observed, effort: Effort, start: Tensor, streams: list[np.random.Generator]
    ) -> None:
        self._spec, self._observed, self._effort, self._streams = spec, observed, effort, streams
        self.last, self._steps = start, 0

    def at(self, position: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Where the chains are, the gradient there, and (batch, 1) which were not sent back to their last place."""
        position, self._steps = position.clamp(self._spec.priors.low, self._spec.priors.high), self._steps + 1
        observed, size = self._observed, EARLY_BATCH if self._steps <= self._effort.early else self._effort.batch
        if observed.y.shape[1] > size:
            observed = observed.rows(self._batch(position, size))
        value, gradient = energy(self._spec, position, self._spec.thinned(observed, size, self._streams))
        sound = (value + gradient.sum(1)).isfinite()[:, None]
        self.last = position.where(sound, self.last)
        return self.last, gradient.where(sound, 0), sound

    def _batch(self, position: Tensor, size: int) -> Tensor:
        """(batch, `size`) new rows for each chain: half of them neighbours in its features, and the others at random.

        Neighbours lie as close as they will to a prediction, and the others show the response at large.
        """
        observed = self._observed
        Z = self._spec.kernel.at(self._spec.priors.values(position)).features(observed.X)
        keys = position.new_tensor(np.stack([rng.random((2, Z.shape[1])) for rng in self._streams], 1))
        keys = keys - observed.counted
        centres = Z.gather(1, keys[0].argmin(1)[:, None, None].expand(-1, 1, Z.shape[2]))
        near = (Z - centres).square().sum(-1).div(observed.counted + 1e-30).topk(size // 2, largest=False).indices
        return keys[1].scatter(1, near, -2.0).topk(size, largest=False).indices

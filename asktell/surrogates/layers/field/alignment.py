"""A field in coordinates that move with its peaks and fronts, where it is a far simpler function of the inputs.

The warp's coefficients are polynomials in the inputs, found so that the aligned results predict each other best. Unlike
warps found a curve at a time (Tucker, Wu and Srivastava 2013), these have no noise for a second surrogate to learn.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import torch
from torch import Tensor

from asktell.surrogates.core.data import Data
from asktell.surrogates.core.descent import descend
from asktell.surrogates.core.posterior import Surrogate
from asktell.surrogates.gp.profiles import PROFILES
from asktell.surrogates.layers.field.components import Components
from asktell.surrogates.layers.field.gaps import MOST_PAIRED, Results, kriged, precision_of, relevance_of
from asktell.surrogates.layers.field.warps import axis_of, inverse, outer, resampled, warp

# Limits on time, and settings made by hand. Held-out errors decide whether the aligned model counts at all.
MOST_NODES, _MOST_NUMBERS = 20_000, 6 * 10**6
_FEWEST_RUNS, _FEWEST_NODES = 8, 8
_RUNS_PER_TERM = 2.0
_CURVED = {2: 4, 3: 3}  # by degree, how many of the inputs that matter most have such terms
_SEARCHED_RUNS = 200
_SEARCHED_NODES = (256, 32, 12)  # along each of so many axes
_COEFFICIENTS = (5, 2, 2)  # likewise
# Of an axis. Features that do not overlap give no gradient, so the search starts smoothed.
_BANDWIDTHS = (0.06, 0.02, 0.0)
_STEPS = 25
_LENGTH, _NUGGET = 0.6, 1e-2  # of the stiff kernel by which the runs predict each other
_PRIOR = 0.045

Term = tuple[int, ...]  # a product of these inputs


def can_align(data: Data, shape: Sequence[int]) -> bool:
    n, p = len(data.y), math.prod(shape)
    sized = len(shape) <= len(_COEFFICIENTS) and min(shape) >= _FEWEST_NODES
    return sized and _FEWEST_RUNS <= n <= MOST_PAIRED and p <= MOST_NODES and n * p <= _MOST_NUMBERS


class Warps:
    """The warp of each axis at any input, from (F, qJ) `coefficients` of F `terms`."""

    def __init__(self, runs: Tensor, terms: Sequence[Term], axes: int) -> None:
        self.terms, self._each = terms, _COEFFICIENTS[axes - 1]
        self._low, self._high = runs.amin(0).clamp_max(0), runs.amax(0).clamp_min(1)
        self._centre = self._products(runs).mean(0)
        self._sizes = runs.new_tensor([0.3 / (1 + order / 2) for order in range(self._each)] * axes)
        self.coefficients = runs.new_zeros(len(terms), axes * self._each)

    def _products(self, U: Tensor) -> Tensor:
        centred = U.clamp(self._low, self._high) - 0.5
        return torch.stack(
            [math.prod((centred[:, j] for j in term[1:]), start=centred[:, term[0]]) for term in self.terms], 1
        )

    def features(self, U: Tensor) -> Tensor:
        return self._products(U) - self._centre

    def places(self, features: Tensor, shape: Sequence[int]) -> list[Tensor]:
        parts = (features @ (self.coefficients * self._sizes)).split(self._each, 1)
        return [warp(part, size) for part, size in zip(parts, shape, strict=True)]


class Aligned:
    """`Components` of the aligned results, read off at the nodes. It has their methods."""

    def __init__(self, data: Data, results: Results, warps: Warps, relevance: Tensor, warm: Any) -> None:
        self._runs, self._results, self._warps, shape = data.X, results, warps, results.shape
        places = warps.places(warps.features(data.X), shape)
        self._ends = [(along.min().item(), along.max().item()) for along in places]
        self._shape = [math.ceil((2 if len(shape) == 1 else 1.3) * size) for size in shape]
        values, weights, sources = _aligned(results.values.reshape(-1, *shape), places, self._shape)
        missing = outer([((source >= 0) & (source <= 1)).to(source) for source in sources]) == 0
        if results.missing is not None:
            missing |= resampled(results.missing.to(values).reshape(-1, *shape), sources).flatten(1) > 0.05
        values = kriged(values, missing, data.X * relevance)
        self._inner = Components(data, values, (weights * ~missing).mean(0) + 1e-9, warm)
        # The inner residuals do not show that the warps were fitted to these same runs.
        self._bias_correction = 1 / (1 - len(warps.terms) / len(data.y))
        self._held_out = self._read(values - self._inner.residuals(), data.X)
        self._values = values
        # Resampling blurs a run. That error changes as its features move by a node, so it is put back only that near.
        self._per_node = relevance * max(shape)
        lost = results.masked(results.values - self._read(values, data.X))
        self._restoring = torch.linalg.solve(self._near_runs(data.X) + 1e-10 * torch.ones_like(data.y).diag(), lost)
        self.error = results.masked(self.residuals()).square().mean().sqrt().item()

    @property
    def groups(self) -> list[Any]:
        return self._inner.groups

    @property
    def state(self) -> dict[str, Any]:
        warps = {"terms": list(map(list, self._warps.terms)), "coefficients": self._warps.coefficients.tolist()}
        return self._inner.state | warps

    def fit_leading(self, surrogate: Surrogate) -> None:
        self._inner.fit_leading(surrogate)
        self._held_out = self._read(self._values - self._inner.residuals(), self._runs)

    def _shares(self, U: Tensor) -> list[Tensor]:
        """Where each node lies along each axis of the aligned grid."""
        places = self._warps.places(self._warps.features(U), self._results.shape)
        return [(along - low) / (high - low) for along, (low, high) in zip(places, self._ends, strict=True)]

    def _read(self, fields: Tensor, U: Tensor) -> Tensor:
        return resampled(fields.reshape(len(U), *self._shape), self._shares(U)).reshape(len(U), -1)

    def mean(self, U: Tensor) -> Tensor:
        return self._read(self._inner.mean(U), U) + self._near_runs(U) @ self._restoring

    def _near_runs(self, U: Tensor) -> Tensor:
        """(m, n) a kernel of that length."""
        return PROFILES["matern32"].against(self._runs * self._per_node)(U * self._per_node)

    def variance(self, U: Tensor) -> Tensor:
        return self._read(self._inner.variance(U), U).clamp_min(0)

    def expected(self) -> Tensor:
        return self._read(self._inner.expected(), self._runs).clamp_min(0)

    def residuals(self) -> Tensor:
        return self._bias_correction * (self._results.values - self._held_out)

    def errors(self, U: Tensor, count: int, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
        """From the nearest aligned node, as interpolation would damp the rough components."""
        index = torch.zeros_like(U[:, :1], dtype=torch.long)
        for share, size in zip(self._shares(U), self._shape, strict=True):
            index = (index[:, :, None] * size + (share.clamp(0, 1) * (size - 1)).round().long()[:, None]).flatten(1)
        draws, variance = self._inner.errors(U, count, rng)
        return draws.gather(2, index.expand(count, -1, -1)), variance.gather(1, index)


def align(data: Data, results: Results, stored: Any, warm: Any, cold: bool) -> Aligned:
    """From the state `warm` of an earlier model, and if `cold` from no warp too. `stored` is the inputs' relevance."""
    relevance = relevance_of(data.X, stored)
    warps = Warps(data.X, _terms(relevance, len(data.y)), len(results.shape))
    search, earlier, found = _Search(data, results, warps, relevance), _earlier(warm, warps), []
    if earlier is not None:
        found.append(search.descend(earlier, 0.0, _STEPS if cold else 12))
    if cold or not found:
        coefficients = warps.coefficients.new_zeros(warps.coefficients.shape)
        for stage, bandwidth in enumerate(_BANDWIDTHS):
            loss, coefficients = search.descend(coefficients, bandwidth, _STEPS, straight=stage == 0)
        found.append((loss, coefficients))
    loss, warps.coefficients = min(found, key=lambda pair: pair[0])
    if not math.isfinite(loss):
        raise ArithmeticError("no warp could be found")
    return Aligned(data, results, warps, relevance, warm)


def _terms(relevance: Tensor, runs: int) -> list[Term]:
    ranked = relevance.argsort(descending=True, stable=True).tolist()
    most = int(runs / _RUNS_PER_TERM)
    terms: list[Term] = [(j,) for j in ranked[: most * 2 // 3]]
    for degree, count in _CURVED.items():
        for used in range(1, count + 1):
            more = [term for term in combinations_with_replacement(sorted(ranked[:used]), degree) if term not in terms]
            if len(terms) + len(more) > most * 2 / degree:
                return terms
            terms += more
    return terms


def _earlier(warm: Any, warps: Warps) -> Tensor | None:
    with suppress(KeyError, TypeError, ValueError):
        rows = dict(zip(map(tuple, warm["terms"]), warm["coefficients"], strict=True))
        nothing = [0.0] * warps.coefficients.shape[1]
        found = np.reshape([rows.get(term, nothing) for term in warps.terms], warps.coefficients.shape)
        return warps.coefficients.new_tensor(found)
    return None


def _aligned(fields: Tensor, places: list[Tensor], shape: Sequence[int]) -> tuple[Tensor, Tensor, list[Tensor]]:
    """(n, G) the fields on a grid that spans all `places`; the share of its run that each value is; and its source."""
    sources = [
        inverse(along, torch.lerp(along.min(), along.max(), axis_of(size, along)))
        for along, size in zip(places, shape, strict=True)
    ]
    weights = outer([torch.gradient(source.clamp(0, 1), dim=1)[0] for source in sources])
    return resampled(fields, sources).flatten(1), weights, sources


class _Search:
    """The squared error with which a stiff GP predicts each aligned result from the others, on a coarse grid."""

    def __init__(self, data: Data, results: Results, warps: Warps, relevance: Tensor) -> None:
        rows = np.sort(np.random.default_rng(data.seed).permutation(len(data.y))[:_SEARCHED_RUNS])
        self._warps, self._features = warps, warps.features(data.X[rows])
        self._fields = results.values[rows].reshape(-1, *results.shape)
        self._shape = [min(size, _SEARCHED_NODES[len(results.shape) - 1]) for size in results.shape]
        self._known = None
        if results.missing is not None:
            self._known = _smoothed((~results.missing[rows]).to(data.X).view_as(self._fields), 0, self._shape)
        precision = precision_of(data.X[rows] * relevance, _LENGTH, _NUGGET)
        self._to_residuals = precision / precision.diagonal()[:, None]

    def descend(self, start: Tensor, bandwidth: float, steps: int, straight: bool = False) -> tuple[float, Tensor]:
        """The least loss from `start`, and its coefficients. If `straight`, only those of linear terms may move."""
        fields, warps = _smoothed(self._fields, bandwidth, self._shape), self._warps
        reach = np.repeat([0 if straight and len(term) > 1 else 50.0 for term in warps.terms], start.shape[1])

        @torch.enable_grad()
        def losses(vectors: np.ndarray, _: list[int]) -> tuple[np.ndarray, np.ndarray]:
            warps.coefficients = start.new_tensor(vectors).view_as(start).requires_grad_()
            values, weights, sources = _aligned(fields, warps.places(self._features, self._shape), self._shape)
            if self._known is not None:
                weights = weights * resampled(self._known, sources).flatten(1).clamp(0, 1)
            squares = (weights * (self._to_residuals @ values).square()).sum()
            loss = 1.5 * len(values) * (squares + 1e-30).log() + _PRIOR * warps.coefficients.square().sum()
            gradient = torch.autograd.grad(loss, warps.coefficients)[0]
            return np.array([loss.item()]), gradient.cpu().numpy().reshape(1, -1)

        (loss,), (vector,) = descend(losses, start.cpu().numpy().reshape(1, -1), -reach, reach, steps)
        return float(loss), start.new_tensor(vector).view_as(start)


def _smoothed(fields: Tensor, bandwidth: float, shape: Sequence[int]) -> Tensor:
    """On a grid of this `shape`, and smoothed at least as much as that needs."""
    for axis, size in enumerate(shape, 1):
        if width := max(bandwidth, 0.5 / size * (size < fields.shape[axis])):
            fine, coarse = (axis_of(count, fields) for count in (fields.shape[axis], size))
            fields = (
                fields.movedim(axis, -1) @ torch.softmax(-0.5 * ((fine[:, None] - coarse) / width) ** 2, 0)
            ).movedim(-1, axis)
    return fields

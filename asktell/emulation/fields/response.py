"""The blend of a field's models: as one `Posterior` of its error, for criteria, and as the whole field, for users."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from asktell.emulation.fields.alignment import Aligned
from asktell.emulation.fields.components import Components
from asktell.emulation.fields.gaps import Results
from asktell.surrogates import Data, HeldOut, Posterior
from asktell.surrogates.base import Leaf, PreparedPosterior
from asktell.surrogates.compute import blocks
from asktell.surrogates.response import Response
from asktell.surrogates.unexplored import HedgedPosterior, Unexplored
from asktell.surrogates.validation import Validation

Model = Components | Aligned

_LEADERS = 2  # bands whose covariance stands for all
_EVEN = 0.02  # of the error, which every node is given however well the others predict it


class FieldPosterior(PreparedPosterior):
    """Its mean is the field's average over the nodes, and its variance the average of theirs.

    So a criterion that lowers its variance lowers the error integrated over the field.
    """

    validation = "leave-one-out"

    def __init__(self, data: Data, models: list[tuple[float, Model]], results: Results) -> None:
        super().__init__(replace(data, noise=torch.full_like(data.noise, torch.nan)))
        self.models, self._results, self.stated = (
            sorted(models, key=lambda pair: -pair[0]),
            results,
            data.noise.nan_to_num(),
        )
        squares = self.residuals().square_()
        known = torch.ones_like(squares[:1, :1]).expand_as(squares) if results.missing is None else ~results.missing
        by_run, self.along = (squares.sum(axis) / known.sum(axis).clamp_min(1) for axis in (1, 0))
        self.squares = torch.maximum(by_run - self.stated, 0.05 * by_run)
        bands = [
            (weight * band.residuals.square().sum().item(), band) for weight, model in models for band in model.bands
        ]
        leaders = sorted(bands, key=lambda pair: -pair[0])[:_LEADERS]
        whole, error = sum(share for share, _ in leaders), self.squares.mean().item()
        if not error > 1e-20 or len(data.y) < 3:  # no result so far shows how much the field may vary
            error, self.squares = 1 / len(data.y) ** 2, torch.zeros_like(self.squares)
        self._leaders = [
            (
                error * (share / whole if whole else 1) / band.posterior.leave_one_out().variance.mean().item(),
                band.posterior,
            )
            for share, band in leaders
        ]
        self.noise = sum(size * posterior.noise for size, posterior in self._leaders)

    def blend(self, value_of: Callable[[Model], Tensor]) -> Tensor:
        (weight, model), *others = self.models
        return (
            sum((share * value_of(other) for share, other in others), weight * value_of(model))
            if others
            else value_of(model)
        )

    def residuals(self) -> Tensor:
        """(n, p) held out; zero where there is nothing to predict."""
        return self._results.masked(self.blend(lambda model: model.residuals()))

    def _summed(self, value_of: Callable[[Posterior], Tensor]) -> Tensor:
        (size, first), *others = self._leaders
        return sum((share * value_of(other) for share, other in others), size * value_of(first))

    def mean(self, X: Tensor) -> Tensor:
        parts = blocks(len(X), self._results.values.shape[1])
        return torch.cat([self.blend(lambda model, U=X[part]: model.mean(U)).mean(1) for part in parts])  # type: ignore[misc]

    def variance(self, X: Tensor) -> Tensor:
        return self._summed(lambda posterior: posterior.variance(X))

    def covariance_with(self, A: Tensor) -> Callable[[Tensor], Tensor]:
        prepared = {posterior: posterior.covariance_with(A) for _, posterior in self._leaders}
        return lambda B: self._summed(lambda posterior: prepared[posterior](B))

    def error_variance(self, X: Tensor) -> Tensor:
        return self.hardness(X) * (self.variance(X) + self.noise)

    def hardness(self, X: Tensor) -> Tensor:
        """No less than a surrogate expects of its components, as it may know of errors that the runs do not show."""
        own = [band.scale**2 * band.posterior.error_variance(X) for band in self.models[0][1].bands if band.scale]
        shown = super().hardness(X)
        return shown.maximum(sum(own) / (self.variance(X) + self.noise + 1e-300)) if own else shown

    @cached_property
    def validated(self) -> Validation:
        return Validation(self.data.X, self.lengthscales, self.squares.sqrt(), self.leave_one_out().variance)

    def leave_one_out(self) -> HeldOut:
        """Each run's root mean square residual stands for all of its nodes'."""
        return HeldOut(self.data.y - self.squares.sqrt(), self._summed(lambda each: each.leave_one_out().variance))

    @property
    def lengthscales(self) -> Tensor:
        return self._leaders[0][1].lengthscales

    def partition(self) -> list[Leaf]:
        return self.models[0][1].bands[0].posterior.partition()


class FieldResponse(Response):
    """The posterior says how large the error is at a point, and the models how it is shared among the nodes."""

    def __init__(self, field: FieldPosterior, results: Results, unexplored: Unexplored) -> None:
        super().__init__(HedgedPosterior(field, unexplored) if unexplored.blind else field)
        self._field, self._results, self.size = field, results, results.values.shape[1]
        self._nearest = unexplored.nearest if unexplored.blind else lambda U: U
        self.known = results.varies | ~results.fixed.isnan()
        self._centre = results.values.mean(0)
        self._varies = results.varies if results.varies.any() and not unexplored.blind else self.known
        self._even = (
            1.0 if unexplored.blind else _EVEN
        ) * self._varies.double() + field.along / field.along.mean().clamp_min(1e-300) * 5 * _EVEN

    @cached_property
    def _spreads(self) -> Tensor:
        """(p,) each node's variance over the runs."""
        values = self._results.values
        return (
            torch.cat([values[:, part].var(0, correction=0) for part in blocks(self.size, len(values))]) * self._varies
        )

    def fitted(self, U: Tensor) -> Tensor:
        near = self._nearest(U)
        return torch.where(self._results.varies, self._field.blend(lambda model: model.mean(near)), self._centre)

    def mean(self, U: Tensor) -> Tensor:
        return torch.where(self._results.varies, super().mean(U), self._results.fixed)

    def std(self, U: Tensor) -> Tensor:
        return super().std(U) + torch.where(self._results.varies, 0, self._results.fixed * 0)  # NaN where the mean is

    def sample(self, U: Tensor, count: int, seed: Any) -> Tensor:
        return torch.where(self._varies, super().sample(U, count, seed), self._results.fixed)

    def variance(self, U: Tensor) -> Tensor:
        near = self._nearest(U)
        variance = super().variance(U) * self._shares(self._field.blend(lambda model: model.variance(near)))
        return variance if self._results.missing is None else variance + self.unseen(U)

    def unseen(self, U: Tensor) -> Tensor:
        if (missing := self._results.missing) is None:
            return super().unseen(U)
        nearest, weights = self._field.validated.neighbours(self._nearest(U))
        lacking = (weights[..., None] * missing[nearest]).sum(1)
        return (lacking * lacking) ** 3 * self._spreads.clamp_min(self._spreads.mean())

    def _shares(self, variances: Tensor) -> Tensor:
        """(m, p) with a mean of one over the nodes."""
        variances = variances * self._varies
        shares = variances / variances.mean(1, keepdim=True).clamp_min(1e-300) + self._even
        return shares / shares.mean(1, keepdim=True).clamp_min(1e-300)

    def errors(self, U: Tensor, count: int, seed: Any) -> Tensor:
        model, near, rng = self._field.models[0][1], self._nearest(U), np.random.default_rng(seed)
        draws, variance = model.errors(near, count, rng)
        floor = 1e-3 * variance.mean(1, keepdim=True) + 1e-300  # for nodes at which the components all but vanish
        level = U.new_tensor(rng.standard_normal((count, 1, 1))) * floor.sqrt()
        return draws.add_(level).mul_((self.variance(U) / (variance + floor)).sqrt())

    def held_out(self) -> tuple[Tensor, Tensor]:
        field, results = self._field, self._results
        residuals, variances = field.residuals(), field.blend(lambda model: model.expected())
        for part in blocks(len(variances), self.size):
            variances[part] = self._shares(variances[part])
        variances.mul_(field.validated.expected[:, None]).add_(field.stated[:, None])
        unknown = ~results.varies if results.missing is None else results.missing | ~results.varies
        residuals, deviations = residuals.masked_fill_(unknown, torch.nan), variances.sqrt_()
        if results.twins is None:
            return residuals, deviations
        place, departures = results.twins
        scatter = departures.nan_to_num().square().mean().sqrt()
        return residuals[place] + departures, deviations[place].hypot(scatter)

    def spread(self, U: Tensor, error: Tensor) -> Tensor:
        total, squares = U.new_zeros(self.size), U.new_zeros(())
        for part in blocks(len(U := U[:256]), self.size):
            departures = self.fitted(U[part]) - self._centre
            total, squares = total + departures.sum(0), squares + departures.square().mean(1).sum()
        explained = (squares / len(U) - (total / len(U)).square().mean()).clamp_min(0)
        return torch.clamp(self._spreads.mean(), explained, explained + error.square()).sqrt()

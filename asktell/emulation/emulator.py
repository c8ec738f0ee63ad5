"""A study's results as fitted posteriors, and the one trip from the user's units to tensors and back."""

import copy
import math
import warnings
from collections.abc import Callable, Iterable, Sequence
from contextlib import nullcontext
from typing import Any

import numpy as np
import torch
from torch import Tensor

from asktell.emulation.fits import Fits
from asktell.emulation.formulas import by_output, with_formulas, without_formulas
from asktell.emulation.scalars import size_of, unit_tensor
from asktell.errors import FitWarning, InputError, NoDataError
from asktell.study import Settings, Table
from asktell.surrogates import Posterior, Surrogate
from asktell.surrogates.core.capabilities import capabilities_of
from asktell.surrogates.core.compute import THREADS_PAY_FROM, blocks, computing, on_every_core
from asktell.surrogates.core.remembered import sharing
from asktell.surrogates.gp.effort import is_approximate
from asktell.surrogates.response import Response
from asktell.waiting import counted, showing

MOST_RESULTS, MOST_SOLVED = 2_000_000, 15_000  # in a fit, and in one that is exact
_WORK, _NEIGHBOURHOOD = 2**30, 2**15  # in kernel values: those seconds, and one prediction from its neighbours
_WIDEST_CACHED = 2**13  # numbers for each point, past which a block that fits the cache would have too few points
_MANY_PARTS = 64  # of a prediction, which may then take long enough to show its progress
MOST_SAMPLED = 5000  # points
MOST_GIVEN = 5 * 10**8  # numbers in one answer

Reading = Callable[[Response, Tensor], Tensor]


class Emulator:
    """A response and its posterior for each output (None if it has no result yet), from the runs of `table`.

    `warm` is the `state` of an earlier emulator. The same results and `warm` always give the same posteriors. Should
    a fit fail, it falls back on that output's posterior among the `earlier` ones, or on the fit that `warm` came from.

    Attributes:
        gaps: For each output, the ways in which its runs never vary.
        good: For each output, the latest fit that worked.
        notes: For each output, a sentence on any gradients that its fit could not use.
    """

    def __init__(
        self,
        table: Table,
        surrogate: Surrogate,
        device: torch.device,
        warm: Any,
        earlier: Sequence[Posterior | None] = (),
    ) -> None:
        table, told = with_formulas(table), without_formulas(table)
        self.settings, self.table, self.surrogate, self.device = table.settings, table, surrogate, device
        self.capabilities = capabilities_of(surrogate)
        self.used = (table.status == "done")[:, None] & ~np.isnan(table.usable)  # (runs, outputs)
        self.size = size_of(told, self.capabilities.replicates)
        if not self.size:
            raise NoDataError("There is no result to learn from yet. Tell at least one successful run first.")
        self._require_room()
        with computing(self.size), showing("Fitting the surrogate"):
            fits = Fits(told, self.size, surrogate, device, warm, earlier)
        self.responses, self.gaps, self.notes = by_output(fits, device)
        self.good, self.state, self.key, self._ids = fits.good, fits.state, fits.state["key"], fits.table.ids
        self.posteriors = [response.posterior if response else None for response in self.responses]
        if fits.failures:
            warnings.warn(
                f"{type(surrogate).__name__} could not be fitted, {fits.failures[0]}", FitWarning, stacklevel=2
            )

    def under(self, settings: Settings) -> "Emulator":
        """The same fit, for `settings` that have stand-ins for some inputs."""
        other = copy.copy(self)
        other.settings, other.table = settings, self.table._replace(settings=settings)
        return other

    def _require_room(self) -> None:
        ranks = self.settings.space.ranks(self.table.X[self.used.any(1)])
        for count, most, what in (
            (self.size, MOST_RESULTS, "a surrogate"),
            (self.size * (not self.capabilities.approximates), MOST_SOLVED, 'any surrogate but the default, "auto",'),
            (min(self.size, int((ranks > ranks.min()).sum())), MOST_SOLVED, "a fit to all but the cheapest level"),
        ):
            if count > most:
                raise InputError(
                    f"The study has {count:,} results, and {what} takes at most {most:,}. "
                    "Tell a new study a subset of them."
                )

    @property
    def is_approximate(self) -> bool:
        """Whether the study is so large that it is fitted by Vecchia's approximation."""
        return self.capabilities.approximates and is_approximate(self.size)

    def affordable(self, k: int) -> int:
        """How many predictions of output `k` take some ten seconds."""
        exact = self.size * (posterior.components if (posterior := self.posteriors[k]) else 1)
        return _WORK // max(_NEIGHBOURHOOD if self.is_approximate else exact, self.settings.kinds[k].size, 256)

    def tensor(self, U: np.ndarray) -> Tensor:
        """Unit coordinates on the device."""
        return unit_tensor(U, self.device)

    def with_probes(self, sample: Tensor, posteriors: Iterable[Posterior | None]) -> tuple[Tensor, Tensor]:
        """The unit points `sample`, then feasible ones in the slivers that it misses; and weights that sum to one."""
        points, weights, space = [sample], [sample.new_full((len(sample),), 1 / len(sample))], self.settings.space
        for probes, shares in (posterior.probes(sample) for posterior in posteriors if posterior is not None):
            if len(probes):
                X = space.from_unit(probes.cpu().numpy())
                kept = space.feasible(X)
                points.append(self.tensor(space.to_unit(X[kept])))
                weights.append(shares[torch.as_tensor(kept, device=self.device)])
        return torch.cat(points), torch.cat(weights) / torch.cat(weights).sum()

    def held_out(self, k: int) -> tuple[np.ndarray, np.ndarray]:
        """`NewRuns.held_out` of output `k`, with the runs in the table's order."""
        response, ids = self.responses[k], self.table.ids[self.used[:, k]]
        assert response is not None
        with computing(self.size):
            residuals, deviations = response.new_runs.held_out()
        rows = np.argsort(self._ids[np.isin(self._ids, ids)])
        return residuals.cpu().numpy()[rows], deviations.cpu().numpy()[rows]

    def mean(self, X: np.ndarray, k: int) -> np.ndarray:
        """(m, *shape) mean of output `k` at (m, d) points, all in the user's units; NaN if it has no result."""
        return self.each(X, k, lambda response, U: response.mean(U))

    def std(self, X: np.ndarray, k: int) -> np.ndarray:
        """(m, *shape) standard deviation of the noise-free response."""
        return self.each(X, k, lambda response, U: response.std(U))

    def noise(self, X: np.ndarray, k: int) -> np.ndarray:
        """(m, *shape) standard deviation of a run about the response."""
        return self.each(X, k, lambda response, U: response.new_runs.noise_std(U))

    def gradient(self, X: np.ndarray, k: int) -> np.ndarray:
        """(m, *shape, d) gradient of the mean; NaN along a `Choice`."""
        if not self.capabilities.differentiable:
            raise InputError(f'{type(self.surrogate).__name__} has no gradient. Use surrogate="auto" or "gp".')
        space = self.settings.space
        by_unit = self.each(X, k, lambda response, U: response.gradient(U), space.width, depth=4 * space.width)
        return space.by_input(X, by_unit)

    def sample(self, X: np.ndarray, k: int, count: int, seed: int, noise: bool = False) -> np.ndarray:
        """(count, m, *shape) joint draws of the response or, with `noise`, of new runs."""
        response, shape = self.responses[k], (count, len(X), *self.settings.kinds[k].shape)
        if len(X) > MOST_SAMPLED or 5 * math.prod(shape) > MOST_GIVEN:
            raise InputError(
                f"A sample takes at most {MOST_SAMPLED:,} points and {MOST_GIVEN // 5:,} numbers, and this would have "
                f"the shape {shape}. Draw fewer at a time, each time with another seed."
            )
        if response is None or not math.prod(shape):
            return np.full(shape, np.nan)
        with computing(self.size):
            draws = (response.new_runs if noise else response).sample(
                self.tensor(self.settings.space.to_unit(X)), count, [seed, k]
            )
        return draws.cpu().numpy().reshape(shape)

    def moments(self, X: np.ndarray, k: int, noise: bool = False) -> list[np.ndarray]:
        """`mean` and `std`, for the cost of the latter; with `noise`, those of a new run."""

        def std(response: Response, U: Tensor) -> Tensor:
            return (response.new_runs if noise else response).std(U)

        return self._values(X, k, [lambda response, U: response.mean(U), std])

    def quantiles(self, X: np.ndarray, k: int, shares: np.ndarray) -> np.ndarray:
        """(m, *shape, c) of a new run, for (c,) `shares`."""

        def quantiles(response: Response, U: Tensor) -> Tensor:
            return response.new_runs.quantiles(U, U.new_tensor(shares))

        return self.each(X, k, quantiles, len(shares), depth=4 + len(shares) // 8)

    def each(self, X: np.ndarray, k: int, function: Reading, *more: int, depth: int = 1) -> np.ndarray:
        """(m, *shape, *more) a `function` of the response and unit points, at `depth` times a mean's memory."""
        return self._values(X, k, [function], *more, depth=depth)[0]

    def _values(self, X: np.ndarray, k: int, functions: list[Reading], *more: int, depth: int = 1) -> list[np.ndarray]:
        response, kind = self.responses[k], self.settings.kinds[k]
        if math.prod(shape := (len(X), *kind.shape, *more)) > MOST_GIVEN:
            raise InputError(
                f"The answer would have the shape {shape}, over {MOST_GIVEN:,} numbers. Give fewer points."
            )
        values = [np.full(shape, np.nan) for _ in functions]
        if response is None:
            return values

        def fill(part: slice) -> None:
            with sharing():
                U = self.tensor(self.settings.space.to_unit(X[part]))
                for array, function in zip(values, functions, strict=True):
                    array[part] = function(response, U).cpu().numpy().reshape(-1, *shape[1:])

        parts = blocks(len(X), min(16 * response.width, max(response.width, _WIDEST_CACHED)) * depth)
        with computing(self.size), showing("Predicting") if len(parts) > _MANY_PARTS else nullcontext():
            if self.capabilities.threadsafe and self.size < THREADS_PAY_FROM:
                on_every_core(fill, parts)
            else:
                for part in counted(blocks(len(X), response.width * depth), "block of points"):
                    fill(part)
        return values

"""A study's results as fitted posteriors, and the one trip from the user's units to tensors and back."""

import hashlib
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from asktell.errors import AskTellError, FitWarning, InputError, NoDataError
from asktell.study import Settings, Table
from asktell.surrogates import Data, Posterior, Surrogate
from asktell.surrogates.compute import computing, gradient_of, in_chunks
from asktell.surrogates.fallback import fit_fallback

MOST_RESULTS = 15_000


class Emulator:
    """One posterior for each output (None if it has no result yet), fitted to the finished runs of `table`.

    `warm` is the `state` of an earlier emulator. The same results and `warm` always give the same posteriors.
    """

    def __init__(self, settings: Settings, table: Table, surrogate: Surrogate, device: torch.device, warm: Any) -> None:
        self.settings, self.table, self.surrogate, self.device = settings, table, surrogate, device
        self.used = (table.status == "done")[:, None] & ~np.isnan(table.y)  # (runs, outputs)
        self.size = int(self.used.sum(0).max())
        if not self.size:
            raise NoDataError("There is no result to learn from yet. Tell at least one successful run first.")
        if self.size > MOST_RESULTS:
            raise InputError(
                f"The study has {self.size:,} results, and a surrogate takes at most {MOST_RESULTS:,}. "
                "Tell a new study a subset of them."
            )
        self.key = fingerprint(table)
        starts = _starts(warm, table)
        failures: list[Exception] = []
        with computing(self.size):
            self.posteriors = [self._fit(k, start, failures) for k, start in enumerate(starts)]
        if failures:
            message = f"{type(surrogate).__name__} could not be fitted, so a plain GP stands in: {failures[0]!r}"
            warnings.warn(message, FitWarning, stacklevel=2)
        ends = [posterior and posterior.state for posterior in self.posteriors]
        self.state = {
            "ids": table.ids[table.status == "done"].tolist(),
            "key": self.key,
            "starts": starts,
            "ends": ends,
        }

    def tensor(self, U: np.ndarray) -> Tensor:
        """Unit coordinates on the device."""
        return torch.tensor(_settled(U, 44), dtype=torch.float64, device=self.device)

    def mean(self, X: np.ndarray) -> np.ndarray:
        """(m, k) mean at (m, d) points, all in the user's units."""
        return self._each(X, lambda posterior, U: posterior.data.offset + posterior.data.scale * posterior.mean(U))

    def std(self, X: np.ndarray) -> np.ndarray:
        """(m, k) standard deviation of the noise-free response."""
        return self._each(X, lambda posterior, U: posterior.data.scale * posterior.error_variance(U).sqrt())

    def gradient(self, X: np.ndarray) -> np.ndarray:
        """(m, k, d) gradient of the mean; NaN along a `Choice`."""
        if not getattr(self.surrogate, "differentiable", True):
            raise InputError(f'{type(self.surrogate).__name__} has no gradient. Use surrogate="auto" or "gp".')
        space = self.settings.space
        by_unit = self._each(X, lambda p, U: p.data.scale * gradient_of(p.mean, U), space.width)
        gradient = np.full((*by_unit.shape[:2], space.dimension), np.nan)
        gradient[..., space.owner[space.ordered]] = (by_unit * space.unit_slope(X)[:, None])[..., space.ordered]
        return gradient

    def _each(self, X: np.ndarray, function: Callable[[Posterior, Tensor], Tensor], *shape: int) -> np.ndarray:
        values = np.full((len(X), len(self.posteriors), *shape), np.nan)
        with computing(self.size):
            U = self.tensor(self.settings.space.to_unit(X))
            for k, posterior in enumerate(self.posteriors):
                if posterior is not None and len(X):
                    width = self.size * (4 * U.shape[1] if shape else 1)
                    values[:, k] = in_chunks(partial(function, posterior), U, width).cpu().numpy()
        return values

    def _fit(self, k: int, warm: Any, failures: list[Exception]) -> Posterior | None:
        if not self.used[:, k].any():
            return None
        data = replace(self._data(k), warm=warm)
        try:
            posterior = self.surrogate.fit(data)
            probe = data.X[:8]
            if not (posterior.mean(probe) + posterior.variance(probe)).isfinite().all():
                raise ArithmeticError("its predictions are not finite")
        except AskTellError:
            raise
        except Exception as error:
            failures.append(error)
            return fit_fallback(data)
        return posterior

    def _data(self, k: int) -> Data:
        rows, known = self.used[:, k], self.settings.noise[k]
        y, noise = self.table.y[rows, k], self.table.noise[rows, k]
        U = self.settings.space.to_unit(self.table.X[rows])
        if known is not None:
            noise = np.where(np.isnan(noise), known, noise)
        offset, scale = _centre_and_spread(y)
        y = (y - offset) / scale
        if (exact := noise == 0).any():
            # No interpolant passes through two values at one point, so exact results there count as their mean.
            place = np.unique(U[exact], axis=0, return_inverse=True)[1].ravel()
            y[exact] = (np.bincount(place, y[exact]) / np.bincount(place))[place]
        tensor = partial(torch.tensor, dtype=torch.float64, device=self.device)
        seed = int(np.random.default_rng([self.settings.seed, len(y)]).integers(2**31))
        variance = _to_digits((noise / scale) ** 2)
        return Data(self.tensor(U), tensor(_settled(y, 34)), tensor(variance), offset, scale, seed)


def fingerprint(table: Table, ids: list[int] | None = None) -> str:
    """A digest of the results, or of those among `ids`."""
    rows = (table.status == "done") & (ids is None or np.isin(table.ids, ids))
    parts = table.ids[rows], table.y[rows], table.noise[rows]
    return hashlib.sha256(b"".join(part.tobytes() for part in parts)).hexdigest()


def _starts(warm: Any, table: Table) -> list[Any]:
    """Where each output's fit begins.

    That is where the last fit ended; or where it began, to repeat it on the same results; or from cold, if it rested
    on a result that has since been retracted.
    """
    with suppress(KeyError, TypeError):
        starts = warm["starts" if fingerprint(table) == warm["key"] else "ends"]
        if fingerprint(table, warm["ids"]) == warm["key"] and len(starts) == table.y.shape[1]:
            return list(starts)
    return [None] * table.y.shape[1]


def _centre_and_spread(y: np.ndarray) -> tuple[float, float]:
    size = float(np.abs(y).max()) or 1.0
    if np.ptp(y / size) == 0:
        return float(y[0]), size
    return size * float(np.mean(y / size)), size * float(np.std(y / size))  # scaled first, so that squares fit float64


def _settled(values: np.ndarray, bits: int) -> np.ndarray:
    """Round far below what a model resolves, so that a change of units does not change a single bit of its data."""
    return np.rint(values * 2.0**bits) / 2.0**bits


def _to_digits(values: np.ndarray) -> np.ndarray:
    mantissa, exponent = np.frexp(values)
    return np.ldexp(_settled(mantissa, 24), exponent)

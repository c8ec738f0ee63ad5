"""A study's results as fitted posteriors, and the one trip from the user's units to tensors and back."""

import hashlib
import warnings
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from asktell.errors import AskTellError, ExtrapolationWarning, FitWarning, InputError, NoDataError
from asktell.study import Settings, Table
from asktell.surrogates import Data, Posterior, Surrogate
from asktell.surrogates.compute import computing, gradient_of, in_chunks
from asktell.surrogates.fallback import UpdatedPosterior, fit_fallback
from asktell.surrogates.unexplored import Blind, HedgedPosterior, Unexplored

MOST_RESULTS = 15_000
_SLACK = 1e-6  # of a range, for a bound that has been rounded
_FINEST = 1e-9  # of the results' spread, which is as finely as a fit is given them
_NEARLY_EQUAL = 1e3  # results this many standard deviations from zero have a logarithm that is all but straight


class Emulator:
    """One posterior for each output (None if it has no result yet), fitted to the finished runs of `table`.

    `warm` is the `state` of an earlier emulator. The same results and `warm` always give the same posteriors. Should
    a fit fail, it falls back on that output's posterior among the `earlier` ones, or on the fit that `warm` came from.

    Attributes:
        blind: For each output, the ways in which its runs never vary.
        good: For each output, the latest fit that worked.
    """

    def __init__(
        self,
        settings: Settings,
        table: Table,
        surrogate: Surrogate,
        device: torch.device,
        warm: Any,
        earlier: Sequence[Posterior | None] = (),
    ) -> None:
        self.settings, self.table, self.surrogate, self.device = settings, table, surrogate, device
        self.used = (table.status == "done")[:, None] & ~np.isnan(table.usable)  # (runs, outputs)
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
        self.blind: list[list[Blind]] = [[] for _ in starts]
        self.good = list(earlier) or [None] * len(starts)
        ids = table.ids[table.status == "done"].tolist()
        self.state: dict[str, Any] = {"ids": ids, "key": self.key, "starts": starts, "ends": list(starts)}
        self.state["fitted"] = [None] * len(starts)  # after a failure, the runs that `ends` was fitted to
        failures: list[str] = []
        with computing(self.size):
            self.posteriors = [self._fit(k, warm, failures) for k in range(len(starts))]
        if failures:
            warnings.warn(f"{type(surrogate).__name__} could not be fitted, {failures[0]}", FitWarning, stacklevel=2)

    def tensor(self, U: np.ndarray) -> Tensor:
        """Unit coordinates on the device."""
        return torch.tensor(_settled(U, 44), dtype=torch.float64, device=self.device)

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

    def warn_outside(self, X: np.ndarray) -> None:
        """Warn if any of the (m, d) points lies beyond both the bounds and the runs."""
        space = self.settings.space
        runs, U = space.to_unit(self.table.X[self.used.any(1)]), space.to_unit(X)
        outside = (runs.min(0, initial=0) - _SLACK > U) | (runs.max(0, initial=1) + _SLACK < U)
        if outside.any():
            names = ", ".join(dict.fromkeys(space.names[j] for j in space.owner[outside.any(0)]))
            row, column = np.argwhere(outside)[0]
            name = space.names[space.owner[column]]
            warnings.warn(
                f"{outside.any(1).sum():,} of {len(X):,} point(s) lie outside the bounds of {names}, such as "
                f"{name} = {space.as_dict(X[row])[name]:.6g}. The mean there is a guess, and std grows with the "
                "distance. Check the units, or study a wider range.",
                ExtrapolationWarning,
                stacklevel=3,
            )

    def mean(self, X: np.ndarray) -> np.ndarray:
        """(m, k) mean at (m, d) points, all in the user's units."""
        return self._each(X, lambda posterior, U: posterior.data.offset + posterior.data.scale * posterior.mean(U))

    def std(self, X: np.ndarray) -> np.ndarray:
        """(m, k) standard deviation of the noise-free response."""
        return self._each(
            X, lambda p, U: p.data.scale * (p.error_variance(U).clamp_min(_FINEST**2) + _beyond(p.data.X, U)).sqrt()
        )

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

    def _fit(self, k: int, warm: Any, failures: list[str]) -> Posterior | None:
        if not self.used[:, k].any():
            return None
        data = replace(self._data(k), warm=self.state["starts"][k])
        unexplored = Unexplored(data)
        self.blind[k], hedged = unexplored.blind, unexplored.blind and getattr(self.surrogate, "hedged", False)
        data = replace(data, region=unexplored.region) if hedged else data
        try:
            posterior = self.good[k] = self._checked(self.surrogate.fit(data))
            self.state["ends"][k] = posterior.state
        except AskTellError:
            raise
        except Exception as error:
            posterior, stand_in = self._stand_in(k, data, warm)
            failures.append(f"so {stand_in} stands in: {error!r}")
        return HedgedPosterior(posterior, unexplored) if hedged else posterior

    def _stand_in(self, k: int, data: Data, warm: Any) -> tuple[Posterior, str]:
        """The last fit that worked, told of the runs since: as it is in memory, or made again. Else a plain GP."""
        with suppress(KeyError, TypeError, IndexError):
            self.state["fitted"][k] = warm["fitted"][k] or warm["ids"]

        def again() -> Posterior:
            rows = np.isin(self.table.ids[self.used[:, k]], self.state["fitted"][k])
            return self.surrogate.fit(replace(data.subset(rows), warm=data.warm))

        for earlier in (lambda: self.good[k], again):
            with suppress(Exception):  # whatever has just failed may do so again
                if (posterior := earlier()) is not None:
                    return self._checked(UpdatedPosterior(posterior, data)), "its last good fit"
        return fit_fallback(data), "a plain GP"

    @staticmethod
    def _checked(posterior: Posterior) -> Posterior:
        probe = posterior.data.X[:8]
        if not (posterior.mean(probe) + posterior.variance(probe)).isfinite().all():
            raise ArithmeticError("its predictions are not finite")
        return posterior

    def _data(self, k: int) -> Data:
        rows, known, space = self.used[:, k], self.settings.noise[k], self.settings.space
        values, noise, U = self.table.y[rows, k], self.table.noise[rows, k], space.to_unit(self.table.X[rows])
        if known is not None:
            noise = np.where(np.isnan(noise), known, noise)
        offset, scale = _centre_and_spread(values)
        if (exact := noise == 0).any():
            # No interpolant passes through two values at one point, so exact results there count as their mean.
            place = np.unique(U[exact], axis=0, return_inverse=True)[1].ravel()
            values[exact] = np.bincount(place, values[exact] / np.bincount(place)[place])[place]
        tensor = partial(torch.tensor, dtype=torch.float64, device=self.device)
        one_sign = (values.min() > 0 or values.max() < 0) and abs(offset) / _NEARLY_EQUAL < scale
        return Data(
            self.tensor(U),
            tensor(_settled((values - offset) / scale, 34)),
            tensor(_to_digits((noise / scale) ** 2)),
            offset,
            scale,
            seed=int(np.random.default_rng([self.settings.seed, len(values)]).integers(2**31)),
            ids=torch.tensor(self.table.ids[rows], device=self.device),
            logs=tensor(_settled(np.log(np.abs(values)) - np.log(scale), 30)) if one_sign else None,
            region=self.tensor(U if self.settings.reference is None else space.to_unit(self.settings.reference)),
        )


def fingerprint(table: Table, ids: list[int] | None = None) -> str:
    """A digest of the results, or of those among `ids`."""
    rows = (table.status == "done") & (ids is None or np.isin(table.ids, ids))
    parts = table.ids[rows], table.usable[rows], table.noise[rows]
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


def _beyond(runs: Tensor, U: Tensor) -> Tensor:
    """(m,) variance for being outside both the bounds and the runs, where no held-out result vouches for any model."""
    low, high = runs.aminmax(dim=0)
    squares = (U - U.clamp(low.clamp_max(0), high.clamp_min(1))).square().sum(1)
    return 4 * squares * (1 + 16 * squares)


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

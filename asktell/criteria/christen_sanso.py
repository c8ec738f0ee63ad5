"""An approximation to ALC that leans less on the trend, and can be biased toward a region of interest."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import threshold

from asktell.criteria.alc import VarianceReduction
from asktell.criteria.base import Context, Scorer
from asktell.criteria.options import require_number
from asktell.errors import InputError
from asktell.surrogates import Posterior
from asktell.surrogates.core.compute import in_chunks
from asktell.surrogates.core.remembered import Remembered

_GRID = 1000  # m when there is no pool: the size of the paper's regular grid


@dataclass(frozen=True, kw_only=True)
class ChristenSanso:
    """(1 − ‖r‖) Σ w(z) C(z, x)² / √(V(z) V(x)), times u(x)^(N / (patience · m)) (Christen and Sansó 2011).

    r holds the prior correlations of x with the N runs, and m is the size of the pool, or 1,000. Past ‖r‖ = ½ the first
    factor is continued as 1 / (4‖r‖): as printed it turns negative, and would then prefer the least useful point.

    Args:
        bias: u, scaled to [0, 1]: "high" or "low" to favour such predicted responses, or a prior density, which is a
            function from (k, d) points in the user's units to k numbers, none negative.
        patience: The paper's w. The smaller it is, the sooner the bias takes over.
    """

    name: ClassVar[str] = "christen-sanso"
    bias: str | Callable[[np.ndarray], Any] | None = None
    patience: float = 5.0

    def __post_init__(self) -> None:
        require_number(self, "patience", positive=True)
        if not (
            self.bias in ("high", "low") if isinstance(self.bias, str) else self.bias is None or callable(self.bias)
        ):
            raise InputError(f'ChristenSanso\'s bias must be "high", "low" or a density function, not {self.bias!r}.')

    @property
    def needs_numbers(self) -> bool:
        return isinstance(self.bias, str)

    def scorer(self, posterior: Posterior, context: Context) -> Scorer:
        size = len(context.candidates) + len(posterior.data.y) if context.pool else _GRID
        return _Approximation(posterior, context, self._favour(posterior, context), 1 / (self.patience * size))

    def _favour(self, posterior: Posterior, context: Context) -> Callable[[Tensor], Tensor]:
        """u, scaled by its range over the candidates and the runs."""
        if self.bias is None:
            return lambda X: X.new_ones(len(X))

        def raw(X: Tensor) -> Tensor:
            if callable(self.bias):
                return X.new_tensor(_checked(self.bias(context.inputs(X)), len(X)))
            return posterior.mean(X) * (1 if self.bias == "high" else -1)

        values = in_chunks(raw, torch.cat([context.candidates, posterior.data.X]), len(posterior.data.y))
        low, high = 0.0 if callable(self.bias) else values.min().item(), values.max().item()
        if high > low:
            # Rounding is set to zero, as a power would magnify it.
            return lambda X: threshold(((raw(X) - low) / (high - low)).clamp_max(1), 1e-12, 0)
        if callable(self.bias):
            raise InputError("ChristenSanso's bias is zero at every candidate. It takes points in the user's units.")
        return lambda X: X.new_ones(len(X))


def _checked(density: Any, count: int) -> np.ndarray:
    density = np.asarray(density, dtype=float)
    if density.shape != (count,) or not (np.isfinite(density) & (density >= 0)).all():
        raise InputError("ChristenSanso's bias must give one finite number a point, none negative.")
    return density


class _Approximation(VarianceReduction):
    """ALC's sum, with the weight w(z) / √V(z), times √V(x). Each V includes the noise."""

    smooth, apart = False, True

    def __init__(self, posterior: Posterior, context: Context, favour: Callable[[Tensor], Tensor], rate: float) -> None:
        super().__init__(posterior, context.reference, context.weights)
        self._even, self._favour, self._rate = context.weights, Remembered(favour), rate
        self._by_runs = Remembered(lambda X: posterior.correlation(X, posterior.data.X).square().sum(1))

    def score(self, X: Tensor) -> Tensor:
        posterior, committed = self.conditioned.posterior, self.conditioned.points
        self._weights = self._even / (self._reference.variance + self._reference.noise).sqrt()
        total = super().score(X) * (self.conditioned.variance(X) + posterior.noise_at(X)).sqrt()
        squares = self._by_runs(X)
        if len(committed):
            squares = squares + posterior.correlation(X, committed).square().sum(1)
        norm = squares.sqrt()
        bias = self._favour(X) ** (self._rate * (len(posterior.data.y) + len(committed)))
        return torch.where(norm < 0.5, 1 - norm, 0.25 / norm) * total * bias

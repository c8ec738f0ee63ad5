"""Where the simulator works, learned from the runs that did and did not."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from asktell.surrogates.gp.profiles import PROFILES

_MOST_RUNS = 600
_LENGTHS = (0.2, 0.5, 1.5)  # times the root of the number of inputs
_AMPLITUDES = (3.0, 30.0)
_DOUBT = 2.0  # log evidence that a region must have over pure chance


@dataclass(frozen=True)
class _Classifier:
    """A probit GP classifier by expectation propagation (Rasmussen and Williams 2006, section 3.6)."""

    X: Tensor
    length: float
    amplitude: float
    root: Tensor
    factor: Tensor
    weights: Tensor
    evidence: float

    @classmethod
    def fit(cls, X: Tensor, sign: Tensor, length: float, amplitude: float) -> "_Classifier":
        K = _kernel(X, X, length, amplitude)
        precision, shift = torch.zeros_like(sign), torch.zeros_like(sign)
        for step in range(20):
            root = precision.sqrt()
            B = root[:, None] * K * root
            B.diagonal().add_(1)
            factor = torch.linalg.cholesky(B)
            V = torch.linalg.solve_triangular(factor, root[:, None] * K, upper=False)
            variance, mean = K.diagonal() - V.square().sum(0), K @ shift - V.T @ (V @ shift)
            cavity_variance = 1 / (1 / variance - precision)
            cavity_mean = cavity_variance * (mean / variance - shift)
            spread = (1 + cavity_variance).sqrt()
            z = sign * cavity_mean / spread
            log_chance = torch.special.log_ndtr(z)
            if step == 19:
                break
            ratio = torch.exp(-z * z / 2 - log_chance) / math.sqrt(2 * math.pi)
            new_mean = cavity_mean + sign * cavity_variance * ratio / spread
            new_variance = cavity_variance * (1 - cavity_variance * ratio * (z + ratio) / spread**2)
            precision = precision.lerp(1 / new_variance - 1 / cavity_variance, 0.5).clamp_min(1e-12)
            shift = shift.lerp(new_mean / new_variance - cavity_mean / cavity_variance, 0.5)
        damping = 1 + precision * cavity_variance
        sites = cavity_mean * (precision * cavity_mean - 2 * shift) - shift.square() * cavity_variance
        evidence = log_chance - factor.diagonal().log() + 0.5 * (damping.log() + shift * mean + sites / damping)
        return cls(X, length, amplitude, root, factor, shift - precision * mean, evidence.sum().item())

    def chance(self, X: Tensor) -> Tensor:
        K = _kernel(self.X, X, self.length, self.amplitude)
        V = torch.linalg.solve_triangular(self.factor, self.root[:, None] * K, upper=False)
        variance = _kernel(X[:1], X[:1], self.length, self.amplitude)[0] - V.square().sum(0)
        return torch.special.ndtr(self.weights @ K / (1 + variance).sqrt())


def _kernel(A: Tensor, B: Tensor, length: float, amplitude: float) -> Tensor:
    squares = A.square().sum(1, keepdim=True) + B.square().sum(1) - 2 * A @ B.T
    return 1 + amplitude**2 * PROFILES["matern52"](squares / length**2)


class SuccessModel:
    """The chance that a run works, from the runs at unit points `X`, of which those marked in `worked` did."""

    def __init__(self, X: Tensor, worked: np.ndarray, reference: Tensor) -> None:
        X, sign = X[-_MOST_RUNS:], X.new_tensor(2.0 * worked[-_MOST_RUNS:] - 1)
        root = math.sqrt(X.shape[1])
        chance_alone = _Classifier.fit(X, sign, 1.0, 0.0)
        regions = [_Classifier.fit(X, sign, length * root, size) for length in _LENGTHS for size in _AMPLITUDES]
        best = max(regions, key=lambda classifier: classifier.evidence)
        self._classifier = best if best.evidence > chance_alone.evidence + _DOUBT else chance_alone
        chances = self._classifier.chance(reference)
        self._safest = torch.cat([chances, self._classifier.chance(X)]).quantile(0.9).item()
        self._tolerance = max(0.8 * (1 - chances.mean().item() / self._safest), 1.5 * (1 - self._safest), 0.04)
        self._kept: tuple[Tensor, Tensor] | None = None

    def _risk(self, X: Tensor) -> Tensor:
        """The chance of failure beyond that of the safest places, which is bad luck."""
        if X.requires_grad:
            return (1 - self._classifier.chance(X) / self._safest).clamp_min(0)
        if self._kept is None or self._kept[0] is not X:
            self._kept = X, (1 - self._classifier.chance(X) / self._safest).clamp_min(0)
        return self._kept[1]

    def log_worth(self, X: Tensor) -> Tensor:
        """(m,) log discount of a run. It falls steeply, as the variance in a failing region is vast."""
        return -((self._risk(X) / self._tolerance) ** 6)

    def log_relevance(self, X: Tensor) -> Tensor:
        """(m,) log weight of the error at a point."""
        return -((self._risk(X) / 0.4) ** 4)

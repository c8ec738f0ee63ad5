"""A jump along a surface of any shape, known only by the side that each run is on."""

import math

import numpy as np
import torch
from torch import Tensor

from asktell.surrogates.classifier import Classifier
from asktell.surrogates.core.descent import descend
from asktell.surrogates.gp.profiles import PROFILES

_MOST_RUNS = 200  # that the classifier sees, for time: those nearest the other side, and a sample
_SHARPNESS = 1e7  # the latent variance, beside a noise of one: the sides are all but exact
_LENGTH_SPREAD = 1.5  # of the prior on the log length scales, as for the GPs' own
_REACH = 0.15  # of the distance to the other side, over which a run holds its surroundings on its side; set by hand
_SHIFTS = 12  # copies of a sample that are searched for points on the surface: 1 in 10,000 is resolved
_PROBES = 128  # an eighth of the points in an integral
_UNCERTAIN = 0.02  # p (1 − p), so that either side has a chance of 2% or more


class Boundary:
    """The zero of a GP classifier's latent function, fitted to the runs `X`, of which those marked are `above` it.

    Its kernel has the named `profile`. The search for its log length scales takes at most `steps`, from `lengths`.

    Attributes:
        evidence: The log probability of the runs' sides.
    """

    def __init__(
        self, X: Tensor, above: Tensor, profile: str, lengths: np.ndarray | None = None, steps: int = 15
    ) -> None:
        self.profile, self._profile = profile, PROFILES[profile]
        self._X, self.sides = X, above
        self._rows = _telling(X, above)
        self._seen, sign = X[self._rows], 2 * above[self._rows].to(X) - 1
        centre = np.full(X.shape[1], math.log(0.6 * math.sqrt(X.shape[1])))
        fits: dict[bytes, Classifier] = {}

        def loss(vectors: np.ndarray, _: list[int]) -> tuple[np.ndarray, np.ndarray]:
            Z = self._seen * X.new_tensor(np.exp(-vectors[0]))
            K, slope = self._profile.among(Z)
            earlier = next(reversed(fits.values()), None)
            try:
                fit = Classifier.fit(
                    _SHARPNESS * (1 + K), sign, earlier.sites if earlier else None, 8 if earlier else 20
                )
            except torch.linalg.LinAlgError:
                return np.array([math.nan]), vectors
            if math.isfinite(fit.evidence):
                fits[vectors[0].tobytes()] = fit
            G = fit.sensitivity() * slope * (_SHARPNESS * self._profile.slope_at_zero)
            gradient = -4 * (Z * (G.sum(1, keepdim=True) * Z - G @ Z)).sum(0).cpu().numpy()
            deviation = (vectors - centre) / _LENGTH_SPREAD
            return 0.5 * np.square(deviation).sum(1) - fit.evidence, gradient + deviation / _LENGTH_SPREAD

        (lowest,), (self.lengths,) = descend(
            loss, (centre if lengths is None else lengths)[None], centre - 4, centre + 6, steps
        )
        if not math.isfinite(lowest):
            raise ArithmeticError("no boundary could be fitted")
        self.evidence, self._classifier = -float(lowest), fits[self.lengths.tobytes()]
        self._inverse_lengths = X.new_tensor(np.exp(-self.lengths))

    def _squares(self, A: Tensor, B: Tensor) -> Tensor:
        A, B = A * self._inverse_lengths, B * self._inverse_lengths
        return torch.cdist(A, B, compute_mode="donot_use_mm_for_euclid_dist").square()

    def _prior(self, A: Tensor, B: Tensor) -> Tensor:
        return _SHARPNESS * (1 + self._profile(self._squares(A, B)))

    def _chance(self, X: Tensor) -> Tensor:
        return self._classifier.chance(self._prior(self._seen, X), 2 * _SHARPNESS)

    def above(self, X: Tensor) -> Tensor:
        """(m,) chance that each point is above. At a run it is certain, though the classifier is not."""
        X = X.detach()  # so that slopes are those within the sides
        squares = self._squares(X, self._X)
        to_above, to_below = squares[:, self.sides].amin(1), squares[:, ~self.sides].amin(1)
        nearness = torch.exp(
            -torch.minimum(to_above, to_below) / (_REACH**2 * torch.maximum(to_above, to_below) + 1e-300)
        )
        chance = torch.lerp(self._chance(X), (to_above < to_below).to(X), nearness)
        return ((chance - 1e-4) / (1 - 2e-4)).clamp(0, 1)

    def above_without(self, X: Tensor) -> Tensor:
        """(n,) chance that each of the runs is above, given only the others."""
        return self.sides.to(X).index_copy(0, self._rows, self._classifier.held_out)

    def offset(self, X: Tensor) -> Tensor:
        """(m,) zero: there is no distance from this surface along which a kink could run."""
        return X.new_zeros(len(X))

    def together(self, A: Tensor, B: Tensor) -> Tensor:
        """(a, b) how far the surface moves as one near two points: its latent function's squared correlation."""
        (left, a), (right, b) = self._whitened(A.detach()), self._whitened(B.detach())
        return (self._prior(A.detach(), B.detach()) - left.T @ right).square() / (a[:, None] * b)

    def _whitened(self, X: Tensor) -> tuple[Tensor, Tensor]:
        explained = self._classifier.explained(self._prior(self._seen, X))
        return explained, (2 * _SHARPNESS - explained.square().sum(0)).clamp_min(1e-6)

    def probes(self, sample: Tensor) -> tuple[Tensor, Tensor]:
        """Points whose side is uncertain, from shifted copies of `sample`, and the volume each stands for."""
        shifts = sample.new_tensor(np.random.default_rng(len(self._X)).random((_SHIFTS, sample.shape[1])))
        copies = (sample + shifts[:, None]) % 1
        chances = torch.stack([self._chance(copy) for copy in copies])
        uncertain = copies[chances * (1 - chances) > _UNCERTAIN]
        share = len(uncertain) / chances.numel()
        kept = uncertain[: _PROBES if share * len(sample) < _PROBES / 2 else 0]
        return kept, sample.new_full((len(kept),), share / max(len(kept), 1))


def _telling(X: Tensor, above: Tensor) -> Tensor:
    """The rows that say most about the surface."""
    if len(X) <= _MOST_RUNS:
        return torch.arange(len(X), device=X.device)
    across = torch.cdist(X, X).masked_fill_(above[:, None] == above, torch.inf).amin(1)
    ranked = across.argsort(stable=True).cpu().numpy()
    np.random.default_rng(0).shuffle(ranked[3 * _MOST_RUNS // 4 :])
    return torch.as_tensor(np.sort(ranked[:_MOST_RUNS]), device=X.device)

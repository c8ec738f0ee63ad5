"""A probit GP classifier by expectation propagation (Rasmussen and Williams 2006, sections 3.6 and 5.5.2)."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from asktell.surrogates.gp.factor import lower_solve

Sites = tuple[Tensor, Tensor]  # the precision of each run's Gaussian stand-in, and its precision times its mean


@dataclass(frozen=True, eq=False)
class Classifier:
    """The posterior of a latent function whose sign, with unit noise, gives the class.

    Attributes:
        evidence: The log probability of the labels.
        held_out: (n,) the chance of class +1 at each run, given the others.
    """

    sites: Sites
    factor: Tensor
    weights: Tensor
    evidence: float
    held_out: Tensor

    @classmethod
    def fit(cls, K: Tensor, sign: Tensor, sites: Sites | None = None, sweeps: int = 20) -> "Classifier":
        """From the (n, n) prior covariance and the (n,) labels ±1, starting at earlier `sites` if there are any."""
        precision, shift = sites or (torch.zeros_like(sign), torch.zeros_like(sign))
        for sweep in range(sweeps):
            root = precision.sqrt()
            B = root[:, None] * K * root
            B.diagonal().add_(1)
            factor = torch.linalg.cholesky(B)
            V = lower_solve(factor, root[:, None] * K)
            variance, mean = K.diagonal() - V.square().sum(0), K @ shift - V.T @ (V @ shift)
            cavity_variance = 1 / (1 / variance - precision)
            cavity_mean = cavity_variance * (mean / variance - shift)
            spread = (1 + cavity_variance).sqrt()
            z = sign * cavity_mean / spread
            log_chance = torch.special.log_ndtr(z)
            if sweep == sweeps - 1:
                break
            ratio = torch.exp(-z * z / 2 - log_chance) / math.sqrt(2 * math.pi)
            new_mean = cavity_mean + sign * cavity_variance * ratio / spread
            new_variance = cavity_variance * (1 - cavity_variance * ratio * (z + ratio) / spread**2)
            precision = precision.lerp(1 / new_variance - 1 / cavity_variance, 0.5).clamp_min(1e-20)
            shift = shift.lerp(new_mean / new_variance - cavity_mean / cavity_variance, 0.5)
        damping = 1 + precision * cavity_variance
        terms = cavity_mean * (precision * cavity_mean - 2 * shift) - shift.square() * cavity_variance
        evidence = log_chance - factor.diagonal().log() + 0.5 * (damping.log() + shift * mean + terms / damping)
        held_out = torch.special.ndtr(cavity_mean / spread)
        # Solved for, as shift − precision × mean is the same but for rounding, which a large K magnifies.
        weights = root * torch.cholesky_solve((shift / root)[:, None], factor)[:, 0]
        return cls((precision, shift), factor, weights, evidence.sum().item(), held_out)

    def explained(self, cross: Tensor) -> Tensor:
        """(n, m) V such that the runs lower the covariance by VᵀV, from the prior covariance `cross` with them."""
        return lower_solve(self.factor, self.sites[0].sqrt()[:, None] * cross)

    def chance(self, cross: Tensor, prior_variance: float) -> Tensor:
        """(m,) of class +1."""
        variance = prior_variance - self.explained(cross).square().sum(0)
        return torch.special.ndtr(self.weights @ cross / (1 + variance.clamp_min(0)).sqrt())

    def sensitivity(self) -> Tensor:
        """(n, n) derivative in K of the negative log evidence."""
        root = self.sites[0].sqrt()
        return 0.5 * (root[:, None] * torch.cholesky_inverse(self.factor) * root - self.weights.outer(self.weights))

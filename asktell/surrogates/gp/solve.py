"""Generalised least squares by triangular solves: an explicit inverse gives garbage weights at a tiny nugget."""

from dataclasses import dataclass

import torch
from torch import Tensor

_TREND_PRECISION = 1e-5  # root precision of the prior on slopes: all but flat, yet collinear terms stay solvable


def nugget_floor(runs: int) -> float:
    """The smallest nugget that float64 can carry."""
    return max(3e-14, 2.2e-16 * runs)


def lower_solve(L: Tensor, B: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(L, B, upper=False)


@dataclass(frozen=True, eq=False)
class Solution:
    """y = Fβ + e with Cov(e) ∝ K + diag(`diagonal`) = LLᵀ, and L⁻¹F = QR; one such system, or a batch of them."""

    diagonal: Tensor
    L: Tensor
    Q: Tensor
    R: Tensor
    coefficients: Tensor
    weights: Tensor
    misfit: Tensor

    @classmethod
    def of(cls, K: Tensor, diagonal: Tensor, F: Tensor, y: Tensor) -> "Solution":
        """Solve from the lower triangle of `K`, raising the diagonal if rounding has made it indefinite."""
        n, p = F.shape[-2:]
        place = K.diagonal(0, -2, -1)
        own, jitter = place.clone(), nugget_floor(n)
        while True:
            place.add_(diagonal)
            L, failed = torch.linalg.cholesky_ex(K)
            place.copy_(own)
            if not failed.any():
                break
            if jitter > 1e-3:
                raise ArithmeticError("the kernel matrix is not positive definite")
            jitter *= 10
            diagonal = diagonal + jitter * (failed > 0)[..., None].to(diagonal)
        white = lower_solve(L, torch.cat([F, y[..., None]], -1))
        if p > 1:
            prior = _TREND_PRECISION * torch.eye(p + 1, dtype=F.dtype, device=F.device)[1:p]
            white = torch.cat([white, prior.expand(*white.shape[:-2], -1, -1)], -2)
        Q, R = torch.linalg.qr(white[..., :p])
        along = Q.mT @ white[..., p:]
        residual = white[..., p:] - Q @ along
        coefficients = torch.linalg.solve_triangular(R, along, upper=True)[..., 0]
        weights = torch.linalg.solve_triangular(L.mT, residual[..., :n, :], upper=True)[..., 0]
        return cls(diagonal, L, Q[..., :n, :], R, coefficients, weights, residual.square().sum((-2, -1)))

    def _trend_part(self) -> Tensor:
        return torch.linalg.solve_triangular(self.L.mT, self.Q, upper=True)

    def sensitivity(self, variance: Tensor) -> Tensor:
        """(..., n, n) derivative in K of the negative log likelihood. The inverse is good enough for a gradient."""
        parts = torch.cat([self._trend_part(), (self.weights * variance.rsqrt()[..., None])[..., None]], -1)
        inverse = torch.cholesky_inverse(self.L).mT
        update = inverse.addmm_ if inverse.ndim == 2 else inverse.baddbmm_
        return update(parts, parts.mT, beta=0.5, alpha=-0.5)

    def precision(self) -> Tensor:
        """(..., n, n) K⁻¹ with the trend projected out."""
        trend = self._trend_part()
        return torch.cholesky_inverse(self.L) - trend @ trend.mT

    def precision_diagonal(self) -> Tensor:
        """(n,) diagonal of K⁻¹ with the trend projected out, from a block of columns of L⁻¹ at a time."""
        n, block = len(self.L), 1024
        parts = []
        for start in range(0, n, block):
            identity = torch.eye(n - start, min(block, n - start), dtype=self.L.dtype, device=self.L.device)
            parts.append(lower_solve(self.L[start:, start:], identity).square_().sum(0))
        whole = torch.cat(parts)
        return torch.maximum(whole - self._trend_part().square().sum(1), 1e-15 * whole)

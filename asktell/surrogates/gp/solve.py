"""Generalised least squares by triangular solves: an explicit inverse gives garbage weights at a tiny nugget."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

_TREND_PRECISION = 1e-5  # root precision of the prior on slopes: all but flat, yet collinear terms stay solvable


def nugget_floor(runs: int) -> float:
    """The smallest nugget that float64 can carry."""
    return max(3e-14, 2.2e-16 * runs)


def trend_degree(degree: int, width: int, most_terms: int) -> int:
    """The highest degree up to `degree` whose polynomial in `width` inputs has at most `most_terms` terms."""
    while degree and math.comb(width + degree, degree) > most_terms:
        degree -= 1
    return degree


def trend_basis(X: Tensor, degree: int) -> Tensor:
    """(m, p) monomials of the centred inputs up to `degree`, the constant first."""
    terms, centred = [X.new_ones(len(X), 1)], 2 * X - 1
    if degree >= 1:
        terms.append(centred)
    if degree >= 2:
        first, second = torch.triu_indices(X.shape[1], X.shape[1], device=X.device)
        terms.append(centred[:, first] * centred[:, second])
    return torch.cat(terms, 1)


def lower_solve(L: Tensor, B: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(L, B, upper=False)


@dataclass(frozen=True, eq=False)
class Solution:
    """y = Fβ + e with Cov(e) ∝ K + diag(`diagonal`) = LLᵀ, and L⁻¹F = QR."""

    diagonal: Tensor
    L: Tensor
    Q: Tensor
    R: Tensor
    coefficients: Tensor
    weights: Tensor
    misfit: float

    @classmethod
    def of(cls, K: Tensor, diagonal: Tensor, F: Tensor, y: Tensor) -> "Solution":
        """Solve from the lower triangle of `K`, raising the diagonal if rounding has made it indefinite."""
        own, jitter = K.diagonal().clone(), nugget_floor(len(y))
        while True:
            K.diagonal().add_(diagonal)
            L, failed = torch.linalg.cholesky_ex(K)
            K.diagonal().copy_(own)
            if not failed:
                break
            if jitter > 1e-3:
                raise ArithmeticError("the kernel matrix is not positive definite")
            jitter *= 10
            diagonal = diagonal + jitter
        white = lower_solve(L, torch.cat([F, y[:, None]], 1))
        n, p = F.shape
        if p > 1:
            white = torch.cat([white, _TREND_PRECISION * torch.eye(p + 1, dtype=F.dtype, device=F.device)[1:p]])
        Q, R = torch.linalg.qr(white[:, :p])
        along = Q.T @ white[:, p:]
        residual = white[:, p:] - Q @ along
        coefficients = torch.linalg.solve_triangular(R, along, upper=True)[:, 0]
        weights = torch.linalg.solve_triangular(L.T, residual[:n], upper=True)[:, 0]
        return cls(diagonal, L, Q[:n], R, coefficients, weights, residual.square().sum().item())

    @property
    def freedom(self) -> int:
        return max(self.Q.shape[0] - self.Q.shape[1], 1)

    def log_determinant(self) -> float:
        """log |K| + log |FᵀK⁻¹F|."""
        return 2 * torch.cat([self.L.diagonal(), self.R.diagonal().abs()]).log().sum().item()

    def _trend_part(self) -> Tensor:
        return torch.linalg.solve_triangular(self.L.T, self.Q, upper=True)

    def precision(self) -> Tensor:
        """(n, n) K⁻¹ with the trend projected out. Good enough for a gradient, not for a prediction."""
        part = self._trend_part()
        return torch.cholesky_inverse(self.L).T.addmm_(part, part.T, alpha=-1)

    def precision_diagonal(self) -> Tensor:
        """(n,) diagonal of `precision`, from a block of columns of L⁻¹ at a time."""
        n, block = len(self.L), 1024
        parts = []
        for start in range(0, n, block):
            identity = torch.eye(n - start, min(block, n - start), dtype=self.L.dtype, device=self.L.device)
            parts.append(lower_solve(self.L[start:, start:], identity).square_().sum(0))
        whole = torch.cat(parts)
        return torch.maximum(whole - self._trend_part().square().sum(1), 1e-15 * whole)

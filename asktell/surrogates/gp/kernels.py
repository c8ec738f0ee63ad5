"""GPyTorch kernels that give dense float64 matrices, and the gradient of a function of their Gram matrix.

During a search every raw parameter, and the points given to `gram`, may have a leading batch dimension.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import gpytorch
import torch
from torch import Tensor

from asktell.surrogates.gp.profiles import PROFILES

Pullback = Callable[[Tensor], None]
_BLOCK = 2**16  # numbers that stay in a core's cache


class Range(NamedTuple):
    """Bounds of a raw parameter, and the centre and spread of its prior."""

    low: float = -30.0
    high: float = 30.0
    centre: float = 0.0
    spread: float = math.inf


class Parameters(gpytorch.Module):
    """A part of a model. `ranges` holds the `Range` of each of its own raw parameters, by name."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.ranges: dict[str, Range] = {}

    def _add(self, name: str, start: Tensor, limits: Range) -> None:
        self.register_parameter(name, torch.nn.Parameter(start))
        self.ranges[name] = limits


class DenseKernel(Parameters, gpytorch.kernels.Kernel):
    """What fitting needs of a kernel."""

    batched = True  # whether `gram` takes a batch

    def gram(self, X: Tensor) -> tuple[Tensor, Pullback]:
        """K(X, X), of which only the lower triangle counts, and a function that back-propagates a symmetric ∂L/∂K."""
        raise NotImplementedError

    def prior_variance(self, X: Tensor) -> Tensor:
        return X.new_ones(len(X))

    def scales(self) -> Tensor | None:
        """(D,) length scales, if the kernel has any."""
        return None


class _Scaled(DenseKernel):
    """A kernel on centred inputs with a length scale each, and optionally a logarithmic stretch of each axis."""

    has_lengthscale = True

    def __init__(self, profile: str, width: int, length: float, warped: bool) -> None:
        positive = gpytorch.constraints.Positive(transform=torch.exp, inv_transform=torch.log)
        super().__init__(ard_num_dims=width, lengthscale_constraint=positive)
        self.profile = PROFILES[profile]
        self.warped = warped
        self.raw_lengthscale.data.fill_(math.log(length))
        self.ranges["raw_lengthscale"] = Range(math.log(2e-3), math.log(1e5), math.log(length), 1.5)
        if warped:
            self._add("raw_stretch", torch.zeros(1, width), Range(-5, 5, 0, 1))

    def features(self, X: Tensor) -> Tensor:
        centred = X - 0.5
        if self.warped:
            # log(1 + ct) / c, whose slope falls by exp(raw_stretch) across the box; straight outside it.
            c = curvature_of(self.raw_stretch)
            inside = centred.clamp(-0.5, 0.5)
            bent = c * inside
            centred = torch.log1p(bent) / c + (centred - inside) / (1 + bent)
        return centred * torch.exp(-self.raw_lengthscale)

    def scales(self) -> Tensor:
        return self.lengthscale.detach().reshape(-1)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **_: Any) -> Tensor:
        A, B = self.features(x1), self.features(x2)
        if diag:
            return torch.stack([self._between(a[None], b[None])[0, 0] for a, b in zip(A, B, strict=True)])
        rows = max(1, _BLOCK // max(len(B), 1))
        if len(A) <= rows or A.requires_grad or B.requires_grad or not A.is_cpu:
            return self._between(A, B)
        matrix = A.new_empty(len(A), len(B))
        for part, place in zip(A.split(rows), matrix.split(rows), strict=True):
            place.copy_(self._between(part, B))
        return matrix

    def _between(self, A: Tensor, B: Tensor) -> Tensor:
        raise NotImplementedError


class RadialKernel(_Scaled):
    """A profile of the length-scaled distance, which may also count along learned directions that start as given.

    Args:
        mixes: (D, r) straight directions, as mixes of the length-scaled inputs, so that idle inputs stay idle.
        axis: (D,) one direction that is free to curve like a parabola.
    """

    def __init__(
        self,
        profile: str,
        width: int,
        *,
        length: float | None = None,
        warped: bool = False,
        mixes: Tensor | None = None,
        axis: Tensor | None = None,
    ) -> None:
        super().__init__(profile, width, length or 0.4 * math.sqrt(width), warped)
        self.mixed, self.curved = mixes is not None, axis is not None
        if mixes is not None:
            self._add("raw_mixes", mixes.clone(), Range(-100, 100, 0, 0.5))
        if axis is not None:
            self._add("raw_axis", torch.cat([axis, torch.zeros_like(axis)])[:, None], Range(-100, 100, 0, 5))

    def features(self, X: Tensor) -> Tensor:
        Z = super().features(X)
        if self.mixed:
            Z = torch.cat([Z, Z @ self.raw_mixes], -1)
        if self.curved:
            Z = torch.cat([Z, parabola_terms(X) @ self.raw_axis], -1)
        return Z

    def scales(self) -> Tensor:
        precision = super().scales() ** -2
        if self.mixed:
            precision = precision * (1 + self.raw_mixes.detach().square().sum(1))
        if self.curved:
            precision = precision + self.raw_axis.detach().reshape(2, -1).square().sum(0)
        return precision.rsqrt()

    def _between(self, A: Tensor, B: Tensor) -> Tensor:
        return self.profile(_squared_distances(A, B))

    def gram(self, X: Tensor) -> tuple[Tensor, Pullback]:
        with torch.enable_grad():
            features = self.features(X)
        Z = features.detach()
        squares = _squared_distances(Z, Z).clamp_min_(0)
        squares.diagonal(0, -2, -1).zero_()
        K, slope = self.profile.with_slope(squares)

        def pullback(W: Tensor) -> None:
            G = W * slope
            G.diagonal(0, -2, -1).zero_()
            features.backward((G.sum(-1, keepdim=True) * Z - G @ Z) * (4 * self.profile.slope_at_zero))

        return K, pullback


class ProductKernel(_Scaled):
    """∏ⱼ (1 − aⱼ + aⱼ kⱼ): every order of interaction, the higher ones fading as the shares aⱼ fall."""

    def __init__(self, profile: str, width: int, *, warped: bool = False) -> None:
        super().__init__(profile, width, 0.5, warped)
        self._add("raw_share", torch.full((width,), -0.5 * math.log(width)), Range(-25, 10, -0.5 * math.log(width), 3))

    def _between(self, A: Tensor, B: Tensor) -> Tensor:
        product = A.new_ones(len(A), len(B))
        for a, b, share in zip(A.T.contiguous(), B.T.contiguous(), torch.sigmoid(self.raw_share), strict=True):
            gap = a[:, None] - b
            product = torch.lerp(product, product * self.profile(gap * gap), share)
        return product

    def gram(self, X: Tensor) -> tuple[Tensor, Pullback]:
        with torch.enable_grad():
            features, shares = self.features(X), torch.sigmoid(self.raw_share)
        Z, a = features.detach().mT.contiguous(), shares.detach()[..., None, None]
        n, rest = X.shape[-2], 1 - a
        K = X.new_zeros(*Z.shape[:-2], n, n)
        rows = max(16, _BLOCK // Z.numel())
        strips = []
        for start in range(0, n, rows):  # strips of the lower triangle: half the work, and it stays in the cache
            stop = min(start + rows, n)
            gap = Z[..., start:stop, None] - Z[..., None, :stop]
            value, slope = self.profile.with_slope(gap * gap)
            factors = torch.addcmul(rest, a, value)
            K[..., start:stop, :stop] = factors.prod(-3)
            strips.append((start, stop, factors, gap.mul_(slope)))

        def pullback(W: Tensor) -> None:
            G = (W * K).tril_(-1)
            by_feature, by_share = torch.zeros_like(Z), torch.zeros_like(shares)
            for start, stop, factors, pull in strips:
                H = torch.div(G[..., None, start:stop, :stop], factors, out=factors)
                by_share += H.sum((-2, -1))
                H.mul_(pull)
                by_feature[..., start:stop] += H.sum(-1)
                by_feature[..., :stop] -= H.sum(-2)
            by_feature *= 4 * self.profile.slope_at_zero * a[..., 0]
            by_share = 2 * (G.sum((-2, -1))[..., None] - by_share) / shares.detach()  # as kⱼ − 1 = (fⱼ − 1) / aⱼ
            torch.autograd.backward([features, shares], [by_feature.mT, by_share])

        return K, pullback


class LinearKernel(DenseKernel):
    """A plane through the middle of the cube, with independent slopes."""

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **_: Any) -> Tensor:
        return ((x1 - 0.5) * (x2 - 0.5)).sum(-1) if diag else (x1 - 0.5) @ (x2 - 0.5).mT

    def prior_variance(self, X: Tensor) -> Tensor:
        return self.forward(X, X, diag=True)

    def gram(self, X: Tensor) -> tuple[Tensor, Pullback]:
        return self.forward(X, X), lambda _: None


class SumKernel(DenseKernel):
    """(1 − s) · `broad` + s · `fine`, with the share s learned."""

    def __init__(self, broad: DenseKernel, fine: DenseKernel) -> None:
        super().__init__()
        self.broad, self.fine = broad, fine
        self._add("raw_share", torch.full((1, 1), -1.0), Range(-25, 10, -1, 4))

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **_: Any) -> Tensor:
        share = torch.sigmoid(self.raw_share[0])
        return self.broad.forward(x1, x2, diag).lerp_(self.fine.forward(x1, x2, diag), share)

    def gram(self, X: Tensor) -> tuple[Tensor, Pullback]:
        (broad, broad_pullback), (fine, fine_pullback) = self.broad.gram(X), self.fine.gram(X)
        share = torch.sigmoid(self.raw_share.detach())

        def pullback(W: Tensor) -> None:
            broad_pullback((1 - share) * W)
            fine_pullback(share * W)
            by_share = (fine - broad).mul_(W).tril_(-1).sum((-2, -1), keepdim=True)
            self.raw_share.grad = 2 * share * (1 - share) * by_share

        return broad.lerp(fine, share), pullback

    def scales(self) -> Tensor | None:
        broad, fine = self.broad.scales(), self.fine.scales()
        return None if broad is None or fine is None else torch.minimum(broad, fine)


def curvature_of(raw: Tensor) -> Tensor:
    """c such that the slope of log(1 + ct) / c falls by exp(`raw`) from t = −½ to ½; never quite zero."""
    c = 2 * torch.tanh(raw / 2)
    return c + 2e-6 * (c.detach().abs() < 1e-6)


def parabola_terms(X: Tensor) -> Tensor:
    """(..., 2D) the centred inputs and their squares."""
    centred = X - 0.5
    return torch.cat([centred, centred.square()], -1)


def _squared_distances(A: Tensor, B: Tensor) -> Tensor:
    lengths = A.square().sum(-1)[..., None] + B.square().sum(-1)[..., None, :]
    return lengths.addmm_(A, B.T, alpha=-2) if A.ndim == 2 else lengths.baddbmm_(A, B.mT, alpha=-2)

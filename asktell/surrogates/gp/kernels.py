"""GPyTorch kernels that give dense float64 matrices, and the gradient of a function of their Gram matrix."""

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
    """Bounds of a raw parameter, and its normal prior."""

    low: float = -30.0
    high: float = 30.0
    centre: float = 0.0
    spread: float = math.inf


class DenseKernel(gpytorch.kernels.Kernel):
    """What fitting needs of a kernel. `ranges` holds the `Range` of each raw parameter, by name."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.ranges: dict[str, Range] = {}

    def _add(self, name: str, start: Tensor, limits: Range) -> None:
        self.register_parameter(name, torch.nn.Parameter(start))
        self.ranges[name] = limits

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
            self._add("raw_stretch", torch.zeros(width), Range(-5, 5, 0, 1))

    def features(self, X: Tensor) -> Tensor:
        centred = X - 0.5
        if self.warped:
            # log(1 + ct) / c, whose slope falls by exp(raw_stretch) across the box; straight outside it.
            c = 2 * torch.tanh(self.raw_stretch / 2)
            c = c + torch.where(c.abs() < 1e-6, 2e-6, 0.0)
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
    """A profile of the length-scaled distance.

    Given an `axis` to start from, distance also counts along one learned oblique direction, which may be `curved`.
    """

    def __init__(
        self,
        profile: str,
        width: int,
        *,
        length: float | None = None,
        warped: bool = False,
        axis: Tensor | None = None,
        curved: bool = False,
    ) -> None:
        super().__init__(profile, width, length or 0.4 * math.sqrt(width), warped)
        self.oblique, self.curved = axis is not None, curved
        if axis is not None:
            start = torch.cat([axis, torch.zeros_like(axis)]) if curved else axis.clone()
            self._add("raw_axis", start[:, None], Range(-100, 100, 0, 5))

    def features(self, X: Tensor) -> Tensor:
        Z, centred = super().features(X), X - 0.5
        if not self.oblique:
            return Z
        terms = torch.cat([centred, centred.square()], 1) if self.curved else centred
        return torch.cat([Z, terms @ self.raw_axis], 1)

    def scales(self) -> Tensor:
        if not self.oblique:
            return super().scales()
        along = self.raw_axis.detach().reshape(1 + self.curved, -1).square().sum(0)
        return (super().scales() ** -2 + along).rsqrt()

    def _between(self, A: Tensor, B: Tensor) -> Tensor:
        return self.profile(_squared_distances(A, B))

    def gram(self, X: Tensor) -> tuple[Tensor, Pullback]:
        with torch.enable_grad():
            features = self.features(X)
        Z = features.detach()
        K, slope = self.profile.with_slope(_squared_distances(Z, Z).clamp_min_(0).fill_diagonal_(0))

        def pullback(W: Tensor) -> None:
            G = (W * slope).fill_diagonal_(0)
            features.backward((G.sum(1, keepdim=True) * Z - G @ Z) * (4 * self.profile.slope_at_zero))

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
        Z, a = features.detach().T.contiguous(), shares.detach()[:, None, None]
        n, rest = len(X), 1 - a
        K = X.new_zeros(n, n)
        rows = max(16, _BLOCK // Z.numel())
        strips = []
        for start in range(0, n, rows):  # strips of the lower triangle: half the work, and it stays in the cache
            stop = min(start + rows, n)
            gap = Z[:, start:stop, None] - Z[:, None, :stop]
            value, slope = self.profile.with_slope(gap * gap)
            factors = torch.addcmul(rest, a, value)
            K[start:stop, :stop] = factors.prod(0)
            strips.append((start, stop, factors.reciprocal_(), gap.mul_(slope)))

        def pullback(W: Tensor) -> None:
            G = (W * K).tril_(-1)
            by_feature, by_share = torch.zeros_like(Z), Z.new_zeros(len(Z))
            for start, stop, inverse, pull in strips:
                H = inverse.mul_(G[start:stop, :stop])
                by_share += H.sum((1, 2))
                H.mul_(pull)
                by_feature[:, start:stop] += H.sum(2)
                by_feature[:, :stop] -= H.sum(1)
            by_feature *= 4 * self.profile.slope_at_zero * a[:, 0]
            by_share = 2 * (G.sum() - by_share) / shares.detach()  # as (kⱼ − 1) / fⱼ = (1 − 1 / fⱼ) / aⱼ
            torch.autograd.backward([features, shares], [by_feature.T, by_share])

        return K, pullback


class SumKernel(DenseKernel):
    """(1 − s) · `broad` + s · `fine`, with the share s learned."""

    def __init__(self, broad: DenseKernel, fine: DenseKernel) -> None:
        super().__init__()
        self.broad, self.fine = broad, fine
        self._add("raw_share", torch.full((1,), -1.0), Range(-25, 10, -1, 4))
        for prefix, part in (("broad", broad), ("fine", fine)):
            self.ranges |= {f"{prefix}.{name}": limits for name, limits in part.ranges.items()}

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **_: Any) -> Tensor:
        return self.broad.forward(x1, x2, diag).lerp_(self.fine.forward(x1, x2, diag), torch.sigmoid(self.raw_share))

    def gram(self, X: Tensor) -> tuple[Tensor, Pullback]:
        (broad, broad_pullback), (fine, fine_pullback) = self.broad.gram(X), self.fine.gram(X)
        share = torch.sigmoid(self.raw_share).item()

        def pullback(W: Tensor) -> None:
            broad_pullback((1 - share) * W)
            fine_pullback(share * W)
            self.raw_share.grad = 2 * share * (1 - share) * (fine - broad).mul_(W).tril_(-1).sum().reshape(1)

        return broad.lerp(fine, share), pullback

    def scales(self) -> Tensor | None:
        broad, fine = self.broad.scales(), self.fine.scales()
        return None if broad is None or fine is None else torch.minimum(broad, fine)


def _squared_distances(A: Tensor, B: Tensor) -> Tensor:
    return torch.addmm(A.square().sum(1, keepdim=True) + B.square().sum(1), A, B.T, alpha=-2)

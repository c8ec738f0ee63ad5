"""GPyTorch kernels that give dense float64 matrices, and the gradient of a function of their Gram matrix.

During a search every raw parameter, and the points given to `gram`, may have a leading batch dimension.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import gpytorch
import torch
from torch import Tensor

from asktell.surrogates.compute import squared_distances_to
from asktell.surrogates.gp.bends import Bent
from asktell.surrogates.gp.profiles import PROFILES

Pullback = Callable[[Tensor], None]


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
        """K(X, X), of which only the lower triangle counts, and a function that back-propagates a symmetric ∂L/∂K.

        Both are called with autograd off.
        """
        raise NotImplementedError

    def prior_variance(self, X: Tensor) -> Tensor:
        return X.new_ones(len(X))

    def scales(self) -> Tensor | None:
        """(D,) length scales, if the kernel has any."""
        return None


class ScaledKernel(DenseKernel):
    """A kernel on centred inputs with a length scale each, and optionally a logarithmic stretch of each axis."""

    has_lengthscale = True

    def __init__(self, width: int, length: float, warped: bool) -> None:
        positive = gpytorch.constraints.Positive(transform=torch.exp, inv_transform=torch.log)
        super().__init__(ard_num_dims=width, lengthscale_constraint=positive)
        self.warped = warped
        self.raw_lengthscale.data.fill_(math.log(length))
        self.ranges["raw_lengthscale"] = Range(math.log(2e-3), math.log(1e5), math.log(length), 1.5)
        if warped:
            self._add("raw_stretch", torch.zeros(1, width), Range(-5, 5, 0, 1))

    def features(self, X: Tensor) -> tuple[Tensor, Pullback]:
        """(..., m, F) what the kernel sees of the points, and a function that back-propagates a gradient in that."""
        bent = Bent(X - 0.5, self.raw_stretch) if self.warped else None
        shrink = torch.exp(-self.raw_lengthscale)
        Z = (bent.value if bent else X - 0.5) * shrink

        def pullback(G: Tensor) -> None:
            self.raw_lengthscale.grad = (G * Z).sum(-2, keepdim=True).neg_()
            if bent:
                self.raw_stretch.grad = bent.by_raw(G, -2) * shrink

        return Z, pullback

    def scales(self) -> Tensor:
        return self.lengthscale.detach().reshape(-1)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **_: Any) -> Tensor:
        A = self.features(x1)[0]
        B = A if x2 is x1 else self.features(x2)[0]
        if diag:
            return torch.stack([self._against(b[None])(a[None])[0, 0] for a, b in zip(A, B, strict=True)])
        between, rows = self._against(B), max(1, block_size(B) // max(self._working_space(B), 1))
        if len(A) <= rows:
            return between(A)
        if A.requires_grad or B.requires_grad:
            return torch.cat([between(part) for part in A.split(16 * rows)])
        matrix = A.new_empty(len(A), len(B))
        for part, place in zip(A.split(rows), matrix.split(rows), strict=True):
            place.copy_(between(part))
        return matrix

    def _against(self, B: Tensor) -> Callable[[Tensor], Tensor]:
        """From (a, F) features to their (a, b) kernel with `B`."""
        raise NotImplementedError

    def _working_space(self, B: Tensor) -> int:
        """The numbers that each row of that takes to make."""
        return len(B)


class RadialKernel(ScaledKernel):
    """A profile of the length-scaled distance, which may also count along learned directions that start as given.

    Args:
        mixes: (D, r) straight directions, as mixes of the length-scaled inputs, so that idle inputs stay idle.
        axis: (D,) or instead, one direction that is free to curve like a parabola.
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
        super().__init__(width, length or 0.4 * math.sqrt(width), warped)
        self.profile = PROFILES[profile]
        assert mixes is None or axis is None
        self.mixed, self.curved = mixes is not None, axis is not None
        if mixes is not None:
            self._add("raw_mixes", mixes.clone(), Range(-100, 100, 0, 0.5))
        if axis is not None:
            self._add("raw_axis", torch.cat([axis, torch.zeros_like(axis)])[:, None], Range(-100, 100, 0, 5))

    def features(self, X: Tensor) -> tuple[Tensor, Pullback]:
        Z, through_scales = super().features(X)
        if not (self.mixed or self.curved):
            return Z, through_scales
        terms, directions = (Z, self.raw_mixes) if self.mixed else (parabola_terms(X), self.raw_axis)

        def pullback(G: Tensor) -> None:
            own, along = G[..., : Z.shape[-1]], G[..., Z.shape[-1] :]
            directions.grad = terms.mT @ along
            through_scales(own + along @ directions.mT if self.mixed else own)

        return torch.cat([Z, terms @ directions], -1), pullback

    def scales(self) -> Tensor:
        precision = super().scales() ** -2
        if self.mixed:
            precision = precision * (1 + self.raw_mixes.detach().square().sum(1))
        if self.curved:
            precision = precision + self.raw_axis.detach().reshape(2, -1).square().sum(0)
        return precision.rsqrt()

    def _against(self, B: Tensor) -> Callable[[Tensor], Tensor]:
        squares = squared_distances_to(B)
        return lambda A: self.profile(squares(A))

    def gram(self, X: Tensor) -> tuple[Tensor, Pullback]:
        Z, through_features = self.features(X)
        squares = squared_distances_to(Z)(Z)
        squares.diagonal(0, -2, -1).zero_()
        K, slope = self.profile.with_slope(squares)

        def pullback(W: Tensor) -> None:
            G = W * slope
            G.diagonal(0, -2, -1).zero_()
            through_features(
                (G @ Z).addcmul_(G.sum(-1, keepdim=True), Z, value=-1).mul_(-4 * self.profile.slope_at_zero)
            )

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
        share = torch.sigmoid(self.raw_share)

        def pullback(W: Tensor) -> None:
            broad_pullback((1 - share) * W)
            fine_pullback(share * W)
            by_share = (fine - broad).mul_(W).tril_(-1).sum((-2, -1), keepdim=True)
            self.raw_share.grad = 2 * share * (1 - share) * by_share

        return broad.lerp(fine, share), pullback

    def scales(self) -> Tensor | None:
        broad, fine = self.broad.scales(), self.fine.scales()
        return None if broad is None or fine is None else torch.minimum(broad, fine)


def block_size(like: Tensor) -> int:
    """How many numbers to work on at once: what stays in a core's cache, or what keeps a GPU busy."""
    return 2**16 if like.is_cpu else 2**24


def parabola_terms(X: Tensor) -> Tensor:
    """(..., 2D) the centred inputs and their squares."""
    centred = X - 0.5
    return torch.cat([centred, centred.square()], -1)

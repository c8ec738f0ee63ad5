"""GPyTorch kernels whose batch is of hyperparameters: the default's deep kernel, and a stationary one.

Points are (m, D), or (batch, m, D) if each entry of the batch has its own. Features are (batch, m, F).
"""

import math
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, Self

import gpytorch
import numpy as np
import torch
from torch import Tensor

from asktell.surrogates.core.compute import squared_distances_to
from asktell.surrogates.gp.priors import Prior, Values
from asktell.surrogates.gp.profiles import PROFILES, Profile, RationalQuadratic
from asktell.surrogates.gp.warps import curvature, warp

_SHORTEST, _LONGEST = 2e-3, 1e5  # length scales
# A steeper input warp stretches the last thousandth of a range, where there are no runs to hold the predictions.
_STEEPEST = 7.0
_STEP = 1e-5  # of a central difference, at which its truncation and its rounding are both about 1e-10


class Part(NamedTuple):
    """`variance` times a `profile` of the distance among features times `scale`. The two are (batch, 1, 1 or F)."""

    profile: Profile
    variance: Tensor
    scale: Tensor


class Kernel(gpytorch.kernels.Kernel):
    """A family of kernels. `at` gives the members for a batch of hyperparameters, and the other methods need that.

    Attributes:
        priors: By name, those of its hyperparameters.
        form: Equal for kernels that differ only in the values of those.
    """

    priors: dict[str, Prior]
    form: Hashable

    def __init__(self) -> None:
        with torch.device("cpu"):  # GPyTorch makes a constraint, which must not depend on the default device
            super().__init__()

    def at(self, values: Values) -> Self:
        member = object.__new__(type(self))  # a copy that skips the set-up of a module, as every step makes one
        member.__dict__.update(vars(self), _batch_shape=next(iter(values.values())).shape[:1], **self._bound(values))
        return member

    def _bound(self, values: Values) -> dict[str, Any]:
        """The attributes that follow from the hyperparameters."""
        raise NotImplementedError

    def features(self, X: Tensor) -> Tensor:
        raise NotImplementedError

    def against(self, B: Tensor) -> Callable[[Tensor], Tensor]:
        """From features A to their (batch, a, b) covariance with the features `B`."""
        raise NotImplementedError

    def gram(self, Z: Tensor) -> Tensor:
        """`against(Z)(Z)`, whose gradient need only be right for a symmetric function of it."""
        return self.against(Z)(Z)

    def diagonal(self, Z: Tensor) -> Tensor:
        """(batch, m) the prior variance."""
        return Z.new_ones(Z.shape[:2])

    def penalty(self, Z: Tensor) -> Tensor | float:
        """(batch,) the negative log of any prior beside `priors`, which may go by the features of the runs."""
        return 0.0

    def lengthscales(self, X: Tensor) -> Tensor | None:
        """(batch, D) the distances along each axis over which the response changes, near the runs `X`."""
        return None

    def parts(self) -> list[Part]:
        """Those whose sum it is, if derivatives can be observed under it."""
        raise NotImplementedError

    def slopes(self, X: Tensor, axes: Tensor) -> Tensor:
        """(batch, m, a, F) derivatives of the features at the (batch, m, D) points, along the (batch, a) `axes`."""
        steps = _STEP * (axes[..., None] == torch.arange(X.shape[2], device=X.device)).to(X)
        moved = X[:, :, None] + torch.cat([steps, -steps], 1)[:, None]
        up, down = self.features(moved.flatten(1, 2)).unflatten(1, moved.shape[1:3]).chunk(2, 2)
        return (up - down) / (2 * _STEP)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **_: Any) -> Tensor:
        K = self.against(self.features(x2))(self.features(x1))
        return K.diagonal(0, -2, -1) if diag else K


class Stationary(Kernel):
    """A `profile` of the distance, whose length scale for each input is from its `shortest` to `longest`."""

    _lengthscales: Tensor

    def __init__(self, profile: str, shortest: np.ndarray, longest: float = _LONGEST) -> None:
        super().__init__()
        width, low = len(shortest), tuple(np.log(np.maximum(shortest, _SHORTEST)))
        self.priors = {"lengthscale": Prior(width, math.log(0.4 * math.sqrt(width)), 1.5, low, math.log(longest))}
        self._profile, self.form = PROFILES[profile], (profile, low)

    def _bound(self, values: Values) -> dict[str, Any]:
        return {"_lengthscales": values["lengthscale"].exp()}

    def features(self, X: Tensor) -> Tensor:
        return (X - 0.5) / self._lengthscales

    def against(self, B: Tensor) -> Callable[[Tensor], Tensor]:
        return self._profile.against(B)

    def gram(self, Z: Tensor) -> Tensor:
        return _RadialGram.apply(Z, self._profile, None, None)

    def lengthscales(self, X: Tensor) -> Tensor:
        return self._lengthscales[:, 0]

    def parts(self) -> list[Part]:
        return [Part(self._profile, one := torch.ones_like(self._lengthscales[..., :1]), one)]


class Deep(Kernel):
    """A deep kernel (after Wilson, Hu, Salakhutdinov and Xing 2016), with a smooth part and a rough one:

        z₀ = ω(x − ½; a) / ℓ
        zₖ = (zₖ₋₁, γₖ tanh(zₖ₋₁ Wₖ / γₖ + bₖ)),  for each of the `layers`, which adds so many `units`
        k(x, x′) = RQ(z − z′) + s Matérn₃/₂(ρ (z − z′)),  in the features z of the last

    The weights multiply the length-scaled inputs, so idle inputs stay idle. As γ grows, a unit becomes a rotated axis.
    An input whose `shortest` length scale is above zero has gaps between its values, as on a grid. Nothing could test a
    warp or a hidden unit in those gaps, so it gets neither. The (D,) `relevance` moves the centre of each 1 / ℓ by
    that factor.
    """

    _SMOOTH, _ROUGH = RationalQuadratic(), PROFILES["matern32"]
    _curvature: Tensor
    _relevance: Tensor
    _layers: list[tuple[Tensor, Tensor, Tensor]]
    _rough_relevance: Tensor
    _rough_variance: Tensor

    def __init__(
        self, shortest: np.ndarray, layers: int, units: int, device: torch.device, relevance: Any = 1.0
    ) -> None:
        super().__init__()
        d, hidden = len(shortest), layers * units
        # A name with "all" is a factor on the entries of its namesake. The scale parameters are in logarithms.
        self.priors = {
            "warp": Prior(d, 0, 0.8, -12, 12),
            "all warp": Prior(1, 0, 1, -8, 4),
            "relevance": Prior(d, tuple(np.log(np.ones(d) * relevance / (0.4 * math.sqrt(d)))), 1, -12, 8),
            "all relevance": Prior(1, 0, 1, -8, 5),
            "all weights": Prior(1, 0.4, 1, -8, 6),
            "rough relevance": Prior(d + hidden, 0, 2, -10, 5),
            "all rough relevance": Prior(1, -0.25 * math.log(d), 1, -8, 4),
            "rough variance": Prior(1, -6, 4, -40, 10),
        }
        for k in range(layers):
            self.priors[f"weights {k}"] = Prior((d + k * units) * units, 0, 0.8, scatter=0.4)
            self.priors[f"bias {k}"] = Prior(units, 0, 1, scatter=0.4)
            self.priors[f"gain {k}"] = Prior(units, -0.7 * k, 1, -6, 4)
        self._depth, self._units, self.form = layers, units, ("deep", layers, units, tuple(shortest))
        self._most_relevance = torch.tensor(-np.log(np.maximum(shortest, _SHORTEST)), device=device)
        self._ungridded = self._most_relevance.new_tensor(np.append(shortest == 0, np.ones(hidden)))

    def _bound(self, values: Values) -> dict[str, Any]:
        width, size, layers = len(self._most_relevance), values["all weights"].exp(), []
        for k in range(self._depth):
            weights, gain = values[f"weights {k}"].view(len(size), -1, self._units), values[f"gain {k}"].exp()
            fed = self._ungridded[: weights.shape[1], None]
            layers.append((weights * fed * (size / gain), values[f"bias {k}"], gain))
        a = values["warp"] * self._ungridded[:width] * values["all warp"].exp()
        relevance = (values["relevance"] + values["all relevance"]).clamp_max(self._most_relevance)
        room = torch.nn.functional.pad(self._most_relevance - relevance, (0, len(self._ungridded) - width), value=5)
        return {
            "_curvature": curvature(a.clamp(-_STEEPEST, _STEEPEST)),
            "_relevance": relevance.exp(),
            "_layers": layers,
            "_rough_relevance": (values["rough relevance"] + values["all rough relevance"]).clamp_max(room).exp(),
            "_rough_variance": values["rough variance"].exp(),
        }

    def features(self, X: Tensor) -> Tensor:
        Z = warp(X - 0.5, self._curvature) * self._relevance
        for weights, bias, gain in self._layers:
            Z = torch.cat([Z, gain * torch.baddbmm(bias, Z, weights).tanh()], -1)
        return Z

    def against(self, B: Tensor) -> Callable[[Tensor], Tensor]:
        smooth, rough = self._SMOOTH.against(B), self._ROUGH.against(B * self._rough_relevance)
        return lambda A: torch.addcmul(smooth(A), self._rough_variance, rough(A * self._rough_relevance))

    def gram(self, Z: Tensor) -> Tensor:
        smooth = _RadialGram.apply(Z, self._SMOOTH, None, None)
        return _RadialGram.apply(Z * self._rough_relevance, self._ROUGH, self._rough_variance, smooth)

    def diagonal(self, Z: Tensor) -> Tensor:
        return (1 + self._rough_variance[:, 0]).expand(-1, Z.shape[1])

    def penalty(self, Z: Tensor) -> Tensor:
        """2 log(1 + 1 / m), where a run has about m others within reach of the rough part. With none, that is noise."""
        rough, sampled = Z * self._rough_relevance, min(Z.shape[1], 16)
        squares = squared_distances_to(rough)(rough[:, :sampled])
        itself = torch.eye(*squares.shape[1:], dtype=Z.dtype, device=Z.device)
        log_m = squares.add(itself, alpha=1e12).clamp_min(1e-12).sqrt().neg().logsumexp((1, 2)) - math.log(sampled)
        return 2 * torch.nn.functional.softplus(-log_m)

    def lengthscales(self, X: Tensor) -> Tensor:
        """From the mean square slope of the features, with the two parts weighted by their variances."""
        X = X[:: 1 + len(X) // min(32, max(1024 // X.shape[1], 1))]
        slopes = self.slopes(X[None], torch.arange(X.shape[1], device=X.device)[None])
        weights = (1 + self._rough_variance * self._rough_relevance.square()) / (1 + self._rough_variance)
        return (slopes.square().mean(1) * weights).sum(-1).clamp_min(_LONGEST**-2).rsqrt()

    def parts(self) -> list[Part]:
        one = torch.ones_like(self._rough_variance)
        return [Part(self._SMOOTH, one, one), Part(self._ROUGH, self._rough_variance, self._rough_relevance)]


class _RadialGram(torch.autograd.Function):
    """K = ψ(|zᵢ − zⱼ|²), or that times a `variance` s and added `onto` another matrix.

    For a symmetric G = ∂L/∂K, the gradient is ∂L/∂zᵢ = 4 s Σⱼ Gᵢⱼ ψ′ᵢⱼ (zᵢ − zⱼ).
    """

    @staticmethod
    def forward(context: Any, Z: Tensor, profile: Profile, variance: Tensor | None, onto: Tensor | None) -> Tensor:
        K, slope = profile.among(Z)
        context.parts = Z.detach(), K.detach(), slope.detach(), 4 * profile.slope_at_zero, variance
        return K if onto is None or variance is None else torch.addcmul(onto, variance, K)

    @staticmethod
    def backward(context: Any, *by_K: Tensor) -> tuple[Tensor | None, ...]:
        (Z, K, slope, unit, variance), G = context.parts, by_K[0]
        by_squares = G * slope
        by_squares.diagonal(0, -2, -1).zero_()  # it would cancel, but for rounding
        sums = (torch.nn.functional.pad(Z, (1, 0), value=1).mT @ by_squares).mT  # twice as fast as its transpose
        by_Z = unit * (sums[..., :1] * Z - sums[..., 1:])
        if variance is None:
            return by_Z, None, None, None
        return variance * by_Z, None, G.flatten(1)[:, None] @ K.flatten(1)[..., None], G

"""The kernel that links one level to a cheaper one, whose mean is μ and has the slopes s:

    y = ρ μ + bᵀx + δ(x) + ρ₁(x) μ + (u(x) + c + d ∘ x)ᵀs + g(x, μ) + q(x)ᵀ(1, μ, μ²) + φ(x)ᵀw

That is a straight line in μ, a plane and a discrepancy δ (Kennedy and O'Hagan 2000); a slope that varies; a shift of
the inputs, or an even stretch of each (as in space mapping, Bandler et al. 2004); and any function of μ (Perdikaris et
al. 2017), or a parabola in it. φᵀw, with w standard normal, is the error of μ. Each part's size has a prior over many
decades, and the chains start far apart in it, so they switch off the parts that the runs do not need.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from asktell.surrogates.gp.kernels import Kernel
from asktell.surrogates.gp.priors import Prior, Values
from asktell.surrogates.gp.profiles import RationalQuadratic

_PROFILE = RationalQuadratic()


class Link(Kernel):
    """For points whose columns are x, μ, its slopes along the inputs `shifted`, and φ, with μ and y standardised.

    `relevance` is (D,), how much each input matters to the cheaper level, with a mean square of one.
    """

    _relevances: Tensor
    _sizes: list[Tensor]

    def __init__(self, relevance: np.ndarray, shifted: list[int]) -> None:
        super().__init__()
        self._width, self._shifted, self.form = len(relevance), shifted, ("link", *shifted)
        centre = np.log(relevance.clip(0.05)) / 2 - math.log(0.5 * math.sqrt(self._width))
        # All are logarithms. The relevance of each of the four GPs is a factor on that of the inputs.
        self.priors = {
            "relevance": Prior(self._width, tuple(centre), 0.7, -8, 5),
            "relevance by part": Prior(4, (0, -1, -1, -1), 1, -6, 3),
            "relevance of the mean": Prior(1, -1, 0.7, -5, 2),
            "line": Prior(1, 0, 1, -12, 3),
            "sizes": Prior(7, (-3, -3, -5, -5, -5, -5, -4), 2.5, -14, 3, scatter=0.8, start=0.6),
        }

    def _bound(self, values: Values) -> dict[str, Any]:
        relevances = (values["relevance"] + values["relevance by part"].mT).exp()
        sizes = torch.cat([values["line"], values["sizes"], values["relevance of the mean"]], -1).exp()
        return {"_relevances": relevances, "_sizes": sizes.split(1, -1)}

    def features(self, X: Tensor) -> Tensor:
        return X.expand(len(self._relevances), -1, -1)

    def _terms(self, Z: Tensor) -> tuple[Tensor, list[tuple[Tensor, Tensor]]]:
        """The linear terms; and for each GP, its length-scaled inputs and what it multiplies."""
        x, mu, slopes, phi = Z.tensor_split([self._width, self._width + 1, self._width + 1 + len(self._shifted)], -1)
        line, plane, discrepancy, slope, square, shift, function, stretch, relevance = self._sizes
        first, second, third, fourth = ((x - 0.5) * each for each in self._relevances.split(1, 1))
        moved = stretch * torch.cat([slopes / 3, slopes * (x[..., self._shifted] - 0.5)], -1)
        return torch.cat([line * mu, 3 * plane * (x - 0.5), moved, phi], -1), [
            (first, discrepancy.expand_as(mu)),
            (second, torch.cat([slope * mu, shift * slopes / 3], -1)),
            (torch.cat([third, relevance * mu], -1), function.expand_as(mu)),
            (fourth, square * torch.cat([torch.ones_like(mu), mu, mu * mu], -1)),
        ]

    def against(self, B: Tensor) -> Callable[[Tensor], Tensor]:
        linear, gps = self._terms(B)
        prepared = [(_PROFILE.against(inputs), factors.mT) for inputs, factors in gps]

        def between(A: Tensor) -> Tensor:
            other_linear, other_gps = (linear, gps) if A is B else self._terms(A)
            K = other_linear @ linear.mT
            for (inputs, factors), (correlation, other_factors) in zip(other_gps, prepared, strict=True):
                K = K.addcmul(correlation(inputs), factors @ other_factors)
            return K

        return between

    def diagonal(self, Z: Tensor) -> Tensor:
        linear, gps = self._terms(Z)
        return torch.cat([linear, *(factors for _, factors in gps)], -1).square().sum(-1)

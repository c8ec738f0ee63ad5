"""The GPs that the stack chooses among. Each stands for one kind of structure that simulators often have."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from asktell.surrogates.base import Data
from asktell.surrogates.gp.fitting import FEW_RUNS, Fit
from asktell.surrogates.gp.kernels import DenseKernel, LinearKernel, RadialKernel, SumKernel
from asktell.surrogates.gp.model import Model, NoiseShape
from asktell.surrogates.gp.product import ProductKernel
from asktell.surrogates.gp.scales import Bend, Logarithm
from asktell.surrogates.gp.trend import trend_degree

_RUNS_PER_PARAMETER = 1.5
_WIDE_SPAN = 3.0  # in natural logarithms


@dataclass(frozen=True)
class Member:
    """A kernel (from the number of columns and the data), a trend, and perhaps a scale and a shape for the noise.

    Attributes:
        general: Whether it suits most responses. The others must first show that they suit this one.
        basic: Whether it is fitted however few the runs are.
        oblique: Whether it needs two inputs or more.
        noisy: Whether it is only for results that look noisy.
    """

    kernel: Callable[[int, Data], DenseKernel]
    degree: int = 0
    scale: type[Bend | Logarithm] | None = None
    shape: Callable[[int], NoiseShape] | None = None
    general: bool = False
    basic: bool = False
    oblique: bool = False
    noisy: bool = False

    def fit(self, data: Data, restart: bool) -> Fit | None:
        """None if the member does not apply, or there are too few runs to tell whether so many parameters help."""
        n, width = data.X.shape
        if trend_degree(self.degree, data, n // 2) < self.degree or (self.scale is Logarithm and not _decades(data)):
            return None
        if self.oblique and width == 1:
            return None
        with torch.device(data.X.device):
            scale = self.scale(data) if self.scale else None
            shape = self.shape(width) if self.shape and data.noise.isnan().any() else None
            model = Model(self.kernel(width, data), self.degree, None, data.X, scale=scale, shape=shape)
        if not self.basic and n < _RUNS_PER_PARAMETER * len(model.start):
            return None
        return Fit(model, data, restart, thorough=self.basic or n <= FEW_RUNS)


def _decades(data: Data) -> bool:
    """Whether the results keep one sign and span more than a `Bend` readily straightens."""
    return data.logs is not None and (data.logs.max() - data.logs.min()).item() > _WIDE_SPAN


def _steepest(data: Data) -> Tensor:
    """(D,) unit direction of the least-squares slope: where the search for an oblique axis begins."""
    X = data.X - data.X.mean(0)
    gram = X.T @ X
    gram.diagonal().add_(1e-3)
    return torch.nn.functional.normalize(torch.linalg.solve(gram, X.T @ data.y), dim=0)


def _mixes(data: Data) -> Tensor:
    """(D, 2) where the search for two active directions begins: uphill, and anywhere."""
    anywhere = data.X.new_tensor(np.random.default_rng(0).normal(0, 0.3, data.X.shape[1]))
    return torch.stack([0.5 * _steepest(data).sign(), anywhere], 1)


def _two_scales(width: int, _: Data) -> DenseKernel:
    detail = RadialKernel("gaussian", width, length=0.12 * math.sqrt(width))
    return SumKernel(RadialKernel("gaussian", width, warped=True), detail)


def _front(width: int, data: Data) -> DenseKernel:
    across = RadialKernel("matern32", width, length=3 * math.sqrt(width), axis=4 * _steepest(data))
    return SumKernel(RadialKernel("gaussian", width), across)


def _rough(width: int, _: Data) -> DenseKernel:
    kernel = RadialKernel("matern32", width, warped=True)
    kernel.ranges["raw_stretch"] = kernel.ranges["raw_stretch"]._replace(spread=0.4)
    return kernel


MEMBERS = {
    "plain": Member(lambda width, _: RadialKernel("matern52", width), general=True, basic=True),
    "rough": Member(_rough, general=True),
    "rough oblique": Member(
        lambda width, data: RadialKernel("matern32", width, mixes=_mixes(data)), general=True, oblique=True
    ),
    "bent": Member(lambda width, _: RadialKernel("matern52", width, warped=True), scale=Bend),
    "bent oblique": Member(
        lambda width, data: RadialKernel("matern52", width, warped=True, mixes=_mixes(data)),
        scale=Bend,
        shape=lambda width: NoiseShape(width, degree=1, spread=1.0),
        general=True,
        oblique=True,
    ),
    "smooth": Member(lambda width, _: RadialKernel("gaussian", width), basic=True),
    "product": Member(lambda width, _: ProductKernel(width), basic=True),
    "bent product": Member(lambda width, _: ProductKernel(width, warped=True), scale=Bend),
    "quadratic": Member(lambda width, _: ProductKernel(width, warped=True), degree=2),
    "power law": Member(lambda width, _: ProductKernel(width, warped=True), scale=Logarithm),
    "two scales": Member(_two_scales),
    "front": Member(_front, oblique=True),
    "plane": Member(lambda width, _: LinearKernel(), basic=True, noisy=True),
    "uneven noise": Member(
        lambda width, _: RadialKernel("matern52", width),
        shape=lambda width: NoiseShape(width, degree=2, spread=3.0),
        noisy=True,
    ),
}

"""The GPs that the stack chooses among. Each stands for one kind of structure that simulators often have."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from asktell.surrogates.base import Data, Posterior
from asktell.surrogates.gp.fitting import fit_model
from asktell.surrogates.gp.kernels import DenseKernel, ProductKernel, RadialKernel, SumKernel
from asktell.surrogates.gp.model import Model
from asktell.surrogates.gp.solve import trend_degree
from asktell.surrogates.stack.logarithm import Logarithm, LoggedPosterior

_RUNS_PER_PARAMETER = 1.5
_FEW_RUNS = 60  # up to here a second search is cheap, and wiggles are most easily taken for noise


@dataclass(frozen=True)
class Member:
    """A kernel (from the number of columns and the data), a trend, and perhaps a logarithm of the response."""

    kernel: Callable[[int, Data], DenseKernel]
    degree: int = 0
    logarithm: Callable[[Data], Logarithm | None] = lambda _: None
    basic: bool = False

    def fit(self, data: Data, restart: bool) -> Posterior | None:
        """The posterior, or None if there are too few runs to tell whether so many parameters help."""
        n, width = data.X.shape
        with torch.device(data.X.device):
            kernel = self.kernel(width, data)
        model = Model(kernel, trend_degree(self.degree, width, n // 2), None, data.X)
        if not self.basic and n < _RUNS_PER_PARAMETER * len(model.start):
            return None
        thorough = self.basic or n <= _FEW_RUNS
        if (logarithm := self.logarithm(data)) is None:
            return fit_model(model, data, restart, thorough)
        return LoggedPosterior(data, logarithm, fit_model(model, logarithm.apply(data), restart, thorough))


def _steepest(data: Data) -> Tensor:
    """(D,) unit direction of the least-squares slope: where the search for an oblique axis begins."""
    X = data.X - data.X.mean(0)
    gram = X.T @ X
    gram.diagonal().add_(1e-3)
    return torch.nn.functional.normalize(torch.linalg.solve(gram, X.T @ data.y), dim=0)


def _two_scales(width: int, _: Data) -> DenseKernel:
    detail = RadialKernel("gaussian", width, length=0.12 * math.sqrt(width))
    return SumKernel(RadialKernel("gaussian", width, warped=True), detail)


def _front(width: int, data: Data) -> DenseKernel:
    across = RadialKernel("matern32", width, length=3 * math.sqrt(width), axis=4 * _steepest(data), curved=True)
    return SumKernel(RadialKernel("gaussian", width), across)


MEMBERS = {
    "plain": Member(lambda width, _: RadialKernel("matern52", width), basic=True),
    "smooth product": Member(lambda width, _: ProductKernel("gaussian", width), basic=True),
    "rough product": Member(lambda width, _: ProductKernel("matern52", width)),
    "quadratic": Member(lambda width, _: ProductKernel("gaussian", width, warped=True), degree=2),
    "oblique": Member(lambda width, data: RadialKernel("matern52", width, warped=True, axis=2 * _steepest(data))),
    "two scales": Member(_two_scales),
    "front": Member(_front),
    "power law": Member(lambda width, _: ProductKernel("gaussian", width, warped=True), logarithm=Logarithm.of_size),
    "rough power law": Member(
        lambda width, _: RadialKernel("matern52", width, warped=True), logarithm=Logarithm.of_size
    ),
    "peaked": Member(lambda width, _: RadialKernel("matern52", width, warped=True), logarithm=Logarithm.of_tail),
}

"""The GPs that the stack chooses among."""

from dataclasses import dataclass

import torch

from asktell.surrogates.base import Data, Posterior
from asktell.surrogates.gp.fitting import fit_model
from asktell.surrogates.gp.kernels import ProductKernel, RadialKernel
from asktell.surrogates.gp.model import Model


@dataclass(frozen=True)
class Member:
    profile: str
    product: bool = False
    warped: bool = False

    def fit(self, data: Data) -> Posterior | None:
        with torch.device(data.X.device):
            kernel = (ProductKernel if self.product else RadialKernel)(
                self.profile, data.X.shape[1], warped=self.warped
            )
        return fit_model(Model(kernel, 0, None, data.X), data)


MEMBERS = {
    "matern52": Member("matern52"),
    "gaussian": Member("gaussian"),
    "matern32": Member("matern32"),
    "gaussian product": Member("gaussian", product=True),
    "matern52 product": Member("matern52", product=True),
}

"""The surrogate of last resort."""

import torch

from asktell.surrogates.base import Data, Posterior
from asktell.surrogates.gp.kernels import RadialKernel
from asktell.surrogates.gp.model import Model
from asktell.surrogates.gp.posterior import GPPosterior


def fit_fallback(data: Data) -> Posterior:
    """A Matérn GP with fixed length scales and a safe nugget: nothing is searched for, so nothing can fail."""
    with torch.device(data.X.device):
        kernel = RadialKernel("matern32", data.X.shape[1])
    return GPPosterior(Model(kernel, 0, None, data.X), data)

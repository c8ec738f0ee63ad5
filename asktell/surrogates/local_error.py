"""How far a posterior's variance is off, place by place."""

import torch
from torch import Tensor

from asktell.surrogates.base import Posterior

_NEIGHBOURS = 12
_SHRINKAGE = 0.15  # toward the mean, so that no region is ever written off


class LocalError:
    """Squared standardised leave-one-out residuals, smoothed over the nearest runs: 1 where the variance is right."""

    def __init__(self, posterior: Posterior) -> None:
        data = posterior.data
        self._scales = posterior.lengthscales
        self._X = data.X / self._scales
        self._squares = torch.ones_like(data.y)
        if len(data.y) >= 4 and data.y.any():
            mean, variance = posterior.leave_one_out()
            squares = (data.y - mean).square() / variance.clamp_min(1e-30) + 1e-6
            self._squares = torch.lerp(squares, squares.mean(), _SHRINKAGE)

    def __call__(self, X: Tensor) -> Tensor:
        """(m,) factor by which to multiply the variance at `X`."""
        distance = torch.cdist(X / self._scales, self._X).square()
        nearest, index = distance.topk(min(_NEIGHBOURS, len(self._X)), largest=False)
        reach = nearest[:, :3].mean(1, keepdim=True) + 1e-12
        return (torch.softmax(-1.5 * nearest / reach, 1) * self._squares[index]).sum(1)

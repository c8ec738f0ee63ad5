"""A posterior's mean and standard deviation in the user's units, which `predict` and every export share."""

from torch import Tensor

from asktell.surrogates import Posterior

_FINEST = 1e-9  # of the results' spread, which is as finely as a fit is given them


def mean_of(posterior: Posterior, U: Tensor) -> Tensor:
    """(m,) at unit points. For a fit in logarithms it is the median, which has the least relative error."""
    return posterior.data.value_of(posterior.mean(U))


def std_of(posterior: Posterior, U: Tensor) -> Tensor:
    """(m,) of the noise-free response. For a fit in logarithms it is the mean times that of the logarithm."""
    data = posterior.data
    std = data.scale * (posterior.error_variance(U).clamp_min(_FINEST**2) + _beyond(data.X, U)).sqrt()
    return std * mean_of(posterior, U) if data.log else std


def _beyond(runs: Tensor, U: Tensor) -> Tensor:
    """(m,) variance for being outside both the bounds and the runs, where no held-out result vouches for any model."""
    low, high = runs.aminmax(dim=0)
    squares = (U - U.clamp(low.clamp_max(0), high.clamp_min(1))).square().sum(1)
    return 4 * squares * (1 + 16 * squares)

"""What `predict` gives."""

from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from asktell.errors import InputError


class _Moments(NamedTuple):
    mean: np.ndarray
    std: np.ndarray


class Prediction(_Moments):
    """The mean and standard deviation of the noise-free response, in the user's units: (m,), or (m, k) by output.

    For an output with `log=True` the mean is the median, and `std / mean` the standard deviation of the logarithm.
    """

    _log: Any = False  # for each output

    def interval(self, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """The low and high ends of the central interval that holds this share, each shaped like `mean`."""
        if not 0 < level < 1:
            raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
        reach = NormalDist().inv_cdf(0.5 + level / 2) * self.std
        factor = np.exp(np.minimum(np.where(self._log, reach, 0) / np.where(self._log, self.mean, 1), 300))
        low = np.where(self._log, self.mean / factor, self.mean - reach)
        return low, np.where(self._log, self.mean * factor, self.mean + reach)


def prediction(mean: np.ndarray, std: np.ndarray, log: Any) -> Prediction:
    found = Prediction(mean, std)
    found._log = log
    return found

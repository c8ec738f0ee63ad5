"""What `predict` gives."""

from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from asktell.errors import InputError


class _Moments(NamedTuple):
    mean: Any
    std: Any


class Prediction(_Moments):
    """The mean and standard deviation of the noise-free response, in the user's units: (m,), or (m, k) by output.

    For a field each is (m, *shape). For a field beside other outputs, each is a dict by name.
    For an output with `log=True` the mean is the median, and `std / mean` the standard deviation of the logarithm.
    """

    _log: Any = False  # for each output

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """The low and high ends of the central interval that holds this share, each shaped like `mean`."""
        check_level(level)
        if isinstance(self.mean, dict):
            ends = {
                name: prediction(mean, self.std[name], self._log[name]).interval(level)
                for name, mean in self.mean.items()
            }
            return {name: low for name, (low, _) in ends.items()}, {name: high for name, (_, high) in ends.items()}
        reach = NormalDist().inv_cdf(0.5 + level / 2) * self.std
        factor = np.exp(np.minimum(np.where(self._log, reach, 0) / np.where(self._log, self.mean, 1), 300))
        low = np.where(self._log, self.mean / factor, self.mean - reach)
        return low, np.where(self._log, self.mean * factor, self.mean + reach)


def check_level(level: float) -> None:
    if not 0 < level < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")


def prediction(mean: Any, std: Any, log: Any) -> Prediction:
    found = Prediction(mean, std)
    found._log = log
    return found

"""What `predict` gives."""

from collections.abc import Callable
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from asktell.errors import InputError


class _Moments(NamedTuple):
    mean: Any
    std: Any


class Prediction(_Moments):
    """The mean and standard deviation of the response or of a new run, in the user's units: (m,), or (m, k) by output.

    For a field each is (m, *shape). For a field beside other outputs, each is a dict by name.
    For an output with `log=True` the mean is the median, and `std / mean` the standard deviation of the logarithm.
    """

    _log: Any = False  # for each output
    _quantiles: Callable[[np.ndarray], Any] | None = None  # for (c,) shares, if they are not a normal distribution's

    def quantile(self, q: Any) -> Any:
        """The value that a share `q` lies below, shaped like `mean`; for several shares, with a first axis for them."""
        shares = np.asarray(q)
        if (
            shares.dtype.kind not in "fiu"
            or shares.ndim > 1
            or not (shares.size and ((shares > 0) & (shares < 1)).all())
        ):
            raise InputError(f"A quantile is a share between 0 and 1, such as 0.95, not {q!r:.60}.")
        found = (self._quantiles or self._normal_quantiles)(np.atleast_1d(shares).astype(float))
        return found if shares.ndim else _row(found, 0)

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """The low and high ends of the central interval that holds this share, each shaped like `mean`."""
        check_level(level)
        ends = self.quantile([0.5 - level / 2, min(0.5 + level / 2, np.nextafter(1, 0))])
        return _row(ends, 0), _row(ends, 1)

    def _normal_quantiles(self, shares: np.ndarray) -> Any:
        if isinstance(self.mean, dict):
            parts = {name: prediction(mean, self.std[name], self._log[name]) for name, mean in self.mean.items()}
            return {name: part.quantile(shares) for name, part in parts.items()}
        reach = np.multiply.outer([NormalDist().inv_cdf(share) for share in shares], self.std)
        exponent = np.where(self._log, reach, 0) / np.where(self._log, self.mean, 1)
        return np.where(self._log, self.mean * np.exp(exponent.clip(-300, 300)), self.mean + reach)


def _row(found: Any, row: int) -> Any:
    return {name: values[row] for name, values in found.items()} if isinstance(found, dict) else found[row]


def check_level(level: float) -> None:
    if not 0 < level < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")


def prediction(mean: Any, std: Any, log: Any) -> Prediction:
    found = Prediction(mean, std)
    found._log = log
    return found

"""The values that a stochastic simulator's results can take, as far as its runs show."""

from typing import NamedTuple

import numpy as np
from torch import Tensor

_FEWEST = 10  # results


class Support(NamedTuple):
    """From `low` to `high`, and perhaps only `whole` numbers; in the user's units."""

    low: float = -np.inf
    high: float = np.inf
    whole: bool = False

    @classmethod
    def of(cls, results: np.ndarray) -> "Support":
        """An extreme that three results share is a bound, and so is zero if all lie to one side of it."""
        values, counts = np.unique(results[~np.isnan(results)], return_counts=True)
        if counts.sum() < _FEWEST:
            return cls()
        whole = bool((values == values.round()).all())
        low, high = 0.0 if values[0] >= 0 else -np.inf, 0.0 if values[-1] <= 0 else np.inf
        return cls(values[0] if counts[0] >= 3 else low, values[-1] if counts[-1] >= 3 else high, whole)

    def nearest(self, values: Tensor) -> Tensor:
        return (values.round() + 0.0 if self.whole else values).clamp(self.low, self.high)

"""What all inputs with a probability distribution share. None of it needs SciPy, which is slow to import."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from asktell.space.ordered import Ordered
from asktell.space.ranges import Integer, Real

FURTHEST = 7.5  # normal score. The chance beyond it is 3e-14
ANCHORS = np.array([-FURTHEST, -4.0, -2.0, 0.0, 2.0, 4.0, FURTHEST])


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Uncertain(Ordered):
    """An input with a distribution, which is shown as it was `given`.

    The unit interval runs between its quantiles at the normal scores ±4, and runs may go on to ±7.5. The map to it is a
    shifted logarithm, then an inverse sinh for heavy tails (Johnson 1949). That is the normal score of a normal or a
    lognormal input, and close to it for others; unlike that, it does not flatten the response toward a bound.
    """

    unit: str | None = field(default=None, compare=False)
    quantiles: tuple[float, ...] = field(default=(), compare=False)  # at the scores `ANCHORS`
    given: str = field(default="", compare=False)
    log = False
    step = None

    def checked(self) -> "Uncertain":
        """A copy in plain Python values, with its `quantiles`."""
        raise NotImplementedError

    def from_scores(self, scores: np.ndarray) -> np.ndarray:
        """The quantiles at these normal scores."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return self.given

    low = property(lambda self: self.quantiles[0])
    high = property(lambda self: self.quantiles[-1])

    @property
    def frame(self) -> Real | Integer:
        return Real(self.quantiles[1], self.quantiles[-2], unit=self.unit)

    @cached_property
    def _shape(self) -> tuple[float, float, float]:
        """The logarithm's curvature, the slope at the median that puts the frame's ends at ±1, and the sinh's rate."""
        _, low, lower, median, upper, high, _ = self.quantiles
        bend = float(np.clip(math.log((high - median) / (median - low)), -25, 25)) or 1e-9
        slope = math.expm1(bend) / bend / (high - median)
        inner = np.ptp(np.log1p(bend * slope * (np.array([lower, upper]) - median)) / bend) / 2
        rates = np.geomspace(1e-6, 1e9, 300)
        misses = np.abs(np.arcsinh(rates * inner) / np.arcsinh(rates) - 0.5)
        return bend, slope, 1e-6 if inner > 0.4 else rates[misses.argmin()].item()

    def warped(self, x: Any, functions: Any = np) -> Any:
        """The unit coordinate of an array, or with torch's `functions` of a tensor. The logarithm goes on straight."""
        (bend, slope, rate), (_, low, _, median, _, high, _) = self._shape, self.quantiles
        inside = functions.clip(x, low, high)
        curved = bend * slope * (inside - median)
        y = functions.log1p(curved) / bend + slope * (x - inside) / (1 + curved)
        if rate > 1e-6:
            size = functions.abs(rate * y)
            arcsinh = functions.log1p(size + size * size / (1 + functions.sqrt(1 + size * size)))
            y = arcsinh / math.asinh(rate) * (1 - 2 * (y < 0) * 1.0)
        return 0.5 + y / 2

    def unwarped(self, u: Any, functions: Any = np) -> Any:
        """The inverse of `warped`."""
        (bend, slope, rate), y = self._shape, 2 * u - 1
        y = functions.sinh(functions.clip(y, -9, 9) * math.asinh(rate)) / rate if rate > 1e-6 else y
        bent = bend * (inside := functions.clip(y, -1, 1))
        return self.quantiles[3] + (functions.expm1(bent) / bend + (y - inside) * functions.exp(bent)) / slope

    def to_unit(self, x: np.ndarray) -> np.ndarray:
        return self.warped(x)[:, None]

    def from_unit(self, unit: np.ndarray) -> np.ndarray:
        return self.nearest(self.unwarped(unit[:, 0]))

    def slope(self, x: np.ndarray) -> np.ndarray:
        u = self.warped(x)
        return (2e-5 / (self.unwarped(u + 1e-5) - self.unwarped(u - 1e-5)))[:, None]


def spelt(name: str, parameters: dict[str, Any]) -> str:
    """Such as "binom(n=10, p=0.3)"."""

    def text(value: Any) -> str:
        numbers = [f"{number:.12g}" for number in np.ravel(value)[:9]]
        return f"[{', '.join([*numbers[:8], *['...'] * (len(numbers) > 8)])}]" if np.ndim(value) else numbers[0]

    return f"{name}({', '.join(f'{key}={text(value)}' for key, value in parameters.items())})"

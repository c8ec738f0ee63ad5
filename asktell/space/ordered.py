"""The arithmetic of an input that runs from a low bound to a high one, smoothly or in steps."""

import math
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np

from asktell.errors import InputError

LARGEST_WHOLE = 2**53  # float64 holds every whole number up to here
STEP_SLACK = 1e-9  # this share of a step is put down to rounding


class Ordered:
    """What `Real` and `Integer` share. The methods take and give one column of numbers."""

    low: float
    high: float
    log: bool
    step: float | None
    width = 1

    @property
    def frame(self) -> Any:
        """The input whose range is the unit interval."""
        return self

    @cached_property
    def _grid(self) -> tuple[Fraction, Fraction, int]:
        """The first value, the step and the number of values, read as the decimals that the user wrote."""
        low, high, step = (Fraction(repr(number)) for number in (self.low, self.high, self.step))
        steps = (high - low) / step
        if abs(steps - round(steps)) < STEP_SLACK and round(steps):  # so that steps of 1/3 end on the bound
            return low, (high - low) / round(steps), round(steps) + 1
        return low, step, math.floor(steps) + 1

    @property
    def levels(self) -> int | None:
        """How many values the input takes, or None if it is continuous."""
        return None if self.step is None else self._grid[2]

    def level(self, index: np.ndarray) -> np.ndarray:
        """The values at these steps. One division of whole numbers gives 0.3 where 3 * 0.1 does not."""
        low, step, levels = self._grid
        scale = math.lcm(low.denominator, step.denominator)
        start, stride = int(low * scale), int(step * scale)
        index = np.clip(index, 0, levels - 1).astype(np.int64)
        fits = max(abs(start) + stride * levels, scale) <= LARGEST_WHOLE
        return ((start + stride * (index if fits else index.astype(object))) / scale).astype(float)

    def _position(self, x: np.ndarray) -> np.ndarray:
        return (x - self.low) / float(self._grid[1])

    def nearest(self, x: np.ndarray) -> np.ndarray:
        """The nearest values that the input can take."""
        x = np.clip(x, self.low, self.high)
        return x if self.step is None else self.level(np.rint(self._position(x)))

    def to_unit(self, x: np.ndarray) -> np.ndarray:
        if not self.log:
            return ((x - self.low) / (self.high - self.low))[:, None]
        low, high = np.log([self.low, self.high])
        return ((np.log(x) - low) / (high - low))[:, None]

    def from_unit(self, unit: np.ndarray) -> np.ndarray:
        u = np.clip(unit[:, 0], 0, 1)
        return self.nearest(np.where(u == 0, self.low, np.where(u == 1, self.high, self._mix(self.low, self.high, u))))

    def slope(self, x: np.ndarray) -> np.ndarray:
        """The derivative of `to_unit`."""
        if self.log:
            return (1 / (x * (math.log(self.high) - math.log(self.low))))[:, None]
        return np.full((len(x), 1), 1 / (self.high - self.low))

    def from_cube(self, share: np.ndarray) -> np.ndarray:
        return self.between(self.low, self.high, share)

    def between(self, low: np.ndarray | float, high: np.ndarray | float, share: np.ndarray) -> np.ndarray:
        """Turn uniform shares into values spread evenly, on this input's scale, from `low` to `high`."""
        if self.step is None:
            return self.nearest(self._mix(low, high, share))
        first = np.ceil(self._position(np.asarray(low)) - 1e-3)
        last = np.minimum(np.floor(self._position(np.asarray(high)) + 1e-3), self._grid[2] - 1)
        if self.log:
            index = np.floor(self._position(self._mix(self.level(first), self.level(last) + self.step, share)))
        else:
            index = first + np.floor(share * (last - first + 1))
        return self.level(np.clip(index, first, last))

    def _mix(self, low: np.ndarray | float, high: np.ndarray | float, share: np.ndarray) -> np.ndarray:
        if self.log:
            return np.exp(np.log(low) + share * (np.log(high) - np.log(low)))
        return low + share * (high - low)

    def parse(self, column: np.ndarray) -> np.ndarray:
        """Check a column of the user's. A bound or a step that only rounding has moved gets its exact value back."""
        x = self.floats(column)
        if self.log and (x <= 0).any():
            raise InputError(f"is on a log scale and must be positive, but got {x[x <= 0][0]}")
        near = self.nearest(x)
        with np.errstate(over="ignore"):
            single = near.astype(np.float32)
        rounded = (single == x) & (np.abs(near - x) < 1e-3 * (self.high - self.low))
        return np.where(rounded | (np.abs(near - x) <= STEP_SLACK * (self.step or 0)), near, x)

    def encode(self, column: np.ndarray) -> np.ndarray:
        return column.astype(float)

    def decode(self, x: np.ndarray) -> list:
        return x.tolist()

    @staticmethod
    def floats(column: np.ndarray) -> np.ndarray:
        try:
            x = column.astype(float)
        except (TypeError, ValueError, OverflowError) as error:
            raise InputError(f"must be a number ({error})") from None
        if not np.isfinite(x).all():
            row = int(np.argmin(np.isfinite(x)))
            raise InputError(f"must be a finite number, but is {column[row]} in point {row + 1}")
        return x

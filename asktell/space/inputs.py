"""The kinds of input, and the checks on their definitions."""

import math
import reprlib
from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from asktell.errors import InputError
from asktell.space.ordered import LARGEST_WHOLE, Ordered

MAX_CHOICES = 1_000


@dataclass(frozen=True)
class Real(Ordered):
    """A number from `low` to `high`, both included.

    With `log=True` runs are spread, and the model is fitted, on a logarithmic scale. With a `step`, only
    low, low + step, ... are asked. `unit`, such as "m/s", labels plots and reports.
    """

    low: float
    high: float
    log: bool = False
    step: float | None = None
    _: KW_ONLY
    unit: str | None = field(default=None, compare=False)

    def checked(self) -> "Real":
        """A copy in plain Python numbers. `Space` calls this, so that an error can name the input."""
        low, high = _bounds(self, decimal=self.step is not None)
        if self.log not in (True, False):
            raise InputError(f"log must be True or False, not {self.log!r}")
        if self.log and low <= 0:
            raise InputError(f"a log scale needs a positive lower bound, not {low}")
        resolution = math.ulp(max(abs(low), abs(high)))
        if not 64 * max(resolution, 1e-300) <= high - low < math.inf:
            raise InputError(f"float64 cannot resolve the range from {low} to {high}; shift or rescale the input")
        step = None if self.step is None else _number(self.step, "step", decimal=True)
        if step is not None and not 4 * resolution <= step <= (high - low) + 4 * resolution:
            raise InputError(f"step must be from {4 * resolution:.1g} up to the range, {high - low:g}, not {step}")
        return replace(self, low=low, high=high, log=bool(self.log), step=step)


@dataclass(frozen=True)
class Integer(Ordered):
    """A whole number from `low` to `high`, both included. `unit` labels plots and reports."""

    low: int
    high: int
    _: KW_ONLY
    unit: str | None = field(default=None, compare=False)
    log = False
    step = 1

    def checked(self) -> "Integer":
        """A copy in plain Python numbers. `Space` calls this, so that an error can name the input."""
        low, high = _bounds(self, decimal=False)
        if not (low.is_integer() and high.is_integer()):
            raise InputError(f"the bounds of an Integer must be whole, not {low} and {high}; try Real with a step")
        if max(-low, high) > 1e15:
            raise InputError("the bounds of an Integer must lie within ±1e15")
        return replace(self, low=int(low), high=int(high))

    def parse(self, column: np.ndarray) -> np.ndarray:
        x = super().parse(column)
        if (broken := x != np.rint(x)).any():
            raise InputError(f"must be a whole number, but got {x[broken][0]}")
        return x

    def decode(self, x: np.ndarray) -> list:
        return [int(value) for value in x]


@dataclass(frozen=True)
class Fixed(Ordered):
    """An input that is now held at `value`. The model keeps the range that it `was`, where the old runs lie."""

    value: Any
    was: Real | Integer = field(compare=False)
    step = None

    def checked(self) -> "Fixed":
        if isinstance(self.value, str | bool):
            raise InputError(f"it is a number, so it cannot be held at {self.value!r}")
        return Fixed(self.was.decode(self.was.parse(np.array([self.value])))[0], self.was)

    def __getattr__(self, name: str) -> Any:
        if name not in ("low", "high", "log", "unit"):
            raise AttributeError(name)
        return self.value if name in ("low", "high") else getattr(self.was, name)

    @property
    def frame(self) -> Real | Integer:
        return self.was

    @property
    def levels(self) -> int:
        return 1

    def level(self, index: np.ndarray) -> np.ndarray:
        return np.full(np.shape(index), float(self.value))

    nearest = from_cube = level  # type: ignore[assignment]

    def between(self, low: np.ndarray | float, high: np.ndarray | float, share: np.ndarray) -> np.ndarray:
        return self.level(share)

    def to_unit(self, x: np.ndarray) -> np.ndarray:
        return self.was.to_unit(x)

    def slope(self, x: np.ndarray) -> np.ndarray:
        return self.was.slope(x)

    def parse(self, column: np.ndarray) -> np.ndarray:
        x = self.was.parse(column)
        return np.where(x == np.float32(self.value), self.value, x)

    def decode(self, x: np.ndarray) -> list:
        return self.was.decode(x)


@dataclass(frozen=True)
class Choice:
    """One of a few `values` (text, numbers or booleans) that have no order."""

    values: Sequence[str | float]
    _: KW_ONLY
    retired: tuple[str | float, ...] = field(default=(), compare=False, repr=False)  # in old runs, but asked no more
    log = False
    unit = None

    def __post_init__(self) -> None:
        if isinstance(self.values, Iterable) and not isinstance(self.values, str | bytes | set | frozenset | range):
            object.__setattr__(self, "values", tuple(_plain(value) for value in self.values))

    def checked(self) -> "Choice":
        """A copy in plain Python values. `Space` calls this, so that an error can name the input."""
        if not isinstance(self.values, tuple | range):
            raise InputError(f"a Choice takes a list of values, not {reprlib.repr(self.values)}")
        values = tuple(self.values[: MAX_CHOICES + 1])
        if not 0 < len(values) <= MAX_CHOICES:
            raise InputError(f"a Choice needs at least one value and at most {MAX_CHOICES:,}")
        seen: set[str | float] = set()
        for value in (*values, *self.retired):
            whole = isinstance(value, int) and abs(value) <= LARGEST_WHOLE
            if not (whole or isinstance(value, str) or (isinstance(value, float) and math.isfinite(value))):
                raise InputError(f"a Choice holds text, finite numbers or booleans, not {reprlib.repr(value)}")
            if value in seen or str(value) in seen:  # 1 and "1" are the same in a file
                raise InputError(f"the Choice holds {value!r} twice")
            seen |= {value, str(value)}
        return Choice(values, retired=tuple(self.retired))

    @cached_property
    def known(self) -> tuple[str | float, ...]:
        """Every value that a run may have."""
        return (*self.values, *self.retired)

    @cached_property
    def text(self) -> bool:
        return any(isinstance(value, str) for value in self.known)

    @cached_property
    def _numbers(self) -> np.ndarray:
        """What stands for each value in a column of numbers: itself, or its place if there is text."""
        return np.arange(self.width, dtype=float) if self.text else np.array(self.known, dtype=float)

    @cached_property
    def _order(self) -> np.ndarray:
        return np.argsort(self._numbers[: self.levels])

    @cached_property
    def _lookup(self) -> dict[Any, float]:
        """Each value's number, also under the spellings that a trip through a file or float32 gives it."""
        pairs = list(zip(self.known, self._numbers.tolist(), strict=True))
        lookup: dict[Any, float] = {}
        for value, number in pairs:
            if isinstance(value, bool):
                lookup |= dict.fromkeys([str(value), str(value).lower(), str(value).upper()], number)
            elif not isinstance(value, str) and 1e-38 < abs(value) < 1e38:
                lookup[float(np.float32(value))] = number
        return lookup | dict(pairs)

    @property
    def levels(self) -> int:
        return len(self.values)

    @property
    def width(self) -> int:
        return len(self.known)

    @property
    def low(self) -> float:
        return float(self._numbers[self._order[0]])

    @property
    def high(self) -> float:
        return float(self._numbers[self._order[-1]])

    def level(self, index: np.ndarray) -> np.ndarray:
        return self._numbers[self._order[np.clip(index, 0, self.levels - 1).astype(int)]]

    def _index(self, x: np.ndarray) -> np.ndarray:
        rising = self._numbers[self._order]
        return self._order[np.searchsorted(rising[:-1] / 2 + rising[1:] / 2, x)]

    def nearest(self, x: np.ndarray) -> np.ndarray:
        return self._numbers[self._index(x)]

    def to_unit(self, x: np.ndarray) -> np.ndarray:
        return (x[:, None] == self._numbers).astype(float)

    def from_unit(self, unit: np.ndarray) -> np.ndarray:
        return self._numbers[unit[:, : self.levels].argmax(axis=1)]

    def slope(self, x: np.ndarray) -> np.ndarray:
        return np.zeros((len(x), self.width))

    def from_cube(self, share: np.ndarray) -> np.ndarray:
        return self.level(share * self.levels)

    def between(self, low: np.ndarray, high: np.ndarray, share: np.ndarray) -> np.ndarray:
        rising, slack = self._numbers[self._order], 1e-12 * (self.high - self.low)
        first, beyond = np.searchsorted(rising, low - slack), np.searchsorted(rising, high + slack, side="right")
        return self.level(first + share * (beyond - first))

    def parse(self, column: np.ndarray) -> np.ndarray:
        return np.array([self._find(_plain(value)) for value in column], dtype=float)

    encode = parse

    def _find(self, value: Any) -> float:
        for spell in (lambda same: same, str, float):
            try:
                return self._lookup[spell(value)]
            except (KeyError, TypeError, ValueError, OverflowError):
                continue
        raise InputError(f"must be one of {reprlib.repr(list(self.values))}, but got {reprlib.repr(value)}")

    def decode(self, x: np.ndarray) -> list:
        index = self._index(x)
        for place in range(self.levels, self.width):
            index[x == self._numbers[place]] = place
        return [self.known[place] for place in index]


Input = Real | Integer | Fixed | Choice


def as_input(name: str, definition: Any) -> Input:
    """The checked input that a pair of bounds, a `Real`, an `Integer` or a `Choice` defines."""
    definition = _plain(definition)
    if isinstance(definition, tuple | list) and len(definition) == 2:
        definition = Real(*definition)
    try:
        if not isinstance(definition, Input):
            raise InputError(f"give (low, high), a Real, an Integer or a Choice, not {reprlib.repr(definition)}")
        if not isinstance(definition.unit, str | None):
            raise InputError(f"unit must be text, not {definition.unit!r}")
        return definition.checked()
    except InputError as error:
        raise InputError(f"Input {name!r}: {error}.") from None


def _plain(value: Any) -> Any:
    """NumPy's and torch's scalars and arrays as Python's."""
    return value.tolist() if hasattr(value, "tolist") else value


def _bounds(item: Ordered, *, decimal: bool) -> tuple[float, float]:
    low, high = _number(item.low, "low", decimal=decimal), _number(item.high, "high", decimal=decimal)
    if low >= high:
        remedy = "swap them" if low > high else "to hold an input fixed, leave it out or use a Choice of one value"
        raise InputError(f"the lower bound, {low}, must be below the upper bound, {high}; {remedy}")
    return low, high


def _number(value: Any, role: str, *, decimal: bool) -> float:
    """A finite float. With `decimal`, a float32 0.1 is read as the 0.1 that it prints as."""
    try:
        number = float(str(value) if decimal and isinstance(value, np.floating) else value)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if isinstance(value, str | bytes | bool) or not math.isfinite(number):
        hint = "; for a list of options use Choice" if isinstance(value, str | bool) else ""
        raise InputError(f"{role} must be a finite number, not {reprlib.repr(value)}{hint}")
    return number

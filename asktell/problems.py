"""Standard test functions in their natural units, which stand in for a simulator in examples and benchmarks."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from asktell.space import Real, Space

__all__ = [
    "ALL", "Problem", "borehole", "branin", "cliff", "exp2d", "franke", "friedman", "front", "gramacy_lee1",
    "gramacy_lee6", "hartmann3", "ishigami", "lehman", "lim", "otl", "piston", "plane", "ronkkonen", "spike",
    "wing_weight",
]  # fmt: skip


@dataclass(frozen=True)
class Problem:
    """A function with its inputs' names, bounds and units, and its least value within the bounds if that is known.

    Called on an (n, d) array it gives (n,); on one point, as a (d,) array or a dict by name, a float.
    """

    name: str
    _formula: Callable[..., np.ndarray] = field(repr=False)
    _inputs: tuple[tuple[str, Real], ...] = field(repr=False)
    minimum: float | None = None

    @property
    def dimension(self) -> int:
        return len(self._inputs)

    @property
    def bounds(self) -> list[tuple[float, float]]:
        """(low, high) for each input."""
        return list(self.space.values())

    @property
    def space(self) -> dict[str, tuple[float, float]]:
        """(low, high) by name."""
        return {name: (item.low, item.high) for name, item in self._inputs}

    @property
    def units(self) -> dict[str, str]:
        """The unit of each input that has one, by name."""
        return {name: item.unit for name, item in self._inputs if item.unit}

    @cached_property
    def _space(self) -> Space:
        return Space(self._inputs)

    def __call__(self, points: Any) -> Any:
        X = self._space.parse(points)
        y = self._formula(*X.T)
        return float(y[0]) if len(X) == 1 and _depth(points) < 2 else y


def _depth(points: Any) -> int:
    """The number of axes, where a dict counts as one."""
    if isinstance(points, Mapping):
        return _depth(list(points.values()))
    return 1 + _depth(points[0]) if isinstance(points, list | tuple) else np.ndim(points)


def _abstract(formula: Callable[..., np.ndarray], bounds: list[tuple], minimum: float | None = None) -> Problem:
    return _model(formula, minimum, **{f"x{j}": Real(*pair) for j, pair in enumerate(bounds)})


def _model(formula: Callable[..., np.ndarray], minimum: float | None = None, **inputs: Real) -> Problem:
    return Problem(formula.__name__.lstrip("_"), formula, tuple(inputs.items()), minimum)


def _branin(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    valley = b - 5.1 * (a / (2 * np.pi)) ** 2 + 5 * a / np.pi - 6
    return valley**2 + (10 - 10 / (8 * np.pi)) * np.cos(a) + 10


def _franke(*x: np.ndarray) -> np.ndarray:
    a, b = 9 * np.array(x)
    bumps = [(0.75, 2, 2, 4), (0.5, 7, 3, 4), (-0.2, 4, 7, 1)]
    slope = 0.75 * np.exp(-((a + 1) ** 2) / 49 - (b + 1) / 10)
    return slope + sum(height * np.exp(-((a - p) ** 2 + (b - q) ** 2) / width) for height, p, q, width in bumps)


def _lim(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return (30 + 5 * a * np.sin(5 * a)) * (4 + np.exp(-5 * b)) / 6 - 100 / 6


def _lehman(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    frequency = 23.8251
    return (a - 0.135) * (b - 0.971) * (a - b) * np.cos(frequency * a) + np.sin(frequency * b / 2) / 10


def _hartmann3(*x: np.ndarray) -> np.ndarray:
    wells = [
        (1.0, (3, 10, 30), (0.3689, 0.1170, 0.2673)),
        (1.2, (0.1, 10, 35), (0.4699, 0.4387, 0.7470)),
        (3.0, (3, 10, 30), (0.1091, 0.8732, 0.5547)),
        (3.2, (0.1, 10, 35), (0.0381, 0.5743, 0.8828)),
    ]
    X = np.column_stack(x)
    return -np.sum([depth * np.exp(-((X - centre) ** 2) @ rates) for depth, rates, centre in wells], axis=0)


def _friedman(*x: np.ndarray) -> np.ndarray:
    return 10 * np.sin(np.pi * x[0] * x[1]) + 20 * (x[2] - 0.5) ** 2 + 10 * x[3] + 5 * x[4]


def _gramacy_lee6(*x: np.ndarray) -> np.ndarray:
    return np.exp(np.sin((0.9 * (x[0] + 0.48)) ** 10)) + x[1] * x[2] + x[3]


def _gramacy_lee1(x: np.ndarray) -> np.ndarray:
    return np.sin(10 * np.pi * x) / (2 * x) + (x - 1) ** 4


def _ronkkonen(*x: np.ndarray) -> np.ndarray:
    total = np.zeros(len(x[0]))
    for t, controls in zip(x, [(0, 0.1, 0.2, 0.5, 1), (0, 0.5, 0.8, 0.9, 1)], strict=True):
        w = sum(math.comb(4, j) * control * (1 - t) ** (4 - j) * t**j for j, control in enumerate(controls))
        total += np.cos(4 * np.pi * w) + 0.8 * np.cos(8 * np.pi * w)
    return total / 4


def _spike(*x: np.ndarray) -> np.ndarray:
    return -np.sum(np.sin(x) + 2 * np.exp(-30 * np.square(x)), axis=0)


def _plane(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return (a - 4.5) + (b - 3.5)


def _exp2d(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return a / np.exp(a * a + b * b)


def _cliff(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.where(a > 0.6, 1.5, 0) + np.sin(3 * a) * np.cos(2 * b)


def _front(a: np.ndarray, b: np.ndarray, c: np.ndarray) -> np.ndarray:
    return np.tanh(25 * (a + b * b / 2 - 0.7)) + b * c / 2


def _ishigami(a: np.ndarray, b: np.ndarray, c: np.ndarray) -> np.ndarray:
    return np.sin(a) * (1 + 0.1 * c**4) + 7 * np.sin(b) ** 2


def _otl(*x: np.ndarray) -> np.ndarray:
    """The mid-point voltage of an output-transformerless push-pull circuit, in V."""
    Rb1, Rb2, Rf, Rc1, Rc2, beta = x
    base = 12 * Rb2 / (Rb1 + Rb2)
    share = 1 / (1 + Rf / (beta * (Rc2 + 9)))
    return share * (base + 0.74 + 0.74 * Rf / Rc1) + (1 - share) * 11.35


def _piston(*x: np.ndarray) -> np.ndarray:
    """The time of one cycle of a piston, in s."""
    M, S, V0, k, P0, Ta, T0 = x
    force, gas = P0 * S + 19.62 * M - k * V0 / S, P0 * V0 * Ta / T0
    volume = S * (np.sqrt(force**2 + 4 * k * gas) - force) / (2 * k)
    return 2 * np.pi * np.sqrt(M / (k + gas * (S / volume) ** 2))


def _borehole(*x: np.ndarray) -> np.ndarray:
    """The flow of water through a borehole between two aquifers, in m³/yr."""
    rw, r, Tu, Hu, Tl, Hl, L, Kw = x
    resistance = np.log(r / rw) * (1 / Tu + 1 / Tl) + 2 * L / (Kw * rw**2)
    return 2 * np.pi * (Hu - Hl) / resistance


def _wing_weight(*x: np.ndarray) -> np.ndarray:
    """The weight of a light aircraft's wing, in lb."""
    area, fuel, aspect, sweep, pressure, taper, thickness, load, gross, paint = x
    cosine = np.cos(np.radians(sweep))
    shape = (aspect / cosine**2) ** 0.6 * taper**0.04 * (100 * thickness / cosine) ** -0.3
    return 0.036 * area**0.758 * fuel**0.0035 * pressure**0.006 * shape * (load * gross) ** 0.49 + area * paint


# Erickson and others (2018)
branin = _abstract(_branin, [(-5, 10), (0, 15)], 5 / (4 * math.pi))
franke = _abstract(_franke, [(0, 1)] * 2)
lim = _abstract(_lim, [(0, 1)] * 2)

# Frazier and Notz: their L1
lehman = _abstract(_lehman, [(0, 1)] * 2)

# Mohammadi and others, whose appendix misprints Hartmann's exponent and Gramacy and Lee's brackets
hartmann3 = _abstract(_hartmann3, [(0, 1)] * 3, -3.862779787)
friedman = _abstract(_friedman, [(0, 1)] * 5, 0.0)
gramacy_lee6 = _abstract(_gramacy_lee6, [(0, 1)] * 6, math.exp(-1))
otl = _model(
    _otl,
    Rb1=Real(50, 150, unit="kΩ"),
    Rb2=Real(25, 70, unit="kΩ"),
    Rf=Real(0.5, 3, unit="kΩ"),
    Rc1=Real(1.2, 2.5, unit="kΩ"),
    Rc2=Real(0.25, 1.2, unit="kΩ"),
    beta=Real(50, 300),
)
piston = _model(
    _piston,
    mass=Real(30, 60, unit="kg"),
    area=Real(0.005, 0.02, unit="m²"),
    volume=Real(0.002, 0.01, unit="m³"),
    stiffness=Real(1_000, 5_000, unit="N/m"),
    pressure=Real(90_000, 110_000, unit="Pa"),
    ambient_temperature=Real(290, 296, unit="K"),
    gas_temperature=Real(340, 360, unit="K"),
)

# Chipman, Ranjan and Wang (2012): examples 1, 3 and 4
gramacy_lee1 = _abstract(_gramacy_lee1, [(0.5, 2.5)], -0.869011135)
ronkkonen = _abstract(_ronkkonen, [(0, 1)] * 2, -0.478125)
spike = _abstract(_spike, [(-2, 2)] * 4, -8.0166837)

# Christen and Sansó (2011), who add noise with a standard deviation of 3
plane = _abstract(_plane, [(-2, 6)] * 2, -12.0)

# A local feature, a jump and a steep front, which a stationary model finds hard
exp2d = _abstract(_exp2d, [(-2, 6)] * 2, -math.sqrt(0.5 / math.e))
cliff = _abstract(_cliff, [(0, 1)] * 2, math.cos(2))
front = _abstract(_front, [(0, 1)] * 3, math.tanh(-17.5))

# Classics of sensitivity analysis
ishigami = _abstract(_ishigami, [(-math.pi, math.pi)] * 3, -1 - 0.1 * math.pi**4)
borehole = _model(
    _borehole,
    radius=Real(0.05, 0.15, unit="m"),
    influence_radius=Real(100, 50_000, unit="m"),
    upper_transmissivity=Real(63_070, 115_600, unit="m²/yr"),
    upper_head=Real(990, 1_110, unit="m"),
    lower_transmissivity=Real(63.1, 116, unit="m²/yr"),
    lower_head=Real(700, 820, unit="m"),
    length=Real(1_120, 1_680, unit="m"),
    conductivity=Real(9_855, 12_045, unit="m/yr"),
)
wing_weight = _model(
    _wing_weight,
    area=Real(150, 200, unit="ft²"),
    fuel_weight=Real(220, 300, unit="lb"),
    aspect_ratio=Real(6, 10),
    sweep=Real(-10, 10, unit="deg"),
    dynamic_pressure=Real(16, 45, unit="lb/ft²"),
    taper_ratio=Real(0.5, 1),
    thickness_ratio=Real(0.08, 0.18),
    load_factor=Real(2.5, 6),
    gross_weight=Real(1_700, 2_500, unit="lb"),
    paint_weight=Real(0.025, 0.08, unit="lb/ft²"),
)

ALL: dict[str, Problem] = {name: value for name, value in globals().items() if isinstance(value, Problem)}

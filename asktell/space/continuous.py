"""Continuous distributions: one of SciPy's families by its name, and any other as a table of its quantiles."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from asktell.errors import InputError
from asktell.space.functions import Functions
from asktell.space.uncertain import ANCHORS, FURTHEST, Uncertain, spelt

_ROUNDS, _MOST_KNOTS = 100, 20_000
_EMPTY = 1e-15  # a bin's share that is only rounding

Knots = tuple[np.ndarray, np.ndarray]  # rising values, and their normal scores


class Continuous(Uncertain):
    """Some of SciPy's quantiles take a search each, so they are interpolated between `knots`."""

    @property
    def knots(self) -> Knots:
        raise NotImplementedError

    @property
    def gaps(self) -> np.ndarray:
        """(g, 2) the ends of the stretches that have no probability, in order."""
        raise NotImplementedError

    def nearest(self, x: np.ndarray) -> np.ndarray:
        x, gaps = super().nearest(x), self.gaps
        if not len(gaps):
            return x
        start, end = gaps[np.searchsorted(gaps[:-1, 1], x)].T
        beside = np.where(x - start < end - x, np.nextafter(start, -np.inf), np.nextafter(end, np.inf))
        return np.where((start <= x) & (x <= end), beside, x)

    def from_scores(self, scores: np.ndarray) -> np.ndarray:
        return self.nearest(self.unwarped(self._by_score(scores.clip(*self._by_score.x[[0, -1]]))))

    def parse(self, column: np.ndarray) -> np.ndarray:
        return self.floats(column)

    @cached_property
    def _by_score(self) -> Any:
        return self._curve(*self.knots)

    def _curve(self, x: np.ndarray, scores: np.ndarray) -> Any:
        from scipy.interpolate import PchipInterpolator

        return PchipInterpolator(scores + 1e-14 * np.arange(len(x)), self.warped(x))  # a gap's ends have one score

    def _refined(self, functions: Functions, corners: Any = ()) -> Knots:
        """Stretches are split until the curve gives the score near their middles, to 1e-5 in the bulk.

        This needs only the distribution function. Where that is out of order, by its own error, the splitting stops.
        """
        x = np.unique(np.clip([*self.quantiles, *corners], self.low, self.high))
        scores = functions.scores(x)
        scores = np.maximum.accumulate(np.where(np.isnan(scores), np.interp(x, self.quantiles, ANCHORS), scores))
        rough = np.arange(len(x) - 1)
        for _ in range(_ROUNDS):
            rough = rough[np.diff(scores)[rough] > 1e-9]
            if not len(rough) or len(x) > _MOST_KNOTS:
                break
            aims = 0.6 * scores[rough] + 0.4 * scores[rough + 1]  # at the very middle, a cubic's errors cancel
            middles = self.unwarped(self._curve(x, scores)(aims))
            found = functions.scores(middles)
            kept = (x[rough] < middles) & (middles < x[rough + 1])
            kept &= (scores[rough] <= found) & (found <= scores[rough + 1])
            wide = (np.diff(scores) > 1 / 16) | (np.diff(self.warped(x).clip(0, 1)) > 1 / 32)
            missed = np.abs(found - aims) > np.interp(np.abs(aims), [4, 6], [1e-5, 1e-3])
            places = (rough[kept] + np.arange(kept.sum()))[(missed | wide[rough])[kept]]
            x, scores = np.insert(x, rough[kept] + 1, middles[kept]), np.insert(scores, rough[kept] + 1, found[kept])
            rough = np.column_stack([places, places + 1]).ravel()
        return x, scores

    def _joined(self, edges: np.ndarray, empty: np.ndarray) -> np.ndarray:
        """As `gaps`, from whether the stretch after each edge is empty."""
        gaps = edges[np.flatnonzero(np.diff(empty, prepend=False, append=False))].reshape(-1, 2)
        return gaps[(self.low < gaps[:, 0]) & (gaps[:, 1] < self.high)]


@dataclass(frozen=True, repr=False)
class Family(Continuous):
    """A classic continuous distribution, or an `rv_histogram`, by SciPy's name and parameters."""

    family: str
    parameters: dict[str, Any]

    def checked(self) -> "Family":
        if len(self.quantiles) == len(ANCHORS):
            return replace(self, quantiles=tuple(map(float, self.quantiles)))
        plain = {name: np.asarray(value, dtype=float).tolist() for name, value in self.parameters.items()}
        if self.family != "rv_histogram":
            plain = {"loc": 0.0, "scale": 1.0} | {name: float(value) for name, value in plain.items()}
        quantiles = _anchors(Functions(Family(self.family, plain).distribution))
        # JSON has no infinity, and so far out a truncation makes no difference.
        plain = {name: math.copysign(1e300, v) if v in (math.inf, -math.inf) else v for name, v in plain.items()}
        return replace(self, parameters=plain, quantiles=quantiles)

    def __hash__(self) -> int:
        return hash(self.family)

    def __repr__(self) -> str:
        return self.given or spelt(self.family, self.parameters)

    @cached_property
    def distribution(self) -> Any:
        """Frozen, as SciPy has it."""
        from scipy import stats

        if self.family == "rv_histogram":
            return stats.rv_histogram((self.parameters["shares"], self.parameters["edges"]), density=False)
        parameters = {name: v * math.inf if abs(v) == 1e300 else v for name, v in self.parameters.items()}
        return getattr(stats, self.family)(**parameters)

    @property
    def knots(self) -> Knots:
        return self._refined(Functions(self.distribution))

    @cached_property
    def gaps(self) -> np.ndarray:
        edges, shares = (np.array(self.parameters.get(name, [])) for name in ("edges", "shares"))
        return self._joined(edges, shares < _EMPTY)

    def from_scores(self, scores: np.ndarray) -> np.ndarray:
        if self.family != "rv_histogram":
            return super().from_scores(scores)
        return self.nearest(Functions(self.distribution).quantiles(scores.clip(-FURTHEST, FURTHEST)))


@dataclass(frozen=True, eq=False, repr=False)
class Tabulated(Continuous):
    """Any continuous distribution, by rising `values` and the normal `scores` of the chances of falling below them."""

    values: tuple[float, ...]
    scores: tuple[float, ...]

    @classmethod
    def of(cls, distribution: Any) -> "Tabulated":
        functions = Functions(distribution)
        corners = [float(end) for part in getattr(distribution, "components", ()) for end in part.support()]
        outline = cls((), (), quantiles=_anchors(functions))
        values, scores = outline._refined(functions, corners)
        return replace(outline, values=tuple(values.tolist()), scores=tuple(scores.tolist()))

    def checked(self) -> "Tabulated":
        steps = np.diff([self.values, self.scores])
        if not (steps.size and (steps >= 0).all() and len(self.quantiles) == len(ANCHORS)):
            raise InputError("its values and scores must rise")
        return replace(self, values=tuple(self.values), scores=tuple(self.scores), quantiles=tuple(self.quantiles))

    def __eq__(self, other: object) -> bool:
        """To the table's accuracy, as another version of SciPy gives other last digits."""
        if not isinstance(other, Tabulated):
            return NotImplemented
        if self.knots[0].tolist() == other.knots[0].tolist() and self.scores == other.scores:
            return True
        scores = np.arange(-4, 4, math.pi / 100)  # no round share is among them, where a gap may lie
        ours, theirs = (self.warped(each.from_scores(scores)) for each in (self, other))
        return bool(np.abs(ours - theirs).max() < 1e-5)

    def __hash__(self) -> int:
        return hash(Tabulated)

    @property
    def knots(self) -> Knots:
        return np.array(self.values), np.array(self.scores)

    @cached_property
    def gaps(self) -> np.ndarray:
        return self._joined(np.array(self.values), np.diff(self.scores) == 0)


def _anchors(functions: Functions) -> tuple[float, ...]:
    inner = functions.quantiles(ANCHORS[1:-1])
    if not (np.isfinite(inner).all() and inner[1] < inner[2] < inner[3]):
        raise ValueError("it has no finite spread")
    quantiles = [_furthest(functions, -1, inner[0]), *inner, _furthest(functions, 1, inner[-1])]
    return tuple(np.maximum.accumulate(quantiles).tolist())


def _furthest(functions: Functions, side: int, nearer: float) -> float:
    """The quantile at the score ±7.5, or else the last before it that SciPy can work out."""
    bounded = math.isfinite(functions.high if side > 0 else functions.low)
    for score in side * np.arange(FURTHEST, 4, -0.5)[:, None]:
        with suppress(ArithmeticError, RuntimeError, ValueError):  # as when a search for it fails
            x = functions.quantiles(score)
            if 0 <= side * (x[0] - nearer) < math.inf and (bounded or abs(functions.scores(x) - score) < 0.1):
                return x.item()
    return nearer

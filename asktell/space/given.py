"""A space in which values, ranges or distributions stand in for some inputs, for one question."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from asktell.errors import ExtrapolationWarning, InputError
from asktell.space.amending import turn_around
from asktell.space.choice import plain
from asktell.space.fidelity import Fidelity
from asktell.space.inputs import Choice, Input, as_input
from asktell.space.ranges import Fixed, Integer, Real, circle_of
from asktell.space.space import Space
from asktell.space.uncertain import Uncertain

_NOTABLE = np.array([-2.33, 2.33])  # the normal scores beyond which lies 1% of a distribution


class Given(Space):
    """The `study`'s space with the stand-ins `at`. It keeps that space's unit coordinates, so the same fit serves.

    If it is `to_run`, it has only points that the study could ask.
    """

    def __init__(self, study: Space, at: Any, *, to_run: bool = False) -> None:
        if not isinstance(at, Mapping):
            raise InputError(
                f"at must be a dict from an input's name to a value, a range or a distribution, not {at!r:.60}."
            )
        study.require_inputs(at)
        self._study, predicates = study, study.region.predicates
        inputs = study.inputs | {name: _stand_in(name, study.inputs[name], given) for name, given in at.items()}
        for name in (name for name in at if isinstance(inputs[name], Uncertain)):
            old, new = _whole(study.inputs[name]), inputs[name]
            if to_run and not _holds(old, np.array([new.low, new.high])):
                j = study.names.index(name)
                predicates += (lambda X, j=j, old=old: (old.low <= X[:, j]) & (X[:, j] <= old.high),)
            elif not to_run and not _holds(old, new.from_scores(_NOTABLE)):  # type: ignore[union-attr]
                warnings.warn(
                    f"Over 1% of this distribution of {name} lies outside {old.low:g} to {old.high:g}, where the "
                    "surrogate only guesses. Study a wider range.",
                    ExtrapolationWarning,
                    stacklevel=5,
                )
        correlation = {
            pair: r for pair, r in study.correlation.items() if all(inputs[each].levels != 1 for each in pair)
        }
        self._define(inputs, study.named, study.region.linear, predicates, study.missing, correlation)
        self.owner, self.width, self.ordered, self.periodic = study.owner, study.width, study.ordered, study.periodic
        self.continuous, self.unbounded = self.region.continuous[self.owner], study.unbounded
        self.level_columns = study.level_columns
        if self.constrained and not self.missing:
            self.sampler.check()

    def to_unit(self, X: np.ndarray) -> np.ndarray:
        return self._study.to_unit(X)

    def unit_slope(self, X: np.ndarray) -> np.ndarray:
        return self._study.unit_slope(X)

    def _numbers(self, U: np.ndarray) -> np.ndarray:
        columns = []
        for j, (old, new) in enumerate(zip(self._study.region.inputs, self.region.inputs, strict=True)):
            unit = np.asarray(U, dtype=float)[:, self.owner == j]
            if old is new:
                columns.append(new.from_unit(unit))
            elif isinstance(old, Choice) and isinstance(new, Choice):
                columns.append(new.from_unit(unit[:, [old.known.index(value) for value in new.known]]))
            else:
                x, turn = _whole(old).from_unit(unit), turn_around(old, new)
                columns.append(new.nearest(turn.wrapped(x) if turn else x))
        return np.column_stack(columns)


def _whole(item: Input) -> Any:
    """The input that the fit knows, even if the study now holds it fixed."""
    return item.was if isinstance(item, Fixed) else item


def _holds(item: Input, values: np.ndarray) -> bool:
    return bool(circle_of(item) or ((item.low <= values) & (values <= item.high)).all())


def _stand_in(name: str, old: Input, given: Any) -> Input:
    old, given = _whole(old), plain(given)
    pair = isinstance(given, tuple | list) and len(given) == 2 and all(np.isscalar(plain(end)) for end in given)
    given = given[0] if pair and given[0] == given[1] else given
    if isinstance(old, Fidelity) or isinstance(given, Fidelity):
        raise InputError(f"Questions are about the finest level, so at cannot take {name}. To ask for one, give level.")
    if isinstance(old, Choice):
        if not (np.isscalar(given) or isinstance(given, Choice)):
            raise InputError(
                f"{name} is a Choice, so at takes one of its values or a Choice of them, not {given!r:.60}."
            )
        some = as_input(name, given) if isinstance(given, Choice) else Choice([plain(given)])
        assert isinstance(some, Choice)
        try:
            values = old.decode(old.parse(np.array(some.values, dtype=object)))
        except InputError as error:
            raise InputError(f"Input {name!r} {error}.") from None
        return as_input(name, replace(some, values=values, retired=tuple(v for v in old.known if v not in values)))
    new = as_input(name, Fixed(given, old) if np.isscalar(given) else given)
    if isinstance(new, Choice) and new.text:
        raise InputError(f"{name} is a number, so at cannot make it {given!r:.60}.")
    telling = new.from_scores(np.zeros(1)) if isinstance(new, Uncertain) else np.array([new.low, new.high])
    if not _holds(old, telling):
        raise InputError(f"at puts {name} outside {old.low:g} to {old.high:g}, which the study covers. Amend it first.")
    if old.log and new.low <= 0:
        raise InputError(f"{name} is on a log scale, so its distribution must be positive. Give a lognormal one.")
    if pair and isinstance(new, Real):  # a bare range keeps the input's scale and steps
        low, high = (new.low, new.high) if old.step is None else old.between(new.low, new.high, np.array([0.0, 1.0]))
        if not new.low - 1e-9 * (old.step or 0) <= low <= new.high + 1e-9 * (old.step or 0):
            raise InputError(f"{name} goes in steps, and none of them lies in {given}.")
        if low >= high:
            return _stand_in(name, old, low)
        whole = isinstance(old.frame, Integer)
        return as_input(name, Integer(low, high) if whole else Real(low, high, old.log, old.step))  # type: ignore[arg-type]
    if old.levels and (not new.levels or (old.nearest(telling) != telling).any()):
        raise InputError(f"{name} goes in steps, and {given!r:.60} does not keep to them.")
    return new

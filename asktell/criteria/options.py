"""Checks that criteria share, so that a wrong option fails when it is given."""

import math
from numbers import Real
from typing import Any

import numpy as np

from asktell.errors import InputError
from asktell.space import Space


def require_flags(criterion: Any, *names: str) -> None:
    for name in names:
        if not isinstance(value := getattr(criterion, name), bool | np.bool_):
            raise InputError(f"{type(criterion).__name__}'s {name} must be True or False, not {value!r}.")


def require_number(criterion: Any, name: str, *, positive: bool = False) -> None:
    value = getattr(criterion, name)
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value) or (positive and value <= 0):
        kind = "positive" if positive else "finite"
        raise InputError(f"{type(criterion).__name__}'s {name} must be a {kind} number, not {value!r}.")


def require_ordered_input(criterion: Any, space: Space) -> None:
    if not space.ordered.any():
        raise InputError(
            f'The criterion "{criterion.name}" is about slopes, and a Choice has none. Use criterion="auto" or "alc".'
        )

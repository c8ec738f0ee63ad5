"""What a simulator gives: each output's name, scale, unit and weight."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

from asktell.errors import InputError
from asktell.space import Space


@dataclass(frozen=True)
class Output:
    """One number that each run gives.

    Args:
        log: Fit its logarithm, so that the design and the error are relative and predictions are positive. It suits a
            quantity that spans decades or cannot be negative.
        unit: A label for files, plots and the report, such as "kN". A column in another unit is refused.
        weight: How much it counts, beside other outputs, when runs are chosen.
    """

    log: bool = False
    unit: str | None = None
    weight: float = 1

    def __post_init__(self) -> None:
        if self.log not in (True, False):
            raise InputError(f"An output's log must be True or False, not {self.log!r}.")
        if self.unit is not None and not (isinstance(self.unit, str) and self.unit.strip() and self.unit.isprintable()):
            raise InputError(f"An output's unit must be text on one line, not {self.unit!r}.")
        if not is_size(self.weight):
            raise InputError(f"The weights of outputs must be numbers, 0 or more and not all 0, not {self.weight!r}.")

    def label(self, name: str) -> str:
        """`name` with the unit, as a file's header has it."""
        return f"{name} [{self.unit}]" if self.unit else name


def parse_outputs(outputs: Any, space: Space) -> tuple[tuple[str, ...] | None, tuple[Output, ...]]:
    """The names, if there are any, and the definitions."""
    kinds: tuple[Output, ...]
    if outputs is None or isinstance(outputs, Output):
        names, kinds = None, (outputs or Output(),)
    else:
        names = tuple(outputs) if isinstance(outputs, Iterable) and not isinstance(outputs, str | set) else (outputs,)
        if not names or not all(isinstance(name, str) and name.strip() for name in names):
            raise InputError(
                f"outputs must be a name, a list of names, or a dict from name to weight or Output, not {outputs!r}."
            )
        for index, name in enumerate(names):
            if name in names[:index] or name in space.names:
                raise InputError(f"The name {name!r} is used twice. Give every input and output a name of its own.")
        given = outputs.values() if isinstance(outputs, Mapping) else [1] * len(names)
        names, kinds = tuple(map(str, names)), tuple(k if isinstance(k, Output) else Output(weight=k) for k in given)
    if not any(kind.weight for kind in kinds):
        raise InputError(f"The weights of outputs must be numbers, 0 or more and not all 0, not {outputs!r}.")
    return names, kinds


def is_size(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and 0 <= float(value) < math.inf

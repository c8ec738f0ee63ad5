"""What a simulator gives: each output's name, scale, unit and weight."""

import copy
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from pathlib import Path
from typing import Any, Self

import numpy as np

from asktell.errors import InputError
from asktell.space import Space
from asktell.study.arrays import Array

MOST_NODES = 1_000_000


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
    shape = ()  # type: tuple[int, ...]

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

    def summary(self, name: str) -> str:
        return self.label(name) + " in logarithms" * self.log

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def but(self, **changes: Any) -> Self:
        changed = copy.copy(self)
        vars(changed).update(changes)
        changed.__post_init__()
        return changed


@dataclass(frozen=True, init=False, repr=False)
class Field(Output):
    """A functional output, a curve or a field, modelled by PCA. Its error is the root mean square over its nodes.

    Args:
        at: A curve's (p,) coordinates, such as times; or a field's (p, q) nodes.
        shape: In place of `at`, the shape of a grid, such as (40, 30).
        log, unit, weight: As for `Output`.
    """

    shape: tuple[int, ...] = ()
    _nodes: Array | None = None
    _axes: int = 1  # of the space that the nodes lie in

    def __init__(
        self, at: Any = None, *, shape: Any = None, log: bool = False, unit: str | None = None, weight: float = 1
    ) -> None:
        if (at is None) == (shape is None):
            raise InputError(
                "A Field takes either coordinates, as Field(t), or a grid's shape, as Field(shape=(40, 30))."
            )
        super().__init__(log, unit, weight)
        nodes = None if at is None else _checked_nodes(at)
        sizes = _checked_shape(shape if nodes is None else len(nodes))
        axes = len(sizes) if nodes is None else nodes[0].size
        vars(self).update(shape=sizes, _nodes=None if nodes is None else Array.of(nodes), _axes=axes)

    @property
    def at(self) -> np.ndarray:
        """The coordinates or the nodes; for a grid, the indices along its first axis."""
        return np.arange(float(self.shape[0])) if self._nodes is None else self._nodes.values

    @property
    def has_coordinates(self) -> bool:
        return self._nodes is not None

    @property
    def is_curve(self) -> bool:
        return self._axes == 1

    @property
    def is_ordered(self) -> bool:
        """Whether neighbours in the array are neighbours in space, as they are not in a mesh."""
        return self._axes == len(self.shape)

    @property
    def noun(self) -> str:
        return "a curve" if self.is_curve else "a field"

    @property
    def described(self) -> str:
        if len(self.shape) > 1:
            return f"a field on a {' × '.join(map(str, self.shape))} grid"
        return f"{self.noun} of {self.size:,} {'points' if self.is_curve else 'nodes'}"

    def summary(self, name: str) -> str:
        return f"{super().summary(name)} ({self.described})"

    def __repr__(self) -> str:
        return f"Field(<{self.described}>, log={self.log}, unit={self.unit!r}, weight={self.weight})"


def field_to_json(kind: Output) -> dict[str, Any] | None:
    if not isinstance(kind, Field):
        return None
    return {"shape": list(kind.shape), "axes": kind._axes, "at": kind._nodes and kind._nodes.digest}


def output_from_json(field: dict[str, Any] | None, folder: Path, **options: Any) -> Output:
    if field is None:
        return Output(**options)
    nodes = field["at"] and Array.at(folder, field["at"])
    return Field(shape=field["shape"], **options).but(_nodes=nodes, _axes=int(field["axes"]))


def arrays_of(kinds: Iterable[Output]) -> list[Array]:
    return [kind._nodes for kind in kinds if isinstance(kind, Field) and kind._nodes]


def _checked_nodes(at: Any) -> np.ndarray:
    try:
        nodes = np.array(at, dtype=float)
    except (TypeError, ValueError):
        nodes = np.array(np.nan)
    if nodes.ndim not in (1, 2) or not nodes.size or not np.isfinite(nodes).all():
        raise InputError(
            f"A Field's coordinates must be finite numbers of shape (p,) or (p, q), not {at!r:.60}. "
            "For a grid, use Field(shape=...)."
        )
    if isinstance(at, tuple) and len(at) <= 3 and all(isinstance(size, Integral) for size in at):
        raise InputError(f"For a grid write Field(shape={at}). If these are coordinates, give them as a list.")
    if nodes[0].size > 4:
        raise InputError(f"A Field's nodes have shape (p, q), with q at most 4, not {nodes.shape}. Transpose them.")
    return nodes.ravel() if nodes[0].size == 1 else nodes


def _checked_shape(shape: Any) -> tuple[int, ...]:
    sizes = tuple(shape) if isinstance(shape, Iterable) else (shape,)
    if not 0 < len(sizes) <= 4 or not all(isinstance(size, Integral) and int(size) > 0 for size in sizes):
        raise InputError(f"A Field's shape must be one to four positive whole numbers, not {shape!r:.60}.")
    if not 2 <= (count := math.prod(map(int, sizes))) <= MOST_NODES:
        raise InputError(f"A Field takes from 2 to {MOST_NODES:,} values, not {count:,}. Use Output, or thin it out.")
    return tuple(map(int, sizes))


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
        if all(type(kind) not in (Output, Field) for kind in kinds):
            raise InputError("A formula is never told, so name the simulator's own outputs beside it, in a dict.")
        raise InputError(f"The weights of outputs must be numbers, 0 or more and not all 0, not {outputs!r}.")
    return names, kinds


def is_size(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and 0 <= float(value) < math.inf

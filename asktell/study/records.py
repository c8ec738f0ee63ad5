"""A run as the ledger keeps it, as a user sees it, and as the models see it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from asktell.space import Choice, Space
from asktell.study.wild import wild

STATUSES = ("pending", "done", "failed", "cancelled", "retracted")

Point = tuple[Any, ...]
Values = tuple[float | None, ...]  # one for each output; None where there is none


class Record(NamedTuple):
    """The whole state of one run, in plain immutable values."""

    id: int
    status: str
    time: float  # when the run was asked or first told, in seconds since 1970
    x: Point
    y: Values
    noise: Values
    asked: Point | None = None  # the point handed out, which `x` may be a rounding of
    message: str | None = None
    owner: str | None = None
    trusted: bool | None = None  # the user vouches for the result, however wild

    @property
    def finished(self) -> bool:
        return self.status in ("done", "failed")


@dataclass(frozen=True, eq=False)
class Run:
    """One run of the simulator, as it stood when it was looked up.

    Attributes:
        id: Its number, from 1.
        x: Its inputs, (d,), in the user's units.
        inputs: The same by name.
        y: The result: a float, or (k,) with several outputs, NaN where one is lacking. None unless the run is done.
        status: "pending", "done", "failed", "cancelled" or "retracted".
        noise: The standard deviation told with the result, shaped like `y`, or None.
        message: What was told with the result, such as the reason for a failure.
        owner: The worker that took the run, if it gave its name.
        age: Seconds since the run was asked (or told, if it never was).
    """

    id: int
    x: np.ndarray
    inputs: dict[str, Any]
    y: Any
    status: str
    noise: Any
    message: str | None
    owner: str | None
    age: float

    def __repr__(self) -> str:
        return f"Run(id={self.id}, inputs={self.inputs}, y={self.y}, status={self.status!r})"

    def __eq__(self, other: object) -> bool:
        # Age is left out, so that a run equals itself a moment later.
        return isinstance(other, Run) and self._state() == other._state()

    def __hash__(self) -> int:
        return hash(self.id)

    def _state(self) -> tuple:
        values = (np.asarray(value, dtype=float).tobytes() for value in (self.y, self.noise))
        return self.id, self.inputs, self.status, self.message, self.owner, *values


class Table(NamedTuple):
    """All n runs of a study as read-only arrays, in order of id."""

    ids: np.ndarray  # (n,)
    X: np.ndarray  # (n, d): where the simulator ran, or is to run
    y: np.ndarray  # (n, k): NaN unless done, and where an output is lacking
    noise: np.ndarray  # (n, k): the told standard deviation, or NaN
    status: np.ndarray  # (n,) of str
    asked: np.ndarray  # (n, d): X before any rounding by the user, so exactly the rows taken from a pool or design
    aside: np.ndarray  # (n, k): whether the result is too wild to fit

    @property
    def usable(self) -> np.ndarray:
        """`y`, with NaN for the results set aside too."""
        return np.where(self.aside, np.nan, self.y)


def as_points(X: np.ndarray, space: Space) -> list[Point]:
    """The rows of X in plain Python values."""
    columns = space.region.columns(space.region.encode(X))
    return list(zip(*(kind.decode(column) for kind, column in columns), strict=True))


def as_array(points: Sequence[Point], space: Space) -> np.ndarray:
    text = any(isinstance(kind, Choice) and kind.text for kind in space.inputs.values())
    return np.array(points, dtype=object if text else float).reshape(-1, space.dimension)


def as_table(records: Sequence[Record], space: Space, k: int) -> Table:
    status = np.array([record.status for record in records], dtype="U9")
    y = np.array([record.y for record in records], dtype=float).reshape(-1, k)
    noise = np.array([record.noise for record in records], dtype=float).reshape(-1, k)
    y[status != "done"] = noise[status != "done"] = np.nan
    X = asked = as_array([record.x for record in records], space)
    if any(record.asked not in (None, record.x) for record in records):
        asked = as_array([record.asked or record.x for record in records], space)
    table = Table(
        np.array([record.id for record in records], dtype=int), X, y, noise, status, asked, set_aside(records, space, k)
    )
    for array in table:
        array.flags.writeable = False
    return table


def set_aside(records: Sequence[Record], space: Space, k: int) -> np.ndarray:
    """(n, k) which results are too wild to fit."""
    nothing = (None,) * k
    y = np.array([record.y if record.status == "done" else nothing for record in records], dtype=float).reshape(-1, k)
    trusted = np.array([bool(record.trusted) for record in records], dtype=bool)
    places = cache(lambda: space.to_unit(as_array([record.x for record in records], space)))
    return np.column_stack([wild(column, trusted, places) for column in y.T])


def as_runs(records: Sequence[Record], space: Space, now: float) -> list[Run]:
    """Runs with arrays of their own, so that changing them changes nothing else."""
    X = as_array([record.x for record in records], space)
    return [
        Run(
            id=record.id,
            x=x,
            inputs=dict(zip(space.names, record.x, strict=True)),
            y=_shown(record.y) if record.status == "done" else None,
            status=record.status,
            noise=_shown(record.noise) if record.status == "done" else None,
            message=record.message,
            owner=record.owner,
            age=max(0.0, now - record.time),
        )
        for record, x in zip(records, X, strict=True)
    ]


def _shown(values: Values) -> float | np.ndarray | None:
    if all(value is None for value in values):
        return None
    return values[0] if len(values) == 1 else np.array(values, dtype=float)

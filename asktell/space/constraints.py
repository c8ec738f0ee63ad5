"""Linear constraints as plain arrays, and the user's predicates."""

import reprlib
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from asktell.errors import InputError
from asktell.space.inputs import Choice, Input

MAX_CONSTRAINTS = 1_000

Predicate = Callable[[np.ndarray], Any]


class LinearRow(NamedTuple):
    """Quacks like SciPy's LinearConstraint, which takes half a second to import."""

    A: list[float]
    lb: float
    ub: float


@dataclass(frozen=True, eq=False)
class Linear:
    """lb <= A x <= ub in the user's units, for A of shape (m, d). A row with lb == ub is an equality."""

    A: np.ndarray
    lb: np.ndarray
    ub: np.ndarray

    def __len__(self) -> int:
        return len(self.A)

    @property
    def equal(self) -> np.ndarray:
        return self.lb == self.ub

    def rounding(self, inputs: Iterable[Input]) -> np.ndarray:
        """(m,) how far rounding alone can move A x."""
        size = np.array([max(abs(item.low), abs(item.high)) for item in inputs], dtype=float)
        return (np.count_nonzero(self.A, axis=1) + 2) * np.finfo(float).eps * (np.abs(self.A) @ size)

    def rows(self) -> list[LinearRow]:
        return list(map(LinearRow, self.A.tolist(), self.lb.tolist(), self.ub.tolist()))

    def to_json(self) -> list[dict[str, Any]]:
        return [
            {"A": row, "lb": None if lb == -np.inf else lb, "ub": None if ub == np.inf else ub}
            for row, lb, ub in self.rows()
        ]

    @classmethod
    def from_json(cls, rows: list[dict[str, Any]], dimension: int) -> "Linear":
        return cls(
            np.array([row["A"] for row in rows], dtype=float).reshape(len(rows), dimension),
            np.array([-np.inf if row["lb"] is None else row["lb"] for row in rows], dtype=float),
            np.array([np.inf if row["ub"] is None else row["ub"] for row in rows], dtype=float),
        )


def split_constraints(constraints: Any, inputs: Mapping[str, Input]) -> tuple[Linear, tuple[Predicate, ...]]:
    """Check one constraint or several, and stack the linear ones."""
    if constraints is None:
        constraints = []
    elif isinstance(constraints, str | Mapping) or not isinstance(constraints, Iterable):
        constraints = [constraints]
    parts = [Linear.from_json([], len(inputs))]
    predicates = []
    for constraint in constraints:
        if all(hasattr(constraint, part) for part in ("A", "lb", "ub")):  # SciPy's class, without importing SciPy
            parts.append(_linear(constraint, inputs))
        elif callable(constraint):
            predicates.append(constraint)
        else:
            raise InputError(
                "A constraint is a scipy.optimize.LinearConstraint, or a function from an (n, d) array to n booleans; "
                f"got {reprlib.repr(constraint)}."
            )
    if sum(map(len, parts)) + len(predicates) > MAX_CONSTRAINTS:
        raise InputError(f"A space takes at most {MAX_CONSTRAINTS:,} constraints.")
    A, lb, ub = (np.concatenate([getattr(part, array) for part in parts]) for array in ("A", "lb", "ub"))
    return Linear(A, lb, ub), tuple(predicates)


def _linear(constraint: Any, inputs: Mapping[str, Input]) -> Linear:
    A = np.array(constraint.A.toarray() if hasattr(constraint.A, "toarray") else constraint.A, dtype=float, ndmin=2)
    if A.shape[1:] != (len(inputs),):
        raise InputError(f"A linear constraint needs a coefficient for each of {list(inputs)}; A has shape {A.shape}.")
    lb, ub = (np.broadcast_to(np.asarray(bound, dtype=float), len(A)) for bound in (constraint.lb, constraint.ub))
    if not np.isfinite(A).all() or np.isnan([lb, ub]).any():
        raise InputError("A linear constraint needs finite coefficients, and bounds that are not NaN.")
    if ((lb > ub) | (lb == np.inf) | (ub == -np.inf)).any():
        raise InputError(f"No point is feasible: a linear constraint has lb={lb.tolist()} and ub={ub.tolist()}.")
    for (name, item), column in zip(inputs.items(), A.T, strict=True):
        if isinstance(item, Choice) and item.text and column.any():
            raise InputError(f"Input {name!r} holds text, so its linear coefficient must be 0; use a function instead.")
    return Linear(A, lb, ub)


def name_of(predicate: Predicate) -> str:
    predicate = getattr(predicate, "func", predicate)  # functools.partial
    return getattr(predicate, "__name__", type(predicate).__name__)


def holds(predicate: Predicate, X: np.ndarray) -> np.ndarray:
    """(n,) the predicate's checked verdict. It gets a copy, which it is free to change."""
    rule = f"The constraint {name_of(predicate)} must take an (n, d) array and return n booleans, like X[:, 0] < 1"
    try:
        verdict = np.asarray(predicate(X.copy()))
    except Exception as error:
        raise InputError(f"{rule}. For shape {X.shape} it raised {type(error).__name__}: {error}") from error
    if verdict.dtype == object and all(isinstance(value, bool | np.bool_) for value in verdict.flat):
        verdict = verdict.astype(bool)
    if verdict.dtype != bool or verdict.shape not in ((len(X),), (len(X), 1)):
        raise InputError(f"{rule}. For shape {X.shape} it returned {verdict.dtype} of shape {verdict.shape}.")
    return verdict.ravel()

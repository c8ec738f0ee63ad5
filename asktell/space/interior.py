"""Finds one point well inside linear constraints, or proves that there is none."""

import numpy as np

from asktell.errors import InputError
from asktell.space.inputs import Choice
from asktell.space.region import Region

SOLVER_SECONDS = 10
_INFEASIBLE = 2  # the status of scipy.optimize.milp


def interior_point(region: Region) -> np.ndarray:
    """(1, d) the point that clears the inequalities and bounds by the widest margin; (0, d) if none is feasible."""
    from scipy.optimize import Bounds, milp

    linear, d = region.linear, len(region.inputs)
    origin, basis, top, whole, picks = _variables(region)
    # Rows are scaled by the reach of the variables, since the solver's tolerances are absolute.
    A, shift = linear.A @ basis, linear.A @ origin
    size = np.abs(A).max(axis=1, initial=0)
    size[size == 0] = 1
    A, lb, ub = A / size[:, None], (region.lb - shift) / size, (region.ub - shift) / size
    smooth = np.eye(len(top))[~whole]
    A, lb, ub = np.vstack([A, smooth]), np.r_[lb, np.zeros(len(smooth))], np.r_[ub, np.ones(len(smooth))]
    margin = np.linalg.norm(A[:, ~whole], axis=1) * np.r_[~linear.equal, np.ones(len(smooth))]
    rows = [
        (np.column_stack([A, margin]), -np.inf, ub),
        (np.column_stack([A, -margin]), lb, np.inf),
        (np.column_stack([picks, np.zeros(len(picks))]), 1, 1),
    ]
    result = milp(
        np.r_[np.zeros(len(top)), -1],
        constraints=[row for row in rows if len(row[0])],
        integrality=np.r_[whole, False],
        bounds=Bounds(0, np.r_[top, 0.5]),
        options={"time_limit": SOLVER_SECONDS, "mip_rel_gap": 0.5},
    )
    if result.status == _INFEASIBLE:
        return np.empty((0, d))
    if result.x is None:
        raise InputError(f"No feasible point was found for the linear constraints; simplify them. {result.message}")
    x = origin + basis @ result.x[:-1]
    V = region.project(np.column_stack([item.nearest(column) for item, column in region.columns(x[None])]))
    pinned = np.linalg.matrix_rank(np.vstack([A[: len(linear)][linear.equal], np.zeros(len(top))]))
    if region.continuous.any() and (result.x[-1] < 1e-10 or pinned >= np.count_nonzero(basis.any(axis=0))):
        raise InputError(
            "The linear constraints leave no room for a design: almost no point is feasible. Loosen them, or, if two "
            "inequalities are meant as an equality, give one LinearConstraint with lb equal to ub."
        )
    return V[region.meets_linear(V)]


def _variables(region: Region) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """x = origin + basis z, for 0 <= z <= top and z integer where `whole`. Each row of `picks` sums one Choice's z."""
    low, high = _tighten(region)
    origin = np.where(region.continuous, low, region.low)
    variables: list[tuple[int, float, float]] = []  # the input, its change per unit of z, and the largest z
    picked = []
    for j, item in enumerate(region.inputs):
        if item.levels is None:
            variables.append((j, high[j] - low[j], 1))
        elif not region.linear.A[:, j].any():
            variables.append((j, item.high - item.low, 0))
        elif isinstance(item, Choice):
            variables += [(j, value - item.low, 1) for value in item.level(np.arange(item.levels))]
            picked.append(j)
        else:
            variables.append((j, item.step or 1, item.levels - 1))
    owner, change, top = (np.array(column) for column in zip(*variables, strict=True))
    belongs = np.arange(len(origin))[:, None] == owner
    return origin, belongs * change, top, ~region.continuous[owner], belongs[picked].astype(float)


def _tighten(region: Region) -> tuple[np.ndarray, np.ndarray]:
    """Bounds narrowed to what each constraint allows when all other inputs give way."""
    A, limit = np.vstack([region.linear.A, -region.linear.A]), np.r_[region.ub, -region.lb]
    low, high = region.low, region.high
    for _ in range(3):
        slack = np.maximum(limit - np.minimum(A * low, A * high).sum(axis=1), 0)
        room = np.divide(slack[:, None], np.abs(A), out=np.full(A.shape, np.inf), where=A != 0)
        up, down = (np.min(room, axis=0, where=side, initial=np.inf) for side in (A > 0, A < 0))
        low, high = np.maximum(low, high - down), np.minimum(high, low + up)
        high = np.maximum(low, high)
    return low, high

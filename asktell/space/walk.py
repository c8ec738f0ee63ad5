"""Hit-and-run for many walkers at once, through a region too small for rejection.

Every walker is feasible after every move, steps and predicates included. A move redraws one leading input along a line,
evenly on that input's own scale, so the walkers tend to the distribution that rejection from the box would give.
"""

from __future__ import annotations  # or naming np.random.Generator would import numpy.random

from collections.abc import Iterator

import numpy as np

from asktell.space.region import Region


def walk(region: Region, V: np.ndarray, rng: np.random.Generator, sweeps: int, tries: int = 6) -> np.ndarray:
    """Where the feasible points V are after each input has led a few moves, `sweeps` times over.

    A move gives up after so many `tries`, each on a shorter stretch of its line than the last.
    """
    V = np.array(V, order="F")
    for _ in range(sweeps):
        for lead in rng.permutation(V.shape[1]):
            for direction in _directions(region, V, lead, rng):
                _move(region, V, lead, direction, rng, tries)
    return np.ascontiguousarray(V)


def _directions(region: Region, V: np.ndarray, lead: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """Directions that keep the equalities, each scaled to change the leading input by one."""
    A, equal, span = region.linear.A, region.linear.equal, region.high - region.low
    if not span[lead]:
        return
    scaled = A * span
    scaled /= np.maximum(np.abs(scaled).max(axis=1, keepdims=True), np.finfo(float).tiny)
    # A discrete input cannot make up for a continuous one.
    helpers = rng.permutation(np.flatnonzero(region.continuous if region.continuous[lead] else span > 0))
    helpers = helpers[helpers != lead]
    found = [_trade(scaled[equal], lead, helpers)]
    if scaled[~equal, lead].any():  # slide along some inequalities, which is the only way through a thin slab
        found.append(_trade(scaled[equal | (rng.random(len(A)) < rng.uniform(0.3, 1.5))], lead, helpers))
    if region.continuous[lead] and (region.predicates or (~equal).sum() > 1):
        # The line between two walkers follows the region's shape, whatever that is.
        first, second = V[rng.choice(len(V), 2, replace=False)]
        free = region.continuous
        line = np.zeros(len(span))
        line[free] = (first - second)[free] / span[free]
        line[free] -= np.linalg.pinv(scaled[equal][:, free]) @ (scaled[equal] @ line)
        found.append(line if abs(line[lead]) > 1e-6 * np.abs(line).max() else None)
    for direction in found:
        if direction is not None:
            yield direction * span / (direction[lead] * span[lead])


def _trade(rows: np.ndarray, lead: int, helpers: np.ndarray) -> np.ndarray | None:
    """The direction in which the first helpers that can do so make up for the leading input, in all these rows."""
    direction = np.zeros(rows.shape[1])
    direction[lead] = 1
    rest, chosen = rows.copy(), []
    for helper in helpers:
        if np.abs(rest[:, lead]).max(initial=0) < 1e-14:
            break
        column = rest[:, helper].copy()
        if column @ column > 1e-20 * (rows[:, helper] @ rows[:, helper]):
            rest -= np.outer(column, column @ rest) / (column @ column)
            chosen.append(helper)
    if np.abs(rest[:, lead]).max(initial=0) >= 1e-14:
        return None
    if chosen:
        direction[chosen] = np.linalg.lstsq(rows[:, chosen], -rows[:, lead], rcond=None)[0]
    return direction


def _chord(region: Region, V: np.ndarray, direction: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How far back and forth each walker can go within the bounds and linear inequalities."""
    linear, moving = region.linear, direction != 0
    rate = linear.A @ direction
    rows = ~linear.equal & (np.abs(rate) > 1e-12 * (np.abs(linear.A) @ np.abs(direction)))
    values = np.vstack([V.T[moving], linear.A[rows] @ V.T])
    rate = np.concatenate([direction[moving], rate[rows]])
    low = np.concatenate([region.low[moving], linear.lb[rows]])
    high = np.concatenate([region.high[moving], linear.ub[rows]])
    back = (np.where(rate > 0, low, high)[:, None] - values) / rate[:, None]
    forth = (np.where(rate > 0, high, low)[:, None] - values) / rate[:, None]
    return np.minimum(back.max(axis=0), 0), np.maximum(forth.min(axis=0), 0)


def _move(
    region: Region, V: np.ndarray, lead: int, direction: np.ndarray, rng: np.random.Generator, tries: int
) -> None:
    """Slice sampling with shrinkage (Neal 2003) along one direction, in place."""
    item = region.inputs[lead]
    low, high = (np.clip(V[:, lead] + end, item.low, item.high) for end in _chord(region, V, direction))
    followers = [int(j) for j in np.flatnonzero(direction) if j != lead]
    logs = [j for j in followers if region.log[j]]
    waiting, height = np.arange(len(V)), rng.exponential(size=len(V))
    for _ in range(tries):
        old = V if len(waiting) == len(V) else V[waiting]
        new = old.copy(order="F")
        new[:, lead] = item.between(low, high, rng.random(len(old)))
        change = new[:, lead] - old[:, lead]
        for j in followers:
            new[:, j] = region.inputs[j].nearest(old[:, j] + change * direction[j])
        taken = region.feasible(new)
        if logs:  # even on a log scale means a density of 1/x
            taken &= (np.log(new[:, logs]) - np.log(old[:, logs])).sum(axis=1) <= height[waiting]
        for j in (lead, *followers):
            V[waiting[taken], j] = new[taken, j]
        if (~taken).sum() <= len(V) // 50:
            return
        low = np.where(change < 0, new[:, lead], low)[~taken]
        high = np.where(change > 0, new[:, lead], high)[~taken]
        waiting = waiting[~taken]

"""Measurements that the simulator is to explain, checked against the study's outputs."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from asktell.errors import InputError
from asktell.space.parsing import labels_in
from asktell.study.definition.outputs import Field, Output
from asktell.study.definition.settings import Settings
from asktell.study.telling.results import by_name, numbers_in

MOST_EXPERIMENTS = 200


class Measured(NamedTuple):
    """The P measurements of one output, each (P,), in the user's units. The noise is NaN if it is to be inferred."""

    experiment: np.ndarray
    place: np.ndarray  # among the field's nodes, which for a curve may be between two
    value: np.ndarray
    noise: np.ndarray


class Observations(NamedTuple):
    """By the index of each output that has any; and for each `known` input, its value in every one of E experiments."""

    measured: dict[int, Measured]
    known: dict[str, np.ndarray]
    experiments: int


def observations_of(observed: Any, noise: Any, known: Any, settings: Settings) -> Observations:
    """`observed` is shaped like one result; or, if the `known` inputs have several values, like that many results."""
    if (told := settings.told) is not settings and not {*labels_in(observed), *labels_in(noise)} & {*told.formulas}:
        plain, columns = (
            observations_of(observed, noise, known, told),
            map(settings.output_names.index, told.output_names),
        )
        return plain._replace(measured={k: plain.measured[j] for j, k in enumerate(columns) if j in plain.measured})
    values, count = _known(known, settings)
    measured = {}
    pairs = zip(_by_output(observed, count, settings), _noise(noise, settings), strict=True)
    for k, (column, levels) in enumerate(pairs):
        if column is None:
            continue
        name, kind = settings.output_names[k], settings.kinds[k]
        if count is None or np.isscalar(column):
            rows = [column]
        else:
            rows = list(column.to_numpy() if hasattr(column, "to_numpy") else column)
        if len(rows) != (count or 1):
            raise InputError(f"known has {count} experiments, but {name} is observed in {len(rows)}.")
        found = [_one(numbers_in(row, name), kind, name) for row in rows]
        experiment = np.repeat(np.arange(len(rows)), [len(place) for place, _ in found])
        place, value = (np.concatenate(part) for part in zip(*found, strict=True))
        if (kept := np.isfinite(value)).any():
            level = _levels(np.nan if levels is None else levels, experiment, len(rows), name)[kept]
            measured[k] = Measured(experiment[kept], place[kept], value[kept], level)
            if not (np.isnan(level).all() or (np.isfinite(level).all() and level.min() >= 0)):
                raise InputError(f"noise needs a standard deviation, 0 or more, for every observation of {name}.")
            if kind.log and value[kept].min() <= 0:
                raise InputError(f"{name} has log=True, so it cannot be {value[kept].min()}. Give NaN in its place.")
    if not measured:
        raise InputError("observed has no finite value. Give at least one measurement.")
    return Observations(measured, values, count or 1)


def _known(known: Any, settings: Settings) -> tuple[dict[str, np.ndarray], int | None]:
    space = settings.space
    if known is not None and not hasattr(known, "keys"):
        raise InputError(
            f"known must be a dict from an input's name to its value in each experiment, not {known!r:.60}."
        )
    given = {name: known[name] for name in ([] if known is None else known.keys())}
    space.require_inputs(given)
    if all(name in given or kind.levels == 1 for name, kind in space.inputs.items()):
        raise InputError("Every input is known or fixed, so there is nothing to calibrate. Leave some out of known.")
    counts = {len(value) for value in given.values() if np.ndim(value)}
    if len(counts) > 1 or not 0 < max(counts, default=1) <= MOST_EXPERIMENTS:
        raise InputError(
            f"The known inputs must have one number of values, from 1 to {MOST_EXPERIMENTS}, not {counts}."
        )
    count = max(counts, default=None)
    columns = space.example() | given
    X = space.parse({name: list(v) if np.ndim(v) else [v] * (count or 1) for name, v in columns.items()})
    return {name: X[:, space.names.index(name)] for name in given}, count


def _by_output(observed: Any, count: int | None, settings: Settings) -> list[Any]:
    k = len(settings.kinds)
    paired = isinstance(observed, Mapping) and len(observed) == 2 and settings.output_names[0] not in observed
    if k == 1 and settings.fields and paired:  # a table of coordinates and values, as a criterion stores it
        return [list(observed.values())]
    named = k > 1 or isinstance(observed, Mapping)
    if named and (columns := by_name(observed, settings.outputs, "observed")) is not None:
        return columns
    if k == 1:
        return [observed]
    if settings.fields or (table := numbers_in(observed, "observed")).shape != ((k,) if count is None else (count, k)):
        raise InputError(f"Give observed as a dict by name, with any of {', '.join(settings.output_names)}.")
    return list(table.T)


def _noise(noise: Any, settings: Settings) -> list[Any]:
    k = len(settings.kinds)
    if isinstance(noise, Mapping):
        return by_name(noise, settings.outputs, "noise") or [None] * k
    if k == 1 or noise is None or np.isscalar(noise):
        return [noise] * k
    if settings.fields or (table := numbers_in(noise, "noise")).shape[-1:] != (k,):
        raise InputError(f"Give noise as one number, or as a dict by name: {', '.join(settings.output_names)}.")
    return list(table.T)


def _levels(noise: Any, experiment: np.ndarray, count: int, name: str) -> np.ndarray:
    """(P,) from one for all, or one for each value of all experiments, of one of them, or for each experiment."""
    levels = numbers_in(noise, "noise").ravel()
    if len(levels) in (1, len(experiment)) or (len(levels) != count and len(levels) * count == len(experiment)):
        return np.resize(levels, len(experiment))
    if len(levels) != count or count * count == len(experiment):
        raise InputError(
            f"noise has {len(levels)} values for {name}. Give one, or one for each of its {len(experiment)}."
        )
    return levels[experiment]


def _one(told: np.ndarray, kind: Output, name: str) -> tuple[np.ndarray, np.ndarray]:
    """The places and the values of one experiment's measurements."""
    if told.size == 1 and np.isnan(told).all():
        told = np.full(kind.shape, np.nan)
    if [size for size in told.shape if size != 1] == [size for size in kind.shape if size != 1]:
        return np.arange(float(kind.size)), told.ravel()
    if not (isinstance(kind, Field) and kind.is_curve and told.ndim == 2 and 2 in told.shape):
        hint = "; or (t, values), for a curve" if kind.shape else "; for several experiments, give their `known` inputs"
        raise InputError(f"observed has the shape {told.shape} for {name}. Give {kind.shape or 'one number'}{hint}.")
    (t, values), order = told if len(told) == 2 else told.T, np.argsort(kind.at, kind="stable")
    if told.shape == (2, kind.size) and not ((np.diff(t) >= 0).all() or (np.diff(t) <= 0).all()):
        raise InputError(
            f"observed has two rows for {name}, and the first is not coordinates in order. For two repeats of a "
            "measurement, give their mean and its noise, or a `known` input with one value for each."
        )
    if np.abs(np.diff(order)).max() > 1:
        raise InputError(f"The coordinates of the field {name} turn back, so give its observations at exactly those.")
    low, high = kind.at.min(), kind.at.max()
    if (outside := ~(np.abs(t - t.clip(low, high)) <= 1e-6 * (high - low)) & np.isfinite(values)).any():
        raise InputError(f"{name} is observed at {t[outside][0]:g}, outside {low:g} to {high:g}. Leave those out.")
    return np.asarray(np.interp(t, kind.at[order], order)), values

"""Gradients, from the shapes in which `Designer.gradient` gives them to one for each run and output."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from asktell.errors import InputError
from asktell.space import Choice
from asktell.study.definition.outputs import Field
from asktell.study.definition.settings import Settings
from asktell.study.runs.records import Gradients, Record
from asktell.study.telling.results import numbers_in
from asktell.tables.names import key


def parse_gradients(gradient: Any, n: int, settings: Settings) -> list[Gradients | None]:
    """Of `n` runs: (n, d), or (n, k, d), or a dict by output. A dict by input may replace the last axis."""
    if gradient is None:
        return [None] * n
    outputs, inputs = settings.output_names, settings.space.names
    if isinstance(gradient, Mapping) and (len(outputs) > 1 or set(gradient) == set(outputs)):
        if strange := [name for name in gradient if name not in outputs]:
            raise InputError(f"gradient has the name {strange[0]!r}, but the outputs are {', '.join(outputs)}.")
        table = np.stack([_shaped(gradient.get(name), (n,), inputs) for name in outputs], 1)
    elif isinstance(gradient, list | tuple) and len(gradient) == n > 1 and not all(map(np.ndim, gradient)):
        return [each for row in gradient for each in parse_gradients(row, 1, settings)]  # some are None, or dicts
    else:
        table = _shaped(gradient, (n, len(outputs)), inputs)
    return as_gradients(table, settings)


def as_gradients(table: np.ndarray, settings: Settings) -> list[Gradients | None]:
    """From (n, k, d) numbers, of which NaN and infinity are not known."""
    known = np.isfinite(table)
    for k, (name, kind) in enumerate(zip(settings.output_names, settings.kinds, strict=True)):
        if isinstance(kind, Field) and known[:, k].any():
            raise InputError(f"{name} is {kind.noun}, and only a number's gradient can be told. Leave it out.")
    for j, (name, item) in enumerate(settings.space.inputs.items()):
        if isinstance(item, Choice):
            if table[..., j][known[..., j]].any():
                raise InputError(f"{name} has no order, so there is no derivative along it. Give NaN in its place.")
            known[..., j] = False
    rows = np.where(known, table.astype(object), np.array(None)).tolist()
    return [tuple(map(tuple, row)) if some else None for row, some in zip(rows, known.any((1, 2)), strict=True)]


def _shaped(given: Any, shape: tuple[int, ...], inputs: tuple[str, ...]) -> np.ndarray:
    """(*shape, d). Axes of length one may be left out."""
    if hasattr(given, "keys") and any(isinstance(name, str) for name in given.keys()):  # noqa: SIM118  (a Series)
        if strange := [name for name in given.keys() if name not in inputs]:  # noqa: SIM118
            raise InputError(f"gradient has the name {strange[0]!r}, but the inputs are {', '.join(inputs)}.")
        return np.concatenate([_shaped(given.get(name), shape, (name,)) for name in inputs], -1)
    table, shape = numbers_in(given, "gradient"), (*shape, len(inputs))
    if table.ndim == 0 and np.isnan(table):
        return np.full(shape, np.nan)
    if [size for size in table.shape if size != 1] != [size for size in shape if size != 1]:
        needed = tuple(size for axis, size in enumerate(shape) if size != 1 or axis in (0, len(shape) - 1))
        raise InputError(
            f"gradient has shape {table.shape}, but needs {needed}: its last axis is the inputs, "
            f"{', '.join(inputs)}. Use NaN for a derivative that is not known."
        )
    return table.reshape(shape)


def gradient_columns(settings: Settings) -> dict[str, tuple[int, int]]:
    """The output and the input of each derivative that a table may have, by its names: "dy_dx", then "dy/dx"."""
    taken = {key(name) for name in (*settings.output_names, *settings.space.names)}
    return {
        name: (k, j)
        for k, (output, kind) in enumerate(zip(settings.output_names, settings.kinds, strict=True))
        for j, (along, item) in enumerate(settings.space.inputs.items())
        for name in (f"d{output}_d{along}", f"d{output}/d{along}")
        if not (kind.shape or isinstance(item, Choice) or key(name) in taken)
    }


def from_columns(values: Mapping[str, float], columns: Mapping[str, tuple[int, int]], k: int, d: int) -> np.ndarray:
    """(k, d) one run's gradient, from its `values` in some of the `gradient_columns`."""
    table = np.full((k, d), np.nan)
    for name, value in values.items():
        if np.isnan(table[columns[name]]):
            table[columns[name]] = value
    return table


def gradients_by_column(runs: Sequence[Record], settings: Settings) -> dict[str, list[float | None]]:
    """The derivatives that any of the `runs` has."""
    told = [run.gradient if run.status == "done" else None for run in runs]
    names: dict[tuple[int, int], str] = {}
    for name, place in gradient_columns(settings).items() if any(told) else ():
        names.setdefault(place, name)
    columns = {name: [each[k][j] if each else None for each in told] for (k, j), name in names.items()}
    return {name: values for name, values in columns.items() if any(value is not None for value in values)}

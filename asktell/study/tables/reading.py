"""Points and results from a user's file. A file is read whole before anything is done with it."""

import math
import warnings

import numpy as np

from asktell.errors import DataWarning
from asktell.space import Choice, Space
from asktell.study.records import Point, Values, as_array
from asktell.study.settings import Settings
from asktell.study.tables.cells import Cells
from asktell.study.tables.names import Columns, Names, key
from asktell.study.tables.numbers import parse_number
from asktell.study.tables.sheet import Row
from asktell.study.tables.sources import Source, read_sheet
from asktell.study.telling import Told

RESULT_NAMES = ("y", "value", "result", "output")  # stand in for the name of a study's only output


def read_points(source: Source, space: Space) -> np.ndarray:
    """(n, d) points, from the columns named after the inputs."""
    cells = _cells(source, space, ())
    return as_array(cells.points(cells.sheet.rows, space), space)


def read_results(source: Source, settings: Settings, *, ignore_ids: bool = False) -> list[Told]:
    """The results in a file with an id column, the input columns, or both."""
    space, outputs, names = settings.space, settings.output_names, Columns.of(settings)
    cells = _cells(source, space, (*outputs, names.id, *names.noise, names.status, names.message))
    if ignore_ids:
        cells.columns.pop(names.id, None)
    if len(outputs) == 1 and outputs[0] not in cells.columns:
        _find_only_output(cells, settings, names.id)
    absent = [name for name in outputs if name not in cells.columns]
    if len(absent) == len(outputs):
        raise cells.lacking(f"the result ({', '.join(outputs)})")

    rows = cells.sheet.rows
    has_inputs = all(name in cells.columns for name in space.names)
    ids = [_id(cells, row, names.id, optional=has_inputs) for row in rows]
    if names.id not in cells.columns and not has_inputs:
        missing = ", ".join(name for name in space.names if name not in cells.columns)
        raise cells.lacking(f"{names.id}, nor for the input(s) {missing}")
    placed = [
        i for i, row in enumerate(rows) if ids[i] is None or (has_inputs and not cells.is_empty(row, space.names))
    ]
    points: dict[int, Point] = {}
    if placed:
        points = dict(zip(placed, cells.points([rows[index] for index in placed], space), strict=True))
    told = [_told(cells, row, ids[index], points.get(index), outputs, names) for index, row in enumerate(rows)]

    if absent:
        _warn(f"{cells.sheet.name} has no column for {', '.join(absent)}, so its runs lack that output.")
    overruled = [row for row, result in zip(rows, told, strict=True) if _overruled(cells, row, result, outputs)]
    if overruled:
        _warn(f"{cells.sheet.where(overruled[0])}{len(overruled)} result(s) were left out because of their status.")
    # In order of id, an export gets its own ids back in a new study however it was sorted.
    return told if None in ids else sorted(told, key=lambda result: result.id or 0)


def _cells(source: Source, space: Space, others: tuple[str, ...]) -> Cells:
    units = {name: kind.unit for name, kind in space.inputs.items()} | dict.fromkeys(others)
    choices = (value for kind in space.inputs.values() if isinstance(kind, Choice) for value in kind.values)
    names = Names(units, (value for value in choices if isinstance(value, str)))
    return Cells(read_sheet(source, names), names, source.decimal)


def _find_only_output(cells: Cells, settings: Settings, id_name: str) -> None:
    """Take a column with a general name; or, if the output has no name to go by, the only column left over."""
    header = enumerate(cells.sheet.header.cells)
    spare = {
        at: key(label) for at, label in header if label and at not in cells.columns.values() and key(label) != id_name
    }
    found = [column for column, label in spare.items() if label in RESULT_NAMES]
    if not found and settings.outputs is None:
        found = list(spare)
    if len(found) == 1:
        cells.columns[settings.output_names[0]] = found[0]


def _id(cells: Cells, row: Row, name: str, *, optional: bool) -> int | None:
    """A row's id. Next to the inputs, one that is empty or some other label is no loss."""
    if name not in cells.columns:
        return None
    text = cells.text(row, name)
    number = parse_number(text, None)
    if number is not None and number.is_integer():
        return int(number)
    if optional:
        return None
    raise cells.error(row, cells.columns[name], f"an id must be a whole number, not {text!r:.100}.")


def _told(cells: Cells, row: Row, id: int | None, x: Point | None, outputs: tuple[str, ...], names: Columns) -> Told:
    status = key(cells.text(row, names.status))
    y = _values(cells, row, outputs)
    noise = _values(cells, row, names.noise)
    for name, level in zip(names.noise, noise, strict=True):
        if level is not None and level < 0:
            raise cells.error(row, cells.columns[name], f"noise is a standard deviation, so it cannot be {level}.")
    if not status and all(row.cells[cells.columns[name]] is None for name in outputs if name in cells.columns):
        raise cells.error(row, None, f"there is no result ({', '.join(outputs)}). Write NaN for a failed run.")
    nothing = (None,) * len(outputs)
    if status in ("failed", "retracted"):
        y = noise = nothing
    # Someone who fills the results into an export need not change "pending" too.
    waiting = status in ("pending", "cancelled") and not any(cells.text(row, name).strip() for name in outputs)
    kept = status if waiting or status == "retracted" else None
    message = cells.text(row, names.message) or None
    return Told(id, x, y, noise, message, kept, cells.sheet.where(row))


def _values(cells: Cells, row: Row, names: tuple[str, ...]) -> Values:
    numbers = (cells.number(row, name) for name in names)
    return tuple(number if math.isfinite(number) else None for number in numbers)


def _overruled(cells: Cells, row: Row, result: Told, outputs: tuple[str, ...]) -> bool:
    return not any(value is not None for value in result.y) and result.y != _values(cells, row, outputs)


def _warn(message: str) -> None:
    warnings.warn(message, DataWarning, stacklevel=3)

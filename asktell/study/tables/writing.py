"""Runs and predictions as CSV or JSON, with every digit."""

import json
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from asktell.study.study import Study
from asktell.study.tables.names import Columns, escape

ColumnData = Mapping[str, Sequence[Any]]


def columns_of(study: Study) -> dict[str, list[Any]]:
    """Every run, by column: id, the inputs, the outputs, their noise if any was told, status and message."""
    runs, settings, names = study.records, study.settings, Columns.of(study.settings)
    columns: dict[str, list[Any]] = {names.id: [run.id for run in runs]}
    for index, name in enumerate(settings.space.names):
        columns[name] = [run.x[index] for run in runs]
    for index, name in enumerate(settings.output_names):
        columns[name] = [run.y[index] if run.status == "done" else None for run in runs]
    for index, name in enumerate(names.noise):
        levels = [run.noise[index] if run.status == "done" else None for run in runs]
        if any(level is not None for level in levels):
            columns[name] = levels
    return columns | {names.status: [run.status for run in runs], names.message: [run.message for run in runs]}


def to_csv(columns: ColumnData, *, bare_options: bool = False) -> Iterator[str]:
    """Lines of CSV in which no text can run as a formula.

    With `bare_options`, a word such as -O2, which cannot call anything, stays as it is for a script to pass on.
    """
    for row in (list(columns), *zip(*columns.values(), strict=True)):
        yield ",".join(_cell(value, bare_options) for value in row) + "\n"


def to_json(columns: ColumnData) -> Iterator[str]:
    """Lines of a JSON list with a record for each row."""
    rows = zip(*columns.values(), strict=True)
    yield "[" + ",".join(f"\n{json.dumps(dict(zip(columns, row, strict=True)))}" for row in rows) + "\n]\n"


def _cell(value: Any, bare_options: bool) -> str:
    if not isinstance(value, str):
        return "" if value is None else repr(value)
    if not (bare_options and re.fullmatch(r"[-+]+[\w.=-]*", value)):
        value = escape(value)
    return '"' + value.replace('"', '""') + '"' if re.search(r'[",;\t\r\n]', value) else value

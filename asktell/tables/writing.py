"""Runs and predictions as CSV or JSON, with every digit."""

import json
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from asktell.tables.names import escape

ColumnData = Mapping[str, Sequence[Any]]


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

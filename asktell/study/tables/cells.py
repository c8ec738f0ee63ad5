"""The cells of a sheet as a study's values. Every complaint names the line and the column."""

import math
from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np

from asktell.errors import InputError
from asktell.space import Choice, Space
from asktell.study.records import Point, as_points
from asktell.study.tables.names import Names, key, unescape
from asktell.study.tables.numbers import decimal_marks, parse_number
from asktell.study.tables.sheet import Row, Sheet


class Cells:
    def __init__(self, sheet: Sheet, names: Names, decimal: str | None = None) -> None:
        self.sheet, self._stated_decimal = sheet, decimal
        self.columns: dict[str, int] = {}  # by the study's name
        for column, label in enumerate(sheet.header.cells):
            meanings = names.meanings(label)
            if len(meanings) > 1:
                raise self.error(sheet.header, column, f"this could be any of {meanings}. Spell it exactly.")
            if meanings and self.columns.setdefault(meanings[0], column) != column:
                raise self.error(sheet.header, column, f"this is a second column for {meanings[0]!r}. Keep one.")

    def error(self, row: Row, column: int | None, problem: str) -> InputError:
        return InputError(self.sheet.where(row, column) + problem)

    def lacking(self, what: str, remedy: str = "") -> InputError:
        found = ", ".join(repr(label) for label in self.sheet.header.cells[:50])
        return self.error(self.sheet.header, None, f"there is no column for {what}; the columns are {found}.{remedy}")

    def is_empty(self, row: Row, names: Iterable[str]) -> bool:
        return not any(self.text(row, name) for name in names)

    def text(self, row: Row, name: str) -> str:
        cell = row.cells[self.columns[name]] if name in self.columns else None
        return "" if cell is None else self._unescaped(str(cell))

    def number(self, row: Row, name: str) -> float:
        """NaN for an empty cell, a failure, or a column that is not there."""
        cell = row.cells[self.columns[name]] if name in self.columns else None
        if cell is None:
            return math.nan
        if type(cell) is float or (type(cell) is int and abs(cell) < 1e308):
            return float(cell)
        number = parse_number(cell, None) if isinstance(cell, str) else None
        if number is not None:
            return number
        if not isinstance(cell, str) or parse_number(cell) is None:
            raise self.error(row, self.columns[name], f"{cell!r:.100} is not a number.")
        if (number := parse_number(cell, self._decimal(cell))) is None:
            problem = f"{cell!r} could have a decimal mark or a thousands separator."
            raise self.error(row, self.columns[name], f"{problem} Say which with --decimal . or --decimal ,")
        return number

    def points(self, rows: list[Row], space: Space) -> list[Point]:
        if missing := [name for name in space.names if name not in self.columns]:
            raise self.lacking(f"the input(s) {', '.join(missing)}")
        X = np.empty((len(rows), space.dimension), dtype=object)
        for index, (name, kind) in enumerate(space.inputs.items()):
            X[:, index] = [self._input(row, name, kind) for row in rows]
            try:
                kind.parse(X[:, index])
            except InputError:
                self._locate(rows, name, kind, X[:, index])
        return as_points(space.parse(X), space)

    def _input(self, row: Row, name: str, kind: Any) -> Any:
        if isinstance(kind, Choice):
            return self._choice(row.cells[self.columns[name]], kind)
        if not math.isfinite(number := self.number(row, name)):
            raise self.error(row, self.columns[name], f"an input must be a number, not {self.text(row, name)!r}.")
        return number

    def _choice(self, cell: Any, choice: Choice) -> Any:
        """The value that a cell spells; failing that the cell itself, for the choice to accept or refuse."""
        if not isinstance(cell, str):
            return cell if isinstance(cell, int | float) else str(cell)
        if (text := self._unescaped(cell)) in choice.values:
            return text
        alike = [value for value in choice.values if isinstance(value, str | bool) and key(str(value)) == key(text)]
        if len(alike) == 1:
            return alike[0]
        number = parse_number(text, self._decimal(text))
        return number if number in choice.values else text.strip()

    def _locate(self, rows: list[Row], name: str, kind: Any, values: np.ndarray) -> None:
        for index, row in enumerate(rows):
            try:
                kind.parse(values[index : index + 1])
            except InputError as error:
                raise self.error(row, self.columns[name], f"this input {error}.") from None

    def _unescaped(self, text: str) -> str:
        return text if self.sheet.verbatim else unescape(text)

    def _decimal(self, cell: str) -> str | None:
        return self._stated_decimal or self._decimal_marks.get("," if "," in cell else ".")

    @cached_property
    def _decimal_marks(self) -> dict[str, str]:
        cells = (row.cells[column] for row in self.sheet.rows for column in self.columns.values())
        return decimal_marks((cell for cell in cells if isinstance(cell, str)), self.sheet.delimiter)

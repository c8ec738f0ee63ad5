"""Excel's .xlsx files."""

import io
import itertools
import zipfile
from collections.abc import Sequence
from typing import Any

from asktell.errors import InputError, MissingExtraError
from asktell.study.tables.names import Names
from asktell.study.tables.numbers import is_number
from asktell.study.tables.sheet import HEADER_WITHIN, Row, Sheet, find_header, no_header, refuse_data_above

MAX_UNPACKED = 2**29  # bytes


def read_workbook(content: bytes, name: str, names: Names, columns: Sequence[str] | None = None) -> Sheet:
    """The table on the one visible sheet whose header has most of the `names`."""
    grids = _grids(content, name)
    if columns:
        found = {title: (0, Row("--columns", list(columns)), _first_data(rows)) for title, rows in grids.items()}
    else:
        found = {title: best_row for title, rows in grids.items() if (best_row := _header(rows, names))}
    best = [title for title in found if found[title][0] == max(score for score, _, _ in found.values())]
    if not best:
        raise no_header(name, names)
    if len(best) > 1:
        raise InputError(f"{name}: the sheets {best} could each be the table. Save the right one in a file of its own.")
    rows, (_, header, start) = grids[best[0]], found[best[0]]
    sheet, width = Sheet(f"{name}, sheet {best[0]!r}", header, []), len(header.cells)
    for row in rows[start:]:
        filled = [cell for cell in row.cells if cell != ""]
        comment = len(filled) == 1 and str(filled[0]).startswith(("#", "!", "%", "//"))
        if not comment and _labels(row) != header.cells:
            sheet.rows.append(Row(row.place, [*row.cells, *[""] * width][:width]))
    refuse_data_above(sheet, [] if columns else rows[: start - 1], names)
    return sheet


def _header(rows: list[Row], names: Names) -> tuple[int, Row, int] | None:
    scores = [names.count(row.cells) for row in rows[:HEADER_WITHIN]]
    index = find_header(scores, lambda index: any(map(is_number, rows[index].cells)))
    return None if index is None else (scores[index], Row(rows[index].place, _labels(rows[index])), index + 1)


def _labels(row: Row) -> list[str]:
    return [str(cell).strip() for cell in row.cells]


def _first_data(rows: list[Row]) -> int:
    return next((index for index, row in enumerate(rows) if any(map(is_number, row.cells))), len(rows))


def _grids(content: bytes, name: str) -> dict[str, list[Row]]:
    """The rows that are not empty, by sheet."""
    try:
        from openpyxl import load_workbook
    except ImportError:
        raise MissingExtraError.of("Reading .xlsx files", "openpyxl", "excel") from None
    try:
        if sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(content)).infolist()) > MAX_UNPACKED:
            raise ValueError(f"it unpacks to over {MAX_UNPACKED >> 20} MB")
        values, formulas = (load_workbook(io.BytesIO(content), True, data_only=only) for only in (True, False))
        visible = [page for page in values.worksheets if page.sheet_state == "visible"]
        return {page.title: rows for page in visible if (rows := _rows(page, formulas[page.title]))}
    except Exception as error:  # openpyxl passes on whatever zipfile and its XML parser raise
        raise InputError(f"{name} cannot be read as an .xlsx workbook ({error}). Save it as .xlsx or CSV.") from None


def _rows(values: Any, formulas: Any) -> list[Row]:
    for page in (values, formulas):
        page.reset_dimensions()  # some programs state them wrongly
    rows = []
    for number, pair in enumerate(zip(values.iter_rows(), formulas.iter_rows(values_only=True), strict=True), 1):
        cells = list(itertools.starmap(_cell, zip(*pair, strict=True)))
        if any(cell != "" for cell in cells):
            rows.append(Row(f"row {number}", cells))
    return rows


def _cell(cell: Any, formula: Any) -> Any:
    value = cell.value
    if value is None:
        # A formula that no spreadsheet has calculated has no value. As an empty cell, it would count as a failed run.
        uncalculated = formula is not None and cell.data_type != "str"
        return f"{formula} (not calculated: open and save the file in Excel)" if uncalculated else ""
    if isinstance(value, int | float):
        return value
    return str(value) if str(value).strip() else ""

"""The one result in what a solver printed or wrote: a history's last row, a log's last values, or a bare line."""

import json
import re
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from asktell.errors import InputError
from asktell.tables import sources
from asktell.tables.assignments import assignments
from asktell.tables.cells import Cells
from asktell.tables.histories import Histories
from asktell.tables.json_records import is_json, read_json
from asktell.tables.lines import COMMENT, SPACES, fields_of, holds_number, lines_of, split
from asktell.tables.names import RESULT_NAMES, AnyNames, Names, key
from asktell.tables.numbers import is_number, parse_number
from asktell.tables.sheet import HEADER_WITHIN, Row, Sheet
from asktell.tables.status import StatusColumn, sounds_alarm, state_of
from asktell.tables.tecplot import read_tecplot
from asktell.tables.vectors import read_vectors

END_BYTES = 1 << 21  # logs can be gigabytes long; only their ends are read


class Result(NamedTuple):
    """Numbers in order or by name, and any reason to doubt them."""

    values: list[float] | dict[str, float]
    doubt: str | None = None


def read_latest(path: Path, outputs: tuple[str, ...] | None, renamed: dict[str, str]) -> Result:
    """The result in `path`. Without the names of `outputs`, it is every number in the row."""
    reader, name = _Reader(path, outputs, renamed), str(path)
    content = _content(path)
    if sheet := sources.read_binary(content, name, reader.labels):
        return reader.of_arrays(sheet) if content.startswith(b"\x93NUMPY") else reader.of_sheet(sheet)
    return reader.of_text(sources.text_of(content, name, reader.names))


def number_in(cell: Any, delimiter: str | None = None) -> float:
    """A number that a program wrote. Those group no thousands, so a comma is a decimal mark if it can be."""
    text = "" if cell is None else str(cell)
    number = parse_number(text, "." if "," not in text else "," if delimiter == ";" else None)
    if number is None:
        raise InputError(f"{text[:80]!r} is not a number")
    return number


def _content(path: Path) -> bytes:
    """All of a file, or the end of a long text after the lines from its start that could be a header."""
    with path.open("rb") as file:
        start, size = file.read(END_BYTES), path.stat().st_size
        if size <= 2 * END_BYTES or not sources.is_plain(start[:200]) or path.suffix.lower() == ".json":
            return sources.unpacked(sources.content_of(path, str(path)), str(path))
        file.seek(size - END_BYTES)
        heads = [line for line in start.splitlines(True)[:HEADER_WITHIN] if not holds_number(line.decode("latin-1"))]
        return b"".join(heads) + file.read().partition(b"\n")[2]


class _Reader:
    def __init__(self, path: Path, outputs: tuple[str, ...] | None, renamed: dict[str, str]) -> None:
        self._name, self._outputs = str(path), outputs
        self._is_csv = bool({".csv", ".tsv"} & {suffix.lower() for suffix in path.suffixes[-2:]})
        self._wanted = outputs or tuple(dict.fromkeys([*RESULT_NAMES, *renamed.values()]))
        self._status = "_status" if "status" in map(str.casefold, self._wanted) else "status"
        self.names = Names(dict.fromkeys((*self._wanted, self._status)), renamed=renamed)
        self.labels = self.names if outputs or renamed else AnyNames()
        self._histories = Histories(self._name, self.names, self._status, alone=self._is_csv)

    def of_text(self, text: str) -> Result:
        lines = lines_of(text)
        filled = [number for number, line in enumerate(lines, 1) if line.strip() and not line.lstrip().startswith("#")]
        if not filled:
            raise InputError("it is empty")
        last = lines[filled[-1] - 1].strip()
        if self._name.lower().endswith(".json"):
            return self._of_json(text)
        for part in (last, text):
            if part.lstrip().startswith(("{", "[")):
                with suppress(json.JSONDecodeError):
                    json.loads(part)
                    return self._of_json(part)
        if sheet := read_tecplot(lines, self._name) or read_vectors(lines, self._name):
            return self.of_sheet(sheet)
        words = [field for word in re.split(r"\s*[,;]\s*|\s+", last.strip("[] ")) for field in fields_of(word)]
        if self._is_csv and not holds_number(lines[filled[0] - 1]) and not self._histories.last(lines):
            return self.of_sheet(self._histories.under(lines, filled[0] - 1).sheet)
        if all(parse_number(word) is not None for word in words):
            return self._of_last_line(lines, filled[-1], [number_in(word) for word in words])
        if found := self._of_log(lines):
            return found
        word = next(word for word in words if parse_number(word) is None)
        wanted = f", and no table or `name = value` gives {', '.join(self._outputs)}" if self._outputs else ""
        raise InputError(f"in its last line {word[:80]!r} is not a number{wanted}")

    def of_arrays(self, sheet: Sheet) -> Result:
        """A .npy file may have no names: it is then one vector, or rows of which the last counts."""
        if not sheet.rows or not sheet.header.cells[0].startswith("column"):
            return self.of_sheet(sheet)
        cells = [row.cells[0] for row in sheet.rows] if len(sheet.header.cells) == 1 else sheet.rows[-1].cells
        return Result([number_in(cell) for cell in cells])

    def of_sheet(self, sheet: Sheet) -> Result:
        if not sheet.rows:
            raise InputError("it has a header but no last row")
        row, cells = sheet.rows[-1], Cells(sheet, self.names)
        status, doubt = StatusColumn(cells, self._status), None
        if status.state(row) not in (None, "done"):
            raise InputError(f"it says {status.describe(row)}")
        if status.text(row) and status.state(row) is None:
            doubt = f"The program gave {status.describe(row)}, which is not a known status, so its result counts."
        columns = {name: cells.columns[name] for name in self._wanted if name in cells.columns}
        if self._outputs is None and not (columns and self.names.renamed):
            others = {label: at for at, label in enumerate(sheet.header.cells) if at != cells.columns.get(self._status)}
            return Result({label: _value(row.cells[at], sheet) for label, at in others.items()}, doubt)
        if not columns and len(self._wanted) == 1:
            general = [at for at, label in cells.spare.items() if key(label) in RESULT_NAMES]
            columns = {self._wanted[0]: general[0]} if len(general) == 1 else {}
        if not columns:
            raise InputError(
                f"it has {', '.join(sheet.header.cells[:50])}, but none of {', '.join(self._wanted)}. "
                "Say which is which with --rename THEIRS=OURS"
            )
        given = {name: row.cells[at] for name, at in columns.items() if row.cells[at] is not None}
        return Result({name: number_in(cell, sheet.delimiter) for name, cell in given.items()}, doubt)

    def _of_json(self, text: str) -> Result:
        if is_json(text, "") and text.split() != ["[]"]:
            return self.of_sheet(read_json(text, self._name, self.labels))
        try:
            value = json.loads(text)
        except ValueError as error:
            raise InputError(f"it is not JSON ({error})") from None
        return Result([number_in(item) for item in (value if isinstance(value, list) else [value])])

    def _of_last_line(self, lines: list[str], end: int, numbers: list[float]) -> Result:
        """Bare numbers are the outputs in order, unless they are a row under a header that names them."""
        count, table = len(self._outputs or numbers), self._histories.last(lines[:end], lenient=True)
        if table and table.end == end and (self._outputs or self._is_csv or len(numbers) > 1):
            labels, columns = table.sheet.header.cells, Cells(table.sheet, self.names).columns
            in_order = all(columns.get(name, at) == at for at, name in enumerate(self._outputs or ()))
            if self._is_csv or len(labels) != count or not self._outputs:
                return self.of_sheet(table.sheet)
            if in_order or (table.unbroken and all(name in columns for name in self._wanted)):
                return Result(numbers) if in_order else self.of_sheet(table.sheet)
            raise InputError(
                f"its last line may be {', '.join(labels)} or {', '.join(self._wanted)}. Use --rename or --pattern"
            )
        if self._is_csv and self._histories.last(lines):
            raise InputError("its last row does not give a value for each column")
        if table and table.end == end - 1 and not lines[end - 1].endswith(("\n", "\r")):
            raise InputError("its last row is cut short")
        if len(numbers) != count and any(number == number for number in numbers) and (found := self._of_log(lines)):
            return found
        above = next((line for line in reversed(lines[:end]) if not holds_number(line) and line.strip()), "")
        labels = split(COMMENT.sub(" ", above).replace(",", " "), SPACES)
        if self._outputs and len(labels) == count > 1 and COMMENT.match(above):
            return Result(numbers, f"The columns {', '.join(labels)} were taken for {', '.join(self._outputs)}.")
        return Result(numbers)

    def _of_log(self, lines: list[str]) -> Result | None:
        """The table or the assignments that name most outputs; of equals, the later."""
        options = []
        if table := self._histories.last(lines):
            options.append((self._histories.count(table.sheet), table.end, table.sheet))
        if self._outputs or self.names.renamed:
            found = assignments(lines, self._name, self.names)
        else:
            found = [each for each in assignments(lines, self._name, self.labels) if is_number(each.value)]
        latest = {each.name: each for each in found}
        if self._status in latest and state_of(latest[self._status].value) != "failed":  # it may be an early one
            del latest[self._status]
        if latest:
            row = Row("", [each.value for each in latest.values()])
            sheet = Sheet(self._name, Row("", list(latest)), [row], verbatim=True, resolved=True)
            options.append((self._histories.count(sheet), max(each.line for each in latest.values()), sheet))
        if not options:
            return None
        _, end, sheet = max(options, key=lambda option: option[:2])
        if alarm := next(filter(sounds_alarm, lines[end:]), None):
            raise InputError(f"after its last values it says {alarm.strip()!r:.200}. If they are good, use --pattern")
        return self.of_sheet(sheet)


def _value(cell: Any, sheet: Sheet) -> Any:
    with suppress(InputError):
        return number_in(cell, sheet.delimiter)
    return cell

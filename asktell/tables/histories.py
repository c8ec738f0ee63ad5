"""The last row of a table that a solver writes as it converges, among whatever else it prints."""

from contextlib import suppress
from typing import NamedTuple

from asktell.errors import InputError
from asktell.tables.assignments import mentions
from asktell.tables.cells import Cells
from asktell.tables.delimited import field_ends, units_under
from asktell.tables.lines import COMMENT, RULE, SPACES, Header, cells_of, has_numbers, header_of, holds_number, split
from asktell.tables.names import Names
from asktell.tables.numbers import parse_number
from asktell.tables.sheet import Row, Sheet

_NEAR = 200  # lines that are tried as a header, at each end of a file
_TRIES = 10


class History(NamedTuple):
    """A `sheet` of a table's last row, which is line number `end`."""

    sheet: Sheet
    end: int
    unbroken: bool  # whether there are only rows above that one


class _NoRowError(InputError):
    """A line that looked like a header has no row under it."""


class Histories:
    """Finds tables of the `names`, one of which is the `status`. A table that is `alone` has its file to itself."""

    def __init__(self, source: str, names: Names, status: str, *, alone: bool) -> None:
        self._source, self._names, self._status, self._alone = source, names, status, alone

    def count(self, sheet: Sheet) -> int:
        """How many outputs a sheet has."""
        return len(self._outputs(sheet))

    def last(self, lines: list[str], *, lenient: bool = False) -> History | None:
        """The table with most outputs in its header; of equals, the last. It must end well, unless `lenient`."""
        seen = {line: index for index, line in enumerate(lines) if mentions(line, self._names)}
        indices = sorted(index for line, index in seen.items() if "= " not in line and not has_numbers(line))
        scores = {at: header_of(lines[at], self._names).score for at in {*indices[:_NEAR], *indices[-_NEAR:]}}
        for index in sorted(filter(scores.get, scores), key=lambda at: (scores[at], at), reverse=True)[:_TRIES]:
            header = header_of(lines[index], self._names, next(filter(has_numbers, lines[index + 1 :]), None))
            sheet = self._sheet(index, header)
            labelled, units = units_under(sheet, lines, index, self._names)
            with suppress(_NoRowError):
                if self.count(sheet):
                    return self._ending(sheet._replace(header=labelled), lines, index, units, lenient)
        return None

    def under(self, lines: list[str], index: int) -> History:
        """The table whose header is the line at `index`, whatever that names."""
        delimiter = next((mark for mark in "\t;," if mark in lines[index]), SPACES)
        header = Header(delimiter, [label.strip() for label in split(lines[index], delimiter)], 0)
        return self._ending(self._sheet(index, header), lines, index, None, False)

    def _sheet(self, index: int, header: Header) -> Sheet:
        return Sheet(self._source, Row(f"line {index + 1}", header.labels), [], header.delimiter, verbatim=True)

    def _outputs(self, sheet: Sheet) -> list[int]:
        return [column for name, column in Cells(sheet, self._names).columns.items() if name != self._status]

    def _ending(self, sheet: Sheet, lines: list[str], index: int, units: str | None, lenient: bool) -> History:
        width, delimiter, outputs = len(sheet.header.cells), sheet.delimiter or "", self._outputs(sheet)
        body = [(number, line) for number, line in enumerate(lines[index + 1 :], index + 2) if line != units]
        body = [(number, line) for number, line in body if not (RULE.fullmatch(line) or COMMENT.match(line))]
        ends = field_ends([line for _, line in body[-_NEAR:]], width) if delimiter == SPACES else []

        def cells(line: str) -> list[str]:
            found = [cell.strip() for cell in cells_of(line, delimiter, width, ends)]
            return found[:-1] if len(found) == width + 1 and not found[-1] else found

        def is_row(line: str) -> bool:
            numeric = [parse_number(cell) is not None or not cell.strip("*") for cell in cells(line)]
            if len(numeric) != width or self._alone:
                return len(numeric) == width
            return all(numeric[at] for at in outputs) and 2 * sum(numeric) >= width and "=" not in line

        last = next((at for at in reversed(range(len(body))) if is_row(body[at][1])), None)
        if last is None:
            raise _NoRowError("it has a header but no last row")
        after = body[last + 1][1] if last + 1 < len(body) else ""
        if after and not lenient and (self._alone or all(parse_number(cell) is not None for cell in cells(after))):
            raise InputError("its last row does not give a value for each column")
        gap = next((line for _, line in reversed(body[:last]) if not is_row(line)), None)
        if gap and len(cells(gap)) == width != len(outputs) and not holds_number(gap):
            raise InputError(f"its last rows may belong to another table, under {gap.strip()!r:.80}. Use --pattern")
        number, line = body[last]
        return History(sheet._replace(rows=[Row(f"line {number}", cells(line))]), number, gap is None)

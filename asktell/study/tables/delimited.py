"""Text tables: cells between commas, semicolons, tabs, bars or spaces."""

import csv
import re
from collections.abc import Iterator, Sequence

from asktell.errors import InputError
from asktell.study.tables.names import Names
from asktell.study.tables.numbers import is_number, parse_number
from asktell.study.tables.sheet import HEADER_WITHIN, Row, Sheet, find_header, fit, no_header, refuse_data_above

SPACES, WIDE_SPACES = " ", "  "  # with the second, a name in the header may hold single spaces
DELIMITERS = ("\t", ";", ",", "|", SPACES, WIDE_SPACES)
_COMMENT = re.compile(r"\s*(?:[#!%]+|//)\s*")
_RULE = re.compile(r"[-=_+|:\s,;]*")  # an empty row, or a line drawn under the header
_WORDS = {SPACES: re.compile(r'"([^"]*)"|([^ \t\r\n]+)'), WIDE_SPACES: re.compile(r'"([^"]*)"|(\S+(?: \S+)*)')}


def read_delimited(text: str, name: str, names: Names, columns: Sequence[str] | None = None) -> Sheet:
    """The table in `text`. Its header is the line with most of the `names`, unless `columns` replaces it."""
    lines = re.findall(r"[^\r\n]*(?:\r\n|\r|\n)|[^\r\n]+", text)
    if columns:
        start, delimiter = _first_data(lines, len(columns), name)
        header = Row("--columns", list(columns))
    else:
        index, delimiter = _header(lines, name, names)
        start, header = index + 1, Row(f"line {index + 1}", _labels(lines[index], delimiter))
    try:
        return _read(Sheet(name, header, [], delimiter), lines, start, names)
    except InputError:
        # Tabs may only be there to line the columns up. That reading needs every cell, so it cannot shift any.
        words = [_split(line, SPACES) for line in lines[start:] if line.strip() and not _COMMENT.match(line)]
        labels = [label for label in header.cells if label]
        if delimiter != "\t" or any(len(cells) != len(labels) for cells in words):
            raise
        return _read(Sheet(name, Row(header.place, labels), [], SPACES), lines, start, names)


def _header(lines: list[str], name: str, names: Names) -> tuple[int, str]:
    scores: list[int] = []
    delimiters = []
    data = 0
    for line in lines[:HEADER_WITHIN]:
        readings = [_labels(line, delimiter) for delimiter in DELIMITERS]
        counts = [names.count(labels) for labels in readings]
        scores.append(max(counts))
        delimiters.append(DELIMITERS[counts.index(max(counts))])
        data = data + 1 if any(scores) and _has_numbers(line) else 0
        if data > 50:
            break
    index = find_header(scores, lambda index: _has_numbers(lines[index]))
    if index is None:
        raise no_header(name, names)
    # A comment may repeat the names, in any order, under the real header.
    plain = [i for i in range(index + 1) if scores[i] == scores[index] and not _COMMENT.match(lines[i])]
    if plain and len(_labels(lines[plain[-1]], delimiters[plain[-1]])) <= len(_labels(lines[index], delimiters[index])):
        index = plain[-1]
    index = lines.index(lines[index])  # of joined files, the first
    return index, delimiters[index]


def _first_data(lines: list[str], width: int, name: str) -> tuple[int, str]:
    for index, line in enumerate(lines[:HEADER_WITHIN]):
        for delimiter in DELIMITERS:
            cells = _split(line, delimiter)
            if len(cells) == width and any(map(is_number, cells)) and not _COMMENT.match(line):
                return index, delimiter
        if _has_numbers(line):
            raise InputError(f"{name}, line {index + 1}: this line does not have the {width} cell(s) of --columns.")
    raise InputError(f"{name} has no rows of numbers.")


def _read(sheet: Sheet, lines: list[str], start: int, names: Names) -> Sheet:
    delimiter, labels = sheet.delimiter or "", list(sheet.header.cells)
    # Joined files repeat their header.
    rows = [row for row in _rows(sheet, lines, start, names) if [cell.strip() for cell in row.cells] != labels]
    # A row may stop short of columns of notes. If it stopped short of numbers, its cells could be in the wrong ones.
    needed = len(labels)
    while delimiter not in _WORDS and needed and not any(map(is_number, _column(rows, needed - 1))):
        needed -= 1
    sheet.rows.extend(fit(sheet, row, needed) for row in rows)
    if sheet.header.place != "--columns":
        titles = ((index, line) for index, line in enumerate(lines[: start - 1], 1) if not _COMMENT.match(line))
        refuse_data_above(sheet, [Row(f"line {index}", _split(line, delimiter)) for index, line in titles], names)
    return sheet


def _column(rows: list[Row], column: int) -> Iterator[str]:
    return (row.cells[column] for row in rows if column < len(row.cells))


def _rows(sheet: Sheet, lines: list[str], start: int, names: Names) -> Iterator[Row]:
    delimiter = sheet.delimiter or ""
    index = start
    while index < len(lines):
        line, place = lines[index], f"line {index + 1}"
        if _RULE.fullmatch(line) or _is_comment(line, delimiter, names):
            index += 1
        elif delimiter in _WORDS:
            index += 1
            yield Row(place, _split(line, SPACES))
        else:
            reader = csv.reader(_from(lines, index), delimiter=delimiter, skipinitialspace=True, strict=True)
            try:
                cells = next(reader)
            except csv.Error as error:
                raise InputError(f"{sheet.name}, {place}: cannot read the row ({error}). Check its quotes.") from None
            index += reader.line_num
            if any(cell.strip() for cell in cells) and not _is_comment(cells[0], "\0", names, alone=not any(cells[1:])):
                yield Row(place, cells)


def _from(lines: list[str], start: int) -> Iterator[str]:
    return (lines[index] for index in range(start, len(lines)))


def _is_comment(line: str, delimiter: str, names: Names, alone: bool = True) -> bool:
    """Whether a line starts with a comment mark that is not part of a value, as in #N/A or the choice "#2"."""
    if not (alone and _COMMENT.match(line)):
        return False
    first = next(iter(_split(line, delimiter)), "").strip()
    return first not in names.words and parse_number(first) is None


def _has_numbers(line: str) -> bool:
    """Whether a line is mostly numbers, unlike a title with a year in it."""
    words = [word for word in re.split(r'[\s,;|"]+', line) if word]
    return not _COMMENT.match(line) and 3 * sum(map(is_number, words)) > len(words)


def _labels(line: str, delimiter: str) -> list[str]:
    """The cells of a header, which gnuplot and NumPy write as a comment."""
    comment = _COMMENT.match(line)
    if comment and not (delimiter in ("\t", ";", ",", "|") and line.lstrip(" #").startswith(delimiter)):
        line = line[comment.end() :]
    return [label.strip() for label in _split(line, delimiter)]


def _split(line: str, delimiter: str) -> list[str]:
    """The cells of a single line, as far as they can be made out."""
    if delimiter in _WORDS:
        return [quoted or word for quoted, word in _WORDS[delimiter].findall(line)]
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []

"""Tecplot's text files: VARIABLES, then zones of numbers, by point or in blocks."""

import math
import re
from collections.abc import Iterator

from asktell.errors import InputError
from asktell.tables.lines import fields_of
from asktell.tables.numbers import parse_number
from asktell.tables.sheet import HEADER_WITHIN, Row, Sheet

_VARIABLES = re.compile(r'\s*(?:TITLE\s*=\s*"[^"]*"[\s,]*)?VARIABLES\s*=(?!\s*[{\[(])', re.IGNORECASE)
_RECORD = re.compile(r"\s*(ZONE|TITLE|FILETYPE|TEXT|\w*AUXDATA)\b|[^\"]*=", re.IGNORECASE)
_QUOTED = r"\"([^\"]*)\"|'([^']*)'"


def read_tecplot(lines: list[str], name: str) -> Sheet | None:
    """The points of every zone; None if this is another kind of file."""
    start = next((index for index, line in enumerate(lines[:HEADER_WITHIN]) if _VARIABLES.match(line)), None)
    if start is None or not all(_RECORD.match(line) or line.strip()[:1] in "#" for line in lines[:start]):
        return None
    end = start + 1
    while end < len(lines) and not _RECORD.match(lines[end]) and not _values(lines[end]):
        end += 1
    listed = _VARIABLES.sub("", " ".join(line for line in lines[start:end] if not line.startswith("#")), 1)
    labels = ["".join(parts).strip() for parts in re.findall(rf"{_QUOTED}|([^\s,\\]+)", listed)]
    if not labels or parse_number(labels[0]) is not None:  # a log that counts its variables
        return None
    sheet = Sheet(name, Row(f"line {start + 1}", labels), [])
    for settings, rows in _zones(lines, end, sheet):
        sheet.rows.extend(_points(sheet, re.sub(_QUOTED, '""', settings).upper(), rows))
    return sheet


def _values(line: str) -> list[str] | None:
    """The numbers on a line, where 3*0.5 stands for three; None if it has anything else."""
    values: list[str] = []
    for word in re.findall(r"[^\s,]+", line):
        repeat = re.fullmatch(r"([0-9]{1,6})\*(.+)", word)
        values += [repeat[2]] * int(repeat[1]) if repeat else fields_of(word)
    return values if all(parse_number(value) is not None or value[0] == "*" for value in set(values)) else None


def _zones(lines: list[str], start: int, sheet: Sheet) -> Iterator[tuple[str, list[Row]]]:
    settings, rows = "", list[Row]()
    for number, line in enumerate(lines[start:], start + 1):
        if not line.strip() or line.lstrip().startswith("#"):
            continue
        if values := _values(line):
            rows.append(Row(f"line {number}", values))
        elif rows and (not _RECORD.match(line) or (_VARIABLES.match(line) and line not in lines[:start])):
            raise InputError(f"{sheet.name}, line {number}: {line.strip()!r:.60} is not a row of this Tecplot zone.")
        elif rows:
            yield settings, rows
            settings, rows = line, []
        else:
            settings += line
    yield settings, rows


def _points(sheet: Sheet, settings: str, rows: list[Row]) -> list[Row]:
    if not rows:
        return []
    width, values = len(sheet.header.cells), [(row.place, cell) for row in rows for cell in row.cells]
    if unread := re.search(r"CELLCENTERED|VARSHARELIST|PASSIVEVARLIST|\bD\s*=|=\s*FE", settings):
        problem = f"this zone is not a plain table, as it has {unread[0].strip('= ')}."
        raise InputError(f"{sheet.where(rows[0])}{problem} Export it as an ordered zone, or as CSV.")
    count, packing = len(values) // width, re.search(r"\b(?:F|DATAPACKING)\s*=\s*(\w+)", settings)
    if packing and packing[1] == "BLOCK":
        stated = math.prod(map(int, re.findall(r"\b[IJK]\s*=\s*([0-9]+)", settings)))
        if stated * width != len(values):
            problem = f"the zone has {len(values)} numbers, not {stated} for each of {width} variables."
            raise InputError(f"{sheet.where(rows[0])}{problem} Check that the file is whole.")
        points = [values[point::count] for point in range(count)]
    else:
        filled = 0
        for row in rows:  # a point may run over several lines, but one that is short must not shift the rest
            filled += len(row.cells)
            if (filled > width and filled % width) or (filled < width and (row is rows[-1] or not packing)):
                problem = f"the numbers do not make up points of {width} variables."
                raise InputError(f"{sheet.where(row)}{problem} Check the line, and the zone's DATAPACKING.")
            filled %= width
        points = [values[point * width : (point + 1) * width] for point in range(count)]
    return [Row(point[0][0], [cell for _, cell in point]) for point in points]

"""Reading a result from what a program printed or wrote."""

import codecs
import csv
import json
import os
import re
from collections.abc import Collection
from pathlib import Path
from typing import Any

from asktell.errors import SimulatorError
from asktell.study.tables.numbers import is_number, parse_number

TAIL_BYTES = 1 << 20  # logs can be gigabytes long; only their ends are read
PATTERN_BYTES = 1 << 26

Result = list[float] | dict[str, Any]


def read_result(path: Path, pattern: re.Pattern[str] | None, outputs: Collection[str] | None) -> Result:
    """The numbers in `path`, in order or by name: by `pattern`, as JSON or CSV, or else from the last line."""
    try:
        if pattern is not None:
            return _matched(pattern, _text(path, PATTERN_BYTES))
        if path.suffix.lower() == ".json":
            return _from_json(_text(path, PATTERN_BYTES), outputs)
        lines = _lines(_text(path, TAIL_BYTES))
        if not lines:
            raise ValueError("it is empty")
        if path.suffix.lower() in (".csv", ".tsv"):
            return _last_row(_lines(_text(path, TAIL_BYTES, end=False))[0], lines[-1], outputs)
        if lines[-1].startswith(("{", "[")) and not re.fullmatch(r"\[[^,]*\]", lines[-1]):
            return _from_json(lines[-1], outputs)
        return [_number(word) for word in re.split(r"\s*[,;]\s*|\s+", lines[-1].strip("[] "))]
    except FileNotFoundError:
        raise SimulatorError(f"The program did not write {path}.") from None
    except (OSError, ValueError, csv.Error) as error:
        raise SimulatorError(f"There is no result in {path}: {error}.") from None


def tail(path: Path, lines: int = 5) -> str:
    return "\n".join(_lines(_text(path, 4096))[-lines:])


def _text(path: Path, size: int, *, end: bool = True) -> str:
    with path.open("rb") as file:
        if file.read(2) in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE):
            return path.read_text("utf-16")
        file.seek(max(0, os.fstat(file.fileno()).st_size - size) if end else 0)
        return file.read(size).decode("utf-8-sig", errors="replace").replace("\r\n", "\n")


def _lines(text: str) -> list[str]:
    return [line for line in map(str.strip, text.splitlines()) if line and not line.startswith("#")]


def _matched(pattern: re.Pattern[str], text: str) -> Result:
    """Each group's last match, since solvers print a value again as it converges."""
    found: dict[Any, str] = {}
    groups: list[Any] = [*(pattern.groupindex or range(1, pattern.groups + 1))] or [0]
    for match in pattern.finditer(text):
        found |= {group: match[group] for group in groups if match[group] is not None}
    if not found:
        raise ValueError(f"nothing matches {pattern.pattern}")
    if pattern.groupindex:
        return {name: _number(word) for name, word in found.items()}
    return [_number(found.get(group, "")) for group in groups]


def _from_json(text: str, outputs: Collection[str] | None) -> Result:
    value = json.loads(text)
    if isinstance(value, dict):
        return {name: _number(item) if name in (outputs or value) else item for name, item in value.items()}
    return [_number(item) for item in (value if isinstance(value, list) else [value])]


def _last_row(first: str, last: str, outputs: Collection[str] | None) -> Result:
    delimiter = next((mark for mark in "\t;," if mark in first), None)
    header, row = (
        [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
        if delimiter
        else line.split()
        for line in (first, last)
    )
    if delimiter == ";":
        row = [cell.replace(",", ".") for cell in row]
    if any(is_number(cell) for cell in header):
        return [_number(cell) for cell in row]
    if first == last or len(header) != len(row):
        raise ValueError("its last row does not give a value for each column")
    spelling = {name.casefold(): name for name in outputs or ()}
    names = [name if name in (outputs or ()) else spelling.get(name.casefold(), name) for name in header]
    return {name: _number(cell) if name in (outputs or names) else cell for name, cell in zip(names, row, strict=True)}


def _number(word: Any) -> float:
    text = "" if word is None else str(word)
    number = parse_number(text, None if "," in text else ".")
    if number is None:
        raise ValueError(f"{text[:80]!r} is not a number")
    return number

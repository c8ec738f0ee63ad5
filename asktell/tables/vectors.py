"""OpenFOAM's tables of vectors, such as `100 (1 2 3)` under `# Time (total_x total_y total_z)` or `# Time U`."""

import re
from collections.abc import Iterator
from typing import Any

from asktell.errors import InputError
from asktell.tables.lines import COMMENT
from asktell.tables.sheet import HEADER_WITHIN, Row, Sheet

_ROW = re.compile(r"\s*[-+.0-9][-+.0-9eE\s]*\([-+.0-9eE\s()]*")
_COMPONENTS = {3: "x y z", 6: "xx xy xz yy yz zz", 9: "xx xy xz yx yy yz zx zy zz"}
_DEEPEST = 3


def read_vectors(lines: list[str], name: str) -> Sheet | None:
    """The table with a column for each component; None if this is another kind of file."""
    is_data = (bool(line.strip()) and not COMMENT.match(line) for line in lines[:HEADER_WITHIN])
    first = next((index for index, found in enumerate(is_data) if found), 0)
    if not first or not _ROW.fullmatch(lines[first]):
        return None
    words = re.findall(r"[^\s(]*\([^()]*\)|\S+", lines[first - 1].strip().lstrip("#"))
    shape = _nested(lines[first])
    if len(words) != len(shape):
        return None
    labels = [label for word, part in zip(words, shape, strict=True) for label in _labels(word, part)]
    sheet = Sheet(name, Row(f"line {first}", labels), [])
    for number, line in enumerate(lines[first:], first + 1):
        if line.strip() and not COMMENT.match(line):
            sheet.rows.append(row := Row(f"line {number}", re.findall(r"[^\s()]+", line)))
            if len(row.cells) != len(labels) or line.count("(") != line.count(")"):
                raise InputError(f"{sheet.where(row)}the row does not have the header's {len(labels)} components.")
    return sheet


def _nested(line: str) -> list[Any]:
    levels: list[list[Any]] = [[]]
    for token in re.findall(r"[()]|[^\s()]+", line):
        if token == "(" and len(levels) <= _DEEPEST:
            levels[-1].append([])
            levels.append(levels[-1][-1])
        elif token == ")" and len(levels) > 1:
            levels.pop()
        else:
            levels[-1].append(token)
    return levels[0]


def _labels(word: str, part: Any) -> Iterator[str]:
    """`forces(pressure viscous)` over two vectors gives forces_pressure_x and so on."""
    if isinstance(part, str):
        yield word
        return
    stem, _, listed = word.removesuffix(")").partition("(")
    names = listed.replace(",", " ").split()
    if len(names) != len(part):
        stem, names = word, _COMPONENTS.get(len(part), "").split() or [str(index) for index in range(len(part))]
    for label, inner in zip(names, part, strict=True):
        yield from _labels(f"{stem}_{label}" if stem else label, inner)

"""What a program left behind: its result, by a pattern or by the readers of tables, and its last words."""

import codecs
import os
import re
from collections.abc import Mapping
from pathlib import Path

from asktell.errors import InputError, SimulatorError
from asktell.tables.latest import Result, number_in, read_latest

PATTERN_BYTES = 1 << 26


def read_result(
    path: Path,
    pattern: re.Pattern[str] | None,
    outputs: tuple[str, ...] | None,
    renamed: dict[str, str],
    units: Mapping[str, str | None],
) -> Result:
    try:
        if pattern is None:
            return read_latest(path, outputs, renamed, units)
        return _matched(pattern, _end_of(path, PATTERN_BYTES), outputs)
    except FileNotFoundError:
        raise SimulatorError(f"The program did not write {path}.") from None
    except (OSError, InputError, UnicodeError) as error:
        problem = str(error).removeprefix(str(path)).lstrip(",: ").rstrip(".")
        raise SimulatorError(f"There is no result in {path}: {problem}.") from None


def tail(path: Path, lines: int = 5) -> str:
    return "\n".join([line.strip() for line in _end_of(path, 4096).splitlines() if line.strip()][-lines:])


def _end_of(path: Path, size: int) -> str:
    with path.open("rb") as file:
        if file.read(2) in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE):
            return path.read_text("utf-16")
        file.seek(max(0, os.fstat(file.fileno()).st_size - size))
        return file.read(size).decode("utf-8-sig", errors="replace").replace("\r\n", "\n")


def _matched(pattern: re.Pattern[str], text: str, outputs: tuple[str, ...] | None) -> Result:
    """Each group's last match, since solvers print a value again as it converges."""
    found: dict[str | int, str] = {}
    groups: list[str | int] = [*(pattern.groupindex or range(1, pattern.groups + 1))] or [0]
    for match in pattern.finditer(text):
        found |= {group: match[group] for group in groups if match[group]}
    if not found:
        raise InputError(f"nothing matches {pattern.pattern}")
    named = dict(zip(groups, outputs or (), strict=False)) if not pattern.groupindex else {}
    unmatched = ", ".join(str(named.get(group, group)) for group in groups if group not in found)
    doubt = f"The pattern's group for {unmatched} matched nothing, so the run lacks that output." if unmatched else None
    if pattern.groupindex:
        return Result({str(name): number_in(word) for name, word in found.items()}, doubt)
    return Result([number_in(found.get(group)) for group in groups], doubt)

"""Opens a user's file and works out from its content what kind it is."""

import os
import re
import sys
from collections.abc import Sequence
from typing import NamedTuple

from asktell.errors import InputError
from asktell.study.tables.delimited import read_delimited
from asktell.study.tables.encoding import decode
from asktell.study.tables.json_records import read_json
from asktell.study.tables.names import Names
from asktell.study.tables.sheet import Sheet

MAX_BYTES = 2**28


class Source(NamedTuple):
    """A file, or "-" for standard input, and what the user has said about it."""

    path: str | os.PathLike[str]
    columns: Sequence[str] | None = None  # in place of its header
    decimal: str | None = None  # the decimal mark, where 1,234 could mean either


def read_sheet(source: Source, names: Names) -> Sheet:
    name = "standard input" if source.path == "-" else os.fspath(source.path)
    content = _content(source.path, name)
    if content.startswith(b"PK\x03\x04"):
        from asktell.study.tables.workbook import read_workbook  # zipfile is slow to import

        return read_workbook(content, name, names, source.columns)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{name} is an old or password-protected Excel file. Save it as plain .xlsx or CSV.")
    text = decode(content, name, (*names.units, *names.words))
    if not text.strip():
        raise InputError(f"{name} is empty.")
    if name.lower().endswith((".json", ".jsonl")) or re.match(r'\s*(\{\s*["}]|\[\s*[{\[\]])', text):
        if source.columns:
            raise InputError(f"{name} is JSON, whose fields have names. Leave out --columns.")
        return read_json(text, name, names)
    return read_delimited(text, name, names, source.columns)


def _content(path: str | os.PathLike[str], name: str) -> bytes:
    try:
        if path == "-":
            content = sys.stdin.buffer.read(MAX_BYTES + 1)
        else:
            with open(path, "rb") as file:
                content = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read {name}: {error.strerror}.") from None
    if len(content) > MAX_BYTES:
        raise InputError(f"{name} is over {MAX_BYTES >> 20} MB. Split it into smaller files.")
    return content

"""`{name}` and `{name:format}` in a program's arguments and input files.

`str.format` will not do: netlists, OpenFOAM dictionaries, JSON and awk are full of braces that must stay.
"""

import re
from collections.abc import Collection, Mapping
from typing import Any

from asktell.errors import InputError

_FORMAT = r"(?:.?[<>^])?[-+ #0-9,_.]*[a-zA-Z%]?"


def find(text: str, names: Collection[str]) -> set[str]:
    """The names of all that looks like a placeholder in `text`, whether among `names` or not."""
    return {match["name"] for match in _pattern(names).finditer(text) if match["name"]}


def fill(text: str, values: Mapping[str, Any]) -> str:
    """`text` with the values in place, floats exact. `{{name}}` gives `{name}`; other braces stay as they are."""

    def replace(match: re.Match[str]) -> str:
        if match["escaped"]:
            return match["escaped"]
        if match["name"] not in values:
            return match[0]
        try:
            return format(values[match["name"]], match["format"] or "")
        except (TypeError, ValueError) as error:
            raise InputError(f"{match[0]} cannot show the value {values[match['name']]!r}: {error}.") from None

    return _pattern(values).sub(replace, text)


def _pattern(names: Collection[str]) -> re.Pattern[str]:
    name = "|".join([*map(re.escape, names), r"[^\W\d]\w*"])
    escaped = r"\{(?P<escaped>\{(?:" + name + ")(?::" + _FORMAT + r")?\})\}"
    return re.compile(escaped + r"|(?<!\$)\{(?P<name>" + name + ")(?::(?P<format>" + _FORMAT + r"))?\}")

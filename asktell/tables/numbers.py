"""Numbers as Fortran, C, spreadsheets and people write them."""

import math
import re
from collections.abc import Iterable

# Ways to say that there is no result. Fortran's ****** is not one: it hides a number that did not fit.
_NOTHING = re.compile(
    r"|-|[+-]?(nan(\(\w*\)|q|s)?|inf|infinity|∞|1\.#(inf|ind|qnan|snan)0*)"
    r"|n/?a|<na>|none|null|missing|fail|failed|error|#n/a|#nv|#(div/0|num|value|null)!",
    re.IGNORECASE,
)
_EXPONENT = r"(?:[edq](?P<exponent>[+-]?[0-9]+))?"
_PLAIN = re.compile(rf"(?P<whole>[+-]?(?=[.,]?[0-9])[0-9]*)(?:(?P<mark>[.,])(?P<part>[0-9]*))?{_EXPONENT}", re.I)
_NO_LETTER = re.compile(r"([+-]?[0-9]?\.[0-9]+)([+-][0-9]{3})")  # Fortran drops the E from a three-digit exponent
_GROUPED = re.compile(
    r"(?P<whole>[+-]?[1-9][0-9]{0,2}(?P<group>[.,'’ \u00a0\u202f])[0-9]{3}(?:(?P=group)[0-9]{3})*)"
    rf"(?:(?!(?P=group))(?P<mark>[.,])(?P<part>[0-9]*))?{_EXPONENT}",
    re.I,
)
_EITHER = re.compile(r"[+-]?[1-9][0-9]{0,2}([.,])[0-9]{3}")  # 1,234: a thousand and more, or one and a bit
_OTHER = {".": ",", ",": "."}


def parse_number(text: str, decimal: str | None = ".") -> float | None:
    """The number in `text`; NaN for an empty cell, `failed` and the like; None if it is no number, or is ambiguous.

    `decimal` only settles numbers such as 1,234 and 1.234. All others say for themselves what their mark means.
    """
    text = _clean(text)
    if either := _EITHER.fullmatch(text):
        return None if decimal is None else float(text.replace(either[1], "." if either[1] == decimal else ""))
    if match := _PLAIN.fullmatch(text) or _GROUPED.fullmatch(text):
        return float(f"{re.sub(r'[^0-9+-]', '', match['whole'])}.{match['part'] or 0}e{match['exponent'] or 0}")
    if match := _NO_LETTER.fullmatch(text):
        return float(f"{match[1]}e{match[2]}")
    return math.nan if _NOTHING.fullmatch(text) else None


def is_number(cell: object) -> bool:
    number = parse_number(cell) if isinstance(cell, str) else cell
    return isinstance(number, int | float) and number == number


def decimal_marks(cells: Iterable[str], delimiter: str | None) -> dict[str, str]:
    """The decimal mark to read 1,234 with (under ",") and 1.234 with (under "."), as far as these cells show it."""
    decimals: set[str] = set()
    groups: set[str] = set()
    for text in map(_clean, cells):
        if not _EITHER.fullmatch(text) and (match := _PLAIN.fullmatch(text) or _GROUPED.fullmatch(text)):
            decimals.add(match["mark"])
            groups.add(match.groupdict().get("group", ""))
    shown = (decimals & set(_OTHER)) | {_OTHER[group] for group in groups if group in _OTHER}
    if len(shown) > 1:
        return {}
    mark = shown.pop() if shown else "," if delimiter == ";" else "."
    # The other mark groups thousands only if it plainly does so elsewhere: the file may be pasted from two sources.
    return dict.fromkeys({mark} | (groups & set(_OTHER)), mark)


def _clean(text: str) -> str:
    return text.strip().strip("\u200b\ufeff").replace("−", "-")

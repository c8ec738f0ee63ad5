"""From a file's bytes to its text."""

import codecs
from collections.abc import Iterable

from asktell.errors import InputError

# UTF-32 comes first, as its little-endian mark starts with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = [f"cp{page}" for page in (1252, 1250, 1251, 1253, 1254, 1257, 932, 936, 949, 950, 850)]
_FALLBACKS = (*_CODE_PAGES, "mac_roman", "utf-8")  # the last for a file with one stray byte


def decode(content: bytes, name: str, words: Iterable[str] | None = None) -> str:
    """The text of a file. Numbers read the same in every code page, so the one that spells most `words` is right.

    Without words to go by, a file that is not Unicode is refused.
    """
    encoding = next((encoding for mark, encoding in _MARKS.items() if content.startswith(mark)), _unmarked(content))
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8":
            raise InputError(f"{name} is cut short or damaged: byte {error.start} is not {encoding} text.") from None
        if words is None:
            line = content.count(b"\n", 0, error.start) + 1
            raise InputError(f"{name}, line {line}: this is not UTF-8 text. Save the file as UTF-8.") from None
        special = [word.casefold() for word in words if not word.isascii()]
        content = content.removeprefix(codecs.BOM_UTF8)
        readings = (content.decode(page, errors="replace") for page in _FALLBACKS[: None if special else 1])
        text = max(readings, key=lambda reading: sum(map(reading.casefold().__contains__, special)))
    if text.count("\0", 0, 200) > 2:
        raise InputError(f"{name} is not a text file. Save it as CSV, TSV, JSON or .xlsx.")
    return text.replace("\ufeff", "").rstrip("\x1a")  # joined files have marks in the middle; DOS ends one with Ctrl-Z


def _unmarked(content: bytes) -> str:
    """Mostly ASCII text in UTF-16 has a zero in every other byte."""
    even, odd = content[:400:2], content[1:400:2]
    if odd.count(0) > len(odd) / 2 > 4 * even.count(0):
        return "utf-16-le"
    return "utf-16-be" if even.count(0) > len(even) / 2 > 4 * odd.count(0) else "utf-8"

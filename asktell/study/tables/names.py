"""What the columns of a study are called, and how to recognise them in a user's header."""

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from asktell.study.settings import Settings, unused_name

_UNIT = re.compile(r"(.+?)\s*[(\[]([^()\[\]]*)[)\]]")


class Columns(NamedTuple):
    """The columns beside the inputs and outputs. Each gives way, with a leading _, to a name of the user's."""

    id: str
    noise: tuple[str, ...]
    status: str
    message: str

    @classmethod
    def of(cls, settings: Settings) -> "Columns":
        taken = (*settings.space.names, *settings.output_names)
        noise = tuple(unused_name(f"{output}_noise", taken) for output in settings.output_names)
        return cls(unused_name("id", taken), noise, unused_name("status", taken), unused_name("message", taken))


class Names:
    """The names to look for, each with its unit if it has one, and the text that cells may hold."""

    def __init__(self, units: Mapping[str, str | None], words: Iterable[str] = ()) -> None:
        self.units, self.words = units, tuple(words)
        self._by_key: dict[str, list[str]] = {}
        for name in units:
            self._by_key.setdefault(key(name), []).append(name)

    def meanings(self, label: str) -> list[str]:
        """The names that a header cell could stand for: itself, else ignoring case and spacing, else less its unit."""
        label = unescape(label.strip())
        if label in self.units:
            return [label]
        if key(label) in self._by_key:
            return self._by_key[key(label)]
        match = _UNIT.fullmatch(label) if len(label) < 200 else None
        names = self._by_key.get(key(match[1]), []) if match else []
        return [name for name in names if match and self.units[name] in (None, match[2].strip())]

    def count(self, labels: Sequence[object]) -> int:
        """How many different names the cells of a row hold."""
        return len({name for label in labels if isinstance(label, str) for name in self.meanings(label)})


def key(text: str) -> str:
    """What is left of a name or a word when case, spacing and quotes are ignored."""
    text = unicodedata.normalize("NFKC", text).casefold()
    return re.sub(r"(?<=[^\W_])[\s_-]+(?=[^\W_])|[\s\u200b\ufeff]+", "", text).strip("\"'")


def escape(text: str) -> str:
    """Text with a ' in front if a spreadsheet would run it as a formula, or a reader would trim it."""
    return "'" + text if re.match(r"'*[=+\-@\s＝＋－＠]", text) else text


def unescape(text: str) -> str:
    return text[1:] if text.startswith("'") and escape(text[1:]) == text else text

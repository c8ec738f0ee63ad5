"""A command line as a list of words that still lead to the user's files from a run's folder."""

import os
import re
import shlex
import shutil
from collections.abc import Callable, Sequence

from asktell.errors import InputError

_WINDOWS_PATH = re.compile(r"""(?:^|[\s"=])(?:[A-Za-z]:|\.\.?|\\\\[\w.-]+)\\\w|\w\\[\w.-]+\.(?:exe|bat|cmd)\b""")


def split(arguments: str | Sequence[object]) -> list[str]:
    try:
        words = _words(arguments) if isinstance(arguments, str) else [str(word) for word in arguments]
    except (TypeError, ValueError) as error:
        raise InputError(f"The command {arguments!r} cannot be split into arguments: {error}.") from None
    if not words:
        raise InputError("The command is empty. Give a program and its arguments.")
    if isinstance(arguments, str) and (operators := {"|", "<", ">", ">>", "&&", "||", "2>&1"} & set(words)):
        raise InputError(f"No shell runs the command, so {min(operators)} would not work. Put it in a script.")
    return words


def anchored(words: list[str], name_of: Callable[[str], str | None]) -> list[str]:
    """`words` with each file by its full path, or by its `name_of` if the run's folder has its own copy."""

    def anchor(path: str) -> str:
        if name := name_of(path):
            return path if os.path.normpath(path) == os.path.normpath(name) else name
        return os.path.abspath(path) if os.path.isfile(path) else path

    program, *rest = words
    if os.path.dirname(program) or not shutil.which(program):
        program = os.path.join(os.curdir, name) if (name := name_of(program)) else anchor(program)
    result = [program]
    for word in rest:
        option, equals, value = word.partition("=") if word.startswith("-") else ("", "", word)
        result.append(option + equals + (value and anchor(value)))
    return result


def _words(text: str) -> list[str]:
    """Quotes work as in a POSIX shell. So do backslashes, except on Windows and beside a Windows path."""
    lexer = shlex.shlex(text, posix=True)
    lexer.whitespace_split, lexer.commenters = True, ""
    if os.name == "nt" or (_WINDOWS_PATH.search(text) and not re.search(r'\\"\S', text)):
        lexer.escape = ""
    return list(lexer)

"""The arguments, options and output that several commands share."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import click

from asktell.tables.numbers import parse_number
from asktell.tables.writing import to_csv, to_json

SECONDS = {"d": 86400, "h": 3600, "m": 60, "s": 1}

study_argument = click.argument("folder", metavar="STUDY", type=click.Path(readable=False))
json_option = click.option("--json", "as_json", is_flag=True, help="Write JSON.")
noise_option = click.option("--noise", is_flag=True, help="Answer for a new run, and not for the mean response.")
device_option = click.option("--device", default="cpu", show_default=True, help="Where torch computes.")


def _as_pairs(context: click.Context, option: click.Parameter, texts: Sequence[str]) -> dict[str, str]:
    cut = str.rpartition if option.name == "renamed" else str.partition  # the user's own text may hold an = too
    pairs = {left.strip(): right.strip() for left, equals, right in (cut(text, "=") for text in texts) if equals}
    if len(pairs) < len(texts) or "" in pairs:
        raise click.BadParameter(f"write {option.metavar}, with each name once.")
    return pairs


def pairs_option(flag: str, name: str, metavar: str, help: str) -> Any:
    """An option that may be repeated, and gives a dict."""
    return click.option(flag, name, metavar=metavar, multiple=True, callback=_as_pairs, help=help)


rename_option = pairs_option("--rename", "renamed", "THEIRS=OURS", "What the file calls one of the study's names.")
at_option = pairs_option(
    "--at", "at", "INPUT=VALUE", "A value, LOW:HIGH or distribution in place of an input, for this call. Repeatable."
)


def file_options(command: Callable[..., None]) -> Callable[..., None]:
    """What a user may need to say about a file that cannot speak for itself: the options of a `Source`."""
    columns = click.option(
        "--columns",
        metavar="NAME,...",
        callback=lambda context, option, text: text and [name.strip() for name in text.split(",")],
        help="The file's columns in order, if it has no header.",
    )
    decimal = click.option(
        "--decimal", type=click.Choice([".", ","]), help="The file's decimal mark, if 1,234 could mean either."
    )
    constants = pairs_option("--set", "constants", "INPUT=VALUE", "An input that the file lacks.")
    return rename_option(constants(columns(decimal(command))))


class Duration(click.ParamType):
    """Seconds, from 90, 45s, 30m, 1.5h, 2d or 1h30m."""

    name = "duration"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> float:
        part, text = r"([0-9]+(?:\.[0-9]+)?)([dhms]|$)", str(value).lower().replace(" ", "")
        if not re.fullmatch(f"(?:{part})+", text):
            self.fail(f"{value!r} is not a duration such as 90s, 30m, 12h or 2d.", param, ctx)
        return sum(float(count) * SECONDS[unit or "s"] for count, unit in re.findall(part, text))


def number(text: str, option: str) -> float:
    """A number on the command line; NaN for `nan`, `failed` and the like."""
    value = parse_number(text, None if "," in text else ".")
    if value is None:
        raise click.BadParameter(f"{text!r} is not a number with a decimal point.", param_hint=option)
    return value


def write_table(columns: Mapping[str, Sequence[Any]], as_json: bool, *, bare_options: bool = False) -> None:
    write(to_json(columns) if as_json else to_csv(columns, bare_options=bare_options))


def write(lines: Iterable[str]) -> None:
    """Data to stdout, as UTF-8 whatever the locale."""
    click.echo("".join(lines).encode(errors="backslashreplace"), nl=False)


def say(message: str) -> None:
    click.echo(message, err=True)


def printable(text: Any) -> str:
    """A simulator's message must not steer the terminal."""
    return "".join(letter if letter.isprintable() else "?" for letter in str(text))

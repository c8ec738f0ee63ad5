"""The JSON of a study's files, as docs/storage.md describes it. Every version ever written must stay readable."""

import json
import math
import os
import time
from typing import Any

from asktell.space import Choice, Space
from asktell.study.ledger import Event
from asktell.study.records import STATUSES, Point, Record, Values
from asktell.study.settings import Settings

VERSION = 1


def encode_settings(settings: Settings) -> bytes:
    fields = {"format": VERSION, "token": _token(), **settings.to_json()}
    lines = ",\n".join(f"{_dumps(name)}: {_dumps(value)}" for name, value in fields.items())
    return f"{{\n{lines}\n}}\n".encode()


def encode_event(event: Event) -> bytes:
    runs = ",\n".join(_dumps(_run_to_json(run)) for run in event)
    return f'{{"token": "{_token()}", "time": {time.time()!r}, "runs": [\n{runs}\n]}}\n'.encode()


def decode_event(content: bytes, settings: Settings) -> Event:
    """The runs of an event. Anything unexpected raises KeyError, TypeError or ValueError."""
    k = len(settings.noise)
    event = []
    for stored in json.loads(content)["runs"]:
        x, asked = tuple(stored["x"]), stored.get("asked")
        run = Record(
            stored["id"],
            stored["status"],
            float(stored["time"]),
            x,
            _values(stored, "y", k),
            _values(stored, "noise", k),
            x if asked is True else asked and tuple(asked),
            stored.get("message"),
            stored.get("owner"),
            stored.get("trusted") is True or None,
        )
        if type(run.id) is not int or run.id < 1 or run.status not in STATUSES:
            raise ValueError(f"a run has the id {run.id!r} and the status {run.status!r}")
        if not (_fits(x, settings.space) and (run.asked in (None, x) or _fits(run.asked or (), settings.space))):
            raise ValueError(f"the inputs of run {run.id} are not this study's")
        if run.status == "done" and run.y.count(None) == k:
            raise ValueError(f"run {run.id} is done but has no result")
        event.append(run)
    return event


def _fits(point: Point, space: Space) -> bool:
    if len(point) != space.dimension:
        return False
    if space.width == space.dimension and not space.region.text:  # the usual case, and thousands of files to read
        return all(map(math.isfinite, point))
    return all(
        value in kind.values if isinstance(kind, Choice) else math.isfinite(value)
        for value, kind in zip(point, space.inputs.values(), strict=True)
    )


def _run_to_json(run: Record) -> dict[str, Any]:
    blank = (None,) * len(run.y)
    fields = (run._asdict() | {"asked": run.asked == run.x or run.asked}).items()
    return {name: value for name, value in fields if value is not None and value != blank}


def _values(stored: dict[str, Any], name: str, k: int) -> Values:
    if name not in stored:
        return (None,) * k
    values = tuple(stored[name])
    if len(values) != k or not all(value is None or math.isfinite(value) for value in values):
        raise ValueError(f"{name} of run {stored['id']} is not {k} number(s)")
    return values


def _token() -> str:
    """Sets a file apart from any that another process could write."""
    return os.urandom(8).hex()


def _dumps(value: Any) -> str:
    return json.dumps(value, allow_nan=False)

"""What one fit leaves for the next. It is only a cache, so whatever cannot be read means a cold start."""

from typing import Any, TypeVar

import msgspec

S = TypeVar("S")


def decoded(warm: Any, kind: type[S]) -> S | None:
    """The plain JSON `warm` as this `kind` of state, if it is one."""
    try:
        return msgspec.convert(warm, kind)
    except msgspec.ValidationError:
        return None


def encoded(state: Any) -> Any:
    """As plain JSON."""
    return msgspec.json.decode(msgspec.json.encode(state))


def restart_due(runs: int, started: int, growth: float = 1.5) -> bool:
    """Whether what `started` from cold on so many runs must do so again, as it is stuck in a mode that few favoured."""
    return not started <= runs < growth * started

"""Progress that appears only once the user has waited for a while."""

import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

T = TypeVar("T")
_PATIENCE = 4.0  # seconds
_REDRAW = 0.25

_counts: ContextVar[dict[object, str] | None] = ContextVar("counts", default=None)


def is_watched() -> bool:
    """Whether stderr is a terminal or a notebook, and not a log file."""
    return sys.stderr is not None and (sys.stderr.isatty() or "ipykernel" in type(sys.stderr).__module__)


def progress(task: str, total: float | None = None) -> Any:
    """A tqdm bar, to use in a `with`."""
    from tqdm import tqdm

    form = "{desc}: {percentage:3.0f}% |{bar}| {elapsed}" if total else "{desc}: {elapsed}{postfix}"
    return tqdm(desc=task, total=total, delay=_PATIENCE, leave=False, bar_format=form, disable=not is_watched())


@contextmanager
def showing(task: str) -> Iterator[None]:
    """A line with the time that `task` has taken, and how far the tasks and the `counted` loops within it have got."""
    if not is_watched() or _counts.get() is not None:
        with _noted(task.lower()):
            yield
        return
    counts: dict[object, str] = {}
    token, over = _counts.set(counts), threading.Event()

    def redraw() -> None:
        while not over.wait(_REDRAW):
            texts = dict.fromkeys(text for text in list(counts.values()) if text != task.lower())
            line.set_postfix_str(", ".join(texts), refresh=False)
            line.update(0)

    with progress(task) as line:
        (clock := threading.Thread(target=redraw, daemon=True)).start()
        try:
            yield
        finally:
            _counts.reset(token)
            over.set()
            clock.join()


def counted(items: Sequence[T], noun: str) -> Iterator[T]:
    """The `items`, as "model 3 of 12" on the line that is `showing`, if any."""
    if _counts.get() is None or len(items) < 2 or not noun:
        yield from items
        return
    for place, item in enumerate(items, 1):
        with _noted(f"{noun} {place:,} of {len(items):,}"):
            yield item


@contextmanager
def _noted(text: str) -> Iterator[None]:
    counts, key = _counts.get(), object()
    counts = {} if counts is None else counts
    counts[key] = text
    try:
        yield
    finally:
        del counts[key]

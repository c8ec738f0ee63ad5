"""Ctrl-C and SIGTERM, held back so that they cannot come between a result and the study."""

import math
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


class Signals:
    """Counts the signals that arrive inside its `with` block. Off the main thread, Python delivers none."""

    def __init__(self) -> None:
        self.count = 0
        self._raise_at: float = math.inf
        self._previous: dict[int, Any] = {}

    def __enter__(self) -> "Signals":
        if threading.current_thread() is threading.main_thread():
            for number in signal.SIGINT, signal.SIGTERM:
                if signal.getsignal(number) is not None:  # a handler set outside Python could not be put back
                    self._previous[number] = signal.signal(number, self._handle)
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, handler)

    @contextmanager
    def raising(self, at: int) -> Iterator[None]:
        """Let signal number `at`, counting from 1, break into this block as a KeyboardInterrupt."""
        self._raise_at = at
        try:
            if self.count >= at:
                raise KeyboardInterrupt
            yield
        finally:
            self._raise_at = math.inf

    def _handle(self, *_: object) -> None:
        self.count += 1
        if self.count >= self._raise_at:
            self._raise_at = math.inf
            raise KeyboardInterrupt

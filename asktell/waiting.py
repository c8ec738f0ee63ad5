"""A progress bar that appears only once the user has waited for a while."""

import sys
from typing import Any

_PATIENCE = 4.0  # seconds


def is_watched() -> bool:
    """Whether stderr is a terminal or a notebook, and not a log file."""
    return sys.stderr is not None and (sys.stderr.isatty() or "ipykernel" in type(sys.stderr).__module__)


def progress(task: str, total: float | None = None) -> Any:
    """A tqdm bar, to use in a `with`."""
    from tqdm import tqdm

    form = "{desc}: {percentage:3.0f}% |{bar}| {elapsed}" if total else "{desc}: {elapsed}"
    return tqdm(desc=task, total=total, delay=_PATIENCE, leave=False, bar_format=form, disable=not is_watched())

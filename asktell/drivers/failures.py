"""Telling a broken simulator from one that fails at some inputs."""

import re
from collections.abc import Sequence
from itertools import takewhile
from typing import Literal

from asktell.drivers.outcome import Outcome
from asktell.drivers.owners import is_coordinator
from asktell.errors import SimulatorError
from asktell.study import Run

PATIENCE = 10  # where half of all runs fail, ten in a row do so once in a thousand

Redo = Literal["timeouts", "failures"]
_TIMED_OUT = re.compile(r"time[d_ -]*out|time[_ -]?limit|walltime", re.IGNORECASE)


def patience(budget: int, successes: int) -> int:
    """How many failures, with no success among them, stop a call. A small new study cannot afford as many."""
    return PATIENCE if successes else min(max(budget // 4, 3), PATIENCE)


def suspects(runs: Sequence[Run]) -> list[Run]:
    """The failures that end the study, if they are enough to blame on the simulator and not on their inputs.

    Left alone after the simulator is mended, they would use up budget and fence off regions where it works.
    """
    finished = [run for run in runs if run.status in ("done", "failed")]
    last = list(takewhile(lambda run: run.status == "failed" and is_coordinator(run.owner), reversed(finished)))
    return last[::-1] if len(last) >= PATIENCE or not any(run.status == "done" for run in finished) else []


def to_redo(runs: Sequence[Run], redo: Redo | None) -> list[Run]:
    """The failed runs that the user wants made again. A message may quote a path, which must not count."""
    failed = [run for run in runs if run.status == "failed" and redo]
    if redo == "failures":
        return failed
    return [run for run in failed if _TIMED_OUT.search(re.sub(r"\S*[/\\]\S*", "", run.message or ""))]


def broken_simulator(run: Run, outcome: Outcome) -> SimulatorError:
    return SimulatorError(
        f"The first runs all failed. Run {run.id}, at {run.inputs}:\n\n"
        + "\n".join(filter(None, [outcome.trace.rstrip(), outcome.message]))
        + "\n\nMend the simulator and start again: the failed runs are then made anew. "
        "If it fails only at these inputs, starting again moves on to others."
    )

"""What the coordinator needs from any place where runs are made, and the simplest such place."""

from abc import ABC, abstractmethod
from concurrent.futures import Future
from typing import Any

from asktell.drivers.evaluation import Evaluator
from asktell.drivers.outcome import Outcome
from asktell.drivers.signals import Signals


class Workers(ABC):
    """A place where runs are made."""

    keeps_running = False  # whether runs go on after `close`, for the next coordinator to adopt

    @abstractmethod
    def submit(self, run_id: int, point: Any) -> Future[Outcome]:
        """Start a run. An exception, here or in the future, means that these workers cannot make runs at all."""

    @abstractmethod
    def use(self, evaluate: Evaluator) -> None:
        """Make the runs that are submitted from now on with `evaluate`."""

    def adopt(self, run_id: int) -> Future[Outcome] | None:
        """The future of a run that an earlier coordinator started, if it can still be reached."""
        return None

    def queued(self) -> list[str]:
        """For each run that has been submitted but has not started, the reason, or "" if none is known."""
        return []

    def size(self) -> int:
        """How many runs to keep going when the user does not say."""
        return 1

    def close(self) -> None:  # noqa: B027
        """End the runs under way, after settling the futures of all that have finished."""


class Inline(Workers):
    """The calling thread, where a debugger works and nothing needs to be pickled."""

    def __init__(self, evaluate: Evaluator, signals: Signals) -> None:
        self._evaluate = evaluate
        self._signals = signals

    def use(self, evaluate: Evaluator) -> None:
        self._evaluate = evaluate

    def submit(self, run_id: int, point: Any) -> Future[Outcome]:
        future: Future[Outcome] = Future()
        try:
            with self._signals.raising(at=1):
                future.set_result(self._evaluate(run_id, point))
        except KeyboardInterrupt:
            self._signals.count += 1
            if not future.done():
                raise
        return future

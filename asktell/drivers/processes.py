"""Local worker processes.

A process pool will not do: one dead worker breaks it for every run under way, and its workers share the terminal's
Ctrl-C and outlive a killed parent.
"""

import pickle
import subprocess
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from typing import Any

from asktell.drivers.evaluation import Evaluator, pack
from asktell.drivers.outcome import Outcome
from asktell.drivers.process_tree import GRACE, describe_exit, end_trees
from asktell.drivers.workers import Workers
from asktell.errors import SimulatorError

MOST_WORKERS = 10_000
_PROGRAM = "import sys; sys.path[:] = sys.argv[1:]; del sys.argv[1:]; import asktell.drivers.worker as w; w.main()"


class Processes(Workers):
    """A process for each run under way, started on demand, used again, and replaced if it dies."""

    def __init__(self, evaluate: Evaluator, prepare: Callable[[], object] | None = None) -> None:
        self._prepare = prepare
        self.use(evaluate)
        self._threads = ThreadPoolExecutor(MOST_WORKERS, thread_name_prefix="asktell")
        self._lock = threading.Lock()
        self._idle: list[_Worker] = []
        self._busy: set[_Worker] = set()

    def use(self, evaluate: Evaluator) -> None:
        self._parcel = pack((evaluate, self._prepare))

    def submit(self, run_id: int, point: Any) -> Future[Outcome]:
        with self._lock:
            while self._idle and (self._idle[-1].process.poll() is not None or self._idle[-1].made is not self._parcel):
                self._idle.pop().release()
            worker = self._idle.pop() if self._idle else _Worker(self._parcel)
            self._busy.add(worker)
        return self._threads.submit(self._call, worker, run_id, point)

    def close(self) -> None:
        with self._lock:
            busy = [worker.process.pid for worker in self._busy]
        end_trees(busy)
        self._threads.shutdown()
        for worker in self._idle:
            worker.dismiss()
        for worker in self._idle:
            worker.release()

    def _call(self, worker: "_Worker", run_id: int, point: Any) -> Outcome:
        try:
            return worker.call(run_id, point)
        finally:
            with self._lock:
                self._busy.remove(worker)
                if worker.process.returncode is None:
                    self._idle.append(worker)


class _Worker:
    def __init__(self, parcel: bytes) -> None:
        self.made = parcel
        self._parcel: bytes | None = parcel
        try:
            self.process: Any = subprocess.Popen(
                [sys.executable, "-c", _PROGRAM, *map(str, sys.path)],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                start_new_session=True,
            )
        except OSError as error:
            raise SimulatorError(f"A worker process cannot be started ({error}). Use fewer workers.") from error

    def call(self, run_id: int, point: Any) -> Outcome:
        try:
            if self._parcel is not None:
                if trace := self._exchange(self._parcel):
                    self.release()
                    raise SimulatorError(f"A worker process cannot load the simulator:\n{trace}")
                self._parcel = None
            return self._exchange((run_id, point))
        except (EOFError, OSError, pickle.UnpicklingError):
            self.release()
            return Outcome(message=f"The worker {describe_exit(self.process.returncode)}.", lost=True)

    def dismiss(self) -> None:
        with suppress(OSError):
            self.process.stdin.close()

    def release(self) -> None:
        """Let the process exit by itself if it will, then end whatever it left behind."""
        self.dismiss()
        with suppress(subprocess.TimeoutExpired):
            self.process.wait(GRACE)
        end_trees([self.process.pid])
        self.process.wait()
        self.process.stdout.close()

    def _exchange(self, message: object) -> Any:
        pickle.dump(message, self.process.stdin)
        self.process.stdin.flush()
        return pickle.load(self.process.stdout)

"""The user's own `concurrent.futures.Executor` or Dask `Client`, which stays theirs to shut down."""

import pickle
import threading
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Future
from concurrent.futures.process import BrokenProcessPool
from functools import partial
from typing import Any

from asktell.drivers.command import Command
from asktell.drivers.evaluation import Evaluator, describe
from asktell.drivers.outcome import Outcome
from asktell.drivers.processes import Processes
from asktell.drivers.workers import Workers
from asktell.errors import SimulatorError

# The evaluator itself raises nothing, so these come from sending it: pickle raises all four.
_UNUSABLE = (BrokenExecutor, pickle.PickleError, AttributeError, ImportError, TypeError)


class Borrowed(Workers):
    """Runs go to `executor`. If it is a process pool and a dead worker breaks it, local processes take over."""

    def __init__(self, executor: Any, evaluate: Evaluator, say: Callable[[str], None]) -> None:
        self._client = executor if hasattr(executor, "get_executor") else None
        self._executor = executor.get_executor(pure=False) if self._client else executor
        self._evaluate = evaluate
        self._say = say
        self._lock = threading.RLock()
        self._open: set[Future[Outcome]] = set()
        self._relief: Processes | None = None
        self._closed = False

    def use(self, evaluate: Evaluator) -> None:
        self._evaluate = evaluate
        if self._relief:
            self._relief.use(evaluate)

    def size(self) -> int:
        if self._client:  # a cluster grows as its jobs leave the queue
            return max(1, sum(self._client.nthreads().values()))
        return getattr(self._executor, "_max_workers", 1)

    def submit(self, run_id: int, point: Any) -> Future[Outcome]:
        settled: Future[Outcome] = Future()
        self._start(run_id, point, settled)
        return settled

    def close(self) -> None:
        with self._lock:
            self._closed = True
        for future in self._open.copy():
            future.cancel()
        if self._relief:
            self._relief.close()

    def _start(self, run_id: int, point: Any, settled: Future[Outcome]) -> None:
        if self._relief:
            future = self._relief.submit(run_id, point)
        else:
            try:
                future = self._executor.submit(*self._task(run_id, point))
            except Exception as error:
                future = Future()
                future.set_exception(error if isinstance(error, BrokenProcessPool) else _refusal(error))
        self._open.add(future)
        future.add_done_callback(partial(self._settle, run_id, point, settled))

    def _task(self, run_id: int, point: Any) -> tuple[Any, ...]:
        """Dask hangs if a worker cannot unpack its task. So the task is the unpacking, whose errors come back."""
        if not type(self._executor).__module__.startswith("distributed"):
            return (partial(simulate, self._evaluate, run_id, point),)
        import cloudpickle

        return pickle.loads, cloudpickle.dumps(_WhenUnpacked(self._evaluate, run_id, point))

    def _settle(self, run_id: int, point: Any, settled: Future[Outcome], future: Future[Outcome]) -> None:
        self._open.discard(future)
        try:
            try:
                settled.set_result(_outcome_of(future))
            except BrokenProcessPool:
                # The pool fails every run alike, so none is charged a retry.
                with self._lock:
                    if self._closed:
                        raise
                    self._relief = self._relief or self._replace_pool()
                    self._start(run_id, point, settled)
        except BaseException as error:
            settled.set_exception(error)

    def _replace_pool(self) -> Processes:
        self._say("A dead worker broke the process pool. Local processes take over its runs.")
        initializer = getattr(self._executor, "_initializer", None)
        return Processes(self._evaluate, initializer and partial(initializer, *self._executor._initargs))


class _WhenUnpacked:
    """Unpickles as the outcome of a run, by making it."""

    def __init__(self, *arguments: Any) -> None:
        self._arguments = arguments

    def __reduce__(self) -> tuple[Any, ...]:
        return simulate, self._arguments


def simulate(evaluate: Evaluator, run_id: int, point: Any) -> Outcome:
    """The task that an executor gets."""
    if not isinstance(evaluate.simulator, Command):
        return evaluate(run_id, point)
    guard = Processes(evaluate)  # ends the program if the executor's worker is killed
    try:
        return guard.submit(run_id, point).result()
    finally:
        guard.close()


def _outcome_of(future: Future[Outcome]) -> Outcome:
    if future.cancelled():
        return Outcome(message="The executor cancelled the run.", lost=True)
    error = future.exception()
    if error is None:
        return future.result()
    if isinstance(error, BrokenProcessPool | KeyboardInterrupt | SimulatorError):
        raise error
    if isinstance(error, _UNUSABLE):
        raise _refusal(error) from error
    return Outcome(message=describe(error), lost=True)


def _refusal(error: BaseException) -> SimulatorError:
    return SimulatorError(
        f"The executor cannot run the simulator ({describe(error)}). "
        "Install its modules and asktell where the workers run, or leave `executor` out to use local processes."
    )

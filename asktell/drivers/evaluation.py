"""One call of the simulator, wherever it runs, and what came of it."""

import pickle
import subprocess
import sys
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from asktell.drivers.command import Command, KilledError
from asktell.drivers.outcome import Expected, Outcome, outcome_of
from asktell.drivers.process_tree import was_killed
from asktell.errors import InputError, SimulatorError
from asktell.study.runs.seeds import seed_of

MESSAGE_LENGTH = 2000


@dataclass(frozen=True)
class Evaluator:
    """Calls the simulator and turns all that it returns or raises into plain data, which any executor can carry."""

    simulator: Callable[..., Any]
    expected: Expected
    study_seed: int | None = None  # if the simulator is stochastic, and takes a seed

    def __call__(self, run_id: int, point: Any) -> Outcome:
        simulator = self.simulator
        seed = {} if self.study_seed is None else {"seed": seed_of(self.study_seed, run_id)}
        try:
            if isinstance(simulator, Command):
                return simulator._make(point, run_id, self.expected, seed)
            return outcome_of(simulator(point, **seed), self.expected)
        except SimulatorError as error:
            return Outcome(message=_shorten(str(error)), lost=isinstance(error, KilledError))
        except (Exception, SystemExit) as error:
            lost = isinstance(error, subprocess.CalledProcessError) and was_killed(error.returncode)
            trace = "".join(traceback.format_tb(error.__traceback__)[1:])
            return Outcome(message=_shorten(describe(error)), trace=trace, lost=lost)


def describe(error: BaseException) -> str:
    return "".join(traceback.format_exception_only(error)).strip()


def pack(value: object) -> bytes:
    """`value` as bytes for another Python process, functions from a notebook or script included."""
    import cloudpickle

    try:
        return pickle.dumps((sys.path, cloudpickle.dumps(value)))
    except Exception as error:
        raise InputError(
            f"The simulator cannot be sent to another process ({describe(error)}). Open files, locks and connections "
            "inside the simulator, or run it in threads with `executor=ThreadPoolExecutor(n)`."
        ) from error


def unpack(parcel: bytes) -> Any:
    """The value that `pack` was given. Modules are looked for where the sender would look."""
    path, payload = pickle.loads(parcel)
    sys.path[:] = dict.fromkeys([*path, *sys.path])
    return pickle.loads(payload)


def _shorten(message: str) -> str:
    half = MESSAGE_LENGTH // 2
    if len(message) > MESSAGE_LENGTH:
        message = f"{message[:half]} [...] {message[-half:]}"
    return message.encode(errors="backslashreplace").decode()

"""One call of the simulator, wherever it runs, and what came of it."""

import math
import pickle
import sys
import traceback
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from asktell.drivers.command import Command, KilledError
from asktell.errors import InputError, SimulatorError

MESSAGE_LENGTH = 2000


@dataclass(frozen=True)
class Outcome:
    """The result `y`, one float per output, or None with a `message` that says why there is none.

    A `lost` run was ended from outside, which says nothing about its inputs.
    """

    y: list[float] | None = None
    message: str | None = None
    trace: str = ""
    lost: bool = False

    @property
    def succeeded(self) -> bool:
        return self.y is not None and any(map(math.isfinite, self.y))


@dataclass(frozen=True)
class Evaluator:
    """Calls the simulator and turns all that it returns or raises into plain data, which any executor can carry."""

    simulator: Callable[[Any], Any]
    outputs: tuple[str, ...] | None

    def __call__(self, run_id: int, point: Any) -> Outcome:
        simulator = self.simulator
        try:
            result = simulator._launch(point, run_id) if isinstance(simulator, Command) else simulator(point)
            return _outcome_of(result, self.outputs)
        except SimulatorError as error:
            return Outcome(message=_shorten(str(error)), lost=isinstance(error, KilledError))
        except (Exception, SystemExit) as error:
            return Outcome(
                message=_shorten(describe(error)), trace="".join(traceback.format_tb(error.__traceback__)[1:])
            )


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


def _outcome_of(result: Any, outputs: tuple[str, ...] | None) -> Outcome:
    if result is None:
        return Outcome(message="The simulator returned None.")
    lacking = []
    if isinstance(result, Mapping) or (outputs and hasattr(result, "keys") and outputs[0] in result):
        names = outputs or tuple(result)
        lacking = [name for name in names if name not in result]
        if len(lacking) == len(names) or (outputs is None and len(names) > 1):
            wanted = f"the outputs are {list(outputs)}" if outputs else "the study has one output, with no name"
            raise SimulatorError(f"The simulator returned {list(result.keys())}, but {wanted}.")
        y = [number for name in names for number in _numbers(result.get(name))]
    else:
        y = _numbers(result)
    expected = len(outputs) if outputs else 1
    if len(y) != expected:
        raise SimulatorError(f"The simulator returned {len(y)} numbers, but the study's `outputs` call for {expected}.")
    if not any(map(math.isfinite, y)):
        return Outcome(y, f"The simulator returned {', '.join(map(str, y))}.")
    return Outcome(y, f"The simulator gave no {', '.join(lacking)}." if lacking else None)


def _numbers(value: Any) -> list[float]:
    if hasattr(value, "tolist"):  # also takes tensors off their device and their graph
        value = value.tolist()
    if value is None:
        return [math.nan]
    if isinstance(value, list | tuple):
        return [number for item in value for number in _numbers(item)]
    if not hasattr(value, "__float__") or np.iscomplexobj(value):
        raise SimulatorError(f"The simulator returned {value!r}, which is not a real number.")
    return [float(value)]


def _shorten(message: str) -> str:
    half = MESSAGE_LENGTH // 2
    if len(message) > MESSAGE_LENGTH:
        message = f"{message[:half]} [...] {message[-half:]}"
    return message.encode(errors="backslashreplace").decode()

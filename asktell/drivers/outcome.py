"""What came of one run, in plain data that any executor can carry."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from asktell.errors import SimulatorError
from asktell.tables.names import RESULT_NAMES


@dataclass(frozen=True)
class Outcome:
    """The result `y`, one float per output, or None. A `message` says why there is none, or what is odd about it.

    A `lost` run was ended from outside, which says nothing about its inputs. The user is warned of a `doubtful` one.
    """

    y: list[float] | None = None
    message: str | None = None
    trace: str = ""
    lost: bool = False
    doubtful: bool = False

    @property
    def succeeded(self) -> bool:
        return self.y is not None and any(map(math.isfinite, self.y))


def outcome_of(result: Any, outputs: tuple[str, ...] | None, earlier: tuple[str, ...] = ()) -> Outcome:
    if result is None:
        return Outcome(message="The simulator returned None.")
    lacking = []
    if isinstance(result, Mapping) or (outputs and hasattr(result, "keys") and outputs[0] in result):
        general = [name for name in result if str(name).casefold() in RESULT_NAMES]
        names = outputs or tuple(general if len(general) == 1 else result)
        lacking = [name for name in names if name not in result]
        if len(lacking) == len(names) or (outputs is None and len(names) > 1):
            wanted = f"the outputs are {list(outputs)}" if outputs else "the study has one output, with no name"
            raise SimulatorError(f"The simulator returned {list(result.keys())}, but {wanted}.")
        y = [number for name in names for number in _numbers(result.get(name))]
    else:
        y = _numbers(result)
        if earlier and len(y) == len(earlier):
            return outcome_of(dict(zip(earlier, y, strict=True)), outputs)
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

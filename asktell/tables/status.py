"""What solvers, schedulers and people call the state of a run."""

import re
from typing import Literal

from asktell.tables.cells import Cells
from asktell.tables.names import key
from asktell.tables.sheet import Row

State = Literal["done", "failed", "pending", "cancelled", "retracted"]

_SPELLINGS: dict[State, str] = {
    "done": "done ok okay good valid normal success successful succeeded converged solved complete completed cd "
    "finished pass passed noerror noerrors true yes",
    "failed": "failed fail failure f error errors errored err exception fatal crash crashed abort aborted segfault "
    "diverged diverging divergence divergent blewup blowup unstable unconverged nonconverged notconverged "
    "nonconvergence noconvergence didnotconverge stalled maxiter maxiterations iterationlimit timeout timedout to "
    "timelimit walltime deadline outofmemory oom invalid infeasible unsuccessful notok bad nan false no",
    "pending": "pending pd running r run queued queue q waiting submitted scheduled started starting active "
    "inprogress held hold suspended requeued configuring completing new todo planned notrun notstarted unfinished "
    "incomplete",
    "cancelled": "cancelled canceled ca killed preempted interrupted stopped terminated skipped lost nodefail nf "
    "bootfail",
    "retracted": "retracted",
}
_STATES = {word: state for state, words in _SPELLINGS.items() for word in words.split()}
_FLAGS = ("converged", "success", "succeeded")  # columns of yes and no, or of 1 and 0
_ALARM = re.compile(r"\b(diverged|failed|fatal|aborted|not converged?)\b|^\W*error\s*[:!]", re.IGNORECASE)


def state_of(text: str) -> State | None:
    """The state that a word or a phrase such as "CANCELLED by 501" names; None if that is not clear."""
    words = re.findall(r"[^\W_]+", text.casefold())
    for length in range(min(len(words), 3), 0, -1):
        start = "".join(words[:length])
        if (state := _STATES.get(start)) and (length == len(words) or len(start) > 2 or start == "ok"):
            others = {_STATES.get(word) for word in words[length:] if len(word) > 3}
            return state if state == "failed" or others <= {None, state} else None
    return "failed" if _ALARM.search(text) else None


def sounds_alarm(line: str) -> bool:
    """Whether a line of a log says that the solver has given up."""
    return bool(_ALARM.search(line)) and not re.search(r"\b(0|no|none)\s+(\w+\s+)?failed", line, re.IGNORECASE)


class StatusColumn:
    """The column called `name`; failing that, one such as `State`, `solver_status` or `converged`."""

    def __init__(self, cells: Cells, name: str) -> None:
        self._cells, self._name, self._flag = cells, name, False
        for column, label in cells.spare.items() if name not in cells.columns else ():
            known = any(state_of(str(row.cells[column])) for row in cells.sheet.rows)
            if key(label) in _FLAGS or (known and key(label).endswith(("status", "state"))):
                cells.columns[name], self._flag = column, key(label) in _FLAGS
                break

    def text(self, row: Row) -> str:
        return self._cells.text(row, self._name).strip()

    def state(self, row: Row) -> State | None:
        text = self.text(row)
        if self._flag and text in ("0", "0.0", "1", "1.0"):
            return "done" if float(text) else "failed"
        return state_of(text)

    def describe(self, row: Row) -> str:
        return f"{self._cells.sheet.header.cells[self._cells.columns[self._name]]}: {self.text(row):.200}"

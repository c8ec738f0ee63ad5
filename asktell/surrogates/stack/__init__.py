"""The default surrogate: several GPs, weighted by how well they predict runs that they have not seen."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, ClassVar

from asktell.surrogates.base import Data, Posterior
from asktell.surrogates.gp import GP
from asktell.surrogates.gp.fitting import COLD_RUNS, restart_due, sample
from asktell.surrogates.stack.members import MEMBERS
from asktell.surrogates.stack.posterior import StackPosterior
from asktell.surrogates.treed.breaks import fit_if_broken

_ALL_MEMBERS_UP_TO = 450  # runs; past that, members qualify on a sample


@dataclass(frozen=True)
class Stack:
    """Stacked regression (Breiman 1996) of exact GPs on their leave-one-out residuals.

    Each time the data have grown enough, every member is reviewed from a cold start. In between, only those that were
    in contention are refitted. A treed GP joins them when the data show a break.
    """

    name: ClassVar[str] = "auto"

    def fit(self, data: Data) -> Posterior:
        n = len(data.y)
        if n < 4 or not data.y.any():
            return GP().fit(data)
        warm = data.warm if isinstance(data.warm, dict) else {}
        states, reviewed = dict(warm.get("members", {})), warm.get("reviewed", 0)
        names = [name for name in warm.get("contenders", ()) if name in MEMBERS]
        restart = not names or restart_due(n, reviewed)
        if restart:
            names, reviewed = list(MEMBERS), n
        if n > _ALL_MEMBERS_UP_TO:
            if restart:
                survey = sample(data, COLD_RUNS)
                names = StackPosterior(survey, _fit_members(survey, names, states, restart)).contenders()
            names, restart = names[: 3 if n <= 3000 else 1], False
        fitted = _fit_members(data, names, states, restart)
        stack = StackPosterior(data, fitted)
        state = {"reviewed": reviewed, "contenders": stack.contenders(), "members": states}
        if broken := fit_if_broken(replace(data, warm=warm.get("broken")), stack):
            unbroken, stack = stack, StackPosterior(data, fitted | {"treed": broken}, telling=broken.relevance > 0)
            stack.unbroken = unbroken if "treed" in stack.members else None
            state["broken"] = broken.state
        stack.state = state
        return stack


def _fit_members(data: Data, names: Iterable[str], states: dict[str, Any], restart: bool) -> dict[str, Posterior]:
    """The members that could be fitted, by name. Each starts from, and updates, its entry in `states`."""
    fitted = {}
    for name in names:
        with suppress(ArithmeticError):
            if member := MEMBERS[name].fit(replace(data, warm=states.get(name)), restart):
                fitted[name], states[name] = member, member.state
    if not fitted:
        raise ArithmeticError("no member of the stack could be fitted")
    return fitted

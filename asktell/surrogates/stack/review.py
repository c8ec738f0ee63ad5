"""Which members are worth fitting now, and which of those are worth cross-fitting.

Each time the data have grown enough, or have overturned the leading member, every member is reviewed from a cold start.
In between, only those that were in contention are refitted.
"""

import math
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from asktell.surrogates.base import Data, Posterior
from asktell.surrogates.compute import CORES_PAY_FROM, on_every_core
from asktell.surrogates.gp.fitting import COLD_RUNS, Fit, restart_due, sample
from asktell.surrogates.stack.members import MEMBERS
from asktell.surrogates.stack.posterior import IN_CONTENTION, StackPosterior, residuals_of
from asktell.surrogates.stack.sweeps import VOTES, SweptPosterior, is_swept
from asktell.waiting import counted

_ALL_MEMBERS_UP_TO = 450  # runs; past that, members qualify on a sample
_QUIET = 0.03  # a held-out error, over the results' spread, that leaves too little room for noise to be worth a model
_SOON = 1.08  # growth until the next review, after an upset and for as long as reviews bring new leaders
_SUITS = 1.1  # a special member's error, over that of the best general one


def stationary_stack(data: Data) -> StackPosterior:
    """The blend of the members, from the state of an earlier one in `data.warm`, which is a dict."""
    n, swept = len(data.y), is_swept(data)
    eligible = list(VOTES) if swept else [name for name in MEMBERS if name != "smooth"]
    most = len(eligible) if n <= _ALL_MEMBERS_UP_TO else 3 if n <= 3000 else 1
    states, reviewed = dict(data.warm.get("members", {})), data.warm.get("reviewed", 0)
    unsettled = bool(data.warm.get("unsettled"))
    due = restart_due(n, reviewed) or (unsettled and n >= _SOON * reviewed) or swept != data.warm.get("swept")
    fits = {} if due else _searched(data, [name for name in states if name in eligible], states, restart=False)
    upset = bool(fits) and next(iter(fits.values())).upset
    if review := upset or not fits:
        if n <= _ALL_MEMBERS_UP_TO:
            fits |= _searched(data, [name for name in eligible if name not in fits], states, restart=True)
        else:
            survey = sample(data, COLD_RUNS)
            surveyed = _searched(survey, eligible, states, restart=True)
            names = _blended(survey, surveyed, swept, review=True).contenders()[:most]
            fits = _searched(data, names, {name: surveyed[name].state for name in names}, restart=False)
    stack = _blended(data, fits, swept, review)
    kept = {name: fits[name].state for name in (list(fits) if swept else stack.contenders())[:most]}
    if review:
        reviewed, unsettled = n, upset or (unsettled and next(iter(stack.members)) not in states)
    stack.state = {"reviewed": reviewed, "unsettled": unsettled, "swept": swept, "members": kept}
    return stack


def _searched(data: Data, names: list[str], states: dict[str, Any], restart: bool) -> dict[str, Fit]:
    """The members whose hyperparameters could be found, each from its entry in `states`."""

    def fit(name: str) -> Fit | None:
        with suppress(ArithmeticError):
            return MEMBERS[name].fit(replace(data, warm=states.get(name)), restart)
        return None

    def fitted(names: list[str]) -> dict[str, Fit]:
        large = len(data.y) >= CORES_PAY_FROM
        found = on_every_core(fit, names, "model") if large else map(fit, counted(names, "model"))
        return {name: each for name, each in zip(names, found, strict=True) if each}

    if not restart:
        return fitted(names)
    fits = fitted([name for name in names if not MEMBERS[name].noisy])
    with suppress(ArithmeticError):
        if "plain" in fits and _error(fits["plain"].posterior) < _QUIET:
            return fits
    return fits | fitted([name for name in names if MEMBERS[name].noisy])


def _blended(data: Data, fits: dict[str, Fit], swept: bool, review: bool) -> StackPosterior:
    """Cross-fitting costs more than a fit, so it is spared the members that lose even with flattered residuals."""
    flattered = {}
    for name, fit in fits.items():
        with suppress(ArithmeticError):
            posterior = fit.posterior
            flattered[name] = _error(posterior), posterior.optimism
    usual = min((error for name, (error, _) in flattered.items() if MEMBERS[name].general), default=math.inf)
    fitted, best = {}, math.inf
    for name, (error, optimism) in sorted(flattered.items(), key=lambda item: item[1]):
        if swept:  # any member may be the right one, if it at least follows the runs
            worth = error < 3 * usual + 0.1
        else:
            suits = MEMBERS[name].general or MEMBERS[name].noisy or not review or error < _SUITS * usual
            worth = suits and error / optimism < IN_CONTENTION * best
        with suppress(ArithmeticError):
            if worth:
                fitted[name] = fits[name].cross_fitted()
                best = min(best, _error(fitted[name]))
    if not fitted:
        raise ArithmeticError("no member of the stack could be fitted")
    return SweptPosterior(data, fitted, fits) if swept else StackPosterior(data, fitted)


def _error(member: Posterior) -> float:
    return float(np.sqrt(np.square(residuals_of(member)).mean()))

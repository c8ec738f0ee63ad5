"""How good the surrogate is, judged by the runs that it was fitted to."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from asktell.analysis.accuracy import accuracy
from asktell.analysis.snapshot import Snapshot
from asktell.emulator import Emulator
from asktell.errors import NoDataError
from asktell.study import Settings, Table

FEWEST_RESULTS = 3
Z95 = 1.959964
_SURPRISES = 5
_REFITS = 7


class Surprise(NamedTuple):
    """A result, what the other runs predict for it, and the difference in standard deviations, `z`."""

    id: int
    output: str | None
    observed: float
    predicted: float
    z: float


class History(NamedTuple):
    """The relative error, (h,) or (h, k), that the first `runs` (h,) successful runs give."""

    runs: np.ndarray
    relative_error: np.ndarray


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """The surrogate's accuracy. With several outputs each figure is (k,), NaN for an output with under 3 results.

    Attributes:
        error: The estimated root mean square error over the space, in the output's units.
        relative_error: `error` over the response's standard deviation in the space; 1 while all results are equal.
        r2: 1 − `relative_error`², the share of the response's variance that the surrogate explains.
        coverage: The share of results inside the 95% interval predicted without them.
        validation: How results were held out, such as "leave-one-out".
        set_aside: The ids of the results that the fit treats as wrong. They stay in the study; `trust` overrules this.
        unexplored: A sentence for each way in which the runs never vary, such as an input that was held fixed.
        surprises: The five results furthest from their held-out predictions, the furthest first.
        ids: (n,) the successful runs.
        observed, predicted, std: (n,) or (n, k) their results, and the mean and standard deviation (noise included)
            predicted without them. All three are NaN for a result that is set aside.
    """

    error: Any
    relative_error: Any
    r2: Any
    coverage: Any
    validation: str
    set_aside: list[int]
    unexplored: list[str]
    surprises: list[Surprise] = field(repr=False)
    ids: np.ndarray = field(repr=False)
    observed: np.ndarray = field(repr=False)
    predicted: np.ndarray = field(repr=False)
    std: np.ndarray = field(repr=False)
    _earlier: Callable[[], list[tuple[int, Any]]] = field(repr=False)

    @cached_property
    def history(self) -> History:
        """The error against the number of runs. Its first use refits the surrogate up to seven times."""
        runs, errors = zip(*self._earlier(), (len(self.ids), self.relative_error), strict=True)
        return History(np.array(runs), np.array(errors))


def diagnose(snapshot: Snapshot) -> Diagnosis:
    settings, table = snapshot.settings, snapshot.table
    done = table.status == "done"
    observed = table.usable[done]
    judged = np.flatnonzero((~np.isnan(observed)).sum(0) >= FEWEST_RESULTS).tolist()
    if not judged:
        raise NoDataError(f"Cross-validation needs at least {FEWEST_RESULTS} results. Tell more runs first.")
    error, relative, coverage = np.full((3, observed.shape[1]), np.nan)
    predicted, std, z = np.full((3, *observed.shape), np.nan)
    for k in judged:
        found, scale, rows = accuracy(snapshot, k), snapshot.posterior(k).data.scale, ~np.isnan(observed[:, k])
        flat = np.ptp(observed[rows, k]) == 0
        error[k], relative[k] = (
            (0.0, 1.0) if flat or not found.spread else (scale * found.error, found.error / found.spread)
        )
        predicted[rows, k], std[rows, k] = observed[rows, k] - scale * found.residuals, scale * found.deviations
        z[rows, k] = found.residuals / found.deviations
        coverage[k] = np.mean(np.abs(z[rows, k]) <= Z95)

    ids, names = table.ids[done], settings.outputs or (None,)
    furthest = np.argsort(-np.abs(z), axis=None, kind="stable")[:_SURPRISES]  # NaN sorts last
    surprises = [
        Surprise(int(ids[i]), names[k], float(observed[i, k]), float(predicted[i, k]), float(z[i, k]))
        for i, k in zip(*np.unravel_index(furthest, z.shape), strict=True)
        if not np.isnan(z[i, k])
    ]

    def shaped(values: np.ndarray) -> Any:
        return values if len(names) > 1 else values[:, 0] if values.ndim == 2 else float(values[0])

    emulator = snapshot.emulator
    refit = partial(Emulator, settings, surrogate=emulator.surrogate, device=emulator.device)
    return Diagnosis(
        error=shaped(error),
        relative_error=shaped(relative),
        r2=shaped(1 - relative**2),
        coverage=shaped(coverage),
        validation=" and ".join(sorted({snapshot.posterior(k).validation for k in judged})),
        set_aside=table.ids[table.aside.any(1)].tolist(),
        unexplored=snapshot.unexplored(judged),
        surprises=surprises,
        ids=ids,
        observed=shaped(observed),
        predicted=shaped(predicted),
        std=shaped(std),
        _earlier=partial(_earlier_errors, settings, table, refit),
    )


def _earlier_errors(settings: Settings, table: Table, refit: Callable[..., Emulator]) -> list[tuple[int, Any]]:
    """The relative error of a few first parts of the study. They are refitted, as a study keeps no old models."""
    done = np.flatnonzero(table.status == "done")
    first = max(FEWEST_RESULTS + 2, settings.space.dimension + 2, len(done) // 16)
    counts = np.unique(np.geomspace(first, max(len(done), first), _REFITS + 1).round().astype(int))
    errors, warm = [], None
    for count in counts[counts < len(done)]:
        part = Snapshot(
            settings, Table(*(column[: done[count - 1] + 1] for column in table)), partial(refit, warm=warm)
        )
        try:
            errors.append((int(count), diagnose(part).relative_error))
        except NoDataError:
            continue
        warm = part.emulator.state
    return errors

"""How good the surrogate is, judged by the runs that it was fitted to."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from asktell.analysis import diagnosis_table
from asktell.analysis.accuracy import accuracy
from asktell.analysis.advice import suggestions
from asktell.analysis.cautions import on_failures, on_left_out
from asktell.analysis.figures import runs_text
from asktell.analysis.held_out import HeldOutResults, Scores, held_out, scores
from asktell.analysis.levels import Level, levels
from asktell.analysis.snapshot import FEWEST_RESULTS, Snapshot
from asktell.emulation.gradients import errors_in
from asktell.errors import NoDataError
from asktell.waiting import showing

_SURPRISES = 5
_REFITS = 5
_EARLY_RUNS = 64, 512, 4096  # the refits of a large study; a limit on time


class Surprise(NamedTuple):
    """A result, what the other runs predict for it, and the difference in standard deviations, `z`.

    For a field the two values are those at its worst node, and `z` is the root mean square over its nodes.
    """

    id: int
    output: str | None
    observed: float
    predicted: float
    z: float


class History(NamedTuple):
    """The relative error, (h,) or (h, k), that the first `runs` (h,) successful runs give."""

    runs: np.ndarray
    relative_error: np.ndarray


@dataclass(frozen=True, eq=False, repr=False)
class Diagnosis:
    """The surrogate's accuracy. With several outputs each figure is (k,), NaN for an output with under 3 results.

    Attributes:
        error: The estimated root mean square error of the mean response over the space, in the output's units. With
            `log=True` it is that of the logarithm, so 0.04 means 4%; and so are `noise` and the next two.
        relative_error: `error` over the response's standard deviation in the space; 1 while all results are equal.
        r2: 1 − relative_error², the share of the response's variance that the surrogate explains.
        coverage: The share of results inside the 95% interval predicted without them.
        validation: How results were held out, such as "leave-one-out".
        set_aside: The ids of the results that the fit treats as wrong. They stay in the study; `trust` overrules this.
        unexplored: A sentence for each way in which the runs never vary, such as an input that was held fixed.
        surprises: The five results furthest from their held-out predictions, the furthest first.
        ids: (n,) the successful runs.
        noise: The root mean square of a run's noise over the space, in the same units as `error`.
        left_out: The share of the space where runs fail, which `error` and `noise` do not cover.
        observed, predicted, std, z: Shaped like `Designer.y`, their results; the mean and standard deviation (noise
            included) predicted without them; and the difference in standard deviations. NaN for a result set aside.

    For a field, `error` and the response's standard deviation are root mean squares over its nodes too.
    """

    error: Any
    relative_error: Any
    r2: Any
    coverage: Any
    validation: str
    set_aside: list[int]
    unexplored: list[str]
    surprises: list[Surprise]
    ids: np.ndarray
    noise: Any
    left_out: Any
    _snapshot: Snapshot
    _scores: list[Scores]

    observed = property(lambda self: self._arranged("observed"))
    predicted = property(lambda self: self._arranged("predicted"))
    std = property(lambda self: self._arranged("std"))
    z = property(lambda self: self._arranged("z"))

    @cached_property
    def _held_out(self) -> list[HeldOutResults]:
        return [held_out(self._snapshot, k) for k in range(len(self._scores))]

    def _arranged(self, name: str) -> Any:
        return self._snapshot.settings.arranged([getattr(each, name) for each in self._held_out])

    @property
    def error_along(self) -> dict[str, np.ndarray]:
        """By the name of each field, its root mean square held-out residual at every node."""
        fields, pairs = self._snapshot.settings.fields, zip(self._snapshot.outputs, self._scores, strict=True)
        return {name: each.along for name, each in pairs if name in fields}

    @property
    def gradient_error(self) -> np.ndarray:
        """(d,) or (k, d): the told derivatives' inferred error over their size, as root mean squares; else NaN."""
        errors = [errors_in(posterior, self._snapshot.table) for posterior in self._snapshot.emulator.posteriors]
        return errors[0] if len(errors) == 1 else np.array(errors)

    def __repr__(self) -> str:
        return "\n".join(diagnosis_table.lines(self))

    @property
    def notes(self) -> list[str]:
        """A sentence for each part of the space, each output and any runs that the figures leave out."""
        snapshot, notes = self._snapshot, list[str]()
        for k, name in enumerate(snapshot.outputs):
            notes += [f"{name} has too few results."] if np.isnan(np.ravel(self.error)[k]) else self._on_failures(k)
        if self.set_aside:
            notes.append(f"Outliers, set aside from the fit: {runs_text(self.set_aside)}.")
        return list(dict.fromkeys(notes))

    def _on_failures(self, k: int) -> list[str]:
        subject = f"The error of {self._snapshot.outputs[k]}"
        return on_left_out(subject, np.ravel(self.left_out)[k]) or on_failures(self._snapshot, [k])

    @cached_property
    def suggestions(self) -> list[str]:
        """A sentence for each output that `log=True` or `noise="stochastic"` would help, or whose gradient is amiss.

        Its first use may refit.
        """
        return [each for sentences in self._advice for each in sentences]

    @cached_property
    def _advice(self) -> list[list[str]]:
        noises = np.atleast_1d(self.noise)
        return [suggestions(self._snapshot, k, runs, noises[k]) for k, runs in enumerate(self._scores)]

    @cached_property
    def levels(self) -> dict[Any, Level]:
        """By level of a `Fidelity`, what it has cost and what it has given. Its first use refits without each."""
        return levels(self._snapshot, self.relative_error, lambda part: diagnose(part).relative_error)

    @cached_property
    def history(self) -> History:
        """The error against the number of runs. Its first use refits the surrogate up to five times."""
        runs, errors = zip(*_earlier_errors(self._snapshot), (len(self.ids), self.relative_error), strict=True)
        return History(np.array(runs), np.array(errors))


@showing("Estimating the error")
def diagnose(snapshot: Snapshot) -> Diagnosis:
    settings, table = snapshot.settings, snapshot.table
    done = table.status == "done"
    ids, current, names = table.ids[done], table.current[done], settings.outputs or (None,)
    judged = [k for k in range(len(names)) if snapshot.has_result(k).sum() >= FEWEST_RESULTS]
    if not judged:
        raise NoDataError(f"Cross-validation needs at least {FEWEST_RESULTS} results. Tell more runs first.")
    error, relative, coverage, noise, left_out = np.full((5, len(names)), np.nan)
    runs = [scores(snapshot, k) for k in range(len(names))]
    unexplored = snapshot.unexplored(judged)
    for k in judged:
        found, rows = accuracy(snapshot, k), snapshot.has_result(k)[done]
        equal = len(set(table.results[snapshot.has_result(k), k])) == 1
        flat = equal or not (found.spread or settings.stochastic[k])  # equal averages may hide any noise
        if found.gappy:
            unexplored.append(
                f"In part of the space no run has all of {snapshot.outputs[k]}, and most of the error is there."
            )
        scale = snapshot.posterior(k).data.scale
        error[k], noise[k] = (0.0, 0.0) if flat else (scale * found.error, scale * found.noise)
        relative[k] = 1.0 if flat or not found.spread else found.error / found.spread
        left_out[k] = found.left_out
        coverage[k] = runs[k].covered[rows & current if (rows & current).sum() >= FEWEST_RESULTS else rows].mean()

    z = np.column_stack([each.z for each in runs])
    furthest = np.argsort(-np.abs(z) * np.where(current, 1, np.nan)[:, None], axis=None, kind="stable")[:_SURPRISES]
    surprises = [
        Surprise(int(ids[i]), names[k], float(runs[k].observed[i]), float(runs[k].predicted[i]), float(z[i, k]))
        for i, k in zip(*np.unravel_index(furthest, z.shape), strict=True)
        if current[i] and not np.isnan(z[i, k])
    ]

    def shaped(values: np.ndarray) -> Any:
        return values if len(names) > 1 else float(values[0])

    return Diagnosis(
        error=shaped(error),
        relative_error=shaped(relative),
        r2=shaped(1 - relative**2),
        coverage=shaped(coverage),
        validation=" and ".join(sorted({snapshot.posterior(k).validation for k in judged} - {""})),
        set_aside=table.ids[table.aside.any(1)].tolist(),
        unexplored=unexplored,
        surprises=surprises,
        ids=ids,
        _snapshot=snapshot,
        _scores=runs,
        noise=shaped(noise),
        left_out=shaped(left_out),
    )


@showing("Refitting to fewer runs")
def _earlier_errors(snapshot: Snapshot) -> list[tuple[int, Any]]:
    """The relative error of a few first parts of the study. They are refitted, as a study keeps no old models."""
    table = snapshot.table
    done = np.flatnonzero(table.status == "done")
    first = max(FEWEST_RESULTS + 2, table.settings.space.dimension + 2, len(done) // 16)
    counts = np.unique(np.geomspace(first, max(len(done), first), _REFITS + 1).round().astype(int))
    if snapshot.emulator.is_approximate:
        counts = np.array(_EARLY_RUNS)
    errors, warm = [], None
    for count in counts[counts < len(done)]:
        part = snapshot.refitted(table.only(slice(done[count - 1] + 1)), warm)
        try:
            errors.append((int(count), diagnose(part).relative_error))
        except NoDataError:
            continue
        warm = part.emulator.state
    return errors

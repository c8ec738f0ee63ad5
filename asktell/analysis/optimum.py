"""The best choice of the ranges, by the surrogate's mean or quantile over the distributions."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from asktell.analysis.answer import Answer
from asktell.analysis.cautions import cautions, left_out, on_guesses, on_left_out
from asktell.analysis.figures import rounded, two_digits
from asktell.analysis.snapshot import Snapshot
from asktell.criteria import EI, Robust
from asktell.errors import DataWarning
from asktell.inference.robust import Estimate
from asktell.inference.scores import resampled
from asktell.surrogates.core.compute import computing
from asktell.surrogates.response import Response
from asktell.waiting import showing

_POINTS, _DRAWS = 256, 1000  # for the error of the value
_NOTABLE = 1e-3  # a share that is worth a note


@dataclass(frozen=True, eq=False, repr=False)
class Optimum(Answer):
    """In the user's units.

    Attributes:
        x: By name, the best value of each input that is chosen. Distributions and a fidelity are left out.
        value: The output's mean or quantile there.
        std: The standard deviation of `value`, for the surrogate's error.
        margin: How much worse `value` is than if the bounds made no allowance for that error.
        feasible: Whether `x` keeps the bounds. If no choice does, it is the one that comes nearest.
        risks: By the name of each bounded output, the probability that it is out of bounds at `x`.
        notes: Reasons, in words, to read it with care.
    """

    x: dict[str, Any]
    value: float
    std: float
    margin: float
    feasible: bool
    risks: dict[str, float]
    notes: tuple[str, ...]
    _title: str

    def _table(self) -> tuple[str, list[str], list[list[Any]]]:
        risks = [[f"probability that {name} is out of bounds", f"{risk:.3g}"] for name, risk in self.risks.items()]
        title = f"{self._title}: {rounded(self.value, self.std)} ± {two_digits(self.std)}"
        return title, ["input", "value"], [*map(list, self.x.items()), *risks]


def optimum(snapshot: Snapshot, **arguments: Any) -> Optimum:
    """For the `arguments` of `Robust`. If all are None, they are those of a criterion that seeks an optimum."""
    aim = vars(snapshot.criterion) if isinstance(snapshot.criterion, Robust | EI) else {}
    question = Robust(**{name: value for name, value in arguments.items() if value is not None} or aim)
    settings, space, rng = snapshot.settings, snapshot.settings.space, snapshot.rng()
    used = question.outputs_used(settings)
    for k in used:
        snapshot.judged(k, "An optimum")
    works = snapshot.success(used).works
    problem = question.problem(settings, snapshot.emulator.responses, rng, works)
    with computing(snapshot.emulator.size), showing("Searching for the optimum"):
        best, margin = problem.solved(snapshot.table.X[snapshot.has_result(used[0])])
        whole = problem.objective.at(best.X, problem.objective.whole)
        value, std = float(whole.value[0]), std_of(whole, problem.objective.response, rng)
        risks = [float(limit.risks(best.X)[0]) for limit in problem.limits]

    cases = space.from_unit(whole.U[0, resampled(np.log(whole.weights[0] + 1e-300), _POINTS, rng)])
    failures = on_left_out("The search", left_out(works(problem.search.as_choices(snapshot.region))))
    notes = list(cautions(snapshot, used, failures + on_guesses(snapshot, used, cases, "of the cases at this choice")))
    if aim.get("subject_to") and not question.subject_to:
        notes.append("The criterion's bounds are left out of this question. With no arguments it would have them.")
    if (ruled_out := whole.ruled_out[0]) > _NOTABLE:
        notes.append(
            f"The constraints rule out {ruled_out:.1%} of the distributions here, and that part does not count."
        )
    if margin > _NOTABLE * abs(value):
        notes.append(
            f"It is {two_digits(margin)} {'lower' if question.maximize else 'higher'} than the surrogate's mean would "
            "allow, as a margin for the surrogate's own error in the bounds. More runs can win that back."
        )
    if question.risk is None and any(limit.is_random for limit in problem.limits):
        notes.append("With no risk given, a bound may be broken up to half of the time.")
    if not (feasible := not best.violation[0] and max(risks, default=0) <= (question.risk or 1)):
        allowance = ", once the surrogate's own error is allowed for" * problem.sure
        notes.append(
            f"No choice is known to keep the bounds{allowance}, so this is the one that comes nearest. Loosen them or "
            "the risk, or make more runs, by criteria.Robust or --aim."
        )
        warnings.warn(notes[-1], DataWarning, stacklevel=3)
    statistic = f"{100 * question.quantile:g}% quantile of " if question.quantile else "mean of "
    title = "The highest " if question.maximize else "The lowest "
    title += statistic * problem.objective.is_random + snapshot.label(used[0])
    x = {name: v for (name, v), free in zip(space.as_dict(best.X[0]).items(), problem.search.free, strict=True) if free}
    by_name = dict(zip(question.subject_to or (), risks, strict=True))
    return Optimum(
        x, -value if question.maximize else value, std, float(margin), feasible, by_name, tuple(notes), title
    )


def std_of(found: Estimate, response: Response, rng: np.random.Generator) -> float:
    """That of a weighted mean of the surrogate's errors, at the points on which the estimate rests."""
    if len(found.parts[0]) == 1:
        return float(found.std[0])
    rows, counts = np.unique(resampled(np.log(found.parts[0] + 1e-300), _POINTS, rng), return_counts=True)
    U = response.data.X.new_tensor(found.U[0, rows])
    errors = (response.errors(U, _DRAWS, rng) / response.variance(U).sqrt())[..., 0].cpu().numpy()
    return float(np.std(errors @ (found.stds[0, rows] * counts / _POINTS)))

"""The best trade-offs between several outputs: among the runs, and as the surrogate predicts them."""

from dataclasses import dataclass
from typing import Any

import moocore
import numpy as np

from asktell.analysis.answer import Answer
from asktell.analysis.cautions import cautions, left_out, on_left_out
from asktell.analysis.figures import rounded, two_digits
from asktell.analysis.optimum import std_of
from asktell.analysis.plots import require_matplotlib
from asktell.analysis.snapshot import Snapshot
from asktell.criteria import Pareto
from asktell.emulation.means import with_fitted_means
from asktell.emulation.predictor import Predictor
from asktell.errors import InputError
from asktell.inference.robust import Statistic
from asktell.prediction import Prediction
from asktell.study import Run
from asktell.surrogates.core.compute import computing
from asktell.waiting import showing

_DOUBTFUL = 0.05  # a chance of breaking a bound
_SHOWN = 12  # rows of each kind in the table


@dataclass(frozen=True, eq=False, repr=False)
class Front(Answer):
    """The points that no other beats in every objective, in order of the first objective from its best.

    Attributes:
        names: The k objectives.
        runs: Those not dominated, of the runs within the bounds. A stochastic output goes by its fitted mean.
            There are none if anything is random, as no run shows a mean or a quantile.
        X: (m, d) up to 200 points of the front that the surrogate predicts, within the bounds and the reference.
            Any distribution is at its median.
        y, std: (m, k) the predicted objectives there, and their standard deviations, in the user's units.
        bounded: By the name of each bounded number, its `Prediction` at `X`.
        risks: By the name of each bounded output, (m,) the probability that it is out of bounds, for the distributions
            and the surrogate's error together.
        notes: Reasons, in words, to read it with care.
    """

    names: tuple[str, ...]
    runs: list[Run]
    X: np.ndarray
    y: np.ndarray
    std: np.ndarray
    bounded: dict[str, Prediction]
    risks: dict[str, np.ndarray]
    notes: tuple[str, ...]
    _snapshot: Snapshot
    _question: Pareto
    _results: np.ndarray  # (runs of the table, k), NaN where there is none
    _meets: np.ndarray
    _rows: np.ndarray

    @property
    def _doubtful(self) -> np.ndarray:
        """(m,) which points may well break a bound."""
        return np.max([np.zeros(len(self.X)), *self.risks.values()], 0) > max(self._question.risk or 0, _DOUBTFUL)

    def plot(self) -> Any:
        """A Matplotlib figure of the runs and the predicted front, with a panel for each pair of objectives."""
        require_matplotlib("plot()")
        from asktell.analysis.plots import canvas

        return canvas.shown_figure(self._panels(), "")

    def _panels(self) -> Any:
        from asktell.analysis.plots import fronts

        best, objectives = np.isin(np.arange(len(self._results)), self._rows), dict(self._question.objectives)
        return fronts.rows(
            self._snapshot,
            fronts.Points(objectives, self._results, self._meets, best, self.y, self.std, self._doubtful),
        )

    def _table(self) -> tuple[str, list[str], list[list[Any]]]:
        space, table, outputs = self._snapshot.settings.space, self._snapshot.table, self._snapshot.outputs
        shown = [name for name in self.bounded if name not in self.names]
        columns, rows = [outputs.index(name) for name in shown], []
        chosen = np.array(space.names)[~space.region.weighted].tolist()
        for row in self._rows[_evenly(len(self._rows))]:
            results = [*self._results[row].tolist(), *table.y[row, columns].tolist(), *[""] * len(self.risks)]
            rows.append([f"run {table.ids[row]}", *results, *map(space.as_dict(table.X[row]).get, chosen)])
        for i in _evenly(len(self.X)):
            pairs = np.column_stack(
                [[self.y[i], self.std[i]], *(np.array(self.bounded[name])[:, i] for name in shown)]
            ).T
            values = [f"{rounded(y, std)} ± {two_digits(std)}" for y, std in pairs]
            values += [f"{risks[i]:.2g}" if risks[i] > 1e-12 else "0" for risks in self.risks.values()]
            rows.append(["predicted", *values, *map(space.as_dict(self.X[i]).get, chosen)])
        title = f"The Pareto front: {len(self.runs)} runs that are not dominated, and {len(self.X)} predicted points"
        title += f" (up to {_SHOWN} of each are shown)" * (max(len(self.runs), len(self.X)) > _SHOWN)
        objectives = [f"{name} ({way})" for name, way in self._question.objectives.items()]
        return title, ["", *objectives, *shown, *(f"P({name} out of bounds)" for name in self.risks), *chosen], rows


def _evenly(count: int) -> np.ndarray:
    return np.linspace(0, count - 1, min(count, _SHOWN)).round().astype(int)


def front_of(snapshot: Snapshot, objectives: Any = None, **options: Any) -> Front:
    """For the arguments of `Pareto`. Without `objectives`, they and whatever else is not given are the criterion's."""
    if objectives is None:
        if not isinstance(aim := snapshot.criterion, Pareto):
            raise InputError(
                "The study's criterion is not Pareto, so name the objectives: pareto({'drag': 'min', 'lift': 'max'}), "
                "or --min and --max. The answer has a plot() too."
            )
        objectives = aim.objectives
        options = vars(aim) | {name: value for name, value in options.items() if value is not None}
    question, settings = Pareto(**options | {"objectives": objectives}), snapshot.settings
    used, rng = question.outputs_used(settings), snapshot.rng()
    columns, bounds = (
        used[: len(objectives)],
        dict(zip(used[len(objectives) :], (question.subject_to or {}).values(), strict=True)),
    )
    for k in used:
        snapshot.judged(k, "A Pareto front")
    tradeoff = question.tradeoff(settings, snapshot.emulator.responses, rng, snapshot.success(used).works)
    search, limits = tradeoff.problem.search, tradeoff.problem.limits
    signs = np.array([each.sign for each in tradeoff.objectives])

    table = with_fitted_means(snapshot.table, snapshot.emulator, used)
    results = np.where(table.current[:, None] & (not tradeoff.is_random), table.usable[:, columns], np.nan)
    rows = np.flatnonzero(meets := table.within(bounds) & ~np.isnan(results).any(1))
    losses = results[rows] * signs
    if len(rows):
        kept = np.flatnonzero(moocore.is_nondominated(losses, keep_weakly=True))
        rows = rows[kept[losses[kept, 0].argsort(kind="stable")]]

    with computing(snapshot.emulator.size), showing("Searching for the front"):
        X = tradeoff.front(table.X[snapshot.has_result(used[0]) if tradeoff.is_random else rows])
        risks = np.reshape([limit.risks(X, std=True) for limit in limits if len(X)], (len(limits), len(X)))
        safe = np.all(risks <= (question.risk or np.inf), axis=0)
        X, risks = X[safe], risks[:, safe]
        y, std = np.stack([_moments(each, X, rng) for each in tradeoff.objectives], -1)
    numbers = [k for k in bounds if not settings.kinds[k].shape]
    bounded = {snapshot.outputs[k]: Predictor(snapshot.emulator, X, [k]).prediction(noise=False) for k in numbers}

    works = search.allowed(search.as_choices(snapshot.region))
    notes = list(cautions(snapshot, used, on_left_out("The search", left_out(works))))
    if question.risk is None and (broken := (1 - (1 - risks).prod(0)).sum()) >= 0.5:
        notes.append(
            "With no risk given, a bound may be broken up to half of the time."
            if any(limit.is_random for limit in limits)
            else f"By the surrogate's error, about {broken:.0f} of the points break a bound. A risk keeps a margin."
        )
    if not len(rows) and not tradeoff.is_random:
        notes.append(
            "Only predicted points are shown, as every run lacks an objective, is out of bounds, or lies outside the "
            "present ranges and fixed values of the inputs."
        )
    notes += ["The surrogate finds no point within the bounds and the reference."] * (not len(X))
    runs = snapshot.runs(table.ids[rows].tolist())
    by_name = dict(zip(question.subject_to or (), risks, strict=True))
    return Front(
        tuple(objectives), runs, X, y, std, bounded, by_name, tuple(notes), snapshot, question, results, meets, rows
    )


def _moments(objective: Statistic, X: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """(2, m) its value and standard deviation. The errors of its points cancel about as at the middle choice."""
    if not len(X):
        return np.zeros((2, 0))
    middle = objective.at(X[[len(X) // 2]])
    cancelled = std_of(middle, objective.response, rng) / middle.std[0]
    return np.array(
        [objective.sign * objective.at(X, objective.whole, std=False).value, cancelled * objective.at(X).std]
    )

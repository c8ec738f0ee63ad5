"""The façade: holds a study and its model, and passes work on."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from asktell.engine import Engine, check
from asktell.errors import InputError
from asktell.prediction import Prediction
from asktell.space import Design, Space
from asktell.study import Output, Run, Settings, Study

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame

    from asktell.analysis.calibration import Calibrated
    from asktell.analysis.diagnostics import Diagnosis
    from asktell.analysis.optimum import Optimum
    from asktell.analysis.pareto import Front
    from asktell.analysis.partition import Leaf
    from asktell.analysis.probability import Chance
    from asktell.analysis.propagation import Distribution
    from asktell.analysis.sensitivity import Sensitivity

At = Mapping[str, Any] | None


class Designer:
    """Chooses a simulator's next runs by sequential design, and predicts it with a Gaussian process surrogate.

    Args:
        space: A list of `(low, high)`; a dict from name to `(low, high)`, `Real`, `Integer`, `Choice`, `Fidelity` or a
            SciPy distribution; or a `Space`.
        criterion: The acquisition function: a name, an object from `asktell.criteria`, or your own.
        surrogate: "auto", "gp", "treed", "ensemble", "bart", an object from `asktell.surrogates`, or your own.
        initial: How many space-filling runs come first (3d, at least 5), or a design such as `Sobol(16)`.
        candidates: An (m, d) table of the only points that can be run; or `Sobol()` or `SlicedFactorial()`, for a pool
            that grows along that sequence by five points a run.
        outputs: Names for several outputs; a dict from name to weight, `Output`, `Field` or `Formula`; or one
            `Output` or `Field`.
        noise: "auto"; "stochastic" if each run is a random draw; 0 to interpolate; or a known standard deviation in the
            output's units. Or one of those for each output.
        seed: The same seed and history give the same points.
        device: Where torch computes.
        path: A folder that keeps the study, which is resumed if it exists. Without it the study lives in memory.
    """

    def __init__(
        self,
        space: Any,
        *,
        criterion: Any = "auto",
        surrogate: Any = "auto",
        initial: int | Design | None = None,
        candidates: Any = None,
        outputs: str | Sequence[str] | Mapping[str, float | Output] | Output | None = None,
        noise: Any = "auto",
        seed: int | None = None,
        device: Any = "cpu",
        path: str | os.PathLike[str] | None = None,
    ) -> None:
        settings = Settings.parse(
            space,
            criterion=criterion,
            surrogate=surrogate,
            initial=initial,
            candidates=candidates,
            outputs=outputs,
            noise=noise,
            seed=seed,
        )
        check(settings, device)
        self._hold(Study.create(settings, path), device)

    @classmethod
    def open(
        cls,
        path: str | os.PathLike[str],
        *,
        criterion: Any = None,
        surrogate: Any = None,
        constraints: Sequence[Callable[..., Any]] | None = None,
        device: Any = "cpu",
    ) -> Designer:
        """The study stored in `path`. Pass again whichever of its parts were your own code."""
        designer = cls.__new__(cls)
        designer._hold(Study.open(path, criterion=criterion, surrogate=surrogate, constraints=constraints), device)
        if (criterion, surrogate, device) != (None, None, "cpu"):
            check(designer._study.settings, device)
        return designer

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the study to a new folder, and keep it there from now on."""
        self._study.save(path)

    def amend(self, space: Any = None, *, fill: Mapping[str, Any] | None = None, **settings: Any) -> None:
        """Change the study in place. Every run stays, under its id, and pending runs can still be told.

        Args:
            space: Every input, as the constructor takes them. One value in place of a range holds that input fixed.
                Only a `Space` replaces the constraints.
            fill: For each new input, the value that it had in the runs so far.
            **settings: `criterion`, `surrogate`, `initial`, `candidates`, `outputs`, `noise` or `seed`, as the
                constructor takes them. Those left out stay as they are.
        """
        self._engine.amend(space, fill, settings)

    def export(self, path: str | os.PathLike[str]) -> None:
        """Write the surrogate, in the user's units, for use in other programs.

        `wing.onnx` maps (m, d) doubles `X` to `mean` and `std`, shaped as `predict` gives them. `wing.c` has
        `void wing_predict(const double *x, double *mean)`. A choice of text goes by its place in the list, from 0.
        """
        self._engine.export(path)

    def ask(self, n: int = 1, *, level: Any = None, at: At = None) -> np.ndarray:
        """(n, d) new points in the user's units, pending until told or cancelled. Only a stochastic study repeats one.

        With a `Fidelity`, each run's level is chosen by its worth for its cost, unless a `level` is given.
        `at` has, by name, a value, a `(low, high)` or a distribution that stands in for an input, for this call alone.
        The questions take it too. Nothing is stored, and nothing is fitted again.
        """
        runs = self.ask_runs(n, level=level, at=at)
        return np.array([run.x for run in runs]).reshape(n, len(runs[0].x) if runs else self.space.dimension)

    def ask_runs(self, n: int = 1, *, level: Any = None, at: At = None) -> list[Run]:
        """Like `ask`, but as runs, whose ids `tell_run` takes."""
        return self._engine.ask(n, level=level, at=at)

    def tell(self, X: Any, y: Any, *, noise: Any = None, replicate: bool = False, gradient: Any = None) -> None:
        """Record results `y`, (n,) or (n, k), at the (n, d) points `X`; NaN, infinity or None marks a failed run.

        A field's results are (n, *shape), with NaN for what is missing, or a list with an entry for each run; a curve's
        entry may be `(t, values)`, at its own coordinates. Beside other outputs, all go in a dict by name.

        `noise` is each result's known standard deviation. A result that the study already has changes nothing, unless
        `replicate` says that it comes from a new run, or the study is stochastic.

        `gradient` has the results' derivatives in the user's units, (n, d) or (n, k, d), with NaN for those not known.
        """
        self._study.tell(X, y, noise=noise, replicate=replicate, gradient=gradient)

    def tell_run(
        self, id: int, y: Any, *, noise: Any = None, message: str | None = None, x: Any = None, gradient: Any = None
    ) -> None:
        """Record the result of run `id`, with a `message` such as why it failed.

        If the solver had to move the point, `x` is where it ran: (d,), or a dict of the inputs that changed.
        `gradient` is (d,) or (k, d), as in `tell`. It may also be added later, by telling the same result again.
        """
        self._study.tell_run(id, y, noise=noise, message=message, x=x, gradient=gradient)

    def cancel(self, id: int) -> None:
        """Give up on a pending run. This says nothing about its inputs, and a late result is still accepted."""
        self._study.cancel(id)

    def retract(self, id: int) -> None:
        """Withdraw a wrong result. `tell_run` can then replace it."""
        self._study.retract(id)

    def trust(self, id: int) -> None:
        """Declare that a result is right, so that it is never set aside as an outlier."""
        self._study.trust(id)

    def expire(self, older_than: float | timedelta) -> list[Run]:
        """Cancel, and return, the runs that have been pending for longer than `older_than` (seconds)."""
        return self._study.expire(older_than)

    @property
    def space(self) -> Space:
        """The inputs and their constraints."""
        self._study.refresh()
        return self._study.settings.space

    @property
    def outputs(self) -> tuple[str, ...] | None:
        """The outputs' names, if they have any, in the order of `predict`. Formulas are among them."""
        self._study.refresh()
        return self._study.settings.with_formulas.outputs

    @property
    def path(self) -> Path | None:
        """The study's folder, or None if it lives in memory."""
        return self._study.path

    @property
    def X(self) -> np.ndarray:
        """(n, d) inputs of the successful runs, by id."""
        table = self._study.table()
        return table.X[table.status == "done"]

    @property
    def y(self) -> Any:
        """Their results, NaN where lacking: (n,) or (n, k); (n, *shape) for a field; beside a field, a dict by name.

        They are as `tell` takes them, so no formula is among them.
        """
        table = self._study.table()
        return table.settings.arranged([table.values(k, table.status == "done") for k in range(table.y.shape[1])])

    @property
    def runs(self) -> list[Run]:
        """Every run, by id."""
        return list(self._study.runs)

    @property
    def pending(self) -> list[Run]:
        """The runs that await a result."""
        return [run for run in self._study.runs if run.status == "pending"]

    @property
    def best(self) -> Run | None:
        """The run with the lowest result of the first output, or None. It follows the options of `EI`.

        For a stochastic output it is a typical run at the point whose fitted mean is lowest, here and in `best_of`.
        """
        return self._engine.adviser.best()

    def best_of(self, output: str | None = None, *, maximize: bool = False) -> Run | None:
        """The run with the lowest or highest result of an output, whatever the criterion; None if it has no result."""
        return self._engine.best(output, maximize)

    def predict(self, X: Any, output: str | None = None, *, noise: bool = False) -> Prediction:
        """The mean and standard deviation at (m, d) points, of one `output` or of all. Outside the bounds it warns.

        They are those of the mean response; with `noise`, those of the result of a new run.
        Points that leave out a `Fidelity` are at its finest level, here and in the other methods that take points.
        """
        return self._engine.predictor(X, output, "predict").prediction(_flag(noise))

    def mean(self, X: Any, output: str | None = None) -> Any:
        """`predict(X, output).mean`, without the cost of `std`."""
        return self._engine.predictor(X, output, "mean").mean()

    def sample(
        self, X: Any, count: int, output: str | None = None, *, seed: int | None = None, noise: bool = False
    ) -> Any:
        """(count, m, *shape) joint draws of the mean response or, with `noise`, of a new run at each point.

        The same `seed`, by default the study's, gives the same draws. Several outputs are arranged as in `predict`.
        """
        return self._engine.predictor(X, output, "sample").sample(count, seed, _flag(noise))

    def success(self, X: Any) -> np.ndarray:
        """(m,) the probability that a run at each of (m, d) points gives a result, learnt from the finished runs."""
        X = self.space.parse_places(X)
        return self._engine.adviser.success(X)

    def gradient(self, X: Any, output: str | None = None) -> Any:
        """Gradient of the mean in the user's units: shaped like it, with a last axis of d. NaN along a `Choice`."""
        return self._engine.predictor(X, output, "gradient").gradient()

    def score(self, X: Any) -> np.ndarray:
        """(m,) value of the criterion at (m, d) points, given the pending runs. Higher is better."""
        X = self.space.parse_places(X)
        return self._engine.adviser.score(X)[0]

    def diagnose(self) -> Diagnosis:
        """The surrogate's error, by cross-validation: `.relative_error`, `.coverage`, `.surprises` and more."""
        from asktell.analysis.diagnostics import diagnose

        return diagnose(self._engine.snapshot())

    def sensitivity(
        self, output: str | None = None, *, groups: Mapping[str, Sequence[str]] | None = None, at: At = None
    ) -> Sensitivity:
        """Global sensitivity analysis: Sobol indices `.first_order` and `.total`, and Shapley effects `.shapley`.

        Those are (d,) and `.second_order` (d, d). With several outputs each gains a first axis, unless one is named.
        With `groups`, such as `{"shape": ["a", "b"]}`, they are of those and then of the other inputs; `.names` has the
        order. Inputs that are correlated or constrained together form a group, unless `groups` is `{}`.
        """
        from asktell.analysis.sensitivity import sensitivity

        snapshot = self._engine.snapshot(at)
        return sensitivity(snapshot, snapshot.indices(output, "sensitivity"), groups)

    def propagate(self, output: str | None = None, *, noise: bool = False, at: At = None) -> Distribution:
        """Uncertainty propagation: an output's `.mean`, `.std` and `.quantile(q)` as the inputs vary, with intervals.

        It is that of the mean response; with `noise`, that of a run's result.
        """
        from asktell.analysis.propagation import Distribution

        snapshot = self._engine.snapshot(at)
        return Distribution(snapshot, snapshot.indices(output, "propagate"), noise=_flag(noise))

    def probability(
        self,
        *,
        below: float | None = None,
        above: float | None = None,
        output: str | None = None,
        noise: bool = False,
        failures: bool = False,
        at: At = None,
    ) -> Chance:
        """Reliability analysis: the probability that an output is below or above a level, as `.value` and `.interval`.

        With both levels it lies between them if `above < below`, and else beyond either. With neither, the event is
        that of the study's `Probability` criterion. The event is about the mean response; with `noise`, about a run.
        A field is in the event if any of its nodes is. The interval is 95%. With `failures`, a run that crashes counts
        as the event. The answer also has the reliability index `.beta`, the `.design_point` and its `.importance`.
        """
        from asktell.analysis.questions import chance_of

        return chance_of(self._engine.snapshot(at), below, above, output, noise=_flag(noise), failures=failures)

    def calibrate(
        self, observed: Any = None, noise: Any = None, *, known: Any = None, discrepancy: bool = False, at: At = None
    ) -> Calibrated:
        """Bayesian calibration: the inputs' posterior, `.samples` (s, d), `.mean` and `.best`. The space is the prior.

        Args:
            observed: Shaped like one result, with NaN for gaps; a curve may be `(t, values)`. By default, the
                measurements of the study's `Calibration` criterion.
            noise: Their standard deviation, in the outputs' units: one number, a dict by output, or one for each value.
                Where it is not given it is inferred, and `.noise` has it.
            known: By name, the inputs that were set and not unknown. If they have a value for each of several
                experiments, `observed` is shaped like that many results.
            discrepancy: Allow for a smooth error of the simulator itself, whose size is estimated.
            at: Another prior for some inputs, as `ask` takes it.
        """
        from asktell.analysis.questions import calibrated

        return calibrated(self._engine.snapshot(at), observed, noise, known, discrepancy)

    def optimum(
        self,
        output: str | None = None,
        *,
        maximize: bool | None = None,
        quantile: float | None = None,
        subject_to: Mapping[str, Any] | None = None,
        risk: float | None = None,
        at: At = None,
    ) -> Optimum:
        """The surrogate's optimum: `.x` (a dict by name), `.value` and `.std`.

        Inputs with a range are chosen and those with a distribution are random, as in robust optimisation.
        With no arguments, they are those of the study's `Robust` or `EI` criterion.

        Args:
            output, maximize: The output to make least or, with `maximize`, greatest.
            quantile: Go by this quantile of the output, such as 0.95, and not by its mean.
            subject_to: `(low, high)` bounds on outputs, by name, with None for no bound.
            risk: The greatest probability of violating each bound, with the surrogate's error allowed for.
            at: What stands in for some inputs, as `ask` takes it.
        """
        from asktell.analysis.optimum import optimum

        asked = {"output": output, "maximize": maximize, "quantile": quantile, "subject_to": subject_to, "risk": risk}
        return optimum(self._engine.snapshot(at), **asked)

    def pareto(
        self,
        objectives: Mapping[str, str] | None = None,
        *,
        subject_to: Mapping[str, Any] | None = None,
        reference: Mapping[str, float] | None = None,
        quantile: float | None = None,
        risk: float | None = None,
        at: At = None,
    ) -> Front:
        """The Pareto front: `.runs` that are not dominated, and `.X` (m, d) and `.y` (m, k) as the surrogate has it.

        It takes the arguments of `criteria.Pareto`, and by default has those of the study's criterion.
        """
        from asktell.analysis.pareto import front_of

        options = {"subject_to": subject_to, "reference": reference, "quantile": quantile, "risk": risk}
        return front_of(self._engine.snapshot(at), objectives, **options)

    def partition(self, output: str | None = None) -> list[Leaf]:
        """The boxes, each with `.bounds`, `.runs` and `.model`, of a treed surrogate; an empty list for any other."""
        from asktell.analysis.partition import partition

        snapshot = self._engine.snapshot()
        return partition(snapshot, snapshot.index(output, "partition"))

    def plot(
        self,
        kind: str = "overview",
        *,
        output: str | None = None,
        inputs: str | Sequence[str] | None = None,
        at: Mapping[str, Any] | None = None,
        ax: Axes | None = None,
    ) -> Any:
        """A Matplotlib figure of the study; or, given `ax`, one panel drawn there, and then `ax` is returned.

        Args:
            kind: "overview", "mean", "std", "noise", "criterion", "runs", "effects", "sensitivity", "validation",
                "history" or "pareto".
            output: The output to draw. By default each has a row of the figure.
            inputs: The inputs to draw along. By default those that matter most.
            at: Where a slice holds the other inputs, by name. By default in the middle.
        """
        from asktell.analysis.plotting import plot

        return plot(self._engine.snapshot(), kind, output, inputs, at, ax)

    def to_frame(self) -> DataFrame:
        """Every run as a row: id, the inputs, the outputs (NaN unless done), status, and any noise or message told."""
        from asktell.analysis.frame import to_frame

        return to_frame(self._study)

    def _repr_html_(self) -> str:
        from asktell.analysis.summary import summary

        return summary(self._study)

    def __repr__(self) -> str:
        status = list(self._study.table().status)
        counts = ", ".join(f"{status.count(kind)} {kind}" for kind in ("done", "pending", "failed"))
        return f"<Designer of {', '.join(self.space.names)}: {counts}>"

    def _hold(self, study: Study, device: Any) -> None:
        study.require_code()
        self._study, self._engine = study, Engine(study, device)


def _flag(noise: Any) -> bool:
    if not isinstance(noise, bool | np.bool_):
        raise InputError(
            f"noise is True or False here, not {noise!r:.60}. A study's noise is set by Designer or amend."
        )
    return bool(noise)


def engine_of(designer: Designer) -> Engine:
    """The study and the model behind a Designer, for the package's own drivers."""
    return designer._engine

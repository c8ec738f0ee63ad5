"""A Designer as a generator of the gest-api standard, which libEnsemble and Xopt drive."""

import copy
from numbers import Integral
from typing import Any

import numpy as np

from asktell.designer import Designer, engine_of
from asktell.errors import ExhaustedError, InputError, MissingExtraError
from asktell.space import Choice, Integer, Real
from asktell.study import Run
from asktell.study.runs.records import as_points
from asktell.study.telling.gradients import gradients_among
from asktell.study.telling.results import parse_results, unrecorded_in
from asktell.study.telling.told import Told

try:
    import gest_api.generator
    from gest_api.vocs import (
        VOCS,
        BoundsConstraint,
        ContextualVariable,
        DiscreteVariable,
        ExploreObjective,
        LessThanConstraint,
        MaximizeObjective,
    )
except ImportError as error:
    raise MissingExtraError.of("asktell.drivers.Generator", "gest-api", "gest") from error


class Generator(gest_api.generator.Generator):
    """Suggests the runs of a `Designer`, which is kept as `.designer`.

    The outputs are the objectives, or the observables if there are none, and then the constraints. "EXPLORE" objectives
    get the default criterion, one to "MINIMIZE" or "MAXIMIZE" gets `EI`, and two to four get `Pareto`. For those
    two, the constraints are the bounds in `subject_to`.

    Args:
        vocs: The variables, objectives, constraints and constants.
        **options: Passed on to the `Designer`, such as `seed`, `criterion` or `path`.
    """

    returns_id = True

    def __init__(self, vocs: VOCS, **options: Any) -> None:
        super().__init__(vocs)
        self.vocs = vocs
        space = {name: _as_input(name, variable) for name, variable in vocs.variables.items()}
        if "criterion" not in options:
            options["criterion"] = _criterion(vocs)
        learnt = vocs.objective_names or sorted(vocs.observable_names)
        options.setdefault("outputs", list(dict.fromkeys([*learnt, *vocs.constraint_names])))
        self.designer = Designer(space, **options)
        self._copied_from: tuple[Generator, list[Run]] | None = None

    def __deepcopy__(self, memo: dict[int, Any]) -> "Generator":
        twin = copy.copy(self)
        memo[id(self)] = twin
        twin.__dict__.update(copy.deepcopy(vars(self) | {"_copied_from": None}, memo))
        twin._copied_from = self, self.designer.runs
        return twin

    def _validate_vocs(self, vocs: VOCS) -> None:
        if not isinstance(vocs, VOCS):
            raise InputError(f"The generator takes a gest_api.vocs.VOCS, not {type(vocs).__name__}.")
        if not (vocs.objectives or vocs.observables):
            raise InputError('There is nothing to learn. Add an objective, such as objectives={"f": "EXPLORE"}.')
        if shared := [name for name in (*vocs.objectives, *vocs.constraints) if name in vocs.variables]:
            raise InputError(
                f"{shared[0]} is a variable, and not a result. Narrow it, or return it under another name."
            )

    def suggest(self, num_points: int | None = None) -> list[dict[str, Any]]:
        """Exactly `num_points` points, by default one: each has the variables, the constants and `_id`."""
        try:
            runs = self.designer.ask_runs(1 if num_points is None else num_points)
        except ExhaustedError as error:  # the standard calls for a ValueError
            raise InputError(str(error)) from error
        constants = {name: constant.value for name, constant in self.vocs.constants.items()}
        return [{**run.inputs, **constants, "_id": run.id} for run in runs]

    def ingest(self, results: list[dict[str, Any]]) -> None:
        """Record all of the results or, on an error, none. Those without an `_id` are matched by their variables."""
        known = {run.id for run in self.designer.runs}
        study = engine_of(self.designer).study
        study.record(lambda _: [self._as_told(result, known) for result in results])
        if any("xopt_error" in result for result in results):
            self._share_designer()

    def add_data(self, data: Any) -> None:
        """`ingest` for a DataFrame, which is how Xopt hands over its `data`."""
        self.ingest([] if data is None else data.to_dict("records"))

    def _share_designer(self) -> None:
        """Xopt drives a copy. The user holds the original, which shows the results unless it has gone its own way."""
        if self._copied_from:
            (original, runs), self._copied_from = self._copied_from, None
            if original.designer.runs == runs:
                original.designer = self.designer
                original._share_designer()

    def _as_told(self, result: dict[str, Any], known: set[int]) -> Told:
        space, outputs = self.designer.space.unwrapped, engine_of(self.designer).study.settings.outputs or ()
        run_id = result.get("_id")
        if run_id is None or run_id == 0 or run_id != run_id:  # an empty cell is 0 in libEnsemble and NaN in pandas
            run_id = None
        elif run_id not in known:
            raise InputError(f"No run has the _id {run_id}. Leave it out of results that were not suggested here.")
        needed = (*(() if "xopt_error" in result else outputs), *(() if run_id else space.names))
        if lacking := [name for name in needed if name not in result]:  # where all runs raised, Xopt has no column
            raise InputError(f"A result lacks {', '.join(lacking)}. For a failed run, give NaN as the output.")
        given = {name: result[name] for name in outputs if name in result}
        (y,), (unrecorded,) = parse_results(given, 1, outputs), unrecorded_in(given, 1, outputs)
        x, trace = None, result.get("xopt_error_str")
        if all(name in result for name in space.names):  # beside an id too, which may be another study's
            (x,) = as_points(space.parse({name: result[name] for name in space.names}), space)
        message = trace.strip().rpartition("\n")[2] if isinstance(trace, str) else None
        (gradient,) = gradients_among([result], 1, engine_of(self.designer).study.settings)
        told = Told(run_id and int(run_id), x, y, (None,) * len(y), message or None)
        return told._replace(gradient=gradient, unrecorded=unrecorded)


def _as_input(name: str, variable: Any) -> Real | Integer | Choice:
    if isinstance(variable, ContextualVariable):
        raise InputError(f"asktell chooses every variable, so {name} cannot be contextual. Give it bounds.")
    if isinstance(variable.dtype, tuple):
        raise InputError(f"The variable {name} is an array. Give each element a name of its own.")
    if isinstance(variable, DiscreteVariable):
        values = sorted(variable.values, key=lambda value: (isinstance(value, str), value))  # a set has no order
        whole = all(isinstance(value, Integral) and not isinstance(value, bool) for value in values)
        consecutive = whole and values[-1] - values[0] == len(values) - 1 > 0
        return Integer(values[0], values[-1]) if consecutive else Choice(values)
    low, high = variable.domain
    if variable.dtype is not None and np.issubdtype(variable.dtype, np.integer):
        return Integer(int(np.ceil(low)), int(np.floor(high)))
    return Real(low, high)


def _criterion(vocs: VOCS) -> Any:
    explored = [isinstance(objective, ExploreObjective) for objective in vocs.objectives.values()]
    if all(explored) and not vocs.constraints:
        return "auto"
    if any(explored) or not explored:
        raise InputError(
            'With constraints or an objective to optimise, every objective must be to "MINIMIZE" or "MAXIMIZE". '
            'To learn them all, make each an objective to "EXPLORE"; or pass a `criterion`.'
        )
    from asktell.criteria import EI, Pareto

    ways = {name: "max" if isinstance(each, MaximizeObjective) else "min" for name, each in vocs.objectives.items()}
    bounds = {name: _as_bounds(constraint) for name, constraint in vocs.constraints.items()} or None
    if len(ways) > 1:
        return Pareto(ways, subject_to=bounds)
    return EI(maximize="max" in ways.values(), output=next(iter(ways)), subject_to=bounds)


def _as_bounds(constraint: Any) -> tuple[float | None, float | None]:
    if isinstance(constraint, BoundsConstraint):
        return constraint.range[0], constraint.range[1]
    return (None, constraint.value) if isinstance(constraint, LessThanConstraint) else (constraint.value, None)

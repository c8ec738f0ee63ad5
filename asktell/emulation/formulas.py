"""Formulas as further outputs: a column each in the table of runs, and a response each beside the fitted ones.

Nothing that records results knows of them, and nothing that reads the surrogate tells them from the others.
"""

import math
import operator
from collections.abc import Callable, Mapping, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from asktell.emulation.fits import Fits
from asktell.emulation.scalars import data_of
from asktell.space import Choice, Space
from asktell.space.ranges import circle_of
from asktell.space.uncertain import Uncertain
from asktell.study import Formula, Settings, Table
from asktell.study.definition.formula import CONSTANTS, Operation, in_order, sources_of
from asktell.surrogates.core.data import HeldOut
from asktell.surrogates.layers.extrapolation import Gap
from asktell.surrogates.layers.formula import FormulaPosterior, FormulaResponse
from asktell.surrogates.response import Response

_BINARY: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
    **{"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv, "**": operator.pow},
    **{"min": torch.minimum, "max": torch.maximum},
}


class _Arithmetic:
    """The formula of this `name`, which rests on the `inputs` and on the told outputs `parts`."""

    def __init__(self, name: str, settings: Settings) -> None:
        self._space, outputs = settings.space, settings.by_name
        sources = sources_of(name, outputs, self._space)
        self.inputs = [each for each in sources if each in self._space.names]
        self.parts = [each for each in sources if each in settings.told.output_names]
        formulas = settings.told.formulas
        self._formulas = {each: formulas[each] for each in in_order(outputs, self._space) if each in sources}

    def of(self, given: Mapping[str, Tensor], like: Tensor) -> Tensor:
        """For the values of those, by name. It is added to the zeros `like`, whose shape and graph it then has."""
        known, stack = {name: like.new_tensor(value) for name, value in CONSTANTS.items()} | dict(given), list[Tensor]()
        for name, formula in self._formulas.items():
            for step in formula.steps:
                if not isinstance(step, Operation):
                    stack.append(known[step] if isinstance(step, str) else like.new_tensor(step))
                elif step.operands == 1:
                    stack[-1] = getattr(torch, step.name)(stack[-1])
                else:
                    stack[-step.operands :] = [reduce(_BINARY[step.name], stack[-step.operands :])]
            known[name] = stack[-1]
        return stack[-1] + like

    def at_unit(self, U: Tensor, values: Sequence[Tensor]) -> Tensor:
        inputs = {name: _input_at(self._space, name, U) for name in self.inputs}
        return self.of(inputs | dict(zip(self.parts, values, strict=True)), U[:, 0] - U[:, 0])


def _input_at(space: Space, name: str, U: Tensor) -> Tensor:
    """(m,) the inverse of `Space.to_unit` for one input, which autograd and an export can follow."""
    item, (first, *_) = space.inputs[name], np.flatnonzero(space.owner == space.names.index(name)).tolist()
    if isinstance(item, Choice):
        return U[:, first : first + item.width] @ U.new_tensor([float(value) for value in item.known])
    if isinstance(item, Uncertain):
        return item.unwarped(U[:, first], torch)
    if circle := circle_of(item):
        cosine, sine = 2 * U[:, first] - 1, 2 * U[:, first + 1] - 1
        angle = math.pi + torch.where(sine < -1e-12, 1 + cosine, -1 - cosine) * (math.pi / 2)
        for _ in range(3):  # each round cubes the error; ONNX has no arctangent of doubles
            angle = angle + sine * angle.cos() - cosine * angle.sin()
        return circle.low + angle * (circle.period / (2 * math.pi))
    u, low, high = U[:, first], item.frame.low, item.frame.high
    return low * (u * math.log(high / low)).exp() if item.log else (1 - u) * low + u * high


def with_formulas(table: Table) -> Table:
    """With a column for each formula, which has a result where a run has all that it names."""
    if not (settings := table.settings).formulas:
        return table
    space, usable, told = settings.space, table.usable, settings.output_names
    values = dict(
        zip(
            (*space.names, *told),
            torch.tensor(np.hstack([space.region.encode(table.X), usable]), device="cpu").T,
            strict=True,
        )
    )
    y, tried = [], []
    for name in settings.formulas:
        arithmetic = _Arithmetic(name, settings.with_formulas)
        columns, results = (
            [told.index(part) for part in arithmetic.parts],
            arithmetic.of(values, torch.zeros_like(values[told[0]])).numpy(),
        )
        whole = ~np.isnan(usable[:, columns]).any(1) & ~np.isnan(usable).all(1)
        y.append(np.where(whole & np.isfinite(results), results, np.nan))
        tried.append(table.tried[:, columns].all(1) & table.tried.any(1) & (np.isfinite(results) | ~whole))
    order = [[*told, *settings.formulas].index(name) for name in settings.with_formulas.output_names]
    added = {"y": y, "results": y, "tried": tried, "aside": False, "noise": np.nan, "gradient": np.nan}

    def extended(array: np.ndarray, new: Any) -> np.ndarray:
        shape = len(array), len(y), *array.shape[2:]
        return np.concatenate([array, np.broadcast_to(np.transpose(new), shape)], 1)[:, order]

    arrays: dict[str, Any] = {field: extended(getattr(table, field), new) for field, new in added.items()}
    return table._replace(settings=settings.with_formulas, **arrays)


def without_formulas(table: Table) -> Table:
    if (told := table.settings.told) is table.settings:
        return table
    columns = [not isinstance(kind, Formula) for kind in table.settings.kinds]
    by_output = "y", "results", "tried", "aside", "noise", "gradient"
    return table._replace(settings=told, **{field: getattr(table, field)[:, columns] for field in by_output})


def by_output(fits: Fits, device: torch.device) -> tuple[list[Response | None], list[list[Gap]], list[list[str]]]:
    """The responses, gaps and notes of the `fits`, with those of the formulas in their places."""
    table, told = with_formulas(fits.table), fits.table.settings.output_names
    names, responses, gaps, notes = table.settings.output_names, list[Response | None](), [], []
    for k, name in enumerate(names):
        if name in told:
            responses.append(fits.responses[told.index(name)])
            gaps.append(fits.gaps[told.index(name)])
            notes.append(fits.notes[told.index(name)])
            continue
        arithmetic, rows = _Arithmetic(name, table.settings), ~np.isnan(table.usable[:, k])
        parts = {names.index(part): each for part in arithmetic.parts if (each := fits.responses[told.index(part)])}
        responses.append(None)
        gaps.append([gap for part in arithmetic.parts for gap in fits.gaps[told.index(part)]])
        notes.append([])
        if rows.any():
            data, held_out = data_of(table, k, device), partial(_held_out, table, rows, parts)
            posterior = FormulaPosterior(data, arithmetic.at_unit, list(parts.values()), held_out)
            responses[k] = FormulaResponse(posterior, list(parts))
    return responses, gaps, notes


def _held_out(table: Table, rows: np.ndarray, parts: Mapping[int, Response]) -> list[HeldOut]:
    predictions = []
    for j, part in parts.items():
        own = np.flatnonzero(rows[~np.isnan(table.usable[:, j])])
        residuals, deviations = (each[own, 0] for each in part.new_runs.held_out())
        results = residuals.new_tensor([part.data.standardised(value) for value in table.y[rows, j]])
        predictions.append(HeldOut(results - residuals, deviations.square()))
    return predictions

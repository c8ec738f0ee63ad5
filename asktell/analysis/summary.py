"""A study in HTML tables, without fitting anything."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from html import escape
from typing import Any

import numpy as np

from asktell.space import Choice, Fidelity, Integer, Space
from asktell.space.inputs import Input
from asktell.space.ranges import Fixed, Periodic
from asktell.space.uncertain import Uncertain
from asktell.study import Output, Run, Settings, Study

_INPUTS = 12
_RUNS = 5
_VALUES = 8


def summary(study: Study) -> str:
    """The compact view that Jupyter shows."""
    runs, settings = study.runs, study.settings
    parts = [f"<p><strong>Designer</strong>: {escape(counts(runs))}<br>{escape(setup(settings.with_formulas))}</p>"]
    parts.append(inputs_table(settings.space, _INPUTS))
    if runs:
        parts.append(runs_table(settings, runs[-_RUNS:], _INPUTS, "Latest runs"))
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'  # or Jupyter reads $…$ as mathematics


def counts(runs: Sequence[Run]) -> str:
    found = Counter(run.status for run in runs)
    kinds = ["done", "pending", "failed", *(kind for kind in ("cancelled", "retracted") if found[kind])]
    return ", ".join(f"{found[kind]:,} {kind}" for kind in kinds)


def setup(settings: Settings) -> str:
    parts = [f"criterion {_name(settings.criterion)}", f"surrogate {_name(settings.surrogate)}"]
    if settings.outputs or settings.kinds != (Output(),):
        pairs = zip(settings.output_names, settings.kinds, strict=True)
        names = [kind.summary(name) for name, kind in pairs]
        parts.append(f"output{'s' * (len(names) > 1)} {', '.join(names)}")
    if any(settings.stochastic):
        parts.append("stochastic")
    if settings.space.constrained:
        parts.append("with constraints")
    parts += [f"{a} and {b} correlated by {value:g}" for (a, b), value in list(settings.space.correlation.items())[:5]]
    if isinstance(settings.candidates, np.ndarray):
        parts.append(f"a pool of {len(settings.candidates):,}")
    if settings.amended:
        parts.append(f"amended {settings.amended} time(s)")
    return " · ".join([*parts, f"seed {settings.seed}"])


def inputs_table(space: Space, most: int | None = None) -> str:
    rows = [(name, _range(item), item.unit) for name, item in list(space.inputs.items())[:most]]
    if space.dimension > len(rows):
        rows.append((f"and {space.dimension - len(rows)} more", "", None))
    width = 3 if any(unit for *_, unit in rows) else 2
    return table(["input", "values", "unit"][:width], [row[:width] for row in rows])


def runs_table(settings: Settings, runs: Sequence[Run], most: int | None = None, caption: str = "") -> str:
    """The runs, with at most `most` inputs and as many outputs."""
    inputs, outputs = settings.space.names, list(map(Output.label, settings.kinds, settings.output_names))
    messages = any(run.message for run in runs)

    def cut(cells: Sequence[Any]) -> list[Any]:
        return [*cells[:most], *["…"] * (len(cells) > len(cells[:most]))]

    def row(run: Run) -> list[Any]:
        results = [None] * len(outputs) if run.y is None else _results(run.y, bool(settings.fields))
        return [run.id, run.status, *cut(list(run.inputs.values())), *cut(results), *[run.message] * messages]

    return table(["id", "status", *cut(inputs), *cut(outputs), *["message"] * messages], map(row, runs), caption)


def _results(y: Any, fields: bool) -> list[Any]:
    if not fields:
        return np.ravel(y).tolist()
    results = y.values() if isinstance(y, dict) else [y]
    ends = [(np.fmin.reduce(each, None), np.fmax.reduce(each, None)) for each in results]
    return [f"{low:.4g} to {high:.4g}" if low < high else float(low) for low, high in ends]


def table(header: Sequence[str], rows: Iterable[Sequence[Any]], caption: str = "") -> str:
    """An HTML table. Every cell is escaped."""
    head = "".join(f"<th>{escape(name)}</th>" for name in header)
    body = "".join(f"<tr>{''.join(f'<td>{escape(text(cell))}</td>' for cell in row)}</tr>" for row in rows)
    title = f"<caption>{escape(caption)}</caption>" if caption else ""
    return f"<table>{title}<thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"


def text(value: Any) -> str:
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value:.6g}"
    return "" if value is None else str(value)


def _name(part: Any) -> str:
    return part if isinstance(part, str) else str(getattr(part, "name", type(part).__name__))


def _range(item: Input) -> str:
    if isinstance(item, Fixed):
        return f"fixed at {item.value:.15g}"
    if isinstance(item, Uncertain):
        return repr(item)
    if isinstance(item, Fidelity):
        return ", ".join(f"{level} (cost {cost:g})" for level, cost in item.costs.items())
    if isinstance(item, Choice):
        more = f" and {item.levels - _VALUES} more" if item.levels > _VALUES else ""
        shares = [f" ({100 * chance:.6g}%)" for chance in item.probabilities or ()] or [""] * _VALUES
        return (
            ", ".join(text(value) + share for value, share in zip(item.values[:_VALUES], shares, strict=False)) + more
        )
    steps = ", whole" if isinstance(item, Integer) else f", in steps of {item.step:.15g}" if item.step else ""
    scale = ", periodic" if isinstance(item, Periodic) else ", log scale" if item.log else ""
    return f"{item.low:.15g} to {item.high:.15g}{steps}{scale}"

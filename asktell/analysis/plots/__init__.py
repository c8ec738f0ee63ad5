"""Pictures of a study. `layouts` says which panels a kind of plot has, and `canvas` puts them in a figure."""

from collections.abc import Sequence
from importlib.util import find_spec
from typing import Any

from asktell.analysis.snapshot import Snapshot
from asktell.errors import InputError, MissingExtraError

MOST_OUTPUTS = 6


def require_matplotlib(feature: str) -> None:
    if find_spec("matplotlib") is None:
        raise MissingExtraError.of(feature, "matplotlib", "plot")


def plot(snapshot: Snapshot, kind: str, output: str | None, inputs: str | Sequence[str] | None, ax: Any) -> Any:
    require_matplotlib("plot()")
    from asktell.analysis.plots import canvas, layouts

    if not isinstance(kind, str) or kind not in layouts.KINDS:
        raise InputError(f"There is no plot of kind {kind!r}. The kinds are {', '.join(layouts.KINDS)}.")
    chosen = _columns(snapshot, inputs, kind, layouts.KINDS[kind].most_inputs)
    if ax is not None:
        if not isinstance(ax, canvas.Axes):
            raise InputError(f"ax must be one Matplotlib Axes, not {type(ax).__name__}.")
        k = 0 if kind in layouts.SHARED and output is None else snapshot.index(output, "plot")
        rows = layouts.rows(snapshot, "mean" if kind == "overview" else kind, [k], chosen)
        if kind == "effects" and len(chosen or ()) > 1:
            raise InputError("An ax holds the effect of one input. Name one, or leave out ax.")
        return canvas.draw_on(ax, rows[0])
    columns = snapshot.indices(output, "plot")[: 1 if kind in layouts.SHARED else None]
    note = f"The first {MOST_OUTPUTS} of {len(columns)} outputs" if len(columns) > MOST_OUTPUTS else ""
    return canvas.shown_figure(layouts.rows(snapshot, kind, columns[:MOST_OUTPUTS], chosen), note)


def _columns(snapshot: Snapshot, inputs: Any, kind: str, most: int) -> list[int] | None:
    if inputs is None:
        return None
    if not most:
        raise InputError(f"A {kind!r} plot is not drawn along inputs. Leave `inputs` out.")
    names, given = snapshot.settings.space.names, list(inputs) if isinstance(inputs, list | tuple) else [inputs]
    for name in given:
        if not isinstance(name, str) or name not in names:
            raise InputError(f"There is no input {name!r}. The inputs are {', '.join(map(repr, names))}.")
    if not 0 < len(set(given)) == len(given) <= most:
        raise InputError(f"A {kind!r} plot takes from 1 to {most} different inputs, not {given}.")
    return [names.index(name) for name in given]

"""`Designer.plot`: from its arguments, checked, to the panels that they ask for."""

from collections.abc import Mapping, Sequence
from typing import Any

from asktell.analysis.pareto import front_of
from asktell.analysis.plots import require_matplotlib
from asktell.analysis.snapshot import Snapshot
from asktell.errors import InputError
from asktell.waiting import showing

MOST_OUTPUTS = 6


@showing("Drawing")
def plot(
    snapshot: Snapshot, kind: str, output: str | None, inputs: str | Sequence[str] | None, at: Any, ax: Any
) -> Any:
    require_matplotlib("plot()")
    from asktell.analysis.plots import canvas, layouts

    kinds = [*layouts.KINDS, "pareto"]
    if not isinstance(kind, str) or kind not in kinds:
        raise InputError(f"There is no plot of kind {kind!r}. The kinds are {', '.join(kinds)}.")
    if ax is not None and not isinstance(ax, canvas.Axes):
        raise InputError(f"ax must be one Matplotlib Axes, not {type(ax).__name__}.")
    if kind == "pareto":
        if (output, inputs, at) != (None, None, None):
            raise InputError("A 'pareto' plot is of the criterion's objectives. Leave out output, inputs and at.")
        rows = front_of(snapshot)._panels()
        return canvas.shown_figure(rows, "") if ax is None else canvas.draw_on(ax, rows[0])
    chosen = _columns(snapshot, inputs, kind, layouts.KINDS[kind].most_inputs)
    if at is not None and kind not in layouts.SLICES:
        raise InputError(f"A {kind!r} plot is not a slice. Leave `at` out, or plot one of {', '.join(layouts.SLICES)}.")
    fields = kind != "criterion" and all(snapshot.settings.kinds[k].shape for k in snapshot.indices(output, "plot"))
    held = held_inputs(snapshot, {} if at is None else at, chosen, whole=fields)
    # The runs in a plane are the same for every output. Along one input they are drawn at their results.
    space = snapshot.settings.space
    in_plane = kind == "runs" and len(chosen or space.names[bool(space.fidelity) :]) > 1
    shared = output is None and (kind == "criterion" or in_plane)
    if ax is not None:
        k = 0 if shared else snapshot.index(output, "plot")
        rows = layouts.rows(snapshot, "mean" if kind == "overview" else kind, [k], chosen, held, shared)
        if kind == "effects" and len(chosen or ()) > 1:
            raise InputError("An ax holds the effect of one input. Name one, or leave out ax.")
        return canvas.draw_on(ax, rows[0])
    columns = snapshot.indices(output, "plot")[: 1 if shared else None]
    note = f"The first {MOST_OUTPUTS} of {len(columns)} outputs" if len(columns) > MOST_OUTPUTS else ""
    return canvas.shown_figure(layouts.rows(snapshot, kind, columns[:MOST_OUTPUTS], chosen, held, shared), note)


def held_inputs(snapshot: Snapshot, at: Any, chosen: list[int] | None = None, whole: bool = False) -> dict[str, Any]:
    """`at`, checked: the values at which slices hold some of the inputs; for fields, perhaps the `whole` point."""
    space = snapshot.settings.space
    if not isinstance(at, Mapping):
        raise InputError(f"at must be a dict from an input's name to its value, not {at!r:.60}.")
    if unknown := [name for name in at if name not in space.names]:
        raise InputError(f"There is no input {unknown[0]!r}. The inputs are {', '.join(map(repr, space.names))}.")
    if (len(at) == space.dimension and not whole) or any(space.names[j] in at for j in chosen or ()):
        raise InputError("An input is either drawn along or held. Leave those that are drawn out of `at`.")
    X = space.parse(space.example() | dict(at))
    if not space.inside(X)[0]:
        raise InputError(f"The slice at {dict(at)} lies outside the bounds. Choose values within them.")
    return {name: value for name, value in space.as_dict(X[0]).items() if name in at}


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

"""A change of a study's settings, as the one event that restates the settings and every run."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from asktell.errors import InputError
from asktell.space import Space
from asktell.space.amending import amended_space, turn_around
from asktell.space.units import same_unit
from asktell.study.definition.code import ROLES
from asktell.study.definition.formula import Formula
from asktell.study.definition.outputs import Field, Output, field_to_json, parse_outputs
from asktell.study.definition.settings import Settings
from asktell.study.runs.ledger import Amendment, Version
from asktell.study.runs.records import Gradients, Point, Record, Values, as_points

CHANGEABLE = ("criterion", "surrogate", "initial", "candidates", "outputs", "noise", "seed")


def amendment(
    old: Settings, runs: Sequence[Record], next_id: int, space: Any, fill: Any, changes: Mapping[str, Any]
) -> Amendment:
    if unknown := [name for name in changes if name not in CHANGEABLE]:
        raise InputError(f"amend cannot change {unknown[0]}. It takes the space, fill, {', '.join(CHANGEABLE)}.")
    if not isinstance(fill := {} if fill is None else fill, Mapping):
        raise InputError(f"fill must be a dict from each new input to its value in the old runs, not {fill!r}.")
    if several := [name for name, value in fill.items() if np.ndim(value)]:
        raise InputError(f"fill takes the one value that {several[0]} had in every run so far, not several.")
    points = [point for run in runs for point in (run.x, run.asked) if point]
    used = dict(zip(old.space.names, zip(*points, strict=True), strict=False))
    new_space = old.space if space is None else amended_space(old.space, space, used | _filled(fill, old, points))
    fill = _checked_fill(fill, old.space, new_space, needed=bool(runs))

    outputs = (
        _outputs(old, changes["outputs"], new_space) if "outputs" in changes else old.with_formulas.declared_outputs
    )
    names = Settings.parse(new_space, outputs=outputs).outputs
    sources = _sources(old, names)
    noise = changes.get("noise", {})
    if isinstance(noise, Mapping):
        kept = [None if source is None else old.noise[source] for source in sources]
        noise = dict(zip(names, kept, strict=True)) | dict(noise) if names else noise or kept
    if isinstance(old.candidates, np.ndarray) and "candidates" not in changes and new_space.names != old.space.names:
        raise InputError("The candidates lack the new input. Give new ones with it, or None for the whole space.")
    stays = {name: getattr(old, name) for name in ("criterion", "surrogate", "initial", "seed")}
    settings = Settings.parse(new_space, **stays | dict(changes) | {"outputs": outputs, "noise": noise})
    settings = replace(
        settings if "candidates" in changes else settings.keeping(old.candidates),
        seed=old.seed if changes.get("seed") is None else settings.seed,
        since=tuple(next_id if source is None else old.since[source] for source in sources),
        given=frozenset(),
        amended=old.amended + 1,
    )
    version = Version(settings, fill, next_id)
    try:
        return Amendment(version, restated(runs, old, [version]))
    except InputError as error:
        raise InputError(f"The runs that the study has do not fit the new space. {error}") from None


def replayed(
    known: Settings, stored: Settings, later: Version, space: Any, fill: Any, changes: Mapping[str, Any]
) -> Settings | None:
    """The settings that an amendment makes of the `known` ones, if it is the very one that led to `later`."""
    try:
        new = amendment(replace(known, **roles_in(vars(stored))), [], later.first_id, space, fill, changes).version
    except InputError:
        return None
    stated = replace(new.settings, given=frozenset(later.settings.to_json()) - {"space"})
    return None if new.fill != later.fill or stated.differences(later.settings) else new.settings


def roles_in(options: Mapping[str, Any]) -> dict[str, Any]:
    """The criterion and the surrogate, if they are among the `options`."""
    return {role: options[role] for role in ROLES if role in options}


def version_like(settings: Settings, versions: Sequence[Settings], path: object) -> int:
    """The place of the latest of the `versions` of the study at `path` that `settings` describe."""
    conflicts = [settings.differences(version) for version in versions]
    if all(conflicts):
        remedy = "Choose another path, open that study as it is (in Python, with Designer.open), or amend it."
        if any(conflict.startswith(ROLES) for conflict in conflicts[-1]):
            remedy += " Designer.open also takes another criterion or surrogate."
        raise InputError(f"{path} holds a different study: {'; '.join(conflicts[-1])}. {remedy}")
    return max(index for index, found in enumerate(conflicts) if not found)


def restated(rows: Sequence[Any], old: Settings, later: Sequence[Version]) -> list[Any]:
    """Records or told results, from the terms of the settings `old` to those of the last of the `later` versions."""
    settings, fill = later[-1].settings, {name: v for version in later for name, v in version.fill.items()}
    places = [field for field in ("x", "asked") if rows and hasattr(rows[0], field)]
    points = list(dict.fromkeys(point for row in rows for field in places if (point := getattr(row, field))))
    moved = dict(zip(points, widened(points, old.space, settings.space, fill), strict=True))
    sources: list[int | None] = list(range(len(old.noise)))
    for before, version in zip([old, *(version.settings for version in later)], later, strict=False):
        sources = [None if at is None else sources[at] for at in _sources(before, version.settings.outputs)]

    added = {name for name, source in zip(settings.output_names, sources, strict=True) if source is None}

    def spread(values: Values) -> Values:
        return tuple(None if source is None else values[source] for source in sources)

    def by_name(gradient: Gradients | None) -> Gradients | None:
        if gradient is None:
            return None
        named = [{} if at is None else dict(zip(old.space.names, gradient[at], strict=True)) for at in sources]
        return tuple(tuple(map(slopes.get, settings.space.names)) for slopes in named)

    def restate(row: Any) -> Any:
        points = {field: moved.get(getattr(row, field)) for field in places}
        results = {"y": spread(row.y), "noise": spread(row.noise), "gradient": by_name(row.gradient)}
        return row._replace(unrecorded=row.unrecorded | added, **results, **points)

    return list(map(restate, rows))


def widened(points: Sequence[Point], old: Space, new: Space, fill: Mapping[str, Any]) -> list[Point]:
    if not points:
        return []
    columns = {name: [value] * len(points) for name, value in fill.items()}
    columns |= dict(zip(old.names, map(list, zip(*points, strict=True)), strict=True))
    for name, was in old.inputs.items():
        if turn := turn_around(was, new.inputs[name]):
            columns[name] = list(turn.wrapped(np.array(columns[name], dtype=float)))
    return as_points(new.parse(columns), new)


def _filled(fill: Mapping[str, Any], old: Settings, points: Sequence[Point]) -> dict[str, list[Any]]:
    plain = {name: value.item() if isinstance(value, np.generic) else value for name, value in fill.items()}
    return {name: [v] for name, v in plain.items() if points and name not in old.space.names and np.isscalar(v)}


def _checked_fill(fill: Mapping[str, Any], old: Space, new: Space, *, needed: bool) -> dict[str, Any]:
    added = [name for name in new.names if name not in old.names]
    if strange := [name for name in fill if name not in added]:
        raise InputError(
            f"fill has {strange[0]!r}, which is not a new input. To fix an input, put its value in the space."
        )
    if needed and (lacking := [name for name in added if name not in fill]):
        raise InputError(
            f"The runs so far need a value of {lacking[0]}. "
            f"Give fill={{{lacking[0]!r}: VALUE}}, or --fill {lacking[0]}=VALUE."
        )
    point = new.as_dict(new.parse(new.example() | dict(fill))[0])
    return {name: value for name, value in point.items() if name in fill}


def _outputs(old: Settings, given: Any, space: Space) -> Any:
    """The outputs as given, where a bare name or weight keeps the rest of that output's definition.

    Formulas alone are added to what there is. Among other outputs, a formula that is left out is dropped.
    """
    if isinstance(given, Output) and len(old.outputs or ()) == 1:
        given = dict.fromkeys(old.outputs or (), given)
    if isinstance(given, Mapping) and given and all(isinstance(kind, Formula) for kind in given.values()):
        given = old.with_formulas.by_name | dict(given)
    order, kinds = parse_outputs(given, space)
    stated = list(given.values()) if isinstance(given, Mapping) else [given] * len(kinds)
    for name, value in zip(order or (), stated, strict=False):
        if name in old.formulas and isinstance(value, Output) and not isinstance(value, Formula):
            raise InputError(
                f"{name} is a formula. Give its new text and unit; or to tell it from now on, drop it first."
            )
    formulas = {
        name: value if isinstance(value, Formula) else old.formulas[name]
        for name, value in zip(order or (), stated, strict=False)
        if isinstance(value, Formula) or name in old.formulas
    }
    names = order and tuple(name for name in order if name not in formulas)
    sources, merged = dict(zip(names or "y", _sources(old, names), strict=True)), list[Output]()
    for name, kind, value in zip(order or "y", kinds, stated, strict=True):
        if name in formulas:
            merged.append(formulas[name])
            continue
        source = sources[name]
        before = Output() if source is None else old.kinds[source]
        if not isinstance(value, Output):
            kind = before.but(weight=kind.weight) if isinstance(given, Mapping) else before
        elif source is not None and field_to_json(kind) != field_to_json(before):
            if isinstance(kind, Field) or not isinstance(before, Field):
                raise InputError(
                    f"The results of {old.output_names[source]} are stored in its present shape and coordinates. "
                    "Keep those, and add an output with another name."
                )
            kind = before.but(**asdict(kind))  # an Output gives a field new options
        if before.unit and kind.unit and not same_unit(before.unit, kind.unit):
            raise InputError(f"The results are in {before.unit}, not {kind.unit}, and no units are converted.")
        merged.append(kind.but(unit=kind.unit or before.unit))
    return dict(zip(order, merged, strict=True)) if order else merged[0]


def _sources(old: Settings, names: tuple[str, ...] | None) -> list[int | None]:
    """For each of the outputs `names`, its column so far, or None if it is new. An unnamed one becomes the first."""
    before = old.outputs or ("y" if "y" in (names or "y") else (names or "y")[0],)
    if [name for name in names or "y" if name in before] != list(before) or (old.outputs and not names):
        raise InputError(
            f"The outputs must include {', '.join(before)}, in that order, as results are kept for each. "
            "To stop choosing runs for one, give it the weight 0."
        )
    return [before.index(name) if name in before else None for name in names or "y"]

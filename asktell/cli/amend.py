"""`asktell amend`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click

from asktell.cli.definitions import declared, parse_constraint, with_formulas
from asktell.cli.options import pairs_option, say, study_argument
from asktell.cli.settings import read_candidates, settings_of, study_options
from asktell.engine import Engine
from asktell.errors import InputError
from asktell.space import Space
from asktell.space.amending import amended_space
from asktell.study import Study
from asktell.tables.numbers import parse_number
from asktell.tables.sources import input_value


@click.command()
@study_argument
@study_options
@pairs_option("--fill", "fill", "INPUT=VALUE", "The value that a new input had in the runs so far.")
@pairs_option("--fix", "fix", "INPUT=VALUE", "Hold an input at this value from now on.")
@click.option("--no-formula", "dropped", metavar="NAME", multiple=True, help="Drop this formula. Repeatable.")
@click.option("--no-constraints", is_flag=True, help="Drop the constraints that the study has.")
@click.option("--no-candidates", is_flag=True, help="Ask anywhere in the space again.")
def amend(
    folder: str,
    config: Path | None,
    fill: dict[str, str],
    fix: dict[str, str],
    dropped: Sequence[str],
    no_constraints: bool,
    no_candidates: bool,
    **options: Any,
) -> None:
    """Change a study in place, keeping every run.

    It takes the options of `init`. An input replaces the one of that name, an output gets the options that you state,
    and anything new is added. What you leave out stays as it is. Jobs that are under way can still tell their results.

    \b
    Examples:
      asktell amend wing --input mach=0.3:8
      asktell amend wing --input flap=0:30 --fill flap=0
      asktell amend wing --fix Re=1e6 --output drag:log
    """
    changes, reading = settings_of(config, options)
    study = Study.open(folder)
    if not (
        any(value not in ([], ()) for value in changes.values()) or fix or dropped or no_constraints or no_candidates
    ):
        raise click.UsageError("Say what to change, such as --input mach=0.3:8.")
    if no_candidates and "candidates" in changes:
        raise click.UsageError("Give --candidates or --no-candidates, not both.")
    old = study.settings
    inputs: dict[str, Any] = old.space.inputs | dict(changes.pop("inputs", ()))
    inputs |= {name: input_value(Space(inputs), name, text) for name, text in fix.items()}
    kept = Space(old.space.inputs, correlation=old.space.correlation) if no_constraints else old.space
    space = _constrained(amended_space(kept, inputs, {}), changes.pop("constraints", ()))
    if pairs := changes.pop("correlation", None):
        kept_pairs = {pair: value for pair, value in space.correlation.items() if pair[::-1] not in pairs}
        space = space.redefined(space.inputs, space.region.linear, space.named, kept_pairs | pairs)
    if "outputs" in changes or "formulas" in changes or dropped:
        if strange := [name for name in dropped if name not in old.formulas]:
            raise InputError(f"There is no formula {strange[0]!r}. The formulas are {list(old.formulas)}.")
        outputs = {name: kind for name, kind in old.with_formulas.by_name.items() if name not in dropped}
        outputs = declared(changes["outputs"], outputs) if "outputs" in changes else outputs
        changes["outputs"] = with_formulas(outputs, changes.pop("formulas")) if "formulas" in changes else outputs
    if "candidates" in changes or no_candidates:
        changes["candidates"] = None if no_candidates else read_candidates(changes["candidates"], reading, space)
    values = {name: _value(space, name, text) for name, text in fill.items()}
    changed = Engine(study).amend(space, values, changes, based_on=old)
    added = [name for name in study.settings.with_formulas.output_names if name not in old.with_formulas.output_names]
    news = "".join(f" It has the new output {name}." for name in added)
    say(f"Amended {folder}.{news}" if changed else f"{folder} already has these settings.")


def _constrained(space: Space, texts: list[str]) -> Space:
    had = space.region.linear.rows()
    added = [row for text in texts if (row := parse_constraint(text, space.names)) not in had]
    linear = Space(space.inputs, [*had, *added]).region.linear
    return space.redefined(space.inputs, linear, space.named)


def _value(space: Space, name: str, text: str) -> Any:
    """As `input_value`, but the old value of a choice need not be among those that are asked from now on."""
    try:
        return input_value(space, name, text)
    except InputError:
        if not hasattr(space.inputs.get(name), "values"):
            raise
        return text if parse_number(text) is None else parse_number(text)

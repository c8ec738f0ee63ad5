"""From a name, a stored recipe or an object to a criterion or a surrogate that can serve the study."""

from collections.abc import Mapping
from inspect import signature
from typing import Any

import torch

from asktell import criteria, surrogates
from asktell.criteria.base import Aim
from asktell.errors import InputError
from asktell.study import Recipe, Settings
from asktell.study.definition.recipes import describe
from asktell.surrogates.core.devices import usable_device


def assemble(settings: Settings, device: Any) -> tuple[criteria.Criterion, surrogates.Surrogate, torch.device]:
    """The study's criterion, surrogate and device, checked against each other, the inputs and the outputs."""
    criterion = _build("criterion", settings.criterion, criteria._BY_NAME, "scorer")
    surrogate = _build("surrogate", settings.surrogate, surrogates._BY_NAME, "fit")
    if hasattr(surrogate, "check"):
        surrogate.check(settings)
    aim, settings = Aim.of(criterion), settings.with_formulas
    if aim.check:
        aim.check(surrogate, settings.space)
    if aim.outputs_used:
        aim.outputs_used(settings)
    served = [name for name, kind in zip(settings.output_names, settings.kinds, strict=True) if kind.weight]
    if aim.on_one_output:
        served = [settings.output_names[settings.output_index(aim.output, f"{type(criterion).__name__}(output=...)")]]
    if aim.needs_numbers and (fields := [name for name in served if name in settings.fields]):
        raise InputError(
            f"The criterion {describe(criterion)} is about a number, and {fields[0]} is not one. "
            'Use "auto", "alc", "alm", "mice", "es-loo" or "christen-sanso"; or make the number that you mean an '
            "output too, and aim the criterion at it by `output` or by giving the field the weight 0."
        )
    return criterion, surrogate, usable_device(device)


def _build(kind: str, choice: Any, known: Mapping[str, Any], method: str) -> Any:
    if isinstance(choice, str):
        choice = Recipe(choice, {})
    if isinstance(choice, Recipe):
        if choice.name not in known:
            raise InputError(f"Unknown {kind} {choice.name!r}. The known ones are {', '.join(known)}.")
        try:
            return known[choice.name](**choice.options)
        except TypeError as error:
            maker = known[choice.name]
            raise InputError(
                f"The {kind} {choice.name!r} cannot be made from these options: {error}. "
                f"It takes {', '.join(signature(maker).parameters) or 'none'}."
            ) from None
    if isinstance(choice, type):
        raise InputError(f"The {kind} must be an object, not a class. Pass {choice.__name__}().")
    if not callable(getattr(choice, method, None)):
        raise InputError(f"The {kind} must be one of {', '.join(known)}, or an object with a `{method}` method.")
    return choice

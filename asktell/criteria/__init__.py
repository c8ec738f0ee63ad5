"""What makes a run worth making: each criterion turns a `Posterior` into a `Scorer`."""

from collections.abc import Callable

from asktell.criteria.alc import ALC
from asktell.criteria.alm import ALM
from asktell.criteria.auto import Auto
from asktell.criteria.base import Context, Criterion, Scorer
from asktell.criteria.conditioned import Conditioned
from asktell.criteria.ei import EI

__all__ = ["ALC", "ALM", "EI", "Conditioned", "Context", "Criterion", "Scorer"]

_BY_NAME: dict[str, Callable[..., Criterion]] = {
    "auto": Auto,
    "alc": ALC,
    "imse": ALC,
    "alm": ALM,
    "mse": ALM,
    "ei": EI,
}

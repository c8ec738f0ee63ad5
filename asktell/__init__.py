"""Sequential design of computer experiments, with Gaussian process surrogate models."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from asktell.designer import Designer
from asktell.errors import (
    AskTellError,
    AskTellWarning,
    DataWarning,
    ExhaustedError,
    ExtrapolationWarning,
    FitWarning,
    InputError,
    MissingExtraError,
    NoDataError,
    SimulatorError,
    StorageError,
)
from asktell.prediction import Prediction
from asktell.space import Choice, Fidelity, Integer, LatinHypercube, Real, SlicedFactorial, Sobol, Space
from asktell.study import Field, Formula, Output, Run

if TYPE_CHECKING:
    from asktell.drivers import run

__all__ = [
    "AskTellError",
    "AskTellWarning",
    "Choice",
    "DataWarning",
    "Designer",
    "ExhaustedError",
    "ExtrapolationWarning",
    "Fidelity",
    "Field",
    "FitWarning",
    "Formula",
    "InputError",
    "Integer",
    "LatinHypercube",
    "MissingExtraError",
    "NoDataError",
    "Output",
    "Prediction",
    "Real",
    "Run",
    "SimulatorError",
    "SlicedFactorial",
    "Sobol",
    "Space",
    "StorageError",
    "run",
]


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that a job that only reports a result starts fast.
    if name == "run":
        return import_module("asktell.drivers").run
    if name in ("criteria", "drivers", "problems", "sklearn", "surrogates"):
        return import_module(f"asktell.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

"""Choose which runs of an expensive simulator to make."""

from asktell.designer import Designer, Prediction
from asktell.errors import (
    AskTellError,
    AskTellWarning,
    DataWarning,
    ExhaustedError,
    FitWarning,
    InputError,
    MissingExtraError,
    NoDataError,
    SimulatorError,
    StorageError,
)
from asktell.space import Choice, Integer, LatinHypercube, Real, SlicedFactorial, Sobol, Space
from asktell.study import Run

__all__ = [
    "AskTellError",
    "AskTellWarning",
    "Choice",
    "DataWarning",
    "Designer",
    "ExhaustedError",
    "FitWarning",
    "InputError",
    "Integer",
    "LatinHypercube",
    "MissingExtraError",
    "NoDataError",
    "Prediction",
    "Real",
    "Run",
    "SimulatorError",
    "SlicedFactorial",
    "Sobol",
    "Space",
    "StorageError",
]

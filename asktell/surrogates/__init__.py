"""Models of the simulator: each fits `Data` and returns a `Posterior`."""

from collections.abc import Callable

from asktell.surrogates.base import Data, HeldOut, Posterior, Surrogate
from asktell.surrogates.gp import GP
from asktell.surrogates.stack import Stack

__all__ = ["GP", "Data", "HeldOut", "Posterior", "Surrogate"]

_BY_NAME: dict[str, Callable[..., Surrogate]] = {"auto": Stack, "gp": GP}

"""Running a whole study: on local processes, any executor, Slurm or Dask, or from libEnsemble and Xopt."""

from typing import TYPE_CHECKING, Any

from asktell.drivers.api import run
from asktell.drivers.command import Command
from asktell.drivers.coordinator import Summary
from asktell.drivers.slurm import Slurm

if TYPE_CHECKING:
    from asktell.drivers.gest import Generator

__all__ = ["Command", "Generator", "Slurm", "Summary", "run"]


def __getattr__(name: str) -> Any:
    if name == "Generator":  # its base class is in an optional package
        from asktell.drivers.gest import Generator

        return Generator
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

"""The ledger of a study's runs, its folder on disk, and its runs as tables. Nothing here imports torch."""

from asktell.study.recipes import Recipe
from asktell.study.records import Run, Table
from asktell.study.settings import Settings
from asktell.study.study import Study

__all__ = ["Recipe", "Run", "Settings", "Study", "Table"]

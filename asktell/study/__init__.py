"""The ledger of a study's runs, its folder on disk, and its runs as tables. Nothing here imports torch."""

from asktell.study.outputs import Field, Output
from asktell.study.recipes import Recipe
from asktell.study.records import Run
from asktell.study.settings import Settings
from asktell.study.study import Study
from asktell.study.table import Table

__all__ = ["Field", "Output", "Recipe", "Run", "Settings", "Study", "Table"]

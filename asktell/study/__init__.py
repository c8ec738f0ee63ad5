"""The ledger of a study's runs, its folder on disk, and its runs as tables. Nothing here imports torch."""

from asktell.study.definition.formula import Formula
from asktell.study.definition.outputs import Field, Output
from asktell.study.definition.recipes import Recipe
from asktell.study.definition.settings import Settings
from asktell.study.runs.records import Run
from asktell.study.runs.table import Table
from asktell.study.study import Study

__all__ = ["Field", "Formula", "Output", "Recipe", "Run", "Settings", "Study", "Table"]

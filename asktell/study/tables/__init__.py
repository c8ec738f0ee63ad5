"""Users' files: results, old runs, candidates and points to predict coming in, and runs going out."""

from asktell.study.tables.numbers import parse_number
from asktell.study.tables.reading import read_points, read_results
from asktell.study.tables.sources import Source, read_sheet
from asktell.study.tables.writing import columns_of, to_csv, to_json

__all__ = ["Source", "columns_of", "parse_number", "read_points", "read_results", "read_sheet", "to_csv", "to_json"]

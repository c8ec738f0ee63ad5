"""`asktell predict`."""

from typing import Any

import click

from asktell.cli.options import device_option, file_options, json_option, study_argument, write_table
from asktell.designer import Designer
from asktell.errors import InputError
from asktell.study.records import as_points
from asktell.study.settings import unused_name
from asktell.study.tables.reading import read_points
from asktell.study.tables.sources import Source


@click.command()
@study_argument
@click.argument("file")
@file_options
@json_option
@device_option
def predict(folder: str, file: str, columns: list[str] | None, decimal: str | None, as_json: bool, device: str) -> None:
    """Predict the simulator at the points in a file.

    FILE is CSV, TSV, JSON or .xlsx, or - for stdin, with a column for each input. The output is CSV: the inputs, then
    the mean and standard deviation of the noise-free response.

    \b
    Examples:
      asktell predict wing points.csv > predictions.csv
      echo '{"mach": 2, "Re": 1e6}' | asktell predict wing -
    """
    designer = Designer.open(folder, device=device)
    space, outputs = designer.space, designer._study.settings.output_names
    X = read_points(Source(file, columns, decimal), space)
    if len(X) == 0:
        raise InputError(f"{file} has a header but no points.")
    table: dict[str, Any] = dict(zip(space.names, zip(*as_points(X, space), strict=True), strict=True))
    mean, std = (values.reshape(len(X), -1).T.tolist() for values in designer.predict(X))
    for index, output in enumerate(outputs):
        prefix = f"{output}_" if len(outputs) > 1 else ""
        table[unused_name(f"{prefix}mean", table)] = mean[index]
        table[unused_name(f"{prefix}std", table)] = std[index]
    write_table(table, as_json)

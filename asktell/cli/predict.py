"""`asktell predict`."""

from typing import Any

import click

from asktell.cli.options import device_option, file_options, json_option, study_argument, write_table
from asktell.designer import Designer
from asktell.errors import InputError
from asktell.study.records import as_points
from asktell.study.settings import unused_name
from asktell.tables.sources import Source, read_cells


@click.command()
@study_argument
@click.argument("file")
@click.option("--keep-columns", is_flag=True, help="Write the file's other columns too.")
@click.option("--success", is_flag=True, help="Add the chance that a run at each point succeeds.")
@file_options
@json_option
@device_option
def predict(
    folder: str, file: str, keep_columns: bool, success: bool, as_json: bool, device: str, **reading: Any
) -> None:
    """Predict the simulator at the points in a file.

    FILE is any table that `tell` reads, or - for stdin, with a column for each input. The output is CSV: the inputs,
    then the mean and standard deviation of the noise-free response.

    \b
    Examples:
      asktell predict wing points.csv > predictions.csv
      asktell predict wing sweep.csv --set Re=1e6 --keep-columns --success
      echo '{"mach": 2, "Re": 1e6}' | asktell predict wing -
    """
    designer = Designer.open(folder, device=device)
    space, outputs = designer.space, designer.outputs or ("",)
    cells = read_cells(Source(file, **reading), space)
    X = cells.points(cells.sheet.rows, space)
    if len(X) == 0:
        raise InputError(f"{file} has a header but no points.")
    table: dict[str, Any] = dict(zip(space.names, zip(*as_points(X, space), strict=True), strict=True))
    for column, label in enumerate(cells.sheet.header.cells if keep_columns else ()):
        if column not in cells.columns.values():
            table[unused_name(label, table)] = cells.as_written(column)
    mean, std = (values.reshape(len(X), -1).T.tolist() for values in designer.predict(X))
    for index, output in enumerate(outputs):
        prefix = f"{output}_" if len(outputs) > 1 else ""
        table[unused_name(f"{prefix}mean", table)] = mean[index]
        table[unused_name(f"{prefix}std", table)] = std[index]
    if success:
        table[unused_name("success", table)] = designer.success(X).tolist()
    write_table(table, as_json)

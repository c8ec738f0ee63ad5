"""`asktell predict`."""

from typing import Any

import click

from asktell.cli.options import device_option, file_options, json_option, study_argument, write_table
from asktell.designer import Designer, engine_of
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
    then the mean and standard deviation of the noise-free response. An output in logarithms also gets the low and
    high ends of its 95% interval.

    \b
    Examples:
      asktell predict wing points.csv > predictions.csv
      asktell predict wing sweep.csv --set Re=1e6 --keep-columns --success
      echo '{"mach": 2, "Re": 1e6}' | asktell predict wing -
    """
    designer = Designer.open(folder, device=device)
    settings = engine_of(designer).study.settings
    space = settings.space
    cells = read_cells(Source(file, **reading), space)
    X = cells.points(cells.sheet.rows, space)
    if len(X) == 0:
        raise InputError(f"{file} has a header but no points.")
    table: dict[str, Any] = dict(zip(space.names, zip(*as_points(X, space), strict=True), strict=True))
    for column, label in enumerate(cells.sheet.header.cells if keep_columns else ()):
        if column not in cells.columns.values():
            table[unused_name(label, table)] = cells.as_written(column)
    found = designer.predict(X)
    figures = dict(zip(("mean", "std", "low", "high"), (*found, *found.interval()), strict=True))
    for index, (output, kind) in enumerate(zip(settings.output_names, settings.kinds, strict=True)):
        for figure in list(figures)[: 4 if kind.log else 2]:
            name = unused_name(f"{output}_{figure}" if len(settings.kinds) > 1 else figure, table)
            table[name if as_json else kind.label(name)] = figures[figure].reshape(len(X), -1)[:, index].tolist()
    if success:
        table[unused_name("success", table)] = designer.success(X).tolist()
    write_table(table, as_json)

"""`asktell predict`."""

from collections.abc import Sequence
from typing import Any

import click
import numpy as np

from asktell.cli.options import device_option, file_options, json_option, noise_option, study_argument, write_table
from asktell.designer import Designer, engine_of
from asktell.errors import InputError
from asktell.study.definition.settings import unused_name
from asktell.study.runs.records import as_points
from asktell.study.tabular.wide import node_labels
from asktell.tables.sources import Source, read_cells


@click.command()
@study_argument
@click.argument("file")
@click.option("--output", metavar="NAME", help="The output to predict. Default: each.")
@click.option("--keep-columns", is_flag=True, help="Write the file's other columns too.")
@click.option("--success", is_flag=True, help="Add the probability that a run at each point succeeds.")
@noise_option
@click.option("--quantile", "shares", type=float, multiple=True, help="Add a quantile, such as 0.95. Repeatable.")
@file_options
@json_option
@device_option
def predict(
    folder: str,
    file: str,
    output: str | None,
    keep_columns: bool,
    success: bool,
    noise: bool,
    shares: Sequence[float],
    as_json: bool,
    device: str,
    **reading: Any,
) -> None:
    """Predict the simulator at the points in a file.

    FILE is any table that `tell` reads, or - for stdin, with a column for each input. The output is CSV: the inputs,
    then the mean and standard deviation of the response, or with --noise of a new run. That, and an output in
    logarithms, also gets the low and high ends of its 95% interval. A field gets a column for each node, or with --json
    an array.

    \b
    Examples:
      asktell predict wing points.csv > predictions.csv
      asktell predict wing sweep.csv --set Re=1e6 --keep-columns --success
      echo '{"mach": 2, "Re": 1e6}' | asktell predict wing -
    """
    designer = Designer.open(folder, device=device)
    settings = engine_of(designer).study.settings.with_formulas
    space = settings.space
    cells = read_cells(Source(file, **reading), space)
    X = cells.places(space)
    if len(X) == 0:
        raise InputError(f"{file} has a header but no points.")
    table: dict[str, Any] = dict(zip(space.names, zip(*as_points(X, space), strict=True), strict=True))
    for column, label in enumerate(cells.sheet.header.cells if keep_columns else ()):
        if column not in cells.columns.values():
            table[unused_name(label, table)] = cells.as_written(column)
    for k in settings.output_indices(output, "--output"):
        found, kind = designer.predict(X, settings.output_names[k], noise=noise), settings.kinds[k]
        figures = dict(
            zip(
                ("mean", "std", "low", "high"), (*found, *(found.interval() if kind.log or noise else ())), strict=False
            )
        )
        for figure, values in (figures | {f"q{share:g}": found.quantile(share) for share in shares}).items():
            name = unused_name(f"{settings.output_names[k]}_{figure}" if len(settings.kinds) > 1 else figure, table)
            entries = np.where(np.isnan(values), np.array(None), values) if kind.shape else values
            if as_json or not kind.shape:
                table[name if as_json else kind.label(name)] = entries.tolist()
            else:
                labels = map(kind.label, node_labels(name, kind.size))
                table |= zip(labels, entries.reshape(len(X), -1).T.tolist(), strict=True)
    if success:
        table[unused_name("success", table)] = designer.success(X).tolist()
    write_table(table, as_json)

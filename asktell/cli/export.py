"""`asktell export`."""

import click

from asktell.cli.options import json_option, study_argument, write_table
from asktell.study import Study
from asktell.study.tabular import columns_of


@click.command()
@study_argument
@json_option
def export(folder: str, as_json: bool) -> None:
    """Write every run as CSV.

    `tell` reads an export back as the same runs.

    \b
    Example:
      asktell export wing > runs.csv
    """
    write_table(columns_of(Study.open(folder)), as_json)

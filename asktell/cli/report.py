"""`asktell report`: a study as one HTML page."""

from dataclasses import replace
from pathlib import Path

import click

from asktell.errors import InputError
from asktell.study import Study
from asktell.study.recipes import MissingCode


@click.command()
@click.argument("study", type=click.Path(path_type=Path))
@click.option(
    "-o",
    "--output",
    "file",
    type=click.Path(dir_okay=False, allow_dash=True, path_type=Path),
    default="report.html",
    show_default=True,
    help="The file to write or overwrite; - for stdout.",
)
def report(study: Path, file: Path) -> None:
    """Write a self-contained HTML page of plots, accuracy, sensitivity and runs.

    \b
    Example:
      asktell report wing -o wing.html
    """
    opened = Study.open(study)
    if not file.parent.is_dir():
        raise InputError(f"There is no folder {file.parent} to write {file.name} in. Make it, or choose another.")
    if study.resolve() in file.resolve().parents and file.exists() and file.suffix not in (".html", ".htm"):
        raise InputError(f"{file} is part of the study. Write the report to a file that ends in .html.")
    content = _page(opened, study.resolve().name).encode("utf-8", "replace")
    with click.open_file(str(file), "wb") as stream:
        stream.write(content)
    if str(file) != "-":
        click.echo(f"Wrote {file}", err=True)


def _page(study: Study, title: str) -> str:
    from asktell.analysis.plots import require_matplotlib

    require_matplotlib("The report")
    from asktell.adviser import Adviser
    from asktell.analysis.report import page
    from asktell.analysis.snapshot import Snapshot

    # The user's own code is not stored, so the report makes do without it and says so.
    stored, notes = study.settings, []
    if isinstance(stored.surrogate, MissingCode):
        notes.append(f"The default surrogate stands in for {stored.surrogate.name}, which is not stored.")
        study.settings = replace(study.settings, surrogate="auto")
    if stored.space.missing:
        notes.append("The constraint functions are not stored, so plots ignore them and accuracy is that at the runs.")
    scored = not notes and not isinstance(stored.criterion, MissingCode)
    if not scored:
        study.settings = replace(study.settings, criterion="auto")
    adviser = Adviser(study, "cpu")
    snapshot = Snapshot(stored, study.table(), adviser.emulator, adviser.score if scored else None)
    return page(snapshot, study.runs, title, notes)

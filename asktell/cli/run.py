"""`asktell run`."""

from collections.abc import Sequence
from typing import Any

import click

from asktell.analysis.figures import percent, runs_text
from asktell.cli import INTERRUPTED
from asktell.cli.options import Duration, rename_option, say, study_argument
from asktell.designer import engine_of


@click.command()
@study_argument
@click.argument("command", nargs=-1, required=True, metavar="-- COMMAND...")
@click.option("--budget", type=click.IntRange(min=0), help="Finished runs the whole study may have.")
@click.option("--cost", type=float, help="What the whole study may spend, in the units of its fidelity's costs.")
@click.option("--workers", type=click.IntRange(min=1), default=1, show_default=True, help="Runs at a time.")
@click.option("--target-error", type=float, help="Stop once the estimated relative error has settled below this.")
@click.option("--time-limit", type=Duration(), help="Start no run after this long, such as 90, 30m or 12h.")
@click.option(
    "--template", metavar="PATH", multiple=True, help="A case folder or an input file for each run. Repeatable."
)
@click.option(
    "--link", metavar="GLOB", multiple=True, help="Large parts of the template to link, not copy. Repeatable."
)
@click.option("--keep", type=click.Choice(["all", "failed"]), default="all", help="Which runs' folders to keep.")
@click.option("--pattern", metavar="REGEX", help="Read the outputs from this regular expression's groups.")
@click.option(
    "--result-file", metavar="[OUTPUT=]FILE", multiple=True, help="Read this file of the run's, not stdout. Repeatable."
)
@rename_option
@click.option("--timeout", type=Duration(), help="End a run, as failed, after this long.")
@click.option("--retries", type=click.IntRange(min=0), default=2, show_default=True, help="Restarts of a lost run.")
@click.option("--redo", type=click.Choice(["timeouts", "failures"]), help="First make these failed runs again.")
@click.option("--slurm", is_flag=True, help="Submit each run as a Slurm job.")
@click.option("--partition", help="With --slurm: the jobs' partition.")
@click.option("--time", help="With --slurm: each job's time limit, as sbatch takes it.")
@click.option(
    "--sbatch", metavar="[LEVEL:]NAME[=VALUE]", multiple=True, help="With --slurm: any other option. Repeatable."
)
@click.option("--keep-jobs", is_flag=True, help="With --slurm: leave the jobs running on an interrupt.")
@click.option("--quiet", is_flag=True, help="Show no progress.")
def run(folder: str, command: tuple[str, ...], *, slurm: bool, quiet: bool, **options: Any) -> None:
    """Run a program until the study has spent its budget.

    Each run has a folder in STUDY/runs. In COMMAND and in templates, {name} stands for an input. Of a case folder, the
    files that end in .template are filled in. The result is read from stdout or from --result-file: a table's last row,
    lines of NAME = VALUE, or a last line of numbers. The same command again resumes. After Ctrl-C or SIGTERM the exit
    status is 130. For an adjoint's own file, add --result-file gradient=FILE.

    \b
    Examples:
      asktell run wing --budget 100 --workers 8 -- ./simulate --mach {mach} --re {Re}
      asktell run wing --budget 100 --template case --result-file polar.txt --slurm -- ./Allrun
    """
    from asktell import Designer, drivers
    from asktell.drivers import failures

    jobs = {name: options.pop(name) for name in ("partition", "time", "keep_jobs")}
    for option in options.pop("sbatch"):
        name, equals, value = option.partition("=")
        level, _, name = name.rpartition(":")
        before = jobs.get(name := name.removeprefix("--"))
        by_level = before if isinstance(before, dict) else {None: before}
        jobs[name] = by_level | {level or None: value if equals else True}
    if options["budget"] is None and options["cost"] is None:
        raise click.UsageError("Give --budget, the number of runs; or with a fidelity, --cost.")
    if any(jobs.values()) and not slurm:
        raise click.UsageError("--partition, --time, --sbatch and --keep-jobs need --slurm.")
    reading = {name: options.pop(name) for name in ("template", "link", "keep", "pattern", "result_file", "timeout")}

    designer = Designer.open(folder)
    reading["result_file"] = _result_files(reading["result_file"], engine_of(designer).study.settings.outputs or ())
    summary = drivers.run(
        designer,
        drivers.Command(command, rename=options.pop("renamed"), **reading),
        executor=drivers.Slurm(**jobs) if slurm else None,
        progress=not quiet,
        **options,
    )
    pending = f", {summary.pending} pending" if summary.pending else ""
    error = "" if summary.error is None else f", estimated error {summary.error:.3g}"
    if summary.left_out:
        error += f", leaving out the {percent(summary.left_out)} of the space where runs fail"
    reason = summary.reason.replace("_", " ")
    spent = "" if summary.spent is None else f", {summary.spent:g} spent"
    say(f"Stopped ({reason}): {summary.finished} runs, {summary.failed} failed{pending}{spent}{error}.")
    if slow := failures.to_redo(designer.runs, "timeouts"):
        say(f"Out of time: {runs_text([each.id for each in slow])}. Raise the limit and add --redo timeouts.")
    if summary.reason == "interrupt":
        raise click.exceptions.Exit(INTERRUPTED)


def _result_files(texts: Sequence[str], outputs: Sequence[str]) -> dict[str, str] | str | None:
    """By output, if any is named. A file without a name is for the rest."""
    from asktell.drivers.command import GRADIENT

    pairs = (text.partition("=") for text in texts)
    named = {name: file for name, equals, file in pairs if equals and name in (*outputs, GRADIENT)}
    rest = [text for text in texts if not ("=" in text and text.partition("=")[0] in named)][-1:]
    return {name: file for name in outputs or ("y",) for file in rest} | named if named else next(iter(rest), None)

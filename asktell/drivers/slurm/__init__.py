"""Runs as Slurm jobs: `jobs` follows them, `submitting` queues them through submitit, and `commands` talks to Slurm."""

import re

from asktell.errors import InputError

_RESERVED = {"array", "error", "output", "parsable", "quiet", "test_only", "wait", "wrap"}


class Slurm:
    """An `executor` for `run` that makes each run a Slurm job. The study must be on a shared file system.

    Args:
        keep_jobs: Leave the jobs running on Ctrl-C or SIGTERM, for the next call to collect. By default they are
            cancelled.
        **options: Long options of `sbatch`, such as `partition="short"`, `time="2:00:00"`, `cpus_per_task=8` or
            `exclusive=True`.
    """

    def __init__(self, *, keep_jobs: bool = False, **options: str | int | bool) -> None:
        self._keep_jobs = keep_jobs
        self._options = {}
        for name, value in options.items():
            if not re.fullmatch(r"[a-z][a-z_-]+", name) or not str(value).isprintable():
                raise InputError(f"{name}={value!r} is not an option of sbatch. Give a long name and a one-line value.")
            if name.replace("-", "_") in _RESERVED:
                raise InputError(f"sbatch's --{name} would keep asktell from following its jobs. Leave it out.")
            if value is not False and value is not None:
                self._options[name.replace("-", "_")] = value

"""Runs as Slurm jobs: `jobs` follows them, `submitting` queues them through submitit, and `commands` talks to Slurm."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

from asktell.errors import InputError

Value = str | int | bool
_RESERVED = {"array", "error", "output", "parsable", "quiet", "test_only", "wait", "wrap"}


class Slurm:
    """An `executor` for `run` that makes each run a Slurm job. The study must be on a shared file system.

    Args:
        keep_jobs: Leave the jobs running on Ctrl-C or SIGTERM, for the next call to collect. By default they are
            cancelled.
        **options: Long options of `sbatch`, such as `partition="short"`, `time="2:00:00"`, `cpus_per_task=8` or
            `exclusive=True`. With a `Fidelity` a value may be a dict by level, such as `{"fine": "4:00:00"}`, where the
            key None is for the other levels.
    """

    def __init__(self, *, keep_jobs: bool = False, **options: Value | Mapping[Any, Value]) -> None:
        self._keep_jobs = keep_jobs
        self._options: dict[str, dict[str | None, Value]] = {}
        for name, given in options.items():
            by_level = given if isinstance(given, Mapping) else {None: given}
            if not re.fullmatch(r"[a-z][a-z_-]+", name) or not all(str(v).isprintable() for v in by_level.values()):
                raise InputError(f"{name}={given!r} is not an option of sbatch. Give a long name and a one-line value.")
            if (key := name.replace("-", "_")) in _RESERVED:
                raise InputError(f"sbatch's --{name} would keep asktell from following its jobs. Leave it out.")
            stated = {None if level is None else str(level): v for level, v in by_level.items() if v is not None}
            self._options[key] = self._options.get(key, {}) | stated

    def _check_levels(self, levels: Iterable[Any]) -> None:
        names = list(map(str, levels))
        if strange := [level for each in self._options.values() for level in each if level not in (None, *names)]:
            known = f"the levels are {', '.join(names)}" if names else "the study has no Fidelity"
            raise InputError(f"A Slurm option is for the level {strange[0]!r}, but {known}.")

    def _options_at(self, level: Any) -> dict[str, Value]:
        found = {name: each.get(str(level), each.get(None, False)) for name, each in self._options.items()}
        return {name: value for name, value in found.items() if value is not False}

"""Runs as Slurm jobs, submitted through submitit.

Each run has two small files in the study's `slurm` folder, its job's number and its outcome, from which a restarted
coordinator carries on. Jobs are followed with `squeue`, since submitit's `sacct` needs accounting, which some lack.
"""

import json
import os
import re
import shutil
import signal
import subprocess
import threading
import time
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from asktell.drivers.evaluation import Evaluator, Outcome, pack, unpack
from asktell.drivers.results import tail
from asktell.drivers.workers import Workers
from asktell.errors import InputError, MissingExtraError, SimulatorError

FILE_DELAY = 90.0  # seconds that a finished job's outcome may take to show on a network file system
_ENDED = {"BOOT_FAIL", "CANCELLED", "DEADLINE", "FAILED", "NODE_FAIL", "OUT_OF_MEMORY", "PREEMPTED", "TIMEOUT"}
_RESERVED = {"array", "error", "output", "parsable", "quiet", "wait", "wrap"}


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
            if name in _RESERVED:
                raise InputError(f"sbatch's --{name} would keep asktell from following its jobs. Leave it out.")
            if value is not False and value is not None:
                self._options[name.replace("-", "_")] = value


@dataclass
class _Job:
    number: str
    future: Future[Outcome]
    completed: float | None = None  # when it was first seen to have ended well


class SlurmJobs(Workers):
    def __init__(self, slurm: Slurm, evaluate: Evaluator, study_folder: Path | None) -> None:
        try:
            import submitit
        except ImportError as error:
            raise MissingExtraError.of("Slurm", "submitit", "slurm") from error
        if study_folder is None:
            raise InputError("Slurm needs the study in a folder that the nodes share. Pass `path=` to the Designer.")
        self._folder = study_folder / "slurm"
        if "%" in str(self._folder):
            raise InputError(f"Slurm would read the % in {study_folder} as a pattern. Rename the folder.")
        for program in "sbatch", "squeue", "scancel", "srun":
            if not shutil.which(program):
                raise SimulatorError(f"{program} is not on the PATH. Start the study on a node that can submit jobs.")
        self.keeps_running = slurm._keep_jobs
        self._parcel = pack(evaluate)
        self._executor = submitit.SlurmExecutor(self._folder)
        # Without srun, the simulator is called once however many tasks the job has, and may call srun itself.
        self._executor.update_parameters(use_srun=False, stderr_to_stdout=True, signal_delay_s=0, time=None, wckey=None)
        requeue = {} if "requeue" in slurm._options else {"no_requeue": True}
        self._executor.update_parameters(job_name="asktell", additional_parameters=requeue | slurm._options)
        self._jobs: dict[int, _Job] = {}
        self._closed = threading.Event()
        self._watcher = threading.Thread(target=self._watch, daemon=True)
        self._watcher.start()

    def submit(self, run_id: int, point: Any) -> Future[Outcome]:
        outcome = _outcome_file(self._folder, run_id)
        try:
            outcome.unlink(missing_ok=True)
            number = self._executor.submit(_work, self._parcel, run_id, point, outcome).job_id
            _write(self._folder / f"run-{run_id}.job", number)
        except (OSError, RuntimeError) as error:
            raise SimulatorError(f"Slurm did not take the job: {error}") from error
        return self._follow(run_id, number)

    def adopt(self, run_id: int) -> Future[Outcome] | None:
        try:
            return self._follow(run_id, (self._folder / f"run-{run_id}.job").read_text())
        except FileNotFoundError:
            return None

    def close(self) -> None:
        self._closed.set()
        self._watcher.join()
        self._collect()
        if self._jobs and not self.keeps_running:
            _slurm("scancel", *(job.number for job in self._jobs.values()))
            self._collect()

    def _follow(self, run_id: int, number: str) -> Future[Outcome]:
        self._jobs[run_id] = job = _Job(number, Future())
        return job.future

    def _watch(self) -> None:
        started = asked = time.monotonic()
        while not self._closed.wait(0.5):
            now = time.monotonic()
            with suppress(OSError):  # a file system that falters is tried again
                self._collect()
                if self._jobs and now - asked > min(60, 2 + (now - started) / 20):  # go easy on the controller
                    asked = now
                    self._find_lost()

    def _collect(self) -> None:
        if not self._jobs:
            return
        present = set(os.listdir(self._folder))
        for run_id in list(self._jobs):
            listed = _outcome_file(self._folder, run_id).name in present
            if listed and (outcome := left_by_job(self._folder.parent, run_id)):
                self._settle(run_id, outcome)

    def _find_lost(self) -> None:
        jobs = self._jobs.copy()  # those submitted from here on may be missing from the answer
        listing = _slurm("squeue", "--noheader", "--all", "--states=all", f"--user={os.getuid()}", "--format=%i %T")
        if listing is None:
            return
        states = dict(line.split() for line in listing.splitlines() if len(line.split()) == 2)
        for run_id, job in jobs.items():
            state = states.get(job.number)
            if state == "COMPLETED":
                job.completed = job.completed or time.monotonic()
            if state is None or state in _ENDED or (job.completed and time.monotonic() - job.completed > FILE_DELAY):
                self._settle(run_id, left_by_job(self._folder.parent, run_id) or self._loss(job.number, state))

    def _loss(self, number: str, state: str | None) -> Outcome:
        log = self._folder / f"{number}_0_log.out"
        message = f"Slurm job {number} ended with no result ({state or 'no longer listed'}). See {log}."
        return Outcome(message=message, trace=tail(log) if log.exists() else "", lost=True)

    def _settle(self, run_id: int, outcome: Outcome) -> None:
        job = self._jobs.pop(run_id)
        job.future.set_result(outcome)
        (self._folder / f"{job.number}_submitted.pkl").unlink(missing_ok=True)


def left_by_job(study_folder: Path | None, run_id: int) -> Outcome | None:
    """The outcome that a run's job has written, if any."""
    if study_folder is None:
        return None
    try:
        return Outcome(**json.loads(_outcome_file(study_folder / "slurm", run_id).read_text()))
    except FileNotFoundError:
        return None


def _work(parcel: bytes, run_id: int, point: Any, outcome_file: Path) -> None:
    """The job. submitit would ignore the SIGTERM of `scancel`, and make a failed run of a pre-empted one."""
    for number in signal.SIGTERM, signal.SIGUSR2:
        signal.signal(number, signal.default_int_handler)
    outcome = unpack(parcel)(run_id, point)
    for number in signal.SIGTERM, signal.SIGUSR2:
        signal.signal(number, signal.SIG_IGN)
    _write(outcome_file, json.dumps(asdict(outcome)))
    raise SystemExit(0)  # before submitit leaves a pickle in the study's folder


def _outcome_file(folder: Path, run_id: int) -> Path:
    return folder / f"run-{run_id}.json"


def _write(path: Path, text: str) -> None:
    draft = path.with_name(f".{path.name}.{os.getpid()}")
    with draft.open("w") as file:
        file.write(text)
        file.flush()
        os.fsync(file.fileno())
    draft.replace(path)


def _slurm(*command: str) -> str | None:
    """The output of a Slurm command, or None if the controller does not answer."""
    # A user's SQUEUE_PARTITION or SCANCEL_STATE would hide jobs.
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("SQUEUE_", "SCANCEL_"))}
    try:
        return subprocess.run(command, capture_output=True, text=True, env=environment, timeout=60, check=True).stdout
    except (OSError, subprocess.SubprocessError):
        return None

import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from asktell import Designer, InputError, SimulatorError
from asktell.drivers import Slurm, run

# Runs 1 and 2 wait for the file `go`, once they have said which job they are.
GATED = """#!/bin/sh
if [ "$1" -le 2 ]; then
    mkdir "../../../jobs/$SLURM_JOB_ID"
    until [ -e ../../../go ]; do sleep 0.1; done
fi
echo "$SLURM_JOB_ID"
"""


def queue():
    return subprocess.run(
        ["squeue", "--noheader", "--format=%i"], capture_output=True, text=True, check=True
    ).stdout.split()


@pytest.fixture
def coordinator(cluster, new, start, until):
    """Starts `asktell run --slurm`, and waits until its first two jobs are running."""
    new(path="study")
    os.mkdir("jobs")
    Path("gated").write_text(GATED)
    Path("gated").chmod(0o755)

    def launch(*options):
        line = ["-m", "asktell", "run", "study", "--budget", "3", "--workers", "2", "--slurm"]
        process = start(sys.executable, *line, *options, "--", "./gated", "{id}")
        until(lambda: len(os.listdir("jobs")) >= 2)
        return process

    yield launch
    Path("go").touch()
    until(lambda: not queue())


def test_bad_settings_are_refused_without_a_cluster(new):
    pytest.importorskip("submitit")
    with pytest.raises(InputError, match="one-line"):
        Slurm(partition="main\nrm x")
    with pytest.raises(InputError, match="path="):
        run(new(), abs, budget=1, executor=Slurm())


@pytest.mark.slow
def test_a_function_runs_as_jobs_with_the_options_given(cluster, new):
    def simulator(point):
        if point == first:
            raise ValueError("diverged")
        limit = subprocess.check_output(["squeue", "-h", "-o", "%l", "-j", os.environ["SLURM_JOB_ID"]], text=True)
        return point["a"], int(os.environ["SLURM_CPUS_PER_TASK"]), int(limit.split(":")[0]), "torch" in sys.modules

    first = new().ask_runs(1)[0].inputs
    designer = new(path="my study", outputs=["y", "cpus", "minutes", "torch"])
    with pytest.raises(SimulatorError, match="invalid partition"):
        run(new(path="other"), simulator, budget=3, executor=Slurm(partition="absent"))
    run(designer, simulator, budget=3, workers=2, executor=Slurm(partition="main", time=1, cpus_per_task=2))
    assert designer.runs[0].message == "ValueError: diverged"
    assert designer.y.tolist() == [[a, 2, 1, 0] for a in designer.X[:, 0]] and len(designer.y) == 2


@pytest.mark.slow
def test_a_cancelled_job_is_lost_and_made_again(coordinator, until):
    process = coordinator()
    victim = min(os.listdir("jobs"))
    subprocess.run(["scancel", victim], check=True)
    until(lambda: len(os.listdir("jobs")) == 3)
    Path("go").touch()
    assert "was lost" in process.communicate(timeout=120)[1]
    designer = Designer.open("study")
    assert [each.status for each in designer.runs] == ["done"] * 3
    assert int(victim) not in designer.y


@pytest.mark.slow
def test_a_restarted_coordinator_collects_jobs_that_finished_meanwhile(coordinator, until):
    process = coordinator()
    process.kill()
    process.wait()
    Path("go").touch()
    until(lambda: not queue())
    assert coordinator().wait(120) == 0
    assert Designer.open("study").y[:2].tolist() == sorted(map(int, os.listdir("jobs")))


@pytest.mark.slow
def test_a_restarted_coordinator_adopts_jobs_that_still_run(coordinator):
    process = coordinator("--keep-jobs")
    process.terminate()
    assert process.wait(120) == 130 and len(queue()) == 2
    process = coordinator()
    assert "2 running" in process.stderr.readline()
    Path("go").touch()
    assert process.wait(120) == 0
    assert Designer.open("study").y[:2].tolist() == sorted(map(int, os.listdir("jobs")))


@pytest.mark.slow
def test_an_interrupt_cancels_the_jobs(coordinator, until):
    process = coordinator()
    process.send_signal(signal.SIGINT)
    assert process.wait(120) == 130
    until(lambda: not queue())
    assert [each.status for each in Designer.open("study").runs] == ["cancelled"] * 2
    Path("go").touch()
    assert coordinator().wait(120) == 0
    assert len(Designer.open("study").y) == 3


def check_ball():
    designer = Designer.open("ball")
    assert [each.status for each in designer.runs] == ["done"] * 16
    speed, angle = designer.X.T
    share_of_vacuum = designer.y.ravel() / (speed**2 * np.sin(np.radians(2 * angle)) / 9.81)
    assert np.all((share_of_vacuum > 0.1) & (share_of_vacuum < 1))
    assert not list(designer.path.rglob("*.pkl"))


@pytest.mark.slow
def test_the_coordinator_example(cluster, example):
    example("slurm")
    subprocess.run(["./coordinator.sh", "--partition", "main"], timeout=300, check=True)
    check_ball()


@pytest.mark.slow
def test_the_job_array_example(cluster, example):
    example("slurm")
    steps = [line[4:] for line in Path("array.sbatch").read_text().splitlines() if line.startswith("#   ")]
    subprocess.run(["sh", "-ec", "\n".join(steps)], env=os.environ | {"SBATCH_WAIT": "1"}, timeout=300, check=True)
    check_ball()
    assert ["Stopped (budget)" in log.read_text() for log in Path().glob("slurm-*.out")] == [True] * 3

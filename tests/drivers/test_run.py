import math
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import numpy as np
import pytest
import torch

from asktell import Choice, Designer, InputError, Integer, SimulatorError, StorageError
from asktell.designer import engine_of
from asktell.drivers import Summary, run


def total(point):
    return point["a"] + point["b"]


def statuses(designer):
    return [each.status for each in designer.runs]


def test_the_budget_counts_the_whole_study_so_a_second_call_resumes(new):
    designer = new()
    designer.tell([0.5, 0.5], 1.0)
    assert run(designer, total, budget=5) == Summary("budget", 5, 0, 0, None)
    assert run(designer, pytest.fail, budget=5).finished == 5
    assert run(designer, total, budget=8).finished == 8
    np.testing.assert_array_equal(designer.y, designer.X.sum(axis=1))


def test_points_are_dicts_of_plain_values_or_else_arrays(new):
    seen = []
    run(new({"n": Integer(1, 9), "kind": Choice(["p", "q"]), "t": (0, 1)}), lambda p: seen.append(p) or 1, budget=1)
    assert {name: type(value) for name, value in seen[0].items()} == {"n": int, "kind": str, "t": float}
    designer = new([(2, 3)] * 3)
    run(designer, lambda x: x.fill(0) or x.size, budget=2)
    assert designer.y.tolist() == [3, 3]
    assert designer.X.min() >= 2


@pytest.mark.parametrize(
    ("outputs", "result", "y"),
    [
        (None, np.float32(2), 2),
        (None, np.array([[2.0]]), 2),
        (None, torch.tensor(2.0, requires_grad=True, device="cpu"), 2),
        (None, {"anything": 2}, 2),
        (["u", "v"], (1, 2), [1, 2]),
        (["u", "v"], {"v": 2, "u": 1, "log": "extra"}, [1, 2]),
        (["u", "v"], {"v": 2}, [math.nan, 2]),
        (["u", "v"], [1, None], [1, math.nan]),
    ],
)
def test_results_in_any_form(new, outputs, result, y):
    designer = new(outputs=outputs)
    run(designer, lambda point: result, budget=1)
    np.testing.assert_array_equal(designer.y[0], y)


@pytest.mark.parametrize(
    ("misbehave", "message"),
    [
        (lambda: 1 / 0, "ZeroDivisionError: division by zero"),
        (lambda: sys.exit(3), "SystemExit: 3"),
        (lambda: None, "returned None"),
        (lambda: math.nan, "returned nan"),
        (lambda: "1.5", "not a real number"),
        (lambda: 1j, "not a real number"),
        (lambda: [1, 2], "returned 2 numbers"),
        (lambda: {"u": 1, "v": 2}, "one output"),
    ],
)
def test_a_failed_run_keeps_its_message(new, misbehave, message):
    designer, calls = new(), iter([lambda: 1, misbehave, lambda: 1])
    assert run(designer, lambda point: next(calls)(), budget=3).failed == 1
    assert statuses(designer) == ["done", "failed", "done"]
    assert message in designer.runs[1].message


def test_a_broken_simulator_stops_early_and_once_mended_loses_no_budget(new):
    designer = new()
    with pytest.raises(SimulatorError, match=r"(?s)first runs all failed.*in <lambda>.*KeyError: 'c'"):
        run(designer, lambda point: point["c"], budget=50)
    assert statuses(designer) == ["failed"] * 10
    assert run(designer, total, budget=12) == Summary("budget", 12, 0, 0, None)
    with pytest.raises(SimulatorError):
        run(designer, lambda point: None, budget=50)
    assert len(designer.runs) == 22


def test_a_simulator_that_really_fails_at_its_first_points_moves_on(new):
    designer = new()
    with pytest.raises(SimulatorError):
        run(designer, lambda point: None, budget=20)
    bad, calls = [each.inputs for each in designer.runs], []
    summary = run(designer, lambda point: calls.append(point) or (None if point in bad else 1), budget=20)
    assert (summary.finished, summary.failed, len(calls)) == (20, 5, 16)


def test_quick_failures_do_not_condemn_a_slow_success(new, until):
    designer = new()
    first = new().ask_runs(1)[0].inputs

    def simulator(point):
        if point == first:
            return until(lambda: statuses(designer).count("failed") >= 5)
        return 1 if "done" in statuses(designer) else None

    with ThreadPoolExecutor(2) as executor:
        assert run(designer, simulator, budget=20, executor=executor).finished == 20


def test_a_slow_run_holds_up_no_other_worker(new, until):
    designer, first = new(), threading.Lock()

    def simulator(point):
        return until(lambda: len(designer.y) == 9) if first.acquire(blocking=False) else 0

    with ThreadPoolExecutor(2) as executor:
        assert run(designer, simulator, budget=10, executor=executor).failed == 0
        assert executor.submit(abs, -1).result() == 1


def test_workers_bounds_the_runs_under_way(new):
    designer, barrier, pending = new(), threading.Barrier(3), []

    def simulator(point):
        pending.append(len(designer.pending))
        return barrier.wait(120)

    with ThreadPoolExecutor(8) as executor:
        assert run(designer, simulator, budget=9, workers=3, executor=executor).failed == 0
    assert max(pending) == 3


class Watched:
    """A user's criterion that calls `during` in the middle of an ask."""

    def __init__(self, during):
        self.during = during

    def scorer(self, *arguments, **options):
        from asktell.criteria import ALM

        self.during()
        return ALM().scorer(*arguments, **options)


@pytest.mark.parametrize("trouble", ["signal", "error"])
def test_a_result_that_arrives_during_a_troubled_ask_is_kept(new, until, trouble):
    asking, first = threading.Event(), threading.Lock()

    def during():
        asking.set()
        if trouble == "error":
            raise ZeroDivisionError
        until(lambda: 7 in designer.y)
        signal.raise_signal(signal.SIGTERM)

    def simulator(point):
        if not first.acquire(blocking=False):
            return total(point)
        asking.wait(120)
        time.sleep(0.05)
        return 7

    designer = new(initial=5, surrogate="gp", criterion=Watched(during))
    with ThreadPoolExecutor(2) as executor:
        if trouble == "error":
            with pytest.raises(ZeroDivisionError):
                run(designer, simulator, budget=20, executor=executor)
        else:
            assert run(designer, simulator, budget=20, executor=executor).reason == "interrupt"
        assert 7 in designer.y
        assert not designer.pending


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_breaks_into_the_simulator_and_handlers_are_restored(new, number):
    designer, handler = new(), signal.getsignal(number)

    def simulator(point):
        if len(designer.y) == 2:
            signal.raise_signal(number)
        return 1

    assert run(designer, simulator, budget=5).reason == "interrupt"
    assert statuses(designer) == ["done", "done", "cancelled"]
    assert signal.getsignal(number) is handler
    assert run(designer, total, budget=5) == Summary("budget", 5, 0, 0, None)


def test_a_thread_that_outlives_an_interrupt_still_delivers(new):
    designer, returned = new(), threading.Event()

    def simulator(point):
        os.kill(os.getpid(), signal.SIGINT)
        return returned.wait(120)

    with ThreadPoolExecutor(1) as executor:
        assert run(designer, simulator, budget=5, executor=executor).reason == "interrupt"
        returned.set()
    assert statuses(designer) == ["done"]


def test_the_time_limit_waits_for_the_run_under_way(new):
    new().ask(1)  # the first ask of a process is slow
    designer = new()
    summary = run(designer, lambda point: time.sleep(0.25) or 1, budget=60, time_limit=timedelta(seconds=0.2))
    assert summary.reason == "time_limit"
    assert statuses(designer) in (["done"], [])


@pytest.mark.parametrize("workers", [1, 4])
def test_a_used_up_space_ends_the_run(new, workers):
    designer = new({"n": Integer(1, 6)})
    with ThreadPoolExecutor(workers) as executor:
        summary = run(designer, lambda point: point["n"], budget=20, executor=executor)
    assert summary.reason == "exhausted"
    assert sorted(designer.y) == [1, 2, 3, 4, 5, 6]


def test_runs_asked_by_hand_are_left_alone_and_hold_no_budget(new):
    designer = new()
    designer.ask(2)
    assert run(designer, total, budget=4) == Summary("budget", 4, 0, 2, None)


def test_coordinators_off_the_main_thread_share_one_budget(new):
    new(path="study")
    barrier, calls = threading.Barrier(3), []

    def coordinate(_):
        first = threading.Lock()

        def simulator(point):
            calls.append(point)
            return barrier.wait(120) if first.acquire(blocking=False) else 1

        return run(Designer.open("study"), simulator, budget=12).reason

    with ThreadPoolExecutor(3) as threads:
        assert list(threads.map(coordinate, range(3))) == ["budget"] * 3
    assert statuses(Designer.open("study")) == ["done"] * 12
    assert len(calls) == 12


@pytest.mark.parametrize(("silence", "status"), [(0, "pending"), (1000, "cancelled"), (297, "cancelled")])
@pytest.mark.slow
def test_a_coordinator_on_another_machine_is_judged_by_its_heartbeat(new, silence, status):
    """One that is silent, but not yet for five minutes, is waited for."""
    designer, owner = new(path="study"), "run-node7-123-0123abcd"
    engine_of(designer).ask(1, owner=owner)
    heartbeat = designer.path / "workers" / owner
    heartbeat.parent.mkdir()
    heartbeat.touch()
    os.utime(heartbeat, (time.time() - silence,) * 2)
    run(designer, total, budget=3)
    assert designer.runs[0].status == status
    assert len(designer.y) + len(designer.pending) == 3


def test_a_result_that_the_disk_refuses_is_shown(new, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    designer = new(path="study")
    with pytest.raises(StorageError, match=r"run 1: \[0.125\]"):
        run(designer, lambda point: monkeypatch.setattr(os, "fsync", full) or 0.125, budget=3)


@pytest.mark.parametrize(
    "options",
    [
        {"budget": -1},
        {"budget": 2.5},
        {"workers": 0},
        {"workers": 10**6},
        {"retries": -1},
        {"time_limit": 0},
        {"target_error": math.nan},
        {"executor": "slurm"},
        {"executor": ThreadPoolExecutor},
        {"plot": True},
        {"simulator": "./simulate"},
    ],
)
def test_bad_arguments_are_named_and_change_nothing(new, options):
    designer = new()
    with pytest.raises(InputError, match=next(iter(options))):
        run(designer, **{"simulator": total, "budget": 3} | options)
    assert not designer.runs


def test_a_log_gets_plain_lines_and_a_terminal_a_bar(new, capsys, monkeypatch):
    results = iter([1, None, 1] * 3)
    run(new(), lambda point: next(results), budget=3)
    out, log = capsys.readouterr()
    assert "Run 2 failed" in log and log.endswith("3/3 runs, 1 failed, 0 running\n")
    assert "\r" not in log and not out
    run(new(), lambda point: next(results), budget=3, progress=False)
    assert capsys.readouterr() == ("", "")
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    run(new(), lambda point: next(results), budget=3)
    bar = capsys.readouterr().err.split("\r")[-1]
    assert "100%" in bar and "1 failed" in bar


def test_importing_the_drivers_is_light():
    heavy = "{'torch', 'dask', 'submitit', 'gest_api', 'scipy'}"
    subprocess.run(
        [sys.executable, "-c", f"import sys, asktell.drivers; assert not {heavy} & set(sys.modules)"], check=True
    )

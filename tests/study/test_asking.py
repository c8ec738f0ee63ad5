from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from asktell import ExhaustedError
from asktell.study import Study

GRID = np.linspace(0, 1, 1025)[:, None]


def farthest(table, n, grid=GRID):
    """Like the real choice: the same for the same runs, and one point after another."""
    gaps = np.abs(grid - table.asked.T).min(axis=1, initial=2)
    if n > (gaps > 0).sum():
        raise ExhaustedError("used up", int((gaps > 0).sum()))
    chosen = []
    for _ in range(n):
        chosen.append(grid[gaps.argmax()])
        gaps = np.minimum(gaps, np.abs(grid[:, 0] - chosen[-1]))
    return np.array(chosen)


def test_a_limit_counts_all_but_the_runs_given_up(make, ask):
    study = make()
    assert len(ask(study, 4, limit=5, owner="node7")) == 4
    study.tell_run(1, None)
    study.cancel(2)
    assert [len(ask(study, 4, limit=5)) for _ in range(2)] == [2, 0]
    assert [run.owner for run in study.runs] == ["node7"] * 4 + [None] * 2


def test_a_result_from_another_thread_neither_waits_nor_repeats_the_choice(make):
    study, calls = make([(0, 1)]), []
    study.ask(farthest, 1)

    def choose(table, n):
        calls.append(n)
        with ThreadPoolExecutor(1) as pool:
            pool.submit(study.tell_run, 1, 1.0).result(timeout=60)
        return farthest(table, n)

    study.ask(choose, 1)
    assert calls == [1]
    assert list(study.table().status) == ["done", "pending"]


@pytest.mark.parametrize("burst", [1, 5, 100])
def test_an_asker_that_loses_every_race_still_gets_good_points(make, tmp_path, burst):
    study, rival, calls = make([(0, 1)], tmp_path), Study.open(tmp_path), []

    def slow(table, n):
        calls.append(n)
        assert len(calls) <= (2 if burst < 64 else 4)
        rival.ask(farthest, burst if len(calls) < 4 else 1)
        return farthest(table, n)

    assert len(study.ask(slow, 2)) == 2
    serial = make([(0, 1)])
    serial.ask(farthest, len(study.runs))
    np.testing.assert_array_equal(study.table().X, serial.table().X)


def test_spare_points_do_not_use_up_a_pool_early(make, tmp_path):
    study, rival = make([(0, 1)], tmp_path), Study.open(tmp_path)

    def choose(table, n):
        if not rival.runs:
            rival.ask(farthest, 1)
        return farthest(table, n, GRID[::512])

    assert [run.x[0] for run in study.ask(choose, 2)] == [1, 0.5]
    with pytest.raises(ExhaustedError):
        study.ask(choose, 1)


def test_threads_share_a_study(make):
    study = make([(0, 1)])

    def work(_):
        (run,) = study.ask(farthest, 1)
        study.tell(run.x, run.x[0])

    with ThreadPoolExecutor(8) as pool:
        list(pool.map(work, range(64)))
    table = study.table()
    assert len(np.unique(table.X)) == 64
    np.testing.assert_array_equal(table.y, table.X)

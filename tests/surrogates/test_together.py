"""Work done in batches, on several cores or only once gives what it would give alone."""

import io
import sys
import threading
import time
import weakref

import numpy as np
import pytest
import torch

from asktell import Designer, Output, waiting
from asktell.surrogates import GP
from asktell.surrogates.core.compute import on_every_core
from asktell.surrogates.core.remembered import shared, sharing
from asktell.surrogates.core.together import pooled, together

X = np.random.default_rng(0).random((120, 2))
Y = np.column_stack([np.exp(3 * X.sum(1)), 2 + np.sin(5 * X).prod(1), 1 / (0.1 + X[:, 0] + X[:, 1] ** 2)])


def test_requests_of_one_kind_are_served_by_one_call():
    calls = []

    def doubled(requests):
        calls.append(requests)
        return [2 * request for request in requests]

    def work(*steps):
        return lambda: [pooled(doubled, kind, number) for kind, number in steps]

    assert together([work(("a", 1), ("b", 2)), work(("b", 3)), work(("a", 4), ("b", 5))]) == [[2, 4], [6], [8, 10]]
    assert calls == [[1, 4], [2, 3, 5]]


@pytest.mark.parametrize("where", ["work", "batch"])
def test_an_interrupt_reaches_the_caller_and_leaves_no_thread(where):
    def interrupt(*_):
        raise KeyboardInterrupt

    threads = threading.active_count()
    with pytest.raises(KeyboardInterrupt):
        together(
            [lambda: pooled(interrupt if where == "batch" else list, "a", 1)] * 2 + [interrupt] * (where == "work")
        )
    assert threading.active_count() == threads


@pytest.mark.parametrize(
    "runs", [20, pytest.param(120, marks=pytest.mark.slow), pytest.param(220, marks=pytest.mark.slow)]
)
def test_the_number_of_cores_changes_no_result(runs):
    def course():
        designer = Designer([(0, 1)] * 2, outputs=["a", "b", "c"], seed=0, initial=5)
        designer.tell(points, values)
        return np.concatenate([designer.ask(2), *designer.predict(np.tile(X, (200, 1)))], None)

    points = np.vstack([X, X[:, ::-1]])[:runs]
    values = np.column_stack([np.exp(3 * points.sum(1)), np.sin(5 * points).prod(1), points[:, 0] ** 3])
    threads = torch.get_num_threads()
    try:
        torch.set_num_threads(3)
        several = course()
        torch.set_num_threads(1)
        with torch.device("meta"):
            np.testing.assert_array_equal(course(), several)
    finally:
        torch.set_num_threads(threads)


def test_work_on_every_core_keeps_its_order_and_raises_its_errors():
    assert on_every_core(lambda k: sum(on_every_core(abs, [k, -k])), range(9)) == list(range(0, 18, 2))
    with pytest.raises(ZeroDivisionError):
        on_every_core(lambda k: 1 / k, [2, 1, 0])


def test_shared_work_is_done_once_for_each_living_tensor():
    class Doubler:
        @shared
        def of(self, points):
            return 2 * points

    doubler, points = Doubler(), torch.ones(3)
    assert doubler.of(points) is not doubler.of(points)
    with sharing():
        assert doubler.of(points) is doubler.of(points) is not Doubler().of(points)
        assert doubler.of(points.add_(1)).tolist() == [4, 4, 4]
        result = weakref.ref(doubler.of(points))
        del points
        assert result() is None
        tracked = torch.ones(3, requires_grad=True)
        assert doubler.of(tracked) is not doubler.of(tracked)


def test_the_mean_alone_is_that_of_predict():
    designer = Designer([(0, 1)] * 2, outputs={"a": Output(log=True), "b": Output()}, surrogate="gp")
    designer.tell(X[:20], Y[:20, :2])
    with torch.device("meta"):
        for output in (None, "a"):
            np.testing.assert_array_equal(designer.mean(X, output), designer.predict(X, output).mean)


@pytest.mark.parametrize("watched", [True, False])
@pytest.mark.parametrize(
    ("work", "task"),
    [
        (lambda designer: designer.mean(X), "Fitting the surrogate"),
        (lambda designer: designer.ask(2), "Choosing runs"),
        (lambda designer: designer.diagnose(), "Estimating the error"),
    ],
)
def test_a_long_fit_shows_how_far_it_has_got_but_not_in_a_log(watched, work, task, monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return watched

    class Slow:
        def fit(self, data):
            deadline = time.monotonic() + (20 if watched else 0.3)
            while f"output {len(fits) + 1} of 2" not in screen.getvalue() and time.monotonic() < deadline:
                time.sleep(0.02)
            fits.append(data)
            return GP().fit(data)

    fits = []
    monkeypatch.setattr(sys, "stderr", screen := Terminal())
    monkeypatch.setattr(waiting, "_PATIENCE", 0.01)
    designer = Designer([(0, 1)] * 2, outputs=["a", "b"], surrogate=Slow(), initial=5)
    designer.tell(X[:10], Y[:10, :2])
    work(designer)
    if watched:
        assert all(part in screen.getvalue() for part in (f"{task}: 00:0", "itting the surrogate", "output 2 of 2"))
    else:
        assert not screen.getvalue()

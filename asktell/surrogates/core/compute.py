"""Where and how tensors are computed: the device, threads, and chunks that bound memory."""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache, partial
from typing import TypeVar

import numpy as np
import scipy.optimize  # noqa: F401  (loads SciPy's BLAS, so that the thread controller finds it)
import torch
from threadpoolctl import ThreadpoolController
from torch import Tensor

from asktell.study.runs.replicates import places_among
from asktell.waiting import counted

S = TypeVar("S")
T = TypeVar("T")
_WORKER = "asktell-core"
_MOST_WORKERS = 4  # more would mostly wait for the interpreter's lock
_CHUNK_ELEMENTS = 2**22  # 32 MB of float64
_CACHED = 2**17  # numbers in a block. Larger ones leave the cache, and are mapped afresh for every temporary
CORES_PAY_FROM = 200  # runs, from which a step outlasts the wait for that lock
THREADS_PAY_FROM = 1500  # runs; see the table of threads in docs/performance.md


def in_chunks(function: Callable[[Tensor], Tensor], X: Tensor, width: int) -> Tensor:
    """`function(X)`, a few rows at a time, where each row needs `width` numbers of working space."""
    return torch.cat([function(part) for part in X.split(max(64, _CHUNK_ELEMENTS // max(width, 1)))])


def blocks(count: int, width: int) -> list[slice]:
    """Stretches of `count` rows, each small enough to work on at once if a row has `width` numbers."""
    rows = max(1, _CHUNK_ELEMENTS // max(width, 1))
    return [slice(start, start + rows) for start in range(0, count, rows)]


def by_rows(function: Callable[[Tensor], Tensor], A: Tensor, width: int) -> Tensor:
    """`function(A)`, from (..., a, F) to (..., a, `width`), in blocks of rows that each stay in a core's cache."""
    rows = max(8, (_CACHED if A.is_cpu else 4 * _CHUNK_ELEMENTS) // max(width * A.shape[:-2].numel(), 1))
    first = function(A[..., :rows, :])
    if A.shape[-2] <= rows:
        return first
    if first.requires_grad:
        return torch.cat([first, *map(function, A[..., rows:, :].split(16 * rows, -2))], -2)
    result = first.new_empty(*first.shape[:-2], A.shape[-2], width)
    result[..., :rows, :] = first

    def fill(starts: range) -> None:
        for start in starts:
            result[..., start : start + rows, :] = function(A[..., start : start + rows, :])

    starts = range(rows, A.shape[-2], rows)
    shares = _MOST_WORKERS if len(starts) >= 2 * _MOST_WORKERS else 1
    on_every_core(fill, [starts[share::shares] for share in range(shares)])
    return result


def squared_distances_to(B: Tensor, unit: float = 1.0, offset: float = 0.0) -> Callable[[Tensor], Tensor]:
    """From (..., a, D) points to their (..., a, b) squared distances from `B`, times `unit` and plus `offset`.

    It takes one matrix product. Rounding may leave a distance just below zero.
    """
    squares = (B * B).sum(-1, keepdim=True)
    right = torch.cat([-2 * unit * B, torch.full_like(squares, unit), unit * squares + offset], -1).mT.contiguous()
    return lambda A: torch.cat([A, (A * A).sum(-1, keepdim=True), torch.ones_like(A[..., :1])], -1) @ right


def copies_of(X: Tensor) -> np.ndarray:
    """(n,) how many of the rows of `X` are equal to each. torch's own `unique` takes seconds on many rows."""
    place = places_among(X.cpu().numpy())[1]
    return np.bincount(place)[place]


def sums_by(groups: Tensor, values: Tensor, count: int) -> Tensor:
    """(count, ...) the sums of the (n, ...) float64 `values` in each of their (n,) `groups`, the same on every call.

    On CUDA `index_add` adds to a repeated index in whatever order its threads arrive, while `index_put` sorts first.
    """
    return values.new_zeros(count, *values.shape[1:]).index_put_((groups,), values, accumulate=True)


def embedded(block: Tensor, rows: Tensor, columns: Tensor, like: Tensor) -> Tensor:
    """Zeros shaped `like` a matrix, but for `block` at distinct `rows` and `columns`. An export can trace this."""
    wide = like.new_zeros(like.shape[1], len(rows)).index_add(0, columns, block.T)
    return torch.zeros_like(like).index_add(0, rows, wide.T)


def gradient_of(function: Callable[[Tensor], Tensor], X: Tensor) -> Tensor:
    """(m, D) gradient of a `function` that maps each row of `X` to one number."""
    with torch.enable_grad():
        X = X.detach().requires_grad_()
        return torch.autograd.grad(function(X).sum(), X)[0]


@contextmanager
def computing(runs: int) -> Iterator[None]:
    """Work on a model of `runs` results: no autograd graph, and one thread unless the matrices are large.

    On small arrays, threads spend longer waiting for each other than working, most of all beside other processes.
    """
    with torch.inference_mode(False), torch.no_grad():  # fitting turns autograd back on, which inference mode forbids
        if runs >= THREADS_PAY_FROM:
            yield
        else:
            with _one_thread:
                yield


def alone(work: Callable[[], T]) -> T:
    """`work()` on a thread that was started within `computing`, and which has none of its settings yet."""
    torch.get_num_threads()  # or torch would set the count itself on first use
    torch.set_num_threads(1)
    with torch.no_grad():
        return work()


def on_every_core(function: Callable[[S], T], items: Sequence[S], noun: str = "") -> list[T]:
    """`function` of each item, on as many threads as torch may use. That pays where each step takes milliseconds.

    Unlike torch's own threads these never wait for each other, and their number changes no result.
    """
    if len(items) < 2 or threading.current_thread().name.startswith(_WORKER):
        return list(map(function, items))
    with _one_thread:
        if _one_thread.allowed < 2:
            return [function(item) for item in counted(items, noun)]
        pool = ThreadPoolExecutor(min(_one_thread.allowed, _MOST_WORKERS), _WORKER)
        try:
            results = [pool.submit(alone, partial(function, item)) for item in items]
            return [result.result() for result in counted(results, noun)]
        finally:
            pool.shutdown(cancel_futures=True)


class _OneThread:
    """Holds torch and BLAS to one thread, and puts the user's counts back, however uses nest or overlap."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._local = threading.local()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self.allowed = torch.get_num_threads()
                self._blas = _controller().limit(limits=1, user_api="blas")
            self._users += 1
            self._local.depth = getattr(self._local, "depth", 0) + 1
            torch.set_num_threads(1)

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            self._local.depth -= 1
            if not self._users:
                self._blas.restore_original_limits()
            if not self._local.depth:  # torch keeps a count for each Python thread
                torch.set_num_threads(self.allowed)


_controller = cache(ThreadpoolController)
_one_thread = _OneThread()

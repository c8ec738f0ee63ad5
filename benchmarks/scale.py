"""Time and peak memory of the default Designer as the runs, inputs and candidates grow. Needs a quiet machine."""

import os
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any

import harness
import numpy as np
import psutil
import torch
from tqdm import tqdm

from asktell import Designer


def response(X: np.ndarray) -> np.ndarray:
    """Smooth, with interactions, and with each input mattering less than the one before."""
    Z = X / np.arange(1, X.shape[1] + 1)
    return np.sin(6 * Z).sum(1) + 1 / (1 + 4 * np.square(Z - 0.2).sum(1))


def timed(work: Callable[[], Any]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def peak_gb() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e9 if sys.platform == "darwin" else 1e9 / 1024)


def study(runs: int, d: int, **options: Any) -> Designer:
    designer = Designer([(0, 1)] * d, initial=5, seed=0, **options)
    X = np.random.default_rng(0).random((runs, d))
    designer.tell(X, response(X))
    return designer


def step(designer: Designer, n: int) -> None:
    X = designer.ask(n)
    designer.tell(X, response(X))


def alone(work: Callable[..., Any], *arguments: Any, processes: int = 1) -> Any:
    """The result of `work` in a new process, so that its peak memory is its own."""
    with ProcessPoolExecutor(processes, get_context("spawn"), warm_up) as workers:
        return max(future.result() for future in [workers.submit(work, *arguments) for _ in range(processes)])


def warm_up() -> None:
    step(study(8, 2, surrogate="gp"), 1)


def by_size(runs: int, d: int) -> list[Any]:
    designer, n = study(runs, d), 8 if runs < 10_000 else 64
    first, later = timed(lambda: step(designer, n)), timed(lambda: step(designer, n))
    return [f"{runs:,}", d, n, first, later, peak_gb()]


def cholesky(runs: int) -> float:
    matrix = torch.eye(runs, dtype=torch.float64).add_(0.5)
    return min(timed(lambda: torch.linalg.cholesky(matrix)) for _ in range(2))


def by_candidates(count: int) -> list[Any]:
    designer = study(100, 6, candidates=np.random.default_rng(1).random((count, 6)))
    designer.predict(designer.X[0])
    return [f"`ask(8)` among {count:,} candidates", timed(lambda: designer.ask(8)), peak_gb()]


def predictions(count: int) -> list[Any]:
    designer, X = study(100, 6), np.random.default_rng(1).random((count, 6))
    designer.predict(X[0])
    return [f"`predict` at {count:,} points", timed(lambda: designer.predict(X)), peak_gb()]


def resident_gb(rounds: int) -> list[float]:
    designer, sizes = study(10, 2), []
    for _ in range(rounds):
        step(designer, 1)
        sizes.append(psutil.Process().memory_info().rss / 1e9)
    return [max(part) for part in np.array_split(sizes, 4)]


def steps() -> float:
    designer = study(80, 6)
    return timed(lambda: [step(designer, 8) for _ in range(6)])


def linear_algebra(runs: int, threads: int) -> float:
    """What one evaluation of the likelihood does, repeated for about the same time at any size."""
    torch.set_num_threads(threads)
    X = torch.rand(runs, 6, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    repeats = max(3, 2 * 10**6 // runs**2)

    def work() -> None:
        torch.cholesky_inverse(torch.linalg.cholesky(torch.exp(-torch.cdist(X, X))))

    return timed(lambda: [work() for _ in range(repeats)]) / repeats


def main() -> None:
    options = harness.parser(__doc__).parse_args()
    most, many, rounds = (500, 10_000, 12) if options.quick else (10_000, 100_000, 200)
    sizes = [(runs, d) for runs in (100, 1000) for d in (2, 6, 20, 50)][: 1 if options.quick else None]
    sizes.append((most, 2))
    rows, unit = [alone(by_size, *size) for size in tqdm(sizes)], alone(cholesky, most)
    header = ["Runs", "Inputs", "n", "First `ask(n)`, s", "Next `ask(n)`, s", "Peak memory, GB"]
    ratios = ", ".join(f"{row[3] / unit:.1f}" for row in rows if row[0] == f"{most:,}")
    note = f"One Cholesky factorisation of size {most:,} took {unit:.2f} s."
    note += f" The first asks at that size took {ratios} times that."
    harness.publish(f"{harness.table(header, rows)}\n\n{note}", "performance.md", "sizes", options)

    rows = [alone(by_candidates, many // share) for share in (10, 2, 1)] + [alone(predictions, 10 * many)]
    resident = ", ".join(f"{size:.2f}" for size in alone(resident_gb, rounds))
    note = f"Over {rounds} rounds of `ask(1)` and `tell` in 2-D, resident memory by quarter was {resident} GB."
    table = harness.table(["100 runs, 6 inputs", "Time, s", "Peak memory, GB"], rows)
    harness.publish(f"{table}\n\n{note}", "performance.md", "points", options)

    cores = os.cpu_count() or 1
    rows = [
        [
            f"{runs:,}",
            *(
                alone(linear_algebra, runs, cores, processes=p) / alone(linear_algebra, runs, 1, processes=p)
                for p in (1, 2 * cores)
            ),
        ]
        for runs in ((100,) if options.quick else (100, 500, 2000))
    ]
    table = harness.table(
        ["Runs", f"Time on {cores} threads over time on 1, alone", f"The same, as one of {2 * cores} processes"], rows
    )
    crowded = alone(steps, processes=2 * cores) / alone(steps)
    note = f"{2 * cores} Designers at once on {cores} cores each took {crowded:.2f} times as long as one alone."
    note += " A fair share would be 2."
    harness.publish(f"{table}\n\n{note}", "performance.md", "threads", options)


if __name__ == "__main__":
    main()

"""Our time beside BoTorch's and SMT's on the OTL circuit (6 inputs). Needs a quiet machine and the extra `peers`."""

import sys
import time
from collections.abc import Callable
from typing import Any

import harness
import numpy as np
import peers
import torch
from scipy.stats import qmc

from asktell import Designer
from asktell.problems import otl

CUBE = [(0, 1)] * otl.dimension
TEST = qmc.Sobol(otl.dimension, seed=1).random(2048)


def simulate(U: np.ndarray) -> np.ndarray:
    return otl(qmc.scale(U, *np.transpose(otl.bounds)))


def data(n: int) -> tuple[np.ndarray, np.ndarray]:
    X = qmc.LatinHypercube(otl.dimension, seed=0).random(n)
    return X, simulate(X)


def timed(label: str, work: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """The median time of `work`, and its result."""
    print(label, "...", file=sys.stderr, flush=True)
    seconds = []
    for _ in range(repeats):
        start, result = time.perf_counter(), work()
        seconds.append(time.perf_counter() - start)
    return float(np.median(seconds)), result


def fitted(n: int, surrogate: str) -> Designer:
    designer = Designer(CUBE, surrogate=surrogate, seed=0)
    designer.tell(*data(n))
    designer.predict(TEST[0])
    return designer


def error(mean: np.ndarray) -> float:
    return float(np.sqrt(np.mean((mean.ravel() - simulate(TEST)) ** 2)) / simulate(TEST).std())


def default_step(first: int, steps: int) -> float:
    designer = fitted(first, "auto")
    X, seconds = designer.ask(8), 0.0
    for _ in range(steps):
        y, start = simulate(X), time.perf_counter()
        designer.tell(X, y)
        X = designer.ask(8)
        seconds += time.perf_counter() - start
    return seconds / steps


def main() -> None:
    options = harness.parser(__doc__).parse_args()
    small, large, batch = (30, 60, 2) if options.quick else (100, 1000, 8)
    torch.manual_seed(0)
    peers.botorch_fit(*data(10)), fitted(10, "gp").ask(10)  # so that no one pays for imports

    rows, fits = [], {}
    for n in (small, large):
        ours, designer = timed(f"our fit, {n}", lambda n=n: fitted(n, "gp"), 3)
        fits[n] = theirs, model = timed(
            f"BoTorch's fit, {n}", lambda n=n: peers.botorch_fit(*data(n)), 3 if n == small else 1
        )
        errors = f"{error(designer.predict(TEST).mean):.1e} against {error(peers.botorch_predict(model, TEST)[0]):.1e}"
        rows.append([f'Cold fit of `"gp"`, {n:,} runs', ours, "BoTorch `fit_gpytorch_mll`", theirs, errors])
        if n == small:
            theirs, model = timed("SMT's fit", lambda: peers.smt_fit(*data(small), "matern52"))
            errors = f"{errors.split()[0]} against {error(model.predict_values(TEST)):.1e}"
            rows.append([rows[-1][0], ours, "SMT `KRG`, Matérn 5/2", theirs, errors])

    fit, model = fits[small]
    designers = [fitted(small, "gp") for _ in range(5)]
    ours = timed("our ask", lambda: designers.pop().ask(batch), 5)[0]
    selection = timed("BoTorch's selection", lambda: peers.botorch_select(model, batch))[0]
    rows.append([f"`ask({batch})` on a fitted GP, {small} runs", ours, "BoTorch `optimize_acqf`", selection, ""])
    ours = default_step(small - 28, 6)
    work = f"Default `tell` and `ask(8)`, mean of 6 steps from {small - 20} to {small + 20} runs"
    rows.append([work, ours, "BoTorch, fit and selection", fit + selection, ""])

    rows = [[work, ours, peer, theirs, f"{theirs / ours:,.0f}", errors] for work, ours, peer, theirs, errors in rows]
    header = ["Work", "asktell, s", "Peer", "Peer, s", "Times faster", "Our test error, and the peer's"]
    harness.publish(harness.table(header, rows), "performance.md", "speed", options)


if __name__ == "__main__":
    main()

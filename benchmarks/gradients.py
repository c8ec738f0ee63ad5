"""Runs that come with their gradients: the error and the time, beside SMT's gradient-enhanced kriging (GEKPLS).

It needs the extra `peers`. Each tool is told the same hypercube. The last table times a large fit.
"""

import contextlib
import io
import resource
import runpy
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import harness
import numpy as np
import torch
from scipy.stats import qmc

from asktell import Designer, problems

RUNS = {"plate": 25, "hartmann3": 15, "ishigami": 25, "otl": 12, "borehole": 16, "wing_weight": 20}
SEEDS = 2
Simulator = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def simulator(name: str) -> tuple[int, Simulator]:
    """On the unit cube. The plate has an adjoint, and the test functions have central differences."""
    if name == "plate":
        solve = runpy.run_path(str(Path(__file__).parent.parent / "examples" / "adjoint.py"))["temperature"]

        def plate(U: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            y, gradient = map(np.array, zip(*map(solve, X := 0.2 * 25**U), strict=True))
            return y, gradient * X * np.log(25)

        return 25, plate
    problem = problems.ALL[name]
    low, high = np.transpose(problem.bounds)

    def differenced(U: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        X, steps = low + (high - low) * U, np.diag(1e-6 * (high - low))
        return problem(X), np.column_stack([problem(X + step) - problem(X - step) for step in steps]) / 2e-6

    return problem.dimension, differenced


def ours(X: np.ndarray, y: np.ndarray, gradient: np.ndarray | None, test: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    designer = Designer([(0, 1)] * X.shape[1], seed=0)
    designer.tell(X, y, gradient=gradient)
    return designer.predict(test)


def gekpls(X: np.ndarray, y: np.ndarray, gradient: np.ndarray, test: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    from smt.design_space import DesignSpace
    from smt.surrogate_models import GEKPLS

    space = DesignSpace(np.array([[0.0, 1.0]] * X.shape[1]))
    model = GEKPLS(design_space=space, n_comp=2, extra_points=2, theta0=[0.01] * 2, print_global=False)
    model.set_training_values(X, y)
    for j, slopes in enumerate(gradient.T):
        model.set_training_derivatives(X, slopes[:, None], j)
    with contextlib.redirect_stdout(io.StringIO()):
        model.train()
    return model.predict_values(test)[:, 0], np.sqrt(model.predict_variances(test)[:, 0].clip(0))


def trial(name: str, seed: int) -> np.ndarray:
    """(3, 3) the error, the coverage and the seconds: with gradients, without them, and SMT's."""
    warnings.simplefilter("ignore")
    (d, simulate), rng = simulator(name), np.random.default_rng(seed)
    X, test = qmc.LatinHypercube(d, optimization="random-cd", rng=rng).random(RUNS[name]), rng.random((400, d))
    (y, gradient), truth, found = simulate(X), simulate(test)[0], []
    gekpls(X[:4], y[:4], gradient[:4], test[:1]), ours(X[:4], y[:4], None, test[:1])  # for the imports
    for tool, told in (ours, gradient), (ours, None), (gekpls, gradient):
        start, (mean, std) = time.process_time(), tool(X, y, told, test)
        misses = mean - truth
        found.append(
            [np.sqrt(np.mean(misses**2)) / truth.std(), np.mean(abs(misses) <= 1.96 * std), time.process_time() - start]
        )
    return np.array(found)


def large(n: int, d: int) -> list[list[str]]:
    rng = np.random.default_rng(0)
    X, W = rng.random((n, d)), rng.normal(size=(d, 4)) * (3 / (1 + np.arange(d)))[:, None] ** 0.7 / 2
    y, gradient = np.sin(X @ W).sum(1), np.cos(X @ W) @ W.T
    ours(X[:5, :2], y[:5], None, X[:1, :2])
    seconds = []
    for told in (gradient, None):
        start = time.perf_counter()
        ours(X, y, told, X[:1])
        seconds.append(time.perf_counter() - start)
    memory, units = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20, []
    matrix = torch.eye(n * (d + 1), dtype=torch.float64).add_(0.5)
    for _ in range(3):
        start = time.perf_counter()
        torch.linalg.cholesky(matrix)
        units.append(time.perf_counter() - start)
    both, alone = (f"{each:.1f} s, or {each / np.median(units):.1f} Cholesky factorisations" for each in seconds)
    return [["With gradients", both], ["The results alone", alone], ["The process's peak memory", f"{memory:.1f} GB"]]


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--only", choices=["accuracy", "time"])
    options = parser.parse_args()
    if options.only != "accuracy":
        rows = large(*((20, 5) if options.quick else (100, 50)))
        harness.publish(harness.table(["Fit", "Measured"], rows), "gradients.md", "time", options)
    if options.only != "time":
        names, seeds = (["hartmann3"], range(1)) if options.quick else (list(RUNS), range(SEEDS))
        found, rows = harness.parallel(trial, [(name, seed) for name in names for seed in seeds], options), []
        for name in names:
            each = np.array([found[name, seed] for seed in seeds])
            errors, (held, seconds) = np.exp(np.log(each[..., 0]).mean(0)).tolist(), each[..., 1:].mean(0).T
            rows.append(
                [
                    f"{name} ({simulator(name)[0]}, {RUNS[name]})",
                    *errors,
                    f"{held[0]:.0%} / {held[2]:.0%}",
                    f"{seconds[0] / seconds[2]:.1f}",
                ]
            )
        header = [
            "Problem (inputs, runs)",
            "With gradients",
            "Without",
            "SMT",
            "In the 95% interval: ours / SMT",
            "Our time over SMT's",
        ]
        harness.publish(harness.table(header, rows), "gradients.md", "accuracy", options)


if __name__ == "__main__":
    main()

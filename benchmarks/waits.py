"""Every wait, through Python, the command line and the report, beside an earlier commit. Needs a quiet machine.

Each piece of work is timed in a new process, once on each version. Its study is set up and fitted first, untimed,
unless the fit is the work.
"""

import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import harness
import numpy as np
from scipy import stats
from tqdm import tqdm

from asktell import Designer, Fidelity, Field

ROOT = Path(__file__).resolve().parent.parent
RELEASE = "5754d97"
T = np.linspace(0, 1, 100)
Work = Callable[[], Any]


def response(X: np.ndarray, k: int = 0) -> np.ndarray:
    """Smooth, with interactions and a ridge. Each `k` has the inputs in another order."""
    Z = X[:, np.random.default_rng(k).permutation(X.shape[1])] / np.sqrt(np.arange(1, X.shape[1] + 1))
    return np.sin(3 * Z).sum(1) * (1 + Z[:, 0]) + np.tanh(6 * (Z[:, 0] - Z[:, 1]))


def numbers(X: np.ndarray, count: int = 1) -> np.ndarray:
    return np.column_stack([response(X, k) for k in range(count)])


def curves(X: np.ndarray) -> np.ndarray:
    """A step response. A fourth input is a fidelity, whose coarse level lags."""
    frequency = (10 + 10 * X[:, :1]) * (0.97 + 0.03 * X[:, 3:] if X.shape[1] > 3 else 1)
    return (1 + X[:, 2:3]) * (1 - np.exp(-(0.05 + 0.25 * X[:, 1:2]) * frequency * T) * np.cos(frequency * T))


def random(runs: int, d: int, seed: int = 0) -> np.ndarray:
    return np.random.default_rng(seed).random((runs, d))


def study(runs: int, d: int = 6, outputs: int = 1, space: Any = None, fit: bool = True, **options: Any) -> Designer:
    names = [f"y{k}" for k in range(outputs)]
    designer = Designer(space or [(0, 1)] * d, outputs=names, initial=runs if space else 5, seed=0, **options)
    X = designer.ask(runs) if space else random(runs, d)
    designer.tell(X, numbers(X, outputs))
    if fit:
        designer.mean(X[:1])
    return designer


def steps(designer: Designer, simulate: Callable[[np.ndarray], np.ndarray], count: int = 6, batch: int = 8) -> Work:
    def work(X: np.ndarray = designer.ask(batch)) -> None:  # noqa: B008
        for _ in range(count):
            designer.tell(X, simulate(X))
            X = designer.ask(batch)

    return work


def field(levelled: bool) -> Designer:
    designer = Designer([(0, 1)] * 3 + [Fidelity({0: 0.05, 1: 1})] * levelled, outputs=Field(T), initial=5, seed=0)
    X = np.column_stack([random(80, 3), np.arange(80) < 20]) if levelled else random(50, 3)
    designer.tell(X, curves(X))
    designer.mean(X[:1])
    return designer


def with_levels() -> Work:
    def simulate(X: np.ndarray) -> np.ndarray:
        return response(X[:, :3]) * (0.8 + 0.2 * X[:, 3]) + (1 - X[:, 3]) * X[:, 0] ** 2

    designer = Designer([*[(0, 1)] * 3, Fidelity({0: 0.05, 1: 1})], initial=5, seed=0)
    designer.tell(X := np.column_stack([random(70, 3), np.arange(70) < 12]), simulate(X))
    return steps(designer, simulate, batch=4)


def with_noise() -> Work:
    def simulate(X: np.ndarray) -> np.ndarray:
        return rng.normal(response(X), 0.1 + 0.3 * X[:, 0])

    designer, rng = Designer([(0, 1)] * 3, noise="stochastic", seed=0), np.random.default_rng(0)
    designer.tell(X := random(100, 3).repeat(2, 0), simulate(X))
    return steps(designer, simulate, batch=16)


def with_gradients() -> Work:
    X, designer = random(40, 18), Designer([(0, 1)] * 18, seed=0)
    slopes = np.column_stack([response(X + step) - response(X - step) for step in 1e-6 * np.eye(18)]) / 2e-6
    designer.tell(X, response(X), gradient=slopes)
    study(10, 2)  # for the imports
    return partial(designer.predict, X)


def first_fit(runs: int, d: int) -> Work:
    study(10, 2)
    return partial(study(runs, d, fit=False).predict, random(10, d, 1))


def uncertain(outputs: int, chosen: int) -> Designer:
    return study(80, outputs=outputs, space=[(0, 1)] * chosen + [stats.norm(0.5, 0.1)] * (5 - chosen))


def robust() -> Work:
    designer = uncertain(2, 2)
    return partial(designer.optimum, "y0", subject_to={"y1": (np.quantile(designer.y[:, 1], 0.1), None)}, risk=0.01)


def rare() -> Work:
    designer = uncertain(1, 0)
    return partial(designer.probability, above=float(designer.y.max()))


def command(runs: int, outputs: int, *words: str) -> Work:
    """After an ask and a tell, as in a job's loop."""
    designer = study(runs - 4, outputs=outputs, path="study")
    designer.tell(X := designer.ask(4), numbers(X, outputs))
    np.savetxt("points.csv", random(1000, 6), delimiter=",", header=",".join(designer.space.names), comments="")
    line = [sys.executable, "-m", "asktell", words[0], "study", *words[1:]]
    return partial(subprocess.run, line, check=True, capture_output=True)


OBSERVED = curves(np.array([[0.4, 0.5, 0.6]]))[0] + np.random.default_rng(0).normal(0, 0.02, len(T))
WORKS: dict[str, Callable[[], Work]] = {
    "A first fit to 100 runs": lambda: first_fit(100, 6),
    "A first fit to 1,000 runs in 20 inputs": lambda: first_fit(1000, 20),
    "A first fit to 40 runs with gradients in 18 inputs": with_gradients,
    "6 steps from 20 runs": lambda: steps(study(16), numbers, batch=4),
    "6 steps from 80 runs": lambda: steps(study(72), numbers),
    "6 steps from 500 runs": lambda: steps(study(460), numbers, batch=40),
    "6 steps from 2,000 runs": lambda: steps(study(2000), numbers, batch=40),
    "6 steps from 80 runs, with 16 outputs": lambda: steps(study(72, outputs=16), partial(numbers, count=16)),
    "6 steps with a curve": lambda: steps(field(False), curves),
    "6 steps with two fidelities": with_levels,
    "6 steps with stochastic noise": with_noise,
    "6 steps of `ei`": lambda: steps(study(50, criterion="ei"), numbers, batch=4),
    "`ask(8)` among 100,000 candidates": lambda: partial(study(100, candidates=random(10**5, 6, 1)).ask, 8),
    "`predict` at 200,000 points": lambda: partial(study(100).predict, random(200_000, 6, 1)),
    "`diagnose`": lambda: partial(lambda designer: repr(designer.diagnose()), study(100)),
    "`sensitivity`, printed": lambda: partial(lambda designer: repr(designer.sensitivity()), study(100)),
    "`propagate`, printed": lambda: partial(lambda designer: repr(designer.propagate()), uncertain(1, 0)),
    "`probability`": rare,
    "`calibrate`, 3 numbers": lambda: partial(study(60, 3, 3).calibrate, numbers(random(1, 3, 1), 3)[0], 0.02),
    "`calibrate`, a curve with two fidelities": lambda: partial(field(True).calibrate, OBSERVED, 0.02),
    "A robust `optimum`": robust,
    "`pareto`": lambda: partial(study(100, outputs=2).pareto, {"y0": "min", "y1": "max"}),
    "`plot`": lambda: partial(lambda designer: designer.plot().savefig("plot.png"), study(100)),
    "`export` to ONNX": lambda: partial(study(100).export, "model.onnx"),
    "`asktell ask`": lambda: command(100, 1, "ask", "-n", "4"),
    "`asktell predict`": lambda: command(100, 1, "predict", "points.csv"),
    "`asktell report`, 100 runs and 5 outputs": lambda: command(100, 5, "report"),
    "`asktell report`, 100,000 runs": lambda: command(10**5, 1, "report"),
}


def seconds(name: str, source: Path) -> float:
    """In a new process, which imports the package from `source`."""
    environment = os.environ | {"PYTHONPATH": str(source), "MPLBACKEND": "agg"}
    with tempfile.TemporaryDirectory() as folder:
        line = [sys.executable, __file__, "--one", name]
        return float(subprocess.run(line, cwd=folder, env=environment, check=True, stdout=subprocess.PIPE).stdout)


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--beside", default=RELEASE, help="the earlier commit")
    parser.add_argument("--only", default="", help="the work whose name holds this text; the docs are left alone")
    parser.add_argument("--one", choices=WORKS, help="time one piece of work in this process")
    options = parser.parse_args()
    if options.one:
        warnings.simplefilter("ignore")
        work, start = WORKS[options.one](), time.perf_counter()
        work()
        return print(time.perf_counter() - start)
    names = [name for name in WORKS if options.only in name][: 1 if options.quick else None]
    with tempfile.TemporaryDirectory() as earlier:
        archive = subprocess.run(
            ["git", "archive", options.beside, "asktell"], cwd=ROOT, check=True, capture_output=True
        )
        subprocess.run(["tar", "-x"], input=archive.stdout, cwd=earlier, check=True)
        for source in ROOT, Path(earlier):
            subprocess.run([sys.executable, "-m", "compileall", "-q", source / "asktell"], check=True)
        times = {name: (seconds(name, ROOT), seconds(name, Path(earlier))) for name in tqdm(names)}
    rows = [[name, ours, theirs, f"{ours / theirs:.2f}"] for name, (ours, theirs) in times.items()]
    rows.append(["**Geometric mean**", "", "", f"{harness.geometric_mean(a / b for a, b in times.values()):.2f}"])
    options.quick |= bool(options.only)
    harness.publish(
        harness.table(["Work", "Now, s", f"{options.beside}, s", "Ratio"], rows), "performance.md", "waits", options
    )


if __name__ == "__main__":
    main()

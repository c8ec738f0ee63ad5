"""Studies to judge the default surrogate on: tables of real runs, and a few other kinds of data."""

import argparse
import re
import zlib
from collections.abc import Callable
from functools import cache
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
import simulators
from scipy.stats import norm, qmc

from asktell import Designer, problems

RECORDED = Path(__file__).resolve().parent.parent / "build" / "simulators"
TESTED = 800  # points
Function = Callable[[np.ndarray], np.ndarray]


class Case(NamedTuple):
    kind: str
    problem: str
    size: int
    seed: int


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "tables",
        nargs="*",
        metavar="FILE:INPUTS:OUTPUT",
        help="more real runs: a CSV file with a header, how many columns are inputs, and which of the rest, from 0",
    )
    parser.add_argument("--first-seed", type=int, default=0)


def record_simulators() -> list[str]:
    """2,000 random runs of each real simulator, as tables. They are made once."""
    RECORDED.mkdir(parents=True, exist_ok=True)
    for name, simulator in simulators.ALL.items():
        if not (path := RECORDED / f"{name}.csv").exists():
            U = np.random.default_rng(7).random((2000, simulator.dimension))
            runs = np.column_stack([U, simulator(qmc.scale(U, *np.transpose(simulator.bounds)))])
            np.savetxt(path, runs, delimiter=",", header="inputs, then the result")
    return [f"{RECORDED / name}.csv:{simulator.dimension}:0" for name, simulator in simulators.ALL.items()]


@cache
def table(problem: str) -> tuple[np.ndarray, np.ndarray]:
    path, inputs, output = problem.rsplit(":", 2)
    rows = np.loadtxt(path, delimiter=",", skiprows=1)
    X = rows[:, : int(inputs)]
    return (X - X.min(0)) / np.ptp(X, axis=0), rows[:, int(inputs) + int(output)]


def label(problem: str) -> str:
    path, *rest = problem.rsplit(":", 2)
    return ".".join([Path(path).stem, *rest[1:]])


def real(tables: list[str], sizes: list[int], seeds: range) -> list[Case]:
    """Each table at each size that leaves 70 runs to test on."""
    return [Case("real", *each) for each in product(tables, sizes, seeds) if each[1] + 70 <= len(table(each[0])[1])]


def synthetic(seeds: range) -> list[Case]:
    sizes = {
        "smooth": dict.fromkeys(["branin", "franke", "hartmann3", "ishigami", "friedman", "otl", "piston"], 70),
        "large": {"spike": 1200},
        "grid": {"5x5": 25, "4x8": 32, "7x7": 49, "4x4x4": 64, "3x3x3x3": 81, "3x3x3x3x3": 243},
        "unexplored": {"one at a time": 25, "fixed": 30, "tied": 30},
        "noisy": {"plane": 40, "even": 80, "uneven": 150},
        "skewed": {"decades": 50, "decades 5x5x5": 125},
        "steps": {"cliff": 60, "disc": 80, "mesa": 80, "front": 90},
        "asked": {"gramacy_lee1": 30, "exp2d": 60, "lehman": 60, "ronkkonen": 60, "mesa": 80, "spike": 120}
        | {"two mesas": 100},
    }
    return [Case(kind, *each, seed) for kind in sizes for each in sizes[kind].items() for seed in seeds]


def random_response(d: int, rng: np.random.Generator) -> Function:
    """A sum of a few products of waves, powers and exponentials, and perhaps a ridge."""
    shapes = [
        lambda x, a: np.sin((2 + 3 * a) * x + 6 * a),
        lambda x, a: (x - a) ** 2 * 3,
        lambda x, a: np.exp(2 * a * x),
    ]
    terms = [
        [(j, shapes[rng.integers(3)], rng.random()) for j in {k, *rng.choice(d, rng.integers(2))}] for k in range(d)
    ]
    ridge, size = rng.normal(0, 3 / d**0.5, d), rng.choice([0, 0.3, 1])
    return lambda X: (
        size * np.tanh((X - 0.5) @ ridge)
        + sum(np.prod([shape(X[:, j], a) for j, shape, a in term], 0) for term in terms)
    )


def _response(case: Case, rng: np.random.Generator) -> tuple[int, Function]:
    if known := problems.ALL.get(case.problem):
        return known.dimension, lambda U: known(qmc.scale(U, *np.transpose(known.bounds)))
    d = case.problem.count("x") + 1 if case.kind == "grid" else 3 if case.kind in ("unexplored", "skewed") else 2
    smooth, centre = random_response(d, rng), rng.uniform(0.35, 0.65, d)
    size = smooth(rng.random((256, d))).std()

    def inside(X: np.ndarray) -> np.ndarray:
        return 1.0 * (np.square(X - centre).sum(1) < 0.09)

    return d, {
        "plane": lambda X: X @ (6 * centre),
        "decades": lambda X: np.exp(3 * smooth(X) / size),
        "disc": inside,
        "mesa": lambda X: smooth(X) / size + 3 * inside(X),
        "two": lambda X: smooth(X) / size + 3 * (X.sum(1) > 1.2) + 3 * (np.square(X - centre / 2).sum(1) < 0.01),
    }.get(case.problem.split()[0], lambda X: smooth(X) / size)


def _design(case: Case, d: int, rng: np.random.Generator) -> np.ndarray:
    if levels := re.findall(r"\d(?=x)|(?<=x)\d", case.problem):
        return np.array(list(product(*(np.linspace(0, 1, int(count)) for count in levels))))
    if case.problem == "one at a time":
        return np.unique(0.5 + (np.linspace(-0.5, 0.5, 9)[:, None, None] * np.eye(d)).reshape(-1, d), axis=0)
    X = qmc.LatinHypercube(d, rng=rng).random(case.size)
    return X[:, [0, 1, 1]] if case.problem == "tied" else X * [1, 1, 0] + [0, 0, 0.5] if case.problem == "fixed" else X


def runs_of(case: Case) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, Function | None]:
    """The runs and their results, the test points and their truth, and the response if it is a function."""
    rng = np.random.default_rng([case.seed, case.size, zlib.crc32(label(case.problem).encode())])
    if case.kind == "real":
        X, y = table(case.problem)
        told, tested = np.split(rng.permutation(len(y))[: case.size + TESTED], [case.size])
        return X[told], y[told], X[tested], y[tested], None
    d, response = _response(case, rng)
    X, test = _design(case, d, rng), rng.random((TESTED, d))
    noise = {"plane": 1.0, "even": 0.3, "uneven": 0.02 + 0.8 * X[:, 0] ** 3}.get(case.problem, 0.0)
    return X, rng.normal(response(X), noise), test, response(test), response


def judge(case: Case) -> np.ndarray:
    """The default's error and CRPS over the response's spread, its coverage, and its claim over its true error."""
    X, y, test, truth, response = runs_of(case)
    region = {"candidates": test} if case.kind == "real" and len(test) >= 200 else {}
    designer = Designer([(0, 1)] * X.shape[1], seed=case.seed, **region)
    if case.kind == "asked" and response:
        for _ in range(10):
            designer.tell(X := designer.ask(case.size // 10), response(X))
    else:
        designer.tell(X, y)
    mean, std = designer.predict(test)
    z, error = (truth - mean) / std, np.sqrt(np.mean((truth - mean) ** 2))
    crps = np.mean(std * (z * (2 * norm.cdf(z) - 1) + 2 * norm.pdf(z) - np.pi**-0.5))
    return np.array(
        [error / truth.std(), crps / truth.std(), np.mean(abs(z) <= 1.96), designer.diagnose().error / error]
    )

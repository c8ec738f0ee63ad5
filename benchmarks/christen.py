"""Sections 4 to 6 of Christen and Sansó (2011): their score against ALC on 5,000 points, and biased by a prior."""

import argparse
import time
from itertools import product
from typing import Any

import gpytorch
import numpy as np
from curves import save
from harness import parallel, parser, publish, table
from matplotlib.figure import Figure
from scipy import stats
from scipy.spatial.distance import cdist

from asktell import Designer
from asktell.criteria import ChristenSanso
from asktell.problems import hartmann3, plane
from asktell.surrogates import GP

GRID = np.array(list(product(np.linspace(-2, 6, 100), np.linspace(-2, 6, 50))))
START = GRID[cdist([(0, 0), (0, 4), (2, 2), (4, 0), (4, 4)], GRID).argmin(1)]
RANGES = (0.3, 0.8)

# The square root of ocean diffusion, the climate sensitivity, and the aerosol forcing.
PRIORS = [stats.beta(3.5, 6, 0, 6), stats.beta(2.85, 14, 0, 15), stats.beta(4, 4, -1.5, 2)]
LOW, HIGH = np.array([prior.support() for prior in PRIORS]).T
CELLS = LOW + (HIGH - LOW) * (np.array(list(product(range(10), repeat=3))) + 0.5) / 10


def density(X: np.ndarray) -> np.ndarray:
    return np.prod([prior.pdf(column) for prior, column in zip(PRIORS, X.T, strict=True)], 0)


BIASES = {
    "no bias": ChristenSanso(),
    "patience 5, the paper's": ChristenSanso(bias=density),
    "patience 0.5": ChristenSanso(bias=density, patience=0.5),
}


def variance_left(X: np.ndarray, length: float) -> float:
    """The mean kriging variance on the grid, for a linear trend and the correlation exp(−distance / length)."""
    trend, on_grid = (np.column_stack([np.ones(len(points)), points]) for points in (X, GRID))
    system = np.block([[np.exp(-cdist(X, X) / length), trend], [trend.T, np.zeros((3, 3))]])
    right = np.vstack([np.exp(-cdist(X, GRID) / length), on_grid.T])
    return float(1 - np.mean(np.sum(right * np.linalg.solve(system, right), 0)))


def on_plane(criterion: str, length: float | None, seed: int) -> tuple[float, float, float]:
    """The variance left, the RMSE against the noise-free plane, and the CPU seconds to choose 30 runs."""
    settings: dict[str, Any] = {}
    if length:
        kernel = gpytorch.kernels.MaternKernel(nu=0.5).requires_grad_(False)
        kernel.lengthscale = length / 8  # in the unit square
        settings = {"surrogate": GP(kernel=kernel, trend="linear"), "noise": 0}
    designer = Designer(plane.bounds, criterion=criterion, initial=5, candidates=GRID, seed=seed, **settings)
    rng, seconds = np.random.default_rng(seed), 0.0
    designer.tell(START, plane(START) + rng.normal(0, 3, 5))
    for size in (10, 20):  # as in the paper's figure 1f
        started = time.process_time()
        X = designer.ask(size)
        seconds += time.process_time() - started
        designer.tell(X, plane(X) + rng.normal(0, 3, size))
    error = np.sqrt(np.mean((designer.predict(GRID).mean - plane(GRID)) ** 2))
    return variance_left(designer.X, length) if length else np.nan, float(error), seconds


def with_prior(bias: str, seed: int, batches: int) -> tuple[np.ndarray, float, float]:
    """The chosen runs, and the RMSE weighted by the prior and unweighted. Hartmann's function is the simulator."""

    def simulate(X: np.ndarray) -> np.ndarray:
        return hartmann3((X - LOW) / (HIGH - LOW))

    bounds = list(zip(LOW, HIGH, strict=True))
    designer = Designer(bounds, criterion=BIASES[bias], surrogate=GP(trend="quadratic"), candidates=CELLS, seed=seed)
    X = np.random.default_rng(seed).choice(CELLS, 30, replace=False)
    designer.tell(X, simulate(X))
    for _ in range(batches):
        X = designer.ask(20)
        designer.tell(X, simulate(X))
    squares = (designer.predict(CELLS).mean - simulate(CELLS)) ** 2
    return designer.X[30:], np.average(squares, weights=density(CELLS)) ** 0.5, squares.mean() ** 0.5


def against_alc(seeds: range, options: argparse.Namespace) -> None:
    methods = [*((criterion, length) for length in RANGES for criterion in ("alc", "christen-sanso")), ("auto", None)]
    results = parallel(on_plane, ((*method, seed) for seed in seeds for method in methods), options)
    medians = {method: np.median([results[*method, seed] for seed in seeds], 0) for method in methods}
    rows = [
        [length, f"`{criterion}`", f"{variance:.3f}", error, f"{seconds / medians['alc', length][2]:.1f}"]
        if length
        else ["fitted", "defaults", "", error, ""]
        for (criterion, length), (variance, error, seconds) in medians.items()
    ]
    text = table(["λ", "Criterion", "Variance left", "RMSE", "CPU time over ALC's"], rows)
    publish(f"{text}\n\nMedians over {len(seeds)} seeds.", "papers.md", "christen", options)


def biased(seeds: range, options: argparse.Namespace) -> None:
    batches = 1 if options.quick else 5
    results = parallel(with_prior, ((bias, seed, batches) for bias in BIASES for seed in seeds), options)
    ranked = np.sort(density(CELLS))
    threshold = ranked[np.searchsorted(ranked.cumsum(), 0.05 * ranked.sum())]  # the region that holds 95% of the prior
    figure, rows = Figure(figsize=(10.5, 3.5), layout="constrained"), []
    a, b = np.meshgrid(*np.linspace(LOW[:2], HIGH[:2], 100).T)
    for bias, axes in zip(BIASES, figure.subplots(1, len(BIASES), sharey=True), strict=True):
        designs, weighted, plain = zip(*(results[bias, seed, batches] for seed in seeds), strict=True)
        inside = np.median([np.mean(density(X) >= threshold) for X in designs])
        rows.append([bias, f"{inside:.0%}", f"{np.median(weighted):.2g}", f"{np.median(plain):.2g}"])
        points, counts = np.unique(designs[0][:, :2], axis=0, return_counts=True)
        axes.contourf(a, b, PRIORS[0].pdf(a) * PRIORS[1].pdf(b), cmap="Blues", alpha=0.6)
        axes.scatter(*points.T, s=18 * counts, color="black")
        axes.set(title=bias, xlabel="√(ocean diffusion)")
    figure.axes[0].set_ylabel("climate sensitivity")
    header = ["Bias", f"Runs in the prior's 95% region ({np.mean(ranked >= threshold):.0%} of the grid)"]
    text = table([*header, "RMSE under the prior", "RMSE on the grid"], rows)
    publish(f"{text}\n\nMedians over {len(seeds)} seeds.", "papers.md", "christen-prior", options)
    save(figure, "christen", options)


def main() -> None:
    options = parser(__doc__).parse_args()
    seeds = range(1 if options.quick else 5)
    against_alc(seeds, options)
    biased(seeds, options)


if __name__ == "__main__":
    main()

"""Table 1 of Erickson, Ankenman, Plumlee and Sanchez (2018): gradient-weighted error after 6 + 8 × 3 runs."""

from typing import Any

import numpy as np
from harness import add_only, parser, publish, recorded, table
from scipy.stats import qmc

from asktell import Designer, SlicedFactorial, Sobol, problems
from asktell.criteria import Gradient, GradientPlugin
from asktell.surrogates import GP

RUNS, BATCH = 30, 3
UNITS = {"branin": 1e6, "franke": 1e-3, "lim": 1e-2}
SINGLE = {"surrogate": GP(kernel="gaussian"), "noise": 0}
POOL = {"initial": SlicedFactorial(6, batch=BATCH), "candidates": SlicedFactorial(batch=BATCH)}

# Each method's options, and the paper's means in UNITS.
METHODS: dict[str, tuple[dict[str, Any], tuple[float, ...] | None]] = {
    "`imse`": ({**SINGLE, **POOL, "criterion": "imse"}, (6.53, 5.91, 15.02)),
    "`gradient`": ({**SINGLE, **POOL, "criterion": Gradient(exchange=True)}, (3.75, 2.37, 8.08)),
    "`gradient-plugin`": ({**SINGLE, **POOL, "criterion": GradientPlugin(exchange=True)}, (4.06, 1.43, 9.00)),
    "sFFLHD": ({**SINGLE, "initial": SlicedFactorial(RUNS, batch=BATCH)}, (21.97, 4.03, 52.18)),
    "Sobol": ({**SINGLE, "initial": Sobol(RUNS)}, (13.10, 3.30, 53.27)),
    "`gradient`, default surrogate": ({"criterion": "gradient", "initial": 6}, None),
}


def weighted_error(designer: Designer, problem: problems.Problem) -> float:
    """Φ, the mean of ‖∇y‖² (ŷ − y)², with the gradient in the unit square."""
    low, high = np.array(problem.bounds).T
    X = low + (high - low) * qmc.Sobol(2, seed=0).random(4096)
    steepness = sum(((problem(X + step) - problem(X - step)) / 2e-6) ** 2 for step in 1e-6 * np.diag(high - low))
    return float(np.mean(steepness * (designer.predict(X).mean - problem(X)) ** 2))


def trial(method: str, name: str, seed: int) -> float:
    problem = problems.ALL[name]
    designer = Designer(problem.bounds, seed=seed, **METHODS[method][0])
    for _ in range(RUNS // BATCH):
        X = designer.ask(BATCH)
        designer.tell(X, problem(X))
    return weighted_error(designer, problem)


def main() -> None:
    options = add_only(parser(__doc__)).parse_args()
    seeds = range(2 if options.quick else 30)
    cases = ((method, name, seed) for method in METHODS for name in UNITS for seed in seeds)
    results = recorded("erickson", trial, cases, options)
    rows = []
    for method, (_, published) in METHODS.items():
        row = [method]
        for column, (name, unit) in enumerate(UNITS.items()):
            values = np.array([results[method, name, seed] for seed in seeds]) / unit
            row.append(f"{values.mean():.3g} ({values.std(ddof=1) / len(values) ** 0.5:.2g})")
            row.append(f"{published[column]:.2f}" if published else "")
        rows.append(row)
    header = ["Method", "Branin, 10⁶", "paper", "Franke, 10⁻³", "paper", "Lim, 10⁻²", "paper"]
    publish(table(header, rows), "papers.md", "erickson", options)


if __name__ == "__main__":
    main()

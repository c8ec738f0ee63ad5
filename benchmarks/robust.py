"""Reliability-based design of the short column (Kuschel and Rackwitz 1997), by `criteria.Robust` and by a hypercube."""

import time

import harness
import numpy as np
from scipy import optimize, stats

from asktell import Designer, Space
from asktell.criteria import Robust

RISK, SEEDS, BUDGETS = 0.00621, 6, (40, 80)
STRENGTH = stats.lognorm(np.sqrt(np.log(1.01)), scale=5 / np.sqrt(1.01))  # its mean is 5, and its deviation 0.5
INPUTS = {"b": (5, 15), "h": (15, 25), "P": stats.norm(500, 100), "M": stats.norm(2000, 400), "Y": STRENGTH}
SPACE = Space(INPUTS, correlation={("P", "M"): 0.5})
QUESTION = {"output": "area", "subject_to": {"margin": (0, None)}, "risk": RISK}


def simulate(X: np.ndarray) -> np.ndarray:
    b, h, P, M, Y = X.T
    return np.column_stack([b * h, 1 - 4 * M / (b * h * h * Y) - (P / (b * h * Y)) ** 2])


def chance_of_failure(b: float, h: float) -> float:
    """By quadrature over P and M, for which the strength that is needed is the root of a quadratic."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    P, M = 500 + 100 * nodes[:, None], 2000 + 400 * (0.5 * nodes[:, None] + 0.75**0.5 * nodes)
    half = 2 * M / (b * h * h)
    return weights @ STRENGTH.cdf(half + np.hypot(half, P / (b * h))) @ weights / weights.sum() ** 2


def least_area() -> float:
    """The height is best at its bound."""
    return 25 * optimize.brentq(lambda b: chance_of_failure(b, 25) - RISK, 5, 15)


def trial(aimed: bool, budget: int, seed: int) -> tuple[float, float, float]:
    """The area over the least, the true chance of failure over the risk, and the seconds that `optimum` took."""
    settings = {"criterion": Robust(**QUESTION)} if aimed else {"initial": budget}
    designer = Designer(SPACE, outputs=["area", "margin"], seed=seed, **settings)
    for n in (15, *[5] * (budget // 5 - 3)):
        X = designer.ask(n)
        designer.tell(X, simulate(X))
    designer.mean(X)
    start, x = time.process_time(), designer.optimum(**QUESTION).x
    return x["b"] * x["h"] / least_area(), chance_of_failure(**x) / RISK, time.process_time() - start


def main() -> None:
    options = harness.parser(__doc__).parse_args()
    seeds, budgets = (1, BUDGETS[:1]) if options.quick else (SEEDS, BUDGETS)
    studies = [(aimed, budget) for aimed in (True, False) for budget in budgets]
    found = harness.parallel(trial, [(*study, seed) for study in studies for seed in range(seeds)], options)
    rows = []
    for aimed, budget in studies:
        areas, risks, seconds = np.array([found[aimed, budget, seed] for seed in range(seeds)]).T
        figures = f"{np.median(areas) - 1:+.2%}", f"{areas.max() - 1:+.2%}", f"{risks.max():.3f}"
        rows.append(["The criterion" if aimed else "A hypercube", budget, *figures, f"{np.median(seconds):.1f}"])
    header = ["Runs chosen by", "Runs", f"Area over {least_area():.2f}: median", "Worst"]
    header += ["Worst chance of failure ÷ risk", "`optimum`, CPU s"]
    harness.publish(harness.table(header, rows), "optimisation.md", "column", options)


if __name__ == "__main__":
    main()

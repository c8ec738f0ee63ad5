"""The default Designer's error after 30d runs beside BoTorch's and SMT's, run live. Needs the extra `peers`."""

from typing import Any

import harness
import numpy as np
import peers
from scipy.stats import qmc

from asktell import Designer, problems

DEVELOPED_ON = "lehman branin franke exp2d cliff front hartmann3 ishigami friedman otl piston"
UNSEEN = "gramacy_lee1 ronkkonen spike"
BATCHES = 10
SMT_KERNELS = {"SMT Gaussian": "squar_exp", "SMT Matérn": "matern52"}


def trial(name: str, seed: int) -> dict[str, Any]:
    problem = problems.ALL[name]
    d, size = problem.dimension, 3 * problem.dimension
    test = qmc.Sobol(d, seed=12345).random(2048)

    def simulate(U: np.ndarray) -> np.ndarray:
        return problem(qmc.scale(U, *np.transpose(problem.bounds)))

    def error(mean: np.ndarray) -> float:
        return float(np.sqrt(np.mean((mean.ravel() - simulate(test)) ** 2)) / simulate(test).std())

    def our_model_on(X: np.ndarray) -> float:
        designer = Designer([(0, 1)] * d, seed=seed)
        designer.tell(X, simulate(X))
        return error(designer.predict(test).mean)

    designer, curve = Designer([(0, 1)] * d, seed=seed), []
    for _ in range(BATCHES):
        X = designer.ask(size)
        designer.tell(X, simulate(X))
        mean, std = designer.predict(test)
        curve.append(error(mean))
    result = {"curve": curve, "coverage": np.mean(np.abs(mean - simulate(test)) <= 1.96 * std)}

    X = designer.X[:size]
    for batch in range(1, BATCHES):
        X = np.concatenate([X, peers.botorch_greedy(peers.botorch_fit(X, simulate(X)), size, 100 * seed + batch)])
    result["BoTorch"] = error(peers.botorch_mean(peers.botorch_fit(X, simulate(X)), test)), our_model_on(X)
    X = peers.smt_design(d, BATCHES * size, seed)
    ours = our_model_on(X)
    for peer, kernel in SMT_KERNELS.items():
        result[peer] = error(peers.smt_fit(X, simulate(X), kernel).predict_values(test)), ours
    return result


def share_of_runs(curve: np.ndarray, target: float) -> float:
    """The share of the budget from which our error stays at or below `target`; 1 if it is not there by the end."""
    above = np.flatnonzero(curve > target)
    if not len(above):
        return 1 / BATCHES
    if (last := above[-1]) == BATCHES - 1:
        return 1.0
    return float(last + 1 + np.log(curve[last] / target) / np.log(curve[last] / curve[last + 1])) / BATCHES


def summarise(trials: list[dict[str, Any]]) -> list[float]:
    def mean(key: str) -> np.ndarray:
        return np.exp(np.mean(np.log([result[key] for result in trials]), 0))

    curve, botorch = mean("curve"), mean("BoTorch")[0]
    best, ours_on_theirs = min(map(tuple, map(mean, ["BoTorch", *SMT_KERNELS])))
    gains = best / ours_on_theirs, ours_on_theirs / curve[-1]
    return [
        curve[-1],
        curve[-1] / botorch,
        curve[-1] / best,
        *gains,
        *(share_of_runs(curve, e) for e in (botorch, best)),
    ]


def main() -> None:
    options = harness.parser(__doc__).parse_args()
    names, seeds = (["franke"], 1) if options.quick else ((DEVELOPED_ON + " " + UNSEEN).split(), 2)
    results = harness.parallel(trial, [(name, seed) for name in reversed(names) for seed in range(seeds)], options)
    figures = {name: summarise([results[name, seed] for seed in range(seeds)]) for name in names}

    def row(label: str, group: list[str]) -> list[str]:
        error, *ratios, to_botorch, to_best = np.exp(np.mean(np.log([figures[name] for name in group]), 0))
        coverage = np.mean([results[name, seed]["coverage"] for name in group for seed in range(seeds)])
        shares = [f"{share:.0%}" if share < 1 else "not reached" for share in (to_botorch, to_best)]
        return [label, f"{error:.1e}", *(f"{float(f'{r:.2g}'):g}" for r in ratios), *shares, f"{coverage:.0%}"]

    rows = [row(f"{name} ({problems.ALL[name].dimension}){'†' * (name in UNSEEN.split())}", [name]) for name in names]
    if not options.quick:
        rows += [row("**Geometric mean**", names), row("**The same, † only**", UNSEEN.split())]
    header = ["Problem (d)", "Error", "÷ BoTorch", "÷ best peer", "Gain from the model", "Gain from the design"]
    header += ["Runs to match BoTorch", "Runs to match the best peer", "In the 95% interval"]
    harness.publish(harness.table(header, rows), "accuracy.md", "accuracy", options)


if __name__ == "__main__":
    main()

"""The runs that the default Designer needs to match BoTorch, SMT and a Latin hypercube at 30d runs.

It needs the extra `peers`; and for the simulators, the extra `simulators` and ngspice.
The peers' errors are kept in results/, and `--only asktell` reads them from there.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import cases
import harness
import numpy as np
import peers
import simulators
from scipy.stats import qmc

from asktell import Designer, problems

DEVELOPED_ON = "lehman branin franke exp2d cliff front hartmann3 ishigami friedman otl piston"
UNSEEN = "gramacy_lee1 ronkkonen spike"
SUITES = {"simulators": (list(simulators.ALL), 3), "functions": (f"{DEVELOPED_ON} {UNSEEN}".split(), 2)}  # and seeds
PROBLEMS = problems.ALL | simulators.ALL
BATCHES, MOST_BATCHES = 10, 20
SMT_KERNELS = ("squar_exp", "matern52")


def simulate(name: str, U: np.ndarray) -> np.ndarray:
    return PROBLEMS[name](qmc.scale(U, *np.transpose(PROBLEMS[name].bounds)))


def test_set(name: str) -> tuple[np.ndarray, np.ndarray]:
    """It is simulated once, and kept."""
    U, path = qmc.Sobol(PROBLEMS[name].dimension, seed=12345).random(2048), cases.RECORDED / f"{name}.npy"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        np.save(path, simulate(name, U))
    return U, np.load(path)


def judged(name: str, predict: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]) -> tuple[float, float]:
    """The error and the coverage."""
    test, truth = test_set(name)
    mean, std = predict(test)
    return np.sqrt(np.mean((mean - truth) ** 2)) / truth.std(), np.mean(np.abs(mean - truth) <= 1.96 * std)


def of_peers(name: str, seed: int) -> list[tuple[float, float]]:
    """BoTorch, and then SMT with each kernel."""
    d = PROBLEMS[name].dimension
    y = simulate(name, X := Designer([(0, 1)] * d, seed=seed).ask(3 * d))
    for batch in range(1, BATCHES):
        new = peers.botorch_greedy(peers.botorch_fit(X, y), 3 * d, 100 * seed + batch)
        X, y = np.concatenate([X, new]), np.concatenate([y, simulate(name, new)])
    botorch = judged(name, partial(peers.botorch_predict, peers.botorch_fit(X, y)))
    y = simulate(name, X := peers.smt_design(d, 3 * BATCHES * d, seed))
    return [botorch, *(judged(name, partial(peers.smt_predict, peers.smt_fit(X, y, k))) for k in SMT_KERNELS)]


def trial(name: str, seed: int, theirs: np.ndarray) -> dict[str, Any]:
    """The error and coverage of each rival; and ours after each batch, for as long as it takes to match them all."""
    d, result = PROBLEMS[name].dimension, dict(zip(("BoTorch", *SMT_KERNELS), theirs, strict=True))
    designer, latin = (Designer([(0, 1)] * d, seed=seed) for _ in range(2))
    latin.tell(X := peers.smt_design(d, 3 * BATCHES * d, seed), simulate(name, X))
    result["latin"] = judged(name, latin.predict)
    curve, target = [], min(error for error, _ in result.values())
    while len(curve) < BATCHES or (curve[-1][0] > target and len(curve) < MOST_BATCHES):
        designer.tell(X := designer.ask(3 * d), simulate(name, X))
        curve.append(judged(name, designer.predict))
    return result | {"ours": curve[BATCHES - 1], "curve": np.array(curve)[:, 0]}


def share_of_runs(curve: np.ndarray, target: float) -> float:
    """The share of the budget from which our error stays at or below `target`; or as far as `curve` goes."""
    above = np.flatnonzero(curve > target)
    if not len(above):
        return 1 / BATCHES
    if (last := above[-1]) == len(curve) - 1:
        return len(curve) / BATCHES
    return float(last + 1 + np.log(curve[last] / target) / np.log(curve[last] / curve[last + 1])) / BATCHES


def figures(trials: list[dict[str, Any]]) -> np.ndarray:
    """(seeds, 10) our error; our share of each rival's runs; our error over theirs; and three coverages."""
    smt = min(SMT_KERNELS, key=lambda kernel: harness.geometric_mean(result[kernel][0] for result in trials))
    rivals = ["BoTorch", smt, "latin"]
    return np.array(
        [
            [
                result["ours"][0],
                *(share_of_runs(result["curve"], result[rival][0]) for rival in rivals),
                *(result["ours"][0] / result[rival][0] for rival in rivals),
                *(result[tool][1] for tool in ("ours", "BoTorch", smt)),
            ]
            for result in trials
        ]
    )


def row(label: str, found: Sequence[np.ndarray]) -> list[str]:
    every = np.vstack(found)
    error, *means = np.exp(np.log(every[:, :7]).mean(0))
    unmatched = (every[:, 1:4] == MOST_BATCHES / BATCHES).any(0)
    shares = [f"{'over ' * bool(more)}{share:.0%}" for share, more in zip(means[:3], unmatched, strict=True)]
    ratios = [f"{float(f'{ratio:.2g}'):g}" for ratio in means[3:]]
    return [label, f"{error:.1e}", *shares, " / ".join(ratios), " / ".join(f"{c:.0%}" for c in every[:, 7:].mean(0))]


def main() -> None:
    parser = harness.add_only(harness.parser(__doc__))
    parser.add_argument("suite", choices=SUITES)
    options = parser.parse_args()
    names, seeds = SUITES[options.suite]
    names, seeds = (names[:1], 1) if options.quick else (names, seeds)
    harness.parallel(test_set, [(name,) for name in names], options)
    trials = [(name, seed) for name in reversed(names) for seed in range(seeds)]
    theirs = harness.recorded(f"peers_on_{options.suite}", of_peers, trials, options)
    results = harness.parallel(trial, trials, options, lambda *case: (theirs[case],))
    found = {name: figures([results[name, seed] for seed in range(seeds)]) for name in names}

    rows = [
        row(f"{name} ({PROBLEMS[name].dimension}){'†' * (name in UNSEEN.split())}", [found[name]]) for name in names
    ]
    rows.append(row("**All**", list(found.values())))
    if unseen := [found[name] for name in UNSEEN.split() if name in found]:
        rows.append(row("**† only**", unseen))
    header = ["Problem (d)", "Our error", *(f"Runs to match {rival}" for rival in ("BoTorch", "SMT", "the hypercube"))]
    header += ["Our error over theirs, in that order", "In the 95% interval: ours / BoTorch / SMT"]
    harness.publish(harness.table(header, rows), "accuracy.md", options.suite, options)


if __name__ == "__main__":
    main()

"""Two levels at equal cost: beside fine runs alone and SMT's multi-fidelity kriging. And the cost of a step."""

import sys
import time
from pathlib import Path

import harness
import numpy as np
from scipy.stats import qmc

from asktell import Designer, Fidelity, run

sys.path.append(str(Path(__file__).parent.parent / "examples"))
CHEAP, SEEDS = 0.05, 2


def plate(U, fine):
    from two_meshes import peak_temperature

    inputs = [0.2, 0.06, 1] + U * [0.6, 0.14, 9]
    return np.array(
        [peak_temperature({"x": x, "width": w, "contrast": c, "cells": 108 if fine else 24}) for x, w, c in inputs]
    )


def forrester(U, fine):
    y = (6 * U[:, 0] - 2) ** 2 * np.sin(12 * U[:, 0] - 4)
    return y if fine else 0.5 * y + 10 * U[:, 0]


def out_of_phase(U, fine):
    return np.sin((9 + 0.5 * fine) * U[:, 0] + 2 * U[:, 1] + 0.2 * fine) * (1 + U[:, 1])


def unrelated(U, fine):
    return np.sin(5 * U[:, 0]) * np.exp(U[:, 1]) if fine else np.cos(4 * U[:, 1] + U[:, 0] ** 2)


PROBLEMS = {
    "plate": (plate, 3, 14),
    "forrester": (forrester, 1, 7),
    "out_of_phase": (out_of_phase, 2, 12),
    "unrelated": (unrelated, 2, 14),
}


def by_smt(simulate, d, cost, seed, points):
    """Nested hypercubes, with three quarters of the cost on fine runs."""
    import peers
    from smt.applications.mfk import MFK

    fine = qmc.LatinHypercube(d, optimization="random-cd", rng=seed).random(int(0.75 * cost))
    coarse = np.vstack(
        [
            qmc.LatinHypercube(d, optimization="random-cd", rng=seed + 99).random(
                round((cost - len(fine)) / CHEAP) - len(fine)
            ),
            fine,
        ]
    )
    with peers.quietly():
        model = MFK(theta0=[1.0] * d)
        model.set_training_values(coarse, simulate(coarse, False), name=0)
        model.set_training_values(fine, simulate(fine, True))
        model.train()
        return model.predict_values(points)[:, 0]


def trial(name, seed):
    simulate, d, cost = PROBLEMS[name]
    truth = simulate(points := qmc.Sobol(d, rng=99).random(64), True)
    both = Designer([*[(0, 1)] * d, Fidelity({0: CHEAP, 1: 1})], seed=seed)
    while (left := cost - both.space.costs(both.X).sum() + 1e-9) >= 1:
        for asked in both.ask_runs(4):
            if (left := left - both.space.costs(asked.x[None])[0]) >= 0:
                both.tell_run(asked.id, simulate(asked.x[None, :-1], asked.x[-1]))
    alone = Designer([(0, 1)] * d, seed=seed)
    run(alone, lambda x: simulate(x[None], True), budget=cost, progress=False)
    mean, std = both.predict(points)
    errors = [
        np.sqrt(np.mean((each - truth) ** 2)) / truth.std()
        for each in (mean, alone.predict(points).mean, by_smt(simulate, d, cost, seed, points))
    ]
    return (
        *errors,
        both.diagnose().relative_error,
        np.mean(np.abs(mean - truth) <= 1.96 * std),
        both.X[:, -1].sum(),
        len(both.X),
    )


def step_seconds(levelled):
    """The mean of 5 steps of `tell` and `ask(4)`, from 80 runs on, of which 10 are fine."""
    designer = Designer([(0, 1), (0, 1), *[Fidelity({0: CHEAP, 1: 1})] * levelled], seed=0)
    X = np.column_stack([qmc.LatinHypercube(2, rng=0).random(76), np.arange(76) < 10])[:, : 2 + levelled]
    for step in range(6):
        if step == 1:
            start = time.perf_counter()
        designer.tell(X, out_of_phase(X, X[:, -1] if levelled else 1))
        X = designer.ask(4)
    return (time.perf_counter() - start) / 5


def main():
    parser = harness.parser(__doc__)
    parser.add_argument("--only", choices=["accuracy", "cost"])
    options = parser.parse_args()
    if options.only != "accuracy":
        step_seconds(True)
        plain, levelled = step_seconds(False), step_seconds(True)
        text = (
            f"At about 90 runs, a step with two levels took {levelled:.2f} s, {levelled / plain:.1f} times one without."
        )
        harness.publish(text, "fidelity.md", "fidelity-cost", options)
    if options.only != "cost":
        seeds = range(1 if options.quick else SEEDS)
        found, rows = harness.parallel(trial, [(name, seed) for name in PROBLEMS for seed in seeds], options), []
        for name, (_, d, cost) in PROBLEMS.items():
            *errors, covered, fine, runs = np.array([found[name, seed] for seed in seeds]).T
            ours, alone, smt, claimed = map(harness.geometric_mean, errors)
            figures = [f"{error:.2g}" for error in (ours, alone, smt, claimed)]
            rows.append(
                [
                    f"{name} ({d})",
                    cost,
                    f"{fine.mean():.0f} + {(runs - fine).mean():.0f}",
                    *figures,
                    f"{covered.mean():.0%}",
                ]
            )
        header = [
            "Problem (d)",
            "Cost",
            "Fine + coarse runs",
            "Error",
            "Fine only",
            "SMT's MFK",
            "Our estimate",
            "In the 95% interval",
        ]
        harness.publish(harness.table(header, rows), "fidelity.md", "fidelity", options)


if __name__ == "__main__":
    main()

"""Figures 8 and 9 of Mohammadi, Challenor, Williamson and Goodfellow (2022): six functions, from 3d to 30d runs."""

from typing import Any

import numpy as np
from curves import plot_curves, save
from harness import add_only, geometric_mean, parser, publish, recorded, table

from asktell import Designer, problems
from asktell.surrogates import GP

FUNCTIONS = ["franke", "hartmann3", "friedman", "gramacy_lee6", "otl", "piston"]
SINGLE = {"surrogate": GP(kernel="matern32"), "noise": 0}
ONE_SHOT = "Latin hypercube"

# Each method's options and batch size; None is 3d.
METHODS: dict[str, tuple[dict[str, Any], int | None]] = {
    "`es-loo`": ({**SINGLE, "criterion": "es-loo"}, 1),
    "`es-loo` in fours": ({**SINGLE, "criterion": "es-loo"}, 4),
    "`mse`": ({**SINGLE, "criterion": "mse"}, 1),
    "`eigf`": ({**SINGLE, "criterion": "eigf"}, 1),
    "`mice`": ({**SINGLE, "criterion": "mice"}, 1),
    ONE_SHOT: (SINGLE, None),
    "`auto` in fours": (SINGLE, 4),
    "defaults": ({}, None),
}


def trial(method: str, name: str, seed: int, last: int) -> np.ndarray:
    """(2, k) runs per input, and the RMSE over the response's standard deviation, about every 3d runs up to `last`."""
    problem, (settings, batch) = problems.ALL[name], METHODS[method]
    d = problem.dimension
    test = np.random.default_rng(0).uniform(*np.array(problem.bounds).T, (3000, d))
    truth, curve = problem(test), []
    for runs in range(3 * d, last * d + 1, 3 * d):
        if method == ONE_SHOT or not curve:
            designer, size = Designer(problem.bounds, initial=runs, seed=seed, **settings), runs
        while len(designer.y) < runs:
            X = designer.ask(min(size, last * d - len(designer.y)))
            designer.tell(X, problem(X))
            size = batch or 3 * d
        error = np.sqrt(np.mean((designer.predict(test).mean - truth) ** 2)) / truth.std()
        curve.append((len(designer.y) / d, error))
    return np.array(curve).T


def main() -> None:
    arguments = add_only(parser(__doc__))
    arguments.add_argument("--seeds", type=int, default=3, help="initial designs for each function; the paper has 10")
    options = arguments.parse_args()
    names, seeds, last = (FUNCTIONS[:2], range(1), 9) if options.quick else (FUNCTIONS, range(options.seeds), 30)
    cases = ((m, name, seed, last) for seed in seeds for name in names for m in METHODS)
    results = recorded("mohammadi", trial, cases, options)
    medians = {
        name: {m: tuple(np.median([results[m, name, seed, last] for seed in seeds], 0)) for m in METHODS}
        for name in names
    }
    final = {m: np.array([medians[name][m][1][-1] for name in names]) for m in METHODS}
    rows = [[m, *(f"{e:.2g}" for e in errors), geometric_mean(errors / final[ONE_SHOT])] for m, errors in final.items()]
    text = table(["Method", *names, "Ratio to the hypercube"], rows)
    publish(f"{text}\n\nMedians over {len(seeds)} seeds.", "papers.md", "mohammadi", options)
    save(plot_curves(medians, min(3, len(names)), "runs per input", "RMSE / standard deviation"), "mohammadi", options)


if __name__ == "__main__":
    main()

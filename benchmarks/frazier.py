"""Figures 2 and 3 of Frazier and Notz: Lehman's L1 function on a 30 × 30 grid, with and without noise."""

from typing import Any

import numpy as np
from curves import plot_curves, save
from harness import add_only, parser, publish, recorded, table

from asktell import Designer
from asktell.criteria import SlopeDifference
from asktell.problems import lehman
from asktell.surrogates import GP, Treed

GRID = np.stack(np.meshgrid(*[np.linspace(0, 1, 30)] * 2), -1).reshape(-1, 2)
FIRST = 10
CONDITIONS = {"noise 0.001": (0.001, (40, 65)), "no noise": (0.0, (30, 40))}  # and the sizes to tabulate
CRITERIA: dict[str, Any] = {
    "`slope-difference`": "slope-difference",
    "`slope-difference` with its coefficient": SlopeDifference(coefficient=True),
    "`eigf`": "eigf",
    "`bas`": "bas",
    "`auto`": "auto",
}
METHODS = [
    *(("one GP", criterion) for criterion in CRITERIA if criterion != "`bas`"),
    *(("treed GP", criterion) for criterion in CRITERIA if criterion != "`auto`"),
    ("default", "`auto`"),
]


def trial(surrogate: str, criterion: str, condition: str, seed: int, last: int) -> list[float]:
    """The root mean square error on the grid at every fifth run, from `FIRST` to `last`."""
    noise, rng, errors = CONDITIONS[condition][0], np.random.default_rng(seed), []
    # As in the paper, leaves may be linear models only where there is noise.
    surrogates = {"one GP": GP(kernel="gaussian", trend="linear"), "treed GP": Treed(linear=noise > 0)}
    designer = Designer(
        lehman.bounds,
        criterion=CRITERIA[criterion],
        surrogate=surrogates.get(surrogate, "auto"),
        initial=FIRST,
        candidates=GRID,
        noise="auto" if noise else 0,
        seed=seed,
    )
    for runs in range(FIRST, last + 1):
        X = designer.ask(runs - len(designer.y))
        designer.tell(X, lehman(X) + noise * rng.standard_normal(len(X)))
        if runs % 5 == 0:
            errors.append(np.sqrt(np.mean((designer.mean(GRID) - lehman(GRID)) ** 2)))
    return errors


def main() -> None:
    arguments = add_only(parser(__doc__))
    arguments.add_argument("--seeds", type=int, default=3, help="initial designs for each method")
    options = arguments.parse_args()
    seeds = range(1 if options.quick else options.seeds)
    sizes = {condition: (15,) if options.quick else marks for condition, (_, marks) in CONDITIONS.items()}
    cases = ((*method, c, seed, sizes[c][-1]) for seed in seeds for method in METHODS for c in CONDITIONS)
    results = recorded("frazier", trial, cases, options)

    def median(method: tuple[str, str], condition: str) -> dict[int, float]:
        trials = [results[*method, condition, seed, sizes[condition][-1]] for seed in seeds]
        return {FIRST + 5 * k: error for k, error in enumerate(np.median(trials, 0))}

    columns = [(condition, runs) for condition in CONDITIONS for runs in sizes[condition]]
    rows = [[*method, *(f"{median(method, c)[runs]:.2g}" for c, runs in columns)] for method in METHODS]
    text = table(["Surrogate", "Criterion", *(f"{c}, {runs} runs" for c, runs in columns)], rows)
    publish(f"{text}\n\nMedians over {len(seeds)} seeds.", "papers.md", "frazier", options)

    panels: dict[str, dict] = {}
    for surrogate in ("one GP", "treed GP"):
        for condition in CONDITIONS:
            labels = {method[1]: method for method in METHODS if method[0] == surrogate} | {"defaults": METHODS[-1]}
            curves = {label: np.array(list(median(m, condition).items())).T for label, m in labels.items()}
            panels[f"{surrogate}, {condition}"] = curves
    save(plot_curves(panels, 2, "runs", "RMSE on the grid"), "frazier", options)


if __name__ == "__main__":
    main()

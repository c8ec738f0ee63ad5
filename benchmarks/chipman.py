"""The four examples of Chipman, Ranjan and Wang (2012): the best result so far, under expected improvement."""

import curves
import harness
import numpy as np

from asktell import Designer, Real, problems


def _negative_power(x: np.ndarray) -> np.ndarray:
    """The paper's tidal simulator is not public. This has what it describes: a response that is smooth up to 0.65 and
    then fluctuates, a peak at an existing fence at 0.83, and two narrow wells of nearly equal depth."""

    def bump(centre: float, width: float) -> np.ndarray:
        return np.exp(-(((x - centre) / width) ** 2))

    ripples = 0.15 * np.sin(90 * x) * np.clip((x - 0.65) / 0.1, 0, 1)
    return -0.3 - 0.7 * x**2 + ripples + 0.6 * bump(0.83, 0.02) - 0.9 * bump(0.75, 0.012) - 0.65 * bump(0.895, 0.012)


_LEAST = float(_negative_power(np.linspace(0, 1, 10**6)).min())
TIDAL = problems.Problem("tidal", _negative_power, (("x", Real(0, 1)),), _LEAST)

# title: (problem, initial runs, further runs)
EXAMPLES = {
    "Example 1": (problems.gramacy_lee1, 10, 40),
    "Example 2": (TIDAL, 15, 45),
    "Example 3": (problems.ronkkonen, 20, 40),
    "Example 4": (problems.spike, 30, 50),
}
METHODS = ("bart", "ensemble", "treed", "gp", "auto", "one-shot")
SEEDS = 10
EVERY = 5  # runs between records
CLOSE = 1e-5  # the plot shows no smaller gap


def running_best(method: str, example: str, seed: int, most: int) -> list[float]:
    """The lowest result after the initial design, and after every `EVERY` further runs."""
    problem, initial, further = EXAMPLES[example]
    sizes = range(initial, initial + min(further, most) + 1, EVERY)
    if method == "one-shot":  # a new Latin hypercube of each size
        return [problem(Designer(problem.bounds, initial=n, seed=seed).ask(n)).min() for n in sizes]
    designer = Designer(problem.bounds, criterion="ei", surrogate=method, initial=initial, seed=seed)
    while len(designer.y) < sizes[-1]:
        X = designer.ask(1 if len(designer.y) else initial)
        designer.tell(X, problem(X))
    return [designer.y[:n].min() for n in sizes]


def summary(results: dict) -> str:
    titles = [f"{title}, {initial} + {further} runs" for title, (_, initial, further) in EXAMPLES.items()]
    rows = [["true minimum", *(f"{problem.minimum:.4f}" for problem, _, _ in EXAMPLES.values())]]
    for method, by_example in results.items():
        finals = [np.array(by_example[example])[:, -1] for example in EXAMPLES]
        name = method if method == "one-shot" else f'`"{method}"`'
        rows.append([name, *(f"{np.median(final):.4f} ({final.max():.3f})" for final in finals)])
    return harness.table(["Median best (worst seed)", *titles], rows)


def gaps(results: dict, example: str) -> dict[str, curves.Curve]:
    problem, initial, _ = EXAMPLES[example]
    lines = {}
    for method, by_example in results.items():
        gap = np.maximum(np.median(by_example[example], 0) - problem.minimum, CLOSE)
        lines["defaults" if method == "auto" else method] = initial + EVERY * np.arange(len(gap)), gap
    return lines


def main() -> None:
    options = harness.add_only(harness.parser(__doc__)).parse_args()
    seeds, most = (range(1), EVERY) if options.quick else (range(SEEDS), 50)
    cases = [(method, example, seed, most) for method in METHODS for example in EXAMPLES for seed in seeds]
    found = harness.recorded("chipman", running_best, cases, options)
    results = {m: {e: [found[m, e, seed, most] for seed in seeds] for e in EXAMPLES} for m in METHODS}
    harness.publish(summary(results), "papers.md", "chipman", options)
    panels = {example: gaps(results, example) for example in EXAMPLES}
    curves.save(curves.plot_curves(panels, 2, "runs", "median best − minimum"), "chipman", options)


if __name__ == "__main__":
    main()

"""How near the runs of `criteria.Pareto` come to the true front, beside BoTorch's qLogNEHVI and pymoo's NSGA-II.

It needs the extras `peers` and `simulators`.
"""

import time
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import harness
import moocore
import numpy as np
import peers
import simulators
import torch
from botorch.acquisition.multi_objective.logei import qLogNoisyExpectedHypervolumeImprovement
from botorch.acquisition.multi_objective.objective import IdentityMCMultiOutputObjective
from botorch.models import ModelListGP
from botorch.optim import optimize_acqf
from botorch.test_functions import multi_objective as standard
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.core.problem import Problem as PymooProblem
from pymoo.optimize import minimize
from scipy.stats import qmc

from asktell import Designer
from asktell.criteria import Pareto

BATCH, BATCHES, SEEDS = 4, 8, 2


class Problem(NamedTuple):
    """`simulate` gives, for points of the unit cube, the objectives to minimise and then any outputs to keep ≤ 0."""

    dimension: int
    simulate: Callable[[np.ndarray], np.ndarray]
    reference: np.ndarray
    greatest: float | None = None

    def volume(self, Y: np.ndarray) -> float:
        objectives, bounded = np.hsplit(Y, [len(self.reference)])
        return moocore.hypervolume(np.vstack([objectives[(bounded <= 0).all(1)], self.reference]), ref=self.reference)


def of_botorch(function: standard.MultiObjectiveTestProblem) -> Problem:
    def simulate(U: np.ndarray) -> np.ndarray:
        X = torch.tensor(qmc.scale(U, *function.bounds.numpy()))
        slack = [-function.evaluate_slack_true(X)] if hasattr(function, "evaluate_slack_true") else []
        return torch.cat([function(X), *slack], 1).numpy()

    return Problem(function.dim, simulate, function.ref_point.numpy(), function.max_hv)


def aerofoil(U: np.ndarray) -> np.ndarray:
    """Lift against drag, at a Reynolds number of a million."""
    X = qmc.scale(U, *np.transpose(simulators.ALL["aerofoil"].bounds[:4]))
    return np.array([simulators.lift_and_drag(*x, 6) for x in X]) * [-1, 1]


PROBLEMS = {
    "Branin–Currin": of_botorch(standard.BraninCurrin()),
    "Branin–Currin, constrained": of_botorch(standard.ConstrainedBraninCurrin()),
    "ZDT3": of_botorch(standard.ZDT3(4))._replace(reference=np.array([1.1, 1.1]), greatest=None),
    "DTLZ2": of_botorch(standard.DTLZ2(6, 3)),
    "Vehicle safety": of_botorch(standard.VehicleSafety()),
    "Aerofoil": Problem(4, aerofoil, np.array([0, 0.04])),
}


def ours(problem: Problem, X: np.ndarray, batches: int, seed: int, told: bool) -> tuple[np.ndarray, float]:
    """All the results, and the mean time of a step. It is `told` the reference point, or not."""
    Y, k, seconds = problem.simulate(X), len(problem.reference), 0.0
    names = [f"y{j}" for j in range(Y.shape[1])]
    criterion = Pareto(
        dict.fromkeys(names[:k], "min"),
        subject_to=dict.fromkeys(names[k:], (None, 0)) or None,
        reference=dict(zip(names, problem.reference, strict=False)) if told else None,
    )
    designer = Designer([(0, 1)] * problem.dimension, outputs=names, criterion=criterion, initial=0, seed=seed)
    for _ in range(batches):
        start = time.process_time()
        designer.tell(X, Y)
        X = designer.ask(BATCH)
        seconds += time.process_time() - start
        Y = problem.simulate(X)
    return np.vstack([designer.y, Y]), seconds / batches


@peers.quietly()
def botorch(problem: Problem, X: np.ndarray, batches: int, seed: int) -> tuple[np.ndarray, float]:
    """With the settings of BoTorch's own tutorial. It maximises."""
    torch.manual_seed(seed)
    Y, k, seconds = problem.simulate(X), len(problem.reference), 0.0
    cube = torch.tensor([[0.0], [1.0]], dtype=torch.float64).expand(2, problem.dimension)
    for _ in range(batches):
        start = time.process_time()
        criterion = qLogNoisyExpectedHypervolumeImprovement(
            ModelListGP(*(peers.botorch_fit(X, -y) for y in Y.T)),
            (-problem.reference).tolist(),
            torch.tensor(X),
            objective=IdentityMCMultiOutputObjective(list(range(k))),
            constraints=[lambda samples, j=j: -samples[..., j] for j in range(k, Y.shape[1])] or None,
            prune_baseline=True,
        )
        options = {"batch_limit": 5, "maxiter": 200}
        new = optimize_acqf(criterion, cube, BATCH, 10, 512, options, sequential=True)[0].numpy()
        seconds += time.process_time() - start
        X, Y = np.vstack([X, new]), np.vstack([Y, problem.simulate(new)])
    return Y, seconds / batches


def nsga2(problem: Problem, X: np.ndarray, runs: int, seed: int) -> np.ndarray:
    """The results of so many runs, from the population `X`."""
    results, k = [problem.simulate(X[:1])[:0]], len(problem.reference)

    class Wrapped(PymooProblem):
        def _evaluate(self, U: np.ndarray, out: dict, *_: object, **__: object) -> None:
            results.append(problem.simulate(U))
            out["F"], out["G"] = np.hsplit(results[-1], [k])

    wrapped = Wrapped(n_var=problem.dimension, n_obj=k, n_ieq_constr=results[0].shape[1] - k, xl=0, xu=1)
    minimize(wrapped, NSGA2(pop_size=len(X), sampling=X), ("n_eval", runs), seed=seed)
    return np.vstack(results)[:runs]


@cache
def greatest(name: str) -> float:
    """The published hypervolume, or else that of 10,000 runs of NSGA-II."""
    problem = PROBLEMS[name]
    start = np.random.default_rng(0).random((100, problem.dimension))
    return problem.greatest or problem.volume(nsga2(problem, start, 10_000, 0))


def first_runs(problem: Problem, seed: int) -> np.ndarray:
    return qmc.LatinHypercube(problem.dimension, rng=seed).random(2 * problem.dimension + 2)


def trial(name: str, seed: int, batches: int, most: float) -> list[float]:
    """The shortfalls of our runs with and without the reference, of BoTorch's and NSGA-II's; and the two times."""
    problem = PROBLEMS[name]
    X = first_runs(problem, seed)
    blind, _ = ours(problem, X, batches, seed, told=False)  # which also pays for the imports
    (told, our_time), (theirs, their_time) = ours(problem, X, batches, seed, True), botorch(problem, X, batches, seed)
    results = told, blind, theirs, nsga2(problem, X, len(told), seed)
    return [*(1 - problem.volume(Y) / most for Y in results), our_time, their_time]


def row(label: str, found: list[list[float]]) -> list:
    told, blind, theirs, evolved, our_time, their_time = np.exp(np.log(found).mean(0))
    shortfalls = (f"{100 * each:.3g}%" for each in (told, theirs, evolved))
    ratios = f"{told / theirs:.2f}", f"{blind / theirs:.2f}"
    return [label, *shortfalls, *ratios, f"{our_time:.2f} / {their_time:.1f}", f"{their_time / our_time:.0f}"]


def main() -> None:
    options = harness.parser(__doc__).parse_args()
    names, seeds, batches = (list(PROBLEMS)[:1], 1, 2) if options.quick else (list(PROBLEMS), SEEDS, BATCHES)
    cases = [(name, seed, batches) for name in reversed(names) for seed in range(seeds)]
    found = harness.parallel(trial, cases, options, lambda name, *_: (greatest(name),))
    rows = [
        row(
            f"{name} ({PROBLEMS[name].dimension}, {len(PROBLEMS[name].reference)})",
            [found[name, seed, batches] for seed in range(seeds)],
        )
        for name in names
    ]
    header = ["Problem (inputs, objectives)", "Our shortfall", "BoTorch's", "NSGA-II's", "Ours over BoTorch's"]
    header += ["The same, with no reference point", "A step, CPU s: ours / BoTorch's", "Times faster"]
    harness.publish(
        harness.table(header, [*rows, row("**All**", list(found.values()))]), "pareto.md", "pareto", options
    )


if __name__ == "__main__":
    main()

"""Each question's criterion, beside a space-filling design and a peer: OpenTURNS, surmise and BoTorch."""

import warnings

import harness
import numpy as np
from scipy import optimize, stats
from scipy.stats import qmc

from asktell import Designer, Field, criteria


def four_branches(X):
    a, b = X.T
    return np.minimum(3 + 0.1 * (a - b) ** 2 - abs(a + b) / 2**0.5, 6 / 2**0.5 - abs(a - b))


def oscillator(X):
    mass, first, second, reach, duration, force = X.T
    frequency = np.sqrt((first + second) / mass)
    return 3 * reach - abs(2 * force * np.sin(frequency * duration / 2) / (mass * frequency**2))


_SPRING = [(1, 0.05), (1, 0.1), (0.1, 0.01), (0.5, 0.05), (1, 0.2)]
# name: (the function, each normal input's mean and standard deviation, runs, the probability that it is below 0)
FAILURES = {
    "Four branches": (four_branches, [(0, 1), (0, 1)], 60, 4.457e-3),
    "Oscillator": (oscillator, [*_SPRING, (0.6, 0.1)], 70, 9.126e-6),
    "Weaker force": (oscillator, [*_SPRING, (0.45, 0.075)], 70, 1.512e-8),
}
T, NOISE, LIFT = np.linspace(0, 1, 200), 0.05, 0.8


def studied(space, simulate, runs, batch, aimed, **options):
    """By the criterion, or on one Latin hypercube."""
    designer = Designer(space, **options)
    while (left := runs - len(designer.X)) > 0:
        designer.tell(X := designer.ask(min(batch, left) if aimed else runs), simulate(X))
    return designer


def failure(name, method, seed):
    """The estimate over the truth; and whether the interval holds it, or for FORM its runs."""
    function, normals, runs, truth = FAILURES[name]
    if method == "peer":
        import openturns as ot

        inputs, model = (
            ot.Normal(*map(list, zip(*normals, strict=True))),
            ot.PythonFunction(len(normals), 1, lambda x: function(np.array([x]))),
        )
        event = ot.ThresholdEvent(ot.CompositeRandomVector(model, ot.RandomVector(inputs)), ot.Less(), 0.0)
        solver = ot.AbdoRackwitz()
        solver.setStartingPoint(
            [
                mean + std * z
                for (mean, std), z in zip(normals, np.random.default_rng(seed).normal(0, 0.3, 9), strict=False)
            ]
        )
        (form := ot.FORM(solver, event)).run()
        return form.getResult().getEventProbability() / truth, model.getEvaluationCallsNumber()
    space = [stats.norm(*each) for each in normals]
    found = studied(
        space, function, runs, 5, method == "aimed", criterion=criteria.Probability(below=0), seed=seed
    ).probability()
    return found.value / truth, found.interval[0] <= truth <= found.interval[1]


def ringing(U):
    frequency, damping, gain = (np.atleast_2d(U) * [20, 0.25, 1] + [15, 0.05, 1]).T[..., None]
    return gain * (1 - np.exp(-damping * frequency * T) * np.cos(frequency * T))


def by_surmise(observed, seed):
    import surmise

    class Prior:
        lpdf = staticmethod(lambda U: np.where(((U >= 0) & (U <= 1)).all(1), 0.0, -np.inf)[:, None])
        rnd = staticmethod(lambda n: rng.random((n, 3)))

    surmise.set_RNG(rng := np.random.default_rng(seed))
    U = qmc.LatinHypercube(3, optimization="random-cd", rng=seed).random(50)
    emulator = surmise.emulator(x=T[1:, None], theta=U, f=ringing(U).T[1:], method="PCGP")
    start = U[[np.square(ringing(U) - observed).sum(1).argmin()]]
    settings = {
        "sampler": "metropolis_hastings",
        "theta0": start,
        "nSamples": 2000,
        "nBurnSamples": 1500,
        "stepType": "normal",
        "stepParam": np.full(3, 0.01),
        "verbose": False,
    }
    found = surmise.calibrator(T[1:, None], observed[1:], np.full(len(T) - 1, NOISE**2), Prior, settings, emulator)
    return found.theta.rnd(2000)


def calibration(method, seed):
    """The worst miss of an exact posterior mean, in standard deviations; and the worst ratio of those."""
    rng = np.random.default_rng(seed)
    observed = ringing(truth := rng.uniform(0.15, 0.85, 3))[0] + NOISE * rng.standard_normal(len(T))
    mode = optimize.least_squares(lambda u: (ringing(u)[0] - observed) / NOISE, truth)
    wide = stats.multivariate_normal(mode.x, 2 * np.linalg.inv(mode.jac.T @ mode.jac))
    U = wide.rvs(20_000, rng)
    logs = -np.square((ringing(U) - observed) / NOISE).sum(1) / 2 - wide.logpdf(U)
    mean = np.average(U, 0, weights := np.exp(logs - logs.max()))
    std = np.sqrt(np.average((U - mean) ** 2, 0, weights))
    if method == "peer":
        samples = by_surmise(observed, seed)
    else:
        criterion = criteria.Calibration(observed, NOISE)
        samples = (
            studied([(0, 1)] * 3, ringing, 50, 5, method == "aimed", outputs=Field(T), criterion=criterion, seed=seed)
            .calibrate()
            .samples
        )
    return np.abs((samples.mean(0) - mean) / std).max(), np.exp(np.abs(np.log(samples.std(0) / std)).max())


def wing(U):
    angle, camber, thickness = U.T
    lift = np.sin(2.2 * angle) * (0.5 + 0.5 * camber) * (1 - 2 * (thickness - 0.6) ** 2)
    return np.column_stack([0.01 + 0.03 * angle**2 + 0.02 * camber**3 + 0.01 * thickness, lift])


def by_botorch(seed):
    import torch
    from botorch import fit_gpytorch_mll
    from botorch.acquisition.analytic import LogConstrainedExpectedImprovement
    from botorch.models import SingleTaskGP
    from botorch.optim import optimize_acqf
    from gpytorch.mlls import ExactMarginalLogLikelihood

    torch.manual_seed(seed)
    U = qmc.LatinHypercube(3, optimization="random-cd", rng=seed).random(9)
    while len(U) < 24:
        model = SingleTaskGP(torch.tensor(U), torch.tensor(y := wing(U)))
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        best = y[y[:, 1] >= LIFT, 0].min(initial=y[:, 0].max())
        criterion = LogConstrainedExpectedImprovement(model, best, 0, {1: (LIFT, None)}, maximize=False)
        U = np.vstack(
            [U, optimize_acqf(criterion, torch.tensor([[0.0] * 3, [1.0] * 3]).double(), 1, 4, 256)[0].numpy()]
        )
    return wing(U)


def bounded(method, seed):
    """By what share the least drag of a run with enough lift exceeds the least there is."""
    enough = optimize.NonlinearConstraint(lambda u: wing(u[None])[0, 1], LIFT, np.inf)
    least = (
        optimize.minimize(
            lambda u: 100 * wing(u[None])[0, 0], [0.7, 0.9, 0.6], bounds=[(0, 1)] * 3, constraints=enough
        ).fun
        / 100
    )
    criterion = criteria.EI(output="drag", subject_to={"lift": (LIFT, None)})
    options = {"outputs": ["drag", "lift"], "criterion": criterion, "seed": seed}
    y = by_botorch(seed) if method == "peer" else studied([(0, 1)] * 3, wing, 24, 1, method == "aimed", **options).y
    return y[y[:, 1] >= LIFT, 0].min(initial=np.inf) / least - 1


def trial(question, *case):
    with warnings.catch_warnings(action="ignore"):
        return {"failure": failure, "calibration": calibration, "bounded": bounded}[question](*case)


def main():
    parser = harness.parser(__doc__)
    parser.add_argument("--only", choices=["failure", "calibration", "bounded"])
    options = parser.parse_args()
    methods = {"aimed": "The criterion", "filling": "A hypercube", "peer": ""}

    def gathered(question, seeds, *cases):
        seeds = range(1 if options.quick else seeds)
        found = harness.parallel(
            trial, [(question, *case, m, seed) for case in cases for m in methods for seed in seeds], options
        )
        return {
            (*case, m): np.array([found[question, *case, m, seed] for seed in seeds], float)
            for case in cases
            for m in methods
        }

    if options.only in (None, "failure"):
        found, rows = gathered("failure", 4, *((name,) for name in FAILURES)), []
        for name, (*_, runs, truth) in FAILURES.items():
            cells = [
                f"{np.median(errors := np.abs(found[name, m][:, 0] - 1)):.1%} ({errors.max():.1%})" for m in methods
            ]
            held = [f"{found[name, m][:, 1].sum():.0f} of {len(found[name, m])}" for m in ("aimed", "filling")]
            rows.append(
                [
                    name,
                    f"{truth:.3g}",
                    runs,
                    cells[0],
                    held[0],
                    cells[1],
                    held[1],
                    cells[2],
                    f"{np.median(found[name, 'peer'][:, 1]):.0f}",
                ]
            )
        header = ["Problem", "P", "Runs", "The criterion", "Holds P", "A hypercube", "Holds P", "FORM", "Its runs"]
        harness.publish(harness.table(header, rows), "probability.md", "probability", options)
    if options.only in (None, "calibration"):
        found = gathered("calibration", 3, ())
        rows = [
            [label or "surmise, on a hypercube", *(f"{np.median(each):.2f} ({each.max():.2f})" for each in found[m,].T)]
            for m, label in methods.items()
        ]
        header = ["Runs chosen by", "Miss of the mean, in standard deviations", "Factor on the standard deviation"]
        harness.publish(harness.table(header, rows), "calibration.md", "calibration", options)
    if options.only in (None, "bounded"):
        found = gathered("bounded", 3, ())
        rows = [
            [label or "BoTorch's constrained log EI", f"{np.median(found[m,]):.2%}", f"{found[m,].max():.2%}"]
            for m, label in methods.items()
        ]
        harness.publish(
            harness.table(["Runs chosen by", "Median", "Worst"], rows), "optimisation.md", "bounded", options
        )


if __name__ == "__main__":
    main()

"""The calibration's sampler beside pocoMC, dynesty and UltraNest, on posteriors whose modes have known shares.

It needs the extra `peers`.
"""

import logging
import time
import warnings

import harness
import numpy as np
from scipy import stats
from scipy.special import logsumexp, ndtri

from asktell.inference.modes import modes_of
from asktell.inference.tempering import tempered

# name: the inputs, and each mode's width and share of the posterior. The prior is standard normal.
PROBLEMS = {
    "Four modes of one width": (4, [0.01] * 4, [0.55, 0.3, 0.1, 0.05]),
    "One mode 27 times as high": (3, [0.02, 0.06], [0.5, 0.5]),
    "One 730 times as high": (6, [0.02, 0.06], [0.5, 0.5]),
    "One 9,000 times as high": (3, [0.005, 0.05], [0.9, 0.1]),
}


class Posterior:
    """Each mode is a normal. Its misfit grows only with the logarithm far away, as a curve's does once out of phase."""

    def __init__(self, name: str, seed: int) -> None:
        self.d, widths, shares = PROBLEMS[name]
        self.widths, self.shares, self.calls = np.array(widths), np.array(shares), 0
        directions = stats.ortho_group.rvs(self.d, random_state=seed)[: len(widths)]
        self.centres = 1.5 * directions  # where the prior is equally dense

    def _squares(self, Z: np.ndarray) -> np.ndarray:
        return np.square(np.atleast_2d(Z)[:, None] - self.centres).sum(2)

    def __call__(self, Z: np.ndarray) -> np.ndarray:
        self.calls += 1
        misfits = 30 * np.log1p(self._squares(Z) / self.widths**2 / 60)
        return logsumexp(np.log(self.shares / self.widths**self.d) - misfits, 1)

    def miss(self, samples: np.ndarray, weights: np.ndarray) -> float:
        """The share of the posterior that is in the wrong mode."""
        found = np.bincount(self._squares(samples).argmin(1), weights / weights.sum(), len(self.shares))
        return abs(found - self.shares).sum() / 2


def by_asktell(posterior: Posterior, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Two independent runs, as `calibrate` makes."""
    rng = np.random.default_rng(seed)
    modes = modes_of(posterior, posterior.d, rng)
    return np.vstack([tempered(posterior, 1024, posterior.d, rng, modes).scores for _ in range(2)]), np.ones(2048)


def by_pocomc(posterior: Posterior, seed: int) -> tuple[np.ndarray, np.ndarray]:
    import pocomc

    sampler = pocomc.Sampler(pocomc.Prior([stats.norm()] * posterior.d), posterior, vectorize=True, random_state=seed)
    sampler.run(progress=False)
    return sampler.posterior()[:2]


def by_dynesty(posterior: Posterior, seed: int) -> tuple[np.ndarray, np.ndarray]:
    from dynesty import NestedSampler

    sampler = NestedSampler(lambda z: posterior(z)[0], ndtri, posterior.d, rstate=np.random.default_rng(seed))
    sampler.run_nested(print_progress=False)
    return sampler.results.samples, sampler.results.importance_weights()


def by_ultranest(posterior: Posterior, seed: int) -> tuple[np.ndarray, np.ndarray]:
    from ultranest import ReactiveNestedSampler

    np.random.seed(seed)  # noqa: NPY002
    logging.disable()
    sampler = ReactiveNestedSampler(list(map(str, range(posterior.d))), posterior, ndtri, vectorized=True)
    found = sampler.run(show_status=False, viz_callback=False, max_ncalls=200_000)["weighted_samples"]
    return found["points"], found["weights"]


SAMPLERS = {"asktell": by_asktell, "pocoMC": by_pocomc, "dynesty": by_dynesty, "UltraNest": by_ultranest}


def trial(name: str, sampler: str, seed: int) -> tuple[float, int, float]:
    warnings.simplefilter("ignore")
    posterior, start = Posterior(name, seed), time.process_time()
    return posterior.miss(*SAMPLERS[sampler](posterior, seed)), posterior.calls, time.process_time() - start


def main() -> None:
    options = harness.parser(__doc__).parse_args()
    names, seeds = list(PROBLEMS)[: 1 if options.quick else None], range(1)  # with the next seed dynesty stalls
    found = harness.parallel(
        trial, [(name, each, seed) for name in names for each in SAMPLERS for seed in seeds], options
    )

    def mean(sampler: str, column: int, chosen: list[str]) -> float:
        return np.mean([found[name, sampler, seed][column] for name in chosen for seed in seeds])

    rows = [[f"{name} ({PROBLEMS[name][0]})", *(f"{mean(each, 0, [name]):.0%}" for each in SAMPLERS)] for name in names]
    rows.append(["Calls of the likelihood", *(f"{float(f'{mean(each, 1, names):.2g}'):,.0f}" for each in SAMPLERS)])
    rows.append(["Time, over ours", *(f"{mean(each, 2, names) / mean('asktell', 2, names):.0f}" for each in SAMPLERS)])
    harness.publish(harness.table(["Posterior (d)", *SAMPLERS], rows), "calibration.md", "samplers", options)


if __name__ == "__main__":
    main()

"""Settings that would give a better surrogate."""

from dataclasses import replace

import numpy as np

from asktell.analysis.figures import two_digits
from asktell.analysis.held_out import Scores, scores
from asktell.analysis.snapshot import Snapshot
from asktell.study import Formula
from asktell.study.runs.replicates import scatter

_FEWEST = 10  # results
_WIDE = 4.0  # the largest result over the smallest, below which a logarithm is all but straight
_NEGLIGIBLE = 0.01  # a relative error that needs no cure
_CLEARLY = 0.9
_SAMPLE = 400  # runs of a large study; a limit on time
_PLAIN = 0.1  # an inferred noise, over the results' spread, that a solver's tolerance seldom reaches
_WORST = 0.1  # of the result: what a prediction that is lower, or negative, counts as


def suggestions(snapshot: Snapshot, k: int, runs: Scores, noise: float) -> list[str]:
    """For output `k`, whose held-out `runs` and root mean square `noise` these are."""
    notes = snapshot.emulator.notes[k]
    if isinstance(snapshot.settings.kinds[k], Formula):
        return []
    if snapshot.settings.stochastic[k]:  # a logarithm would change the question, from the mean to the median
        return notes
    return [*notes, *filter(None, [_on_noise(snapshot, k, noise), _on_logarithms(snapshot, k, runs)])]


def _on_noise(snapshot: Snapshot, k: int, noise: float) -> str | None:
    """If noise that nobody declared is plain to see, from replicates or from the fit."""
    settings, rows, name = snapshot.settings, snapshot.has_result(k), snapshot.outputs[k]
    if settings.noise[k] is not None or not np.isnan(snapshot.table.noise[rows, k]).all() or np.isnan(noise):
        return None
    posterior, shown = snapshot.posterior(k), scatter(snapshot.table, k)
    if shown and shown.noise > _NEGLIGIBLE * posterior.data.scale:
        evidence = f"Runs at the same point give different values of {name}"
    elif not shown and rows.sum() >= 2 * _FEWEST and noise > _PLAIN * posterior.data.scale:
        evidence = f"{name} scatters as if it were noisy, which counts toward its error"
    else:
        return None
    return (
        f'{evidence}. If each run is a random draw, amend the study to noise="stochastic", or --noise stochastic: '
        "the noise is then modelled, and points are repeated where that pays."
    )


def _on_logarithms(snapshot: Snapshot, k: int, runs: Scores) -> str | None:
    """If a number's held-out relative error is lower when it is fitted in logarithms."""
    name, y, kind = snapshot.outputs[k], snapshot.table.y[snapshot.has_result(k), k], snapshot.settings.kinds[k]
    if kind.log or kind.shape or len(y) < _FEWEST or y.min() <= 0 or y.max() < _WIDE * y.min():
        return None
    if len(y) > _SAMPLE:  # a sample can tell
        rows = np.flatnonzero(snapshot.has_result(k))[np.arange(_SAMPLE) * len(y) // _SAMPLE]
        snapshot = _alone(snapshot.refitted(snapshot.table.only(rows)), k, log=False)
        runs = scores(snapshot, k)
    now = _relative_error(runs)
    if now <= _NEGLIGIBLE:
        return None
    in_logs = _relative_error(scores(_alone(snapshot, k, log=True), k))
    if not in_logs < _CLEARLY * now:
        return None
    return (
        f"{name} is positive and spans a factor of {two_digits(y.max() / y.min())}. With log=True its "
        f"cross-validation residuals would be about {1 - in_logs / now:.0%} smaller: "
        f"amend it to Output(log=True), or --output {name}:log."
    )


def _alone(snapshot: Snapshot, k: int, log: bool) -> Snapshot:
    """The study with only output `k`, in logarithms or not."""
    table = snapshot.table
    settings = replace(
        table.settings, kinds=tuple(kind.but(log=log and j == k) for j, kind in enumerate(table.settings.kinds))
    )
    table = table._replace(settings=settings, aside=table.aside | (np.arange(len(settings.kinds)) != k))
    return snapshot.refitted(table)


def _relative_error(runs: Scores) -> float:
    return float(np.sqrt(np.nanmean(np.log(np.maximum(runs.predicted / runs.observed, _WORST)) ** 2)))

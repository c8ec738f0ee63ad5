"""From data to a posterior: where the chains start, which runs each one sees, and what is kept for the next fit."""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import msgspec
import numpy as np
import torch
from torch import Tensor

from asktell.surrogates.core.data import Data
from asktell.surrogates.core.layout import tracks_of
from asktell.surrogates.core.posterior import Posterior
from asktell.surrogates.core.state import decoded, encoded
from asktell.surrogates.gp.effort import MOST_MOVED, MOST_SOLVED, Effort, Kind, from_cold, resumed
from asktell.surrogates.gp.energy import energy
from asktell.surrogates.gp.observed import Observed
from asktell.surrogates.gp.posterior import GPPosterior, typical_first
from asktell.surrogates.gp.sampler import Chains, sample
from asktell.surrogates.gp.spec import Spec
from asktell.surrogates.gp.validation import CrossValidated, Folds
from asktell.surrogates.gp.vecchia import VecchiaPosterior

_DECIMALS = 4  # of θ, which is then stored exactly
_SURPRISE = 0.3  # the rise in energy for each run at which the chains start afresh; set by hand
_JUDGED, _WORST = 250, 1e6  # the latest runs, which show that rise; and an energy that JSON can hold
_NO_NUGGET = -30.0  # in its logarithm, from the centre of its prior

_Start = Callable[[Spec, Observed, Effort, np.random.Generator], Chains]


class State(msgspec.Struct):
    """The `chains`, which `started` on so many numbers and `last` moved on so many, which had this `checksum`.

    `energy` is their median, for each number.
    """

    started: int
    last: int
    checksum: float
    energy: float
    chains: tuple[list[list[float]], list[list[float]], list[list[float]]]


class Mode(NamedTuple):
    """(1, p) hyperparameters, and plain JSON for the next search's `warm`."""

    theta: Tensor
    state: Any


class Sample(NamedTuple):
    """The `posterior` of all the runs, and within it the `exact` GP of those `rows` that it solves for."""

    posterior: Posterior
    exact: CrossValidated
    rows: Tensor


def fit_sampled(spec: Spec, data: Data, kind: Kind = "sampled", observed: Observed | None = None) -> Sample:
    """The mixture of the posteriors at the chains' average hyperparameters, without those of least weight.

    The runs are dealt into a fold for each chain, which never sees that fold while it moves. So the mixture is bagged
    (Breiman 1996), and every run has a chain that can predict it as a new one. The chains may be given more columns
    than the results of `data`, as `observed`.
    """
    observed, track = observed or spec.observe(data), tracks_of(data)
    kind = kind if track is None else "tracks"
    effort = from_cold(observed.size, kind)
    folds = Folds.of(data, effort.chains, track)
    theta, state = _advanced(spec, observed, folds.seen(effort.chains), data, kind, _scattered_start)
    rows = _some_rows(data, state.last, MOST_SOLVED)
    solved = data if len(rows) == len(data.y) else data.subset(rows)
    judges = gp = GPPosterior(spec, theta, solved)
    if effort.kept < effort.chains:
        ranked = judges.weights.argsort(descending=True, stable=True)
        gp = GPPosterior(spec, theta[ranked[typical_first(effort.kept)]], solved)
    exact = CrossValidated(gp, lambda: judges, folds.among(rows), calibrated=True)
    exact.state = encoded(state)
    return Sample(exact if solved is data else VecchiaPosterior(exact, gp, data, rows, folds.fold), exact, rows)


def fit_mode(spec: Spec, data: Data) -> Posterior:
    """The exact posterior at the likeliest hyperparameters. Further chains, each without a fold, predict the runs."""
    if len(data.y) < 3 or not data.y.any():
        return GPPosterior(spec, find_mode(spec, data).theta, data)
    observed = spec.observe(data)
    count = from_cold(observed.size, "mode").chains - 1
    folds = Folds.of(data, count, tracks_of(data))
    seen = folds.seen(count)
    theta, state = _advanced(spec, observed, torch.cat([torch.ones_like(seen[:1]), seen]), data, "mode", _better_start)
    posterior = CrossValidated(GPPosterior(spec, theta[:1], data), partial(GPPosterior, spec, theta[1:], data), folds)
    posterior.state = encoded(state)
    return posterior


def find_mode(spec: Spec, data: Data, second_start: bool = True) -> Mode:
    """The likeliest hyperparameters, searched from `data.warm` if that suits; else from one start or two."""
    if not spec.replicated and (len(data.y) < 3 or not data.y.any()):
        return Mode(spec.priors.step("nugget", _NO_NUGGET)[None], None)
    everything, start = torch.ones_like(data.y, dtype=torch.bool)[None], _better_start if second_start else _usual_start
    theta, state = _advanced(spec, spec.observe(data), everything, data, "mode", start)
    return Mode(theta, encoded(state))


def condition(spec: Spec, theta: Tensor, data: Data) -> Posterior:
    """At the (1, p) `theta`, on any number of runs."""
    rows = _some_rows(data, len(data.y), MOST_SOLVED)
    if len(rows) == len(data.y):
        return GPPosterior(spec, theta, data)
    gp = GPPosterior(spec, theta, data.subset(rows))
    return VecchiaPosterior(gp, gp, data, rows, torch.zeros_like(data.y, dtype=torch.long))


def _some_rows(data: Data, among: int, most: int) -> Tensor:
    """All, if they are at `most` so many. Else as many of the first `among`, which stay while later runs are added."""
    if len(data.y) <= most:
        return torch.arange(len(data.y), device=data.X.device)
    return torch.as_tensor(np.sort(np.random.default_rng(0).permutation(max(among, most))[:most]), device=data.X.device)


def _advanced(spec: Spec, whole: Observed, seen: Tensor, data: Data, kind: Kind, start: _Start) -> tuple[Tensor, State]:
    """The (c, p) hyperparameters of chains that each see their row of the (c, n) `seen`, and their state."""
    size, checksum, rng = whole.size, _checksum(whole), np.random.default_rng(data.seed)
    state = _suitable(decoded(data.warm, State), (len(seen), len(spec.priors)))
    effort, cold = state and resumed(size, state.last, state.started, kind), from_cold(size, kind)

    @cache
    def observed() -> Observed:
        rows = _some_rows(data, len(data.y), MOST_MOVED)
        return whole.rows(rows[None]).seen(seen[:, rows])

    def state_of(chains: Chains, started: int) -> State:
        energy = _energies(spec, chains, observed(), _JUDGED)
        return State(started, size, checksum, min(energy.median().item(), _WORST), _rounded(chains))

    if state and effort and effort.descent + effort.steps and not math.isclose(checksum, state.checksum, abs_tol=1e-7):
        later = state_of(sample(spec, observed(), Chains(*data.y.new_tensor(state.chains)), effort, rng), state.started)
        state = later if later.energy < state.energy + _SURPRISE else None
    if state is None or effort is None:
        state = state_of(start(spec, observed(), cold, rng), size)
    return data.y.new_tensor(state.chains[1]), state


def _checksum(observed: Observed) -> float:
    """The same for the same results, as when only another level or another part of a study has gained runs."""
    parts = observed.X, observed.y, observed.gradient.nan_to_num(), (observed.declared + observed.inferred)[..., None]
    sums = torch.cat(parts, 2)[0].sum(1)
    return (torch.arange(1, len(sums) + 1, dtype=sums.dtype, device=sums.device).sin() @ sums).item()


def _short_start(spec: Spec) -> Tensor:
    """(p,) the way to short length scales and a small nugget. From long ones, a fast wave looks like noise."""
    changes = {"lengthscale": -2, "all relevance": 2, "nugget": -6, "derivative errors": -6}
    return torch.stack([spec.priors.step(name, change) for name, change in changes.items()]).sum(0)


def _scattered_start(spec: Spec, observed: Observed, effort: Effort, rng: np.random.Generator) -> Chains:
    """From around the usual start; every fourth chain, from around the short one."""
    start = observed.y.new_tensor(rng.standard_normal((len(observed.y), len(spec.priors))))
    start = spec.priors.start + spec.priors.scatter * start
    start[2::4] += _short_start(spec)
    return sample(spec, observed, Chains(start, start, start), effort, rng)


def _usual_start(spec: Spec, observed: Observed, effort: Effort, rng: np.random.Generator) -> Chains:
    start = spec.priors.start.expand(len(observed.y), -1)
    return sample(spec, observed, Chains(start, start, start), effort, rng)


def _better_start(spec: Spec, observed: Observed, effort: Effort, rng: np.random.Generator) -> Chains:
    """From the usual start and from the short one, whichever ends the likelier."""
    count, short = len(observed.y), _short_start(spec)
    start = spec.priors.start + torch.stack([0 * short, short]).repeat_interleave(count, 0)
    both = Observed.joined([observed, observed])
    chains = sample(spec, both, Chains(start, start, start), effort, rng)
    usual, from_short = _energies(spec, chains, both, effort.batch).split(count)
    better = (from_short < usual - 1 / min(observed.size, effort.batch))[:, None]  # it must be e times as likely
    return Chains(*(part[count:].where(better, part[:count]) for part in chains))


def _energies(spec: Spec, chains: Chains, observed: Observed, most: int) -> Tensor:
    """(c,) of the chains' averages, for each number, on their latest runs, of which there are at `most` so many."""
    rows = torch.arange(observed.y.shape[1], device=observed.y.device)[-most:].expand(len(observed.y), -1)
    latest = spec.thinned(observed.rows(rows), most, [np.random.default_rng(0) for _ in rows])
    return energy(spec, chains.average, latest)[0].nan_to_num(math.inf) / (latest.size * latest.shares.sum(1))


def _rounded(chains: Chains) -> Any:
    return tuple(part.cpu().numpy().round(_DECIMALS).tolist() for part in chains)


def _suitable(state: State | None, shape: tuple[int, int]) -> State | None:
    if state is None or any(len(part) != shape[0] or {len(row) for row in part} != {shape[1]} for part in state.chains):
        return None
    return state if np.isfinite(state.chains).all() and state.started > 0 else None

"""Run where the Pareto front of several objectives is expected to gain most."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import ClassVar

import numpy as np
import torch
from scipy.special import log_ndtr
from torch import Tensor

from asktell.criteria.base import Context, Scorer
from asktell.criteria.bounded import Bounded, checked_bounds
from asktell.criteria.conditioned import Conditioned
from asktell.criteria.ei import log_improvement, worth_under_noise
from asktell.criteria.robust import Robust, StatisticVariance
from asktell.errors import InputError
from asktell.inference.events import Bounds
from asktell.inference.pareto import Objectives, Tradeoff, boxes
from asktell.inference.robust import chosen_inputs
from asktell.inference.search import Found, Search, everywhere, variations
from asktell.inference.tails import INFLATION
from asktell.study import Settings
from asktell.surrogates import Posterior
from asktell.surrogates.core.compute import in_chunks
from asktell.surrogates.core.remembered import Remembered
from asktell.surrogates.response import Response

_MOST_OBJECTIVES = 4  # past this the boxes multiply
_POPULATION, _GENERATIONS = 128, 12  # a limit on time
_HOPEFUL = 16, 4  # the same, where each choice takes a sample
_BEYOND = 0.1  # of the front's extent, so that its ends count too (Ishibuchi et al. 2018)


@dataclass(frozen=True)
class Pareto:
    """The logarithm of the expected hypervolume improvement (Emmerich, Giannakoglou and Naujoks 2006).

    The volume is in the outputs' own scales, so an output with `log=True` counts by its ratios.

    Args:
        objectives: For each of two to four outputs, by name, "min" or "max".
        subject_to: `(low, high)` bounds on outputs, as in `EI`.
        reference: The worst value of interest of some or all of the objectives, by name and in their units. For the
            others it lies just beyond the front that the surrogate predicts.
        quantile, risk: As in `Designer.optimum`. Where inputs have distributions, the objectives are means or quantiles
            over those. A run then lowers their variance, and the limits', at the choices that may be on the front.
    """

    name: ClassVar[str] = "pareto"
    widening: ClassVar[float] = Robust.widening
    objectives: Mapping[str, str]
    _: KW_ONLY
    subject_to: Bounds | None = None
    reference: Mapping[str, float] | None = None
    quantile: float | None = None
    risk: float | None = None

    def __post_init__(self) -> None:
        given, reference = self.objectives, {} if self.reference is None else self.reference
        if not isinstance(given, Mapping) or not all(each in ("min", "max") for each in map(str, given.values())):
            raise InputError(f"The objectives must be a dict such as {{'drag': 'min', 'lift': 'max'}}, not {given!r}.")
        if not 2 <= len(given) <= _MOST_OBJECTIVES:
            remedy = "For one, use EI or optimum()." if len(given) < 2 else "Put bounds on the others, by subject_to."
            raise InputError(f"A Pareto front takes 2 to {_MOST_OBJECTIVES} objectives, not {len(given)}. {remedy}")
        if not isinstance(reference, Mapping) or not all(
            name in given and isinstance(value, Real) and math.isfinite(value) for name, value in reference.items()
        ):
            raise InputError(f"reference must be a dict of finite numbers for {', '.join(given)}, not {reference!r}.")
        object.__setattr__(self, "objectives", dict(given))
        object.__setattr__(self, "reference", {name: float(value) for name, value in reference.items()} or None)
        if self.subject_to is not None:
            object.__setattr__(self, "subject_to", checked_bounds(self.subject_to))
        self._alone(self.output)

    def _alone(self, name: str) -> Robust:
        maximize = self.objectives[name] == "max"
        return Robust(name, maximize=maximize, quantile=self.quantile, subject_to=self.subject_to, risk=self.risk)

    # What `Designer.best` goes by.
    output = property(lambda self: next(iter(self.objectives)))
    maximize = property(lambda self: self.objectives[self.output] == "max")

    def outputs_used(self, settings: Settings) -> list[int]:
        chosen_inputs(settings.space)
        columns = [settings.number_index(name, "Pareto's objectives") for name in self.objectives]
        for name, value in (self.reference or {}).items():
            if settings.kinds[settings.output_names.index(name)].log and value <= 0:
                raise InputError(f"{name} has log=True, so its reference must be above zero, not {value:g}.")
        return columns + [settings.output_index(name, "subject_to") for name in self.subject_to or ()]

    def tradeoff(
        self,
        settings: Settings,
        responses: Sequence[Response | None],
        rng: np.random.Generator,
        allowed: Callable[[np.ndarray], np.ndarray] = everywhere,
    ) -> Tradeoff:
        problems = [self._alone(name).problem(settings, responses, rng, allowed) for name in self.objectives]
        objectives, worst = [problem.objective for problem in problems], self.reference or {}
        pairs = zip(self.objectives, objectives, strict=True)
        reference = [each.sign * worst[name] if name in worst else np.inf for name, each in pairs]
        return Tradeoff(objectives, problems[0], np.array(reference))

    def scorer(self, posterior: Posterior, context: Context) -> Scorer:
        assert context.settings is not None
        runs = posterior.data.X
        tradeoff = self.tradeoff(context.settings, context.responses, np.random.default_rng(context.seed))
        if tradeoff.is_random:
            return _along_the_front(tradeoff, context.inputs(runs))
        objectives = Objectives(self.objectives, self.subject_to, self.reference, context.settings, context.responses)
        found = _near_the_front(objectives, runs, context)

        def improvement(counted: Tensor) -> Scorer:
            return _Hypervolume(objectives, runs[counted], found, context)

        if not self.subject_to:
            return improvement(context.current(runs))
        return Bounded(improvement, posterior, context, self.subject_to)


def _along_the_front(tradeoff: Tradeoff, runs: np.ndarray) -> Scorer:
    """Each statistic counts by its standardised error at the choices that may be best; a limit, only if it may bind."""
    statistics = [*tradeoff.objectives, *tradeoff.problem.limits]
    X = tradeoff.evolved(tradeoff.hopeful, runs, *_HOPEFUL).X
    for each in statistics:
        each.focus(X, 64, 64)
    estimates, worths = [each.at(X) for each in statistics], []
    for each, estimate in zip(statistics, estimates, strict=True):
        data = each.response.data
        if each.event:
            worths.append(
                np.log(estimate.std) + log_ndtr(-np.abs(estimate.value) / (2 * INFLATION * estimate.std)).clip(-1e4)
            )
        else:
            worths.append(np.log(estimate.std / data.scale / (np.abs(estimate.value) if data.log else 1)))
    return StatisticVariance(statistics, estimates, np.array(worths), tradeoff.problem.search.rng)


def _near_the_front(objectives: Objectives, runs: Tensor, context: Context) -> Found:
    assert context.settings is not None
    free = np.arange(context.space.dimension) != context.space.level_input
    search = Search(context.settings, free, np.random.default_rng(context.seed))
    first = objectives.judge(search.starts(2 * _POPULATION, context.inputs(runs)))
    return search.evolved(objectives.judge, first, _POPULATION, _GENERATIONS)


class _Hypervolume(Scorer):
    """Over the front of the means at the `runs`, and not of their results, which may be lucky noise.

    The objectives are independent, so a box's part is a product (Yang et al. 2019). A committed point is believed to
    give its predicted means.
    """

    log = apart = smooth = True

    def __init__(self, objectives: Objectives, runs: Tensor, near: Found, context: Context) -> None:
        self._objectives, self._near, self._context = objectives, near, context
        self._conditioned = [Conditioned(response.posterior) for response in objectives.responses]
        self._losses = Remembered(objectives.losses)
        self._front = objectives.losses(runs).cpu().numpy()
        self._reference = np.where(np.isfinite(objectives.reference), objectives.reference, self._beyond())
        self._divide()

    def _beyond(self) -> np.ndarray:
        """(k,) past the worst of the predicted front. The extent of a single point is the results' spread."""
        front = self._near.front().losses
        front = front if len(front) else self._near.losses
        return front.max(0) + _BEYOND * np.where((extent := np.ptp(front, axis=0)) > 1e-3, extent, 1)

    def _divide(self) -> None:
        like, (levels, *corners) = self._context.reference, boxes(self._front, self._reference)
        self._levels = like.new_tensor(levels[1:].T)
        self._low, self._high = (torch.as_tensor(rows.T, device=like.device) for rows in corners)

    def score(self, X: Tensor) -> Tensor:
        variances = torch.stack([conditioned.variance(X) for conditioned in self._conditioned], 1)
        noises = torch.stack([conditioned.posterior.noise_at(X) for conditioned in self._conditioned], 1)
        moments = torch.stack([self._losses(X), variances.sqrt()], -1)
        width = 8 * (self._low.numel() + self._levels.numel())
        return in_chunks(self._log_gain, moments, width) + worth_under_noise(variances, noises).amax(1).log()

    def _log_gain(self, moments: Tensor) -> Tensor:
        """(m,) from (m, k, 2) means and deviations. Along an axis a box gains E(high − y)⁺ − E(low − y)⁺."""
        below = log_improvement(self._levels - moments[..., :1], moments[..., 1:])
        below = torch.nn.functional.pad(below, (1, 0), value=-1e300)
        low, high = (below.gather(2, rows.expand(len(below), -1, -1)) for rows in (self._low, self._high))
        return (high + (low - high).clamp(-700, -1e-300).expm1().neg().log()).sum(1).logsumexp(1)

    def commit(self, X: Tensor) -> None:
        for conditioned in self._conditioned:
            conditioned.commit(X)
        self._front = np.vstack([self._front, self._objectives.losses(X).cpu().numpy()])
        self._divide()

    def suggest(self) -> Tensor:
        space, rng = self._context.space, np.random.default_rng([self._context.seed, 1])
        U = space.to_unit(self._near.X)
        near = [variations(rng.permutation(U), space, len(U) // 4 + 1, rng) for _ in range(16)]
        return self._context.reference.new_tensor(np.concatenate([U, *near]))

"""Run where it helps most to find the best choice of the ranges, as nature draws the other inputs."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import ClassVar

import numpy as np
import torch
from scipy.special import log_ndtr, logsumexp
from torch import Tensor

from asktell.criteria.alc import VarianceReduction
from asktell.criteria.base import Context, Scorer
from asktell.criteria.bounded import checked_bounds
from asktell.criteria.ei import EI, log_improvement
from asktell.criteria.options import require_flags
from asktell.errors import InputError
from asktell.inference.events import Bounds, limits_of
from asktell.inference.robust import Estimate, Problem, Statistic, chosen_inputs
from asktell.inference.scores import resampled
from asktell.inference.search import Found, Search, everywhere
from asktell.inference.tails import INFLATION
from asktell.space import Space
from asktell.study import Settings
from asktell.surrogates import Posterior, Surrogate
from asktell.surrogates.response import Response

_RAREST = 1e-9  # a share that the samples still reach
_REFERENCE = 512  # points over which the variance is lowered; a limit on time


@dataclass(frozen=True)
class Robust:
    """Runs for `Designer.optimum`, which takes the same arguments.

    Each choice is weighed by what it would be worth to know its objective and its limits exactly. A run then lowers the
    variance at the points on which those rest, such as a limit state's (after Moustapha and Sudret 2019). Where nothing
    is random it is `EI`.
    """

    name: ClassVar[str] = "robust"
    needs_numbers: ClassVar[bool] = True
    widening: ClassVar[float] = 1.5
    output: str | None = None
    _: KW_ONLY
    maximize: bool = False
    quantile: float | None = None
    subject_to: Bounds | None = None
    risk: float | None = None

    def __post_init__(self) -> None:
        require_flags(self, "maximize")
        if self.subject_to is not None:
            object.__setattr__(self, "subject_to", checked_bounds(self.subject_to))
        for name, share in ("quantile", self.quantile), ("risk", self.risk):
            if share is not None and not (isinstance(share, Real) and _RAREST <= share <= 1 - _RAREST):
                raise InputError(f"{name} must be a share from {_RAREST:g} to 1 − {_RAREST:g}, not {share!r}.")
        if self.risk is not None and not self.subject_to:
            raise InputError("risk is the probability of violating a bound. Give the bounds too, by subject_to.")

    def check(self, surrogate: Surrogate, space: Space) -> None:
        chosen_inputs(space)

    def outputs_used(self, settings: Settings) -> list[int]:
        bounded = [settings.output_index(name, "subject_to") for name in self.subject_to or ()]
        return [settings.number_index(self.output, "an optimum"), *bounded]

    def problem(
        self,
        settings: Settings,
        responses: Sequence[Response | None],
        rng: np.random.Generator,
        allowed: Callable[[np.ndarray], np.ndarray] = everywhere,
    ) -> Problem:
        """A stochastic output's quantiles and chances are those of a run."""
        space, (k, *bounded) = settings.space, self.outputs_used(settings)
        share = 1 - self.quantile if self.quantile and self.maximize else self.quantile
        noise, sign = settings.stochastic[k] and share is not None, -1 if self.maximize else 1
        response = responses[k]
        assert response is not None
        objective = Statistic(response, space, rng, share=share, sign=sign, noise=noise)
        sure, kept = self.risk is not None, 1 - (self.risk or 0.5)
        limits = [
            Statistic(limited, space, rng, share=kept, event=event, noise=settings.stochastic[j] and sure)
            for j, (event, limited) in zip(bounded, limits_of(self.subject_to, settings, responses), strict=True)
        ]
        return Problem(objective, limits, sure, Search(settings, chosen_inputs(space), rng, allowed))

    def scorer(self, posterior: Posterior, context: Context) -> Scorer:
        assert context.settings is not None
        problem = self.problem(context.settings, context.responses, np.random.default_rng(context.seed))
        statistics = [problem.objective, *problem.limits]
        if not any(statistic.is_random for statistic in statistics):
            return EI(maximize=self.maximize, subject_to=self.subject_to).scorer(posterior, context)
        first, best = problem.surveyed(context.inputs(posterior.data.X))
        problem.focus(best.X[:1], 2**12, 64)
        worths = _Worths(problem, problem.judge(best.X).best(1))
        choices = worths.judge(np.concatenate([best.X, first.X]))
        choices = choices.joined(problem.search.evolved(worths.judge, choices, 12, 4)).best(48)
        return StatisticVariance(statistics, *worths.of(choices.X), problem.search.rng)


class _Worths:
    """The expected value of perfect information on each statistic of a choice, against the `best` choice so far."""

    def __init__(self, problem: Problem, best: Found) -> None:
        self._statistics, self._best = [problem.objective, *problem.limits], best

    def of(self, X: np.ndarray) -> tuple[list[Estimate], np.ndarray]:
        """The estimates of the s statistics at m choices, and the (s, m) logarithms of their worths."""
        objective, *limits = estimates = [statistic.at(X) for statistic in self._statistics]
        gain, std = torch.tensor(self._best.losses[0, 0] - objective.value), torch.tensor(INFLATION * objective.std)
        improvement, of_objective = (log_improvement(each, std + 1e-300).numpy() for each in (gain, -gain.abs()))
        if self._best.violation[0] > 0:  # until some choice is within the limits, only they count
            improvement, of_objective = np.zeros(len(X)), np.full(len(X), -1e300)
        scores = np.reshape([limit.value / (INFLATION * limit.std) for limit in limits], (-1, len(X))).clip(-1e4, 1e4)
        return estimates, np.vstack([of_objective, improvement + log_ndtr(scores)]) + log_ndtr(-scores).sum(0)

    def judge(self, X: np.ndarray) -> Found:
        return Found(X, -logsumexp(self.of(X)[1], 0)[:, None], np.zeros((len(X), 0)))


class StatisticVariance(Scorer):
    """Over the statistics and the choices, of the worth times the share of the variance that a run would remove."""

    smooth = apart = across = True

    def __init__(
        self, statistics: list[Statistic], estimates: list[Estimate], worths: np.ndarray, rng: np.random.Generator
    ) -> None:
        logs = [each[:, None] + np.log(found.parts + 1e-300) for each, found in zip(worths, estimates, strict=True)]
        drawn, counts = np.unique(resampled(np.concatenate(logs, None), _REFERENCE, rng), return_counts=True)
        self._scorers, self._points, start = [], [], 0
        for statistic, found in zip(statistics, estimates, strict=True):
            own, posterior = (start <= drawn) & (drawn < start + found.parts.size), statistic.response.posterior
            if own.any():
                U = posterior.data.X.new_tensor(found.U.reshape(found.parts.size, -1)[drawn[own] - start])
                weights = U.new_tensor(counts[own]) / posterior.variance(U).clamp_min(1e-30)
                self._scorers.append(VarianceReduction(posterior, U, weights))
                self._points.append(U)
            start += found.parts.size

    def score(self, X: Tensor) -> Tensor:
        return torch.stack([scorer.score(X) for scorer in self._scorers]).sum(0) / _REFERENCE

    def commit(self, X: Tensor) -> None:
        for scorer in self._scorers:
            scorer.commit(X)

    def suggest(self) -> Tensor:
        return torch.cat(self._points)

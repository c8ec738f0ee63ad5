"""One score for a whole study: the criterion on each output, weighted, and discounted where runs fail."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from asktell.criteria import Context, Criterion, Scorer
from asktell.criteria.base import Aim
from asktell.emulation.emulator import Emulator
from asktell.emulation.success import Success, SuccessModel
from asktell.selection.levels import PerCost, in_logs
from asktell.study import Table
from asktell.surrogates.core.remembered import Remembered


class Discount:
    """For the chance that a run fails, in a space for which the unit points `reference` stand."""

    def __init__(self, success: Success, reference: Tensor) -> None:
        # The chance of failure beyond that of the safest places, which is bad luck.
        self._risk = Remembered(lambda X: (1 - success.at_unit(X) / success.safest).clamp_min(0))
        self._tolerance = max(0.8 * self._risk(reference).mean().item(), 1.5 * (1 - success.safest), 0.04)

    def log_worth(self, X: Tensor) -> Tensor:
        """(m,) log discount of a run. It falls steeply, as the variance in a failing region is vast."""
        return -((self._risk(X) / self._tolerance) ** 6)

    def log_relevance(self, X: Tensor) -> Tensor:
        """(m,) log weight of the error at a point."""
        return -((self._risk(X) / 0.4) ** 4)


@dataclass(frozen=True)
class Part:
    """One output's share of the score."""

    scorer: Scorer
    weight: float
    discount: Discount | None


def outputs_served(criterion: Criterion, emulator: Emulator) -> dict[int, float]:
    """The weight of each output that the criterion is about and that has results."""
    aim, weights = Aim.of(criterion), dict(enumerate(emulator.settings.weights))
    if aim.on_one_output:
        weights = {emulator.settings.output_index(aim.output, "the criterion"): 1.0}
    if aim.outputs_used:
        used = aim.outputs_used(emulator.settings)
        if not all(emulator.posteriors[k] for k in used):
            return {}
        weights = weights if aim.on_one_output else dict.fromkeys(used, 1.0)
    weights = {k: weight for k, weight in weights.items() if weight and emulator.posteriors[k] is not None}
    return {k: float(weight / sum(weights.values())) for k, weight in weights.items()}


class Acquisition(Scorer):
    """The sum over outputs of weight × worth of a run that may fail × score."""

    def __init__(self, criterion: Criterion, emulator: Emulator, table: Table, context: Context) -> None:
        model, aim = SuccessModel(table, emulator.device), Aim.of(criterion)
        self.parts = []
        for k, weight in outputs_served(criterion, emulator).items():
            posterior, discount, own = emulator.posteriors[k], None, context
            assert posterior is not None
            # A scorer that is about several outputs at once needs a run to give them all.
            needed = [k, *(aim.outputs_used(table.settings) if aim.on_one_output and aim.outputs_used else ())]
            if not (success := model.of(needed)).certain:
                discount = Discount(success, context.reference)
                log_weights = context.weights.log() + discount.log_relevance(context.reference)
                own = replace(context, weights=torch.softmax(log_weights, 0))
            scorer = criterion.scorer(posterior, own)
            self.parts.append(
                Part(PerCost(scorer, posterior, own.space) if own.space.fidelity else scorer, weight, discount)
            )
        self.log = any(part.scorer.log or part.discount for part in self.parts)
        self.smooth = all(part.scorer.smooth for part in self.parts)
        self.apart = any(part.scorer.apart for part in self.parts)
        self.across = all(part.scorer.across for part in self.parts)
        self.exchange = any(part.scorer.exchange for part in self.parts)

    def score(self, X: Tensor) -> Tensor:
        if not self.log:
            return torch.stack([part.weight * part.scorer.score(X) for part in self.parts]).sum(0)
        return torch.stack([self._log_score(part, X) for part in self.parts]).logsumexp(0)

    @staticmethod
    def _log_score(part: Part, X: Tensor) -> Tensor:
        return in_logs(part.scorer, X) + np.log(part.weight) + (part.discount.log_worth(X) if part.discount else 0)

    def commit(self, X: Tensor) -> None:
        for part in self.parts:
            part.scorer.commit(X)

    def suggest(self) -> Tensor | None:
        points = [points for part in self.parts if (points := part.scorer.suggest()) is not None]
        return torch.cat(points) if points else None

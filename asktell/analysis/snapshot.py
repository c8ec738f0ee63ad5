"""A study at one moment, which is all that an analysis sees."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from torch import Tensor

from asktell.analysis.figures import percent
from asktell.emulation.emulator import Emulator
from asktell.emulation.success import Success, SuccessModel
from asktell.errors import InputError, NoDataError
from asktell.space import Choice
from asktell.study import Formula, Run, Settings, Table
from asktell.surrogates import Posterior
from asktell.surrogates.layers.extrapolation import Gap
from asktell.surrogates.response import Response

FEWEST_RESULTS = 3
_REGION = 1024
_UNSEEN = {
    "fixed": "was held fixed, so its effect is unknown",
    "tied": "were tied together, so their separate effects are unknown",
    "curvature": "took only two values, so its effect between them is unknown",
    "interaction": "were not varied independently, so their joint effect is unknown",
}


@dataclass(frozen=True, eq=False)
class Snapshot:
    """The runs in `table`, with a way to `fit` them and, if the criterion is at hand, to `score` points."""

    table: Table
    fit: Callable[[Table], Emulator]
    score: Callable[[np.ndarray], tuple[np.ndarray, bool]] | None = None  # the scores, and whether they are logarithms
    criterion: Any = None
    runs: Callable[[list[int]], list[Run]] = lambda ids: []  # by their ids

    @property
    def settings(self) -> Settings:
        return self.table.settings

    @cached_property
    def emulator(self) -> Emulator:
        return self.fit(self.table)

    @property
    def outputs(self) -> tuple[str, ...]:
        """A name for each output, even if the user gave none."""
        return self.settings.output_names

    def refitted(self, table: Table, warm: Any = None) -> "Snapshot":
        """The same surrogate on another `table`, such as a part of this one."""
        emulator = self.emulator
        return Snapshot(table, lambda runs: Emulator(runs, emulator.surrogate, emulator.device, warm))

    def at(self, given: Any) -> "Snapshot":
        """The same fit, with what is `given` in place of some inputs."""
        if given is None or (isinstance(given, dict) and not given):
            return self
        settings = self.settings.at(given)
        table = self.table._replace(settings=settings)
        return replace(self, table=table, fit=lambda _: self.emulator.under(settings), score=None)

    def label(self, k: int) -> str:
        """An output's name with its unit."""
        unit = self.settings.kinds[k].unit
        return self.outputs[k] + (f" ({unit})" if unit else "")

    def index(self, output: str | None, method: str) -> int:
        """The column of the one output that `method` is asked about."""
        return self.settings.output_index(output, f"{method}(output=...)")

    def indices(self, output: str | None, method: str) -> list[int]:
        """The column of `output`, or all of them if it is None."""
        return self.settings.output_indices(output, f"{method}(output=...)")

    def has_result(self, k: int) -> np.ndarray:
        """(runs,) which runs have a value of output `k` that is not set aside."""
        return ~np.isnan(self.table.usable[:, k])

    def posterior(self, k: int) -> Posterior:
        return self.response(k).posterior

    def response(self, k: int) -> Response:
        if (response := self.emulator.responses[k]) is None:
            raise NoDataError(f"Output {self.outputs[k]!r} has no result yet. Tell a run that has one.")
        return response

    def judged(self, k: int, answer: str) -> Response:
        """The response of an output that has enough results to know its own error."""
        if self.has_result(k).sum() < FEWEST_RESULTS:
            raise NoDataError(f"{answer} needs at least {FEWEST_RESULTS} results of {self.outputs[k]}. Tell more runs.")
        if sentence := self._undefined(k):
            raise InputError(f"{sentence} Keep any root or logarithm from negative numbers, as by sqrt(max(y, 0)).")
        return self.response(k)

    def _undefined(self, k: int) -> str:
        """A sentence, if the output is a formula that has no value in a part of the space."""
        if not isinstance(self.settings.kinds[k], Formula) or self.emulator.responses[k] is None:
            return ""
        share = np.isnan(self.emulator.mean(self.region, k)).mean()
        return f"The formula {self.outputs[k]} has no value in about {percent(share)} of the space." if share else ""

    def unexplored(self, outputs: list[int]) -> list[str]:
        """A sentence for each way in which the runs of these outputs never vary."""
        found = [self._sentence(gap, k) for k in outputs for gap in self.emulator.gaps[k]]
        found += filter(None, map(self._undefined, outputs))
        fidelity = self.settings.space.fidelity
        if fidelity and min(self.has_result(k)[self.table.finest].sum() for k in outputs) < FEWEST_RESULTS:
            found.append(
                f"Fewer than {FEWEST_RESULTS} runs are at {fidelity.values[0]!r}, so how it differs is a guess."
            )
        return list(dict.fromkeys(found))

    def _sentence(self, gap: Gap, k: int) -> str:
        space = self.settings.space
        *others, last = dict.fromkeys(space.names[space.owner[column]] for column in gap.columns)
        names = f"{', '.join(others)} and {last}" if others else last
        if gap.kind == "fixed" and isinstance(choice := space.inputs[last], Choice):
            used = self.table.X[self.has_result(k), space.names.index(last)]
            return f"{last} was never {' or '.join(repr(value) for value in choice.values if value not in list(used))}."
        return f"{names} {_UNSEEN[gap.kind]}."

    def rng(self) -> np.random.Generator:
        """The same stream every time, apart from those that choose runs."""
        return np.random.default_rng([self.settings.seed, 0, 2])

    def sample(self, n: int) -> np.ndarray:
        """Up to `n` points, spread over the feasible space or the pool."""
        if self.settings.reference is None:  # without the constraint functions, only runs are known to be feasible
            return self.table.X[self.rng().permutation(len(self.table.X))[:n]]
        return self.settings.sample(n, self.rng())

    @cached_property
    def region(self) -> np.ndarray:
        """(m, d) points that stand for the space in an average."""
        return self.sample(_REGION)

    def mean(self, X: np.ndarray, k: int) -> np.ndarray:
        """(m, *shape) the surrogate's mean of output `k`, in the standardised units of its data."""
        self.response(k)
        return self.emulator.each(X, k, lambda response, U: response.fitted(U))

    def tensor(self, X: np.ndarray) -> Tensor:
        return self.emulator.tensor(self.settings.space.to_unit(X))

    def success(self, outputs: list[int]) -> Success:
        """The chance that a run gives all these outputs."""
        return self._success_model.of(outputs)

    @cached_property
    def _success_model(self) -> SuccessModel:
        return SuccessModel(self.table, self.emulator.device)

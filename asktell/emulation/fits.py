"""The fit of each output of a study: where it starts, where it runs, and what stands in if it fails."""

import hashlib
import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch

from asktell.emulation.gradients import fit_notes, screened
from asktell.emulation.order import in_fitting_order
from asktell.emulation.scalars import data_of, field_data_of
from asktell.errors import AskTellError
from asktell.study import Field, Table
from asktell.study.definition.recipes import describe
from asktell.study.runs.fields import FieldResult
from asktell.surrogates import Data, Posterior, Surrogate
from asktell.surrogates.core.capabilities import capabilities_of
from asktell.surrogates.core.compute import CORES_PAY_FROM, THREADS_PAY_FROM, on_every_core
from asktell.surrogates.core.devices import is_device_error, moved
from asktell.surrogates.core.replicates import Replicates
from asktell.surrogates.core.together import together
from asktell.surrogates.fallback import Fallback, UpdatedPosterior
from asktell.surrogates.gp.effort import is_approximate
from asktell.surrogates.layers.extrapolation import Gap, Unexplored
from asktell.surrogates.layers.fidelity import MultiFidelity
from asktell.surrogates.layers.field import fit_field
from asktell.surrogates.layers.field.gaps import Results
from asktell.surrogates.layers.field.response import FieldResponse
from asktell.surrogates.layers.scalar import checked, fit_scalar
from asktell.surrogates.layers.stochastic import fit_stochastic, with_inferred_noise, with_stochastic_noise
from asktell.surrogates.response import Response
from asktell.waiting import counted

_TOGETHER = 32  # outputs, each of which takes a thread
_SMALL = 1024  # results
_FEWEST_WHOLE = 10  # results that show a simulator to give only whole numbers


class Fits:
    """What an `Emulator` holds of each output, and a sentence for each of the `failures`.

    A small fit is thousands of small steps, each of which would wait for a GPU. So it runs on the CPU, and is moved.
    """

    def __init__(
        self,
        table: Table,
        size: int,
        surrogate: Surrogate,
        device: torch.device,
        warm: Any,
        earlier: Sequence[Posterior | None],
    ) -> None:
        key, (starts, order) = fingerprint(table), _starts(warm, table)
        self.table, self._warm = in_fitting_order(table, order), warm
        self._used, self._capabilities = ~np.isnan(self.table.usable), capabilities_of(surrogate)
        self._size, self._levels = size, (space := table.settings.space).level_columns
        ignored = space.ignored[:, space.owner]
        self._surrogate = MultiFidelity(surrogate, self._levels, ignored) if self._levels else surrogate
        self._device = torch.device("cpu") if self._capabilities.portable and self._size <= _SMALL else device
        self.gaps: list[list[Gap]] = [[] for _ in starts]
        self.good = list(earlier) or [None] * len(starts)
        self.failures: list[str] = []
        self.notes: list[list[str]] = [[] for _ in starts]
        self.state: dict[str, Any] = {
            "ids": self.table.ids.tolist(),
            "key": key,
            "starts": starts,
            "ends": list(starts),
        }
        self.state["fitted"] = [None] * len(starts)  # after a failure, the runs that `ends` was fitted to
        self.responses = self._fit_all() if self._device == device else moved(self._fit_all(), device)
        posteriors = [response.posterior if response else None for response in self.responses]
        self.notes = [notes or fit_notes(posteriors[k], table, k) for k, notes in enumerate(self.notes)]

    def _fit_all(self) -> list[Response | None]:
        """Small fits are mostly overhead, which a batch shares; larger ones can have a core each."""
        outputs = range(len(self.gaps))
        if len(outputs) == 1 or not self._capabilities.threadsafe or self._size >= THREADS_PAY_FROM:
            return [self._fit(k) for k in counted(outputs, "output")]
        if self._size >= CORES_PAY_FROM:
            return on_every_core(self._fit, outputs, "output")
        groups = counted(np.array_split(outputs, math.ceil(len(outputs) / _TOGETHER)), "group of outputs")
        return [each for ks in groups for each in together([partial(self._fit, int(k)) for k in ks])]

    def _fit(self, k: int) -> Response | None:
        if not self._used[:, k].any():
            return None
        kind, stochastic = self.table.settings.kinds[k], self.table.settings.stochastic[k]
        if not isinstance(kind, Field):
            return self._fit_stochastic(k) if stochastic else self._fit_number(k)
        data, results = field_data_of(self.table, k, self._device)
        if not stochastic:
            return self._fit_field(k, data, results)
        response = self._fit_field(k, replace(data, averages=True), replace(results, twins=None))
        whole = _are_whole(self.table.values(k, self._used[:, k]))
        return with_stochastic_noise(
            response, response.nugget, Replicates.of_field(data, results.values, results.twins), whole
        )

    def _data(self, k: int) -> Data:
        data, self.notes[k] = screened(
            data_of(self.table, k, self._device), self.table, k, self._capabilities.gradients
        )
        return replace(data, warm=self.state["starts"][k])

    def _fit_stochastic(self, k: int) -> Response:
        replicates = Replicates.of(self._data(k))
        given = replicates, _are_whole(self.table.usable[:, k]), (unexplored := Unexplored(replicates.means))
        try:
            response = fit_stochastic(self._surrogate, *given)
        except Exception as error:
            _raise_unless_the_model_failed(error)
            response = fit_stochastic(Fallback(), *given)
            self.failures.append(f"so a plain GP stands in: {error!r}")
        self.gaps[k], self.state["ends"][k] = unexplored.gaps, response.posterior.state
        return response

    def _fit_field(self, k: int, data: Data, results: Results) -> FieldResponse:
        unexplored = Unexplored(data)
        shared = self._capabilities.shares_kernels and not self._levels and not is_approximate(len(data.y))
        surrogate = None if shared else self._surrogate
        try:
            response = fit_field(replace(data, warm=self.state["starts"][k]), results, surrogate, unexplored)
        except Exception as error:
            _raise_unless_the_model_failed(error)
            response = fit_field(data, results, None, unexplored)
            self.failures.append(f"so GPs from a cold start stand in: {error!r}")
        self.gaps[k], self.state["ends"][k] = unexplored.gaps, response.posterior.state
        return response

    def _fit_number(self, k: int) -> Response:
        replicates = Replicates.of(data := self._data(k))
        if not (self._capabilities.replicates or replicates.are_copies):
            return self._fit_results(k, data)
        means = replicates.means
        tied = len(means.y.unique()) < len(means.y) or _are_whole(self.table.usable[:, k])
        # A result that came again is exact, unless chance could have done that.
        if replicates.are_copies and not tied and not any(self.table.settings.stochastic):
            means = replace(means, noise=means.noise.masked_fill(replicates.counts > 1, 0))
        response = self._fit_results(k, means)
        if not replicates.are_copies:
            response.runs_at = replicates.counts
        response.new_runs_of = partial(with_inferred_noise, replicates=replicates)
        return response

    def _fit_results(self, k: int, data: Data) -> Response:
        unexplored = Unexplored(data)
        self.gaps[k] = unexplored.gaps
        try:
            posterior = self.good[k] = fit_scalar(self._surrogate, data, unexplored)
            self.state["ends"][k] = posterior.state
        except Exception as error:
            _raise_unless_the_model_failed(error)
            posterior, stand_in = self._stand_in(k, data)
            self.failures.append(f"so {stand_in} stands in: {error!r}")
        return Response(posterior)

    def _stand_in(self, k: int, data: Data) -> tuple[Posterior, str]:
        """The last fit that worked, told of the runs since: as it is in memory, or made again. Else a plain GP."""
        with suppress(KeyError, TypeError, IndexError):
            self.state["fitted"][k] = self._warm["fitted"][k] or self._warm["ids"]

        def in_memory() -> Posterior | None:
            good = self.good[k]
            return good if good is None or good.data.X.device == data.X.device else moved(good, data.X.device)

        def again() -> Posterior | None:
            assert data.ids is not None
            rows = np.isin(data.ids.cpu().numpy(), self.state["fitted"][k] or [])
            return fit_scalar(self._surrogate, replace(data.subset(rows), warm=data.warm)) if rows.any() else None

        for earlier in (in_memory, again):
            try:
                if (posterior := earlier()) is not None:
                    return checked(UpdatedPosterior(posterior, data)), "its last good fit"
            except Exception as error:  # whatever has just failed may do so again
                if is_device_error(error):
                    raise
        return fit_scalar(Fallback(), data), "a plain GP"


def _are_whole(results: np.ndarray) -> bool:
    values = results[~np.isnan(results)]
    return len(values) >= _FEWEST_WHOLE and bool((values == values.round()).all())


def _raise_unless_the_model_failed(error: Exception) -> None:
    if isinstance(error, AskTellError) or is_device_error(error):
        raise error


def fingerprint(table: Table, ids: list[int] | None = None) -> str:
    """A digest of the results, or of those among `ids`, and of the settings that say what a fit to them means."""
    rows = (table.status == "done") & (ids is None or np.isin(table.ids, ids))
    settings, space = table.settings, table.settings.space
    parts = table.ids[rows], space.to_unit(table.X[rows]), table.usable[rows], table.noise[rows]
    slopes = [table.gradient[rows].tobytes()] * (not np.isnan(table.gradient[rows]).all())
    meaning = [kind.log for kind in settings.kinds], settings.noise, describe(settings.surrogate)
    fields = [y.told.digest.encode() for y in table.results[rows].flat if isinstance(y, FieldResult)]
    return hashlib.sha256(
        b"".join([repr(meaning).encode(), *fields, *slopes, *(part.tobytes() for part in parts)])
    ).hexdigest()


def _starts(warm: Any, table: Table) -> tuple[list[Any], list[int]]:
    """Where each output's fit begins, and the runs that the last fit saw, in its order.

    That is where the last fit ended; or where it began, to repeat it on the same results; or from cold, if it rested
    on a result that has since been retracted, or on a space that has changed.
    """
    with suppress(KeyError, TypeError):
        starts = warm["starts" if fingerprint(table) == warm["key"] else "ends"]
        if fingerprint(table, warm["ids"]) == warm["key"] and len(starts) == table.y.shape[1]:
            return list(starts), warm["ids"]
    return [None] * table.y.shape[1], []

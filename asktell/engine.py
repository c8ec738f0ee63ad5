"""A study with its model: what the Designer, the drivers and the commands all work through."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

from asktell.study import Run, Settings, Study
from asktell.study.definition.code import ROLES
from asktell.study.definition.recipes import MissingCode

if TYPE_CHECKING:
    from asktell.analysis.snapshot import Snapshot
    from asktell.emulation.predictor import Predictor
    from asktell.selection.adviser import Adviser


class Engine:
    """Loads torch only when the model is first needed, so that a job which only tells does not wait for it."""

    def __init__(self, study: Study, device: Any = "cpu") -> None:
        self.study, self._device = study, device
        self._adviser: Adviser | None = None

    @property
    def adviser(self) -> Adviser:
        if self._adviser is None:
            from asktell.selection.adviser import Adviser

            self._adviser = Adviser(self.study, self._device)
        return self._adviser

    def ask(
        self,
        n: int,
        limit: int | None = None,
        owner: str | None = None,
        level: Any = None,
        cost: float | None = None,
        at: Any = None,
    ) -> list[Run]:
        """`n` new runs for `owner`; fewer if that might take the study past `limit` runs, or past this `cost`."""
        return self.adviser.ask(n, limit, owner, level, cost, at)

    def best(self, output: str | None, maximize: bool) -> Run | None:
        self.study.refresh()
        settings = self.study.settings
        k = settings.with_formulas.number_index(output, "best_of(output)")
        best = self.adviser.best_of if settings.formulas or settings.stochastic[k] else self.study.best
        return best(k, maximize, {})

    def predictor(self, X: Any, output: str | None, method: str, *, warn: bool = True) -> Predictor:
        """For the caller's `method`, at the points `X`; with a warning, if `warn`, of any outside the bounds."""
        from asktell.emulation.predictor import Predictor

        self.study.refresh()
        settings = self.study.settings.with_formulas
        X, columns = settings.space.parse_places(X), settings.output_indices(output, f"{method}(output=...)")
        predictor = Predictor(self.adviser.emulator(), X, columns)
        if warn:
            predictor.warn_of_extrapolation()
        return predictor

    def snapshot(self, at: Any = None) -> Snapshot:
        from asktell.analysis.snapshot import Snapshot

        table = self.adviser.current()
        whole = Snapshot(
            table,
            self.adviser.emulator,
            partial(self.adviser.score, rough=True),
            self.adviser.criterion,
            self.study.runs_of,
        )
        return whole.at(at)

    def snapshot_without_code(self) -> tuple[Snapshot, list[str]]:
        """A snapshot that makes do without the user's own code, which is not stored; and notes that say so."""
        stored, notes = self.study.settings, []
        if isinstance(stored.surrogate, MissingCode):
            notes.append(f"The default surrogate stands in for {stored.surrogate.name}, which is not stored.")
            self.study.lend(surrogate="auto")
        if stored.space.missing:
            notes.append(
                "The constraint functions are not stored, so plots ignore them and accuracy is that at the runs."
            )
        if not notes and not isinstance(stored.criterion, MissingCode):
            return self.snapshot(), notes
        if isinstance(stored.criterion, MissingCode):
            self.study.lend(criterion="auto")
        return replace(self.snapshot(), score=None), notes

    def amend(self, space: Any, fill: Any, changes: dict[str, Any], based_on: Settings | None = None) -> bool:
        """Change the study's settings. Returns whether they were not so already."""
        return self.study.amend(space, fill, changes, lambda settings: check(settings, self._device), based_on)

    def export(self, path: Any) -> None:
        from asktell.emulation.export import check_export, export

        self.study.refresh()
        file = check_export(path, self.study.settings)
        if isinstance(self.study.settings.criterion, MissingCode):  # it has no part in a fit
            self.study.lend(criterion="auto")
        export(self.adviser.emulator(), file)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_adviser": None}  # a fit follows from the study, so a copy can make its own


def check(settings: Settings, device: Any) -> None:
    """Raise unless the criterion, the surrogate and the device suit each other and the study."""
    parts: dict[str, Any] = {role: "auto" for role in ROLES if isinstance(getattr(settings, role), MissingCode)}
    settings = replace(settings, **parts)
    if (settings.criterion, settings.surrogate, device) != ("auto", "auto", "cpu"):  # the defaults need no torch
        from asktell.emulation.catalogue import assemble

        assemble(settings, device)

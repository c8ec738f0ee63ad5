"""A study with its model: what the Designer, the drivers and the commands all work through."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

from asktell.study import Run, Study
from asktell.study.recipes import MissingCode

if TYPE_CHECKING:
    from asktell.adviser import Adviser
    from asktell.analysis.snapshot import Snapshot


class Engine:
    """Loads torch only when the model is first needed, so that a job which only tells does not wait for it."""

    def __init__(self, study: Study, device: Any = "cpu") -> None:
        self.study, self._device = study, device
        self._adviser: Adviser | None = None

    @property
    def adviser(self) -> Adviser:
        if self._adviser is None:
            from asktell.adviser import Adviser

            self._adviser = Adviser(self.study, self._device)
        return self._adviser

    def ask(self, n: int, limit: int | None = None, owner: str | None = None) -> list[Run]:
        """`n` new runs for `owner`; fewer if that would take the study past `limit` runs."""
        return self.adviser.ask(n, limit, owner)

    def snapshot(self) -> Snapshot:
        from asktell.analysis.snapshot import Snapshot

        return Snapshot(self.study.settings, self.study.table(), self.adviser.emulator, self.adviser.score)

    def snapshot_without_code(self) -> tuple[Snapshot, list[str]]:
        """A snapshot that makes do without the user's own code, which is not stored; and notes that say so."""
        stored, notes = self.study.settings, []
        if isinstance(stored.surrogate, MissingCode):
            notes.append(f"The default surrogate stands in for {stored.surrogate.name}, which is not stored.")
            self.study.settings = replace(stored, surrogate="auto")
        if stored.space.missing:
            notes.append(
                "The constraint functions are not stored, so plots ignore them and accuracy is that at the runs."
            )
        if not notes and not isinstance(stored.criterion, MissingCode):
            return self.snapshot(), notes
        self.study.settings = replace(self.study.settings, criterion="auto")
        return replace(self.snapshot(), settings=stored, score=None), notes

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_adviser": None}  # a fit follows from the study, so a copy can make its own

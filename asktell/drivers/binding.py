"""The simulator fitted to a study's settings, and fitted again whenever those are amended."""

from collections.abc import Callable
from typing import Any

import numpy as np

from asktell.drivers.command import Command
from asktell.drivers.evaluation import Evaluator
from asktell.study import Settings, Study


class Binding:
    """`evaluate` calls the simulator for the study as its `settings` last stood."""

    def __init__(self, simulator: Callable[[Any], Any], study: Study, *, local: bool) -> None:
        self._simulator, self._study, self._local = simulator, study, local
        study.refresh()
        self.settings = self._first = study.settings
        self.evaluate = self._evaluator(self.settings)

    def follow(self) -> bool:
        """Whether the study has been amended since the last call, in which case `evaluate` is new."""
        if (settings := self._study.settings) is self.settings:
            return False
        self.evaluate, self.settings = self._evaluator(settings), settings
        return True

    def _evaluator(self, settings: Settings) -> Evaluator:
        simulator, space = self._simulator, settings.space
        if isinstance(simulator, Command):
            example = space.as_dict(space.from_cube(np.full((1, space.dimension), 0.5))[0])
            added = [name for name in space.names if name not in self._first.space.names]
            if settings is not self._first:
                simulator = simulator._reread()
            simulator = simulator._for_study(example, settings, self._study.path, local=self._local, added=added)
        first = self._first.outputs or (settings.outputs or ())[:1]
        return Evaluator(simulator, settings.outputs, first if first != settings.outputs else ())

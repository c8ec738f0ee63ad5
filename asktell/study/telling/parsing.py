"""Results as Python callers tell them, perhaps in the shapes that the study had before it was amended."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

from asktell.errors import InputError
from asktell.space.parsing import labels_in
from asktell.study.amending import restated
from asktell.study.definition.settings import Settings
from asktell.study.runs.ledger import Ledger
from asktell.study.runs.records import Point, as_points
from asktell.study.telling.alignment import aligned
from asktell.study.telling.gradients import parse_gradients
from asktell.study.telling.matching import Told
from asktell.study.telling.results import parse_noise, parse_results
from asktell.study.telling.rounding import find_originals


class Parser:
    """Reads a call in the terms of the version that the caller has `seen`, or else of a later one.

    Earlier terms serve only for runs that are that old. Otherwise an input or output that was forgotten would pass.
    """

    def __init__(self, ledger: Ledger, seen: int) -> None:
        self._ledger, self._versions, self._seen = ledger, ledger.versions, seen

    def by_point(self, X: Any, y: Any, noise: Any, gradient: Any = None) -> list[Told]:
        X, y, noise, gradient = aligned(list(X) if isinstance(X, Iterator) else X, y, noise, gradient)

        def parse(settings: Settings) -> list[Told]:
            points = as_points(settings.space.parse(X), settings.space)
            values = parse_results(y, len(points), settings.outputs, settings.kinds)
            levels = parse_noise(noise, len(points), settings.outputs)
            rows = zip(points, values, levels, parse_gradients(gradient, len(points), settings), strict=True)
            return [Told(None, x, y, noise, gradient=slopes) for x, y, noise, slopes in rows]

        return self.in_any_terms(parse, labels_in(X) + labels_in(y))

    def by_id(self, id: int, y: Any, noise: Any, message: str | None, x: Any, gradient: Any = None) -> list[Told]:
        def parse(settings: Settings) -> list[Told]:
            (values,) = parse_results(y, 1, settings.outputs, settings.kinds)
            (levels,) = parse_noise(noise, 1, settings.outputs)
            return [Told(id, None, values, levels, message, gradient=parse_gradients(gradient, 1, settings)[0])]

        (told,) = self.in_any_terms(parse, labels_in(y))
        return [told if x is None else told._replace(x=self.changed_point(id, x), moved=True)]

    def changed_point(self, id: int, x: Any) -> Point:
        """The point `x`, which as a dict need only have the inputs that differ from those of run `id`."""
        space, run = self._ledger.settings.space, self._ledger.run(id)
        if isinstance(x, Mapping):
            space.require_inputs(x)
            x = dict(zip(space.names, run.x, strict=True)) | dict(x)
        if len(points := as_points(space.parse(x), space)) != 1:
            raise InputError(f"x must be the one point at which run {id} was made, not {len(points)} points.")
        return points[0]

    def in_any_terms(self, parse: Callable[[Settings], list[Told]], mentioned: list[Any]) -> list[Told]:
        """What `parse` gives, in today's terms. A version is out if it lacks a name that the call has `mentioned`."""
        latest, errors = len(self._versions) - 1, {}
        needed = set(_names_of(self._ledger.settings)).intersection(mentioned) if latest else set()
        for index in dict.fromkeys([self._seen, *range(latest, -1, -1)]):
            settings, later = self._versions[index].settings, self._versions[index + 1 :]
            if not needed <= set(_names_of(settings)):
                continue
            try:
                told = restated(parse(settings), settings, later) if later else parse(settings)
            except InputError as error:
                errors[index] = error
                continue
            if index >= self._seen or all(self._is_older(row, later[0].first_id) for row in told):
                return told
        raise errors[latest]

    def _is_older(self, row: Told, first_id: int) -> bool:
        if row.x is None:
            return (row.id or 0) < first_id
        old = [run.asked or run.x for run in self._ledger.runs.values() if run.id < first_id]
        return row.x in old or any(find_originals([row.x], old, self._ledger.settings.space))


def _names_of(settings: Settings) -> tuple[str, ...]:
    return (*settings.space.names, *settings.output_names)

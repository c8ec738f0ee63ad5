"""The rows of panels that make up each kind of plot."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from operator import methodcaller
from typing import Any, NamedTuple

import numpy as np

from asktell.analysis.diagnostics import Diagnosis, diagnose
from asktell.analysis.effects import MainEffect, conditional_effects, main_effect
from asktell.analysis.plots import panels
from asktell.analysis.plots.canvas import Panel, Row, short
from asktell.analysis.plots.fields import FieldPanels
from asktell.analysis.plots.slices import Slice, centre_of, point_text
from asktell.analysis.sensitivity import Sensitivity, ranked, rough_totals, sensitivity
from asktell.analysis.snapshot import FEWEST_RESULTS, Snapshot
from asktell.errors import InputError, NoDataError

_ACROSS = 4
_MOST_EFFECTS = 12
_WIDE = 11.5  # inches


@dataclass
class Layout:
    """The plots of output `k`, along the `chosen` inputs or else those that matter most, with others held `at` values.

    A `shared` plot stands for all outputs.
    """

    snapshot: Snapshot
    k: int
    chosen: list[int] | None
    at: Mapping[str, Any]
    shared: bool
    diagnosis: Callable[[], Diagnosis]

    def __post_init__(self) -> None:
        self.space, self.name = self.snapshot.settings.space, self.snapshot.outputs[self.k]
        self.results = int(self.snapshot.has_result(self.k).sum())

    def overview(self) -> list[Row]:
        if not self.results:
            return [self.runs()[0]._replace(title=f"No result of {short(self.name)} yet")]
        cut = self._slice
        criterion = [partial(cut.draw, "criterion")] if self._has_criterion() else []
        if len(cut.axes) == 1:
            below = [Row(criterion, width=7.5, height=1.9)] if criterion else []
            return [Row([partial(cut.draw, "mean")], cut.caption, 7.5, 3.5), *below]
        shown = ["mean", "std", *["noise"] * self.snapshot.settings.stochastic[self.k]]
        drawn = [*(partial(cut.draw, name) for name in shown), *criterion]
        surfaces = Row(drawn, cut.caption, _WIDE, 3.4 if len(drawn) < 4 else 2.8)
        many = self.space.dimension - bool(self.space.fidelity) > 2
        return [*self.effects(_ACROSS), surfaces] if many else [surfaces]

    def quantity(self, name: str) -> list[Row]:
        return [Row([partial(self._slice.draw, name)], self._slice.caption, 6.4, 4.6)]

    def runs(self) -> list[Row]:
        columns = self.chosen or [j for j in range(self.space.dimension) if j != self.space.level_input][:2]
        k = None if self.shared and len(columns) > 1 else self.k
        return [Row([partial(panels.runs, self.snapshot, k, columns)])]

    def effects(self, most: int = _MOST_EFFECTS) -> list[Row]:
        columns = self.chosen or self._ranked[:most]
        drawn = list(map(self._effect_panel, columns))
        title = "Mean over the feasible region at each value" if self._tied else "Main effects"
        if not self.chosen and len(columns) < self.space.dimension - bool(self.space.fidelity):
            title += f": the {len(columns)} of {self.space.dimension} inputs that matter most"
        groups = np.array_split(np.arange(len(drawn)), -(-len(drawn) // _ACROSS))
        width = min(_WIDE, 1.5 + 3.4 * len(groups[0]))
        return [Row([drawn[i] for i in group], "" if group[0] else title, width, 2.7, True) for group in groups]

    def sensitivity(self) -> list[Row]:
        return self.bars(sensitivity(self.snapshot, [self.k]))

    def bars(self, found: Sensitivity) -> list[Row]:
        height = 1.3 + 0.45 * (len(ranked(found._bars())) - max(len(found.names) - panels.MOST_BARS, 0))
        return [Row([partial(panels.indices, found, self.name)], height=height)]

    def validation(self) -> list[Row]:
        return [Row([partial(panels.validation, self._diagnosed(), self.snapshot, self.k)], width=5.4)]

    def history(self) -> list[Row]:
        return [Row([partial(panels.history, self._diagnosed(), self.snapshot, self.k)], width=5.4)]

    def _diagnosed(self) -> Diagnosis:
        if self.results < FEWEST_RESULTS:
            raise NoDataError(f"This plot needs at least {FEWEST_RESULTS} results of {self.name!r}. Tell more runs.")
        return self.diagnosis()

    def _effect_panel(self, j: int) -> Panel:
        return partial(panels.effect, self.snapshot, self.k, j, self._effect(j))

    def _has_criterion(self) -> bool:
        try:
            return self.snapshot.score is not None and self._slice.criterion is not None
        except NoDataError:  # it is about an output that has no result yet
            return False

    @cached_property
    def _slice(self) -> Slice:
        columns = self.chosen or sorted([j for j in self._ranked if self.space.names[j] not in self.at][:2])
        return Slice(self.snapshot, self.k, columns, self.at)

    @property
    def _tied(self) -> bool:
        """Whether one input can not be varied alone without leaving the region."""
        return self.space.tied or self.snapshot.settings.region is not None

    @cached_property
    def _conditional(self) -> tuple[list[MainEffect], np.ndarray]:
        return conditional_effects(self.snapshot, self.k)

    def _effect(self, j: int) -> MainEffect:
        return self._conditional[0][j] if self._tied else main_effect(self.snapshot, self.k, j)

    @cached_property
    def _ranked(self) -> list[int]:
        free = [j for j, item in enumerate(self.space.inputs.values()) if item.levels != 1] or [0]
        if self.space.dimension <= 2:
            return free
        importance = self._conditional[1] if self._tied else rough_totals(self.snapshot, self.k)
        return [j for j in np.argsort(-importance, kind="stable").tolist() if j in free]


class FieldLayout(Layout):
    """The same plots of a curve or a field. Its mean and std are those at one point: the centre, but for `at`."""

    @cached_property
    def _panels(self) -> FieldPanels:
        return FieldPanels(self.snapshot, self.k)

    def overview(self) -> list[Row]:
        if self.results < FEWEST_RESULTS:
            return self.quantity("mean") if self.results else super().overview()
        (shown,), (checked,) = self.quantity("mean"), self.validation()
        return [Row([*shown.panels, *checked.panels], f"Left: p{shown.title[1:]}", _WIDE, 3.4)]

    def quantity(self, name: str) -> list[Row]:
        if name == "criterion":
            return super().quantity(name)
        if self.chosen:
            raise InputError(f"{self.name} is drawn along its own nodes. Say where with `at`, and leave out `inputs`.")
        x = centre_of(self.snapshot, self.k, self.at)
        title = f"Predicted at {point_text(self.space.as_dict(x))}"
        return [Row([partial(getattr(self._panels, name), x)], title, 6.4, 4.2)]

    def validation(self) -> list[Row]:
        found = self._diagnosed()
        drawn = (
            partial(self._panels.held_out, found._held_out[self.k], found.ids),
            partial(self._panels.error, found._scores[self.k]),
        )
        return [Row(drawn, width=10.5)]

    def _effect_panel(self, j: int) -> Panel:
        return partial(self._panels.effect, j, self._effect(j))

    def bars(self, found: Sensitivity) -> list[Row]:
        if not found.along:
            return super().bars(found)
        order = np.argsort(-found.total, kind="stable")[: np.isfinite(found.total).sum()].tolist()
        groups = [order] if self._panels.field.is_curve else [[j] for j in order[:3]]
        along = [partial(self._panels.indices, found.along[self.name], found.names, group) for group in groups]
        return [*super().bars(found), Row(along, width=6.4 if len(along) == 1 else _WIDE, height=3.2)]


class Kind(NamedTuple):
    rows: Callable[[Layout], list[Row]]
    most_inputs: int


KINDS = {
    "overview": Kind(methodcaller("overview"), 2),
    **{name: Kind(methodcaller("quantity", name), 2) for name in ("mean", "std", "noise", "criterion")},
    "runs": Kind(methodcaller("runs"), 2),
    "effects": Kind(methodcaller("effects"), 40),
    **{name: Kind(methodcaller(name), 0) for name in ("sensitivity", "validation", "history")},
}
SLICES = ("overview", "mean", "std", "noise", "criterion")


def rows(
    snapshot: Snapshot, kind: str, outputs: list[int], chosen: list[int] | None, at: Mapping[str, Any], shared: bool
) -> list[Row]:
    found = layouts(snapshot, outputs, chosen, at=at, shared=shared)
    if kind == "overview" and len(found) > 1 and not any(layout.results for layout in found):
        return [replace(found[0], shared=True).runs()[0]._replace(title="No result yet")]
    return [row for layout in found for row in KINDS[kind].rows(layout)]


def layouts(
    snapshot: Snapshot,
    outputs: Iterable[int],
    chosen: list[int] | None = None,
    *,
    at: Mapping[str, Any],
    shared: bool = False,
) -> list[Layout]:
    diagnosis = cache(partial(diagnose, snapshot))  # one for all, as its history refits every output
    kinds = [FieldLayout if kind.shape else Layout for kind in snapshot.settings.kinds]
    return [kinds[k](snapshot, k, chosen, at, shared, diagnosis) for k in outputs]

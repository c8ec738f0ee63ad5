"""Sobol indices and Shapley effects, with intervals for the surrogate's own error."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from asktell.analysis.answer import Answer
from asktell.analysis.cautions import on_failures
from asktell.analysis.effects import MainEffect, conditional_effects, main_effect
from asktell.analysis.groups import Groups, groups_of
from asktell.analysis.index_errors import TOLERANCE, integrated, model_reach
from asktell.analysis.shapley import shapley_effects
from asktell.analysis.snapshot import FEWEST_RESULTS, Snapshot
from asktell.analysis.sobol import Along, Integration, first_and_total, second_order
from asktell.errors import NoDataError
from asktell.waiting import showing

_NOTABLE, _MOST_PAIRS = 0.005, 6  # the interactions that are shown


class Bars(NamedTuple):
    """One `kind` of index: its (b,) `shares` and (b, 2) `limits` for some inputs or pairs of them."""

    kind: str
    names: tuple[str, ...]
    shares: np.ndarray
    limits: np.ndarray


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity(Answer):
    """Shares of the response's variance, over the inputs' distributions; a range is uniform on its own scale.

    For several outputs at once, every array gains a first axis of length k. Sobol indices are NaN for an input or
    group that is tied to one outside it. `shapley` and `second_order` are worked out when read.

    Attributes:
        names: The d groups and single inputs, without any fidelity.
        first_order: (d,) the share that each input explains alone.
        total: (d,) the share that it takes part in, interactions included.
        first_order_interval, total_interval: (d, 2) 95% limits, for the surrogate's error and the integration's.
        notes: Reasons, in words, to read these indices with care.
        along: By the name of each field, its `first_order` and `total` at every node, (d, *shape), and its `variance`.
            The field's own indices are those averaged by that variance (Lamboni, Monod and Makowski 2011).
    """

    names: tuple[str, ...]
    first_order: np.ndarray
    total: np.ndarray
    first_order_interval: np.ndarray
    total_interval: np.ndarray
    notes: tuple[str, ...]
    along: dict[str, Along]
    _snapshot: Snapshot
    _columns: list[int]
    _groups: Groups

    @property
    def shapley(self) -> np.ndarray:
        """(d,) Shapley effects, which sum to one, and hold for dependent inputs too (Owen 2014)."""
        return self._shapley[0]

    @property
    def shapley_interval(self) -> np.ndarray:
        """(d, 2) 95% limits."""
        return self._shapley[1]

    @property
    def second_order(self) -> np.ndarray:
        """(d, d) the share of the interaction of each pair alone. It is symmetric, with zeros on its diagonal."""
        return self._second_order[0]

    @property
    def second_order_interval(self) -> np.ndarray:
        """(d, d, 2) 95% limits."""
        return self._second_order[1]

    @cached_property
    def main_effects(self) -> dict[str, MainEffect]:
        """By name, an input's `values` and the `mean` response at each."""
        snapshot, found = self._snapshot, {}
        tied = [conditional_effects(snapshot, k)[0] for k in self._columns] if _tied(snapshot) else None
        for j in np.flatnonzero(self._groups.members.any(0)).tolist():
            name = snapshot.settings.space.names[j]
            effects = [each[j] for each in tied] if tied else [main_effect(snapshot, k, j) for k in self._columns]
            found[name] = MainEffect(effects[0].values, snapshot.settings.arranged([each.mean for each in effects], 0))
        return found

    @cached_property
    def _shapley(self) -> tuple[np.ndarray, np.ndarray]:
        found = [integrated(self._snapshot, k, self._groups.members, shapley_effects) for k in self._columns]
        shares, reach = np.stack(found, 1)
        return _with_limits(shares.clip(0) / shares.clip(0).sum(-1, keepdims=True).clip(1e-300), reach)

    @cached_property
    def _second_order(self) -> tuple[np.ndarray, np.ndarray]:
        _, members, independent = self._groups
        found = np.full((2, len(self._columns), len(members), len(members)), np.nan)
        most = np.atleast_2d(self.total - self.first_order)  # that any pair with each can have
        for place, k in enumerate(self._columns):
            found[0, place, np.outer(independent, independent)] = 0
            found[1, place] = np.minimum.outer(*[most[place] + TOLERANCE] * 2) * (1 - np.eye(len(members)))
            if (paired := most[place] > TOLERANCE).sum() > 1:
                shares = integrated(self._snapshot, k, members[paired], second_order)
                found[:, place, np.outer(paired, paired)] = shares.reshape(2, -1)
        return _with_limits(*found)

    def _bars(self, place: int = 0) -> list[Bars]:
        """Of the output in this `place`: each kind of index that holds, and last the interactions that matter most."""

        def own(array: np.ndarray) -> np.ndarray:
            return array[place] if len(self._columns) > 1 else array

        kinds = {"Shapley": self._shapley}
        if not self._groups.independent.any():
            return [Bars("Shapley", self.names, *map(own, self._shapley))]
        kinds = {"first order": (self.first_order, self.first_order_interval), **kinds}
        kinds["total"] = self.total, self.total_interval
        shares, limits = map(own, self._second_order)
        pairs = np.argwhere(np.triu((limits[..., 0] > 0) & (shares >= _NOTABLE)))
        pairs = pairs[np.argsort(-shares[*pairs.T], kind="stable")[:_MOST_PAIRS]]
        labels = tuple(f"{self.names[i]} × {self.names[j]}" for i, j in pairs)
        singles = [Bars(kind, self.names, *map(own, found)) for kind, found in kinds.items()]
        return singles + [Bars("second order", labels, shares[*pairs.T], limits[*pairs.T])] * bool(labels)

    def _table(self) -> tuple[str, list[str], list[list[str]]]:
        by_output = {self._snapshot.outputs[k]: self._bars(place) for place, k in enumerate(self._columns)}
        return "Shares of the variance, with 95% limits", *index_table(by_output)


def ranked(bars: list[Bars]) -> list[str]:
    """The inputs by their Shapley effects, the largest first, and then the pairs."""
    shapley = next(each for each in bars if each.kind == "Shapley")
    inputs = [shapley.names[j] for j in np.argsort(-shapley.shares, kind="stable")]
    return list(dict.fromkeys([*inputs, *bars[-1].names]))


def index_table(by_output: dict[str, list[Bars]]) -> tuple[list[str], list[list[str]]]:
    """A header, and the rows as text."""
    kinds, rows = list(dict.fromkeys(each.kind for bars in by_output.values() for each in bars)), []
    for output, bars in by_output.items():
        cells = {
            (name, each.kind): _index_text(share, *limits)
            for each in bars
            for name, share, limits in zip(*each[1:], strict=True)
            if not np.isnan(share)
        }
        rows += [[output, name, *(cells.get((name, kind), "") for kind in kinds)] for name in ranked(bars)]
    return ["output", "input", *kinds], rows


@showing("Sharing out the variance")
def sensitivity(snapshot: Snapshot, columns: list[int], given: Any = None) -> Sensitivity:
    """Of the groups `given`, as `groups_of` takes them."""
    space = snapshot.settings.space
    for k in columns:
        if snapshot.has_result(k).sum() < FEWEST_RESULTS:
            which = f" of {snapshot.outputs[k]!r}" if snapshot.settings.outputs else ""
            raise NoDataError(f"Sensitivity needs at least {FEWEST_RESULTS} results{which}. Tell more runs first.")
    space.sampler.check()  # which needs any constraint functions
    groups = names, members, independent = groups_of(space, given)
    notes, along, members = _notes(snapshot, columns, groups), {}, members[independent]
    indices, reach = np.full((2, 2, len(columns), len(names)), np.nan)
    for place, k in enumerate(columns if len(members) else ()):
        integration = Integration(snapshot, k, members, Integration(snapshot, k, members).indices[1])
        model = model_reach(snapshot, k, members, first_and_total)
        # At half the surrogate's error, the integration's widens an interval by an eighth.
        if not integration.refine(np.maximum(model / 2, TOLERANCE)):
            notes += (
                f"The integration for {snapshot.outputs[k]} stopped at its limit on time, which widens the limits.",
            )
        indices[:, place, independent] = integration.indices
        reach[:, place, independent] = np.hypot(model, integration.reach)
        if shape := snapshot.settings.kinds[k].shape:
            nodes, (*shares, variance) = np.full((2, len(names), *shape), np.nan), integration.along()
            nodes[:, independent] = shares
            along[snapshot.outputs[k]] = Along(nodes[0], nodes[1], variance)
    if len(names) == 1:
        indices, reach = np.ceil(indices), 0 * reach
    (first, first_limits), (total, total_limits) = map(_with_limits, indices, reach)
    return Sensitivity(names, first, total, first_limits, total_limits, notes, along, snapshot, columns, groups)


def _tied(snapshot: Snapshot) -> bool:
    return snapshot.settings.space.sampler.marginals is None


def _with_limits(shares: np.ndarray, reach: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From arrays with a first axis by output, which one output does without."""
    shares, reach = (each[0] if len(each) == 1 else each for each in (shares.clip(0, 1), reach))
    return shares, np.stack([shares - reach, shares + reach], axis=-1).clip(0, 1)


def _index_text(index: float, low: float, high: float) -> str:
    digits = 2 if high - low > 0.2 else 3
    return f"{index:.{digits}f} ({low:.{digits}f} to {high:.{digits}f})"


def rough_totals(snapshot: Snapshot, k: int) -> np.ndarray:
    """(d,) total indices from a small design."""
    return Integration(snapshot, k, np.eye(snapshot.settings.space.dimension, dtype=bool)).indices[1]


def _notes(snapshot: Snapshot, columns: list[int], groups: Groups) -> tuple[str, ...]:
    notes = [f"{sentence} The indices leave that out." for sentence in snapshot.unexplored(columns)]
    ties = "correlations" if snapshot.settings.space.correlation else "constraints"
    if tied := [name for name, independent in zip(groups.names, groups.independent, strict=True) if not independent]:
        notes.append(
            f"Sobol indices need independent inputs, and {ties} tie {', '.join(tied)} together, so those have only "
            "Shapley effects. An input that does nothing itself gets a share if it is tied to one that does."
        )
    elif _tied(snapshot):
        notes.append(
            f"Inputs that {ties} tie together count as one group. With groups={{}} each has its Shapley effect."
        )
    for k in (k for k in columns if snapshot.settings.kinds[k].log):
        notes.append(f"The indices of {snapshot.outputs[k]} are shares of the variance of its logarithm.")
    if isinstance(snapshot.settings.candidates, np.ndarray):
        notes.append("The indices are over the whole box, which the candidate pool may not fill.")
    return (*notes, *on_failures(snapshot, columns))

"""The probability of an event, such as a failure, when the inputs vary as the space says."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy.special import log_ndtr, ndtri

from asktell.analysis.answer import Answer
from asktell.analysis.cautions import cautions, on_guesses
from asktell.analysis.crashes import Crashes
from asktell.analysis.figures import between, rounded
from asktell.analysis.held_out import Z95
from asktell.analysis.run_probability import chance_of_a_run
from asktell.analysis.snapshot import Snapshot
from asktell.errors import InputError
from asktell.inference.design_point import design_scores, importance
from asktell.inference.events import Event
from asktell.inference.scores import require_room, resampled
from asktell.inference.search import everywhere
from asktell.inference.tails import Tail
from asktell.space import Space
from asktell.surrogates.core.compute import computing
from asktell.surrogates.response import TAILS, Response, unit_draws
from asktell.waiting import progress

_SIZE, _ROUNDS = 2048, (8192, 32768, 32768, 32768)
_PRECISE = 0.006  # the sampling's relative error, at which it stops
_UNCERTAIN, _DRAWS = 700, 2000
_SHOWN = 12  # inputs


@dataclass(frozen=True, eq=False, repr=False)
class Chance(Answer):
    """The probability of an event.

    Attributes:
        event: In words, such as "stress > 300".
        value: The probability that the surrogate's mean gives.
        interval: Its 95% limits, for the surrogate's error and the sampling's.
        notes: Reasons, in words, to read it with care.
    """

    event: str
    value: float
    interval: tuple[float, float]
    notes: tuple[str, ...]
    _space: Space
    _tails: list[Tail]

    @property
    def beta(self) -> float:
        """The reliability index, −Φ⁻¹(`value`)."""
        return float(-ndtri(self.value))

    @cached_property
    def design_point(self) -> dict[str, Any] | None:
        """By name, the likeliest inputs on the edge of the event; None if the surrogate finds no edge."""
        if self._design is None:
            return None
        point = self._space.as_dict(self._space.from_scores(self._design[None])[0])
        return dict(item for j, item in enumerate(point.items()) if j != self._space.level_input)

    @cached_property
    def importance(self) -> np.ndarray:
        """(d,) the inputs' importance factors at the design point, which sum to one; NaN if there is none."""
        shares = importance(np.zeros(self._space.dimension) if self._design is None else self._design, self._space)
        return shares[np.arange(len(shares)) != self._space.level_input]

    @cached_property
    def _design(self) -> np.ndarray | None:
        def margin(Z: np.ndarray) -> np.ndarray:
            U = self._space.to_unit(self._space.from_scores(Z))
            return np.min([tail.margins(U)[0] for tail in self._tails], 0)

        with computing(0):
            safe = margin(np.zeros((1, self._space.dimension)))[0] >= 0
            Z = np.vstack([tail.scores[(tail.margin < 0) == safe] for tail in self._tails])
            if len(self._tails) > 1 and not safe and len(Z):
                Z = Z[margin(Z) >= 0]
            return design_scores(margin, Z, self._space)

    def __getstate__(self) -> dict[str, Any]:
        """Without the fit."""
        figures = {"design_point": self.design_point, "importance": self.importance}
        return vars(self) | figures | {"_space": None, "_tails": []}

    @property
    def precision(self) -> float:
        """The distance to the further limit, over `value`; infinite while that is 0."""
        return max(abs(end - self.value) for end in self.interval) / self.value if self.value else np.inf

    def __float__(self) -> float:
        return self.value

    def _table(self) -> tuple[str, list[str], list[list[Any]]]:
        rows: list[list[Any]] = [
            [rounded(self.value, np.ptp(self.interval) / 2), between(*self.interval), f"{self.beta:.3f}"]
        ]
        if point := self.design_point:
            rows += [[""] * 3, ["input", "design point", "importance"]]
            ranked = sorted(zip(point.items(), self.importance, strict=True), key=lambda pair: -pair[1])[:_SHOWN]
            rows += [[name, f"{x:.4g}" if isinstance(x, float) else x, f"{share:.2f}"] for (name, x), share in ranked]
        return f"The probability that {self.event}", ["estimate", "95% interval", "beta"], rows


def probability(
    snapshot: Snapshot, event: Event, k: int, rough: bool = False, noise: bool = False, failures: bool = False
) -> Chance:
    """For the mean response or, with `noise`, for a new run. With `failures`, a run that gives no result counts too.

    With `rough`, the sampling stops sooner, and its error is left out of the interval.
    """
    space, rng = snapshot.settings.space, snapshot.rng()
    require_room(space, "probability")
    if not isinstance(failures, bool | np.bool_):
        raise InputError(f"failures is True or False, not {failures!r:.60}.")
    response, rows = snapshot.judged(k, "A probability"), snapshot.has_result(k)
    with computing(snapshot.emulator.size):
        tail = Tail(event, response, space, _SIZE, rng, noise)
        if noise:
            tail.refine(_ROUNDS[0] if response.size == 1 else _SIZE)
            runs = int((rows & snapshot.table.finest).sum()) if snapshot.settings.stochastic[k] else None
            value, fall, rise = chance_of_a_run(tail, response, event, runs, rng)
            seen = bool(event.holds(torch.tensor(snapshot.table.values(k, rows)).reshape(rows.sum(), -1)).any())
        else:
            counted = snapshot.success([k]).works if failures else everywhere
            value, fall, rise = _of_the_mean(tail, response, rough, rng, lambda U: counted(space.from_unit(U)))
            seen = bool((event.margin(response, response.data.X[-1000:])[0] < 0).any())
        chances, tails = np.clip([value, value - fall, value + rise], 0, 1), [tail]
        if failures:
            crashes = Crashes(snapshot, k, _SIZE, rng)
            chances, tails, seen = crashes.added_to(chances, tail), [tail, *crashes.tails], seen or crashes.seen
    name, notes = snapshot.outputs[k], cautions(snapshot, [k], [crashes.note] if failures else None)
    if value and not failures:
        within = resampled(tail.log_weights + log_ndtr(-tail.margin / tail.std), _UNCERTAIN, rng)
        notes += tuple(on_guesses(snapshot, [k], space.from_unit(tail.U[within]), "of the cases of this event"))
    if value < 0.5 and not seen:
        notes += (
            "No run has reached the event, so this rests on extrapolation. criteria.Probability aims runs at it.",
        )
    if snapshot.settings.stochastic[k] and not noise:
        notes += ("This is about the mean response. For how often a run does so, pass noise=True, or --noise.",)
    text = event.text(name) + " anywhere" * (response.size > 1) + " in a run" * noise + ", or a run fails" * failures
    value, low, high = chances.tolist()
    return Chance(text, value, (low, high), notes, space, tails)


def _of_the_mean(
    tail: Tail, response: Response, rough: bool, rng: np.random.Generator, counted: Callable[[np.ndarray], np.ndarray]
) -> tuple[float, float, float]:
    """The probability, and how far below and above that its 95% limits lie, for errors at unit points `counted`."""
    with progress("Sampling", len(_ROUNDS)) as bar:
        for size in _ROUNDS[: 1 if rough else None]:
            tail.refine(size if response.size == 1 else size // 4)
            bar.update()
            value, error = _estimate(tail)
            if error <= _PRECISE * value:
                break
    rows, masses = tail.uncertain(_UNCERTAIN)
    U = response.data.X.new_tensor(tail.U[rows])
    errors = unit_draws(response.posterior.covariance(U, U), _DRAWS, rng).cpu().numpy()
    errors *= tail.std[rows] * np.sqrt(TAILS / rng.chisquare(TAILS, (_DRAWS, 1)))
    changes = ((tail.margin[rows] + errors < 0) * 1.0 - (tail.margin[rows] < 0)) @ (masses * counted(tail.U[rows]))
    fall, rise = np.hypot(np.quantile(changes, [0.025, 0.975]), Z95 * error * (not rough))
    return value, fall, rise


def _estimate(tail: Tail) -> tuple[float, float]:
    """The probability and its standard error, by the rarer of the event and its opposite."""
    weights = np.exp(tail.log_weights)
    likely = weights @ (tail.margin < 0) > 0.5 * weights.sum()
    terms = weights * ((tail.margin < 0) != likely)
    return float(np.clip(1 - terms.sum() if likely else terms.sum(), 0, 1)), float(terms.std() * np.sqrt(len(terms)))

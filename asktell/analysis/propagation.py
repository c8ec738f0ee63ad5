"""The distribution of the outputs, when the inputs vary as the space says."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor

from asktell.analysis.answer import Answer
from asktell.analysis.cautions import cautions
from asktell.analysis.figures import rounded, two_digits
from asktell.analysis.heavy_tails import continued
from asktell.analysis.held_out import T95, Z95
from asktell.analysis.snapshot import Snapshot
from asktell.errors import InputError
from asktell.surrogates.core.compute import blocks, computing
from asktell.surrogates.core.remembered import sharing
from asktell.surrogates.response import Response
from asktell.waiting import progress

_POINTS, _NUMBERS = 2**15, 2**24
_DRAWN_AT, _DRAWS, _BLOCKS = 768, 64, 8
_HEAVY = 0.01  # the share of a standard deviation from which the tails get a note
SHOWN = (0.025, 0.5, 0.975)

Statistic = Callable[..., np.ndarray]


class Spread:
    """Of one output: the surrogate's mean at many points, and at some of them draws of the truth.

    With `noise`, both have a draw of a run's noise added, which is the same for the same point.
    """

    def __init__(self, snapshot: Snapshot, k: int, noise: bool = False) -> None:
        response, emulator = snapshot.judged(k, "A distribution"), snapshot.emulator
        count = 2 ** int(np.log2(np.clip(_NUMBERS / response.size / 8, 256, _POINTS)))
        X = snapshot.settings.space.draw(count, snapshot.rng())
        self.values = self._means = emulator.mean(
            X := np.resize(X, (count, X.shape[1])), k
        )  # a small discrete space has fewer
        few = int(np.clip(_NUMBERS / _DRAWS / response.size / 2, 16, min(_DRAWN_AT, count)))
        repeats = int(np.clip(_NUMBERS / few / response.size, 8, _DRAWS))
        with computing(emulator.size):
            if noise:
                values, draws = _of_runs(response, snapshot.tensor(X), few, repeats, snapshot.rng())
                self.values = values.cpu().numpy().reshape(self.values.shape)
            else:
                draws = response.sample(snapshot.tensor(X[:few]), repeats, snapshot.rng())
        self._draws = draws.cpu().numpy().reshape(-1, few, *self.values.shape[1:])
        self._continued = continued(snapshot, k, count // 2) if snapshot.settings.space.region.weighted.any() else None

    def interval(self, statistic: Statistic) -> np.ndarray:
        """(2, ...) the 95% limits of a `statistic` that takes values and an `axis`."""
        drawn, by_block = (
            np.array([statistic(each, axis=0) for each in parts])
            for parts in (self._draws, np.split(self.values, _BLOCKS))
        )
        model = np.mean((drawn - statistic(self.values[: self._draws.shape[1]], axis=0)) ** 2, 0)
        reach = np.sqrt(T95**2 * model + Z95**2 * (by_block.var(0, ddof=1) / _BLOCKS + self.tails(statistic) ** 2))
        estimate = statistic(self.values, axis=0)
        return np.array([estimate - reach, estimate + reach])

    def tails(self, statistic: Statistic) -> np.ndarray:
        """How far the inputs' far tails may move a `statistic`, which is `np.mean`, `np.std` or a `np.quantile`."""
        if (found := self._continued) is None:
            return np.zeros(())
        mean = np.average(found.values, 0, found.weights)
        if statistic is np.mean:
            figure = np.where(found.unsettled(1), np.inf, mean)
        elif statistic is np.std:
            std = np.sqrt(np.average((found.values - mean) ** 2, 0, found.weights))
            figure = np.where(found.unsettled(2), np.inf, std)
        else:
            figure = found.quantile(statistic.keywords["q"])  # type: ignore[attr-defined]
        return np.abs(figure - statistic(self._means, axis=0))


def _of_runs(response: Response, U: Tensor, few: int, repeats: int, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
    """(m, p) a run at each point; and the first `few` of those, as each of some draws of the truth would have them."""
    new_runs, parts = response.new_runs, []
    scores = U.new_tensor(ndtri((rng.permutation(len(U)) + 0.5) / len(U)))[None]
    for part in blocks(len(U), 16 * response.width):
        with sharing():
            some = U[part]
            parts.append(torch.stack([response.fitted(some), new_runs.noise_draws(some, scores[:, part], rng)[0]]))
    (means, noise), U = torch.cat(parts, 1), U[:few]
    drawn = response.errors(U, repeats, rng) + means[:few] + new_runs.noise_errors(U, repeats, rng) * noise[:few]
    return new_runs.results(means + noise), new_runs.results(drawn)


class Distribution(Answer):
    """The distribution of the mean response, or with `noise` of a run's result, in the user's units.

    Each figure is a float, or has a field's shape; for several outputs they are arranged as `predict`'s are. Each
    interval is a pair of such figures: 95% limits, for the surrogate's error, the sampling's and the inputs' far tails.

    Attributes:
        mean, std: The response's own mean and standard deviation.
        samples: (s, *shape) the surrogate's mean, or a run, at s evenly spread draws of the inputs.
        notes: Reasons, in words, to read it with care.
    """

    def __init__(
        self, snapshot: Snapshot, columns: list[int], shown: Sequence[float] = SHOWN, noise: bool = False
    ) -> None:
        self._snapshot, self._shown, self._noise, self._spreads = snapshot, shown, noise, {}
        with progress("Propagating", len(columns)) as bar:
            for k in columns:
                self._spreads[k] = Spread(snapshot, k, noise)
                bar.update()
        self.mean, self.std = self._figure(np.mean), self._figure(np.std)
        self.notes = (*cautions(snapshot, columns), *self._on_tails())
        if not noise and any(snapshot.settings.stochastic[k] for k in columns):
            self.notes += ("This is the mean response. For the results of runs, pass noise=True, or --noise.",)

    @property
    def samples(self) -> Any:
        return self._arranged([spread.values for spread in self._spreads.values()])

    @cached_property
    def mean_interval(self) -> tuple[Any, Any]:
        return self._limits(np.mean)

    @cached_property
    def std_interval(self) -> tuple[Any, Any]:
        return self._limits(np.std, least=0)

    def quantile(self, q: Any) -> Any:
        """The value that a share `q` of the response lies below; for several shares, with a first axis for them."""
        return self._figure(_quantile(q))

    def quantile_interval(self, q: Any) -> tuple[Any, Any]:
        return self._limits(_quantile(q))

    def histogram(self, bins: int = 40) -> tuple[np.ndarray, np.ndarray]:
        """Of one number: the (bins,) density, and the (bins + 1,) edges of the bins."""
        spread, *others = self._spreads.values()
        if others or spread.values.ndim > 1:
            raise InputError("A histogram is of one number. Name an output in propagate; for a field, use quantile.")
        return np.histogram(spread.values, bins, density=True)

    def plot(self) -> Any:
        """A Matplotlib figure: a histogram for each number, and bands for each field."""
        from asktell.analysis.plots import require_matplotlib

        require_matplotlib("plot()")
        from asktell.analysis.plots.answers import distribution

        return distribution(self._snapshot, self._spreads)

    def _on_tails(self) -> Iterator[str]:
        for k, spread in self._spreads.items():
            name, moved = self._snapshot.outputs[k], np.nanmax(spread.tails(np.std))
            if np.isinf(moved):
                figures = (
                    "mean or standard deviation" if np.isinf(spread.tails(np.mean)).any() else "standard deviation"
                )
                yield f"An input's tail is so heavy that {name} may have no finite {figures}. Go by its quantiles."
            elif moved > _HEAVY * np.nanmax(spread.values.std(0)) > 0:
                yield (
                    f"Some of the spread of {name} comes from rare values of an input, which runs or draws miss. "
                    "The limits suppose that its trend goes on beyond the runs."
                )

    def _figure(self, statistic: Statistic) -> Any:
        return self._arranged([statistic(spread.values, axis=0) for spread in self._spreads.values()])

    def _limits(self, statistic: Statistic, least: float = -np.inf) -> tuple[Any, Any]:
        kinds = self._snapshot.settings.kinds
        limits = [spread.interval(statistic).clip(0 if kinds[k].log else least) for k, spread in self._spreads.items()]
        return self._arranged([low for low, _ in limits]), self._arranged([high for _, high in limits])

    def _arranged(self, columns: list[Any]) -> Any:
        return self._snapshot.settings.arranged([each if np.ndim(each) else float(each) for each in columns], -1)

    def _by_output(self) -> dict[str, Any]:
        """The figures of each output, by name."""
        found = {}
        for k, spread in self._spreads.items():
            figures: dict[str, Any] = {"shares": list(self._shown)}
            statistics: dict[str, Statistic] = {"mean": np.mean, "std": np.std, "quantiles": _quantile(self._shown)}
            for name, statistic in statistics.items():
                figures |= {name: statistic(spread.values, axis=0), f"{name}_interval": spread.interval(statistic)}
            if spread.values.ndim == 1:
                density, edges = np.histogram(spread.values, 40, density=True)
                figures["histogram"] = {"density": density, "edges": edges}
            found[self._snapshot.outputs[k]] = figures
        return found

    def _table(self) -> tuple[str, list[str], list[list[Any]]]:
        quantiles = {f"{100 * q:g}% quantile": _quantile(q) for q in self._shown}
        statistics: dict[str, Statistic] = {"mean": np.mean, "std": np.std, **quantiles}
        rows = []
        for k, spread in self._spreads.items():
            for label, statistic in statistics.items():
                low, high = spread.interval(statistic)
                middle, reach = statistic(spread.values, axis=0), np.nanmax(high - low) / 2
                least, most = np.nanmin(middle), np.nanmax(middle)
                text = rounded(least, reach) + f" to {rounded(most, reach)} over its nodes" * bool(middle.ndim)
                limits = f"± {two_digits(reach)}" + " at most" * bool(middle.ndim)
                rows.append([self._snapshot.label(k), label, text, limits])
        title = "The distribution of " + ("a run's result" if self._noise else "the response")
        return title, ["output", "figure", "estimate", "95% limits"], rows


def _quantile(q: Any) -> Statistic:
    shares = np.asarray(q)
    if shares.dtype.kind not in "fiu" or shares.ndim > 1 or not ((shares >= 0) & (shares <= 1)).all():
        raise InputError(f"A quantile is a share from 0 to 1, such as 0.95, not {q!r:.60}.")
    return partial(np.quantile, q=shares)

"""When to start cold or warm, on how many of the runs, and which hyperparameters may predict which run."""

import math
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import torch

from asktell.surrogates.base import Data, HeldOut, Posterior
from asktell.surrogates.gp.likelihood import unexplained
from asktell.surrogates.gp.model import Model
from asktell.surrogates.gp.posterior import GPPosterior
from asktell.surrogates.gp.scales import ScaledPosterior
from asktell.surrogates.gp.search import optimise, search, sharpen
from asktell.surrogates.layout import Folds, folds_of, gaps_of, levels_of

COLD_RUNS = 300  # a search from cold sees at most this many runs
_WARM_RUNS = 1000  # and its refinement this many
_CROSS_FITTED = 450  # runs; past that, one run barely moves the hyperparameters
_GROWTH = 1.4  # warm starts get stuck, so start from cold too whenever the data have grown by this factor
_WORTH_A_SEARCH = 1.025  # after less growth than this, the hyperparameters stand
_WORTH_NEW_FOLDS = 1.2  # and after less than this, those of the folds
_SUSPICIOUS_NOISE = 1e-4  # of the variance of the response
_UPSET = 0.3  # log likelihood for each run. If a warm search ends that much worse, new runs have overturned the old fit
_BLUR, _COARSE = 1e-5, 0.17  # the noise variance that a search assumes on a grid with such gaps, or wider
_FOLD_RUNS = 900  # that the searches for levels left out see in all
FEW_RUNS = 60  # up to here a second search is cheap, and wiggles are most easily taken for noise
_CLEARLY = 1.0  # log likelihood


def restart_due(runs: int, last: int) -> bool:
    return not last <= runs < _GROWTH * last


class Fit:
    """The hyperparameters of `model`, searched from `data.warm` if that suits it.

    `restart` says whether to search from cold as well; by default, when that is due. A `thorough` search that
    explains the response as noise tries again from short length scales, as a wiggly response looks the same from afar.

    Attributes:
        state: Plain JSON for the next fit's `warm`.
        upset: Whether the new runs overturned the earlier fit.
    """

    def __init__(self, model: Model, data: Data, restart: bool | None = None, thorough: bool = True) -> None:
        self._model, self._data, self._thorough = model, data, thorough
        self.state = _read_state(data.warm, model)
        self._loss, self.upset = math.inf, False
        self._idle = len(data.y) < 3 or not data.y.any()
        if self._idle:
            model.load(np.concatenate([[-np.inf], model.start[1:]]))
            return
        gaps = gaps_of(data)
        model.bound_lengths(gaps * (1 + 4 * gaps**2))
        # On a grid, a sum or a product of simple parts is fitted exactly, and that would decide the length scales.
        coarsest = gaps[list(levels_of(data))].max(initial=0)
        model.blur = self._blur = _BLUR * min(coarsest / _COARSE, 1) ** 8
        n, state = len(data.y), self.state
        if not state or (restart_due(n, state["restarted"]) if restart is None else restart):
            self._from_cold()
        else:
            model.load(np.array(state["vector"]))
            self._refine()
            if self.upset:
                self._from_cold()
        state["vector"] = model.vector.tolist()
        if math.isfinite(self._loss):
            state["loss"] = self._charged()
        if self._blur:
            sharpen(model, sample(data, _WARM_RUNS))

    def _from_cold(self) -> None:
        model, state, n = self._model, self.state, len(self._data.y)
        few = sample(self._data, COLD_RUNS)
        warm = [model.vector if self.upset else np.array(state["vector"])] if state else []
        starts = [*warm, model.start, *[model.wiggly_start] * (self._thorough and n <= FEW_RUNS)]
        values, vectors = search(model, few, starts, steps=80 if n < COLD_RUNS else 50)
        if self._thorough and n > FEW_RUNS and np.isfinite(values).any():
            model.load(vectors[values.argmin()])
            if unexplained(model, few) > _SUSPICIOUS_NOISE:
                more = search(model, few, [model.wiggly_start], steps=60)
                values, vectors = np.append(values, more[0]), np.vstack([vectors, more[1]])
        winner = int(np.argmin(values + _CLEARLY * np.arange(len(values))))
        self._loss = values[winner]
        model.load(vectors[winner])
        if winner >= len(warm):
            state |= {"wiggly": winner > len(warm), "folds": []}
        if not math.isfinite(self._loss):
            raise ArithmeticError("the likelihood is not finite")
        state |= {"restarted": n, "searched": len(few.y), "folded": 0}
        if n >= _WORTH_A_SEARCH * len(few.y):
            self._loss = optimise(model, sample(self._data, _WARM_RUNS), [model.vector], steps=15)
            state["searched"] = n

    def _refine(self) -> None:
        model, n, searched = self._model, len(self._data.y), self.state["searched"]
        runs = sample(self._data, _WARM_RUNS)
        if searched < n < _WORTH_A_SEARCH * searched:
            return
        self._loss = optimise(model, runs, [model.vector], steps=20 if n <= COLD_RUNS else 15)
        self.upset = self._charged() > self.state["loss"] + _UPSET
        self.state["searched"] = n

    def _charged(self) -> float:
        return float(self._loss + len(self._model.start)) / min(len(self._data.y), _WARM_RUNS)

    @property
    def charged_loss(self) -> float:
        """The last search's loss for each run, with a charge for every parameter (Akaike 1974)."""
        return self.state["loss"]

    def _conditioned(self, data: Data) -> GPPosterior | ScaledPosterior:
        scale = self._model.scale
        if scale is None:
            return GPPosterior(self._model, data)
        return ScaledPosterior(data, scale, GPPosterior(self._model, scale.of(data)[0]))

    @cached_property
    def posterior(self) -> Posterior:
        """Conditioned on all the runs. Its held-out errors are flattered, as the hyperparameters have seen each run."""
        posterior = self._conditioned(self._data)
        posterior.optimism = math.exp(min(len(self._model.start) / len(self._data.y), 1.0))
        posterior.state = self.state or None
        return posterior

    def cross_fitted(self) -> Posterior:
        """Like `posterior`, but each run is predicted under hyperparameters that have never seen it.

        This may find better hyperparameters, after which `posterior` must not be used.
        """
        data, model = self._data, self._model
        if self._idle or (folds := folds_of(data)) is None or len(data.y) > _CROSS_FITTED * (4 if folds.whole else 1):
            return self.posterior
        vectors = self._fold_vectors(folds)
        own = model.vector
        mean, variance = torch.empty_like(data.y), torch.empty_like(data.y)
        for vector, seen, judged in zip(vectors, folds.seen, folds.judged, strict=True):
            model.load(vector)
            rows = torch.as_tensor(judged, device=data.y.device)
            if folds.whole:
                mean[rows], variance[rows] = self._conditioned(data.subset(seen)).predictive(data.subset(judged))
            else:
                mean[rows], variance[rows] = (part[rows] for part in self._conditioned(data).leave_one_out())
        model.load(own)
        posterior = self._conditioned(data)
        posterior.held_out, posterior.state = HeldOut(mean, variance), self.state
        return posterior

    def _fold_vectors(self, folds: Folds) -> np.ndarray:
        """Each fold's search starts as the search on all the runs did, but never from a vector that saw the fold."""
        data, model, state = self._data, self._model, self.state
        n, warm = len(data.y), state["folds"] if state.get("plan") == folds.plan else []
        if warm and state["folded"] <= n < _WORTH_NEW_FOLDS * state["folded"]:
            return np.array(warm)
        starts = warm or [model.wiggly_start if state["wiggly"] else model.start] * len(folds.seen)
        if self._blur:
            turn = np.random.default_rng(data.seed).permutation(n)
            seen = folds.seen & (folds.seen[:, turn].cumsum(1)[:, turn.argsort()] <= max(_FOLD_RUNS // len(starts), 50))
            model.blur = self._blur
            vectors = search(model, data, starts, 30, seen)[1]
            model.blur = 0.0
            vectors[:, 0] = np.minimum(vectors[:, 0], model.vector[0] + 2)
        else:
            vectors = search(model, data, starts, 15 if warm else 45, folds.seen)[1]
        state |= {"folds": vectors.tolist(), "folded": n, "plan": folds.plan}
        if not warm and n <= COLD_RUNS and not self._blur:  # a fold may have found a better mode
            values = search(model, data, list(vectors), steps=1)[0]
            if values.min() < self._loss - _CLEARLY and math.isfinite(self._loss):
                optimise(model, data, [vectors[values.argmin()]], steps=40)
                state["vector"] = model.vector.tolist()
        return vectors


def sample(data: Data, most: int) -> Data:
    """At most `most` of the runs, at random."""
    if len(data.y) <= most:
        return data
    return data.subset(np.sort(np.random.default_rng(data.seed).permutation(len(data.y))[:most]))


def _read_state(state: Any, model: Model) -> dict[str, Any]:
    """A copy of an earlier fit's state if it is for such a model, else nothing."""
    with suppress(KeyError, TypeError, ValueError):
        vectors = np.array([state["vector"], *state["folds"]], dtype=float)
        if vectors.shape[1:] == model.start.shape and np.isfinite(vectors).all():
            return (
                state
                | {name: int(state[name]) for name in ("restarted", "searched", "folded", "wiggly")}
                | {"loss": float(state["loss"])}
            )
    return {}

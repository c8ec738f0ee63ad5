"""A quick look for jumps and kinks: every cut of every axis is tried as extra regressors under a few fixed kernels."""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.spatial.distance import cdist

from asktell.surrogates.treed.cuts import FEWEST_ASIDE, Cut
from asktell.surrogates.treed.tilt import MOVE_COST, separating, sorted_sides, swung

_VARYING_UP_TO = 10  # inputs along which a jump may vary, or be swung
_TERM_COST = 2.5  # log evidence that a regressor must earn
_SUSPICION = 3.0  # log evidence that makes a cut worth a proper fit
_PATIENCE = 5.0  # and how far short of that a cut may fall on the way to another
_OUTCLASSED = 20.0  # held-out error of the rough models over the fitted one's
_AXES_PURSUED = 5  # after the first cut
_SPARE = 6  # runs beyond the regressors, without which a perfect fit means nothing


class Finding(NamedTuple):
    """The best cut of an axis, if it has any, and the (n, k) regressors that describe it."""

    evidence: float
    cut: Cut | None
    terms: np.ndarray
    price: float  # what `evidence` has paid for the choice of this cut


class Sides(NamedTuple):
    """The runs `above` a step once `moves` of them have changed sides, and its log evidence."""

    evidence: float
    above: np.ndarray
    moves: int

    @property
    def unexplained(self) -> float:
        """The evidence if the moved runs are strays, which no surface accounts for. Many are a region, not strays."""
        return self.evidence - MOVE_COST * self.moves if 0 < self.moves <= max(6, len(self.above) / 8) else -math.inf


class Screen:
    """Rough models of the (n,) results `y` at `X`, from the length `scales` and `known` cuts of a fitted one."""

    def __init__(self, X: np.ndarray, y: np.ndarray, scales: np.ndarray, known: list[Cut]) -> None:
        self._X, self._y, self._known = X, y, known
        long = np.maximum(scales, 0.5 * math.sqrt(X.shape[1]))
        self._guesses = (scales, 1e-7), (2 * long, 1e-8), (long, 3e-3)

    def _roots(self, cuts: list[Cut]) -> list[np.ndarray]:
        return [_inverse_root(self._X, lengths, nugget, cuts) for lengths, nugget in self._guesses]

    def _regressors(self, cuts: list[Cut]) -> np.ndarray:
        return np.hstack([np.ones((len(self._y), 1)), *(_terms(self._X, cut)[:, :2] for cut in cuts)])

    def redrawn(self, k: int) -> Cut | None:
        """Known cut `k`, tilted so as to put each run on the side that suits it, if that can be done."""
        cut, sides = self._known[k], self._resorted(k, swing=True)
        return separating(self._X, sides.above, cut.axis) if cut.tilt or sides.moves else None

    def _resorted(self, k: int, swing: bool = False) -> Sides:
        others = self._known[:k] + self._known[k + 1 :]
        models = [_Whitened(root, self._regressors(others), self._y) for root in self._roots(others)]
        return _resorted(models, self._X, self._known[k], swing)

    def suspects(self, error: float, most: int, tilts: bool) -> list[Cut]:
        """Up to `most` further cuts, chosen greedily, given the fitted model's mean absolute held-out `error`."""
        X, y, roots, terms = self._X, self._y, self._roots(self._known), self._regressors(self._known)
        models = [_Whitened(root, terms, y) for root in roots]
        rough = min(model.error for model in models)
        if rough > _OUTCLASSED * error:
            return []  # a break would hold the fitted model back nearly as much as these rough ones
        # A kink also mends a rough kernel's view of a smooth curve, so cuts must bring it near the fitted model.
        wanted = np.clip(0.5 * rough, 3 * error, 5 * error)
        record = max(model.evidence for model in models) + _SUSPICION
        # Cuts that only patch a few runs on the wrong side of a crooked cliff would make a confident, wrong model.
        patched = max((self._resorted(k).unexplained for k in range(len(self._known))), default=-math.inf)
        cuts: list[Cut] = []
        kept, spent, axes = 0, 0.0, list(range(X.shape[1]))
        while len(cuts) < min(most, kept + 2):  # one cut of two may show little until the other is there
            by_axis = {j: max((model.best_cut(X, j) for model in models), key=lambda f: f.evidence) for j in axes}
            axes = sorted(axes, key=lambda axis: -by_axis[axis].evidence)[:_AXES_PURSUED]
            found = self._tilted(by_axis[axes[0]], models, record + spent) if tilts and not cuts else by_axis[axes[0]]
            if found.cut is None or found.evidence - spent < record - _PATIENCE:
                break
            sides = _resorted(models, X, found.cut)
            cuts, terms = [*cuts, found.cut], np.hstack([terms, found.terms])
            models = [_Whitened(root, terms, y) for root in roots]
            if found.evidence - spent > max(record, patched) and min(model.error for model in models) < wanted:
                kept, record = len(cuts), found.evidence - spent + _SUSPICION
            spent += found.price
            patched = max(patched, sides.unexplained - spent)
        return [cut for cut in dict.fromkeys(cuts[:kept]) if cut not in self._known]

    def _tilted(self, found: Finding, models: list["_Whitened"], needed: float) -> Finding:
        """A tilted version of what was `found`, if that has more evidence than it and than is `needed`."""
        X = self._X
        if found.cut is None or X.shape[1] < 2:
            return found
        evidence, above, _ = _resorted(models, X, found.cut, swing=True)
        floor = max(found.evidence, needed) + found.price
        if evidence - math.log(len(X)) > floor and (cut := separating(X, above, found.cut.axis)):
            price = np.count_nonzero(cut.tilt) * math.log(len(X))
            if evidence - price > floor:
                return Finding(evidence - price - found.price, cut, _terms(X, cut)[:, :1], price + found.price)
        return found


def _resorted(models: list["_Whitened"], X: np.ndarray, cut: Cut, swing: bool = False) -> Sides:
    """The best sides under any of the `models`. Only the stiffest, in which a jump shows most, tries to `swing`."""
    options = (model.resorted(X, cut, swing and model is models[1]) for model in models)
    return max(options, key=lambda sides: sides.evidence)


def _inverse_root(X: np.ndarray, scales: np.ndarray, nugget: float, known: list[Cut]) -> np.ndarray:
    """L⁻¹ for a Matérn 5/2 kernel that lets the response differ a little across the known cuts."""
    r = math.sqrt(5) * cdist(X / scales, X / scales)
    K = (1 + r + r * r / 3) * np.exp(-r)
    for cut in known:
        above = cut.coordinate(X) > cut.middle
        K *= 1 - 0.02 * (above[:, None] != above)
    identity = np.eye(len(X))
    return solve_triangular(cholesky(K + nugget * identity, lower=True), identity, lower=True)


def _terms(X: np.ndarray, cut: Cut) -> np.ndarray:
    """A step, a hinge, and the step times each other input."""
    offset = cut.coordinate(X) - cut.middle
    return (offset > 0)[:, None] * np.column_stack([np.ones(len(X)), offset, np.delete(X, cut.axis, 1)])


class _Whitened:
    """The results under one kernel, with `terms` projected out."""

    def __init__(self, root: np.ndarray, terms: np.ndarray, y: np.ndarray) -> None:
        Q, R = np.linalg.qr(np.vstack([root @ terms, 1e-4 * np.eye(terms.shape[1])]))
        Q = Q[: len(y)]
        self._columns = np.ascontiguousarray((root - Q @ (Q.T @ root)).T)
        self._y = y @ self._columns
        self._misfit = self._y @ self._y + 1e-20
        self._freedom = len(y) - terms.shape[1]
        volume = np.log(root.diagonal()).sum() - math.log(abs(R[0, 0]))
        self.evidence = volume - (len(y) - 1) / 2 * math.log(self._misfit)
        self.error = np.abs(self._columns @ self._y / np.square(self._columns).sum(1)).mean()  # leave-one-out

    def resorted(self, X: np.ndarray, cut: Cut, swing: bool) -> Sides:
        before = cut.coordinate(X) > cut.middle
        starts = [before]
        if swing and 1 < X.shape[1] <= _VARYING_UP_TO:
            starts.append(swung(self._columns, self._y, np.delete(X, cut.axis, 1), cut.coordinate(X)))
        above, gain = max((sorted_sides(self._columns, self._y, start) for start in starts), key=lambda pair: pair[1])
        return Sides(self.evidence + gain, above, int((above != before).sum()))

    def best_cut(self, X: np.ndarray, axis: int) -> Finding:
        """All the gaps of `axis` at once: whitened regressors are running sums over the runs in order."""
        order = np.argsort(-X[:, axis], kind="stable")
        x, width = X[order, axis], X.shape[1]
        ends = np.flatnonzero(x[:-1] > x[1:])
        ends = ends[FEWEST_ASIDE - 1 : len(ends) - FEWEST_ASIDE + 1]
        if not len(ends) or self._freedom < _SPARE + 1:
            return Finding(-math.inf, None, X[:, :0], 0.0)
        factors = [np.ones(len(x)), x, *(np.delete(X[order], axis, 1).T if width <= _VARYING_UP_TO else [])]
        H = np.cumsum(np.stack(factors, 1)[:, :, None] * self._columns[order][:, None], axis=0)[ends]
        H[:, 1] -= (x[ends] + x[ends + 1])[:, None] / 2 * H[:, 0]
        gram, along = H @ H.transpose(0, 2, 1), H @ self._y
        diagonal = np.einsum("cii->ci", gram)
        diagonal += 1e-9 * diagonal.max()
        prior = np.log((x[ends] - x[ends + 1]).clip(0.1 / len(x)) / width)
        best = (-math.inf, 0, [0], 0.0)
        for kind in ([0], [1], list(range(len(factors)))):
            if self._freedom >= _SPARE + len(kind):
                part = along[:, kind]
                explained = (part * np.linalg.solve(gram[:, kind][:, :, kind], part[..., None])[..., 0]).sum(1)
                left = (1 - explained / self._misfit).clip(1e-9)
                prices = _TERM_COST * len(kind) - prior
                gains = -(self._freedom - len(kind)) / 2 * np.log(left) - prices
                best = max(best, (gains.max(), ends[gains.argmax()], kind, prices[gains.argmax()]))
        gain, end, kind, price = best
        cut = Cut(axis, float(x[end + 1]), float(x[end]))
        return Finding(self.evidence + gain, cut, _terms(X, cut)[:, kind], price)

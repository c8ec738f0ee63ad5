"""A quick look for jumps and kinks: every cut of every axis is tried as extra regressors under a few fixed kernels."""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.spatial.distance import cdist

from asktell.surrogates.treed.cuts import Cut

FEWEST_ASIDE = 2  # distinct values on each side of a cut, which also rules out one-hot columns
_TILTED_UP_TO = 10  # inputs along which a jump may vary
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


def suspects(X: np.ndarray, y: np.ndarray, scales: np.ndarray, error: float, known: list[Cut], most: int) -> list[Cut]:
    """Up to `most` cuts beyond the `known` ones, given the length scales and mean absolute held-out error so far."""
    long = np.maximum(scales, 0.5 * math.sqrt(X.shape[1]))
    guesses = (scales, 1e-7), (2 * long, 1e-8), (long, 3e-3)
    roots = [_inverse_root(X, lengths, nugget, known) for lengths, nugget in guesses]
    terms = np.hstack([np.ones((len(y), 1)), *(_terms(X, cut)[:, :2] for cut in known)])
    models = [_Whitened(root, terms, y) for root in roots]
    rough = min(model.error for model in models)
    if rough > _OUTCLASSED * error:
        return []  # a break would hold the fitted model back nearly as much as these rough ones
    # A kink also mends a rough kernel's view of a smooth curve, so cuts must bring it within reach of the fitted model.
    wanted = np.clip(0.5 * rough, 3 * error, 5 * error)
    record = max(model.evidence for model in models) + _SUSPICION
    cuts: list[Cut] = []
    kept, spent, axes = 0, 0.0, list(range(X.shape[1]))
    while len(cuts) < min(most, kept + 2):  # one cut of two may show little until the other is there
        by_axis = {axis: max((model.best_cut(X, axis) for model in models), key=lambda f: f.evidence) for axis in axes}
        axes = sorted(axes, key=lambda axis: -by_axis[axis].evidence)[:_AXES_PURSUED]
        found = by_axis[axes[0]]
        if found.cut is None or found.evidence - spent < record - _PATIENCE:
            break
        cuts, terms = [*cuts, found.cut], np.hstack([terms, found.terms])
        models = [_Whitened(root, terms, y) for root in roots]
        if found.evidence - spent > record and min(model.error for model in models) < wanted:
            kept, record = len(cuts), found.evidence - spent + _SUSPICION
        spent += found.price
    return [cut for cut in dict.fromkeys(cuts[:kept]) if cut not in known]


def _inverse_root(X: np.ndarray, scales: np.ndarray, nugget: float, known: list[Cut]) -> np.ndarray:
    """L⁻¹ for a Matérn 5/2 kernel that lets the response differ a little across the known cuts."""
    r = math.sqrt(5) * cdist(X / scales, X / scales)
    K = (1 + r + r * r / 3) * np.exp(-r)
    for cut in known:
        above = X[:, cut.axis] > cut.middle
        K *= 1 - 0.02 * (above[:, None] != above)
    identity = np.eye(len(X))
    return solve_triangular(cholesky(K + nugget * identity, lower=True), identity, lower=True)


def _terms(X: np.ndarray, cut: Cut) -> np.ndarray:
    """A step, a hinge, and the step times each other input."""
    offset = X[:, cut.axis] - cut.middle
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

    def best_cut(self, X: np.ndarray, axis: int) -> Finding:
        """All the gaps of `axis` at once: whitened regressors are running sums over the runs in order."""
        order = np.argsort(-X[:, axis], kind="stable")
        x, width = X[order, axis], X.shape[1]
        ends = np.flatnonzero(x[:-1] > x[1:])
        ends = ends[FEWEST_ASIDE - 1 : len(ends) - FEWEST_ASIDE + 1]
        if not len(ends) or self._freedom < _SPARE + 1:
            return Finding(-math.inf, None, X[:, :0], 0.0)
        factors = [np.ones(len(x)), x, *(np.delete(X[order], axis, 1).T if width <= _TILTED_UP_TO else [])]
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

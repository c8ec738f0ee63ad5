"""More runs than can be solved for. An exact GP takes a sample S of them, and each prediction its nearest others.

Given S, the response has a covariance C_S. Near x that is taken to be s C_N, where N is the runs of S nearest to x, and
s makes the variances agree on average. Kriging the residuals of the nearest other runs under that is Vecchia's
approximation (Katzfuss, Guinness and Lawrence 2022) on top of a global one. With no other run nearby, it is exact.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from asktell.surrogates.core.compute import on_every_core
from asktell.surrogates.core.data import Data, HeldOut
from asktell.surrogates.core.layout import region_of
from asktell.surrogates.core.posterior import Posterior
from asktell.surrogates.core.remembered import shared
from asktell.surrogates.core.wrappers import Wrapper
from asktell.surrogates.gp.factor import Whole
from asktell.surrogates.gp.posterior import GPPosterior
from asktell.surrogates.gp.validation import inflation_for
from asktell.waiting import showing

# In all, and at least among S. The error still falls with more, but the cost grows faster.
_NEIGHBOURS, _SOLVED = 100, 24
_APPROXIMATE = 1.5  # no run that is missed is nearer than 1 / (1 + this) of the furthest found; several times as fast
_TESTED = 256  # other runs whose held-out errors may raise the variance; a limit on time
_AT_ONCE = 32  # neighbourhoods, which then stay in a core's cache


class _Local(NamedTuple):
    """At m points: C_N(x, x) over σ², what the other runs leave of it, and the (m, k) neighbours' weights and rows."""

    before: Tensor
    after: Tensor
    weights: Tensor
    rows: Tensor


class VecchiaPosterior(Wrapper):
    """`inner`, which is `gp` on these `rows` of `data`, told of the others. Chain `fold[i]` never saw run i.

    The first chain's kernel finds and weighs the neighbours for them all.
    """

    @torch.no_grad()
    def __init__(self, inner: Posterior, gp: GPPosterior, data: Data, rows: Tensor, fold: Tensor) -> None:
        super().__init__(inner, data)
        self._gp, self._fold, self._observed = gp, fold, gp.spec.observe(data)
        self._other = torch.ones_like(data.y, dtype=torch.bool).index_fill_(0, rows, False)
        model = gp.spec.at(gp.theta[:1], self._observed)
        self._kernel, self._Z, self._diagonal = model.kernel, model.Z[0], model.diagonal[0]
        points = self._Z.cpu().numpy()
        self._axes = np.linalg.eigh(np.atleast_2d(np.cov(points[:: 1 + len(points) // 4096].T)))[1]
        self._sets = rows, self._other.nonzero()[:, 0]  # along their own axes, a tree cuts the points best
        self._trees = [KDTree(points[each.cpu().numpy()] @ self._axes, 32, balanced_tree=False) for each in self._sets]
        self._cached = data.y.new_zeros(len(gp.theta), len(data.y)).masked_fill_(self._other, torch.nan)
        self._share, sample = data.y.new_ones(()), region_of(data)[:256]  # s plays no part in C_N
        if sample.shape[1] < data.X.shape[1]:  # a layer has added columns, which only the runs have
            sample = data.X[self._sets[1][:: 1 + len(self._sets[1]) // 256]]
        self._share = (gp.unexplained(sample)[0] / self._local(sample).before).median().clamp(1e-8, 1)

    def _neighbours(self, Z: Tensor, left_out: Tensor | None) -> Tensor:
        """(m, k) rows nearest to the (m, F) features, those of S first, without each one's row in `left_out`."""
        points, distances, rows = np.nan_to_num(Z.detach().cpu().numpy() @ self._axes), [], []
        for members, tree, count in zip(self._sets, self._trees, (_NEIGHBOURS, _NEIGHBOURS - _SOLVED + 1), strict=True):
            apart, places = tree.query(points, range(1, min(count, len(members)) + 1), _APPROXIMATE)
            distances.append(Z.new_tensor(apart))
            rows.append(members[torch.as_tensor(places, device=Z.device)])
        distances[0][:, :_SOLVED] = -1
        if left_out is not None:
            distances[1][rows[1] == left_out[:, None]] = torch.inf
        nearest = torch.cat(distances, 1).argsort(dim=1, stable=True)[:, :_NEIGHBOURS]
        return torch.cat(rows, 1).gather(1, nearest.sort(1).values)

    def _kriged(self, Z: Tensor, left_out: Tensor | None) -> Tensor:
        """(m, 2 + 2k) the fields of `_Local`, side by side. Each point is one entry of a batch."""
        rows = self._neighbours(Z, left_out)
        runs, other = self._Z[rows], self._other[rows]
        factor = Whole(self._kernel.gram(runs), self._diagonal[rows] / torch.where(other, self._share, 1))
        white = factor.whiten(self._kernel.against(runs)(Z[:, None]).mT)
        explained = torch.cat([(white.square() * ~other[..., None]).sum(1), white.square().sum(1)], 1)
        left = (self._kernel.diagonal(Z[None]).T - explained).clamp_min(1e-14)
        return torch.cat([left, factor.weigh(white)[..., 0], rows.to(Z)], 1)

    def _in_blocks(self, X: Tensor, left_out: Tensor | None = None) -> Tensor:
        Z = self._kernel.features(X)[0]

        def kriged(start: int) -> Tensor:
            part = slice(start, start + _AT_ONCE)
            return self._kriged(Z[part], None if left_out is None else left_out[part])

        starts = range(0, len(X), _AT_ONCE)
        blocks = list(map(kriged, starts)) if X.requires_grad else on_every_core(kriged, starts, "block of points")
        return torch.cat([X.new_ones(0, 2 + 2 * _NEIGHBOURS), *blocks])

    @shared
    def _at(self, X: Tensor) -> Tensor:
        return self._in_blocks(X)

    def _local(self, X: Tensor, left_out: Tensor | None = None) -> _Local:
        packed = self._at(X) if left_out is None else self._in_blocks(X, left_out)
        return _Local(packed[:, 0], packed[:, 1], packed[:, 2:-_NEIGHBOURS], packed[:, -_NEIGHBOURS:].long())

    @torch.no_grad()
    def _residuals(self, rows: Tensor) -> Tensor:
        """(c, *rows.shape) of the warped results from the exact GP, or zero in S. Each is worked out when needed."""
        if len(new := rows[self._cached[0, rows].isnan()].unique()):
            # In blocks of one size, so that no bit depends on which other runs are worked out with it.
            padded = torch.cat([new, new[:1].expand(-len(new) % _AT_ONCE)]).split(_AT_ONCE)
            latents = on_every_core(lambda part: self._gp.latent(self.data.X[part]), padded, "block of residuals")
            self._cached[:, new] = self._gp.warp.of(self.data.y[None, new])[0] - torch.cat(latents, 1)[:, : len(new)]
        return self._cached[:, rows]

    def _shift(self, local: _Local) -> Tensor:
        """(c, m) of each chain's latent mean."""
        return (local.weights * self._residuals(local.rows)).sum(-1)

    def mean(self, X: Tensor) -> Tensor:
        gp = self._gp
        return gp.weights @ gp.warp.inverse(gp.latent(X) + self._shift(self._local(X)))[0]

    def _gain(self, X: Tensor) -> Tensor:
        local = self._local(X)
        # It jumps with the neighbours, so its slope would mislead.
        return (self._inflation * local.after / local.before).sqrt().detach()

    @cached_property
    @torch.no_grad()
    def _inflation(self) -> float:
        """The factor on a sample's variance, at least one, with which its 95% intervals hold as much of the other runs.

        The likelihood saw runs far sparser than these. While there are few, the rest count as held, so nothing jumps.
        """
        if not self._calibrated:
            return 1.0
        others = self._sets[1]
        rows = others[:: max(len(others) // _TESTED, 1)][:_TESTED]
        X, local = self.data.X[rows], self._local(self.data.X[rows], rows)
        noise = self.noise_at(X).maximum(self.data.noise[rows].nan_to_num())
        variance = self.inner.variance(X) * local.after / local.before + noise
        squares = (self.data.y[rows] - self._left_out(rows, local).mean).square() / variance.clamp_min(1e-200)
        return inflation_for(torch.nn.functional.pad(squares, (0, _TESTED - len(rows))))

    def noise_at(self, X: Tensor) -> Tensor:
        return self.inner.noise_at(X)

    def leave_one_out(self) -> HeldOut:
        return self._held_out

    @cached_property
    def _held_out(self) -> HeldOut:
        """A run of S is predicted from the rest of S alone."""
        mean, variance = self.data.y.new_empty(2, len(self.data.y))
        mean[self._sets[0]], variance[self._sets[0]] = self.inner.leave_one_out()
        with showing("Leaving out each run"):
            for rows in self._sets[1].split(2**14):
                mean[rows], variance[rows] = self._left_out(rows, self._local(self.data.X[rows], rows), self._inflation)
        return HeldOut(mean, variance)

    def _left_out(self, rows: Tensor, local: _Local, inflation: float = 1.0) -> HeldOut:
        """Of these other runs, from their `local` neighbours without them."""
        gp = self._gp
        model = gp.spec.at(gp.theta, self._observed.rows(rows[None]))
        means, slopes = gp.warp.inverse(model.h[..., 0] - self._residuals(rows) + self._shift(local))
        variances = gp.amplitude * (inflation * self._share * local.after + model.diagonal) * slopes.square()
        return gp.judged(HeldOut(means, variances), self._fold[rows])

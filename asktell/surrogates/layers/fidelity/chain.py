"""The joint model of the levels: the cheapest by the study's surrogate, and each other linked to a cheaper one.

Points are (m, D) inputs `Z` with (m,) levels `L`. Values are in the units of the whole study's data.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import msgspec
import torch
from scipy.special import ndtri, stdtrit
from torch import Tensor

from asktell.surrogates.core.data import Data, HeldOut
from asktell.surrogates.core.layout import region_of
from asktell.surrogates.core.noise import Noise
from asktell.surrogates.core.posterior import Posterior, Surrogate
from asktell.surrogates.core.remembered import shared
from asktell.surrogates.core.state import decoded, encoded
from asktell.surrogates.core.transforms import Standardisation, Transformed
from asktell.surrogates.gp.factor import Whole
from asktell.surrogates.gp.fitting import condition, fit_sampled
from asktell.surrogates.gp.priors import Prior
from asktell.surrogates.gp.spec import Spec
from asktell.surrogates.layers.fidelity.link import Link
from asktell.surrogates.layers.scalar import fit_scalar

Covariance = Callable[[Tensor, Tensor], Tensor]

_SHIFTED, _STEP = 3, 0.02  # how many inputs may be shifted, and the step of the differences along them
_ANCHORS = 128  # runs at which a link allows for the cheaper level's error; a limit on time
_FITTED_FROM, _ALONE_FROM = 3, 4  # runs that show a slope, and that can be fitted without the cheaper level
_SLIGHT = 0.02  # a weight that does not repay a model's cost at every prediction
_UNIT_VARIANCE = Prior(1, 0, 1, 0, 0)  # as each part of a link has its own


class Level(ABC):
    """One level's part of the chain. Its covariance is that of all the levels so far.

    Attributes:
        levels: By number, the part of the chain that models each.
        lacking: (D,) the inputs that its runs never vary, as when a simpler model has no such input.
    """

    levels: dict[int, "Level"]
    root: "Root"
    held_out: HeldOut
    noise: float
    spread: float
    state: Any

    def __init__(self, data: Data) -> None:
        self._X, region = data.X, region_of(data)
        self.lacking = (data.X[:1] == data.X).all(0) & (region[:1] != region).any(0) & (len(data.X) > 2)
        self._lacks_any = bool(self.lacking.any())

    def as_run(self, Z: Tensor) -> Tensor:
        """The points with those inputs as the runs have them. A finer level rests on this level only there."""
        return self._with_lacking_held(Z) if self._lacks_any else Z

    @shared
    def _with_lacking_held(self, Z: Tensor) -> Tensor:
        return torch.where(self.lacking, self._X[0], Z)

    @abstractmethod
    def mean(self, Z: Tensor) -> Tensor: ...

    @abstractmethod
    def variance(self, Z: Tensor) -> Tensor: ...

    @abstractmethod
    def covariance_with(self, Z: Tensor, L: Tensor) -> Covariance: ...


class Root(Level):
    """The cheapest level that has runs, or a finer one as if there were no other."""

    def __init__(self, level: int, data: Data, surrogate: Surrogate) -> None:
        super().__init__(data)
        self.levels, self.root = {level: self}, self
        self.posterior = posterior = fit_scalar(surrogate, data)
        region = self.as_run(region_of(data))  # one factor for all of it, so that φ is smooth
        self._size = 1.0 if posterior._calibrated else posterior.variance_scale(region).mean().item()
        self.state, self.noise, self.spread = posterior.state, posterior.noise, data.y.std(correction=0).item() or 1.0
        self.held_out = HeldOut(data.y - posterior.calibrator.residuals, posterior.calibrator.expected)
        relevance = (1 / posterior.lengthscales).masked_fill(self.lacking, 0)
        self.relevance = (relevance / relevance.square().mean().sqrt().clamp_min(1e-30)).masked_fill(self.lacking, 1)
        self.shifted: list[int] = relevance.argsort(descending=True)[:_SHIFTED].tolist()
        self._steps = _STEP * torch.ones_like(relevance).diag()[self.shifted, None]

    @shared
    def mean(self, Z: Tensor) -> Tensor:
        return self.posterior.mean(Z)

    @shared
    def slopes(self, Z: Tensor) -> Tensor:
        """(m, s) along the most relevant inputs. They stand for those of every level, which would cost more."""
        moved = self.posterior.mean((Z + self._steps).flatten(0, 1)).view(len(self._steps), -1)
        return (moved - self.mean(Z)).T / (_STEP * self.spread)

    def variance(self, Z: Tensor) -> Tensor:
        return self._size * self.posterior.variance(Z)

    def covariance_with(self, Z: Tensor, L: Tensor) -> Covariance:
        prepared = self.posterior.covariance_with(Z)
        return lambda B, _: self._size * prepared(B)


class _State(msgspec.Struct):
    link: Any = None
    alone: Any = None


class Linked(Level):
    """A `level` on top of the chain `below`: a blend of its `Link` to a cheaper one, and of its own runs `alone`.

    The cheaper level's error is φᵀw + r, where w is its part at this level's runs, which the link sees. The rest, r,
    is inherited with the link's typical slope in μ as the gain.
    """

    def __init__(self, level: int, data: Data, surrogate: Surrogate, below: Level) -> None:
        super().__init__(data)
        self._level, self._below, self.levels, self.root = level, below, below.levels | {level: self}, below.root
        warm, region, n = decoded(data.warm, _State) or _State(), region_of(data)[:256], len(data.y)
        self._parent_level = _best_parent(data, below, level)
        self._parent = below.levels[self._parent_level]
        means = self._parent_mean(region)
        self._standardise = Standardisation(means.mean().item(), max(means.std().item(), 0.1 * self._parent.spread))
        anchors = self._at_parent(data.X[:_ANCHORS] if n else region[:1])
        self._to_anchors = below.covariance_with(*anchors)
        C = self._to_anchors(*anchors)
        self._factor = Whole(C[None], 1e-6 * C.diagonal().abs()[None] + 1e-9 * self._parent.spread**2)
        self._identity = float(n < _FITTED_FROM)  # until a slope can be measured, it is taken to be one
        self._link = link = self._fitted_link(replace(data, warm=warm.link))
        points = self._points(region)
        step = 0.05 * (torch.arange(points.shape[1], device=points.device) == region.shape[1])
        slopes = (link.mean(points + step) - link.mean(points - step)) / (0.1 * self._standardise.spread)
        self._gain = (slopes + self._identity).square().mean().sqrt().item()
        residuals, variances = link.calibrator.residuals[:n], link.calibrator.expected[:n]
        self.held_out, self.noise = HeldOut(data.y - residuals, variances), link.noise * bool(n)
        self._widening = float(stdtrit(max(n - 2, 3), 0.975) / ndtri(0.975))  # a size from so few has Student's limits
        self._alone: Root | None = None
        self._weight, alone = 1.0, None
        if n >= _ALONE_FROM:
            self._blend(alone := Root(level, replace(data, warm=warm.alone), surrogate), data.y, region)
        self.state = encoded(_State(link.state, alone and alone.state))

    def _fitted_link(self, data: Data) -> Posterior:
        if not len(data.y):  # a vague run, which says that the levels agree
            X = region_of(data)[:1]
            data = Data(X, self._parent_mean(X), X.new_full((1,), self._standardise.spread**2 / 4), region=data.region)
        y = data.y - self._identity * self._parent_mean(data.X)
        self.spread = (0 if self._identity else y.std().item()) or self._standardise.spread
        linked = replace(data, X=self._points(data.X), y=y, region=region_of(data), gradient=None)
        standard = (units := Standardisation(y.mean().item(), self.spread)).of(linked)
        kernel = Link(self.root.relevance.cpu().numpy(), self.root.shifted)
        spec = Spec(kernel, standard, variance=_UNIT_VARIANCE, by_likelihood=True)
        if self._identity or not standard.y.any():
            theta = spec.priors.step("sizes", 1)
            if standard.scatter is not None and standard.scatter.any():
                pooled = standard.scatter.sum() / (Noise(standard).counts - 1).sum()
                theta = theta + theta.new_tensor(spec.priors.at({"nugget": pooled.log().item()}))
            return Transformed(condition(spec, theta[None], standard), linked, units)
        return Transformed(fit_sampled(spec, standard, "wide").posterior, linked, units)

    def _blend(self, alone: Root, y: Tensor, region: Tensor) -> None:
        """The weights are inverse to two mean squared errors: as each model expects it, and as its held-out runs show.

        Neither will do alone: a model may be wrong about itself, and the runs are made where the link is least sure.
        """
        expected = torch.stack([self._linked_variance(region).mean(), alone.variance(region).mean()])
        shown = torch.stack([(y - each.held_out.mean).square().mean() for each in (self, alone)])
        weight = (expected * shown + 1e-60).log().neg().softmax(0)[0].item()
        if weight < 1 - _SLIGHT:
            self._alone, self._weight = alone, weight
            self.held_out = HeldOut(*torch.stack(alone.held_out).lerp(torch.stack(self.held_out), weight))
            self.noise = weight * self.noise + (1 - weight) * alone.noise

    def _at_parent(self, Z: Tensor) -> tuple[Tensor, Tensor]:
        return self._parent.as_run(Z), Z.new_full((len(Z),), self._parent_level, dtype=torch.long)

    def _parent_mean(self, Z: Tensor) -> Tensor:
        return self._parent.mean(self._parent.as_run(Z))

    def _loadings(self, Z: Tensor, L: Tensor) -> Tensor:
        """(m, a) φ of points at the levels below."""
        return self._factor.whiten(self._to_anchors(Z, L)[None])[0].T

    @shared
    def _points(self, Z: Tensor) -> Tensor:
        """As the link takes them."""
        mu, loadings = self._standardise.transform(self._parent_mean(Z))[0], self._loadings(*self._at_parent(Z))
        return torch.cat(
            [Z, mu[:, None], self.root.slopes(self.root.as_run(Z)), loadings / self._standardise.spread], 1
        )

    @shared
    def mean(self, Z: Tensor) -> Tensor:
        linked = self._link.mean(self._points(Z)) + self._identity * self._parent_mean(Z)
        return linked if self._alone is None else self._alone.mean(Z).lerp(linked, self._weight)

    def _linked_variance(self, Z: Tensor) -> Tensor:
        points = self._points(Z)
        seen = (self._standardise.spread * points[:, -self._factor.L.shape[1] :]).square().sum(1)
        return self._link.variance(points) + self._gain**2 * (
            self._parent.variance(self._parent.as_run(Z)) - seen
        ).clamp_min(0)

    @property
    def _shares(self) -> tuple[float, float]:
        """Of the two standard deviations. Their errors are alike, so two equal models are no surer than one."""
        size = (self._weight**2 + (1 - self._weight) ** 2) ** 0.5 / self._widening
        return self._weight / size, (1 - self._weight) / size

    def variance(self, Z: Tensor) -> Tensor:
        linked = self._shares[0] ** 2 * self._linked_variance(Z)
        return linked if self._alone is None else linked + self._shares[1] ** 2 * self._alone.variance(Z)

    def _lowered(self, Z: Tensor, L: Tensor) -> tuple[Tensor, Tensor]:
        """The points and levels below that these rest on."""
        here, moved = L.eq(self._level), self._parent.as_run(Z)
        return Z if moved is Z else torch.where(here[:, None], moved, Z), L.masked_fill(here, self._parent_level)

    def covariance_with(self, Z: Tensor, L: Tensor) -> Covariance:
        share, alone_share = self._shares
        inherited = self._below.covariance_with(*self._lowered(Z, L))
        linked = self._link.covariance_with(self._points(Z))
        alone = self._alone.covariance_with(Z, L) if self._alone else None

        def parts(B: Tensor, levels: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            """(m, 1) which are of this level, and the gain; and (2, m, a) φ times that, and φ at the levels below."""
            here, loadings = levels.eq(self._level)[:, None].to(B), self._loadings(*self._lowered(B, levels))
            gain = 1 + (share * self._gain - 1) * here
            return here, gain, torch.stack([gain * loadings, (1 - here) * loadings])

        here, gain, (inherited_part, lower_part) = parts(Z, L)
        left = torch.cat([-inherited_part, lower_part], 1)

        def covariance(B: Tensor, levels: Tensor) -> Tensor:
            other_here, other_gain, right = parts(B, levels)
            within = share**2 * linked(self._points(B))
            if alone is not None:
                within = within.add(alone(B, levels), alpha=alone_share**2)
            across = inherited(*self._lowered(B, levels)) * (gain * other_gain.T)
            return across.addcmul(within, here * other_here.T).addmm(left, right.mT.flatten(0, 1))

        return covariance


def _best_parent(data: Data, below: Level, level: int) -> int:
    """The nearest cheaper level, unless a straight line in another leaves under half as much of the results."""
    cheaper = sorted((other for other in below.levels if other < level), reverse=True)
    if len(cheaper) < 2 or len(data.y) <= _FITTED_FROM:
        return cheaper[0] if cheaper else max(below.levels)
    means = [below.levels[other].mean(below.levels[other].as_run(data.X)) for other in cheaper]
    left = 1 - torch.stack([data.y, *means]).corrcoef()[0, 1:].nan_to_num().square()
    left[0] /= 4
    return cheaper[int(left.argmin())]

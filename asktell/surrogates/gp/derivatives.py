"""Gradient-enhanced kriging (Morris, Mitchell and Ylvisaker 1993): derivatives as further rows of a GP's system.

Each part of a kernel is a function ψ of s = |z − z′|². With v = ∂z/∂x along an axis, and Δ = z − z′ (Rasmussen and
Williams 2006, section 9.4):

    Cov(f, ∂f′) = −2 ψ′ v′·Δ,        Cov(∂f, ∂f′) = −2 ψ′ v·v′ − 4 ψ″ (v·Δ) (v′·Δ)

A derivative d along axis j has an error of variance σ² eⱼ (floor · mean(dⱼ²) + share · d²).
"""

from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np
import torch
from torch import Tensor

from asktell.surrogates.core.compute import blocks, squared_distances_to
from asktell.surrogates.core.data import Data
from asktell.surrogates.gp.effort import MOST_SOLVED
from asktell.surrogates.gp.factor import Factor, Whole
from asktell.surrogates.gp.model import ABSENT, Model, Options
from asktell.surrogates.gp.observed import Observed, marked_first
from asktell.surrogates.gp.priors import Prior, Values
from asktell.surrogates.gp.solve import Groups
from asktell.surrogates.gp.spec import Spec

_IDLE = 1e-12  # of the greatest mean square. Derivatives that are all zero would count as evidence of a small σ²
_SLIGHT = 0.01**2  # of the gradients' mean square
_FEWEST_AXES = 4  # that a step sees


def usable_derivatives(data: Data) -> tuple[Tensor, Tensor]:
    """The (a,) axes along which a fit takes derivatives, and (n, a) those of as many runs as it has room for."""
    if data.gradient is None:
        return data.y[:0].long(), data.X[:, :0]
    squares = data.gradient.square().nanmean(0).nan_to_num()
    axes = (squares > _IDLE * squares.max()).nonzero()[:, 0]
    gradient = data.gradient[:, axes]
    beyond = gradient.isfinite().any(1).cumsum(0) * len(axes) > MOST_SOLVED - len(data.y)
    return axes, gradient.masked_fill(beyond[:, None], torch.nan)


def relevance_of(data: Data) -> np.ndarray:
    """(D,) the size of the derivatives along each input, over that on a plane of variance one; one where unknown."""
    assert data.gradient is not None
    squares = data.gradient.square().nanmean(0)
    ratios = (squares.clamp_min(_SLIGHT * squares.nanmean()) * len(squares) / 12).nan_to_num(1).sqrt()
    runs = data.gradient.isfinite().sum(0).clamp_min(1)
    return (ratios ** ((runs - 1) / (runs + 1))).cpu().numpy()  # one run may be at a flat place


class GradientSpec(Spec):
    """For data with `usable_derivatives`, a constant trend, and a kernel with radial `parts`."""

    def _further_priors(self, data: Data) -> dict[str, Prior]:
        errors = Prior(2, -13, 4.5, -30, 8, start=1.7)
        return {"derivative errors": errors, "errors by axis": Prior(data.X.shape[1], 0, 1, -10, 25)}

    def observe(self, data: Data) -> Observed:
        axes, gradient = usable_derivatives(data)
        typical = gradient.square().nanmean(0).nan_to_num()
        return super().observe(data)._replace(gradient=gradient[None], axes=axes[None], typical=typical[None])

    def thinned(self, observed: Observed, size: int, streams: list[np.random.Generator]) -> Observed:
        """Some axes at every run, or a few at some runs: the same derivative elsewhere shows how fast it changes."""
        (_, n, width), room = observed.gradient.shape, max(size - observed.y.shape[1], size // 2)
        if (derivatives := observed.size - n) <= room:
            return observed
        count = max(width * room // derivatives, min(width, _FEWEST_AXES))
        by_run, by_axis = observed.y.new_tensor(np.stack([rng.random(n + width) for rng in streams])).split(
            [n, width], 1
        )
        axes = by_axis.argsort(1)[:, :count]
        gradient = observed.gradient.gather(2, axes[:, None].expand(-1, n, -1))
        places = (by_run - observed.counted * gradient.isfinite().any(2)).argsort(1).argsort(1)
        gradient = gradient.masked_fill((places >= room // count)[..., None], torch.nan)
        return observed._replace(
            gradient=gradient, axes=observed.axes.gather(1, axes), typical=observed.typical.gather(1, axes)
        )

    def at(self, theta: Tensor, observed: Observed) -> "GradientModel":
        return GradientModel(self, self.priors.values(theta), observed)


class GradientModel(Model):
    """After the n results come the a derivatives of each of the m runs that have any.

    Attributes:
        runs: (batch, m) their rows.
    """

    def __init__(self, spec: Options, values: Values, observed: Observed) -> None:
        super().__init__(spec, values, observed)
        batch, known = len(self.Z), observed.gradient.isfinite() & (observed.counted[..., None] > 0)
        self.warped_counts = self.warped_counts + known.sum(2)
        self.runs = marked_first(known.any(2)).expand(batch, -1)

        def of_runs(part: Tensor) -> Tensor:
            return part.expand(batch, -1, -1).gather(1, self.runs[..., None].expand(-1, -1, part.shape[2]))

        known, slope, axes = of_runs(known), of_runs(self.slope[..., None]), observed.axes.expand(batch, -1)
        derivatives = of_runs(observed.gradient.nan_to_num())
        floor, share = values["derivative errors"].exp().split(1, -1)
        by_axis = values["errors by axis"].gather(2, axes[:, None]).exp()
        errors = by_axis * (floor * observed.typical[:, None] + share * derivatives.square())
        self._errors, self._known = errors, known
        at, tangents = of_runs(self.Z), self.kernel.slopes(of_runs(observed.X), axes)
        self._parts = [(part, at * part.scale, tangents * part.scale[:, None]) for part in self.kernel.parts()]
        prior = sum(-2 * part.profile.slope_at_zero * part.variance * V.square().sum(-1) for part, _, V in self._parts)
        errors = (errors / slope.square() + spec.least_nugget * prior).masked_fill(~known, ABSENT)
        self.diagonal = torch.cat([self.diagonal, errors.flatten(1)], 1)
        self.counted = torch.cat([self.counted.expand(batch, -1), known.flatten(1).to(errors)], 1)
        self.h = torch.cat([self.h, (derivatives / slope).flatten(1)[..., None]], 1)
        self.F = torch.nn.functional.pad(self.F, (0, 0, 0, errors[0].numel()))

    def _to_derivatives(self, Z: Tensor) -> Tensor:
        """(batch, k, m a) from the values at k points with these features."""
        terms = []
        for part, B, V in self._parts:
            A = Z * part.scale
            along = (A @ V.flatten(1, 2).mT).unflatten(2, V.shape[1:3]) - (V * B[:, :, None]).sum(-1)[:, None]
            first = part.profile.derivatives(squared_distances_to(B)(A))[0]
            terms.append(along * (-2 * part.variance * first)[..., None])
        return sum(terms[1:], terms[0]).flatten(2)

    def gram(self) -> Tensor:
        terms = []
        for part, B, V in self._parts:
            first, second = part.profile.derivatives(squared_distances_to(B)(B))
            along = (V.flatten(1, 2) @ B.mT).unflatten(1, V.shape[1:3]) - (V * B[:, :, None]).sum(-1, True)
            terms += [V, along, -2 * part.variance * first, 4 * part.variance * second]
        return _Gram.apply(super().gram(), self._to_derivatives(self.Z), *terms)

    def to_observations(self) -> Callable[[Tensor], Tensor]:
        to_results = super().to_observations()
        return lambda Z: torch.cat([to_results(Z), self._to_derivatives(Z)], -1)

    def factor(self, jitter: Tensor) -> Factor:
        K = self.gram()
        return Whole(K, self.diagonal + jitter * K.diagonal(0, -2, -1))

    def whole_runs(self, groups: Groups) -> Groups:
        n, runs = self.Z.shape[1], self.runs[0].cpu().numpy()
        run_of = np.where(self.counted[0, n:].cpu().numpy() > 0, runs.repeat((self.h.shape[1] - n) // len(runs)), -1)
        alone = np.setdiff1d(runs, np.concatenate([runs[:0], *(rows[tested] for rows, tested in groups)]))
        widened = []
        for rows, tested in [*groups, *((run[None], np.ones(1, bool)) for run in alone)]:
            more = n + np.flatnonzero(np.isin(run_of, rows))
            widened.append((np.append(rows, more), np.append(tested, np.zeros(len(more), bool))))
        return widened

    def derivative_errors(self, amplitudes: Tensor, weights: Tensor) -> Tensor:
        squares = (weights @ (amplitudes * (self._errors * self._known).sum(1) / self._known.sum(1)).log()).exp()
        # An input that hardly matters may have derivatives that are all error, and no harm done.
        sizes = self.observed.typical[0].clamp_min(_SLIGHT * self.observed.typical.sum())
        errors = squares.new_full(self.observed.X.shape[2:], torch.nan)
        return errors.index_copy(0, self.observed.axes[0], (squares / sizes).sqrt())


class _Gram(torch.autograd.Function):
    """K from its (batch, n, n) and (batch, n, m a) blocks, and four `terms` for each part of the kernel.

    They are the (batch, m, a, F) v, the (batch, m, a, m) uᵢⱼ = vᵢ·(zⱼ − zᵢ), and the (batch, m, m) p and q in

        Cov(∂fᵢ, ∂fⱼ) = Σ pᵢⱼ vᵢ·vⱼ + qᵢⱼ uᵢⱼ uⱼᵢ

    The gradient is for a symmetric G = ∂L/∂K. Autograd's own takes twice as long, mostly in copies.
    """

    @staticmethod
    def forward(context: Any, among_results: Tensor, cross: Tensor, *terms: Tensor) -> Tensor:
        (batch, n, count), shape = cross.shape, terms[0].shape[1:3]
        context.parts = [[term.detach() for term in terms[k : k + 4]] for k in range(0, len(terms), 4)]
        K = cross.new_zeros(batch, n + count, n + count)
        K[:, :n, :n], K[:, :n, n:], K[:, n:, :n] = among_results, cross, cross.mT
        among = K[:, n:, n:].unflatten(2, shape).unflatten(1, shape)
        for (V, u, p, q), runs in product(context.parts, blocks(shape[0], batch * shape[1] * count)):
            products = V[:, runs].flatten(1, 2) @ V.flatten(1, 2).mT
            among[:, runs].addcmul_(products.view(among[:, runs].shape), p[:, runs, None, :, None])
            among[:, runs].addcmul_((u[:, runs] * q[:, runs, None])[..., None], _reversed(u[..., runs]))
        return K

    @staticmethod
    def backward(context: Any, *by_K: Tensor) -> tuple[Tensor, ...]:
        shape = context.parts[0][0].shape[1:3]
        n, gradients = by_K[0].shape[1] - shape.numel(), []
        G = by_K[0][:, n:, n:].unflatten(2, shape).unflatten(1, shape)
        work = G.new_empty(G.shape)
        square = work.flatten(3).flatten(1, 2)
        for V, u, p, q in context.parts:
            torch.bmm(V.flatten(1, 2), V.flatten(1, 2).mT, out=square)
            by_p = work.mul_(G).sum(2).sum(-1)
            by_u = torch.mul(G, _reversed(u), out=work).sum(-1)
            torch.mul(G, p[:, :, None, :, None], out=work)
            by_V = (square @ V.flatten(1, 2)).view(V.shape)
            gradients += [2 * by_V, 2 * by_u * q[:, :, None], by_p, (by_u * u).sum(2)]
        return by_K[0][:, :n, :n], 2 * by_K[0][:, :n, n:], *gradients


def _reversed(u: Tensor) -> Tensor:
    """(batch, i, 1, j, a) uⱼᵢ."""
    return u.permute(0, 3, 1, 2).contiguous()[:, :, None]

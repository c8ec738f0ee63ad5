"""A GP fitted across given surfaces, and how well they explain the runs."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

from torch import Tensor

from asktell.surrogates.core.data import Data
from asktell.surrogates.core.layout import region_of, shortest_lengths
from asktell.surrogates.discontinuities.cuts import Cut
from asktell.surrogates.discontinuities.kernels import Sided
from asktell.surrogates.discontinuities.sided import SidedPosterior, Surface, with_sides
from asktell.surrogates.gp.energy import log_likelihood
from asktell.surrogates.gp.fitting import find_mode
from asktell.surrogates.gp.kernels import Stationary
from asktell.surrogates.gp.posterior import GPPosterior
from asktell.surrogates.gp.spec import FLAT_NUGGET, Spec

_EXACT = 8.0  # log evidence for each run, past which two fits differ only in how far their searches went


class SidedFit:
    """The likeliest Matérn 5/2 GP across `surfaces`, searched from `warm` if that suits it."""

    def __init__(self, data: Data, surfaces: Sequence[Surface], warm: Any = None) -> None:
        self.data, self.surfaces, self._points = data, list(surfaces), sided_data(data, surfaces, warm)
        self.spec = sided_spec(data, len(surfaces))
        self.theta, self.state = find_mode(self.spec, self._points, second_start=False)

    def evidence(self, without: Sequence[int] = ()) -> float:
        return evidence(self.spec, self.theta, self.data, self.surfaces, without)

    @cached_property
    def log_probability(self) -> float:
        """Of the results, and of the runs' sides."""
        width = self.data.X.shape[1]
        sides = (math.log(each.width / width) if isinstance(each, Cut) else each.evidence for each in self.surfaces)
        return min(self.evidence(), _EXACT * len(self.data.y)) + sum(sides)

    def posterior(self) -> SidedPosterior:
        return SidedPosterior(self.data, self.surfaces, GPPosterior(self.spec, self.theta, self._points))


def sided_data(data: Data, surfaces: Sequence[Surface], warm: Any) -> Data:
    return replace(data, X=with_sides(data.X, surfaces), region=region_of(data), warm=warm)


def sided_spec(data: Data, surfaces: int) -> Spec:
    return Spec(Sided(Stationary("matern52", shortest_lengths(data)), surfaces), data, nugget=FLAT_NUGGET)


def evidence(spec: Spec, theta: Tensor, data: Data, surfaces: Sequence[Surface], without: Sequence[int] = ()) -> float:
    """The log restricted likelihood at `theta`, with every run on one side of the surfaces `without`."""
    points = with_sides(data.X, surfaces)
    for k in without:
        points[:, data.X.shape[1] + k :: len(surfaces)] = 0
    return log_likelihood(spec, spec.at(theta, spec.observe(replace(data, X=points)))).item()


def search_penalty(data: Data) -> float:
    """What choosing the place of one surface can gain by chance, in log evidence."""
    return math.log(data.X.numel())

"""Inputs that are independent, in spite of any constraints or correlations, and the distribution of each."""

from __future__ import annotations  # or naming np.random.Generator would import numpy.random

import numpy as np

from asktell.space.constraints import Linear
from asktell.space.region import Region

_CELLS = 2**16  # of equal probability, into which an input is cut to find its feasible values


class Marginals:
    """For a region that is a product of a set for each input. `V` are feasible points, or None without constraints."""

    def __init__(self, region: Region, V: np.ndarray | None, rng: np.random.Generator) -> None:
        self._region, self._box = region, Region(region.inputs, region.linear)
        self._cells: dict[int, np.ndarray] = {}  # the feasible ones, of each input that the constraints narrow
        if V is not None:
            self._anchor, free = V[0], self._box.from_cube(rng.random(V.shape))
            middles = (np.arange(_CELLS) + 0.5) / _CELLS
            for j in range(V.shape[1]):
                if not _feasible_with(region, V, j, free[:, j]).all():
                    self._cells[j] = np.flatnonzero(_feasible_with(region, V[:1], j, self._quantiles(j, middles)))

    def narrows(self, j: int) -> bool:
        """Whether the constraints rule out some values of input `j`."""
        return j in self._cells

    def from_cube(self, C: np.ndarray) -> np.ndarray:
        """X spread over the feasible region, from C uniform in the (n, d) unit cube."""
        V = self._box.from_cube(C)
        for j, cells in self._cells.items():
            if len(cells):
                places = C[:, j] * len(cells)
                whole = places.astype(int).clip(max=len(cells) - 1)
                V[:, j] = self._quantiles(j, (cells[whole] + places - whole) / _CELLS)
            else:  # an equality holds it
                V[:, j] = self._anchor[j]
        return self._region.decode(V)

    def _quantiles(self, j: int, shares: np.ndarray) -> np.ndarray:
        return Region(self._region.inputs[j : j + 1], Linear.from_json([], 1)).from_cube(shares[:, None])[:, 0]


def ties_of(region: Region, V: np.ndarray | None, rng: np.random.Generator) -> np.ndarray:
    """(d,) labels, equal for inputs that depend on each other.

    Constraints tie an input if the points `V` do not stay feasible when they swap it. Nothing says which others a
    function ties it to, so it goes with all such inputs.
    """
    d, links = len(region.inputs), list[np.ndarray]()
    if region.copula is not None:
        varies = np.array([item.levels != 1 for item in region.inputs])
        links += list((np.abs(region.copula @ region.copula.T) > 1e-12)[varies] & varies)
    if V is not None:
        bound = np.array([not _feasible_with(region, V, j, rng.permutation(x)).all() for j, x in enumerate(V.T)])
        links += [bound] if region.predicates else list((region.linear.A != 0) & bound)
    labels = np.arange(d)
    for linked in links:
        labels[np.isin(labels, labels[linked])] = labels[linked].min(initial=d)
    return labels


def _feasible_with(region: Region, V: np.ndarray, j: int, values: np.ndarray) -> np.ndarray:
    return region.feasible(np.where(np.arange(V.shape[1]) == j, values[:, None], V))

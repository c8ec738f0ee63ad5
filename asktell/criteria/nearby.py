"""Candidates near promising runs, where an even sample is too coarse."""

import numpy as np
from torch import Tensor

from asktell.criteria.base import Context

_COUNT = 1024


def variations(ranked: Tensor, context: Context) -> Tensor:
    """Copies of the (n, D) points `ranked`, best first, with some inputs changed: drawn afresh, or nudged.

    Fresh values find what an additive response offers along each axis; nudges of all sizes resolve a narrow feature.
    """
    space, rng = context.space, np.random.default_rng([context.seed, 1])
    chance = 1 / np.arange(1, len(ranked) + 1) ** 1.5
    points = ranked.cpu().numpy()[rng.choice(len(ranked), _COUNT, p=chance / chance.sum())]

    fresh = space.to_unit(space.from_cube(rng.random((_COUNT, space.dimension))))
    reach = 10 ** rng.uniform(-2.7, -0.7, (_COUNT, 1))
    nudged = points + reach * rng.standard_normal(points.shape) * space.ordered
    afresh = rng.random((_COUNT, 1)) < 0.5

    share = np.where(afresh, 0.5 / space.dimension, rng.random((_COUNT, 1)))
    changed = rng.random((_COUNT, space.dimension)) < share
    changed[np.arange(_COUNT), rng.integers(space.dimension, size=_COUNT)] = True
    return ranked.new_tensor(np.where(changed[:, space.owner], np.where(afresh, fresh, nudged), points))

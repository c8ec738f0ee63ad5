"""The groups of inputs among which the variance is shared out, and samples in which they can be swapped."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from asktell.errors import InputError
from asktell.space import Space

_MOST_WALKED = 2048  # points of a region with little room; a limit on time


class Groups(NamedTuple):
    """Their `names`, the (g, d) inputs that are their `members`, and (g,) which are `independent` of all the others."""

    names: tuple[str, ...]
    members: np.ndarray
    independent: np.ndarray


def groups_of(space: Space, given: Any) -> Groups:
    """Those `given`, then the other inputs. Tied ones go together, unless `given` is empty or they are all tied."""
    stated = {} if given is None else given
    if not isinstance(stated, Mapping) or not all(isinstance(name, str) and name for name in stated):
        raise InputError(f"groups must be a dict such as {{'shape': ['width', 'height']}}, not {given!r:.60}.")
    inputs = [name for j, name in enumerate(space.names) if j != space.level_input]
    groups, ties = dict[str, list[str]](), dict(zip(space.names, space.sampler.ties.tolist(), strict=True))
    for label, names in stated.items():
        groups[label] = list(names) if np.iterable(names) and not isinstance(names, str) else [names]
        if not groups[label] or not all(name in inputs for name in groups[label]):
            raise InputError(f"The group {label} must list some of {', '.join(inputs):.500}, not {names!r:.60}.")
    named = [name for names in groups.values() for name in names]
    if twice := [name for name in named if named.count(name) > 1]:
        raise InputError(f"{twice[0]} is in the groups twice. An input can be in one.")
    for name in (name for name in inputs if name not in named):
        tied = [other for other in inputs if ties[other] == ties[name]]
        apart = given == {} or len(tied) == len(inputs) or set(tied) & set(named)
        own = [name] if apart else tied
        if groups.setdefault(" + ".join(own), own) != own:
            raise InputError(f"The group {name} has the name of an input that is not in it. Rename the group.")
    members = np.array([[name in names for name in space.names] for names in groups.values()])
    return Groups(tuple(groups), members, are_independent(space, members))


def are_independent(space: Space, members: np.ndarray) -> np.ndarray:
    """(g,) which of the groups with these (g, d) `members` are tied to no input outside them."""
    ties = space.sampler.ties
    return np.array([not np.isin(ties[row], ties[~row]).any() for row in members])


def points_from(cube: np.ndarray, space: Space, rng: np.random.Generator) -> np.ndarray:
    """A feasible point for each row of the (n, d) `cube`, which follows from that row where the constraints allow."""
    if marginals := space.sampler.marginals:
        return marginals.from_cube(cube)
    X = space.from_cube(cube)
    if count := int((refused := ~space.feasible(X)).sum()):
        others = space.draw(count if space.sampler.roomy else min(count, _MOST_WALKED), rng)
        X[refused] = others[rng.permutation(count) % len(others)]
    return X

"""What is fixed when a study starts: the Designer's arguments, checked."""

import dataclasses
import math
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral, Real
from typing import Any

import numpy as np

from asktell.errors import InputError
from asktell.space import Design, LatinHypercube, SlicedFactorial, Sobol, Space, as_space
from asktell.study import recipes

DESIGNS: dict[str, Any] = {"latin_hypercube": LatinHypercube, "sobol": Sobol, "sliced_factorial": SlicedFactorial}

_POOL_AS_REGION = 200  # rows
_REFERENCE = 256  # points


@dataclass(frozen=True, eq=False)
class Settings:
    space: Space
    criterion: Any  # a name, a Recipe, the user's object or MissingCode; the Designer resolves it
    surrogate: Any
    initial: Design
    candidates: np.ndarray | Design | None  # a table, or a design that is a growing pool
    outputs: tuple[str, ...] | None
    weights: np.ndarray  # (k,)
    noise: tuple[float | None, ...]  # by output; None is "auto"
    seed: int
    given: frozenset[str] = frozenset()  # the arguments that were not left at their defaults

    @classmethod
    def parse(
        cls,
        space: Any,
        *,
        criterion: Any = "auto",
        surrogate: Any = "auto",
        initial: Any = None,
        candidates: Any = None,
        outputs: Any = None,
        noise: Any = "auto",
        seed: Any = None,
    ) -> "Settings":
        space = as_space(space)
        names, weights = _outputs(outputs, space)
        automatic = {"criterion": criterion, "surrogate": surrogate, "noise": noise}
        optional = {"initial": initial, "candidates": candidates, "outputs": outputs, "seed": seed}
        given = {name for name, value in automatic.items() if not _is_auto(value)}
        given |= {name for name, value in optional.items() if value is not None}
        if isinstance(outputs, Mapping):
            given.add("weights")
        return cls(
            space,
            criterion,
            surrogate,
            _initial(initial, space),
            _candidates(candidates, space),
            names,
            weights,
            _noise(noise, names),
            int.from_bytes(os.urandom(4)) // 2 if seed is None else whole_number(seed, "seed"),
            frozenset(given),
        )

    @property
    def output_names(self) -> tuple[str, ...]:
        """The outputs' names; an unnamed output is "y", with underscores in front if an input has that name."""
        return self.outputs or (unused_name("y", self.space.names),)

    def output_index(self, output: str | None, where: str) -> int:
        """The column of the output called `output`, which may be None if there is only one."""
        names = self.output_names
        if len(names) == 1 and output in (None, *names):
            return 0
        if not self.outputs:
            raise InputError(f"This study has one unnamed output, not {output!r}. Leave the name out of {where}.")
        if output not in names:
            problem = "This study has several outputs" if output is None else f"There is no output {output!r}"
            raise InputError(f"{problem}. Name one of {', '.join(map(repr, names))} in {where}.")
        return names.index(output)

    @property
    def region(self) -> np.ndarray | None:
        """The feasible candidates, if they are many enough to say better than the box where the surrogate is used."""
        if not isinstance(self.candidates, np.ndarray) or len(self.candidates) < _POOL_AS_REGION:
            return None
        rows = self.candidates if self.space.missing else self.candidates[self.space.feasible(self.candidates)]
        return rows if len(rows) else None

    def sample(self, n: int, rng: np.random.Generator) -> np.ndarray:
        """Up to `n` points that stand for where the surrogate is used: the feasible space, or a large pool."""
        rows = self.region
        return self.space.sample(n, rng) if rows is None else rows[rng.permutation(len(rows))[:n]]

    @cached_property
    def reference(self) -> np.ndarray | None:
        """A `sample` that is the same every time; None if the constraints that it needs are missing."""
        if self.region is None and self.space.missing:
            return None
        return self.sample(_REFERENCE, np.random.default_rng([self.seed, 0, 3]))

    def to_json(self) -> dict[str, Any]:
        pool = self.candidates
        return {
            "space": self.space.to_json(),
            "outputs": self.outputs and list(self.outputs),
            "weights": self.weights.tolist(),
            "noise": list(self.noise),
            "criterion": recipes.to_json(self.criterion),
            "surrogate": recipes.to_json(self.surrogate),
            "initial": _design_to_json(self.initial),
            "seed": self.seed,
            "candidates": pool.tolist() if isinstance(pool, np.ndarray) else pool and _design_to_json(pool),
        }

    @classmethod
    def from_json(cls, stored: dict[str, Any], predicates: Any = None) -> "Settings":
        pool = stored["candidates"]
        settings = cls.parse(
            Space.from_json(stored["space"], predicates),
            criterion=recipes.from_json(stored["criterion"]),
            surrogate=recipes.from_json(stored["surrogate"]),
            initial=_design_from_json(stored["initial"]),
            candidates=_design_from_json(pool) if isinstance(pool, dict) else pool,
            outputs=stored["outputs"] and dict(zip(stored["outputs"], stored["weights"], strict=True)),
            noise=stored["noise"],
            seed=whole_number(stored["seed"], "seed"),
        )
        return dataclasses.replace(settings, given=frozenset())

    def resuming(self, stored: "Settings", where: object) -> "Settings":
        """The `stored` settings with the user's code from these, or an error that lists the arguments in conflict."""
        differences = stored.space.differences(self.space)
        old, new = stored.to_json(), self.to_json()
        if "outputs" not in self.given and len(set(self.noise)) == 1:
            new["noise"] = new["noise"][:1] * len(stored.noise)
        conflicts = [name for name in old if name in self.given and old[name] != new[name]]
        differences += [
            "the candidates differ" if name == "candidates" else f"{name} is {old[name]} there and {new[name]} here"
            for name in conflicts
        ]
        if differences:
            remedy = "Choose another path, or open that study as it is (in Python, with Designer.open)."
            if {"criterion", "surrogate"} & set(conflicts):
                remedy += " Designer.open also takes another criterion or surrogate."
            raise InputError(f"{where} holds a different study: {'; '.join(differences)}. {remedy}")
        code = {name: getattr(self, name) for name in ("criterion", "surrogate") if name in self.given}
        return dataclasses.replace(stored, space=self.space, **code)


def unused_name(name: str, taken: Iterable[str]) -> str:
    taken = {other.casefold() for other in taken}
    while name.casefold() in taken:
        name = "_" + name
    return name


def whole_number(value: Any, name: str) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 0:
        raise InputError(f"{name} must be a whole number, 0 or more, not {value!r}.")
    return int(value)


def _is_auto(value: Any) -> bool:
    return isinstance(value, str) and value == "auto"


def _is_size(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and 0 <= float(value) < math.inf


def _initial(initial: Any, space: Space) -> Design:
    if not isinstance(initial, Design):
        initial = LatinHypercube(None if initial is None else whole_number(initial, "initial, if it is not a design,"))
    return initial if initial.size is not None else dataclasses.replace(initial, size=max(5, 3 * space.dimension))


def _candidates(candidates: Any, space: Space) -> np.ndarray | Design | None:
    if candidates is None:
        return None
    if isinstance(candidates, Design):
        if not candidates.extensible:
            raise InputError(f"{type(candidates).__name__} cannot grow, so it cannot be candidates. Use Sobol().")
        return candidates
    X = space.parse(candidates)
    if len(X) == 0:
        raise InputError("candidates has no rows. Give at least one, or leave it out.")
    outside = np.flatnonzero(~space.inside(X))
    if len(outside):
        raise InputError(
            f"{len(outside)} of the candidates lie outside the bounds, the first at index {outside[0]}: "
            f"{space.as_dict(X[outside[0]])}. Widen the bounds, or leave those rows out."
        )
    X.flags.writeable = False
    return X


def _outputs(outputs: Any, space: Space) -> tuple[tuple[str, ...] | None, np.ndarray]:
    if outputs is None:
        return None, np.ones(1)
    names = tuple(outputs) if isinstance(outputs, Iterable) and not isinstance(outputs, str | set) else (outputs,)
    if not names or not all(isinstance(name, str) and name.strip() for name in names):
        raise InputError(f"outputs must be a name, a list of names or a dict from name to weight, not {outputs!r}.")
    for index, name in enumerate(names):
        if name in names[:index] or name in space.names:
            raise InputError(f"The name {name!r} is used twice. Give every input and output a name of its own.")
    weights = list(outputs.values()) if isinstance(outputs, Mapping) else [1.0] * len(names)
    if not all(map(_is_size, weights)) or not any(weights):
        raise InputError(f"The weights of outputs must be numbers, 0 or more and not all 0, not {outputs!r}.")
    return tuple(map(str, names)), np.array(weights, dtype=float)


def _noise(noise: Any, outputs: tuple[str, ...] | None) -> tuple[float | None, ...]:
    k = len(outputs or "y")
    if isinstance(noise, Mapping):
        if unknown := [name for name in noise if name not in (outputs or ())]:
            raise InputError(f"noise names {unknown}, but the outputs are {list(outputs or ())}.")
        levels: list[Any] = [noise.get(name) for name in outputs or "y"]
    else:
        noise = noise.tolist() if hasattr(noise, "tolist") else noise
        levels = list(noise) if isinstance(noise, list | tuple) else [noise] * k
    if len(levels) != k:
        raise InputError(
            f"noise has {len(levels)} values for {k} output(s). For one value per result, use tell(X, y, noise=...)."
        )
    if not all(level is None or _is_auto(level) or _is_size(level) for level in levels):
        raise InputError(f'noise must be "auto" or a standard deviation, 0 or more, not {noise!r}.')
    return tuple(float(level) if _is_size(level) else None for level in levels)


def _design_to_json(design: Design) -> dict[str, Any]:
    for name, kind in DESIGNS.items():
        if type(design) is kind:
            return {"design": name, **dataclasses.asdict(design)}
    raise InputError(f"{type(design).__name__} cannot be stored. Use LatinHypercube, Sobol or SlicedFactorial.")


def _design_from_json(stored: dict[str, Any]) -> Design:
    return DESIGNS[stored["design"]](**{name: value for name, value in stored.items() if name != "design"})

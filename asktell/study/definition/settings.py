"""What defines a study: the Designer's arguments, checked."""

import dataclasses
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np

from asktell.errors import InputError
from asktell.space import Design, LatinHypercube, SlicedFactorial, Sobol, Space, as_space
from asktell.space.choice import plain
from asktell.space.sampling import distinct
from asktell.study.definition import recipes
from asktell.study.definition.formula import Formula, in_order, sources_of
from asktell.study.definition.outputs import Field, Output, field_to_json, is_size, output_from_json, parse_outputs

DESIGNS: dict[str, Any] = {"latin_hypercube": LatinHypercube, "sobol": Sobol, "sliced_factorial": SlicedFactorial}

STOCHASTIC = "stochastic"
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
    kinds: tuple[Output, ...]
    noise: tuple[float | str | None, ...]  # by output; None is "auto"
    seed: int
    given: frozenset[str] = frozenset()  # the arguments that were not left at their defaults
    since: tuple[int, ...] = ()  # by output, the first id that was to give it; all 1, unless the study is `amended`
    amended: int = 0  # how many times
    formulas: Mapping[str, Formula] = dataclasses.field(default_factory=dict)  # which are not among the `outputs`
    order: tuple[str, ...] = ()  # of the outputs and the formulas together, if there are any of those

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
        order, declared = parse_outputs(outputs, space)
        by_name = dict(zip(order or (), declared, strict=False))
        in_order(by_name, space)
        formulas = {name: kind for name, kind in by_name.items() if isinstance(kind, Formula)}
        names = order and tuple(name for name in order if name not in formulas)
        kinds = tuple(kind for kind in declared if not isinstance(kind, Formula))
        automatic = {"criterion": criterion, "surrogate": surrogate, "noise": noise}
        optional = {"initial": initial, "candidates": candidates, "outputs": outputs, "seed": seed}
        given = {name for name, value in automatic.items() if not _is_auto(value)}
        given |= {name for name, value in optional.items() if value is not None}
        if isinstance(outputs, Mapping | Output):
            given.add("weights")
            stated = outputs.values() if isinstance(outputs, Mapping) else [outputs]
            given |= {"logs", "units", "fields"} if any(isinstance(kind, Output) for kind in stated) else set()
            given |= {"formulas"} if formulas else set()
        return cls(
            space,
            criterion,
            surrogate,
            _initial(initial, space),
            _candidates(candidates, space),
            names,
            kinds,
            _noise(noise, names),
            int.from_bytes(os.urandom(4)) // 2 if seed is None else whole_number(seed, "seed"),
            frozenset(given),
            (1,) * len(kinds),
            formulas=formulas,
            order=tuple(by_name) if formulas else (),
        )

    @cached_property
    def with_formulas(self) -> "Settings":
        """As questions and predictions see them: with the formulas among the outputs."""
        if not self.formulas:
            return self
        outputs = {name: (self.by_name | dict(self.formulas))[name] for name in self.order}
        noise, since = (dict(zip(self.output_names, each, strict=True)) for each in (self.noise, self.since))
        for name in self.formulas:
            random = any(noise.get(source) == STOCHASTIC for source in sources_of(name, outputs, self.space))
            noise[name], since[name] = STOCHASTIC if random else 0.0, 1
        by_output: dict[str, Any] = {"kinds": outputs, "noise": noise, "since": since}
        columns: dict[str, Any] = {field: tuple(map(each.get, self.order)) for field, each in by_output.items()}
        return dataclasses.replace(self, outputs=self.order, formulas={}, order=(), **columns)

    @cached_property
    def told(self) -> "Settings":
        """The reverse: with only the outputs that the simulator gives."""
        if not (formulas := {name: kind for name, kind in self.by_name.items() if isinstance(kind, Formula)}):
            return self
        kept = [name not in formulas for name in self.output_names]
        fields = "outputs", "kinds", "noise", "since"
        columns: dict[str, Any] = {field: tuple(compress(getattr(self, field), kept)) for field in fields}
        return dataclasses.replace(self, formulas=formulas, order=self.output_names, **columns)

    def at(self, given: Any, *, to_run: bool = False) -> "Settings":
        """With what is `given` in place of some inputs, for one call. Runs elsewhere count as after an amendment."""
        from asktell.space.given import Given

        space = Given(self.space, given, to_run=to_run)
        listed = not isinstance(self.candidates, np.ndarray) or space.allows(self.candidates).any()
        if to_run and not listed:
            raise InputError(f"None of the candidates is at {given!r:.200}. Give values that some of them have.")
        return dataclasses.replace(
            self, space=space, amended=self.amended + 1, candidates=self.candidates if listed else None
        )

    @property
    def by_name(self) -> dict[str, Output]:
        return dict(zip(self.output_names, self.kinds, strict=True))

    @property
    def output_names(self) -> tuple[str, ...]:
        """The outputs' names; an unnamed output is "y", with underscores in front if an input has that name."""
        return self.outputs or (unused_name("y", self.space.names),)

    @property
    def stochastic(self) -> tuple[bool, ...]:
        """By output, whether each run is a random draw."""
        return tuple(level == STOCHASTIC for level in self.noise)

    @property
    def declared_outputs(self) -> Any:
        """The outputs as the Designer takes them."""
        return self.by_name if self.outputs else self.kinds[0]

    @property
    def fields(self) -> dict[str, Field]:
        return {name: kind for name, kind in self.by_name.items() if isinstance(kind, Field)}

    def arranged(self, columns: Sequence[Any], axis: int = 1) -> Any:
        """An array for each output as users get them: the only one, numbers side by side, or else a dict by name."""
        if len(columns) == 1:
            return columns[0]
        return dict(zip(self.output_names, columns, strict=True)) if self.fields else np.stack(columns, axis)

    def output_indices(self, output: str | None, where: str) -> list[int]:
        """The column of `output`, or all of them if it is None."""
        return list(range(len(self.kinds))) if output is None else [self.output_index(output, where)]

    def number_index(self, output: str | None, where: str) -> int:
        """As `output_index`, for what only a number can serve."""
        if isinstance(kind := self.kinds[k := self.output_index(output, where)], Field):
            raise InputError(
                f"{self.output_names[k]} is {kind.noun}, and {where} needs one number. "
                "Make the number that you mean, such as its peak, an output too."
            )
        return k

    @property
    def weights(self) -> np.ndarray:
        return np.array([kind.weight for kind in self.kinds], dtype=float)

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
        rows = self.candidates[self.space.allows(self.candidates)]
        if self.space.fidelity:
            rows = self.space.region.decode(distinct(self.space.region.encode(self.space.at_levels(rows, [-1]))))
        return rows if len(rows) else None

    def keeping(self, candidates: Any) -> "Settings":
        """These settings with the candidates of earlier ones. Those now out of bounds stay, but are not asked."""
        if isinstance(candidates, np.ndarray | list):
            try:
                candidates = self.space.parse(candidates)
            except InputError as error:
                raise InputError(f"The candidates do not fit the new space. {error} Give new candidates.") from None
            if not self.space.inside(candidates).any():
                raise InputError("None of the candidates lies inside the new bounds. Give new candidates.")
            candidates.flags.writeable = False
        return dataclasses.replace(self, candidates=candidates)

    def sample(self, n: int, rng: np.random.Generator) -> np.ndarray:
        """Up to `n` points that stand for where the surrogate is used: the feasible space, or a large pool."""
        rows = self.region
        return self.space.draw(n, rng) if rows is None else rows[rng.permutation(len(rows))[:n]]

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
            "logs": [bool(kind.log) for kind in self.kinds],
            "units": [kind.unit for kind in self.kinds],
            "fields": [field_to_json(kind) for kind in self.kinds],
            "formulas": [
                {"name": name, "text": kind.text, "unit": kind.unit, "place": self.order.index(name)}
                for name, kind in self.formulas.items()
            ],
            "since": list(self.since),
            "amended": self.amended,
        }

    @classmethod
    def from_json(cls, stored: dict[str, Any], arrays: Path = Path()) -> "Settings":
        """`arrays` is the folder that holds the coordinates of fields."""
        pool, k = stored["candidates"], len(stored["weights"])
        columns = stored.get("logs", [False] * k), stored.get("units", [None] * k), stored["weights"]
        kinds = [
            output_from_json(field, arrays, log=log, unit=unit, weight=weight)
            for field, log, unit, weight in zip(stored.get("fields", [None] * k), *columns, strict=True)
        ]
        outputs = list(zip(stored["outputs"], kinds, strict=True)) if stored["outputs"] else []
        for entry in stored.get("formulas", ()):
            outputs.insert(entry["place"], (entry["name"], Formula(entry["text"], entry["unit"])))
        settings = cls.parse(
            Space.from_json(stored["space"]),
            criterion=recipes.from_json(stored["criterion"]),
            surrogate=recipes.from_json(stored["surrogate"]),
            initial=_design_from_json(stored["initial"]),
            outputs=dict(outputs) or kinds[0],
            noise=stored["noise"],
            seed=whole_number(stored["seed"], "seed"),
        )
        since = tuple(whole_number(id, "since") for id, _ in zip(stored.get("since", [1] * k), kinds, strict=True))
        settings = settings.keeping(_design_from_json(pool) if isinstance(pool, dict) else pool)
        amended = whole_number(stored.get("amended", 0), "amended")
        return dataclasses.replace(settings, given=frozenset(), since=since, amended=amended)

    def differences(self, stored: "Settings") -> list[str]:
        """How the arguments that were given for these settings conflict with the `stored` ones, a phrase for each."""
        old, new = stored.to_json(), self.to_json()
        if "outputs" not in self.given and len(set(self.noise)) == 1:
            new["noise"] = new["noise"][:1] * len(stored.noise)
        return stored.space.differences(self.space) + [
            f"the {name} differ"
            if name in ("candidates", "fields")
            else f"{name} is {old[name]} there and {new[name]} here"
            for name in old
            if name in self.given and old[name] != new[name]
        ]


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


def _initial(initial: Any, space: Space) -> Design:
    if not isinstance(initial, Design):
        initial = LatinHypercube(None if initial is None else whole_number(initial, "initial, if it is not a design,"))
    size = space.fidelity.first_runs(space.dimension - 1) if space.fidelity else max(5, 3 * space.dimension)
    return initial if initial.size is not None else dataclasses.replace(initial, size=size)


def _candidates(candidates: Any, space: Space) -> np.ndarray | Design | None:
    if candidates is None:
        return None
    if isinstance(candidates, Design):
        if not candidates.extensible:
            raise InputError(f"{type(candidates).__name__} cannot grow, so it cannot be candidates. Use Sobol().")
        return candidates
    X = space.parse_places(candidates, None)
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


def _noise(noise: Any, outputs: tuple[str, ...] | None) -> tuple[float | str | None, ...]:
    k = len(outputs or "y")
    if isinstance(noise, Mapping):
        if unknown := [name for name in noise if name not in (outputs or ())]:
            raise InputError(f"noise names {unknown}, but the outputs are {list(outputs or ())}.")
        levels: list[Any] = [noise.get(name) for name in outputs or "y"]
    else:
        noise = plain(noise)
        levels = list(noise) if isinstance(noise, list | tuple) else [noise] * k
    if len(levels) != k:
        raise InputError(
            f"noise has {len(levels)} values for {k} output(s). For one value per result, use tell(X, y, noise=...)."
        )
    if not all(
        level in ("auto", STOCHASTIC) if isinstance(level, str) else level is None or is_size(level) for level in levels
    ):
        raise InputError(f'noise must be "auto", "stochastic" or a standard deviation, 0 or more, not {noise!r}.')
    return tuple(float(level) if is_size(level) else STOCHASTIC if level == STOCHASTIC else None for level in levels)


def _design_to_json(design: Design) -> dict[str, Any]:
    for name, kind in DESIGNS.items():
        if type(design) is kind:
            return {"design": name, **dataclasses.asdict(design)}
    raise InputError(f"{type(design).__name__} cannot be stored. Use LatinHypercube, Sobol or SlicedFactorial.")


def _design_from_json(stored: dict[str, Any]) -> Design:
    return DESIGNS[stored["design"]](**{name: value for name, value in stored.items() if name != "design"})

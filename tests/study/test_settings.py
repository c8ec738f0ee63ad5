import numpy as np
import pytest

from asktell import Designer, InputError, LatinHypercube, Real, SlicedFactorial, Sobol, Space
from asktell.study import Recipe, Settings, Study

SPACE = {"a": (0, 1), "b": Real(1, 100, log=True)}
RICH = {
    "criterion": Recipe("contour", {"level": 0.5}),
    "surrogate": "gp",
    "initial": SlicedFactorial(8, batch=4),
    "candidates": [[0.1, 2], [1 / 3, 50]],
    "outputs": {"lift": 2, "drag": 1},
    "noise": {"drag": 0.1},
    "seed": 5,
}


class Mine:
    def scorer(self): ...


def small(X):
    return X[:, 0] < 0.5


def test_defaults():
    settings = Settings.parse({"x": (0, 1), "y": (0, 1)})
    assert (settings.initial, settings.noise, settings.output_names) == (LatinHypercube(6), (None,), ("_y",))
    assert Settings.parse([(0, 1)], initial=Sobol()).initial == Sobol(5)
    assert len({Settings.parse(SPACE).seed for _ in range(5)}) > 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"outputs": []}, "outputs must be"),
        ({"outputs": 2}, "outputs must be"),
        ({"outputs": {"p", "q"}}, "outputs must be"),
        ({"outputs": ["p", "p"]}, "'p' is used twice"),
        ({"outputs": "a"}, "'a' is used twice"),
        ({"outputs": {"p": -1}}, "weights"),
        ({"outputs": {"p": 0}}, "weights"),
        ({"noise": -1}, "noise must be"),
        ({"noise": np.nan}, "noise must be"),
        ({"noise": "none"}, "noise must be"),
        ({"noise": [1, 2]}, "2 values for 1 output"),
        ({"noise": {"q": 1}, "outputs": "p"}, "noise names"),
        ({"seed": -1}, "seed"),
        ({"seed": 0.5}, "seed"),
        ({"initial": "sobol"}, "initial"),
        ({"candidates": np.empty((0, 2))}, "no rows"),
        ({"candidates": [[0, 1], [2, 1]]}, "outside the bounds, the first at index 1"),
        ({"candidates": LatinHypercube()}, "cannot grow"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(InputError, match=message):
        Settings.parse(SPACE, **options)


@pytest.mark.parametrize("repeated", [(), ("seed", "surrogate"), tuple(RICH)])
def test_resuming_takes_the_stored_settings(make, tmp_path, repeated):
    make(SPACE, tmp_path, **RICH).tell([0.5, 5], [1, 2])
    study = make(SPACE, tmp_path, **{name: RICH[name] for name in repeated})
    settings = study.settings
    assert (settings.criterion, settings.surrogate, settings.initial) == tuple(RICH.values())[:3]
    assert (settings.outputs, list(settings.weights), settings.noise) == (("lift", "drag"), [2, 1], (None, 0.1))
    assert (settings.candidates.tolist(), settings.seed, len(study.runs)) == (RICH["candidates"], 5, 1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"seed": 6}, "seed is 5 there and 6 here"),
        ({"noise": 0}, "noise is"),
        ({"criterion": "alm"}, "criterion is.*alm"),
        ({"initial": 8}, "initial is"),
        ({"outputs": ["drag", "lift"]}, "outputs is"),
        ({"outputs": {"lift": 1, "drag": 1}}, "weights is"),
        ({"candidates": Sobol()}, "candidates differ"),
        ({"space": SPACE | {"a": (0, 2)}}, "input 'a'"),
        ({"space": Space(SPACE, [small])}, "small"),
    ],
)
def test_resuming_refuses_a_conflict(make, tmp_path, options, message):
    make(SPACE, tmp_path, **RICH)
    with pytest.raises(InputError, match=message):
        make(**{"space": SPACE, "path": tmp_path} | options)


def test_the_users_code_is_asked_for_by_name_but_not_needed_to_tell(make, tmp_path):
    make(Space(SPACE, [small]), tmp_path, criterion=Mine())
    Study.open(tmp_path).tell([0.1, 2], 1)
    with pytest.raises(InputError, match=r"criterion=Mine, constraints=\[small\]"):
        Designer.open(tmp_path)
    with pytest.raises(InputError, match="criterion=Mine"):
        make(Space(SPACE, [small]), tmp_path)
    mine = Mine()
    opened = Study.open(tmp_path, criterion=mine, constraints=[small])
    for study in (opened, make(Space(SPACE, [small]), tmp_path, criterion=mine)):
        study.require_code()
        assert study.settings.criterion is mine
        assert list(study.settings.space.feasible(np.array([[0.1, 2], [0.9, 2]]))) == [True, False]


def test_built_in_parts_are_stored_unless_they_hold_code(make, tmp_path):
    from gpytorch.kernels import RQKernel

    from asktell.criteria import ALM, EI
    from asktell.surrogates import GP

    make(SPACE, tmp_path / "options", criterion=EI(maximize=True), surrogate=GP())
    settings = Study.open(tmp_path / "options").settings
    assert (settings.criterion, settings.surrogate) == (Recipe("ei", {"maximize": True}), "gp")
    make(SPACE, tmp_path / "kernel", criterion="alm", surrogate=GP(kernel=RQKernel()))
    with pytest.raises(InputError, match=r"surrogate=GP\(kernel=RQKernel\)"):
        make(SPACE, tmp_path / "kernel", criterion=ALM())

import json

import moocore
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from asktell import Choice, Designer, Fidelity, Field, InputError, Integer, NoDataError, Output
from asktell.criteria import Pareto
from asktell.inference.pareto import boxes

WAYS = {"cost": "min", "gain": "max"}


def trade(X):
    """The front is b = 0.3, along which gain = √cost."""
    a, b = X[:, :2].astype(float).T
    return np.column_stack([a, np.sqrt(a + 0.1) - 2 * (b - 0.3) ** 2])


def studied(batches, space=((0, 1), (0, 1)), simulate=trade, **settings):
    designer = Designer(
        space, **{"outputs": list(WAYS), "criterion": Pareto(WAYS), "surrogate": "gp", "seed": 0} | settings
    )
    for n in batches:
        X = designer.ask(n)
        designer.tell(X, simulate(X))
    return designer


@pytest.fixture(scope="module")
def designer():
    return studied([8, 4, 4, 4])


@given(
    st.integers(2, 4).flatmap(
        lambda k: arrays(float, st.tuples(st.integers(1, 25), st.just(k)), elements=st.integers(0, 7))
    )
)
def test_the_boxes_hold_exactly_what_a_point_would_add(points):
    (new, *_), front, reference = points - 0.5, points[1:], np.full(points.shape[1], 6.0)
    levels, low, high = boxes(front, reference)
    low, high = (np.take_along_axis(levels, rows, 0) for rows in (low, high))
    before, after = (moocore.hypervolume(np.vstack([reference, front, *more]), ref=reference) for more in ([], [new]))
    assert (high - np.maximum(low, new)).clip(0).prod(1).sum() == pytest.approx(after - before)


@pytest.mark.parametrize("k", [2, 3])
def test_the_score_is_the_expected_gain_in_hypervolume(k):
    names = ["a", "b", "c"][:k]
    criterion = Pareto(dict.fromkeys(names, "min"), reference=dict.fromkeys(names, 1.5))
    simulate = lambda X: np.sin(X @ [[5, -4, 1], [2, 3, -6]])[:, :k]  # noqa: E731
    designer = studied([7], simulate=simulate, outputs=names, criterion=criterion, noise=0)
    X = designer.space.sample(50, np.random.default_rng(0))
    X = X[np.argsort(-designer.score(X))[:3]]
    before = moocore.hypervolume(designer.y, ref=[1.5] * k)
    for score, mean, std in zip(designer.score(X), *designer.predict(X), strict=True):
        draws = np.random.default_rng(0).normal(mean, std, (8000, k))
        gain = np.mean([moocore.hypervolume(np.vstack([designer.y, y]), ref=[1.5] * k) for y in draws]) - before
        assert np.exp(score) * designer.y.std(0).prod() == pytest.approx(gain, rel=0.07)


def test_the_runs_spread_along_the_front(designer):
    late = designer.X[-4:]
    assert np.abs(late[:, 1] - 0.3).max() < 0.1
    assert np.diff(np.sort([0, 1, *(run.x[0] for run in designer.pareto().runs)])).max() < 0.2


def test_the_answer_has_the_runs_that_no_other_beats_and_the_true_front(designer):
    found, losses = designer.pareto(), designer.y * [1, -1]
    unbeaten = [i + 1 for i, y in enumerate(losses) if not ((losses <= y).all(1) & (losses < y).any(1)).any()]
    assert sorted(run.id for run in found.runs) == unbeaten
    assert len(found.X) > 100 and np.abs(found.X[:, 1] - 0.3).max() < 0.05 and np.ptp(found.X[:, 0]) > 0.99
    np.testing.assert_allclose(found.y, designer.mean(found.X), atol=1e-8)
    assert (np.diff(found.y, axis=0) > 0).all() and "run " in repr(found) and "predicted" in found._repr_html_()


def test_the_answer_takes_other_objectives_bounds_and_a_reference(designer):
    found = designer.pareto({"gain": "max", "cost": "min"}, subject_to={"gain": (0.6, None)}, reference={"cost": 0.8})
    assert found.names == ("gain", "cost") and min(run.y[1] for run in found.runs) >= 0.6
    assert found.y.min(0)[0] == pytest.approx(0.6, abs=0.01) and found.y.max(0)[1] == pytest.approx(0.8, abs=0.01)
    nothing = designer.pareto(subject_to={"gain": (5, None)})
    assert (nothing.runs, nothing.y.shape, len(nothing.notes)) == ([], (0, 2), 2) and "0 runs" in repr(nothing)


def test_pending_runs_are_not_asked_again(designer):
    designer = studied([8, 4])
    X = np.vstack([designer.ask(1) for _ in range(4)])
    assert np.diff(np.sort(X[:, 0])).min() > 0.03


@pytest.mark.slow
def test_runs_keep_to_bounds_and_away_from_failures():
    def simulate(X):
        return np.where(X[:, :1] > 0.85, np.nan, np.column_stack([trade(X), X[:, 1]]))

    criterion = Pareto(WAYS, subject_to={"b": (0.5, None)})
    designer = studied([12, 4, 4, 4], simulate=simulate, outputs=[*WAYS, "b"], criterion=criterion)
    X = designer.ask(6)
    assert (X[:, 1] > 0.499).all() and np.median(X[:, 1]) < 0.52 and (X[:, 0] < 0.85).sum() >= 5
    assert designer.pareto().X[:, 0].max() < 0.92


@pytest.mark.slow
def test_mixed_inputs_and_a_logarithm():
    def simulate(X):
        cost, gain = trade(X).T
        return np.column_stack([np.exp(5 * cost + 0.3 * np.abs(X[:, 2].astype(int) - 2)), gain - (X[:, 3] != "v") / 2])

    space = {"a": (0, 1), "b": (0, 1), "n": Integer(0, 4), "kind": Choice(["u", "v", "w"])}
    designer = studied([20, 5, 5, 5], space, simulate, outputs={"cost": Output(log=True), "gain": 1}, surrogate="auto")
    assert np.mean([x[2:].tolist() == [2, "v"] for x in designer.pareto().X]) > 0.9
    assert sum(x[2:].tolist() == [2, "v"] for x in designer.X[-5:]) >= 3


@pytest.mark.slow
def test_a_stochastic_front_goes_by_the_means():
    rng = np.random.default_rng(0)
    designer = studied(
        [30, 15, 15], simulate=lambda X: rng.normal(trade(X), 0.05), noise="stochastic", surrogate="auto"
    )
    found = designer.pareto()
    means = designer.mean([run.x for run in found.runs])
    assert (np.diff(means, axis=0) > -1e-9).all() and np.median(np.abs(found.X[:, 1] - 0.3)) < 0.08


@pytest.mark.slow
def test_with_a_fidelity_the_front_is_of_the_finest_level():
    space = {"a": (0, 1), "b": (0, 1), "mesh": Fidelity({"coarse": 0.1, "fine": 1})}
    designer = studied(
        [20, 4, 4], space, lambda X: trade(X) + np.outer(X[:, 2] == "coarse", [0, 0.2]), surrogate="auto"
    )
    found = designer.pareto()
    assert {*found.X[:, 2], *(run.x[2] for run in found.runs)} == {"fine"}
    np.testing.assert_allclose(found.y, trade(found.X), atol=0.05)


def test_a_table_of_candidates_is_all_that_can_be_chosen():
    table = np.random.default_rng(0).random((40, 2))
    assert {*map(tuple, studied([8, 4], candidates=table).pareto().X)} <= {*map(tuple, table)}


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"objectives": ["cost", "gain"]}, "dict"),
        ({"objectives": {"cost": "min", "gain": "most"}}, "dict"),
        ({"objectives": {"cost": "min"}}, "For one"),
        ({"objectives": dict.fromkeys("abcde", "min")}, "2 to 4"),
        ({"objectives": {"cost": "min", "mass": "min"}}, "no output 'mass'"),
        ({"objectives": {"cost": "min", "curve": "min"}}, "one number"),
        ({"objectives": WAYS, "reference": {"mass": 1}}, "reference"),
        ({"objectives": WAYS, "reference": {"cost": 0}}, "above zero"),
    ],
)
def test_a_bad_question_is_refused_at_once(arguments, cause):
    with pytest.raises(InputError, match=cause):
        outputs = {"cost": Output(log=True), "gain": 1, "curve": Field([0, 1])}
        Designer([(0, 1)], outputs=outputs, criterion=Pareto(**arguments))


def test_an_answer_needs_objectives_and_results():
    with pytest.raises(InputError, match="name the objectives"):
        studied([5], criterion="auto").pareto()
    with pytest.raises(InputError, match="nothing to choose"):
        studied([], {"a": Choice([0, 1], probabilities=[0.5, 0.5]), "b": Choice([0, 1], probabilities=[0.5, 0.5])})
    with pytest.raises(NoDataError):
        studied([2]).pareto()


@pytest.mark.slow
def test_from_the_shell_and_in_pictures(asktell, tmp_path):
    asktell("init s --input a=0:1 --input b=0:1 --output cost --output gain --surrogate gp --seed 0")
    asktell("pareto s --min cost --max gain --subject-to 'gain>=0.5' --reference cost=0.9 --aim")
    text = "pareto:cost=min:gain=max:gain>=0.5:reference=cost=0.9"
    asktell(f"init t --input a=0:1 --output cost --output gain --criterion '{text}'")
    stored = [json.loads((tmp_path / "t" / "study.json").read_text())["criterion"]["options"]]
    designer = Designer.open("s")
    assert stored == [designer._study.settings.criterion.options]
    X = designer.ask(12)
    designer.tell(X, trade(X))
    found = json.loads(asktell("pareto s --json --plot front.png").stdout)
    assert [run["id"] for run in found["runs"]] == [run.id for run in designer.pareto().runs]
    assert min(point["y"][1] for point in found["predicted"]) >= 0.5 and (tmp_path / "front.png").stat().st_size
    (ax,) = designer.plot("pareto").axes
    np.testing.assert_allclose(ax.lines[0].get_xydata(), designer.pareto().y)
    assert "Name each objective once" in asktell("pareto s --min cost --max cost", 2).stderr
    assert "NAME>=NUMBER" in asktell("pareto s --subject-to 'gain>0'", 2).stderr

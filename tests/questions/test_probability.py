import json
import pickle

import numpy as np
import pytest
import torch
from scipy import stats

from asktell import Choice, Designer, Field, InputError, NoDataError, Output, Space, criteria, run
from asktell.criteria.probability import _Settling
from asktell.designer import engine_of


def fitted(space, function, n=20, **options):
    designer = Designer(space, **{"surrogate": "gp", "seed": 0, "initial": n} | options)
    designer.tell(X := designer.ask(n), function(X))
    return designer


def four_branches(X):
    a, b = X.T
    return np.minimum(3 + 0.1 * (a - b) ** 2 - abs(a + b) / 2**0.5, 6 / 2**0.5 - abs(a - b))


@pytest.fixture(scope="module")
def plane():
    return fitted([stats.norm(1, 0.6), stats.norm(0, 0.8)], lambda X: X.sum(1))


@pytest.mark.parametrize(
    ("event", "truth"),
    [
        ({"above": 6.5}, stats.norm.sf(5.5)),
        ({"below": 2}, stats.norm.cdf(1)),
        ({"below": -2, "above": 4.2}, stats.norm.sf(3) + stats.norm.sf(3.2)),
        ({"below": 4.2, "above": 4}, stats.norm.sf(3) - stats.norm.sf(3.2)),
    ],
)
@pytest.mark.slow
def test_a_plane_has_normal_tails(plane, event, truth):
    found = plane.probability(**event)
    assert found.value == pytest.approx(truth, rel=0.05) and found.interval[0] < truth < found.interval[1]


def test_an_answer_prints_and_an_unreachable_event_has_no_chance(plane):
    found = plane.probability(above=1000)
    assert found.value == 0 and found.interval[1] < 1e-12 and "extrapolation" in found.notes[0]
    assert "y > 1000" in repr(found) and "y &gt; 1000" in found._repr_html_()


@pytest.mark.slow
def test_constraints_choices_and_logarithms_count():
    space = Space({"a": (0, 1), "b": (0, 1), "k": Choice([0, 1])}, lambda X: X[:, 0] < X[:, 1])
    designer = fitted(space, lambda X: np.exp(X[:, 0] + X[:, 2]), outputs=Output(log=True))
    assert designer.probability(above=np.exp(1.5)).value == pytest.approx(0.125, rel=0.03)


def test_a_field_passes_a_level_if_any_node_does():
    t = np.linspace(0, 1, 7)
    designer = fitted([stats.norm()], lambda X: X * (3 * t - 1), 9, outputs=Field(t), surrogate="auto")
    assert designer.probability(above=2).value == pytest.approx(stats.norm.sf(1) + stats.norm.sf(2), rel=0.03)


@pytest.mark.slow
def test_few_runs_give_a_wide_interval_that_holds_the_truth():
    low, high = fitted([stats.norm()] * 2, four_branches, 14).probability(below=0).interval
    assert low < 4.457e-3 < high and high > 3 * low


@pytest.mark.parametrize("event", [{}, {"below": np.nan}, {"below": 1, "above": 1}, {"above": "3"}])
def test_a_wrong_event(plane, event):
    for ask in plane.probability, criteria.Probability:
        with pytest.raises(InputError):
            ask(**event)


def test_too_few_runs():
    with pytest.raises(NoDataError, match="at least 3"):
        fitted([(0, 1)], lambda X: X, 2).probability(above=1)


def test_the_score_is_the_expected_fall_by_simulation():
    posterior = engine_of(fitted([(0, 1)], lambda X: np.sin(9 * X), 5)).adviser.emulator().posteriors[0]
    z, x, gap = torch.tensor([[0.3]]).double(), torch.tensor([[0.36]]).double(), 0.8
    scorer = _Settling(posterior, z, torch.ones(1).double(), torch.tensor([gap]).double())
    share = (
        posterior.covariance(z, x)[0] ** 2 / posterior.variance(z) / (posterior.variance(x) + posterior.noise)
    ).item()
    after = stats.norm.cdf((gap + share**0.5 * stats.norm.ppf(np.arange(0.5, 1e4) / 1e4)) / (1 - share) ** 0.5)
    fall = stats.norm.cdf(gap) * stats.norm.sf(gap) - np.mean(after * (1 - after))
    assert scorer.score(x).item() * scorer._scale.exp().item() / (4 * np.pi) == pytest.approx(fall, rel=0.01)


@pytest.mark.slow
def test_run_stops_on_the_precision_of_the_probability():
    designer = Designer([stats.norm(), stats.expon()], criterion=criteria.Probability(above=7), surrogate="gp", seed=0)
    summary = run(designer, sum, budget=40, target_error=0.2, progress=False)
    assert summary.reason == "target_error" and designer.probability().value == pytest.approx(np.exp(-6.5), rel=0.1)
    assert np.median(np.abs(designer.y[6:] - 7)) < 1.5


def test_propagation_against_a_lognormal():
    outputs = {"u": Output(log=True), "v": 1}
    found = fitted(
        [stats.norm(0, 0.3), stats.norm(0, 0.4)], lambda X: {"u": np.exp(X.sum(1)), "v": X[:, 0]}, outputs=outputs
    ).propagate()
    truth = stats.lognorm(0.5)
    assert found.mean == pytest.approx([truth.mean(), 0], abs=2e-3) and found.std == pytest.approx(
        [truth.std(), 0.3], rel=0.01
    )
    assert found.quantile([0.1, 0.99])[:, 0] == pytest.approx(truth.ppf([0.1, 0.99]), rel=0.01)
    assert found.mean_interval[0][0] < truth.mean() < found.mean_interval[1][0] and "97.5% quantile" in repr(found)
    with pytest.raises(InputError, match="one number"):
        found.histogram()
    with pytest.raises(InputError, match="from 0 to 1"):
        found.quantile(95)


def test_the_intervals_of_a_distribution_hold_the_truth_and_narrow_with_runs():
    widths = []
    for n in 8, 24:
        found = fitted([stats.norm(), (0, 1)], lambda X: np.cos(X[:, 0]) + X[:, 1] ** 2, n).propagate()
        (low, high), (density, edges) = found.mean_interval, found.histogram()
        assert low < np.exp(-0.5) + 1 / 3 < high and density @ np.diff(edges) == pytest.approx(1)
        widths.append(high - low)
    assert widths[1] < widths[0] / 4


def test_the_bands_of_a_field():
    t = np.linspace(1, 2, 6)
    found = fitted([stats.norm()], lambda X: X * t, 8, outputs=Field(t), surrogate="auto").propagate()
    low, high = found.quantile_interval(0.9)
    assert found.std == pytest.approx(t, rel=0.01) and ((low < 1.28155 * t) & (high > 1.28155 * t)).all()


@pytest.mark.slow
def test_from_the_shell(asktell, monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "agg")
    asktell("init s --input a=normal:mean=1:std=2 --output u --surrogate gp")
    asktell("tell s -", stdin="a,u\n" + "".join(f"{a},{a}\n" for a in range(-7, 10, 2)))
    assert "Say which event" in asktell("probability s", code=2).stderr
    asktell("probability s --above 5 --aim")
    assert json.loads(asktell("probability s --json").stdout)["value"] == pytest.approx(stats.norm.sf(2), rel=0.02)
    found = json.loads(asktell("propagate s --quantile 0.5 --json --plot u.png").stdout)["outputs"]["u"]
    assert [found["mean"], found["std"], *found["quantiles"]] == pytest.approx([1, 2, 1], abs=0.01)
    assert "The probability that u &gt; 5" in asktell("report s -o -").stdout


@pytest.mark.parametrize(("level", "side"), [(4, "above"), (-1, "above"), (-1, "below")])
def test_the_design_point_of_a_plane(plane, level, side):
    found, reach = plane.probability(**{side: level}), level - 1
    assert found.beta == pytest.approx(reach if side == "above" else -reach, abs=0.02)
    assert found.design_point == pytest.approx({"x0": 1 + 0.36 * reach, "x1": 0.64 * reach}, abs=0.01)
    assert found.importance == pytest.approx([0.36, 0.64], abs=0.005) and "design point" in repr(found)
    assert repr(pickle.loads(pickle.dumps(found))) == repr(found)


def test_without_an_edge_there_is_no_design_point(plane):
    found = plane.probability(above=1000)
    assert found.design_point is None and np.isnan(found.importance).all() and found.beta == np.inf


@pytest.mark.slow
def test_the_design_point_of_a_curved_edge_with_a_discrete_input_is_the_nearest_by_brute_force():
    def response(X):
        return X[:, 0] * (1 + 0.2 * X[:, 2]) + 0.3 * X[:, 1] ** 2 + X[:, 1]

    designer = fitted([stats.lognorm(0.4), stats.norm(), stats.binom(3, 0.3)], response, 60)
    Z = np.random.default_rng(0).uniform(0, 3, (10**6, 3))
    X = designer.space.from_scores(Z)
    nearest = np.where(response(X) > 5, np.square(Z).sum(1), np.inf).argmin()
    found = designer.probability(above=5)
    assert list(found.design_point.values()) == pytest.approx(X[nearest], abs=0.1)
    assert found.importance == pytest.approx(Z[nearest] ** 2 / (Z[nearest] @ Z[nearest]), abs=0.05)


def test_importance_does_not_depend_on_the_order_of_correlated_inputs():
    designer = fitted(Space([stats.norm()] * 2, correlation={("x0", "x1"): 0.6}), lambda X: X @ [1, 2])
    assert designer.probability(above=6).importance == pytest.approx([0.2, 0.8], abs=0.01)


@pytest.mark.slow
def test_a_crash_counts_as_the_event():
    designer = fitted([stats.norm()] * 2, lambda X: np.where(X[:, 1] > 1.5, np.nan, X[:, 0]), 150)
    found, truth = designer.probability(above=2, failures=True), 1 - stats.norm.cdf(2) * stats.norm.cdf(1.5)
    assert found.value == pytest.approx(truth, rel=0.2) and found.interval[0] < truth < found.interval[1]
    assert found.design_point["x1"] == pytest.approx(1.5, abs=0.2) and "or a run fails" in found.event
    assert designer.probability(above=2).value == pytest.approx(stats.norm.sf(2), rel=0.03)
    within = designer.probability(above=2, failures=True, at={"x0": 0, "x1": (1, 3)})
    assert within.design_point["x1"] == pytest.approx(1.5, abs=0.2) and within.importance == pytest.approx([0, 1])


def test_crashes_at_random_count_by_their_share(plane):
    designer = fitted([stats.norm()], lambda X: np.where(np.arange(40) % 8, X[:, 0], np.nan), 40)
    found = designer.probability(above=1, failures=True)
    assert found.value == pytest.approx(1 - stats.norm.cdf(1) * 7 / 8, rel=0.02) and np.ptp(found.interval) > 0.1
    assert plane.probability(above=3, failures=True).interval == plane.probability(above=3).interval

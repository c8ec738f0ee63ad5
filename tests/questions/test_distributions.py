import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import LinearConstraint

from asktell import Choice, Designer, InputError, Integer, Space, criteria
from asktell.space.families import FAMILIES

SOME = {
    "normal": stats.norm(60, 5),
    "lognormal": stats.lognorm(1.2, scale=3e-4),
    "gumbel": stats.gumbel_l(loc=-3),
    "exponential": stats.expon(),
    "beta": stats.beta(0.5, 5, 10, 2),
    "student": stats.t(2),
    "truncated": stats.truncnorm(-1, np.inf),
    "histogram": stats.rv_histogram(([1, 3, 2], [0, 1, 2, 5]), density=False),
}


@pytest.mark.parametrize("name", SOME)
def test_samples_follow_the_distribution_and_the_unit_map_is_sound(name):
    stored = json.loads(json.dumps(Space([SOME[name]]).to_json(), allow_nan=False))
    space, frozen = Space.from_json(stored), SOME[name]
    assert stats.kstest(space.sample(2048, np.random.default_rng(0))[:, 0], frozen.cdf).statistic < 0.003
    X = space.from_scores(np.array([[-3.0], [-1], [0.3], [2], [5]]))
    assert frozen.sf(X[-1, 0]) == pytest.approx(stats.norm.sf(5), rel=0.01)
    assert space.from_unit(space.to_unit(X)) == pytest.approx(X) and 0.1 < np.ptp(space.to_unit(X[1:4])) < 0.8
    step = 1e-6 / space.unit_slope(X)
    assert (space.to_unit(X + step) - space.to_unit(X - step))[1:4] == pytest.approx(2e-6, rel=1e-3)


@pytest.mark.parametrize("name", ["normal", "lognormal"])
def test_the_model_sees_normal_scores(name):
    scores = np.array([[-3.9], [-1], [2.5]])
    assert Space([SOME[name]]).to_unit(SOME[name].ppf(stats.norm.cdf(scores))) == pytest.approx(0.5 + scores / 8)


def test_scipys_newer_normal_is_the_same_input():
    assert not Space([stats.Normal(mu=60, sigma=5)]).differences(Space([stats.norm(loc=60, scale=5)]))


@pytest.mark.parametrize(
    "bad", [stats.poisson, stats.norm, stats.norm(0, -1), stats.norm([0, 1]), stats.multivariate_normal([0, 0])]
)
def test_what_is_not_one_distribution_is_refused(bad):
    with pytest.raises(InputError, match="Input 'a'"):
        Space({"a": bad})


@pytest.mark.parametrize("family", FAMILIES)
def test_the_usual_ones_by_mean_and_standard_deviation(asktell, family):
    Path("s.toml").write_text(f'[inputs]\na = {{ distribution = "{family}", mean = 60, cov = 0.25 }}\n')
    asktell("init t --config s.toml")
    numbers = "mean=60, std=15" if family == "uniform" else "60, 15"
    asktell(f"init s --input a={family}:mean=60:std=15:unit=m/s --input 'b={family}({numbers})'")
    for kind in *Designer.open("s").space.inputs.values(), Designer.open("t").space.inputs["a"]:
        assert (kind.distribution.mean(), kind.distribution.std()) == pytest.approx((60, 15))
    assert ":unit=m/s" in asktell("status s").stdout


@pytest.mark.parametrize(
    "text",
    [
        "normal:mean=1",
        "lognormal:mean=-1:std=1",
        "cauchy:mean=0:std=1",
        "nonesuch:a=1",
        "describe:a=1",
        "normal:mean=1:std=x",
    ],
)
def test_a_wrong_distribution_in_the_shell(asktell, text):
    assert "Input 'a'" in asktell(f"init s --input a={text}", code=2).stderr


def test_a_stored_study_is_told_without_scipy(asktell):
    asktell("init s --input a=beta:a=2:b=5 --input b=0:1 --correlation a,b=0.5")
    asktell("ask s")
    code = "import sys, asktell.cli as c; [c.main(a.split(), standalone_mode=False) for a in sys.argv[1:]]"
    subprocess.run(
        [sys.executable, "-c", f"{code}; assert 'scipy' not in sys.modules", "tell s --id 1 --value 2", "status s"],
        check=True,
    )
    asktell("amend s --input b=normal:mean=0:std=1 --correlation b,a=-0.2")
    assert Designer.open("s").space.correlation == {("a", "b"): -0.2}
    asktell("amend s --fix a=0.3")
    assert Designer.open("s").ask(2)[:, 0].tolist() == [0.3, 0.3]


def test_a_copula_gives_its_rank_correlation_and_keeps_the_margins():
    inputs = {"a": stats.expon(), "c": Choice([1, 2]), "b": (2, 3)}
    space = Space(inputs, correlation={("b", "a"): 0.7})
    X = space.sample(4096, np.random.default_rng(0))
    assert stats.spearmanr(X[:, 0], X[:, 2]).statistic == pytest.approx(6 / np.pi * np.arcsin(0.35), abs=0.01)
    assert X.mean(0) == pytest.approx([1, 1.5, 2.5], abs=0.01)
    assert not space.differences(Space(inputs, correlation=[[1, 0, 0.7], [0, 1, 0], [0.7, 0, 1]]))
    designer = Designer(space, surrogate="gp", seed=0)
    designer.tell(X := designer.ask(20), X.sum(1))
    assert np.corrcoef(X[:, 0], X[:, 2])[0, 1] > 0.2
    assert designer.sensitivity().names == ("a + b", "c")


@pytest.mark.parametrize(
    "correlation",
    [{("a", "z"): 0.1}, {("a", "b"): 1}, {"ab": 0.5}, np.eye(2), {("a", "b"): 0.9, ("a", "c"): 0.9, ("b", "c"): -0.9}],
)
def test_a_wrong_correlation(correlation):
    with pytest.raises(InputError, match="orrelation"):
        Space(dict.fromkeys("abc", stats.norm()), correlation=correlation)


def test_an_equality_among_distributions_is_refused():
    with pytest.raises(InputError, match="under 2%"):
        Space([stats.norm(), stats.norm()], LinearConstraint([1, 1], 0, 0))


def test_designs_errors_and_indices_weigh_the_space_by_the_distribution():
    designer = Designer({"a": stats.norm(0, 2), "b": stats.expon()}, surrogate="gp", seed=0)
    for _ in range(2):
        designer.tell(X := designer.ask(8), X[:, 0] + X[:, 1])
    assert 2 < designer.X[:, 0].std() < 5 and designer.sensitivity().total == pytest.approx([0.8, 0.2], abs=0.02)
    found = designer.diagnose()
    assert found.error / found.relative_error == pytest.approx(5**0.5, rel=0.05) and not found.unexplored
    designer.predict([10, 0.1])  # far out, yet no reason to warn
    assert designer.gradient([1, 1])[0] == pytest.approx([1, 1], abs=0.02)


@pytest.mark.parametrize("criterion", ["imse", criteria.Probability(above=0)])
def test_a_first_design_in_many_distributions_is_not_a_shell_outside_their_mass(criterion):
    squares = np.square(Designer([stats.norm()] * 20, criterion=criterion, seed=0).ask(80)).sum(1)
    assert squares.min() < stats.chi2(20).ppf(0.1) and squares.max() > stats.chi2(20).ppf(0.9)


def test_correlated_whole_numbers_keep_their_weights():
    space = Space({"a": Integer(1, 10), "b": Integer(1, 10)}, correlation={("a", "b"): 0.9})
    designer = Designer(space, surrogate="gp", seed=0)
    designer.tell(X := designer.ask(15), X[:, 0] - X[:, 1])
    cells = np.floor(10 * stats.norm.cdf(stats.multivariate_normal(cov=[[1, 0.9], [0.9, 1]]).rvs(10**5, 0)))
    assert designer.propagate().std == pytest.approx(np.diff(cells).std(), rel=0.02)


def test_a_uniform_distribution_needs_its_numbers_named(asktell):
    assert "LOW:HIGH" in asktell("init s --input x=uniform:1:3", code=2).stderr
    asktell("init s --input x=uniform:low=1:high=3")
    X = Designer.open("s").ask(20)
    assert 1 <= X.min() < 1.2 and 2.8 < X.max() <= 3

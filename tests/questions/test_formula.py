import json
import pickle

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from asktell import Choice, Designer, Fidelity, Field, Formula, InputError, Integer, Output, Real, criteria, run
from asktell.designer import engine_of

SQUARE = {"a": (0, 1), "b": (0, 1)}
POINTS = np.random.default_rng(0).random((20, 2))


def waves(X):
    return np.column_stack([np.sin(7 * X[:, 0]) + X[:, 1], np.cos(6 * X[:, 1]) * X[:, 0]])


def study(formulas, n=10, space=SQUARE, simulate=waves, told=("u", "v"), **options):
    outputs = dict.fromkeys(told, 1) | {name: Formula(text) for name, text in formulas.items()}
    designer = Designer(space, outputs=outputs, **{"surrogate": "gp", "seed": 0, "initial": n} | options)
    designer.tell(X := designer.ask(n), simulate(X))
    return designer


@pytest.fixture(scope="module")
def rough():
    return study({"sum": "2*u - v + a", "least": "min(u, v)", "miss": "(least - 0.2)**2", "cost": "3*a + b**2"})


def test_a_linear_formula_has_the_exact_moments(rough):
    mean, std = rough.predict(POINTS)
    assert rough.outputs == ("u", "v", "sum", "least", "miss", "cost") and rough.y.shape == (10, 2)
    assert mean[:, 2] == pytest.approx(2 * mean[:, 0] - mean[:, 1] + POINTS[:, 0], abs=1e-10)
    assert std[:, 2] == pytest.approx(np.hypot(2 * std[:, 0], std[:, 1]))
    assert mean[:, 5] == pytest.approx(3 * POINTS[:, 0] + POINTS[:, 1] ** 2, abs=1e-10) and not std[:, 5].any()


def test_the_least_of_two_has_clarks_moments(rough):
    (u, v, _, least, *_), (s, t, _, spread, *_) = (each.T for each in rough.predict(POINTS))
    size = np.hypot(s, t)
    share, density = stats.norm.cdf((v - u) / size), size * stats.norm.pdf((v - u) / size)
    mean = u * share + v * (1 - share) - density
    variance = (u * u + s * s) * share + (v * v + t * t) * (1 - share) - (u + v) * density - mean**2
    assert (abs(least - mean) < 0.03 * size).all() and spread == pytest.approx(variance**0.5, rel=0.1)
    assert (abs(least - np.minimum(u, v)) > 0.1 * size).any()


def test_draws_are_the_formula_of_the_outputs_own_draws(rough):
    u, v, _, least, miss, cost = rough.sample(POINTS, 50).transpose(2, 0, 1)
    assert least == pytest.approx(np.minimum(u, v)) and miss == pytest.approx((least - 0.2) ** 2)
    assert not np.ptp(cost, axis=0).any()


def test_the_covariance_is_that_of_draws(rough):
    emulator = engine_of(rough).adviser.emulator()
    for k, tolerance in (2, 0.03), (3, 0.15):
        posterior, U = emulator.posteriors[k], torch.tensor(POINTS)
        drawn = np.cov(rough.sample(POINTS, 20_000, rough.outputs[k]).T) / posterior.data.scale**2
        covariance = posterior.covariance(U, U)
        assert torch.allclose(covariance.diagonal(), posterior.variance(U))
        assert abs(covariance.numpy() - drawn).max() < tolerance * drawn.max()


def test_the_gradient_is_that_of_the_mean(rough):
    steps = [rough.mean(POINTS + step) - rough.mean(POINTS - step) for step in 1e-6 * np.eye(2)]
    assert rough.gradient(POINTS) == pytest.approx(np.stack(steps, -1) / 2e-6, abs=1e-3)


def test_a_formula_changes_no_other_answer_and_no_ask():
    plain, added = study({}), study({})
    for designer in plain, added:
        designer.tell(X := designer.ask(2), waves(X))
    added.amend(outputs={"w": Formula("u * v")})
    assert (added.mean(POINTS)[:, :2] == plain.mean(POINTS)).all() and (added.ask(2) == plain.ask(2)).all()


def test_every_kind_of_number_can_be_named():
    space = {"lambda": Real(1, 100, log=True), "n": Integer(1, 5), "wind angle": Real(-180, 180, periodic=True)}
    space |= {"µ": stats.t(3), "k": Choice([2, 7.5]), "steel": Choice(["a", "b"])}
    texts = {f"f{j}": f"`{name}`" for j, name in enumerate(list(space)[:5])} | {"all": "lambda * µ + cos(pi * n)"}
    designer = study(texts, 8, space, lambda X: X[:, 0].astype(float), ["y"])
    X = designer.space.sample(50, np.random.default_rng(0))
    numbers, mean = X[:, :5].astype(float), designer.mean(X)
    assert mean[:, 1:6] == pytest.approx(numbers, rel=1e-9, abs=1e-9)
    assert mean[:, 6] == pytest.approx(numbers[:, 0] * numbers[:, 3] + (-1) ** numbers[:, 1], abs=1e-7)


texts = st.recursive(
    st.sampled_from(["a", "b", "2", "0.5", "1e-1"]),
    lambda inner: st.one_of(
        st.tuples(inner, st.sampled_from(["+", "-", "*", " - -"]), inner).map("".join),
        st.tuples(st.sampled_from(["min", "max"]), inner, inner).map("{0[0]}({0[1]}, 1, {0[2]})".format),
        st.tuples(st.sampled_from(["", "-", "abs", "tanh", "3/exp", "-2**-sin"]), inner).map("{0[0]}({0[1]})".format),
    ),
    max_leaves=6,
)


@given(texts)
def test_the_arithmetic_is_sympys(text):
    import sympy

    designer = Designer(SQUARE, outputs={"y": 1, "f": Formula(text)})
    designer.tell([0.25, 0.75], 1)
    expected = sympy.sympify(text, {"min": sympy.Min, "max": sympy.Max}).subs({"a": 0.25, "b": 0.75})
    assert engine_of(designer).adviser.current().y[0, 1] == pytest.approx(float(expected), abs=1e-12)


@pytest.mark.parametrize(
    "text",
    [
        *("__import__('os').getcwd()", "a.real", "a[0]", "a if b else 1", "lambda: 1", "a ^ 2", "a < b", "a % 2"),
        *("a // 2", "'a'", "", "a b", "open(a)", "min(a)", "abs(a, b)", "abs()", "max(a, key=b)", "max(*a, b)", "1j"),
        *("a # + b", "a; b", "(a, b)", "1e999", "...", "(" * 900 + "a" + ")" * 900, "a+" * 2000 + "a", 3, "2a"),
    ],
    ids=lambda text: str(text)[:20],
)
def test_anything_but_arithmetic_is_refused(text):
    with pytest.raises(InputError, match="formula"):
        Formula(text)


@pytest.mark.parametrize(
    ("outputs", "message"),
    [
        ({"y": 1, "f": Formula("y + c")}, "names 'c'"),
        ({"y": 1, "f": Formula("g"), "g": Formula("f + y")}, "cycle"),
        ({"y": 1, "f": Formula("f")}, "cycle"),
        ({"y": Field(shape=3), "f": Formula("y")}, "not one number"),
        ({"y": 1, "f": Formula("kind")}, "not one number"),
        ({"y": 1, "a": Formula("y")}, "used twice"),
        ({"f": Formula("a")}, "never told"),
    ],
)
def test_a_formula_must_fit_its_study(outputs, message):
    with pytest.raises(InputError, match=message):
        Designer({"a": (0, 1), "kind": Choice(["p", "q"])}, outputs=outputs)


def test_where_a_formula_has_no_value():
    designer = study({"root": "sqrt(a - 0.5)", "mostly": "sqrt(u + 1.05)"})
    assert np.isnan(designer.mean([[0.2, 0.5], [0.75, 0.5]], "root")).tolist() == [True, False]
    assert np.isfinite(designer.gradient([[0.67, 0.01]], "mostly")).all()
    with pytest.raises(InputError, match="root has no value"):
        designer.propagate("root")
    assert designer.propagate("root", at={"a": (0.5, 1)}).mean == pytest.approx(0.5**0.5 * 2 / 3, rel=0.01)
    assert "root has no value in about 50%" in designer.diagnose().unexplored[0] and designer.plot("mean").axes
    assert run(designer, lambda x: waves(np.array([[*x.values()]]))[0], budget=11, target_error=0.01, progress=False)


def test_a_formula_of_an_output_in_logarithms_agrees_with_it():
    designer = Designer(SQUARE, outputs={"y": Output(log=True), "g": Formula("y"), "c": Formula("3")}, surrogate="gp")
    designer.tell(X := POINTS[:8], np.exp(2 * waves(X)[:, 0]))
    assert designer.mean(POINTS, "g") == pytest.approx(designer.mean(POINTS, "y"))
    assert not designer.gradient(POINTS, "c").any()


def test_it_is_stored_in_its_place_and_amended(tmp_path):
    outputs = {"first": Formula("u + v", unit="kN"), "u": Output(), "v": Output()}
    designer = Designer(SQUARE, outputs=outputs, surrogate="gp", path=tmp_path / "study")
    designer.tell(POINTS, waves(POINTS))
    designer.amend(outputs=["first", "u", "v", "w"])
    designer.amend(outputs={"last": Formula("first * 2")})
    for other in Designer.open(designer.path), pickle.loads(pickle.dumps(designer)):
        assert other.outputs == ("first", "u", "v", "w", "last")
        assert other.mean(POINTS, "last") == pytest.approx(2 * waves(POINTS).sum(1), abs=0.01)
    assert designer.best_of("last", maximize=True).id == 1 + waves(POINTS).sum(1).argmax()
    with pytest.raises(InputError, match="names 'first'"):
        designer.amend(outputs=["u", "v", "w", "last"])
    with pytest.raises(InputError, match="is a formula"):
        designer.amend(outputs={"first": Output(unit="N"), "u": 1, "v": 1, "w": 1})
    with pytest.raises(InputError, match="must include"):
        designer.amend(outputs={"u": Formula("v")})
    with pytest.raises(InputError, match="different study"):
        Designer(SQUARE, outputs=outputs | {"first": Formula("u - v")}, path=designer.path)
    with pytest.raises(InputError, match="last"):
        designer.tell([0.5, 0.5], {"u": 1, "v": 1, "last": 3})
    designer.amend(outputs=["u", "v", "w"])
    assert designer.outputs == ("u", "v", "w")


def test_its_held_out_results_follow_from_those_of_its_outputs(rough):
    found = rough.diagnose()
    (u, v, total, *_), (s, t, spread, *_) = found.predicted.T, found.std.T
    assert total == pytest.approx(2 * u - v + rough.X[:, 0], abs=1e-7) and spread == pytest.approx(np.hypot(2 * s, t))
    assert found.error[5] < 1e-9 and "least" in repr(found) and found.history.relative_error.shape[1] == 6


def test_it_can_be_calibrated_and_leaves_plain_observations_alone():
    designer = study({"sum": "u + v"}, 8, {"a": (0, 1)}, lambda X: X * [1, 2])
    assert designer.calibrate({"sum": 1.5}, 0.03).std[0] == pytest.approx(0.01, rel=0.15)
    assert designer.calibrate([0.25, 0.5], 0.01).mean[0] == pytest.approx(0.25, abs=0.002)


def four_branches(X):
    a, b = X.T
    bowl, along = 3 + 0.1 * (a - b) ** 2, (a + b) / 2**0.5
    return np.column_stack([bowl - along, bowl + along, a - b + 6 / 2**0.5, b - a + 6 / 2**0.5])


@pytest.mark.slow
def test_the_four_branch_series_system():
    outputs = dict.fromkeys("pqrs", 1) | {"system": Formula("min(p, q, r, s)")}
    criterion = criteria.Probability(below=0, output="system")
    designer = Designer([stats.norm()] * 2, outputs=outputs, criterion=criterion, seed=0)
    run(designer, lambda x: four_branches(x[None])[0], budget=16, progress=False)
    found = designer.probability()
    assert found.value == pytest.approx(4.457e-3, rel=0.03) and found.interval[0] < 4.457e-3 < found.interval[1]
    assert np.hypot(*found.design_point.values()) == pytest.approx(3, abs=0.02)
    assert np.median(abs(four_branches(designer.X[6:]).min(1))) < 0.5


@pytest.mark.slow
def test_an_objective_that_matches_a_target():
    def simulate(X):
        return np.column_stack([np.exp(X[:, 0]) * np.cos(X[:, 1]), np.sin(2 * X[:, 0] + X[:, 1]) + 2 * X[:, 1]])

    (u, v), criterion = simulate(np.array([[0.3, 0.6]]))[0], criteria.EI(output="miss")
    designer = study({"miss": f"(u - {u})**2 + (v - {v})**2"}, 6, simulate=simulate, criterion=criterion)
    for _ in range(8):
        designer.tell(X := designer.ask(1), simulate(X))
    assert designer.best.x == pytest.approx([0.3, 0.6], abs=0.01)
    assert list(designer.optimum().x.values()) == pytest.approx([0.3, 0.6], abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    "criterion",
    [
        criteria.EI(output="cost", subject_to={"margin": (0, None)}),
        criteria.Robust("cost", subject_to={"margin": (0, None)}, risk=0.05),
        criteria.Pareto({"cost": "min", "u": "max"}, subject_to={"margin": (0, None)}),
    ],
)
def test_a_known_cost_within_a_bound(criterion):
    def strength(X):
        return X[:, 0] * X[:, 1]

    designer = study({"cost": "a + 2*b", "margin": "u - 0.125"}, 6, simulate=strength, told="u", criterion=criterion)
    for _ in range(5):
        designer.tell(X := designer.ask(2), strength(X))
    found = designer.optimum("cost", subject_to={"margin": (0, None)})
    assert found.value == pytest.approx(1, abs=0.01) and found.std < 1e-8
    assert designer.best.x @ [1, 2] < 1.1


@pytest.mark.slow
def test_a_new_run_has_the_noise_of_the_outputs():
    rng = np.random.default_rng(0)

    def noisy(X):
        return X + rng.normal(0, 0.2, (len(X), 2))

    designer = study({"least": "min(u, v)"}, 300, simulate=noisy, noise="stochastic", surrogate="auto")
    truth, found = noisy(np.full((10**5, 2), 0.5)).min(1), designer.predict([[0.5, 0.5]], "least", noise=True)
    assert found.quantile([0.05, 0.5, 0.95])[:, 0] == pytest.approx(np.quantile(truth, [0.05, 0.5, 0.95]), abs=0.05)
    truth = (noisy(rng.random((10**5, 2))).min(1) < 0).mean()
    assert designer.probability(below=0, output="least", noise=True).value == pytest.approx(truth, rel=0.2)


@pytest.mark.slow
def test_with_fidelities_beside_a_field_and_in_every_plot():
    t, space = np.linspace(0, 1, 5), SQUARE | {"mesh": Fidelity({0: 0.2, 1: 1})}
    outputs = {"curve": Field(t), "u": Output(log=True), "f": Formula("u / (1 + a)", unit="m")}
    designer = Designer(space, outputs=outputs, criterion=criteria.Probability(above=2, output="f"), seed=0)
    for n in 16, 4:
        X = designer.ask(n)
        designer.tell(X, {"curve": X[:, :1] * t, "u": np.exp(X[:, 0] + X[:, 1] + 0.1 * (1 - X[:, 2]))})
    assert designer.mean(POINTS)["f"] == pytest.approx(np.exp(POINTS.sum(1)) / (1 + POINTS[:, 0]), rel=0.05)
    for kind in "overview", "std", "noise", "criterion", "effects", "sensitivity", "validation", "history":
        assert designer.plot(kind, output="f").axes


@pytest.mark.slow
def test_from_the_command_line(asktell, tmp_path):
    (tmp_path / "study.toml").write_text('[formulas]\ncost = "3 * a:unit=kg"\n')
    asktell("init s --input a=0:1 --input b=0:1 --config study.toml --surrogate gp --seed 0")
    asktell("run s --budget 8 -- awk 'BEGIN { print ARGV[1] + ARGV[2] }' {a} {b}")
    asktell("amend s --formula 'margin=y - cost'")
    assert "cost [kg] = 3 * a" in asktell("status s").stdout
    (point,) = json.loads(asktell("predict s - --json", stdin="a,b\n0.5,0.25").stdout)
    assert point["margin_mean"] == pytest.approx(-0.75, abs=0.01) and point["cost_std"] == 0
    found = json.loads(asktell("probability s --above 0 --output margin --json").stdout)
    assert found["value"] == pytest.approx(0.25, rel=0.03)
    assert "margin = y - cost" in asktell("report s -o -").stdout
    assert "names 'cost'" in asktell("amend s --no-formula cost", 2).stderr
    assert "is told" in asktell("amend s --formula y=a", 2).stderr
    asktell("amend s --no-formula margin")
    assert json.loads(asktell("status s --json").stdout)["formulas"] == {"cost": "3 * a"}

import numpy as np
import pytest
from scipy import stats

from asktell import Designer, InputError, criteria


def wing(X):
    return {"drag": X[:, 0] + 0.3 * np.sin(5 * X[:, 1]), "lift": 1 - np.hypot(X[:, 0] - 0.8, X[:, 1] - 0.8) ** 2 / 0.1}


def study(**options):
    criterion = criteria.EI(output="drag", subject_to={"lift": (0.9, None)})
    return Designer([(0, 1)] * 2, outputs=["lift", "drag"], criterion=criterion, surrogate="gp", seed=0, **options)


@pytest.mark.slow
def test_the_least_drag_with_enough_lift_though_no_first_run_has_it(tmp_path):
    X = stats.qmc.Sobol(2, rng=0).random(8) * 0.6
    study(path=tmp_path).tell(X, wing(X))
    designer = Designer.open(tmp_path)
    assert designer.best is None
    for _ in range(6):
        designer.tell(X := designer.ask(2), wing(X))
    angle = np.linspace(0, 2 * np.pi, 1000)
    least = wing(0.8 + 0.1 * np.column_stack([np.cos(angle), np.sin(angle)]))["drag"].min()
    assert designer.best.y[0] >= 0.9 and designer.best.y[1] == pytest.approx(least, abs=0.01)


def test_the_score_is_the_improvement_times_the_chance():
    designer, X = study(noise=0), np.vstack([stats.qmc.Sobol(2, rng=0).random(8), [0.82, 0.83]])
    designer.tell(X, wing(X))
    mean, std = designer.predict(point := [0.74, 0.72])
    gain, chance = designer.best.y[1] - mean[0, 1], stats.norm.cdf(mean[0, 0] - 0.9, scale=std[0, 0])
    improvement = stats.norm(gain, std[0, 1]).expect(lb=0) / designer.y[:, 1].std()
    assert np.exp(designer.score(point)[0]) == pytest.approx(chance * improvement, rel=0.02)


@pytest.mark.parametrize("bounds", [{"lift": 0.8}, {"lift": (None, None)}, {"lift": (2, 1)}, {"thrust": (0, 1)}, [1]])
def test_wrong_bounds(bounds):
    with pytest.raises(InputError):
        Designer([(0, 1)], outputs=["lift", "drag"], criterion=criteria.EI(output="drag", subject_to=bounds))


def test_from_the_shell(asktell):
    asktell("init s --input a=0:1 --output lift --output drag --criterion 'ei:output=drag:lift>=0.8:lift<=2'")
    asktell("tell s -", stdin="a,lift,drag\n0.1,0.5,1\n0.5,1,3\n0.9,3,2\n")
    assert Designer.open("s").best.id == 2

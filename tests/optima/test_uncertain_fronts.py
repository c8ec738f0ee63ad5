import json

import numpy as np
import pytest
from scipy import stats

from asktell import Designer, Formula, InputError
from asktell.criteria import Pareto

pytestmark = pytest.mark.slow

SPACE = {"w": (1, 3), "h": (1, 3), "load": stats.lognorm(0.2)}
OUTPUTS = {"sag": 1, "stress": 1, "mass": Formula("w + h")}
QUESTION = {"objectives": {"mass": "min", "sag": "min"}, "subject_to": {"stress": (None, 0.8)}}


def beam(X):
    w, h, load = X.T
    return np.column_stack([load / h, load / w])


def fitted(n, **options):
    designer = Designer(SPACE, outputs=OUTPUTS, **{"surrogate": "gp", "seed": 0, "initial": n} | options)
    designer.tell(X := designer.ask(n), beam(X))
    return designer


def check(front, slack):
    """The least width that keeps the risk is the load's 99% quantile over the bound, at any height."""
    (w, h, _), least = front.X.T, SPACE["load"].ppf(0.99) / 0.8
    assert len(w) > 15 and np.ptp(h) > 1.5 and w.min() > 0.995 * least and np.median(w) < slack * least
    assert front.y == pytest.approx(np.column_stack([w + h, SPACE["load"].ppf(0.9) / h]), rel=0.02)
    assert front.risks["stress"] == pytest.approx(SPACE["load"].sf(0.8 * w), abs=0.003)


def test_a_front_of_quantiles_keeps_its_risk():
    front = fitted(60).pareto(**QUESTION, quantile=0.9, risk=0.01)
    check(front, 1.04)
    assert not front.runs and "P(stress out of bounds)" in repr(front) and front.plot().axes


def test_the_criterion_learns_such_a_front():
    designer = fitted(10, criterion=Pareto(**QUESTION, quantile=0.9, risk=0.01))
    for _ in range(5):
        designer.tell(X := designer.ask(4), beam(X))
    check(designer.pareto(), 1.05)


def test_without_a_quantile_the_objectives_are_means():
    front = fitted(60).pareto({"mass": "min", "sag": "min"})
    assert front.y[:, 1] == pytest.approx(SPACE["load"].mean() / front.X[:, 1], rel=0.01)


def test_a_front_shows_the_bounds_that_its_points_may_break_and_a_risk_keeps_them():
    designer = fitted(12)
    bold, safe = (designer.pareto(**QUESTION, at={"load": 1.3}, risk=risk) for risk in (None, 0.001))
    assert bold.bounded["stress"].mean == pytest.approx(designer.mean(bold.X, "stress"))
    assert np.median(bold.risks["stress"]) > 0.3 and "break a bound" in bold.notes[0] and "stress" in repr(bold)
    assert (beam(safe.X)[:, 1] < 0.8).all() and len(safe.X) > 100 and safe.risks["stress"].max() <= 0.001
    with pytest.raises(InputError, match="bounds too"):
        designer.pareto({"mass": "min", "sag": "min"}, risk=0.1)


def test_an_optimum_says_what_it_pays_for_the_surrogates_error():
    question = {"output": "mass", "subject_to": QUESTION["subject_to"]}
    designer = fitted(12)
    bold, safe = (designer.optimum(**question, at={"load": 1.3}, risk=risk) for risk in (None, 0.01))
    assert bold.margin == 0 and safe.margin == pytest.approx(safe.value - bold.value, rel=0.02)
    assert "as a margin" in " ".join(safe.notes)
    found = fitted(80).optimum(**question, risk=0.01)
    assert found.value - found.margin == pytest.approx(1 + SPACE["load"].ppf(0.99) / 0.8, rel=0.01)


def test_from_the_command_line(asktell, tmp_path):
    fitted(40, path=tmp_path / "s")
    asktell("amend s --criterion 'pareto:mass=min:sag=min:stress<=0.8:risk=0.01'")
    assert "risk=0.01" in asktell("status s").stdout
    points = json.loads(asktell("pareto s --quantile 0.9 --at h=1:2 --json").stdout)["predicted"]
    assert all(0 < each["risks"]["stress"] <= 0.01 and each["inputs"]["h"] <= 2 for each in points) and points

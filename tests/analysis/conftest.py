import numpy as np
import pytest
from matplotlib import pyplot

from asktell import Choice, Designer, Integer, Real


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="session")
def filled():
    """A Designer that has been told `n` space-filling runs of `function`."""

    def make(space, function, n, **options):
        designer = Designer(space, **({"seed": 0, "initial": n, "surrogate": "gp"} | options))
        X = designer.ask(n)
        designer.tell(X, function(X))
        return designer

    return make


@pytest.fixture(scope="session")
def awkward(filled, tmp_path_factory):
    """A stored study with every kind of input and of run, two outputs, and names that look like markup."""
    space = {
        "<b>": Real(1, 1000, log=True, unit="$/kg^$"),
        "cost_$": Integer(2, 9),
        "alloy": Choice(["$\\bad{$", "<img src=x>", "_steel"]),
    }

    def simulate(X):
        y = np.array([[np.log(a) + (c == "_steel"), b * np.log(a)] for a, b, c in X])
        y[0], y[1, 1] = np.nan, np.nan
        return y

    path = tmp_path_factory.mktemp("awkward") / "wing & tail"
    designer = filled(space, simulate, 20, outputs=["$x^$", "<i>drag"], path=path)
    asked = designer.ask_runs(4)
    designer.cancel(asked[0].id)
    designer.tell_run(asked[1].id, [np.nan, np.nan], message="<script>document.title = 'ran'</script>")
    return designer

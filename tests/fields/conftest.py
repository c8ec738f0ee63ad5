import numpy as np
import pytest
from scipy.stats import qmc

from asktell import Designer, Field


class Pulse:
    """A peak that travels and widens on a slope, after a stretch that never varies."""

    t = np.linspace(0, 2, 80)

    def __call__(self, X, t=t):
        a, b = np.atleast_2d(X).T[:2, :, None]
        return 3 + (t > 0.1) * ((1 + b) * np.exp(-(((t - 0.6 - 0.8 * a) / (0.06 + 0.04 * b)) ** 2)) + 0.2 * b * t)

    def points(self, n, seed=0):
        return qmc.LatinHypercube(2, rng=seed, optimization="random-cd").random(n)

    def study(self, n=20, **options):
        designer = Designer({"a": (0, 1), "b": (0, 1)}, **{"outputs": Field(self.t), "seed": 0} | options)
        if n:
            designer.tell(X := self.points(n), self(X))
        return designer

    def error(self, designer, output=None):
        X = self.points(60, seed=9)
        return np.sqrt(np.mean((designer.predict(X, output).mean - self(X)) ** 2) / self(X).var(0).mean())


@pytest.fixture(scope="session")
def pulse():
    return Pulse()


@pytest.fixture(scope="session")
def fitted(pulse):
    return pulse.study()

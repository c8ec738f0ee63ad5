"""One design for several outputs."""

import numpy as np
import pytest

from asktell import Designer

SQUARE = [(0, 1), (0, 1)]


def bumps(X):
    """One output is hard on the left, the other on the right."""
    return np.column_stack([np.exp(-30 * np.square(X - centre).sum(1)) + 0.1 for centre in ([0.2, 0.5], [0.8, 0.5])])


def design(scale=1.0, rounds=2, **options):
    designer = Designer(SQUARE, **{"outputs": ["left", "right"], "seed": 0, **options})
    for _ in range(rounds):
        X = designer.ask(8)
        designer.tell(X, bumps(X) * scale)
    return designer


@pytest.mark.slow
def test_rescaling_one_output_changes_nothing():
    plain, scaled = design(), design([1, 3.7e9])
    np.testing.assert_array_equal(plain.X, scaled.X)
    np.testing.assert_allclose(scaled.predict(plain.X).mean, plain.predict(plain.X).mean * [1, 3.7e9], rtol=1e-9)
    assert scaled.y.shape == scaled.predict(plain.X).std.shape == (16, 2)
    assert scaled.gradient(plain.X[:3]).shape == (3, 2, 2)


def test_the_score_is_the_weighted_mean_of_each_outputs_own():
    X, new = np.random.default_rng(0).random((2, 20, 2))

    def score(y, outputs=None):
        designer = Designer(SQUARE, outputs=outputs, surrogate="gp", seed=0)
        designer.tell(X, y)
        return designer.score(new)

    left, right = bumps(X).T
    np.testing.assert_allclose(score(bumps(X), {"left": 3, "right": 1}), 0.75 * score(left) + 0.25 * score(right))


def test_a_run_may_lack_an_output():
    designer = Designer(SQUARE, outputs=["a", "b", "never"], surrogate="gp", seed=0)
    X = designer.ask(20)
    y = np.column_stack([X[:, 0], X.sum(1), np.full(20, np.nan)])
    y[::4, 1] = np.nan
    designer.tell(X, y)
    mean = designer.predict(X).mean
    np.testing.assert_allclose(mean[:, 1], X.sum(1), atol=1e-2)
    assert np.isnan(mean[:, 2]).all()
    assert designer.ask(3).shape == (3, 2)

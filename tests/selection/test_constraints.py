"""Every point that a design sees obeys the constraints."""

import numpy as np
import pytest
from scipy.optimize import LinearConstraint

from asktell import Designer, Space
from asktell.criteria import ALC

CASES = {
    "thin simplex": (10, LinearConstraint(np.ones(10), ub=1), lambda X: X.sum(1) <= 1),
    "mixture": (4, LinearConstraint(np.ones(4), 1, 1), lambda X: np.abs(X.sum(1) - 1) < 1e-12),
    "ring": (2, ring := lambda X: np.abs(np.hypot(*(X - 0.5).T) - 0.4) < 0.1, ring),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow
def test_the_design_and_the_reference_points_are_feasible(case):
    d, constraint, holds = CASES[case]
    reference = []

    def weight(X):
        reference.extend(X)
        return np.ones(len(X))

    def response(X):
        return np.sin(3 * X[:, 0]) + X[:, 1] * X[:, -1]

    designer = Designer(Space([(0, 1)] * d, [constraint]), criterion=ALC(weight=weight), surrogate="gp", seed=0)
    for _ in range(3):
        X = designer.ask(3 * d)
        designer.tell(X, response(X))
    reference = np.array(reference)
    assert len(np.unique(designer.X, axis=0)) == 9 * d
    assert holds(designer.X).all()
    assert holds(reference).all()
    assert np.std(designer.predict(reference).mean - response(reference)) < 0.05 * response(reference).std()

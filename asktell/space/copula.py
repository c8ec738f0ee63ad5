"""The correlation of the inputs' normal scores, which defines a Gaussian copula."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from asktell.errors import InputError
from asktell.space.inputs import Choice, Input

Pairs = dict[tuple[str, str], float]


def correlated_pairs(given: Any, inputs: Mapping[str, Input]) -> Pairs:
    """From a dict by pair of names, or a (d, d) matrix: the pairs that are correlated, in the inputs' order."""
    names, pairs = list(inputs), Pairs()
    for pair, value in (given if isinstance(given, Mapping) else _of_matrix(given, names)).items():
        if not (isinstance(pair, tuple) and len(set(pair) & set(names)) == len(pair) == 2):
            raise InputError(f"A correlation is between two of {', '.join(names)}, not {pair!r}.")
        first, second = sorted(pair, key=names.index)
        if not (isinstance(value, int | float | np.floating) and -1 < value < 1):
            raise InputError(f"The correlation of {first} and {second} must lie between -1 and 1, not {value!r}.")
        if pairs.setdefault((first, second), float(value)) != value:
            raise InputError(f"The correlation of {first} and {second} is given twice, with different values.")
        if value and any(isinstance(inputs[name], Choice) for name in pair):
            raise InputError(f"{first} and {second} cannot be correlated, as a Choice has no order.")
    pairs = {pair: pairs[pair] for pair in sorted(pairs, key=lambda pair: list(map(names.index, pair))) if pairs[pair]}
    factor_of(pairs, names)
    return pairs


def factor_of(pairs: Pairs, names: list[str]) -> np.ndarray | None:
    """The Cholesky factor of the correlation matrix; None if the inputs are independent."""
    if not pairs:
        return None
    matrix = np.eye(len(names))
    for (first, second), value in pairs.items():
        matrix[names.index(second), names.index(first)] = value
    try:
        return np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        raise InputError("These correlations contradict each other: their matrix is not positive definite.") from None


def _of_matrix(given: Any, names: list[str]) -> Pairs:
    if hasattr(given, "loc") and set(given.columns) == set(names):
        given = given.loc[names, names]
    try:
        matrix = np.eye(len(names)) if given is None else np.array(given, dtype=float).reshape(len(names), len(names))
    except (TypeError, ValueError):
        matrix = np.zeros((1, 1))
    if not (np.allclose(matrix, matrix.T) and np.allclose(matrix.diagonal(), 1)):
        raise InputError(
            f"correlation must be a dict such as {{('a', 'b'): 0.5}}, or a symmetric {len(names)} × {len(names)} "
            "matrix with ones on its diagonal."
        )
    return {(names[i], names[j]): matrix[i, j] for i, j in np.argwhere(np.triu(matrix, 1))}

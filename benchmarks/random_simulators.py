"""Simulators that give another result each time. Each takes (n, d) points in the unit cube and a generator."""

from collections.abc import Callable

import numpy as np

Simulator = Callable[[np.ndarray, np.random.Generator], np.ndarray]


def allele(U: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A gene's frequency after 60 generations of selection and drift (Wright and Fisher). It is often lost or fixed."""
    share, advantage = 0.05 + 0.45 * U[:, 0], 1 + 0.1 * U[:, 1]
    for _ in range(60):
        share = rng.binomial(80, share * advantage / (share * advantage + (1 - share))) / 80
    return share


def claims(U: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """An insurer's yearly loss above a deductible: a Poisson count of gamma claims. It is skewed, and often zero."""
    count = rng.poisson(1 + 12 * U[:, 0] ** 2)
    return np.maximum(rng.gamma(2 * count + 1e-12, 0.5 + U[:, 1]) - 8 * U[:, 2], 0)


def failures(U: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """How many of 40 parts fail under a load and a temperature."""
    return 1.0 * rng.binomial(40, 1 / (1 + np.exp(6 - 7 * U[:, 0] - 4 * U[:, 0] * U[:, 1])))


def stock(U: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A fish stock after 25 years of harvest, with Ricker's growth in random weather."""
    size = np.ones(len(U))
    for _ in range(25):
        size = size * np.exp((0.4 + 1.2 * U[:, 0]) * (1 - size) + rng.normal(0, 0.2, len(U))) * (1 - 0.4 * U[:, 1])
    return size


def yuan_wahba(U: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The test function of Yuan and Wahba (2004), whose normal noise varies sevenfold."""
    x = U[:, 0]
    mean = 2 * (np.exp(-30 * (x - 0.25) ** 2) + np.sin(np.pi * x**2)) - 2
    return rng.normal(mean, np.exp(np.sin(2 * np.pi * x)) / 3)


def even(U: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A smooth response with the same normal noise everywhere, where there is nothing to gain."""
    return rng.normal(np.sin(5 * U[:, 0]) * U[:, 1] + U[:, 2] ** 2, 0.15)


ALL: dict[str, tuple[int, Simulator]] = {
    each.__name__: (d, each)
    for d, each in [(2, allele), (3, claims), (2, failures), (2, stock), (1, yuan_wahba), (3, even)]
}

"""The sliced full-factorial-based Latin hypercube of Duan, Ankenman, Sanchez and Sanchez (2017), in the unit cube."""

from __future__ import annotations  # or naming np.random.Generator would import numpy.random

from collections.abc import Iterator
from itertools import count, product

import numpy as np

MAX_NUMBERS = 2**24  # the design ends before it holds more coordinates than this


def sliced_blocks(dimension: int, batch: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """Blocks of points, after each of which all points so far are a Latin hypercube: L, L·a, L·a², ... for L = aᵏ."""
    axes = max(dimension, 2)  # an orthogonal array needs two
    prime, power = prime_power(max(axes, batch))
    size = grid = prime**power
    points = np.empty((0, axes))
    supply = _first_grid(prime, power, axes, rng)
    while size * axes <= MAX_NUMBERS:
        if len(points) == grid**axes:
            grid *= prime
            supply = _finer_grid((points * grid).astype(int), prime, rng)
        cells = [next(supply)]
        cells += [next(supply) for _ in range((size - len(points)) // len(cells[0]) - 1)]
        block = _place(np.vstack(cells), points, grid, rng)
        yield block[:, :dimension]
        points, size = np.vstack([points, block]), size * prime


def prime_power(least: int) -> tuple[int, int]:
    """The prime and the exponent of the first prime power from `least` on, for `least` of at least 2."""
    for number in count(least):
        prime = next(factor for factor in range(2, number + 1) if number % factor == 0)
        power = round(np.log(number) / np.log(prime))
        if prime**power == number:
            break
    return prime, power


def _first_grid(prime: int, power: int, axes: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """Slices of L cells that fill the grid of L levels: an orthogonal array, and then its shifts."""
    L = prime**power
    place = prime ** np.arange(power)
    digits = np.arange(L)[:, None] // place % prime
    slopes = _field_products(digits, prime)[rng.permutation(L)[:axes]]
    labels = np.array([rng.permutation(L) for _ in range(axes)])
    for shift in _shifts(L, axes - 2, rng):
        for p in range(L):
            levels = (digits[:, None] + slopes[:, p]) % prime @ place
            yield rng.permutation((labels[np.arange(axes), levels] + np.r_[0, 0, shift].astype(int)) % L)


def _finer_grid(cells: np.ndarray, prime: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """Copies of the points' cells on a finer grid, each shifted within its coarse cell, until that grid is full."""
    shifts = _shifts(prime, cells.shape[1], rng)
    next(shifts)
    for shift in shifts:
        yield cells // prime * prime + (cells + shift) % prime


def _shifts(base: int, length: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """Every vector of digits once: zero, and then the others in random order, without ever listing them."""
    shift, seen = np.zeros(length, dtype=np.int64), set[bytes]()
    while len(seen) < base**length:
        if shift.tobytes() not in seen:
            seen.add(shift.tobytes())
            yield shift
        shift = rng.integers(base, size=length)


def _place(cells: np.ndarray, points: np.ndarray, grid: int, rng: np.random.Generator) -> np.ndarray:
    """A point in each cell, on the fine levels that `points` leave unused. Each cell has just enough of them."""
    size = len(points) + len(cells)
    levels = np.empty(cells.shape)
    for j in range(cells.shape[1]):
        unused = rng.permutation(np.setdiff1d(np.arange(size), (points[:, j] * size).astype(int), assume_unique=True))
        levels[np.argsort(cells[:, j], kind="stable"), j] = unused[np.argsort(unused // (size // grid), kind="stable")]
    return (levels + rng.random(cells.shape)) / size


def _field_products(digits: np.ndarray, prime: int) -> np.ndarray:
    """(L, L, k) the multiplication table of GF(L), whose elements are polynomials with these (L, k) coefficients."""
    power = digits.shape[1]
    for modulus in product(range(prime), repeat=power):
        multiples = [digits]  # each element times 1, x, x², ..., where xᵏ stands for `modulus`
        for _ in range(power - 1):
            last = multiples[-1]
            multiples.append((np.pad(last[:, :-1], ((0, 0), (1, 0))) + last[:, -1:] * np.array(modulus)) % prime)
        table = digits @ np.stack(multiples, axis=1) % prime
        if table[1:, 1:].any(axis=2).all():  # no zero divisors, so this is a field
            break
    return table

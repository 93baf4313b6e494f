"""Polynomials on [0, 1] in the Bernstein basis."""

import math
from functools import cache

import numpy as np

from abstraction.runtime.arrays import Floats


def basis(degree: int, places: Floats) -> Floats:
    """The value of each basis function, along a new last axis."""
    terms = [math.comb(degree, k) * places**k * (1 - places) ** (degree - k) for k in range(degree + 1)]
    return np.stack(terms, axis=-1)


def nodes(degree: int) -> Floats:
    """Chebyshev's points, through which a polynomial strays least from the function that it interpolates."""
    return (1 - np.cos(np.pi * (np.arange(degree + 1) + 0.5) / (degree + 1))) / 2


@cache
def from_values(degree: int) -> Floats:
    """The matrix that takes the values at the nodes to the coefficients."""
    return np.linalg.inv(basis(degree, nodes(degree))).astype(np.float64)


def amplification(degree: int) -> float:
    """Errors in the values at the nodes move the polynomial by at most this many times as much (Rivlin's bound)."""
    return 1 + 2 / math.pi * math.log(degree + 1)


def interpolation_error(degree: int) -> float:
    """The polynomial is within this many times the function's greatest derivative of order `degree + 1`."""
    return 2 / 4 ** (degree + 1) / math.factorial(degree + 1)


def restriction(degree: int, starts: Floats, stops: Floats) -> Floats:
    """For each part [start, stop] of [0, 1], the matrix that gives a polynomial's coefficients on that part."""
    return from_values(degree) @ basis(degree, starts[:, None] + (stops - starts)[:, None] * nodes(degree))

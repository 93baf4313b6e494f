"""Polynomials on [0, 1] in the Bernstein basis."""

import math
from functools import cache

import numpy as np

from abstraction.runtime.arrays import Floats


def bernstein_basis(degree: int, places: Floats) -> Floats:
    """The value of each basis function, along a new last axis."""
    terms = [math.comb(degree, k) * places**k * (1 - places) ** (degree - k) for k in range(degree + 1)]
    return np.stack(terms, axis=-1)


def chebyshev_nodes(degree: int) -> Floats:
    """Chebyshev's points, through which a polynomial strays least from the function that it interpolates."""
    return (1 - np.cos(np.pi * (np.arange(degree + 1) + 0.5) / (degree + 1))) / 2


@cache
def interpolation_matrix(degree: int) -> Floats:
    """The matrix that takes the values at the nodes to the coefficients."""
    return np.linalg.inv(bernstein_basis(degree, chebyshev_nodes(degree))).astype(np.float64)


def lebesgue_constant(degree: int) -> float:
    """Rivlin's bound on the factor by which errors in the values at the nodes can move the polynomial."""
    return 1 + 2 / math.pi * math.log(degree + 1)


def interpolation_error(degree: int) -> float:
    """The constant c in |f - p| <= c max |f^(degree + 1)|, where p interpolates f at the Chebyshev nodes."""
    return 2 / 4 ** (degree + 1) / math.factorial(degree + 1)


def restriction_matrices(degree: int, starts: Floats, stops: Floats) -> Floats:
    """The matrices that give a polynomial's coefficients on each part [start, stop] of [0, 1]."""
    places = starts[:, None] + (stops - starts)[:, None] * chebyshev_nodes(degree)
    return interpolation_matrix(degree) @ bernstein_basis(degree, places)

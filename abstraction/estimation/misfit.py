"""Checks on residuals: whether they depend on the state or on each other."""

from itertools import combinations

import numpy as np
from scipy.special import chdtri, ndtri

from abstraction.estimation.polynomial import in_unit_box, monomials
from abstraction.grid import Grid
from abstraction.runtime.arrays import Floats, Mask

_FEWEST_PER_BIN = 15  # With fewer, a cell's mean is too far from normal for the test.
_SAMPLES_PER_FEATURE = 15  # With fewer, the score statistic is too far from chi-squared.
_MOST_BINS = 2**16  # It caps the time and memory that a very large sample takes.
_OUTLIER = 5.0  # Standard deviations. Gaussian noise is winsorised less than once in a million.


def stand_out(domain: Floats, states: Floats, values: Floats, risk: float) -> Mask:
    """The samples around which some column of values has a mean that is no accident.

    It halves the domain again and again, and shares the `risk` of a false find among all the cells.
    """
    count, axes = states.shape
    centred, deviations = values - values.mean(axis=0), values.std(axis=0)
    winsorised = centred.clip(-_OUTLIER * deviations, _OUTLIER * deviations)
    winsorised -= winsorised.mean(axis=0)
    sides = [2**k for k in range(1, 17) if 2 ** (k * axes) <= min(count / _FEWEST_PER_BIN, _MOST_BINS)]
    found = np.zeros(count, dtype=bool)
    for side in sides:
        grid = Grid({str(axis): np.linspace(low, high, side + 1) for axis, (low, high) in enumerate(domain)})
        cells = grid.locate(states)
        sizes = np.maximum(np.bincount(cells, minlength=grid.size + 1), 1)[:-1, None]
        means, squares = (
            np.column_stack([np.bincount(cells, column, grid.size + 1)[:-1] for column in powers.T]) / sizes
            for powers in (winsorised, winsorised**2)
        )
        errors = np.sqrt(np.maximum(squares - means**2, winsorised.var(axis=0)) / sizes)
        is_significant = np.abs(means) > -ndtri(risk / (2 * len(sides) * means.size)) * errors
        found |= np.append(is_significant.any(axis=1), False)[cells]
    return found


def _normal_scores(residuals: Floats) -> Floats:
    return ndtri((residuals.argsort(axis=0).argsort(axis=0) + 0.5) / len(residuals))


def look_independent(residuals: Floats, risk: float) -> bool:
    """Whether no two axes are correlated, in their normal scores or in the sizes of those."""
    count, axes = residuals.shape
    if axes < 2:
        return True
    scores = _normal_scores(residuals)
    correlations = np.corrcoef(np.hstack([scores, np.abs(scores)]).T).reshape(2, axes, 2, axes)
    largest = [np.abs(correlations[:, first, :, second]).max() for first, second in combinations(range(axes), 2)]
    return bool(max(largest, default=0) * np.sqrt(count) < -ndtri(risk / (8 * max(len(largest), 1))))


def _score_statistics(domain: Floats, states: Floats, values: Floats) -> tuple[Floats, int]:
    """For each column, a score test of whether a quadratic in the state predicts it; and the degrees of freedom."""
    features = monomials(in_unit_box(states, domain), 2)
    explained = (features @ np.linalg.lstsq(features, values - values.mean(axis=0))[0]).var(axis=0)
    return len(values) * explained / np.maximum(values.var(axis=0), 1e-300), features.shape[1] - 1


def size_varies(domain: Floats, states: Floats, residuals: Floats, risk: float = 1.0) -> bool:
    """Whether the residuals' size changes with the state: by three standard errors, and at that `risk` of error."""
    statistics, freedom = _score_statistics(domain, states, np.abs(residuals))
    needed = max(freedom + 3 * np.sqrt(2 * freedom), chdtri(freedom, risk / len(statistics)))
    return len(states) > _SAMPLES_PER_FEATURE * (freedom + 1) and bool(statistics.max() > needed)


def shapes_of(residuals: Floats) -> Floats:
    """Numbers near 1 in size that tell a law by their means. The first of them, one for each axis, locate it."""
    scores = _normal_scores(residuals)
    products = [scores[:, [first]] * scores[:, [second]] for first, second in combinations(range(scores.shape[1]), 2)]
    return np.hstack([scores, np.abs(scores), np.sin(2 * scores), np.cos(2.5 * scores), *map(np.tanh, products)])


def shape_varies(domain: Floats, states: Floats, residuals: Floats, risk: float) -> bool:
    """Whether the residuals' location, scale, skew, tails or correlation change with the state, smoothly or locally."""
    shapes = shapes_of(residuals)
    statistics, freedom = _score_statistics(domain, states, shapes)
    is_smooth_change = statistics.max() > chdtri(freedom, risk / 2 / len(statistics))
    return bool(is_smooth_change or stand_out(domain, states, shapes, risk / 2).any())

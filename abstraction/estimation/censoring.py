"""Values for readings that stopped at a limit, as if they had gone on.

Any values beyond the limit would be right, since all of them stand for the limit. Good ones let a smooth mean and one
law of noise fit all the samples, and so give narrow bounds.
"""

from collections.abc import Sequence

import numpy as np
from scipy.stats import truncnorm

from abstraction.estimation.knots import Knot
from abstraction.estimation.regression import Regression, best_mean, polynomial
from abstraction.runtime.arrays import Floats, Ints

_FEWEST_FREE = 30
_FEWEST_TO_DRAW_FROM = 5
_FEWEST_ROUNDS, _ROUNDS_IF_ALL_STOPPED = 3, 25


def _drawn_above(least: Floats, residuals: Floats, from_residuals: bool, rng: np.random.Generator) -> Floats:
    """Residuals above those: from a Gaussian of their size, or else from themselves where enough are."""
    deviation = residuals.std() + 1e-12 * np.abs(least).max() + 1e-300
    drawn = deviation * truncnorm.rvs((least / deviation).clip(-30, 30), np.inf, random_state=rng)
    if from_residuals:
        pool = np.sort(residuals)
        first = np.searchsorted(pool, least)
        enough = len(pool) - first >= _FEWEST_TO_DRAW_FROM
        drawn[enough] = pool[rng.integers(first[enough], len(pool))]
    return np.maximum(drawn, least)


def _settled(
    mean: Regression, states: Floats, values: Floats, limits: Floats, sides: Ints, rng: np.random.Generator
) -> Floats:
    """Stochastic expectation-maximisation: draw the missing values given the fit, and fit again."""
    rounds = _FEWEST_ROUNDS + int(_ROUNDS_IF_ALL_STOPPED * sides.any(axis=1).mean())
    values = values.copy()
    for number in range(rounds):
        means = mean(states)
        for axis, side in ((axis, side) for axis in range(values.shape[1]) for side in (-1, 1)):
            if (rows := sides[:, axis] == side).any():
                least = side * (limits[rows, axis] - means[rows, axis])
                known = side * (values - means)[~rows if number == 0 and not rows.all() else slice(None), axis]
                values[rows, axis] = means[rows, axis] + side * _drawn_above(least, known, number >= rounds - 2, rng)
        mean = mean.fitted(states, values)
    return values


def uncensored(
    states: Floats, following: Floats, sides: Ints, domain: Floats, given: Sequence[Knot], rng: np.random.Generator
) -> Floats:
    """`sides` is -1 where the value is known only to be below `following`, 1 where above, and otherwise 0."""
    free = ~sides.any(axis=1)
    if free.all():
        return following
    rows = free if free.sum() >= _FEWEST_FREE else slice(None)
    values = following
    for _ in range(2):  # The form that suits the free samples alone is bent by their having stayed within the limits.
        enough = len(states[rows]) >= _FEWEST_FREE
        form = best_mean(states[rows], values[rows], domain, given) if enough else polynomial(1, domain)
        values, rows = (
            _settled(form.fitted(states[rows], values[rows]), states, values, following, sides, rng),
            slice(None),
        )
    return values

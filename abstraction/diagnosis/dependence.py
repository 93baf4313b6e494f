"""Whether something tells more about the next state than the state and the action do.

Both are stripped of all that the state explains, and what is left of them is correlated. This is the generalised
covariance measure of Shah and Peters (Annals of Statistics 48, 2020). It errs only as far as both fits are wrong.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from abstraction.estimation.polynomial import least_squares, monomials
from abstraction.runtime.arrays import Floats, Ints, offsets_of

# A weaker correlation than this may be left by the fits, and moves a probability by about 0.005 at most.
TOLERATED = 0.02
_NEIGHBOURS = 16  # Few enough to lie close, while centring on them costs only one degree of freedom in 16.
_SAMPLES_PER_FEATURE, _MOST_FEATURES = 30, 60  # The fit then absorbs little noise. 60 terms hold a cubic in 5 axes.
_ROUND_OFF = 1e-7  # The normal equations may lose half the digits of a double.
_BATCHES = 100  # Their sums give the variance to about 14%.


def _neighbourhoods(states: Floats, actions: Ints, rng: np.random.Generator) -> Ints:
    """Groups of samples with one action and nearly one state, by halving along each axis in turn."""
    groups, tie_breaks = np.unique(actions, return_inverse=True)[1], rng.random(len(actions))
    ranks = [np.lexsort((tie_breaks, column)).argsort() for column in states.T]
    for level in range(int(math.log2(max(len(groups) / _NEIGHBOURS, 1)))):
        sizes, order = np.bincount(groups), np.argsort(groups * len(groups) + ranks[level % len(ranks)])
        places = np.empty_like(order)
        places[order] = np.arange(len(order)) - offsets_of(sizes)[groups[order]]
        is_upper = (2 * places >= sizes[groups]) & (sizes[groups] >= 2 * _NEIGHBOURS)
        groups = np.unique(2 * groups + is_upper, return_inverse=True)[1]
    return groups


def normal_scores(values: Floats) -> Floats:
    """By rank, so that no outlier decides a test."""
    _, places, counts = np.unique(values, return_inverse=True, return_counts=True)
    return ndtri((np.cumsum(counts) - (counts - 1) / 2) / (len(values) + 1))[places]


class Residuals(NamedTuple):
    """Values less those of their neighbours. `explained` is how much of them that took away, as a correlation."""

    values: Floats
    explained: float


class Conditioning:
    """On the states and actions of some samples. In what it is given and returns, NaN is a value that is missing."""

    def __init__(self, states: Floats, actions: Ints, rng: np.random.Generator) -> None:
        self._actions, self._groups = actions, _neighbourhoods(states, actions, rng)
        most = min(np.bincount(actions)[actions].min() / _SAMPLES_PER_FEATURE, _MOST_FEATURES)
        degree = max(d for d in (1, 2, 3) if d == 1 or math.comb(states.shape[1] + d, d) <= most)
        self._features = monomials((states - states.mean(axis=0)) / (states.std(axis=0) + 1e-300), degree)

    def residuals(self, values: Floats) -> Floats:
        """Less a polynomial in the state. All are missing if that is the whole of them."""
        known, left = np.isfinite(values), np.full(len(values), np.nan)
        for action in np.unique(self._actions[known]):
            rows = np.flatnonzero(known & (self._actions == action))
            features, centred = self._features[rows], values[rows] - values[rows].mean()
            left[rows] = centred - features @ least_squares(features, centred)
        is_explained = not known.any() or left[known].std() <= _ROUND_OFF * values[known].std()
        return np.full(len(values), np.nan) if is_explained else left

    def _centred(self, values: Floats) -> Residuals:
        known = np.isfinite(values)
        totals, counts = (np.bincount(self._groups, weights) for weights in (np.where(known, values, 0), known))
        left = np.where(counts[self._groups] > 1, values - (totals / np.maximum(counts, 1))[self._groups], np.nan)
        freedom = known.sum() - np.count_nonzero(counts)
        if not freedom or not values[known].var():
            return Residuals(left, 0.0)
        return Residuals(left, math.sqrt(max(1 - np.nansum(left**2) / freedom / values[known].var(), 0)))

    def location_and_scale(self, values: Floats) -> tuple[Residuals, Residuals]:
        """How far each value is above those of its neighbours, and how far from them."""
        left = self.residuals(values)
        known = np.isfinite(left)
        left[known] = normal_scores(left[known])
        location = self._centred(left)
        return location, self._centred(np.abs(location.values))


class Correlation(NamedTuple):
    """A correlation, and by how many standard errors its size exceeds what is tolerated."""

    correlation: float
    errors: float

    def is_clear(self, risk: float) -> bool:
        """Whether chance gives so many errors, to either side, with less than that probability."""
        return bool(self.errors > -ndtri(risk / 2))


def link(first: Residuals, second: Residuals, tolerated: float) -> Correlation:
    """Where both vary with the state, some of that is left within a neighbourhood, and it is tolerated too."""
    known = np.isfinite(first.values * second.values)
    ones, others = first.values[known], second.values[known]
    products = ones * others
    if len(products) < 2 * _NEIGHBOURS or products.std() < _ROUND_OFF:
        return Correlation(0.0, -np.inf)
    # In a Markov process the products are uncorrelated. Batch means keep memory from passing for another cause.
    sums = np.add.reduceat(products - products.mean(), np.arange(0, len(products), len(products) // _BATCHES + 1))
    scale, tolerated = np.sqrt((ones @ ones) * (others @ others)), tolerated + first.explained * second.explained / 2
    # Rare values that never meet would show next to no variance by their products alone.
    variance = max(np.sum(products**2) / (1 - 1 / _NEIGHBOURS), np.sum(sums**2), scale**2 / len(products))
    excess = abs(products.sum()) - tolerated * scale
    return Correlation(float(products.sum() / scale), float(excess / np.sqrt(variance)))

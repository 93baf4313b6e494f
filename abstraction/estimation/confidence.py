"""Confidence bounds: exact ones from counts, and simultaneous bands from the bootstrap."""

import math
from collections.abc import Callable

import numpy as np
from scipy.ndimage import maximum_filter
from scipy.special import betainccinv, betaincinv, gammaln, ndtri, stdtrit

from abstraction.runtime.arrays import Bounds, Floats, Ints
from abstraction.runtime.parallel import Workers

_SPECIAL_FUNCTION_ERROR = 1e-9  # Relative, and far above the error of SciPy's special functions.

# Bounds from recorded data are about this last share of it, the latest stretch. They reach beyond its own estimate by
# this factor. 4 / 3 leads to the end of a steady trend, and that estimate has twice the error but no band of its own.
LATEST_SHARE, LATEST_FACTOR = 1 / 4, 1.5
# In place of the number of a resample: the estimate from that stretch, or for a simulator the estimate itself.
END_OF_LOG = -1

# A spread measured as nearly 0 should not make one cell set the band of all.
_SPREAD_FLOOR = 0.25
# A Gaussian all but never strays so far; and a deviation under 0.02 is too small to treat apart.
_OUTLIER_RATIO, _LEAST_OUTLIER = 5.0, 0.02

# The runs' own noise is taken out of the spread, but this share stays: twice the error with which a variance is known.
_LEAST_KEPT = 1 / 3
_MIXTURES = 1000  # They give a quantile of 0.95 to about 2%.
_BAND_QUANTILE = 0.995  # About where a band over dozens of origins ends, to compare Student's law with the Gaussian.


def clopper_pearson(hits: Ints, trials: Ints, risk: float) -> tuple[Floats, Floats]:
    """Exact binomial bounds. Each of the two fails with probability at most `risk`."""
    hits, trials = np.broadcast_arrays(hits, trials)
    pairs, inverse = np.unique(hits + 1j * trials, return_inverse=True)  # Few distinct pairs; the inverse is slow.
    k, n = pairs.real, pairs.imag
    lower = np.where(k > 0, betaincinv(np.maximum(k, 1), n - k + 1, risk), 0) * (1 - _SPECIAL_FUNCTION_ERROR)
    upper = np.where(k < n, betainccinv(k + 1, np.maximum(n - k, 1), risk), 1) * (1 + _SPECIAL_FUNCTION_ERROR)
    return lower[inverse].reshape(hits.shape), np.minimum(upper, 1)[inverse].reshape(hits.shape)


def unseen_mass(distinct: Ints, cells: int, trials: Ints, risk: float) -> Floats:
    """A bound on the joint mass of all cells that were never hit, when `distinct` cells were.

    The data chose that set, so the risk is shared among all sets that it could have chosen.
    """
    sets = gammaln(cells + 1) - gammaln(distinct + 1) - gammaln(cells - distinct + 1) + np.log(cells + 1)
    return -np.expm1((np.log(risk) - sets) / trials) * (1 + _SPECIAL_FUNCTION_ERROR)


def reaching_latest(bounds: Bounds, rises: Bounds) -> Bounds:
    """The bounds on a probability, widened on the side to which the latest stretch moves it. There it `rises`."""
    below, above = LATEST_FACTOR * np.minimum(rises[0], 0), LATEST_FACTOR * np.maximum(rises[1], 0)
    return (bounds[0] + below).clip(0, 1), (bounds[1] + above).clip(0, 1)


def simultaneous_band(deviations: Floats, confidence: float) -> Floats:
    """Half-widths that hold a resample's deviations in all states at once. Rows are resamples."""
    squares, count = deviations**2, len(deviations)
    total = squares.sum(axis=0)
    spread = np.sqrt(total / count)
    if not spread.any():
        return spread
    floor = _SPREAD_FLOOR * spread[spread > 0].mean()
    # The real error had no part in the spread that it is measured by. So no resample has either.
    of_others = np.sqrt(np.maximum(total - squares, 0) / (count - 1))
    largest = np.sort((np.abs(deviations) / (of_others + floor)).max(axis=1))
    return largest[min(math.ceil(confidence * (count + 1) - 1e-9), count) - 1] * (spread + floor)


def _band_with_fronts(deviations: Floats, confidence: float, shape: tuple[int, ...]) -> Floats:
    """The half-widths of a simultaneous band for a value function that may jump, on boxes of that shape.

    A resample can shift a jump across a box, and that one deviation would set the whole band. So a box with an outlying
    deviation d gets the half-width 2 |d|, as do its neighbours, and the band of the rest is found without it.
    """
    sizes = np.sort(np.abs(deviations), axis=0)
    usual = np.sqrt(np.mean(sizes[:-1] ** 2, axis=0))
    if not usual.any():
        return 2 * sizes[-1]
    is_outlier = sizes[-1] > _OUTLIER_RATIO * (usual + _SPREAD_FLOOR * np.median(usual[usual > 0]))
    is_outlier &= sizes[-1] > _LEAST_OUTLIER
    around = maximum_filter((2 * sizes[-1] * is_outlier).reshape(shape), 3).ravel()
    return np.maximum(simultaneous_band(deviations * ~is_outlier, confidence), around)


def bootstrap_band(
    values_of: Callable[[int], Floats],
    central: Floats,
    count: int,
    confidence: float,
    workers: Workers,
    fronts: tuple[int, ...] | None = None,
) -> Floats:
    """Half-widths that hold everywhere at once, for each of some problems.

    `values_of(i)` are those from resample i, and `central` those from the data: shape (problems, ...). If the values
    may jump, `fronts` is the shape of the boxes that they lie on.
    """
    replicates = np.array(list(workers.compute(values_of, range(1, count + 1), "Bootstrap")))
    by_problem = (replicates - central).reshape(count, len(central), -1).transpose(1, 0, 2)
    bands = [
        _band_with_fronts(errors, confidence, fronts) if fronts else simultaneous_band(errors, confidence)
        for errors in by_problem
    ]
    return np.reshape(bands, central.shape)


def _angles(shares: Floats, runs: Ints) -> Floats:
    """Anscombe's transform, under which a binomial share has the variance 1 / (4 runs) whatever its mean."""
    return np.arcsin(np.sqrt((shares * runs + 3 / 8) / (runs + 3 / 4)))


def _shares(angles: Floats, runs: Ints) -> Floats:
    return ((np.sin(angles.clip(0, np.pi / 2)) ** 2 * (runs + 3 / 4) - 3 / 8) / runs).clip(0, 1)


def _own_outliers(deviations: Floats, runs: Ints) -> Floats:
    """The largest deviation at each origin, less what the runs' own noise could make of it."""
    return np.abs(deviations).max(axis=0) - ndtri(1 - 1 / len(deviations)) / np.sqrt(4 * runs)


def simulation_band(
    shares: Floats, variants: Ints, runs: Ints, blocks: Floats, confidence: float, rng: np.random.Generator
) -> Bounds:
    """A simultaneous confidence band for probabilities that were simulated from resampled fits.

    `shares` has shape (resamples, 2, origins): a lower and an upper one. Each resample is of one of the `variants`
    of the fit, and the band holds them all. An origin whose pasts come from few `blocks` gets Student's wider tails.
    """
    angles, kinds = _angles(shares, runs), variants.max() + 1
    centres = np.array([angles[variants == kind].mean(axis=0) for kind in range(kinds)])
    deviations = (angles - centres[variants]) * np.sqrt(len(angles) / (len(angles) - kinds))
    kept = np.maximum(1 - 1 / (4 * runs * (np.mean(deviations**2, axis=0) + 1e-300)), _LEAST_KEPT)
    # One wild resample at one origin would set the band of all. Gaussian mixtures of the resamples have their
    # covariance and no such outliers, and each origin then takes in its own.
    count = max(_MIXTURES, round(10 / (1 - confidence)))
    mixtures = rng.standard_normal((count, len(angles))) @ deviations.reshape(len(angles), -1) / np.sqrt(len(angles))
    outliers = _own_outliers(deviations, runs)
    half = np.maximum(simultaneous_band(mixtures, confidence).reshape(kept.shape) * np.sqrt(kept), outliers)
    half *= stdtrit(np.maximum(blocks - 1, 1), _BAND_QUANTILE) / ndtri(_BAND_QUANTILE) * np.sqrt(1 + 1 / blocks)
    return _shares(centres[:, 0].min(axis=0) - half[0], runs), _shares(centres[:, 1].max(axis=0) + half[1], runs)

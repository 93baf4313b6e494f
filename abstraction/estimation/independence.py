"""Tests that residuals are independent draws of one law: of other columns, at every lag, and over time.

Both are stripped of all that the state explains, and what is left of them is correlated. This is the generalised
covariance measure of Shah and Peters (Annals of Statistics 48, 2020). It errs only as far as both fits are wrong.
"""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft
from scipy.special import ndtri

from abstraction.estimation.regression import least_squares, monomials
from abstraction.runtime.arrays import Floats, Ints, offsets_of

# A weaker correlation than this may be left by the fits, and moves a probability by about 0.005 at most.
TOLERATED = 0.02
_NEIGHBOURS = 16  # Few enough to lie close, while centring on them costs only one degree of freedom in 16.
_SAMPLES_PER_FEATURE, _MOST_FEATURES = 30, 60  # The fit then absorbs little noise. 60 terms hold a cubic in 5 axes.
_LEAST_RESIDUAL = 1e-7  # The normal equations may lose half the digits of a double.
_VARIANCE_BATCHES = 100  # Their sums give the variance to about 14%.

MOST_LAGS, _ROWS_PER_LAG = 10_000, 4
_AVERAGED_LAGS = (1, 4, 16, 64)  # A long memory may be too faint to show at any one lag.

# The lengths of the stretches grow by this factor, which costs a shift between two of them 8% of its standard errors.
_SHORTEST_STRETCH, _STRETCH_RATIO = 16, 1.4
_LEAST_START_UP_SHARE = 0.05  # A shorter start-up hardly moves a fit.
_VARIANCE_WINDOWS = 40  # Sums over so many give a variance to about 20%.
# A window shows only part of a dependence that lasts for a good share of it. So a variance beyond what chance gives
# independent values counts this many times.
_VARIANCE_BY_CHANCE, _UNSEEN_DEPENDENCE = 1.4, 2.5

_FALSE_ALARM = 5e-4  # For each of the two tests.


def neighbourhoods(states: Floats, actions: Ints, rng: np.random.Generator, size: int = _NEIGHBOURS) -> Ints:
    """For each sample, the number of its group: those with one action and nearly one state, as in a k-d tree."""
    groups, tie_breaks = np.unique(actions, return_inverse=True)[1], rng.random(len(actions))
    ranks = [np.lexsort((tie_breaks, column)).argsort() for column in states.T]
    for level in range(int(math.log2(max(len(groups) / size, 1)))):
        sizes, order = np.bincount(groups), np.argsort(groups * len(groups) + ranks[level % len(ranks)])
        places = np.empty_like(order)
        places[order] = np.arange(len(order)) - offsets_of(sizes)[groups[order]]
        is_upper = (2 * places >= sizes[groups]) & (sizes[groups] >= 2 * size)
        groups = np.unique(2 * groups + is_upper, return_inverse=True)[1]
    return groups


def normal_scores(values: Floats) -> Floats:
    """The normal quantile of each value's mid-rank, so that no outlier decides a test."""
    _, places, counts = np.unique(values, return_inverse=True, return_counts=True)
    return ndtri((np.cumsum(counts) - (counts - 1) / 2) / (len(values) + 1))[places]


class Residuals(NamedTuple):
    """Values less those of their neighbours. `explained` is how much of them that took away, as a correlation."""

    values: Floats
    explained: float


class Conditioning:
    """Takes out of a column what the samples' states and actions explain. NaN is a value that is missing."""

    def __init__(self, states: Floats, actions: Ints, rng: np.random.Generator) -> None:
        self._actions, self._groups = actions, neighbourhoods(states, actions, rng)
        most = min(np.bincount(actions)[actions].min() / _SAMPLES_PER_FEATURE, _MOST_FEATURES)
        degree = max(d for d in (1, 2, 3) if d == 1 or math.comb(states.shape[1] + d, d) <= most)
        self._features = monomials((states - states.mean(axis=0)) / (states.std(axis=0) + 1e-300), degree)

    def residuals(self, values: Floats) -> Floats:
        """The values less a polynomial in the state for each action. All are NaN if that leaves nothing."""
        known, left = np.isfinite(values), np.full(len(values), np.nan)
        for action in np.unique(self._actions[known]):
            rows = np.flatnonzero(known & (self._actions == action))
            features, centred = self._features[rows], values[rows] - values[rows].mean()
            left[rows] = centred - features @ least_squares(features, centred)
        is_explained = not known.any() or left[known].std() <= _LEAST_RESIDUAL * values[known].std()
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
    """The correlation of two columns of residuals, tested against a `tolerated` size.

    Where both vary with the state, some of that is left within a neighbourhood, and it is tolerated too.
    """
    known = np.isfinite(first.values * second.values)
    ones, others = first.values[known], second.values[known]
    products = ones * others
    if len(products) < 2 * _NEIGHBOURS or products.std() < _LEAST_RESIDUAL:
        return Correlation(0.0, -np.inf)
    # In a Markov process the products are uncorrelated. Batch means keep memory from passing for another cause.
    sums = np.add.reduceat(
        products - products.mean(), np.arange(0, len(products), len(products) // _VARIANCE_BATCHES + 1)
    )
    scale, tolerated = np.sqrt((ones @ ones) * (others @ others)), tolerated + first.explained * second.explained / 2
    # Rare values that never meet would show next to no variance by their products alone.
    variance = max(np.sum(products**2) / (1 - 1 / _NEIGHBOURS), np.sum(sums**2), scale**2 / len(products))
    excess = abs(products.sum()) - tolerated * scale
    return Correlation(float(products.sum() / scale), float(excess / np.sqrt(variance)))


class Lagged(NamedTuple):
    """The `values` of a column's mean over some `lags`. It gets that `share` of a test's risk, for the lags it beat."""

    name: str
    lags: range
    values: Floats
    share: float


def scores_and_sizes(names: Sequence[str], table: Floats) -> dict[str, Floats]:
    """The normal scores of each column that varies, and their sizes, both with mean 0."""
    found: dict[str, Floats] = {}
    for name, column in zip(names, table.T, strict=True):
        scores = normal_scores(column)
        found |= {name: scores, f"the size of {name}": np.abs(scores)}
    return {name: values - values.mean() for name, values in found.items() if np.ptp(values) > 1e-9}


def lagged(
    later: Sequence[Floats], rows: Ints, earlier: Iterable[tuple[str, Floats]], places: Ints, most: int = MOST_LAGS
) -> Iterator[Lagged]:
    """The lags to test of each `earlier` column: a few moving averages, and the lag that best predicts a `later` one.

    The earlier columns' rows lie at those `places` in time, and the later columns have only some `rows`.
    Lag k gets a share of the risk in proportion to 1 / k, so that the short ones lose little to the many long ones.
    """
    lags = np.arange(1, min(most, MOST_LAGS, len(places) // _ROWS_PER_LAG) + 1)
    if not len(lags) or not later:
        return
    length, at, shares = next_fast_len(places[-1] + len(lags) + 1, True), places[rows], 1 / lags / np.sum(1 / lags)
    known = [np.nan_to_num(column) for column in later]
    spectra = [rfft(np.bincount(at, column / (np.linalg.norm(column) + 1e-300), length)) for column in known]
    counts = np.cumsum(np.bincount(places + 1, minlength=length + 1))
    for name, column in earlier:
        in_time = np.bincount(places, (column - column.mean()) / (column.std() + 1e-300), length)
        reverse, totals = rfft(in_time).conj(), np.append(0, np.cumsum(in_time))
        errors = np.max([np.abs(irfft(spectrum * reverse, length)[lags]) for spectrum in spectra], axis=0)
        best = int(np.argmax(errors**2 / 2 + np.log(shares)))
        means = [(1, span, 1.0) for span in _AVERAGED_LAGS if span <= len(lags)]
        for first, last, share in means + [(best + 1, best + 1, shares[best])] * bool(best):
            start, stop = (at - last).clip(0), (at - first + 1).clip(0)
            count = counts[stop] - counts[start]
            yield Lagged(
                name, range(first, last + 1), (totals[stop] - totals[start]) / np.where(count, count, np.nan), share
            )


def is_autocorrelated(values: Floats, risk: float) -> bool:
    """Whether values with mean 0 are correlated at some single lag. For independent ones it is so with that `risk`."""
    rows = np.arange(len(values))
    tried = [earlier for earlier in lagged([values], rows, [("", values)], rows) if len(earlier.lags) == 1]
    return any(link(Residuals(values, 0), Residuals(one.values, 0), 0).is_clear(risk * one.share / 2) for one in tried)


class Change(NamedTuple):
    """A change point at `start`. It gets that `share` of a test's risk, for the other candidates that it beat."""

    start: int
    shift: Correlation
    share: float


def _long_run_variance(totals: Floats, window: int) -> float:
    """Allan's variance, which a trend hardly moves, from the running totals of values with variance 1."""
    sums = totals[window:] - totals[:-window]
    variance = float(np.mean((sums[window:] - sums[:-window]) ** 2) / (2 * window))
    return max(variance, _VARIANCE_BY_CHANCE + _UNSEEN_DEPENDENCE * (variance - _VARIANCE_BY_CHANCE))


def latest_change(values: Floats, tolerated: float) -> Change:
    """The change point at which the mean of the later values differs most from that of the earlier ones.

    NaN is a value that is missing. A shift of up to `tolerated` standard deviations is none.
    """
    rows = np.flatnonzero(np.isfinite(values))
    count, found = len(rows), [(-np.inf, 0, 0.0)]
    if count < 3 * _SHORTEST_STRETCH or not values[rows].std():
        return Change(0, Correlation(0.0, -np.inf), 1.0)
    scores = (values[rows] - values[rows].mean()) / values[rows].std()
    totals = np.append(0, np.cumsum(scores))
    lengths = count / 2 / _STRETCH_RATIO ** np.arange(np.log(count / 2 / _SHORTEST_STRETCH) / np.log(_STRETCH_RATIO))
    lengths = lengths.astype(int)
    for start in (*(count - lengths), *lengths[1:][lengths[1:] >= _LEAST_START_UP_SHARE * count]):
        weight, is_late = start * (count - start) / count, 2 * start >= count - 1
        shorter, longer = (scores[start:], totals[: start + 1]) if is_late else (scores[:start], totals[start:])
        variance = max(1, shorter.var(), _long_run_variance(longer, min(len(shorter), count // _VARIANCE_WINDOWS)))
        errors = abs(totals[start]) / np.sqrt(weight * variance) * (abs(totals[start]) > tolerated * weight)
        found.append((errors, start, -totals[start] / np.sqrt(weight * count)))
    errors, start, correlation = max(found)
    return Change(int(rows[start]), Correlation(float(correlation), float(errors)), 1 / (len(found) - 1))


_Statistic = tuple[Correlation, float, str]
"""A correlation, its share of the risk, and the fault that it would show."""


def _dependence(columns: Mapping[str, Floats]) -> Iterator[_Statistic]:
    rows = np.arange(len(next(iter(columns.values()))))
    for earlier in lagged(list(columns.values()), rows, columns.items(), rows):
        last = earlier.lags[-1]
        where = "the row" if last == 1 else f"the row {last:,}" if len(earlier.lags) == 1 else f"the {last} rows"
        for name, later in columns.items():
            found = link(Residuals(later, 0), Residuals(earlier.values, 0), 0)
            clause = f"{name} depends on {earlier.name} in {where} before (correlation {found.correlation:.2f})"
            yield found, earlier.share, clause


def _drift(columns: Mapping[str, Floats]) -> Iterator[_Statistic]:
    for name, column in columns.items():
        start, found, share = latest_change(column, 0)
        yield found, share, f"{name} drifts: it differs between the first {start:,} rows and the rest"


def faults_in(draws: Floats, axes: Sequence[str]) -> list[str]:
    """A clause for each test that fails. Independent draws fail one about once in 1,000 times at most."""
    columns, faults = scores_and_sizes(axes, draws), []
    for test in (_dependence, _drift) if columns else ():
        tried = list(test(columns))
        clear = [
            (found.errors, clause)
            for found, share, clause in tried
            if found.is_clear(_FALSE_ALARM * share / len(tried))
        ]
        faults += [max(clear)[1]] if clear else []
    return faults

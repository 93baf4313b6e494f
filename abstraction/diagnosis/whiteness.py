"""What a test of whiteness tries: of all lags, the one that stands out most, and means over the latest few."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft

from abstraction.diagnosis.dependence import normal_scores
from abstraction.runtime.arrays import Floats, Ints

MOST_LAGS, _ROWS_PER_LAG = 10_000, 4
_SPANS = (1, 4, 16, 64)  # A long memory may be too faint to show at any one lag.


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
    """For each named `earlier` column, whose rows lie at those `places` in time. `later` ones have only some `rows`.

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
        means = [(1, span, 1.0) for span in _SPANS if span <= len(lags)]
        for first, last, share in means + [(best + 1, best + 1, shares[best])] * bool(best):
            start, stop = (at - last).clip(0), (at - first + 1).clip(0)
            count = counts[stop] - counts[start]
            yield Lagged(
                name, range(first, last + 1), (totals[stop] - totals[start]) / np.where(count, count, np.nan), share
            )

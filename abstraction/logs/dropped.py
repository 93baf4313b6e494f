"""Whether the steps that a log lacks depend on the state: at ends of episodes, missing readings and odd timing.

Such steps are not like the others, so a fit to the rest would misstate them.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from abstraction.estimation.independence import TOLERATED, Correlation, scores_and_sizes
from abstraction.runtime.arrays import Floats, Ints, Mask
from abstraction.runtime.calls import stream

_FALSE_ALARM = 0.002
_FEWEST_DROPPED, _FEWEST_IN_A_GROUP, _VARIANCE_BATCHES = 3, 16, 100
_LONGEST_SPAN = 4  # Steps. A longer gap may be the pause between two runs.
# The hull of fewer ends could be empty by chance. The slabs hold a little more than the hull, and so a few steps.
_FEWEST_ENDS_PER_AXIS, _SLABS, _MOST_STEPS_PER_END = 10, 64, 0.05


class Readings(NamedTuple):
    """The whole states of a log, in order. Each `is_first` of its series or not, and the step from it `is_dropped`.

    `spans` says how many steps later the next one of the series comes: 0 if too soon, and NaN if that is not known.
    """

    states: Floats
    is_first: Mask
    is_dropped: Mask
    spans: Floats


def _log_rank(scores: Floats, is_dropped: Mask, groups: Ints) -> Correlation:
    """The correlation of the scores with being dropped, within groups as in a log-rank test. Outages may cluster."""
    sizes = np.bincount(groups).clip(1)
    centred = scores - (np.bincount(groups, scores) / sizes)[groups]
    shares, spreads = np.bincount(groups, is_dropped) / sizes, np.bincount(groups, centred**2)
    rows, weights = np.flatnonzero(is_dropped & (shares[groups] < 1)), sizes * shares * (1 - shares)
    variance = np.sum(weights * spreads / (sizes - 1).clip(1))
    if len(rows) < _FEWEST_DROPPED or variance < 1e-12:
        return Correlation(0.0, -np.inf)
    own, scale = centred[rows], np.sqrt(weights.sum() * spreads.sum())
    variance = max(variance, np.sum(np.bincount(rows * _VARIANCE_BATCHES // len(scores), own - own.mean()) ** 2))
    return Correlation(float(own.sum() / scale), float((abs(own.sum()) - TOLERATED * scale) / np.sqrt(variance)))


def _ages(is_start: Mask) -> Ints:
    """For each row, how many rows ago the latest start was."""
    rows = np.arange(len(is_start))
    return rows - np.maximum.accumulate(rows * is_start)


def _strata_by_age(ages: Ints) -> Ints:
    """A group for each age, or for neighbouring ones that have few rows."""
    counts = np.bincount(ages)
    return ((np.cumsum(counts) - counts) // _FEWEST_IN_A_GROUP)[ages]


def _ends_in_target(readings: Readings) -> Mask:
    """The last states of series, if they lie in a convex set that next to no step starts from. Otherwise none.

    Series of the greatest length met a limit on time. The set is the hull of the others, cut out by some slabs.
    """
    states, is_first, is_dropped, _ = readings
    ages, axes = _ages(is_first), states.shape[1]
    is_end = is_dropped & np.roll(is_first, -1) & (ages < ages.max())
    ends, inside = states[is_end], states[~is_dropped & ~is_first]
    if len(ends) < _FEWEST_ENDS_PER_AXIS * axes:
        return np.zeros_like(is_end)
    slanted = stream(0, "slabs").standard_normal((_SLABS, axes)) / (states.std(axis=0) + 1e-100)
    for normal in (*np.eye(axes), *slanted):
        heights, of_ends = inside @ normal, ends @ normal
        inside = inside[(of_ends.min() <= heights) & (heights <= of_ends.max())]
    return is_end & (len(inside) < _MOST_STEPS_PER_END * len(ends))


def _by_state(readings: Readings, axes: Sequence[str]) -> Iterator[tuple[Correlation, str]]:
    """How the dropping of a step correlates with the state that it starts from, for each axis and its size.

    Late states differ from early ones, so each is set against those of its age: in its series, and since a break.
    A state in a target, or beyond all that runs pass through, is terminal, and no step from it is wanted.
    """
    states, is_first, is_dropped, _ = readings
    clocks, passed = [_ages(is_first), _ages(is_first | np.roll(is_dropped, 1))], states[~is_dropped & ~is_first]
    low, high = passed.min(axis=0, initial=np.inf), passed.max(axis=0, initial=-np.inf)
    kept = (~is_dropped | ((low <= states) & (states <= high)).all(axis=1)) & ~_ends_in_target(readings)
    groupings = [_strata_by_age(ages[kept]) for ages in clocks]
    for name, scores in scores_and_sizes(axes, states[kept]).items():
        correlations = [_log_rank(scores, is_dropped[kept], groups) for groups in groupings]
        yield min(correlations, key=lambda one: one.errors), name


def _by_change(readings: Readings, axes: Sequence[str]) -> Iterator[tuple[Correlation, str]]:
    """How the change across a break differs from that over as many whole steps. One that comes early may be less."""
    states, _, is_dropped, spans = readings
    breaks, names = np.append(0, np.cumsum(is_dropped)), [f"the change in {axis}" for axis in axes]
    for span in range(_LONGEST_SPAN + 1):
        steps, is_across = max(span, 1), is_dropped & (spans == span)
        if is_across.sum() < _FEWEST_DROPPED:
            continue
        rows = np.union1d(np.flatnonzero(breaks[steps:] == breaks[:-steps]), np.flatnonzero(is_across))
        changes = np.abs(states[rows + np.where(is_across[rows], 1, steps)] - states[rows])
        for name, scores in scores_and_sizes(names, changes).items():
            found = _log_rank(scores, is_across[rows], np.zeros_like(rows))
            if span or (name in names and found.correlation > 0):
                yield found, name


def bias_in_dropping(readings: Readings, axes: Sequence[str]) -> str | None:
    """What the dropping of steps clearly depends on, if anything."""
    if not _FEWEST_DROPPED <= readings.is_dropped.sum() < len(readings.states):
        return None
    tried = [*_by_state(readings, axes), *_by_change(readings, axes)]
    clear = [
        (found.errors, name, found.correlation) for found, name in tried if found.is_clear(_FALSE_ALARM / len(tried))
    ]
    return "{} (correlation {:.2g})".format(*max(clear)[1:]) if clear else None

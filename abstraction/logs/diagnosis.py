"""Direct tests of a log: for memory, drift, a column that acts on the system, and steps dropped by their state.

A test for memory goes by ranks, so it would find errors of rounding, or of its own fit, however small they are.
Steps that a log lacks by their state are not like the others, so a fit to the rest would misstate them.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from abstraction.estimation.independence import (
    MOST_LAGS,
    TOLERATED,
    Conditioning,
    Correlation,
    Residuals,
    lagged,
    latest_change,
    link,
    normal_scores,
    scores_and_sizes,
)
from abstraction.estimation.ties import Ties, spread_out
from abstraction.logs.log import Log, drivers_of, offsets_in_time
from abstraction.runtime.arrays import Floats, Ints, Mask, spread_over
from abstraction.runtime.calls import stream
from abstraction.space.modes import Modes

_STRETCHES = 40  # Each step is predicted from other stretches, since its own path would always seem to explain it.
_NEIGHBOURS_PER_TERM, _PREDICTED_STEPS = 3, 500  # Enough for a plane, and for a quantile.
# Nearly all steps must be predicted to this share of their size. The rest may lie where the log is sparse.
_MOST_RELATIVE_ERROR, _LEAST_PREDICTED_SHARE = 0.01, 0.85
# Rounding both ends of a step, and the neighbours, can be off by this many of the last digit.
_MOST_ERROR_IN_DIGITS = 2
_COARSEST_DIGIT = 0.02  # A last digit above this share of the usual step could hide how the state moves.

MEMORY, DRIFT, INPUT = "memory", "drift", "input"
BY_ROW, BY_TIME = "row", "time"
# The stretches that are tried for drift overlap so much that its true rate is well below this.
_FALSE_ALARMS = {MEMORY: 0.002, DRIFT: 0.005, INPUT: 0.002}
# Fewer leave under 30 for each term of a line. More only resolve correlations that are tolerated anyway.
_FEWEST_SAMPLES, _MOST_SAMPLES = 60, 90_000
LATEST = 10_000  # Beside those, these last ones all count, so that a late change shows in a log of any length.
# A column that changes more seldom stays for five rows on average, as the name of a run would.
_MOST_CHANGES_IF_HELD = 0.2
_MOST_LEVELS = 6  # Each one is another test that shares the false alarm, so they are few.
_INPUT_NAME = re.compile(r"^(u|a|in)[\W_]*\d*$|input|act|control|ctrl|cmd|command|setpoint|mode|torque|force", re.I)
_OUTCOME_NAME = re.compile(r"reward|cost|^return|^done$|terminal|terminated|truncated", re.I)


Outcomes = Mapping[str, tuple[Residuals, Residuals]]
"""By axis, the location and the scale of what a fit leaves of the next state."""

_FALSE_ALARM = 0.002
_FEWEST_DROPPED, _FEWEST_IN_A_GROUP, _VARIANCE_BATCHES = 3, 16, 100
_LONGEST_SPAN = 4  # Steps. A longer gap may be the pause between two runs.
# The hull of fewer ends could be empty by chance. The slabs hold a little more than the hull, and so a few steps.
_FEWEST_ENDS_PER_AXIS, _SLABS, _MOST_STEPS_PER_END = 10, 64, 0.05


def _last_digit(readings: Floats) -> float:
    steps = 10.0 ** -np.arange(9)
    return next((step for step in steps if np.abs(readings / step - np.round(readings / step)).max() < 1e-4), 0.0)


def _noiseless_axes(known: Floats, states: Floats, following: Floats) -> Mask:
    """The axes that a local linear fit on what is `known` of each step predicts to their last digits.

    A repeated state counts once, since rest proves nothing.
    """
    rows = np.sort(np.unique(known, axis=0, return_index=True)[1])
    is_asked = rows * _STRETCHES // len(known) % 2 == 1
    asked, others, count = rows[is_asked], rows[~is_asked], _NEIGHBOURS_PER_TERM * (known.shape[1] + 1)
    if min(len(asked), len(others)) < 10 * count:
        return np.zeros(states.shape[1], dtype=bool)
    asked = asked[spread_over(len(asked), _PREDICTED_STEPS)]
    scaled, changes = known / (known.std(axis=0) + 1e-300), following - states
    near = others[KDTree(scaled[others]).query(scaled[asked], count)[1]]
    terms = np.pad(scaled[near] - scaled[asked, None], ((0, 0), (0, 0), (1, 0)), constant_values=1)
    errors = np.abs((np.linalg.pinv(terms, 1e-10) @ changes[near])[:, 0] - changes[asked])
    usual, digits = changes[rows].std(axis=0), np.array([_last_digit(column) for column in following.T])
    allowed = (
        _MOST_RELATIVE_ERROR * np.abs(changes[asked])
        + np.where(digits <= _COARSEST_DIGIT * usual, _MOST_ERROR_IN_DIGITS * digits, 0)
        + 1e-9 * usual
    )
    return (errors <= allowed).mean(axis=0) >= _LEAST_PREDICTED_SHARE


@dataclass(frozen=True)
class Finding:
    """A correlation of the next `axis` with the axis or column called `name`, and its `share` of a test's risk.

    Memory lies at some `lags`. A drift sets in at the transition `start`, in the order that `name` tells.
    """

    cause: str
    name: str
    axis: str
    link: Correlation
    share: float = 1.0
    lags: range = range(0)
    start: int = 0
    is_set: bool = False
    is_clear: bool = False


class Covariate(NamedTuple):
    """Something known at the start of each step. It `is_set` if it looks chosen by somebody, and not measured."""

    cause: str
    name: str
    values: Floats
    share: float = 1.0
    lags: range = range(0)
    is_set: bool = False

    def finding(self, axis: str, found: Correlation) -> Finding:
        return Finding(self.cause, self.name, axis, found, self.share, self.lags, is_set=self.is_set)


def _drivers(log: Log) -> Floats:
    return drivers_of(log) if log.inputs is not None or len(log.actions) <= _MOST_LEVELS else log.states[:, :0]


def earlier_steps(
    log: Log, axes: Sequence[str], rows: Ints, outcomes: Outcomes, lags: int = MOST_LAGS
) -> Iterator[Covariate]:
    """The covariates that test those `rows` for memory: earlier inputs, and earlier residuals of a linear fit."""
    known = log.regressors
    features = np.column_stack([np.ones(len(known)), known - known.mean(axis=0)])
    innovations = log.following - features @ np.linalg.lstsq(features, log.following)[0]
    later, places = [one.values for both in outcomes.values() for one in both], offsets_in_time(log)[:-1]
    columns = [
        (axis, own) for at, axis in enumerate(axes) for own in scores_and_sizes([axis], innovations[:, [at]]).values()
    ]
    columns += [("the action" if log.inputs is None else "an input", own) for own in _drivers(log).T]
    for one in lagged(later, rows, columns, places, lags if log.continues.any() else 0):
        yield Covariate(MEMORY, one.name, one.values, one.share, one.lags)


def drifts(log: Log, rows: Ints, outcomes: Outcomes, rounding: float = 0.0) -> Iterator[Finding]:
    """The change points in the location, the scale and the slopes of the steps, by row and by time if that differs.

    Rounding that comes and goes changes the size of the steps, but not their location.
    """
    orders = {BY_ROW: np.arange(len(rows))}
    if log.times is not None and (np.diff(log.times) < 0).any():
        orders[BY_TIME] = np.argsort(log.times[rows], kind="stable")
    regressors = [normal_scores(column) for column in np.hstack([log.states[rows], _drivers(log)[rows]]).T]
    for axis, (location, scale) in outcomes.items():
        slopes = ((location.values * regressor, rounding) for regressor in regressors)
        for values, by_rounding in chain([(location.values, 0), (scale.values, rounding)], slopes):
            for name, order in orders.items():
                # A shift halfway has a correlation of half its size.
                start, found, share = latest_change(values[order], 2 * (TOLERATED + by_rounding))
                yield Finding(DRIFT, name, axis, found, share, start=int(rows[order[start]]))


def ignored_columns(log: Log, rows: Ints) -> Iterator[Covariate]:
    """The covariates that test those `rows` for an input among the columns that the study does not use."""
    for name, column in log.ignored.items():
        if _OUTCOME_NAME.search(name):  # It follows from the next state, and does not act on it.
            continue
        changes = (column != np.roll(column, -1)) & log.continues & np.isfinite(column + np.roll(column, -1))
        levels, counts = np.unique(column[np.isfinite(column)], return_counts=True)
        # A measurement that mostly rests at one value, as rain does, changes seldom too.
        is_held = 0 < changes.sum() < _MOST_CHANGES_IF_HELD * counts.sum() and counts.max() <= counts.sum() / 2
        is_set = len(levels) <= _MOST_LEVELS or is_held or bool(_INPUT_NAME.search(name))
        if 0 < changes.mean() < _MOST_CHANGES_IF_HELD:  # It may tell runs apart that were taken for one.
            yield Covariate(INPUT, name, changes[rows].astype(np.float64), is_set=is_set)
        if 2 < len(levels) <= _MOST_LEVELS:
            for level in levels:
                yield Covariate(INPUT, name, np.where(np.isnan(column), np.nan, column == level)[rows], is_set=is_set)
        else:
            yield Covariate(INPUT, name, column[rows], is_set=is_set)


def _rounding_correlation(readings: Floats, residuals: Floats, rng: np.random.Generator) -> float:
    """The correlation of two steps in a row that rounding can cause, since its error ends one and starts the next."""
    step = Ties.of(readings).step
    if not step or not np.isfinite(residuals).any():
        return 0.0
    return 1.25 * float(np.var(spread_out(readings, step, {}, rng)[0] - readings) / np.nanvar(residuals))


def examine(log: Log, modes: Modes, domain: Floats) -> list[Finding]:
    """The `strongest` findings on a log that is taken for Markov. A right one fails with `_FALSE_ALARMS` at most."""
    inside = np.flatnonzero(((domain[:, 0] <= log.states) & (log.states <= domain[:, 1])).all(axis=1))
    if len(inside) < _FEWEST_SAMPLES:
        return []
    rows, rng = np.union1d(inside[spread_over(len(inside), _MOST_SAMPLES)], inside[-LATEST:]), stream(0, "diagnosis")
    axes = modes.axes
    actions = log.action_indices[rows] * (log.inputs is None) * modes.count + modes.of(log.states[rows])
    given, following = Conditioning(log.regressors[rows], actions, rng), log.following[rows].T
    is_noiseless = _noiseless_axes(np.column_stack([log.regressors[rows], actions]), log.states[rows], following.T)
    noisy = {axis: column for axis, column, skipped in zip(axes, following, is_noiseless, strict=True) if not skipped}
    outcomes = {axis: given.location_and_scale(column) for axis, column in noisy.items()}
    rounding = max(
        _rounding_correlation(column, given.residuals(column), rng) for column in following[modes.continuous]
    )
    links = list(drifts(log, rows, outcomes, rounding))
    for covariate in chain(earlier_steps(log, axes, rows, outcomes), ignored_columns(log, rows)):
        location, size = given.location_and_scale(covariate.values)
        # Rounding links a step to the one before it, and to earlier ones by the square of that.
        tolerated = TOLERATED + (rounding ** min(covariate.lags[0], 2) if covariate.lags else 0)
        for axis, (next_location, next_size) in outcomes.items():
            pairs = [(next_location, location), (next_size, location), (next_size, size)]
            pairs += [(next_location, size)] * (covariate.cause == INPUT)
            links += [covariate.finding(axis, link(*pair, tolerated)) for pair in pairs]
    return strongest(links)


def strongest(links: Sequence[Finding]) -> list[Finding]:
    """A finding for each cause and each ignored column, the clearest first. Those of a cause share its risk."""
    findings: dict[object, Finding] = {}
    for cause, risk in _FALSE_ALARMS.items():
        tested = [one for one in links if one.cause == cause and np.isfinite(one.link.errors)]
        judged = [replace(one, is_clear=one.link.is_clear(risk * one.share / len(tested))) for one in tested]
        for one in sorted(judged, key=lambda one: (not one.is_clear, -one.link.errors)):
            findings.setdefault((cause, one.name if cause == INPUT else ""), one)
    return sorted(findings.values(), key=lambda finding: -finding.link.errors)


def is_found(findings: Sequence[Finding], cause: str) -> bool:
    return any(finding.is_clear and finding.cause == cause for finding in findings)


def input_like(log: Log, findings: Sequence[Finding]) -> list[str]:
    """The ignored columns that act on the next state, or have the name of an input."""
    acting = [finding.name for finding in findings if finding.cause == INPUT and finding.is_clear]
    return list(dict.fromkeys([*acting, *(name for name in log.ignored if _INPUT_NAME.search(name))]))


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

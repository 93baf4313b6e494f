"""The terms that a fit takes from a window of readings, and which of them a log bears out by information criteria."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.optimize import minimize_scalar
from scipy.special import chdtri

from abstraction.estimation.regression import monomials
from abstraction.logs.log import TimeSeries
from abstraction.methods.history.terms_jit import summarise
from abstraction.runtime.arrays import Floats, Ints, Mask, spread_over
from abstraction.space.edges import Edges

_CALENDAR = (86_400, 7 * 86_400, 365.25 * 86_400)
# A cycle that was seen fewer times cannot be told from a drift. One of unknown length needs more turns to be measured.
_FEWEST_TURNS, _FEWEST_UNKNOWN_TURNS = 2.5, 6
_LONGEST_CLOCK = 2_000_000  # In steps. Its transform takes about a second.
_FFT_PADDING = 4
_BACKGROUND = 64
_FALSE_PEAK_RISK = 1e-3

# For each level of flexibility: the quantiles at which a spline bends, and the degree of the products.
LEVELS = (
    ((), 1),
    ((0.2, 0.5, 0.8), 2),
    ((0.04, 0.2, 0.35, 0.5, 0.65, 0.8, 0.96), 3),
    ((0.01, 0.04, 0.1, 0.2, 0.28, 0.35, 0.43, 0.5, 0.57, 0.65, 0.72, 0.8, 0.9, 0.96, 0.99), 3),
)
_CALM = 0.3  # Of the usual innovation. It is added under the logarithm, so that a few tiny ones do not rule the fit.

# Directions that the terms span more weakly than this, as a share of the strongest, are round-off.
_RANK_TOLERANCE = 1e-13
# Where one stretch alone settles a coefficient, leaving it out could do anything. This caps that at ten times its pull.
_LEAST_LEFT = 0.1

# A window may be so long that this share of the transitions lacks one. The first steps of short episodes are often
# the only ones that visit much of the domain.
_MOST_LEFT_OUT = 0.25
_ROWS_PER_TERM, _ROWS_PER_ALTERNATIVE_TERM = 15, 10  # With fewer, a fit follows the noise.
_MOST_TERMS = 200  # Every step of every run has to work them out.
_ROWS_TO_CHOOSE = 20_000  # More would seldom change a choice.
# What a term must gain in twice the log-likelihood. A lag too few is a bias, so lags pay Akaike's price. The others
# come in groups whose gains chance can inflate: through heavy tails, or as the best of many periods.
_LAG_PRICE, _BEND_PRICE, _CYCLE_PRICE, _SIZE_PRICE = 2.0, 3.0, 6.0, 8.0
_SPANS = np.array([1, 4, 16, 48])  # Noise may stay large for a step, or for dozens.
_MOST_HARMONICS, _MOST_CYCLES = 6, 3  # Enough for the shape of a working day; and for day, week and year.
_SHORT_LAGS = 2  # A cycle is sought beside so few, since a long window would pass for it.
# A long lag costs every series its first steps, so it must be as clear as the test for memory asks.
_LAG_BY_CHANCE, _MOST_SINGLE_LAGS = 0.002, 12
# A residual counts as at most this many of its usual size, in the choice and the fit of that size.
_LARGEST_RELATIVE_SIZE = 5.0


class Cycle(NamedTuple):
    """A periodic term with that many `harmonics`. Its `period` is in steps."""

    period: float
    harmonics: int


def cycle_terms(cycles: Sequence[Cycle], clock: Floats) -> Floats:
    """The cosine and sine of each harmonic, shape (times, terms)."""
    columns = []
    for cycle in cycles:
        turn = wave = np.exp(2j * np.pi * (clock / cycle.period % 1))
        for _ in range(cycle.harmonics):
            columns += [wave.real, wave.imag]
            wave = wave * turn
    return np.reshape(columns, (len(columns), len(clock))).T


def calendar_periods(clock: Floats, step: float | None) -> list[float]:
    """The day, the week and the year in steps, on the guess that the log's times are in seconds."""
    periods = [seconds / step for seconds in _CALENDAR] if step else []
    return [period for period in periods if 2 < period < np.ptp(clock) / _FEWEST_TURNS]


def periodogram_peak(clock: Floats, residuals: Floats) -> float | None:
    """The period at which one axis's residuals stand out most from the frequencies around, if by more than chance."""
    ticks = np.round(clock - clock.min()).astype(np.int64)
    if not _BACKGROUND < ticks.max() < _LONGEST_CLOCK or not residuals.any():
        return None
    size = _FFT_PADDING * (int(ticks.max()) + 1)
    power = np.abs(np.fft.rfft(np.bincount(ticks, residuals), size)) ** 2
    ratios = power / (uniform_filter1d(power, _FFT_PADDING * _BACKGROUND) + 1e-300)
    ratios[: _FFT_PADDING * _FEWEST_UNKNOWN_TURNS] = 0
    peak = int(np.argmax(ratios))
    if ratios[peak] < np.log(ticks.max() / _FALSE_PEAK_RISK):
        return None
    around = (peak - 1, peak + 1)
    best = minimize_scalar(lambda at: -abs(residuals @ np.exp(2j * np.pi * at / size * ticks)), bounds=around)
    return size / float(best.x)


def lag_edges(most: int) -> Ints:
    """The lags at which blocks of earlier readings end. Eight stand alone, and older ones go in growing blocks."""
    edges = np.array([*range(1, 9), 10, 12, 16, 20, 24, *(size * 2**power for power in range(6) for size in (32, 48))])
    return np.unique(np.minimum(edges, most))[: None if most else 0]


def _side_by_side(*parts: Floats) -> Floats:
    """`np.hstack` with contiguous columns, which is several times quicker for many rows of few numbers."""
    return np.concatenate([part.T for part in parts]).T


def _hinges(variables: Floats, knots: Floats) -> Floats:
    return np.maximum(np.ascontiguousarray(variables.T) - knots[..., None], 0).reshape(-1, len(variables)).T


class Summary(NamedTuple):
    """The statistics of some windows, as `summarise` gives them. `present` has the reading and the drivers."""

    present: Floats
    means: Floats
    sizes: Floats
    clock: Floats


@dataclass(frozen=True, kw_only=True)
class _Bends:
    """Splines in single variables, and products of them. Beyond the range of the log, the products stay as they are.

    The variables are the present reading and drivers, the next reading by the linear fit `change`, and the last one.
    """

    change: Floats
    knots: Floats
    degree: int
    ends: Floats

    @staticmethod
    def _variables(change: Floats, summary: Summary, linear: Floats) -> tuple[Floats, Floats]:
        """The variables of the splines, and those of the products."""
        present, axes = summary.present, change.shape[1]
        if not summary.means.shape[1]:
            return present, present
        predicted, reading = linear @ change, present[:, :axes]
        splines = _side_by_side(present, reading + predicted, reading + summary.means[:, 0, :axes])
        return splines, _side_by_side(present, predicted)

    @classmethod
    def of(cls, level: int, change: Floats, summary: Summary, linear: Floats) -> "_Bends":
        (quantiles, degree), (splines, products) = LEVELS[level], cls._variables(change, summary, linear)
        ends = np.array([products.min(axis=0), products.max(axis=0)])
        return cls(change=change, knots=np.quantile(splines, quantiles, axis=0), degree=degree, ends=ends)

    def __call__(self, summary: Summary, linear: Floats) -> Floats:
        splines, products = self._variables(self.change, summary, linear)
        scaled = (products.clip(*self.ends) - self.ends.mean(axis=0)) / (np.ptp(self.ends, axis=0) + 1e-300)
        return _side_by_side(_hinges(splines, self.knots), monomials(scaled, self.degree)[:, 1 + scaled.shape[1] :])


@dataclass(frozen=True, kw_only=True)
class Terms:
    """The regressors of a fit: blocks of readings up to each of the `lags`, and the last `spans` innovations.

    The mean takes the former, and the noise's size the latter. Innovations are what the `pilot` leaves, and have the
    `usual` size. `middle` is a typical reading with its drivers, and the size may bend at the `size_knots`.
    """

    edges: Edges
    lags: Ints
    spans: Ints
    cycles: Sequence[Cycle] = ()
    bends: _Bends | None = None
    pilot: Floats
    usual: Floats
    middle: Floats
    size_knots: Floats

    @property
    def window(self) -> int:
        """The number of earlier readings that they take."""
        return int(max(self.lags.max(initial=0), self.spans.max(initial=-1) + 1))

    def summary(self, values: Floats, places: Ints, clock: Floats) -> Summary:
        """The summary of the windows that end in those rows of `values`."""
        present, axes = values[places], len(self.pilot)
        present[:, :axes] = self.edges.wrapped(present[:, :axes])
        means, sizes = summarise(values, places, self.lags, self.spans, self.pilot)
        return Summary(present, means, sizes, clock)

    def linear(self, summary: Summary) -> Floats:
        """A constant, the present, the cycles, and then the earlier readings from the latest back."""
        count, angles = len(summary.present), np.flatnonzero(self.edges.periods)
        turns = [cycle_terms([Cycle(self.edges.periods[axis], 2)], summary.present[:, axis]) for axis in angles]
        waves = cycle_terms(self.cycles, summary.clock)
        earlier = summary.means.reshape(count, -1)
        return _side_by_side(np.ones((count, 1)), summary.present - self.middle, *turns, waves, earlier)

    def of_mean(self, summary: Summary) -> Floats:
        linear = self.linear(summary)
        return _side_by_side(linear, self.bends(summary, linear)) if self.bends else linear

    def of_size(self, summary: Summary) -> Floats:
        """The regressors of the logarithm of the noise's size. The innovations come last, from the shortest span on."""
        count, hinges = len(summary.present), _hinges(summary.present[:, : len(self.pilot)], self.size_knots)
        waves = cycle_terms([Cycle(cycle.period, min(cycle.harmonics, 2)) for cycle in self.cycles], summary.clock)
        recent = np.log(summary.sizes / self.usual + _CALM).reshape(count, -1)
        return _side_by_side(np.ones((count, 1)), summary.present - self.middle, hinges, waves, recent)

    def bent(self, level: int, change: Floats, summary: Summary) -> "Terms":
        return replace(self, bends=_Bends.of(level, change, summary, self.linear(summary)) if level else None)


@dataclass(frozen=True)
class Design:
    """A least-squares design, as an orthonormal `basis` that is the terms times `mixing`."""

    basis: Floats
    mixing: Floats

    @classmethod
    def of(cls, terms: Floats) -> "Design":
        """The design of those terms, by the normal equations. A second pass wins back the digits that they lose."""
        norms = np.linalg.norm(terms, axis=0)
        mixing = np.diag(np.divide(1, norms, out=np.zeros_like(norms), where=norms > 0))
        basis = terms @ mixing
        for _ in range(2):
            strengths, directions = np.linalg.eigh(basis.T @ basis)
            kept = strengths > _RANK_TOLERANCE * strengths[-1]
            turn = directions[:, kept] / np.sqrt(strengths[kept])
            basis, mixing = basis @ turn, mixing @ turn
        return cls(basis, mixing)

    @property
    def rank(self) -> int:
        return self.basis.shape[1]

    def coefficients(self, values: Floats) -> Floats:
        return self.mixing @ (self.basis.T @ values)

    def residuals(self, values: Floats) -> Floats:
        return values - self.basis @ (self.basis.T @ values)

    def jackknife(self, residuals: Floats, blocks: Ints, count: int) -> Floats:
        """The coefficients less those without each block, shape (blocks, terms, axes)."""
        changes = np.zeros((count, self.rank, residuals.shape[1]))
        for block in np.unique(blocks):
            of_block = self.basis[blocks == block]
            shares, directions = np.linalg.eigh(of_block.T @ of_block)
            pull = directions.T @ (of_block.T @ residuals[blocks == block])
            changes[block] = directions @ (pull / np.maximum(1 - shares, _LEAST_LEFT)[:, None])
        return self.mixing @ changes


@dataclass(frozen=True)
class _Sample:
    """Transitions that have the longest window. Only the axes that are `fitted` count in a choice."""

    series: TimeSeries
    rows: Ints
    fitted: Mask

    def summary(self, terms: Terms) -> Summary:
        return terms.summary(self.series.values, self.series.places[self.rows], self.series.clock[self.rows])

    @property
    def changes(self) -> Floats:
        return self.series.changes[self.rows]

    def residuals(self, terms: Terms) -> tuple[Floats, int]:
        """The residuals of the fitted axes, and the rank of the design."""
        design = Design.of(terms.of_mean(self.summary(terms)))
        return design.residuals(self.changes)[:, self.fitted], design.rank

    def affords(self, terms: Terms, rows_per_term: int) -> bool:
        first = replace(self, rows=self.rows[:1])
        return terms.of_mean(first.summary(terms)).shape[1] <= min(len(self.rows) / rows_per_term, _MOST_TERMS)

    def best(self, choices: Sequence[Terms], price: float) -> int:
        """The position of the best choice by an information criterion. The first is always allowed."""

        def criterion(terms: Terms) -> float:
            residuals, rank = self.residuals(terms)
            # By their mean size, so that a few large residuals do not decide. Round-off gains nothing.
            sizes = np.abs(residuals).mean(axis=0) + 1e-9 * np.abs(self.changes[:, self.fitted]).mean(axis=0) + 1e-300
            return float((2 * len(residuals) * np.log(sizes) + price * rank).sum())

        allowed = [at for at, terms in enumerate(choices) if not at or self.affords(terms, _ROWS_PER_TERM)]
        return min(allowed, key=lambda at: criterion(choices[at]))


def relative_sizes(residuals: Floats, sizes: Floats) -> Floats:
    """|residual| / size - 1, with outliers capped: the scores of the regression of the noise's size."""
    return np.minimum(np.abs(residuals) / sizes, _LARGEST_RELATIVE_SIZE) - 1


def _plain_terms(series: TimeSeries, edges: Edges) -> Terms:
    """The terms of the present reading alone."""
    places, readings = series.places[series.depths >= 1], series.values[:, : series.axes]
    pilot, usual = np.tile([0.0, 1.0, 0.0], (series.axes, 1)), np.ones(series.axes)
    for axis, column in enumerate(readings.T if len(places) else ()):
        latest, change = column[places] - column[places - 1], column[places + 1] - column[places]
        level = column[places] * (not edges.periods[axis])
        design = Design.of(np.column_stack([np.ones(len(places)), level - level.mean(), latest]))
        constant, pull, inertia = design.coefficients(change)
        pilot[axis] = constant - pull * level.mean(), 1 + pull + inertia, -inertia
        usual[axis] = np.abs(design.residuals(change)).mean() + 1e-300
    present = series.values[series.places]
    present[:, : series.axes] = edges.wrapped(present[:, : series.axes])
    knots = np.quantile(present[:, : series.axes], LEVELS[1][0], axis=0)
    nothing = np.empty(0, dtype=np.int64)
    middle = present.mean(axis=0)
    return Terms(edges=edges, lags=nothing, spans=nothing, pilot=pilot, usual=usual, middle=middle, size_knots=knots)


def _with_cycles(sample: _Sample, terms: Terms, step: float | None) -> Terms:
    clock = sample.series.clock[sample.rows]
    for _ in range(_MOST_CYCLES):
        peaks = [periodogram_peak(clock, column) for column in sample.residuals(terms)[0].T]
        periods = calendar_periods(clock, step)
        # The strongest wave of a cycle need not be its first, and one that the calendar explains has that period.
        for peak, multiple in product(filter(None, peaks), (1, 2, 3)):
            if not any(abs(1 / (peak * multiple) - 1 / period) < 1 / np.ptp(clock) for period in periods):
                periods.append(peak * multiple)
        cycles = [
            Cycle(period, harmonics)
            for period in periods
            if all(period != cycle.period for cycle in terms.cycles)
            for harmonics in range(1, min(_MOST_HARMONICS, int(period / 2 + 0.01)) + 1)
        ]
        choices = [terms, *(replace(terms, cycles=[*terms.cycles, cycle]) for cycle in cycles)]
        if not (best := sample.best(choices, _CYCLE_PRICE)):
            break
        terms = choices[best]
    return terms


def _with_single_lags(sample: _Sample, terms: Terms, most: int) -> Terms:
    """The terms, with a block of its own for each reading or driver that tells more than its block does."""
    earlier, axes = sample.series.windows(sample.rows, most)[:, ::-1], sample.series.axes
    earlier[:, 1:, :axes] -= earlier[:, :1, :axes]
    columns, earlier = earlier.shape[2], earlier[:, 1:].reshape(len(earlier), -1)
    round_off = 1e-18 * np.sum(earlier**2, axis=0) + 1e-300
    for _ in range(_MOST_SINGLE_LAGS):
        design = Design.of(terms.of_mean(sample.summary(terms)))
        residuals, left = design.residuals(sample.changes)[:, sample.fitted], design.residuals(earlier)
        # Squared standard errors, which allow for noise whose size changes.
        gains = (residuals.T @ left) ** 2 / (residuals.T**2 @ (left**2 + round_off) + 1e-300)
        lag = int(np.argmax(gains.max(axis=0))) // columns + 1
        longer = replace(terms, lags=np.union1d(terms.lags, [max(lag - 1, 1), lag]))
        if gains.max() < chdtri(1, _LAG_BY_CHANCE / gains.size) or not sample.affords(longer, _ROWS_PER_TERM):
            break
        terms = longer
    return terms


def _spans(sample: _Sample, terms: Terms, most: int) -> Ints:
    """The spans of innovations that set the noise's size, by the score test of each given the shorter ones."""
    residuals, spans = sample.residuals(terms)[0], _SPANS[most > _SPANS]
    sizes = relative_sizes(residuals, np.abs(residuals).mean(axis=0) + 1e-300)

    def criterion(count: int) -> float:
        tried = replace(terms, spans=spans[:count])
        design = Design.of(tried.of_size(sample.summary(tried)))
        variances = design.residuals(sizes).var(axis=0) + 1e-300
        return float((len(sizes) * np.log(variances) + _SIZE_PRICE * design.rank).sum())

    return spans[: min(range(len(spans) + 1), key=criterion)]


def _at_each_level(sample: _Sample, terms: Terms) -> list[Terms]:
    summary = sample.summary(terms)
    change = Design.of(terms.linear(summary)).coefficients(sample.changes)
    return [terms.bent(level, change, summary) for level in range(len(LEVELS))]


def chosen_terms(
    series: TimeSeries,
    usable: Ints,
    edges: Edges,
    fitted: Mask,
    most: int,
    stated: int,
    step: float | None,
    may_bend: bool,
) -> tuple[Terms, Terms]:
    """The terms that the `usable` transitions bear out, with at `most` that many lags; and more flexible ones.

    The latter take each of the last `stated` readings by itself, since a faint echo of one may have escaped the choice.
    Without earlier readings there are no cycles either, so the fit is Markov.
    """
    most = min(most, int(np.quantile(series.depths[usable], _MOST_LEFT_OUT)))
    rows = usable[series.depths[usable] >= most]
    sample = _Sample(series, rows[spread_over(len(rows), _ROWS_TO_CHOOSE)], fitted)
    terms, lags = _plain_terms(series, edges), lag_edges(most)
    if most:
        # A periodogram needs rows that follow each other.
        consecutive = replace(sample, rows=rows[:_ROWS_TO_CHOOSE])
        terms = _with_cycles(consecutive, replace(terms, lags=lags[:_SHORT_LAGS]), step)
    count = sample.best([replace(terms, lags=lags[:count]) for count in range(len(lags) + 1)], _LAG_PRICE)
    terms = replace(terms, lags=lags[:count])
    levels = _at_each_level(sample, _with_single_lags(sample, terms, most) if most else terms)
    level = sample.best(levels, _BEND_PRICE) if may_bend else 0
    chosen = replace(levels[level], spans=_spans(sample, levels[level], most))
    richer = [Cycle(period, min(harmonics + 2, int(period / 2 + 0.01))) for period, harmonics in chosen.cycles]
    affordable_lags = int(min(len(sample.rows) / _ROWS_PER_ALTERNATIVE_TERM, _MOST_TERMS) / 2 / series.values.shape[1])
    single = range(1, min(stated, most, affordable_lags) + 1)
    more = np.unique([*chosen.lags, *lags[: count + 2], *single]).astype(np.int64)
    alternative_fits = _at_each_level(sample, replace(chosen, lags=more, cycles=richer, bends=None))
    flexible = alternative_fits[level : level + 1 + may_bend]
    affordable = (other for other in flexible if sample.affords(other, _ROWS_PER_ALTERNATIVE_TERM))
    return chosen, [chosen, *affordable][-1]

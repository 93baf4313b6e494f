"""The terms that a fit takes from a window of readings: for the mean of the next one, and for the size of its noise."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.optimize import minimize_scalar

from abstraction.estimation.regression import monomials
from abstraction.methods.history.terms_jit import summarise
from abstraction.runtime.arrays import Floats, Ints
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

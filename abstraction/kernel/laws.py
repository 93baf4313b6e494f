"""Laws of additive noise: the interface, and the product of independent axes. Positions are offsets from the mean.

A law that is independent across the axes needs only an `AxisLaw`: `Independent` derives the rest.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np

from abstraction.runtime.arrays import Bounds, Floats

# A Gaussian's mass beyond 6 deviations. Over a thousand steps, it is still below the solver's precision.
AXIS_TAIL = 2e-9
# A distribution function is right to a few digits less than a double has.
MASS_ERROR = 1e-14
_SUM_RELATIVE_ERROR = 1e-14
# Quadrature cuts at these quantiles too, so that a corner or a pole of the density lies in a panel with little mass.
_CUT_QUANTILES = np.concatenate([np.linspace(0, 1, 1025)[1:-1], 0.5 ** np.arange(11, 40), 1 - 0.5 ** np.arange(11, 40)])
_GAUSS_POINTS, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(5)
# What that quadrature may misplace. Against closed forms it is below 1e-8, also at a pole.
_QUADRATURE_ERROR = 1e-6
_MOST_PANELS = 1e6  # Each may misplace the error of its mass, and as much again by that of its mean.


class IntervalEnclosure(NamedTuple):
    """A box that holds the means, for each of some rows. `mixed(M)`, if given, bounds M @ mean better than it does."""

    low: Floats
    high: Floats
    mixed: Callable[[Floats], Bounds] | None = None

    @property
    def ends(self) -> Floats:
        """The low and the high ends, shape (axes, rows, 2)."""
        return np.stack([self.low.T, self.high.T], axis=-1)

    def after(self, mixing: Floats) -> Bounds:
        """Bounds on `mixing` @ mean for each row."""
        if self.mixed:
            return self.mixed(mixing)
        size = np.maximum(np.abs(self.low), np.abs(self.high))
        centre = (self.low + self.high) / 2 @ mixing.T
        radius = ((self.high - self.low) / 2 + _SUM_RELATIVE_ERROR * size) @ np.abs(mixing).T
        return centre - radius, centre + radius


class Part(NamedTuple):
    """Noise that takes each of those values, of shape (n, axes), with that probability.

    Along one axis it may stand for laws whose distribution functions differ from its own. `doubt` then has by how
    much, for the gap after each of some nodes.
    """

    values: Floats
    chances: Floats
    doubt: "Part | None" = None


class AxisLaw(ABC):
    """Continuous noise on a line. Its density changes over about `length`, and a length of 0 is no noise.

    If the density rises to one `mode` and falls after it, saying so makes its masses much tighter. A mass from its
    distribution function is right to within the `error`, if its ends may move by round-off, and by the `blur` more.
    """

    length: float
    is_bounded = False
    mode: float | None = None
    error = MASS_ERROR
    blur = 0.0

    @abstractmethod
    def below(self, offsets: Floats) -> Floats:
        """The distribution function."""

    @abstractmethod
    def reach(self, tail: float) -> tuple[float, float]:
        """A range that it leaves with a probability of at most `tail`, or never if it `is_bounded`.

        An `error` above the usual one adds to that probability.
        """

    def quantiles(self, chances: Floats) -> Floats:
        """Approximate quantiles."""
        places = np.linspace(*self.span, 4097)
        return np.interp(chances, self.below(places), places)

    @property
    def span(self) -> tuple[float, float]:
        return self.reach(AXIS_TAIL)

    @property
    def missed(self) -> float:
        """The probability beyond the `span`."""
        return 0.0 if self.is_bounded else AXIS_TAIL

    @property
    def has_floor(self) -> bool:
        """Whether its density can be bounded from below."""
        return self.mode is not None

    def band_below(self, offsets: Floats) -> Floats:
        """For an estimate, the integral up to each offset of how far the true density may be from its own."""
        return np.zeros_like(offsets)

    def masses(self, starts: Floats, stops: Floats, lows: Floats, highs: Floats) -> Bounds:
        """The least and the greatest mass of each [start, stop), over the means from `lows` to `highs`."""
        if self.length == 0:
            must, may = (starts <= lows) & (highs < stops), (starts <= highs) & (lows < stops)
            return must.astype(np.float64), may.astype(np.float64)
        blur = self.blur + 8 * np.spacing(np.maximum(np.abs(lows), np.abs(highs)) + np.abs(self.span).max())
        lows, highs, error = lows - blur, highs + blur, self.error
        from_low, to_low = self.below(starts - lows), self.below(stops - lows)
        from_high, to_high = self.below(starts - highs), self.below(stops - highs)
        least, most = to_high - from_low, to_low - from_high
        if self.mode is not None:  # Then a mass rises and falls once as the mean moves, and peaks with the mode inside.
            least = np.minimum(to_low - from_low, to_high - from_high)
            is_aside = (stops <= lows + self.mode) | (highs + self.mode <= starts)
            most = np.where(is_aside, np.maximum(to_low - from_low, to_high - from_high), most)
            # These take both ends at one mean, so moving the mean does not make up for the blur of each.
            error += 2 * np.ptp(self.below(self.mode + np.array([-self.blur, self.blur])))
        return (least - error).clip(0), np.minimum(most + error, 1)


class SmoothAxisLaw(AxisLaw):
    """A law that also bounds the derivatives of its density."""

    @property
    def has_floor(self) -> bool:
        return True

    @abstractmethod
    def density_range(self, order: int, lows: Floats, highs: Floats) -> Bounds:
        """The range over each interval of the density's derivative of that order, from 0 to 2."""


class Law(ABC):
    """Additive noise over all axes. `edges` are half-open, with shape (rows, intervals + 1) for each axis."""

    has_density = True
    is_bounded = False
    depends_on_state = False

    @property
    @abstractmethod
    def lengths(self) -> Floats:
        """The distance over which the density changes along each axis: for a Gaussian, the standard deviation."""

    @abstractmethod
    def reach(self, tail: float) -> Floats:
        """A range of shape (2, axes), which each axis leaves with a probability of at most `tail`, or 0 if bounded."""

    @abstractmethod
    def masses(self, edges: Sequence[Floats], means: IntervalEnclosure) -> Bounds:
        """The least and the greatest mass of each box between the edges, shape (rows, boxes)."""

    @property
    @abstractmethod
    def marginals(self) -> tuple[AxisLaw, ...] | None:
        """The laws of the axes if they are independent, and otherwise None."""

    @abstractmethod
    def parts(self, step: Floats) -> Sequence[Part]:
        """Independent parts that sum to it, as far as a multilinear function on nodes that far apart can tell."""

    @property
    def span(self) -> Floats:
        """The range of the sum of its `parts`, shape (2, axes)."""
        return self.reach(AXIS_TAIL)

    @property
    def missed(self) -> float:
        """The probability that its `parts` leave out or misplace."""
        return len(self.lengths) * (_SUM_RELATIVE_ERROR if self.is_bounded else 2 * AXIS_TAIL)

    @property
    def unplaced(self) -> float:
        """The most probability of noise that is not known at all. Its `masses` and `reach` are those of the rest."""
        return 0.0

    @property
    def effort(self) -> int:
        """About how many numbers go into one of its `masses`."""
        return 1

    @property
    def grain(self) -> Floats:
        """Along each axis, the width of which its `blocks` should be a multiple, or 0."""
        return np.zeros(len(self.lengths))

    def blocks(self, widths: Floats) -> tuple[list[Floats], Floats, Floats]:
        """The edges of even blocks that hold its reach, and the least and the greatest mass of each, in C order.

        Along an axis on which it is narrower than one of those `widths`, the one block is its reach.
        """
        edges = [
            ends if np.ptp(ends) < width else ends[0] + width * (np.arange(np.ptp(ends) // width + 3) - 0.5)
            for ends, width in zip(self.reach(AXIS_TAIL).T, widths, strict=True)
        ]
        # Masses go by half-open intervals, and the one block must hold its ends.
        pairs = zip(edges, widths, strict=True)
        padded = [(own + width * np.array([-1, 1]) if len(own) == 2 else own)[None] for own, width in pairs]
        lower, upper = self.masses(padded, IntervalEnclosure(*np.zeros((2, 1, len(widths)))))
        return edges, lower[0], upper[0]

    def mass_within(self, box: Floats, means: IntervalEnclosure) -> Bounds:
        """The least and the greatest mass of one large box, of shape (axes, 2)."""
        least, most = self.masses([np.tile(ends, (len(means.low), 1)) for ends in box], means)
        return least[:, 0], most[:, 0]

    def masses_at(self, states: Floats, edges: Sequence[Floats], means: Floats) -> Floats:
        """An estimate, and no bound, of the mass of each box in a step from each of the states."""
        return np.mean(self.masses(edges, IntervalEnclosure(means, means)), axis=0)

    def span_at(self, states: Floats) -> Floats:
        """The range of the noise at each state, shape (2, states or 1, axes)."""
        return self.span[:, None]


def products(factors: Sequence[Floats]) -> Floats:
    """The product over the axes for each box, in C order, from an array of shape (rows, intervals) for each axis."""
    return reduce(lambda first, second: (first[:, :, None] * second[:, None]).reshape(len(first), -1), factors)


def span_of(laws: Sequence[Law]) -> Floats:
    spans = np.array([law.span for law in laws])
    return np.array([spans[:, 0].min(axis=0), spans[:, 1].max(axis=0)])


@dataclass(frozen=True, eq=False)
class Independent(Law):
    """Noise whose `axes` are independent."""

    axes: tuple[AxisLaw, ...]

    def __post_init__(self) -> None:
        vars(self).update(has_density=self.lengths.all(), is_bounded=all(law.is_bounded for law in self.axes))

    @property
    def lengths(self) -> Floats:
        return np.array([law.length for law in self.axes])

    @property
    def marginals(self) -> tuple[AxisLaw, ...]:
        return self.axes

    def reach(self, tail: float) -> Floats:
        return np.array([law.reach(tail) for law in self.axes]).T

    def masses(self, edges: Sequence[Floats], means: IntervalEnclosure) -> Bounds:
        least, most = zip(
            *(
                law.masses(along[:, :-1], along[:, 1:], low[:, None], high[:, None])
                for law, along, low, high in zip(self.axes, edges, means.low.T, means.high.T, strict=True)
            ),
            strict=True,
        )
        return products(least), products(most)

    @property
    def span(self) -> Floats:
        return np.array([law.span for law in self.axes]).T

    @property
    def missed(self) -> float:
        return sum(law.missed + max(_QUADRATURE_ERROR, 2 * _MOST_PANELS * law.error) for law in self.axes)

    def parts(self, step: Floats) -> Sequence[Part]:
        """A part for each axis, with each panel's mass at its own mean, as is exact for a function linear there."""
        parts = []
        for axis in np.flatnonzero(self.lengths):
            law, (low, high) = self.axes[axis], self.axes[axis].span
            nodes = np.arange(math.floor(low / step[axis]), math.ceil(high / step[axis]) + 1) * step[axis]
            cuts = np.unique(np.concatenate([nodes, law.quantiles(_CUT_QUANTILES), [low, high]]).clip(low, high))
            below, widths = law.below(cuts), np.diff(cuts)
            average = law.below(cuts[:-1, None] + widths[:, None] * (1 + _GAUSS_POINTS) / 2) @ _GAUSS_WEIGHTS / 2
            masses = np.diff(below).clip(0)
            means = cuts[:-1] + widths * ((below[1:] - average) / np.maximum(masses, 1e-300)).clip(0, 1)
            parts.append(Part(np.outer(means, np.eye(len(step))[axis]), masses))
        return parts

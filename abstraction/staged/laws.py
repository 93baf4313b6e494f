"""Laws of noise, as a staged model needs them. Positions are offsets from the mean."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from abstraction.rows import Rows
from abstraction.runtime.arrays import Bounds, Floats

_REACH = 6.0
_PROBES, _PROBE_SAFETY = np.arange(1, 8) / 8, 1.25


def _range_of(function: Callable[[Floats], Floats], turns: list[float], low: Floats, high: Floats) -> Bounds:
    """Over each interval, for a function that is monotone between its `turns`."""
    values = [function(low), function(high), *(function(np.clip(turn, low, high)) for turn in turns)]
    return np.minimum.reduce(values), np.maximum.reduce(values)


def _slope(z: Floats) -> Floats:
    return -z * np.exp(-z * z / 2) / math.sqrt(2 * math.pi)


def _curvature(z: Floats) -> Floats:
    return (z * z - 1) * np.exp(-z * z / 2) / math.sqrt(2 * math.pi)


@dataclass(frozen=True)
class GaussianAxis:
    """It lies within its `span` but for the chance that is `missed`. A `length` of 0 is no noise."""

    length: float
    missed = 2 * float(ndtr(-_REACH))
    is_proven = True

    @property
    def span(self) -> tuple[float, float]:
        return -_REACH * self.length, _REACH * self.length

    def below(self, offsets: Floats) -> Floats:
        return ndtr(offsets / self.length)

    def strays(self, starts: Floats, stops: Floats, move: float) -> Bounds:
        """As the mean goes from 0 to `move`, how far each interval's mass is from the line between its two ends.

        That is an eighth of the move squared times a second derivative, whose range has two closed forms.
        """
        a, b, h = (np.clip(values / self.length, -40, 40) for values in (starts, stops, move))
        at_start, at_stop = (_range_of(_slope, [-1, 1], edge - h, edge) for edge in (a, b))
        within = _range_of(_curvature, [-math.sqrt(3), 0, math.sqrt(3)], a - h, b)
        least = np.maximum(at_stop[0] - at_start[1], (b - a) * within[0])
        most = np.minimum(at_stop[1] - at_start[0], (b - a) * within[1])
        return -(h * h / 8) * np.maximum(most, 0), -(h * h / 8) * np.minimum(least, 0)


@dataclass(frozen=True, eq=False)
class TabulatedAxis:
    """The chance below each of the `nodes`, and linear between them. The density changes over about `length`."""

    nodes: Floats
    cumulative: Floats
    length: float
    missed = 0.0
    is_proven = False

    @property
    def span(self) -> tuple[float, float]:
        return float(self.nodes[0]), float(self.nodes[-1])

    def below(self, offsets: Floats) -> Floats:
        return np.interp(offsets, self.nodes, self.cumulative)

    def strays(self, starts: Floats, stops: Floats, move: float) -> Bounds:
        """As for a Gaussian, but measured at some points between."""
        first, last, *between = (
            self.below(stops - share * move) - self.below(starts - share * move) for share in (0, 1, *_PROBES)
        )
        errors = [mass - first - share * (last - first) for share, mass in zip(_PROBES, between, strict=True)]
        return _PROBE_SAFETY * np.min(errors, axis=0).clip(max=0), _PROBE_SAFETY * np.max(errors, axis=0).clip(0)


AxisLaw = GaussianAxis | TabulatedAxis


@dataclass(frozen=True, eq=False)
class JointLaw:
    """Noise that is added in one stage. `rows(lows, highs)` are those of a flat model, for means in each box.

    `span` has shape (2, axes).
    """

    rows: Callable[[Floats, Floats], Rows]
    span: Floats


Law = tuple[AxisLaw, ...] | JointLaw


def span_of(law: Law) -> Floats:
    return law.span if isinstance(law, JointLaw) else np.array([axis.span for axis in law]).T

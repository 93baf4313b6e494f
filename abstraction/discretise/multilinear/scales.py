"""Noise whose scale depends on the state, as a mixture of its law at a few scales. See docs/theory/sharpening.md."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d, minimum_filter1d

from abstraction.grid import Grid, usual_widths
from abstraction.kernel.laws import AxisLaw, Independent, Law, Part
from abstraction.kernel.transition import Scale
from abstraction.runtime.arrays import Floats, Ints

# The error between two scales falls with the square of their distance, and that of a box with its width.
_DISTANCE_PER_ROOT_WIDTH, _GREATEST_DISTANCE = 0.5, 0.5
# The distribution function is read this often between two scales, in four blocks. The gaps add 0.1% of that distance.
_READINGS, _BLOCKS = 512, 4
_NEAR_ZERO = 1e-4  # In lengths of the noise. All nearer offsets share one bound.


@cache
def _deviations(law: AxisLaw, distance: float, side: int) -> tuple[Floats, Floats]:
    """Offsets on one side of 0, and between each two, how far a distribution function is from that of its mixture.

    Along the logarithm of the offset, the mixture interpolates it. That errs by a quarter of the distance times the
    spread of the slopes, and by the rise between two readings, twice.
    """
    first, last = math.log(_NEAR_ZERO * law.length) - 2 * distance, math.log(np.abs(law.span).max()) + 4 * distance
    blocks, size = math.ceil((last - first) / distance * _BLOCKS), _READINGS // _BLOCKS
    offsets = np.exp(first + np.arange(blocks * size + 1) * distance / _READINGS)
    rises = np.abs(np.diff(below := law.below(side * offsets))).reshape(blocks, size)
    most, least = maximum_filter1d(rises.max(axis=1), _BLOCKS + 1), minimum_filter1d(rises.min(axis=1), _BLOCKS + 1)
    errors = maximum_filter1d(_READINGS / 4 * (most - least) + 2 * most, _BLOCKS + 1)[2 * _BLOCKS :]
    near_zero = abs(below[3 * _READINGS] - law.below(np.zeros(1))[0])
    return np.append(0, offsets[2 * _READINGS :: size]), np.concatenate([[near_zero], errors, [0]])


@dataclass(frozen=True)
class _AtScale(AxisLaw):
    """`law` times `factor`. In a mixture it serves for scales up to `distance` away in their logarithm.

    If it `is_least`, it serves for all smaller ones too.
    """

    law: AxisLaw
    factor: float
    distance: float
    is_least: bool

    def __post_init__(self) -> None:
        vars(self).update(length=self.law.length * self.factor, is_bounded=self.law.is_bounded, error=self.law.error)

    def below(self, offsets: Floats) -> Floats:
        return self.law.below(offsets / self.factor)

    def reach(self, tail: float) -> tuple[float, float]:
        low, high = self.law.reach(tail)
        return low * self.factor, high * self.factor

    def quantiles(self, chances: Floats) -> Floats:
        return self.law.quantiles(chances) * self.factor

    @property
    def span(self) -> tuple[float, float]:
        return self.law.span[0] * self.factor, self.law.span[1] * self.factor

    @property
    def missed(self) -> float:
        """Its own tails, and in the `doubt` those of the mixture and of the true law."""
        return 3 * self.law.missed

    def _doubts_on(self, side: int, nodes: Floats) -> Floats:
        """For the gap after each node but the last. They go outward from 0."""
        offsets, errors = _deviations(self.law, self.distance, side)
        holders = np.searchsorted(offsets, nodes / self.factor, "right") - 1
        doubts = np.maximum(np.maximum.reduceat(errors, holders)[:-1], errors[holders[1:]])
        return doubts + self.is_least * np.abs((side > 0) - self.below(side * nodes[:-1]))

    def doubt(self, step: float) -> tuple[Floats, Floats]:
        """Nodes, and a bound for the gap after each that holds for a mean up to one step away."""
        widest = min(self.factor * math.exp(self.distance), 1)
        below, above = (
            math.ceil(max(side * end, 0) * widest / step) + 1 for side, end in zip((-1, 1), self.law.span, strict=True)
        )
        sides = [self._doubts_on(side, step * np.arange(count + 1.0)) for side, count in ((-1, below), (1, above))]
        doubts = maximum_filter1d(np.pad(np.append(sides[0][::-1], sides[1]), 1), 3)
        return step * np.arange(-below - 1.0, above + 1), doubts


@dataclass(frozen=True)
class _AtScales(Independent):
    """`whole` is the law at a scale of 1."""

    whole: Law

    @property
    def span(self) -> Floats:
        """It has room for the doubts, which pass it by two nodes at most."""
        return np.array([self.whole.span[0].clip(max=0), self.whole.span[1].clip(0)])

    def parts(self, step: Floats) -> Sequence[Part]:
        parts = list(super().parts(step))
        for number, axis in enumerate(np.flatnonzero(self.lengths)):
            if isinstance(law := self.axes[axis], _AtScale):
                nodes, doubts = law.doubt(step[axis])
                parts[number] = parts[number]._replace(doubt=Part(np.outer(nodes, np.eye(len(step))[axis]), doubts))
        return parts


class Share(NamedTuple):
    """In each of those `boxes`, the `law` has a weight from `least` to `most`."""

    law: Law
    boxes: Ints
    least: Floats
    most: Floats


class _Ladder(NamedTuple):
    """Along one axis, the scales are exp(-k `distance`) for k up to `last`."""

    distance: float
    last: int
    is_cut_short: bool


def _ladder(law: AxisLaw, width: float, least: float) -> _Ladder:
    """For boxes that wide, and scales down to `least`. Noise that is far narrower than a box needs no scale."""
    off_centre = law.length / (law.length + abs(float(law.quantiles(np.array([0.5]))[0])))
    distance = min(_DISTANCE_PER_ROOT_WIDTH * math.sqrt(width / law.length * off_centre), _GREATEST_DISTANCE)
    floor = min(width / law.length / 2, 1)
    return _Ladder(distance, math.ceil(-math.log(min(max(least, floor), 1)) / distance), least <= floor)


def most_laws(law: Law, least: Floats, widths: Floats) -> int:
    """About how many there are for boxes that wide, if the scales go down to the `least`."""
    along = zip(law.marginals or (), widths, least, strict=True)
    return math.prod(_ladder(own, width, end).last + 1 for own, width, end in along if end < 1)


def shares_of(law: Law, scale: Scale, boxes: Grid) -> list[Share]:
    """Each scale shares its weight between the two around it, by its logarithm."""
    assert law.marginals is not None
    (least, most), widths = scale.over(boxes.lows, boxes.highs), usual_widths(boxes)
    by_axis: list[Sequence[tuple[AxisLaw, Ints, Floats, Floats]]] = []
    for axis, own in enumerate(law.marginals):
        if not scale.varies[axis]:
            by_axis.append([(own, np.arange(boxes.size), np.ones(boxes.size), np.ones(boxes.size))])
            continue
        ladder, rungs = _ladder(own, widths[axis], least[:, axis].min()), []
        first, last = (
            (-np.log(end[:, axis].clip(1e-300)) / ladder.distance).clip(0, ladder.last) for end in (most, least)
        )
        for rung in range(ladder.last + 1):
            held = np.flatnonzero((first < rung + 1) & (last > rung - 1))
            low, high = first[held] - rung, last[held] - rung
            at_scale = _AtScale(
                own, math.exp(-rung * ladder.distance), ladder.distance, ladder.is_cut_short and rung == ladder.last
            )
            rungs.append((at_scale, held, (1 - np.maximum(-low, high)).clip(0), 1 - np.abs(np.clip(0, low, high))))
        by_axis.append(rungs)
    shares = []
    for chosen in product(*by_axis):
        _, kept, lower, upper = chosen[0]
        for _, others, low, high in chosen[1:]:
            _, here, there = np.intersect1d(kept, others, assume_unique=True, return_indices=True)
            kept, lower, upper = kept[here], lower[here] * low[there], upper[here] * high[there]
        if len(kept):
            shares.append(Share(_AtScales(tuple(one[0] for one in chosen), law), kept, lower, upper))
    return shares

"""A lower and an upper bound at every point of the domain."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from abstraction.runtime.arrays import Bounds, Floats, Ints, Mask
from abstraction.space.bernstein import bernstein_basis, restriction_matrices
from abstraction.space.grid import Grid, touched_by

_EVALUATION_ERROR = 1e-12  # A sum of a few hundred terms loses less of the greatest, or of 1.
_JOINT_ERROR = 1e-14  # Of a product or a sum over all axes.
_POINTS_PER_BLOCK = 20_000  # Their weights then take a few MB.


def _widths(boxes: Grid, chosen: Ints) -> Floats:
    """The widths of the chosen boxes. A function is constant along a discrete axis, so there 1 stands in for 0."""
    widths = boxes.highs[chosen] - boxes.lows[chosen]
    return np.where(widths > 0, widths, 1)


def _on_parts(boxes: Grid, degrees: tuple[int, ...], function: Floats, chosen: Ints, parts: Bounds) -> Floats:
    """The coefficients of a function on a part of each chosen box. A part is a box, or a single point."""
    lows, widths = boxes.lows[chosen], _widths(boxes, chosen)
    starts, stops = ((end - lows).clip(0, widths) / widths for end in parts)
    terms = function[chosen]
    for axis, degree in enumerate(degrees):
        # Each axis in turn comes first, is restricted, and goes last.
        matrices = restriction_matrices(degree, starts[:, axis], stops[:, axis])
        terms = (matrices @ terms.reshape(len(chosen), degree + 1, -1)).transpose(0, 2, 1).reshape(len(chosen), -1)
    return terms


def weights_at(boxes: Grid, degrees: tuple[int, ...], points: Floats) -> tuple[Ints, Floats]:
    """The box of each point of the domain, and the weight there of each of that box's coefficients."""
    chosen, weights = boxes.locate(points), np.ones((len(points), 1))
    places = (points - boxes.lows[chosen]) / _widths(boxes, chosen)
    for axis, degree in enumerate(degrees):
        product = weights[:, :, None] * bernstein_basis(degree, places[:, axis])[:, None]
        weights = product.reshape(len(points), weights.shape[1] * (degree + 1))
    return chosen, weights


def values_at(boxes: Grid, degrees: tuple[int, ...], function: Floats, points: Floats) -> Floats:
    """A function's value at points of the domain."""
    values = np.empty(len(points))
    for start in range(0, len(points), _POINTS_PER_BLOCK):
        block = slice(start, start + _POINTS_PER_BLOCK)
        chosen, weights = weights_at(boxes, degrees, points[block])
        values[block] = np.einsum("nk,nk->n", function[chosen], weights)
    return values


def joint_bounds(events: Sequence[Bounds], are_independent: bool) -> Bounds:
    """Bounds on the probability that all events occur: the product of their own, or the Fréchet bounds."""
    lowers, uppers = zip(*events, strict=True)
    if are_independent:
        lower, upper = (reduce(np.multiply, ends) for ends in (lowers, uppers))
        return lower * (1 - _JOINT_ERROR * (lower < 1)), np.minimum(upper * (1 + _JOINT_ERROR), 1)
    failing = reduce(np.add, [1 - lower for lower in lowers])
    return (1 - failing - _JOINT_ERROR * (failing > 0)).clip(0), reduce(np.minimum, uppers)


def or_leaving(upper: Floats, stays: Sequence[Floats | float]) -> Floats:
    """An upper bound on an event or on leaving the domain, from lower bounds on staying along some groups of axes."""
    return np.minimum(upper + sum(1 - lower + _JOINT_ERROR for lower in stays), 1)


@dataclass(frozen=True, eq=False, kw_only=True)
class Sheared:
    """Constant bounds on `boxes` in the coordinates x @ `frame`, which can follow a thin, slanted set.

    They hold within those boxes of a lattice to which it `applies`.
    """

    frame: Floats
    boxes: Grid
    lower: Floats
    upper: Floats
    applies: Mask

    def at(self, points: Floats, chosen: Ints) -> Bounds:
        """The bounds at points that lie in the `chosen` boxes of the lattice."""
        cells = np.where(self.applies[chosen], self.boxes.locate(points @ self.frame), self.boxes.size)
        return np.append(self.lower, 0)[cells], np.append(self.upper, 1)[cells]


@dataclass(frozen=True, eq=False)
class Enclosure:
    """Bounds at every point: polynomials `lower` and `upper`, and constants `least` and `most`, on each box.

    Where a constant bound is infinite, the function on that side is no bound. If there are `factors`, each over some of
    the axes, they bound events that must all occur. That is so but for runs that leave the domain along the axes of one
    of the `stays`, each of which bounds the probability of not doing so. The bounds that are `sharper` hold too.
    """

    boxes: Grid
    degrees: tuple[int, ...]
    lower: Floats
    upper: Floats
    least: Floats
    most: Floats
    sheared: Sheared | None = None
    factors: Sequence[tuple[list[int], "Enclosure"]] = ()
    are_independent: bool = True
    stays: Sequence[tuple[list[int], "Enclosure"]] = ()
    sharper: Sequence["Enclosure"] = ()

    @classmethod
    def constant(cls, boxes: Grid, least: Floats, most: Floats) -> "Enclosure":
        return cls(boxes, (0,) * len(boxes.axes), least[:, None], most[:, None], least, most)

    def _rounded(self, chosen: Ints, lower: Floats, upper: Floats) -> Bounds:
        least, most = self.least[chosen], self.most[chosen]
        lower, upper = np.where(np.isinf(least), least, lower), np.where(np.isinf(most), most, upper)
        below, above = (_EVALUATION_ERROR * np.abs(end).clip(1, 1e300) for end in (lower, upper))
        return np.maximum(lower - below, least), np.minimum(upper + above, most)

    def at(self, points: Floats) -> Bounds:
        """The bounds at points of the domain."""
        lower, upper = (values_at(self.boxes, self.degrees, end, points) for end in (self.lower, self.upper))
        chosen = self.boxes.locate(points)
        if self.sheared:
            least, most = self.sheared.at(points, chosen)
            lower, upper = np.maximum(lower, least), np.minimum(upper, most)
        if self.factors:
            lower, upper = joint_bounds([part.at(points[:, axes]) for axes, part in self.factors], self.are_independent)
            upper = or_leaving(upper, [part.at(points[:, axes])[0] for axes, part in self.stays])
        lowers, uppers = zip(
            self._rounded(chosen, lower, upper), *(one.at(points) for one in self.sharper), strict=True
        )
        return np.max(lowers, axis=0), np.min(uppers, axis=0)

    def over(self, box: Floats) -> tuple[float, float]:
        """Bounds that hold at every point of a box within the domain."""
        chosen, parts = touched_by(self.boxes, box), (box[:, 0], box[:, 1])
        lower, upper = (_on_parts(self.boxes, self.degrees, end, chosen, parts) for end in (self.lower, self.upper))
        ends = lower.min(axis=1), upper.max(axis=1)
        if self.factors:
            by_factor = [np.array(part.over(box[axes])) for axes, part in self.factors]
            lower, upper = joint_bounds([(part[:1], part[1:]) for part in by_factor], self.are_independent)
            ends = lower, or_leaving(upper, [part.over(box[axes])[0] for axes, part in self.stays])
        least, most = self._rounded(chosen, *ends)
        lowers, uppers = zip((least.min(), most.max()), *(one.over(box) for one in self.sharper), strict=True)
        return float(max(lowers)), float(min(uppers))

    def gaps(self) -> Floats:
        """About the mean distance between the two bounds in each box."""
        lower, upper = (end.mean(axis=1).clip(self.least, self.most) for end in (self.lower, self.upper))
        return np.maximum(upper - lower, 0)

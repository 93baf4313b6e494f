"""Regions that are given by a condition. One that compares axes with numbers alone is turned into boxes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from abstraction.expressions.intervals import range_of
from abstraction.expressions.tree import (
    COMPARISONS,
    Apply,
    Expression,
    Value,
    Variable,
    evaluate,
    parts_of,
    variables_in,
)
from abstraction.grid import Grid
from abstraction.runtime.arrays import Floats, Mask
from abstraction.runtime.limits import MAX_CELLS, require_at_most

_OUTLINE_CELLS, _MOST_ALONG = 16_000, 120
_SLIVER = 1e-12


def boxes_of(edges: Sequence[Floats], held: Mask) -> Floats:
    """The marked cells between those edges, joined along the last axis. Shape (boxes, axes, 2)."""
    steps = np.diff(held.astype(np.int8), prepend=0, append=0)
    starts, stops = np.argwhere(steps == 1), np.argwhere(steps == -1)
    stops[:, :-1] += 1
    return np.stack(
        [np.column_stack([along[starts[:, k]], along[stops[:, k]]]) for k, along in enumerate(edges)], axis=1
    )


@dataclass(frozen=True, eq=False)
class Shape:
    """Where `condition` holds. Like a box, it stops at the `domain` along the axes that it leaves out."""

    condition: Expression
    axes: tuple[str, ...]
    domain: Floats

    @property
    def is_named(self) -> Mask:
        return np.isin(self.axes, list(variables_in(self.condition)))

    def _spread(self, values: Floats, axis: int) -> Floats:
        return values.reshape([-1 if other == axis else 1 for other in range(len(self.axes))])

    def _holds_between(self, places: Sequence[Floats]) -> Mask:
        holds = evaluate(self.condition, {name: self._spread(places[k], k) for k, name in enumerate(self.axes)})
        return np.broadcast_to(holds, [len(along) for along in places])

    def contains(self, points: Floats) -> Mask:
        """For points of the domain."""
        return np.broadcast_to(evaluate(self.condition, dict(zip(self.axes, points.T, strict=True))), len(points))

    def cover(self, grid: Grid) -> tuple[Mask, Mask]:
        """The cells that surely lie wholly in it, and the others that it may cut."""
        ends = {
            name: (self._spread(e[:-1], k), self._spread(e[1:], k))
            for k, (name, e) in enumerate(zip(self.axes, grid.edges, strict=True))
        }
        sure, possible = range_of(self.condition, ends)
        for axis in np.flatnonzero(~self.is_named):
            middles = np.add(*ends[self.axes[axis]]) / 2
            is_within = (self.domain[axis, 0] < middles) & (middles < self.domain[axis, 1])
            sure, possible = sure & is_within, possible & is_within
        return np.broadcast_to(sure, grid.shape).ravel(), np.broadcast_to(possible & ~sure, grid.shape).ravel()

    def outline(self) -> Floats:
        """Boxes that look like it within the domain, for figures."""
        side = min(round(_OUTLINE_CELLS ** (1 / max(self.is_named.sum(), 1))), _MOST_ALONG)
        edges = [
            np.linspace(low, high, side + 1 if named else 2)
            for (low, high), named in zip(self.domain, self.is_named, strict=True)
        ]
        return boxes_of(edges, self._holds_between([(along[:-1] + along[1:]) / 2 for along in edges]))

    def _thresholds(self) -> list[list[float]] | None:
        """For each axis, the numbers that it is compared with. None if it is used in any other way."""
        found: list[list[float]] = [[] for _ in self.axes]
        for part in parts_of(self.condition):
            match part:
                case Apply(operation, (Variable(name), Value(number)) | (Value(number), Variable(name))) if (
                    operation in COMPARISONS
                ):
                    found[self.axes.index(name)].append(number)
                case Apply(_, operands) if any(isinstance(operand, Variable) for operand in operands):
                    return None
        return found

    def as_boxes(self, is_hit: Callable[[int, float], bool]) -> Floats | None:
        """None if it is curved. A value that steps hit exactly gets a sliver of its own, so that < differs from <=."""
        if (thresholds := self._thresholds()) is None:
            return None
        edges, places = [], []
        for axis, (numbers, (low, high)) in enumerate(zip(thresholds, self.domain, strict=True)):
            sliver = max(_SLIVER * (high - low), 64 * np.spacing(max(abs(low), abs(high))))
            hit = [number for number in numbers if is_hit(axis, number)]
            # The domain holds its upper edge, so there the sliver lies below the value.
            others = [number - sliver if number == high else number + sliver for number in hit]
            edges.append(np.unique([-np.inf, *numbers, *others, np.inf] if numbers else [low, high]))
            finite = edges[-1].clip(-1e300, 1e300)
            places.append(finite[:-1] / 2 + finite[1:] / 2)
            places[-1][np.searchsorted(edges[-1], np.minimum(hit, others))] = hit
        require_at_most(
            int(np.prod([len(along) for along in places], dtype=float)), MAX_CELLS, "The number of pieces of a region"
        )
        return boxes_of(edges, self._holds_between(places))

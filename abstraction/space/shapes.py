"""Regions that are given by a condition. One that compares axes with numbers alone is turned into boxes."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from abstraction.expressions.tree import (
    COMPARISONS,
    Apply,
    Expression,
    Value,
    Variable,
    evaluate,
    parts_of,
    range_of,
    variables_in,
)
from abstraction.runtime.arrays import Floats, Mask, next_above, next_below
from abstraction.runtime.limits import MAX_CELLS, require_at_most
from abstraction.space.edges import Edges
from abstraction.space.grid import ends_of
from abstraction.space.regions import clipped, cover, joined_layers

# The outline of a curved region is about as fine as a figure can show.
_OUTLINE_CELLS, _MOST_OUTLINE_CELLS_ALONG = 16_000, 120


def _boxes_of(edges: Sequence[Floats], held: Mask) -> Floats:
    """The marked cells between those edges, joined along the last axis. Shape (boxes, axes, 2)."""
    steps = np.diff(held.astype(np.int8), prepend=0, append=0)
    starts, stops = np.argwhere(steps == 1), np.argwhere(steps == -1)
    stops[:, :-1] += 1
    sides = [np.column_stack([along[starts[:, k]], along[stops[:, k]]]) for k, along in enumerate(edges)]
    return np.stack(sides, axis=1)


def _threshold_of(part: Expression) -> tuple[str, float] | None:
    """The axis and the number, if a part compares the two."""
    match part:
        case Apply(operation, (Variable(name), Value(number)) | (Value(number), Variable(name))) if (
            operation in COMPARISONS
        ):
            return name, number
    return None


def is_rectangular(condition: Expression) -> bool:
    """Whether a condition does nothing with its axes but compare them with numbers, and so is a union of boxes."""
    parts = (part for part in parts_of(condition) if isinstance(part, Apply))
    return all(_threshold_of(part) for part in parts if any(isinstance(operand, Variable) for operand in part.operands))


def changes_along(expression: Expression, axis: str) -> Floats:
    """The doubles at which some comparison of that axis with a number is not what it is just below them."""
    changes: list[float] = []
    for part in parts_of(expression):
        if (threshold := _threshold_of(part)) and threshold[0] == axis:
            around = np.array([next_below(threshold[1]), threshold[1], next_above(threshold[1])])
            holds = evaluate(part, {axis: around})
            changes += around[1:][holds[1:] != holds[:-1]].tolist()
    return np.array(changes)


@dataclass(frozen=True, eq=False)
class Shape:
    """The region in which a `condition` holds, within the domain or beyond it."""

    condition: Expression
    axes: tuple[str, ...]
    edges: Edges

    @property
    def is_named(self) -> Mask:
        return np.isin(self.axes, list(variables_in(self.condition)))

    @property
    def possible_boxes(self) -> Floats | None:
        return self.boxes

    def _spread(self, values: Floats, axis: int) -> Floats:
        return values.reshape([-1 if other == axis else 1 for other in range(len(self.axes))])

    def _holds_at(self, places: Sequence[Floats]) -> Mask:
        holds = evaluate(self.condition, {name: self._spread(places[k], k) for k, name in enumerate(self.axes)})
        return np.broadcast_to(holds, [len(along) for along in places])

    def contains(self, points: Floats) -> Mask:
        low, high = self.edges.reach.T
        is_within = ((low <= points) & (points < high)).all(axis=1)
        return evaluate(self.condition, dict(zip(self.axes, points.T, strict=True))) & is_within

    def cover(self, edges: Sequence[Floats]) -> tuple[Mask, Mask]:
        if self.boxes is not None:
            return cover(edges, self.boxes)
        discrete = self.edges.discrete
        ranges = [discrete[k].within(edges[k]) if k in discrete else pair for k, pair in enumerate(ends_of(edges))]
        ends = [(self._spread(first, k), self._spread(last, k)) for k, (first, last) in enumerate(ranges)]
        sure, possible = range_of(self.condition, dict(zip(self.axes, ends, strict=True)))
        for (first, last), (low, high) in zip(ends, self.edges.reach, strict=True):
            sure, possible = sure & (low <= first) & (last < high), possible & (low <= last) & (first < high)
        return sure.ravel(), (possible & ~sure).ravel()

    def outline(self) -> Floats:
        domain = self.edges.domain
        if self.boxes is not None:
            numbers = [part.value for part in parts_of(self.condition) if isinstance(part, Value)]
            is_past = np.isin(self.boxes, next_above(numbers)) & ~np.isin(self.boxes, numbers)
            return np.where(is_past, next_below(self.boxes), self.boxes).clip(*domain.T[..., None])
        side = min(round(_OUTLINE_CELLS ** (1 / max(self.is_named.sum(), 1))), _MOST_OUTLINE_CELLS_ALONG)
        counts = np.where(self.is_named, side + 1, 2)
        edges = [np.linspace(low, high, count) for (low, high), count in zip(domain, counts, strict=True)]
        places = [(along[:-1] + along[1:]) / 2 for along in edges]
        for at, axis in self.edges.discrete.items():
            edges[at], places[at] = axis.edges, np.array(axis.values)
        return _boxes_of(edges, self._holds_at(places))

    @cached_property
    def boxes(self) -> Floats | None:
        if not is_rectangular(self.condition):
            return None
        edges = [np.unique([-np.inf, *changes_along(self.condition, axis), np.inf]) for axis in self.axes]
        pieces = int(np.prod([len(along) - 1 for along in edges], dtype=float))
        require_at_most(pieces, MAX_CELLS, "The number of pieces of a region")
        # Equal conditions get the same boxes, whatever thresholds they were written with.
        boxes = _boxes_of(*joined_layers(edges, self._holds_at([last for _, last in ends_of(edges)])))
        return self.edges.over_whole_values(clipped(boxes, self.edges.reach))

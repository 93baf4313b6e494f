"""The stages that add the noise: axis by axis, or at once if its axes depend on each other. See docs/theory/staged.md.

Along one axis a step ends in a *slot*, which is a box's interval or none within one block of the borders, or in a hat.

A node is a range of means, and the noise is cut into blocks of the same size. One stage picks a group of blocks, and
the next a block. That leads to the sum of node and block, which is a range twice as wide. The other stages take it to
any slot that it meets, one axis after another.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial, reduce

import numpy as np
from scipy.sparse import csr_array

from abstraction.discretise.staged.nodes import LEAST_LEFT, SHARE_ERROR, Nodes, cubic
from abstraction.discretise.staged.stages import FIRST_KEY, OUTSIDE, UNKNOWN, Stage, certain, from_windows, moved
from abstraction.kernel.laws import AXIS_TAIL, AxisLaw, Law, SmoothAxisLaw
from abstraction.runtime.arrays import Floats, Ints
from abstraction.space.borders import Borders, Strip

# The means between two knots are taken in this many parts. A smooth law errs by a part's length squared.
_PARTS = 48
_PARTS_OF_A_RANGE, _ROUNDS = 8, 3
# In lengths of the noise: the interval over which a density is averaged, and a width that is only round-off.
_SHORT, _SLIVER = 1e-3, 1e-9

_NEGLIGIBLE = 1e-12  # A block with less goes to `unknown`.
_BLOCK_EDGE_ERROR = 1e-9  # Of a block's width.
_SUM_ERROR = 1e-14


@dataclass(frozen=True, eq=False)
class Landings:
    """Where a step ends along one axis. `hats` has the hat at each end of each box, shape (boxes, 2), or is None."""

    strip: Strip
    hats: Ints | None

    @cached_property
    def _slots(self) -> tuple[Ints, Ints]:
        slots, slot_of = np.unique([self.strip.sources, self.strip.blocks], axis=1, return_inverse=True)
        return slots, slot_of.ravel()

    @property
    def slots(self) -> Ints:
        """The box, or -1, and the block of each: shape (2, slots)."""
        return self._slots[0]

    def __len__(self) -> int:
        return self.slots.shape[1] + (0 if self.hats is None else int(self.hats.max()) + 1)

    @property
    def columns(self) -> Ints:
        """Of the strip's intervals, and of all that lies before and after them."""
        strip, own = self.strip, self._slots[1]
        if self.hats is not None:  # A step that is clipped ends in a sliver, whose hat is as good as a point.
            is_clipped = (strip.sources >= 0) & (strip.parts[:, 0] == strip.parts[:, 1])
            own = np.where(is_clipped, self.slots.shape[1] + self.hats[strip.sources, 0], own)
        return np.concatenate([[OUTSIDE], FIRST_KEY + own, [OUTSIDE]])

    @property
    def hat_columns(self) -> Ints:
        """Likewise for the hats at both ends of each, shape (2, intervals + 2). It is -1 where that is no whole box."""
        assert self.hats is not None
        strip = self.strip
        is_box = (strip.sources >= 0) & (np.diff(strip.parts)[:, 0] == 1)
        columns = np.where(is_box, FIRST_KEY + self.slots.shape[1] + self.hats[strip.sources].T, -1)
        return np.pad(columns, ((0, 0), (1, 1)), constant_values=-1)


class _Table:
    """For each gap between two knots: the nodes that have weight there, and the intervals that the noise can reach.

    Bounds that depend on the mean have the shape (2, gaps, parts, intervals), for both ends of each part of a gap.
    Between those ends they hold as straight lines. Numbers for the nodes go by each one's `window` of intervals.
    """

    def __init__(self, law: AxisLaw, nodes: Nodes, edges: Floats) -> None:
        extra = int(bool(nodes.spread))  # Then the nodes of both neighbouring gaps have weight too.
        self.law, self.nodes, knots = law, nodes, nodes.knots[extra : len(nodes.knots) - extra, None, None]
        lowest, highest = knots[:-1] + law.span[0] - nodes.blur, knots[1:] + law.span[1] + nodes.blur
        first, last = (np.searchsorted(edges, end.ravel(), "right") - 1 for end in (lowest, highest))
        width = int((last - first).max()) + 1
        first = np.minimum(first, len(edges) - 1 - width)
        starts, stops = (edges[first[:, None, None] + np.arange(width) + end] for end in (0, 1))
        self.is_near = (stops > lowest) & (starts < highest)
        self.starts, self.stops = (end.clip(lowest - nodes.step, highest + nodes.step) for end in (starts, stops))
        self.is_whole = self.is_near & (self.starts == starts) & (self.stops == stops)
        count = _PARTS if nodes.degree else 1 if law.mode is not None else _PARTS_OF_A_RANGE
        fractions = np.array([np.arange(count), np.arange(1, count + 1)])[:, None, :, None] / count
        self.means, self.move = knots[:-1] + fractions * np.diff(knots, axis=0), nodes.step / count
        self._peaks = np.arange(nodes.degree + 1 + 2 * extra) - 1.0 - extra
        self._fractions = fractions
        self.node_of = np.arange(len(first))[:, None] + np.arange(len(self._peaks))
        own_first = first[(np.arange(len(nodes)) + 1 - len(self._peaks)).clip(0)]
        shifts = first[:, None] - own_first[self.node_of]
        self.window = np.minimum(own_first[:, None] + np.arange(width + shifts.max()), len(edges) - 2)
        self._places = (self.node_of * self.window.shape[1] + shifts)[..., None] + np.arange(width)

    def blended(self, by_node: Floats, way: int) -> Floats:
        """A bound from below, or for a `way` of 1 from above, on the weighted sum of numbers for the nodes."""
        own, nodes = by_node.ravel()[self._places], self.nodes
        if not nodes.degree:
            return own
        spread, second = nodes.spread / nodes.step, np.abs(np.diff(own, 2, axis=1)).max(axis=1, keepdims=True)
        # The second derivative is linear between the knots, which are at 0 and 1.
        low, high = self._fractions[0] - spread, self._fractions[1] + spread
        places = (low, high, np.clip(0, low, high), np.clip(1, low, high))
        bend = reduce(np.maximum, (way * cubic(place - self._peaks, 2) @ own for place in places), 0)
        error = second * (self.move / nodes.step) ** 2 + bend * spread**2
        return cubic(self._fractions - self._peaks) @ own + way * error / 8

    def _by_node(self, combine: np.ufunc, start: float, by_gap: Floats) -> Floats:
        found = np.full(self.window.size, start)
        combine.at(found, self._places.ravel(), np.broadcast_to(by_gap, self._places.shape).ravel())
        return found.reshape(self.window.shape)

    def most(self, by_gap: Floats) -> Floats:
        """For each node, the most over its gaps."""
        return self._by_node(np.maximum, 0.0, by_gap)

    def _offsets(self, places: Floats) -> Floats:
        """Of the places in each node's window. They are stretched, to take out the variance that the splines add."""
        middle, nodes = self.law.quantiles(np.array(0.5)), self.nodes
        peaks = nodes.knots[0] + nodes.step * (np.arange(len(nodes))[:, None] - 1)
        return middle + (places[self.window] - peaks - middle) * self._stretch

    @property
    def _stretch(self) -> float:
        return 1 / math.sqrt(1 - (self.nodes.step / self.law.length) ** 2 / 3)

    def nominal(self, starts: Floats, stops: Floats) -> Floats:
        """About what each node puts between those places."""
        if not self.nodes.degree:
            return np.ones(self.window.shape)
        return (self.law.below(self._offsets(stops)) - self.law.below(self._offsets(starts))).clip(0)

    def doubts(self, edges: Floats) -> Floats:
        """How far the true mass of each interval may be from an estimated law's, for each node."""
        law, knots = self.law, self.nodes.knots[:, None]
        if not self.nodes.degree:
            return law.band_below(edges[self.window + 1] - knots[:-1]) - law.band_below(edges[self.window] - knots[1:])
        return self._stretch * (law.band_below(self._offsets(edges[1:])) - law.band_below(self._offsets(edges[:-1])))

    def under(self, bounds: Floats, numbers: Floats) -> Floats:
        """Numbers for the nodes whose weighted sum lies under the `bounds` for every mean, from a first guess."""
        bounds, step = bounds * (bounds.min(axis=(0, 2))[:, None] >= 0), self.nodes.step

        def ratios(fixed: Floats | float = 0.0) -> Floats:
            return ((bounds - fixed) / np.maximum(self.blended(numbers, 1) - fixed, 1e-300)).min(axis=(0, 2))[:, None]

        # These rounds do not matter for soundness. They bring the ratios near 1, so that the last scaling takes little.
        weights = cubic(0.5 - self._peaks)[:, None]
        totals = np.maximum(self._by_node(np.add, 0.0, weights), 1e-300)
        for _ in range(_ROUNDS if self.nodes.degree else 0):
            numbers = numbers * self._by_node(np.add, 0.0, weights * ratios().clip(0.25, 2)) / totals
        # The nodes that only the spread brings in have little weight. They keep their numbers if that takes under half.
        is_outer = (weights == 0) & bool(self.nodes.spread)
        taken = (
            cubic(2 - np.array(self.nodes.spread / step))
            * (numbers.ravel()[self._places] * is_outer).sum(axis=1)[:, None]
        )
        is_kept = 2 * taken < bounds.min(axis=(0, 2))[:, None]
        factors = np.where(is_outer & is_kept, 1, np.minimum(ratios(taken * is_kept), 1))
        is_in_all = self._by_node(np.add, 0.0, np.ones(1)) == np.bincount(self.node_of.ravel())[:, None]
        return numbers * np.where(is_in_all, self._by_node(np.minimum, np.inf, factors), 0)

    def masses(self) -> tuple[Floats, Floats]:
        """The least and the most of each interval."""
        law, starts, stops, means = self.law, self.starts, self.stops, self.means
        if isinstance(law, SmoothAxisLaw) and self.nodes.degree:
            masses = law.below(stops - means) - law.below(starts - means)
            at_start, at_stop = (law.density_range(1, end - means[1], end - means[0]) for end in (starts, stops))
            convex, concave = ((own[1] - other[0]).clip(0) for own, other in ((at_stop, at_start), (at_start, at_stop)))
            error = law.error + self.nodes.blur / law.length
            ends = masses - convex * self.move**2 / 8 - error, masses + concave * self.move**2 / 8 + error
        else:
            ends = law.masses(starts, stops, means[0] - self.nodes.blur, means[1] + self.nodes.blur)
        least, most = (np.broadcast_to(end * self.is_near, (2, *ends[0].shape[-3:])) for end in ends)
        return least, most

    def lines(self) -> Floats:
        """The heights at both ends of a line that lies under the density all over each interval."""
        law, ends, means = self.law, np.array([self.starts, self.stops]), self.means
        lows, highs = self.starts - means[1] - self.nodes.blur, self.stops - means[0] + self.nodes.blur
        if isinstance(law, SmoothAxisLaw):
            bend = law.density_range(2, lows, highs)[1].clip(0) * ((self.stops - self.starts) ** 2 + self.move**2) / 8
            blur = self.nodes.blur * np.abs(law.density_range(1, lows, highs)).max(axis=0)
            heights = law.density_range(0, *[ends[:, None] - means] * 2)[0] - bend - blur
            least = law.density_range(0, lows, highs)[0]  # Far out, the lowered chord would be negative.
            heights = np.where(heights.min(axis=(0, 1)) > least / 4, heights, least)
        else:  # A density with one mode is nowhere below both its averages just before an interval and just after it.
            short = _SHORT * law.length
            beside = [law.masses(start, start + short, 0 * start, 0 * start)[0] for start in (lows - short, highs)]
            heights = np.broadcast_to(np.minimum(*beside) / short, (2, 2, *lows.shape))
        is_used = self.is_whole & (self.stops - self.starts > _SLIVER * law.length)
        return heights * is_used * (1 - _SLIVER)


def _heights(table: _Table, landings: Landings, edges: Floats, lengths: Floats, lower: Floats) -> Floats:
    """For each node, the heights of its hats at both ends of each interval. They put no more there than `lower`."""
    short, columns = _SHORT * table.law.length, landings.hat_columns[:, table.window]
    pairs = zip(table.lines(), (edges[:-1], edges[1:]), strict=True)
    heights = np.array([table.under(line, table.nominal(end - short, end + short) / short / 2) for line, end in pairs])
    heights *= (columns >= 0) * np.minimum(lower / np.maximum(heights.mean(axis=0) * lengths, 1e-300), 1)
    # A hat that is not split has one height in both its boxes.
    assert landings.hats is not None
    is_whole = np.append(np.zeros(FIRST_KEY + landings.slots.shape[1]), np.bincount(landings.hats.ravel())) == 2
    shared = np.pad(np.minimum(heights[1, :, :-1], heights[0, :, 1:]), ((0, 0), (1, 1)))
    return np.where(is_whole[columns], [shared[:, :-1], shared[:, 1:]], heights)


def axis_rows(law: AxisLaw, nodes: Nodes, landings: Landings) -> csr_array:
    """The row of each node. With no noise, the knots must be the strip's edges, and one more at each end."""
    width = FIRST_KEY + len(landings)
    if law.length == 0:
        return certain(landings.columns, width)
    edges = np.concatenate([[-np.inf], landings.strip.edges, [np.inf]])
    table = _Table(law, nodes, edges)
    least, most = table.masses()
    lower = table.under(least, table.nominal(edges[:-1], edges[1:])) * (1 - LEAST_LEFT)
    # What the lower bounds leave of the true masses is shared among the nodes, in proportion to what each row leaves.
    left = 1 - lower.sum(axis=1, keepdims=True)
    shares = (
        left[table.node_of] / left[table.node_of].min(axis=1, keepdims=True) * (1 + SHARE_ERROR * bool(nodes.degree))
    )
    gaps = (most - table.blended(lower, -1)).max(axis=(0, 2))[:, None] * table.is_near
    upper = lower + table.most(shares * gaps)
    missed = law.missed * table.most(shares).max(axis=1, keepdims=True)
    doubts, halves = table.doubts(edges), np.zeros((0, *lower.shape))
    columns = [landings.columns[table.window], np.full(left.shape, UNKNOWN)]
    if landings.hats is not None and law.has_floor:
        lengths = np.pad(np.diff(landings.strip.edges), 1)[table.window]
        halves = _heights(table, landings, edges, lengths, lower) * lengths / 2
        columns += list(landings.hat_columns[:, table.window].clip(0))
    # The hats and the remainder share an interval's doubt as they do its mass.
    in_hats, own = halves.sum(axis=0), doubts * halves / np.maximum(lower, 1e-300)
    rest = (doubts - own.sum(axis=0)).clip(0)
    remainder = (lower - in_hats - rest).clip(0) + 1j * (upper - in_hats * (1 - 1e-15) + rest)
    entries = [remainder, 1j * missed, *((halves - own).clip(0) + 1j * (halves + own))]
    return from_windows(np.hstack(entries), np.hstack(columns), width)


def along(axis: int, rows: csr_array, shape: Sequence[int], keys: Ints) -> csr_array:
    """The stage that takes those `rows` along one axis. The keys are in C order over that `shape`."""
    after, count = math.prod(shape[axis + 1 :]), rows.shape[1] - FIRST_KEY
    before, own, behind = np.unravel_index(keys, (math.prod(shape[:axis]), shape[axis], after))
    taken = rows[own]
    columns = taken.indices.astype(np.int64)
    inner = (
        np.repeat((before * count - FIRST_KEY) * after + behind + FIRST_KEY, np.diff(taken.indptr)) + columns * after
    )
    width = FIRST_KEY + math.prod(shape[:axis]) * count * after
    return moved(taken, np.where(columns < FIRST_KEY, columns, inner), width)


def states_of_slots(landings: Sequence[Landings], shape: Sequence[int], exit_of: Ints) -> Ints:
    """For each combination of slots: its box in a grid of that `shape`, or after those its exit."""
    sources, blocks = (np.ix_(*(one.slots[at] for one in landings)) for at in (0, 1))
    is_within = reduce(np.logical_and, [own >= 0 for own in sources])
    return np.where(
        is_within, np.ravel_multi_index(sources, shape, mode="clip"), math.prod(shape) + exit_of[blocks]
    ).ravel()


def _sums(nodes: Nodes, blocks: Floats, extent: Floats) -> tuple[Ints, Floats, Floats]:
    """The number of each sum of a node and a block, by the sum of their numbers; and the range of each such number.

    All that lie beyond one end of the `extent` fare alike, and share one.
    """
    if len(blocks) == 2:
        blur = nodes.blur if blocks.any() else 0
        return np.arange(len(nodes)), nodes.knots[:-1] + blocks[0] - blur, nodes.knots[1:] + blocks[1] + blur
    step = (blocks[-1] - blocks[0]) / (len(blocks) - 1)
    lows = nodes.knots[0] + blocks[0] + step * np.arange(len(nodes) + len(blocks) - 2)
    lows, highs = lows - _BLOCK_EDGE_ERROR * step - nodes.blur, lows + (2 + _BLOCK_EDGE_ERROR) * step + nodes.blur
    first = max(int(np.sum(highs < extent[0])) - 1, 0)
    last = min(int(np.sum(lows <= extent[1])), len(lows) - 1)
    return np.arange(len(lows)).clip(first, last) - first, lows[first : last + 1], highs[first : last + 1]


def _to_slots(lows: Floats, highs: Floats, landings: Landings) -> csr_array:
    edges = np.concatenate([[-np.inf], landings.strip.edges, [np.inf]])
    first, last = (np.searchsorted(edges, end, "right")[:, None] - 1 for end in (lows, highs))
    window = first + np.arange((last - first).max() + 1)
    values = (window <= last) * (1j + (first == last))
    return from_windows(values, landings.columns[np.minimum(window, last)], FIRST_KEY + len(landings))


def _grouped(law: Law, steps: Floats) -> tuple[list[Floats], Floats, Floats, Ints]:
    """The blocks' edges, the interval of each group, and by group each block's conditional interval and its place.

    A group of sampled noise is about a length wide, so that the doubt of its blocks moves mass no further than that.
    """
    edges, *bounds = law.blocks(steps)
    shape = np.array([len(own) - 1 for own in edges])
    sizes = np.round(law.lengths / steps).astype(int).clip(1, shape) if law.grain.any() else shape
    least, most = law.blocks(steps * sizes)[1:] if law.grain.any() else np.array([[1 - law.unplaced], [1]])
    firsts, within = (np.indices(own.tolist()).reshape(len(shape), -1) for own in (-(-shape // sizes), sizes))
    places = (firsts * sizes[:, None])[..., None] + within[:, None]
    exists = (places < shape[:, None, None]).all(axis=0)
    lower, upper = (own[np.ravel_multi_index(tuple(places), shape, mode="clip")] * exists for own in bounds)
    lower, upper = lower / np.maximum(most, 1e-300)[:, None], np.minimum(upper / np.maximum(least, 1e-300)[:, None], 1)
    return edges, least + 1j * most, lower + 1j * upper, np.minimum(places, shape[:, None, None] - 1)


def joint_stages(law: Law, nodes: Sequence[Nodes], landings: Sequence[Landings], borders: Borders) -> list[Stage]:
    """With no noise along an axis, its knots must be the strip's edges, and one more at each end."""
    is_noisy, counts = [own.any() for own in law.reach(AXIS_TAIL).T], list(map(len, nodes))
    steps = np.array([own.step if noisy else 1 for own, noisy in zip(nodes, is_noisy, strict=True)])
    edges, groups, blocks, places = _grouped(law, steps)
    extents = np.where(borders.edges.periods[:, None] > 0, [-np.inf, np.inf], borders.extent)
    numbers, lows, highs = zip(*map(_sums, nodes, edges, extents), strict=True)
    is_kept, shape = blocks.imag > _NEGLIGIBLE, list(map(len, lows))
    lacking = 1 - blocks.imag.sum(axis=1)
    tails = lacking * (lacking > _SUM_ERROR) + (not law.is_bounded) * len(nodes) * AXIS_TAIL
    left_out = (blocks.imag * ~is_kept).sum(axis=1) + tails
    blocks, places = (blocks * is_kept)[:, is_kept.any(axis=0)], places[..., is_kept.any(axis=0)]

    def to_groups(keys: Ints) -> csr_array:
        columns = np.insert(FIRST_KEY + len(groups) * keys[:, None] + np.arange(len(groups)), 0, UNKNOWN, axis=1)
        values = np.broadcast_to(np.append(1j * law.unplaced, groups), columns.shape)
        return from_windows(values, columns, FIRST_KEY + math.prod(counts) * len(groups))

    def to_sums(keys: Ints) -> csr_array:
        (*at, group), sums = np.unravel_index(keys, [*counts, len(groups)]), np.zeros((len(keys), 1), np.int64)
        for own, node, place, count in zip(numbers, at, places, shape, strict=True):
            sums = sums * count + own[node[:, None] + place[group]]
        columns = np.insert(FIRST_KEY + sums, 0, UNKNOWN, axis=1)
        return from_windows(np.column_stack([1j * left_out, blocks])[group], columns, FIRST_KEY + math.prod(shape))

    stages: list[Stage] = [to_groups, to_sums]
    for axis, own in enumerate(landings):
        rows = _to_slots(lows[axis], highs[axis], own) if is_noisy[axis] else certain(own.columns, FIRST_KEY + len(own))
        stages.append(partial(along, axis, rows, [*map(len, landings[:axis]), *shape[axis:]]))
    return stages

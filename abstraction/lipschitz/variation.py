"""How fast a step changes with its start in total variation, and what that and the Lipschitz bound imply.

It is measured along lines through the domain. Each is cut into segments so short that the laws of a step from their
two ends mostly overlap, and their distance over the segment's length is the variation there.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from abstraction.facts import Guarantee
from abstraction.lipschitz.constants import LipschitzConstants
from abstraction.runtime.arrays import Floats, Ints, Mask, cartesian_product
from abstraction.runtime.calls import stream
from abstraction.runtime.files import JsonObject
from abstraction.runtime.parallel import Chunk, Workers
from abstraction.runtime.progress import warn
from abstraction.space.grid import Grid
from abstraction.space.modes import Modes
from abstraction.system.simulator import Simulator
from abstraction.system.system import System

_BITS_PER_AXIS, _MOST_JOINT_BITS = 5, 8  # 32 bins on an axis and 256 in all, so that a few thousand samples fill them.
_ROWS_FOR_QUANTILES = 1000  # About 30 to a bin. Uneven bins add no bias, so rough cuts will do.

_LINES_ACROSS, _SCATTERED_LINES = {2: 5, 3: 4}, 12  # Lines on a grid grow exponentially in number with the axes.
_FIRST_SEGMENTS, _MOST_SEGMENTS_IN_ALL = 4, 1024  # The lines of an axis share the latter, which caps the cost.
_PILOT_SAMPLES = 2000  # A standard error of 0.016, which is enough to decide on a split.
_SPLIT_ABOVE = 0.25  # Up to here the distance of two Gaussians is linear in their shift, to within 2%.
_SATURATED = 0.7  # Gaussians are then two standard deviations apart, and the distance says little of the shift.
_NOISE_FLOOR = 0.08  # Five standard errors of a pilot distance.
# Fractions of a line: a segment that is taken for a point, and one that is too short to be anywhere but near a jump.
_SHORTEST, _SHORTEST_PLAIN = 2.0**-14, 2.0**-10
_TARGET_RELATIVE_ERROR, _DEVIATIONS = 0.04, 3  # The margin for sampling is then about 12% of the variation.
# For what bins, segments and lines are too coarse to show.
_VARIATION_SAFETY = 1.2


def _distance_error(count: int) -> float:
    """The greatest standard error of `distance`, for that many rows in each sample."""
    return math.sqrt(0.5 / count)


def _coordinates(first: Floats, second: Floats) -> Floats:
    """A row for each whitened axis, of which the first runs along the shift of the mean; and last the radius."""
    pooled = np.ascontiguousarray(np.concatenate([first, second]).T)
    pooled -= pooled.mean(axis=1, keepdims=True)
    scales = np.maximum(pooled.std(axis=1), 1e-150)
    variances, directions = np.linalg.eigh(pooled @ pooled.T / pooled.shape[1] / np.outer(scales, scales))
    whiten = directions.T / np.sqrt(np.maximum(variances, 1e-12))[:, None] / scales
    shift = whiten @ (pooled[:, len(first) :].mean(axis=1))
    turn = np.linalg.qr(np.column_stack([shift, np.eye(len(shift))]))[0].T
    white = turn @ whiten @ pooled
    return np.vstack([white, (white**2).sum(axis=0)])


def _partitions(coordinates: Floats) -> Iterator[Ints]:
    """The bin of each sample, in partitions from coarse to fine, with about equal counts along each axis."""
    some = np.sort(coordinates[:, :: max(coordinates.shape[1] // _ROWS_FOR_QUANTILES, 1)], axis=1)
    cuts = some[:, np.arange(1, 2**_BITS_PER_AXIS) * some.shape[1] >> _BITS_PER_AXIS]
    along, *across, radius = (np.searchsorted(edges, row) for edges, row in zip(cuts, coordinates, strict=True))
    yield from (along >> 4, along >> 2, along, radius >> 3)
    for bits in (2, 3, 4) if across else ():
        others = min(bits, (_MOST_JOINT_BITS - bits) // len(across))
        bins = along >> (_BITS_PER_AXIS - bits)
        for row in across:
            bins = bins << others | row >> (_BITS_PER_AXIS - others)
        yield bins


def _held_out(bins: Ints, groups: Ints) -> float:
    """A cross-fitted distance: each half of the samples picks the bins that gain, and the other measures the gain."""
    counts = np.bincount(4 * bins + groups, minlength=4 * (bins.max() + 1)).reshape(-1, 2, 2)
    shares = counts / counts.sum(axis=0)
    gains = shares[:, 1] - shares[:, 0]
    return float((np.sign(gains[:, ::-1]) * gains).sum() / 4)


def distance(first: Floats, second: Floats) -> float:
    """An estimate of the total variation distance between two samples, each of shape (rows, axes).

    A partition cannot show what lies within its bins, so it errs low.
    """
    rows = np.arange(len(first) + len(second))
    groups = 2 * (rows >= len(first)) + rows % 2
    return max(0.0, *(_held_out(bins, groups) for bins in _partitions(_coordinates(first, second))))


@dataclass(frozen=True, kw_only=True)
class Variation:
    """The variation under one action: in each of the `boxes`, shape (n, axes, 2), at most `upper`, shape (n, axes).

    `estimate` and `low` are for its greatest value along each axis. At the `jumps`, shape (n, axes), it is infinite.
    """

    boxes: Floats
    upper: Floats
    estimate: Floats
    low: Floats
    jumps: Floats

    @classmethod
    def stated(cls, domain: Floats, values: Floats) -> "Variation":
        jumps = np.empty((0, len(domain)))
        return cls(boxes=domain[None], upper=values[None], estimate=values, low=values, jumps=jumps)

    def on(self, grid: Grid) -> Floats:
        """An upper bound within each cell, shape (cells, axes)."""
        table = np.zeros((*grid.shape, len(grid.axes)))
        for box, values in zip(self.boxes, self.upper, strict=True):
            met = tuple(
                slice(max(np.searchsorted(edges, low, "right") - 1, 0), np.searchsorted(edges, high))
                for edges, (low, high) in zip(grid.edges, box, strict=True)
            )
            np.maximum(table[met], values, out=table[met])
        return table.reshape(grid.size, -1)


def _linearised(apart: Floats) -> Floats:
    """The distance as it would be if it kept growing linearly with the shift, which is exact for a Gaussian."""
    return 2 * ndtri((1 + apart.clip(0, _SATURATED)) / 2) / np.sqrt(2 * np.pi)


@dataclass(frozen=True)
class _Line:
    """A line of states. Places on it are fractions of the way from `start` to `end`."""

    simulator: Simulator
    start: Floats
    end: Floats
    rng: np.random.Generator

    def apart(self, low: float, high: float, count: int = _PILOT_SAMPLES) -> float:
        states = np.minimum(self.start + np.outer([low, high], self.end - self.start), self.end)
        return distance(*(self.simulator(np.tile(state, (count, 1)), self.rng) for state in states))

    def _is_not_monotone(self, low: float, high: float, apart: float) -> bool:
        """Whether the law changes more within a segment than between its ends, tried off centre to miss any period."""
        between = low + 0.382 * (high - low)
        return max(self.apart(low, between), self.apart(between, high)) > max(apart + _NOISE_FLOOR / 2, _NOISE_FLOOR)

    def pilot(self, most: int) -> Floats:
        """A row for each segment: its ends, and their distance."""
        done: list[tuple[float, float, float]] = []
        waiting = list(pairwise(np.linspace(0, 1, _FIRST_SEGMENTS + 1)))
        while waiting:
            low, high = waiting.pop(0)
            apart = self.apart(low, high)
            may_split = high - low > _SHORTEST and len(done) + len(waiting) + 2 <= most
            if may_split and (apart > _SPLIT_ABOVE or self._is_not_monotone(low, high, apart)):
                waiting += pairwise([low, (low + high) / 2, high])
            else:
                done.append((low, high, apart))
        return np.array(done)

    def jump_in(self, low: float, high: float) -> float | None:
        """The place of a jump in a segment, or None. Over a jump the distance does not shrink with the segment."""
        while high - low > _SHORTEST:
            apart, low, high = max((self.apart(a, b), a, b) for a, b in pairwise([low, (low + high) / 2, high]))
            if apart < _NOISE_FLOOR:
                return None
        return (low + high) / 2


def _measured(line: _Line, most_segments: int, most_samples: int) -> Chunk:
    """The segments' ends; the low end, estimate and high end of the variation on each; and the jumps."""
    lows, highs, pilot = line.pilot(most_segments).T
    lengths = highs - lows
    is_jump = (lengths <= _SHORTEST) & (pilot > _NOISE_FLOOR)
    plain = np.flatnonzero(lengths >= _SHORTEST_PLAIN)
    steepest = plain[np.argsort(-(pilot / lengths)[plain])[:2]]
    searched = [line.jump_in(lows[at], highs[at]) for at in steepest if _NOISE_FLOOR < pilot[at] < _SATURATED]
    jumps = np.array([*((lows + highs) / 2)[is_jump], *(place for place in searched if place is not None)])
    expected = pilot.sum() * np.maximum(lengths, lengths.mean())
    counts = 0.5 / (_TARGET_RELATIVE_ERROR * np.maximum(np.maximum(expected, pilot), 1e-3)) ** 2
    counts = counts.clip(_PILOT_SAMPLES, max(most_samples, _PILOT_SAMPLES)).astype(np.int64)
    apart = np.array([line.apart(*segment) for segment in zip(lows, highs, counts.tolist(), strict=True)])
    margins = _DEVIATIONS * np.array(list(map(_distance_error, counts)))
    high = np.where(apart + margins < _SATURATED, _VARIATION_SAFETY * _linearised(apart + margins), np.inf)
    # The greatest of many low ends needs a wider margin to hold.
    rates = np.column_stack([(apart - 1.5 * margins).clip(0), _linearised(apart), high]) / lengths[:, None]
    rates[lengths < _SHORTEST_PLAIN, :2] = 0
    return np.column_stack([lows, highs]), rates, jumps


def _lines_across(axes: int) -> tuple[Floats, float]:
    """Where the lines lie on the other axes, and how far each speaks for, as fractions of the box."""
    if axes == 1:
        return np.empty((1, 0)), 0.0
    if axes in _LINES_ACROSS:
        return cartesian_product([np.linspace(0, 1, _LINES_ACROSS[axes])] * (axes - 1)), 1 / (_LINES_ACROSS[axes] - 1)
    # Some are on faces, where the steepest point often is.
    return stream(0, "lines").uniform(-0.2, 1.2, (_SCATTERED_LINES, axes - 1)).clip(0, 1), 1.0


def _on_line(system: System, box: Floats, samples: int, seed: int, index: int) -> Chunk:
    """The measurements along the line with that `index`. `box` is over the continuous axes."""
    places, modes = _lines_across(len(box))[0], system.modes
    shape = len(system.actions), modes.count, len(box), len(places)
    action, mode, axis, number = map(int, np.unravel_index(index, shape))
    fractions = np.array([np.insert(places[number], axis, at) for at in (0, 1)])
    start, end = modes.states(np.minimum(box[:, 0] + fractions * np.ptp(box, axis=1), box[:, 1]), mode)
    line = _Line(system.simulator(action), start, end, stream(seed, "variation", index))
    return _measured(line, max(_MOST_SEGMENTS_IN_ALL // len(places), 64), samples)


def _of_action(box: Floats, chunks: list[Chunk]) -> Variation:
    axes, spans = len(box), np.ptp(box, axis=1)
    (places, reach), (estimate, low) = _lines_across(axes), np.zeros((2, axes))
    boxes, upper, jumps = [], [], []
    for (axis, place), (ends, rates, jumps_on_line) in zip(product(range(axes), places), chunks, strict=True):
        low[axis] = max(low[axis], rates[:, 0].max() / spans[axis])
        estimate[axis] = max(estimate[axis], rates[:, 1].max() / spans[axis])
        beside = place[:, None] + [-reach, reach]
        for (first, last), high in zip(ends, rates[:, 2], strict=True):
            # A segment shows the mean over its length, so it speaks for its neighbours too.
            boxes.append(np.insert(beside, axis, [2 * first - last, 2 * last - first], axis=0))
            upper.append(np.where(np.arange(axes) == axis, high / spans[axis], 0))
        for at in jumps_on_line:
            # Between two lines a jump may lie anywhere.
            jumps.append(np.insert(place, axis, at))
            boxes.append(jumps[-1][:, None] + max(reach, _SHORTEST) * np.array([-1, 1]))
            upper.append(np.full(axes, np.inf))
    in_units = box[:, :1] + np.array(boxes) * spans[:, None]
    points = box[:, 0] + np.reshape(jumps, (-1, axes)) * spans
    return Variation(boxes=in_units, upper=np.array(upper), estimate=estimate, low=low, jumps=points)


def _over_modes(modes: Modes, variations: Sequence[Variation]) -> Variation:
    """The variation over all axes, from each mode's. Along a discrete axis it is 0, as a cell is one value."""

    def rates(values: Floats) -> Floats:
        every = np.zeros((*values.shape[:-1], len(modes.axes)))
        every[..., modes.continuous] = values
        return every

    boxes = [
        np.stack([modes.states(variation.boxes[..., end], mode) for end in (0, 1)], axis=-1)
        for mode, variation in enumerate(variations)
    ]
    return Variation(
        boxes=np.concatenate(boxes),
        upper=rates(np.concatenate([variation.upper for variation in variations])),
        estimate=rates(np.max([variation.estimate for variation in variations], axis=0)),
        low=rates(np.max([variation.low for variation in variations], axis=0)),
        jumps=np.concatenate([modes.states(variation.jumps, mode) for mode, variation in enumerate(variations)]),
    )


def estimated(system: System, box: Floats, samples: int, seed: int, workers: Workers) -> list[Variation]:
    """The variation under each action, within a box of states. At most `samples` are drawn from one point."""
    modes, box = system.modes, box[system.modes.continuous]
    actions, lines = range(len(system.actions)), len(box) * len(_lines_across(len(box))[0])
    identity = [system.simulator(action).identity for action in actions], box, samples, seed
    job = partial(_on_line, system, box, samples, seed)
    chunks = list(workers.sample(job, len(actions) * modes.count * lines, "Sampling for the variation", identity))
    by_mode = [_of_action(box, chunks[start : start + lines]) for start in range(0, len(chunks), lines)]
    variations = [_over_modes(modes, by_mode[action * modes.count : (action + 1) * modes.count]) for action in actions]
    for jump in np.concatenate([variation.jumps for variation in variations])[:1]:
        place = ", ".join(f"{axis} = {value:.4g}" for axis, value in zip(system.axes, jump, strict=True))
        warn(f"The law of a step jumps near {place}. There it has no Lipschitz bound and no finite variation.")
    return variations


def ranges(variations: Sequence[Variation]) -> Floats:
    """The low end, the estimate and the high end over all actions, with a row for each axis."""
    return np.max([np.column_stack([each.low, each.estimate, each.upper.max(axis=0)]) for each in variations], axis=0)


def json_ranges(ends: Floats) -> list[list[float | None]]:
    """The ranges as JSON, which has no infinity, so that such an end is None."""
    return [[end if np.isfinite(end) else None for end in pair] for pair in ends.tolist()]


def described(estimates: Floats, ends: Floats) -> JsonObject:
    return {"per_axis": estimates.tolist(), "per_axis_range": json_ranges(ends)}


class Change(NamedTuple):
    """How far the probability can move of `each` target, of `leaving` the domain, and of all `unlisted` cells."""

    each: Floats
    leaving: Floats
    unlisted: Floats


@dataclass(frozen=True)
class Continuity:
    """Bounds on how a step changes with its start: Lipschitz `slopes`, the `variations` of each action, or both."""

    grid: Grid
    slopes: LipschitzConstants | None
    variations: Sequence[Variation] | None
    guarantee: Guarantee

    @property
    def name(self) -> str:
        """The bounds in use, as messages call them."""
        return " or ".join(["the Lipschitz bound"] * bool(self.slopes) + ["the variation"] * bool(self.variations))

    @cached_property
    def _across_cells(self) -> list[Floats]:
        widths = self.grid.highs - self.grid.lows
        return [(np.where(widths > 0, each.on(self.grid), 0) * widths).sum(axis=1) for each in self.variations or ()]

    def change(self, action: int, cells: Ints, targets: Ints, listed: Mask, reach: float) -> Change:
        """The change between two points of each cell that are `reach` times its widths apart."""
        any_set = np.zeros(len(cells)) + (np.inf if reach else 0)
        if self.variations and reach:
            any_set = np.minimum(reach * self._across_cells[action][cells], 1)
        if self.slopes is None or not reach:
            return Change(any_set[:, None] * listed, any_set, any_set)
        each, total = (reach * part for part in self.slopes.change(self.grid, action, cells, targets))
        unlisted = np.maximum(total - (each * listed).sum(axis=1), 0)
        return Change(np.minimum(each.T, any_set).T * listed, np.minimum(total, any_set), np.minimum(unlisted, any_set))

    def rates(self, action: int, boxes: Grid, cell_of: Ints, weights: Floats | None) -> Floats:
        """How fast the mean of a function into [0, 1] can change after a step: shape (boxes, axes).

        `weights` has for each cell a bound on the integral of the function's distance from its one value outside.
        """
        rates = self.variations[action].on(boxes) if self.variations else np.full(boxes.lows.shape, np.inf)
        if self.slopes is None or weights is None:
            return rates
        return np.minimum(rates, self.slopes.weighted(action, weights)[cell_of])

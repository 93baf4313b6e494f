"""The inner states of a staged model: starts, boxes that are finer than the cells, hats and points.

A *box* stands for any of its points. A *hat* stands for a point that is drawn from the density proportional to the
multilinear function that is 1 at one corner of the boxes. A *point* is such a corner of the *pieces*, which are finer
still. Hats and points are split along a line where labels change. Along an axis with no hats, each is one box wide.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, eye_array, kron

from abstraction.discretise.staged.form import Resolution
from abstraction.discretise.staged.noise import Landings, states_of_slots
from abstraction.discretise.staged.stages import certain, from_windows, moved, stacked
from abstraction.imdp.closed_loop import MealyMachine
from abstraction.imdp.model import IMDP, with_labels, with_rewards
from abstraction.imdp.partition import ContinuousPartition, Partition, whole_of
from abstraction.imdp.rewards import Reward, RewardFunction
from abstraction.runtime.arrays import Floats, Ints, Mask
from abstraction.space.grid import Grid, closed_cells, touched_by
from abstraction.space.lattice import Lattice
from abstraction.space.modes import Modes


def _product(matrices: Sequence[csr_array]) -> csr_array:
    return reduce(lambda first, second: kron(first, second, "csr"), matrices)


def _numbered(is_split: Mask) -> Ints:
    """The number of the hat at each end of each interval, from whether it is split at each inner edge."""
    first = np.arange(len(is_split) + 1) + np.append(0, np.cumsum(is_split))
    return np.column_stack([first, first + 1])


def _around(numbers: Ints) -> Ints:
    """For each of the numbers, the first and the last position at which it stands, shape (numbers, 2)."""
    every, flat = np.arange(numbers.max() + 1), numbers.ravel()
    return np.column_stack([np.searchsorted(flat, every), np.searchsorted(flat, every, "right") - 1])


def _combined(by_axis: Sequence[Ints], shape: Sequence[int]) -> Ints:
    return np.ravel_multi_index(np.ix_(*by_axis), tuple(shape)).ravel()


@dataclass(frozen=True)
class _Axis:
    """`hats` and `points` have their numbers at the ends of each box and piece. With no hats there is one end.

    For each end, `shares` has each hat's mean of the linear function that is 1 at that end of a piece.
    """

    hats: Ints
    points: Ints
    box_of: Ints
    shares: list[csr_array]

    @classmethod
    def plain(cls, count: int) -> "_Axis":
        numbers = np.arange(count)
        return cls(numbers[:, None], numbers[:, None], numbers, [eye_array(count, format="csr")])

    @classmethod
    def of(cls, boxes: Floats, pieces: Floats, is_split: Mask) -> "_Axis":
        hats, box_of = _numbered(is_split), np.searchsorted(boxes, pieces[:-1], "right") - 1
        rising = (np.array([pieces[:-1], pieces[1:]]) - boxes[box_of]) / np.diff(boxes)[box_of]
        areas = np.bincount(hats.ravel(), np.repeat(np.diff(boxes), 2))[hats[box_of]]
        shares = []
        for near, far in (rising, rising[::-1]):
            mean = (2 * near + far) / 3
            weights = np.column_stack([1 - mean, mean]) * (np.diff(pieces)[:, None] / areas)
            shares.append(from_windows(weights, hats[box_of], int(hats.max()) + 1).T.tocsr())
        return cls(hats, _numbered(np.isin(pieces[1:-1], boxes[1:-1][is_split])), box_of, shares)

    @property
    def areas(self) -> csr_array:
        """The share of each hat that lies in each box."""
        total = sum(self.shares[1:], self.shares[0])
        return moved(total, self.box_of[total.indices], len(self.hats))


class StartPieces(NamedTuple):
    """The parts of the starts that each lie in one box of the whole, with their corners and their start's name."""

    boxes: Ints
    lows: Floats
    highs: Floats
    names: list[str]


@dataclass(frozen=True)
class InnerStates:
    """They are the pieces of the starts, and then for each mode its boxes, hats and points.

    A *source* is a state along the continuous axes alone: a cell, a piece of a start, a box, a hat or a point.
    No hat lies across a line where a strategy's `machine` acts otherwise.
    """

    partition: Partition
    resolution: Resolution
    starts: Mapping[str, Floats]
    machine: MealyMachine | None = None

    @cached_property
    def modes(self) -> Modes:
        partition = self.partition
        return partition.modes if isinstance(partition, ContinuousPartition) else Modes(partition.grid.axes, {})

    @property
    def is_refined(self) -> bool:
        """Whether the boxes are other than the cells."""
        return self.resolution.boxes.size > self.partition.grid.size

    @cached_property
    def _whole_boxes(self) -> Grid:
        return self.modes.whole(self.resolution.boxes)

    @cached_property
    def _labels(self) -> tuple[dict[str, Mask], dict[str, Mask]]:
        whole = whole_of(self.partition)
        return whole.labels_on(self._whole_boxes, self._whole_boxes.size + whole.borders.exits)

    def _is_split(self, axis: int) -> Mask:
        boxes, edges, at = self._whole_boxes, self.resolution.boxes.edges[axis], self.modes.continuous[axis]
        is_thin = np.diff(edges) < self.resolution.slivers[axis]
        found = is_thin[:-1] | is_thin[1:] | np.isin(edges[1:-1], self.partition.region_edges[axis])
        decisions = np.concatenate(self.machine.at(boxes.centres)) if self.machine else ()
        for values in (*self._labels[0].values(), *self._labels[1].values(), *decisions):
            layers = np.moveaxis(values[: boxes.size].reshape(boxes.shape), at, 0).reshape(len(is_thin), -1)
            found |= (layers[1:] != layers[:-1]).any(axis=1)
        return found

    @cached_property
    def _axes(self) -> list[_Axis]:
        own = self.resolution
        return [
            _Axis.of(boxes, pieces, self._is_split(axis)) if axis in own.hat_axes else _Axis.plain(len(boxes) - 1)
            for axis, (boxes, pieces) in enumerate(zip(own.boxes.edges, own.pieces.edges, strict=True))
        ]

    def hats_along(self, axis: int) -> Ints | None:
        return self._axes[axis].hats if axis in self.resolution.hat_axes else None

    @cached_property
    def shares(self) -> list[csr_array]:
        """For each corner, each hat's mean of the multilinear function that is 1 at that corner of a piece."""
        return list(map(_product, product(*(axis.shares for axis in self._axes))))

    @cached_property
    def point_at(self) -> Ints:
        """For each corner, the point of each piece."""
        counts = [int(axis.points.max()) + 1 for axis in self._axes]
        return np.array([_combined(ends, counts) for ends in product(*(axis.points.T for axis in self._axes))])

    @cached_property
    def piece_at(self) -> Ints:
        """For each side, the piece there of each point, as a position in `point_at.ravel()`. Some may repeat."""
        shape, found = self.resolution.pieces.shape, []
        for sides in product(*(_around(axis.points).T for axis in self._axes)):
            corners = _combined([own % 2 for own in sides], [2] * len(shape))
            found.append(corners * math.prod(shape) + _combined([own // 2 for own in sides], shape))
        return np.array(found)

    @cached_property
    def _supports(self) -> list[Ints]:
        """The first and the last box that each state lies in: for the boxes, the hats and the points."""
        own, none = self.resolution, np.empty((0, 2), np.int64)

        def combined(by_axis: Sequence[Ints]) -> Ints:
            return np.column_stack([_combined([ends[:, at] for ends in by_axis], own.boxes.shape) for at in (0, 1)])

        return [
            np.repeat(np.arange(own.boxes.size)[:, None], 2, axis=1) if self.is_refined else none,
            combined([_around(axis.hats) // axis.hats.shape[1] for axis in self._axes]) if own.hat_axes else none,
            combined([axis.box_of[_around(axis.points) // 2] for axis in self._axes]) if own.has_points else none,
        ]

    @cached_property
    def start_pieces(self) -> StartPieces:
        """With no other inner states, the cells stand for the starts."""
        grid, starts = self._whole_boxes, self.starts if self.is_refined or self.resolution.hat_axes else {}
        touched = [touched_by(grid, box) for box in starts.values()]
        counts, boxes = list(map(len, touched)), np.concatenate([np.empty(0, np.int64), *touched])
        lows, highs = np.repeat(np.reshape(list(starts.values()), (-1, len(grid.axes), 2)), counts, axis=0).T
        first, last = (end[boxes] for end in closed_cells(grid))
        names = np.repeat(list(starts), counts).tolist()
        return StartPieces(boxes, lows.T.clip(first, last), highs.T.clip(first, last), names)

    def _of_whole(self, grid: Grid, cells: Ints) -> tuple[Ints, Ints]:
        """The mode of each of those cells of the whole, and its cell along the continuous axes."""
        numbers = self.modes.cells(grid)
        modes, own = np.divmod(np.argsort(numbers.ravel())[cells], numbers.shape[1])
        return modes, own

    def start_parts(self) -> tuple[Ints, Floats, Floats]:
        """The box of each piece of a start along the continuous axes, and the fractions of it that the piece spans."""
        pieces, boxes = self.start_pieces, self.resolution.boxes
        own = self._of_whole(self._whole_boxes, pieces.boxes)[1]
        lows, widths = boxes.lows[own], (boxes.highs - boxes.lows)[own]
        starts, stops = ((end[:, self.modes.continuous] - lows) / widths for end in (pieces.lows, pieces.highs))
        return own, (starts - 1e-15).clip(0), np.minimum(stops + 1e-15, 1)

    @cached_property
    def choosers(self) -> tuple[Ints, Ints]:
        """The mode and the source of each cell of the whole, and then of each inner state."""
        whole, count = whole_of(self.partition).grid, sum(map(len, self._supports))
        modes, cells = self._of_whole(whole, np.arange(whole.size))
        starts = self._of_whole(self._whole_boxes, self.start_pieces.boxes)[0]
        sources = self.partition.grid.size + np.arange(len(starts) + count)
        return (
            np.concatenate([modes, starts, np.repeat(np.arange(self.modes.count), count)]),
            np.concatenate([cells, sources[: len(starts)], np.tile(sources[len(starts) :], self.modes.count)]),
        )

    @cached_property
    def source_boxes(self) -> Ints:
        """The first and the last box of each source that is no cell."""
        return np.vstack([np.repeat(self.start_parts()[0][:, None], 2, axis=1), *self._supports])

    @cached_property
    def hat_areas(self) -> csr_array:
        """From each source that is a hat to those that are its boxes, with its share in each. Other rows are empty."""
        cells, boxes = self.partition.grid.size, len(self._supports[0])
        first_hat, count = cells + len(self.start_pieces.boxes) + boxes, cells + len(self.source_boxes)
        if not self.resolution.hat_axes:
            return csr_array((count, count))
        areas = _product([axis.areas for axis in self._axes]).tocoo()
        first_box = (first_hat - boxes) * self.is_refined
        return csr_array((areas.data, (first_hat + areas.row, first_box + areas.col)), (count, count))

    @cached_property
    def whole_boxes(self) -> Ints:
        """The first and the last box of the whole that each inner state lies in."""
        modes, sources = (own[whole_of(self.partition).grid.size :] for own in self.choosers)
        return self.modes.cells(self._whole_boxes)[
            modes[:, None], self.source_boxes[sources - self.partition.grid.size]
        ]

    @property
    def supports(self) -> Ints:
        """The first and the last cell of the whole that each inner state lies in."""
        return Lattice(whole_of(self.partition).grid, self._whole_boxes, ()).cell_of[self.whole_boxes]

    @property
    def points(self) -> Floats:
        """A point of each inner state."""
        return self._whole_boxes.centres[self.whole_boxes[:, 0]]

    def start_states(self) -> dict[str, Ints]:
        whole, names = whole_of(self.partition), np.array(self.start_pieces.names)
        if not len(names):
            return {name: touched_by(whole.grid, box) for name, box in self.starts.items()}
        return {name: whole.known_states + 1 + np.flatnonzero(names == name) for name in self.starts}

    def states_in(self, mode: int) -> Ints:
        """The state of the model for each box, each exit, `unknown`, each hat and each point of that mode."""
        partition, (boxes, *others) = self.partition, map(len, self._supports)
        known = np.arange(partition.known_states + 1)
        known = partition.states[mode] if isinstance(partition, ContinuousPartition) else known
        count = boxes + sum(others)
        inner = whole_of(partition).known_states + 1 + len(self.start_pieces.boxes) + mode * count + np.arange(count)
        return np.concatenate([inner[:boxes], known[partition.grid.size * self.is_refined :], inner[boxes:]])

    def hat_of_landings(self, landings: Sequence[Landings]) -> Ints:
        """For each combination of slots and hats along the axes, the hat that it is, or -1."""
        counts = [int(axis.hats.max()) + 1 for axis in self._axes]
        by_axis = [
            own.slots[0] if own.hats is None else np.append(np.full(own.slots.shape[1], -1), np.arange(count))
            for own, count in zip(landings, counts, strict=True)
        ]
        is_hat = reduce(np.logical_and, [own >= 0 for own in np.ix_(*by_axis)]).ravel()
        return np.where(is_hat, _combined([own.clip(0) for own in by_axis], counts), -1)

    def settling(self, landings: Sequence[Landings]) -> csr_array:
        """The last stage, with columns as `states_in` has them.

        Its rows are each combination of slots and hats, and then each hat once more, revealed.
        """
        boxes, borders, to_slots = self.resolution.boxes, self.partition.borders, []
        for own, axis in zip(landings, self._axes, strict=True):
            (sources, _), areas = own.slots, axis.areas
            slot_of = np.zeros(len(axis.hats), np.int64)
            slot_of[sources[sources >= 0]] = np.flatnonzero(sources >= 0)
            of_hats = [] if own.hats is None else [moved(areas, slot_of[areas.indices], len(sources))]
            to_slots.append(stacked([eye_array(len(sources), format="csr"), *of_hats]))
        plain, hats, points = boxes.size + borders.exits + 1, *map(len, self._supports[1:])
        width, spread, hat_of = plain + hats + points, _product(to_slots), self.hat_of_landings(landings)
        spread = moved(spread, states_of_slots(landings, boxes.shape, borders.exit_of)[spread.indices], width)
        if points:
            by_corner = zip(self.shares, self.point_at, strict=True)
            revealed = sum(moved(share, plain + hats + own[share.indices], width) for share, own in by_corner)
        else:
            revealed = _product([axis.areas for axis in self._axes])
        rows = stacked([spread * (1 + 1j), revealed * (1 + 1j), certain(plain + np.arange(hats), width)])
        landed = np.where(hat_of < 0, np.arange(len(hat_of)), len(hat_of) + hats + hat_of)
        return rows[np.append(landed, len(hat_of) + np.arange(hats))]

    def _rewards(self, function: RewardFunction) -> Floats:
        """The least and the most for each inner state and action. For a hat they bound the average."""
        whole, own, starts = whole_of(self.partition), self.resolution, self.start_pieces
        by_mode = [function.over_cells(self._whole_boxes)[:, self.modes.cells(self._whole_boxes)]] * self.is_refined
        if own.hat_axes:
            degrees = np.isin(np.arange(len(whole.grid.axes)), np.take(self.modes.continuous, own.hat_axes))
            on = Lattice(whole.grid, self.modes.whole(own.pieces), tuple(degrees.astype(int).tolist()))
            ranges, pieces, hats, points = function.over_cells(on.boxes), self.modes.cells(on.boxes), [], []
            for sign, plain in zip((-1, 1), ranges, strict=True):
                planes = np.stack(
                    [np.broadcast_to(one, (len(plain), on.terms)) for one in function.above(on, sign)], -1
                )
                # A reward that is never negative must stay so.
                planes = np.where(
                    planes.max(axis=1, keepdims=True) <= (sign * plain).max(), planes, sign * plain[:, None]
                )
                corners = planes[pieces].transpose(0, 2, 1, 3)
                means = np.array([sum(map(csr_array.dot, self.shares, one)) for one in corners])
                hats.append(sign * np.minimum(means + 1e-13 * np.abs(planes).max(), planes.max()))
                if own.has_points:
                    points.append(
                        sign * corners.reshape(len(corners), -1, plain.shape[1])[:, self.piece_at].max(axis=1)
                    )
            by_mode += [np.array(ends) for ends in (hats, points) if ends]
        inner = np.concatenate(by_mode, axis=2).reshape(2, -1, len(whole.actions))
        return np.hstack([function.over(starts.lows, starts.highs), inner])

    def described(self, model: IMDP) -> IMDP:
        """The model with the labels and the rewards of its inner states."""
        whole, boxes = whole_of(self.partition), self.whole_boxes[:, 0]
        if not len(boxes):
            return model
        states, rewards = whole.known_states + 1 + np.arange(len(boxes)), {}
        choices = model._transitions.choice_offsets[states[0]] + np.arange(len(boxes) * len(whole.actions))
        labels, cut = ({name: mask.copy() for name, mask in own.items()} for own in (model.labels, model.cut))
        for own, by_box in zip((labels, cut), self._labels, strict=True):
            for name, mask in own.items():
                mask[states] = by_box[name][boxes] if name in by_box else False
        for name, function in whole.rewards.items():
            reward, ends = model._rewards[name], self._rewards(function)
            rewards[name] = Reward(reward.by_state.copy(), reward.by_choice.copy(), reward.beyond)
            if function.depends_on_action:
                rewards[name].by_choice[:, choices] = ends.reshape(2, -1)
            else:
                rewards[name].by_state[:, states] = ends[..., 0]
        return with_rewards(with_labels(model, labels, cut), rewards)

"""The rows of an interval MDP with modes, from those of the continuous steps."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from abstraction.imdp.partition import ContinuousPartition, Partition, whole_of
from abstraction.imdp.rows import Rows, RowSource
from abstraction.runtime.arrays import Bounds, Floats, Ints, Mask, offsets_of, owners
from abstraction.space.modes import Switching, Weight

_WEIGHT_ERROR = 1e-14  # Of a product with a weight, and of a sum of a few weights.


class Taken(NamedTuple):
    """A `step` from those continuous `cells` to the mode `target`, with a weight from `least` to `most` in `rows`.

    A step of None may lead anywhere.
    """

    rows: Ints
    cells: Ints
    least: Floats
    most: Floats
    target: int
    step: int | None

    def where(self, kept: Mask) -> "Taken":
        return Taken(self.rows[kept], self.cells[kept], self.least[kept], self.most[kept], self.target, self.step)


def _weights(partition: Partition, weight: Weight, cells: Ints, at_centres: bool) -> Bounds:
    if at_centres:
        return (weight(partition.grid.centres[cells]),) * 2
    lows, highs = partition.closed_cells
    least, most = weight.over(lows[cells], highs[cells])
    return least * (1 - _WEIGHT_ERROR * (least < 1)), np.minimum(most * (1 + _WEIGHT_ERROR), 1)


def _switches(
    partition: Partition, switching: Switching | None, action: int, cells: Ints, at_centres: bool
) -> Iterator[Taken]:
    """The rows are positions among the `cells`, which are those of the whole."""
    if switching is None:
        yield Taken(np.arange(len(cells)), cells, np.ones(len(cells)), np.ones(len(cells)), 0, action)
        return
    centres = whole_of(partition).grid.centres[cells]
    modes, continuous = switching.modes.of(centres), partition.grid.locate(centres[:, switching.modes.continuous])
    for mode in np.unique(modes).tolist():
        rows = np.flatnonzero(modes == mode)
        left = np.ones(len(rows))
        for weight, target, step in switching.switches[action][mode]:
            least, most = _weights(partition, weight, continuous[rows], at_centres)
            left -= most
            yield Taken(rows, continuous[rows], least, most, target, step)
        yield Taken(rows, continuous[rows], 0 * left, np.where(left > _WEIGHT_ERROR, left, 0), 0, None)


def steps_taken(
    partition: Partition,
    switching: Switching | None,
    without_data: Mask | None,
    cells: Ints,
    actions: Sequence[int] | None = None,
    at_centres: bool = False,
) -> Iterator[Taken]:
    """The rows go by those cells of the whole, and within each by those actions: by default, all.

    Weights `at_centres` bound nothing.
    """
    actions = range(len(whole_of(partition).actions)) if actions is None else actions
    for place, action in enumerate(actions):
        for one in _switches(partition, switching, action, cells, at_centres):
            one = one._replace(rows=one.rows * len(actions) + place).where(one.most > 0)
            is_lacking = np.zeros(len(one.rows), bool)
            if without_data is not None and one.step is not None:
                is_lacking = without_data[one.cells, one.step]
            parts = one.where(~is_lacking), one.where(is_lacking)._replace(step=None)
            yield from (part for part in parts if len(part.rows))


def averaged(
    part: ContinuousPartition, switching: Switching, values: Floats, without_data: Mask | None, unknown: float
) -> Floats:
    """Values by cell and action, from `values` by continuous cell and step, and one for an `unknown` step."""
    whole = part.whole
    total = np.zeros(whole.grid.size * len(whole.actions))
    for one in steps_taken(part, switching, without_data, np.arange(whole.grid.size), at_centres=True):
        total[one.rows] += one.most * (unknown if one.step is None else values[one.cells, one.step])
    return total.reshape(whole.grid.size, -1)


def _rows(
    part: ContinuousPartition, switching: Switching, steps: RowSource, at_centres: bool, action: int, cells: Ints
) -> Rows:
    entries: list[tuple[Ints, Ints, Floats, Floats]] = []
    for rows, continuous, least, most, target, step in steps_taken(
        part, switching, steps.without_data, cells, [action], at_centres
    ):
        if step is None:
            entries.append((rows, np.full(len(rows), part.whole.known_states), least, most))
            continue
        stepped = steps.rows(step, continuous)
        owner, targets = owners(offsets_of(stepped.lengths)), part.states[target, stepped.targets]
        entries.append((rows[owner], targets, least[owner] * stepped.lower, most[owner] * stepped.upper))
    return Rows.gathered(len(cells), *map(np.concatenate, zip(*entries, strict=True)))


def switched_source(part: ContinuousPartition, switching: Switching, steps: RowSource, at_centres: bool) -> RowSource:
    """`steps` has the rows of the continuous steps."""
    targets = max(len({switch.target for switch in switches}) for by_mode in switching.switches for switches in by_mode)
    return RowSource(partial(_rows, part, switching, steps, at_centres), steps.width * max(targets, 1), steps.effort)

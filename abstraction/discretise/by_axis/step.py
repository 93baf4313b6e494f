"""One step of a function that is constant on each box, by one sum for each axis. See docs/theory/structure.md."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from abstraction.borders import Borders
from abstraction.discretise.by_axis.kernel import AxisKernel, effects_from, size_before
from abstraction.edges import WRAP
from abstraction.grid import half_open
from abstraction.kernel.laws import AXIS_TAIL, AxisLaw
from abstraction.lattice.boxes import Lattice
from abstraction.lattice.discretisation import Expectation, Range
from abstraction.lattice.extension import Extension
from abstraction.runtime.arrays import Floats

_MOST_KEPT = 30_000_000  # Numbers of one stage, kept for the actions that share it.
_NUMBERS_PER_BLOCK = 200_000  # They then stay in the cache.
_ROUND_OFF = 9e-14  # Of each edge's term in the sum.


def _beyond(law: AxisLaw, edges: Floats, means: Floats) -> Floats:
    """The probability of reaching each edge, shape (means, edges)."""
    return 1 - law.below(edges - means[:, None]) if law.length else (means[:, None] >= edges).astype(np.float64)


@dataclass(frozen=True)
class _Table:
    """Its dimensions are the next values of some axes, as ("next", axis), and the present values of some."""

    values: Floats
    dimensions: list[tuple[str, int]]


def _summed(table: _Table, one: AxisKernel, shape: Sequence[int], weights: Floats, is_bound: bool) -> _Table:
    """Over the next value of one axis. `weights` has a row for each box of its scope."""
    own, scope = ("next", one.axis), [("now", at) for at in one.scope]
    shared, new = ([name for name in scope if (name in table.dimensions) == is_in] for is_in in (True, False))
    rest = [name for name in table.dimensions if name != own and name not in shared]
    values = table.values.transpose([table.dimensions.index(name) for name in (*shared, *rest, own)])
    sizes, batches = [*values.shape[:-1], *(shape[at] for _, at in new)], math.prod(values.shape[: len(shared)])
    values = values.reshape(batches, -1, values.shape[-1])
    weights = weights.reshape(*(shape[at] for at in one.scope), -1)
    weights = weights.transpose([*map(scope.index, shared), len(scope), *map(scope.index, new)])
    weights = np.ascontiguousarray(weights).reshape(batches, weights.shape[len(shared)], -1)
    if not is_bound:
        return _Table((values @ weights).reshape(sizes), [*shared, *rest, *new])
    out, rows = np.empty((*values.shape[:2], weights.shape[2])), max(_NUMBERS_PER_BLOCK // weights.shape[1], 1)
    together = max(rows // values.shape[1], 1)
    for batch in (slice(start, start + together) for start in range(0, batches, together)):
        for block in (slice(start, start + rows) for start in range(0, values.shape[1], rows)):
            rises = np.diff(values[batch, block], prepend=0, append=0)
            sums = np.concatenate([rises.clip(0), rises.clip(max=0)], axis=2) @ weights[batch]
            np.minimum(sums, values[batch, block].max(axis=2, keepdims=True, initial=0), out=out[batch, block])
    return _Table(out.reshape(sizes), [*shared, *rest, *new])


class ByAxisStep:
    """The axes step in that `order`. Unless it `is_bound`, it takes the means at the centres of the boxes."""

    def __init__(self, on: Lattice, borders: Borders, order: Sequence[AxisKernel], is_bound: bool) -> None:
        self._shape, self._order, self._is_bound = on.boxes.shape, order, is_bound
        means = {one.axis: [self._means(one, on, borders, effect) for effect in range(len(one.means))] for one in order}
        reach = np.empty((2, len(order)))
        for one in order:
            spans = np.array([law.reach(AXIS_TAIL) for law in one.laws])
            reach[:, one.axis] = np.min(means[one.axis]) + spans.min(), np.max(means[one.axis]) + spans.max()
        margin = 1e-9 * np.ptp(borders.domain, axis=1)
        self._extension = Extension(on, borders.unrolled(on.boxes, reach[0] - margin, reach[1] + margin))
        edges = half_open(self._extension.lattice.boxes)
        self._weights = [
            [self._weighed(law, edges[one.axis], ends) for law, ends in zip(one.laws, means[one.axis], strict=True)]
            for one in order
        ]
        self._effects = [effects_from(order, stage) for stage in range(len(order))]
        per_edge = _ROUND_OFF + max(law.error for one in order for law in one.laws)
        self.allowance = sum(2 * AXIS_TAIL * (not borders.is_plain) + per_edge * len(along) for along in edges)

    def _means(self, one: AxisKernel, on: Lattice, borders: Borders, effect: int) -> Floats:
        ends = one.ranges(on.boxes, effect) if self._is_bound else one.at_centres(on.boxes, effect)[None]
        if borders.edges.kinds[one.axis] == WRAP:
            period = borders.edges.periods[one.axis]
            ends = np.minimum(ends, ends[0] + period) - period * np.floor(
                (ends[0] - borders.domain[one.axis, 0]) / period
            )
        blur = one.laws[effect].blur + 16 * np.spacing(np.abs(ends).max() + np.abs(borders.domain[one.axis]).max())
        return ends + blur * np.array([[-1], [1]]) if self._is_bound else ends

    def _weighed(self, law: AxisLaw, edges: Floats, means: Floats) -> Floats:
        """A function gains most where it rises by the greatest mean, and loses least where it falls by the least."""
        if self._is_bound:
            return np.hstack([_beyond(law, edges, means[1]), _beyond(law, edges, means[0])])
        return -np.diff(_beyond(law, edges, means[0]))

    def __call__(self, function: Floats, beyond: Floats, within: Range) -> Callable[[int], Expectation]:
        landed, order = self._extension.function(function, beyond), self._order
        last = _Table(landed.reshape(self._extension.lattice.boxes.shape), [("next", at) for at in range(len(order))])
        kept: dict[tuple[int, int], _Table] = {}

        def before(stage: int, action: int) -> _Table:
            if stage == len(order):
                return last
            key, one = (stage, int(self._effects[stage][action])), order[stage]
            if (found := kept.get(key)) is None:
                weights = self._weights[stage][one.effects[action]]
                found = _summed(before(stage + 1, action), one, self._shape, weights, self._is_bound)
                count = int(self._effects[stage].max()) + 1
                if count < len(one.effects) and count * size_before(order, stage, self._shape) <= _MOST_KEPT:
                    kept[key] = found
            return found

        def under(action: int) -> Expectation:
            table = before(0, action)
            values = table.values.transpose(np.argsort([at for _, at in table.dimensions])).reshape(-1, 1)
            added = beyond[0] + self.allowance * within.width * len(order)
            return lambda boxes: np.minimum(values[boxes] + added, within.most)

        return under

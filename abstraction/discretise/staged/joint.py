"""The stages for noise whose axes depend on each other. See docs/theory/staged.md.

A node is a range of means, and the noise is cut into blocks of the same size. One stage picks a group of blocks, and
the next a block. That leads to the sum of node and block, which is a range twice as wide. The other stages take it to
any slot that it meets, one axis after another.
"""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy.sparse import csr_array

from abstraction.discretise.staged.nodes import Nodes
from abstraction.discretise.staged.noise import Landings, along
from abstraction.discretise.staged.stages import FIRST_KEY, UNKNOWN, Stage, certain, from_windows
from abstraction.kernel.laws import AXIS_TAIL, Law
from abstraction.runtime.arrays import Floats, Ints
from abstraction.space.borders import Borders

_NEGLIGIBLE = 1e-12  # A block with less goes to `unknown`.
_ROUND_OFF = 1e-9  # Of a block's width.
_SUM_ERROR = 1e-14


def _sums(nodes: Nodes, blocks: Floats, extent: Floats) -> tuple[Ints, Floats, Floats]:
    """The number of each sum of a node and a block, by the sum of their numbers; and the range of each such number.

    All that lie beyond one end of the `extent` fare alike, and share one.
    """
    if len(blocks) == 2:
        blur = nodes.blur if blocks.any() else 0
        return np.arange(len(nodes)), nodes.knots[:-1] + blocks[0] - blur, nodes.knots[1:] + blocks[1] + blur
    step = (blocks[-1] - blocks[0]) / (len(blocks) - 1)
    lows = nodes.knots[0] + blocks[0] + step * np.arange(len(nodes) + len(blocks) - 2)
    lows, highs = lows - _ROUND_OFF * step - nodes.blur, lows + (2 + _ROUND_OFF) * step + nodes.blur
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

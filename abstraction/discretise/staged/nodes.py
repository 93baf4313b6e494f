"""The first stage: from a state to the nodes around its mean, by B-spline weights. See docs/theory/staged.md."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial, reduce
from itertools import product
from operator import add
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array

from abstraction.discretise.staged.stages import from_windows, stacked
from abstraction.kernel.laws import products
from abstraction.kernel.mean import Interpolant
from abstraction.runtime.arrays import Floats, Ints, cartesian_product
from abstraction.runtime.limits import require_memory
from abstraction.space.lattice import Lattice

CUBIC = 3
# Lower bounds leave the first of a row. Round-off then changes the ratio of what two rows leave by under the second.
LEAST_LEFT, SHARE_ERROR = 1e-9, 1e-5


def cubic(distances: Floats, order: int = 0) -> Floats:
    """The cubic B-spline with knots 1 apart, or its first or second derivative, at those distances from its peak."""
    outer, inner = ((knot - np.abs(distances)).clip(0) ** (CUBIC - order) for knot in (2, 1))
    return (outer - 4 * inner) / math.factorial(CUBIC - order) * (-np.sign(distances) if order == 1 else 1)


class Means(NamedTuple):
    """Over each box a mean lies from `low` to `high`, of shape (boxes, axes).

    From the box's centre to its face along axis k it changes by `slopes[k]`, but for the `slack` that those leave.
    """

    low: Floats
    high: Floats
    slopes: Floats

    @classmethod
    def flat(cls, low: Floats, high: Floats) -> "Means":
        return cls(low, high, np.zeros((low.shape[1], *low.shape)))

    @classmethod
    def of(cls, interpolant: Interpolant, on: Lattice) -> "Means":
        corners, signs = interpolant.by_box(on), cartesian_product([[-1.0, 1.0]] * len(on.degrees))
        centres, slopes = corners.mean(axis=1), np.einsum("ck,bca->kba", signs, corners) / len(signs)
        twist = np.abs(corners - centres[:, None] - np.einsum("ck,kba->bca", signs, slopes)).max(axis=1)
        radius = np.abs(slopes).sum(axis=0) + twist + interpolant.radius + 16 * np.spacing(np.abs(corners).max(axis=1))
        return cls(centres - radius, centres + radius, slopes)

    def on_parts(self, boxes: Ints, starts: Floats, stops: Floats) -> "Means":
        """Over a part of each of some boxes, which is given by fractions along each axis."""
        slopes, starts, stops = 2 * self.slopes[:, boxes], starts.T[..., None], 1 - stops.T[..., None]
        rising, falling = slopes.clip(0), -slopes.clip(max=0)
        inward = [(one * starts + other * stops).sum(axis=0) for one, other in ((rising, falling), (falling, rising))]
        return Means.flat(self.low[boxes] + inward[0], self.high[boxes] - inward[1])

    def within(self, low: Floats, high: Floats) -> "Means":
        """With those bounds in place of its own. A component whose bounds change has no slopes any more."""
        return Means(low, high, self.slopes * ((low == self.low) & (high == self.high)))


@dataclass(frozen=True)
class Nodes:
    """B-splines of that `degree` on even `knots`. Of degree 0 each is 1 between two knots, which need not be even.

    The rows of the nodes allow for weights that are averaged over means within the `spread` of each other.
    """

    knots: Floats
    degree: int
    spread: float = 0.0

    @classmethod
    def even(cls, low: float, high: float, step: float, degree: int, spread: float = 0.0) -> "Nodes":
        """Nodes for the means in that range, with a little to spare. With a spread, that is a step at each end."""
        count = int((high - low) / step + 0.01) + 2 + 2 * bool(spread)
        return cls((low + high) / 2 + step * (np.arange(count) - (count - 1) / 2), degree, spread)

    def __len__(self) -> int:
        return len(self.knots) - 1 + self.degree

    @property
    def step(self) -> float:
        return float((self.knots[-1] - self.knots[0]) / (len(self.knots) - 1))

    @property
    def blur(self) -> float:
        """How far round-off may move a place among the knots."""
        return 16 * float(np.spacing(np.abs(self.knots).max()))

    def _gaps(self, means: Floats) -> Ints:
        return (np.searchsorted(self.knots, means, "right") - 1).clip(0, len(self.knots) - 2)

    def windows(self, lows: Floats, highs: Floats) -> Ints:
        """For each range of means, equally many nodes among which are all that have weight there."""
        blur = self.blur if self.degree else 0
        first, last = self._gaps(lows - blur), self._gaps(highs + blur)
        width = int((last - first).max()) + 1 + self.degree
        return np.minimum(first, len(self) - width)[:, None] + np.arange(width)

    def weights(self, windows: Ints, lows: Floats, highs: Floats, order: int = 0) -> Floats:
        """The least and the most weight of those nodes over each range of means, or for an `order` of 1 its slope."""
        if not self.degree:
            first, last = self._gaps(lows)[:, None], self._gaps(highs)[:, None]
            may = (first <= windows) & (windows <= last) & (order == 0)
            return np.array([may & (first == last), may], np.float64)
        low, high = (
            (end[:, None] - self.knots[0]) / self.step + 1 - windows for end in (lows - self.blur, highs + self.blur)
        )
        if order == 0:
            return cubic(np.array([np.maximum(-low, high), np.maximum(low, -high).clip(0)]))
        values = cubic(np.array([low, high, np.clip(-2 / 3, low, high), np.clip(2 / 3, low, high)]), 1) / self.step
        return np.array([values.min(axis=0), values.max(axis=0)])


def _times(first: Floats, second: Floats) -> Floats:
    """Bounds on each product of an interval of the first and one of the second. Both have shape (2, rows, window)."""
    every = [products([one, other]) for one in first for other in second]
    return np.array([reduce(np.minimum, every), reduce(np.maximum, every)])


class Weights:
    """The weights of the nodes of all axes, over each box of some means. Nodes are numbered in C order."""

    def __init__(self, nodes: Sequence[Nodes], means: Means) -> None:
        # Where a mean is steeper than the nodes allow for, it is only known to lie in its range.
        is_allowed = 2 * np.abs(means.slopes).sum(axis=0) <= [own.spread for own in nodes]
        self._nodes, self._means = nodes, means._replace(slopes=means.slopes * is_allowed)
        self._windows, shape = list(map(Nodes.windows, nodes, means.low.T, means.high.T)), list(map(len, nodes))
        window = [own.shape[1] for own in self._windows]
        require_memory(64 * len(means.low) * math.prod(window), "A staged model", "Use fewer cells.")
        within = np.ravel_multi_index(tuple(np.indices(window).reshape(len(window), -1)), shape)
        self._columns = np.ravel_multi_index([own[:, 0] for own in self._windows], shape)[:, None] + within

    def _matrix(self, values: Floats) -> csr_array:
        return from_windows(values, self._columns, math.prod(map(len, self._nodes)))

    def _by_axis(self, lows: Floats, highs: Floats, order: int = 0) -> list[Floats]:
        return list(map(partial(Nodes.weights, order=order), self._nodes, self._windows, lows.T, highs.T))

    def _over(self, lows: Floats, highs: Floats) -> Floats:
        return np.array(list(map(products, zip(*self._by_axis(lows, highs), strict=True))))

    def anywhere(self) -> csr_array:
        """For each box, a row of intervals that holds the weights at each of its points."""
        least, most = self._over(self._means.low, self._means.high)
        return self._matrix(least + 1j * most)

    def _covariance(self, slopes: Floats) -> Floats:
        """Bounds on a multilinear blend of the corners' weights, less the product of each axis's own blend."""
        low, high, _ = self._means
        value, error = np.ones((2, len(low), 1)), np.zeros((2, len(low), 1))
        changes = [error] * len(slopes)
        by_axis = zip(self._by_axis(low, high), self._by_axis(low, high, 1), slopes.transpose(2, 0, 1), strict=True)
        for axis, (factor, steepness, moves) in enumerate(by_axis, 1):
            own = [np.sort(steepness * move[:, None], axis=0) for move in moves]
            error = _times(error, factor)
            for change, other in zip(changes, own, strict=True):
                least, most = _times(change, other)  # Times a variance from 0 to 1.
                error += [np.minimum(least, 0), np.maximum(most, 0)]
            if axis < len(self._nodes):
                changes = [_times(one, factor) + _times(value, other) for one, other in zip(changes, own, strict=True)]
                value = _times(value, factor)
        return error

    def at_corners(self, axes: Sequence[int]) -> list[Floats]:
        """For each corner along those axes, two numbers for each box and node. A lower one may be negative.

        Within a box, their multilinear blends bound the product over the axes of each one's blended weights.
        """
        low, high, slopes = self._means
        slopes = slopes[list(axes)]
        is_coupled = (np.count_nonzero(slopes.any(axis=1), axis=1) > 1).any()
        covariance, reach = self._covariance(slopes)[::-1] if is_coupled else 0, np.abs(slopes).sum(axis=0)
        moves = (np.tensordot(signs, slopes, 1) for signs in product((-1, 1), repeat=len(axes)))
        return [self._over(low + (move + reach), high + (move - reach)) - covariance for move in moves]

    def of_hats(self, corners: Sequence[Floats], shares: Sequence[csr_array]) -> csr_array:
        """For each hat, a row of intervals that holds the average of the weights over it.

        For each corner, `shares` has each hat's mean of the multilinear function that is 1 at that corner of a box.
        """
        pairs = zip(shares, corners, strict=True)
        rows = reduce(add, (share @ self._matrix(least + 1j * most) for share, (least, most) in pairs))
        rows.data.real = rows.data.real.clip(0)
        return rows

    def of_points(self, corners: Sequence[Floats], point_at: Ints, box_at: Ints) -> csr_array:
        """For each point, a row of intervals. Within a box, the weights are a multilinear blend of its corners' rows.

        By corner, `point_at` has the point of each box. `box_at` has for each point the boxes around it, as positions
        in `point_at.ravel()`.
        """
        is_positive = reduce(np.minimum, (least for least, _ in corners)) >= 0
        by_box = stacked([self._matrix(least * is_positive) for least, _ in corners])
        lower = reduce(csr_array.minimum, (by_box[boxes] for boxes in box_at)) * (1 - LEAST_LEFT)
        # What the lower bounds leave is shared among the corners, in proportion to what each of their rows leaves.
        left = 1 - lower.sum(axis=1)
        gaps = (self._matrix(most) - lower[points] for (_, most), points in zip(corners, point_at, strict=True))
        room = diags_array(1 / left[point_at].min(axis=0)) @ reduce(csr_array.maximum, gaps).maximum(0)
        room = reduce(csr_array.maximum, (room[boxes % point_at.shape[1]] for boxes in box_at))
        return lower * (1 + 1j) + diags_array(1j * left * (1 + SHARE_ERROR)) @ room

"""A mean that is written as equations. Interval arithmetic bounds it, box by box, so nothing is assumed."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
from numpy.typing import ArrayLike

from abstraction.expressions.tree import (
    ROUNDING,
    ZERO,
    Expression,
    Value,
    derivative,
    intervals_of,
    ranges_of,
    values_of,
    variables_in,
)
from abstraction.runtime.arrays import Bounds, Floats, Mask, cartesian_product
from abstraction.runtime.errors import InputError

# The excess of the mean value form falls with a piece's width squared, so a few pieces for each box will do.
_PIECES_PER_BOX = 16
_BOXES_AT_ONCE = 1 << 16  # All derivatives are held together, so this bounds the memory.
_SUM_RELATIVE_ERROR = 64 * float(np.finfo(np.float64).eps)


def _or_infinite(values: Floats) -> Floats:
    return np.where(np.isnan(values), np.inf, values)


@dataclass(frozen=True, eq=False)
class EquationMean:
    """One expression for each axis. Each of the `uncertain` constants has any value of its range, anew at each step."""

    axes: tuple[str, ...]
    expressions: tuple[Expression, ...]
    uncertain: Mapping[str, tuple[float, float]]
    action: str | None
    key: str = "next"  # Of the table that has the equations.

    @property
    def constants(self) -> tuple[tuple[int, float], ...]:
        return tuple((axis, one.value) for axis, one in enumerate(self.expressions) if isinstance(one, Value))

    @property
    def _middles(self) -> dict[str, Floats]:
        return {name: np.asarray((low + high) / 2) for name, (low, high) in self.uncertain.items()}

    @property
    def _parameters(self) -> dict[str, float]:
        """The most that each variable that is no axis can differ from its value in a call."""
        halves = {name: (high - low) / 2 for name, (low, high) in self.uncertain.items()}
        return halves | ({ROUNDING: 1.0} if any(derivative(one, ROUNDING) != ZERO for one in self.expressions) else {})

    def within(self, ranges: Mapping[str, tuple[float, float]]) -> "EquationMean":
        """The same mean with other ranges for its uncertain constants."""
        return replace(self, uncertain={name: ranges[name] for name in self.uncertain})

    def parts(self) -> Iterator[tuple[Mask, Mask, "EquationMean"]]:
        """The components that depend on the same axes: which they are, those axes, and the mean with the rest at 0."""
        felt = np.array([[name in variables_in(one) for name in self.axes] for one in self.expressions])
        for axes in np.unique(felt, axis=0):
            are_alike = (felt == axes).all(axis=1)
            kept = (one if is_alike else ZERO for one, is_alike in zip(self.expressions, are_alike, strict=True))
            yield are_alike, axes, replace(self, expressions=tuple(kept))

    def _require_finite(self, values: Floats, places: Floats) -> None:
        """Refuses `values`, of shape (..., places, axes), that are not all finite."""
        is_finite = np.isfinite(values).reshape(-1, *places.shape).all(axis=0)
        for place, axis in np.argwhere(~is_finite)[:1]:
            at = ", ".join(f"{name} = {value:g}" for name, value in zip(self.axes, places[place], strict=True))
            whose = "" if self.action is None else f", with action {self.action!r}"
            raise InputError(f"system.model.{self.key}.{self.axes[axis]} may have no finite value near {at}{whose}.")

    def __call__(self, states: Floats) -> Floats:
        """The mean at each state, with each uncertain constant in the middle of its range."""
        variables = dict(zip(self.axes, states.T, strict=True)) | self._middles
        means = np.column_stack([np.broadcast_to(one, len(states)) for one in values_of(self.expressions, variables)])
        self._require_finite(means, states)
        return means.astype(np.float64)

    def _ranges(
        self, along: Sequence[tuple[str, ...]], lows: Floats, highs: Floats, others: Mapping[str, ArrayLike]
    ) -> dict[tuple[str, ...], Floats]:
        """The natural interval extension of the derivative `along` each tuple of variables, of shape (2, boxes, axes).

        It is NaN where there may be no value. One pass gives all, so that their shared parts are enclosed once.
        """
        expressions = [reduce(derivative, names, one) for names in along for one in self.expressions]
        ranges = np.empty((len(along), 2, *lows.shape))
        for at, ends in enumerate(ranges_of(expressions, intervals_of(self.axes, lows, highs, others))):
            number, axis = divmod(at, len(self.axes))
            ranges[number, 0, :, axis], ranges[number, 1, :, axis] = ends
        return dict(zip(along, ranges, strict=True))

    def _around_calls(self, points: Floats) -> Floats:
        """An enclosure of both the exact and the computed value of a call, of shape (2, points, axes)."""
        return self._ranges([()], points, points, {**self._middles, ROUNDING: 0.0})[()]

    def _pieces(self, lows: Floats, highs: Floats) -> Bounds:
        """The corners of even pieces, each of shape (pieces * boxes, axes)."""
        count = max(int(_PIECES_PER_BOX ** (1 / len(self.axes)) + 1e-9), 1)
        starts = cartesian_product([np.arange(count, dtype=np.float64)] * len(self.axes))[:, None]
        low, high = (
            np.where(ends < count, np.minimum(lows + (highs - lows) * ends / count, highs), highs)
            for ends in (starts, starts + 1)
        )
        return low.reshape(-1, len(self.axes)), high.reshape(-1, len(self.axes))

    def _enclosure(self, lows: Floats, highs: Floats, mixing: Floats) -> Bounds:
        """The tighter of the natural interval extension, which holds across a jump, and the mean value form."""
        centres, size = (lows + highs) / 2, np.abs(mixing).T
        ranges = self._ranges([(), *zip(self.axes), *zip(self._parameters)], lows, highs, self.uncertain)
        self._require_finite(natural := ranges[()], centres)
        error = _SUM_RELATIVE_ERROR * np.abs(natural).max(axis=0) @ size
        is_rounded = (np.count_nonzero(mixing, axis=1) > 1) | ~np.isin(mixing, (0, 1)).all(axis=1)
        rising, falling = mixing.clip(0).T, mixing.clip(None, 0).T
        least = natural[0] @ rising + natural[1] @ falling - error * is_rounded
        most = natural[1] @ rising + natural[0] @ falling + error * is_rounded
        halves = dict(zip(self.axes, np.maximum(highs - centres, centres - lows).T[..., None], strict=True))
        for name, half in self._parameters.items():
            halves[name] = half + np.spacing(np.abs(self.uncertain.get(name, 0.0)).sum())
        at_centre = self._around_calls(centres)
        radius, is_unbounded = np.ptp(at_centre, axis=0) @ size + error, np.zeros(lows.shape, bool)
        for name, half in halves.items():
            slopes = ranges[name,]
            is_unbounded |= (is_steep := ~np.isfinite(slopes).all(axis=0))
            slopes = np.where(is_steep, 0, slopes)
            spread = np.ptp(slopes, axis=0) / 2 + _SUM_RELATIVE_ERROR * np.abs(slopes).max(axis=0)
            radius += half * (np.abs(slopes.mean(axis=0) @ mixing.T) + spread @ size)
        radius, middle = np.where(is_unbounded @ size > 0, np.inf, radius), at_centre[0] @ mixing.T
        return np.fmax(least, middle - radius), np.fmin(most, middle + radius)

    def enclosure(self, lows: Floats, highs: Floats, mixing: Floats) -> Bounds:
        """Bounds on `mixing @ mean(x)` over each closed box."""
        least, most = (end.reshape(-1, *lows.shape) for end in self._enclosure(*self._pieces(lows, highs), mixing))
        return least.min(axis=0), most.max(axis=0)

    def round_off(self, points: Floats) -> Floats:
        """A bound on the error of the mean as computed at each point. Where the mean jumps, that is the jump."""
        ranges = self._around_calls(points)
        self._require_finite(ranges, points)
        return np.ptp(ranges, axis=0)

    def bending(self, lows: Floats, highs: Floats) -> Floats:
        """A bound on |m - p| in each box, where p is the multilinear interpolant of the mean m at the corners.

        Along each axis that is at most h^2 / 8 times the curvature, and h / 4 times the spread of the slope.
        """
        parts = [slice(start, start + _BOXES_AT_ONCE) for start in range(0, max(len(lows), 1), _BOXES_AT_ONCE)]
        return np.concatenate([self._bending(lows[part], highs[part]) for part in parts])

    def _bending(self, lows: Floats, highs: Floats) -> Floats:
        by_parameter = [(), *zip(self._parameters)]
        by_axis = [(name,) * order for name in self.axes for order in (1, 2)]
        if self.uncertain:
            ranges = self._ranges(by_parameter, lows, highs, self.uncertain)
            ranges |= self._ranges(by_axis, lows, highs, self._middles)
        else:
            ranges = self._ranges([*by_parameter, *by_axis], lows, highs, {})
        self._require_finite(ranges[()], (lows + highs) / 2)
        total = np.zeros(lows.shape)
        with np.errstate(invalid="ignore"):
            for name, width in zip(self.axes, (highs - lows).T[..., None], strict=True):
                by_slope = _or_infinite(width / 4 * np.ptp(ranges[name,], axis=0))
                by_curvature = width**2 / 8 * np.abs(ranges[name, name]).max(axis=0)
                total += np.fmin(by_slope, np.where(np.isfinite(by_slope), by_curvature, np.inf))
            for name, half in self._parameters.items():
                total += _or_infinite(half * np.abs(ranges[name,]).max(axis=0))
        return np.minimum(total, np.ptp(ranges[()], axis=0)) * (1 + _SUM_RELATIVE_ERROR)

    def _largest(self, along: Sequence[tuple[str, ...]], lows: Floats, highs: Floats) -> Floats:
        """A bound over all boxes on the size of those derivatives, of shape (axes, derivatives)."""
        ranges = self._ranges(along, *self._pieces(lows, highs), self.uncertain)
        return np.array([np.abs(ends).max(axis=(0, 1)) for ends in ranges.values()]).T

    def steepest(self, lows: Floats, highs: Floats, order: int) -> Floats | None:
        """A bound over all boxes on each derivative of that order of mean_i along x_j, or None if there is none."""
        most = self._largest([(name,) * order for name in self.axes], lows, highs)
        return most if np.isfinite(most).all() else None

    def rounding(self, lows: Floats, highs: Floats) -> Floats:
        """A bound over all boxes on how far the float32 arithmetic of networks moves each component."""
        return _or_infinite(self._largest([(ROUNDING,)], lows, highs)[:, 0])

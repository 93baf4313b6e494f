"""A mean that is written as equations. Interval arithmetic bounds it, box by box, so nothing is assumed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from abstraction.expressions.tree import Expression, Value, derivative, evaluate, range_over
from abstraction.runtime.arrays import Bounds, Floats, lattice
from abstraction.runtime.errors import InputError

# The excess of the mean value form falls with a piece's width squared, so a few pieces for each box will do.
_PIECES_PER_BOX = 16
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

    @property
    def constants(self) -> tuple[tuple[int, float], ...]:
        return tuple((axis, one.value) for axis, one in enumerate(self.expressions) if isinstance(one, Value))

    def _require_finite(self, values: Floats, places: Floats) -> None:
        """Refuses `values`, of shape (..., places, axes), that are not all finite."""
        is_finite = np.isfinite(values).reshape(-1, *places.shape).all(axis=0)
        for place, axis in np.argwhere(~is_finite)[:1]:
            at = ", ".join(f"{name} = {value:g}" for name, value in zip(self.axes, places[place], strict=True))
            whose = "" if self.action is None else f", with action {self.action!r}"
            raise InputError(f"system.model.next.{self.axes[axis]} may have no finite value near {at}{whose}.")

    def __call__(self, states: Floats) -> Floats:
        """The mean at each state, with each uncertain constant in the middle of its range."""
        middles = {name: np.asarray((low + high) / 2) for name, (low, high) in self.uncertain.items()}
        variables = dict(zip(self.axes, states.T, strict=True)) | middles
        means = np.column_stack([np.broadcast_to(evaluate(one, variables), len(states)) for one in self.expressions])
        self._require_finite(means, states)
        return means.astype(np.float64)

    def _ranges(self, expressions: Sequence[Expression], lows: Floats, highs: Floats, at_middle: bool) -> Floats:
        """The natural interval extensions, of shape (2, boxes, axes). They are NaN where there may be no value."""
        uncertain = {name: np.mean(ends) if at_middle else ends for name, ends in self.uncertain.items()}
        ranges = np.empty((2, *lows.shape))
        for axis, expression in enumerate(expressions):
            ranges[:, :, axis] = range_over(expression, self.axes, lows, highs, uncertain)
        return ranges

    def _slopes(self, name: str, lows: Floats, highs: Floats, at_middle: bool, order: int = 1) -> Floats:
        expressions: Sequence[Expression] = self.expressions
        for _ in range(order):
            expressions = [derivative(one, name) for one in expressions]
        return self._ranges(expressions, lows, highs, at_middle)

    def _pieces(self, lows: Floats, highs: Floats) -> Bounds:
        """The corners of even pieces, each of shape (pieces * boxes, axes)."""
        count = max(int(_PIECES_PER_BOX ** (1 / len(self.axes)) + 1e-9), 1)
        starts = lattice([np.arange(count, dtype=np.float64)] * len(self.axes))[:, None]
        low, high = (
            np.where(ends < count, np.minimum(lows + (highs - lows) * ends / count, highs), highs)
            for ends in (starts, starts + 1)
        )
        return low.reshape(-1, len(self.axes)), high.reshape(-1, len(self.axes))

    def _enclosure(self, lows: Floats, highs: Floats, mixing: Floats) -> Bounds:
        """The tighter of the natural interval extension, which holds across a jump, and the mean value form."""
        centres, size = (lows + highs) / 2, np.abs(mixing).T
        natural = self._ranges(self.expressions, lows, highs, False)
        self._require_finite(natural, centres)
        error = _SUM_RELATIVE_ERROR * np.abs(natural).max(axis=0) @ size
        is_rounded = (np.count_nonzero(mixing, axis=1) > 1) | ~np.isin(mixing, (0, 1)).all(axis=1)
        rising, falling = mixing.clip(0).T, mixing.clip(None, 0).T
        least = natural[0] @ rising + natural[1] @ falling - error * is_rounded
        most = natural[1] @ rising + natural[0] @ falling + error * is_rounded
        halves = dict(zip(self.axes, np.maximum(highs - centres, centres - lows).T[..., None], strict=True))
        halves |= {
            name: (high - low) / 2 + np.spacing(abs(low) + abs(high)) for name, (low, high) in self.uncertain.items()
        }
        at_centre = self._ranges(self.expressions, centres, centres, True)
        radius, is_unbounded = np.ptp(at_centre, axis=0) @ size + error, np.zeros(lows.shape, bool)
        for name, half in halves.items():
            slopes = self._slopes(name, lows, highs, False)
            is_unbounded |= (is_steep := ~np.isfinite(slopes).all(axis=0))
            slopes = np.where(is_steep, 0, slopes)
            spread = np.ptp(slopes, axis=0) / 2 + _SUM_RELATIVE_ERROR * np.abs(slopes).max(axis=0)
            radius += half * (np.abs(slopes.mean(axis=0) @ mixing.T) + spread @ size)
        radius, middle = np.where(is_unbounded @ size > 0, np.inf, radius), at_centre[0] @ mixing.T
        return np.fmax(least, middle - radius), np.fmin(most, middle + radius)

    def hull(self, lows: Floats, highs: Floats, mixing: Floats) -> Bounds:
        """Bounds on `mixing @ mean(x)` over each closed box."""
        least, most = (end.reshape(-1, *lows.shape) for end in self._enclosure(*self._pieces(lows, highs), mixing))
        return least.min(axis=0), most.max(axis=0)

    def round_off(self, points: Floats) -> Floats:
        """A bound on the error of the mean as computed at each point. Where the mean jumps, that is the jump."""
        ranges = self._ranges(self.expressions, points, points, True)
        self._require_finite(ranges, points)
        return np.ptp(ranges, axis=0)

    def bending(self, lows: Floats, highs: Floats) -> Floats:
        """A bound on |m - p| in each box, where p is the multilinear interpolant of the mean m at the corners.

        Along each axis that is at most h^2 / 8 times the curvature, and h / 4 times the spread of the slope.
        """
        natural = self._ranges(self.expressions, lows, highs, False)
        self._require_finite(natural, (lows + highs) / 2)
        total = np.zeros(lows.shape)
        with np.errstate(invalid="ignore"):
            for name, width in zip(self.axes, (highs - lows).T[..., None], strict=True):
                slopes, curvatures = (self._slopes(name, lows, highs, True, order) for order in (1, 2))
                by_slope = _or_infinite(width / 4 * np.ptp(slopes, axis=0))
                by_curvature = np.where(np.isfinite(by_slope), width**2 / 8 * np.abs(curvatures).max(axis=0), np.inf)
                total += np.fmin(by_slope, by_curvature)
            for name, (low, high) in self.uncertain.items():
                total += _or_infinite((high - low) / 2 * np.abs(self._slopes(name, lows, highs, False)).max(axis=0))
        return np.minimum(total, np.ptp(natural, axis=0)) * (1 + _SUM_RELATIVE_ERROR)

    def steepest(self, lows: Floats, highs: Floats, order: int) -> Floats | None:
        """A bound over all boxes on each derivative of that order of mean_i along x_j, or None if there is none."""
        pieces = self._pieces(lows, highs)
        most = np.array([np.abs(self._slopes(name, *pieces, False, order)).max(axis=(0, 1)) for name in self.axes]).T
        return most if np.isfinite(most).all() else None

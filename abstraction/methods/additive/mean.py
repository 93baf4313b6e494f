"""A mean, put in a table. Each component gets the mesh that it needs, as far as the budget allows."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from abstraction.kernel.mean import MeanTable, mesh_of
from abstraction.runtime.arrays import Floats, cartesian_product
from abstraction.space.edges import Edges, nearest_turn
from abstraction.system.dynamics import BoundBroken

# A second difference is at least the height of a jump or a corner beside it, and two thirds of that of a cusp.
_SECOND_DIFFERENCE_SAFETY = 1.5

_VALUE_RELATIVE_ERROR = 64 * float(np.finfo(np.float64).eps)
# The first mesh is where a bend or a broken bound must show. A stored table is no larger than the last.
_FEWEST_NODES, _MOST_FIRST_NODES, _MOST_NODES, _MOST_STORED = 2**10, 2**14, 2**21, 2**18
# A coarser table is taken if its remainder is greater by no more than this share of its own, and of the tolerance.
_COARSENING_SHARE = 0.1
_Cells = tuple[int, ...]


def _over_corners(extreme: np.ufunc, table: Floats, but: int | None = None) -> Floats:
    """The extreme over each cell's corners, along all axes `but` one."""
    for axis in (axis for axis in range(table.ndim) if axis != but):
        along = np.moveaxis(table, axis, 0)
        table = np.moveaxis(extreme(along[:-1], along[1:]), 0, axis)
    return table


def _measured_remainders(values: Floats) -> list[Floats]:
    """Each axis's part of the interpolation error in each cell, as second differences suggest it."""
    parts = []
    for axis in range(values.ndim):
        ends = [(int(other == axis),) * 2 for other in range(values.ndim)]
        second_differences = np.pad(np.abs(np.diff(values, 2, axis)), ends, "edge")
        parts.append(_SECOND_DIFFERENCE_SAFETY * _over_corners(np.maximum, second_differences))
    return parts


def _proven_remainders(
    values: Floats, widths: Floats, slope: Floats | None, curvature: Floats | None, error: float
) -> list[Floats]:
    """Each axis's part of the interpolation error in each cell, as the stated slope and curvature bound it.

    A function that rises by r where its slope allows R is within (R² - r²) / 2R of its chord. Off the mesh's lines, r
    may be less by twice the parts of the axes before. So the steepest axis goes first.
    """
    cells = tuple(np.subtract(values.shape, 1))
    by_curvature = np.full(len(widths), np.inf) if curvature is None else curvature * widths**2 / 8
    if slope is None:
        return [np.full(cells, part) for part in by_curvature]
    rises = []
    for axis in range(values.ndim):
        least, most = (_over_corners(extreme, np.diff(values, axis=axis), axis) for extreme in (np.minimum, np.maximum))
        rises.append(np.maximum(least, -most).clip(0))
    allowed, parts, before = slope * widths, [np.zeros(cells)] * len(widths), np.full(cells, error)
    for axis in np.argsort([most - np.nan_to_num(rise).mean() for most, rise in zip(allowed, rises, strict=True)]):
        if allowed[axis]:
            rise = (rises[axis] - 2 * before).clip(0, allowed[axis])
            parts[axis] = np.minimum((allowed[axis] ** 2 - rise**2) / (2 * allowed[axis]), by_curvature[axis])
            before = before + parts[axis]
    return parts


@dataclass(frozen=True, kw_only=True)
class MeanToTabulate:
    """A mean `function(states)` of shape (components, states, axes), right to within `blur`.

    It gave `means` at `states`. A value of -inf or inf lies somewhere in the lower or upper `hidden` range, of shape
    (2, 2, modes, axes). `slope` and `curvature` are as stated, each of shape (axes, axes). `whose` ends a sentence on
    them.
    """

    function: Callable[[Floats], Floats]
    edges: Edges
    states: Floats
    means: Floats
    blur: Floats
    slope: Floats | None
    curvature: Floats | None
    whose: str
    hidden: Floats | None = None

    @property
    def is_stated(self) -> bool:
        return self.slope is not None or self.curvature is not None


class _Component:
    """One axis of one mode's mean. `values_on(cells)` are those of all."""

    def __init__(self, mean: MeanToTabulate, values_on: Callable[[_Cells], Floats], mode: int, axis: int) -> None:
        self.mean, self.mode, self.axis, self._values_on = mean, mode, axis, values_on
        self.domain, self.period = mean.edges.domain, mean.edges.periods[axis]
        self.slope, self.curvature = (None if bound is None else bound[axis] for bound in (mean.slope, mean.curvature))

    def _values(self, cells: _Cells) -> Floats:
        values = self._values_on(cells)[self.mode, :, self.axis].reshape(np.add(cells, 1))
        for axis in range(values.ndim if self.period else 0):
            values = np.unwrap(values, period=self.period, axis=axis)
        return values

    def _error(self, known: Floats, widths: Floats) -> float:
        """The error of one value. A constant has no round-off, so that a reset stays exact."""
        finite, blur = known[~np.isnan(known)], float(self.mean.blur[self.axis])
        if not len(finite) or not np.ptp(finite):
            return blur
        steepest = [np.nan_to_num(np.abs(np.diff(known, axis=axis))).max() for axis in range(known.ndim)] / widths
        return blur + _VALUE_RELATIVE_ERROR * float(np.abs(finite).max() + steepest @ np.abs(self.domain).max(axis=1))

    def _broken(self, what: str, state: Sequence[float] | Floats) -> BoundBroken:
        place = ", ".join(f"{value:.6g}" for value in state)
        return BoundBroken(f"The mean's component {self.axis + 1} {what} near [{place}]{self.mean.whose}.")

    def _require_bounds(self, values: Floats, widths: Floats, error: float) -> None:
        """Refuse a stated bound that the values break by more than their `error`. NaN is a value that is not known."""
        for order, name, stated in ((1, "slope", self.slope), (2, "curvature", self.curvature)):
            for axis, bound in enumerate(() if stated is None else stated):
                seen = np.nan_to_num(np.abs(np.diff(values, order, axis)) - 2**order * error) / widths[axis] ** order
                if seen.max(initial=0) > bound:
                    what = f"has {name} {seen.max():.4g} along axis {axis + 1}, above the stated {bound:g},"
                    raise self._broken(what, self.domain[:, 0] + widths * np.unravel_index(seen.argmax(), seen.shape))

    def _parts(self, known: Floats, widths: Floats, error: float) -> list[Floats]:
        if not self.mean.is_stated:
            return _measured_remainders(known)
        if self.period and self.slope is not None and (is_lost := self.slope * widths >= self.period / 2).any():
            return [np.full(np.subtract(known.shape, 1), self.period * lost) for lost in is_lost]
        self._require_bounds(known, widths, error)
        return _proven_remainders(known, widths, self.slope, self.curvature, error)

    def _with_hidden(self, values: Floats, remainder: Floats, widths: Floats) -> MeanTable:
        """The table, with each hidden value in the middle of its range. Nearby cells hold that range and a rise."""
        if self.mean.hidden is not None and (is_hidden := np.isinf(values)).any():
            ranges = self.mean.hidden[..., self.mode, self.axis]
            values = np.where(is_hidden, ranges.mean(axis=1)[(values > 0).astype(int)], values)
            known = np.where(is_hidden, np.nan, values)
            rises = [np.nan_to_num(np.abs(np.diff(known, axis=axis))).max() for axis in range(values.ndim)]
            rise = 2 * sum(rises) if self.slope is None else self.slope @ widths
            spread = _over_corners(np.maximum, values) - _over_corners(np.minimum, values)
            is_near = np.isnan(remainder) | _over_corners(np.logical_or, is_hidden)
            widened = spread + np.nanmax(np.ptp(ranges, axis=1)) / 2 + rise + np.nan_to_num(remainder)
            remainder = np.where(is_near, widened, remainder)
        return MeanTable(self.domain, values[None], remainder[None])

    def _miss(self, table: MeanTable) -> float:
        """The most by which the mean lies beyond the table, at states that are not on its mesh."""
        seen = self.mean.means[self.mode, :, self.axis]
        states, seen = self.mean.states[np.isfinite(seen)], seen[np.isfinite(seen), None]
        values, allowed = table.at(states)
        misses = np.abs(nearest_turn(seen, values, self.period) - values) - allowed
        misses -= self.mean.blur[self.axis] + _VALUE_RELATIVE_ERROR * np.abs(table.values).max()
        if self.mean.is_stated and misses.max(initial=0) > 0:
            raise self._broken("changes faster than the stated bounds allow", states[misses.argmax()])
        return float(misses.max(initial=0))

    def on(self, cells: _Cells) -> tuple[MeanTable, Floats]:
        """The table, and the mean remainder that each axis adds."""
        values, widths = self._values(cells), np.ptp(self.domain, axis=1) / cells
        known = np.where(np.isinf(values), np.nan, values)
        error = self._error(known, widths)
        parts = self._parts(known, widths, error)
        table = self._with_hidden(values, np.sum(parts, axis=0) + error, widths)
        miss = 2 * self._miss(table)
        by_axis = np.array([np.nan_to_num(part).mean() + miss for part in parts])
        return replace(table, remainder=table.remainder + miss), by_axis

    def refined(self, first: _Cells, tolerance: float, most_nodes: float) -> MeanTable:
        table, errors = self.on(first)
        cells, gain = first, 2 if self.curvature is None and self.slope is not None else 4
        if self.mean.is_stated and np.isfinite(self._values(first)).all():  # A proof needs few nodes on some axes.
            cells = (2,) * len(first)
            table, errors = self.on(cells)
        while True:
            finer = np.array(cells)
            while errors.sum() > tolerance and 2 * math.prod(finer + 1) <= most_nodes:
                finer[errors.argmax()] *= 2
                errors[errors.argmax()] /= gain
            if tuple(finer) == cells:
                return table
            cells = tuple(finer.tolist())
            table, errors = self.on(cells)


def _on_mesh(table: MeanTable, cells: Sequence[int]) -> MeanTable:
    if tuple(cells) == table.remainder.shape[1:]:
        return table
    return MeanTable(table.domain, *table.on(mesh_of(table.domain, cells)))


def _coarsened(table: MeanTable, tolerance: float) -> MeanTable:
    most, axes = table.remainder.mean() * (1 + _COARSENING_SHARE) + _COARSENING_SHARE * tolerance, len(table.domain)
    if (whole := _on_mesh(table, [1] * axes)).remainder.mean() <= most:
        return whole
    for axis in np.argsort(table.remainder.shape[1:])[::-1]:
        while table.remainder.shape[1 + axis] > 1:
            halved = _on_mesh(table, np.array(table.remainder.shape[1:]) >> (np.arange(axes) == axis))
            if halved.remainder.mean() > most:
                break
            table = halved
    return table


def _joined(components: Sequence[MeanTable]) -> MeanTable:
    cells = np.max([table.remainder.shape[1:] for table in components], axis=0)
    while math.prod(cells + 1) > 2 * _MOST_STORED and cells.max() > 1:
        cells[cells.argmax()] //= 2
    tables = [_on_mesh(table, cells.tolist()) for table in components]
    values, remainders = (
        np.concatenate([part.values for part in tables]),
        np.concatenate([part.remainder for part in tables]),
    )
    return MeanTable(tables[0].domain, values, remainders)


def tabulated(mean: MeanToTabulate, tolerances: Floats, budget: float) -> list[MeanTable]:
    """A table for each mixture component, with remainders within the `tolerances` if `budget` states allow it."""
    domain, (modes, _, axes) = mean.edges.domain, mean.means.shape
    values_on = cache(lambda cells: mean.function(cartesian_product(mesh_of(domain, cells))))
    nodes = np.clip(budget / 16, _FEWEST_NODES, _MOST_FIRST_NODES)
    first, most = (max(2 ** int(math.log2(nodes) / axes), 2),) * axes, np.clip(budget / axes, 4 * nodes, _MOST_NODES)

    def table_of(mode: int, axis: int) -> MeanTable:
        refined = _Component(mean, values_on, mode, axis).refined(first, tolerances[axis], most)
        return _coarsened(refined, tolerances[axis])

    return [_joined([table_of(mode, axis) for axis in range(axes)]) for mode in range(modes)]

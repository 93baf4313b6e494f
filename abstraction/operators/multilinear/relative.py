"""The multilinear operator with errors in proportion to the values, for rare events. See docs/theory/sharpening.md."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np
from scipy.linalg.blas import daxpy

from abstraction.imdp.partition import Partition
from abstraction.kernel.laws import Law
from abstraction.kernel.tails import PANELS_PER_STEP, WithFarTails
from abstraction.kernel.transition import TransitionKernel
from abstraction.operators.multilinear.discretisation import Multilinear
from abstraction.operators.multilinear.operator import MultilinearOperator, with_common_error
from abstraction.operators.multilinear.table import Majorant, Nodes, Smoothed, binned, fattened
from abstraction.operators.operator import Level, Operator
from abstraction.runtime.arrays import Floats, Ints
from abstraction.space.grid import Grid, usual_widths
from abstraction.space.lattice import Lattice, Range

TAILS = "tails"  # The name of the discretisations that keep the digits of small values.
SUM_ERROR = 1e-9  # As a part of the sizes of the terms. It covers sums of a million.
# Each step adds the first, so that nothing underflows. The weights of modes sum to 1 only to within the second.
_LEAST_ALLOWANCE, _ALLOWANCE_WITH_MODES = 1e-30, 1e-14
_TOLERANCE = 1e-3  # Of each value, for the sweeps.
_WORK_PER_PRODUCT, _WORK_PER_SHIFT = 0.2, 1000  # Nanoseconds.


def _blurred(table: Floats, shifts: Floats) -> Floats:
    """A table that lies above this one when that is shifted by up to those parts of a step along each axis."""
    table = table + SUM_ERROR * np.abs(table)
    for axis, shift in enumerate(shifts):
        along = np.moveaxis(table, axis, 0)
        rises = shift * np.abs(np.diff(along, axis=0, prepend=along[:1], append=along[-1:]))
        along += np.maximum(rises[:-1], rises[1:])
    return table


def _shifted_sum(flat: Floats, offsets: Ints, weights: Floats, out: Floats) -> None:
    """Add each weight times the flat table at that offset. An FFT would spread the round-off of large values."""
    if flat.any():
        for offset, weight in zip(offsets.tolist(), weights.tolist(), strict=True):
            daxpy(flat, out, len(out) - abs(offset), weight, max(offset, 0), 1, max(-offset, 0))


class _DirectSmoothing:
    """The convolution of a table with one law, as a bound, by sums of terms that have one sign."""

    def __init__(self, nodes: Nodes, law: Law) -> None:
        bins, self._parts = nodes.bins, []
        strides = np.cumprod([1, *bins.shape[:0:-1]])[::-1]
        for values, chances, doubt in law.parts(bins.step):
            assert doubt is not None
            axes = np.flatnonzero(values.any(axis=0))
            (first, weights), (_, errors) = (
                binned(values[:, axes] / bins.step[axes], one) for one in (chances, doubt.chances)
            )
            used, errors = weights + errors > 0, errors + SUM_ERROR * weights
            offsets = (np.argwhere(used) + first) @ strides[axes]
            self._parts.append((axes.tolist(), offsets, (weights + errors)[used], (weights - errors)[used].clip(0)))

    def __call__(self, table: Floats) -> Floats:
        for axes, offsets, most, least in self._parts:
            source, out = fattened(table, axes).ravel(), np.zeros(table.size)
            _shifted_sum(source.clip(0), offsets, most, out)
            _shifted_sum(source.clip(max=0), offsets, least, out)
            table = out.reshape(table.shape)
        return table


class _DirectConvolutions:
    """The `Tables` of a function that comes with one more box on each side, for all that lies beyond."""

    def __init__(self, floor: float, boxes: Grid, nodes: Nodes, laws: Sequence[Law], mean_range: Floats) -> None:
        self._majorant = Majorant(boxes, nodes, is_padded=True)
        self._smoothings = {law: _DirectSmoothing(nodes, law) for law in laws}
        terms = np.max([np.count_nonzero(law.lengths) for law in laws])
        is_noisy = np.any([law.lengths > 0 for law in laws], axis=0)
        self._shifts = 4 * nodes.round_off + terms * is_noisy / (2 * PANELS_PER_STEP)
        self.error = floor + max(law.missed for law in laws)

    def __call__(self, tensor: Floats, within: Range) -> Smoothed:
        raised = _blurred(self._majorant(tensor), self._shifts)
        return Smoothed(lambda law: self._smoothings[law](raised), float(np.ptp(raised)))


class _RelativeOperator(MultilinearOperator):
    is_relative = True


class RelativeMultilinear(Multilinear):
    """The discretisation of a stated kernel by multilinear functions, where small values keep their digits."""

    def __init__(self, partition: Partition, kernel: TransitionKernel, steps: int | None, is_rare: bool = True) -> None:
        far: Callable[[Law], Law] = cache(WithFarTails.of)
        branches = [[one._replace(laws=[*map(far, one.laws)]) for one in of_action] for of_action in kernel.branches]
        super().__init__(partition, replace(kernel, branches=branches), 0, steps, name=TAILS)
        self.tolerance = _TOLERANCE if is_rare else 0.0
        self.least_allowance = _ALLOWANCE_WITH_MODES if kernel.switching else _LEAST_ALLOWANCE

    @staticmethod
    def serves(kernel: TransitionKernel) -> bool:
        return kernel.is_stated and not any(branch.noise_depends_on_state for branch in kernel.every_branch)

    def _prepare(self, lattice: Lattice) -> Operator:
        tables = partial(_DirectConvolutions, self.least_allowance)
        return _RelativeOperator(lattice, self.kernel.borders, self.kernel.branches, lattice, tables)

    def level(self, number: int, fewest: int) -> Level | None:
        if (level := super().level(number, fewest)) is None:
            return None
        boxes, survey = level.lattice.boxes, self.survey
        noise = with_common_error(survey.noise, survey.common_error, boxes)
        nodes = Nodes.serving(boxes, self.kernel.borders, survey.means, noise).bins.size
        shifts = survey.transforms * math.ceil((np.diff(noise, axis=0) / usual_widths(boxes)).mean() + 2)
        sums = 2 * shifts * (_WORK_PER_PRODUCT * nodes + _WORK_PER_SHIFT)
        return replace(level, work=level.work + sums, table_work=level.table_work + sums, tolerance=self.tolerance)

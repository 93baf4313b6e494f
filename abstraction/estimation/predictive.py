"""Checks of a fit against its samples: on its residuals, and by draws from it, neighbourhood by neighbourhood."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter
from scipy.special import chdtri, ndtri

from abstraction.estimation.regression import in_unit_box, monomials
from abstraction.runtime.arrays import Floats, Ints, Mask
from abstraction.space.grid import Grid

_FEWEST_PER_BIN = 15  # With fewer, a cell's mean is too far from normal for the test.
_SAMPLES_PER_FEATURE = 15  # With fewer, the score statistic is too far from chi-squared.
_MOST_BINS = 2**16  # It caps the time and memory that a very large sample takes.
_OUTLIER = 5.0  # Standard deviations. Gaussian noise is winsorised less than once in a million.

DRAWS = 4  # For each sample. They add a quarter to the variance of a difference.
# The smallest boxes hold at least the first number of samples on average, and a box with under the second says nothing.
_USUAL_COUNT, _FEWEST, _MOST_BOXES = 16, 6, 2**14
_SMALL = 200  # Samples in a box.
_STANDARD_ERRORS = 3.0  # Added to a difference that is no accident.
# As a share of the mean variance. Where a function is all but constant, its differences are of no account.
_LEAST_VARIANCE = 0.01


def stand_out(domain: Floats, states: Floats, values: Floats, risk: float) -> Mask:
    """The samples around which some column of values has a mean that is no accident.

    It halves the domain again and again, and shares the `risk` of a false find among all the cells.
    """
    count, axes = states.shape
    centred, deviations = values - values.mean(axis=0), values.std(axis=0)
    winsorised = centred.clip(-_OUTLIER * deviations, _OUTLIER * deviations)
    winsorised -= winsorised.mean(axis=0)
    sides = [2**k for k in range(1, 17) if 2 ** (k * axes) <= min(count / _FEWEST_PER_BIN, _MOST_BINS)]
    found = np.zeros(count, dtype=bool)
    for side in sides:
        grid = Grid({str(axis): np.linspace(low, high, side + 1) for axis, (low, high) in enumerate(domain)})
        cells = grid.locate(states)
        sizes = np.maximum(np.bincount(cells, minlength=grid.size + 1), 1)[:-1, None]
        means, squares = (
            np.column_stack([np.bincount(cells, column, grid.size + 1)[:-1] for column in powers.T]) / sizes
            for powers in (winsorised, winsorised**2)
        )
        errors = np.sqrt(np.maximum(squares - means**2, winsorised.var(axis=0)) / sizes)
        is_significant = np.abs(means) > -ndtri(risk / (2 * len(sides) * means.size)) * errors
        found |= np.append(is_significant.any(axis=1), False)[cells]
    return found


def _normal_scores(residuals: Floats) -> Floats:
    return ndtri((residuals.argsort(axis=0).argsort(axis=0) + 0.5) / len(residuals))


def look_independent(residuals: Floats, risk: float) -> bool:
    """Whether no two axes are correlated, in their normal scores or in the sizes of those."""
    count, axes = residuals.shape
    if axes < 2:
        return True
    scores = _normal_scores(residuals)
    correlations = np.corrcoef(np.hstack([scores, np.abs(scores)]).T).reshape(2, axes, 2, axes)
    largest = [np.abs(correlations[:, first, :, second]).max() for first, second in combinations(range(axes), 2)]
    return bool(max(largest, default=0) * np.sqrt(count) < -ndtri(risk / (8 * max(len(largest), 1))))


def _score_statistics(domain: Floats, states: Floats, values: Floats) -> tuple[Floats, int]:
    """For each column, a score test of whether a quadratic in the state predicts it; and the degrees of freedom."""
    features = monomials(in_unit_box(states, domain), 2)
    explained = (features @ np.linalg.lstsq(features, values - values.mean(axis=0))[0]).var(axis=0)
    return len(values) * explained / np.maximum(values.var(axis=0), 1e-300), features.shape[1] - 1


def size_varies(domain: Floats, states: Floats, residuals: Floats, risk: float = 1.0) -> bool:
    """Whether the residuals' size changes with the state: by three standard errors, and at that `risk` of error."""
    statistics, freedom = _score_statistics(domain, states, np.abs(residuals))
    needed = max(freedom + 3 * np.sqrt(2 * freedom), chdtri(freedom, risk / len(statistics)))
    return len(states) > _SAMPLES_PER_FEATURE * (freedom + 1) and bool(statistics.max() > needed)


def shapes_of(residuals: Floats) -> Floats:
    """Numbers near 1 in size that tell a law by their means. The first of them, one for each axis, locate it."""
    scores = _normal_scores(residuals)
    products = [scores[:, [first]] * scores[:, [second]] for first, second in combinations(range(scores.shape[1]), 2)]
    return np.hstack([scores, np.abs(scores), np.sin(2 * scores), np.cos(2.5 * scores), *map(np.tanh, products)])


def shape_varies(domain: Floats, states: Floats, residuals: Floats, risk: float) -> bool:
    """Whether the residuals' location, scale, skew, tails or correlation change with the state, smoothly or locally."""
    shapes = shapes_of(residuals)
    statistics, freedom = _score_statistics(domain, states, shapes)
    is_smooth_change = statistics.max() > chdtri(freedom, risk / 2 / len(statistics))
    return bool(is_smooth_change or stand_out(domain, states, shapes, risk / 2).any())


def _doubled(table: Floats) -> Floats:
    for axis in range(table.ndim):
        table = table.repeat(2, axis)
    return table


class _Compared(NamedTuple):
    """For each box of one size: its samples, and the sum of their differences from a fit, with its variance."""

    counts: Floats
    sums: Floats
    variances: Floats


class _Boxes:
    """The range of the samples along some `columns`, halved again and again."""

    def __init__(self, samples: Floats, columns: list[int]) -> None:
        self.columns, own = columns, samples[:, columns]
        self.depth = int(math.log2(np.clip(len(own) / _USUAL_COUNT, 1, _MOST_BOXES)) / len(columns))
        self.low, self.sizes = own.min(axis=0), np.ptp(own, axis=0) + 1e-300
        self._homes = self.locate(samples, 2**self.depth)
        self._counts = self._sums(np.ones(len(own)))

    def locate(self, points: Floats, side: int) -> Ints:
        """Among that many boxes to a side. A point beyond the range has the nearest."""
        places = (points[:, self.columns] - self.low).clip(0, self.sizes) / self.sizes * side
        return np.ravel_multi_index(tuple(places.astype(np.int64).T), [side] * len(self.columns), mode="clip")

    def _sums(self, values: Floats) -> list[Floats]:
        """In each box, from the largest boxes to the smallest."""
        axes, side = len(self.columns), 2**self.depth
        tables = [np.bincount(self._homes, values, side**axes).reshape([side] * axes).astype(np.float64)]
        while side := side // 2:
            tables.append(tables[-1].reshape([side, 2] * axes).sum(axis=tuple(range(1, 2 * axes, 2))))
        return tables[::-1]

    def compared(self, real: Floats, drawn: Floats) -> list[_Compared]:
        """From a function's values at the next states, and at the draws, shape (DRAWS, samples)."""
        means = drawn.mean(axis=0)
        differences, expected = real - means, ((drawn - means) ** 2).sum(axis=0) * (1 + 1 / DRAWS) / (DRAWS - 1)
        by_size = zip(self._counts, *map(self._sums, (differences, differences**2, expected)), strict=True)
        # Rare events make either estimate of the variance too small, but never both.
        return [_Compared(counts, sums, np.maximum(*variances)) for counts, sums, *variances in by_size]


def _significant(by_size: Sequence[_Compared], risk: float, is_smoother: bool) -> Iterator[Mask]:
    """The boxes of each size that stand out. All do, if together they differ from what larger ones have shown.

    A fit that `is_smoother` differs at large by design. Only what stands out in a small box counts against it.
    """
    floor, risk = _LEAST_VARIANCE * by_size[0].variances / by_size[0].counts, risk / (2 * len(by_size))
    shown, larger = np.zeros_like(floor), np.zeros(floor.shape, bool)
    for counts, sums, variances in by_size:
        is_tested = (counts >= _FEWEST) & (variances > counts * floor) & (counts <= (_SMALL if is_smoother else np.inf))
        is_found = is_tested & (sums**2 > variances * chdtri(1, risk / max(is_tested.sum(), 1)))
        if not is_smoother and (rest := is_tested & ~is_found).any():
            scores = (sums - counts * shown)[rest] ** 2 / (variances + counts * shown**2)[rest]
            is_found |= rest & (scores.sum() > chdtri(rest.sum(), risk))
        yield is_found
        shown, larger = _doubled(np.where(is_found | larger, sums / np.maximum(counts, 1), shown)), _doubled(is_found)


def _excesses(by_fit: Sequence[Sequence[_Compared]], risk: float) -> Iterator[Floats]:
    """For each size of box at which the samples differ from some fit: how far they may lie above the first.

    A feature may reach into the next box, and peak within one. So those boxes and all their halves are in doubt too.
    """
    found = [_significant(own, risk / len(by_fit), own is not by_fit[0]) for own in by_fit]
    larger = np.zeros(by_fit[0][0].counts.shape, bool)
    for (counts, sums, variances), *are_found in zip(by_fit[0], *found, strict=True):
        own = np.any(are_found, axis=0)
        if own.any() or larger.any():
            own = maximum_filter(own, 3)
            in_doubt = (own | larger) & (counts >= _FEWEST)
            yield in_doubt * (sums + _STANDARD_ERRORS * np.sqrt(variances)).clip(0) / np.maximum(counts, 1)
        larger = _doubled(own)


@dataclass(frozen=True)
class Excess:
    """By how much the real expectation of a function may lie above the fit's. It has `tables` only where it does."""

    tables: Sequence[tuple[_Boxes, Floats]]

    def near(self, arguments: Floats, reach: Floats) -> Floats:
        """The most within that `reach` of each state, and within half a box more. Any inputs follow the state."""
        found, reach = np.zeros(len(arguments)), np.pad(reach, (0, arguments.shape[1] - len(reach)))
        for boxes, table in self.tables:
            halves = _doubled(table)
            steps = np.minimum(reach[boxes.columns] / boxes.sizes, 1) * len(halves)
            around = maximum_filter(halves, 2 * np.round(steps).astype(np.int64) + 3, mode="nearest")
            found = np.maximum(found, around.ravel()[boxes.locate(arguments, len(halves))])
        return found


class PredictiveCheck:
    """The `points`, shape (rows, samples, axes), are the next states, and then DRAWS rows from the fit.

    As many more may follow from a smoother fit. It shows the features that this one follows, but only in part.
    Each sample has its `arguments`, and the fit's `means` there. `risk` is that of finding an excess where none is.
    """

    def __init__(self, arguments: Floats, means: Floats, points: Floats, risk: float) -> None:
        self.means, self.points = means, points
        every = list(range(arguments.shape[1]))
        # Slabs across one axis are far thinner than boxes with as many samples.
        self._boxes = [_Boxes(arguments, own) for own in [every, *([one] for one in every if len(every) > 1)]]
        self._risk = risk / len(self._boxes)

    def excess(self, values: Floats, functions: int = 1) -> Excess:
        """From a function's `values` at the points. That many `functions` share the risk."""
        by_fit, tables = values[1:].reshape(-1, DRAWS, values.shape[1]), []
        for boxes in self._boxes:
            found = _excesses([boxes.compared(values[0], drawn) for drawn in by_fit], self._risk / functions)
            tables += [(boxes, table) for table in found if table.any()]
        return Excess(tables)

"""Tests for lack of fit: on the residuals, and by draws from the fit, neighbourhood by neighbourhood."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations, pairwise, product
from typing import NamedTuple, TypeVar

import numpy as np
from scipy.ndimage import maximum_filter
from scipy.special import chdtri, ndtri

from abstraction.estimation.regression import in_unit_box, least_squares, monomials
from abstraction.runtime.arrays import Floats, Ints, Mask
from abstraction.space.grid import Grid

_FEWEST_PER_BIN = 15  # With fewer, a cell's mean is too far from normal for the test.
_SAMPLES_PER_FEATURE = 15  # With fewer, the score statistic is too far from chi-squared.
_MOST_BINS = 2**16  # It caps the time and memory that a very large sample takes.
_LARGEST_SHAPE = 5.0  # In standard deviations. Gaussian noise is winsorised less than once in a million.
_LARGEST_RESIDUAL = 2.5  # Likewise. That costs Gaussian noise little power, and heavy tails no false alarms.

DRAWS = 4  # For each sample. They add a quarter to the variance of a difference.
_FEWEST_ON_AVERAGE, _MOST_BOXES = 16, 2**14  # Of the smallest boxes.
_FEWEST_IN_A_BOX = 6  # A box with fewer samples says nothing.
_MOST_IN_A_SMALL_BOX = 200  # On average. A fit follows slower changes, and their bias is that of smoothing.
_WIDESPREAD_SHARE = 1 / 3  # A misfit that shows in this share of the boxes is taken to be in all.
_BIAS_RISK = 0.3  # That is half a standard error. Taking chance for bias costs little width.
_STANDARD_ERRORS = 3.0  # Of an upper confidence limit.
# As a share of the mean variance. Where a function is all but constant, its differences are of no account.
_LEAST_VARIANCE = 0.01

_Table = TypeVar("_Table", Floats, Mask)


def stand_out(domain: Floats, states: Floats, values: Floats, risk: float) -> Mask:
    """The samples around which some column of values has a mean that differs significantly from the whole's.

    It halves the domain again and again, and shares the `risk` of a false alarm among all the cells.
    """
    count, axes = states.shape
    centred, deviations = values - values.mean(axis=0), values.std(axis=0)
    winsorised = centred.clip(-_LARGEST_SHAPE * deviations, _LARGEST_SHAPE * deviations)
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
    """Scores of each residual whose means tell a law's shape. The first of them, one for each axis, locate it."""
    scores = _normal_scores(residuals)
    products = [scores[:, [first]] * scores[:, [second]] for first, second in combinations(range(scores.shape[1]), 2)]
    return np.hstack([scores, np.abs(scores), np.sin(2 * scores), np.cos(2.5 * scores), *map(np.tanh, products)])


def shape_varies(domain: Floats, states: Floats, residuals: Floats, risk: float) -> bool:
    """Whether the residuals' location, scale, skew, tails or correlation change with the state, smoothly or locally."""
    shapes = shapes_of(residuals)
    statistics, freedom = _score_statistics(domain, states, shapes)
    is_smooth_change = statistics.max() > chdtri(freedom, risk / 2 / len(statistics))
    return bool(is_smooth_change or stand_out(domain, states, shapes, risk / 2).any())


def _doubled(table: _Table) -> _Table:
    for axis in range(table.ndim):
        table = table.repeat(2, axis)
    return table


class _Sums(NamedTuple):
    """For each box of one size: the number of its samples, and the sum of some values at them, with its variance.

    `freedom` is each box's share of a degree of freedom, which is less than 1 if the sums are tied to each other.
    """

    counts: Floats
    sums: Floats
    variances: Floats
    freedom: Floats | float = 1.0

    @property
    def chi_squares(self) -> Floats:
        return self.sums**2 / (self.variances + 1e-200)


def _haar_details(by_size: Sequence[_Sums]) -> list[_Sums]:
    """For each size of box, what its sums have beyond their share of those of the next larger size."""
    details = [by_size[0]]
    for larger, (counts, sums, variances, _) in pairwise(by_size):
        shares, of_others = counts / _doubled(larger.counts).clip(1), (_doubled(larger.variances) - variances).clip(0)
        variances = (1 - shares) ** 2 * variances + shares**2 * of_others
        details.append(_Sums(counts, sums - shares * _doubled(larger.sums), variances, 1 - shares))
    return details


def _significant(sums: _Sums, least_variance: Floats | float, risk: float, details: _Sums | None = None) -> Mask:
    """The boxes whose sum is significant, and their neighbours. All boxes, if the others' `details` are so together."""
    is_tested = (sums.counts >= _FEWEST_IN_A_BOX) & (sums.variances > sums.counts * least_variance)
    is_found = is_tested & (sums.chi_squares > chdtri(1, risk / 2 / max(is_tested.sum(), 1)))
    is_found = maximum_filter(is_found, 3) if is_found.any() else is_found
    if details is not None and (freedom := details.freedom * (is_tested & ~is_found)).any():
        is_found |= (details.chi_squares * freedom).sum() > chdtri(freedom.sum(), risk / 2)
    return is_found


class _Boxes:
    """The range of the samples along some `columns`, halved again and again. Lists go by size, from the largest on."""

    def __init__(self, samples: Floats, columns: list[int]) -> None:
        self.columns, own = columns, samples[:, columns]
        self.depth = int(math.log2(np.clip(len(own) / _FEWEST_ON_AVERAGE, 1, _MOST_BOXES)) / len(columns))
        self.low, self.sizes = own.min(axis=0), np.ptp(own, axis=0) + 1e-300
        self._homes = self.locate(samples, 2**self.depth)
        self._counts = self._totals(np.ones(len(own)))
        self.small = [size for size, counts in enumerate(self._counts) if counts.mean() <= _MOST_IN_A_SMALL_BOX]

    def locate(self, points: Floats, side: int) -> Ints:
        """The box of each point, among that many to a side. A point beyond the range has the nearest."""
        places = (points[:, self.columns] - self.low).clip(0, self.sizes) / self.sizes * side
        return np.ravel_multi_index(tuple(places.astype(np.int64).T), [side] * len(self.columns), mode="clip")

    def _totals(self, values: Floats) -> list[Floats]:
        axes, side = len(self.columns), 2**self.depth
        tables = [np.bincount(self._homes, values, side**axes).reshape([side] * axes).astype(np.float64)]
        while side := side // 2:
            tables.append(tables[-1].reshape([side, 2] * axes).sum(axis=tuple(range(1, 2 * axes, 2))))
        return tables[::-1]

    def _sums(self, values: Floats, variances: Floats) -> list[_Sums]:
        by_size = zip(self._counts, *map(self._totals, (values, values**2, variances)), strict=True)
        # Rare events make either estimate of the variance too small, but never both.
        return [_Sums(counts, sums, np.maximum(*estimates)) for counts, sums, *estimates in by_size]

    def differences(self, real: Floats, drawn: Floats) -> list[_Sums]:
        """The sums of a function's values at the next states, less its means at the draws, shape (DRAWS, samples)."""
        return self._sums(real - drawn.mean(axis=0), drawn.var(axis=0, ddof=1) * (1 + 1 / DRAWS))

    def changing(self, scores: Floats, risk: float) -> list[Mask]:
        """The small boxes between which some column of scores changes, or all of a size if that is widespread."""
        found = [np.zeros(counts.shape, bool) for counts in self._counts]
        for column in scores.T:
            details = _haar_details(self._sums(column, np.full(len(column), column.var())))
            for size in self.small:
                found[size] |= _significant(details[size], 0, risk / scores.shape[1] / len(self.small), details[size])
        filled = (counts >= _FEWEST_IN_A_BOX for counts in self._counts)
        return [
            own | (own[some].sum() > _WIDESPREAD_SHARE * some.sum()) for own, some in zip(found, filled, strict=True)
        ]


def _fine_structure(arguments: Floats, residuals: Floats, risk: float) -> dict[_Boxes, list[Mask]]:
    """The boxes in which the residuals' location or size changes quickly, beyond a quadratic in the arguments."""
    standard, located = (
        (values - values.mean(axis=0)) / (values.std(axis=0) + 1e-300) for values in (arguments, residuals)
    )
    features, located = monomials(standard, 2), located.clip(-_LARGEST_RESIDUAL, _LARGEST_RESIDUAL)
    scores, every = np.hstack([located, np.abs(located)]), list(range(arguments.shape[1]))
    scores -= features @ least_squares(features, scores)
    # Slabs across one axis are far thinner than boxes with as many samples.
    families = [_Boxes(arguments, columns) for columns in [every, *([one] for one in every if len(every) > 1)]]
    return {boxes: boxes.changing(scores, risk / len(families)) for boxes in families}


def has_fine_structure(arguments: Floats, residuals: Floats, risk: float) -> bool:
    """Whether the residuals' location or size changes with the arguments faster than a smooth fit can follow."""
    return any(own.any() for by_size in _fine_structure(arguments, residuals, risk).values() for own in by_size)


def _upper_limits(by_size: Sequence[_Sums], in_doubt: Sequence[Mask]) -> Iterator[Floats]:
    """For each size, an upper confidence limit of the mean in the boxes that are in doubt, and 0 in the others.

    A feature may peak within a box, so its halves are in doubt too. One with few samples has the limit of a larger box.
    """
    limits, larger = np.zeros(in_doubt[0].shape), np.zeros_like(in_doubt[0])
    for (counts, sums, variances, _), own in zip(by_size, in_doubt, strict=True):
        most = (sums + _STANDARD_ERRORS * np.sqrt(variances)).clip(0) / counts.clip(1)
        limits = np.where(counts >= _FEWEST_IN_A_BOX, most, limits)
        yield limits * (own | larger)
        limits, larger = _doubled(limits), _doubled(own)


def _overall_bias(by_size: Sequence[_Sums], risk: float) -> Iterator[Floats]:
    """The mean difference over all samples, shared among some boxes by their variance, unless it is likely chance.

    Smoothing a density across a jump gives a bias of about one standard error, too little for a strict test to find.
    """
    whole, boxes = by_size[0], by_size[len(by_size) // 2]
    if (whole.sums > -ndtri(risk) * np.sqrt(whole.variances)).all():
        yield whole.sums / whole.variances * boxes.variances / np.maximum(boxes.counts, 1)


@dataclass(frozen=True)
class Excess:
    """By how much the real expectation of a function may lie above the fit's. It has `tables` only where it does."""

    tables: Sequence[tuple[_Boxes, Floats]]

    def near(self, arguments: Floats, reach: Floats) -> Floats:
        """The largest excess within that `reach` of each state, and half a box more. Any inputs follow the state."""
        found, reach = np.zeros(len(arguments)), np.pad(reach, (0, arguments.shape[1] - len(reach)))
        for boxes, table in self.tables:
            halves = _doubled(table)
            steps = np.minimum(reach[boxes.columns] / boxes.sizes, 1) * len(halves)
            around = maximum_filter(halves, 2 * np.round(steps).astype(np.int64) + 3, mode="nearest")
            found = np.maximum(found, around.ravel()[boxes.locate(arguments, len(halves))])
        return found


class PredictiveCheck:
    """A comparison of a fit with its samples, for any function of the next state.

    The `points`, shape (rows, samples, axes), are the next states, and then DRAWS rows from the fit. As many more may
    follow from the fit with its knots blurred, since knots hide a narrow feature that they follow only in part.
    Each sample has its `arguments`, and the fit's held-out `means` there. `risk` is that of a false alarm in each test.
    It `has_jumps` if its density may jump at the same next state from all states, where a threshold may lie too.
    The `latest` rows of a log are also compared by themselves.
    """

    def __init__(
        self,
        arguments: Floats,
        means: Floats,
        points: Floats,
        risk: float,
        has_jumps: bool = False,
        latest: Sequence[Ints] = (),
    ) -> None:
        self.means, self.points, self._has_jumps = means, points, has_jumps
        # The residuals show more than any one function does, and local averages cannot hide it from them.
        self._fine_structure, self._risk = _fine_structure(arguments, points[0] - means, risk), risk
        self._latest = [(rows, PredictiveCheck(arguments[rows], means[rows], points[:, rows], risk)) for rows in latest]

    def excess(self, values: Floats, functions: int = 1) -> Excess:
        """The excess of a function with those `values` at the points. That many `functions` share the risk."""
        by_fit = values[1:].reshape(-1, DRAWS, values.shape[1])
        tables = [table for rows, check in self._latest for table in check.excess(values[:, rows], functions).tables]
        for boxes, changing in self._fine_structure.items():
            by_size, *blurred = (boxes.differences(values[0], drawn) for drawn in by_fit)
            if self._has_jumps and boxes is next(iter(self._fine_structure)):
                tables += [(boxes, table) for table in _overall_bias(by_size, _BIAS_RISK / functions)]
            least = _LEAST_VARIANCE * by_size[0].variances / by_size[0].counts
            risk = self._risk / (functions * len(self._fine_structure) * len(by_size) * len(by_fit))
            in_doubt = [
                always | _significant(sums, least, risk, details)
                for always, sums, details in zip(changing, by_size, _haar_details(by_size), strict=True)
            ]
            for sums, size in product(blurred, boxes.small):  # In larger boxes it differs by design.
                in_doubt[size] |= _significant(sums[size], least, risk)
            if any(own.any() for own in in_doubt):
                tables += [(boxes, table) for table in _upper_limits(by_size, in_doubt) if table.any()]
        return Excess(tables)

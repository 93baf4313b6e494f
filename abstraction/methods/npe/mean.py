"""The fitted mean of the next state: which fit to take, and its enclosures, which are measured."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.spatial import KDTree
from sklearn.base import BaseEstimator

from abstraction.estimation import regression
from abstraction.estimation.regression import Form, Regression, in_unit_box, sides_of
from abstraction.estimation.smoothing import robust_scale
from abstraction.estimation.ties import saturations
from abstraction.kernel.laws import IntervalEnclosure
from abstraction.kernel.mean import Interpolant, Mean, extremes
from abstraction.logs.log import Log
from abstraction.methods.npe.samples import Latent
from abstraction.runtime.arrays import Bounds, Floats, Ints, Mask, cartesian_product, spread_over
from abstraction.runtime.parallel import lazy
from abstraction.space.edges import Edges
from abstraction.space.grid import Grid
from abstraction.space.lattice import Lattice, subdivided

# As shares of an axis's range: residuals this small are errors of the fit, and noise this narrow needs no density.
_NO_NOISE, _NARROW_NOISE = 1e-4, 1e-3
# If neighbouring samples differ by less than this share of the residuals' variance, those are errors of the fit too.
_SMOOTH_RESIDUALS = 0.05
# Across its thinnest direction, most of the noise must have this share of its size along the axes.
_THINNEST_NOISE = 0.15
# More samples would cost time, and seldom change these choices.
_MOST_PAIRS, _SAMPLES_FOR_LIMITS = 2000, 8000
_SAMPLES_WITHOUT_NOISE = 6000
# In deviations of the noise. Residuals on one atom differ by the error of the fit's slope between their states.
_TIE_TOLERANCES, _WIDER_TOLERANCE, _FEWEST_TIES = np.array([1e-5, 1e-4, 1e-3]), 30, 10

# Cells are cut into about this many boxes in all to enclose the mean, and into at least two along each axis.
_BOXES_FOR_ENCLOSURES = 4096
# Across a box that is thinner than this, relative to its place, a difference of the mean is mostly round-off.
_THINNEST_BOX = 1e-13
_RELATIVE_ROUND_OFF = 64 * float(np.finfo(np.float64).eps)


@dataclass(frozen=True)
class MeanChoice:
    """The chosen mean and its held-out `residuals`, which along the `deterministic` axes are errors and no noise.

    If it `is_optional`, an estimate may do without it. The terms that fit a deterministic axis closely would only add
    to the error on the others, so those may have a `noisy_mean` of their own. Then `mean` is for the rest.
    """

    data: Log
    form: Form
    mean: Regression
    residuals: Floats
    deterministic: Mask
    is_optional: bool
    noisy_mean: Regression | None = None

    def _has_atoms(self) -> bool:
        """Whether neighbours' residuals agree more often than under a density, where that falls with the tolerance."""
        arguments, following = self.data.regressors, self.data.following
        residuals = following - self.mean.fitted(arguments, following)(arguments)
        changes = np.abs(_neighbour_differences(self.data, self.form, residuals)) / residuals.std(axis=0)
        close, near = (
            (changes < times * _TIE_TOLERANCES[:, None, None]).sum(axis=1) for times in (1, _WIDER_TOLERANCE)
        )
        return bool((close > _FEWEST_TIES + near / np.sqrt(_WIDER_TOLERANCE)).any())

    @lazy
    def has_density(self) -> bool:
        """Whether the noise has a density that is wide enough, in every direction, to be estimated on a lattice."""
        if self.deterministic.any() or self._has_atoms():
            return False
        if len(self.deterministic) == 1:
            return True
        is_narrow = self.residuals.std(axis=0) < _NARROW_NOISE * np.ptp(
            self.form.frame[: len(self.deterministic)], axis=1
        )
        scaled = self.residuals / self.residuals.std(axis=0)
        thinnest = scaled @ np.linalg.eigh(np.corrcoef(scaled.T))[1][:, 0]
        return not is_narrow.any() and robust_scale(thinnest[:, None])[0] > _THINNEST_NOISE


def reachable_span(extent: Floats, residuals: Floats, means: Floats, scales: Floats) -> Floats:
    """The range of the residuals, less those that would pass all of `extent` from anywhere."""
    low, high = extent.T
    size = high - low
    least, most = ((low - size - means) / scales).min(axis=0), ((high + size - means) / scales).max(axis=0)
    return np.array([residuals.min(axis=0), residuals.max(axis=0)]).clip(least, most)


def _neighbour_differences(data: Log, form: Form, residuals: Floats) -> Floats:
    """The differences between the residuals of some samples and those of their nearest neighbours."""
    points, some = in_unit_box(data.regressors, form.frame), spread_over(len(residuals), _MOST_PAIRS)
    nearest = KDTree(points).query(points[some], 2)[1]
    return residuals[some] - residuals[np.where(nearest[:, 0] == some, nearest[:, 1], nearest[:, 0])]


def _deterministic(data: Log, form: Form, residuals: Floats) -> Mask:
    domain = form.frame[: residuals.shape[1]]
    is_tiny = np.abs(residuals).max(axis=0) <= _NO_NOISE * np.ptp(domain, axis=1) + 1e-13 * np.abs(domain).max(axis=1)
    changes, some = _neighbour_differences(data, form, residuals), spread_over(len(residuals), _MOST_PAIRS)
    return is_tiny | (np.mean(changes**2, axis=0) < 2 * _SMOOTH_RESIDUALS * np.mean(residuals[some] ** 2, axis=0))


def _with_limits(data: Log, form: Form, latent: Latent, copies: Collection[int]) -> Form:
    """The form with a knot wherever an axis saturates. On a line, the search for corners finds those."""
    if len(form.frame) == 1:
        return form
    rows, knots = slice(None, None, -(-len(data.states) // _SAMPLES_FOR_LIMITS)), list(form.knots)
    for axis in (axis for axis in range(data.following.shape[1]) if axis not in (*copies, *form.angles)):
        knots += saturations(data.regressors[rows], data.following[rows, axis], axis, form, latent.limits_of(axis))
    return replace(form, knots=tuple(knots))


def _automatic(data: Log, form: Form, is_quiet: Mask) -> MeanChoice:
    """The best polynomial mean. Deterministic axes and noisy ones are each fitted in their own way."""
    known = data.regressors, data.following
    mean = (
        regression.best_mean(*known, form, _SAMPLES_WITHOUT_NOISE)
        if is_quiet.any()
        else regression.best_mean(*known, form)
    )
    residuals = mean.held_out_residuals(*known)
    deterministic = _deterministic(data, form, residuals) | is_quiet
    if not deterministic.any():
        return MeanChoice(data, form, mean, residuals, deterministic, is_optional=not form.knots and not form.angles)
    quiet, noisy, noisy_mean = data.following[:, deterministic], data.following[:, ~deterministic], None
    mean = regression.closest_mean(data.regressors, quiet, form, mean)
    residuals[:, deterministic] = mean.held_out_residuals(data.regressors, quiet)
    if not deterministic.all():
        noisy_mean = regression.best_mean(data.regressors, noisy, form)
        residuals[:, ~deterministic] = noisy_mean.held_out_residuals(data.regressors, noisy)
    return MeanChoice(data, form, mean, residuals, deterministic, False, noisy_mean)


def choose_mean(
    data: Log,
    latent: Latent,
    mean: "str | BaseEstimator",
    deterministic: Collection[int],
    copies: Collection[int],
    seed: int,
) -> MeanChoice:
    """The choice for a `mean` of "auto", "linear" or a regressor. `deterministic` axes and `copies` have no noise."""
    form, is_quiet = latent.form_for(data), np.isin(np.arange(data.states.shape[1]), [*deterministic, *copies])
    if isinstance(mean, str) and mean == "auto":
        return _automatic(data, _with_limits(data, form, latent, copies), is_quiet)
    curve = replace(form, angles=()).polynomial(1) if isinstance(mean, str) else regression.from_user(mean, seed)
    residuals = curve.held_out_residuals(data.regressors, data.following)
    return MeanChoice(data, form, curve, residuals, _deterministic(data, form, residuals) | is_quiet, is_optional=False)


def _remainders(on: Lattice, corners: Floats) -> Floats:
    """How far the mean may stray within each box, by how its slope changes at the corners.

    A smooth mean strays by an eighth of its second difference, and twice that is allowed. At a corner or a jump, it
    strays by up to half the change from one second difference to the next.
    """
    axes = len(on.degrees)
    table, (smooth, rough) = corners.reshape(*np.add(on.boxes.shape, 1), axes), np.zeros((2, len(corners), axes))
    ends = [(0, 0)] * axes + [(1, 1)]
    for axis, edges in enumerate(on.boxes.edges):
        is_apart = np.append(True, np.diff(edges) > _THINNEST_BOX * np.abs(edges).max())
        widths, nearest = np.diff(edges[is_apart]), np.cumsum(is_apart) - 1
        if len(widths) < 2:
            continue
        spans, narrower = widths[:-1] + widths[1:], np.minimum(widths[:-1], widths[1:])
        curves = np.diff(np.diff(np.moveaxis(table, axis, -1)[..., is_apart]) / widths) / spans
        changes = np.abs(np.diff(np.pad(curves, ends)))
        bent, broken = (
            np.moveaxis(np.pad(sizes * narrower * spans, ends)[..., nearest], -1, axis).reshape(-1, axes)
            for sizes in (np.abs(curves) / 4, np.maximum(changes[..., :-1], changes[..., 1:]) / 2)
        )
        smooth, rough = smooth + bent, np.maximum(rough, broken)
    return np.max((smooth + rough)[on.corners_of.T], axis=0)


@dataclass(frozen=True, eq=False, kw_only=True)
class FittedMean(Mean):
    """A mean whose `fits` each give some axes from the *arguments*: a state, and then the `inputs` that it gets.

    `copies` has the source of each previous axis. Any other axis has the mean 0. `errors` go by the arguments.
    """

    grid: Grid
    edges: Edges
    fits: Sequence[tuple[Mask, Regression]]
    copies: Mapping[int, int] = field(default_factory=dict)
    inputs: Callable[[Floats], Floats] | None = None
    errors: Callable[[Floats], Floats] | None = None

    def arguments(self, states: Floats) -> Floats:
        return states if self.inputs is None else np.hstack([states, self.inputs(states)])

    def _at(self, arguments: Floats) -> Floats:
        means = np.zeros((len(arguments), len(self.grid.axes)))
        for axes, fit in self.fits:
            means[:, axes] = fit(arguments)
        means[:, list(self.copies)] = arguments[:, list(self.copies.values())]
        return means

    def __call__(self, states: Floats) -> Floats:
        return self._at(self.arguments(states))

    def error(self, states: Floats) -> Floats:
        return super().error(states) if self.errors is None else self.errors(self.arguments(states))

    @property
    def _has_sides(self) -> bool:
        return len(self.fits) == 1 and self.inputs is None

    def sides(self, lows: Floats, highs: Floats, points: Floats) -> tuple[Ints, Floats]:
        """The boxes that a knot may cross and the means of its sides, if one fit of the state alone has the knots."""
        return sides_of(self.fits[0][1] if self._has_sides and len(lows) else None, lows, highs, points)

    def _gaps_at_knots(self, on: Lattice, at_corners: Floats) -> Floats:
        """In a box that a knot may cross: how far the mean of either side is from the fitted one."""
        gaps = np.zeros(on.boxes.lows.shape)
        for axes, fit in self.fits:
            if any(knot.high > knot.low for knot in fit.knots):
                lows, highs = (extreme(at_corners[on.corners_of.T], axis=0) for extreme in (np.min, np.max))
                crossed, sides = sides_of(fit, lows, highs, (lows + highs)[:, None] / 2)
                gaps[np.ix_(crossed, axes)] = np.ptp(sides, axis=0)[:, 0]
        return gaps

    def interpolant(self, on: Lattice, means: int) -> Interpolant:
        at_corners = self.arguments(on.corner_points())
        corners = self._at(at_corners)
        remainder = _remainders(on, corners) + self._gaps_at_knots(on, at_corners) + self.error(on.boxes.centres)
        is_fitted = ~np.isin(np.arange(len(on.degrees)), list(self.copies))
        round_off = _RELATIVE_ROUND_OFF * np.abs(corners).max(axis=0) * is_fitted
        return Interpolant(
            corners=corners, round_off=round_off, periods=np.zeros(len(on.degrees)), remainder=remainder * is_fitted
        )

    @lazy
    def _enclosures(self) -> Bounds:
        """The least and the greatest mean in each cell.

        A copied axis leaves out its upper face, as a cell does. Whole turns are taken off, so a wild fit has few.
        """
        grid, periods, ends = self.grid, self.edges.periods, []
        pieces = max(int((_BOXES_FOR_ENCLOSURES / grid.size) ** (1 / len(grid.axes))), 2)
        on = Lattice(
            grid, subdivided(grid, grid.edges, np.zeros(len(grid.axes)), pieces) or grid, (1,) * len(grid.axes)
        )
        interpolant = self.interpolant(on, 1)
        for extreme, way in ((np.minimum, -1), (np.maximum, 1)):
            by_box = (
                extreme.reduce([interpolant.corners[corner] for corner in on.corners_of.T]) + way * interpolant.radius
            )
            ends.append(np.column_stack([on.by_cell(extreme, column) for column in by_box.T]))
        (low, high), turned = ends, self.edges.wrapped(ends[0])
        for axis, source in self.copies.items():
            is_inner = high[:, axis] < grid.domain[source, 1]
            high[is_inner, axis] = np.nextafter(high[is_inner, axis], -np.inf)
        return turned, np.where(periods > 0, turned + np.minimum(high - low, periods), high)

    def enclosure(self, cells: Ints) -> IntervalEnclosure:
        """The range of the mean in each cell. Where each side of a knot is smooth, three points an axis tell it."""
        if not self._has_sides:
            return IntervalEnclosure(self._enclosures[0][cells], self._enclosures[1][cells])
        lows, highs, shape = self.grid.lows[cells], self.grid.highs[cells], [3] * len(self.grid.axes)
        points = lows[:, None] + (highs - lows)[:, None] * cartesian_product([[0, 0.5, 1]] * len(shape))
        low, high = extremes(self(points.reshape(-1, len(shape))).reshape(len(cells), *shape, -1))
        crossed, sides = self.sides(lows, highs, points)
        if len(crossed):
            ends = np.array([extremes(means.reshape(len(crossed), *shape, -1)) for means in sides])
            low[crossed], high[crossed] = ends[:, 0].min(axis=0), ends[:, 1].max(axis=0)
        error = self.error(self.grid.centres[cells])
        return IntervalEnclosure(low - error, high + error)

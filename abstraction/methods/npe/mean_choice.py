"""The mean of the next state, and whether the noise around it has a density."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree
from sklearn.base import BaseEstimator

from abstraction.estimation import regression
from abstraction.estimation.bandwidths import robust_scale
from abstraction.estimation.polynomial import in_unit_box
from abstraction.estimation.regression import Form, Regression
from abstraction.estimation.saturation import saturations
from abstraction.methods.npe.latent import Latent
from abstraction.runtime.arrays import Floats, Mask, spread_over
from abstraction.runtime.lazy import lazy
from abstraction.sources.logs.log import Log

# As shares of an axis's range: residuals this small are errors of the fit, and noise this narrow needs no density.
_NO_NOISE, _NARROW_NOISE = 1e-4, 1e-3
# If neighbouring samples differ by less than this share of the residuals' variance, those are errors of the fit too.
_SMOOTH_RESIDUALS = 0.05
# Across its thinnest direction, most of the noise must have this share of its size along the axes.
_THINNEST_NOISE = 0.15
# More samples would cost time, and seldom change these choices.
_PAIRS, _SAMPLES_FOR_LIMITS = 2000, 8000
_SAMPLES_WITHOUT_NOISE = 6000
# In deviations of the noise. Residuals on one atom differ by the error of the fit's slope between their states.
_TOLERANCES, _WIDER, _FEWEST_TIES = np.array([1e-5, 1e-4, 1e-3]), 30, 10


@dataclass(frozen=True)
class MeanChoice:
    """`residuals` are held out. Along the `deterministic` axes they are no noise, but errors of the fit.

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
        """Under a density, the count of neighbours whose residuals agree falls in step with the tolerance."""
        arguments, following = self.data.regressors, self.data.following
        residuals = following - self.mean.fitted(arguments, following)(arguments)
        changes = np.abs(_changes(self.data, self.form, residuals)) / residuals.std(axis=0)
        close, near = ((changes < times * _TOLERANCES[:, None, None]).sum(axis=1) for times in (1, _WIDER))
        return bool((close > _FEWEST_TIES + near / np.sqrt(_WIDER)).any())

    @lazy
    def has_density(self) -> bool:
        """One that is wide enough, in every direction, to be estimated on a lattice."""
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


def _changes(data: Log, form: Form, residuals: Floats) -> Floats:
    """The differences between the residuals of some samples and those of their nearest neighbours."""
    points, some = in_unit_box(data.regressors, form.frame), spread_over(len(residuals), _PAIRS)
    nearest = KDTree(points).query(points[some], 2)[1]
    return residuals[some] - residuals[np.where(nearest[:, 0] == some, nearest[:, 1], nearest[:, 0])]


def _deterministic(data: Log, form: Form, residuals: Floats) -> Mask:
    domain = form.frame[: residuals.shape[1]]
    is_tiny = np.abs(residuals).max(axis=0) <= _NO_NOISE * np.ptp(domain, axis=1) + 1e-13 * np.abs(domain).max(axis=1)
    changes, some = _changes(data, form, residuals), spread_over(len(residuals), _PAIRS)
    return is_tiny | (np.mean(changes**2, axis=0) < 2 * _SMOOTH_RESIDUALS * np.mean(residuals[some] ** 2, axis=0))


def _with_limits(data: Log, form: Form, latent: Latent, copies: Collection[int]) -> Form:
    """One axis may stop at a limit, and take others with it. On a line, a corner across the axis does as well."""
    if len(form.frame) == 1:
        return form
    rows, knots = slice(None, None, -(-len(data.states) // _SAMPLES_FOR_LIMITS)), list(form.knots)
    for axis in (axis for axis in range(data.following.shape[1]) if axis not in (*copies, *form.angles)):
        knots += saturations(data.regressors[rows], data.following[rows, axis], axis, form, latent.limits_of(axis))
    return replace(form, knots=tuple(knots))


def _automatic(data: Log, form: Form, is_quiet: Mask) -> MeanChoice:
    """Once the deterministic axes are known, those and the others are each fitted in their own way."""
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
    """`mean` is "auto", "linear" or a regressor. The `deterministic` axes and the `copies` have no noise."""
    form, is_quiet = latent.form_for(data), np.isin(np.arange(data.states.shape[1]), [*deterministic, *copies])
    if isinstance(mean, str) and mean == "auto":
        return _automatic(data, _with_limits(data, form, latent, copies), is_quiet)
    curve = replace(form, angles=()).polynomial(1) if isinstance(mean, str) else regression.from_user(mean, seed)
    residuals = curve.held_out_residuals(data.regressors, data.following)
    return MeanChoice(data, form, curve, residuals, _deterministic(data, form, residuals) | is_quiet, is_optional=False)

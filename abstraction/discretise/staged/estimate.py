"""An estimated kernel with its sampling error, as a staged model can hold it. See docs/theory/staged.md."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import cycle

import numpy as np
from scipy.interpolate import BSpline, PPoly
from scipy.ndimage import gaussian_filter1d
from scipy.sparse import csr_array
from scipy.special import ndtri

from abstraction.discretise.abstraction import Bootstrap
from abstraction.discretise.errors import is_unreached, misfits
from abstraction.discretise.staged.form import StagedForm
from abstraction.estimation.confidence import END_OF_LOG, LATEST_FACTOR, simultaneous_band
from abstraction.estimation.smoothing import robust_scale
from abstraction.facts import Assumes, Assumption
from abstraction.imdp.partition import Partition, whole_of
from abstraction.kernel.estimated import KernelDensity, Residuals
from abstraction.kernel.gaussian import GaussianAxis
from abstraction.kernel.laws import Independent, IntervalEnclosure, Law, SmoothAxisLaw
from abstraction.kernel.mean import Interpolant, Mean
from abstraction.kernel.transition import Branch, Branches
from abstraction.runtime.arrays import Bounds, Floats, Ints, Mask
from abstraction.runtime.parallel import Workers
from abstraction.space.edges import nearest_turn
from abstraction.space.lattice import Lattice, subdivided

# The bandwidths that are tried, as shares of the noise's spread. Each is 0.7 of the last.
_BANDWIDTHS = 0.7 ** np.arange(1, 12)
# Lepski's rule compares an estimate with this many finer ones.
_RIVALS = 4
_BINS_PER_BANDWIDTH, _MOST_BINS = 3, 2**15
# A density that is smoothed by this share of a length changes over about that length.
_BANDWIDTH_PER_LENGTH = 0.35

_FALSE_FIND = 0.005  # Of the test for equal noise. It costs only width.
_FEWEST_RESAMPLES = 100
_BOXES_FOR_RADII = 400  # A wide cell may have far fewer samples inside than at its corners.
# The noise's band takes the part of the mean's error that all but this share of the cells have. There it costs less.
_COMMON_SHARE = 0.1


def _estimate(samples: Floats, mesh: Floats, bandwidth: float) -> Floats:
    """The kernel estimate on an even mesh. The samples are first shrunk by the variance that it adds."""
    step, centre = mesh[1] - mesh[0], samples.mean()
    places = (centre + math.sqrt(max(1 - bandwidth**2 / samples.var(), 0.25)) * (samples - centre) - mesh[0]) / step
    below, shares = np.divmod(places, 1)
    counts = sum(
        np.bincount(below.astype(np.int64) + at, own, len(mesh)) for at, own in enumerate((1 - shares, shares))
    )
    # Sharing a sample between two bins adds step^2 / 6, and the cubic spline through the values step^2 / 3.
    return gaussian_filter1d(counts / len(samples) / step, math.sqrt((bandwidth / step) ** 2 - 1 / 2), mode="constant")


def _band(density: Floats, count: int, bandwidth: float, spread: float, risk: float) -> Floats:
    """Half-widths that hold the sampling error of an estimate everywhere at once, by Rice's formula for crossings.

    They are those of a Poisson count, and so stay positive where there are few samples.
    """
    crossings = 1 + 6 * spread / bandwidth / math.sqrt(8) / math.pi
    quantile = max(math.sqrt(2 * math.log(2 * crossings / risk)), -ndtri(risk / 2))
    share = quantile**2 / (2 * math.sqrt(math.pi) * count * bandwidth)
    return share / 2 + np.sqrt(share * (density + share / 4))


@dataclass(frozen=True, eq=False)
class SmoothedAxis(SmoothAxisLaw):
    """The law whose density is the cubic spline with those `heights` on an even `mesh`.

    The true density is within the `band` of it.
    """

    mesh: Floats
    heights: Floats
    band: Floats
    length: float
    is_bounded = True

    @classmethod
    def of(cls, samples: Floats, latest: Floats, shift: float, risk: float) -> "SmoothedAxis | None":
        """The estimate from independent samples, for noise that may also be moved by up to `shift`.

        The band also reaches to the estimate from the `latest` samples of a log.
        None if no bandwidth shows a smooth density.
        """
        spread, count = float(robust_scale(samples[:, None])[0]), len(samples)
        for at in range(len(_BANDWIDTHS) - _RIVALS):
            widest, *finer = spread * _BANDWIDTHS[at : at + 1 + _RIVALS]
            step, margin = finer[-1] / 1.5, 5 * widest + shift
            if not np.ptp(samples) + 2 * margin < _MOST_BINS * step:
                return None
            mesh = np.arange(samples.min() - margin, samples.max() + margin, step)
            own, *others = (_estimate(samples, mesh, one) for one in (widest, *finer))
            pairs = zip(others, finer, strict=True)
            if all(
                (np.abs(own - other) <= _band(np.maximum(own, other), count, one, spread, risk)).all()
                for other, one in pairs
            ):
                break
        else:
            return None
        # The estimate is undersmoothed by one rung, and has the band of the next. That stands for its bias.
        mesh = np.arange(mesh[0], mesh[-1], finer[0] / _BINS_PER_BANDWIDTH)
        heights = _estimate(samples, mesh, finer[0])
        moved = [np.abs(np.interp(mesh + one, mesh, heights) - heights) for one in np.linspace(-shift, shift, 9)]
        change = LATEST_FACTOR * np.abs(_estimate(latest.clip(mesh[1], mesh[-2]), mesh, finer[0]) - heights)
        band = _band(heights, count, finer[1], spread, risk) + np.max(moved, axis=0) + change
        return cls(mesh, heights, band, min(spread, finer[0] / _BANDWIDTH_PER_LENGTH))

    @cached_property
    def _density(self) -> PPoly:
        step, heights = self.mesh[1] - self.mesh[0], np.pad(self.heights, 4)
        knots = self.mesh[0] + step * (np.arange(len(heights) + 4) - 6)
        pieces = PPoly.from_spline(BSpline(knots, heights / heights.sum() / step, 3))
        return PPoly(pieces.c[:, 3:-3], pieces.x[3:-3])

    def _within(self, offsets: Floats) -> Floats:
        return np.clip(offsets, *self._density.x[[0, -1]])

    def below(self, offsets: Floats) -> Floats:
        return self._density.antiderivative()(self._within(offsets))

    def reach(self, tail: float) -> tuple[float, float]:
        return float(self._density.x[0]), float(self._density.x[-1])

    def density_range(self, order: int, lows: Floats, highs: Floats) -> Bounds:
        function, lows, highs = self._density.derivative(order), self._within(lows), self._within(highs)
        turns = function.x if order == 2 else function.derivative().roots(extrapolate=False)
        turns = np.unique(turns[np.isfinite(turns)])
        values, first, last = function(turns), np.searchsorted(turns, lows), np.searchsorted(turns, highs)
        ends = function(lows), function(highs)
        least, most = np.minimum(*ends), np.maximum(*ends)
        for at in range(int((last - first).max())):
            own = np.where(first + at < last, values.take(first + at, mode="clip"), least)
            least, most = np.minimum(least, own), np.maximum(most, own)
        return least, most

    def band_below(self, offsets: Floats) -> Floats:
        return np.interp(offsets, self.mesh, (np.cumsum(self.band) - self.band / 2) * (self.mesh[1] - self.mesh[0]))


@dataclass(frozen=True, eq=False)
class _Widened(Mean):
    """A mean that may be off by a further `radius` in each cell."""

    mean: Mean
    radius: Floats

    def __call__(self, states: Floats) -> Floats:
        return self.mean(states)

    def enclosure(self, cells: Ints) -> IntervalEnclosure:
        low, high, _ = self.mean.enclosure(cells)
        return IntervalEnclosure(low - self.radius[cells], high + self.radius[cells])

    def interpolant(self, lattice: Lattice, means: int) -> Interpolant:
        found = self.mean.interpolant(lattice, means)
        return replace(
            found, remainder=self.radius[lattice.cell_of] + (0 if found.remainder is None else found.remainder)
        )


def _look_alike(samples: Sequence[Floats]) -> bool:
    """Whether Kolmogorov and Smirnov's test finds none of them to differ from the rest, along any axis."""
    from scipy.stats import ks_2samp

    others = (np.vstack([*samples[:at], *samples[at + 1 :]]) for at in range(len(samples)))
    chances = (ks_2samp(own, rest, method="asymp").pvalue for own, rest in zip(samples, others, strict=True))
    return all(one.min() > _FALSE_FIND / len(samples) / len(one) for one in chances)


def _radii(form: StagedForm, latest: Branches, confidence: float, workers: Workers) -> Floats:
    """How far the mean may be off, by its bootstrap, rival fits and the `latest` fit. Shape (steps, cells, axes)."""
    grid, resamples, periods = form.partition.grid, form.kernel.resamples, form.kernel.borders.edges.periods
    assert resamples
    parts = math.ceil((_BOXES_FOR_RADII / grid.size) ** (1 / len(grid.axes)))
    on = Lattice(grid, subdivided(grid, grid.edges, np.zeros(len(grid.axes)), parts) or grid, (1,) * len(grid.axes))
    lengths = np.max([law.lengths for law in form.laws], axis=0)
    central = np.array([own[0].mean(on.corner_points()) for own in form.kernel.branches])

    def deviations(branches: Branches) -> Floats:
        """In lengths of the noise. With none, the mean allows for its own error."""
        means = nearest_turn(np.array([own[0].mean(on.corner_points()) for own in branches]), central, periods)
        return (means - central) / np.where(lengths > 0, lengths, np.inf)

    numbers = range(1, max(_FEWEST_RESAMPLES, math.ceil(2 / (1 - confidence))) + 1)
    drawn = workers.compute(lambda at: deviations(resamples.draw(at)).ravel(), numbers, "Bootstrap")
    band = simultaneous_band(np.array(list(drawn)), confidence).reshape(central.shape)
    bias = np.abs([0 * central, *map(deviations, resamples.alternative_fits())]).max(axis=0)
    by_box = ((band + bias + LATEST_FACTOR * np.abs(deviations(latest))) * lengths)[:, on.corners_of].max(axis=2)
    return np.apply_along_axis(partial(on.by_cell, np.maximum), 1, by_box)


def _smoothed(residuals: Floats, latest: Floats, shifts: Floats, risk: float) -> Independent | None:
    axes = [
        SmoothedAxis.of(own, late, shift, risk / len(shifts)) if np.ptp(own) else GaussianAxis(0.0)
        for own, late, shift in zip(residuals.T, latest.T, shifts, strict=True)
    ]
    return Independent(tuple(filter(None, axes))) if all(axes) else None


def _residuals(laws: Sequence[Law]) -> list[Floats]:
    return [law.residuals for law in laws if isinstance(law, KernelDensity | Residuals)]


def _unreached_states(partition: Partition, bootstrap: Bootstrap) -> Mask:
    """The cells and exits in a region that the samples of some action did not reach."""
    every = csr_array(np.ones((len(bootstrap.samples), partition.known_states)))
    return is_unreached(partition, bootstrap, every).reshape(every.shape).max(axis=0) > 0


def with_sampling_error(
    form: StagedForm, bootstrap: Bootstrap, workers: Workers
) -> tuple[StagedForm, list[Assumption]] | None:
    """The form whose model holds the errors of an estimate, and what that assumes besides.

    None unless the noise has a smooth density, and independent axes.
    """
    kernel, resamples, grid = form.kernel, form.kernel.resamples, form.partition.grid
    samples = _residuals(form.laws)
    if resamples is None or len(samples) < len(form.laws) or not form.is_by_axis:
        return None
    risk = (1 - resamples.confidence) / 2  # For the mean, and as much for the noise.
    latest = resamples.draw(END_OF_LOG)
    radii, is_pooled = _radii(form, latest, 1 - risk, workers), len(samples) > 1 and _look_alike(samples)
    latest_laws = {own[0].laws[0]: late[0].laws for own, late in zip(form.branches, latest, strict=True) if own}
    at_end = [np.vstack(_residuals(latest_laws[law])) for law in form.laws]
    samples, at_end = ([np.vstack(own)] if is_pooled else own for own in (samples, at_end))
    shifts, pairs = np.quantile(radii, _COMMON_SHARE, axis=(0, 1)), zip(samples, at_end, strict=True)
    smoothed = list(filter(None, (_smoothed(*pair, shifts, risk / len(samples)) for pair in pairs)))
    if len(smoothed) < len(samples):
        return None
    laws = dict(zip(form.laws, cycle(smoothed)))
    branches = [
        [Branch(one.weight, _Widened(one.mean, (radius - shifts).clip(0)), [laws[one.laws[0]]]) for one in own]
        for own, radius in zip(form.branches, radii, strict=True)
    ]
    unseen = np.column_stack([resamples.contamination(step, grid.centres) for step in range(len(branches))])
    # A share of a step that leads anywhere cannot stand for a misfit, which may take all of a small probability.
    anywhere = np.where(misfits(form.partition, kernel) > 0, 1, unseen)
    unreached = _unreached_states(whole_of(form.partition), bootstrap)
    assumed = [Assumes.INDEPENDENT_RESIDUALS] * (len(grid.axes) > 1) + [Assumes.POOLED_RESIDUALS] * is_pooled
    widened = StagedForm(form.partition, replace(kernel, branches=branches), anywhere, unreached)
    return widened, list(map(Assumption, assumed))

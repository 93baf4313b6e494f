"""A smooth estimate of the noise along one axis, with a band that holds its density. See docs/theory/staged.md."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.interpolate import BSpline, PPoly
from scipy.ndimage import gaussian_filter1d
from scipy.special import ndtri

from abstraction.estimation.smoothing import robust_scale
from abstraction.kernel.laws import SmoothAxisLaw
from abstraction.runtime.arrays import Bounds, Floats

# The bandwidths that are tried, as shares of the noise's spread. Each is 0.7 of the last.
_BANDWIDTHS = 0.7 ** np.arange(1, 12)
# Lepski's rule compares an estimate with this many finer ones.
_RIVALS = 4
_BINS_PER_BANDWIDTH, _MOST_BINS = 3, 2**15
# A density that is smoothed by this share of a length changes over about that length.
_BANDWIDTH_PER_LENGTH = 0.35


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

        The band also reaches to the `latest` samples, which are the same as at the end of their log.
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
        trend = np.abs(_estimate(latest.clip(mesh[1], mesh[-2]), mesh, finer[0]) - heights)
        band = _band(heights, count, finer[1], spread, risk) + np.max(moved, axis=0) + trend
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

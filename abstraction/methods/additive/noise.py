"""The bins for the noise, as a pilot sample calls for them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from abstraction.estimation.confidence import LATEST_SHARE
from abstraction.estimation.smoothing import robust_scale
from abstraction.imdp.partition import Partition
from abstraction.kernel.mean import MeanTable
from abstraction.kernel.sampled import AdditiveComponent, Binning, Histogram, NoiseSample
from abstraction.runtime.arrays import Floats
from abstraction.space.edges import nearest_turn
from abstraction.space.grid import usual_widths

# A strategy loses about one over the pilot's size, and the margins the root of that of the rest. These balance the two.
_PILOT_SHARE, _PILOT_PER_ROOT, _MOST_IN_A_PILOT = 0.1, 40, 2**18
# By the number of axes with noise: the fewest bins to its scale, and the most halvings of a cell.
_BINS_PER_SCALE, _MOST_HALVINGS = {1: 256, 2: 12, 3: 4}, {1: 12, 2: 8}
# Where the noise is wider than this part of the domain, the table is small and can be finer.
_SCALES_IN_A_RANGE = 6
_MOST_TO_ALIGN = 10_000
# For all noises together. The strips then take about 30 MB.
_MOST_BINS, _MOST_STRIPS = 2**18, 2**23
# The limits lie this many times as far out as the pilot's draws, but no further than the greater of those below.
_BEYOND_THE_PILOT, _FURTHEST_IN_RANGES, _FURTHEST_IN_SCALES = 1.2, 3, 10
# Of a strip. The noise is moved by it, and the mean back, so that no round value of the noise lies on a strip's edge.
_SHIFT_IN_STRIPS = (3 - math.sqrt(5)) / 2
# A mean's remainder is small beside the sampling error at this many scales of the noise, over the root of the draws.
_SMALL_SLACK, _QUIET_SCALE = 0.3, 0.25


def pilot_size(samples: int) -> int:
    return math.ceil(min(samples * _PILOT_SHARE, _PILOT_PER_ROOT * math.sqrt(samples), _MOST_IN_A_PILOT))


@dataclass(frozen=True, eq=False)
class Pilot:
    """Draws of one noise, around 0, with NaN for one that is not known. Its `limits` have shape (2, axes)."""

    draws: Floats
    scales: Floats
    limits: Floats

    @classmethod
    def of(cls, draws: Floats, blur: Floats, partition: Partition) -> "Pilot":
        known = np.vstack([draws[~np.isnan(draws[:, 0])], np.zeros(len(blur))])
        scales = robust_scale(known) * (np.abs(known).max(axis=0) > blur)
        ranges = np.ptp(partition.borders.extent, axis=1)
        furthest = np.maximum(_FURTHEST_IN_RANGES * ranges, _FURTHEST_IN_SCALES * scales)
        furthest = np.where(partition.borders.edges.periods > 0, partition.borders.edges.periods / 2, furthest)
        limits = _BEYOND_THE_PILOT * np.array([known.min(axis=0) - scales / 2, known.max(axis=0) + scales / 2])
        return cls(draws, scales, limits.clip(-furthest, furthest) * (scales > 0))

    def tolerances(self, partition: Partition, samples: int) -> Floats:
        """The remainder of a mean that is small beside the sampling error, along each axis."""
        scales = np.where(self.scales > 0, self.scales, _QUIET_SCALE * usual_widths(partition.grid))
        return _SMALL_SLACK * scales / math.sqrt(samples)


def centred(draws: Floats, centre: Floats, partition: Partition) -> Floats:
    return nearest_turn(draws - centre, np.zeros(1), partition.borders.edges.periods)


def _range_of(means: Sequence[MeanTable]) -> Floats:
    ranges = np.array([mean.range for mean in means])
    return np.array([ranges[:, 0].min(axis=0), ranges[:, 1].max(axis=0)])


def needless_beyond(means: Sequence[MeanTable], partition: Partition) -> Floats:
    """The range of noise, shape (2, axes), beyond which a step from any of those means lands in the same state."""
    borders = partition.borders
    ends = borders.extent.T - _range_of(means)[::-1] + 1e-6 * np.outer([-1, 1], np.ptp(borders.extent, axis=1))
    return np.where(borders.edges.periods > 0, [[-np.inf], [np.inf]], ends)


@dataclass(frozen=True, eq=False)
class Plan:
    """The binning of one noise. `shift` is added to its draws before they are binned.

    Along an axis where the pilot has no noise, a draw beyond the `round_off` counts as not known.
    """

    binning: Binning
    shift: Floats
    pilot: Pilot
    round_off: Floats

    def added(self, draws: Floats, to: Histogram) -> Histogram:
        if not self.pilot.scales.all():
            draws = np.where((self.pilot.scales == 0) & (np.abs(draws) > self.round_off), np.nan, draws)
        return self.binning.added(draws + self.shift, to)

    def noise(self, histogram: Histogram, record: Floats | None = None) -> NoiseSample:
        """The sample with that histogram. Draws that were recorded also give one of their latest stretch."""
        rough = replace(self.binning, parts=1)
        pilot = rough.added(self.pilot.draws + self.shift, rough.empty(len(self.pilot.draws)))
        rows = None if record is None else record[-math.ceil(LATEST_SHARE * len(record)) :]
        latest = None if rows is None else replace(self, binning=rough).added(rows, rough.empty(len(rows)))
        return NoiseSample(histogram, pilot, self.pilot.scales, self.binning.limits, latest)

    def shifted(self, mode: AdditiveComponent) -> AdditiveComponent:
        return mode._replace(mean=mode.mean.plus(-self.shift), resets=mode.mean.resets(self.pilot.scales == 0))


def _limits(pilot: Pilot, means: Sequence[MeanTable], partition: Partition) -> Floats:
    low, high = 1.01 * needless_beyond(means, partition)
    return np.array([np.maximum(pilot.limits[0], np.minimum(low, 0)), np.minimum(pilot.limits[1], np.maximum(high, 0))])


def _aligned(edges: Floats, ends: Floats, cell: float, narrowest: float) -> float:
    """A width whose multiples from the low end meet all those edges, where values jump. The cell's if none will do."""
    places = (np.append(edges, ends) - ends[0])[:, None]
    widths = np.append(cell, np.ptp(ends) / np.arange(1, min(np.ptp(ends) / narrowest, _MOST_TO_ALIGN)))
    return widths[np.argmax((np.abs(places / widths - np.round(places / widths)) < 1e-11).all(axis=0))]


def plans(
    pilots: Sequence[Pilot], means: Sequence[Sequence[MeanTable]], round_off: Floats, samples: int, partition: Partition
) -> list[Plan]:
    """A plan for each noise, given its means. All get the same bins, on the regions' edges if they can."""
    cells, scales = usual_widths(partition.grid), np.array([pilot.scales for pilot in pilots])
    is_noisy = scales.any(axis=0) if scales.any() else np.arange(len(cells)) == 0  # Rare noise may not have shown.
    axes, ranges = int(is_noisy.sum()), np.ptp(partition.grid.domain, axis=1)
    scale = np.where(scales.any(axis=0), np.where(scales > 0, scales, np.inf).min(axis=0), cells)
    widest = np.minimum(scale, ranges / _SCALES_IN_A_RANGE) / _BINS_PER_SCALE.get(axes, 2)
    widest = np.clip(widest, cells / 2 ** _MOST_HALVINGS.get(axes, 4), cells)
    units = np.array(list(map(_aligned, partition.region_edges, partition.grid.domain, cells, widest / 2)))
    limits = [_limits(*pair, partition) for pair in zip(pilots, means, strict=True)]
    # A place on a table is rounded too.
    size = np.abs(partition.borders.extent).max(axis=1) + 4 * np.abs(limits).max(axis=(0, 1)) + 2 * ranges
    blur = round_off + is_noisy * (1e-9 * cells + 512 * np.spacing(size))
    step = units / 2 ** np.ceil(np.log2(units / widest) - 1e-9).clip(0) * is_noisy
    while (is_thin := is_noisy & (step < 24 * blur)).any():
        step[is_thin] *= 2

    def bins() -> Floats:
        return np.ptp(limits, axis=1)[:, is_noisy] / step[is_noisy] + 4

    while bins().prod(axis=1).sum() > _MOST_BINS and bins().max() > 6:
        step[np.flatnonzero(is_noisy)[bins().max(axis=0).argmax()]] *= 2
    # Thinner strips would gain little beside the sampling error, or lose more draws to the blur.
    thinnest = np.maximum(3 * np.sqrt(blur * scale), 24 * blur)[is_noisy]
    parts = min((step / scale).max() * 2 * math.sqrt(samples), (step[is_noisy] / thinnest).min())
    parts = max(int(min(parts, _MOST_STRIPS / axes / bins().prod(axis=1).sum())), 1)
    shift = _SHIFT_IN_STRIPS * step / parts
    margin = np.outer([-1, 1], blur)
    binnings = (Binning(step=step, limits=ends + shift + margin, parts=parts, blur=blur) for ends in limits)
    return [Plan(binning, shift, pilot, round_off) for binning, pilot in zip(binnings, pilots, strict=True)]

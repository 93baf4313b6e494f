"""Whether the samples can carry an estimate, as a whole and near each cell, and their resamples."""

import math
from collections.abc import Collection

import numpy as np
from scipy.spatial import KDTree

from abstraction.estimation.ties import Ties
from abstraction.logs.log import Log
from abstraction.methods.request import Options
from abstraction.runtime.arrays import Floats, Ints, Mask, spread_over
from abstraction.runtime.calls import stream
from abstraction.runtime.errors import InputError, NoDensity
from abstraction.space.grid import Grid

# A false alarm only costs width, so each test of a fit may raise one this often.
FALSE_ALARM = 0.005
# Five folds of fewer samples leave too few held out to choose a fit.
FEWEST_SAMPLES = 30
# With fewer samples within a bandwidth, a fit only extrapolates.
_FEWEST_NEIGHBOURS = 5
# A reading that repeats more often than this is coarser than the step.
_MOST_UNCHANGED_SHARE = 0.8
# A box of this half-width has the Gaussian kernel's effective count, sqrt(pi). A count needs no more samples than that.
_BANDWIDTHS_AROUND, _MOST_COUNTED = 1.75, 50_000

# Beside a larger model, each resample takes long enough that only twice the fewest are drawn.
_MOST_ENTRIES_OF_A_SMALL_MODEL = 1_000_000
# As a share of the samples. A smaller one could not carry the fit.
_SMALLEST_RESAMPLE = 0.25


def require_usable(
    grid: Grid, data: Log, action: str | None, takes_atoms: bool, deterministic: Collection[int]
) -> None:
    """Raises unless the samples are enough, and have a density along each axis that is not `deterministic`."""
    which = "" if action is None else f" for action {action!r}"
    if len(data.states) < FEWEST_SAMPLES:
        raise InputError(
            f"There are {len(data.states)} transitions{which} in the domain, and npe needs {FEWEST_SAMPLES}."
        )
    for number in (number for number in range(len(grid.axes)) if number not in deterministic):
        axis, before, after = grid.axes[number], data.states[:, number], data.following[:, number]
        if np.ptp(before) == 0 or np.ptp(after) == 0:
            raise NoDensity(f"{axis!r} is constant{which}, so it has no density. Take that axis out of the state.")
        free = ~np.isin(after, Ties.of(after).atoms if takes_atoms else [])
        if free.sum() < FEWEST_SAMPLES:
            free[:] = True
        values, counts = np.unique(after[free], return_counts=True)
        is_one_value = counts.max() > free.sum() / 2
        if is_one_value or (after == before)[free].mean() > _MOST_UNCHANGED_SHARE:
            how = f"equal {values[np.argmax(counts)]:g}" if is_one_value else "equal the value before"
            raise NoDensity(
                f"Most next values of {axis!r}{which} {how}, so there is no density to estimate. "
                "If the readings are coarse, log more digits or take longer steps."
            )


class Neighbours:
    """A search for samples near a point: within a bandwidth, or the `least` reach if that is more, plus a `slack`."""

    def __init__(self, samples: Floats, least: Floats, slack: Floats) -> None:
        scott = len(samples) ** (-1 / (samples.shape[1] + 4)) * samples.std(axis=0)
        self._origin, self._reach = samples[0], np.maximum(scott, least) + slack
        self._reach += 1e-9 * np.abs(samples).max(axis=0) + 1e-300
        self._tree = KDTree((samples - self._origin) / self._reach)

    @classmethod
    def for_cells(cls, grid: Grid, samples: Floats, steps: Floats) -> "Neighbours":
        """A search that reaches at least half a step of the rounding, and from all of a cell."""
        halves, inputs = [np.median(np.diff(edges)) / 2 for edges in grid.edges], (0, samples.shape[1] - len(steps))
        return cls(samples, np.pad(steps / 2, inputs), np.pad(halves, inputs))

    def are_too_few(self, points: Floats) -> Mask:
        """Whether each point has so few samples near it that a fit only extrapolates."""
        scaled = (points - self._origin) / self._reach
        return np.isinf(self._tree.query(scaled, [_FEWEST_NEIGHBOURS], p=np.inf, distance_upper_bound=1)[0][:, 0])


def with_some_data(without_data: Mask) -> Mask:
    if without_data.all():
        raise InputError("No cell has enough samples near it. Use more samples, or a domain that fits the data.")
    return without_data


def unseen_chance(grid: Grid, states: Floats, bandwidths: Floats) -> Floats:
    """For each cell, the probability 3 / n that an event may have if none of its n nearby samples shows it."""
    near = np.full(grid.size, float(len(states)))
    if np.isfinite(bandwidths).any():
        reach = _BANDWIDTHS_AROUND * bandwidths + [np.median(np.diff(edges)) / 2 for edges in grid.edges]
        counted = states[spread_over(len(states), _MOST_COUNTED)]
        counts = KDTree(counted / reach).query_ball_point(grid.centres / reach, 1, p=np.inf, return_length=True)
        near *= np.maximum(counts, 1) / len(counted)
    return 3 / np.maximum(near, 3)


def centred_like(resample: Floats, whole: Floats) -> Floats:
    """A resample's residuals, moved to the mean of the `whole`. A refitted mean has taken up their offset."""
    return resample - resample.mean(axis=0) + whole.mean(axis=0)


def resample(data: Log, rng: np.random.Generator) -> Ints:
    """Rows drawn with replacement: singly, or in circular blocks where they follow each other."""
    count = len(data.states)
    length = round(count ** (1 / 3)) if data.continues.mean() > 0.1 else 1
    return ((rng.integers(count, size=(-(-count // length), 1)) + np.arange(length)) % count).ravel()[:count]


def resampled_rows(data: Log, seen: float, seed: int, number: int, which: int) -> Ints:
    """The rows of one resample of one log. Up to number 0 they are the data itself.

    Values that were filled in beyond a limit only repeat the fit, so a resample is smaller by their share.
    """
    if number <= 0:
        return np.arange(len(data.states))
    rows = resample(data, stream(seed, "bootstrap", number, which))
    return rows[: math.ceil(len(rows) * max(seen, _SMALLEST_RESAMPLE))]


def resample_count(options: Options, table_size: int | None, entries: int | None) -> int:
    """How many resamples to draw beside tables and a model of those sizes. None is a size too large to tell."""
    is_small = (
        table_size is not None and entries is not None and entries + table_size // 2 < _MOST_ENTRIES_OF_A_SMALL_MODEL
    )
    fewest = max(math.ceil(options.confidence / (1 - options.confidence) - 1e-9), 10)
    if options.bootstrap and options.bootstrap < fewest:
        raise InputError(f"A confidence of {options.confidence:g} needs abstraction.bootstrap of at least {fewest}.")
    return max(2 * fewest, 100 * is_small) if options.bootstrap is None else options.bootstrap

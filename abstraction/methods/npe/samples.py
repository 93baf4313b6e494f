"""Whether samples can carry an estimate, their resamples, and the *latent* scale on which tied ones have a density."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree
from scipy.special import gammaincinv

from abstraction.estimation.confidence import END_OF_LOG
from abstraction.estimation.knots import ATOM_RADIUS, Atom
from abstraction.estimation.regression import Form
from abstraction.estimation.ties import Ties, rare_atoms, spread_out, uncensored
from abstraction.facts import Assumes, Assumption
from abstraction.logs.latest import is_latest
from abstraction.logs.log import Log
from abstraction.methods.request import Options
from abstraction.runtime.arrays import Floats, Ints, Mask, spread_over
from abstraction.runtime.calls import stream
from abstraction.runtime.errors import InputError, NoDensity
from abstraction.runtime.files import JsonObject
from abstraction.space.borders import Borders
from abstraction.space.edges import Warp, nearest_turn
from abstraction.space.grid import Grid

# Rounding to less than this share of the noise moves no probability by more than about 0.004.
_FINEST_STEP = 0.02
# An atom among the readings is spread over this many deviations, so that it makes no spike in the density.
_ATOM_WIDTHS = 3.0
# Shrinking takes at most this share off the residuals' variance, so rounding that adds more cannot be undone.
_MOST_EXCESS_SHARE = 0.75
# Fewer steps from an atom could not fit a term of its own.
_FEWEST_ON_AN_ATOM = 5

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


def _rare_chance(is_rare: Mask) -> float:
    """Poisson's upper bound at 95%, less the 3 / n that is allowed for an event that never showed."""
    return max(float(gammaincinv(is_rare.sum() + 1, 0.95)) - 3, 0) / len(is_rare)


@dataclass(frozen=True)
class Latent:
    """The ties of each axis: its `atoms`, the `steps` that it is rounded to, and the `variances` of that rounding.

    `seen` has, for each action, the share of its samples that no limit stopped. `rare` has a bound on the probability
    of its atoms that are too rare to fit.
    """

    borders: Borders
    atoms: Sequence[Floats]
    steps: Floats
    variances: Floats
    seen: Sequence[float]
    rare: Sequence[float]

    def form_for(self, data: Log) -> Form:
        """The form of a mean, with a knot for each atom that enough of these steps start from, and enough do not."""
        frame, knots = self.borders.domain, []
        if data.inputs is not None:
            ends = np.column_stack([data.inputs.min(axis=0), data.inputs.max(axis=0)])
            frame = np.vstack([frame, ends + np.outer(np.ptp(ends, axis=1) == 0, [-1, 1])])
        for axis, atoms in enumerate(self.atoms):
            counts = (data.states[:, axis, None] == atoms).sum(axis=0)
            used = atoms[(counts >= _FEWEST_ON_AN_ATOM) & (counts.sum() <= len(data.states) - _FEWEST_ON_AN_ATOM)]
            knots += [Atom.at(frame, axis, atom) for atom in used]
        return Form(frame, tuple(np.flatnonzero(self.borders.edges.periods).tolist()), tuple(knots))

    def limits_of(self, axis: int) -> Floats:
        """The two latent values beyond which all stand for an atom. An end without one is infinite."""
        warp = self.borders.warps.get(axis)
        if warp is None:
            return np.array([-np.inf, np.inf])
        return np.where(
            np.isinf([warp.lowest[0], warp.highest[-1]]), [warp.highest[0], warp.lowest[-1]], [-np.inf, np.inf]
        )

    def excess(self, residuals: Floats, following: Floats, hidden: float) -> Floats:
        """The variance that rounding adds to the residuals.

        Spreading a reading out, and rounding the estimate again, each add that of the rounding. A state that lies
        wholly `hidden` behind its reading adds it twice more, as far as the next state depends on it.
        """
        explained = (1 - residuals.var(axis=0) / (following.var(axis=0) + 1e-300)).clip(0)
        return 2 * self.variances * (1 + hidden * explained)

    def is_too_rounded(self, residuals: Floats, data: Log, deterministic: Mask) -> bool:
        """Whether rounding is most of the noise, or on an axis without noise, most of the step."""
        variances = np.where(deterministic, (data.following - data.states).var(axis=0), residuals.var(axis=0))
        return bool(
            (self.excess(residuals, data.following, 1) > _MOST_EXCESS_SHARE * variances)[~_is_exact(data)].any()
        )

    @property
    def zones(self) -> list[Floats]:
        """Boxes whose edges give each atom a box of its own on a lattice, and keep its neighbours' corners off it."""
        domain, zones = self.borders.domain, []
        for axis, atoms in enumerate(self.atoms):
            for atom, radius in ((atom, k * ATOM_RADIUS * np.ptp(domain[axis])) for atom in atoms for k in (1, 2)):
                zones.append(domain.copy())
                zones[-1][axis] = atom - radius, atom + radius
        return zones

    def describe(self, axes: Sequence[str]) -> JsonObject:
        by_axis = zip(axes, self.atoms, self.steps.tolist(), strict=True)
        return {axis: {"atoms": atoms.tolist(), "step": step} for axis, atoms, step in by_axis if len(atoms) or step}

    def assumptions(self, axes: Sequence[str]) -> list[Assumption]:
        assumptions = []
        for axis, atoms, step in zip(axes, self.atoms, self.steps, strict=True):
            if len(atoms):
                values = " and ".join(f"{atom:g}" for atom in atoms)
                assumptions.append(Assumption(Assumes.ATOMS, axis, values))
            if step:
                assumptions.append(Assumption(Assumes.ROUNDED_READINGS, axis, step))
        return assumptions


def _noise_sizes(logs: Sequence[Log]) -> Floats:
    """The rough size of the noise on each axis: what a linear mean leaves unexplained."""
    squares = []
    for data in logs:
        features = np.column_stack([np.ones(len(data.states)), data.regressors - data.regressors.mean(axis=0)])
        squares.append((data.following - features @ np.linalg.lstsq(features, data.following)[0]).var(axis=0))
    return np.sqrt(np.mean(squares, axis=0))


def _untied(column: Floats, ties: Ties, noise: float, rng: np.random.Generator) -> tuple[Floats, Ints, Warp]:
    """Latent values, and -1 or 1 where one is known only to lie below or above that.

    An atom at the end of the readings stands for all that lies beyond. One among them stands for a stretch.
    """
    widths = {atom: _ATOM_WIDTHS * noise * (column.min() < atom < column.max()) for atom in ties.atoms.tolist()}
    values, warp = spread_out(column, ties.step, widths, rng)
    sides, lowest, highest = np.zeros(len(column), dtype=np.int8), warp.lowest.copy(), warp.highest.copy()
    if column.min() in widths:
        rows = column == column.min()
        values[rows], sides[rows], lowest[0] = highest[0], -1, -np.inf
    if column.max() in widths:
        rows = column == column.max()
        values[rows], sides[rows], highest[-1] = lowest[-1], 1, np.inf
    return values, sides, replace(warp, lowest=lowest, highest=highest)


def _ties(column: Floats, ends: Floats, stops: Mask, noise: float) -> Ties:
    """The ties that matter. An end that clips is an atom, however seldom it was hit."""
    ties = Ties.of(column)
    atoms = np.union1d(ties.atoms, ends[stops & np.isin(ends, column)])
    return Ties(atoms[(ends[0] <= atoms) & (atoms <= ends[1])], ties.step * (ties.step > _FINEST_STEP * noise))


def _is_exact(data: Log) -> Mask:
    """The axes that are reset, or that rest, in every transition."""
    return (np.ptp(data.following, axis=0) == 0) | (data.following == data.states).all(axis=0)


def to_latent(logs: Sequence[Log], borders: Borders, copies: Collection[int], seed: int) -> tuple[list[Log], Latent]:
    """Each log with latent next states. An angle takes the short way round, and an axis with no ties stays as it is."""
    edges, rng = borders.edges, stream(seed, "ties")
    angles = np.concatenate([data.following for data in logs])
    logs = [replace(data, following=nearest_turn(data.following, data.states, edges.periods)) for data in logs]
    readings, noise = np.concatenate([data.following for data in logs]), _noise_sizes(logs)
    values, sides, warps = readings.copy(), np.zeros(readings.shape, dtype=np.int8), {}
    atoms, (steps, variances) = [np.empty(0)] * len(noise), np.zeros((2, len(noise)))
    is_rare = np.zeros(len(readings), dtype=bool)
    is_exact = np.repeat(list(map(_is_exact, logs)), [len(data.states) for data in logs], axis=0)
    for axis, column in enumerate(readings.T):
        # What one mode does exactly is no tie of the others.
        is_free = ~is_exact[:, axis] | is_exact[:, axis].all()
        if axis in copies:
            continue
        if edges.periods[axis]:
            is_rare |= np.isin(angles[:, axis], rare_atoms(angles[:, axis], Ties(np.empty(0), 0.0)))
            continue
        ties = _ties(column[is_free], edges.domain[axis], edges.stops[axis], noise[axis])
        atoms[axis], steps[axis] = ties.atoms, ties.step
        is_rare |= is_free & np.isin(column, rare_atoms(column[is_free], ties))
        if ties.step or len(ties.atoms):
            values[:, axis], sides[:, axis], warps[axis] = _untied(column, ties, noise[axis], rng)
        if ties.step:
            variances[axis] = np.mean((values[:, axis] - column)[~np.isin(column, ties.atoms)] ** 2)
    splits, completed = np.cumsum([len(data.states) for data in logs])[:-1], []
    seen = [float(np.mean(~own.any(axis=1))) for own in np.split(sides, splits)]
    rare = list(map(_rare_chance, np.split(is_rare, splits)))
    latent = Latent(replace(borders, warps=warps), atoms, steps, variances, seen, rare)
    for data, own, censored in zip(logs, np.split(values, splits), np.split(sides, splits), strict=True):
        form = latent.form_for(data)
        columns = [uncensored(data.regressors, *pair, form, rng) for pair in zip(own.T, censored.T, strict=True)]
        completed.append(replace(data, following=np.column_stack(columns)))
    return completed, latent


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
    """The rows of one resample of one log. Number 0 is the data itself, and `END_OF_LOG` its latest stretch.

    Values that were filled in beyond a limit only repeat the fit, so a resample is smaller by their share.
    """
    if number == END_OF_LOG:
        return np.flatnonzero(is_latest(data))
    if not number:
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

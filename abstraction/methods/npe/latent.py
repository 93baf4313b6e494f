"""Samples with ties, moved to a *latent* scale on which they have a density. The grid's edges move with them."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import gammaincinv

from abstraction.estimation.knots import ATOM_RADIUS, Atom
from abstraction.estimation.regression import Form
from abstraction.estimation.saturation import uncensored
from abstraction.estimation.ties import Ties, rare_atoms, spread_out
from abstraction.facts import Assumes, Assumption
from abstraction.logs.log import Log
from abstraction.runtime.arrays import Floats, Ints, Mask
from abstraction.runtime.calls import stream
from abstraction.runtime.files import JsonObject
from abstraction.space.borders import Borders
from abstraction.space.edges import Warp, nearest_turn

# Rounding to less than this share of the noise moves no probability by more than about 0.004.
_FINEST_STEP = 0.02
# An atom among the readings is spread over this many deviations, so that it makes no spike in the density.
_ATOM_WIDTHS = 3.0
# Shrinking takes at most this share off the residuals' variance, so rounding that adds more cannot be undone.
_MOST_EXCESS_SHARE = 0.75
# Fewer steps from an atom could not fit a term of its own.
_FEWEST_ON_AN_ATOM = 5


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

"""Samples with ties, moved to a *latent* scale on which they have a density. The grid's edges move with them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from abstraction.borders import Borders
from abstraction.estimation.censoring import uncensored
from abstraction.estimation.knots import ATOM_RADIUS, Atom
from abstraction.estimation.ties import Ties, spread_out
from abstraction.runtime.arrays import Floats, Ints
from abstraction.runtime.files import JsonObject
from abstraction.sources.logs.log import Log
from abstraction.sources.simulator import stream
from abstraction.warp import Warp

# Rounding to less than this share of the noise moves no probability by more than about 0.004.
_FINEST_STEP = 0.02
_ATOM_WIDTHS = 3.0
_FEWEST_ON_AN_ATOM = 5


@dataclass(frozen=True)
class Latent:
    """For each axis: its `atoms`, the `steps` that it is rounded to, and the `variances` of that rounding.

    `seen` has, for each action, the share of its samples that no limit stopped.
    """

    borders: Borders
    atoms: Sequence[Floats]
    steps: Floats
    variances: Floats
    seen: Sequence[float]

    @classmethod
    def none(cls, borders: Borders, actions: int) -> "Latent":
        axes = len(borders.domain)
        return cls(borders, [np.empty(0)] * axes, np.zeros(axes), np.zeros(axes), [1.0] * actions)

    def knots_for(self, states: Floats) -> list[Atom]:
        """The atoms that enough of these steps start from, and enough do not."""
        knots = []
        for axis, atoms in enumerate(self.atoms):
            counts = (states[:, axis, None] == atoms).sum(axis=0)
            used = atoms[(counts >= _FEWEST_ON_AN_ATOM) & (counts.sum() <= len(states) - _FEWEST_ON_AN_ATOM)]
            knots += [Atom.at(self.borders.domain, axis, atom) for atom in used]
        return knots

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
        found = zip(axes, self.atoms, self.steps.tolist(), strict=True)
        return {axis: {"atoms": atoms.tolist(), "step": step} for axis, atoms, step in found if len(atoms) or step}

    def assumptions(self, axes: Sequence[str]) -> list[str]:
        sentences = []
        for axis, atoms, step in zip(axes, self.atoms, self.steps, strict=True):
            if len(atoms):
                values = " and ".join(f"{atom:g}" for atom in atoms)
                sentences.append(f"{axis} is exactly {values} with a chance of its own, as the samples show.")
            if step:
                sentences.append(f"Readings of {axis} are rounded to {step:.3g}, or many are. Regions go by readings.")
        return sentences


def _noise_sizes(logs: Sequence[Log]) -> Floats:
    """Roughly: what a linear mean leaves unexplained."""
    squares = []
    for data in logs:
        features = np.column_stack([np.ones(len(data.states)), data.states - data.states.mean(axis=0)])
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


def to_latent(logs: Sequence[Log], borders: Borders, seed: int) -> tuple[list[Log], Latent]:
    """Each action's samples with latent next states. Samples with no ties stay as they are."""
    readings, noise = np.concatenate([data.following for data in logs]), _noise_sizes(logs)
    values, sides, rng = readings.copy(), np.zeros(readings.shape, dtype=np.int8), stream(seed, "ties")
    atoms, (steps, variances), warps = [], np.zeros((2, len(noise))), {}
    for axis, (column, (low, high)) in enumerate(zip(readings.T, borders.domain, strict=True)):
        found = Ties.of(column)
        steps[axis] = found.step * (found.step > _FINEST_STEP * noise[axis])
        atoms.append(found.atoms[(low <= found.atoms) & (found.atoms <= high)])
        if steps[axis] or len(atoms[axis]):
            values[:, axis], sides[:, axis], warps[axis] = _untied(
                column, Ties(atoms[axis], steps[axis]), noise[axis], rng
            )
            variances[axis] = np.mean((values[:, axis] - column)[~np.isin(column, atoms[axis])] ** 2) * (
                steps[axis] > 0
            )
    splits, completed = np.cumsum([len(data.states) for data in logs])[:-1], []
    seen = [float(np.mean(~own.any(axis=1))) for own in np.split(sides, splits)]
    latent = Latent(replace(borders, warps=warps), atoms, steps, variances, seen)
    for data, own, own_sides in zip(logs, np.split(values, splits), np.split(sides, splits), strict=True):
        following = uncensored(data.states, own, own_sides, borders.domain, latent.knots_for(data.states), rng)
        completed.append(replace(data, following=following))
    return completed, latent

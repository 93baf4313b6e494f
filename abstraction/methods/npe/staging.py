"""An estimate as a staged model needs it. That takes residuals whose law is the same at every state."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from abstraction.borders import Borders
from abstraction.estimation.bandwidths import robust_scale
from abstraction.estimation.misfit import look_independent
from abstraction.grid import Grid
from abstraction.methods.npe.recipe import Recipe
from abstraction.methods.npe.residual import ResidualEstimate
from abstraction.methods.npe.unsmoothed.noise import SampledLaw
from abstraction.methods.npe.unsmoothed.rows import Counts, counted_rows
from abstraction.methods.npe.unsmoothed.steering import Steering
from abstraction.runtime.arrays import Bounds, Floats, Ints, Mask
from abstraction.staged.dynamics import Branch, Dynamics
from abstraction.staged.laws import AxisLaw, GaussianAxis, JointLaw, Law, TabulatedAxis

_DEPENDS = "the noise was found to change with the state, and stages need one law for all cells"
_FALSE_FIND = 0.005
_BINS_PER_LENGTH, _MOST_BINS = 8, 4096


def _joint(grid: Grid, borders: Borders, counts: Counts) -> JointLaw:
    span = np.array([edges[[0, -1]] for edges in counts.edges]).T
    return JointLaw(partial(counted_rows, grid, borders, [(1.0, counts)], span), span)


def _of_table(recipe: Recipe, estimate: ResidualEstimate, risk: float) -> Law:
    bins, axes = estimate.table.residuals, range(len(recipe.grid.axes))
    counts = Counts([bins.nodes(axis) for axis in axes], estimate.table.cumulative[0].reshape(bins.shape))
    # A table may lack residuals that leave the domain from anywhere, and along which axis is not known.
    if counts.below.flat[-1] < 1 - 1e-9 or not look_independent(recipe.residuals, risk):
        return _joint(recipe.grid, estimate.borders, counts)
    margins = (counts.below[tuple(slice(None) if other == axis else -1 for other in axes)] for axis in axes)
    cumulative = (np.maximum.accumulate(margin / margin[-1]).clip(0, 1) for margin in margins)
    return tuple(map(TabulatedAxis, counts.edges, cumulative, recipe.noise_lengths.tolist()))


def of_densities(fitted: Sequence[tuple[Recipe, ResidualEstimate]], blank: Mask) -> Dynamics | str:
    if any(recipe.depends_on_state for recipe, _ in fitted):
        return _DEPENDS
    branches = [
        [Branch(1.0, estimate.hull, _of_table(recipe, estimate, _FALSE_FIND / len(fitted)))]
        for recipe, estimate in fitted
    ]
    return Dynamics(fitted[0][1].grid, fitted[0][1].borders, branches, blank)


def _histogram(residuals: Floats) -> AxisLaw:
    if not np.ptp(residuals):
        return GaussianAxis(0.0)
    length = max(float(robust_scale(residuals[:, None])[0]), np.ptp(residuals) * _BINS_PER_LENGTH / _MOST_BINS)
    counts, edges = np.histogram(residuals, int(np.ptp(residuals) / length * _BINS_PER_LENGTH) + 1)
    return TabulatedAxis(edges, np.append(0, np.cumsum(counts)) / len(residuals), length)


def _of_samples(grid: Grid, borders: Borders, law: SampledLaw, risk: float) -> Law:
    if look_independent(law.residuals[:, np.ptp(law.span, axis=0) > 0], risk):
        return tuple(map(_histogram, law.residuals.T))
    return _joint(grid, borders, Counts.of(law))


def _part(hulls: Bounds, cells: Ints) -> Bounds:
    return hulls[0][cells], hulls[1][cells]


def of_residuals(
    grid: Grid, borders: Borders, steerings: Sequence[Steering], hulls: Sequence[Bounds], blank: Mask
) -> Dynamics | str:
    noises = {id(steering.plant): steering.plant.noise.laws for steering in steerings}
    if any(len(own) > 1 for own in noises.values()):
        return _DEPENDS
    laws = {key: _of_samples(grid, borders, own[0], _FALSE_FIND / len(noises)) for key, own in noises.items()}
    branches = [
        [Branch(1.0, partial(_part, own), laws[id(one.plant)])] for one, own in zip(steerings, hulls, strict=True)
    ]
    return Dynamics(grid, borders, branches, blank)

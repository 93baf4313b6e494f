"""Lipschitz bounds as a study states them and as the methods use them, and the grid that follows from one.

Over T steps the system and its abstraction differ by at most T * V * sum_j L_j w_j / 2, where V is the volume of
the domain and w_j the widths of a cell.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from abstraction.facts import Guarantee
from abstraction.runtime.arrays import Floats, Ints
from abstraction.runtime.errors import InputError
from abstraction.runtime.limits import BUILD_BYTES_PER_ENTRY, MAX_CELLS, available_memory, readable_size
from abstraction.runtime.progress import log
from abstraction.space.grid import Grid, even_edges
from abstraction.space.regions import Regions
from abstraction.system.system import System


@dataclass(frozen=True)
class LipschitzOptions:
    """The keys of [lipschitz], with boxes of shape (axes, 2) and axes by number."""

    samples: int
    repeats: int | None
    states: Floats
    next_states: Floats
    edges: str | None = None
    density_bound: float | None = None
    third_derivative_bound: float | None = None
    bandwidth_scale: Floats | None = None
    depends_on: Mapping[int, Sequence[int]] | None = None

    def require_covering(self, domain: Floats) -> None:
        for key, box in (("state", self.states), ("next_state", self.next_states)):
            if box.shape != domain.shape or (box[:, 0] > domain[:, 0]).any() or (box[:, 1] < domain[:, 1]).any():
                raise InputError(f"lipschitz.{key} leaves out part of the domain, so the constant says nothing there.")


def _pooled(table: Floats, axis: int, points: Floats, lows: Floats, highs: Floats) -> Floats:
    """The greatest value along one axis at the points in each interval, and at the nearest on either side."""
    first = np.maximum(np.searchsorted(points, lows, "right") - 1, 0)
    last = np.minimum(np.searchsorted(points, highs, "left"), len(points) - 1)
    pieces = [table.take(range(a, max(a, b) + 1), axis).max(axis) for a, b in zip(first, last, strict=True)]
    return np.stack(pieces, axis)


@dataclass(frozen=True)
class SlopeMap:
    """Upper bounds on |dt/dx_j| on a lattice, shape (axes, *state points, *next-state points)."""

    points: Sequence[Floats]
    upper: Floats

    def _over(self, table: Floats, grid: Grid, sides: int) -> Floats:
        for axis, edges in reversed(list(enumerate(grid.edges * sides))):
            table = _pooled(table, 1 + axis, self.points[axis], edges[:-1], edges[1:])
        return np.moveaxis(table.reshape(len(table), *[grid.size] * sides), 0, -1)

    def by_cell(self, grid: Grid) -> Floats:
        """The bounds in each cell, shape (cells, axes)."""
        return self._over(self.upper.reshape(*self.upper.shape[: 1 + len(grid.axes)], -1).max(axis=-1), grid, 1)

    def by_pair(self, grid: Grid) -> Floats:
        """The bounds for each cell and target, shape (cells, targets, axes)."""
        return self._over(self.upper, grid, 2)


@dataclass(frozen=True)
class LipschitzConstants:
    """Lipschitz constants: `upper`, of shape (actions, axes), bounds |dt/dx_j|.

    `local` has an array for each action, by cell or by pair of cells.
    """

    upper: Floats
    guarantee: Guarantee
    local: list[Floats] | None = None

    def change(self, grid: Grid, action: int, cells: Ints, targets: Ints) -> tuple[Floats, Floats]:
        """How much the mass of each target, and of all cells together, can differ between two points of a cell."""
        widths = grid.highs[cells] - grid.lows[cells]
        slopes = self.upper[action] if self.local is None else self.local[action][cells]
        if slopes.ndim == 3:
            each = np.einsum("ctj,cj->ct", slopes, widths) * grid.volumes
            return np.take_along_axis(each, targets, axis=1), each.sum(axis=1)
        per_volume = (slopes * widths).sum(axis=1)
        return per_volume[:, None] * grid.volumes[targets], per_volume * np.ptp(grid.domain, axis=1).prod()

    def weighted(self, action: int, weights: Floats) -> Floats:
        """The sum over the targets of their slopes times their weights, for each cell and axis."""
        slopes = np.tile(self.upper[action], (len(weights), 1)) if self.local is None else self.local[action]
        return np.einsum("ctj,t->cj", slopes, weights) if slopes.ndim == 3 else slopes * weights.sum()


def error_per_step(grid: Grid, lipschitz: Floats) -> float:
    widths = [np.diff(edges).max() for edges in grid.edges]
    return float(np.ptp(grid.domain, axis=1).prod() * (lipschitz @ widths) / 2)


def _region_edges(domain: Floats, regions: Regions) -> list[Floats]:
    """The ends of each axis and the regions' edges. Grid lines go there, so that no region cuts a cell."""
    boxes = np.concatenate([domain[None], *regions.values()])
    return [np.unique(boxes[:, axis].clip(*domain[axis])) for axis in range(len(domain))]


def _counts(breaks: list[Floats], lipschitz: Floats, budget: float) -> list[Floats]:
    """The number of cells between each two breaks. An equal share of sum_j L_j w_j for each axis gives the fewest."""
    density = lipschitz * np.count_nonzero(lipschitz) / budget
    return [np.maximum(np.ceil(np.diff(along) * per_unit), 1) for along, per_unit in zip(breaks, density, strict=True)]


def grid_for_error(
    axes: Sequence[str], domain: Floats, regions: Regions, lipschitz: Floats, error: float, steps: int, actions: int
) -> Grid:
    breaks, scale = _region_edges(domain, regions), max(steps, 1) * np.ptp(domain, axis=1).prod() / 2

    def plan(wanted: float) -> tuple[list[Floats], bool, str]:
        counts = _counts(breaks, lipschitz, wanted / scale)
        cells = math.prod(float(along.sum()) for along in counts)
        memory = BUILD_BYTES_PER_ENTRY * actions * cells * (cells + 1)
        text = f"{' x '.join(f'{along.sum():.6g}' for along in counts)} cells and up to {readable_size(memory)}"
        return counts, cells <= MAX_CELLS and memory <= available_memory(), text

    counts, fits, text = plan(error)
    if not fits:
        reachable = error
        while reachable < 1 and not plan(reachable)[1]:
            reachable = float(f"{reachable * 1.1:.2g}")
        instead = "No error below 1 can be had."
        if reachable < 1:
            instead = f"An error of {reachable:g} can be had, with {plan(reachable)[2]}."
        raise InputError(
            f"grid.error = {error:g} needs {text}, and {readable_size(available_memory())} is free. {instead} "
            "Or give grid.cells: the bounds are often much tighter than this worst case."
        )
    log.info(f"For an error of {error:g} the grid has {text} of memory.")
    edges = [
        np.unique(np.concatenate([even_edges(a, b, int(n)) for (a, b), n in zip(pairwise(along), cells, strict=True)]))
        for along, cells in zip(breaks, counts, strict=True)
    ]
    return Grid(dict(zip(axes, edges, strict=True)))


def require_continuous(system: System) -> None:
    if system.discrete:
        raise InputError(
            f"There is no Lipschitz bound of a density, since {system.axes[min(system.discrete)]} is discrete. The "
            "methods npe and model need none, on a grid of cells or width. For empirical, state lipschitz.variation."
        )

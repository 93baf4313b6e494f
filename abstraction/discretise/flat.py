"""The rows of a flat interval MDP, from bounds on the mean over each cell and on the mass of each target."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from abstraction.assembly import DENSE_ENTRIES, RowSource
from abstraction.borders import Borders
from abstraction.discretise.scaled import within_scales
from abstraction.grid import Grid, half_open
from abstraction.kernel.laws import MASS_ERROR, Hull, Law, span_of
from abstraction.kernel.transition import TransitionKernel
from abstraction.rows import Rows, Window
from abstraction.runtime.arrays import Bounds, Floats, Ints, next_above, next_below, spread_over

# The tail along each axis that a sparse row leaves to `unknown`: a Gaussian's beyond 7.5 deviations.
_SPARSE_TAIL = 6.4e-14
# An exit with no end is cut off where this much is left, 9 deviations out. A dense row adds that to every entry.
EXIT_TAIL = 2.3e-19
# A sparse row leaves entries below the first to `unknown`. Below the second, a double has lost digits.
_NEGLIGIBLE, _TINY = 1e-14, 1e-300
# It covers the sum of a row's entries, for rows of up to a few thousand.
_ROUND_OFF = 1e-12
# Rows that reach this share of the cells are no larger if dense, since those need no list of targets.
_DENSE_SHARE = 0.7
# Enough cells, spread over the grid, to tell about how long the rows are.
_CELLS_FOR_A_FORECAST = 100
_CELLS_AT_ONCE = 10_000


class Term(NamedTuple):
    """With that `weight`, a number or one for each row, a step is a mean in the `hull` plus noise of that `law`.

    The weight may be greater by as much as `spare`.
    """

    weight: Floats | float
    hull: Hull
    law: Law
    spare: float = 0.0


def _reached(terms: Sequence[Term], tail: float) -> Bounds:
    """For each row, the box that its steps stay in, but for that tail along each axis."""
    boxes = np.array([np.array([hull.low, hull.high]) + law.reach(tail)[:, None] for _, hull, law, _ in terms])
    return boxes[:, 0].min(axis=0), boxes[:, 1].max(axis=0)


def enclosed_rows(grid: Grid, borders: Borders, terms: Sequence[Term], dense: bool = False) -> Rows:
    first, last = _reached(terms, EXIT_TAIL)
    # Every cell of a dense row has some mass, so along an axis that wraps each must be met on its nearest turn.
    margin = np.maximum(borders.edges.periods / 2 * dense, 1e-9 * np.ptp(grid.domain, axis=1))
    unrolled = borders.unrolled(grid, first.min(axis=0) - margin, last.max(axis=0) + margin)
    targets, everywhere = unrolled.grid, np.full_like(first, np.inf)
    window = Window.covering(targets, *((-everywhere, everywhere) if dense else _reached(terms, _SPARSE_TAIL)))
    edges, inside = window.edges, np.array([along[[0, -1]] for along in half_open(targets)])
    (lower, upper), staying = np.zeros((2, len(first), window.size)), np.zeros((2, len(first)))
    slack = _ROUND_OFF * (len(terms) > 1)  # A weight of nearly 1 must leave room for the others.
    unplaced = np.zeros(len(first))
    for weight, hull, law, spare in terms:
        least, most = law.masses(edges, hull)
        lower += np.reshape(weight, (-1, 1)) * (1 - slack) * least
        upper += np.reshape(weight + spare, (-1, 1)) * (1 + slack) * most
        least, most = law.mass_within(inside, hull)
        staying += [weight * least, (weight + spare) * (most + law.unplaced)]
        unplaced += (weight + spare) * law.unplaced
    lower[lower < _TINY], rest = 0, unplaced
    if dense:
        upper = np.maximum(upper, _TINY) + (0 if targets is grid else len(grid.axes) * EXIT_TAIL)
    elif not all(term.law.is_bounded for term in terms):
        dropped = upper < _NEGLIGIBLE
        rest += sum(axis.error - MASS_ERROR for term in terms for axis in term.law.marginals or ())
        rest += len(grid.axes) * _SPARSE_TAIL + (upper * dropped).sum(axis=1)
        upper[dropped] = lower[dropped] = 0
    least = np.maximum(1 - staying[1], 1 - upper.sum(axis=1) - rest) - _ROUND_OFF
    most = np.minimum(1 - staying[0], 1 - lower.sum(axis=1)) + _ROUND_OFF
    return Rows.of(targets, window.targets, (lower, upper), (least, most), rest).landed(unrolled)


def _terms(grid: Grid, kernel: TransitionKernel, action: int, cells: Ints) -> list[Term]:
    terms = []
    for branch in kernel.branches[action]:
        low, high, mixed = branch.mean.hull(cells)
        hull = Hull(*kernel.borders.edges.with_round_off(low, high, span_of(branch.laws)), mixed)
        for law, weight in branch.mixture(grid.centres[cells]):
            own = within_scales(law, branch.scale, grid.lows[cells], grid.highs[cells]) if branch.scale else law
            terms.append(Term(weight, hull, own, branch.spare))
    return terms


def _rows(grid: Grid, kernel: TransitionKernel, dense: bool, action: int, cells: Ints) -> Rows:
    return enclosed_rows(grid, kernel.borders, _terms(grid, kernel, action, cells), dense)


def never_leaves(grid: Grid, kernel: TransitionKernel) -> bool:
    """Whether the kernel is the system's own, and its noise is too small for any step to leave the domain."""
    is_known = not (kernel.is_estimate or kernel.sampling) and all(law.is_bounded for law in kernel.laws)
    if not is_known or grid.size * len(kernel.branches) > DENSE_ENTRIES:
        return False
    low, high = np.where(kernel.borders.edges.is_open, kernel.borders.domain, [-np.inf, np.inf]).T
    for cells in np.array_split(np.arange(grid.size), 1 + grid.size // _CELLS_AT_ONCE):
        for action in range(len(kernel.branches)):
            first, last = _reached(_terms(grid, kernel, action, cells), 0)
            if (next_below(first) < low).any() or (next_above(last) > high).any():
                return False
    return True


def cells_to_try(grid: Grid, kernel: TransitionKernel, most: int = _CELLS_FOR_A_FORECAST) -> list[tuple[int, Ints]]:
    """For each action that has data, a few cells where it does."""
    known = np.ones((1, len(kernel.branches)), bool) if kernel.without_data is None else ~kernel.without_data
    by_action = [np.flatnonzero(np.broadcast_to(column, grid.size)) for column in known.T]
    return [(at, cells[spread_over(len(cells), most)]) for at, cells in enumerate(by_action) if len(cells)]


def enclosing_source(grid: Grid, kernel: TransitionKernel) -> RowSource:
    reached = (_reached(_terms(grid, kernel, *pair), _SPARSE_TAIL) for pair in cells_to_try(grid, kernel))
    width = max(Window.covering(grid, *box).size for box in reached)
    reaches_all = all(law.has_density and not law.is_bounded for law in kernel.laws)
    dense = reaches_all and (grid.size**2 * len(kernel.branches) <= DENSE_ENTRIES or width > _DENSE_SHARE * grid.size)
    effort = max(law.effort for law in kernel.laws)
    return RowSource(partial(_rows, grid, kernel, dense), grid.size if dense else width, effort, kernel.without_data)

"""Where the width of a verifier's bounds comes from, and what would narrow it."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from abstraction.discretise.abstraction import Abstraction
from abstraction.facts import Advice, Remedy
from abstraction.imdp.guarantee import ESTIMATE
from abstraction.imdp.partition import Partition
from abstraction.runtime.arrays import Floats
from abstraction.space.grid import Grid, discrete_axes
from checkers.logic.formula import Property, queries_in
from checkers.settings import MAX_BUDGET

Sentences = tuple[Advice, ...]

_NEGLIGIBLE_WIDTH = 1e-9  # Of round-off alone.
_BUDGET_FOR_A_LEVEL = 8  # About what a finer lattice takes more.
_USEFUL_SHARE = 0.05  # Of sampling. Below it, a longer log would not change what anyone concludes.
NOTHING_LEFT, MORE_SAMPLES = (Advice(Remedy.NOTHING_LEFT),), (Advice(Remedy.MORE_SAMPLES),)


@dataclass(frozen=True, kw_only=True)
class WidthShares:
    """`sampling` and `grid` sum to the `mean` width of the undecided cells, and any `parts` sum to `grid`."""

    mean: float
    largest: float
    sampling: float
    grid: float
    spans_strategies: bool
    advice: Sentences
    parts: Mapping[str, float] = field(default_factory=dict)


def spans_strategies(partition: Partition, formula: Property) -> bool:
    return len(partition.actions) > 1 and any(query.direction is None for query in queries_in(formula.formula))


def finer_grid(remedy: Remedy, grid: Grid, share: float) -> Advice:
    """The advice to halve the cells, since the grid's share is about in proportion to a cell's side."""
    cells = " x ".join(str(2 * count) for axis, count in enumerate(grid.shape) if axis not in discrete_axes(grid))
    return Advice(remedy, cells, share)


def finer_lattice(remedy: Remedy, budget: float, share: float) -> Advice:
    return Advice(remedy, budget, min(_BUDGET_FOR_A_LEVEL * budget, MAX_BUDGET), share)


def longer_log(sampling: float, transitions: int) -> Advice:
    """The advice on a log's length, as whose root the error of sampling falls."""
    goal = min(sampling / 2, max(_USEFUL_SHARE, sampling / 4))
    return Advice(Remedy.LONGER_LOG, float(f"{transitions * (sampling / goal) ** 2:.1g}"), transitions, sampling, goal)


def within_cells(variation: float, at_a_point: float, starts: Floats) -> dict[Sentences, float]:
    """The advice on the truth's own variation, with its share. That is no part of the width at `starts`, if any."""
    return {} if len(starts) else {(Advice(Remedy.NAME_POINTS, variation, at_a_point),): variation}


def most_helpful(shares: Mapping[Sentences, float]) -> Sentences:
    return max(shares, key=shares.__getitem__)


def is_negligible(widths: Floats) -> bool:
    return bool(widths.max() < _NEGLIGIBLE_WIDTH)


def first_advice(abstraction: Abstraction, widths: Floats) -> Sentences:
    """The advice that comes before any refinement, if there is any."""
    without_data, errors = abstraction.without_data, abstraction.errors
    if is_negligible(widths):
        return NOTHING_LEFT
    if without_data is not None and widths @ (without_data.sum(axis=1) > 0) > widths.sum() / 2 > 0:
        return (Advice(Remedy.MORE_DATA),)
    if abstraction.guarantee.kind is ESTIMATE and errors.bootstrap is errors.without_sampling is None:
        return (Advice(Remedy.BOOTSTRAP),)
    return ()


def shares_by_cell(
    abstraction: Abstraction, formula: Property, widths: Floats, without_sampling: Floats
) -> WidthShares:
    """The shares of each cell's width, given what it would be with no sampling error."""
    undecided, spans = widths > 0, spans_strategies(abstraction.partition, formula)
    if np.isinf(widths).any():
        advice: Sentences = (Advice(Remedy.SURE_GOAL),)
        return WidthShares(
            mean=np.inf, largest=np.inf, sampling=0.0, grid=np.inf, spans_strategies=spans, advice=advice
        )
    mean = float(widths[undecided].mean()) if undecided.any() else 0.0
    grid = min(float(without_sampling[undecided].mean()), mean) if undecided.any() else 0.0
    finer = (finer_grid(Remedy.FINER_GRID, abstraction.partition.grid, grid),)
    advice = first_advice(abstraction, widths) or (MORE_SAMPLES if mean - grid > grid else finer)
    advice += (Advice(Remedy.DIRECTION),) * spans
    return WidthShares(
        mean=mean, largest=float(widths.max()), sampling=mean - grid, grid=grid, spans_strategies=spans, advice=advice
    )

"""A property as a product over groups of axes, and its answer from theirs. See docs/theory/structure.md."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from abstraction.imdp.model import OUTSIDE
from abstraction.imdp.partition import Partition
from abstraction.imdp.strategy import Strategy, strategy_by_cell
from abstraction.runtime.arrays import Column, Floats, Mask
from abstraction.space.dependence import Dependence, kinds_on
from abstraction.space.edges import Edges
from abstraction.space.grid import Grid
from abstraction.space.regions import Boxes, Region, clipped
from abstraction.space.shapes import Shape
from checkers.logic.evaluate import verdicts
from checkers.logic.formula import (
    Constant,
    Junction,
    Label,
    Not,
    PathFormula,
    Property,
    State,
    Threshold,
    negation,
    nesting,
    walk,
)

# A lattice over more axes than these is too coarse to be worth a product.
_LARGEST_GROUP, _LARGEST_SCOPE = 3, 5
_INSIDE = Not(Label(OUTSIDE))
_Truth = tuple[bool, bool]


@dataclass(frozen=True, eq=False)
class Factor:
    """`path` is about the `asked` axes. Those and the `followed` ones take their steps, and the rest of the `scope` is
    a disturbance. Unless it `counts_above`, it only keeps its axes within the domain, for a lower bound.
    If a run that leaves along those `may_succeed`, the upper bound must count it too.
    """

    asked: list[int]
    followed: list[int]
    scope: list[int]
    path: PathFormula
    counts_above: bool
    may_succeed: bool = False

    @property
    def group(self) -> list[int]:
        return sorted([*self.asked, *self.followed])

    def regions(self, partition: Partition) -> dict[str, Region]:
        """The regions over the scope, with what each asks of this factor's axes."""
        whole, regions = partition.borders.edges, dict[str, Region]()
        edges = Edges(whole.domain[self.scope], kinds_on(whole, self.group, self.scope, self.followed))
        is_asked = np.isin(np.arange(len(whole.kinds)), self.asked)[:, None]
        for name in _names_in(self.path.stay, self.path.goal):
            region = partition.regions[name]
            if region.boxes is not None and region.possible_boxes is not None:
                sure, possible = (
                    np.where(is_asked, boxes, whole.inside)[:, self.scope]
                    for boxes in (region.boxes, region.possible_boxes)
                )
                regions[name] = Boxes(sure, edges.domain, None if len(possible) == len(sure) else possible)
            elif isinstance(region, Shape):
                regions[name] = Shape(region.condition, tuple(partition.grid.axes[at] for at in self.scope), edges)
        return regions

    def following_parents(self, dependence: Dependence) -> "Factor | None":
        """The factor with its disturbances followed, unless it has none, or would be too large."""
        followed, scope = [at for at in self.scope if at not in self.asked], dependence.scope_of(self.scope)
        is_small = len(self.scope) <= _LARGEST_GROUP and len(scope) < _LARGEST_SCOPE
        return replace(self, followed=followed, scope=scope) if followed != self.followed and is_small else None

    def property_from(self, formula: Property, is_greedy: bool) -> Property:
        """The factor's own property. Unless it `is_greedy`, its bounds hold whatever the strategy does.

        They hold for any values of the constants, since the factors of a game could not each pick their own.
        """
        assert formula.query is not None
        direction = formula.query.direction if is_greedy else None
        return replace(formula, formula=replace(formula.query, path=self.path, direction=direction, ranges=None))


def _felt_by(region: Region, edges: Edges) -> Mask:
    """The axes along which it does not simply span the domain."""
    if isinstance(region, Shape):
        return region.is_named
    assert region.boxes is not None
    return (region.boxes != edges.inside).any(axis=(0, 2))


def _names_in(*formulas: State | None) -> list[str]:
    names = (part.name for formula in formulas if formula for part in walk(formula) if isinstance(part, Label))
    return [name for name in dict.fromkeys(names) if name != OUTSIDE]


def _felt(partition: Partition, *formulas: State | None) -> list[int]:
    felt = [_felt_by(partition.regions[name], partition.borders.edges) for name in _names_in(*formulas)]
    return np.flatnonzero(np.any(felt, axis=0)).tolist() if felt else []


def _beyond(formula: State, truth_of: Callable[[str], _Truth]) -> _Truth:
    """Whether a formula surely and possibly holds in a place beyond the domain, from the same of each region."""
    match formula:
        case Label(name) if name != OUTSIDE:
            return truth_of(name)
        case Not(operand):
            sure, possible = _beyond(operand, truth_of)
            return not possible, not sure
        case Junction(every, operands):
            truths = [_beyond(part, truth_of) for part in operands]
            sure, possible = map(all if every else any, zip(*truths, strict=True))
            return sure, possible
    return (not isinstance(formula, Constant) or formula.value,) * 2


def _truth_in(region: Region, box: Floats) -> _Truth:
    """Whether a region surely and possibly holds in a half-open box."""
    if region.boxes is None or region.possible_boxes is None:
        wholly, partly = region.cover(list(box))
        return bool(wholly[0]), bool(wholly[0] | partly[0])
    holds_all = (region.boxes[..., 0] <= box[:, 0]) & (box[:, 1] <= region.boxes[..., 1])
    return bool(holds_all.all(axis=1).any()), len(clipped(region.possible_boxes, box)) > 0


def _fails_beyond(formula: State, partition: Partition) -> bool:
    """Whether it is false wherever a step can leave to."""
    edges = partition.borders.edges

    def may_hold_past(axis: int, end: int) -> bool:
        box = edges.reach
        box[axis, 1 - end] = edges.inside[axis, end]
        return _beyond(formula, lambda name: _truth_in(partition.regions[name], box))[1]

    return not any(may_hold_past(axis, end) for axis, end in np.argwhere(edges.is_open))


def _may_succeed_by_leaving(path: PathFormula, partition: Partition) -> bool:
    """Whether leaving along an axis that a path does not feel can turn its failure into a success."""
    formulas = [one for one in (path.stay, path.goal) if one]
    conditions = {name for name, region in partition.regions.items() if isinstance(region, Shape)}

    def may_hold(formula: State) -> bool:
        return _beyond(formula, lambda name: (False, partition.outside_unknown or name in conditions))[1]

    if path.negated:
        return may_hold(negation(path.goal))
    # A condition is judged in the same way there, and other labels are not.
    changes = any(isinstance(part, Label) and part.name not in conditions for one in formulas for part in walk(one))
    goes_on = partition.outside_unknown and path.stay is not None and may_hold(path.stay)
    return goes_on or (changes and may_hold(path.goal))


def _conjuncts(formula: State) -> Iterator[State]:
    match formula:
        case Junction(True, operands):
            yield from (one for part in operands for one in _conjuncts(part))
        case Not(Junction(False, operands)):
            yield from (one for part in operands for one in _conjuncts(negation(part)))
        case _:
            yield formula


def _always(parts: Sequence[State], steps: int | None) -> PathFormula:
    return PathFormula(Constant(True), Not(Junction(True, (*parts, _INSIDE))), steps, negated=True)


def _is_one_box(part: State, partition: Partition) -> bool:
    boxes = partition.regions[part.name].boxes if isinstance(part, Label) and part.name != OUTSIDE else None
    return boxes is not None and len(boxes) == 1


def _paths(
    path: PathFormula, partition: Partition, dependence: Dependence
) -> list[tuple[list[int], PathFormula, bool]]:
    """Each group with its path and whether that counts above, or nothing if the path is no product."""
    succeeds = negation(path.goal) if path.negated else path.goal
    if path.negated and path.stay == Constant(True) and _fails_beyond(succeeds, partition):
        parts = [(part, _felt(partition, part)) for part in _conjuncts(succeeds)]
        paths = []
        for group in dependence.groups(felt for part, felt in parts if not _is_one_box(part, partition)):
            asked = [part for part, felt in parts if set(felt or group) & set(group) and part != _INSIDE]
            paths.append((group, _always(asked, path.steps), True))
        return paths
    if not (felt := _felt(partition, path.stay, path.goal)):
        return []
    return [
        (group, path, True) if felt[0] in group else (group, _always([], 1 if path.stay is None else path.steps), False)
        for group in dependence.groups([felt])
    ]


def factors_of(formula: Property, partition: Partition, dependence: Dependence) -> list[Factor]:
    """A property's factors, if any. A group that nothing is asked of, and that cannot leave, is left out."""
    query = formula.query
    if query is None or not isinstance(query.path, PathFormula) or query.reward is not None or query.path.delay:
        return []
    if nesting(formula.formula) > 1 or formula.filter or query.path.steps == 0:
        return []
    if not set(_names_in(query.path.stay, query.path.goal)) <= partition.regions.keys():
        return []
    paths, factors = _paths(query.path, partition, dependence), []
    for group, path, counts_above in paths:
        scope = dependence.scope_of(group)
        if path == _always([], path.steps) and not partition.borders.edges.is_open[group].any():
            continue
        if len(group) > _LARGEST_GROUP or len(scope) > _LARGEST_SCOPE or (path.steps is None and not counts_above):
            return []
        may_succeed = not counts_above and _may_succeed_by_leaving(query.path, partition)
        factors.append(Factor(group, [], scope, path, counts_above, may_succeed))
    return factors if len(paths) > 1 else []


def _spread(values: Column, factor: Factor, grid: Grid) -> Column:
    """Values on the cells of the scope, in a shape that broadcasts over the grid."""
    shape = [count if axis in factor.scope else 1 for axis, count in enumerate(grid.shape)]
    return values[: math.prod(shape)].reshape(shape)


def _on_cells(values: Column, factor: Factor, grid: Grid) -> Column:
    """A value for each cell of the grid, from one for each cell of a factor's scope."""
    return np.broadcast_to(_spread(values, factor, grid), grid.shape).ravel()


def can_steer(factors: Sequence[Factor], dependence: Dependence) -> bool:
    """Whether for any effects on these, one action has them all."""
    counts = [int(dependence.effects_on(factor.group).max()) + 1 for factor in factors]
    return math.prod(counts) == int(dependence.effects_on([axis for one in factors for axis in one.group]).max()) + 1


def _strategy(
    strategies: Mapping[Factor, Strategy], partition: Partition, dependence: Dependence, states: int, decided: Mask
) -> Strategy:
    """The strategy with the first action that has on each group the effect that its own strategy picks."""
    effects = np.array([dependence.effects_on(factor.group) for factor in strategies])
    first = next(iter(strategies.values()))
    actions, rows = np.zeros(effects.max(axis=1) + 1, np.int32), []
    actions[tuple(effects[:, ::-1])] = np.arange(len(partition.actions))[::-1]
    for step in range(len(first.choices)):
        picked = [_spread(one.choices[step], factor, partition.grid) for factor, one in strategies.items()]
        rows.append(np.broadcast_to(actions[tuple(picked)], partition.grid.shape).ravel())
    return strategy_by_cell(partition, states, np.array(rows), decided, first.stationary)


def _verdicts(formula: Property, lower: Floats, upper: Floats) -> Column | None:
    is_negated = isinstance(formula.formula, Not)
    threshold = formula.formula.operand if isinstance(formula.formula, Not) else formula.formula
    if not isinstance(threshold, Threshold):
        return None
    sure, possible = threshold.is_met_by(lower), threshold.is_met_by(upper)
    return verdicts(~possible, ~sure) if is_negated else verdicts(sure, possible)

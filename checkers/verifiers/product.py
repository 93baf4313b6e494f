"""Bounds from a product of small problems, one for each group of axes. See docs/theory/structure.md."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from abstraction.discretise.abstraction import Abstraction
from abstraction.facts import (
    ASYMPTOTIC,
    ESTIMATE,
    NOT_APPLICABLE,
    SOUND,
    Advice,
    Assumes,
    Guarantee,
    Refusal,
    Remedy,
    Sharpening,
)
from abstraction.imdp.model import OUTSIDE
from abstraction.imdp.partition import Partition
from abstraction.imdp.strategy import Strategy, strategy_by_cell
from abstraction.runtime.arrays import Column, Floats, Mask
from abstraction.runtime.calls import stream
from abstraction.runtime.errors import NotSharpened
from abstraction.runtime.progress import silenced, track
from abstraction.space.dependence import Dependence, kinds_on
from abstraction.space.edges import Edges
from abstraction.space.grid import Grid
from abstraction.space.lattice import Enclosure, joint_bounds, or_leaving
from abstraction.space.regions import Boxes, Region, clipped
from abstraction.space.shapes import Shape
from checkers.logic.evaluate import Answer, verdicts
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
from checkers.problem import MAX, MIN
from checkers.verifiers.verifier import (
    MORE_SAMPLES,
    NARROW_ENOUGH,
    NOTHING_LEFT,
    Budget,
    Outcome,
    WidthShares,
    is_negligible,
    most_helpful,
    shares_by_cell,
    within_cells,
)

# A lattice over more axes than these is too coarse to be worth a product.
_LARGEST_GROUP, _LARGEST_SCOPE = 3, 5
_INSIDE = Not(Label(OUTSIDE))
_Truth = tuple[bool, bool]

_POINTS_FOR_A_MEAN = 4096
_SHARE_AFTER_LATTICE = 0.05  # Of the budget.
_VerifyFactor = Callable[[Abstraction, Sequence[Property], Budget], list[Outcome]]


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


def _as_counted(bounds: Enclosure, factor: Factor) -> Enclosure:
    """The bounds, with an upper one of 1 unless the factor counts above."""
    if factor.counts_above:
        return bounds
    return replace(bounds, upper=np.ones_like(bounds.upper), most=np.ones_like(bounds.most))


def _gap(enclosure: Enclosure, widths: Floats) -> float:
    """The mean width at a point, over the cells that are not settled."""
    grid, rng = enclosure.boxes, stream(0, "width")
    if not widths.any():
        return 0.0
    places = np.unravel_index(rng.choice(np.flatnonzero(widths), _POINTS_FOR_A_MEAN), grid.shape)
    points = [rng.uniform(edges[at], edges[at + 1]) for edges, at in zip(grid.edges, places, strict=True)]
    return float(np.ptp(enclosure.at(np.column_stack(points)), axis=0).mean())


def _width(
    abstraction: Abstraction, formula: Property, widths: Floats, gap: float, sampling: float, starts: Floats
) -> WidthShares:
    """The shares of each cell's width, given the mean `gap` at a point and the share of `sampling` in that."""
    shares = shares_by_cell(abstraction, formula, widths, widths)
    gap = min(gap, shares.mean)
    sampling, variation = min(sampling, gap), shares.mean - gap
    remedies = {
        MORE_SAMPLES: sampling,
        **within_cells(variation, gap, starts),
        (Advice(Remedy.SMALLER_DOMAIN, gap - sampling),): gap - sampling,
    }
    return replace(
        shares,
        sampling=sampling,
        grid=shares.mean - sampling,
        advice=NOTHING_LEFT if is_negligible(widths) else most_helpful(remedies),
        parts={"variation": variation, "lattice": gap - sampling, "actions": 0.0},
    )


class _Product:
    """One formula as a product of `factors`. It solves none of them twice."""

    def __init__(self, abstraction: Abstraction, formula: Property, budget: Budget, verify: _VerifyFactor) -> None:
        assert abstraction.parts is not None
        self.abstraction, self.formula, self.budget, self._verify = abstraction, formula, budget, verify
        self.dependence, self._abstract = abstraction.parts
        self.factors = factors_of(formula, abstraction.partition, self.dependence)
        self._part, self._outcome = cache(self._abstracted), cache(self._verified)
        # Such a factor poses the problem that a lattice over all axes has had, but for one axis that it lets loose.
        shapes = [(len(one.group), len(one.scope), len(abstraction.partition.grid.axes)) for one in self.factors]
        self._repeats_lattice = shapes == [(2, 3, 3)]

    def _abstracted(self, factor: Factor) -> Abstraction:
        regions = factor.regions(self.abstraction.partition)
        # Each may be solved in two forms, and both with and without a strategy.
        return self._abstract(factor.group, factor.followed, regions, 4 * len(self.factors))

    def _verified(self, factor: Factor, is_greedy: bool) -> Outcome:
        share = 1 if len(factor.group) > 1 or factor.group == factor.scope else 1 / len(self.factors)
        share *= _SHARE_AFTER_LATTICE if self._repeats_lattice else 1
        starts, work = self.budget.starts[:, factor.scope], self.budget.work * share
        # With a disturbance most of the width stays, and a finer lattice would not repay its time.
        factors = len(self.factors) if factor.group == factor.scope else 1
        budget = replace(self.budget, starts=starts, work=work, factors=factors, imdp=None, targets=())
        with silenced():
            return self._verify(self._part(factor), [factor.property_from(self.formula, is_greedy)], budget)[0]

    def _greedy(self) -> list[Factor]:
        """The factors that choose the action. If their effects do not go together, those that gain most by it do."""
        if not (self.formula.query and self.formula.query.direction) or can_steer(self.factors, self.dependence):
            return self.factors
        chosen: list[Factor] = []
        for factor in sorted(self.factors, key=lambda one: -self._outcome(one, False).width.parts.get("actions", 0)):
            chosen += [factor] * can_steer([*chosen, factor], self.dependence)
        return chosen

    def _outcomes(self, factors: Sequence[Factor], greedy: Sequence[Factor]) -> list[Outcome]:
        outcomes = []
        with track("Factors", len(factors)) as advance:
            for factor in factors:
                outcomes.append(self._outcome(factor, factor in greedy))
                advance()
        return outcomes

    def _answer(self, answers: Mapping[Factor, Answer], stays: Mapping[Factor, Outcome], are_disjoint: bool) -> Answer:
        """The product of the answers. But for a strategy's own end, it is no wider than the interval MDP's.

        `stays` has the outcomes, over all strategies, of the factors by whose axes a run may leave and succeed.
        """
        formula, partition, imdp = self.formula, self.abstraction.partition, self.budget.imdp
        grid, ends = partition.grid, []
        for factor, answer in answers.items():
            most = answer.upper if factor.counts_above else np.ones_like(answer.upper)
            ends.append((_spread(answer.lower, factor, grid), _spread(most, factor, grid)))
        lower, upper = (np.broadcast_to(end, grid.shape).flatten() for end in joint_bounds(ends, are_disjoint))
        upper = or_leaving(upper, [_on_cells(one.answer.lower, factor, grid) for factor, one in stays.items()])
        for factor, answer in answers.items():
            if factor.counts_above and not factor.path.negated and factor.path.stay is not None:
                lower[_on_cells(answer.lower == 1, factor, grid)] = 1  # There the goal is met.
        if imdp and not self.abstraction.is_estimate and formula.query:
            known = self.abstraction.by_cell(*(imdp.evaluator.bound(formula.query, end) for end in (False, True)))
            direction = formula.query.direction if len(partition.actions) > 1 else None
            lower = lower if direction is MAX else np.maximum(lower, known[0])
            upper = upper if direction is MIN else np.minimum(upper, known[1])
        strategies = {factor: answer.strategy for factor, answer in answers.items() if answer.strategy}
        states = self.budget.strategy_states(partition)
        return Answer(
            lower=lower,
            upper=upper,
            verdict=_verdicts(formula, lower, upper),
            strategy=_strategy(strategies, partition, self.dependence, states, lower == upper) if strategies else None,
            certified=all(answer.certified for answer in answers.values()),
            converged=all(answer.converged for answer in answers.values()),
        )

    def _joined(self, factors: Sequence[Factor], outcomes: Sequence[Outcome]) -> Outcome:
        abstraction, formula, grid = self.abstraction, self.formula, self.abstraction.partition.grid
        stays = {factor: self._outcomes([factor], ())[0] for factor in factors if factor.may_succeed}
        pairs = list(zip(factors, outcomes, strict=True))
        # The product is a bound only if no axis steps in two factors.
        are_disjoint = not any(factor.followed for factor in factors)
        answer = self._answer({factor: one.answer for factor, one in pairs}, stays, are_disjoint)
        enclosure = replace(
            Enclosure.constant(grid, answer.lower, answer.upper),
            factors=[(factor.scope, _as_counted(one.enclosure, factor)) for factor, one in pairs if one.enclosure],
            are_independent=are_disjoint,
            stays=[(factor.scope, one.enclosure) for factor, one in stays.items() if one.enclosure],
        )

        def leaving(points: Floats) -> Floats:
            within = [one.leaving(points[:, factor.scope]) for factor, one in pairs if one.leaving]
            return np.sum([*within, *(1 - stay.at(points[:, axes])[1] for axes, stay in enclosure.stays)], axis=0)

        boxes, widths = list(grid.shape), answer.upper - answer.lower
        for factor, one in pairs:
            for axis in factor.asked:
                boxes[axis] = one.sharpening["boxes"][factor.scope.index(axis)]
        sampling, kinds = sum(one.width.sampling for one in outcomes), {one.guarantee.kind for one in outcomes}
        # The disturbances of a factor rest, and so seem to have no noise.
        assumed = [
            fact for one in outcomes for fact in one.guarantee.assumptions if fact.kind is not Assumes.NOISELESS_AXES
        ]
        kind = next((kind for kind in (SOUND, ESTIMATE) if kind in kinds), ASYMPTOTIC)
        groups = [[grid.axes[at] for at in factor.group] for factor in factors]
        return Outcome(
            answer=answer,
            guarantee=Guarantee.given(kind, [*dict.fromkeys(assumed), self.dependence.assumption(grid.axes)]),
            width=_width(abstraction, formula, widths, _gap(enclosure, widths), sampling, self.budget.starts),
            sharpening=Sharpening(
                boxes=boxes, degrees=[1] * len(boxes), stopped="stalled", by="product", factors=groups
            ),
            thresholds={},
            enclosure=enclosure,
            leaving=leaving,
        )

    def outcome(self) -> Outcome:
        """The product's bounds. A factor with most of the width is tried again, with its disturbances followed."""
        factors, greedy, starts = self.factors, self._greedy(), self.budget.starts
        outcomes = self._outcomes(factors, greedy)
        best = self._joined(factors, outcomes)
        gaps = [one.width_at(starts[:, factor.scope]) for factor, one in zip(factors, outcomes, strict=True)]
        widest = factors[int(np.argmax(gaps))]
        larger = None if self._repeats_lattice else widest.following_parents(self.dependence)
        if max(gaps) < max(NARROW_ENOUGH, sum(gaps) / 2) or not larger:
            return best
        factors = [larger if factor is widest else factor for factor in factors]
        greedy = [larger, *(one for one in greedy if one is not widest)]
        greedy = greedy if can_steer(greedy, self.dependence) else [larger]
        with suppress(NotSharpened):
            followed = self._joined(factors, self._outcomes(factors, greedy))
            return min(best, followed, key=lambda one: one.width_at(starts))
        return best


@dataclass(frozen=True)
class ProductVerifier:
    verify_factor: _VerifyFactor

    def refusal(self, abstraction: Abstraction, formula: Property) -> Refusal | None:
        parts = abstraction.parts
        return None if parts and factors_of(formula, abstraction.partition, parts.dependence) else NOT_APPLICABLE

    def verify(self, abstraction: Abstraction, formulas: Sequence[Property], budget: Budget) -> Iterator[Outcome]:
        return (_Product(abstraction, formula, budget, self.verify_factor).outcome() for formula in formulas)

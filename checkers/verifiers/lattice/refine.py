"""Sharpening as a whole: finer and finer lattices, until their share of the width is small or the budget is spent."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from abstraction.facts import Obstacle, Refusal
from abstraction.imdp.partition import Partition
from abstraction.operators.multilinear.relative import TAILS
from abstraction.operators.operator import MOST_LEVELS, Discretisation, Level
from abstraction.runtime.arrays import Floats, Mask
from abstraction.runtime.errors import NotSharpened
from abstraction.runtime.parallel import Workers
from checkers.logic.evaluate import Truths
from checkers.logic.formula import Property, longest_of_each, nesting, without_horizon
from checkers.problem import Problem
from checkers.verifiers.lattice.checker import Band, LatticeChecker, MarginShare
from checkers.verifiers.lattice.evaluate import LatticeEvaluator, Sharpened
from checkers.verifiers.lattice.solver import Context, Solver
from checkers.verifiers.lattice.value_iteration import ImdpBounds
from checkers.verifiers.starts import RELATIVE_WIDTH, AtStarts

PRECISION, STALLED, BUDGET = "precision", "stalled", "budget"
# Work is counted in operations of about a nanosecond, so that the result does not depend on the machine.
WORK_PER_BUDGET = 1e9
# Without a first level there is no sharpening at all, so that may take this many budgets.
_FIRST_LEVEL_FACTOR = 10
# An unbounded value is planned for as this many steps, until a level has counted its own.
_ASSUMED_SWEEPS = 60
_FEWEST_PASSES = 0.1  # As a part of those that were planned for.
# Preparing a level costs about as much as this many steps.
_PREPARATION = 8
# What Python spends on each action of a step, however small the lattice.
_WORK_PER_CALL = 1e5
# The lattice's share is small if it is below this part of a point's width; or of a cell's, kept between these two.
_SMALL_PART, _ALWAYS_SMALL, _NEVER_SMALL = 0.05, 1e-4, 2e-3
# Levels that take less than this part of the budget go on below that floor, for the sake of small probabilities.
_CHEAP_PART, _CHEAP_FLOOR = 0.01, 1e-7
# Beside the sampling error it may be larger, since that is itself known only to about this part.
_SMALL_PART_OF_SAMPLING = 0.15
# Where the steps have margins, more of what seems left to gain is the unevenness of the draws, which stays.
_SMALL_PART_OF_MARGINS = 0.25
# A start's bounds are quoted to three digits.
_SMALL_GAIN_AT_START = 1e-3
# A level that takes more of the budget than this keeps the last one's irreducible shares, which saves a few passes.
_PART_FOR_MEASURING = 0.25
# Errors that sum to the first call for a finer lattice, and to the second for another discretisation first.
_PILED_UP, _FAR_TOO_MUCH = 0.01, 0.25
# Work is only estimated. While a start is wider than the first, a level that seems to take up to the second will do.
_WIDE_AT_START, _STRETCHED_BUDGET = 0.1, 1.5
# With that share left to the lattice, a level that grows by less than that is skipped, if the budget allows the next.
_FAR_FROM_DONE, _SMALL_STEP = 0.2, 1.6
_PART_BEFORE_RARE = 0.1
_MANY_HORIZONS = 5  # With fewer, each is refined for its own sake.


@dataclass(frozen=True, kw_only=True)
class Task:
    """`imdp_bounds` and `known` are from an interval MDP that encloses the system. A strategy covers `states` states.

    The `without_data` cells have no data for any action. In a product, the widths of that many `factors` add up.
    At the `targets`, which are boxes, it aims at a relative width. With an `origin`, all errors are relative.
    """

    discretisation: Discretisation
    partition: Partition
    properties: Sequence[Property]
    starts: Floats
    imdp_bounds: Callable[[Problem], ImdpBounds] | None
    known: Truths
    states: int
    without_data: Mask
    budget: float
    timeout: float
    is_uncertain: bool
    factors: int = 1
    targets: Sequence[Floats] = ()
    origin: float | None = None

    @property
    def is_nested(self) -> bool:
        return any(nesting(formula.formula) > (formula.query is not None) for formula in self.properties)

    @property
    def has_several_horizons(self) -> bool:
        return len(longest_of_each(self.properties)) < len({query for one in self.properties for query in one.queries})

    @property
    def keeps_digits(self) -> bool:
        return self.discretisation.name == TAILS

    @property
    def may_stall(self) -> bool:
        """Whether the lattice's share may hold what no lattice removes: sampling, ranges, or an inner operator."""
        return self.is_uncertain or (
            self.is_nested and (len(self.partition.actions) > 1 or self.partition.goes_on_outside)
        )

    @property
    def has_rough_sets(self) -> bool:
        """Whether a set is decided box by box: an inner threshold, or a curved region. So is a reward."""
        names = {query.reward for formula in self.properties for query in formula.queries if query.reward is not None}
        return (
            self.partition.has_curves
            or self.is_nested
            or any(self.partition.reward(one).depends_on_state for one in names)
        )


def _is_small(share: float, result: Sharpened, floor: float = _ALWAYS_SMALL) -> bool:
    """No lattice narrows a cell that has no data, so this goes by the others."""
    known, shares = max(1 - result.without_data, 1e-9), result.shares
    width, gap, sampling = (
        (part / result.scale - result.without_data) / known
        for part in (shares.total, shares.at_a_point, shares.sampling)
    )
    small = min(max(_SMALL_PART * width, floor), _NEVER_SMALL)
    return share / result.scale / known <= max(small, _SMALL_PART * gap, _SMALL_PART_OF_SAMPLING * sampling)


def _left_to_gain(now: Sharpened, before: Sharpened | None, is_proven: bool) -> float:
    """Errors fall to about a third with each level. So half of what the last one gained is left to gain."""
    left = now.shares.at_a_point - now.shares.sampling
    if before is None:
        return left if is_proven else min(now.allowance, left)
    return min(max(now.allowance, (before.shares.at_a_point - before.shares.sampling - left) / 2), left)


def _is_wanted_at_starts(task: Task, formula: Property, now: Sharpened, before: Sharpened | None) -> bool:
    """Whether a finer level may give a start its digits or its verdict. Rare ones are left to relative errors."""
    starts = AtStarts.of(formula, now.capped, task.targets)
    earlier = AtStarts.of(formula, before.capped, task.targets) if before else None
    is_open, has_gained = starts.is_open, starts.has_gained_on(earlier)
    if task.origin is None:
        is_small = starts.distance < _SMALL_GAIN_AT_START / RELATIVE_WIDTH
        return bool(
            (is_open & has_gained & (is_small | starts.is_undecided) & (task.keeps_digits | ~starts.is_rare)).any()
        )
    # Some start is known to be rare. Until a lattice shows that much, its gain says nothing of the next.
    # One that is not yet seen to be rare counts too, since a coarse lattice may have settled only another.
    return not starts.is_rare.any() or bool((is_open & has_gained).any())


def _stop(task: Task, formula: Property, now: Sharpened, before: Sharpened | None, level: Level) -> str:
    """PRECISION or STALLED if no further level is called for."""
    if _is_wanted_at_starts(task, formula, now, before):
        return BUDGET
    # Without a strategy, an earlier outcome stands for the other cells.
    if task.origin is not None and (now.answer.strategy is None or len(task.partition.actions) == 1):
        return PRECISION
    is_proven, at_starts = task.discretisation.is_proven, task.factors * _gain_at(task.starts, now, before)
    left = _left_to_gain(now, before, is_proven)
    is_enough = _is_small(left, now) and not (is_proven and at_starts > _SMALL_GAIN_AT_START * now.scale)
    if level.with_and_without_margins:
        is_enough |= max(left, at_starts / 2) <= _SMALL_PART_OF_MARGINS * now.shares.sampling
    if not (now.settled and is_enough):
        return BUDGET
    return PRECISION if _is_small(now.shares.lattice, now) else STALLED if task.may_stall else BUDGET


def _gain_at(points: Floats, now: Sharpened, before: Sharpened | None) -> float:
    """The most that the last level took off the width at a point, but no more than is left of it."""
    new = np.ptp(now.capped.at(points), axis=0)
    old = np.ptp(before.capped.at(points), axis=0) if before else np.inf
    return float(np.minimum(old - new, new).max(initial=0))


def _first_passes(properties: Sequence[Property]) -> float:
    return sum(2 * (_ASSUMED_SWEEPS if steps is None else steps) for steps in longest_of_each(properties).values())


def _level(task: Task, number: int, passes: float, work: float) -> Level | None:
    """Where a set is decided box by box, the boxes shrink on every axis, whatever the dynamics."""
    level = task.discretisation.level(number, 2**number if task.has_rough_sets else 1)
    if level is None:
        return None
    level = replace(level, work=level.work + _WORK_PER_CALL * (1 + len(task.partition.actions)))
    return level if level.work * (passes + _PREPARATION) <= work else None


def _on_level(
    task: Task, solver: Solver, coarser: Solver | None, before: Sequence[Sharpened]
) -> tuple[LatticeEvaluator, list[Sharpened]]:
    evaluator = LatticeEvaluator(task.partition, LatticeChecker(solver, coarser), task.known, task.states)
    work = solver.level.work * sum(result.passes for result in before)
    is_costly, results = work > _PART_FOR_MEASURING * task.budget * WORK_PER_BUDGET, []
    for number, (formula, answer) in enumerate(zip(task.properties, evaluator.answers(task.properties), strict=True)):
        earlier = before[number] if before else None
        known = earlier.irreducible if earlier and earlier.settled and is_costly else None
        result = evaluator.sharpened(formula, answer, task.without_data, known)
        stopped = _stop(task, formula, result, None if solver.level.is_rough else earlier, solver.level)
        results.append(replace(result, stopped=stopped))
    return evaluator, results


def _leading(task: Task, results: list[Sharpened]) -> list[Sharpened]:
    """The results that decide: of many horizons the longest, since a finer level takes all its steps again."""
    longest = longest_of_each(task.properties)
    kept = [
        result
        for formula, result in zip(task.properties, results, strict=True)
        if any(query.path.steps == longest[without_horizon(query)] for query in formula.queries) or not formula.queries
    ]
    return results if len(results) - len(kept) < _MANY_HORIZONS else kept


def _part_worth_spending(task: Task, results: Sequence[Sharpened]) -> float:
    """The part of the budget that one more level may take."""
    if task.origin is not None:
        return float(any(result.stopped == BUDGET for result in results))
    # An unsettled value lacks sweeps, and not a finer lattice, unless its errors pile up.
    if not all(result.settled for result in results):
        return float(any(result.piled_up > _PILED_UP for result in results))
    if any(result.stopped == BUDGET for result in results):
        widest = max(np.ptp(one.capped.at(task.starts), axis=0).max(initial=0) / one.scale for one in results)
        return _STRETCHED_BUDGET if widest > _WIDE_AT_START else 1.0
    return 0.0 if all(_is_small(result.shares.lattice, result, _CHEAP_FLOOR) for result in results) else _CHEAP_PART


def _most_part(task: Task, results: Sequence[Sharpened]) -> float:
    """The most that a level may take of the budget. If all starts are rare events, the rest is left for those."""
    by_formula = [AtStarts.of(one, now.capped, task.targets) for one, now in zip(task.properties, results, strict=True)]
    are_rare = all(starts.is_rare.all() and starts.is_open.any() for starts in by_formula)
    return _PART_BEFORE_RARE if are_rare and not task.keeps_digits and len(task.partition.actions) == 1 else np.inf


def sharpen(task: Task, workers: Workers) -> tuple[LatticeEvaluator, list[Sharpened]]:
    """The last level's evaluator and results. Raises NotSharpened if not even the coarsest lattice will do."""
    discretisation, work, passes = task.discretisation, task.budget * WORK_PER_BUDGET, _first_passes(task.properties)
    # An estimate's error on one lattice is measured against the one before.
    first = [
        _level(task, number, passes, _FIRST_LEVEL_FACTOR * work)
        for number in range(1 if discretisation.is_proven else 2)
    ]
    levels = [level for level in first if level]
    if len(levels) < len(first):
        raise NotSharpened(Refusal(Obstacle.LATTICE_TOO_LARGE))
    resampling, actions = discretisation.resampling(task.has_rough_sets), len(task.partition.actions)
    if resampling and resampling.count * passes / 2 * _WORK_PER_CALL * (1 + actions) > _FIRST_LEVEL_FACTOR * work:
        raise NotSharpened(Refusal(Obstacle.TOO_MANY_RESAMPLES))
    with workers.threads() as spread:
        context = Context(
            partition=task.partition,
            imdp_bounds=task.imdp_bounds,
            band=Band(resampling, actions, workers) if resampling else None,
            starts=task.starts,
            spread=spread,
            work=work * (_FIRST_LEVEL_FACTOR if task.origin is None else 1),
            origin=task.origin,
            timeout=task.timeout,
            has_several_horizons=task.has_several_horizons,
        )
        if levels[0].with_and_without_margins:
            context = replace(context, band=MarginShare(levels[0], context))
        solver = Solver(levels[-1], context)
        evaluator, results = _on_level(
            task, solver, None if discretisation.is_proven else Solver(levels[0], context), []
        )
        for number in range(len(levels), MOST_LEVELS):
            # A lattice that gains nothing on the model stops at once, and the next may not.
            passes = max(sum(result.passes for result in results), _first_passes(task.properties) * _FEWEST_PASSES)
            part = min(_part_worth_spending(task, _leading(task, results)), _most_part(task, results))
            if not (level := _level(task, number, passes, work * part)):
                break
            is_far = any(result.shares.lattice > _FAR_FROM_DONE * result.scale for result in results)
            is_small_step = level.lattice.size < _SMALL_STEP * solver.lattice.size and number + 1 < MOST_LEVELS
            if is_far and is_small_step and _level(task, number + 1, passes, work * part):
                continue
            coarser, solver = None if discretisation.is_proven else solver, Solver(level, context)
            try:
                evaluator, results = _on_level(task, solver, coarser, results)
            except NotSharpened:
                break
    return evaluator, results


def piles_up(task: Task) -> bool:
    """Whether the errors of all steps would sum to much, on the finest lattice that the budget allows."""
    passes, work, error = _first_passes(task.properties), task.budget * WORK_PER_BUDGET, 1.0
    for number in range(MOST_LEVELS):
        level = _level(task, number, passes, work * (1 if number else _FIRST_LEVEL_FACTOR))
        error = level.error if level else error
        if level is None or error * passes / 2 < _FAR_TOO_MUCH:
            break
    return error * passes / 2 >= _FAR_TOO_MUCH

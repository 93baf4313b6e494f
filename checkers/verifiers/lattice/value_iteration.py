"""Value iteration on a lattice, for one end of any objective: the end towards its `adversary`."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from abstraction.imdp.model import IMDP, own_states
from abstraction.kernel.tails import FAR_TAIL
from abstraction.operators.operator import Expectation
from abstraction.runtime.arrays import Floats, Ints, Mask
from abstraction.runtime.limits import CEILINGS_PER_OCTAVE
from abstraction.runtime.progress import track
from abstraction.space.lattice import Range
from checkers.bundled.bounded import Stepper
from checkers.problem import MAX, Checker, Problem, Solution, complement_of, step_error
from checkers.verifiers.lattice.bellman import BellmanOperator, Bound
from checkers.verifiers.on_boxes import on_cells

# The rate of convergence is taken over this many sweeps, so that a short cycle averages out.
_RATE_WINDOW = 4
# As parts of the range: the solver's default precision, and enough to tell good actions from bad.
_FINEST_TOLERANCE, _SEARCH_TOLERANCE = 1e-6, 2e-3
# Each repair is a whole evaluation, and after a few the model's own strategy is the cheaper way.
_STRATEGY_REPAIRS = 3
_LAGGING = 0.05  # A strategy is slow if it lacks this much of another's probability, in twice the steps.
# From this many actions on, sweeps leave out those that cannot be best. That keeps a bound for each, of up to 400 MB.
MANY_ACTIONS, _MOST_KEPT, _COST_OF_COMPARING = 12, 50_000_000, 0.05
# With more, the model would take seconds on each level. So unless a strategy must keep up, only its result is used.
_MOST_ENTRY_STEPS = 1e9
_CHEAP_TABLES = 0.25  # As a part of a pass.
_SWEEPS_PER_CHOICE = _RATE_WINDOW  # So that no search seems settled for want of a choice.


class ModelOperator:
    """An interval MDP as an operator, on those `cells` alone."""

    def __init__(self, model: IMDP, cells: Ints) -> None:
        self._stepper, self.error = Stepper(model, cells, [(MAX, MAX)]), step_error(model)
        self._states, self._first_choices = own_states(model), model._transitions.choice_offsets

    def __call__(self, function: Floats, beyond: Floats, within: Range) -> Callable[[int], Expectation]:
        """After the cells come the exits and, in some models, `unknown`. The solver's round-off is known on [0, 1]."""
        values = np.append(function, [*beyond, within.most])[: self._states]
        self._stepper(((values - within.least) / within.width).clip(0, 1)[None])
        bounds = np.minimum(within.least + within.width * (self._stepper.choice_values[0] + self.error), within.most)
        return lambda action: lambda cells: bounds[self._first_choices[cells] + action, None]


@dataclass(frozen=True)
class Known:
    """The model's value in each cell, in the signs of a `BellmanOperator`: `least` to `most` under `choices`."""

    least: Floats
    most: Floats
    choices: Ints


@dataclass(frozen=True)
class ImdpBounds:
    """Bounds on one `problem` from a `model` that encloses the system, and whose values `checker` certifies."""

    model: IMDP
    checker: Checker
    problem: Problem

    def limits(self, bellman: BellmanOperator) -> Callable[[Floats], Floats]:
        """A map from a bound for each box to one for each cell and action, a step earlier."""
        step, cells = ModelOperator(self.model, bellman.cells), np.arange(bellman.lattice.cells.size)

        def limits(most: Floats) -> Floats:
            under = step(bellman.lattice.by_cell(np.maximum, most)[:, None], bellman.beyond, bellman.within)
            return np.hstack([under(action)(cells) for action in range(bellman.actions)])

        return limits

    def ends(self, bellman: BellmanOperator, wants_strategy: bool = False) -> tuple[Floats, Solution]:
        """The least and the most of the model's own value in each cell, in the signs of the operator."""
        lattice = bellman.lattice
        problem = replace(on_cells(self.problem, lattice, self.model), wants_strategy=wants_strategy)
        (solution,) = self.checker([problem])
        ends = np.array([solution.lower, solution.upper])
        if bellman.objective.origin:
            ends = -np.array([complement_of(solution.lower, 1), complement_of(solution.upper, 0)])
        return (bellman.sign * ends)[:: int(bellman.sign), : lattice.cells.size], solution

    def unbounded(self, bellman: BellmanOperator) -> Known:
        (least, most), solution = self.ends(bellman, wants_strategy=True)
        assert solution.choices is not None
        return Known(least, most, solution.choices[0, : len(most)])


@dataclass(frozen=True)
class Solved:
    """`bound` is on all boxes. `choices` has a row for each step, or one, and is None where no strategy is needed.

    It took `sweeps` steps, or `passes` in steps over all actions. Errors add up over about `duration` steps.
    `settled` is False if the work stopped while the bound was still improving. A reward until a goal stays below
    the `ceiling`, with every memory. `ties` says where another choice is as good.
    """

    bound: Bound
    choices: Ints | None
    sweeps: int
    passes: float
    duration: float
    settled: bool = True
    ceiling: float = 0.0
    ties: Mask | None = None


@dataclass(frozen=True)
class Effort:
    """The most sweeps for an unbounded value, the time at which they stop, and a tolerance that will do."""

    sweeps: int
    deadline: float
    tolerance: float = 0.0
    evaluates_strategy: bool = True
    # The part of a pass that a sweep costs, however few of the actions it takes.
    least_share: float = 0.0
    # Whether the tolerance is a part of each value, and not of the range.
    is_relative: bool = False

    def share(self, of_actions: float) -> float:
        return self.least_share + (1 - self.least_share) * of_actions


class Begun(NamedTuple):
    """The last steps of a run, which every greater step bound shares: the `bound` before them, and their choices."""

    steps: int
    bound: Bound
    choices: list[Ints]
    ties: list[Mask]


def _bounded(
    bellman: BellmanOperator,
    steps: int,
    effort: Effort,
    imdp_bounds: ImdpBounds | None,
    given: Ints | None,
    begun: dict[object, Begun] | None,
) -> Solved:
    """The bound after all steps. With `begun`, it goes on from a smaller step bound, and leaves its own."""
    key = replace(bellman.objective, steps=0).key, imdp_bounds is None, given is None
    earlier = begun.pop(key, None) if begun else None
    if (
        not earlier
        or earlier.steps >= steps
        or not (given is None or np.array_equal(given[::-1][: earlier.steps], earlier.choices))
    ):
        earlier = Begun(0, bellman.start(), [], [])
    current, rows, ties = earlier.bound, earlier.choices, earlier.ties
    is_free = given is None and not bellman.is_greedy
    at_the_end = (
        imdp_bounds if imdp_bounds and is_free and imdp_bounds.model.entries * steps > _MOST_ENTRY_STEPS else None
    )
    limits_from = imdp_bounds.limits(bellman) if imdp_bounds and not at_the_end else lambda _: None
    # A strategy's first step is chosen in a way of its own.
    last_shared = int(bellman.is_greedy or given is not None)
    # A shortlist makes each table twice, so it pays only where those are cheap.
    may_shortlist = bellman.actions >= MANY_ACTIONS and effort.least_share < _CHEAP_TABLES
    with track("Sharpening, steps", steps - earlier.steps) as advance:
        for step in reversed(range(steps - earlier.steps)):
            bellman.set_steps_left(steps - 1 - step)
            limits = limits_from(current.most)
            if given is not None:
                stepped = bellman.following(current.function, given[step], limits)
                rows.append(given[step])
            elif bellman.is_greedy:
                stepped, choices, are_tied = bellman.greedy(current.function, limits, step == 0, may_shortlist)
                rows.append(choices)
                ties.append(are_tied)
            else:
                stepped = bellman.envelope(current.function, limits)
            current.put(bellman.boxes, stepped)
            if begun is not None and step == last_shared:
                begun[key] = Begun(steps - step, Bound(*map(np.copy, current)), [*rows], [*ties])
            advance()
    if at_the_end:
        (_, most), _ = at_the_end.ends(bellman)
        current.most[bellman.boxes] = np.minimum(current.most[bellman.boxes], most[bellman.cell_of])
    chosen = np.array(rows[::-1]) if rows and given is None else given
    # The horizons count as their longest, so that the budget buys the lattice that it would get alone.
    passes = steps - earlier.steps - (last_shared if earlier.steps else 0)
    return Solved(current, chosen, steps, passes, steps, ties=np.array(ties[::-1]) if ties else None)


def _descend(
    bellman: BellmanOperator, start: Floats | float, sweep: Callable[[Floats], Bound], tolerance: float, effort: Effort
) -> Solved:
    """A bound nearer the value than `start`. Each sweep gives a bound again, so it may stop at any time."""
    current, boxes, settled = bellman.start(), bellman.boxes, False
    current.put(boxes, Bound.constant(np.full(len(boxes), start), bellman.lattice.terms))
    changes: list[float] = []
    with track("Sharpening, sweeps", effort.sweeps) as advance:
        while len(changes) < effort.sweeps and time.monotonic() < effort.deadline and not settled:
            stepped = sweep(current.function)
            gains = current.means[boxes] - stepped.means
            np.minimum(stepped.most, current.most[boxes], out=stepped.most)
            worse = np.flatnonzero(gains <= 0)
            if effort.is_relative:
                gains /= np.maximum(np.abs(stepped.means), np.abs(current.means[boxes])) + FAR_TAIL
            stepped.function[worse], stepped.means[worse] = current.part(boxes[worse])[:2]
            current.put(boxes, stepped)
            changes.append(float(gains.max(initial=0)) / bellman.within.width)
            settled = _still_to_come(changes) <= tolerance and changes[-1] <= tolerance / 4
            if changes[-1] * (effort.sweeps - len(changes)) <= tolerance / 4:
                break
            advance()
    duration = len(changes) / np.log(1 / tolerance)
    return Solved(
        current, None, len(changes), len(changes), duration, settled or (bool(changes) and changes[-1] < 1e-12)
    )


def _still_to_come(changes: list[float]) -> float:
    """The sum of the changes to come, if they go on shrinking at their recent rate."""
    if len(changes) <= _RATE_WINDOW or changes[-1] >= changes[-1 - _RATE_WINDOW]:
        return np.inf
    rate = (changes[-1] / changes[-1 - _RATE_WINDOW]) ** (1 / _RATE_WINDOW)
    return changes[-1] * rate / (1 - rate)


def ceiling_above(most: float) -> float:
    """The next of some values that are fixed beforehand, since a bet on the draws may not take its scale from them."""
    return float(2 ** (np.ceil(CEILINGS_PER_OCTAVE * np.log2(most * (1 + 1e-12))) / CEILINGS_PER_OCTAVE))


def tolerance_for(bellman: BellmanOperator, effort: Effort) -> float:
    return min(max(2 * bellman.step.error, effort.tolerance, _FINEST_TOLERANCE), _SEARCH_TOLERANCE)


def _evaluated(bellman: BellmanOperator, choices: Ints, start: Floats | float, effort: Effort) -> Solved:
    solved = _descend(
        bellman, start, lambda function: bellman.following(function, choices), tolerance_for(bellman, effort), effort
    )
    return replace(solved, choices=choices[None], passes=solved.passes * effort.share(1 / bellman.actions))


def _outdone(bellman: BellmanOperator, bound: Bound, choices: Ints, known: Known) -> Ints:
    """The cells that depart from the model's strategy, and are not shown to do as well as it does."""
    cells = bellman.cells
    worse = bellman.worst_by_cell(bound.most[bellman.boxes]) > known.least[cells]
    return cells[worse & (choices[cells] != known.choices[cells])]


def _is_as_good_and_quicker(bellman: BellmanOperator, solved: Solved, known: Known, effort: Effort) -> bool:
    """Whether the model's strategy beats one that was found on the lattice only by a little, and by waiting long.

    The model's solver sees no cost in time, so it may wait thousands of steps for the noise to spare it a tiny risk.
    """
    cells, by_cell = bellman.cells, bellman.worst_by_cell(solved.bound.most[bellman.boxes])
    # What this lattice's own errors cost, a finer one will win back.
    margin = _SEARCH_TOLERANCE + min(bellman.step.error * solved.sweeps, _LAGGING)
    if not solved.settled or (by_cell > known.least[cells] + margin).any():
        return False
    soon = _evaluated(
        bellman, known.choices, bellman.top, replace(effort, sweeps=min(2 * solved.sweeps, effort.sweeps))
    )
    return bool((bellman.worst_by_cell(soon.bound.most[bellman.boxes]) > by_cell + _LAGGING).any())


def _with_strategy(bellman: BellmanOperator, known: Known | None, effort: Effort) -> Solved:
    """Search for a stationary strategy, and then bound that one alone, afresh.

    Where it departs from the model's, it must do at least as well, so that the model's bound holds for it everywhere.
    One that is as good and quicker is kept all the same, with its own bound.
    """
    choices, ties = np.zeros(bellman.lattice.cells.size, dtype=np.int32), np.zeros(bellman.lattice.cells.size, bool)
    shares: list[float] = []

    def improve(function: Floats) -> Bound:
        """The bound after a sweep. With many actions, most sweeps keep those that were best in the last."""
        if bellman.actions >= MANY_ACTIONS and len(shares) % _SWEEPS_PER_CHOICE:
            shares.append(effort.share(1 / bellman.actions))
            return bellman.following(function, choices)
        shares.append(1)
        stepped, choices[:], ties[:] = bellman.greedy(function)
        return stepped

    start = known.most[bellman.cell_of] if known else bellman.top
    # From nothing, each sweep looks one step further ahead, so that what gets there sooner is ahead.
    search = replace(_descend(bellman, bellman.top, improve, _SEARCH_TOLERANCE, effort), passes=sum(shares))
    if not effort.evaluates_strategy:
        return replace(search, choices=choices[None], ties=ties[None])
    for repairs in range(_STRATEGY_REPAIRS):
        solved = _evaluated(bellman, choices, bellman.top, effort)
        if known is None or not len(outdone := _outdone(bellman, solved.bound, choices, known)):
            break
        if not repairs and _is_as_good_and_quicker(bellman, solved, known, effort):
            return replace(solved, passes=search.passes + 3 * solved.passes, ties=ties[None])
        choices[outdone] = known.choices[outdone]
    else:
        assert known is not None
        solved = _evaluated(bellman, known.choices, start, effort)
    solved.bound.most[bellman.boxes] = np.minimum(solved.bound.most[bellman.boxes], start)
    return replace(solved, passes=search.passes + solved.passes, ties=ties[None])


def _over_all_actions(bellman: BellmanOperator, start: Floats | float, effort: Effort) -> Solved:
    shape = bellman.actions, len(bellman.boxes), bellman.lattice.terms
    if bellman.actions < MANY_ACTIONS or math.prod(shape) > _MOST_KEPT:
        return _descend(bellman, start, bellman.envelope, tolerance_for(bellman, effort), effort)
    by_action, shares = np.full(shape, np.inf), []

    def sweep(function: Floats) -> Bound:
        stepped, share = bellman.envelope_from(function, by_action)
        shares.append(effort.share(min(share + _COST_OF_COMPARING, 1)))
        return stepped

    return replace(_descend(bellman, start, sweep, tolerance_for(bellman, effort), effort), passes=sum(shares))


def solve(
    bellman: BellmanOperator,
    effort: Effort,
    imdp_bounds: ImdpBounds | None = None,
    given: Ints | None = None,
    begun: dict[object, Begun] | None = None,
) -> Solved:
    """`given` is a strategy to follow, as `Solved.choices` has it."""
    steps = bellman.objective.steps
    if not len(bellman.boxes):
        return Solved(bellman.start(), None, 0, 0, 0)
    if steps is not None:
        return _bounded(bellman, steps, effort, imdp_bounds, given, begun)
    if given is not None:
        return _evaluated(bellman, given[0], bellman.top, effort)
    known = imdp_bounds.unbounded(bellman) if imdp_bounds else None
    if bellman.is_greedy:
        return _with_strategy(bellman, known, effort)
    start = known.most[bellman.cell_of] if known else bellman.top
    return _over_all_actions(bellman, start, effort)

"""Unbounded until as a certified enclosure, by strongly connected components, from the last to the first.

A pass sweeps the small ones. It leaves those that are large or slow to one interval iteration, and what leads to them
to the next pass. A component can be no narrower than those that it leads to. So each cyclic one may add its share of
half the precision, and the whole model stays within that. Whatever is then still too wide is closed together.
"""

from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from itertools import count
from time import monotonic

import numpy as np

from abstraction.imdp.model import IMDP
from abstraction.runtime.arrays import Floats, Ints, Mask
from abstraction.runtime.progress import track
from checkers.bundled.bellman import Bellman, Pass, has_short_rows, lanes_for, relative_error, side_by_side
from checkers.bundled.qualitative import (
    Components,
    Qualitative,
    Search,
    choices_hitting,
    qualitative_analysis,
)
from checkers.bundled.row_jit import Spare
from checkers.bundled.unbounded.interval_iteration import Bound, Costs, IntervalIteration
from checkers.bundled.unbounded.renumbering import Renumbering
from checkers.bundled.unbounded.sweeps_jit import FAR_FROM_DONE, Marks, gaps_of, settle
from checkers.problem import MAX, Problem, Solution, Until, step_error
from checkers.settings import Deadline, Precision, Settings

_DISCOUNT, _SETTLED = 0.999, 0.01
# Below this, a discounted value is mostly round-off, and says nothing of which choice is quicker.
_LEAST_TELLING_VALUE = 1e-9
# In entries: a second or two for a controller of a real system, and milliseconds for a check of any other model.
_WORK_WITH_A_GRID, _WORK, _WORK_PER_SWEEP = 1e9, 4e6, 1e4
_FEWEST_SWEEPS = 10

# Interval iteration is set up in Python, which only a few passes repay. After them it gets the very largest alone.
_LARGE_ENTRIES, _MOST_PASSES = 20_000, 50
_STATES_TO_HALVE = 30_000
_STATES_FOR_CHEAP_NEWTON = 3000  # Small enough to factorise, even if dense.
_LIKELY_DISTANCE = 1 / 4  # From the nearer of 0 and 1. Where a value that counts proves nearer, the iteration goes on.
_FINEST_ABSOLUTE = 1e-12
_PATIENCE = 8  # Round-off may put a finer precision out of reach, so that gets this many times as long as the first.
FAR_BELOW_CEILING = 1 / 8  # A reward below this part of its ceiling is worth solving again, under a lower one.


def _discounted_choices(search: Search, problem: Problem, states: Ints, goal: Mask, safe: Mask, sweeps: int) -> Ints:
    """The safe choices with the best discounted value. Where the adversary can stall them all, it is taken to help."""
    model, directions = search.model, list(dict.fromkeys([(MAX, problem.adversary), (MAX, MAX)]))
    step = Pass(model, states, lanes_for(model, directions, np.where(safe, 0.0, 2.0)))
    values, merged = np.tile(goal.astype(np.float64), (len(directions), 1)), np.zeros(len(states))
    for _ in range(sweeps):
        search.deadline.check()
        best, chosen = step(values)
        values[:, states], is_stalled = _DISCOUNT * best, best[0] < _LEAST_TELLING_VALUE
        before, merged = merged, np.where(is_stalled, best[-1], best[0])
        if (merged > _LEAST_TELLING_VALUE).all() and (np.abs(merged - before) < _SETTLED * merged).all():
            break
    return np.where(is_stalled, chosen[-1], chosen[0])


def _arriving_soon(model: IMDP, problem: Problem, qualitative: Qualitative, search: Search) -> Ints:
    """The choices of `qualitative`, with quicker ones where the probability is 1. They keep it at 1.

    Any step towards the goal will do for the graph, however unlikely. A discount on each step tells those apart.
    """
    is_open, goal = qualitative.certain & problem.undecided, qualitative.certain & ~problem.undecided
    sweeps = int((_WORK_WITH_A_GRID if model.grid else _WORK) / (model.entries + _WORK_PER_SWEEP))
    if not is_open.any() or model.choices == model.states or (sweeps < _FEWEST_SWEEPS and not model.grid):
        return qualitative.choices
    safe = ~choices_hitting(model, ~qualitative.certain, problem.adversary.opposite)
    if np.count_nonzero(safe & is_open[model._choice_states]) == np.count_nonzero(is_open):
        return qualitative.choices
    quick = np.zeros(model.choices, bool)
    quick[_discounted_choices(search, problem, np.flatnonzero(is_open), goal, safe, max(sweeps, _FEWEST_SWEEPS))] = True
    # The graph has the last word: a quick choice counts only where it is sure to get on.
    choices = qualitative.choices.copy()
    reached = search.attractor(goal, is_open, MAX, problem.adversary, quick & safe, choices)
    search.attractor(reached, is_open, MAX, problem.adversary, safe, choices)
    return choices


def narrow(
    model: IMDP,
    problem: Problem,
    parts: Components,
    ends: Floats,
    choices: Ints,
    precision: Precision,
    deadline: Deadline,
    guess: Floats | None,
    costs: Costs | None = None,
    inherited: float = 0.0,
) -> None:
    """Close the bounds in place, to within the precision of the `inherited` gap. Raises TimeoutError."""
    make = partial(lanes_for, model, [(problem.direction, problem.adversary)] * 2, costs.by_choice if costs else None)
    full_lanes = cache(make)
    lanes = full_lanes() if model._round_off_width is None else make(by_choice=False)  # Exact sweeps need no more.
    allowed = precision.absolute / (2 if precision.relative else 1)  # A gap may take the sum of both parts.
    entries = parts.entries(model, cyclic := np.flatnonzero(parts.is_cyclic))
    share, widest, stretches = allowed / 2 / max(len(cyclic), 1), inherited, parts.stretches(model, cyclic, entries)
    table, spare, error = model._transitions, Spare.for_rows_of(lanes), step_error(model)
    is_done, is_large = np.zeros((2, len(parts.is_cyclic)), bool)
    shared = ends, choices, lanes, spare, precision

    def iterated(components: Ints, target: float) -> float:
        """The gap that is left. One hard component would hold up all, so those that stay wide are then split in two."""
        states, is_alone = parts.states_of(components), len(components) == 1
        iteration = IntervalIteration(model, problem, states, ends, choices, full_lanes(), deadline, precision, costs)
        iteration.down_to(target, share, guess, is_patient=is_alone)
        gaps = gaps_of(states, ends, precision)
        if is_alone or gaps.max() <= target:
            return float(gaps.max())
        wide = np.unique(np.repeat(components, np.diff(parts.offsets)[components])[gaps > target])
        return max([target, *(iterated(half, target) for half in np.array_split(wide, 2) if len(half))])

    def in_halves(components: Ints, target: float) -> list[float]:
        """With short rows much of Newton's method takes one thread. So each half of the states gets its own."""
        sizes = np.cumsum(parts.offsets[components + 1] - parts.offsets[components])
        if len(sizes) == 1 or sizes[-1] < _STATES_TO_HALVE or not has_short_rows(model):
            return [iterated(components, target)]
        halves = np.split(components, [np.abs(2 * sizes[:-1] - sizes[-1]).argmin() + 1])
        return side_by_side(partial(iterated, target=target), halves, sizes[-1])

    with track("Closing in, passes", min(len(cyclic), _MOST_PASSES) + 1) as advance:
        for number in count():
            leaves_slow = number < _MOST_PASSES
            marks = Marks(is_done, np.zeros_like(is_done), np.zeros(model.states, bool))
            is_large[cyclic] = entries > max(_LARGE_ENTRIES, 0 if leaves_slow else entries.sum() / _MOST_PASSES)
            for stretch in stretches:
                if marks.is_left.any() and stretch[0] > cyclic[-1]:
                    break  # Most of the rest would have to wait.
                (deadline if parts.is_cyclic[slice(*stretch)].any() else deadline.graced).check()
                flags = leaves_slow, bool(marks.is_left.any()), bool(costs and costs.are_gains)
                widest = settle(table, (*parts, is_large), stretch, marks, *shared, (error, share, widest), flags)
            if not len(left := np.flatnonzero(marks.is_left)):
                break
            # After one that stays wide, the others would have to be solved again at the end.
            widest = 1.0 if widest > inherited + FAR_FROM_DONE else max(widest, *in_halves(left, widest + share))
            advance()
    if costs and costs.may_stop and allowed < error:
        most = ends[1] if costs.are_gains else 1 - ends[0]
        if most[parts.states].max() < FAR_BELOW_CEILING:
            return  # Round-off is what is left, and only a lower ceiling takes that away.
    if widest > inherited + allowed and len(cyclic):
        wide = parts.states[gaps_of(parts.states, ends, precision) > inherited + allowed / 2]
        if len(wide):
            iteration = IntervalIteration(model, problem, wide, ends, choices, full_lanes(), deadline, precision, costs)
            iteration.down_to(inherited + allowed, allowed / 2)


def _qualitative(model: IMDP, problem: Problem, search: Search, finals: Floats | None) -> Qualitative:
    if finals is None:
        return qualitative_analysis(model, problem, search)
    may, must = (problem.with_path(Until(problem.undecided, goal)) for goal in (finals[1] > 0, finals[0] == 1))
    positive = qualitative_analysis(model, may, search)
    if np.array_equal(may.goal, must.goal):
        return positive
    certain = qualitative_analysis(model, must, search)
    return Qualitative(positive.positive, certain.certain, np.where(certain.certain, certain.choices, positive.choices))


def _finer(model: IMDP, precision: Precision, lower: Floats, upper: Floats) -> Precision | None:
    """What to ask of all states, for these bounds to meet a relative precision as far as round-off lets them."""
    if not (is_missed := precision.is_missed(lower, upper)).any():
        return None
    finest = precision.absolute if 0 < relative_error(model) < _FINEST_ABSOLUTE else _FINEST_ABSOLUTE
    absolute = max(precision.relative * float(np.minimum(lower, 1 - upper)[is_missed].min()), finest)
    most = 1 + _FINEST_ABSOLUTE / precision.relative  # Near 1, round-off is always absolute.
    finer = precision._replace(absolute=absolute, most=most)
    return None if finer.is_met(lower, upper) else finer


def solve_unbounded(
    model: IMDP,
    problem: Problem,
    precision: float,
    deadline: Deadline,
    guess: Floats | None = None,
    finals: Floats | None = None,
    renumbering: Renumbering | None = None,
    counted: Mask | None = None,
) -> Solution:
    """`finals`, of shape (2, states), enclose the values of the decided states, in place of the goal's 1 and 0.

    In the states that are `counted`, it also seeks that precision relative to the nearer of 0 and 1.
    """
    began, undecided, firsts = monotonic(), problem.undecided, model._transitions.choice_offsets[:-1]
    finals = None if finals is None else np.where(undecided, 0.0, finals)
    search = Search.among(model, undecided, deadline.graced)
    qualitative = Qualitative(undecided | problem.goal, problem.goal & ~undecided, firsts)
    with suppress(TimeoutError):
        qualitative = _qualitative(model, problem, search, finals)
        if problem.wants_strategy and problem.direction is MAX:
            qualitative = replace(qualitative, choices=_arriving_soon(model, problem, qualitative, search))
    del search  # Its lists are large.
    between = qualitative.positive & ~qualitative.certain & undecided
    ends, inherited = np.array([qualitative.certain, qualitative.positive], np.float64), 0.0
    if finals is not None:
        ends, inherited = np.where(undecided, ends, finals), float(np.ptp(finals, axis=0).max())
    positions = qualitative.choices - firsts
    on_graph = Solution(ends[0], ends[1], positions[None], converged=not between.any())
    if on_graph.converged or deadline.graced.has_passed:
        return on_graph
    problem = problem.with_path(Until(between, qualitative.certain))
    renumbered = (renumbering or Renumbering())(model, problem)
    (model, problem, parts), states = renumbered.posed(problem), renumbered.states
    ends, choices = renumbered.ordered(ends), np.tile(renumbered.choices_at(positions), (2, 1))
    guess, asked = None if guess is None else guess[states], np.flatnonzero(() if counted is None else counted[states])
    aim = Precision(precision * _LIKELY_DISTANCE, precision, most=1.0) if len(asked) else Precision(float(precision))
    with suppress(TimeoutError):
        narrow(model, problem, parts, ends, choices, aim, deadline, guess, inherited=inherited)
        sought = Precision.near_0_and_1(precision)
        finer = _finer(model, sought, *ends[:, asked]) if parts.is_cyclic.any() else None
        if finer and Precision(precision).is_met(*ends):
            limit = min(deadline.at, began + 1 + _PATIENCE * (monotonic() - began))
            soon = Deadline(limit, is_needless=lambda: sought.is_met(*ends[:, asked]))
            narrow(model, problem, parts, ends, choices, finer, soon, None)
    positions = choices[0 if problem.direction is MAX else 1] - model._transitions.choice_offsets[:-1]
    has_converged = Precision(inherited + precision).is_met(*ends)
    return renumbered.back(Solution(ends[0], ends[1], positions[None], converged=has_converged), on_graph)


def value_near(model: IMDP, problem: Problem, guess: Floats, settings: Settings) -> Floats:
    """The value alone, with no upper bound. From a good guess a few Newton steps find it."""
    from checkers.bundled.unbounded.newton import Equations

    qualitative, deadline = qualitative_analysis(model, problem), Deadline.after(settings.timeout)
    states = np.flatnonzero(qualitative.positive & ~qualitative.certain)
    if 0 < len(states) <= _STATES_FOR_CHEAP_NEWTON:
        bellman = Bellman(model, states, problem.direction, problem.adversary)
        below = Bound(bellman, qualitative.certain.astype(np.float64), qualitative.choices, 1, step_error(model))
        with suppress(TimeoutError):
            if below.newton(guess[states], 1.5e-11, Equations(deadline), deadline) is not None:
                return below.values
    return solve_unbounded(model, problem, settings.precision, deadline).lower

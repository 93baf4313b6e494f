"""Games derived from an interval MDP: with one player held to some of its moves, or with the option to stop."""

from dataclasses import replace

import numpy as np

from abstraction.imdp.model import IMDP
from abstraction.imdp.transitions import Transitions
from abstraction.runtime.arrays import Floats, Ints, Mask, offsets_of, owners, ranges
from abstraction.runtime.limits import require_memory
from checkers.bundled.bellman import Bellman
from checkers.bundled.qualitative import Rows
from checkers.bundled.unbounded.solve import solve_unbounded
from checkers.problem import MAX, MIN, Direction, Problem, Solution, Until, complement_of
from checkers.settings import Deadline

OUTWARD = np.array([[-1.0], [1.0]])
_BYTES_PER_ENTRY = 100  # Two copies of an entry, and the indices that gather them.


def rows_of(model: IMDP, choices: Ints | None = None) -> Rows:
    """A copy of some choices, or of all."""
    require_memory(_BYTES_PER_ENTRY * model.entries, "A property of the long run", "Use fewer cells.")
    return Rows.of(model, np.arange(model.choices) if choices is None else choices)


def sure_steps(sources: Ints, targets: Ints) -> Rows:
    ones = np.ones(len(sources))
    return Rows(sources=sources, offsets=np.arange(len(sources) + 1), targets=targets, lower=ones, upper=ones)


def model_of(*parts: Rows) -> IMDP:
    """The bare model with those rows. The choices of a state keep their order."""
    sources = np.concatenate([part.sources for part in parts])
    lengths, order = np.concatenate([np.diff(part.offsets) for part in parts]), np.argsort(sources, kind="stable")
    entries = ranges(offsets_of(lengths)[order], lengths[order])
    columns = zip(*((part.targets, part.lower, part.upper) for part in parts), strict=True)
    targets, lower, upper = (np.concatenate(column)[entries] for column in columns)
    counts = np.bincount(sources)
    table = Transitions.from_sparse(offsets_of(counts), offsets_of(lengths[order]), targets, lower, upper)
    nowhere = np.zeros(len(counts), bool)
    return IMDP(table.without_impossible_entries(), np.zeros(len(order), np.int32), ("",), {}, ~nowhere, nowhere)


def under_strategy(model: IMDP, positions: Ints) -> IMDP:
    return model_of(rows_of(model, model._transitions.choice_offsets[:-1] + positions))


def under_best_responses(model: IMDP, values: Floats, tolerance: float = 0.0) -> tuple[IMDP, Floats]:
    """The model with only the distributions that minimise `values`, and the value of each choice.

    Those distributions are a row of intervals again. Values within the `tolerance` count as equal.
    """
    bellman, rows = Bellman(model, np.arange(model.states), MAX, MIN), rows_of(model)
    bellman(values)
    excess = values[rows.targets] - values[rows.targets[rows.offsets[:-1] + bellman.pivots]][owners(rows.offsets)]
    upper = np.where((excess <= tolerance) & rows.usable(), rows.upper, rows.lower)
    lower = np.where(excess < -tolerance, upper, rows.lower)
    return model_of(replace(rows, lower=lower, upper=upper)), bellman.choice_values


def with_stops(
    model: IMDP, goes_on: Mask, stops: Ints, prizes: Floats, adversary: Direction, precision: float, deadline: Deadline
) -> Solution:
    """The greatest expected prize. A run that never stops gets 0, and to stop is a state's last choice.

    `stops` gives each state a column of `prizes`, which encloses its prize, or -1. It must stop unless it `goes_on`.
    """
    states, ends = np.arange(model.states), model.states + np.arange(prizes.shape[1])
    may_stop, absorbing = goes_on & (stops >= 0), np.append(states[~goes_on], ends)
    game = model_of(
        rows_of(model, np.flatnonzero(goes_on[model._choice_states])),
        sure_steps(states[may_stop], ends[stops[may_stop]]),
        sure_steps(absorbing, absorbing),
    )
    undecided = np.pad(goes_on, (0, len(ends)))
    problem = Problem(Until(undecided, np.zeros_like(undecided)), MAX, adversary)
    solution = solve_unbounded(game, problem, precision, deadline, finals=np.hstack([prizes[:, stops], prizes]))
    assert solution.choices is not None
    return Solution(solution.lower[states], solution.upper[states], solution.choices[:, states])


def half_of(deadline: Deadline) -> Deadline:
    """A deadline for a task that is of little use without the time for the next."""
    return Deadline.after(deadline.left / 2)


def complemented(solution: Solution) -> Solution:
    return replace(solution, lower=complement_of(solution.upper, 0), upper=complement_of(solution.lower, 1))


def positions_of(solution: Solution) -> Ints:
    assert solution.choices is not None
    return solution.choices[0]


def trivial(model: IMDP) -> Solution:
    """The bounds 0 and 1, which any strategy attains."""
    return Solution(np.zeros(model.states), np.ones(model.states), np.zeros((1, model.states), np.int64))


def width_of(solution: Solution) -> float:
    return float((solution.upper - solution.lower).max())

"""Where a probability is exactly 0 or exactly 1. That depends on the graph alone, so it has no round-off."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from abstraction.imdp.model import IMDP
from abstraction.runtime.arrays import Ints, Mask
from checkers.bundled import graph_jit
from checkers.bundled.bellman import has_short_rows
from checkers.bundled.bellman_jit import sources_of
from checkers.problem import MAX, MIN, Direction, Problem
from checkers.settings import Deadline

_SWEEPS_BEFORE_SOURCES = 12  # Listing what leads to each state, and following that, takes about as many full ones.


def choices_hitting(model: IMDP, inside: Mask, adversary: Direction) -> Mask:
    """The choices that give `inside` a positive mass, when the adversary wants that or wants to prevent it."""
    alone = np.arange(model.choices + 1)  # As if each choice were a state of its own.
    hits, enabled = np.zeros(model.choices, bool), np.ones(model.choices, bool)
    rows = model._transitions._replace(choice_offsets=alone)
    graph_jit.attract(rows, alone[:-1], enabled, False, adversary is MIN, inside, hits, alone.copy())
    return hits


class Search:
    """Searches backwards through the states in `order`. With successors first, one sweep crosses what is acyclic."""

    def __init__(self, model: IMDP, order: Ints, deadline: Deadline | None = None) -> None:
        self.model, self.order, self.deadline = model, order, deadline or Deadline()

    @classmethod
    def among(cls, model: IMDP, states: Mask) -> "Search":
        return cls(model, graph_jit.components(model._transitions, states)[0])

    @cached_property
    def _sources(self) -> tuple[Ints, Ints]:
        among = np.zeros(self.model.states, bool)
        among[self.order] = True
        return sources_of(self.model._transitions, among)

    def attractor(
        self,
        seeds: Mask,
        through: Mask,
        direction: Direction,
        adversary: Direction,
        enabled: Mask | None = None,
        witness: Ints | None = None,
    ) -> Mask:
        """The states that reach `seeds` by way of `through` with positive probability."""
        model, attracted = self.model, seeds.copy()
        enabled = np.ones(model.choices, bool) if enabled is None else enabled
        witness = np.empty(model.states, np.int64) if witness is None else witness
        table, sides = model._transitions, (direction is MIN, adversary is MIN)
        waiting, swept = self.order[(through & ~attracted)[self.order]], 0
        while graph_jit.attract(table, waiting, enabled, *sides, attracted, attracted, witness):
            self.deadline.check()
            swept += len(waiting)
            is_slow = swept > _SWEEPS_BEFORE_SOURCES * len(self.order) or "_sources" in vars(self)
            if is_slow and has_short_rows(model):
                fresh = waiting[attracted[waiting]]
                while len(fresh):
                    self.deadline.check()
                    fresh = graph_jit.attract_sources(
                        table, self._sources, fresh, through, enabled, sides, attracted, witness
                    )
                break
            waiting = waiting[~attracted[waiting]][
                ::-1
            ].copy()  # Within a cycle, sweeping back and forth suits any order.
        return attracted


@dataclass(frozen=True)
class Qualitative:
    """Where the value is above 0 (not Prob0), where it is 1 (Prob1), and optimal choices where it is 0 or 1.

    Where a strategy that minimises can keep it below 1, its choices do so.
    """

    positive: Mask
    certain: Mask
    choices: Ints


def is_unaided(model: IMDP, problem: Problem) -> bool:
    """Whether no choice is made in favour of the goal. Then a run that can stay away from it for ever does so."""
    has_no_choices, has_no_intervals = model.choices == model.states, model._round_off_width is not None
    return (problem.direction is MIN or has_no_choices) and (problem.adversary is MIN or has_no_intervals)


def qualitative_analysis(model: IMDP, problem: Problem, search: Search | None = None) -> Qualitative:
    attractor = (search or Search.among(model, problem.undecided)).attractor
    goal, undecided, direction, adversary = problem.goal, problem.undecided, problem.direction, problem.adversary
    choices = model._transitions.choice_offsets[:-1].copy()
    positive = reaching = attractor(goal, undecided, direction, adversary, witness=choices)
    while True:
        certain = ~attractor(
            ~reaching, undecided, direction.opposite, adversary.opposite, witness=None if direction is MAX else choices
        )
        if is_unaided(model, problem) or not (certain & undecided).any():
            return Qualitative(positive, certain, choices)
        safe = ~choices_hitting(model, ~certain, adversary.opposite)
        reaching = attractor(goal, undecided & certain, direction, adversary, safe, choices)
        if np.array_equal(reaching, certain):
            return Qualitative(positive, certain, choices)


def _within_steps(model: IMDP, problem: Problem, start: Mask, otherwise: Mask, opposed: bool) -> Mask:
    """The states from which, after the problem's steps, a run is in `start` with positive probability.

    A decided state counts as `otherwise` says. With `opposed`, both directions of the problem are reversed.
    """
    direction, adversary = (
        (problem.direction.opposite, problem.adversary.opposite) if opposed else (problem.direction, problem.adversary)
    )
    reduce = np.logical_or if direction is MAX else np.logical_and
    current, undecided = start, problem.undecided
    for _ in range(problem.steps or 0):
        hits = reduce.reduceat(choices_hitting(model, current, adversary), model._transitions.choice_offsets[:-1])
        previous, current = current, np.where(undecided, hits, otherwise)
        if np.array_equal(previous, current):
            break
    return current


def _stepped_back(model: IMDP, problem: Problem, positive: Mask, certain: Mask) -> tuple[Mask, Mask]:
    goal = problem.goal
    return _within_steps(model, problem, positive, goal, False), ~_within_steps(model, problem, ~certain, ~goal, True)


def positive_and_certain(model: IMDP, problem: Problem, delay: int = 0) -> tuple[Mask, Mask]:
    """Where the probability is above 0, and where it is 1, after a run has kept to `stay` for a `delay`."""
    if problem.steps is None:
        qualitative = qualitative_analysis(model, problem)
        ends = qualitative.positive, qualitative.certain
    else:
        ends = _stepped_back(model, problem, problem.goal, problem.goal)
    return _stepped_back(model, problem.waiting(delay), *ends)


def can_stay_forever(model: IMDP, among: Mask, search: Search | None = None) -> Mask:
    """The states from which strategy and adversary together can keep a run among some states for ever."""
    return ~(search or Search.among(model, among)).attractor(~among, among, MIN, MIN)

"""A copy of the undecided part of a model, in the order in which it is solved."""

from dataclasses import dataclass, replace

import numpy as np

from abstraction.imdp.model import IMDP, with_rows_alone
from abstraction.imdp.transitions import Transitions
from abstraction.runtime.arrays import Floats, Ints, Mask
from checkers.bundled import graph_jit
from checkers.bundled.bellman import has_short_rows
from checkers.bundled.qualitative import Components
from checkers.problem import Problem, Solution, Until

# Fewer states are in the cache in any order, and the copy of more entries would take over 1 GB.
_FEWEST_TO_RENUMBER, _MOST_ENTRIES_TO_COPY = 10_000, 25_000_000
_SHARE_IN_CYCLES, _SMALL_SHARE = 0.2, 0.1


def _is_worth_copying(model: IMDP, parts: Components) -> bool:
    """Whether many states are read more than once, or the copy is so small that all later work on it is quicker."""
    count, in_cycles = len(parts.states), len(parts.states) - len(parts.is_cyclic)
    is_reread = in_cycles >= max(_FEWEST_TO_RENUMBER, _SHARE_IN_CYCLES * count)
    is_small = model.states >= _FEWEST_TO_RENUMBER and 0 < count <= _SMALL_SHARE * model.states
    is_plain = has_short_rows(model) and model.stages == 1 and not model._transitions.has_dense_rows
    return (is_reread or is_small) and is_plain and model.entries <= _MOST_ENTRIES_TO_COPY


def _copy_of(model: IMDP, first: Ints) -> tuple[Transitions, Ints, Ints]:
    """The rows of some states, and then a loop for each other that they lead to. Also the old states and choices."""
    table, states, origins = model._transitions, np.empty(model.states, np.int64), np.empty(model.choices, np.int64)
    places = np.full(model.states, -1, np.int32)
    states[: len(first)], places[first] = first, np.arange(len(first))
    room = Transitions._make(map(np.empty_like, table))  # What is not written takes no memory.
    room.choice_offsets[0] = room.entry_offsets[0] = 0
    size = graph_jit.copy_rows(table, states, len(first), places, room, origins)
    offsets = room.entry_offsets[: room.choice_offsets[size] + 1]
    pool = np.concatenate([np.arange(size, dtype=np.int32), room.target_pool[: offsets[-1]]])
    bounds = room.lower[: offsets[-1]], room.upper[: offsets[-1]]
    copy = Transitions(room.choice_offsets[: size + 1], offsets, size + offsets[:-1], pool, *bounds)
    return copy, states[:size], origins[: len(offsets) - 1]


@dataclass(frozen=True)
class Renumbered:
    """A model and the components of its `undecided` states, with the first to be solved at the end.

    A sweep then reads memory in one stream, which is several times as fast, and meets a state after its successors.
    `states` and `choices` give the old number of each. They are slices where nothing was renumbered.
    """

    model: IMDP
    undecided: Mask
    _parts: Components
    states: Ints | slice
    choices: Ints | slice

    @classmethod
    def of(cls, model: IMDP, undecided: Mask) -> "Renumbered":
        parts = Components.among(model, undecided)
        if not _is_worth_copying(model, parts):
            return cls(model, undecided, parts, slice(None), slice(None))
        table, states, choices = _copy_of(model, parts.states[::-1])
        parts = parts._replace(states=np.arange(len(parts.states))[::-1])
        return cls(with_rows_alone(model, table), np.arange(len(states)) < len(parts.states), parts, states, choices)

    def posed(self, problem: Problem) -> tuple[IMDP, Problem, Components]:
        """The renumbered model, problem and components. The solver may reorder the states of those components."""
        parts = self._parts._replace(states=self._parts.states.copy())
        return self.model, problem.with_path(Until(self.undecided, problem.goal[self.states])), parts

    def ordered(self, values: Floats) -> Floats:
        """Values by state, along the last axis, in the new order."""
        return values if isinstance(self.states, slice) else values.take(self.states, axis=-1)

    def choices_at(self, positions: Ints) -> Ints:
        """The choice of each state in the new order, from its position in each old one."""
        firsts = self.model._transitions.choice_offsets[:-1]
        return firsts + (positions if isinstance(self.states, slice) else positions[self.states] * self.undecided)

    def back(self, solution: Solution, decided: Solution) -> Solution:
        """The solution in the old order. It is written into one that is right where the states are `decided`."""
        if isinstance(self.states, slice):
            return solution
        assert solution.choices is not None and decided.choices is not None
        own = slice(len(self._parts.states))
        states = self.states[own]
        decided.lower[states], decided.upper[states] = solution.lower[own], solution.upper[own]
        decided.choices[0][states] = solution.choices[0][own]
        return replace(decided, converged=solution.converged)


class Renumbering:
    """A cache of the last renumbered model, since both bounds mostly have the same undecided states."""

    def __init__(self) -> None:
        self._last: dict[tuple[IMDP, bytes], Renumbered] = {}

    def __call__(self, model: IMDP, problem: Problem) -> Renumbered:
        if (key := (model, np.packbits(problem.undecided).tobytes())) not in self._last:
            self._last.clear()
            self._last[key] = Renumbered.of(model, problem.undecided)
        return self._last[key]

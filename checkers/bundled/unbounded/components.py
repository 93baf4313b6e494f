"""Strongly connected components, and a numbering of the states that follows them."""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from abstraction.imdp import IMDP, transitions_of, with_rows_alone
from abstraction.runtime.arrays import Ints, Mask, offsets_of, ranges
from abstraction.transitions import Transitions
from checkers.bundled import graph_kernels
from checkers.bundled.bellman import has_short_rows
from checkers.problem import Problem, Solution

# A fraction of a second between looks at the clock. A cyclic component counts as half its most sweeps.
_ENTRIES_BETWEEN_CHECKS, _WEIGHT_OF_A_CYCLE = 20_000_000, 100
# Fewer states are in the cache in any order, and the copy of more entries would take over 1 GB.
_FEWEST_TO_RENUMBER, _MOST_ENTRIES_TO_COPY = 10_000, 25_000_000


class Components(NamedTuple):
    states: Ints
    offsets: Ints
    is_cyclic: Mask

    @classmethod
    def among(cls, model: IMDP, states: Mask) -> "Components":
        return cls(*graph_kernels.components(transitions_of(model), states))

    def within(self, model: IMDP, kept: Mask) -> "Components":
        """Those among some of the states. It takes a new search only if that cuts one of them."""
        is_kept = kept[self.states]
        counts = np.diff(np.append(0, np.cumsum(is_kept))[self.offsets])
        if ((counts > 0) & (counts < np.diff(self.offsets))).any():
            return Components.among(model, kept)
        return Components(self.states[is_kept], offsets_of(counts[counts > 0]), self.is_cyclic[counts > 0])

    def states_of(self, components: Ints) -> Ints:
        return self.states[ranges(self.offsets[components], self.offsets[components + 1] - self.offsets[components])]

    def entries(self, model: IMDP) -> Ints:
        table = transitions_of(model)
        return np.add.reduceat(np.diff(table.entry_offsets[table.choice_offsets])[self.states], self.offsets[:-1])

    def stretches(self, entries: Ints) -> list[tuple[int, int]]:
        """Runs of components to work on between two looks at the clock."""
        work = np.cumsum(np.where(self.is_cyclic, _WEIGHT_OF_A_CYCLE, 1) * entries)
        firsts = np.searchsorted(work, np.arange(0, work[-1], _ENTRIES_BETWEEN_CHECKS))
        return list(pairwise(np.unique([0, *firsts, len(entries)]).tolist()))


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
    _places: Ints | slice

    @classmethod
    def of(cls, model: IMDP, undecided: Mask) -> "Renumbered":
        table, parts = transitions_of(model), Components.among(model, undecided)
        is_worthwhile = len(parts.states) >= _FEWEST_TO_RENUMBER and model.entries <= _MOST_ENTRIES_TO_COPY
        if not (is_worthwhile and has_short_rows(model) and model.stages == 1) or table.has_dense_rows:
            return cls(model, undecided, parts, slice(None), slice(None), slice(None))
        order = np.concatenate([np.flatnonzero(~undecided), parts.states[::-1]])
        places, origins = np.empty(model.states, np.int32), np.empty(model.choices, np.int64)
        places[order] = numbers = np.arange(model.states)
        copied = Transitions(**{name: np.empty_like(getattr(table, name)) for name in Transitions.__annotations__})
        copied.choice_offsets[0] = copied.entry_offsets[0] = 0
        copied.target_pool[: model.states] = numbers
        graph_kernels.copy_rows(table, order, places, copied, origins)
        parts = parts._replace(states=numbers[::-1][: len(parts.states)])
        return cls(with_rows_alone(model, copied), undecided[order], parts, order, origins, places)

    def posed(self, problem: Problem) -> tuple[IMDP, Problem, Components]:
        """For any problem with these undecided states. The solver may reorder the states of the components it gets."""
        parts = self._parts._replace(states=self._parts.states.copy())
        return self.model, replace(problem, stay=self.undecided, goal=problem.goal[self.states]), parts

    def back(self, solution: Solution) -> Solution:
        assert solution.choices is not None
        lower, upper = solution.lower[self._places], solution.upper[self._places]
        return replace(solution, lower=lower, upper=upper, choices=solution.choices[:, self._places])


class Renumbering:
    """It keeps the last one, since the two ends of a value mostly have the same undecided states."""

    def __init__(self) -> None:
        self._last: dict[tuple[IMDP, bytes], Renumbered] = {}

    def __call__(self, model: IMDP, problem: Problem) -> Renumbered:
        if (key := (model, problem.undecided.tobytes())) not in self._last:
            self._last.clear()
            self._last[key] = Renumbered.of(model, problem.undecided)
        return self._last[key]

"""The Bellman operator, spread over threads, and how far a value moves if a share of each step goes elsewhere."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from itertools import pairwise
from typing import TypeVar

import numpy as np

from abstraction.imdp.model import IMDP
from abstraction.runtime.arrays import Floats, Ints, Mask, offsets_of
from checkers.bundled import bellman_jit
from checkers.bundled.bellman_jit import Columns
from checkers.bundled.row_jit import Lanes, Spare
from checkers.problem import MAX, Direction, Problem

Directions = tuple[Direction, Direction]
"""The strategy's and the adversary's."""

Block = tuple[int, int]
_Part = TypeVar("_Part")
_Outcome = TypeVar("_Outcome")

_ENTRIES_FOR_A_STATE = 8  # A state's fixed cost, so that blocks of short rows are not too long.
_SHORT_ROWS, _STATES_FOR_A_THREAD = 12, 10_000
_MAX_BLOCKS = 32  # Several for each of a few cores, so that threads finish together.
_REMEMBERED_CHOICES = 256  # More choices in a state share slots, which only makes the guesses worse.
# Fewer would not repay compiling, and the copy of more would take over 0.4 GB.
_ROWS_FOR_COLUMNS = range(2000, 5_000_000)

_MOST_SWEEPS = 200  # Only a cap on time: what further sweeps could add is bounded, and added.


def has_short_rows(model: IMDP) -> bool:
    """Whether rows are so short that a value travels few states in a step, and their order matters."""
    return model.entries <= _SHORT_ROWS * model.choices


def relative_error(model: IMDP) -> float:
    """A bound on the error of a row as a part of its value, for values that are not negative. 0 if there is none."""
    if model._round_off_width is None:
        return 0.0
    return model._relative_width + (2 * model._longest_row + 10) * float(np.finfo(np.float64).eps)


def sources_of(model: IMDP, among: Mask) -> tuple[Ints, Ints]:
    """For each state, those `among` some that lead to it: offsets, and the list."""
    offsets, sources = np.zeros(model.states + 2, np.int64), np.empty(model.entries, np.int32)
    for is_filling in (False, True):
        np.cumsum(offsets, out=offsets)
        bellman_jit.list_sources(model._transitions, among, is_filling, offsets, sources)
    return offsets[:-1], sources


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _threads(process: int) -> ThreadPoolExecutor:
    """A pool for each process, since a forked child does not inherit threads."""
    return ThreadPoolExecutor(_cores(), thread_name_prefix=f"bellman-{process}")


def side_by_side(work: Callable[[_Part], _Outcome], parts: Sequence[_Part], states: int) -> list[_Outcome]:
    """A thread for each part, if that many states repay it. The work may itself call this."""
    if states < _STATES_FOR_A_THREAD:
        return list(map(work, parts))
    others = [_threads(os.getpid()).submit(work, part) for part in parts[1:]]
    try:
        first = work(parts[0])
    finally:  # Even after a timeout, nothing may go on writing. What has not begun need not wait for a thread.
        wait([other for other in others if not other.cancel()])
    return [
        first,
        *(work(part) if one.cancelled() else one.result() for part, one in zip(parts[1:], others, strict=True)),
    ]


def lanes_for(
    model: IMDP, directions: Sequence[Directions], costs: Floats | None = None, by_choice: bool = True
) -> Lanes:
    """Unless they are `by_choice`, they have no room for pivots or the values of choices."""
    strategies, adversaries = ([1.0 if way is MAX else -1.0 for way in ways] for ways in zip(*directions, strict=True))
    table, shape = model._transitions, (len(directions), model.choices * by_choice)
    return Lanes(
        np.array(strategies),
        np.array(adversaries),
        np.zeros(shape, dtype=np.int32),
        np.zeros(shape),
        model._longest_row,
        np.empty(0) if costs is None else costs,
        model._round_off_width is not None,
        np.zeros(model.choices if table.has_dense_rows and costs is None else 0, bool),
        relative_error(model) if costs is None else 0.0,
    )


def lane_of(lanes: Lanes, lane: int) -> Lanes:
    """One of them alone, with the same memory."""
    only = slice(lane, lane + 1)
    return Lanes(
        lanes.directions[only], lanes.adversaries[only], lanes.pivots[only], lanes.choice_values[only], *lanes[4:]
    )


class Pass:
    """One step for some states, in several lanes at once. They share the time that reading the model takes."""

    entries_per_block = 100_000  # Enough work to repay handing it to a thread.

    def __init__(self, model: IMDP, states: Ints, lanes: Lanes) -> None:
        self.table, self.states, self.lanes = model._transitions, states, lanes
        work = np.cumsum(self.table.entries_of(states) + _ENTRIES_FOR_A_STATE)
        total = int(work[-1]) if len(work) else 0
        # Blocks depend on the model alone, so that the last digits do not depend on the number of cores.
        blocks = min(2 ** int(np.log2(max(total / self.entries_per_block, 1))), _MAX_BLOCKS)
        cuts = [0, *np.searchsorted(work, np.arange(1, blocks) * total / blocks), len(states)]
        self._blocks = list(pairwise(map(int, cuts)))

    def __call__(self, values: Floats) -> tuple[Floats, Ints]:
        """The new value and the best choice of each of `states`. All three have a row for each lane."""
        lanes, ranking = self.lanes, None
        if self.table.has_dense_rows and not lanes.is_exact:
            order = np.argsort(-lanes.adversaries[:, None] * values[:, : lanes.longest]).astype(np.int32)
            rank = np.empty_like(order)
            np.put_along_axis(rank, order, np.arange(lanes.longest), axis=1)
            ranking = order, rank
        best, chosen = np.empty((len(values), len(self.states))), np.empty((len(values), len(self.states)), np.int64)

        def run(waiting: Iterator[Block]) -> None:
            spare = Spare.for_rows_of(lanes)
            raised = np.empty((len(values), _REMEMBERED_CHOICES), np.int64)
            for block in waiting:
                bellman_jit.step(self.table, self.states, block, values, lanes, ranking, spare, raised, best, chosen)

        self.share_out(run)
        return best, chosen

    def share_out(self, run: Callable[[Iterator[Block]], None]) -> None:
        """Let each thread take blocks until none is left."""
        self._blocks.reverse()  # What was read last is still in the cache.
        waiting = iter(self._blocks)
        others = [_threads(os.getpid()).submit(run, waiting) for _ in range(min(_cores(), len(self._blocks)) - 1)]
        run(waiting)
        for other in others:
            if not other.cancel():
                other.result()


class ColumnPass(Pass):
    """The same on a copy of the rows, which must all be short. It is faster, but finds no pivots."""

    entries_per_block = 400_000  # More, since an entry takes less time.

    def __init__(self, model: IMDP, states: Ints, lanes: Lanes) -> None:
        super().__init__(model, states, lanes)
        first_choices = self.table.choice_offsets[states]
        offsets = offsets_of(self.table.choice_offsets[states + 1] - first_choices)
        shape = bellman_jit.WIDTH, int(offsets[-1])
        self._columns = Columns(offsets, first_choices, np.empty(shape, np.int32), np.empty(shape), np.empty(shape))
        bellman_jit.fill_columns(self._columns, self.table)

    @staticmethod
    def suits(model: IMDP, lanes: Lanes) -> bool:
        return lanes.longest <= bellman_jit.WIDTH and model.choices in _ROWS_FOR_COLUMNS and not len(lanes.costs)

    def __call__(self, values: Floats) -> tuple[Floats, Ints]:
        best, chosen = np.empty((len(values), len(self.states))), np.empty((len(values), len(self.states)), np.int64)

        def run(waiting: Iterator[Block]) -> None:
            for block in waiting:
                bellman_jit.step_columns(self._columns, block, values, self.lanes, best, chosen)

        self.share_out(run)
        return best, chosen


class Bellman:
    """One step for some states in one lane. After a call, `choice_values` holds the value of each of their choices."""

    def __init__(
        self, model: IMDP, states: Ints, direction: Direction, adversary: Direction, lanes: Lanes | None = None
    ) -> None:
        self.model, self.states, self.direction, self.adversary = model, states, direction, adversary
        self._pass = Pass(model, states, lanes or lanes_for(model, [(direction, adversary)]))
        self.choice_values, self.pivots = self._pass.lanes.choice_values[0], self._pass.lanes.pivots[0]
        costs = self._pass.lanes.costs
        self.is_free = costs == 0 if len(costs) else np.ones(model.choices, bool)

    def __call__(self, values: Floats) -> tuple[Floats, Ints]:
        """The new value and the best choice of each of `states`."""
        best, chosen = self._pass(values[None])
        return best[0], chosen[0]

    def relax(self, values: Floats, shift: float, sweeps: int) -> None:
        """Take that many steps in place, each with a `shift`. Nothing is rounded, so this gives only a proposal."""
        if has_short_rows(self.model):
            table, lanes = self._pass.table, self._pass.lanes
            bellman_jit.relax(table, self.states, values, lanes, Spare.for_rows_of(lanes), shift, sweeps)
        else:
            for _ in range(sweeps):
                values[self.states] = self(values)[0] + shift


def shift(model: IMDP, problem: Problem, values: Floats, shares: Floats, moved: Floats, outcome: float) -> Floats:
    """The change in `values`, the problem's own, if each step ends in `outcome` (0 or 1) with each cell's share.

    Beside that, each step may take the probability `moved` from its best targets to that outcome.
    """
    states = np.flatnonzero(problem.undecided)
    share, move = (np.pad(by_cell, (0, model.states - len(by_cell)))[states] for by_cell in (shares, moved))
    least = shares.min()
    bellman = Bellman(model, states, problem.direction, problem.adversary)
    current = values.copy() if problem.steps is None else problem.goal.astype(np.float64)
    remainder = 0.0
    for _ in range(_MOST_SWEEPS if problem.steps is None else problem.steps):
        stepped = ((1 - share) * bellman(current)[0] + share * outcome + move * (2 * outcome - 1)).clip(0, 1)
        change = np.abs(stepped - current[states]).max(initial=0)
        current[states] = stepped
        if problem.steps is None:
            remainder = change * (1 - least) / least  # The step is a contraction, so this much at most is to come.
            if remainder <= 0.05 * np.abs(current - values).max() + 1e-6:
                break
    return np.abs(current - values) + remainder

"""The Bellman operator of one problem, spread over threads."""

import os
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from itertools import pairwise

import numpy as np

from abstraction.imdp import IMDP, transitions_of
from abstraction.runtime.arrays import Floats, Ints, owners
from abstraction.transitions import FULL_MASS_TOLERANCE
from checkers.bundled import bellman_kernels
from checkers.problem import MAX, Direction

_ENTRIES_PER_BLOCK = 400_000
_MAX_BLOCKS = 64


@cache
def _threads(process: int) -> ThreadPoolExecutor:
    """A pool for each process, since a forked child does not inherit threads."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return ThreadPoolExecutor(cores, thread_name_prefix=f"bellman-{process}")


class Bellman:
    """One step for some states. After a call, `choice_values` holds the value of each of their choices."""

    def __init__(self, model: IMDP, states: Ints, aim: Direction, nature: Direction) -> None:
        self.model, self.table, self.states = model, transitions_of(model), states
        self.aim, self.nature = aim, nature
        self.choice_values = np.zeros(model.choices)
        self._pivots = np.zeros(model.choices, dtype=np.int32)
        self._longest = int(np.diff(self.table.entry_offsets).max())
        work = np.cumsum(np.diff(self.table.entry_offsets[self.table.choice_offsets])[states])
        total = int(work[-1]) if len(work) else 0
        # Blocks depend on the model alone, so that the last digits do not depend on the number of cores.
        blocks = min(2 ** int(np.log2(max(total / _ENTRIES_PER_BLOCK, 1))), _MAX_BLOCKS)
        cuts = [0, *np.searchsorted(work, np.arange(1, blocks) * total / blocks), len(states)]
        self._blocks = [slice(start, stop) for start, stop in pairwise(cuts)]

    def __call__(self, values: Floats) -> tuple[Floats, Ints]:
        """The new value and the best choice of each of `states`."""
        nature, aim = (1.0 if direction is MAX else -1.0 for direction in (self.nature, self.aim))
        signed = nature * values
        order = rank = np.empty(0, dtype=np.int32)
        if self._longest == len(values):
            order = np.argsort(-signed).astype(np.int32)
            rank = np.empty_like(order)
            rank[order] = np.arange(len(order))
        best, chosen = np.empty(len(self.states)), np.empty(len(self.states), dtype=np.int64)
        shared = signed, order, rank, nature, aim, self._longest, self._pivots, self.choice_values

        def run(block: slice) -> None:
            bellman_kernels.step(*self.table, self.states[block], *shared, best[block], chosen[block])

        if len(self._blocks) == 1:
            run(self._blocks[0])
        else:
            list(_threads(os.getpid()).map(run, self._blocks))
        return best, chosen

    def distributions(self, values: Floats, choices: Ints) -> tuple[Ints, Ints, Floats]:
        """Offsets, targets and probabilities of nature's best reply in the last call, which was on `values`."""
        offsets, targets, lower, upper = self.table.rows(choices)
        row = owners(offsets)
        signed = values[targets] if self.nature is MAX else -values[targets]
        excess = signed - signed[offsets[:-1] + self._pivots[choices]][row]
        probabilities = np.where(excess > 0, upper, lower)
        room = np.where(excess == 0, upper - lower, 0)
        left = 1 - np.add.reduceat(probabilities, offsets[:-1])
        left[left <= FULL_MASS_TOLERANCE] = 0
        shares = left / np.maximum(np.add.reduceat(room, offsets[:-1]), np.maximum(left, 1e-300))
        return offsets, targets, probabilities + room * shares[row]

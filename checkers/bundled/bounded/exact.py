"""Steps of a large model with no intervals. Reading it takes all their time, so they work on a compact copy."""

from collections.abc import Iterator

import numpy as np

from abstraction.imdp import IMDP, round_off_width
from abstraction.runtime.arrays import Floats, Ints, offsets_of, ranges
from checkers.bundled.bellman import Block, Pass, has_short_rows, lanes_for
from checkers.bundled.bounded import exact_kernels
from checkers.bundled.bounded.exact_kernels import ExactRows
from checkers.problem import MAX, Problem

# Fewer would not repay compiling, and more would overflow an offset.
_ENTRIES = range(20_000, 2**31)


class ExactPass(Pass):
    entries_per_block = 1_000_000

    def __init__(self, model: IMDP, problem: Problem, costs: Floats | None) -> None:
        states = np.flatnonzero(problem.undecided)
        super().__init__(model, states, lanes_for(model, [(problem.aim, problem.adversary)]))
        self._problem, counts = problem, np.diff(self.table.choice_offsets)[states]
        choices = ranges(self.table.choice_offsets[states], counts)
        entry_offsets = offsets_of(np.diff(self.table.entry_offsets)[choices] - 1).astype(np.int32)
        self._rows = ExactRows(
            states.astype(np.int32),
            offsets_of(counts).astype(np.int32),
            np.empty(len(choices), np.int32),
            entry_offsets,
            np.empty(0) if costs is None else costs[choices],
            np.empty(entry_offsets[-1], np.int32),
            np.empty(entry_offsets[-1]),
        )
        exact_kernels.fill(self._rows, self.table, choices)

    @staticmethod
    def suits(model: IMDP) -> bool:
        is_exact = round_off_width(model) is not None
        return is_exact and model.stages == 1 and has_short_rows(model) and model.entries in _ENTRIES

    def into(self, values: Floats, stepped: Floats, positions: Ints) -> bool:
        """Only the undecided states are written. Returns whether any of them changed."""
        aim, changes = 1.0 if self._problem.aim is MAX else -1.0, []

        def run(waiting: Iterator[Block]) -> None:
            changes.extend([exact_kernels.step(self._rows, own, aim, values, stepped, positions) for own in waiting])

        self.share_out(run)
        return any(changes)

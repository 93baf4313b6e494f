"""Unbounded until where no run comes back to an open state: one pass, from the last states to the first."""

import numpy as np

from abstraction.imdp import IMDP, transitions_of
from abstraction.runtime.arrays import Mask
from checkers.bundled import bellman_kernels, graph_kernels
from checkers.bundled.qualitative import Extremes
from checkers.problem import MAX, Problem, Solution, step_error


def solve_acyclic(model: IMDP, problem: Problem, extremes: Extremes, between: Mask) -> Solution | None:
    """None if there is a cycle among the states `between` 0 and 1."""
    table = transitions_of(model)
    order = np.empty(int(between.sum()), dtype=np.int64)
    if not graph_kernels.successors_first(*table[:4], between, order):
        return None
    nature, aim = (1.0 if direction is MAX else -1.0 for direction in (problem.nature, problem.aim))
    ends, choices = [], []
    for margin in (-step_error(model), step_error(model)):
        ends.append(extremes.certain.astype(np.float64))
        choices.append(extremes.choices.copy())
        bellman_kernels.sweep(*table, order, nature, aim, margin, ends[-1], choices[-1])
    positions = choices[problem.aim is not MAX] - table.choice_offsets[:-1]
    return Solution(ends[0], ends[1], positions[None])

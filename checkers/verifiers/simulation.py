"""Runs of a system, many at a time, until each is decided: for whole runs, starts, `compare` and logs."""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from abstraction.runtime.arrays import Floats, Ints
from abstraction.system.system import System
from checkers.verifiers.simulation_jit import sort_runs

Move = Callable[[int, int, Ints, Floats], Floats]
"""From the step, an action, and the owners and states of the runs that take it, to their next states."""


class Fates(NamedTuple):
    """The `states` that runs are in. `fates` has for each FAILED, MET, or the entry of `choices` that it takes."""

    states: Ints
    fates: Ints
    choices: Ints


class RunCounts(NamedTuple):
    """Each owner's runs that were `met` and those `left` undecided. `going` has how many took each step."""

    met: Ints
    left: Ints
    going: list[int]


def moves_of(system: System, rng: np.random.Generator) -> Move:
    simulators = [system.simulator(action) for action in range(len(system.actions))]
    return lambda step, action, owners, points: simulators[action](points, rng)


def simulate(
    points: Floats, owners: Ints, actions: int, steps: int, move: Move, decide: Callable[[int, Ints, Floats], Fates]
) -> RunCounts:
    """`decide(step, owners, points)` is asked before the first step, and after each."""
    met, going = np.zeros(owners.max(initial=0) + 1, np.int64), []
    for step in range(steps + 1):
        offsets, order = np.zeros(actions + 3, np.int64), np.empty(len(points), np.int64)
        sort_runs(*decide(step, owners, points), offsets, order)
        np.add.at(met, owners[order[offsets[1] : offsets[2]]], 1)
        points, owners = points.take(order[offsets[2] :], axis=0), owners[order[offsets[2] :]]
        if step == steps or not len(points):
            break
        going.append(len(points))
        for action, (first, last) in enumerate(pairwise((offsets[2:] - offsets[2]).tolist())):
            if last > first:
                points[first:last] = move(step, action, owners[first:last], points[first:last])
    return RunCounts(met, np.bincount(owners, minlength=len(met)), going)

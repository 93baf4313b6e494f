"""The probability that a memory accepts."""

from dataclasses import replace

import numpy as np

from abstraction.imdp import IMDP, own_states, transitions_of
from abstraction.runtime.arrays import Floats, Ints
from checkers.bundled.bounded.stepper import Stepper
from checkers.bundled.deadline import Deadline
from checkers.bundled.unbounded.solve import solve_unbounded
from checkers.problem import MIN, Problem, Solution, step_error
from checkers.product import product_of
from checkers.stages import in_stages, on_own_states


def solve_with_memory(model: IMDP, problem: Problem, precision: float, deadline: Deadline) -> Solution:
    """One state of the memory after another, on the model itself. Only a longer cycle of them needs the product."""
    memory, own = problem.memory, own_states(model)
    assert memory is not None
    if any(len(part) > 1 for part in memory.components):
        product = product_of(model, problem)
        return product.back(solve_unbounded(product.model, product.problem, precision, deadline))
    ends: dict[int, Floats] = {memory.accepting: np.ones((2, own)), memory.accepting + 1: np.zeros((2, own))}
    stepper = Stepper(model, np.arange(own), [(problem.aim, problem.adversary)] * 2)
    choices, loops = np.zeros((memory.live, own), np.int32), sum(map(memory.is_cyclic, memory.components))
    outward, has_converged = np.array([[-1.0], [1.0]]) * step_error(model), True

    def onward(after: Ints) -> Floats:
        found = np.zeros((2, own))
        for following in ends.keys() & np.unique(after).tolist():
            np.copyto(found, ends[following], where=after == following)
        return found

    for (now,) in memory.components:
        stays = (after := memory.after(now)) == now
        values = onward(after)
        if stays.any():
            loop = replace(problem, stay=stays, goal=np.zeros(own, bool), memory=None)
            finals = np.pad(values, ((0, 0), (0, model.states - own)))
            found = solve_unbounded(model, in_stages(model, loop), precision / loops, deadline, finals=finals)
            found, has_converged = on_own_states(model, found), has_converged and found.converged
            assert found.choices is not None
            values, choices[now] = np.array([found.lower, found.upper]), found.choices[0]
        ends[now] = values
        if deadline.graced.has_passed:
            ends[now], has_converged = np.where(stays, values, [[0.0], [1.0]]), False
        elif (memory.entered[now, memory.letters] & ~stays).any():
            stepped, best = stepper(values)
            positions = best[int(problem.aim is MIN)] - transitions_of(model).choice_offsets[:own]
            ends[now], choices[now] = (
                np.where(stays, values, (stepped + outward).clip(0, 1)),
                np.where(stays, choices[now], positions),
            )
    lower, upper = onward(memory.after(0))
    return Solution(lower, upper, choices, converged=has_converged)

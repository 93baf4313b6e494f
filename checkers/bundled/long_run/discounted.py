"""Discounted rewards. Any vector h gives bounds by the least and the greatest of T h - h, however it was found."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from abstraction.imdp.model import IMDP, own_states, stage_offsets
from abstraction.runtime.arrays import Floats, Ints
from checkers.bundled.bellman import Bellman, lanes_for
from checkers.problem import MAX, MIN, Direction, Solution, step_error
from checkers.settings import Deadline

_SWEEPS, _GOOD_RATE = 20, 0.05  # While so many sweeps shrink the residual so much, a linear solve would cost more.
_LAZINESS = 0.25  # This part of a sweep stays put, so that no period keeps it from converging.
_MOST_RESPONSES, _MOST_IDLE_ROUNDS = 30, 200  # Only caps on time. Policy iteration may gain nothing for many rounds.


class Step(NamedTuple):
    """One Bellman step from the discounted `values`. `stepped` is within `error` of the truth."""

    values: Floats
    stepped: Floats
    positions: Ints
    error: float


def extremes(values: Floats, groups: Ints) -> Floats:
    """The least and the greatest value in each stretch that begins at one of the `groups`."""
    return np.array([np.minimum.reduceat(values, groups), np.maximum.reduceat(values, groups)])


def settled(
    model: IMDP,
    earned: Floats,
    discounts: Floats | float,
    adversary: Direction,
    groups: Ints,
    values: Floats,
    precision: float,
    deadline: Deadline,
) -> Step:
    """The step whose residual varied least within the `groups`, in a search from the `values`.

    Each group must lead into a single group. A constant in each is then of no account, and is kept near 0. So a
    discount near 1 costs no digits where all states have the same average.
    """
    from checkers.bundled.unbounded.newton import Equations, jacobian

    bellman = Bellman(model, np.arange(model.states), MAX, adversary, lanes_for(model, [(MAX, adversary)], -earned))
    firsts, sizes = model._transitions.choice_offsets[:-1], np.diff(groups, append=model.states)
    round_off, largest = 3 * step_error(model), np.abs(earned).max()

    def centred(vector: Floats) -> Floats:
        return vector - np.repeat(extremes(vector, groups).mean(axis=0), sizes)

    def step_from(start: Floats) -> tuple[Step, float]:
        stepped, choices = bellman(discounts * start)
        step = Step(start, stepped, choices - firsts, round_off * (largest + np.abs(start).max()))
        return step, float(np.ptp(centred(stepped - start)) + 2 * step.error)

    def evaluated(step: Step, enough: float) -> tuple[Step, float]:
        """A step from the value of the strategy. It waits for the adversary, since both at once can cycle."""
        held = firsts + step.positions
        residual = centred(step.stepped - step.values)
        for _ in range(_MOST_RESPONSES if adversary is MIN else 1):
            deadline.check()
            transitions = jacobian(bellman, discounts * step.values, held, np.empty(0, np.int64), None)
            transitions.data *= np.broadcast_to(discounts, model.states)[transitions.indices]
            change = equations(transitions, residual, 0.0)
            step, width = step_from(centred(step.values + (change if np.isfinite(change).all() else 0)))
            residual = centred(bellman.choice_values[held] - step.values)
            if np.ptp(residual) <= max(enough, step.error):
                break
        return step, width

    best, least = step, width = step_from(centred(values))
    equations, idle, mark = Equations(deadline), 0, least
    with suppress(TimeoutError):
        while idle < _MOST_IDLE_ROUNDS:
            before = width
            for _ in range(_SWEEPS):
                best, least = (step, width) if width < least else (best, least)
                if width <= max(precision, 3 * step.error):
                    return best
                deadline.check()
                step, width = step_from(centred(step.stepped + _LAZINESS * (step.values - step.stepped)))
            if width > max(_GOOD_RATE * before, precision, 3 * step.error):
                step, width = evaluated(step, least * 0.1 ** (idle + 1))
            idle, mark = (0, width) if width < mark / 2 else (idle + 1, mark)
    return best


def greatest_discounted(
    model: IMDP, earned: Floats, discount: float, adversary: Direction, precision: float, deadline: Deadline
) -> Solution:
    """The discounted reward, as a part of what 1 at every transition earns. It holds on the system's own states."""
    discounts, stages = np.where(np.arange(model.states) < own_states(model), discount, 1.0), stage_offsets(model)[:-1]
    step = settled(model, earned, discounts, adversary, np.array(stages), np.zeros(model.states), precision, deadline)
    least, most = extremes(step.stepped - step.values, np.array(stages)).mean(axis=1)
    values = (1 - discount) / model.stages * step.values
    return Solution(values + least - step.error, values + most + step.error, step.positions[None])

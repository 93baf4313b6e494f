"""Tests of what a method assumed of a simulator, at the states where its runs dwell."""

from collections.abc import Iterator, Sequence

import numpy as np

from abstraction.kernel.sampled import Additive
from abstraction.methods.additive.twins import stray_states
from abstraction.methods.parts import coupled_in, noise_at, parents_at
from abstraction.runtime.arrays import Floats, Ints
from abstraction.runtime.calls import stream
from abstraction.space.dependence import Dependence
from abstraction.system.simulator import DependentSteps, probe
from abstraction.system.system import System
from checkers.verifiers.simulation import Fates, simulate
from imdpbridge._jobs.evidence.trials import FALSE_ALARM, closed_loop

# One step for this many samples keeps the cost in proportion however slow the simulator is, with no clock.
_SAMPLES_PER_STEP, _FEWEST_STEPS, _MOST_STEPS = 10, 1000, 1_000_000
_PROBE_CALLS, _FEWEST_ROWS = 16, 16
_RANDOM_RUN_STEPS = 25  # Enough to settle for most systems, while the fewest steps still make 40 runs.

Visits = Sequence[tuple[Floats, int]]
"""Batches of states, each with the action that was taken there."""


def steps_for_a_test(samples: int) -> int:
    return min(max(samples // _SAMPLES_PER_STEP, _FEWEST_STEPS), _MOST_STEPS)


def visits_at_random(system: System, steps: int, seed: int) -> Visits:
    """The visits of runs from uniform states under random actions, in at most that many steps."""
    rng, (low, high), visits = stream(seed, "random runs"), system.domain.T, []
    loop, runs = closed_loop(system, None, rng), np.arange(steps // _RANDOM_RUN_STEPS)

    def move(step: int, action: int, going: Ints, points: Floats) -> Floats:
        visits.append((points.copy(), action))
        return loop.move(step, action, going, points)

    def decide(step: int, going: Ints, points: Floats) -> Fates:
        return loop.fates(((low <= points) & (points <= high)).all(axis=1), rng.integers(loop.actions, size=len(going)))

    starts = system.edges.on_values(rng.uniform(low, high, (len(runs), len(low))))
    simulate(starts, runs, loop.actions, _RANDOM_RUN_STEPS, move, decide)
    return visits


def _links_not_assumed(system: System, assumed: Dependence, action: int, states: Floats, seed: int) -> Iterator[str]:
    axes, states = system.axes, states[:: len(system.axes)]
    parents = parents_at(system, action, states, seed)
    for axis, parent in np.argwhere(parents & ~assumed.parents) if not parents.all() else ():
        yield f"{axes[axis]} depends on {axes[parent]}"
    # At one state, since the states alone could link the sizes of two noises. A little more noise breaks ties.
    noise = noise_at(system, action, np.tile(states[0], (max(len(states), _FEWEST_ROWS), 1)), seed)
    noise += 1e-9 * np.ptp(system.domain, axis=1) * stream(seed, "ties").standard_normal(noise.shape)
    for one, other in np.argwhere(coupled_in(noise, FALSE_ALARM / len(system.actions))):
        if not any({one, other} <= set(group) for group in assumed.groups()):
            yield f"the noise of {axes[one]} depends on that of {axes[other]}"


def _tried(visits: Visits, count: int, actions: int, rng: np.random.Generator) -> tuple[Floats, Ints]:
    """That many of the states, each with an action: for half that of the run, and for the others each in turn."""
    states = np.concatenate([batch for batch, _ in visits])
    taken = np.repeat([action for _, action in visits], [len(batch) for batch, _ in visits])
    rows, numbers = rng.integers(len(states), size=count), np.arange(count)
    return states[rows], np.where(numbers % 2, numbers // 2 % actions, taken[rows])


def failed_assumptions(
    system: System, visits: Visits, steps: int, seed: int, additive: Additive | None, dependence: Dependence | None
) -> Iterator[str]:
    """A sentence for each test that fails: of independent steps, and of any `additive` noise or `dependence`."""
    actions = len(system.actions)
    states, taken = _tried(visits, max(steps, 2 * actions), actions, stream(seed, "dwelling"))
    shape = _PROBE_CALLS, max(steps // 2 // _PROBE_CALLS, _FEWEST_ROWS)
    try:
        probe(system.simulator(taken[0]), system.domain, states[0], shape, seed, 1)
    except DependentSteps as error:
        yield str(error)
    for action, name in enumerate(system.actions):
        tried, where = states[taken == action], "Where runs dwell" + f", with action {name!r}" * (name is not None)
        for state in stray_states(system, additive, action, tried, seed) if additive else ():
            place = ", ".join(f"{value:.6g}" for value in state)
            yield f'{where}, a step from [{place}] is not the tabulated mean plus the usual noise. Try "npe".'
        for link in _links_not_assumed(system, dependence, action, tried, seed) if dependence else ():
            yield f"{where}, {link}, which the states across the domain did not show."

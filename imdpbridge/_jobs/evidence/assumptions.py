"""Tests of what a method assumes: of a log, with remedies that were tried, and of a simulator where runs dwell."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from abstraction.kernel.sampled import Additive
from abstraction.logs.diagnosis import BY_TIME, DRIFT, INPUT, MEMORY, Finding, examine, input_like, is_found
from abstraction.logs.log import Log, drivers_of, with_previous
from abstraction.methods.additive.twins import stray_states
from abstraction.methods.parts import coupled_in, noise_at, parents_at
from abstraction.runtime.arrays import Floats, Ints
from abstraction.runtime.calls import stream
from abstraction.runtime.errors import InputError, clipped
from abstraction.runtime.progress import warn
from abstraction.space.dependence import Dependence
from abstraction.space.modes import Modes
from abstraction.system.simulator import DependentSteps, probe
from abstraction.system.system import System
from checkers.logic.formula import Property, queries_in
from checkers.verifiers.simulation import Fates, simulate
from imdpbridge._jobs.evidence.trials import FALSE_ALARM, closed_loop

Tests = Callable[[System], Sequence[Finding]]
"""The direct tests, for a system with another log. There are no findings at all if it is too short."""

_MOST_NAMED_COLUMNS, _MOST_CUTS = 5, 6
# One fault leaves a trace of the others. A link this much weaker than the strongest is not worth naming.
_LEAST_NAMED_SHARE = 0.5

# One step for this many samples keeps the cost in proportion however slow the simulator is, with no clock.
_SAMPLES_PER_STEP, _FEWEST_STEPS, _MOST_STEPS = 10, 1000, 1_000_000
_MOST_STATES_TRIED = 400_000  # They are all held at once, and should take less memory than the estimate does.
_PROBE_CALLS, _FEWEST_ROWS = 16, 16
_RANDOM_RUN_STEPS = 25  # Enough to settle for most systems, while the fewest steps still make 40 runs.

Visits = Sequence[tuple[Floats, int]]
"""Batches of states, each with the action that was taken there."""


def examined(system: System) -> list[Finding]:
    """The findings on a log that is taken for Markov. Samples from a simulator have none."""
    return [] if (log := system.sampled_log) is None else examine(log, system.modes, system.domain)


def _listed(names: Sequence[str]) -> str:
    return ", ".join(map(clipped, names[:_MOST_NAMED_COLUMNS])) + ", ..." * (len(names) > _MOST_NAMED_COLUMNS)


def _passes(findings: Sequence[Finding], *causes: str) -> bool:
    return bool(findings) and not any(finding.is_clear and finding.cause in causes for finding in findings)


def _as_inputs(system: System, log: Log, names: Sequence[str], tests: Tests) -> str:
    columns = np.column_stack([log.ignored[name] for name in names])
    others = {name: column for name, column in log.ignored.items() if name not in names}
    driven = replace(log, inputs=np.hstack([drivers_of(log), columns]), ignored=others)
    tried = tests(replace(system, log=driven.select(np.isfinite(columns.sum(axis=1)))))
    if _passes(tried, MEMORY, DRIFT, INPUT):
        return "With it as an input the log passes these tests: name it under system.inputs, or as the action."
    return "With it as an input the log still fails. If it tells runs apart, name it as the episode in system.columns."


def _steady_from(system: System, log: Log, drift: Finding, tests: Tests) -> str:
    """Advice on the row to start from. The log is cut where it changes most, until the rest passes."""
    first = log.place(drift.start)
    for _ in range(_MOST_CUTS):
        order = log.times if drift.name == BY_TIME and log.times is not None else np.arange(len(log.states))
        start = f"the time of {log.place(drift.start)}" if drift.name == BY_TIME else log.place(drift.start)
        log = log.select(order >= order[drift.start])
        if _passes(findings := tests(replace(system, log=log)), DRIFT):
            return f"Start it from {start}: its {len(log.states):,} transitions then show no drift, but can hide more."
        if not is_found(findings, DRIFT):
            break
        drift = next(finding for finding in findings if finding.cause == DRIFT)
    return f"Start it from {first} or later, though no stretch was found that is long enough to test and steady."


def _previous_axis(system: System, log: Log, name: str) -> str:
    """Advice on an axis for one more lag than the study has, if that makes the log Markov."""
    if name not in system.modes.continuous_axes:
        return ""
    source, count, sources = system.axes.index(name), len(system.axes), {s: axis for axis, s in system.copies.items()}
    while source in sources:
        source = sources[source]
    with suppress(InputError):
        longer, domain = with_previous(log, {count: source}), np.vstack([system.domain, system.domain[source]])
        if _passes(examine(longer, Modes((*system.axes, ""), system.discrete), domain), MEMORY):
            new = "before" if "before" not in system.axes else f"{system.axes[source]}_before"
            axis = f'{new} = {{ range = [{domain[-1, 0]:g}, {domain[-1, 1]:g}], previous = "{system.axes[source]}" }}'
            return f"With the axis {axis}, the log passes that test, and a model would hold the memory."
    return "One more previous axis does not make it Markov."


def _explained(findings: Sequence[Finding], system: System, tests: Tests) -> str:
    """The warning for findings of one cause, with its remedy."""
    first, log, names = findings[0], system.sampled_log, [finding.name for finding in findings]
    assert log is not None
    evidence = f"helps to predict the next {first.axis} (correlation {abs(first.link.correlation):.2g})"
    if first.cause == INPUT:
        remedy = _as_inputs(system, log, names, tests)
        outcome = "If it is only an outcome of the step, or is to go on as it was logged, list it under system.ignore."
        return f"The log has an ignored input: {_listed(names)} {evidence}. {remedy} {outcome}"
    if first.cause == DRIFT:
        remedy = _steady_from(system, log, first, tests)
        return f"The log drifts over time: the latest steps of {first.axis} differ from the earlier ones. {remedy}"
    past = f"the past of {first.name}, up to lag {first.lags[-1]:,}, {evidence}"
    if tests is not examined:
        return f"The log has more memory than its fit holds: {past}."
    return f"The log has memory: {past}, so it is not Markov. {_previous_axis(system, log, first.name)}".strip()


def warn_of_failures(system: System, findings: Sequence[Finding], tests: Tests = examined, on_memory: str = "") -> None:
    """One warning for each assumption that the log refutes. `on_memory` is a further sentence for that one."""
    clear = [finding for finding in findings if finding.is_clear]
    least = _LEAST_NAMED_SHARE * max((abs(finding.link.correlation) for finding in clear), default=0)
    # A late drift has a faint correlation, whatever it does to the latest steps.
    for cause in dict.fromkeys(one.cause for one in clear if one.cause == DRIFT or abs(one.link.correlation) >= least):
        explained = _explained([one for one in clear if one.cause == cause], system, tests)
        warn(" ".join(filter(None, [explained, on_memory * (cause == MEMORY), "The result has no guarantee."])))


def warn_of_tolerated(findings: Sequence[Finding]) -> None:
    if names := [finding.name for finding in findings]:
        warn(
            f"The ignored {_listed(names)} would help to predict the next reading. The bounds are averages over how "
            "that went in the log. List it under system.ignore to say that this is meant."
        )


def warn_of_one_action(system: System, properties: Sequence[Property], findings: Sequence[Finding]) -> None:
    directions = [query.direction for asked in properties for query in queries_in(asked.formula) if query.direction]
    if directions and (log := system.sampled_log) and len(log.actions) == 1 and log.inputs is None:
        columns = input_like(log, findings)
        hint = f"These columns look like inputs: {_listed(columns)}." if columns else "No column looks like an input."
        warn(f"P{directions[0].value} has nothing to choose from, since the log has a single action. {hint}")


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
    actions, steps = len(system.actions), min(steps, _MOST_STATES_TRIED)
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

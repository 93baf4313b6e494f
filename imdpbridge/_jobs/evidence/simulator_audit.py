"""What every run with a simulator checks: its own bounds, and then its assumptions where the runs dwell."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

import numpy as np

from abstraction.guarantee import ESTIMATE
from abstraction.methods.additive.retest import stray_states
from abstraction.methods.table import METHODS
from abstraction.runtime.arrays import Floats
from abstraction.runtime.errors import InputError
from abstraction.runtime.progress import warn
from abstraction.sources.batches import DependentSteps, probe
from abstraction.sources.simulator import stream
from abstraction.sources.system import System
from imdpbridge._jobs.evidence.across_domain import Trial
from imdpbridge._jobs.evidence.from_starts import RISK, likely_cause
from imdpbridge._jobs.evidence.monitor import Monitor
from imdpbridge._jobs.solving.solve import Job, Solved
from imdpbridge._records import ResultRecord, enclosure_of, joined, parts_of, samples_of

# One step for this many samples keeps the cost in proportion however slow the simulator is, with no clock.
_SAMPLES_PER_STEP, _FEWEST_STEPS, _MOST_STEPS, _STEPS_WITHOUT_SAMPLES = 10, 1000, 1_000_000, 20_000
_CALLS, _FEWEST_ROWS = 16, 16


def _links_not_assumed(record: ResultRecord, system: System, action: int, states: Floats, seed: int) -> Iterator[str]:
    from abstraction.structure.sampled import noise_at, parents_at
    from abstraction.structure.stated import coupled_in

    axes, samples, states = system.axes, samples_of(record), states[:: len(system.axes)]
    parents = parents_at(system, action, states, seed)
    for axis, parent in np.argwhere(parents) if not parents.all() else ():
        if axes[parent] not in record.details["depends_on"][axes[axis]]:
            yield f"{axes[axis]} depends on {axes[parent]}"
    if samples and samples.dependence:
        # At one state, since the states alone could link the sizes of two noises. A little more noise breaks ties.
        noise = noise_at(system, action, np.tile(states[0], (max(len(states), _FEWEST_ROWS), 1)), seed)
        noise += 1e-9 * np.ptp(system.domain, axis=1) * stream(seed, "ties").standard_normal(noise.shape)
        coupled = coupled_in(noise, RISK / len(system.actions))
        for one, other in np.argwhere(coupled):
            if not any({one, other} <= set(group) for group in samples.dependence.groups()):
                yield f"the noise of {axes[one]} depends on that of {axes[other]}"


def _failed_assumptions(
    job: Job, system: System, record: ResultRecord, visited: Sequence[tuple[Floats, int]], steps: int
) -> Iterator[str]:
    """Each action is tried where the runs took it, and in equal measure wherever they went."""
    rng, actions, samples = stream(job.seed, "dwelling"), len(system.actions), samples_of(record)
    states = np.concatenate([own for own, _ in visited])
    taken = np.repeat([action for _, action in visited], [len(own) for own, _ in visited])
    rows = rng.integers(len(states), size=max(steps, 2 * actions))
    states, taken = states[rows], np.where(np.arange(len(rows)) % 2, np.arange(len(rows)) // 2 % actions, taken[rows])
    shape = _CALLS, max(steps // 2 // _CALLS, _FEWEST_ROWS)
    try:
        probe(system.simulator(taken[0]), system.domain, states[0], shape, job.seed, 1)
    except DependentSteps as error:
        yield str(error)
    for action, name in enumerate(system.actions):
        own, where = states[taken == action], "Where runs dwell" + f", with action {name!r}" * (name is not None)
        if samples and samples.additive:
            for state in stray_states(system, samples.additive, action, own, job.seed):
                place = ", ".join(f"{value:.6g}" for value in state)
                yield f'{where}, a step from [{place}] is not the tabulated mean plus the usual noise. Try "npe".'
        if any("factors" in (part.sharpening or {}) for part in parts_of(record)):
            for link in _links_not_assumed(record, system, action, own, job.seed):
                yield f"{where}, {link}, which the states across the domain did not show."


def _failure(job: Job, system: System, record: ResultRecord, trials: dict[str, Trial], is_sampled: bool) -> str:
    """The warning, if a test fails."""
    steps = record.details["samples"] // _SAMPLES_PER_STEP if is_sampled else _STEPS_WITHOUT_SAMPLES
    steps, starts = min(max(steps, _FEWEST_STEPS), _MOST_STEPS), list(job.spec.starts.values())
    if not is_sampled:
        system.require_independent_steps()
    boxes, contradiction = np.array([system.domain] * (3 * len(starts) or 1) + starts), ""
    for text, trial in trials.items():
        if clash := trial.clash(boxes, steps // len(trials), RISK / len(trials)):
            contradiction = f"Simulation contradicts the bounds on {text}, so they have no guarantee: {clash}."
            break
    visited = [own for trial in trials.values() for own in trial.visited]
    failed = next(_failed_assumptions(job, system, record, visited, steps), "") if is_sampled and visited else ""
    if contradiction:
        return f"{contradiction} {failed or likely_cause(job, system)}"
    return failed and f"{failed} The result has no guarantee."


def audited(job: Job, system: System, solved: Solved, tested: Collection[int] | None = None) -> ResultRecord:
    """All properties rest on the same assumptions, so they lose their guarantee together."""
    parts, is_sampled = parts_of(solved.record), METHODS[job.method].source_in(system) == "simulator"
    trials = {
        part.property: Trial(
            system,
            Monitor(asked.query, solved.layout, solved.thresholds[number]),
            enclosure_of(part),
            part.strategy,
            stream(job.seed, "across the domain", number),
        )
        for number, (asked, part) in enumerate(zip(job.spec.properties, parts, strict=True))
        if asked.query and part.guarantee != ESTIMATE and (tested is None or number in tested)
    }
    if not (trials and (system.step or (is_sampled and system.dynamics))):
        return solved.record
    try:
        failure = _failure(job, system, solved.record, trials, is_sampled)
    except InputError as error:
        if not is_sampled:  # The bounds do not rest on the simulator.
            warn(f"The bounds were not tested on fresh runs. {error}")
            return solved.record
        failure = f"The bounds could not be tested on fresh runs, so they have no guarantee. {error}"
    if failure:
        warn(failure)
    outcome = {"simulation": {"runs": sum(trial.runs for trial in trials.values()), "passed": not failure}}
    return joined(
        replace(part, guarantee=ESTIMATE if failure else part.guarantee, details=part.details | outcome)
        for part in parts
    )

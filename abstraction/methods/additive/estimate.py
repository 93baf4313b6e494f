"""The mean and the noise of `additive`: from a stated mean and recorded draws, or from a simulator."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from abstraction.estimation.independence import faults_in
from abstraction.facts import Advice, Assumes, Assumption, Remedy
from abstraction.imdp.guarantee import ASYMPTOTIC, CONFIDENCE, ESTIMATE, Guarantee
from abstraction.kernel.mean import MeanTable
from abstraction.kernel.sampled import Additive, Histogram, Mode
from abstraction.methods.additive.mean import MeanToTabulate, tabulated
from abstraction.methods.additive.noise import Pilot, Plan, centred, pilot_size, plans
from abstraction.methods.additive.twins import SEEDS, Reference, Tested, states_to_try, tested
from abstraction.methods.request import Request
from abstraction.runtime.arrays import Floats
from abstraction.runtime.calls import CHUNK_ROWS, stream
from abstraction.runtime.errors import InputError
from abstraction.runtime.parallel import Chunk
from abstraction.runtime.progress import track, warn
from abstraction.system.dynamics import AffineMean, NonlinearMean
from abstraction.system.equations import EquationMean

RECORDED = "recorded noise"
_TESTED_STATES, _MESH_STATES = 1024, 2**24

DEFAULT_SAMPLES = 1_000_000
_FEWEST_TESTED, _MOST_TESTED = 1024, 2**14
# The meshes of all means may take this many steps for each sample.
_MESH_PER_SAMPLE = 4
# Each chunk comes back as a histogram, so they are few.
_FEWEST_CHUNKS, _MOST_CHUNKS, _FEWEST_ROWS, _ROWS_PER_CHUNK = 16, 256, 256, 2**20


def _table(
    mean: AffineMean | NonlinearMean | EquationMean, tolerances: Floats, budget: float, request: Request
) -> MeanTable:
    domain = request.system.domain
    if isinstance(mean, AffineMean):
        return MeanTable.of_affine(mean, domain, mean.magnitude(domain, domain) * mean.matrix.any(axis=1))
    if isinstance(mean, EquationMean):
        slope, curvature = (mean.steepest(*request.partition.closed_cells, order) for order in (1, 2))
        if slope is None:
            raise InputError("With recorded noise, the equations need a bounded slope, and these may jump.")
        rounding = mean.rounding(*request.partition.closed_cells)
    else:
        slope, curvature, rounding = mean.slope, mean.curvature, np.zeros(len(domain))
    states = states_to_try(domain, _TESTED_STATES, stream(request.seed, "additivity"))
    to_tabulate = MeanToTabulate(
        function=lambda states: mean(states)[None],
        edges=request.system.edges,
        states=states,
        means=mean(states)[None],
        blur=np.zeros(len(domain)),
        slope=slope,
        curvature=curvature,
        whose="" if mean.action is None else f", with action {mean.action!r}",
    )
    table = tabulated(to_tabulate, tolerances, budget)[0]
    return replace(table, slack=table.slack + rounding.reshape(-1, *[1] * len(domain)))


def from_records(request: Request) -> Additive:
    system, partition = request.system, request.partition
    assert system.recorded is not None
    stated = [system.recorded.modes[action] for action in partition.actions]
    every, blur = [mode for part in stated for mode in part], np.zeros(len(system.axes))
    records = list(dict.fromkeys(mode.record for mode in every))
    faults = [f"{record.name}: {fault}" for record in records for fault in faults_in(record.draws, system.axes)]
    for fault in faults:
        warn(f"{fault}, so its rows are not independent draws of one noise. The result has no guarantee.")
    sizes, samples = [pilot_size(len(record.draws)) for record in records], max(len(other.draws) for other in records)
    centres = [np.median(record.draws[:size], axis=0) for record, size in zip(records, sizes, strict=True)]
    draws = [centred(record.draws, centre, partition) for record, centre in zip(records, centres, strict=True)]
    pilots = [Pilot.of(part[:size], blur, partition) for part, size in zip(draws, sizes, strict=True)]
    modes: list[list[Mode]] = []
    for part in stated:
        modes.append([])
        for mode in part:
            at = records.index(mode.record)
            table = _table(mode.mean, pilots[at].tolerances(partition, samples), _MESH_STATES / len(every), request)
            modes[-1].append(Mode(mode.weight, table.plus(centres[at]), at))
    means_of = [[mode.mean for part in modes for mode in part if mode.noise == at] for at in range(len(records))]
    planned = plans(pilots, means_of, blur, samples, partition)
    curvatures = {mode.mean.curvature is not None for mode in every if isinstance(mode.mean, NonlinearMean)}
    quiet = [axis for at, axis in enumerate(system.axes) if not any(record.draws[:, at].any() for record in records)]
    names = ["slope"] * bool(curvatures) + ["curvature"] * (True in curvatures)
    noise = Assumption(Assumes.PARTLY_RECORDED_NOISE, ", ".join(quiet)) if quiet else Assumption(Assumes.RECORDED_NOISE)
    bounds = [Assumption(Assumes.MEAN_BOUND, name) for name in names]
    return Additive(
        modes=[[planned[mode.noise].shifted(mode) for mode in part] for part in modes],
        noises=[
            plan.noise(plan.added(part[size:], plan.binning.empty(len(part))))
            for plan, part, size in zip(planned, draws, sizes, strict=True)
        ],
        source=RECORDED,
        guarantee=Guarantee.given(ESTIMATE if faults else CONFIDENCE, [noise, *bounds]),
        hint=Advice(Remedy.STATE_CURVATURE, "system.model.curvature") if False in curvatures else None,
    )


def _pilots(reference: Reference, number: int, blur: Floats, samples: int, request: Request) -> list[Pilot]:
    count = pilot_size(samples)
    sizes = np.diff([*range(0, count, CHUNK_ROWS), count])
    drawn = [reference.draws(size, partial(stream, request.seed, "pilot", number, at)) for at, size in enumerate(sizes)]
    modes, noise = map(np.concatenate, zip(*drawn, strict=True))
    return [Pilot.of(noise[modes == mode], blur, request.partition) for mode in range(len(reference.shares))]


def _means(
    request: Request, action: int, test: Tested, pilots: Sequence[Pilot], blur: Floats, samples: int
) -> list[MeanTable]:
    system, reference, (slope, curvature) = request.system, test.common_noise.reference, request.mean_bounds(action)
    # From beyond these, even the furthest noise that is binned leaves a step on the end.
    furthest = reference.readings.ends[:, None] - np.stack([pilot.limits for pilot in pilots], axis=1)[::-1]
    under = "" if system.actions[action] is None else f", with action {system.actions[action]!r}"
    mean = MeanToTabulate(
        function=partial(test.common_noise.means, system.simulator(action)),
        edges=system.edges,
        states=test.states,
        means=test.means,
        blur=blur,
        slope=slope,
        curvature=curvature,
        whose=f"{under}. Those bounds are under [lipschitz]",
        hidden=np.stack([reference.visible, furthest], axis=1),
    )
    tolerances = np.min([pilot.tolerances(request.partition, samples) for pilot in pilots], axis=0)
    return tabulated(mean, tolerances, _MESH_PER_SAMPLE * samples * reference.shares.min() / len(system.actions))


def _chunk(
    reference: Reference, planned: Sequence[Plan], samples: int, rows: int, key: tuple[int, int], index: int
) -> Chunk:
    """Each component's number of draws, its weights, and the strips that have any draws with their counts."""
    count, histograms = min(rows, samples - index * rows), [plan.binning.empty(rows) for plan in planned]
    for at, size in enumerate(np.diff([*range(0, count, CHUNK_ROWS), count])):
        modes, noise = reference.draws(size, partial(stream, key[0], "noise", key[1], index, at))
        histograms = [plan.added(noise[modes == mode], histograms[mode]) for mode, plan in enumerate(planned)]
    chunk: Chunk = ()
    for histogram in histograms:
        used = np.flatnonzero(histogram.strips != 0).astype(np.int32)
        chunk += (np.array(histogram.draws), histogram.weights, used, histogram.strips.take(used))
    return chunk


def _histograms(
    reference: Reference, number: int, planned: Sequence[Plan], samples: int, request: Request
) -> list[Histogram]:
    rows = max(-(-samples // int(np.clip(samples / _ROWS_PER_CHUNK, _FEWEST_CHUNKS, _MOST_CHUNKS))), _FEWEST_ROWS)
    # The pilot's draws need not travel to the workers.
    light = [replace(plan, pilot=replace(plan.pilot, draws=plan.pilot.draws[:0])) for plan in planned]
    job = partial(_chunk, reference, light, samples, rows, (request.seed, number))
    histograms = [plan.binning.empty(samples) for plan in planned]
    binnings = [vars(plan.binning) for plan in planned]
    identity = (reference.simulator.identity, reference.state, binnings, samples, request.seed, number)
    for chunk in request.workers.sample(job, -(-samples // rows), "Sampling the noise", identity):
        for mode, total in enumerate(histograms):
            draws, weights, used, counts = chunk[4 * mode : 4 * mode + 4]
            total.weights[...] += weights
            total.strips.reshape(-1)[used] += counts
            histograms[mode] = replace(total, draws=total.draws + int(draws))
    return histograms


def _assumptions(tests: Sequence[Tested], stated: Sequence[str]) -> list[Assumption]:
    modes, states = max(len(test.means) for test in tests), sum(len(test.states) for test in tests)
    step = (
        Assumption(Assumes.ADDITIVE_MIXTURE, modes, states, SEEDS)
        if modes > 1
        else Assumption(Assumes.ADDITIVE_NOISE, states, SEEDS)
    )
    bounds = [Assumption(Assumes.MEAN_BOUND, name) for name in stated]
    return [step, *(bounds or [Assumption(Assumes.MEASURED_CURVATURE)])]


def from_simulator(request: Request) -> Additive:
    system, samples = request.system, max(request.options.samples or DEFAULT_SAMPLES, 2)
    stated = [
        name for name, bound in zip(("slope", "curvature"), request.mean_bounds(0), strict=True) if bound is not None
    ]
    tests = tested(system, int(np.clip(samples / 16, _FEWEST_TESTED, _MOST_TESTED)), request.seed)
    blur = 4 * np.max([test.discrepancy for test in tests], axis=0)
    references = list(dict.fromkeys(test.common_noise.reference for test in tests))
    numbered = enumerate(references)
    pilots = {reference: _pilots(reference, number, blur, samples, request) for number, reference in numbered}
    noises = [(reference, mode) for reference in references for mode in range(len(reference.shares))]
    modes = []
    with track("Tabulating the means", len(tests)) as advance:
        for action, test in enumerate(tests):
            reference = test.common_noise.reference
            means = _means(request, action, test, pilots[reference], blur, samples)
            modes.append([Mode(None, mean, noises.index((reference, mode))) for mode, mean in enumerate(means)])
            advance()
    means_of = [[mode.mean for part in modes for mode in part if mode.noise == at] for at in range(len(noises))]
    planned = plans([pilots[reference][mode] for reference, mode in noises], means_of, blur, samples, request.partition)
    histograms: list[Histogram] = []
    for number, reference in enumerate(references):
        part = planned[len(histograms) : len(histograms) + len(reference.shares)]
        histograms += _histograms(reference, number, part, samples - pilot_size(samples), request)
    return Additive(
        modes=[[planned[mode.noise].shifted(mode) for mode in part] for part in modes],
        noises=[plan.noise(histogram) for plan, histogram in zip(planned, histograms, strict=True)],
        source=system.source,
        guarantee=Guarantee.given(CONFIDENCE if stated else ASYMPTOTIC, _assumptions(tests, stated)),
        hint=Advice(Remedy.STATE_CURVATURE, "lipschitz.curvature") if stated == ["slope"] else None,
    )

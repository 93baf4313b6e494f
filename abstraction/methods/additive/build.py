"""The method `additive`: a mean and a noise, from recorded draws or a simulator, as a transition kernel."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from abstraction.discretise.abstraction import Abstraction, KernelSource
from abstraction.estimation.confidence import clopper_pearson
from abstraction.estimation.independence import faults_in
from abstraction.facts import ASYMPTOTIC, CONFIDENCE, ESTIMATE, Advice, Assumes, Assumption, Guarantee, Remedy
from abstraction.imdp.partition import Partition
from abstraction.kernel.mean import MeanTable, TabulatedMean
from abstraction.kernel.sampled import Additive, AdditiveComponent, Histogram, Sampled
from abstraction.kernel.transition import Branch, Sampling, TransitionKernel
from abstraction.logs.log import Log
from abstraction.methods.additive.mean import MeanToTabulate, tabulated
from abstraction.methods.additive.noise import Pilot, Plan, centred, needless_beyond, pilot_size, plans
from abstraction.methods.additive.twins import SEEDS, Reference, Tested, states_to_try, tested
from abstraction.methods.request import Request
from abstraction.methods.switching import by_mode, estimated_switching
from abstraction.runtime.arrays import Floats, Mask
from abstraction.runtime.calls import CHUNK_ROWS, stream
from abstraction.runtime.errors import InputError
from abstraction.runtime.parallel import Chunk
from abstraction.runtime.progress import track, warn
from abstraction.space.grid import usual_widths
from abstraction.space.modes import Switching
from abstraction.system.dynamics import AffineMean, NonlinearMean
from abstraction.system.equations import EquationMean
from abstraction.system.system import transitions_by_action

RECORDED = "recorded noise"
_TESTED_STATES, _MESH_STATES = 1024, 2**24

DEFAULT_SAMPLES = 1_000_000
_FEWEST_TESTED, _MOST_TESTED = 1024, 2**14
# The meshes of all means may take this many steps for each sample.
_MESH_PER_SAMPLE = 4
# Each chunk comes back as a histogram, so they are few.
_FEWEST_CHUNKS, _MOST_CHUNKS, _FEWEST_ROWS, _ROWS_PER_CHUNK = 16, 256, 256, 2**20

_SAMPLES_PER_MODE = 100_000  # A rule that they never show then has a chance of about 5e-5.

# Shares of the risk: for the sharpened values, the intervals of the model, and the weights of the modes.
_FOR_VALUES, _FOR_MASSES, _FOR_WEIGHTS = 0.8, 0.1, 0.1
# An enclosure is searched in as many pieces as keep the entries times the pieces below the first: a second or two.
_MOST_WORK, _MOST_PIECES = 1e8, 64
# A share of the draws. It is lost again in every step, so less than this already shows.
_MANY_UNPLACED = 0.005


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
    return replace(table, remainder=table.remainder + rounding.reshape(-1, *[1] * len(domain)))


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
    modes: list[list[AdditiveComponent]] = []
    for part in stated:
        modes.append([])
        for mode in part:
            at = records.index(mode.record)
            table = _table(mode.mean, pilots[at].tolerances(partition, samples), _MESH_STATES / len(every), request)
            modes[-1].append(AdditiveComponent(mode.weight, table.plus(centres[at]), at))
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
            plan.noise(plan.added(part[size:], plan.binning.empty(len(part))), part)
            for plan, part, size in zip(planned, draws, sizes, strict=True)
        ],
        source=RECORDED,
        guarantee=Guarantee.given(
            ESTIMATE if faults else CONFIDENCE, [noise, *bounds, Assumption(Assumes.LATEST_STRETCH)]
        ),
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
            modes.append(
                [AdditiveComponent(None, mean, noises.index((reference, mode))) for mode, mean in enumerate(means)]
            )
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


def _require_rule(request: Request, logs: Sequence[Log]) -> None:
    """Refuse a next mode that is drawn by chance: it could depend on the noise, which the test cannot tell."""
    system, modes = request.system, request.system.modes
    for action, data in enumerate(logs):
        again = system.simulator(action)(data.states, stream(request.seed, "next mode", action))
        for state in data.states[modes.of(again) != modes.of(data.following)][:1]:
            raise InputError(
                f"At state {state.tolist()} the next mode is drawn by chance, and additive takes only a rule of the "
                'state. Take method = "npe".'
            )


def _with_modes(request: Request) -> tuple[Request, Switching, list[Log]]:
    """The request for the continuous steps, the switching, and the samples that it was found from."""
    system, modes = request.system, request.system.modes
    if not (logs := list(system.drawn)):
        logs = transitions_by_action(system, _SAMPLES_PER_MODE * modes.count, request.seed, request.workers)
        _require_rule(request, logs)
    origins = [(action, mode) for action in range(len(system.actions)) for mode in range(modes.count)]
    names = [", ".join(filter(None, [system.actions[action], modes.label(mode)])) for action, mode in origins]

    def steps_of(action: int, mode: int) -> dict[int, int]:
        return dict.fromkeys(range(modes.count), action * modes.count + mode)

    switching = estimated_switching(request, by_mode(system, logs), steps_of, len(origins))
    return (request.for_steps(names, origins), switching, logs)


def _placed(histogram: Histogram, is_needless: Mask) -> Histogram:
    """The histogram without the draws beyond a limit, except where it does not matter how far beyond they were."""
    low, high = ~is_needless[:, histogram.axes]
    return histogram.within(low.astype(np.int64), np.subtract(histogram.shape, high)).trimmed()


def _laws(estimate: Additive, number: int, partition: Partition, risk: float) -> tuple[Sampled, Sampled, Sampled]:
    """Three laws of one noise: with its margins, with none, and from the pilot with margins like the first."""
    noise = estimate.noises[number]
    means = [mode.mean for of_action in estimate.modes for mode in of_action if mode.noise == number]
    low, high = needless_beyond(means, partition)
    is_needless = np.array([noise.limits[0] <= low, noise.limits[1] >= high])
    # Both ends for each box of bins, and for what lies outside it.
    tests = 4 * math.prod((count + 1.0) ** 2 for count in noise.histogram.shape) * len(estimate.noises)
    law = Sampled(
        histogram=_placed(noise.histogram, is_needless),
        scales=noise.scales,
        draws=max(noise.histogram.draws, 1),
        log_tests=math.log(tests / risk),
    )
    cells_spanned = np.ptp(law.span, axis=0) / usual_widths(partition.grid) + 2
    reached = np.minimum(cells_spanned, np.add(partition.grid.shape, 2)).prod()
    pieces = int(np.clip(_MOST_WORK / reached / partition.grid.size / len(partition.actions), 1, _MOST_PIECES))
    law = replace(law, pieces=pieces)
    planned = max(noise.pilot.draws, 1) * sum(other.histogram.draws for other in estimate.noises)
    pilot_draws = planned / sum(other.pilot.draws for other in estimate.noises)
    pilot = replace(law, histogram=_placed(noise.pilot, is_needless), draws=pilot_draws)
    plain, starts = replace(law, draws=math.inf), law.histogram.first - noise.histogram.first
    if noise.latest:
        law = replace(law, latest=replace(plain, histogram=noise.latest.within(starts, starts + law.histogram.shape)))
    return (law, plain, pilot)


def _weights(modes: Sequence[AdditiveComponent], laws: Sequence[Sampled], risk: float | None) -> list[float]:
    """The components' stated weights, or else their lower bounds at that `risk`, or with no risk their frequencies."""
    if len(modes) == 1 or modes[0].weight is not None:
        return [mode.weight or 1.0 for mode in modes]
    draws = np.array([laws[mode.noise].histogram.draws for mode in modes])
    return (draws / draws.sum() if risk is None else clopper_pearson(draws, draws.sum(), risk)[0]).tolist()


def _branches(
    estimate: Additive, means: Sequence[Sequence[TabulatedMean]], laws: Sequence[Sampled], risk: float | None
) -> list[list[Branch]]:
    branches = []
    for modes, of_action in zip(estimate.modes, means, strict=True):
        weights = _weights(modes, laws, risk)
        spare = 1 - sum(weights) if risk and modes[0].weight is None else 0.0
        parts = zip(weights, of_action, modes, strict=True)
        branches.append([Branch(weight, mean, [laws[mode.noise]], spare=spare) for weight, mean, mode in parts])
    return branches


def _warn_of_unplaced(laws: Sequence[Sampled]) -> None:
    unplaced, draws = np.sum([(law.share_in_no_bin * law.histogram.draws, law.histogram.draws) for law in laws], axis=0)
    if unplaced > max(_MANY_UNPLACED * draws, 10):
        warn(
            f"{unplaced / draws:.1%} of the draws of the noise are not known well enough to use, so that share of each "
            "step may lead anywhere. Does the simulator clip or round its steps? Let it return them as they are."
        )


def _estimated(request: Request, switching: Switching | None = None) -> Abstraction:
    system, partition, risk = request.system, request.partition, 1 - request.options.confidence
    estimate = system.additive or (from_records if system.recorded else from_simulator)(request)
    noises = len(estimate.noises)
    by_noise = (_laws(estimate, at, partition, _FOR_MASSES * risk) for at in range(noises))
    laws, plain, pilots = zip(*by_noise, strict=True)
    _warn_of_unplaced(laws)
    means = [
        [TabulatedMean(mode.mean, partition.grid, mode.resets) for mode in of_action] for of_action in estimate.modes
    ]
    samples = sum(noise.histogram.draws + noise.pilot.draws for noise in estimate.noises)
    kernel = TransitionKernel(
        branches=_branches(estimate, means, laws, _FOR_WEIGHTS * risk / noises),
        sampling=Sampling(
            plain=_branches(estimate, means, plain, None),
            pilot=_branches(estimate, means, pilots, None),
            log_tests=math.log(max(request.value_functions, 1) * noises / (_FOR_VALUES * risk)),
        ),
        borders=partition.borders,
        switching=switching,
    )
    return Abstraction(
        partition=partition,
        source=KernelSource(kernel=kernel, additive=estimate, hint=estimate.hint),
        guarantee=estimate.guarantee,
        details={"source": estimate.source, "samples": samples, "confidence": request.options.confidence},
    )


def build(request: Request) -> Abstraction:
    system = request.system
    if system.switching and (system.recorded or (system.additive and system.additive.source == RECORDED)):
        return _estimated(request.for_steps(system.switching.step_names), system.switching)
    if not system.discrete:
        return _estimated(request)
    along, switching, logs = _with_modes(request)
    estimate = _estimated(along, switching)
    guarantee = estimate.guarantee.assuming(Assumption(Assumes.SMOOTH_SWITCHING))
    guarantee = replace(guarantee, kind=ASYMPTOTIC) if guarantee.kind is CONFIDENCE else guarantee
    return replace(estimate, guarantee=guarantee, samples=logs)

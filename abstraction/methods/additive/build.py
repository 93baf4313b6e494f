"""The method `additive`: its estimate as a transition kernel, with the risk shared among all that it claims."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from abstraction.discretise.abstraction import Abstraction, KernelSource
from abstraction.estimation.confidence import clopper_pearson
from abstraction.facts import Assumes, Assumption
from abstraction.imdp.guarantee import ASYMPTOTIC, CONFIDENCE
from abstraction.imdp.partition import Partition
from abstraction.kernel.mean import TabulatedMean
from abstraction.kernel.sampled import Additive, Histogram, Mode, Sampled
from abstraction.kernel.transition import Branch, Sampling, TransitionKernel
from abstraction.logs.log import Log
from abstraction.methods.additive.estimate import RECORDED, from_records, from_simulator
from abstraction.methods.additive.noise import needless_beyond
from abstraction.methods.request import Request
from abstraction.methods.switching import by_mode, estimated_switching
from abstraction.runtime.arrays import Mask
from abstraction.runtime.calls import stream
from abstraction.runtime.errors import InputError
from abstraction.runtime.progress import warn
from abstraction.space.grid import usual_widths
from abstraction.space.modes import Switching
from abstraction.system.system import transitions_by_action

_SAMPLES_PER_MODE = 100_000  # A rule that they never show then has a chance of about 5e-5.

# Shares of the risk: for the sharpened values, the intervals of the model, and the weights of the modes.
_FOR_VALUES, _FOR_MASSES, _FOR_WEIGHTS = 0.8, 0.1, 0.1
# An enclosure is searched in as many pieces as keep the entries times the pieces below the first: a second or two.
_MOST_WORK, _MOST_PIECES = 1e8, 64
# A share of the draws. It is lost again in every step, so less than this already shows.
_MANY_UNPLACED = 0.005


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
    return (law, replace(law, draws=math.inf), pilot)


def _weights(modes: Sequence[Mode], laws: Sequence[Sampled], risk: float | None) -> list[float]:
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

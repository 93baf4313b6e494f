"""The method `npe`: non-parametric estimation of the transition kernel from samples."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from abstraction.discretise.abstraction import Abstraction
from abstraction.facts import Assumes, Assumption
from abstraction.imdp.rows import require_room
from abstraction.logs.log import Log
from abstraction.methods.npe.as_printed import as_printed
from abstraction.methods.npe.estimate import estimated_kernel
from abstraction.methods.npe.samples import FEWEST_SAMPLES, require_usable, resample_count
from abstraction.methods.request import Request
from abstraction.methods.switching import by_mode, estimated_switching
from abstraction.runtime.errors import InputError
from abstraction.system.system import transitions_by_action, transitions_with_inputs

# They give a band of a few percent within seconds. One fit over the inputs too has more terms to carry.
_SAMPLES_PER_ACTION, _SAMPLES_WITH_INPUTS = 20_000, 60_000


def kernel_with_modes(request: Request, logs: Sequence[Log]) -> Abstraction:
    """An estimate with a fit for each switch between modes that has enough samples.

    There is a log for each action, or one for all levels of the inputs.
    """
    system, modes, samples = request.system, request.system.modes, by_mode(request.system, logs)
    fitted = [(own, int(to)) for own in samples for to in np.flatnonzero(np.bincount(own.targets) >= FEWEST_SAMPLES)]
    if not fitted:
        raise InputError(
            f"npe needs {FEWEST_SAMPLES} transitions from one mode to one mode, and no pair has that many."
        )
    # Level by level, so that a step's fit is its number modulo that of the fits.
    levels = range(len(system.actions) // len(logs))
    steps = [(level + own.log, own.mode, target) for level in levels for own, target in fitted]
    by_origin: dict[tuple[int, int], dict[int, int]] = {}
    for step, (action, mode, target) in enumerate(steps):
        by_origin.setdefault((action, mode), {})[target] = step
    names = [
        ", ".join(filter(None, [system.actions[action], f"from {modes.label(mode)} to {modes.label(target)}"]))
        for action, mode, target in steps
    ]
    along = request.for_steps(names, [(action, mode) for action, mode, _ in steps])
    estimate = estimated_kernel(along, [own.data.select(own.targets == target) for own, target in fitted])
    switching = estimated_switching(request, samples, lambda *origin: by_origin.get(origin, {}), len(steps))
    guarantee = estimate.guarantee.assuming(Assumption(Assumes.SMOOTH_SWITCHING))
    return replace(estimate.with_kernel(switching=switching), guarantee=guarantee)


def samples_for(request: Request, is_printed: bool = False) -> list[Log]:
    """The samples to fit: one log for each action, or one for all levels of the inputs."""
    system, wanted, drawing = request.system, request.options.samples, (request.seed, request.workers)
    if system.drawn:
        return list(system.drawn)
    if system.is_driven and not is_printed:
        logs = [transitions_with_inputs(system, wanted or _SAMPLES_WITH_INPUTS * system.modes.count, *drawing)]
    else:
        logs = transitions_by_action(system, wanted or _SAMPLES_PER_ACTION * system.modes.count, *drawing)
    if system.discrete:  # In one mode an axis may well rest.
        return logs
    for data, action in zip(logs, system.actions if len(logs) == len(system.actions) else [None], strict=True):
        require_usable(request.partition.grid, data, action, not is_printed, [*system.deterministic, *system.copies])
    return logs


def build(request: Request) -> Abstraction:
    partition, system, mean = request.partition, request.system, request.options.mean()
    is_printed = isinstance(mean, str) and mean == "none"
    require_room(partition, 2 * partition.grid.size if is_printed else 1)
    resample_count(request.options, 0, 0)
    if is_printed and (quiet := [*system.deterministic, *system.copies, *system.discrete]):
        axis = system.axes[min(quiet)]
        raise InputError(
            f'{axis!r} has no noise, so mean = "none" has no density to estimate. The default mean serves.'
        )
    logs = samples_for(request, is_printed)
    fit = kernel_with_modes if system.discrete else estimated_kernel
    built = as_printed(request, logs) if is_printed else fit(request, logs)
    details = {"source": system.source, "samples": sum(len(data.states) for data in logs)} | built.details
    if request.options.bootstrap != 0:
        details["confidence"] = request.options.confidence
    return replace(built, details=details, samples=logs)

"""Samples of a system with modes: sorted by the mode that they leave, with the switching that they show."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from abstraction.methods.request import Request
from abstraction.modes.estimated import NextMode
from abstraction.modes.rough import blurred_if_rough
from abstraction.modes.switching import Switch, Switching
from abstraction.runtime.arrays import Floats, Ints
from abstraction.sources.logs.log import Log
from abstraction.sources.system import System


@dataclass(frozen=True)
class FromMode:
    """The transitions of one log that leave one mode, along the continuous axes, and the mode that each enters."""

    log: int
    mode: int
    data: Log
    targets: Ints


def by_mode(system: System, logs: Sequence[Log]) -> list[FromMode]:
    modes, found = system.modes, []
    for number, whole in enumerate(logs):
        origins = modes.of(whole.states)
        for mode in range(modes.count):
            own = whole.select(origins == mode)
            data = replace(own, states=own.states[:, modes.continuous], following=own.following[:, modes.continuous])
            found.append(FromMode(number, mode, data, modes.of(own.following)))
    return found


def _next_mode(domain: Floats, modes: int, risk: float, samples: FromMode) -> NextMode:
    fit = NextMode.of(domain, samples.data.regressors, samples.targets, modes, risk)
    return replace(fit, trees=[blurred_if_rough(tree, *samples.data.regressors.shape) for tree in fit.trees])


def _inputs_at(system: System, action: int, mode: int, points: Floats) -> Floats:
    return system.inputs_at(action, system.modes.states(points, mode))


def _no_inputs(points: Floats) -> Floats:
    return np.empty((len(points), 0))


def estimated_switching(
    request: Request, samples: Sequence[FromMode], steps_of: Callable[[int, int], Mapping[int, int]], steps: int
) -> Switching:
    """There is a log for each action, or one for all. `steps_of(action, mode)` has the step to each next mode."""
    system, modes = request.system.without_code(), request.system.modes
    risk, logs = (1 - request.options.confidence) / 2 / len(samples), len(samples) // modes.count
    job = partial(_next_mode, system.domain[modes.continuous], modes.count, risk)
    fits = list(request.workers.compute(job, samples, "Fitting the next mode"))

    def switches(action: int, mode: int) -> list[Switch]:
        at = action % logs * modes.count + mode
        inputs = _no_inputs if samples[at].data.inputs is None else partial(_inputs_at, system, action, mode)
        return list(fits[at].switches(inputs, steps_of(action, mode)))

    return Switching(
        modes, [[switches(action, mode) for mode in range(modes.count)] for action in range(len(system.actions))], steps
    )

"""A finished estimate, tested by twin calls at further states."""

from itertools import product

import numpy as np

from abstraction.kernel.additive import Additive
from abstraction.methods.additive.twins import readings_of
from abstraction.runtime.arrays import Floats, Mask
from abstraction.sources.continuous import ContinuousSystem
from abstraction.sources.simulator import CHUNK_ROWS, stream
from abstraction.sources.system import System


def _strays(system: System, estimate: Additive, action: int, states: Floats, key: tuple[int, ...]) -> Mask:
    """Each step is taken again from a uniform state. The two must differ as the means of one part of a mixture do."""
    (seed, *indices), (low, high) = key, system.domain.T
    pair = states, stream(seed, "retest states", *indices).uniform(low, high, states.shape)
    values = np.array([system.simulator(action).unfolded(own, stream(seed, "retest", *indices)) for own in pair])
    readings, strays = readings_of(system, values), np.ones(len(states), bool)
    (own, other), error = readings.unclipped(values), readings.tolerance + readings.round_off * np.abs(values)
    for mode in estimate.modes[action]:
        means, slacks = np.swapaxes([mode.mean.at(points) for points in pair], 0, 1)
        # Beyond an end that clips, a table need only lead to the same steps as the mean.
        is_hidden = ((means < readings.ends[0]) | (means > readings.ends[1])).any(axis=0)
        is_apart = readings.distance(own - other, means[0] - means[1]) > (slacks + error).sum(axis=0)
        strays &= (is_apart & ~is_hidden).any(axis=1)
    return strays


def stray_states(system: System, estimate: Additive, action: int, states: Floats, seed: int) -> Floats:
    """Those of the states from which a step was not the tabulated mean plus the noise that others have."""
    modes, strays = system.modes, np.zeros(len(states), bool)
    origins = list(product(range(len(system.actions)), range(modes.count)))
    along = ContinuousSystem.of(system, list(map(str, origins)), origins)
    for mode in range(modes.count):
        step, own = origins.index((action, mode)), np.flatnonzero(modes.of(states) == mode)
        for first in range(0, len(own), CHUNK_ROWS):
            rows = own[first : first + CHUNK_ROWS]
            strays[rows] = _strays(along, estimate, step, states[rows][:, modes.continuous], (seed, step, first))
    return states[strays]

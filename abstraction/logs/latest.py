"""The latest stretch of a log, which its bounds are about."""

import numpy as np

from abstraction.estimation.confidence import LATEST_SHARE
from abstraction.estimation.independence import neighbourhoods
from abstraction.logs.log import Log, blocks_of
from abstraction.runtime.arrays import Mask, offsets_of
from abstraction.runtime.calls import stream

# A log that mixes then all but never leaves a neighbourhood with under half its due. More of them only take long.
_NEIGHBOURS, _MOST_NEIGHBOURHOODS = 64, 256
_FEWEST = 8


def is_latest(log: Log) -> Mask:
    """Whether each transition is in the latest stretch, or stands in where that has under half its due of them.

    Without those a fit would have to guess at the states that the log has left behind. They are drawn at random, since
    the last visits to a place are those that led away from it.
    """
    blocks, rng = blocks_of(log), stream(0, "latest")
    is_late = blocks + 1 > (1 - LATEST_SHARE) * (blocks.max() + 1)
    size = max(_NEIGHBOURS, len(blocks) // _MOST_NEIGHBOURHOODS)
    groups = neighbourhoods(log.regressors, log.action_indices * (log.inputs is None), rng, size)
    order, sizes = np.lexsort((rng.random(len(groups)), ~is_late, groups)), np.bincount(groups)
    places = np.arange(len(order)) - offsets_of(sizes)[groups[order]]
    is_late[order[places < np.maximum(LATEST_SHARE / 2 * sizes, _FEWEST)[groups[order]]]] = True
    return is_late

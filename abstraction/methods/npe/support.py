"""Whether the samples can carry an estimate: as a whole, and near each cell."""

import numpy as np
from scipy.spatial import KDTree

from abstraction.estimation.ties import Ties
from abstraction.grid import Grid
from abstraction.runtime.arrays import Floats, Mask, spread_over
from abstraction.runtime.errors import InputError
from abstraction.sources.logs.log import Log

_FEWEST_SAMPLES = 30
_NEIGHBOURS = 5
_MOST_UNCHANGED = 0.8
_BANDWIDTHS_AROUND, _MOST_COUNTED = 1.75, 50_000


def require_usable(grid: Grid, data: Log, action: str | None, takes_atoms: bool) -> None:
    which = "" if action is None else f" for action {action!r}"
    if len(data.states) < _FEWEST_SAMPLES:
        raise InputError(
            f"There are {len(data.states)} transitions{which} in the domain, and npe needs {_FEWEST_SAMPLES}."
        )
    for axis, before, after in zip(grid.axes, data.states.T, data.following.T, strict=True):
        if np.ptp(before) == 0 or np.ptp(after) == 0:
            raise InputError(f"{axis!r} is constant{which}, so it has no density. Take that axis out of the state.")
        free = ~np.isin(after, Ties.of(after).atoms if takes_atoms else [])
        if free.sum() < _FEWEST_SAMPLES:
            free[:] = True
        values, counts = np.unique(after[free], return_counts=True)
        is_one_value = counts.max() > free.sum() / 2
        if is_one_value or (after == before)[free].mean() > _MOST_UNCHANGED:
            how = f"equal {values[np.argmax(counts)]:g}" if is_one_value else "equal the value before"
            raise InputError(
                f"Most next values of {axis!r}{which} {how}, so there is no density to estimate. "
                "If the readings are coarse, log more digits or take longer steps."
            )


def without_data(grid: Grid, states: Floats, steps: Floats) -> Mask:
    """Cells with too few samples within a bandwidth, or half a step of the rounding. There a fit only extrapolates."""
    scott = len(states) ** (-1 / (states.shape[1] + 4)) * states.std(axis=0)
    reach = np.maximum(scott, steps / 2) + [np.median(np.diff(edges)) / 2 for edges in grid.edges]
    origin = grid.domain[:, 0]
    tree = KDTree((states - origin) / reach)
    return np.isinf(
        tree.query((grid.centres - origin) / reach, [_NEIGHBOURS], p=np.inf, distance_upper_bound=1)[0][:, 0]
    )


def unseen_chance(grid: Grid, states: Floats, bandwidths: Floats) -> Floats:
    """For each cell: an event that never showed in the n samples that its estimate rests on may still have 3 / n."""
    near = np.full(grid.size, float(len(states)))
    if np.isfinite(bandwidths).any():
        reach = _BANDWIDTHS_AROUND * bandwidths + [np.median(np.diff(edges)) / 2 for edges in grid.edges]
        counted = states[spread_over(len(states), _MOST_COUNTED)]
        found = KDTree(counted / reach).query_ball_point(grid.centres / reach, 1, p=np.inf, return_length=True)
        near *= np.maximum(found, 1) / len(counted)
    return 3 / np.maximum(near, 3)

"""A log as series of readings, from which the past of any transition can be cut."""

from dataclasses import dataclass

import numpy as np

from abstraction.edges import nearest_turn
from abstraction.runtime.arrays import Floats, Ints, Mask, offsets_of, owners
from abstraction.sources.logs.log import Log

# A past goes on across a gap of this many missing readings. A longer one would be filled in with little but a guess.
_LONGEST_GAP = 3
# Times this large count from an epoch, so equal ones are the same moment. Smaller ones may start anew in each series.
_EPOCH = 1e8
# Whole stretches of the log are resampled. This many give a variance to about 20%, and each is as long as can be.
BLOCKS = 40


def time_step(log: Log) -> float | None:
    """In the unit of the log's times, if it has regular ones."""
    if log.times is None or not log.reading.get("step") or not log.continues[:-1].any():
        return None
    step = float(np.nanmedian(np.diff(log.times)[log.continues[:-1]]))
    return step if step > 0 else None


def missing_after(log: Log) -> Ints:
    """For each transition, how many readings a short gap after its end leaves out. 0 is no such gap."""
    missing, step = np.zeros(len(log.states), dtype=np.int64), time_step(log)
    if step is None or log.times is None:
        return missing
    skipped = np.nan_to_num(np.round(np.diff(log.times) / step)) - 2
    is_gap = ~log.continues[:-1] & (skipped >= 1) & (skipped <= _LONGEST_GAP)
    # More of them than the reader found are the ends of episodes on a clock that runs on.
    if is_gap.sum() <= log.reading.get("gaps", 0) + log.dropped_rows:
        missing[:-1][is_gap] = skipped[is_gap]
    return missing


def offsets_in_time(log: Log) -> Ints:
    """Where each transition starts among all readings, those in short gaps included; and last, how many there are."""
    return offsets_of(1 + ~log.continues + missing_after(log))


def blocks_of(log: Log) -> Ints:
    """The stretch of the log that each transition is in. Series that were logged side by side share their stretches."""
    places = np.arange(len(log.states))
    if log.times is not None and np.abs(log.times).min() > _EPOCH:
        places = np.argsort(np.argsort(log.times, kind="stable"))
    return places * min(BLOCKS, len(places)) // len(places)


def drivers_of(log: Log) -> Floats:
    """What drives each transition, as numbers: its inputs, or an indicator of each action but the first."""
    return np.eye(len(log.actions))[log.action_indices, 1:] if log.inputs is None else log.inputs


@dataclass(frozen=True, kw_only=True)
class Series:
    """`values` has a row for each reading: the axes, never wrapped, and then the drivers of the step that starts there.

    The rest goes by transition. It starts at its row of `places`, after `depths` earlier readings, at the `clock`'s
    time in steps. Short gaps are filled in along a straight line.
    """

    values: Floats
    axes: int
    places: Ints
    depths: Ints
    clock: Floats
    changes: Floats

    @classmethod
    def of(cls, log: Log, periods: Floats) -> "Series":
        axes, missing, step = log.states.shape[1], missing_after(log), time_step(log)
        changes = nearest_turn(log.following, log.states, periods) - log.states
        offsets = offsets_in_time(log)
        places, row = offsets[:-1], owners(offsets)
        since = np.arange(offsets[-1]) - places[row]
        ends = log.states + changes
        bridges = (nearest_turn(np.roll(log.states, -1, axis=0), ends, periods) - ends) / (missing + 1)[:, None]
        readings = np.where((since == 0)[:, None], log.states[row], ends[row] + (since - 1)[:, None] * bridges[row])
        for axis in np.flatnonzero(periods):
            readings[:, axis] = np.unwrap(readings[:, axis], period=periods[axis])
        is_linked: Mask = np.append(False, (log.continues | (missing > 0))[:-1])
        depths = places - np.maximum.accumulate(np.where(is_linked, 0, places))
        clock = places.astype(np.float64) if step is None or log.times is None else np.nan_to_num(log.times / step)
        values = np.hstack([readings, drivers_of(log)[row]])
        return cls(values=values, axes=axes, places=places, depths=depths, clock=clock, changes=changes)

    def windows(self, rows: Ints, lags: int) -> Floats:
        """Shape (rows, lags + 1, columns), with the present reading last."""
        return self.values[self.places[rows, None] + np.arange(-lags, 1)]

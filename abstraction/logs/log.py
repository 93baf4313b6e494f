"""A log as transitions and as series of readings, and the past that a start may state."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from abstraction.runtime.arrays import Floats, Ints, Mask, offsets_of, owners
from abstraction.runtime.errors import InputError
from abstraction.runtime.files import JsonObject
from abstraction.space.edges import nearest_turn

# A past goes on across a gap of this many missing readings. A longer one would be filled in with little but a guess.
_MOST_READINGS_IN_A_GAP = 3
# Times this large count from an epoch, so equal ones are the same moment. Smaller ones may start anew in each series.
_LEAST_EPOCH_TIME = 1e8
# Whole stretches of the log are resampled. This many give a variance to about 20%, and each is as long as can be.
BLOCKS = 40


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 or noun.endswith('s') else 's'}"


def listed(names: Sequence[str], most: int = 6) -> str:
    shown = [repr(name) for name in names[:most]] + [f"{len(names) - most:,} more"] * (len(names) > most)
    return " and ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))


def describe(reading: JsonObject) -> str:
    """A few sentences on `Log.reading`: what was read, and from which columns."""
    files = reading["files"]
    source = "" if not files else f" of {files[0] if len(files) == 1 else counted(len(files), 'file')}"
    facts = [f"Read {counted(reading['transitions'], 'transition')} from {counted(reading['rows'], 'row')}{source}"]
    if reading["series"] > 1:
        facts.append(f"in {reading['series']:,} series")
    facts.append("in order of time" if reading["order"] == "time" else "in the order of the rows")
    if reading["step"]:
        facts.append(f"with a step of {reading['step']}")
    losses = [(reading["gaps"], "gap"), (reading["dropped_rows"], "dropped row")]
    if lost := [counted(count, noun) for count, noun in losses if count]:
        facts.append(f"leaving out {' and '.join(lost)}")
    used = [
        role if names == role else f"{listed([names] if isinstance(names, str) else names)} as {role}"
        for role, names in reading["columns"].items()
    ]
    ignored = f"; ignored {listed(reading['ignored'])}" if reading["ignored"] else ""
    units = f" Skipped a row of units: {listed(list(reading['units'].values()))}." if "units" in reading else ""
    return f"{', '.join(facts)}. Columns: used {', '.join(used)}{ignored}.{units}"


@dataclass(frozen=True)
class Log:
    """Transitions series by series, each in order of time. `continues[i]` says that i + 1 starts where i ended.

    `ignored` has the columns that no part of the study uses, as numbers, from the row in which each transition starts.
    `times` are those of the same rows, in any unit, if the log has any. `reading` says how the log was read.
    With `inputs`, of shape (transitions, inputs), a transition at the levels of no action has the index -1.
    `origins` has for each transition the number of its table among the `sources`, and its row or line there.
    """

    states: Floats
    following: Floats
    action_indices: Ints
    actions: tuple[str | None, ...]
    continues: Mask
    dropped_rows: int = 0
    ignored: Mapping[str, Floats] = field(default_factory=dict)
    times: Floats | None = None
    reading: JsonObject = field(default_factory=dict)
    inputs: Floats | None = None
    origins: Ints | None = None
    sources: tuple[str, ...] = ()

    @property
    def regressors(self) -> Floats:
        """What the next state depends on: the states, and the inputs if there are any."""
        return self.states if self.inputs is None else np.hstack([self.states, self.inputs])

    @property
    def depths(self) -> Ints:
        """How many transitions lead up to each without a break."""
        rows = np.arange(len(self.states))
        return rows - np.maximum.accumulate(np.where(np.append(False, self.continues[:-1]), 0, rows))

    def place(self, transition: int) -> str:
        """The file and row in which a transition starts, or its number, since a saved result no longer knows that."""
        if self.origins is None:
            return f"transition {transition + 1:,}"
        return f"{self.sources[self.origins[transition, 0]]}{self.origins[transition, 1]}"

    def select(self, kept: Mask) -> "Log":
        return replace(
            self,
            states=self.states[kept],
            following=self.following[kept],
            action_indices=self.action_indices[kept],
            continues=(self.continues & np.append(kept[1:], False))[kept],
            ignored={name: column[kept] for name, column in self.ignored.items()},
            times=None if self.times is None else self.times[kept],
            inputs=None if self.inputs is None else self.inputs[kept],
            origins=None if self.origins is None else self.origins[kept],
        )

    def near(self, domain: Floats, action: int | None) -> "Log":
        """The transitions of one action, or with None of all, that start in the domain or close to its edge."""
        margin = 0.1 * (domain[:, 1] - domain[:, 0])
        inside = np.all((self.states >= domain[:, 0] - margin) & (self.states <= domain[:, 1] + margin), axis=1)
        return self.select(inside if action is None else inside & (self.action_indices == action))


def with_previous(log: Log, copies: Mapping[int, int]) -> Log:
    """The log with previous axes added, each a copy of its source in `copies`. A series loses its first steps."""
    count = log.states.shape[1] + len(copies)
    logged = [axis for axis in range(count) if axis not in copies]
    states, following, deepest = np.empty((len(log.states), count)), np.empty((len(log.states), count)), 0
    states[:, logged], following[:, logged] = log.states, log.following
    for axis in copies:
        origin, lag = axis, 0
        while origin in copies:
            origin, lag = copies[origin], lag + 1
        states[:, axis], following[:, axis] = (np.roll(states[:, origin], steps) for steps in (lag, lag - 1))
        deepest = max(deepest, lag)
    if not (log.depths >= deepest).any():
        raise InputError(f"A previous axis needs {deepest + 1} transitions in a row, and the log has no such run.")
    return replace(log, states=states, following=following).select(log.depths >= deepest)


def time_step(log: Log) -> float | None:
    """The step in the unit of the log's times, if it has regular ones."""
    if log.times is None or not log.reading.get("step") or not log.continues[:-1].any():
        return None
    step = float(np.nanmedian(np.diff(log.times)[log.continues[:-1]]))
    return step if step > 0 else None


def missing_after(log: Log) -> Ints:
    """The number of readings that a short gap after each transition leaves out. 0 is no such gap."""
    missing, step = np.zeros(len(log.states), dtype=np.int64), time_step(log)
    if step is None or log.times is None:
        return missing
    skipped = np.nan_to_num(np.round(np.diff(log.times) / step)) - 2
    is_gap = ~log.continues[:-1] & (skipped >= 1) & (skipped <= _MOST_READINGS_IN_A_GAP)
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
    if log.times is not None and np.abs(log.times).min() > _LEAST_EPOCH_TIME:
        places = np.argsort(np.argsort(log.times, kind="stable"))
    return places * min(BLOCKS, len(places)) // len(places)


def drivers_of(log: Log) -> Floats:
    """What drives each transition, as numbers: its inputs, or an indicator of each action but the first."""
    return np.eye(len(log.actions))[log.action_indices, 1:] if log.inputs is None else log.inputs


@dataclass(frozen=True, kw_only=True)
class TimeSeries:
    """A log's readings in order of time, for a fit with memory.

    `values` has a row for each reading: the axes, never wrapped, and then the drivers of the step that starts there.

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
    def of(cls, log: Log, periods: Floats) -> "TimeSeries":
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


@dataclass(frozen=True)
class Past:
    """What a start states of the steps before it, and its own `time`, as the log has its times.

    `values` are as a series has them, oldest first, with NaN for what is not stated.
    """

    values: Floats
    time: float | None = None

    def unwrapped(self, reading: Floats, periods: Floats) -> Floats:
        """The values, with each earlier reading less the present one."""
        values = self.values.copy()
        for axis, (present, period) in enumerate(zip(reading, periods, strict=True)):
            is_stated = np.isfinite(values[:, axis])
            backwards = np.append(present, values[is_stated, axis][::-1])
            values[is_stated, axis] = (np.unwrap(backwards, period=period) if period else backwards)[:0:-1] - present
        return values

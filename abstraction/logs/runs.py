"""The transitions of one table: which time to trust, and which rows it joins."""

import re
from dataclasses import dataclass, replace

import numpy as np

from abstraction.logs.clock import Clock, ClockFinder
from abstraction.logs.columns import Wanted, trust_in_name
from abstraction.logs.diagnosis import Readings
from abstraction.logs.episodes import Flag, find_flags, flagged_rows, trajectory_ends, transition_ends
from abstraction.logs.formats.table import Labels, Table, distinct_cells, labels, text_of
from abstraction.logs.formats.times import past_midnight
from abstraction.logs.log import counted
from abstraction.logs.order import IN_FILE_ORDER, Order, UnlikeSteps, order_by_time
from abstraction.logs.series import Series, SeriesColumns, apart, episode_codes, unused_note
from abstraction.runtime.arrays import Floats, Ints, Mask
from abstraction.runtime.errors import InputError, clipped
from abstraction.runtime.progress import warn

_MOST_ROWS_TRIED = 2000  # Series that take turns show it from the start, and every spare column is tried.


@dataclass(frozen=True)
class Run:
    """A table's transitions. The i-th starts in row `starts[i]`, and `flags` are the columns that end episodes."""

    table: Table
    order: Order
    starts: Ints
    states: Floats
    following: Floats
    continues: Mask
    actions: Labels | None
    dropped_rows: int
    inputs: Floats
    flags: tuple[int, ...] = ()
    readings: Readings | None = None


def _looks_like_time(clock: Clock, series: Series) -> bool:
    """Whether a column moves one way, starts again, or has each value alike. One called t may be a measurement."""
    values = past_midnight(clock.readings[0]).values
    series = series.only(np.isfinite(values[series.rows]))
    differences = series.differences(values)
    if (differences < 0).sum() > (differences > 0).sum():
        series = series.reversed()
        differences = series.differences(values)
    forward, back = differences[differences > 0], differences < 0
    if not len(forward) or clock.trust == "sure":
        return bool(len(forward) or (clock.trust == "sure" and len(series.rows) <= series.count))
    if back.sum() <= len(forward) / 4:
        return True
    lands_on_start = (values[series.rows[1:][back]] == values[series.rows].min()).mean() > 0.9
    if lands_on_start and len(forward) + back.sum() == series.same.sum() and np.ptp(forward) < 1e-6 * forward[0]:
        return True
    if clock.trust == "doubtful":
        return False
    ordered = series.sorted(values)
    crowds = np.bincount(ordered.cut(ordered.differences(values) != 0).numbers)
    is_even = len(crowds) > 2 and (crowds == np.median(crowds)).mean() > 0.9
    is_spelt = clock.readings[0].kind == "date"
    return bool(is_spelt or (is_even and series.regular_pairs(values) > 0.3 * (len(crowds) - series.count)))


def _pairs(order: Order) -> Ints:
    pairs = np.column_stack([order.series.rows[:-1], order.series.rows[1:]])[order.linked]
    return pairs[np.argsort(pairs[:, 0])]


def _ambiguous(finder: ClockFinder, clock: Clock) -> InputError:
    first, second = clock.readings[:2]
    row = int(np.argmax(np.nan_to_num(first.absolute) != np.nan_to_num(second.absolute)))
    cells = [text_of(finder.table.columns[at][row]) for at in clock.positions]
    fields = {"d": "%d", "m": "%m", "y": "%Y" if re.search(r"\d{4}", cells[0]) else "%y"}
    mark = next(iter(re.findall(r"[-./ ]", cells[0])), "/")
    clock_part = re.search(r"\d(:\d\d)+( ?[AP]M)?", " ".join(cells), re.I)
    tail = "" if not clock_part else " %H" + ":%M:%S"[: 3 * clock_part[0].count(":")]
    if clock_part and clock_part[2]:
        tail = tail.replace("%H", "%I") + " %p"
    one, other = (mark.join(fields[part] for part in times.order) + tail for times in (first, second))
    return InputError(
        f"{finder.table.place(row)}: the order of day and month in {clipped(cells[0])} is not clear, and the "
        f"transitions depend on it. Say which under [system]: {finder.advice(clock.positions, one)}, "
        f'or format = "{other}".'
    )


def _order_by(clock: Clock, finder: ClockFinder, columns: SeriesColumns, series: Series) -> Order:
    if len(clock.readings) == 1:
        return order_by_time(columns, series, clock.readings[0], clock.positions)
    orders, faults = [], []
    for times in clock.readings:
        try:
            orders.append(order_by_time(columns, series, times, clock.positions))
        except InputError as fault:
            faults.append(fault)
    if not orders:
        raise faults[0]
    if faults or not all(np.array_equal(_pairs(orders[0]), _pairs(order)) for order in orders[1:]):
        raise _ambiguous(finder, clock)
    # The transitions are the same, but the step may not be: one day, or one month.
    agreed = len({order.step_text for order in orders}) == 1
    best = min(orders, key=lambda order: (order.step is None, order.gaps))
    return best if agreed else replace(best, step=None, step_text=None)


def _overrules(clock: Clock, order: Order, earlier: Order | InputError) -> bool:
    """Whether a later clock wins. A counter of rows must not hide that they repeat, miss some, or run backwards."""
    is_date = clock.readings[0].kind == "date"
    if isinstance(earlier, InputError):
        return is_date or clock.trust == "sure"
    if earlier.times is None or (not is_date and (earlier.gaps or {*clock.positions} < {*earlier.time_columns})):
        return False
    moves = order.series.differences(earlier.times.values)[order.linked]
    return bool((moves < 0).sum() <= len(moves) / 2)


def _inferred_order(finder: ClockFinder, columns: SeriesColumns, series: Series) -> Order | list[str]:
    """The order by the first time that has a regular step, or else by the first at all. With no time, the warnings."""
    table, notes = finder.table, []
    fallback: Order | InputError | None = None
    named: Series | None = None
    for clock in finder.candidates():
        title = table.titles(clock.positions)
        if not clock.readings or np.isfinite(clock.readings[0].values).mean() <= 0.5:
            if clock.trust == "sure":
                notes.append(
                    f"{table.name}: most of {title} cannot be read as times, so gaps and order were not checked by it. "
                    f"Give the format, as in {finder.advice(clock.positions)}. {IN_FILE_ORDER}"
                )
            continue
        if not _looks_like_time(clock, series):
            named = named or columns.by_name(series, clock.readings[0].values)[0]
            if not _looks_like_time(clock, named):
                continue
        try:
            order = _order_by(clock, finder, columns, series)
        except InputError as fault:
            if len(clock.readings) > 1 or isinstance(fault, UnlikeSteps):
                raise
            fallback = fallback or (fault if clock.trust != "doubtful" else None)
            continue
        if (order.step or len(clock.readings) > 1) and (fallback is None or _overrules(clock, order, fallback)):
            if isinstance(fallback, Order):
                first = table.titles(fallback.time_columns)
                order.notes.append(f"{table.name}: {first} has no regular step, so {title} was taken for the time.")
            return order
        fallback = fallback or (order if clock.trust != "doubtful" else None)
    if isinstance(fallback, InputError):
        raise fallback
    return fallback or notes


def _trajectory_order(
    table: Table, wanted: Wanted, states: Floats, episodes: Ints, flags: list[Flag], decimal: str | None
) -> Order:
    positions = table.roles.get("episode", ()) if "episode" not in wanted.axes else ()
    everything = Series(np.arange(len(table)), np.zeros(len(table), dtype=np.int64))
    finder = ClockFinder(table, decimal)
    columns = SeriesColumns(table, states, "episode" not in wanted.given, flagged_rows(flags, len(table)))
    series = everything.split(episodes, *positions) if positions else everything
    timed: Order | list[str] = []
    if "time" in wanted.given and "time" not in wanted.axes:
        if wanted.given["time"]:
            timed = _order_by(finder.given(table.roles["time"], wanted.time_format), finder, columns, series)
    elif len(table) > 1:
        timed = _inferred_order(finder, columns, series)
    if isinstance(timed, Order):
        return timed
    series = apart(everything, episodes, *positions) if positions else everything
    labelled = episodes[episodes >= 0]
    if positions and series.count > np.count_nonzero(np.bincount(labelled)) and len(labelled) == len(episodes):
        timed.append(f"{table.name}: an episode comes again further down. With no time, its blocks were not joined.")
    series, unused = columns.by_name(series, None)
    return Order(series, series.same, timed + unused_note(table, unused))


def _transition_order(table: Table, wanted: Wanted, episodes: Ints, decimal: str | None) -> Order:
    """The order of rows that are whole transitions. They stay as they are, and their time only tells when each was."""
    series = Series(np.arange(len(table)), np.zeros(len(table), dtype=np.int64), table.roles.get("episode", ()))
    series = series.cut(series.changes(episodes)).only(episodes >= 0)
    finder, order = ClockFinder(table, decimal), Order(series, series.same)
    if "time" in wanted.given and "time" not in wanted.axes:
        clocks = [finder.given(table.roles["time"], wanted.time_format)] if wanted.given["time"] else []
    else:
        clocks = [clock for clock in finder.candidates() if clock.trust != "doubtful"]
    for clock in clocks:
        if len(clock.readings) == 1 and len(series.rows) and _looks_like_time(clock, series):
            times = past_midnight(clock.readings[0])
            differences = series.differences(times.values)
            if is_reversed := bool((differences < 0).any() and not (differences >= 0).any()):
                series = series.reversed()
            return Order(series, series.same, times=times, time_columns=clock.positions, by_time=is_reversed)
    return order


def _taking_turns(table: Table, series: Series, states: Floats) -> list[int]:
    """Columns that change on every row, and along whose values the states run far more smoothly than along the rows."""
    rows, turning = series.rows[:_MOST_ROWS_TRIED], []
    sample, states = Series(np.arange(len(rows)), series.numbers[:_MOST_ROWS_TRIED]), states[rows]
    for at in table.spare():
        if at not in series.columns and not trust_in_name(table.header[at]):
            codes, cells = distinct_cells(table.columns[at][rows])
            is_cycle = 1 < len(cells) <= len(rows) / 10 and (codes[len(cells) :] == codes[: -len(cells)]).mean() > 0.7
            if is_cycle and sample.changes(codes).mean() > 0.8:
                turning += [at] * bool(sample.split(codes).roughness(states) < 0.7 * sample.roughness(states))
    return turning


def _doubts(table: Table, series: Series, states: Floats) -> list[str]:
    notes = unused_note(table, _taking_turns(table, series, states))
    lone = series.rows[np.append(True, ~series.same) & np.append(~series.same, True)]
    if series.columns and len(lone):
        notes.append(
            f"{table.place(int(lone.min()))}: this row is a series of its own by "
            f"{table.titles(series.columns)}, so it is in no transition ({len(lone):,} in all)."
        )
    return notes


def _check_primes(table: Table, wanted: Wanted, states: Floats, following: Floats, linked: Mask) -> None:
    title = table.header[table.roles[wanted.ahead[0]][0]]
    if title[-1] in "'\u2032\u2019" and wanted.ahead[0] not in wanted.given and len(states) > 20 and not linked.any():
        with np.errstate(all="ignore"):
            is_path = np.nanmean(np.abs(np.diff(states[:, 0]))) < np.nanmean(np.abs(following - states)[:, 0])
        if is_path:
            warn(
                f"{table.name}: {title!r} was taken for the next state, but no row starts where the one before ended. "
                f"If it is a derivative, set columns = {{ {wanted.ahead[0]} = false }}."
            )


def _across_breaks(order: Order, rows: int) -> Mask:
    """The pairs that have nothing between them in the file but rows that were left out."""
    placed = np.zeros(rows, dtype=bool)
    placed[order.series.rows] = True
    if order.times is not None:
        placed |= np.isfinite(order.times.values)
    among_placed = np.abs(np.diff(np.cumsum(placed)[order.series.rows]))
    if order.times is not None and order.step is None:
        return np.abs(np.diff(order.series.rows)) > among_placed
    return (among_placed == 1) & (np.abs(np.diff(order.series.rows)) > 1)


def _readings(order: Order, states: Floats, usable: Mask, has_next: bool) -> Readings:
    is_whole = ~np.any(np.isnan(states), axis=1)
    series, spans = order.series.only(is_whole), np.full(is_whole.sum(), np.nan)
    if order.times and order.step and not has_next:
        differences = series.differences(order.times.values)
        is_close = (differences < order.step.size) & ~order.step.fits(differences)
        spans[:-1] = np.where(is_close, 0, np.round(differences / order.step.size))
    return Readings(states[is_whole], np.append(True, ~series.same)[: len(spans)], ~usable[is_whole], spans)


def read_run(table: Table, values: Floats, wanted: Wanted, decimal: str | None) -> Run:
    """The transitions of a table, whose `values` are the axes, any next states, and the inputs."""
    values, inputs = np.hsplit(values, [values.shape[1] - len(wanted.inputs)])
    has_action = "action" in table.roles and "action" not in wanted.numeric
    actions = labels(table.columns[table.roles["action"][0]]) if has_action else None
    episodes = episode_codes(table, () if "episode" in wanted.axes else table.roles.get("episode", ()))
    whole = ~np.any(np.isnan(values), axis=1)
    if not (whole & (episodes >= 0)).any():
        none, empty = np.zeros(0, dtype=np.int64), np.zeros((0, len(wanted.axes)))
        order = Order(Series(none, none), none > 0)
        return Run(table, order, none, empty, empty, none > 0, actions, len(table), inputs[:0])
    has_next = wanted.ahead[0] in table.roles
    flags = find_flags(table, wanted)
    # A flag such as time_out must not be tried as a time, or as the name of a series.
    flagless = replace(table, reserved=tuple(flag.at for flag in flags if flag.is_sure))
    if has_next:
        order = _transition_order(flagless, wanted, episodes, decimal)
    else:
        order = _trajectory_order(flagless, wanted, values, episodes, flags, decimal)
    rows = order.series.rows
    linked = order.linked & whole[rows[:-1]] & whole[rows[1:]] & ~_across_breaks(order, len(table))
    if table.parts is not None and not has_next and not order.step and np.diff(table.parts[rows])[linked].any():
        linked &= np.diff(table.parts[rows]) == 0
        warn(
            f"{table.name}: no regular time orders its files, so each was read as a run. That is wrong if the steps "
            "of a run are spread over them, as when it is partitioned by action: then log the time, or the next state."
        )
    if has_next:
        states, following = np.hsplit(values[rows], 2)
        linked &= (following[:-1] == states[1:]).all(axis=1)
        _check_primes(table, wanted, states, following, linked)
        ends = transition_ends(table, flags, rows, values[rows])
        usable = whole[rows] & ~ends.resets
    else:
        states = values[rows]
        ends = trajectory_ends(table, wanted, flags, rows, states, linked)
        usable = np.append(linked & ~ends.after, False)
    linked &= ~ends.after
    lost = np.ones(len(table), dtype=bool)
    is_undriven = np.any(np.isnan(inputs), axis=1) if actions is None else actions.codes < 0
    lost[rows] = ~whole[rows] | (usable & is_undriven[rows])
    usable &= ~lost[rows]
    for note in order.notes + ([] if has_next else _doubts(flagless, order.series, values)):
        warn(note)
    missing = lost.copy()
    missing[order.dropped] = False
    if missing.any():
        warn(
            f"{table.place(int(np.argmax(missing)))}: a value is missing. Dropped "
            f"{counted(int(missing.sum()), 'such row')} of {len(table):,}; no transition spans one."
        )
    continues = np.append(linked & usable[1:], False)[usable]
    starts = rows[usable]
    following = following[usable] if has_next else states[1:][usable[:-1]]
    order = replace(order, series=order.series.cut(ends.after))
    return Run(
        table=table,
        order=order,
        starts=starts,
        states=states[usable],
        following=following,
        continues=continues,
        actions=actions,
        dropped_rows=int(lost.sum() + ends.resets.sum()),
        inputs=inputs[starts],
        flags=ends.columns,
        readings=_readings(order, states, usable, has_next),
    )

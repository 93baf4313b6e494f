"""Reading a log: the transitions of all its runs, pooled."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.ndimage import label

from abstraction.logs.columns import Wanted, folded, is_series_name, trust_in_name, wanted_columns
from abstraction.logs.diagnosis import Readings, bias_in_dropping
from abstraction.logs.episodes import check_ids
from abstraction.logs.formats.load import sources_of, tables_of
from abstraction.logs.formats.table import (
    Table,
    check_heaps,
    distinct_cells,
    is_missing,
    labels,
    loose_numbers,
    parse_readings,
    put_at_limits,
    without_marks,
)
from abstraction.logs.log import Log
from abstraction.logs.order import IN_FILE_ORDER
from abstraction.logs.runs import Run, read_run
from abstraction.runtime.arrays import Column, Floats, Ints
from abstraction.runtime.errors import InputError, clipped, suggest
from abstraction.runtime.files import JsonObject, PathLike
from abstraction.runtime.progress import warn
from abstraction.space.grid import DiscreteAxis

_MAX_ACTIONS = 10_000
_MOST_IGNORED_COLUMNS = 30
_SHORTEST_OVERLAP = 10
_MOST_CATEGORIES = 50
_ROW_LABEL = re.compile(r"unnamed: 0|index|level_0|row_?(names?)?", re.I)


def _actions(runs: Sequence[Run], listed: Sequence[str] | None) -> tuple[str | None, ...]:
    without = [run.table.name for run in runs if run.actions is None]
    if without and listed and len(listed) > 1:
        raise InputError(
            f"{without[0]}: the study lists {len(listed)} actions, so a column 'action' is needed. "
            'If it has another name, set columns = { action = "NAME" }.'
        )
    if listed or len(without) == len(runs):
        return tuple(listed or [None])
    if without:
        raise InputError(f"{without[0]}: it has no column of actions, and other runs have one.")
    actions, name = sorted({name for run in runs if run.actions for name in run.actions.names}), runs[0].table.name
    if len(actions) > _MAX_ACTIONS:
        raise InputError(f"{name}: it has {len(actions):,} different actions. They must be a few names.")
    if len({action.casefold().rstrip(".") for action in actions}) < len(actions):
        raise InputError(
            f"{name}: some actions differ by letter case alone, or by a full stop. List the actions under [system]."
        )
    return tuple(actions)


def _action_indices(run: Run, known: Sequence[str | None]) -> Ints:
    if run.actions is None:
        return np.zeros(len(run.starts), dtype=np.int64)
    actions = [str(action) for action in known]
    loose = {folded(action): number for number, action in enumerate(actions)}
    index = {action: number for number, action in enumerate(actions)}
    for code, name in enumerate(run.actions.names):
        if name not in index:
            # A sign is part of a name, though folding drops it.
            if folded(name) not in loose or len(loose) < len(actions) or "-" in name + actions[loose[folded(name)]]:
                place = run.table.place(int(np.argmax(run.actions.codes == code)))
                raise InputError(f"{place}: the study has no action {clipped(name)}. {suggest(name, actions)}")
            index[name] = loose[folded(name)]
    return np.array([index[name] for name in run.actions.names], dtype=np.int64)[run.actions.codes[run.starts]]


def _common_step(runs: Sequence[Run]) -> str | None:
    stepped = [(run, run.order.step) for run in runs if run.order.step]
    if not stepped:
        return None
    usual, step = max(stepped, key=lambda entry: len(entry[0].starts))
    for run, other in stepped:
        if not other.agrees_with(step) and run.order.step_text != usual.order.step_text:
            raise InputError(
                f"{run.table.name}: its step is {run.order.step_text}, and that of {usual.table.name} is "
                f"{usual.order.step_text}. Transitions of different lengths do not make one model. "
                f"Keep the runs of one step. {IN_FILE_ORDER}"
            )
    if unknown := [run.table.name for run in runs if not run.order.step and len(run.starts)]:
        warn(f"{unknown[0]}: it shows no step, and was pooled with runs whose step is {usual.order.step_text}.")
    return usual.order.step_text


def _check_copies(runs: Sequence[Run]) -> None:
    seen: dict[tuple[int, bytes], Run] = {}
    for run in runs:
        first = seen.setdefault((len(run.starts), run.following[:1000].tobytes()), run)
        if first is not run and len(run.starts) >= 10:
            warn(f"{run.table.name}: it has the same states as {first.table.name}. A copy counts as new evidence.")


def _check_ids(runs: Sequence[Run], wanted: Wanted) -> None:
    """Report ids of series that were rounded. They harm trajectories alone, and if all became one it parted none."""
    titles: dict[str, list[tuple[Table, int]]] = {}
    for run in runs:
        table = run.table
        if wanted.ahead[0] not in table.roles and wanted.given.get("episode") != ():
            named = [at for at in table.spare() if is_series_name(table.header[at])]
            for at in {*run.order.series.columns, *named}:
                titles.setdefault(table.header[at], []).append((table, at))
    for columns in titles.values():
        table, at = columns[0]
        check_ids(columns, sum(run.order.series.count for run in runs), at in table.roles.get("episode", ()))


def _check_heaps(tables: Sequence[Table], readings: Sequence[tuple[Floats, Ints]], wanted: Wanted) -> None:
    """Refuse a heap in any continuous column. Censored readings are left out: they heap at their limit, and say so."""
    by_role: dict[str, list[tuple[Table, Floats]]] = {}
    for table, (values, sides) in zip(tables, readings, strict=True):
        for at, role in enumerate(role for role in wanted.numeric if role in table.roles):
            if role.removesuffix("_next") not in wanted.discrete:
                column = np.where(sides[:, at], np.nan, values[:, at]) if at < sides.shape[1] else values[:, at]
                by_role.setdefault(role, []).append((table, column))
    for role, columns in by_role.items():
        check_heaps(columns, role, wanted.missing)


def _drops_by_state(runs: Sequence[Run], wanted: Wanted, name: str) -> bool:
    readings = Readings(*map(np.concatenate, zip(*(run.readings for run in runs if run.readings), strict=True)))
    if cause := bias_in_dropping(readings, wanted.axes):
        warn(
            f"{name}: no step follows {readings.is_dropped.sum():,} of its readings, and that depends on {cause}. "
            "The other steps then misstate the system, so the result has no guarantee. If episodes end by their state, "
            "log the last state or the next one. Write High or Low for a reading beyond the sensor's range, and log at "
            "one step whatever happens. If the log pauses between runs, give them an episode."
        )
    return cause is not None


def _unused(run: Run) -> dict[str, Column]:
    used = {*run.order.time_columns, *run.order.series.columns, *run.flags}
    table = run.table
    return {table.header[at]: table.columns[at] for at in table.spare() if at not in used and table.header[at]}


def _is_counter(title: str, values: Floats) -> bool:
    """Whether a column numbers the rows, or is named like a time and counts as one does."""
    with np.errstate(all="ignore"):
        moves = np.diff(values[:10_000])
    if len(moves) < 2:
        return False
    share = 0.8 if trust_in_name(title) else 0.999
    return bool((np.abs(moves) == 1).mean() > share and abs(moves.clip(-1, 1).mean()) > 0.5)


def _as_numbers(title: str, column: Column, decimal: str | None, categories: dict[str, int]) -> Floats | None:
    """The column as numbers, or None for times, row labels and free text. `categories` has other runs' codes."""
    if column.dtype.kind in "cmM" or trust_in_name(title) == "sure" or _ROW_LABEL.fullmatch(title):
        return None
    values = loose_numbers(column, decimal)
    if values is not None and not (categories and np.isfinite(values).any()):
        return None if _is_counter(title, values) else values
    if len(distinct_cells(column[:10_000])[1]) > 2 * _MOST_CATEGORIES:
        return None
    named = labels(column)
    if len(named.names) > min(_MOST_CATEGORIES, max(2, len(column) // 2)):
        return None
    is_blank = [is_missing(name) and name.casefold() != "none" for name in named.names]
    codes = [
        np.nan if blank else categories.setdefault(name, len(categories))
        for name, blank in zip(named.names, is_blank, strict=True)
    ]
    return np.array([*codes, np.nan])[named.codes]


def _ignored(runs: Sequence[Run], decimal: str | None) -> dict[str, Floats]:
    unused = [_unused(run) for run in runs]
    ignored: dict[str, Floats] = {}
    for title in dict.fromkeys(title for columns in unused for title in columns):
        parts = []
        categories: dict[str, int] = {}
        for run, columns in zip(runs, unused, strict=True):
            values = _as_numbers(title, columns[title], decimal, categories) if title in columns else None
            parts.append(np.full(len(run.starts), np.nan) if values is None else values[run.starts])
        if any(np.isfinite(part).any() for part in parts):
            ignored[title] = np.concatenate(parts)
        if len(ignored) == _MOST_IGNORED_COLUMNS:
            break
    return ignored


def _columns_used(runs: Sequence[Run], wanted: Wanted) -> JsonObject:
    used: dict[str, dict[str, None]] = {}
    for run in runs:
        inferred = {"episode": run.order.series.columns, "time": run.order.time_columns}
        if "done" not in wanted.numeric:
            inferred["done"] = run.flags
        for role, positions in (inferred | dict(run.table.roles) | {k: v for k, v in inferred.items() if v}).items():
            if positions:
                used.setdefault(role, {}).update(dict.fromkeys(run.table.header[at] for at in positions))
    ordered = sorted(used, key=lambda role: role in ("episode", "time", "done"))
    return {role: list(used[role]) if len(used[role]) > 1 else next(iter(used[role])) for role in ordered}


def _without_overlap(log: Log) -> Log:
    """The log without transitions that two files of one recording share. Other series share times, not readings."""
    frame = pd.DataFrame(np.column_stack([np.asarray(log.times), log.states, log.following]))
    # Coarse readings of two series agree now and then, but not for long while they change.
    stretches, count = label(frame.duplicated().to_numpy())
    changes = np.bincount(stretches, (log.states != log.following).any(axis=1), count + 1)
    again = (stretches > 0) & (changes[stretches] >= _SHORTEST_OVERLAP)
    if not again.any():
        return log
    warn(f"The files overlap: {again.sum():,} transitions come twice, with the same times. Each counts once.")
    return replace(log.select(~again), reading=log.reading | {"transitions": int((~again).sum())})


def read_log(
    data: object,
    axes: Sequence[str],
    actions: Sequence[str] | None,
    decimal: str | None = None,
    encoding: str | None = None,
    columns: Mapping[str, object] | None = None,
    folder: PathLike | None = None,
    inputs: Sequence[str] = (),
    discrete: Mapping[str, DiscreteAxis] | None = None,
    missing: Sequence[str | float] | None = None,
    skip: Sequence[int] = (),
) -> Log:
    """The transitions in `data`, pooled over all its runs.

    `data` is a path or a pattern relative to `folder`, a data frame, a mapping of columns, an array, a tuple
    (states, next states[, actions or inputs]), or a list of these with one for each run.
    `columns` maps our names to the log's.
    """
    wanted = replace(wanted_columns(axes, columns, inputs), discrete=discrete or {}, missing=missing, skip=set(skip))
    sources = sources_of(data, len(wanted.axes), Path(folder or ""))
    tables = [table for source in sources for table in tables_of(source, wanted, decimal, encoding)]
    for table in (table for table in tables if wanted.skip and table.lines is None):
        raise InputError(f"{table.name}: system.skip counts the lines of text or of a sheet, and this has none.")
    measured = [*wanted.numeric, "action"]
    tables = [
        without_marks(table, [table.roles[role][0] for role in measured if role in table.roles], wanted.missing or ())
        for table in tables
    ]
    readings = [parse_readings(table, wanted, decimal) for table in tables]
    _check_heaps(tables, readings, wanted)
    censored = put_at_limits(readings, wanted)
    runs = [read_run(table, values, wanted, decimal) for table, (values, _) in zip(tables, readings, strict=True)]
    known = _actions(runs, actions)
    indices = np.concatenate([_action_indices(run, known) for run in runs])
    rows, name = sum(len(run.table) for run in runs), runs[0].table.name if len(runs) == 1 else "The data"
    if not len(indices):
        raise InputError(f"{name}: its {rows} rows hold no whole transition.")
    for run in runs:
        if not len(run.starts):
            warn(f"{run.table.name}: its {len(run.table)} rows hold no whole transition.")
    for action, count in zip(known, np.bincount(indices, minlength=len(known)), strict=True):
        if not count:
            hint = " If actions are amounts, name them under system.inputs." * (not actions)
            raise InputError(f"{name}: there is no transition for action {action!r}. Log it, or leave it out.{hint}")
    _check_copies(runs)
    _check_ids(runs, wanted)
    dropped = sum(run.dropped_rows for run in runs)
    reading = {
        "files": [source.written for source in sources if source.written],
        "rows": rows,
        "transitions": len(indices),
        "series": sum(run.order.series.count for run in runs),
        "columns": _columns_used(runs, wanted),
        "ignored": list(dict.fromkeys(title for run in runs for title in _unused(run))),
        "step": _common_step(runs),
        "order": "time" if all(run.order.by_time for run in runs if len(run.starts)) else "file",
        "gaps": sum(run.order.gaps for run in runs),
        "dropped_rows": dropped,
    }
    units = {title: unit for table in tables for title, unit in table.units.items()}
    reading |= {key: facts for key, facts in (("units", units), ("censored", censored)) if facts}
    if _drops_by_state(runs, wanted, name):
        reading["tests"] = {"last steps": False}
    times = [run.order.times.absolute[run.starts] for run in runs if run.order.times]
    origins = [np.c_[np.full(len(run.starts), at), run.table.number(run.starts)] for at, run in enumerate(runs)]
    log = Log(
        states=np.concatenate([run.states for run in runs]),
        following=np.concatenate([run.following for run in runs]),
        action_indices=indices,
        actions=known,
        continues=np.concatenate([run.continues for run in runs]),
        dropped_rows=dropped,
        ignored=_ignored(runs, decimal),
        times=np.concatenate(times) if len(times) == len(runs) else None,
        reading=reading,
        inputs=np.concatenate([run.inputs for run in runs]) if wanted.inputs else None,
        origins=np.vstack(origins),
        sources=tuple(run.table.prefix for run in runs),
    )
    is_dated = len(runs) > 1 and all(run.order.times and run.order.times.kind == "date" for run in runs)
    return _without_overlap(log) if is_dated else log

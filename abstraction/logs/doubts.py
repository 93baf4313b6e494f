"""Warnings and refusals about a reading that may be right, where the log hints at another."""

import re
from collections.abc import Sequence

import numpy as np

from abstraction.logs.columns import Wanted
from abstraction.logs.formats.table import Table
from abstraction.logs.formats.titles import trust_in_name
from abstraction.logs.formats.values import distinct_cells
from abstraction.logs.log import listed
from abstraction.logs.series import Series
from abstraction.runtime.arrays import Floats, Mask
from abstraction.runtime.errors import InputError
from abstraction.runtime.progress import warn

_SAMPLE = 2000  # Rows. Series that take turns show it from the start, and every spare column is tried.
_LEAST_HEAP, _FEWEST_VALUES = 3, 6
_FEW_LEVELS, _FAR_AMONG_LEVELS = 20, 4  # The levels of an input may well double from one to the next.


def check_heaps(columns: Sequence[tuple[Table, Floats]], name: str, marks: Sequence[str | float] | None) -> None:
    """Refuses a value that repeats far from all others in one column of some tables, since it may mark no reading.

    A study that lists its `marks` vouches for the rest, but may have overlooked a row of nines unless it lists none.
    """
    pooled = np.concatenate([column for _, column in columns])
    values, counts = np.unique(pooled[~np.isnan(pooled)], return_counts=True)
    if len(values) < _FEWEST_VALUES or (marks is not None and not marks):
        return
    gaps, spread = np.diff(values, prepend=-np.inf, append=np.inf), np.ptp(np.quantile(values, [0.25, 0.75]))
    far = spread * (_FAR_AMONG_LEVELS if len(values) < _FEW_LEVELS else 1)
    for at in np.flatnonzero((counts >= _LEAST_HEAP) & (np.minimum(gaps[:-1], gaps[1:]) > far)):
        text = f"{values[at]:.7g}" if np.float32(f"{values[at]:.7g}") == values[at] else str(values[at])
        if marks is None or re.fullmatch(r"-?9[9.]+", text):
            table, column = next(own for own in columns if values[at] in own[1])
            raise InputError(
                f"{table.place(int(np.argmax(column == values[at])))}: {name} is {text} in {counts[at]:,} rows, far "
                f"from all its other values. If that marks no reading, list it under [system], as in "
                f"missing = [{text}]. If every value is a reading, set missing = []."
            )


def unused_note(table: Table, unused: list[int]) -> list[str]:
    return [
        f"{table.name}: {table.header[at]!r} was not taken to tell series apart. If it does, set "
        f'columns = {{ episode = "{table.header[at]}" }}.'
        for at in unused
    ]


def _taking_turns(table: Table, series: Series, states: Floats) -> list[int]:
    """Columns that change on every row, and along whose values the states run far more smoothly than along the rows."""
    rows, found = series.rows[:_SAMPLE], []
    sample, states = Series(np.arange(len(rows)), series.numbers[:_SAMPLE]), states[rows]
    for at in table.spare():
        if at not in series.columns and not trust_in_name(table.header[at]):
            codes, cells = distinct_cells(table.columns[at][rows])
            is_cycle = 1 < len(cells) <= len(rows) / 10 and (codes[len(cells) :] == codes[: -len(cells)]).mean() > 0.7
            if is_cycle and sample.changes(codes).mean() > 0.8:
                found += [at] * bool(sample.split(codes).roughness(states) < 0.7 * sample.roughness(states))
    return found


def doubts(table: Table, series: Series, states: Floats) -> list[str]:
    notes = unused_note(table, _taking_turns(table, series, states))
    lone = series.rows[np.append(True, ~series.same) & np.append(~series.same, True)]
    if series.columns and len(lone):
        notes.append(
            f"{table.place(int(lone.min()))}: this row is a series of its own by "
            f"{listed([table.header[at] for at in series.columns])}, so it is in no transition ({len(lone):,} in all)."
        )
    return notes


def check_primes(table: Table, wanted: Wanted, states: Floats, following: Floats, linked: Mask) -> None:
    title = table.header[table.roles[wanted.ahead[0]][0]]
    if title[-1] in "'\u2032\u2019" and wanted.ahead[0] not in wanted.given and len(states) > 20 and not linked.any():
        with np.errstate(all="ignore"):
            is_path = np.nanmean(np.abs(np.diff(states[:, 0]))) < np.nanmean(np.abs(following - states)[:, 0])
        if is_path:
            warn(
                f"{table.name}: {title!r} was taken for the next state, but no row starts where the one before ended. "
                f"If it is a derivative, set columns = {{ {wanted.ahead[0]} = false }}."
            )

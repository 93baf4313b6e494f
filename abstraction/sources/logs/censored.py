"""Readings beyond a sensor's range, such as Low or >400. Each is put at the limit, where they form an atom."""

from dataclasses import replace

import numpy as np

from abstraction.runtime.arrays import Column, Floats, Ints
from abstraction.runtime.errors import InputError
from abstraction.runtime.files import JsonObject
from abstraction.runtime.progress import warn
from abstraction.sources.logs.columns import Wanted
from abstraction.sources.logs.formats.table import Table
from abstraction.sources.logs.formats.values import CENSORED, discrete_values, distinct_cells, numbers, text_of


def _sides(column: Column) -> tuple[Ints, Column]:
    """-1 for a cell below the range and 1 for one above, and the column with the limit, or nothing, in those cells."""
    codes, cells = distinct_cells(column)
    matches = [*(CENSORED.fullmatch(text_of(cell)) for cell in cells), None]
    sides = np.array([0 if not match else -1 if match["low"] or match["less"] else 1 for match in matches])[codes]
    return sides, np.where(sides, np.array([match and match["limit"] for match in matches], object)[codes], column)


def _limit(values: Floats, sides: Ints, side: int) -> float:
    """The innermost that is written, or else the outermost reading. Every censored one is at least that far out."""
    written = values[(sides == side) & np.isfinite(values)]
    return float(side * (np.min(side * written) if len(written) else np.nanmax(side * values, initial=-np.inf)))


def parse_readings(table: Table, wanted: Wanted, decimal: str | None) -> tuple[Floats, Ints]:
    """The axes, any next states and the inputs as columns, and the side of each cell. An input is never censored."""
    places = [table.roles[role][0] for role in wanted.numeric if role in table.roles]
    columns, sides = list(table.columns), np.zeros((len(table), len(places) - len(wanted.inputs)), dtype=np.int8)
    for number, at in enumerate(places[: sides.shape[1]]):
        if axis := wanted.discrete.get(wanted.axes[number % len(wanted.axes)]):
            columns[at] = discrete_values(table, at, axis, decimal)
        elif columns[at].dtype.kind in "OUS":
            sides[:, number], columns[at] = _sides(columns[at])
    return numbers(replace(table, columns=columns), places, decimal, wanted.missing or ()), sides


def put_at_limits(readings: list[tuple[Floats, Ints]], wanted: Wanted) -> JsonObject:
    """In place, and alike in all runs. For each censored axis and side: the limit, and how many were put there."""
    censored: JsonObject = {}
    for number, axis in enumerate(wanted.axes):
        columns = [(v[:, at], s[:, at]) for v, s in readings for at in range(number, s.shape[1], len(wanted.axes))]
        values, sides = map(np.concatenate, zip(*columns, strict=True))
        limits = {side: _limit(values, sides, side) if side in sides else side * np.inf for side in (-1, 1)}
        if not limits[-1] < limits[1]:
            raise InputError(f"The log's censored readings of {axis!r} leave no range for its other readings.")
        for word, side in (("below", -1), ("above", 1)):
            if count := int(np.sum((sides == side) | (side * values > side * limits[side]))):
                censored.setdefault(axis, {})[word] = {"limit": limits[side], "readings": count}
                warn(
                    f"{axis} is censored {word} {limits[side]:g}, and was put at that limit in {count:,} of its "
                    "readings. The bounds are about the readings, and cannot tell how far beyond it the state goes."
                )
                for column, own in columns:
                    column[(own == side) | (side * column > side * limits[side])] = limits[side]
    return censored

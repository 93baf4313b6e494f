"""The boxes and the grid that a study describes, and the past that a start may state."""

import math
from collections.abc import Mapping, Sequence
from datetime import date, datetime
from typing import cast

import numpy as np

from abstraction.imdp.model import OUTSIDE
from abstraction.logs.log import Past
from abstraction.runtime.arrays import Floats, Mask
from abstraction.runtime.errors import InputError, clipped, suggest
from abstraction.runtime.limits import MAX_CELLS, require_at_most
from abstraction.space.edges import WRAP
from abstraction.space.grid import Grid, even_edges, grid_of
from abstraction.space.regions import Regions
from imdpbridge._study.schema import PastTable, StudyTable

_TIME = "time"


def axis_number(table: StudyTable, axis: str, key: str) -> int:
    if axis not in table.state:
        raise InputError(f"{key}: there is no axis {axis!r}. {suggest(axis, table.state)}")
    return list(table.state).index(axis)


def box(table: StudyTable, ranges: Mapping[str, Sequence[float]], key: str) -> Floats:
    """A box of shape (axes, 2). An axis that is left out spans its range."""
    result = np.array(list(table.ranges().values()), dtype=np.float64)
    for axis, ends in ranges.items():
        result[axis_number(table, axis, key)] = ends
    return result


def per_axis(table: StudyTable, values: Sequence[float], key: str) -> Floats:
    """A value for each axis, from one for all or for each continuous axis. A discrete one gets 0."""
    axes, spread = table.continuous(), np.zeros(len(table.state))
    if len(values) not in (1, len(axes)):
        kind = "continuous " * (len(axes) < len(table.state))
        raise InputError(f"{key} has {len(values)} values. Give one, or one for each of the {len(axes)} {kind}axes.")
    spread[np.isin(list(table.state), axes)] = values
    return spread


def regions(table: StudyTable) -> Regions:
    """The boxes as they are stated, which may be beyond the domain."""
    if OUTSIDE in table.regions:
        raise InputError(f"regions.{OUTSIDE}: that label belongs to the state beyond the domain. Choose another name.")
    return {
        name: np.array([box(table, one, f"regions.{name}") for one in boxes]).reshape(-1, len(table.state), 2)
        for name, boxes in table.regions.items()
        if not isinstance(boxes, str)
    }


def starts(table: StudyTable) -> dict[str, Floats]:
    """Each start as a box of shape (axes, 2). A point is a box with no width."""
    domain, boxes = box(table, {}, "state"), {}
    for name, stated in table.starts.items():
        for axis in (axis for axis, ends in stated.items() if isinstance(ends, dict) and axis != "past"):
            raise InputError(f"starts.{name}.{axis}: expected a value or [low, high]. Only past is a table.")
        ranges = {axis: ends for axis, ends in stated.items() if not isinstance(ends, dict)}
        boxes[name] = box(table, ranges, f"starts.{name}")
        for axis, (low, high), (first, last) in zip(table.state, boxes[name], domain, strict=True):
            if axis not in ranges:
                raise InputError(f"starts.{name}.{axis} is missing. Give every axis a value or a range.")
            if low < first or high > last:
                raise InputError(f"starts.{name}.{axis} goes beyond the range of that axis, [{first:g}, {last:g}].")
    return wrapped_starts(table, boxes, np.array([axis.edge == WRAP for axis in table.state.values()]))


def wrapped_starts(table: StudyTable, boxes: Mapping[str, Floats], wraps: Mask) -> dict[str, Floats]:
    """The starts, with each one that lies on the high end of an axis that `wraps` moved to the low end."""
    low, high = np.hsplit(box(table, {}, "state"), 2)
    return {name: np.where(wraps[:, None] & (start[:, :1] == high), low, start) for name, start in boxes.items()}


def _by_width(low: float, high: float, width: float) -> Floats:
    """The edges of cells of one width. Where it does not divide the range, the last cell is narrower."""
    cells = (high - low) / width
    if abs(cells - round(cells)) <= 1e-9 * cells:
        return even_edges(low, high, round(cells))
    return np.append(even_edges(low, low + math.ceil(cells) * width, math.ceil(cells))[:-1], high)


def fixed_grid(table: StudyTable) -> Grid | None:
    """The study's grid, or None if it has none or it is to follow from the Lipschitz bound."""
    given = table.grid
    if given is None:
        return None
    explicit, discrete = given.edges or {}, table.discrete()
    ways = [name for name in ("cells", "width", "error") if getattr(given, name) is not None]
    for axis, along in explicit.items():
        if axis_number(table, axis, "grid.edges") in discrete:
            raise InputError(f"grid.edges.{axis}: that axis is discrete, and has a cell for each of its values.")
        if along[:1] + along[-1:] != table.state[axis].range:
            raise InputError(
                f"grid.edges.{axis} must begin and end at the range of that axis, {table.state[axis].range}."
            )
    explicit = explicit | {name: discrete[at].edges.tolist() for at, name in enumerate(table.state) if at in discrete}
    if len(ways) > 1 or (not ways and len(explicit) < len(table.state)) or (given.error and given.edges):
        raise InputError("grid needs exactly one of cells, width and error, or edges for every axis.")
    if given.error:
        return None
    spans = np.ptp(box(table, {}, "state"), axis=1)
    sizes = per_axis(table, given.cells or given.width or [1], f"grid.{ways[0] if ways else 'edges'}")
    counts = [
        len(explicit[axis]) - 1 if axis in explicit else span / size if given.width else size
        for axis, span, size in zip(table.state, spans, sizes, strict=True)
    ]
    require_at_most(
        round(min(math.prod(max(float(count), 1) for count in counts), 1e30)), MAX_CELLS, "grid: the number of cells"
    )
    edges = {
        axis: explicit.get(axis) or (_by_width(low, high, size) if given.width else even_edges(low, high, int(size)))
        for (axis, (low, high)), size in zip(table.ranges().items(), sizes, strict=True)
    }
    return grid_of(edges, discrete)


def _seconds(time: object, key: str) -> float:
    """A number as it is, or a date in seconds since 1970 by its own clock, as those of a log are."""
    if isinstance(time, int | float) and not isinstance(time, bool) and np.isfinite(time):
        return float(time)
    try:
        moment = datetime.fromisoformat(time.isoformat() if isinstance(time, date) else time)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        raise InputError(
            f"{key}: expected a date such as 2024-05-01T14:00:00, or a number. Found {clipped(str(time))}."
        ) from None
    return (moment.replace(tzinfo=None) - datetime(1970, 1, 1)).total_seconds()


def _past(table: StudyTable, stated: PastTable, key: str) -> Past:
    columns = [*table.state, *(table.system.inputs or {})]
    has_time = _TIME in stated and _TIME not in columns
    lists = {}
    for name, values in stated.items():
        if name == _TIME and has_time:
            continue
        if name not in columns:
            raise InputError(f"{key}: there is no axis or input {name!r}. {suggest(name, [*columns, _TIME])}")
        listed = values if isinstance(values, list) else [values]
        if not all(isinstance(one, int | float) and not isinstance(one, bool) and abs(one) < 1e100 for one in listed):
            raise InputError(
                f"{key}.{name}: expected finite numbers, from the oldest to the one just before the start."
            )
        lists[columns.index(name)] = listed
    table_of_values = np.full((max(map(len, lists.values()), default=0), len(columns)), np.nan)
    for column, listed in lists.items():
        table_of_values[len(table_of_values) - len(listed) :, column] = listed
    return Past(table_of_values, _seconds(stated[_TIME], f"{key}.{_TIME}") if has_time else None)


def pasts(table: StudyTable) -> Mapping[str, Past]:
    """The past of each start that states one."""
    by_start: dict[str, Past] = {}
    for name, start in table.starts.items():
        if isinstance(stated := cast(object, start.get("past")), dict):
            key = f"starts.{name}.past"
            if table.system.data is None:
                raise InputError(f"{key} is for a log with memory, and system.data is missing.")
            if any(isinstance(ends, list) and ends[0] != ends[1] for ends in start.values()):
                raise InputError(f"{key} needs a start that is a point. Give each axis one value.")
            by_start[name] = _past(table, stated, key)
    return by_start

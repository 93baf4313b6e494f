"""Tables from arrays, mappings and data frames."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from abstraction.runtime.arrays import Column, as_points
from abstraction.runtime.errors import InputError
from abstraction.runtime.progress import warn
from abstraction.sources.logs.columns import Wanted
from abstraction.sources.logs.formats.table import Table

Named = list[tuple[str, Any]]


def _array(cells: Any) -> Column:
    if isinstance(cells, pd.Series | pd.Index):
        if isinstance(cells.dtype, pd.PeriodDtype):
            return pd.PeriodIndex(cells).to_timestamp().to_numpy()
        if isinstance(cells.dtype, pd.DatetimeTZDtype):
            # The clock of the first row throughout: that keeps the weekdays, and has no summer time.
            times = pd.DatetimeIndex(cells)
            return (
                times.tz_convert(None) + next((time.utcoffset() for time in times.dropna()[:1]), pd.Timedelta(0))
            ).to_numpy()
    if np.ma.isMaskedArray(cells) and cells.mask.any():
        return np.array(cells.tolist(), dtype=object)
    if not isinstance(cells, list):
        return np.asarray(cells)
    numeric = pd.api.types.infer_dtype(cells, skipna=False) in ("floating", "integer")
    return np.array(cells, dtype=None if numeric else object)


def _column(cells: Any) -> Column | None:
    try:
        array = _array(cells)
    except ValueError:
        return None
    is_flat = array.size == max(array.shape, default=0) and array.dtype.kind != "V"
    return array.ravel().astype(array.dtype.newbyteorder("="), copy=False) if is_flat else None


def _table(name: str, named: Named, wanted: Wanted) -> Table:
    header = [title.strip() for title, _ in named]
    roles = wanted.find(header, name)
    columns = [_column(cells) for _, cells in named]
    lengths = {}
    for at in (at for positions in roles.values() for at in positions):
        if (column := columns[at]) is None:
            shape = getattr(named[at][1], "shape", ())
            raise InputError(f"{name}: the column {header[at]!r} has shape {shape}, and (n,) was expected.")
        lengths[header[at]] = len(column)
    if len(set(lengths.values())) > 1:
        raise InputError(f"{name}: its columns differ in length: {lengths}.")
    rows = next(iter(lengths.values()))
    nothing = np.broadcast_to(np.nan, rows)
    return Table(name, header, [nothing if each is None or len(each) != rows else each for each in columns], roles)


def _input_columns(values: ArrayLike, wanted: Wanted, name: str) -> Named:
    return list(zip(map(wanted.file_name, wanted.inputs), as_points(values, len(wanted.inputs), name).T, strict=True))


def _from_arrays(arrays: Sequence[ArrayLike], wanted: Wanted, name: str) -> Named:
    """States alone, or states and next states, or those and actions or inputs."""
    if not 1 <= len(arrays) <= 3:
        raise InputError(f"{name}: expected (states, next_states) or (states, next_states, actions).")
    axes = len(wanted.axes)
    shape: tuple[int, ...] = getattr(arrays[0], "shape", ())
    if len(arrays) == 1 and len(shape) == 2 and axes not in shape and shape[1] == 2 * axes:
        warn(f"{name}: its {shape[1]} columns were read as the states, then the next states.")
        arrays = np.hsplit(arrays[0], 2)
    named: Named = []
    for roles, array in zip((wanted.axes, wanted.ahead), arrays, strict=False):
        points = as_points(
            np.ma.filled(array * 1.0, np.nan) if isinstance(array, np.ma.MaskedArray) else array, axes, name
        )
        named += zip(map(wanted.file_name, roles), points.T, strict=True)
    if wanted.inputs and len(arrays) == 3:
        return named + _input_columns(arrays[2], wanted, name)
    return named + [(wanted.file_name("action"), actions) for actions in arrays[2:]]


def _index_columns(data: pd.DataFrame | pd.Series, taken: Sequence[str]) -> Named:
    """The levels of an index that have a name, or hold times."""
    named: Named = []
    for number, title in enumerate(data.index.names):
        level = data.index.get_level_values(number)
        if title is None and isinstance(level, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex):
            title = "index"
        if title is not None and str(title) not in taken:
            named.append((str(title), level))
    return named


def _named_columns(data: Any) -> Named | None:
    if isinstance(data, pd.DataFrame):
        named = [(str(title), data.iloc[:, at]) for at, title in enumerate(data.columns)]
        return named + _index_columns(data, [title for title, _ in named])
    header = getattr(data, "column_names", getattr(data, "columns", None))
    if header is None:
        header = list(data) if isinstance(data, Mapping) else getattr(getattr(data, "dtype", None), "names", None)
    return None if header is None else [(str(title), data[title]) for title in header]


def object_table(data: Any, name: str, wanted: Wanted) -> Table:
    named = _named_columns(data)
    if named is None:
        named = _from_arrays(data if isinstance(data, tuple) else (data,), wanted, name)
        if isinstance(data, pd.Series) and len(wanted.axes) == 1:
            named += _index_columns(data, [title for title, _ in named])
    elif "states" in (parts := dict(named)) and wanted.axes_in(list(parts)) < len(wanted.axes):
        named = _from_arrays([parts.pop(key) for key in ("states", "next_states") if key in parts], wanted, name)
        if wanted.inputs and parts.keys() & {"inputs", "actions"}:
            named += _input_columns(parts.pop("inputs" if "inputs" in parts else "actions"), wanted, name)
        for key in ("action", "episode"):
            if f"{key}s" in parts and key not in wanted.given:
                parts[key] = parts.pop(f"{key}s")
        named += [(title, cells) for title, cells in parts.items() if title not in dict(named)]
    return _table(name, named, wanted)

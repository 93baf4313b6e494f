"""Tables from arrays, mappings and data frames."""

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from abstraction.logs.columns import NO_FLAGS, Wanted, array_names, flag_name, numbered_titles
from abstraction.logs.formats.table import EXACT_INTEGERS, Table
from abstraction.logs.formats.times import parsed_times
from abstraction.runtime.arrays import Column, Floats, as_points
from abstraction.runtime.errors import InputError
from abstraction.runtime.progress import warn

# Fewer rows show no correlation, and more show nothing new.
_FEWEST_ROWS, _MOST_ROWS = 30, 20_000
# As many environments as commonly take turns in one log.
_MOST_TURNS = 64
# Chance goes beyond this about once in 15,000 correlations.
_MOST_STANDARD_ERRORS = 4
# So much may be left by the fit.
_MOST_CORRELATION = 0.05
# Enough to follow a smooth mean, and few enough terms for the fewest rows.
_DEGREE = 5

_Columns = list[tuple[str, Any]]


def _chained(states: Floats, following: Floats, lag: int) -> float:
    """The share of the rows that move whose next state is the state `lag` rows on."""
    tolerance = 1e-6 * np.ptp(states, axis=0)  # One of the two may have passed through single precision.
    moves = (np.abs(following - states) > tolerance).any(axis=1)[:-lag]
    meets = (np.abs(following[:-lag] - states[lag:]) <= tolerance).all(axis=1)
    return float(meets[moves].mean()) if moves.any() else 0.0


def _is_chain(states: Floats, following: Floats) -> bool:
    """Whether rows start where earlier ones ended, as half do in episodes of two steps. Chance goes both ways."""
    for lag in range(1, min(_MOST_TURNS, max(len(states) // _FEWEST_ROWS, 1)) + 1):
        forward = _chained(states, following, lag)
        if forward > 0.9 or forward > max(0.4, 3 * _chained(following, states, lag)):
            return True
    return False


def _scores(values: Floats) -> Floats:
    """Ranks with mean 0 and variance 1, so that outliers decide nothing."""
    ranks = pd.DataFrame(values).rank().to_numpy()
    spread = ranks.std(axis=0)
    return (ranks - ranks.mean(axis=0)) / np.where(spread > 0, spread, 1)


def _is_autocorrelated(values: Floats) -> bool:
    """Whether some column is correlated with one in the row before."""
    correlations = _scores(values[:-1]).T @ _scores(values[1:]) / (len(values) - 1)
    return bool(np.abs(correlations).max() > max(_MOST_CORRELATION, _MOST_STANDARD_ERRORS / np.sqrt(len(values))))


def _is_sweep(states: Floats) -> bool:
    """Whether the states move one way in nearly all rows, as starts do that were sorted or laid on a grid."""
    moves = np.diff(states, axis=0)
    return bool((np.maximum((moves >= 0).mean(axis=0), (moves <= 0).mean(axis=0)) > 0.8).all())


def _why_not_samples(states: Floats, following: Floats) -> str | None:
    """Why these are no independent steps, in which a successor depends on its start and on no other row; or None."""
    if len(states) < _FEWEST_ROWS:
        return "the rows are too few to show more"
    moves = np.diff(states[:, 0])
    if states[0, 0] >= 0 and moves.min() > 0 and np.ptp(moves) < 0.1 * moves.mean():
        return "the first column rises as a time does"
    starts, outcomes = _scores(states), _scores(following)
    terms = [starts**power for power in range(1, _DEGREE + 1)]
    terms += [one * other for one, other in combinations(starts.T, 2)]
    features = np.column_stack([np.ones(len(starts)), *terms])
    fit, _, rank, _ = np.linalg.lstsq(features, outcomes)
    residuals = outcomes - features @ fit
    signals = residuals if _is_sweep(states) else np.hstack([states, following])
    if _is_autocorrelated(signals):
        return "each row depends on the one before, as an input and an output do"
    # Without dependence, this sum of squares is chi-squared.
    explained = ((features @ fit) ** 2).sum(axis=0).max()
    if explained <= rank - 1 + _MOST_STANDARD_ERRORS * np.sqrt(2 * rank):
        return "the second half does not depend on the first"
    return None


def _check_successors(states: Floats, following: Floats, name: str) -> None:
    """Say on what evidence the halves are taken for transitions, or refuse them."""
    whole = np.flatnonzero(np.isfinite(states).all(axis=1) & np.isfinite(following).all(axis=1))[:_MOST_ROWS]
    states, following, columns = states[whole], following[whole], 2 * states.shape[1]
    reading = f"{name}: its {columns} columns were read as the states, then the next states"
    if len(whole) > 1 and _is_chain(states, following):
        warn(f"{reading}, since rows start where earlier ones ended.")
    elif cause := _why_not_samples(states, following):
        raise InputError(
            f"{name}: its {columns} columns have no names, and do not seem to be states and then next states: rows do "
            f"not start where earlier ones ended, and {cause}. Save each column under the name of its axis or input. "
            "If they are transitions, save the halves as `states` and `next_states`."
        )
    else:
        warn(f"{reading}, each row a sample of its own. If they are an input and an output, name the columns.")


def arrow_frame(table: Any) -> pd.DataFrame:
    """A data frame with the index that the table was saved with, and integers that stay so beside a missing value."""
    return table.to_pandas(date_as_object=False, integer_object_nulls=True)


def _unwrapped(cells: pd.Index) -> pd.Index:
    """Categories as their values, intervals of time as their starts, and Arrow's times as those of pandas."""
    if isinstance(cells, pd.CategoricalIndex):
        values = cells.categories
        if cells.hasnans and values.dtype.kind in "iub":
            values = values.astype(object)
        missing = np.nan if cells.hasnans else None
        return _unwrapped(values.take(cells.codes, allow_fill=cells.hasnans, fill_value=missing))
    if isinstance(cells, pd.IntervalIndex) and cells.left.dtype.kind in "mM":
        return cells.left
    if isinstance(cells.dtype, pd.ArrowDtype) and cells.dtype.kind in "mM":
        return pd.Index(cells.array.__arrow_array__().to_pandas(date_as_object=False))
    return cells


def _frame_column(column: pd.Series | pd.Index) -> Column:
    is_wrapped = isinstance(column.dtype, pd.CategoricalDtype | pd.IntervalDtype | pd.ArrowDtype)
    cells = _unwrapped(pd.Index(column, dtype=column.dtype, tupleize_cols=False)) if is_wrapped else column
    if isinstance(cells.dtype, pd.PeriodDtype):
        return pd.PeriodIndex(cells).to_timestamp().to_numpy()
    if isinstance(cells.dtype, pd.DatetimeTZDtype):
        # The clock of the first row throughout: that keeps the weekdays, and has no summer time.
        times = pd.DatetimeIndex(cells)
        ahead = next((time.utcoffset() for time in times.dropna()[:1]), pd.Timedelta(0))
        return (times.tz_convert(None) + ahead).to_numpy()
    array = np.asarray(cells)
    # A missing value makes floats of integers, and large ids do not survive that.
    if cells.dtype.kind in "iu" and array.dtype.kind == "f" and (np.abs(array) >= EXACT_INTEGERS).any():
        return cells.to_numpy(dtype=object, na_value=None)
    return array


def _holds_times(level: pd.Index) -> bool:
    cells = _frame_column(level)
    return cells.dtype.kind in "mM" or (cells.dtype.kind in "OU" and len(cells) > 0 and bool(parsed_times(cells)))


def _index_columns(index: pd.Index, columns: _Columns) -> _Columns:
    """The levels that have a name. If one holds times, then all: the others may tell series apart."""
    levels = [index.get_level_values(number) for number in range(index.nlevels)]
    are_times = [_holds_times(level) for level in levels]
    taken, named = dict(columns), []
    for number, (level, is_time) in enumerate(zip(levels, are_times, strict=True)):
        if level.name is None and not any(are_times):
            continue
        title = str(level.name) if level.name is not None else "index" if is_time else f"level_{number}"
        if title in taken and (not is_time or pd.Index(np.ravel(taken[title])).equals(pd.Index(np.ravel(level)))):
            continue
        while title in taken:
            title += " (index)"
        taken[title] = level
        named.append((title, level))
    return named


def _array(cells: Any) -> Column:
    if isinstance(cells, pd.Series | pd.Index):
        return _frame_column(cells)
    # Beside a missing value, Arrow and Polars make floats of integers, and large ids do not survive that.
    as_list = getattr(cells, "to_pylist", getattr(cells, "to_list", None))
    if as_list and (array := np.asarray(cells)).dtype.kind == "f" and (np.abs(array) >= EXACT_INTEGERS).any():
        return np.array(as_list(), dtype=object)
    if np.ma.isMaskedArray(cells) and cells.mask.any():
        return np.array(cells.tolist(), dtype=object)
    if not isinstance(cells, list | tuple):
        return np.asarray(cells)
    kind = pd.api.types.infer_dtype(cells, skipna=False)
    array = np.array(cells, dtype=None if kind in ("floating", "integer") else object)
    # Integers that no one type of NumPy's holds become floats.
    return np.array(cells, dtype=object) if kind == "integer" and array.dtype.kind == "f" else array


def _column(cells: Any) -> Column | None:
    try:
        array = _array(cells)
    except ValueError:
        return None
    is_flat = array.size == max(array.shape, default=0) and array.dtype.kind != "V"
    return array.ravel().astype(array.dtype.newbyteorder("="), copy=False) if is_flat else None


def is_needed_flag(title: str, wanted: Wanted) -> bool:
    """Whether to pass over an array of this name may count resets as steps."""
    name = flag_name(title)
    return bool(name and name.is_sure and wanted.flag_names is None)


def _check_flag(place: str, title: str, cells: Any, column: Column | None, rows: int) -> None:
    """Refuse a flag that has no value for each row, unless it can end nothing but the whole run."""
    if column is not None and (len(column) in (0, 1, rows) or not any(map(bool, column[:-1].tolist()))):
        return
    shape = getattr(cells, "shape", None) if column is None else column.shape
    if shape:
        raise InputError(
            f"{place}: {title!r} has shape {shape}, and a flag that ends episodes needs ({rows},): a value for each "
            f"row. {NO_FLAGS}"
        )


def _table(name: str, named: _Columns, wanted: Wanted) -> Table:
    header = [title.strip() for title, _ in named]
    roles = wanted.find(header, name)
    columns = [_column(cells) for _, cells in named]
    lengths = {}
    for at in (at for positions in roles.values() for at in positions):
        if (column := columns[at]) is None:
            shape = getattr(named[at][1], "shape", ())
            hint = " Name its components under system.inputs." * (at in roles.get("action", ()))
            raise InputError(f"{name}: the column {header[at]!r} has shape {shape}, and (n,) was expected.{hint}")
        lengths[header[at]] = len(column)
    if len(set(lengths.values())) > 1:
        raise InputError(f"{name}: its columns differ in length: {lengths}.")
    rows = next(iter(lengths.values()))
    for title, (_, cells), column in zip(header, named, columns, strict=True):
        if is_needed_flag(title, wanted) and wanted.ahead[0] not in roles:
            _check_flag(name, title, cells, column, rows)
    nothing = np.broadcast_to(np.nan, rows)
    whole = [nothing if each is None or len(each) != rows else each for each in columns]
    return Table(name=name, header=header, columns=whole, roles=roles)


def _input_columns(values: ArrayLike, wanted: Wanted, name: str) -> _Columns:
    return list(zip(map(wanted.file_name, wanted.inputs), as_points(values, len(wanted.inputs), name).T, strict=True))


def _points(array: ArrayLike, axes: int, name: str) -> Floats:
    return as_points(np.ma.filled(array * 1.0, np.nan) if isinstance(array, np.ma.MaskedArray) else array, axes, name)


def _from_arrays(arrays: Sequence[ArrayLike], wanted: Wanted, name: str) -> _Columns:
    """The columns of states alone, or of states and next states, or of those and actions or inputs."""
    if not 1 <= len(arrays) <= 3:
        raise InputError(f"{name}: expected (states, next_states) or (states, next_states, actions).")
    axes = len(wanted.axes)
    shape: tuple[int, ...] = getattr(arrays[0], "shape", ())
    if len(arrays) == 1 and len(shape) == 2 and axes not in shape and shape[1] == 2 * axes:
        states, following = np.hsplit(_points(arrays[0], 2 * axes, name), 2)
        _check_successors(states, following, name)
        arrays = [states, following]
    named: _Columns = []
    for roles, array in zip((wanted.axes, wanted.ahead), arrays, strict=False):
        named += zip(map(wanted.file_name, roles), _points(array, axes, name).T, strict=True)
    if wanted.inputs and len(arrays) == 3:
        return named + _input_columns(arrays[2], wanted, name)
    return named + [(wanted.file_name("action"), actions) for actions in arrays[2:]]


def _from_parts(parts: dict[str, Any], wanted: Wanted, name: str) -> _Columns:
    """The columns of arrays that hold all axes, or all inputs, at once."""
    keys = array_names(parts)
    named = _from_arrays([parts.pop(keys[part]) for part in ("states", "next") if part in keys], wanted, name)
    key, are_named = keys.get("inputs", keys.get("action")), {*map(wanted.file_name, wanted.inputs)} <= parts.keys()
    if wanted.inputs and key and (key in ("inputs", "actions") or not are_named):
        named += _input_columns(parts.pop(key), wanted, name)
    for role in ("action", "episode"):
        if keys.get(role) in parts and role not in wanted.given:
            parts[role] = parts.pop(keys[role])
    return named + [(title, cells) for title, cells in parts.items() if title not in dict(named)]


def _numbered(array: Any, name: str) -> _Columns:
    if isinstance(array, tuple | Mapping) or (cells := _array(array)).ndim not in (1, 2):
        raise InputError(f"{name}: `columns` has numbers, so one table of rows and columns was expected.")
    columns = np.atleast_2d(cells.T)
    return list(zip(numbered_titles(len(columns)), columns, strict=True))


def _index(data: Any) -> pd.Index | None:
    """The index of a frame or a series, or the times that the columns of a mapping carry."""
    if isinstance(data, pd.DataFrame | pd.Series):
        return data.index
    if isinstance(data, tuple):
        return _index(data[0]) if len(data) == 1 else None
    parts = data.values() if isinstance(data, Mapping) else []
    indexes = [part.index for part in parts if isinstance(part, pd.DataFrame | pd.Series)]
    if isinstance(coordinates := getattr(data, "indexes", None), Mapping):  # Those of xarray.
        indexes += coordinates.values()
    timed = (index for index in indexes if any(_holds_times(index.get_level_values(at)) for at in range(index.nlevels)))
    return next(timed, None)


def _named_columns(data: Any) -> _Columns | None:
    if isinstance(data, pd.DataFrame):
        return [(str(title), data.iloc[:, at]) for at, title in enumerate(data.columns)]
    header = getattr(data, "column_names", getattr(data, "columns", None))
    if header is None:
        header = list(data) if isinstance(data, Mapping) else getattr(getattr(data, "dtype", None), "names", None)
    return None if header is None else [(str(title), data[title]) for title in header]


def object_table(data: Any, name: str, wanted: Wanted) -> Table:
    if hasattr(data, "column_names") and hasattr(getattr(data, "schema", None), "pandas_metadata"):
        data = arrow_frame(data)
    named = _named_columns(data)
    parts = dict(named or [])
    has_states = "states" in (parts if isinstance(data, pd.DataFrame) else array_names(parts))
    if wanted.positions and (named is None or (has_states and isinstance(data, Mapping))):
        named = _numbered(data, name)
    elif named is None:
        named = _from_arrays(data if isinstance(data, tuple) else (data,), wanted, name)
    elif has_states and wanted.axes_in(list(parts)) < len(wanted.axes):
        named = _from_parts(parts, wanted, name)
    if (index := _index(data)) is not None:
        named += _index_columns(index, named)
    return _table(name, named, wanted)

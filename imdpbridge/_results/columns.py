"""A column of values, shaped like the grid."""

from collections.abc import Mapping

from abstraction.grid import Grid
from abstraction.runtime.arrays import Column
from abstraction.runtime.errors import InputError, suggest


def on_grid(grid: Grid | None, columns: Mapping[str, Column], name: str) -> Column:
    if grid is None:
        raise InputError("This model has no grid, so its values go by state.")
    if name not in columns:
        raise InputError(f"There is no column {name!r}. {suggest(name, columns)}")
    return columns[name][: grid.size].reshape(grid.shape)

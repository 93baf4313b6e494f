"""A stated mean, with noise that is known from a table of its draws."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from abstraction.logs.columns import wanted_columns
from abstraction.logs.formats.table import Table
from abstraction.runtime.arrays import Floats
from abstraction.runtime.errors import InputError, clipped
from abstraction.runtime.progress import warn
from abstraction.system.dynamics import AffineMean, NonlinearMean
from abstraction.system.equations import EquationMean

if TYPE_CHECKING:
    from abstraction.logs.formats.load import Source


_FEWEST_ROWS = 20


@dataclass(frozen=True, eq=False)
class Record:
    """Recorded noise: `draws` has a column for each axis, which is 0 where there is no noise."""

    name: str
    draws: Floats


class RecordedComponent(NamedTuple):
    weight: float
    mean: AffineMean | NonlinearMean | EquationMean
    record: Record


@dataclass(frozen=True)
class RecordedDynamics:
    """The mixture components of each action. As a simulator, it draws its noise from the recorded rows."""

    modes: Mapping[str | None, tuple[RecordedComponent, ...]]

    def __call__(self, states: Floats, action: str | None, rng: np.random.Generator) -> Floats:
        modes = self.modes[action]
        outcomes = [mode.mean(states) + rng.choice(mode.record.draws, len(states)) for mode in modes]
        chosen = rng.choice(len(modes), len(states), p=[mode.weight for mode in modes])
        return np.stack(outcomes)[chosen, np.arange(len(states))]


def _draws_in(
    source: "Source",
    axes: Sequence[str],
    decimal: str | None,
    encoding: str | None,
    missing: Sequence[str | float] | None,
) -> Floats:
    from abstraction.logs.formats.load import tables_of
    from abstraction.logs.formats.values import check_heaps, numbers, without_marks

    def tables(names: Sequence[str]) -> list[Table]:
        return list(tables_of(source, replace(wanted_columns(names, None), missing=missing), decimal, encoding))

    def has(axis: str) -> bool:
        try:
            return bool(tables([axis]))
        except InputError:
            return False

    try:
        noisy, loaded = axes, tables(axes)
    except InputError as error:
        if not (noisy := list(filter(has, axes))):
            raise InputError(str(error).partition(" To use another,")[0]) from None
        loaded = tables(noisy)
    parts = []
    for table in loaded:
        # A misspelt name would otherwise leave its axis with no noise.
        for at in table.spare() if len(noisy) < len(axes) else ():
            quiet = next(axis for axis in axes if axis not in noisy)
            raise InputError(
                f"{table.name}: the column {clipped(table.header[at])} is no axis, and {quiet!r} has no column. "
                f"Rename it, or if {quiet} has no noise, remove it."
            )
        parts.append(np.zeros((len(table), len(axes))))
        places, marks = [table.roles[axis][0] for axis in noisy], missing or ()
        columns = numbers(without_marks(table, places, marks), places, decimal, marks)
        parts[-1][:, [axes.index(axis) for axis in noisy]] = columns
    for at, axis in enumerate(axes):
        check_heaps([(table, part[:, at]) for table, part in zip(loaded, parts, strict=True)], axis, missing)
    return np.concatenate(parts)


def read_record(
    data: object,
    axes: Sequence[str],
    folder: Path,
    decimal: str | None,
    encoding: str | None,
    missing: Sequence[str | float] | None,
) -> Record:
    """The recorded noise in `data`, which is of any kind that a log may be."""
    from abstraction.logs.formats.load import sources_of

    sources = sources_of(data, len(axes), folder)
    name = Path(sources[0].name).name if isinstance(sources[0].data, Path) else "The recorded noise"
    draws = np.concatenate([_draws_in(source, axes, decimal, encoding, missing) for source in sources])
    if (is_missing := np.isnan(draws).any(axis=1)).any():
        warn(
            f"{name}: {is_missing.sum():,} of {len(draws):,} rows lack a value, and are left out. "
            "That is right only if they are not missing because of their size."
        )
    if (rows := int((~is_missing).sum())) < _FEWEST_ROWS:
        raise InputError(f"{name}: it has {rows} draws of the noise, and at least {_FEWEST_ROWS} are needed.")
    if np.abs(draws[~is_missing]).max() > 1e100:
        raise InputError(f"{name}: it has a draw beyond 1e100. Does that mark a gap? Write NaN there.")
    return Record(name, draws[~is_missing])

"""Reading a log. This module loads nothing slow until it is used."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from abstraction.modes.axis import DiscreteAxis
from abstraction.runtime.files import PathLike
from abstraction.sources.logs.columns import wanted_columns
from abstraction.sources.logs.log import Log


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
    """The transitions in `data`, as docs/logs.md describes it.

    `data` is a path or a pattern relative to `folder`, a data frame, a mapping of columns, an array, a tuple
    (states, next states[, actions or inputs]), or a list of these with one for each run.
    `columns` maps our names to the log's.
    """
    from abstraction.sources.logs.pooling import pooled_log

    wanted = replace(wanted_columns(axes, columns, inputs), discrete=discrete or {}, missing=missing, skip=set(skip))
    return pooled_log(data, wanted, actions, decimal, encoding, Path(folder or ""))

"""From the rows of a table to transitions."""

from collections.abc import Sequence

import numpy as np

from abstraction.runtime.arrays import Ints
from abstraction.runtime.errors import InputError, clipped, suggest
from abstraction.runtime.progress import warn
from abstraction.sources.logs.log import Log
from abstraction.sources.logs.table import Table, folded, load_table
from abstraction.sources.logs.values import names, numbers

_MAX_ACTIONS = 10_000


def _action_indices(table: Table, rows: int, listed: Sequence[str] | None) -> tuple[Ints, tuple[str | None, ...]]:
    """-1 where the action is missing."""
    if "action" not in table.columns:
        if listed and len(listed) > 1:
            raise InputError(f"{table.name}: the study lists {len(listed)} actions, so a column 'action' is needed.")
        return np.zeros(rows, dtype=np.int64), tuple(listed or [None])
    logged = names(table, "action", rows)
    actions = list(listed or sorted(set(logged) - {""}))
    if len(actions) > _MAX_ACTIONS:
        raise InputError(f"{table.name}: it has {len(actions):,} different actions. They must be a few names.")
    loose = {folded(action): number for number, action in enumerate(actions)}
    if not listed and len({action.casefold() for action in actions}) < len(actions):
        raise InputError(f"{table.name}: some actions differ by letter case alone. List the actions under [system].")
    index = {"": -1} | {action: number for number, action in enumerate(actions)}
    for name in dict.fromkeys(logged).keys() - index.keys():
        # A sign is part of a name, though folding drops it.
        if folded(name) not in loose or len(loose) < len(actions) or "-" in name + actions[loose[folded(name)]]:
            place = table.place(logged.index(name))
            raise InputError(f"{place}: the study has no action {clipped(name)}. {suggest(name, actions)}")
        index[name] = loose[folded(name)]
    return np.array([index[name] for name in logged], dtype=np.int64), tuple(actions)


def read_log(
    data: object,
    axes: Sequence[str],
    actions: Sequence[str] | None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Log:
    """`data` is a path, a data frame, a mapping of columns, an array, or a tuple (states, next states[, actions])."""
    table = load_table(data, axes, encoding)
    ahead = [f"{axis}_next" for axis in axes]
    present = [column for column in ahead if column in table.columns]
    if present and present != ahead:
        absent = next(column for column in ahead if column not in present)
        raise InputError(f"{table.name}: there is a column {present[0]!r}, so {absent!r} is needed too.")
    values = numbers(table, [*axes, *present], decimal)
    indices, actions_found = _action_indices(table, len(values), actions)
    episodes = np.array(names(table, "episode", len(values)) if "episode" in table.columns else ["-"] * len(values))
    whole = ~np.isnan(values).any(axis=1) & (episodes != "")
    linked = whole[:-1] & whole[1:] & (episodes[:-1] == episodes[1:])
    if present:
        states, following = np.hsplit(values, 2)
        usable = whole
        linked &= (following[:-1] == states[1:]).all(axis=1)
    else:
        states, following = values, np.roll(values, -1, axis=0)
        usable = np.append(linked, False)[: len(values)]
    lost = ~whole | (usable & (indices < 0))
    usable = usable & (indices >= 0)
    if lost.any():
        warn(
            f"{table.place(int(np.argmax(lost)))}: a value is missing. Dropped {lost.sum():,} such "
            f"{'row' if lost.sum() == 1 else 'rows'} of {len(values):,}; no transition spans one."
        )
    if not usable.any():
        raise InputError(f"{table.name}: its {len(values)} rows hold no whole transition.")
    for number, action in enumerate(actions_found):
        if not (usable & (indices == number)).any():
            raise InputError(f"{table.name}: there is no transition for action {action!r}. Log it, or leave it out.")
    return Log(states, following, indices, actions_found, np.append(linked, False), int(lost.sum())).select(usable)

"""What a study with discrete axes must meet."""

import math

from abstraction.modes.axis import named_values
from abstraction.runtime.errors import InputError
from abstraction.runtime.limits import require_at_most
from imdpbridge._study.model.equations import RESERVED, names_in, names_in_properties
from imdpbridge._study.schema import StudyTable

_MOST_MODES = 2000  # Each has its own step, and so its own fit or equations.


def check_discrete(table: StudyTable) -> None:
    discrete, axes = table.discrete(), list(table.state)
    if not table.continuous():
        raise InputError("state needs a continuous axis. With none it is a finite model, which check takes as a file.")
    if not discrete:
        return
    require_at_most(
        math.prod(len(axis.values) for axis in discrete.values()), _MOST_MODES, "state: the number of modes"
    )
    taken = {*axes, *table.constants, *(table.system.inputs or ())}
    models = [[mode.next, mode.weight, mode.noise] for mode in table.system.model or []]
    used = names_in([table.regions, table.rewards, models]) | names_in_properties(table)
    known = named_values(discrete.values())
    for at, axis in discrete.items():
        for name in axis.names:
            if name in taken:
                raise InputError(
                    f"state.{axes[at]} has a value {name!r}, and an axis, input or constant has that name."
                )
            if name in RESERVED or (name in used and name not in known):
                other = "stands for another position on another axis" if name not in RESERVED else "has a meaning"
                raise InputError(f"state.{axes[at]} has a value {name!r}, and that name {other}. Choose another.")
    for name, source in ((name, own.previous) for name, own in table.state.items()):
        if source in table.state and table.state[source].values:
            raise InputError(f"state.{name}.previous must be a continuous axis, and {source} is discrete.")

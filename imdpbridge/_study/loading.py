"""[state] and [system] as a system: the log is read, and the code loaded."""

import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from abstraction.imdp.partition import edges_along
from abstraction.logs.log import Log, with_previous
from abstraction.runtime.arrays import Floats
from abstraction.runtime.errors import InputError, suggest
from abstraction.runtime.limits import require_at_most
from abstraction.space.edges import Edges
from abstraction.space.grid import even_edges, named_values
from abstraction.space.modes import Inputs, Modes
from abstraction.system.dynamics import read_record
from abstraction.system.simulator import AtLevels, ClosedLoop, Controller
from abstraction.system.system import System
from imdpbridge._study import geometry
from imdpbridge._study.functions import resolve_function
from imdpbridge._study.model import dynamics
from imdpbridge._study.model.setting import RESERVED, Setting, check_equations, names_in, names_in_properties
from imdpbridge._study.schema import InputTable, StudyTable

_MOST_MODES = 2000  # Each has its own step, and so its own fit or equations.
_MOST_ACTIONS = 10_000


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
    models = [[mode.next, mode.weight, mode.noise, mode.error] for mode in table.system.model or []]
    used = names_in([table.regions, table.rewards, table.definitions, models]) | names_in_properties(table)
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
    for name, source in ((name, entry.previous) for name, entry in table.state.items()):
        if source in table.state and table.state[source].values:
            raise InputError(f"state.{name}.previous must be a continuous axis, and {source} is discrete.")


def _levels(name: str, given: InputTable) -> Floats:
    key = f"system.inputs.{name}"
    if given.values is not None and given.range is given.levels is None:
        levels = np.array(given.values)
    elif given.values is None and given.range is not None and given.levels is not None:
        levels = even_edges(given.range[0], given.range[1], given.levels - 1) if given.levels > 1 else np.array([])
    else:
        raise InputError(
            f"{key} needs levels: give a range and their number, as in {{ range = [-2, 2], levels = 7 }}, or list them."
        )
    if not len(levels):
        raise InputError(f"{key}.levels must be at least 2, to reach both ends of the range. For one value, list it.")
    if len({f"{level:.12g}" for level in levels}) < len(levels):
        raise InputError(f"{key} has a level twice.")
    return levels


def _inputs(table: StudyTable) -> Inputs | None:
    """The inputs with their levels, or None. A controller picks its own values, so then there are no levels."""
    given = table.system.inputs
    if given is None or table.system.controller is not None:
        return None
    levels = [_levels(name, one) for name, one in given.items()]
    require_at_most(math.prod(map(len, levels)), _MOST_ACTIONS, "system.inputs: the number of combinations of levels")
    return Inputs(tuple(given), levels)


def _copies(table: StudyTable) -> dict[int, int]:
    copies = {}
    for number, (name, axis) in enumerate(table.state.items()):
        if axis.previous is not None:
            copies[number] = geometry.axis_number(table, axis.previous, f"state.{name}.previous")
    for number in copies:
        origin = number
        for _ in copies:
            origin = copies.get(origin, origin)
        if origin in copies:
            raise InputError(
                f"state.{list(table.state)[number]}.previous goes in a circle, and must lead to a logged axis."
            )
    return copies


def check_keys(table: StudyTable) -> None:
    """Refuse what is wrong in [system], as far as can be told without running code or reading a log."""
    system = table.system
    _inputs(table)
    if system.model:
        dynamics.check_model(system.model)
        check_equations(table)
    if _copies(table) and not (system.simulator is system.model is None):
        raise InputError("A previous axis is for a log alone. A simulator or a model can copy an axis by itself.")
    if system.skip and system.data is None:
        raise InputError("system.skip is for the lines of a log, and system.data is missing.")
    if system.inputs and system.actions:
        raise InputError("system has both actions and inputs. The levels of the inputs are the actions, so keep one.")
    for name in table.state.keys() & (system.inputs or {}).keys():
        raise InputError(f"system.inputs.{name} has the name of an axis.")
    if system.controller is not None and not (system.inputs or system.actions):
        raise InputError("system.controller needs system.inputs, to name what it returns, or system.actions.")
    if system.controller is not None and system.data is not None and not system.inputs:
        raise InputError("system.controller needs system.inputs to be checked on a log. Give the actions as numbers.")


def _without(log: Log, ignored: Sequence[str]) -> Log:
    """The log without the unused columns that the study vouches for, so that they are not tested."""
    flags = log.reading["columns"].get("done", [])  # To list one does no harm: it still ends episodes.
    known = [*log.reading["ignored"], *([flags] if isinstance(flags, str) else flags)]
    for name in (name for name in ignored if name not in known):
        raise InputError(f"system.ignore: no unused column is called {name!r}. {suggest(name, log.reading['ignored'])}")
    return replace(log, ignored={name: column for name, column in log.ignored.items() if name not in ignored})


def _log(table: StudyTable, actions: Sequence[str], inputs: Inputs | None, folder: Path) -> Log:
    from abstraction.logs.read import read_log

    given, copies = table.system, _copies(table)
    logged = [name for name, axis in table.state.items() if axis.previous is None]
    names, discrete = list(given.inputs or {}), {[*table.state][at]: axis for at, axis in table.discrete().items()}
    log = read_log(
        given.data,
        logged,
        actions,
        given.decimal,
        given.encoding,
        given.columns,
        folder,
        names,
        discrete,
        given.missing,
        given.skip or (),
    )
    if log.inputs is not None:
        indices = inputs.actions_at(log.inputs) if inputs else np.full(len(log.inputs), -1)
        log = replace(log, action_indices=indices, actions=inputs.actions if inputs else (None,))
    return with_previous(log, copies) if copies else log


def load_system(
    table: StudyTable, folder: Path, blamed: Callable[[], AbstractContextManager[None]], with_steps: bool = True
) -> System:
    """The study's system. Within `blamed`, errors name the study, while those of a log name the log.

    Unless it is `with_steps`, a stated model gives only its switching, which needs no file and no code.
    """
    given, inputs, domain = table.system, _inputs(table), geometry.box(table, {}, "state")
    listed = [] if given.inputs else given.actions or dynamics.named_actions(given.model or [])
    log = None if given.data is None else _log(table, listed, inputs, folder)
    actions = inputs.actions if inputs else log.actions if log else tuple(listed) or (None,)
    edges = Edges(domain, tuple(axis.edge for axis in table.state.values()), table.discrete())
    with blamed():
        log, controller = log and _without(log, given.ignore or []), None
        step = None if given.simulator is None else resolve_function(given.simulator, folder, "system.simulator")
        if given.controller is not None:
            policy = resolve_function(given.controller, folder, "system.controller")
            controller, actions = Controller(policy, tuple(given.inputs or {}), tuple(listed)), (None,)
            step = step and ClosedLoop(step, controller)
        elif inputs:
            step = step and AtLevels(step, inputs)
        along = edges_along(edges, Modes(tuple(table.state), edges.discrete))
        setting = Setting(
            actions=actions, edges=along, inputs=inputs, controller=controller, folder=folder, study=table
        )
        switching, mixtures = dynamics.mixtures_of(given.model, setting) if given.model else (None, {})
        model, recorded = None, None
        if mixtures and with_steps and dynamics.has_records(given.model):
            read = partial(
                read_record,
                axes=setting.axes,
                folder=folder,
                decimal=given.decimal,
                encoding=given.encoding,
                missing=given.missing,
            )
            recorded = dynamics.recorded_dynamics(mixtures, read)
        elif mixtures and with_steps:
            model = dynamics.dynamics(mixtures)
    from_log = log is not None and (step is None or table.abstraction.source == "data")
    return System(
        axes=tuple(table.state),
        domain=domain,
        actions=actions,
        step=step,
        log=log,
        dynamics=model,
        recorded=recorded,
        from_log=from_log,
        kinds=edges.kinds,
        copies=_copies(table),
        inputs=inputs,
        controller=controller,
        discrete=edges.discrete,
        switching=switching,
    )

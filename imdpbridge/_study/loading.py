"""[state] and [system] as a system: the log is read, and the code loaded."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from abstraction.expressions.tree import Expression
from abstraction.imdp.model import OUTSIDE
from abstraction.imdp.partition import edges_along
from abstraction.logs.log import Log, with_previous
from abstraction.runtime.arrays import Floats, next_above, next_below, spread_over
from abstraction.runtime.errors import InputError, suggest
from abstraction.runtime.limits import require_at_most
from abstraction.space.edges import Edges
from abstraction.space.grid import even_edges, named_values
from abstraction.space.modes import Inputs, Modes
from abstraction.space.regions import Boxes, Region, Regions
from abstraction.space.shapes import Shape
from abstraction.system.dynamics import read_record
from abstraction.system.simulator import AtLevels, ClosedLoop, Controller
from abstraction.system.system import System
from checkers.logic.formula import Label, Property, walk
from imdpbridge._study import dynamics, geometry
from imdpbridge._study.functions import resolve_function
from imdpbridge._study.means import RESERVED, Setting, check_equations, names_in, names_in_properties
from imdpbridge._study.schema import InputTable, StudyTable

_SIDES = {"below": -1, "above": 1}
_MOST_STATES_TRIED = 200
# In widths of the domain: closely within it, and then ever further out. Only a curved region can slip between these.
_DISTANCES = np.append(np.linspace(0, 1, 257), 2.0 ** np.arange(1, 20))

_MOST_MODES = 2000  # Each has its own step, and so its own fit or equations.
_MOST_ACTIONS = 10_000


def _open_ended(boxes: Floats, domain: Floats) -> Boxes:
    """The boxes, extended without end where they end with the domain, since they have no threshold there."""
    lows = np.where(boxes[..., 0] <= domain[:, 0], -np.inf, boxes[..., 0])
    highs = np.where(boxes[..., 1] >= domain[:, 1], np.inf, boxes[..., 1])
    return Boxes(np.stack([lows, highs], axis=-1), domain)


def _changes_beyond(region: Region, states: Floats, system: System, axis: int, limit: float, side: int) -> bool:
    """Whether it matters to the region how far beyond the limit one of these states lies."""
    width = np.ptp(system.domain[axis])
    edges = np.append(limit, [] if region.boxes is None else region.boxes[:, axis])
    places = np.concatenate([limit + side * width * _DISTANCES, edges, next_below(edges), next_above(edges)])
    places = np.unique(places[(side * places >= side * limit) & (np.abs(places - limit) <= width * _DISTANCES[-1])])
    points = np.repeat(states, len(places), axis=0)
    points[:, axis] = np.tile(places, len(states))
    held = region.contains(system.edges.applied(points)).reshape(len(states), -1)
    return bool((held != held[:, :1]).any())


def check_thresholds(
    system: System, regions: Regions, conditions: Mapping[str, Expression], properties: Sequence[Property]
) -> None:
    """Refuse a region that tells a sensor's limit, where censored readings stand, from anything beyond it."""
    if (log := system.sampled_log) is None or "censored" not in log.reading:
        return
    shapes = {name: Shape(condition, system.axes, system.edges) for name, condition in conditions.items()}
    stated = {name: _open_ended(boxes, system.domain) for name, boxes in regions.items()}
    asks_of_leaving = any(Label(OUTSIDE) in walk(one.formula) for one in properties)
    states = log.following[spread_over(len(log.following), _MOST_STATES_TRIED)]
    for axis, name in enumerate(system.axes):
        source, (low, high) = axis, system.domain[axis]
        while source in system.copies:
            source = system.copies[source]
        for word, censoring in log.reading["censored"].get(system.axes[source], {}).items():
            limit, side = censoring["limit"], _SIDES[word]
            tested: dict[str, Region] = {key: shape for key, shape in shapes.items() if shape.is_named[axis]}
            tested |= stated
            unclear = [key for key, one in tested.items() if _changes_beyond(one, states, system, axis, limit, side)]
            if asks_of_leaving and low <= limit <= high and system.edges.is_open[axis, int(side > 0)]:
                unclear.append(OUTSIDE)
            if unclear:
                raise InputError(
                    f"{unclear[0]!r} depends on how far {name} goes {word} {limit:g}, and the log cannot tell: its "
                    f"readings are censored there. Ask about a threshold within the sensor's range, or about "
                    f"{name} {'<=' if side < 0 else '>='} {limit!r}."
                )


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

"""[system.model] as dynamics: a mean plus noise, mixtures of those, and cases that switch between modes."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from abstraction.expressions.tree import ONE, ZERO, Apply, Expression, Value, parts_of, range_over, simplified
from abstraction.kernel.distribution import Distribution
from abstraction.runtime.arrays import Floats
from abstraction.runtime.errors import InputError, suggest
from abstraction.runtime.files import blaming
from abstraction.runtime.limits import require_at_most
from abstraction.space.grid import DiscreteAxis
from abstraction.space.modes import Modes, Switch, Switching
from abstraction.system.dynamics import (
    Component,
    Record,
    RecordedComponent,
    RecordedDynamics,
    StatedDynamics,
    StatedScale,
    StatedWeight,
)
from imdpbridge._study.means import Setting, equations_of, error_of, mean_of, names_behind, parsed, uncertain_in
from imdpbridge._study.schema import ModelTable

_MOST_CASES = 256  # Of one component of a mixture, in one mode. Each is read in every step.
_TESTED_POINTS, _WEIGHT_TOLERANCE = 4096, 1e-12
_TRUE = Value(True)
_ROUNDINGS, _WHOLE_FROM_WHOLE = ("floor", "ceil", "round"), ("+", "-", "*", "min", "max", "abs", "mod")

Equations = Mapping[str, Expression]

_MOST_TURNS = 1000  # A row of the interval MDP has the cells of each turn before they are added up.


class Case(NamedTuple):
    """A continuous step: a component of the mixture in a setting, with its `equations` if it has any."""

    table: ModelTable
    setting: Setting
    equations: Equations | None


class _NextMode(NamedTuple):
    """Where the `guard` holds, the discrete axes take those `values`. The parts that are `known` there decided that."""

    guard: Expression
    known: Mapping[Expression, Value]
    values: Mapping[str, float]


def _over_domain(expression: Expression, setting: Setting) -> Floats:
    low, high = setting.edges.domain.T[:, None]
    return range_over(expression, setting.axes, low, high, setting.study.uncertain_constants())[:, 0]


def _is_whole(expression: Expression) -> bool:
    if not isinstance(expression, Apply):
        return isinstance(expression, Value) and expression.value % 1 == 0
    operation = expression.operation
    return operation in _ROUNDINGS or (operation in _WHOLE_FROM_WHOLE and all(map(_is_whole, expression.operands)))


def _alternatives(axis: str, equation: Expression, setting: Setting) -> list[tuple[Expression, Value]]:
    """A part of an equation that is not yet one number, with each value that it may have."""
    for part in parts_of(equation):
        if isinstance(part, Apply) and part.operation == "?":
            must, may = _over_domain(part.operands[0], setting)
            return [(part.operands[0], Value(truth)) for truth in (True, False) if (may if truth else not must)]
    low, high = _over_domain(equation, setting)
    if not (_is_whole(equation) and high - low < _MOST_CASES):
        raise InputError(
            f"system.model.next.{axis} must give one of that axis's values. Choose among them with ? and :, or floor."
        )
    return [(equation, Value(float(number))) for number in range(int(np.ceil(low)), int(np.floor(high)) + 1)]


def _next_modes(
    equations: Equations, setting: Setting, guard: Expression, known: Mapping[Expression, Value]
) -> Iterator[_NextMode]:
    """Each next mode that the `equations` of the discrete axes can give, with its guard."""
    left = {axis: one for axis, one in equations.items() if not isinstance(one, Value)}
    if not left:
        yield _NextMode(guard, known, {axis: one.value for axis, one in equations.items() if isinstance(one, Value)})
        return
    for part, value in _alternatives(*next(iter(left.items())), setting):
        holds = (
            part if value.value is True else Apply("!", (part,)) if value.value is False else Apply("=", (part, value))
        )
        decided = {axis: simplified(one, {part: value}) for axis, one in equations.items()}
        both = holds if guard == _TRUE else Apply("&", (guard, holds))
        yield from _next_modes(decided, setting, both, {**known, part: value})


def _smooth(equations: Equations, known: Mapping[Expression, Value], setting: Setting) -> Equations:
    """The equations with what decided the mode put in, which removes that jump, if they then stay defined."""
    decided = {axis: simplified(equations[axis], known) for axis in setting.axes}
    return {
        axis: one if np.isfinite(_over_domain(one, setting)).all() else equations[axis] for axis, one in decided.items()
    }


def _where(setting: Setting, point: Floats | None = None) -> str:
    along = {} if point is None else dict(zip(setting.axes, point.tolist(), strict=True))
    at = ", ".join(f"{axis} = {value:g}" for axis, value in (along | dict(setting.mode)).items())
    return f"at {at}" + f", with action {setting.action!r}" * (setting.action is not None)


class _Splitter:
    def __init__(self, tables: Sequence[ModelTable], modes: Modes, domain: Floats) -> None:
        from scipy.stats import qmc

        self.tables, self.modes = tables, modes
        self.cases: list[Case] = []
        self._steps: dict[object, int] = {}
        self._weights: dict[Expression, StatedWeight] = {}
        places = np.vstack([qmc.Halton(len(domain), scramble=False).random(_TESTED_POINTS), np.ones(len(domain))])
        self._points = (domain[:, 0] + np.ptp(domain, axis=1) * places).clip(*domain.T)

    def _weight(self, expression: Expression, setting: Setting) -> StatedWeight:
        own = StatedWeight(setting.axes, expression, uncertain_in([expression], setting))
        return self._weights.setdefault(expression, own)

    def _require_distribution(self, weights: Sequence[Expression], setting: Setting) -> None:
        """Refuses weights that are no distribution at one of many points, or at an end of a constant's range."""
        for ends in (
            {},
            *({name: (end, end)} for name, pair in uncertain_in(weights, setting).items() for end in pair),
        ):
            own = [
                replace(one, uncertain={**one.uncertain, **ends}) for one in (self._weight(w, setting) for w in weights)
            ]
            values = np.array([one(self._points) for one in own])
            sums_to_one = np.abs(values.sum(axis=0) - 1) <= _WEIGHT_TOLERANCE
            for at in np.flatnonzero(~((values >= -_WEIGHT_TOLERANCE).all(axis=0) & sums_to_one))[:1]:
                raise InputError(
                    f"The weights of system.model are {', '.join(f'{value:.6g}' for value in values[:, at])} "
                    f"{_where(setting, self._points[at])}. They must be from 0 to 1, and sum to 1."
                )

    def _step(self, number: int, setting: Setting, equations: Equations | None) -> int:
        """The number of a case's continuous step. Cases that cannot differ share one."""
        table = self.tables[number]
        by_action = setting.action if equations is None or _has_noise_by_action(table, setting) else None
        by_mode = [value for axis, value in setting.mode.items() if axis in names_behind(table.noise, setting.study)]
        key = repr((table.covariance, table.noise)) if equations and not _has_arrays(table) else number
        error = (band := error_of(table, setting)) and band.expressions
        step = self._steps.setdefault((key, by_action, error, *by_mode, *(equations or {}).values()), len(self.cases))
        if step == len(self.cases):
            self.cases.append(Case(table, setting, equations))
        return step

    def _target(self, next_mode: _NextMode, weight: StatedWeight, setting: Setting) -> int | None:
        """The next mode, or None for a value that its axis lacks and that no tested point leads to."""
        axes: Mapping[str, DiscreteAxis] = {self.modes.axes[at]: axis for at, axis in self.modes.discrete.items()}
        for name, value in next_mode.values.items():
            if not axes[name].has(np.array(value)):
                if not (taken := weight(self._points) > 0).any():
                    return None
                listed = ", ".join(f"{one:g}" for one in axes[name].values)
                raise InputError(
                    f"system.model.next.{name} gives {value:g} {_where(setting, self._points[taken.argmax()])}, "
                    f"and that axis takes only {listed}. min and max can limit it."
                )
        return int(self.modes.of(np.array([[next_mode.values.get(axis, 0.0) for axis in self.modes.axes]]))[0])

    def switches(self, setting: Setting) -> list[Switch]:
        variables, switches = [*setting.axes, *setting.study.uncertain_constants()], []
        stated = [setting.own(table.weight, "system.model.weight") for table in self.tables]
        weights = [simplified(parsed(*own, variables, setting.constants), {}) for own in stated]
        self._require_distribution(weights, setting)
        for number, (table, weight) in enumerate(zip(self.tables, weights, strict=True)):
            equations = equations_of(table, setting)
            discrete = {axis: one for axis, one in (equations or {}).items() if axis in setting.mode}
            for count, next_mode in enumerate(_next_modes(discrete, setting, _TRUE, {}) if weight != ZERO else ()):
                require_at_most(count + 1, _MOST_CASES, "system.model.next: the number of ways to the next mode")
                own = self._weight(simplified(Apply("?", (next_mode.guard, weight, ZERO)), {}), setting)
                if (target := self._target(next_mode, own, setting)) is None:
                    switches.append(Switch(own, 0, None))
                    continue
                step = self._step(number, setting, equations and _smooth(equations, next_mode.known, setting))
                switches.append(Switch(own, target, step))
        return switches


def _has_arrays(table: ModelTable) -> bool:
    """Whether the noise is recorded, so that its text does not tell it from another."""
    return "data" in repr(table.noise)


def _has_noise_by_action(table: ModelTable, setting: Setting) -> bool:
    """Whether the noise may differ by action."""
    noise, inputs = table.noise if isinstance(table.noise, dict) else {}, setting.inputs.names if setting.inputs else ()
    keys = {*noise, *(key for own in noise.values() if isinstance(own, dict) for key in own)}
    uses_inputs = bool(names_behind(noise, setting.study) & set(inputs))
    return isinstance(table.covariance, dict) or setting.action in keys or uses_inputs


Mixtures = dict[str | None, list[tuple[float, Case]]]
"""The weighted components of the mixture, for each action or each step of the switching."""


def tables_in(value: object) -> list[dict[str, object]]:
    return [value, *(one for one in value.values() if isinstance(one, dict))] if isinstance(value, dict) else []


def _arguments(given: object, key: str, setting: Setting) -> tuple[str, dict[str, Expression]]:
    """The name of the distribution, and its arguments."""
    from scipy import stats

    if not isinstance(given, dict) or not isinstance(name := given.get("distribution"), str):
        raise InputError(
            f'{key}: expected a table such as {{ distribution = "laplace", scale = 0.2 }}. Found {repr(given)[:60]}.'
        )
    families = {one: family for one, family in vars(stats).items() if isinstance(family, stats.rv_continuous)}
    if name not in families:
        raise InputError(f"{key}: scipy.stats has no continuous distribution {name!r}. {suggest(name, families)}")
    if name == "vonmises":
        raise InputError(
            f"{key}: SciPy's vonmises repeats on every turn, and so is no law on a line. Take vonmises_line."
        )
    shapes, constants = (families[name].shapes or "").replace(",", " ").split(), setting.constants
    for one in given.keys() - {"distribution", "loc", "scale", *shapes}:
        raise InputError(f"{key}.{one} is no argument of {name}. {suggest(one, [*shapes, 'loc', 'scale'])}")
    stated = {one: own for one, own in given.items() if one != "distribution"}
    arguments = {
        one: simplified(parsed(text, f"{key}.{one}", setting.axes, constants), {}) for one, text in stated.items()
    }
    for one in shapes:
        if one not in arguments:
            raise InputError(f"{key}.{one} is missing: {name} needs {', '.join(shapes)}.")
        if not isinstance(arguments[one], Value):
            raise InputError(f"{key}.{one} depends on a continuous axis, which only loc and scale may.")
    return name, arguments


def _noise_of_axis(given: object, key: str, setting: Setting) -> tuple[Distribution, Expression, Expression]:
    """The noise of one axis as a fixed law, and the scale and the shift that depend on the state."""
    from scipy import stats

    name, arguments = _arguments(given, key, setting)
    scale, shift = arguments.get("scale", ONE), arguments.get("loc", ZERO)
    if scale == ZERO and isinstance(given, dict) and isinstance(given["scale"], str):  # As it may be in one mode.
        return Distribution(), ONE, shift
    fixed = {one: own.value for one, own in arguments.items() if isinstance(own, Value)}
    if not isinstance(scale, Value):
        fixed.pop("loc", None)
    stated = ", ".join(f"{one} = {value:g}" for one, value in fixed.items())
    with np.errstate(all="ignore"), blaming(key):
        if np.isnan(getattr(stats, name).support(**fixed)).any():
            raise InputError(f"{name} does not take {stated}. For no noise, leave the axis out.")
        law = Distribution(name, tuple(sorted(fixed.items())))
    if not 0 < law.length < 1e100:
        raise InputError(f"{key}: {name} with {stated} is too {'wide' if law.length else 'narrow'} to compute with.")
    return law, ONE if "scale" in fixed else scale, ZERO if "loc" in fixed else shift


def _require_few_turns(law: Distribution, scale: StatedScale, axis: int, setting: Setting, key: str) -> None:
    if period := setting.edges.periods[axis]:
        low, high = setting.edges.domain.T
        largest = scale(np.linspace(low, high, 65))[:, axis].max()
        if np.ptp(law.reach(1e-12)) * largest > _MOST_TURNS * period:
            raise InputError(
                f"{key}: its tails are too heavy for an axis that wraps, where every turn must be followed."
            )


def _covariance(table: ModelTable, setting: Setting) -> Floats:
    """The covariance over the continuous axes. The study's may have the discrete ones too, with no noise."""
    every, axes = list(setting.study.state), setting.axes
    given, key = setting.own(table.covariance, "system.model.covariance")
    if len(axes) == len(every) or not isinstance(given, list) or len(given) != len(every):
        return setting.array(table, "covariance", len(axes), len(axes))
    whole, is_kept = setting.array(table, "covariance", len(every), len(every)), np.isin(every, axes)
    if whole[~is_kept].any() or whole[:, ~is_kept].any():
        raise InputError(f"{key} puts noise on a discrete axis. To switch by chance, give a mixture with weights.")
    return whole[np.ix_(is_kept, is_kept)]


def _component(weight: float, case: Case) -> Component:
    """The component with stated noise. A location that depends on the state belongs to the mean."""
    table, setting, _ = case
    if table.noise is None:
        return Component(weight, mean_of(*case, {}), _covariance(table, setting), error=error_of(table, setting))
    axes, by_axis = setting.axes, {}
    for axis, own in table.noise.items():
        key = f"system.model.noise.{axis}"
        if axis in setting.mode:
            raise InputError(f"{key}: that axis is discrete. To switch by chance, give a mixture with weights.")
        if axis not in axes:
            raise InputError(f"{key}: there is no such axis. {suggest(axis, axes)}")
        by_axis[axis] = _noise_of_axis(*(setting.own(own, key) if len(tables_in(own)) > 1 else (own, key)), setting)
    laws, scales, shifts = zip(*(by_axis.get(axis, (Distribution(), ONE, ZERO)) for axis in axes), strict=True)
    scale = StatedScale(axes, scales)
    for at, law in enumerate(laws):
        _require_few_turns(law, scale, at, setting, f"system.model.noise.{axes[at]}")
    mean = mean_of(*case, {axis: one for axis, one in zip(axes, shifts, strict=True) if one != ZERO})
    is_gaussian = all(law.name in ("norm", None) and not dict(law.arguments).get("loc") for law in laws)
    if is_gaussian and not scale.varies.any():
        deviations = [dict(law.arguments).get("scale", 1.0) if law.name else 0.0 for law in laws]
        return Component(weight, mean, np.diag(np.square(deviations)), error=error_of(table, setting))
    return Component(weight, mean, None, laws, scale if scale.varies.any() else None, error_of(table, setting))


def _is_recorded(noise: object) -> bool:
    """Whether the noise is recorded. Anything that is no table of distributions counts, and gets that error."""
    if not isinstance(noise, dict):
        return noise is not None
    return not any("distribution" in one for own in noise.values() for one in tables_in(own))


def _actions_in(noise: object) -> list[object]:
    """The actions that the noise names, as noise.ACTION.data or as noise.AXIS.ACTION.distribution."""
    if not isinstance(noise, dict):
        return []
    if _is_recorded(noise):
        return [key for key, own in noise.items() if key != "data" and isinstance(own, dict)]
    return [key for own in noise.values() if len(tables_in(own)) > 1 for key in own]


def named_actions(tables: Sequence[ModelTable]) -> list[str]:
    """The actions that the model's keys name, for a study that lists none."""
    values = [value for table in tables for value in (table.A, table.b, table.covariance, table.slope, table.curvature)]
    values += [value for table in tables for value in (table.weight, *(table.next or {}).values())]
    values += [value for table in tables for value in (table.error or {}).values()]
    named = [action for value in values if isinstance(value, dict) for action in value]
    return list(dict.fromkeys(map(str, named + [action for table in tables for action in _actions_in(table.noise)])))


def check_model(tables: Sequence[ModelTable]) -> None:
    are_numbers = not any(isinstance(table.weight, str | dict) for table in tables)
    if are_numbers and abs((total := sum(table.weight for table in tables)) - 1) > 1e-14:
        raise InputError(f"The weights of system.model sum to {total:.15g}, and must sum to 1.")
    for table in tables:
        if table.covariance is table.noise is None:
            raise InputError("system.model.covariance is missing. Other noise goes under system.model.noise.")
        if table.error and _is_recorded(table.noise):
            raise InputError("system.model.error does not go with recorded noise.")
        if table.covariance is not None and table.noise is not None:
            raise InputError("system.model has both covariance and noise. Keep one.")
    if len({_is_recorded(table.noise) for table in tables}) > 1:
        raise InputError("system.model has recorded noise in one mode, and so needs it in all.")


def has_records(tables: Sequence[ModelTable] | None) -> bool:
    return bool(tables and _is_recorded(tables[0].noise))


def mixtures_of(tables: Sequence[ModelTable], setting: Setting) -> tuple[Switching | None, Mixtures]:
    """The switching between modes, if there is any, and the mixtures of the actions or else of its steps."""
    settings = [replace(setting, action=action) for action in setting.actions]
    if not (setting.study.discrete() or any(isinstance(table.weight, str | dict) for table in tables)):
        return None, {
            own.action: [(one.weight, Case(one, own, equations_of(one, own))) for one in tables] for own in settings
        }
    modes = Modes(tuple(setting.study.state), setting.study.discrete())
    splitter, named = _Splitter(tables, modes, setting.edges.domain), list(map(modes.named, range(modes.count)))
    switches = [[splitter.switches(replace(own, mode=mode)) for mode in named] for own in settings]
    switching = Switching(modes, switches, len(splitter.cases))
    return switching, {name: [(1.0, case)] for name, case in zip(switching.step_names, splitter.cases, strict=True)}


def _noise_data(table: ModelTable, setting: Setting) -> object:
    noise, key = table.noise, "system.model.noise"
    if _actions_in(noise):
        noise, key = setting.own(noise, key)
    if not isinstance(noise, dict) or [*noise] != ["data"] or noise["data"] is None:
        raise InputError(f'{key}: expected a table such as {{ data = "gusts.csv" }}. Found {repr(noise)[:60]}.')
    return noise["data"]


def recorded_dynamics(mixtures: Mixtures, read: Callable[[object], Record]) -> RecordedDynamics:
    """The dynamics with recorded noise. Components with the same data share its record, and so its draws."""
    records: dict[object, Record] = {}

    def component(weight: float, case: Case) -> RecordedComponent:
        for name in case.setting.study.uncertain_constants():
            raise InputError(f"constants.{name} has a range, which recorded noise does not go with.")
        data = _noise_data(case.table, case.setting)
        key = data if isinstance(data, str | Path) else id(data)
        records[key] = records.get(key) or read(data)
        return RecordedComponent(weight, mean_of(*case, {}), records[key])

    return RecordedDynamics({name: tuple(component(*part) for part in parts) for name, parts in mixtures.items()})


def dynamics(mixtures: Mixtures) -> StatedDynamics:
    return StatedDynamics({name: tuple(_component(*part) for part in parts) for name, parts in mixtures.items()})

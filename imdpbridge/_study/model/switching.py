"""[system.model] in cases, each with one next mode and one continuous step. It runs no code."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from abstraction.expressions.tree import ZERO, Apply, Expression, Value, parts_of, range_over, simplified
from abstraction.runtime.arrays import Floats
from abstraction.runtime.errors import InputError
from abstraction.runtime.limits import require_at_most
from abstraction.space.grid import DiscreteAxis
from abstraction.space.modes import Modes, Switch, Switching
from abstraction.system.dynamics import StatedWeight
from imdpbridge._study.model.means import equations_of, error_of, uncertain_in
from imdpbridge._study.model.setting import Setting, names_behind, parsed
from imdpbridge._study.schema import ModelTable

_MOST_CASES = 256  # Of one component of a mixture, in one mode. Each is read in every step.
_TESTED_POINTS, _WEIGHT_TOLERANCE = 4096, 1e-12
_TRUE = Value(True)
_ROUNDINGS, _WHOLE_FROM_WHOLE = ("floor", "ceil", "round"), ("+", "-", "*", "min", "max", "abs", "mod")

Equations = Mapping[str, Expression]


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
                switches.append(
                    Switch(
                        own,
                        target,
                        self._step(number, setting, equations and _smooth(equations, next_mode.known, setting)),
                    )
                )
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


def needs_switching(tables: Sequence[ModelTable], setting: Setting) -> bool:
    return bool(setting.study.discrete()) or any(isinstance(table.weight, str | dict) for table in tables)


def in_cases(tables: Sequence[ModelTable], setting: Setting) -> tuple[Switching, list[Case]]:
    """The switching between modes, and the case behind each of its continuous steps."""
    modes = Modes(tuple(setting.study.state), setting.study.discrete())
    splitter = _Splitter(tables, modes, setting.edges.domain)
    switches = [
        [splitter.switches(replace(setting, action=action, mode=modes.named(mode))) for mode in range(modes.count)]
        for action in setting.actions
    ]
    return Switching(modes, switches, len(splitter.cases)), splitter.cases

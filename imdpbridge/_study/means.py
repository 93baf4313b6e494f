"""The mean of [system.model], as equations, a matrix or a function, and what its keys are read against."""

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from abstraction.expressions.tree import ZERO, Apply, Expression, Value, Variable, simplified, times, variables_in
from abstraction.runtime.arrays import Floats
from abstraction.runtime.errors import InputError, suggest
from abstraction.space.edges import Edges
from abstraction.space.modes import Inputs
from abstraction.system.dynamics import AffineMean, NonlinearMean
from abstraction.system.equations import EquationMean
from abstraction.system.simulator import AtLevels, ClosedLoop, Controller
from checkers.logic.parser import Names, parse_expression
from imdpbridge._study.functions import resolve_function
from imdpbridge._study.schema import LipschitzTable, ModelTable, StudyTable

RESERVED = ("pi", "true", "false")
# In a property these are operators. One that is no operator and has no arithmetic after it is refused by the parser.
_OPERATORS = r"\b([PRT](min|max)*|[XFG]+|[UWCI])\b(?!\s*[-+*/^])"

StatedMean = AffineMean | NonlinearMean | EquationMean


def parsed(given: object, key: str, variables: Collection[str], names: Names) -> Expression:
    if isinstance(given, bool) or not isinstance(given, str | int | float):
        raise InputError(f'{key}: expected a number, or an expression such as "x^2". Found {repr(given)[:60]}.')
    return parse_expression(str(given), variables, key, names)


def names_in(given: object) -> set[str]:
    if isinstance(given, dict | list):
        return {name for one in (given.values() if isinstance(given, dict) else given) for name in names_in(one)}
    return set(re.findall(r"\b[A-Za-z_]\w*", re.sub(r'"[^"]*"|//.*', "", given))) if isinstance(given, str) else set()


def names_behind(given: object, table: StudyTable) -> set[str]:
    """The names in some texts, and the variables of the definitions among those."""
    definitions = (table._defined.get(name) for name in names_in(given))
    return names_in(given).union(*(variables_in(one) for one in definitions if isinstance(one, Expression)))


def names_in_properties(table: StudyTable) -> set[str]:
    return names_in([re.sub(_OPERATORS, " ", text) for text in table.property or []])


def check_constants(table: StudyTable) -> None:
    for name in table.constants:
        if not re.fullmatch(r"[A-Za-z_]\w*", name, re.ASCII):
            raise InputError(f"constants.{name}: an expression cannot name that. Use letters, digits and _.")
        if name in RESERVED:
            raise InputError(f"constants.{name}: that name has a meaning. Choose another.")
        if name in table.state or name in (table.system.inputs or ()):
            raise InputError(f"constants.{name} has the name of an axis or an input.")
    modes, uncertain = table.system.model or [], table.uncertain_constants().keys()
    if not uncertain:
        return
    others = {"property": [*names_in_properties(table)], "regions": table.regions, "rewards": table.rewards}
    others |= {f"system.model.{key}": [getattr(mode, key) for mode in modes] for key in ("noise", "error")}
    for key, given in others.items():
        for name in uncertain & names_behind(given, table):
            raise InputError(f"{key}: the constant {name} has a range, which only equations and weights can take.")
    for name in uncertain - names_behind([[mode.next, mode.weight] for mode in modes], table):
        raise InputError(f"constants.{name} has a range, and no equation of system.model.next uses it.")


def check_equations(table: StudyTable) -> None:
    """Refuses the faults of system.model.next that show before the actions are known."""
    variables = [*table.state, *(table.system.inputs or ()), *table.uncertain_constants()]
    for equations in (mode.next for mode in table.system.model or [] if mode.next is not None):
        for axis, given in equations.items():
            if axis not in table.state:
                raise InputError(f"system.model.next.{axis}: there is no such axis. {suggest(axis, table.state)}")
            by_key = {f".{action}": own for action, own in given.items()} if isinstance(given, dict) else {"": given}
            for key, own in by_key.items():
                parsed(own, f"system.model.next.{axis}{key}", variables, table.known())
        for axis in (axis for axis in table.state if axis not in equations):
            raise InputError(f"system.model.next.{axis} is missing: every axis needs its equation.")
        if table.system.controller is not None:
            raise InputError(
                "A controller is code, which equations cannot bound. Write its law into system.model.next."
            )


@dataclass(frozen=True, kw_only=True)
class Setting:
    """One `action` of all, in the `mode` that has those values. The `edges` are those of the continuous axes."""

    actions: Sequence[str | None]
    edges: Edges
    inputs: Inputs | None
    controller: Controller | None
    folder: Path
    study: StudyTable
    action: str | None = None
    mode: Mapping[str, float] = field(default_factory=dict)

    @property
    def axes(self) -> tuple[str, ...]:
        return tuple(self.study.continuous())

    @property
    def constants(self) -> Names:
        """The study's constants and definitions, and the values of the action's inputs and of the discrete axes."""
        inputs = zip(self.inputs.names, self.inputs.of(self.action).tolist(), strict=True) if self.inputs else ()
        return {**self.study.known(), **dict(inputs), **self.mode}

    def own(self, value: object, key: str) -> tuple[Any, str]:
        """This action's value of a key that may go by action, and the full name of that key."""
        return of_action(value, key, self.action, self.actions)

    def array(self, table: ModelTable, name: str, *shape: int) -> Floats:
        return array_of(table, name, self.action, self.actions, shape)


def of_action(value: Any, key: str, action: str | None, actions: Sequence[str | None]) -> tuple[Any, str]:
    """An action's value of a key that may be a table by action, and the full name of that key."""
    if not isinstance(value, dict):
        return value, key
    for given in value.keys() - set(actions):
        raise InputError(f"{key}.{given}: there is no such action. {suggest(str(given), filter(None, actions))}")
    if action not in value and key != "system.model.b":
        raise InputError(f"{key}.{action} is missing.")
    return value.get(action), f"{key}.{action}"


def array_of(
    table: ModelTable | LipschitzTable,
    name: str,
    action: str | None,
    actions: Sequence[str | None],
    shape: tuple[int, ...],
) -> Floats:
    key = f"{'system.model' if isinstance(table, ModelTable) else 'lipschitz'}.{name}"
    value, key = of_action(getattr(table, name), key, action, actions)
    try:
        array = np.zeros(shape) if value is None else np.array(value)
        if name in ("slope", "curvature") and array.ndim == 0:
            array = np.full(shape, array)
        if name == "B" and shape[1] == 1 and array.ndim == 1:
            array = array[:, None]
        if (
            array.dtype.kind in "iuf"
            and (array.shape == shape or array.size == np.prod(shape) == 1)
            and (np.abs(array) <= 1e100).all()
        ):
            if name in ("slope", "curvature") and array.min() < 0:
                raise InputError(f"{key} bounds absolute values, and cannot be negative.")
            return array.astype(np.float64).reshape(shape)
    except InputError:
        raise
    except ValueError:
        pass
    raise InputError(f"{key} must be {' x '.join(map(str, shape))} finite numbers. Found {repr(value)[:80]}.")


def mean_bounds(
    table: ModelTable | LipschitzTable, action: str | None, actions: Sequence[str | None], axes: int
) -> tuple[Floats | None, Floats | None]:
    """The slope and the curvature, as far as they are stated."""
    slope, curvature = (
        None if getattr(table, name) is None else array_of(table, name, action, actions, (axes, axes))
        for name in ("slope", "curvature")
    )
    return slope, curvature


@dataclass(frozen=True)
class _Linear:
    """A x + B u + b, as a function of both."""

    mean: AffineMean
    gain: Floats

    def __call__(self, states: Floats, inputs: Floats) -> Floats:
        return self.mean(states) + inputs @ self.gain.T


@dataclass(frozen=True)
class _Sum:
    first: NonlinearMean
    second: EquationMean

    def __call__(self, states: Floats, action: str | None) -> Floats:
        return self.first(states) + self.second(states)


def _nonlinear(table: ModelTable, function: Callable[..., ArrayLike], setting: Setting) -> NonlinearMean:
    slope, curvature = mean_bounds(table, setting.action, setting.actions, len(setting.axes))
    assert slope is not None
    if setting.controller:
        function = ClosedLoop(function, setting.controller)
    elif setting.inputs:
        function = AtLevels(function, setting.inputs)
    periods = setting.edges.periods
    return NonlinearMean(function, setting.action, slope, curvature, periods if periods.any() else None)


def _stated_keys(table: ModelTable) -> set[str]:
    return {name for name in ("A", "B", "b", "mean", "slope", "curvature") if getattr(table, name) is not None}


def _without_equations(table: ModelTable, setting: Setting) -> AffineMean | NonlinearMean:
    """The mean that is stated as a matrix or as code. An affine one has the discrete axes too."""
    axes, inputs, controller, given = len(setting.study.state), setting.inputs, setting.controller, _stated_keys(table)
    if given - {"curvature"} == {"mean", "slope"}:
        return _nonlinear(table, resolve_function(table.mean, setting.folder, "system.model.mean"), setting)
    if given - {"B", "b"} - ({"slope", "curvature"} if controller else set()) != {"A"}:
        raise InputError(
            "system.model needs next, with equations; or A (and b); or mean and slope, "
            "which bounds every |d mean_i / d x_j|. "
            f"It has {', '.join(sorted(given)) or 'none of them'}."
        )
    names = controller.names if controller else inputs.names if inputs else ()
    if ("B" in given) != bool(names):
        raise InputError("system.model.B goes with system.inputs, and one of the two is missing.")
    mean = AffineMean(setting.array(table, "A", axes, axes), setting.array(table, "b", axes))
    if not names and controller is None:
        return mean
    if controller and not (names and "slope" in given):
        raise InputError(
            "With a controller, an affine model needs inputs, B and slope, which is that of the closed loop."
        )
    gain = setting.array(table, "B", axes, len(names))
    if inputs:
        return AffineMean(mean.matrix, mean.offset + gain @ inputs.of(setting.action))
    return _nonlinear(table, _Linear(mean, gain), setting)


def _plus(first: Expression, second: Expression) -> Expression:
    return first if second == Value(0.0) else Apply("+", (first, second))


def _as_equations(mean: AffineMean, setting: Setting) -> dict[str, Expression]:
    axes, equations = list(setting.study.state), {}
    known: dict[Expression, Value] = {Variable(name): Value(value) for name, value in setting.mode.items()}
    for axis, row, offset in zip(axes, mean.matrix.tolist(), mean.offset.tolist(), strict=True):
        terms = [Apply("*", (Value(factor), Variable(name))) for factor, name in zip(row, axes, strict=True) if factor]
        every: list[Expression] = [*terms, Value(offset)]
        equations[axis] = simplified(reduce(_plus, every), known)
    return equations


def equations_of(table: ModelTable, setting: Setting) -> dict[str, Expression] | None:
    """The equation of each axis, as stated or, if there are modes, from a matrix. It runs no code."""
    if table.next is None:
        if setting.mode and (table.mean is not None or setting.controller):
            raise InputError("Code cannot be bounded across modes. With a discrete axis, write system.model.next.")
        mean = _without_equations(table, setting) if setting.mode else None
        return _as_equations(mean, setting) if isinstance(mean, AffineMean) else None
    if given := _stated_keys(table):
        raise InputError(f"system.model has equations, so it needs no {', '.join(sorted(given))}.")
    variables, constants = [*setting.axes, *setting.study.uncertain_constants()], setting.constants
    return {
        axis: simplified(parsed(*setting.own(table.next[axis], f"system.model.next.{axis}"), variables, constants), {})
        for axis in setting.study.state
    }


def uncertain_in(expressions: Sequence[Expression], setting: Setting) -> dict[str, tuple[float, float]]:
    used = {name for one in expressions for name in variables_in(one)}
    return {name: ends for name, ends in setting.study.uncertain_constants().items() if name in used}


def equation_mean(equations: Mapping[str, Expression], setting: Setting) -> EquationMean:
    expressions = tuple(equations.get(axis, Value(0.0)) for axis in setting.axes)
    return EquationMean(setting.axes, expressions, uncertain_in(expressions, setting), setting.action)


def error_of(table: ModelTable, setting: Setting) -> EquationMean | None:
    """What may be added to the mean: along each axis, the stated error times an uncertain constant in [-1, 1]."""
    terms: dict[str, Expression] = dict.fromkeys(setting.axes, ZERO)
    shares = {}
    for axis, given in (table.error or {}).items():
        if axis not in setting.axes:
            raise InputError(
                f"system.model.error.{axis}: there is no such continuous axis. {suggest(axis, setting.axes)}"
            )
        stated, key = setting.own(given, f"system.model.error.{axis}")
        size = simplified(parsed(stated, key, setting.axes, setting.constants), {})
        if isinstance(size, Value) and not 0 <= size.value < float("inf"):
            raise InputError(f"{key} is {size.value:g}, and must be a finite number from 0 up.")
        if size != ZERO:
            terms[axis], shares[f"error.{axis}"] = times(Variable(f"error.{axis}"), size), (-1.0, 1.0)
    return EquationMean(setting.axes, tuple(terms.values()), shares, setting.action, "error") if shares else None


def _shifted(mean: NonlinearMean, shift: EquationMean, domain: Floats) -> NonlinearMean:
    slope, curvature = (shift.steepest(domain[None, :, 0], domain[None, :, 1], order) for order in (1, 2))
    if slope is None:
        raise InputError("With a mean that is code, the loc of the noise needs a bounded slope, and this may jump.")
    if shift.rounding(domain[None, :, 0], domain[None, :, 1]).any():
        raise InputError("With a mean that is code, the loc of the noise cannot use a network.")
    curvature = None if curvature is None or mean.curvature is None else mean.curvature + curvature
    return replace(mean, function=_Sum(mean, shift), slope=mean.slope + slope, curvature=curvature)


def mean_of(
    table: ModelTable, setting: Setting, equations: Mapping[str, Expression] | None, shifts: Mapping[str, Expression]
) -> StatedMean:
    """The mean along the continuous axes, from its `equations` if it has any, and with the `shifts` added."""
    if equations is None:
        mean = _without_equations(table, setting)
        if not shifts:
            return mean
        if isinstance(mean, NonlinearMean):
            return _shifted(mean, equation_mean(shifts, setting), setting.edges.domain)
        equations = _as_equations(mean, setting)
    return equation_mean({axis: _plus(one, shifts.get(axis, Value(0.0))) for axis, one in equations.items()}, setting)

"""The mean of [system.model]: equations, a matrix, or a function."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce

from numpy.typing import ArrayLike

from abstraction.expressions.tree import ZERO, Apply, Expression, Value, Variable, simplified, times, variables_in
from abstraction.runtime.arrays import Floats
from abstraction.runtime.errors import InputError, suggest
from abstraction.system.dynamics import AffineMean, NonlinearMean
from abstraction.system.equations import EquationMean
from abstraction.system.simulator import AtLevels, ClosedLoop
from imdpbridge._study.functions import resolve_function
from imdpbridge._study.model.setting import Setting, mean_bounds, parsed
from imdpbridge._study.schema import ModelTable

StatedMean = AffineMean | NonlinearMean | EquationMean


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

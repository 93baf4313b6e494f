"""[system.model] as dynamics."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from abstraction.edges import Edges
from abstraction.inputs import Inputs
from abstraction.runtime.arrays import Floats
from abstraction.runtime.errors import InputError, suggest
from abstraction.sources.driving import AtLevels, ClosedLoop, Controller
from abstraction.sources.gaussian import AffineMean, GaussianDynamics, Mode, NonlinearMean
from imdpbridge._study.functions import resolve_function
from imdpbridge._study.schema import ModelTable


def named_actions(tables: Sequence[ModelTable]) -> list[str]:
    """The actions that the model's keys name, for a study that lists none."""
    values = [value for table in tables for value in (table.A, table.b, table.covariance, table.slope, table.curvature)]
    return list(dict.fromkeys(str(action) for value in values if isinstance(value, dict) for action in value))


def _array(
    table: ModelTable, name: str, action: str | None, actions: Sequence[str | None], shape: tuple[int, ...]
) -> Floats:
    value = getattr(table, name)
    key = f"system.model.{name}"
    if isinstance(value, dict):
        for given in value.keys() - set(actions):
            raise InputError(f"{key}.{given}: there is no such action. {suggest(str(given), map(str, actions))}")
        if action not in value and name != "b":
            raise InputError(f"{key}.{action} is missing.")
        value, key = value.get(action), f"{key}.{action}"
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
            return array.astype(np.float64).reshape(shape)
    except ValueError:
        pass
    raise InputError(f"{key} must be {' x '.join(map(str, shape))} finite numbers. Found {repr(value)[:80]}.")


@dataclass(frozen=True)
class Setting:
    """What a model's keys are read against."""

    actions: Sequence[str | None]
    edges: Edges
    inputs: Inputs | None
    controller: Controller | None
    folder: Path


@dataclass(frozen=True)
class _Linear:
    """A x + B u + b, as a function of both."""

    mean: AffineMean
    gain: Floats

    def __call__(self, states: Floats, inputs: Floats) -> Floats:
        return self.mean(states) + inputs @ self.gain.T


def _nonlinear(
    table: ModelTable, function: Callable[..., ArrayLike], action: str | None, setting: Setting
) -> NonlinearMean:
    square, stated = (len(setting.edges.kinds),) * 2, ["slope", "curvature"][: 1 + (table.curvature is not None)]
    bounds = {name: _array(table, name, action, setting.actions, square) for name in stated}
    for name in (name for name, bound in bounds.items() if bound.min() < 0):
        raise InputError(f"system.model.{name} bounds absolute values, and cannot be negative.")
    if setting.controller:
        function = ClosedLoop(function, setting.controller)
    elif setting.inputs:
        function = AtLevels(function, setting.inputs)
    periods = setting.edges.periods
    return NonlinearMean(function, action, bounds["slope"], bounds.get("curvature"), periods if periods.any() else None)


def _mean(table: ModelTable, action: str | None, setting: Setting) -> AffineMean | NonlinearMean:
    axes, actions, inputs, controller = len(setting.edges.kinds), setting.actions, setting.inputs, setting.controller
    given = {name for name in ("A", "B", "b", "mean", "slope", "curvature") if getattr(table, name) is not None}
    if given - {"curvature"} == {"mean", "slope"}:
        return _nonlinear(table, resolve_function(table.mean, setting.folder, "system.model.mean"), action, setting)
    if given - {"B", "b"} - ({"slope", "curvature"} if controller else set()) != {"A"}:
        raise InputError(
            "system.model needs either A (and b), or mean and slope, which bounds every |d mean_i / d x_j|. "
            f"It has {', '.join(sorted(given)) or 'none of them'}."
        )
    names = controller.names if controller else inputs.names if inputs else ()
    if ("B" in given) != bool(names):
        raise InputError("system.model.B goes with system.inputs, and one of the two is missing.")
    mean = AffineMean(_array(table, "A", action, actions, (axes, axes)), _array(table, "b", action, actions, (axes,)))
    if not names and controller is None:
        return mean
    if controller and not (names and "slope" in given):
        raise InputError(
            "With a controller, an affine model needs inputs, B and slope, which is that of the closed loop."
        )
    gain = _array(table, "B", action, actions, (axes, len(names)))
    if inputs:
        return AffineMean(mean.matrix, mean.offset + gain @ inputs.of(action))
    return _nonlinear(table, _Linear(mean, gain), action, setting)


def dynamics(tables: Sequence[ModelTable], setting: Setting) -> GaussianDynamics:
    total, square = sum(table.weight for table in tables), (len(setting.edges.kinds),) * 2
    if abs(total - 1) > 1e-14:
        raise InputError(f"The weights of system.model sum to {total:.15g}, and must sum to 1.")

    def mode(table: ModelTable, action: str | None) -> Mode:
        return Mode(
            table.weight, _mean(table, action, setting), _array(table, "covariance", action, setting.actions, square)
        )

    return GaussianDynamics({action: tuple(mode(table, action) for table in tables) for action in setting.actions})

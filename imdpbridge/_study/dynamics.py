"""[system.model] as dynamics."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from abstraction.runtime.arrays import Floats
from abstraction.runtime.errors import InputError, suggest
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
        if (
            array.dtype.kind in "iuf"
            and (array.shape == shape or array.size == np.prod(shape) == 1)
            and (np.abs(array) <= 1e100).all()
        ):
            return array.astype(np.float64).reshape(shape)
    except ValueError:
        pass
    raise InputError(f"{key} must be {' x '.join(map(str, shape))} finite numbers. Found {repr(value)[:80]}.")


def _mode(table: ModelTable, action: str | None, actions: Sequence[str | None], dimension: int, folder: Path) -> Mode:
    square = (dimension, dimension)
    given = {name for name in ("A", "b", "mean", "slope", "curvature") if getattr(table, name) is not None}
    mean: AffineMean | NonlinearMean
    if given - {"curvature"} == {"mean", "slope"}:
        bounds = {name: _array(table, name, action, actions, square) for name in sorted(given - {"mean"})}
        for name in (name for name, bound in bounds.items() if bound.min() < 0):
            raise InputError(f"system.model.{name} bounds absolute values, and cannot be negative.")
        mean = NonlinearMean(resolve_function(table.mean, folder, "system.model.mean"), action, **bounds)
    elif given - {"b"} == {"A"}:
        mean = AffineMean(
            _array(table, "A", action, actions, square), _array(table, "b", action, actions, (dimension,))
        )
    else:
        raise InputError(
            "system.model needs either A (and b), or mean and slope, which bounds every |d mean_i / d x_j|. "
            f"It has {', '.join(sorted(given)) or 'none of them'}."
        )
    return Mode(table.weight, mean, _array(table, "covariance", action, actions, square))


def dynamics(
    tables: Sequence[ModelTable], actions: Sequence[str | None], dimension: int, folder: Path
) -> GaussianDynamics:
    total = sum(table.weight for table in tables)
    if abs(total - 1) > 1e-14:
        raise InputError(f"The weights of system.model sum to {total:.15g}, and must sum to 1.")
    return GaussianDynamics(
        {a: tuple(_mode(table, a, actions, dimension, folder) for table in tables) for a in actions}
    )

"""What a method is given."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from abstraction.discretise.abstraction import ModelRequest
from abstraction.estimation.smoothing import Rule
from abstraction.imdp.partition import ContinuousPartition
from abstraction.lipschitz.constants import LipschitzConstants
from abstraction.lipschitz.variation import Continuity
from abstraction.runtime.arrays import Floats
from abstraction.system.system import ContinuousSystem, System

if TYPE_CHECKING:
    from sklearn.base import BaseEstimator


@dataclass(frozen=True, kw_only=True)
class Options:
    """The keys of [abstraction]. None leaves the choice to the method.

    `mean()` gives "auto", "linear", "none" or a regressor. It is a function because it may run a user's file.
    """

    samples: int | None
    confidence: float
    mean: Callable[[], "str | BaseEstimator"]
    bandwidth: Rule | None
    kernel: str
    bootstrap: int | None
    rule: str
    error: float | None
    sharpen: bool
    run_steps: int | None
    form: str


@dataclass(frozen=True, kw_only=True)
class Request(ModelRequest):
    """What a method is given. `constants()` and `continuity()` may sample.

    The properties need that many `value_functions` bounded. `mean_bounds(action)` are the stated slope and curvature
    of the simulator's mean.
    """

    system: System
    options: Options
    value_functions: int
    mean_bounds: Callable[[int], tuple[Floats | None, Floats | None]]
    constants: Callable[[], LipschitzConstants]
    continuity: Callable[[], Continuity]
    seed: int

    def for_steps(self, names: Sequence[str], origins: Sequence[tuple[int, int]] = ()) -> "Request":
        """The request along the continuous axes alone, with steps of those names, each from an action and a mode."""
        return replace(
            self,
            partition=replace(ContinuousPartition.of(self.partition), actions=tuple(names)),
            system=ContinuousSystem.of(self.system, names, origins),
            value_functions=self.value_functions * self.system.modes.count,
            mean_bounds=lambda step: self.mean_bounds(origins[step][0]),
        )

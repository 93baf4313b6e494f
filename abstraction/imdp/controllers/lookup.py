"""The part of a strategy that a controller needs."""

from dataclasses import dataclass

from abstraction.imdp.automaton import Tracker
from abstraction.runtime.arrays import Ints, Mask
from abstraction.space.grid import Grid
from abstraction.space.modes import Inputs


@dataclass(frozen=True, eq=False, kw_only=True)
class LookupTable:
    """`actions` has positions among the `names`, shape (rows, cells).

    There is a row for each live state of the `tracker`, or else for each of the `steps`, or else one.
    """

    grid: Grid
    wraps: Mask
    steps: int | None
    tracker: Tracker | None
    actions: Ints
    names: tuple[str, ...]
    inputs: Inputs | None

    @property
    def input_values(self) -> list[list[float]]:
        """The inputs of each action, or nothing if there are none."""
        return [self.inputs.of(name).tolist() for name in self.names] if self.inputs else []

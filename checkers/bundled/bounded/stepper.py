"""One step of the system, on a flat model or a staged one."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from abstraction.imdp import IMDP, stage_offsets
from abstraction.runtime.arrays import Floats, Ints
from checkers.bundled.bellman import ColumnPass, Directions, Pass, lanes_for


class Stepper:
    """For some of the system's own states, in a lane for each of the `directions`. Each stage has its turn."""

    def __init__(
        self, model: IMDP, states: Ints, directions: Sequence[Directions], costs: Floats | None = None
    ) -> None:
        lanes, offsets = lanes_for(model, directions, costs), stage_offsets(model)
        kind = ColumnPass if ColumnPass.suits(model, lanes) else Pass
        self._first, self.choice_values = kind(model, states, lanes), lanes.choice_values
        self._later = [(slice(*ends), kind(model, np.arange(*ends), lanes)) for ends in pairwise(offsets[1:])]
        self._values = np.zeros((len(directions), model.states if self._later else 0))

    def __call__(self, values: Floats) -> tuple[Floats, Ints]:
        """From the values of all own states, the new value and the best choice of each of `states`."""
        if not self._later:
            return self._first(values)
        self._values[:, : values.shape[1]] = values
        for own, stage in reversed(self._later):
            self._values[:, own] = stage(self._values)[0]
        return self._first(self._values)

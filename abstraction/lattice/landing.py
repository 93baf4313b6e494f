"""A function on a lattice as a step meets it: beyond the domain's edges too."""

import numpy as np

from abstraction.borders import Unrolled
from abstraction.lattice.boxes import Lattice
from abstraction.runtime.arrays import Floats, Ints


class Landing:
    """`lattice` has the unrolled boxes. Beyond even those lies `outside`, whose value is taken off all others."""

    def __init__(self, on: Lattice, unrolled: Unrolled) -> None:
        self.own, self.is_plain = on, unrolled.grid is on.boxes
        self.lattice = on if self.is_plain else Lattice(unrolled.grid, unrolled.grid, on.degrees)
        self.states: Ints = unrolled.states(np.arange(unrolled.grid.size))

    def function(self, function: Floats, beyond: Floats) -> Floats:
        """On the unrolled boxes, given a value for each exit."""
        if self.is_plain:
            return function - beyond[0]
        return np.vstack([function, np.repeat(beyond[:, None], self.own.terms, axis=1)])[self.states] - beyond[0]

    def tensor(self, function: Floats, beyond: Floats) -> Floats:
        return self.lattice.as_tensor(self.function(function, beyond))

"""What each estimated step allows for: places with no data, events too rare to have shown, and a mean that is off."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from abstraction.lattice.motion import Expectation
from abstraction.runtime.arrays import Floats, Ints, Mask


@dataclass(frozen=True)
class Guard:
    """For one action. `shift` is how far its mean may be off in each box, in lengths of the noise."""

    blank: Mask
    unseen: Floats | None = None
    shift: Floats | None = None
    doubts_knots: bool = False

    def __call__(self, expectation: Expectation, outside: float, top: float, boxes: Ints) -> Floats:
        function = expectation(boxes)
        unseen = np.zeros(len(boxes)) if self.unseen is None else self.unseen[boxes]
        added = (1 - unseen) * outside + unseen * top
        if self.shift is not None:  # A shift of Gaussian noise can add this much to a mean, and no more.
            rows = np.flatnonzero(self.shift[boxes])
            level = (function[rows].mean(axis=1) + outside - (top - 1)).clip(1e-9, 1)
            added[rows] += ndtr(ndtri(level) + self.shift[boxes[rows]]) - level
        function *= 1 - unseen[:, None]
        function += added[:, None]
        function[self.blank[boxes]] = top
        return function

"""What is still wanted of a probability at the starts: its digits if it is near 0 or 1, and a threshold's verdict."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from abstraction.kernel.tails import FAR_TAIL
from abstraction.runtime.arrays import Floats, Mask
from abstraction.space.lattice import Enclosure
from checkers.logic.formula import Not, Property, Threshold

RELATIVE_WIDTH = 0.05  # The aim, as a part of the distance from the nearer of 0 and 1.
RARE = 1e-3  # Within this of 0 or 1, errors that are not in proportion to the value come to matter.
_STEPS = 10  # Even a short run loses the far tails of its noise about this often.
_TINY = 1e-30  # It gives a bound of 0 or 1 finite odds.
# A level gains little if it takes neither the first off the logarithm of a ratio of odds, nor the second part of it.
_SMALL_GAIN, _SMALL_PART = 0.01, 0.1
_SMALL_GAIN_ON_A_BOX = 2 * RELATIVE_WIDTH  # The truth varies over a box, so each end is judged alone.


@dataclass(frozen=True)
class AtStarts:
    """The bounds on a probability from each start, and the threshold that it is compared with, if any."""

    lower: Floats
    upper: Floats
    is_box: Mask
    threshold: Threshold | None

    @classmethod
    def of(cls, formula: Property, enclosure: Enclosure | None, boxes: Sequence[Floats]) -> "AtStarts":
        """It has no starts unless the formula has a probability."""
        stated, ends = formula.formula, []
        while isinstance(stated, Not):
            stated = stated.operand
        if enclosure and formula.query and formula.query.is_probability:
            ends = [enclosure.over(box) for box in boxes]
        lower, upper = np.reshape(ends, (-1, 2)).T.clip(0, 1)
        is_box = np.array([np.ptp(box, axis=1).any() for box in boxes[: len(ends)]], bool)
        return cls(lower, upper, is_box, stated if isinstance(stated, Threshold) else None)

    @property
    def distance(self) -> Floats:
        """The furthest that each may be from the nearer of 0 and 1."""
        return np.minimum(self.upper, 1 - self.lower)

    @property
    def is_rare(self) -> Mask:
        return self.distance <= RARE

    @property
    def spread(self) -> Floats:
        """The logarithm of the ratio of the two ends' odds. Near 0 or 1 that is about the relative width."""
        below, above = (np.log((end + _TINY) / (1 - end + _TINY)) for end in (self.lower, self.upper))
        return above - below

    @property
    def is_wide(self) -> Mask:
        """Whether each lacks the relative width, and is wider than the noise's tails and a double's digits leave it."""
        least = _STEPS * FAR_TAIL + 2 * np.spacing(self.upper)
        return self.upper - self.lower > RELATIVE_WIDTH * np.minimum(self.lower, 1 - self.upper) + least

    @property
    def is_undecided(self) -> Mask:
        if self.threshold is None:
            return np.zeros(len(self.lower), bool)
        return self.threshold.is_met_by(self.lower) != self.threshold.is_met_by(self.upper)

    @property
    def is_open(self) -> Mask:
        return self.is_wide | self.is_undecided

    def has_gained_on(self, before: "AtStarts | None") -> Mask:
        gain = (before.spread if before else np.inf) - self.spread
        small = np.where(self.is_box & ~self.is_undecided, _SMALL_GAIN_ON_A_BOX, _SMALL_GAIN)
        return gain > np.minimum(small, _SMALL_PART * self.spread)

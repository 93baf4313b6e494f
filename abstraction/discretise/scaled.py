"""Noise whose scale is known only within a range, for each of some rows of a flat interval MDP."""

from dataclasses import dataclass

import numpy as np

from abstraction.kernel.laws import AxisLaw, Independent, Law
from abstraction.kernel.transition import Scale
from abstraction.runtime.arrays import Bounds, Floats

_NO_NOISE = 1e-300  # It stands for a scale of 0, from which it differs by far less than the means are widened.


@dataclass(frozen=True, eq=False)
class _WithinScales(AxisLaw):
    """`least` and `most` have shape (rows, 1)."""

    law: AxisLaw
    least: Floats
    most: Floats

    def __post_init__(self) -> None:
        vars(self).update(length=self.law.length, is_bounded=self.law.is_bounded, error=self.law.error)

    def _below(self, offsets: Floats) -> Floats:
        """At both ends of the scales, between which it is monotone."""
        with np.errstate(over="ignore"):
            return self.law.below(offsets / np.array([self.least, self.most]).clip(_NO_NOISE))

    def below(self, offsets: Floats) -> Floats:
        return self._below(offsets).mean(axis=0)

    def reach(self, tail: float) -> tuple[float, float]:
        low, high = self.law.reach(tail)
        return min(low, 0) * float(self.most.max()), max(high, 0) * float(self.most.max())

    def masses(self, starts: Floats, stops: Floats, lows: Floats, highs: Floats) -> Bounds:
        blur = 8 * np.spacing(np.maximum(np.abs(lows), np.abs(highs)) + np.abs(self.law.span).max())
        lows, highs = lows - blur, highs + blur
        least = self._below(stops - highs).min(axis=0) - self._below(starts - lows).max(axis=0)
        most = self._below(stops - lows).max(axis=0) - self._below(starts - highs).min(axis=0)
        return (least - self.error).clip(0), np.minimum(most + self.error, 1)


def within_scales(law: Law, scale: Scale, lows: Floats, highs: Floats) -> Law:
    """Its rows are those closed boxes."""
    assert law.marginals is not None
    along = zip(law.marginals, scale.varies, *(ends.T[..., None] for ends in scale.over(lows, highs)), strict=True)
    return Independent(tuple(_WithinScales(own, *ends) if varies else own for own, varies, *ends in along))

"""Noise far into its tails, with each mass known to a part of itself. Rare events need that."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from abstraction.kernel.distribution import Distribution
from abstraction.kernel.gaussian import Gaussian, GaussianAxis
from abstraction.kernel.laws import AxisLaw, Independent, Law, Part
from abstraction.runtime.arrays import Floats

FAR_TAIL = 1e-20  # What is left out of each step, and so about the least probability that gets a useful bound.
PANELS_PER_STEP = 64  # A panel's mass is put at its middle, which moves it by half a panel at most.
_GAUSSIAN_ERROR = 1e-12  # As a part of a tail. SciPy is ten times as accurate, however far out.


def tails_of(law: AxisLaw, offsets: Floats) -> tuple[Floats, Floats]:
    """The probability before each offset and after it, and the errors of those. Each has shape (2, offsets)."""
    if isinstance(law, Distribution):
        return law.tails(offsets)
    if isinstance(law, GaussianAxis):
        tails = ndtr(np.array([offsets, -offsets]) / law.length)
        return tails, _GAUSSIAN_ERROR * tails
    below = law.below(offsets)
    return np.array([below, 1 - below]), np.full((2, len(offsets)), law.error)


def _reach(law: AxisLaw) -> tuple[float, float]:
    return law.far_span(FAR_TAIL) if isinstance(law, Distribution) else law.reach(FAR_TAIL)


@dataclass(frozen=True, eq=False)
class WithFarTails(Independent):
    """A law as the sum of independent `terms`, each of which is noise on a line, along a direction.

    Its `axes` are the marginals. The `doubt` of each of its parts is the error of each chance.
    """

    terms: Sequence[tuple[AxisLaw, Floats]]

    @classmethod
    def of(cls, law: Law) -> "WithFarTails":
        if isinstance(law, Gaussian):
            terms = [(GaussianAxis(1.0), column) for column in law.factor.T if column.any()]
            return cls(tuple(map(GaussianAxis, law.lengths.tolist())), terms)
        assert law.marginals is not None
        along = zip(law.marginals, np.eye(len(law.lengths)), strict=True)
        return cls(law.marginals, [(marginal, direction) for marginal, direction in along if marginal.length])

    @property
    def span(self) -> Floats:
        ends = (np.sort(np.outer(_reach(law), direction), axis=0) for law, direction in self.terms)
        return sum(ends, np.zeros((2, len(self.axes))))

    @cached_property
    def missed(self) -> float:
        unbounded = [law for law, _ in self.terms if not law.is_bounded]
        return sum(FAR_TAIL + float(np.trace(sum(tails_of(law, np.array(_reach(law)))))) for law in unbounded)

    def parts(self, step: Floats) -> Sequence[Part]:
        parts = []
        for law, direction in self.terms:
            low, high = _reach(law)
            cuts = np.linspace(
                low, high, math.ceil((high - low) * np.abs(direction / step).max() * PANELS_PER_STEP) + 1
            )
            (before, after), errors = tails_of(law, cuts)
            is_left, errors = before[1:] < 0.5, errors[:, :-1] + errors[:, 1:]
            values = np.outer((cuts[:-1] + cuts[1:]) / 2, direction)
            masses = np.where(is_left, np.diff(before), -np.diff(after)).clip(0)
            parts.append(Part(values, masses, Part(values, np.where(is_left, errors[0], errors[1]))))
        return parts

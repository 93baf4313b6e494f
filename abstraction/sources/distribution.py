"""A continuous distribution of scipy.stats, as the noise of one axis."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from abstraction.kernel.laws import AXIS_TAIL, AxisLaw
from abstraction.runtime.arrays import Floats
from abstraction.sources.standard_law import StandardLaw, standard_law

# Their densities are symmetric, and fall away from the middle. A name that is missing here only costs tightness.
_PEAKED_IN_THE_MIDDLE = {"norm", "laplace", "t", "cauchy", "logistic", "uniform", "gennorm", "hypsecant", "cosine"}
# Tables end this many lengths from the median. Student's t with 3 degrees has 1e-5 beyond, which counts as missed.
_FARTHEST = 60
_QUARTILES_OF_A_GAUSSIAN = 1.349


@dataclass(frozen=True)
class Distribution(AxisLaw):
    """With no `name` there is no noise."""

    name: str | None = None
    arguments: tuple[tuple[str, float], ...] = ()

    def __post_init__(self) -> None:
        if self.name is None:
            vars(self).update(length=0.0, is_bounded=True)
            return
        first, middle, third = self._exact_quantiles(np.array([0.25, 0.5, 0.75]))
        peak = self._placed(np.array(dict(self.arguments).get("c", 0))) if self.name in ("triang", "expon") else None
        vars(self).update(
            length=float(third - first) / _QUARTILES_OF_A_GAUSSIAN,
            is_bounded=bool(np.isfinite(self._standard.frozen.support()).all()),
            mode=middle if self.name in _PEAKED_IN_THE_MIDDLE else peak,
            error=self._standard.error,
            blur=8 * float(np.spacing(abs(self._loc))),
        )

    @cached_property
    def _standard(self) -> StandardLaw:
        return standard_law(str(self.name), tuple(one for one in self.arguments if one[0] not in ("loc", "scale")))

    @property
    def _loc(self) -> float:
        return dict(self.arguments).get("loc", 0.0)

    @property
    def _scale(self) -> float:
        return dict(self.arguments).get("scale", 1.0)

    def _placed(self, standard: Floats) -> Floats:
        return standard * self._scale + self._loc

    def _exact_quantiles(self, chances: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return self._placed(self._standard.frozen.ppf(chances))

    def below(self, offsets: Floats) -> Floats:
        if self.name is None:
            return (offsets > 0).astype(np.float64)
        with np.errstate(over="ignore"):
            return self._standard.below((offsets - self._loc) / self._scale)

    def reach(self, tail: float) -> tuple[float, float]:
        if self.name is None:
            return 0.0, 0.0
        support = np.array(self._standard.frozen.support())
        low, high = self._placed(np.where(np.isfinite(support), support, self._standard.reach(tail)))
        return float(low - self.blur - 4 * np.spacing(abs(low))), float(high + self.blur + 4 * np.spacing(abs(high)))

    @cached_property
    def span(self) -> tuple[float, float]:
        low, high = self.reach(AXIS_TAIL)
        if self.is_bounded:
            return low, high
        middle = float(self.quantiles(np.array(0.5)))
        return max(low, middle - _FARTHEST * self.length), min(high, middle + _FARTHEST * self.length)

    @cached_property
    def missed(self) -> float:
        return 0.0 if self.is_bounded else AXIS_TAIL + 1 - float(np.ptp(self.below(np.array(self.span))))

    def quantiles(self, chances: Floats) -> Floats:
        return self._placed(self._standard.quantiles(chances))

    def times(self, factor: float) -> "Distribution":
        """For one with no `loc` or `scale` yet, unless the factor is 1."""
        return self if factor == 1 else Distribution(self.name, (*self.arguments, ("scale", factor)))

    def like(self, normal: Floats) -> Floats:
        """Draws at the same quantiles as those standard normal ones."""
        from scipy.special import ndtr

        return self._exact_quantiles(ndtr(normal).clip(1e-16, 1 - 1e-16)) if self.name else np.zeros_like(normal)

"""A continuous distribution of scipy.stats as the noise of one axis, once quadrature has confirmed its accuracy."""

import warnings
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from abstraction.kernel.laws import AXIS_TAIL, MASS_ERROR, AxisLaw
from abstraction.runtime.arrays import Floats, Mask
from abstraction.runtime.errors import InputError

# SciPy integrates or approximates these anew at each point, so a test at some points says nothing of the others.
_UNTESTABLE = {
    "gausshyper", "genhyperbolic", "geninvgauss", "ksone", "kstwo", "levy_stable", "norminvgauss", "studentized_range",
}  # fmt: skip
_LARGEST_CDF_ERROR = 1e-10
_MASS_ERROR_SAFETY = 10  # A mass has two ends, and the error between the tested points may be larger than at them.
_LARGEST_QUANTILE_ERROR = 1e-7
_TESTED_CHANCES = np.concatenate([0.1 ** np.arange(6, 1, -1), np.linspace(0.05, 0.95, 19), 1 - 0.1 ** np.arange(2, 7)])

_GAUSS_POINTS, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(12)
# Panels grow by 1.9 and are split at 0.47, since round-off would not show at round numbers.
_DISTANCES, _SPLIT_FRACTION = 1.9 ** np.arange(-360, 360), 0.47
_LARGEST_PANEL_MASS, _MOST_PANELS, _MOST_ROUNDS = 1 / 512, 10_000, 70
# Tails are followed down to the first. Past the second a distribution function is taken for 0 or 1, and not asked.
_LEAST_TAIL, _LEAST_ASKED = 1e-21, 1e-17
# A tail counts as accurate to a part of itself if it agrees with quadrature to this part of itself, all the way out.
_TAIL_ERROR = 1e-12
_EPSILON = float(np.finfo(np.float64).eps)

# Their densities are symmetric, and fall away from the middle. A name that is missing here only costs tightness.
_PEAKED_IN_THE_MIDDLE = {"norm", "laplace", "t", "cauchy", "logistic", "uniform", "gennorm", "hypsecant", "cosine"}
# Tables end this many lengths from the median. Student's t with 3 degrees has 1e-5 beyond, which counts as missed.
_FARTHEST_IN_LENGTHS = 60
_QUARTILES_OF_A_GAUSSIAN = 1.349


def _blur(places: Floats) -> Floats:
    """How far round-off may move each place. At a pole of the density, that moves much mass."""
    return np.maximum(2 * np.abs(np.spacing(places)), 2 * _DISTANCES[0])


@dataclass(frozen=True, eq=False)
class _Panels:
    """The integral of a law's density between each two `cuts`."""

    law: Any
    cuts: Floats
    masses: Floats

    @classmethod
    def between(cls, law: Any, cuts: Floats) -> "_Panels":
        return cls(law, cuts, _integrals(law, cuts[:-1], cuts[1:]))

    @property
    def tails(self) -> Floats:
        """The mass before each cut and after it, shape (2, cuts)."""
        return np.array([np.append(0, self.masses.cumsum()), np.append(self.masses[::-1].cumsum()[::-1], 0)])

    def split(self, wanted: Mask) -> "_Panels":
        """The panels, with the `wanted` ones split in two. If none has room for that, it is this same object."""
        widths = np.diff(self.cuts)
        at = np.flatnonzero(wanted & (widths > 2 * _blur(self.cuts[1:])))
        if not len(at) or len(widths) > _MOST_PANELS:
            return self
        middles, masses = self.cuts[at] + _SPLIT_FRACTION * widths[at], self.masses.copy()
        masses[at] = _integrals(self.law, self.cuts[at], middles)
        masses = np.insert(masses, at + 1, _integrals(self.law, middles, self.cuts[at + 1]))
        return _Panels(self.law, np.insert(self.cuts, at + 1, middles), masses)


def _integrals(law: Any, starts: Floats, stops: Floats) -> Floats:
    """The integral of the density over each interval. Overflow counts as 0, and the total shows any mass so lost."""
    halves = (stops - starts) / 2
    densities = law.pdf(starts[:, None] + halves[:, None] * (1 + _GAUSS_POINTS))
    return np.nan_to_num(densities, posinf=0, neginf=0) @ _GAUSS_WEIGHTS * halves


def _resolved(law: Any, median: float) -> _Panels:
    """Panels that shrink toward 0, the median and the ends of the support, and each hold little of a tail."""
    anchors = np.array([0, median, *filter(np.isfinite, law.support())])
    cuts = anchors[:, None] + np.concatenate([-_DISTANCES, [0], _DISTANCES])
    panels = _Panels.between(law, np.unique(cuts.clip(*law.support())))
    for _ in range(_MOST_ROUNDS):
        before, after = panels.tails
        finer = panels.split(panels.masses > np.minimum(before[:-1], after[1:]).clip(_LEAST_TAIL, _LARGEST_PANEL_MASS))
        if finer is panels:
            break
        panels = finer
    return panels


def _counts_up_to(tail: float, tails: Floats) -> list[int]:
    """The number of cuts on each side with at most that tail beyond them. The outermost always counts."""
    return [max(int((side <= tail).sum()), 1) for side in tails]


def _cdf(law: Any, ends: tuple[float, float], places: Floats) -> Floats:
    """The distribution function, which is taken for 0 and 1 beyond the `ends`."""
    values, is_asked = np.array(places >= ends[1], np.float64), ~((places <= ends[0]) | (places >= ends[1]))
    # SciPy integrates that law's thin tail point by point, and has a formula for the complement.
    by_complement = law.dist.name == "skewnorm" and law.kwds["a"] > 0
    values[is_asked] = 1 - law.sf(places[is_asked]) if by_complement else law.cdf(places[is_asked])
    return values


def _compared(panels: _Panels, ends: tuple[float, float]) -> tuple[_Panels, Floats]:
    """Panels that are split where they disagree with the distribution function, and its values at their cuts."""
    values = _cdf(panels.law, ends, panels.cuts)
    for _ in range(_MOST_ROUNDS):
        round_off = 2 * _EPSILON + 2 * _blur(panels.cuts[1:]) * panels.masses / np.diff(panels.cuts)
        finer = panels.split(np.abs(np.diff(values) - panels.masses) > round_off)
        if finer is panels:
            break
        added = np.setdiff1d(finer.cuts, panels.cuts, assume_unique=True)
        values = np.insert(values, np.searchsorted(panels.cuts, added), _cdf(panels.law, ends, added))
        panels = finer
    return panels, values


def _cdf_error(panels: _Panels, values: Floats, median: float) -> float:
    """The furthest that those values of the distribution function are from the integral of the density."""
    cuts, apart, middle = panels.cuts, panels.masses - np.diff(values), np.searchsorted(panels.cuts, median)
    # Outward from the median, so that what a pole at an end hides from the quadrature stays there.
    integrals = values + np.concatenate([-apart[:middle][::-1].cumsum()[::-1], [0], apart[middle:].cumsum()])
    least, most = (np.interp(cuts + side * _blur(cuts), cuts, values) for side in (-1, 1))
    gaps = np.maximum(least - integrals, integrals - most)
    if len(wrong := cuts[~(gaps <= _LARGEST_CDF_ERROR)]):
        fault = "has no value" if np.isnan(gaps).any() else f"is {gaps.max():.0e} off the integral of the density"
        nearest = wrong[np.abs(wrong - median).argmin()]
        raise InputError(f"has a distribution function that {fault}, first near {nearest:.3g}")
    return float(gaps.max())


def _require_quantiles(law: Any, ends: tuple[float, float]) -> None:
    draws = law.ppf(_TESTED_CHANCES)
    least, most = (_cdf(law, ends, draws + side * 4 * _blur(draws)) for side in (-1, 1))
    for chance in _TESTED_CHANCES[
        ~(np.maximum(least - _TESTED_CHANCES, _TESTED_CHANCES - most) <= _LARGEST_QUANTILE_ERROR)
    ]:
        raise InputError(f"has a wrong quantile at {chance:g}")


@dataclass(frozen=True, eq=False)
class _StandardLaw:
    """A tested distribution with no location or scale. A mass from it is right to within the `error`.

    Its distribution function is asked only between the `ends`. `tails` has the probability before each of the `cuts`,
    and after it.
    """

    frozen: Any
    ends: tuple[float, float]
    cuts: Floats
    tails: Floats
    error: float

    def below(self, places: Floats) -> Floats:
        with np.errstate(all="ignore"):
            values = _cdf(self.frozen, self.ends, np.asarray(places))
        if not (np.abs(values - 0.5) <= 0.5 + self.error).all():
            raise InputError(f"SciPy's distribution function of {self.frozen.dist.name} gave what is no probability.")
        return values

    @cached_property
    def _has_accurate_tails(self) -> list[bool]:
        """Whether SciPy gives the left tail to a part of itself, and whether it does the right one."""
        if self.frozen.dist.name == "skewnorm":  # SciPy integrates its thin tail point by point.
            return [False, False]
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            panels, sides = _Panels.between(self.frozen, self.cuts), []
            round_off = 4 * _blur(self.cuts[1:]) * panels.masses / np.diff(self.cuts)
            for function, tails in zip((self.frozen.cdf, self.frozen.sf), panels.tails, strict=True):
                nearer = np.minimum(tails[:-1], tails[1:])
                apart = np.abs(np.abs(np.diff(function(self.cuts))) - panels.masses)
                is_right = apart <= _TAIL_ERROR * (nearer + panels.masses) + round_off
                sides.append(bool(is_right[(nearer >= _LEAST_TAIL) & (nearer < 0.5)].all()))
        return sides

    def both_tails(self, places: Floats) -> tuple[Floats, Floats]:
        """The probability before each place and after it, and the errors of those. Each has shape (2, places)."""
        below = self.below(places)
        tails, errors = np.array([below, 1 - below]), np.full((2, len(places)), self.error)
        for side in np.flatnonzero(self._has_accurate_tails):
            is_out = tails[side] < 0.5
            with np.errstate(all="ignore"):
                tails[side, is_out] = (self.frozen.sf if side else self.frozen.cdf)(places[is_out])
            errors[side, is_out] = _MASS_ERROR_SAFETY * _TAIL_ERROR * tails[side, is_out]
        return tails, errors

    def reach(self, tail: float) -> tuple[float, float]:
        """A range that it leaves with a probability of at most `tail`, and any `error` beyond the usual."""
        before, after = _counts_up_to(tail / 3, self.tails)
        return float(self.cuts[before - 1]), float(self.cuts[-after])

    def quantiles(self, chances: Floats) -> Floats:
        """Approximate quantiles."""
        return np.interp(chances, self.tails[0], self.cuts)


def _tested(law: Any) -> _StandardLaw:
    if not np.isfinite(median := float(law.median())):
        raise InputError("finds no median")
    panels = _resolved(law, median)
    before, after = _counts_up_to(_LEAST_ASKED, panels.tails)
    ends = float(panels.cuts[before - 1]), float(panels.cuts[-after])
    panels, values = _compared(panels, ends)
    error = _cdf_error(panels, values, median)
    _require_quantiles(law, ends)
    # A tail counts if either function shows it.
    before, after = np.maximum(panels.tails, np.array([values, 1 - values]) - MASS_ERROR)
    tails = np.array([np.maximum.accumulate(before), np.maximum.accumulate(after[::-1])[::-1]])
    return _StandardLaw(law, ends, panels.cuts, tails, max(_MASS_ERROR_SAFETY * error, MASS_ERROR))


@lru_cache(maxsize=256)
def standard_law(name: str, shapes: tuple[tuple[str, float], ...]) -> _StandardLaw:
    """The tested distribution of that name. It is refused if SciPy does not compute it accurately enough."""
    from scipy import stats

    if (name, shapes) == ("t", (("df", 1),)):  # The same law. SciPy's t is off by 2e-9 near its middle.
        name, shapes = "cauchy", ()
    try:
        if name in _UNTESTABLE:
            raise InputError("only approximates the distribution function")
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            return _tested(getattr(stats, name)(**dict(shapes)))
    except (ArithmeticError, RuntimeError, ValueError) as error:
        fault = str(error) if isinstance(error, InputError) else f"fails ({str(error).rstrip('.')})"
        stated = f"({', '.join(f'{shape} = {value:g}' for shape, value in shapes)})" * bool(shapes)
        raise InputError(
            f"{name}{stated} cannot carry a bound, since SciPy {fault}. Take another distribution, or give draws of "
            "this one as recorded noise."
        ) from error


@dataclass(frozen=True)
class Distribution(AxisLaw):
    """The distribution of scipy.stats with that `name` and those `arguments`. With no name there is no noise."""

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
    def _standard(self) -> _StandardLaw:
        return standard_law(str(self.name), tuple(pair for pair in self.arguments if pair[0] not in ("loc", "scale")))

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

    def tails(self, offsets: Floats) -> tuple[Floats, Floats]:
        """The probability before each offset and after it, and the errors of those. Each has shape (2, offsets)."""
        return self._standard.both_tails((offsets - self._loc) / self._scale)

    @cached_property
    def span(self) -> tuple[float, float]:
        return self.far_span(AXIS_TAIL)

    def far_span(self, tail: float) -> tuple[float, float]:
        """The `reach`, cut short where a heavy tail would make a table too long."""
        low, high = self.reach(tail)
        if self.is_bounded:
            return low, high
        middle = float(self.quantiles(np.array(0.5)))
        farthest = _FARTHEST_IN_LENGTHS * self.length
        return max(low, middle - farthest), min(high, middle + farthest)

    @cached_property
    def missed(self) -> float:
        return 0.0 if self.is_bounded else AXIS_TAIL + 1 - float(np.ptp(self.below(np.array(self.span))))

    def quantiles(self, chances: Floats) -> Floats:
        return self._placed(self._standard.quantiles(chances))

    def times(self, factor: float) -> "Distribution":
        """The distribution scaled by that factor. Unless that is 1, it must have no `loc` or `scale` yet."""
        return self if factor == 1 else Distribution(self.name, (*self.arguments, ("scale", factor)))

    def like(self, normal: Floats) -> Floats:
        """Draws at the same quantiles as those standard normal ones."""
        from scipy.special import ndtr

        return self._exact_quantiles(ndtr(normal).clip(1e-16, 1 - 1e-16)) if self.name else np.zeros_like(normal)

"""Finding where a mean jumps or has a corner. Each lies on a plane, called a knot.

A corner lies across an axis. A jump may be slanted, as a switching surface is.

States are in units in which the domain is [-1, 1]. A knot is kept if it lowers the Bayesian information criterion.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations
from typing import NamedTuple

import numpy as np

from abstraction.runtime.arrays import Floats, Ints, Mask, spread_over

ATOM_RADIUS = 1e-7  # As a share of its axis's range: far above round-off, and far below any cell.
# A fit that leaves this share of the variance is as good as exact, and no more terms are spent on it.
EXACT_FIT = 1e-10
MOST_KNOTS = 6  # A box that all of them may cross has 2^6 alternative means.
_CUTS_PER_ZOOM = 64  # Tried at each zoom, which then narrows the range about 16 times.
_WIDEST_SLAB = 0.25  # An eighth of the range. A knot that is placed no better may stand in for a smooth bend.
_MOST_AXES_FOR_SLANTS = 4  # Each pair of axes adds 10 directions, and each direction a sort of the samples.
_SLANTS, _FINEST_SLANT = 12, 5e-4  # Steps of 15 degrees, halved until one moves the plane by 1/4000 of the range.
_SAMPLES_PER_TERM = 10  # On each side of a knot, so that it cannot fit a few outliers.
# A place is ruled out if twice its log-likelihood is this far below the best. That errs about once in 200 times.
_DEVIANCE_CUTOFF = 12.0


@dataclass(frozen=True)
class Knot:
    """A jump or a corner on the plane `normal` . x = `place`. The data allows any place from `low` to `high`."""

    normal: tuple[float, ...]
    place: float
    is_jump: bool
    low: float
    high: float

    @property
    def axis(self) -> int:
        """The axis that the plane most nearly lies across."""
        return int(np.argmax(np.abs(self.normal)))

    @property
    def is_slanted(self) -> bool:
        return bool(np.count_nonzero(self.normal) > 1)

    @property
    def is_located(self) -> bool:
        return self.high - self.low <= _WIDEST_SLAB

    def described(self, frame: Floats) -> str:
        if self.is_slanted:
            return f"a slanted jump across axes {', '.join(str(axis + 1) for axis in np.flatnonzero(self.normal))}"
        place = frame[self.axis].mean() + self.place * np.ptp(frame[self.axis]) / 2
        return f"{'a jump' if self.is_jump else 'a corner'} at {place:.4g} on axis {self.axis + 1}"

    def terms(self, states: Floats) -> Floats:
        """The terms that the mean may add beyond the knot. A corner has a step too, so that a resample can shift it."""
        beyond = (states @ self.normal - self.place)[:, None]
        others = np.delete(states, self.axis, axis=1) if self.is_jump else states[:, :0]
        return np.hstack([beyond, np.ones_like(beyond), others])

    def features(self, states: Floats) -> Floats:
        return self.terms(states) * (states @ self.normal > self.place)[:, None]

    def may_cross(self, lows: Floats, highs: Floats) -> Mask:
        """Whether each box meets the slab in more than a face."""
        middle, radius = (lows + highs) / 2 @ self.normal, 0.999 * (highs - lows) / 2 @ np.abs(self.normal)
        return (middle + radius > self.low) & (middle - radius < self.high)


@dataclass(frozen=True)
class Atom(Knot):
    """A thin slab in which the mean has a value of its own. After a dry day, rain is not what it is after a drizzle."""

    @classmethod
    def at(cls, domain: Floats, axis: int, value: float) -> "Atom":
        place = (value - domain[axis].mean()) / np.ptp(domain[axis]) * 2
        normal, radius = tuple(np.eye(len(domain))[axis]), 2 * ATOM_RADIUS
        return cls(normal=normal, place=place, is_jump=True, low=place - radius, high=place + radius)

    def described(self, frame: Floats) -> str:
        return f"a value of its own at each atom of axis {self.axis + 1}"

    def terms(self, states: Floats) -> Floats:
        return np.ones((len(states), 1))

    def features(self, states: Floats) -> Floats:
        return (np.abs(states[:, [self.axis]] - self.place) <= 1.01 * (self.high - self.place)).astype(np.float64)

    def may_cross(self, lows: Floats, highs: Floats) -> Mask:
        """Whether each box meets the slab, unless it is as thin as the slab: such a box was cut to fit it."""
        low, high = lows[:, self.axis], highs[:, self.axis]
        return (low < self.high) & (high > self.low) & (high - low > 2 * (self.high - self.low))


def _searched_features(knot: Knot, states: Floats) -> Floats:
    return knot.features(states)[:, : None if knot.is_jump else 1]


def _penalty(normal: Sequence[float], is_jump: bool, samples: int) -> float:
    """A knot's penalty in the criterion. Each searched number, a place or a slant, counts as two coefficients."""
    axes = len(normal)
    return float(((axes + 1 if is_jump else 1) * axes + 2 * np.count_nonzero(normal)) * np.log(samples))


class _Candidate(NamedTuple):
    """A knot, and by how much it lowers the criterion."""

    gain: float
    knot: Knot


class _Profile:
    """How much a knot at each place along one direction would add to a fit, as twice the log-likelihood."""

    def __init__(self, normal: Floats, columns: Floats, squares: Floats) -> None:
        """`columns` are 1, the states, an orthonormal basis of the fit, and residuals with those sums of `squares`."""
        along = columns[:, 1 : 1 + len(normal)] @ normal
        order = np.argsort(along)
        self.normal, self.along, self.columns, self.squares = normal, along[order], columns[order], squares
        self.linear = self.columns[:, : 1 + len(normal)]
        margin = _SAMPLES_PER_TERM * self.linear.shape[1]
        cuts = np.flatnonzero(np.diff(self.along) > 0) + 1
        self.cuts = cuts[(cuts >= margin) & (cuts <= len(along) - margin)]

    def place(self, cuts: Ints) -> Floats:
        return (self.along[cuts - 1] + self.along[cuts]) / 2

    def gains(self, cuts: Ints, is_jump: bool) -> Floats:
        """The gain of a knot at each cut. It comes from sums over the samples beyond, so no fit is repeated."""
        blocks = zip(cuts, [*cuts[1:], len(self.along)], strict=True)
        sums = np.cumsum([self.linear[a:b].T @ self.columns[a:b] for a, b in blocks][::-1], axis=0)[::-1]
        terms = self.linear.shape[1]
        mix = np.tile(np.eye(terms), (len(cuts), 1, 1))
        if not is_jump:
            mix = np.column_stack([-self.place(cuts), np.tile(self.normal, (len(cuts), 1))])[:, None]
        on_itself, on_basis, on_residuals = np.split(mix @ sums, [terms, sums.shape[2] - len(self.squares)], axis=2)
        new = on_itself @ mix.transpose(0, 2, 1) - on_basis @ on_basis.transpose(0, 2, 1)
        new += 1e-10 * len(self.along) * np.eye(new.shape[1])
        explained = (on_residuals * np.linalg.solve(new, on_residuals)).sum(axis=1)
        return -len(self.along) * np.log1p(-(explained / self.squares).clip(0, 1 - 1e-12)).sum(axis=1)

    def best(self, is_jump: bool) -> _Candidate:
        """The best knot along this direction. The search zooms in on a cut only if that looks worth its penalty."""
        normal = tuple(self.normal.tolist())
        worthwhile = _penalty(normal, is_jump, len(self.along))
        tried: dict[int, float] = {}
        first, last = 0, len(self.cuts)
        while last > first:
            chosen = first + spread_over(last - first, _CUTS_PER_ZOOM)
            gains = self.gains(self.cuts[chosen], is_jump)
            tried |= zip(chosen.tolist(), gains.tolist(), strict=True)
            if len(chosen) == last - first or gains.max() < worthwhile / 2:
                break
            at = int(np.argmax(gains))
            first, last = chosen[max(at - 2, 0)], chosen[min(at + 2, len(chosen) - 1)] + 1
        if not tried:
            return _Candidate(-np.inf, Knot(normal=normal, place=0.0, is_jump=is_jump, low=0.0, high=0.0))
        numbers, gains = np.array(sorted(tried)), np.array([tried[number] for number in sorted(tried)])
        places, kept = self.place(self.cuts[numbers]), np.flatnonzero(gains >= gains.max() - _DEVIANCE_CUTOFF)
        low, high = np.concatenate([self.along[:1], places, self.along[-1:]])[[kept[0], kept[-1] + 2]].tolist()
        knot = Knot(normal=normal, place=float(places[np.argmax(gains)]), is_jump=is_jump, low=low, high=high)
        return _Candidate(float(gains.max() - worthwhile), knot)


def _slants(axes: int) -> list[Floats]:
    """Directions between each two axes."""
    unit, angles = np.eye(axes), [np.pi * k / _SLANTS for k in range(_SLANTS) if 2 * k % _SLANTS]
    return [np.cos(a) * unit[i] + np.sin(a) * unit[j] for i, j in combinations(range(axes), 2) for a in angles]


def _refined_direction(profile: Callable[[Floats], _Profile], start: _Candidate) -> _Candidate:
    """The best jump at a nearby slant. Its slab also holds the slants that cannot be ruled out."""
    best, tried, step = start, [start], np.pi / _SLANTS / 2
    while step > _FINEST_SLANT:
        for axis in np.delete(np.eye(len(best.knot.normal)), best.knot.axis, axis=0):
            for normal in (best.knot.normal + way * step * axis for way in (1, -1)):
                tried.append(profile(normal / np.linalg.norm(normal)).best(True))
            best = max(tried, key=lambda candidate: candidate.gain)
        step /= 2
    allowed = [candidate.knot for candidate in tried if candidate.gain >= best.gain - _DEVIANCE_CUTOFF]
    turn = max(np.abs(np.subtract(knot.normal, best.knot.normal)).sum() for knot in allowed) + _FINEST_SLANT
    return _Candidate(best.gain, replace(best.knot, low=best.knot.low - turn, high=best.knot.high + turn))


class KnotSearch:
    """The search for knots in some samples. In its methods, `smooth` has the features of a polynomial."""

    def __init__(self, states: Floats, following: Floats) -> None:
        self.states, self.following = states, following
        self._round_off = EXACT_FIT * (following**2).sum(axis=0) + 1e-300

    def _fit(self, smooth: Floats, knots: Sequence[Knot]) -> tuple[Floats, Floats]:
        """An orthonormal basis of the features, and the residuals."""
        features = np.hstack([smooth, *(_searched_features(knot, self.states) for knot in knots)])
        basis = np.linalg.qr(features)[0].astype(np.float64)
        return basis, self.following - basis @ (basis.T @ self.following)

    def next_knot(self, smooth: Floats, knots: Sequence[Knot], normals: Sequence[Floats]) -> _Candidate | None:
        """The knot across one of those directions that would help most, or None if none helps."""
        basis, residuals = self._fit(smooth, knots)
        columns = np.column_stack([np.ones(len(basis)), self.states, basis, residuals])
        profile = partial(_Profile, columns=columns, squares=(residuals**2).sum(axis=0) + self._round_off)
        straight, slanted = [], []
        for along in map(profile, normals):
            if np.count_nonzero(along.normal) == 1:
                straight += [along.best(False), along.best(True)]
            else:
                slanted.append(along.best(True))
        promising = max(slanted, key=lambda candidate: candidate.gain, default=None)
        if promising and promising.gain > -_DEVIANCE_CUTOFF:
            straight.append(_refined_direction(profile, promising))
        best = max(straight, key=lambda candidate: candidate.gain, default=None)
        return best if best and best.gain > 0 else None

    def directions(self, slanted: bool = True) -> list[Floats]:
        axes = self.states.shape[1]
        return [*np.eye(axes), *(_slants(axes) if slanted and axes <= _MOST_AXES_FOR_SLANTS else [])]

    def _backfitted(self, smooth: Floats, knots: list[Knot]) -> list[Knot]:
        """Each knot placed again given the others, or dropped. The first ones were placed without the later."""
        for knot in list(knots):
            others = [other for other in knots if other is not knot]
            better = self.next_knot(smooth, others, [np.array(knot.normal)])
            knots = [*others, better.knot] if better else others
        return knots

    def knots(self, smooth: Floats, to_beat: float) -> list[Knot]:
        """The knots by forward selection, or none if more like the last could not get the criterion to `to_beat`."""
        knots: list[Knot] = []
        for left in reversed(range(MOST_KNOTS)):
            if not (candidate := self.next_knot(smooth, knots, self.directions())):
                break
            knots = self._backfitted(smooth, [*knots, candidate.knot]) if knots else [candidate.knot]
            if len(knots) > 1 and self.criterion(smooth, knots) - left * candidate.gain > to_beat:
                return []
        knots = self._backfitted(smooth, knots) if len(knots) > 1 else knots
        return sorted(knots, key=lambda knot: (knot.axis, knot.place))

    def criterion(self, smooth: Floats, knots: Sequence[Knot]) -> float:
        count, outputs = self.following.shape
        misfit = count * np.log((self._fit(smooth, knots)[1] ** 2).sum(axis=0) + self._round_off).sum()
        for_knots = sum(_penalty(knot.normal, knot.is_jump, count) for knot in knots)
        return float(misfit + smooth.shape[1] * outputs * np.log(count) + for_knots)

"""Stated dynamics: a mean plus noise that is stated or recorded, a mixture of those, and switching between modes."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from abstraction.expressions.tree import Expression, Value, evaluate, range_over
from abstraction.kernel.distribution import Distribution
from abstraction.kernel.gaussian import Gaussian, correlation_of
from abstraction.kernel.laws import Independent
from abstraction.logs.columns import Wanted
from abstraction.runtime.arrays import Bounds, Floats, Mask, cartesian_product
from abstraction.runtime.calls import call_on_states
from abstraction.runtime.errors import InputError, clipped
from abstraction.runtime.progress import warn
from abstraction.space.modes import Switching, Weight
from abstraction.space.shapes import changes_along
from abstraction.system.equations import EquationMean
from abstraction.system.simulator import StepFunction

if TYPE_CHECKING:
    from abstraction.logs.formats.load import Source


_SCALE_ERROR = 4 * float(np.finfo(np.float64).eps)

# A cell is cut into about this many pieces. What the slope allows within one is then small beside the cell's image.
_PIECES_PER_CELL = 64
# Enough to be worth a call of the user's function, and few enough to stay in the cache.
_POINTS_PER_CALL = 1 << 16
# To follow a mean that wraps, a box is cut into up to this many pieces.
_MOST_PIECES = 300
# A mean that fails on the face of a cell, as x log x does at 0, is tried this share of the cell inside it.
_INSIDE_A_FACE = 1e-9
_MEAN_RELATIVE_ERROR = 64 * np.finfo(np.float64).eps


_FEWEST_ROWS = 20


@dataclass(frozen=True, eq=False)
class StatedScale:
    """A scale of the noise that depends on the state: one expression for each axis, over its `unit`."""

    axes: tuple[str, ...]
    expressions: tuple[Expression, ...]
    unit: Floats | float = 1.0

    @property
    def varies(self) -> Mask:
        return np.array([not isinstance(part, Value) for part in self.expressions])

    def _require(self, is_right: Mask, places: Floats, problem: str) -> None:
        for place, axis in np.argwhere(~is_right)[:1]:
            at = ", ".join(f"{name} = {value:g}" for name, value in zip(self.axes, places[place], strict=True))
            raise InputError(f"system.model.noise.{self.axes[axis]}.scale {problem} {at}. abs and max can limit it.")

    def __call__(self, states: Floats) -> Floats:
        variables = dict(zip(self.axes, states.T, strict=True))
        scales = np.column_stack([np.broadcast_to(evaluate(part, variables), len(states)) for part in self.expressions])
        self._require((scales >= 0) & (scales < np.inf), states, "is negative, or has no value, at")
        return scales / self.unit

    def over(self, lows: Floats, highs: Floats) -> Bounds:
        """The least and the greatest scale in each closed box."""
        ends = np.empty((2, *lows.shape))
        for axis, expression in enumerate(self.expressions):
            ends[:, :, axis] = range_over(expression, self.axes, lows, highs)
        self._require(np.isfinite(ends[0]) & np.isfinite(ends[1]), lows, "may have no finite value near")
        for corners in (lows, highs):
            self(corners)
        blur = _SCALE_ERROR * self.varies
        return ends[0].clip(0) / self.unit * (1 - blur), ends[1] / self.unit * (1 + blur)

    def bending(self, lows: Floats, highs: Floats) -> Floats:
        """A bound on its distance from the line through its values at the two ends of each box, on one axis."""
        stated = EquationMean(self.axes, self.expressions, {}, None, "noise")
        return (stated.bending(lows, highs) + stated.round_off(lows) + stated.round_off(highs)) / self.unit

    def as_share(self, lows: Floats, highs: Floats) -> "StatedScale":
        """The scale in units of its maximum over those boxes, to two digits, so that similar scales share a law."""
        most = self.over(lows, highs)[1].max(axis=0).clip(1e-100)
        digit = 10 ** (np.floor(np.log10(most)) - 1)
        return replace(self, unit=np.where(self.varies, (np.floor(most / digit) + 1) * digit, 1))


class BoundBroken(InputError):
    """The mean was seen to break a bound that the study states."""


@dataclass(frozen=True)
class AffineMean:
    matrix: Floats
    offset: Floats

    def __call__(self, states: Floats) -> Floats:
        return states @ self.matrix.T + self.offset

    def magnitude(self, domain: Floats, means: Floats) -> Floats:
        """The size of the numbers that each component's round-off is relative to."""
        return np.abs(self.matrix) @ np.abs(domain).max(axis=1) + np.abs(self.offset)

    def enclosure(self, lows: Floats, highs: Floats, mixing: Floats) -> tuple[Floats, Floats]:
        """Bounds on `mixing @ mean(x)` over each box."""
        centre = self((lows + highs) / 2) @ mixing.T
        size = np.maximum(np.abs(lows), np.abs(highs)) @ np.abs(self.matrix).T + np.abs(self.offset)
        is_rounded = self.matrix.any(axis=1) | (np.count_nonzero(mixing, axis=1) > 1)
        round_off = _MEAN_RELATIVE_ERROR * size @ np.abs(mixing).T * is_rounded
        radius = (highs - lows) / 2 @ np.abs(mixing @ self.matrix).T + round_off
        return centre - radius, centre + radius


@dataclass(frozen=True)
class NonlinearMean:
    """A user's mean m, with bounds `slope[i, j]` on |d m_i / d x_j| and `curvature[i, j]` on |d2 m_i / d x_j^2|.

    Where an axis has a period, the function may wrap the mean itself, and that is no jump.
    """

    function: Callable[[Floats, str | None], ArrayLike]
    action: str | None
    slope: Floats
    curvature: Floats | None = None
    periods: Floats | None = None

    def __call__(self, states: Floats) -> Floats:
        return call_on_states(lambda x: self.function(x, self.action), states, "The mean", self.action)

    def pieces_to_follow(self, widths: Floats) -> int:
        """The number of pieces along each axis of such boxes, so that across one the mean moves under half a period."""
        if self.periods is None:
            return 1
        turns = (self.slope * widths.max(axis=0))[self.periods > 0] / self.periods[self.periods > 0, None]
        return int(min(2 * turns.max() + 1, max(_MOST_PIECES ** (1 / len(self.slope)), 1)))

    def magnitude(self, domain: Floats, means: Floats) -> Floats:
        """The size of the numbers that each component's round-off is relative to."""
        return np.abs(means).reshape(-1, len(domain)).max(axis=0) + self.slope @ np.abs(domain).max(axis=1)

    def checked(self, lows: Floats, highs: Floats, pieces: int) -> Iterator[tuple[slice, Floats, Floats]]:
        """The means at the corners of even pieces of each closed box. It refuses a stated bound that they break.

        For some boxes at a time it gives which they are, the means with any wrapping undone, of shape
        (axes, pieces + 1, ..., boxes), and how far those may be off, of shape (boxes, axes).
        """
        dimension, spacing = lows.shape[1], (highs - lows) / pieces
        fractions = cartesian_product([np.linspace(0, 1, pieces + 1)] * dimension)[:, None]
        step = max(_POINTS_PER_CALL // len(fractions), 1)
        for boxes in (slice(start, start + step) for start in range(0, len(lows), step)):
            low, high = lows[boxes], highs[boxes]
            points = np.where(fractions < 1, np.minimum(low + (high - low) * fractions, high), high)
            # With the boxes last, each operation runs along a long axis.
            means = np.ascontiguousarray(self(points.reshape(-1, dimension)).T)
            cubes = means.reshape(dimension, *[pieces + 1] * dimension, len(low))
            largest = np.abs(means).reshape(dimension, -1, len(low)).max(axis=1).T
            error = _MEAN_RELATIVE_ERROR * (largest + np.maximum(np.abs(low), np.abs(high)) @ self.slope.T)
            if self.periods is not None:
                _unwrap(cubes, self.periods)
                # Where a piece is too wide to tell how often the mean went round, it may be anywhere.
                is_lost = (spacing[boxes, None] * self.slope).max(axis=2) >= self.periods / 2
                error += self.periods / 2 * is_lost
            self._require_bounds(cubes, spacing[boxes], error, low)
            yield boxes, cubes, error

    def _require_bounds(self, cubes: Floats, spacing: Floats, error: Floats, places: Floats) -> None:
        boxes, dimension = places.shape
        for order, name, stated in ((1, "slope", self.slope), (2, "curvature", self.curvature)):
            for axis in range(dimension) if stated is not None else ():
                assert stated is not None
                changes = np.abs(np.diff(cubes, order, 1 + axis)).reshape(dimension, -1, boxes)
                beyond_error = np.maximum(changes.max(axis=1, initial=0).T - order * error, 0)
                seen = beyond_error / np.maximum(spacing[:, axis, None], 1e-100) ** order
                _require_within(name, seen, stated[:, axis], axis, places)

    def enclosure(self, lows: Floats, highs: Floats, mixing: Floats) -> Bounds:
        """Bounds on `mixing @ mean(x)` over each closed box. The slope is tested over all of it, faces too."""
        try:
            return self._enclosure(lows, highs, mixing)
        except BoundBroken:
            raise
        except InputError:
            margin = _INSIDE_A_FACE * (highs - lows)
            least, most = self._enclosure(lows + margin, highs - margin, mixing)
            radius = 2 * margin @ self.slope.T @ np.abs(mixing).T
            return least - radius, most + radius

    def _enclosure(self, lows: Floats, highs: Floats, mixing: Floats) -> Bounds:
        """The bounds from the corners of pieces. The slope limits the mean's distance from their average."""
        dimension, (least, most) = lows.shape[1], np.empty((2, *lows.shape))
        pieces = max(int(_PIECES_PER_CELL ** (1 / dimension) + 1e-9), self.pieces_to_follow(highs - lows))
        for boxes, cubes, error in self.checked(lows, highs, pieces):
            for axis in range(1, dimension + 1):
                along = np.moveaxis(cubes, axis, 0)
                cubes = np.moveaxis((along[:-1] + along[1:]) / 2, 0, axis)
            mixed = np.tensordot(mixing, cubes, 1).reshape(dimension, -1, len(error))
            radius = ((highs - lows)[boxes] / pieces / 2 @ self.slope.T + error) @ np.abs(mixing).T
            least[boxes], most[boxes] = mixed.min(axis=1).T - radius, mixed.max(axis=1).T + radius
        return least, most


def _unwrap(cubes: Floats, periods: Floats) -> None:
    """Undo the wrapping in place, from each point to the next, so that the first keeps its value."""
    for component in np.flatnonzero(periods):
        values, period = cubes[component], periods[component]
        for axis in range(len(periods)):
            along = np.moveaxis(values, axis, 0)
            along[1:] -= period * np.cumsum(np.round(np.diff(along, axis=0) / period), axis=0)


def _require_within(name: str, seen: Floats, stated: Floats, axis: int, places: Floats) -> None:
    if (seen > stated).any():
        box, output = np.unravel_index(np.argmax(seen - stated), seen.shape)
        raise BoundBroken(
            f"The mean's component {output + 1} has {name} {seen[box, output]:.4g} along axis {axis + 1} near "
            f"{places[box].tolist()}, above the stated bound {stated[output]:g}."
        )


@dataclass(frozen=True)
class Component:
    """A mixture component: a `mean` plus noise with a Gaussian `covariance`, or `distributions` times any `scale`.

    An `error` is added to the mean. Along each axis it is a band's half-width times an uncertain constant in [-1, 1].
    """

    weight: float
    mean: AffineMean | NonlinearMean | EquationMean
    covariance: Floats | None = None
    distributions: tuple[Distribution, ...] = ()
    scale: StatedScale | None = None
    error: EquationMean | None = None

    def __post_init__(self) -> None:
        if self.covariance is None:
            return
        correlation = correlation_of(self.covariance)
        if (
            not np.allclose(correlation, correlation.T, rtol=0, atol=1e-12)
            or self.covariance[np.diag(self.covariance) <= 0].any()
            or np.linalg.eigvalsh(correlation)[0] < -1e-12
        ):
            raise InputError(f"The covariance {self.covariance.tolist()} must be symmetric and positive semidefinite.")

    def mean_at(self, states: Floats) -> Floats:
        return self.mean(states) + self.error(states) if self.error else self.mean(states)

    @cached_property
    def noise(self) -> Gaussian | Independent:
        return Independent(self.distributions) if self.covariance is None else Gaussian(self.covariance)

    @property
    def noise_key(self) -> object:
        return self.distributions if self.covariance is None else self.covariance.tobytes()

    def noise_at(self, states: Floats, normal: Floats) -> Floats:
        """The noise at each state, made from independent standard normal draws."""
        if isinstance(self.noise, Gaussian):
            return normal @ self.noise.factor.T
        draws = np.column_stack([law.like(z) for law, z in zip(self.distributions, normal.T, strict=True)])
        return draws * self.scale(states) if self.scale else draws

    def with_scale_as_share(self, lows: Floats, highs: Floats) -> "Component":
        """The same component, with a scale of at most 1 over those boxes."""
        if self.scale is None:
            return self
        scale = self.scale.as_share(lows, highs)
        units = np.broadcast_to(scale.unit, len(self.distributions)).tolist()
        return replace(self, scale=scale, distributions=tuple(map(Distribution.times, self.distributions, units)))


@dataclass(frozen=True)
class StatedDynamics:
    """The mixture components of each action. It is a simulator too."""

    modes: Mapping[str | None, tuple[Component, ...]]

    @property
    def uncertain(self) -> dict[str, tuple[float, float]]:
        """The constants that are known only within a range. As a simulator it takes the middle of each."""
        means = [one for modes in self.modes.values() for mode in modes for one in (mode.mean, mode.error)]
        return {name: ends for one in means if isinstance(one, EquationMean) for name, ends in one.uncertain.items()}

    def within(self, ranges: Mapping[str, tuple[float, float]]) -> "StatedDynamics":
        """The same dynamics with other ranges for those constants."""

        def narrowed(mode: Component) -> Component:
            mean = mode.mean.within(ranges) if isinstance(mode.mean, EquationMean) else mode.mean
            return replace(mode, mean=mean, error=mode.error and mode.error.within(ranges))

        return StatedDynamics({action: tuple(map(narrowed, of_action)) for action, of_action in self.modes.items()})

    def __call__(self, states: Floats, action: str | None, rng: np.random.Generator) -> Floats:
        modes, noise = self.modes[action], rng.standard_normal(states.shape)
        outcomes = [mode.mean_at(states) + mode.noise_at(states, noise) for mode in modes]
        if len(modes) == 1:
            return outcomes[0]
        chosen = rng.choice(len(modes), len(states), p=[mode.weight for mode in modes])
        return np.stack(outcomes)[chosen, np.arange(len(states))]


@dataclass(frozen=True, eq=False)
class StatedWeight(Weight):
    """A probability that is stated as an expression. At a point, each `uncertain` constant is at its middle."""

    axes: tuple[str, ...]
    expression: Expression
    uncertain: Mapping[str, tuple[float, float]]

    def __call__(self, points: Floats) -> Floats:
        middles = {name: np.asarray(np.mean(ends)) for name, ends in self.uncertain.items()}
        values = evaluate(self.expression, dict(zip(self.axes, points.T, strict=True)) | middles)
        return np.broadcast_to(values, len(points)).astype(np.float64)

    def over(self, lows: Floats, highs: Floats) -> Bounds:
        ends = range_over(self.expression, self.axes, lows, highs, self.uncertain)
        least, most = np.broadcast_to(np.where(np.isnan(ends), [[0], [1]], ends.clip(0, 1)), (2, len(lows)))
        return least, most

    def jumps(self, axis: int) -> Floats:
        return changes_along(self.expression, self.axes[axis])


def within(switching: Switching, ranges: Mapping[str, tuple[float, float]]) -> Switching:
    """The same switching with other ranges for the uncertain constants of its weights."""
    weights: dict[Weight, Weight] = {
        weight: replace(weight, uncertain={name: ranges[name] for name in weight.uncertain})
        for weight in {switch.weight for *_, switch in switching}
        if isinstance(weight, StatedWeight)
    }
    switches = [
        [
            [switch._replace(weight=weights.get(switch.weight, switch.weight)) for switch in of_mode]
            for of_mode in by_mode
        ]
        for by_mode in switching.switches
    ]
    return replace(switching, switches=switches)


@dataclass(frozen=True)
class Switched:
    """A simulator of all axes, from one whose actions are the continuous steps."""

    continuous: StepFunction
    switching: Switching
    actions: Sequence[str | None]

    def __call__(self, states: Floats, action: str | None, rng: np.random.Generator) -> Floats:
        switching, modes, following = self.switching, self.switching.modes, np.empty_like(states)
        points, present, number = states[:, modes.continuous], modes.of(states), self.actions.index(action)
        for mode in np.unique(present).tolist():
            rows = np.flatnonzero(present == mode)
            chosen, seed = switching.drawn(number, mode, points[rows], rng), rng.integers(2**63)
            for at in np.unique(chosen).tolist():
                switch, is_taken = switching.switches[number][mode][at], chosen == at
                # Each row keeps its place and its draws whatever the switches, or `additive` could not pair them.
                batch = points[np.where(is_taken, rows, rows[is_taken][0])]
                moved = np.asarray(self.continuous(batch, str(switch.step), np.random.default_rng(seed)))
                following[rows[is_taken]] = modes.states(moved[is_taken], switch.target)
        return following


@dataclass(frozen=True, eq=False)
class Record:
    """Recorded noise: `draws` has a column for each axis, which is 0 where there is no noise."""

    name: str
    draws: Floats


class RecordedComponent(NamedTuple):
    weight: float
    mean: AffineMean | NonlinearMean | EquationMean
    record: Record


@dataclass(frozen=True)
class RecordedDynamics:
    """The mixture components of each action. As a simulator, it draws its noise from the recorded rows."""

    modes: Mapping[str | None, tuple[RecordedComponent, ...]]

    def __call__(self, states: Floats, action: str | None, rng: np.random.Generator) -> Floats:
        modes = self.modes[action]
        outcomes = [mode.mean(states) + rng.choice(mode.record.draws, len(states)) for mode in modes]
        chosen = rng.choice(len(modes), len(states), p=[mode.weight for mode in modes])
        return np.stack(outcomes)[chosen, np.arange(len(states))]


def _draws_in(
    source: "Source",
    axes: Sequence[str],
    decimal: str | None,
    encoding: str | None,
    missing: Sequence[str | float] | None,
) -> Floats:
    from abstraction.logs.formats.load import tables_of
    from abstraction.logs.formats.table import Table, check_heaps, numbers, without_marks

    def tables(names: Sequence[str]) -> list[Table]:
        wanted = Wanted(tuple(names), {}, missing=missing, takes_columns=False)
        return list(tables_of(source, wanted, decimal, encoding))

    def has(axis: str) -> bool:
        try:
            return bool(tables([axis]))
        except InputError:
            return False

    try:
        noisy, loaded = axes, tables(axes)
    except InputError:
        if not (noisy := list(filter(has, axes))):
            raise
        loaded = tables(noisy)
    parts = []
    for table in loaded:
        # A misspelt name would otherwise leave its axis with no noise.
        for at in table.spare() if len(noisy) < len(axes) else ():
            quiet = next(axis for axis in axes if axis not in noisy)
            raise InputError(
                f"{table.name}: the column {clipped(table.header[at])} is no axis, and {quiet!r} has no column. "
                f"Rename it, or if {quiet} has no noise, remove it."
            )
        parts.append(np.zeros((len(table), len(axes))))
        places, marks = [table.roles[axis][0] for axis in noisy], missing or ()
        columns = numbers(without_marks(table, places, marks), places, decimal, marks)
        parts[-1][:, [axes.index(axis) for axis in noisy]] = columns
    for at, axis in enumerate(axes):
        check_heaps([(table, part[:, at]) for table, part in zip(loaded, parts, strict=True)], axis, missing)
    return np.concatenate(parts)


def read_record(
    data: object,
    axes: Sequence[str],
    folder: Path,
    decimal: str | None,
    encoding: str | None,
    missing: Sequence[str | float] | None,
) -> Record:
    """The recorded noise in `data`, which is of any kind that a log may be."""
    from abstraction.logs.formats.load import sources_of

    sources = sources_of(data, len(axes), folder)
    name = Path(sources[0].name).name if isinstance(sources[0].data, Path) else "The recorded noise"
    draws = np.concatenate([_draws_in(source, axes, decimal, encoding, missing) for source in sources])
    if (is_missing := np.isnan(draws).any(axis=1)).any():
        warn(
            f"{name}: {is_missing.sum():,} of {len(draws):,} rows lack a value, and are left out. "
            "That is right only if they are not missing because of their size."
        )
    if (rows := int((~is_missing).sum())) < _FEWEST_ROWS:
        raise InputError(f"{name}: it has {rows} draws of the noise, and at least {_FEWEST_ROWS} are needed.")
    if np.abs(draws[~is_missing]).max() > 1e100:
        raise InputError(f"{name}: it has a draw beyond 1e100. Does that mark a gap? Write NaN there.")
    return Record(name, draws[~is_missing])

"""Calls of a simulator with common random numbers, and the test that it adds its noise last."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from itertools import product
from typing import NamedTuple

import numpy as np

from abstraction.kernel.sampled import Additive
from abstraction.runtime.arrays import Floats, Ints, Mask
from abstraction.runtime.calls import CHUNK_ROWS, stream
from abstraction.runtime.errors import InputError
from abstraction.space.edges import nearest_turn
from abstraction.system.simulator import Simulator
from abstraction.system.system import ContinuousSystem, System

Rng = Callable[[], np.random.Generator]
"""It gives a new generator in the same state each time."""

_CANDIDATES, _MOST_MODES, _FEWEST_OF_A_MODE = 8, 8, 4
# Of an axis's range. It lets an integrator's steps depend a little on the batch.
_TOLERANCE = 1e-7
# A mean beyond an end that clips is looked for with this share of the draws, those that lead furthest back.
_INWARD_SHARE = 1 / 32
_INSTEAD = 'Take method = "npe", or "empirical" for a guarantee at the sample size in hand.'

SEEDS = 3
_FEWEST_STATES, _ON_A_FACE = 128, 0.1
# An action is tried with the noise of that many actions before it, and otherwise gets its own.
_MOST_TRIES = 8
_PROBE_ROWS, _QUICK_ROWS, _QUICK_STATES = 1024, 128, 256


class NotAdditive(InputError):
    @classmethod
    def at(
        cls, state: Floats, action: str | None, what: str = "its noise is not that of other states"
    ) -> "NotAdditive":
        under = "" if action is None else f" with action {action!r}"
        place = ", ".join(f"{value:.6g}" for value in state)
        return cls(f"The simulator does not just add noise to a mean: at state [{place}]{under}, {what}. {_INSTEAD}")


class Draws(NamedTuple):
    """For each row of a call, its mode and its noise. A row of which either is not known has mode 0 and NaN."""

    modes: Ints
    noise: Floats


@dataclass(frozen=True, kw_only=True)
class Readings:
    """How a simulator's values are compared. `ends`, of shape (2, axes), are where it may clip them, or NaN."""

    periods: Floats
    ends: Floats
    tolerance: Floats
    round_off: float

    def sides(self, values: Floats) -> Ints:
        """-1 for a value on the low end, 1 for one on the high end, and otherwise 0."""
        if np.isnan(self.ends).all():
            return np.zeros(values.shape, np.int8)
        low, high = (np.abs(values - end) <= self.round_off * np.abs(end) for end in self.ends)
        return high.astype(np.int8) - low

    def unclipped(self, values: Floats) -> Floats:
        return np.where(self.sides(values) == 0, values, np.nan)

    def distance(self, values: Floats, others: Floats) -> Floats:
        return np.abs(nearest_turn(values, others, self.periods) - others)

    def agree(self, values: Floats, others: Floats, size: Floats | float = 0.0) -> Mask:
        """On all axes but those with NaN. Both came from numbers of that `size`."""
        is_apart = self.distance(values, others) > self.tolerance + self.round_off * np.abs(size)
        return np.logical_not(is_apart.any(axis=-1))


@dataclass(frozen=True, eq=False, kw_only=True)
class Reference:
    """The noise of a step from `state` is its distance from its mode's centre.

    The same draw from the `witness` ends further by its mode's offset. That tells the modes apart, and tests each draw.
    `shares` are about those of the modes, and `inward` has their far quantiles of the noise: shape (2, modes, axes).
    """

    simulator: Simulator
    readings: Readings
    state: Floats
    witness: Floats
    centres: Floats
    offsets: Floats
    shares: Floats
    inward: Floats

    def draws(self, count: int, rng: Rng) -> Draws:
        own, other = (
            self.readings.unclipped(self.simulator.unfolded(np.tile(state, (count, 1)), rng()))
            for state in (self.state, self.witness)
        )
        fits = np.array([self.readings.agree(other - own, offset, own) for offset in self.offsets])
        if not fits.any(axis=0).all():
            raise NotAdditive.at(self.witness, self.simulator.action)
        is_known = (fits.sum(axis=0) == 1) & ~np.isnan(own).any(axis=1)
        modes = fits.argmax(axis=0) * is_known
        noise = nearest_turn(own - self.centres[modes], np.zeros(1), self.readings.periods)
        noise[~is_known] = np.nan
        return Draws(modes, noise)

    @property
    def visible(self) -> Floats:
        """Shape (2, modes, axes): the range within which a mean is found though the simulator clips, or NaN."""
        return self.readings.ends[:, None] - self.inward[::-1]


def readings_of(system: System, values: Floats) -> Readings:
    """From what some calls returned, of shape (calls, rows, axes)."""
    is_single = np.array_equal(values, values.astype(np.float32))
    round_off = 16 * float(np.finfo(np.float32 if is_single else np.float64).eps)
    size = np.maximum(np.abs(system.domain).max(axis=1), np.median(np.abs(values), axis=1).max(axis=0))
    may_clip = system.edges.stops.T & ~np.isin(np.arange(len(size)), system.deterministic)
    return Readings(
        periods=system.edges.periods,
        ends=np.where(may_clip, system.domain.T, np.nan),
        tolerance=_TOLERANCE * np.ptp(system.domain, axis=1) + round_off * size,
        round_off=round_off,
    )


def _modes(readings: Readings, own: Floats, other: Floats) -> list[Ints] | None:
    """The rows of each value that the difference takes. None unless it takes a few values, and each often."""
    differences, modes = other - own, list[Ints]()
    left = np.flatnonzero(~np.isnan(differences).any(axis=1))
    is_whole = len(left) > len(own) / 2
    while len(left):
        alike = readings.agree(differences[left], differences[left[0]], own[left])
        if len(modes) == _MOST_MODES or (is_whole and alike.sum() < _FEWEST_OF_A_MODE):
            return None
        modes.append(left[alike])
        left = left[~alike]
    return modes if is_whole else []


def reference_for(system: System, action: int, seed: int, rows: int) -> Reference:
    """Of some states, the one whose steps are clipped least; and for a witness, the one that shows the most modes."""
    simulator, (low, high) = system.simulator(action), system.domain.T
    states = low + (high - low) * stream(seed, "references").random((_CANDIDATES, len(low)))
    states[0] = system.domain @ np.array([0.45, 0.55])
    values = np.array(
        [simulator.unfolded(np.tile(one, (rows, 1)), stream(seed, "twins")) for one in (*states, states[0])]
    )
    readings = readings_of(system, values)
    if not readings.agree(values[0], values[-1], values[0]).all():
        raise NotAdditive(
            f'The simulator does not draw all its noise from the rng it is given, which "additive" needs. {_INSTEAD}'
        )
    off_centre = (
        np.abs(np.median(values[:-1], axis=1) - (low + high) / 2) / (high - low) @ system.edges.stops.any(axis=1)
    )
    values = readings.unclipped(values[:-1])
    best, *others = np.lexsort((off_centre, np.isnan(values).sum(axis=(1, 2))))
    found = []
    for other in others:
        if (modes := _modes(readings, values[best], values[other])) is None:
            raise NotAdditive.at(states[other], simulator.action)
        found.append((len(modes), sum(map(len, modes)), other, modes))
    *_, witness, modes = max(found, key=lambda one: one[:2])
    if not modes:
        raise NotAdditive.at(states[best], simulator.action, "most steps are clipped, so the noise is hidden")
    ends = [nearest_turn(values[best, own], values[best, own[0]], readings.periods) for own in modes]
    centres = np.array([np.median(own, axis=0) for own in ends])
    quantiles = [np.quantile(own, [_INWARD_SHARE, 1 - _INWARD_SHARE], axis=0) for own in ends]
    return Reference(
        simulator=simulator,
        readings=readings,
        state=states[best],
        witness=states[witness],
        centres=centres,
        offsets=np.array([values[witness, own[0]] - values[best, own[0]] for own in modes]),
        shares=np.array([len(own) for own in modes]) / rows,
        inward=np.stack(quantiles, axis=1) - centres,
    )


class Twins:
    """Means at any states, from calls whose noise is known, since the reference drew it from the same generator."""

    def __init__(self, reference: Reference, rng: Rng) -> None:
        self.reference, self._rng = reference, rng
        self._draws = cache(lambda count: reference.draws(count, rng))

    def _seen(self, simulator: Simulator, states: Floats, inward: tuple[int, int] | None = None) -> Floats:
        """Shape (modes, states, axes), and infinite where the step was clipped. `inward` is from an axis's side."""
        reference, share = self.reference, self.reference.shares.min() * (_INWARD_SHARE if inward else 1)
        modes, noise = self._draws(min(int((1.2 * len(states) + 32) / share), CHUNK_ROWS))
        is_usable = ~np.isnan(noise[:, 0])
        if inward:
            axis, side = inward
            is_usable &= (
                side * (noise[:, axis] - reference.inward[int(side < 0), modes, axis])
                <= reference.readings.tolerance[axis]
            )
        by_mode = [np.flatnonzero(is_usable & (modes == mode)) for mode in range(len(reference.shares))]
        if not (count := min(map(len, by_mode))):
            raise NotAdditive.at(reference.state, simulator.action, "its noise changes from one call to the next")
        found = []
        for block in np.array_split(states, -(-len(states) // count)):
            rows, batch = np.array([own[: len(block)] for own in by_mode]), np.tile(reference.state, (len(modes), 1))
            batch[rows] = block
            values = simulator.unfolded(batch, self._rng())[rows]
            sides = reference.readings.sides(values)
            found.append(np.where(sides == 0, values - noise[rows], np.copysign(np.inf, sides)))
        return np.concatenate(found, axis=1)

    def means(self, simulator: Simulator, states: Floats) -> Floats:
        """Shape (modes, states, axes). An infinite one is only known to lie beyond what is `visible`."""
        means = self._seen(simulator, states)
        for end, axis in np.argwhere(~np.isnan(self.reference.readings.ends)):
            side = 2 * int(end) - 1
            is_hidden = means[..., axis] == side * np.inf
            if len(rows := np.flatnonzero(is_hidden.any(axis=0))):
                again = self._seen(simulator, states[rows], (int(axis), side))[..., axis]
                means[:, rows, axis] = np.where(is_hidden[:, rows], again, means[:, rows, axis])
        return means


class Tested(NamedTuple):
    """One action: its `means` at the `states`, and the most that they differed between seeds along each axis."""

    twins: Twins
    states: Floats
    means: Floats
    discrepancy: Floats


def states_to_try(domain: Floats, count: int, rng: np.random.Generator) -> Floats:
    """Uniform, but for some on the faces, where simulators most often do something else."""
    places = rng.random((count, len(domain)))
    places = np.where(rng.random(places.shape) < _ON_A_FACE, places.round(), places)
    return (domain[:, 0] + np.ptp(domain, axis=1) * places).clip(*domain.T)


def _tested(by_seed: list[Twins], simulator: Simulator, states: Floats) -> Tested:
    reference, means = by_seed[0].reference, np.array([twins.means(simulator, states) for twins in by_seed])
    low, high = reference.visible[:, :, None]
    seen = np.where(np.isinf(means).any(axis=0), np.fmax(np.fmin(means, high), low), means)
    agrees = reference.readings.agree(seen[1:], seen[0], seen[0]).all(axis=(0, 1))
    if not agrees.all():
        raise NotAdditive.at(states[np.argmin(agrees)], simulator.action)
    return Tested(by_seed[0], states, means[0], reference.readings.distance(seen[1:], seen[0]).max(axis=(0, 1, 2)))


def tested(system: System, states: int, seed: int, rows: int = _PROBE_ROWS) -> list[Tested]:
    """About that many states are shared among the actions. Actions with the same noise get the same twins."""
    noises: list[list[Twins]] = []
    found = []
    for action in range(len(system.actions)):
        count, simulator = max(states // len(system.actions), _FEWEST_STATES), system.simulator(action)
        own = states_to_try(system.domain, count, stream(seed, "additivity", action))
        for by_seed in noises[-_MOST_TRIES:]:
            try:
                found.append(_tested(by_seed, simulator, own))
                break
            except NotAdditive:
                continue
        else:
            reference = reference_for(system, action, seed, rows)
            noises.append([Twins(reference, partial(stream, seed, "twins", number)) for number in range(SEEDS)])
            found.append(_tested(noises[-1], simulator, own))
    return found


def looks_additive(system: System, seed: int) -> bool:
    """By a short test, of a few thousand steps."""
    try:
        return bool(tested(system, _QUICK_STATES, seed, _QUICK_ROWS))
    except InputError:
        return False


def _strays(system: System, estimate: Additive, action: int, states: Floats, key: tuple[int, ...]) -> Mask:
    """Each step is taken again from a uniform state. The two must differ as the means of one part of a mixture do."""
    (seed, *indices), (low, high) = key, system.domain.T
    pair = states, stream(seed, "retest states", *indices).uniform(low, high, states.shape)
    values = np.array([system.simulator(action).unfolded(own, stream(seed, "retest", *indices)) for own in pair])
    readings, strays = readings_of(system, values), np.ones(len(states), bool)
    (own, other), error = readings.unclipped(values), readings.tolerance + readings.round_off * np.abs(values)
    for mode in estimate.modes[action]:
        means, slacks = np.swapaxes([mode.mean.at(points) for points in pair], 0, 1)
        # Beyond an end that clips, a table need only lead to the same steps as the mean.
        is_hidden = ((means < readings.ends[0]) | (means > readings.ends[1])).any(axis=0)
        is_apart = readings.distance(own - other, means[0] - means[1]) > (slacks + error).sum(axis=0)
        strays &= (is_apart & ~is_hidden).any(axis=1)
    return strays


def stray_states(system: System, estimate: Additive, action: int, states: Floats, seed: int) -> Floats:
    """Those of the states from which a step was not the tabulated mean plus the noise that others have."""
    modes, strays = system.modes, np.zeros(len(states), bool)
    origins = list(product(range(len(system.actions)), range(modes.count)))
    along = ContinuousSystem.of(system, list(map(str, origins)), origins)
    for mode in range(modes.count):
        step, own = origins.index((action, mode)), np.flatnonzero(modes.of(states) == mode)
        for first in range(0, len(own), CHUNK_ROWS):
            rows = own[first : first + CHUNK_ROWS]
            strays[rows] = _strays(along, estimate, step, states[rows][:, modes.continuous], (seed, step, first))
    return states[strays]

"""Calls of a simulator with common random numbers, and the test that it adds its noise last."""

from collections.abc import Callable
from contextlib import suppress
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

_Rng = Callable[[], np.random.Generator]
"""Gives a new generator in the same state each time."""

_CANDIDATE_STATES, _MOST_MODES, _FEWEST_OF_A_MODE = 8, 8, 4
# Of an axis's range. It lets an integrator's steps depend a little on the batch.
_AGREEMENT_TOLERANCE = 1e-7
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
        """Whether the values agree on all axes but those with NaN. Both came from numbers of that `size`."""
        is_apart = self.distance(values, others) > self.tolerance + self.round_off * np.abs(size)
        return np.logical_not(is_apart.any(axis=-1))


@dataclass(frozen=True, eq=False, kw_only=True)
class Reference:
    """A reference `state`, from which the noise of a step is its distance from its component's centre.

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

    def draws(self, count: int, rng: _Rng) -> tuple[Ints, Floats]:
        """The mixture component and the noise of each row of a call. Where either is not known they are 0 and NaN."""
        batches = (np.tile(state, (count, 1)) for state in (self.state, self.witness))
        here, there = (self.readings.unclipped(self.simulator.unfolded(batch, rng())) for batch in batches)
        fits = np.array([self.readings.agree(there - here, offset, here) for offset in self.offsets])
        if not fits.any(axis=0).all():
            raise NotAdditive.at(self.witness, self.simulator.action)
        is_known = (fits.sum(axis=0) == 1) & ~np.isnan(here).any(axis=1)
        modes = fits.argmax(axis=0) * is_known
        noise = nearest_turn(here - self.centres[modes], np.zeros(1), self.readings.periods)
        noise[~is_known] = np.nan
        return modes, noise

    @property
    def visible(self) -> Floats:
        """The range within which a mean is found though the simulator clips, or NaN. Shape (2, modes, axes)."""
        return self.readings.ends[:, None] - self.inward[::-1]


def _readings_of(system: System, values: Floats) -> Readings:
    """The way to compare a simulator's values, from what some calls returned, of shape (calls, rows, axes)."""
    is_single = np.array_equal(values, values.astype(np.float32))
    round_off = 16 * float(np.finfo(np.float32 if is_single else np.float64).eps)
    size = np.maximum(np.abs(system.domain).max(axis=1), np.median(np.abs(values), axis=1).max(axis=0))
    may_clip = system.edges.stops.T & ~np.isin(np.arange(len(size)), system.deterministic)
    return Readings(
        periods=system.edges.periods,
        ends=np.where(may_clip, system.domain.T, np.nan),
        tolerance=_AGREEMENT_TOLERANCE * np.ptp(system.domain, axis=1) + round_off * size,
        round_off=round_off,
    )


def _modes(readings: Readings, here: Floats, there: Floats) -> list[Ints] | None:
    """The rows of each value that the difference takes. None unless it takes a few values, and each often."""
    differences, modes = there - here, list[Ints]()
    left = np.flatnonzero(~np.isnan(differences).any(axis=1))
    is_whole = len(left) > len(here) / 2
    while len(left):
        alike = readings.agree(differences[left], differences[left[0]], here[left])
        if len(modes) == _MOST_MODES or (is_whole and alike.sum() < _FEWEST_OF_A_MODE):
            return None
        modes.append(left[alike])
        left = left[~alike]
    return modes if is_whole else []


def _reference_for(system: System, action: int, seed: int, rows: int) -> Reference:
    """The reference: of some states, the one clipped least, with the witness that shows the most components."""
    simulator, (low, high) = system.simulator(action), system.domain.T
    states = low + (high - low) * stream(seed, "references").random((_CANDIDATE_STATES, len(low)))
    states[0] = system.domain @ np.array([0.45, 0.55])
    values = np.array(
        [simulator.unfolded(np.tile(state, (rows, 1)), stream(seed, "twins")) for state in (*states, states[0])]
    )
    readings = _readings_of(system, values)
    if not readings.agree(values[0], values[-1], values[0]).all():
        raise NotAdditive(
            f'The simulator does not draw all its noise from the rng it is given, which "additive" needs. {_INSTEAD}'
        )
    medians = np.median(values[:-1], axis=1)
    off_centre = np.abs(medians - (low + high) / 2) / (high - low) @ system.edges.stops.any(axis=1)
    values = readings.unclipped(values[:-1])
    best, *others = np.lexsort((off_centre, np.isnan(values).sum(axis=(1, 2))))
    witnesses = []
    for other in others:
        if (modes := _modes(readings, values[best], values[other])) is None:
            raise NotAdditive.at(states[other], simulator.action)
        witnesses.append((len(modes), sum(map(len, modes)), other, modes))
    *_, witness, modes = max(witnesses, key=lambda witness: witness[:2])
    if not modes:
        raise NotAdditive.at(states[best], simulator.action, "most steps are clipped, so the noise is hidden")
    ends = [nearest_turn(values[best, of_mode], values[best, of_mode[0]], readings.periods) for of_mode in modes]
    centres = np.array([np.median(of_mode, axis=0) for of_mode in ends])
    quantiles = [np.quantile(of_mode, [_INWARD_SHARE, 1 - _INWARD_SHARE], axis=0) for of_mode in ends]
    return Reference(
        simulator=simulator,
        readings=readings,
        state=states[best],
        witness=states[witness],
        centres=centres,
        offsets=np.array([values[witness, of_mode[0]] - values[best, of_mode[0]] for of_mode in modes]),
        shares=np.array([len(of_mode) for of_mode in modes]) / rows,
        inward=np.stack(quantiles, axis=1) - centres,
    )


class _CommonNoise:
    """Means at any states by common random numbers: the noise is known, as the reference drew the same."""

    def __init__(self, reference: Reference, rng: _Rng) -> None:
        self.reference, self._rng = reference, rng
        self._draws = cache(lambda count: reference.draws(count, rng))

    def _seen(self, simulator: Simulator, states: Floats, inward: tuple[int, int] | None = None) -> Floats:
        """The means from one set of draws, shape (modes, states, axes), and infinite where the step was clipped.

        With `inward`, an axis and a side, only the draws that lead furthest back from that side are used.
        """
        reference, share = self.reference, self.reference.shares.min() * (_INWARD_SHARE if inward else 1)
        modes, noise = self._draws(min(int((1.2 * len(states) + 32) / share), CHUNK_ROWS))
        is_usable = ~np.isnan(noise[:, 0])
        if inward:
            axis, side = inward
            quantiles = reference.inward[int(side < 0), modes, axis]
            is_usable &= side * (noise[:, axis] - quantiles) <= reference.readings.tolerance[axis]
        by_mode = [np.flatnonzero(is_usable & (modes == mode)) for mode in range(len(reference.shares))]
        if not (count := min(map(len, by_mode))):
            raise NotAdditive.at(reference.state, simulator.action, "its noise changes from one call to the next")
        means = []
        for block in np.array_split(states, -(-len(states) // count)):
            rows = np.array([of_mode[: len(block)] for of_mode in by_mode])
            batch = np.tile(reference.state, (len(modes), 1))
            batch[rows] = block
            values = simulator.unfolded(batch, self._rng())[rows]
            sides = reference.readings.sides(values)
            means.append(np.where(sides == 0, values - noise[rows], np.copysign(np.inf, sides)))
        return np.concatenate(means, axis=1)

    def means(self, simulator: Simulator, states: Floats) -> Floats:
        """The means, shape (modes, states, axes). An infinite one is only known to lie beyond what is `visible`."""
        means = self._seen(simulator, states)
        for end, axis in np.argwhere(~np.isnan(self.reference.readings.ends)):
            side = 2 * int(end) - 1
            is_hidden = means[..., axis] == side * np.inf
            if len(rows := np.flatnonzero(is_hidden.any(axis=0))):
                again = self._seen(simulator, states[rows], (int(axis), side))[..., axis]
                means[:, rows, axis] = np.where(is_hidden[:, rows], again, means[:, rows, axis])
        return means


class Tested(NamedTuple):
    """One action's `means` at the tested `states`, and the most that they differed between seeds along each axis."""

    common_noise: _CommonNoise
    states: Floats
    means: Floats
    discrepancy: Floats


def states_to_try(domain: Floats, count: int, rng: np.random.Generator) -> Floats:
    """Uniform states, with some on the faces, where simulators most often do something else."""
    places = rng.random((count, len(domain)))
    places = np.where(rng.random(places.shape) < _ON_A_FACE, places.round(), places)
    return (domain[:, 0] + np.ptp(domain, axis=1) * places).clip(*domain.T)


def _tested(by_seed: list[_CommonNoise], simulator: Simulator, states: Floats) -> Tested:
    reference = by_seed[0].reference
    means = np.array([common_noise.means(simulator, states) for common_noise in by_seed])
    low, high = reference.visible[:, :, None]
    seen = np.where(np.isinf(means).any(axis=0), np.fmax(np.fmin(means, high), low), means)
    agrees = reference.readings.agree(seen[1:], seen[0], seen[0]).all(axis=(0, 1))
    if not agrees.all():
        raise NotAdditive.at(states[np.argmin(agrees)], simulator.action)
    return Tested(by_seed[0], states, means[0], reference.readings.distance(seen[1:], seen[0]).max(axis=(0, 1, 2)))


def tested(system: System, states: int, seed: int, rows: int = _PROBE_ROWS) -> list[Tested]:
    """The test of additivity for each action, at about that many states in all. Actions may share their noise."""
    noises: list[list[_CommonNoise]] = []
    tests = []
    for action in range(len(system.actions)):
        count, simulator = max(states // len(system.actions), _FEWEST_STATES), system.simulator(action)
        points = states_to_try(system.domain, count, stream(seed, "additivity", action))
        for by_seed in noises[-_MOST_TRIES:]:
            with suppress(NotAdditive):
                tests.append(_tested(by_seed, simulator, points))
                break
        else:
            reference = _reference_for(system, action, seed, rows)
            noises.append([_CommonNoise(reference, partial(stream, seed, "twins", number)) for number in range(SEEDS)])
            tests.append(_tested(noises[-1], simulator, points))
    return tests


def looks_additive(system: System, seed: int) -> bool:
    """Whether the simulator passes a short test of additivity, of a few thousand steps."""
    try:
        return bool(tested(system, _QUICK_STATES, seed, _QUICK_ROWS))
    except InputError:
        return False


def _strays(system: System, estimate: Additive, action: int, states: Floats, key: tuple[int, ...]) -> Mask:
    """Whether each state fails a retest: its step and one from a uniform state must differ as their means do."""
    (seed, *indices), (low, high) = key, system.domain.T
    pair = states, stream(seed, "retest states", *indices).uniform(low, high, states.shape)
    values = np.array([system.simulator(action).unfolded(points, stream(seed, "retest", *indices)) for points in pair])
    readings, strays = _readings_of(system, values), np.ones(len(states), bool)
    (here, there), error = readings.unclipped(values), readings.tolerance + readings.round_off * np.abs(values)
    for mode in estimate.modes[action]:
        means, remainders = np.swapaxes([mode.mean.at(points) for points in pair], 0, 1)
        # Beyond an end that clips, a table need only lead to the same steps as the mean.
        is_hidden = ((means < readings.ends[0]) | (means > readings.ends[1])).any(axis=0)
        is_apart = readings.distance(here - there, means[0] - means[1]) > (remainders + error).sum(axis=0)
        strays &= (is_apart & ~is_hidden).any(axis=1)
    return strays


def stray_states(system: System, estimate: Additive, action: int, states: Floats, seed: int) -> Floats:
    """The states, among those, from which a step was not the tabulated mean plus the noise that others have."""
    modes, strays = system.modes, np.zeros(len(states), bool)
    origins = list(product(range(len(system.actions)), range(modes.count)))
    along = ContinuousSystem.of(system, list(map(str, origins)), origins)
    for mode in range(modes.count):
        step, in_mode = origins.index((action, mode)), np.flatnonzero(modes.of(states) == mode)
        for first in range(0, len(in_mode), CHUNK_ROWS):
            rows = in_mode[first : first + CHUNK_ROWS]
            strays[rows] = _strays(along, estimate, step, states[rows][:, modes.continuous], (seed, step, first))
    return states[strays]

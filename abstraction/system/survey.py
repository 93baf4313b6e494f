"""A first look at samples: which edges wrap or clip, which axes have no noise, and which are in truth discrete."""

import json
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from abstraction.runtime.arrays import Floats, spread_over
from abstraction.runtime.calls import Counterexample, stream
from abstraction.runtime.errors import InputError
from abstraction.runtime.progress import warn
from abstraction.space.edges import CLIP, CLIP_HIGH, CLIP_LOW, LEAVE, WRAP, nearest_turn
from abstraction.system.system import System

# Enough to meet an edge that one step in a hundred hits, and few beside the samples of any method.
_SURVEY_SAMPLES, _REPEATED_STATES, _FEWEST_PER_ACTION, _MOST_LOGGED = 2048, 128, 32, 100_000
_NEAR_A_FACE = 1e-3  # Of the range. About half the steps from there cross the face.
# Fewer may be chance, and a rarer tie moves no answer by much.
_FEWEST_EVENTS, _LEAST_TIED_SHARE = 5, 2e-4
# Users write 3.14 for pi.
_PERIOD_TOLERANCE = 2e-3
# An axis with more values than this may well be a coarse reading.
_MOST_LEVELS = 8
_CLIPS = {(True, True): CLIP, (True, False): CLIP_LOW, (False, True): CLIP_HIGH}


def _simulated(system: System, seed: int) -> tuple[Floats, Floats, list[Floats]]:
    """States, many of them near a face; where the user's function takes them; and some noise of each action."""
    actions, (low, high), drawn, noises = len(system.actions), system.domain.T, [], []
    for action in range(actions):
        rng, simulator = stream(seed, "survey", action), system.simulator(action)
        places = rng.random((max(_SURVEY_SAMPLES // actions, _FEWEST_PER_ACTION, 2 * len(low)), len(low)))
        places = np.where(rng.random(places.shape) < 0.3, np.round(places) + _NEAR_A_FACE * (0.5 - places), places)
        states = system.edges.on_values(low + (high - low) * places)
        drawn.append((states, simulator.unfolded(states, rng)))
        again = simulator.unfolded(states[:_REPEATED_STATES], rng)
        noises.append((again - drawn[-1][1][:_REPEATED_STATES]) / (high - low))
    states, following = map(np.concatenate, zip(*drawn, strict=True))
    return states, following, noises


def _period_shown(states: Floats, following: Floats, axis: int, width: float) -> float | None:
    """The period of the axis, if steps jump by about that width and are far simpler without the jumps. Else None."""
    turns = np.round((following - states[:, axis]) / width)
    if np.count_nonzero(turns) < _FEWEST_EVENTS:
        return None
    features = np.column_stack([np.ones(len(states)), states - states.mean(axis=0)])
    unwrapped = nearest_turn(following, states[:, axis], np.array(width))
    plain, simple = (np.var(y - features @ np.linalg.lstsq(features, y)[0]) for y in (following, unwrapped))
    if simple > plain / 4:
        return None
    # A function that wraps by itself reaches both ends of its period.
    return float(np.ptp(following)) if np.ptp(following) > width else width


def _tolerance(ends: Floats, wraps: bool) -> float:
    """How far beyond an end that wraps or clips a step may lie. A clip may be in single precision."""
    return float(_PERIOD_TOLERANCE * np.ptp(ends) if wraps else 2e-7 * np.abs(ends).max())


def _is_within(following: Floats, ends: Floats, wraps: bool) -> tuple[bool, bool]:
    tolerance = _tolerance(ends, wraps)
    return following.min() >= ends[0] - tolerance, following.max() <= ends[1] + tolerance


def _ends_that_clip(following: Floats, ends: Floats) -> tuple[bool, bool]:
    """Whether each end clips: many steps end on it, and none passes it."""
    tolerance, clips = _tolerance(ends, False), []
    for end, way, is_within in zip(ends, (-1, 1), _is_within(following, ends, False), strict=True):
        beyond = way * (following - end)
        values, counts = np.unique(beyond, return_counts=True)
        # Rounded readings end on any round number, but not more often than on the one before it.
        is_heaped = counts[-1] >= _FEWEST_EVENTS and (len(counts) < 2 or counts[-1] > 1.5 * counts[-2])
        clips.append(bool(is_within and values[-1] >= -tolerance and is_heaped))
    return clips[0], clips[1]


def _kind_shown(name: str, stated: str, states: Floats, following: Floats, axis: int, ends: Floats) -> str:
    """The kind of an axis's edge: the `stated` one, or for an open edge the one that the samples show."""
    width, column = float(np.ptp(ends)), following[:, axis]
    period, clips = _period_shown(states, column, axis, width), _ends_that_clip(column, ends)
    wraps = period is not None and all(_is_within(column, ends, True))
    if stated == WRAP and period is not None and period > width * (1 + _PERIOD_TOLERANCE):
        raise InputError(f"state.{name} wraps over a range of {width:g}, but its samples wrap over about {period:.3g}.")
    if (stated == WRAP and any(clips) and not wraps) or (stated == CLIP and wraps):
        raise InputError(f'state.{name} has edge = "{stated}", but its samples {"wrap" if wraps else "clip"} there.')
    if stated != LEAVE or not (wraps or any(clips)):
        return stated
    if wraps:
        warn(f'The samples show that {name} wraps around, so it is taken to. To say so, give it edge = "wrap".')
        return WRAP
    where = " and ".join(f"{end:g}" for end, stops in zip(ends, clips, strict=True) if stops)
    warn(f"The samples show that {name} is clipped at {where}, so a step there is taken to stay in the domain.")
    return _CLIPS[clips]


def _repeated(column: Floats) -> dict[float, float]:
    """The share of the samples on each value that they repeat."""
    values, counts = np.unique(column, return_counts=True)
    is_tied = counts >= max(_FEWEST_EVENTS, _LEAST_TIED_SHARE * len(column))
    return dict(zip(values[is_tied].tolist(), (counts[is_tied] / len(column)).tolist(), strict=True))


def _as_discrete(system: System, axis: int, before: Floats, after: Floats) -> str:
    """Advice to make the axis discrete, if it takes few values or never changes, and otherwise "".

    A simulator may hand back what it was given.
    """
    name, changes = system.axes[axis], after != before
    values = np.unique(np.append(before, after) if system.from_log else after[changes])
    if changes.any() and (len(values) > _MOST_LEVELS or len(after) < _FEWEST_EVENTS * _MOST_LEVELS):
        return ""
    if not system.from_log and not changes.all() and len(values) < 2:
        low, high = system.domain[axis]
        values = np.union1d(values, [np.ceil(low), np.floor(high)] if np.ceil(low) < np.floor(high) else [low, high])
    listed = ", ".join(f"{value + 0.0:.12g}" for value in (values if len(values) <= _MOST_LEVELS else values[[0, -1]]))
    key = name if re.fullmatch("[A-Za-z0-9_-]+", name) else json.dumps(name)
    line = f"write {key} = {{ values = [{listed}] }} under [state]"
    if changes.any():
        return f"The samples show that {name} takes only a few values. To make it a discrete axis, {line}."
    return f"The samples show that {name} never changes. Take it out of the state, or {line} with the values to try."


def _advice(system: System, states: Floats, following: Floats) -> str:
    """Advice on the axes that look discrete. There is none if all do, since a study needs one continuous axis."""
    axes = [axis for axis in system.modes.continuous if axis not in system.copies]
    sentences = [_as_discrete(system, axis, states[:, axis], following[:, axis]) for axis in axes]
    return "" if all(sentences) else " ".join(filter(None, sentences))


def _limits(stated: System, guessed: System) -> Floats | None:
    """The farthest that a step may go at each end that was guessed to wrap or to clip, or None if none was."""
    limits = np.tile([-np.inf, np.inf], (len(stated.axes), 1))
    for axis, end in np.argwhere(stated.edges.is_open & ~guessed.edges.is_open):
        ends = stated.domain[axis]
        if axis not in stated.copies:
            limits[axis, end] = ends[end] + (-1, 1)[end] * _tolerance(ends, guessed.kinds[axis] == WRAP)
    return limits if np.isfinite(limits).any() else None


def surveyed(system: System, seed: int, counterexamples: Sequence[Counterexample] = ()) -> System:
    """The system with the edges that its samples and the `counterexamples` show, and its log folded by them."""
    log = system.sampled_log
    if log is None:
        states, following, noises = _simulated(system, seed)
        noises = [noise[:, system.modes.continuous] for noise in noises]
        deterministic = np.array(system.modes.continuous)[np.abs(noises).max(axis=(0, 1)) <= 1e-12]
        is_flat = any(
            np.linalg.matrix_rank(noise / (noise.std(axis=0) + 1e-12), 1e-4) < noise.shape[1] for noise in noises
        )
        system = replace(system, deterministic=tuple(deterministic.tolist()), has_flat_noise=is_flat)
    else:
        rows = spread_over(len(log.states), _MOST_LOGGED)
        rows = np.union1d(rows, [log.following.argmin(axis=0), log.following.argmax(axis=0)])
        states, following = log.states[rows], log.following[rows]
    states = np.vstack([states, *(example.state for example in counterexamples)])
    following = np.vstack([following, *(example.following for example in counterexamples)])
    kinds = list(system.edges.kinds)
    for axis, (name, ends) in enumerate(zip(system.axes, system.domain, strict=True)):
        if axis not in (*system.copies, *system.discrete):
            kinds[axis] = _kind_shown(name, kinds[axis], states, following, axis, ends)
    for axis, source in system.copies.items():
        if np.array_equal(system.domain[axis], system.domain[source]) and kinds[axis] == LEAVE:
            kinds[axis] = kinds[source]
    ties = {axis: _repeated(following[:, axis]) for axis in system.modes.continuous}
    guessed = replace(system, kinds=tuple(kinds), ties=ties, advice=_advice(system, states, following))
    guessed = replace(guessed, limits=_limits(system, guessed))
    if log is None:
        return guessed
    folded = replace(log, states=guessed.edges.applied(log.states), following=guessed.edges.applied(log.following))
    return replace(guessed, log=folded)

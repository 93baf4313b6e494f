"""The dependence of a stated model, and its part on a few axes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from abstraction.estimation.misfit import look_independent
from abstraction.expressions.tree import Expression, Value, Variable, variables_in
from abstraction.runtime.arrays import Floats, Mask
from abstraction.runtime.errors import InputError
from abstraction.sources.distribution import Distribution
from abstraction.sources.equations import EquationMean
from abstraction.sources.gaussian import AffineMean, Mode, NonlinearMean
from abstraction.sources.recorded import Record, RecordedMode
from abstraction.sources.simulator import stream
from abstraction.structure.dependence import Dependence, numbered

StatedMean = AffineMean | NonlinearMean | EquationMean
_TESTED_STATES = 256
FALSE_FIND = 0.005  # For each kind of link. One that is found by chance only costs width.


def coupled_in(noise: Floats, risk: float = FALSE_FIND) -> Mask:
    """The pairs of axes on which those draws are seen to depend on each other."""
    noisy, found = np.flatnonzero(np.ptp(noise, axis=0) > 0), np.eye(noise.shape[1], dtype=bool)
    pairs = list(combinations(noisy.tolist(), 2))
    for first, second in pairs if not look_independent(noise[:, noisy], risk) else ():
        found[first, second] = found[second, first] = not look_independent(noise[:, [first, second]], risk / len(pairs))
    return found


def _named(expressions: Sequence[Expression], axes: Sequence[str]) -> Mask:
    return np.array([np.isin(axes, list(variables_in(one))) for one in expressions])


def _require_zero_slopes(mean: NonlinearMean, domain: Floats) -> None:
    """The parts of a model are tested only along their own axes."""
    states, others = stream(0, "slopes").uniform(domain[:, 0], domain[:, 1], (2, _TESTED_STATES, len(domain)))
    before = mean(states)
    for axis in np.flatnonzero((mean.slope == 0).any(axis=0)):
        after = mean(np.where(np.arange(len(domain)) == axis, others, states))
        for output in np.flatnonzero(
            ~np.isclose(before, after, rtol=1e-12, atol=1e-13).all(axis=0) & (mean.slope[:, axis] == 0)
        ):
            raise InputError(
                f"The mean's component {output + 1} changes along axis {axis + 1}, and its stated slope is 0."
            )


def _parents(mode: Mode | RecordedMode, axes: Sequence[str], domain: Floats) -> Mask:
    mean, scale = mode.mean, mode.scale if isinstance(mode, Mode) else None
    if isinstance(mean, NonlinearMean):
        _require_zero_slopes(mean, domain)
    found = (
        _named(mean.expressions, axes)
        if isinstance(mean, EquationMean)
        else (mean.matrix if isinstance(mean, AffineMean) else mean.slope) != 0
    )
    return found | _named(scale.expressions, axes) if scale else found


def _effect(mode: Mode | RecordedMode, axis: int) -> object:
    """Equal for two actions only if they do the same to that axis."""
    mean, noise = mode.mean, mode.record if isinstance(mode, RecordedMode) else _noise_on(mode, axis)
    if isinstance(mean, AffineMean):
        return mean.matrix[axis].tobytes(), float(mean.offset[axis]), noise
    return mean.expressions[axis] if isinstance(mean, EquationMean) else mean.action, noise


def _noise_on(mode: Mode, axis: int) -> object:
    if mode.covariance is not None:
        return mode.covariance[axis].tobytes()
    return mode.distributions[axis], mode.scale and mode.scale.expressions[axis]


def dependence_of(modes: Sequence[Mode | RecordedMode], axes: Sequence[str], domain: Floats) -> Dependence:
    """From the one part of each action."""
    coupled = [np.eye(len(axes), dtype=bool)]
    coupled += [one.covariance != 0 for one in modes if isinstance(one, Mode) and one.covariance is not None]
    coupled += [coupled_in(one.draws) for one in {one.record for one in modes if isinstance(one, RecordedMode)}]
    return Dependence(
        parents=np.any([_parents(mode, axes, domain) for mode in modes], axis=0),
        coupled=np.any(coupled, axis=0),
        effects=np.array([numbered(_effect(mode, axis) for mode in modes) for axis in range(len(axes))]),
        source="as the model states",
    )


@dataclass(frozen=True)
class Part:
    """The axes of a `group` take their steps, and the others of its `scope` rest. All others are at `centre`."""

    group: Sequence[int]
    scope: Sequence[int]
    centre: Floats

    @property
    def moves(self) -> Mask:
        """For each axis of the scope."""
        return np.isin(self.scope, self.group)

    def whole(self, points: Floats) -> Floats:
        states = np.tile(self.centre, (len(points), 1))
        states[:, self.scope] = points
        return states

    def following(self, points: Floats, whole: Floats) -> Floats:
        """From some points of the scope, given the next values of all axes."""
        return np.where(self.moves, whole[:, self.scope], points)

    def square(self, matrix: Floats, resting: float) -> Floats:
        return np.where(self.moves[:, None], matrix[np.ix_(self.scope, self.scope)], resting * np.eye(len(self.scope)))

    def expressions(self, every: Sequence[Expression], resting: Sequence[Expression]) -> tuple[Expression, ...]:
        return tuple(every[at] if at in self.group else resting[at] for at in self.scope)


@dataclass(frozen=True)
class _OnPart:
    mean: NonlinearMean
    part: Part

    def __call__(self, points: Floats, action: str | None) -> Floats:
        return self.part.following(points, self.mean(self.part.whole(points)))


def _mean_on(mean: StatedMean, part: Part) -> StatedMean:
    if isinstance(mean, AffineMean):
        return AffineMean(part.square(mean.matrix, 1), mean.offset[part.scope] * part.moves)
    if isinstance(mean, EquationMean):
        expressions = part.expressions(mean.expressions, list(map(Variable, mean.axes)))
        used = {name: ends for name, ends in mean.uncertain.items() if _named(expressions, [name]).any()}
        return EquationMean(tuple(mean.axes[at] for at in part.scope), expressions, used, mean.action)
    curvature = None if mean.curvature is None else part.square(mean.curvature, 0)
    periods = None if mean.periods is None else mean.periods[part.scope] * part.moves
    return NonlinearMean(_OnPart(mean, part), mean.action, part.square(mean.slope, 1), curvature, periods)


def mode_on(mode: Mode, part: Part) -> Mode:
    mean, scale = _mean_on(mode.mean, part), mode.scale
    if mode.covariance is not None:
        return Mode(1.0, mean, part.square(mode.covariance, 0) * part.moves)
    if scale:
        expressions = part.expressions(scale.expressions, [Value(1.0)] * len(scale.axes))
        scale = replace(scale, axes=tuple(scale.axes[at] for at in part.scope), expressions=expressions)
    distributions = tuple(mode.distributions[at] if at in part.group else Distribution() for at in part.scope)
    return Mode(1.0, mean, None, distributions, scale if scale and scale.varies.any() else None)


def recorded_on(modes: Sequence[RecordedMode], part: Part) -> list[RecordedMode]:
    records = {one.record: Record(one.record.name, one.record.draws[:, part.scope] * part.moves) for one in modes}
    return [RecordedMode(1.0, _mean_on(one.mean, part), records[one.record]) for one in modes]

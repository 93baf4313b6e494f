"""Switching as a study states it: weights that are expressions, and the simulator that goes with them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from abstraction.expressions.intervals import range_over
from abstraction.expressions.shapes import changes_along
from abstraction.expressions.tree import Expression, evaluate
from abstraction.modes.switching import Switching, Weight
from abstraction.runtime.arrays import Bounds, Floats
from abstraction.sources.simulator import Step


@dataclass(frozen=True, eq=False)
class StatedWeight(Weight):
    """At a point, each of the `uncertain` constants is in the middle of its range."""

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
        [[switch._replace(weight=weights.get(switch.weight, switch.weight)) for switch in own] for own in by_mode]
        for by_mode in switching.switches
    ]
    return replace(switching, switches=switches)


@dataclass(frozen=True)
class Switched:
    """A simulator of all axes, from one whose actions are the continuous steps."""

    continuous: Step
    switching: Switching
    actions: Sequence[str | None]

    def __call__(self, states: Floats, action: str | None, rng: np.random.Generator) -> Floats:
        switching, modes, following = self.switching, self.switching.modes, np.empty_like(states)
        points, own, number = states[:, modes.continuous], modes.of(states), self.actions.index(action)
        for mode in np.unique(own).tolist():
            rows = np.flatnonzero(own == mode)
            chosen = switching.drawn(number, mode, points[rows], rng)
            for at in np.unique(chosen).tolist():
                switch, taking = switching.switches[number][mode][at], rows[chosen == at]
                moved = np.asarray(self.continuous(points[taking], str(switch.step), rng))
                following[taking] = modes.states(moved, switch.target)
        return following

"""Steps in which the ranges of the constants are held to a few values.

A step over the whole ranges bounds what the worst value does. These bound what the best does, since any will show it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from abstraction.kernel.transition import TransitionKernel
from abstraction.operators.operator import Discretisation, Expectation, Level, Operator
from abstraction.runtime.arrays import Floats, Ints
from abstraction.space.lattice import Range
from abstraction.space.modes import Switch, Switching


def side_by_side(kernels: Sequence[TransitionKernel]) -> TransitionKernel:
    """One kernel with the actions of each in turn, so that they share a lattice and the tables of their noise."""
    first = kernels[0]
    joined = replace(first, branches=[branches for kernel in kernels for branches in kernel.branches])
    if first.switching is None:
        return joined
    steps = first.switching.steps

    def moved(switch: Switch, number: int) -> Switch:
        return switch if switch.step is None else switch._replace(step=switch.step + number * steps)

    switches = [
        [[moved(switch, number) for switch in own] for own in by_mode]
        for number, kernel in enumerate(kernels)
        if kernel.switching
        for by_mode in kernel.switching.switches
    ]
    return replace(joined, switching=Switching(first.switching.modes, switches, steps * len(kernels)))


@dataclass(frozen=True)
class _HeldStep:
    """In each box, the value of the constants whose bound is the least on average."""

    step: Operator
    actions: int
    values: int

    @property
    def allowance(self) -> float:
        return self.step.allowance

    def __call__(self, function: Floats, beyond: Floats, within: Range) -> Callable[[int], Expectation]:
        under = self.step(function, beyond, within)

        def held(action: int) -> Expectation:
            expectations = [under(action + self.actions * (1 + value)) for value in range(self.values)]

            def least(boxes: Ints) -> Floats:
                by_value = np.array([expectation(boxes) for expectation in expectations])
                return by_value[by_value.sum(axis=2).argmin(axis=0), np.arange(len(boxes))]

            return least

        return held


class WithHeldRanges:
    """From a discretisation of kernels `side_by_side`: that with the ranges, and one for each of that many `values`."""

    def __init__(self, joined: Discretisation, actions: int, values: int) -> None:
        self.joined, self.actions, self.values = joined, actions, values
        self.name, self.is_proven, self.assumptions = joined.name, joined.is_proven, joined.assumptions

    def level(self, number: int, fewest: int) -> Level | None:
        if (level := self.joined.level(number, fewest)) is None:
            return None
        # Of the two ends of a game, one steps the first kernel and the other the rest.
        work = (level.work + level.table_work) / 2
        return replace(level, work=work, held=lambda step: _HeldStep(step, self.actions, self.values))

    def resampling(self, by_cell: bool) -> None:
        """Only stated dynamics have ranges."""

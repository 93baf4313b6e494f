"""Operators for a game, in which each uncertain constant is held at a few values of its range.

An operator over the whole ranges bounds what the worst value achieves. These bound what the best value achieves, since
that is at least as good as any one that is tried.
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
        [[moved(switch, number) for switch in of_mode] for of_mode in by_mode]
        for number, kernel in enumerate(kernels)
        if kernel.switching
        for by_mode in kernel.switching.switches
    ]
    return replace(joined, switching=Switching(first.switching.modes, switches, steps * len(kernels)))


@dataclass(frozen=True)
class _BestValueOperator:
    """An operator that takes, in each box, the value of the constants whose bound is least on average."""

    operator: Operator
    actions: int
    values: int

    @property
    def allowance(self) -> float:
        return self.operator.allowance

    def __call__(self, function: Floats, beyond: Floats, within: Range) -> Callable[[int], Expectation]:
        under = self.operator(function, beyond, within)

        def held(action: int) -> Expectation:
            expectations = [under(action + self.actions * (1 + value)) for value in range(self.values)]

            def least(boxes: Ints) -> Floats:
                by_value = np.array([expectation(boxes) for expectation in expectations])
                return by_value[by_value.sum(axis=2).argmin(axis=0), np.arange(len(boxes))]

            return least

        return held


class WithHeldRanges:
    """A discretisation of kernels `side_by_side`: the one with the ranges, then one for each of the held `values`."""

    def __init__(self, joined: Discretisation, actions: int, values: int) -> None:
        self.joined, self.actions, self.values = joined, actions, values
        self.name, self.is_proven, self.assumptions = joined.name, joined.is_proven, joined.assumptions

    def level(self, number: int, fewest: int) -> Level | None:
        if (level := self.joined.level(number, fewest)) is None:
            return None
        # Of the two bounds of a game, one takes the first kernel and the other the rest.
        work = (level.work + level.table_work) / 2
        return replace(level, work=work, held=lambda operator: _BestValueOperator(operator, self.actions, self.values))

    def resampling(self, by_cell: bool) -> None:
        """None, since only stated dynamics have ranges."""

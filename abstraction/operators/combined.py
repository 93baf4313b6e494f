"""Operators made of others: one for each continuous step between modes, or for each held value of a game's constants.

In a game, an operator over the whole ranges bounds what the worst value achieves. The held ones bound what the best
value achieves, since that is at least as good as any one that is tried.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import NamedTuple

import numpy as np

from abstraction.imdp.partition import ContinuousPartition
from abstraction.kernel.transition import TransitionKernel
from abstraction.operators.operator import Discretisation, Expectation, Level, Operator, Resampling
from abstraction.operators.smoothing import Component, greatest_mixture
from abstraction.runtime import limits
from abstraction.runtime.arrays import Bounds, Floats, Ints
from abstraction.space.grid import closed_cells
from abstraction.space.lattice import Lattice, Range, fits_in_memory
from abstraction.space.modes import Switch, Switching, Weight

# Nanoseconds: to mix one coefficient, and what Python spends on each switch however small the lattice.
_WORK_PER_TERM, _WORK_PER_SWITCH = 15, 1e5


class _ModeLattices:
    """The `whole` lattice, with one `continuous` lattice in each mode, and the switches' weights in each box."""

    def __init__(self, part: ContinuousPartition, switching: Switching, continuous: Lattice) -> None:
        modes, degrees = part.modes, dict(zip(part.modes.continuous, continuous.degrees, strict=True))
        self.part, self.switching, self.continuous = part, switching, continuous
        by_axis = tuple(degrees.get(at, 0) for at in range(len(modes.axes)))
        self.whole = Lattice(modes.whole(continuous.cells), modes.whole(continuous.boxes), by_axis)

    @cached_property
    def boxes(self) -> Ints:
        """The boxes of the whole lattice, shape (modes, continuous boxes)."""
        return self.part.modes.cells(self.whole.boxes)

    @cached_property
    def places(self) -> tuple[Ints, Ints]:
        """The mode and the continuous box of each box."""
        return np.divmod(np.argsort(self.boxes.ravel()), self.continuous.boxes.size)

    @property
    def _weights(self) -> set[Weight]:
        return {switch.weight for *_, switch in self.switching}

    @cached_property
    def bounds(self) -> dict[Weight, Bounds]:
        corners = closed_cells(self.continuous.boxes)
        return {weight: weight.over(*corners) for weight in self._weights}

    @cached_property
    def estimates(self) -> dict[Weight, Bounds]:
        return {weight: (weight(self.continuous.boxes.centres),) * 2 for weight in self._weights}


class _SwitchTerm(NamedTuple):
    """One switch of a mixture: its weights in each continuous box, and its expectation if its step is known."""

    least: Floats
    most: Floats
    expectation: Expectation | None


@dataclass(frozen=True)
class _SwitchedOperator:
    lattices: _ModeLattices
    continuous: Operator
    weights: dict[Weight, Bounds]

    @property
    def error(self) -> float:
        return self.continuous.error

    def _expectation(self, by_mode: list[list[_SwitchTerm]], top: float, boxes: Ints) -> Floats:
        modes, continuous = (place[boxes] for place in self.lattices.places)
        terms, components = self.lattices.whole.terms, []
        order = np.argsort(modes, kind="stable")
        for switches, rows in zip(
            by_mode, np.split(order, np.searchsorted(modes[order], range(1, len(by_mode)))), strict=True
        ):
            for least, most, expectation in switches:
                if len(chosen := rows[most[continuous[rows]] > 0]):
                    function = expectation(continuous[chosen]) if expectation else np.full((len(chosen), terms), top)
                    components.append(Component(chosen, least[continuous[chosen]], most[continuous[chosen]], function))
        return greatest_mixture(components, (len(boxes), terms), top)

    def __call__(self, function: Floats, beyond: Floats, within: Range) -> Callable[[int], Expectation]:
        lattices = self.lattices
        exits = lattices.part.exits
        into = cache(lambda mode: self.continuous(function[lattices.boxes[mode]], beyond[exits[mode]], within))

        def under(action: int) -> Expectation:
            expectation = cache(lambda target, step: None if step is None else into(target)(step))

            def term(switch: Switch) -> _SwitchTerm:
                return _SwitchTerm(*self.weights[switch.weight], expectation(switch.target, switch.step))

            by_mode = [list(map(term, of_mode)) for of_mode in lattices.switching.switches[action]]
            return partial(self._expectation, by_mode, within.most)

        return under


class SwitchedLattices:
    """A discretisation with modes, made from one of the continuous axes."""

    def __init__(self, part: ContinuousPartition, switching: Switching, continuous: Discretisation) -> None:
        self.part, self.switching, self.continuous = part, switching, continuous
        self.name, self.is_proven, self.assumptions = continuous.name, continuous.is_proven, continuous.assumptions

    @cached_property
    def _shares(self) -> Floats:
        """The share of the cells in which each switch may be taken."""
        return np.array([np.mean(switch.weight.over(*self.part.closed_cells)[1] > 0) for *_, switch in self.switching])

    def _work(self, level: Level) -> float:
        """The nanoseconds of a step. The continuous level's work is for one function, and every step in all boxes."""
        by_step = max(level.work - level.table_work, 0) / self.switching.steps
        mixing = level.lattice.size * _WORK_PER_TERM
        by_switch = float(np.sum(self._shares * (by_step + mixing) + _WORK_PER_SWITCH))
        return self.part.modes.count * level.table_work + by_switch

    def level(self, number: int, fewest: int) -> Level | None:
        level = self.continuous.level(number, fewest)
        if level is None or level.lattice.boxes.size * self.part.modes.count > limits.MAX_CELLS:
            return None
        lattices = _ModeLattices(self.part, self.switching, level.lattice)
        if not fits_in_memory(lattices.whole, 1, 1):
            return None
        pilot, pair = level.pilot, level.with_and_without_margins
        return replace(
            level,
            lattice=lattices.whole,
            work=self._work(level),
            prepare=lambda: _SwitchedOperator(lattices, level.prepare(), lattices.bounds),
            pilot=pilot and (lambda: _SwitchedOperator(lattices, pilot(), lattices.bounds)),
            with_and_without_margins=pair and partial(_with_and_without_margins, lattices, pair),
        )

    def resampling(self, by_cell: bool) -> Resampling | None:
        """The bootstrap in all modes. The weights have margins of their own, which only `contaminated` takes."""
        if (continuous := self.continuous.resampling(by_cell)) is None:
            return None
        lattices = _ModeLattices(self.part, self.switching, continuous.lattice)
        return replace(
            continuous,
            lattice=lattices.whole,
            replicate=lambda number: _SwitchedOperator(lattices, continuous.replicate(number), lattices.estimates),
            alternative_fits=lambda: [
                _SwitchedOperator(lattices, fit, lattices.estimates) for fit in continuous.alternative_fits()
            ],
            contaminated=lambda: _SwitchedOperator(lattices, continuous.contaminated(), lattices.bounds),
        )


def _with_and_without_margins(
    lattices: _ModeLattices, pair: Callable[[], tuple[Operator, Operator]]
) -> tuple[Operator, Operator]:
    first, second = pair()
    return _SwitchedOperator(lattices, first, lattices.bounds), _SwitchedOperator(lattices, second, lattices.estimates)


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
    def error(self) -> float:
        return self.operator.error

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

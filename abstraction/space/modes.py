"""What a system has finitely many of: actions from the levels of its inputs, modes, and switches between those."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from abstraction.runtime.arrays import Bounds, Floats, Ints, cartesian_product
from abstraction.space.grid import DiscreteAxis, Grid, grid_of


@dataclass(frozen=True, eq=False)
class Inputs:
    """Named inputs, each with some `levels`. The actions are all their combinations, in NumPy's C order."""

    names: tuple[str, ...]
    levels: Sequence[Floats]

    @cached_property
    def values(self) -> Floats:
        """The inputs of each action, shape (actions, inputs)."""
        return cartesian_product(self.levels)

    @cached_property
    def actions(self) -> tuple[str, ...]:
        return tuple(
            ", ".join(f"{name}={value:.12g}" for name, value in zip(self.names, row, strict=True))
            for row in self.values
        )

    @cached_property
    def _numbers(self) -> dict[str | None, int]:
        return {action: number for number, action in enumerate(self.actions)}

    def of(self, action: str | None) -> Floats:
        return self.values[self._numbers[action]]

    def actions_at(self, values: Floats) -> Ints:
        """The action of each row of input values, to the digits that a log may keep, or -1 if it has none."""
        places, is_level = [], np.ones(len(values), dtype=bool)
        for levels, column in zip(self.levels, values.T, strict=True):
            order = np.argsort(levels)
            places.append(order[np.searchsorted((levels[order][:-1] + levels[order][1:]) / 2, column)])
            is_level &= np.abs(levels[places[-1]] - column) <= 1e-4 * (np.ptp(levels) or np.abs(levels[0]))
        return np.where(is_level, np.ravel_multi_index(tuple(places), [len(levels) for levels in self.levels]), -1)


@dataclass(frozen=True, eq=False)
class Modes:
    """The combinations of the values of the `discrete` axes, numbered in C order. With no such axis there is one."""

    axes: tuple[str, ...]
    discrete: Mapping[int, DiscreteAxis]

    @property
    def count(self) -> int:
        return math.prod(len(axis.values) for axis in self.discrete.values())

    @cached_property
    def continuous(self) -> list[int]:
        return [at for at in range(len(self.axes)) if at not in self.discrete]

    @property
    def continuous_axes(self) -> tuple[str, ...]:
        return tuple(self.axes[at] for at in self.continuous)

    @cached_property
    def values(self) -> Floats:
        """The discrete values of each mode, shape (modes, discrete axes)."""
        values = [np.array(axis.values) for axis in self.discrete.values()]
        return cartesian_product(values) if self.discrete else np.empty((1, 0))

    def named(self, mode: int) -> dict[str, float]:
        return {self.axes[at]: float(value) for at, value in zip(self.discrete, self.values[mode], strict=True)}

    def label(self, mode: int) -> str:
        pairs = zip(self.discrete.items(), self.values[mode], strict=True)
        return ", ".join(f"{self.axes[at]} = {axis.labels[axis.positions(value)]}" for (at, axis), value in pairs)

    def of(self, states: Floats) -> Ints:
        """The mode of each state."""
        modes = np.zeros(len(states), dtype=np.int64)
        for at, axis in self.discrete.items():
            modes = modes * len(axis.values) + axis.positions(states[:, at])
        return modes

    def states(self, points: Floats, modes: Ints | int) -> Floats:
        """The states that have those modes, and those points along the continuous axes."""
        states = np.empty((len(points), len(self.axes)))
        states[:, self.continuous], states[:, list(self.discrete)] = points, self.values[modes]
        return states

    def part_of(self, grid: Grid) -> Grid:
        """The grid along the continuous axes alone."""
        return Grid({grid.axes[at]: grid.edges[at] for at in self.continuous})

    def whole(self, part: Grid) -> Grid:
        """The grid over all axes that has that continuous `part` in each mode."""
        edges = dict(zip(part.axes, part.edges, strict=True))
        return grid_of({name: edges.get(name, ()) for name in self.axes}, self.discrete)

    def cells(self, whole: Grid) -> Ints:
        """The cells of a grid over all axes, shape (modes, cells of its continuous part)."""
        cells = np.arange(whole.size).reshape(whole.shape)
        return np.ascontiguousarray(cells.transpose([*self.discrete, *self.continuous]).reshape(self.count, -1))


class Weight(ABC):
    """A probability that depends on the continuous axes."""

    @abstractmethod
    def __call__(self, points: Floats) -> Floats:
        """The probability at each point, or an estimate of it."""

    @abstractmethod
    def over(self, lows: Floats, highs: Floats) -> Bounds:
        """The least and the most that it may be in each closed box."""

    @abstractmethod
    def jumps(self, axis: int) -> Floats:
        """The places along an axis at which it jumps, each the first double of its side."""


class Switch(NamedTuple):
    """A transition with the probability `weight`: to the mode `target`, while the continuous axes take that `step`.

    A step of None may lead anywhere. So may what the greatest weights of a state leave of 1.
    """

    weight: Weight
    target: int
    step: int | None


@dataclass(frozen=True, eq=False)
class Switching:
    """The `switches` of each action and each mode. Together they use that many continuous `steps`."""

    modes: Modes
    switches: Sequence[Sequence[Sequence[Switch]]]
    steps: int

    @property
    def step_names(self) -> tuple[str, ...]:
        """The names of the continuous steps, which are the actions of the continuous axes alone."""
        return tuple(map(str, range(self.steps)))

    def __iter__(self) -> Iterator[tuple[int, int, Switch]]:
        """Each switch with its action and mode."""
        for action, by_mode in enumerate(self.switches):
            yield from ((action, mode, switch) for mode, of_mode in enumerate(by_mode) for switch in of_mode)

    def jumps(self, axis: int) -> Floats:
        return np.unique(np.concatenate([np.empty(0), *(switch.weight.jumps(axis) for *_, switch in self)]))

    def drawn(self, action: int, mode: int, points: Floats, rng: np.random.Generator) -> Ints:
        """The position of the switch that each point takes."""
        totals = np.cumsum([switch.weight(points) for switch in self.switches[action][mode]], axis=0)
        return (totals[:-1] <= rng.random(len(points)) * totals[-1]).sum(axis=0)

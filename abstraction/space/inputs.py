"""Continuous inputs, and the actions that their levels make."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from abstraction.runtime.arrays import Floats, Ints, lattice


@dataclass(frozen=True, eq=False)
class Inputs:
    """Named inputs, each with some `levels`. The actions are all their combinations, in NumPy's C order."""

    names: tuple[str, ...]
    levels: Sequence[Floats]

    @cached_property
    def values(self) -> Floats:
        """The inputs of each action, shape (actions, inputs)."""
        return lattice(self.levels)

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

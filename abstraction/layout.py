"""All of a model but its transitions."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from abstraction.borders import Borders
from abstraction.expressions.shapes import Shape
from abstraction.grid import Grid
from abstraction.imdp import OUTSIDE
from abstraction.inputs import Inputs
from abstraction.regions import Regions, contains, cover
from abstraction.runtime.arrays import Floats, Mask


@dataclass(frozen=True)
class Layout:
    """`regions` has the boxes of each within the domain. A curved one has none, and is among the `shapes`."""

    grid: Grid
    regions: Regions
    borders: Borders
    actions: tuple[str | None, ...]
    outside_unknown: bool = False
    properties: tuple[str, ...] = ()
    inputs: Inputs | None = None
    shapes: Mapping[str, Shape] = field(default_factory=dict)

    @cached_property
    def outlines(self) -> Regions:
        """The regions as results have them."""
        return {**self.regions, **{name: shape.outline() for name, shape in self.shapes.items()}}

    def holds(self, name: str, points: Floats) -> Mask:
        """For points of the domain."""
        return (
            self.shapes[name].contains(points)
            if name in self.shapes
            else contains(self.grid, self.regions[name], points)
        )

    @property
    def known_states(self) -> int:
        """The cells and the exits. Only `unknown` may come after them."""
        return self.grid.size + self.borders.exits

    def labels_on(self, grid: Grid, states: int) -> tuple[dict[str, Mask], dict[str, Mask]]:
        """Where each name holds wholly, and where in part: on that grid, the exits, and any later state."""
        exits = np.ones(self.borders.exits, dtype=bool)

        def padded(on_cells: Mask, on_exits: Mask) -> Mask:
            return np.pad(np.append(on_cells, on_exits), (0, states - grid.size - len(on_exits)))

        covered = {name: cover(grid, boxes) for name, boxes in self.regions.items()}
        covered |= {name: shape.cover(grid) for name, shape in self.shapes.items()}
        labels = {name: padded(wholly, self.borders.labels[name]) for name, (wholly, _) in covered.items()}
        cut = {name: padded(partly, self.borders.cut[name]) for name, (_, partly) in covered.items()}
        cut = {name: mask for name, mask in cut.items() if mask.any()}
        return labels | {OUTSIDE: padded(np.zeros(grid.size, dtype=bool), exits)}, cut

    @property
    def action_names(self) -> tuple[str, ...]:
        """As a model has them: with "" for the choice that has no action."""
        return tuple(dict.fromkeys([*(action or "" for action in self.actions), ""]))

"""One action of a fitted plant: where it takes the boxes of a lattice."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from abstraction.estimation.regression import sides_of
from abstraction.lattice.boxes import Lattice
from abstraction.methods.npe.unsmoothed.plant import Plant
from abstraction.planes.step import Image
from abstraction.runtime.arrays import Floats


def _bends(on: Lattice, corners: Floats) -> Floats:
    """How far the mean may stray within each box, by how its slope changes at the corners. That covers a jump too."""
    axes = len(on.degrees)
    table, bends = corners.reshape(*np.add(on.boxes.shape, 1), axes), np.zeros((len(corners), axes))
    for axis, edges in enumerate(on.boxes.edges):
        along, widths = np.moveaxis(table, axis, -1), np.diff(edges)
        changes = np.abs(np.diff(np.diff(along) / widths)) * np.minimum(widths[:-1], widths[1:])
        changes = np.pad(changes, [(0, 0)] * axes + [(1, 1)])
        bends += np.moveaxis(changes, -1, axis).reshape(-1, axes)
    return np.max([bends[corner] for corner in on.corners_of.T], axis=0)


@dataclass(frozen=True)
class Steering:
    """`inputs(states)` are those that the action takes, or the controller."""

    plant: Plant
    inputs: Callable[[Floats], Floats]

    def arguments(self, states: Floats) -> Floats:
        return np.hstack([states, self.inputs(states)])

    def _doubts(self, on: Lattice, at_corners: Floats) -> Floats:
        """In a box that a knot may cross: how far the mean of either side is from the fitted one."""
        doubts, mean = np.zeros(on.boxes.lows.shape), self.plant.mean
        if any(knot.high > knot.low for knot in mean.knots):
            lows, highs = (
                extreme([at_corners[corner] for corner in on.corners_of.T], axis=0) for extreme in (np.min, np.max)
            )
            crossed, sides = sides_of(mean, lows, highs, (lows + highs)[:, None] / 2)
            doubts[crossed] = np.ptp(sides, axis=0)[:, 0]
        return doubts

    def image(self, on: Lattice) -> Image:
        at_corners = self.arguments(on.corner_points())
        corners = self.plant.means(at_corners)
        slack = _bends(on, corners) + self._doubts(on, at_corners) + self.plant.slack(self.arguments(on.boxes.centres))
        slack[:, list(self.plant.copies)] = 0
        return Image(corners, slack, np.zeros(len(on.degrees)))

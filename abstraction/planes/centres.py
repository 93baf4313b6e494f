"""A quick step that bounds nothing, with one value for each box. Resamples are compared by it."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from abstraction.borders import Borders
from abstraction.estimation.binning import apply_along_axes
from abstraction.lattice.boxes import Lattice
from abstraction.lattice.landing import Landing
from abstraction.lattice.motion import Expectation
from abstraction.lattice.smoothing import Table
from abstraction.planes.step import Blend, laws_in, noise_range
from abstraction.planes.table import Nodes, Smoothing
from abstraction.runtime.arrays import Floats, Ints


def _averaging(edges: Floats, nodes: Floats, step: float) -> Floats:
    """The share of each interval in the stretch around each node."""
    return np.diff(((edges - nodes[:, None]) / step).clip(-0.5, 0.5), axis=1)


class CentreStep:
    """For each action: the `means` at the centres of the boxes, and the `blends` of noise that are added to them."""

    allowance = 0.0

    def __init__(self, on: Lattice, borders: Borders, means: Sequence[Floats], blends: Sequence[Blend]) -> None:
        laws = laws_in(blends)
        noise = noise_range(laws)
        folded = [borders.edges.wrapped(own).clip(*borders.window(noise).T) for own in means]
        hull = np.array([np.min(folded, axis=(0, 1)), np.max(folded, axis=(0, 1))])
        bins = Nodes.serving(on.boxes, borders, hull, noise, turns=1).bins
        self._bins = bins = replace(bins, origin=bins.origin + bins.step / 2)
        self._landing = Landing(
            on, borders.unrolled(on.boxes, bins.origin - bins.step, bins.origin + bins.step * bins.shape)
        )
        edges = self._landing.lattice.boxes.edges
        self._averages = [_averaging(along, bins.nodes(axis), bins.step[axis]) for axis, along in enumerate(edges)]
        self._means, self._blends = [np.ascontiguousarray(own[:, None]) for own in folded], blends
        self._smoothings = {law: Smoothing(bins, law, as_bound=False) for law in laws}

    def _expectation(self, action: int, tables: Sequence[Table], outside: float, boxes: Ints) -> Floats:
        total = np.full((len(boxes), 1), outside)
        for table, (_, weights) in zip(tables, self._blends[action], strict=True):
            readings = np.zeros_like(total)
            table.add_readings(self._means[action], boxes, 1.0, readings)
            total += readings * (weights[boxes, None] if isinstance(weights, np.ndarray) else weights)
        return total

    def __call__(self, function: Floats, beyond: Floats, top: float) -> Callable[[int], Expectation]:
        landed = self._landing.function(function, beyond).reshape(self._landing.lattice.boxes.shape)
        table = apply_along_axes(landed, self._averages)
        smoothed = {law: Table(self._bins, smoothing(table)) for law, smoothing in self._smoothings.items()}
        return lambda action: partial(
            self._expectation, action, [smoothed[law] for law, _ in self._blends[action]], beyond[0]
        )

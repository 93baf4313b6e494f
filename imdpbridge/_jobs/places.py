"""The study's regions, and the atoms of its properties, as they lie on the system's domain."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from abstraction.borders import Borders
from abstraction.expressions.shapes import Shape
from abstraction.regions import Regions
from abstraction.runtime.arrays import Floats
from abstraction.runtime.progress import warn
from abstraction.sources.system import System
from imdpbridge._study.spec import Spec

_TELLING_TIE = 0.005


class Places(NamedTuple):
    """As a `Layout` has them."""

    regions: Regions
    shapes: Mapping[str, Shape]
    borders: Borders


def _warn_of_ties(name: str, boxes: Floats, system: System) -> None:
    for axis, ties in system.ties.items():
        for edge in set(boxes[:, axis, 1].tolist()) - {*boxes[:, axis, 0].tolist(), system.domain[axis, 1]}:
            if ties.get(edge, 0) >= _TELLING_TIE:
                along = system.axes[axis]
                warn(
                    f"{ties[edge]:.1%} of the next values of {along} are exactly {edge:g}. A box leaves out its upper "
                    f'edge, so they are not in {name!r}. To count them, write the region as in "{along} <= {edge:g}".'
                )


def places_of(spec: Spec, system: System) -> Places:
    stated, shapes = dict(spec.regions), {}
    for name, boxes in spec.regions.items():
        _warn_of_ties(name, boxes, system)
    for name, condition in spec.conditions.items():
        shape = Shape(condition, system.axes, system.domain)
        if (found := shape.as_boxes(system.is_hit)) is None:
            shapes[name], found = shape, np.empty((0, len(system.axes), 2))
        # A condition is about the angle as it lies in its range, so it does not go on round the turn.
        stated[name] = np.where(system.edges.periods[:, None] > 0, found.clip(*system.domain.T[..., None]), found)
    stated = {name: system.edges.boxes_within(stated[name]) for name in dict.fromkeys([*spec.table.regions, *stated])}
    borders = Borders.of(system.edges, stated, shapes)
    regions = {name: boxes.clip(*system.domain.T[..., None]) for name, boxes in stated.items()}
    for name, boxes in regions.items():
        drawn = shapes[name].outline() if name in shapes else boxes
        if not np.ptp(drawn, axis=2).all(axis=1).any() and not borders.labels[name].any():
            warn(f"The region {name!r} covers no part of the domain{', or next to none' * (name in shapes)}.")
    return Places(regions, shapes, borders)

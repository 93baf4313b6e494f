"""The study's regions, and the atoms of its properties, as they lie on the system's domain."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from abstraction.borders import Borders
from abstraction.expressions.shapes import Shape
from abstraction.grid import Grid, snapped, with_edges
from abstraction.regions import Region
from abstraction.runtime.arrays import Floats
from abstraction.runtime.progress import warn
from abstraction.sources.system import System
from imdpbridge._study.spec import Spec

# A smaller share of the steps on a box's upper edge moves no answer by much.
_TELLING_TIE = 0.005


def _warn_of_ties(name: str, boxes: Floats, system: System) -> None:
    for axis, ties in system.ties.items():
        for edge in set(boxes[:, axis, 1].tolist()) - {*boxes[:, axis, 0].tolist(), system.domain[axis, 1]}:
            if ties.get(edge, 0) >= _TELLING_TIE:
                along = system.axes[axis]
                warn(
                    f"{ties[edge]:.1%} of the next values of {along} are exactly {edge:g}. A box leaves out its upper "
                    f'edge, so they are not in {name!r}. To count them, write the region as in "{along} <= {edge:g}".'
                )


def _unlimited(spec: Spec, name: str, system: System) -> Floats:
    """A region's boxes, without end along the axes that they leave out. The study does not say where they stop."""
    is_left_out = [[axis not in box for axis in system.axes] for box in spec.table.regions[name]]
    is_free = np.reshape(is_left_out, (-1, len(system.axes), 1)).astype(bool) & system.edges.is_open
    return np.where(is_free, [-np.inf, np.inf], spec.regions[name])


def places_of(spec: Spec, system: System) -> tuple[dict[str, Region], Borders]:
    found: dict[str, Region] = {}
    for name, boxes in spec.regions.items():
        _warn_of_ties(name, boxes, system)
        stated, unlimited = system.edges.region(boxes), _unlimited(spec, name, system)
        is_doubtful = spec.table.outside == "unknown" and not np.array_equal(unlimited, boxes)
        found[name] = replace(stated, doubtful=system.edges.region(unlimited).boxes) if is_doubtful else stated
    found |= {name: Shape(condition, system.axes, system.edges) for name, condition in spec.conditions.items()}
    regions = {name: found[name] for name in (*spec.table.regions, *found)}
    borders = Borders.of(system.edges, regions)
    for name, region in regions.items():
        is_curved = region.boxes is None
        is_within = len(region.outline()) if is_curved else np.any(region.cover(list(system.edges.inside)))
        if not is_within and not borders.labels[name].any():
            warn(f"The region {name!r} covers no part of the domain{', or next to none' * is_curved}.")
    return regions, borders


def fitted_to(grid: Grid, spec: Spec, regions: Mapping[str, Region]) -> Grid:
    """Where round-off keeps a cell's edge from a region's, the cell's gives way, unless the study states it."""
    assert spec.table.grid is not None
    boxes = np.concatenate([grid.domain[None], *(one.boxes for one in regions.values() if one.boxes is not None)])
    stated = spec.table.grid.edges or {}
    along = enumerate(zip(grid.axes, grid.edges, strict=True))
    return with_edges(
        grid, [own if name in stated else snapped(own, boxes[:, at].ravel()) for at, (name, own) in along]
    )

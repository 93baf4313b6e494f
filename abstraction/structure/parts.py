"""A method's request for a part of the system."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from abstraction.borders import Borders
from abstraction.grid import Grid
from abstraction.layout import Layout
from abstraction.methods.request import Request
from abstraction.regions import Region
from abstraction.runtime.arrays import Floats
from abstraction.structure.dependence import Dependence
from abstraction.structure.part_system import PartSystem
from abstraction.structure.stated import Part


def part_of(request: Request, dependence: Dependence, group: Sequence[int], followed: Sequence[int] = ()) -> PartSystem:
    """With the first action for each effect that actions have on the group."""
    part = Part(list(group), dependence.scope_of(group), request.system.domain.mean(axis=1))
    return PartSystem.of(
        request.system, part, np.unique(dependence.effects_on(group), return_index=True)[1].tolist(), followed
    )


def request_for(request: Request, system: PartSystem, regions: Mapping[str, Region]) -> Request:
    """The `regions` are over the axes of that part."""
    grid, part = request.layout.grid, system.part

    def mean_bounds(action: int) -> tuple[Floats | None, Floats | None]:
        slope, curvature = request.mean_bounds(system.origins[action])
        return None if slope is None else part.square(slope, 1), None if curvature is None else part.square(
            curvature, 0
        )

    layout = Layout(
        grid=Grid({grid.axes[at]: grid.edges[at] for at in part.scope}),
        regions=regions,
        borders=Borders.of(system.edges, regions),
        actions=system.actions,
        outside_unknown=request.layout.outside_unknown,
    )
    return replace(request, layout=layout, system=system, mean_bounds=mean_bounds)

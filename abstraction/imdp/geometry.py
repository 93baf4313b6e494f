"""A grid, its regions and its inputs as JSON, the same in every stored format."""

import math
from collections.abc import Collection

import numpy as np

from abstraction.runtime.errors import InputError
from abstraction.runtime.files import JsonObject
from abstraction.space.grid import DiscreteAxis, Grid, discrete_axes, grid_of
from abstraction.space.modes import Inputs
from abstraction.space.regions import Regions


def version_for(grid: Grid | None, states: int, inputs: Inputs | None) -> int:
    """The oldest version of a stored format that can hold these."""
    return 1 if inputs is None and (grid is None or states <= grid.size + 2) else 2


def has_modes(grid: Grid | None) -> bool:
    return bool(grid and discrete_axes(grid))


def describe_inputs(inputs: Inputs | None) -> JsonObject:
    if inputs is None:
        return {}
    return {"inputs": {name: levels.tolist() for name, levels in zip(inputs.names, inputs.levels, strict=True)}}


def parse_inputs(content: JsonObject, actions: Collection[str]) -> Inputs | None:
    if "inputs" not in content:
        return None
    levels = [np.array(values, dtype=np.float64).reshape(-1) for values in content["inputs"].values()]
    inputs = Inputs(tuple(content["inputs"]), levels)
    if math.prod(map(len, levels)) > len(actions) or set(inputs.actions) != set(actions) - {""}:
        raise InputError("its inputs do not fit its actions.")
    return inputs


def _described_axes(grid: Grid) -> list[JsonObject]:
    axes: list[JsonObject] = [
        {"name": name, "edges": e.tolist()} for name, e in zip(grid.axes, grid.edges, strict=True)
    ]
    for at, axis in discrete_axes(grid).items():
        axes[at]["values"] = list(axis.names or axis.values)
    return axes


def describe_geometry(grid: Grid | None, regions: Regions) -> JsonObject:
    return {
        "axes": grid and _described_axes(grid),
        "regions": {name: boxes.tolist() for name, boxes in regions.items()},
    }


def parse_geometry(content: JsonObject) -> tuple[Grid | None, Regions]:
    if content["axes"] is None:
        return None, {}
    discrete = {at: DiscreteAxis.of(axis["values"]) for at, axis in enumerate(content["axes"]) if "values" in axis}
    grid = grid_of({str(axis["name"]): axis["edges"] for axis in content["axes"]}, discrete)
    regions = content["regions"].items()
    return grid, {name: np.array(boxes, np.float64).reshape(-1, len(grid.axes), 2) for name, boxes in regions}

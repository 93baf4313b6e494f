"""A lookup table as dtControl's CSV, with the configuration file that names its columns."""

import json
from collections.abc import Iterator

import numpy as np

from abstraction.imdp.controllers.lookup import LookupTable
from abstraction.runtime.arrays import Floats, cartesian_product
from abstraction.runtime.files import JsonObject
from abstraction.space.grid import discrete_axes

# Of the largest edge. dtControl cannot put a threshold between numbers that only round-off keeps apart.
_ROUND_OFF = 1e-12


def _coordinates(edges: Floats) -> Floats:
    """Points in each interval, such that each inner edge is half way between two. That is where a tree splits.

    They are the centres, and beside a narrower interval the mirror image of its centre.
    """
    blur = _ROUND_OFF * np.abs(edges).max()
    edges = edges[np.append(True, np.diff(edges) > blur)]
    widths = np.diff(edges)
    growth = np.diff(widths)
    mirrored = edges[1:-1] + np.sign(growth) * np.minimum(widths[:-1], widths[1:]) / 2
    return np.union1d(edges[:-1] + widths / 2, mirrored[np.abs(growth) > blur])


def _points(table: LookupTable) -> Floats:
    """Points in each part of the domain in which neither the cell nor the memory's letter changes."""
    grid, discrete = table.grid, discrete_axes(table.grid)
    boxes = (table.tracker and table.tracker.boxes) or grid
    return cartesian_product(
        [
            np.array(discrete[at].values) if at in discrete else _coordinates(np.union1d(*edges))
            for at, edges in enumerate(zip(grid.edges, boxes.edges, strict=True))
        ]
    )


def _state_columns(table: LookupTable) -> list[str]:
    return [*table.grid.axes, *(["memory"] if table.tracker else ["step"] if table.steps else [])]


def csv_lines(table: LookupTable) -> Iterator[str]:
    """The state, then the step or the memory; the action's number or its inputs, then the next memory."""
    points, tracker = _points(table), table.tracker
    states, cells = [",".join(map(repr, point)) for point in points.tolist()], table.grid.locate(points)
    # From integers in several action columns, dtControl writes C that does not compile.
    outputs = table.input_values or [[float(number) if tracker else number] for number in range(len(table.names))]
    actions = [",".join(map(repr, row)) for row in outputs]
    yield f"#NON-PERMISSIVE\n#BEGIN {len(_state_columns(table))} {len(outputs[0]) + bool(tracker)}\n"
    if tracker:
        places = (tracker.boxes or table.grid).locate(points)
        for memory in range(len(tracker.memory.table)):
            following = tracker.after(memory, places)
            chosen = table.actions[tracker.row(following), cells]
            for state, action, after in zip(states, chosen, following, strict=True):
                yield f"{state},{memory},{actions[action]},{after}.0\n"
    else:
        for step in range(table.steps or 1):
            column = f",{step}" if table.steps else ""
            for state, action in zip(states, table.actions[step, cells], strict=True):
                yield f"{state}{column},{actions[action]}\n"


def configuration_text(table: LookupTable) -> str:
    """The names of the columns and actions. dtControl shows those of actions only where all outputs are integers."""
    content: JsonObject = {"x_column_names": _state_columns(table), "action_names": table.names}
    if not (table.inputs or table.tracker):
        content |= {"y_column_types": {"categorical": [0]}, "y_category_names": {0: table.names}}
    return json.dumps(content, indent=1) + "\n"

"""What a study may not ask of a log with censored readings: how far beyond a sensor's limit the state goes."""

from collections.abc import Mapping, Sequence

import numpy as np

from abstraction.expressions.tree import Expression
from abstraction.imdp.model import OUTSIDE
from abstraction.runtime.arrays import Floats, next_above, next_below, spread_over
from abstraction.runtime.errors import InputError
from abstraction.space.regions import Boxes, Region, Regions
from abstraction.space.shapes import Shape
from abstraction.system.system import System
from checkers.logic.formula import Label, Property, walk

_SIDES = {"below": -1, "above": 1}
_MOST_STATES_TRIED = 200
# In widths of the domain: closely within it, and then ever further out. Only a curved region can slip between these.
_DISTANCES = np.append(np.linspace(0, 1, 257), 2.0 ** np.arange(1, 20))


def _open_ended(boxes: Floats, domain: Floats) -> Boxes:
    """The boxes, extended without end where they end with the domain, since they have no threshold there."""
    lows = np.where(boxes[..., 0] <= domain[:, 0], -np.inf, boxes[..., 0])
    highs = np.where(boxes[..., 1] >= domain[:, 1], np.inf, boxes[..., 1])
    return Boxes(np.stack([lows, highs], axis=-1), domain)


def _changes_beyond(region: Region, states: Floats, system: System, axis: int, limit: float, side: int) -> bool:
    """Whether it matters to the region how far beyond the limit one of these states lies."""
    width = np.ptp(system.domain[axis])
    edges = np.append(limit, [] if region.boxes is None else region.boxes[:, axis])
    places = np.concatenate([limit + side * width * _DISTANCES, edges, next_below(edges), next_above(edges)])
    places = np.unique(places[(side * places >= side * limit) & (np.abs(places - limit) <= width * _DISTANCES[-1])])
    points = np.repeat(states, len(places), axis=0)
    points[:, axis] = np.tile(places, len(states))
    held = region.contains(system.edges.applied(points)).reshape(len(states), -1)
    return bool((held != held[:, :1]).any())


def check_thresholds(
    system: System, regions: Regions, conditions: Mapping[str, Expression], properties: Sequence[Property]
) -> None:
    """Refuse a region that tells a sensor's limit, where censored readings stand, from anything beyond it."""
    if (log := system.sampled_log) is None or "censored" not in log.reading:
        return
    shapes = {name: Shape(condition, system.axes, system.edges) for name, condition in conditions.items()}
    stated = {name: _open_ended(boxes, system.domain) for name, boxes in regions.items()}
    asks_of_leaving = any(Label(OUTSIDE) in walk(one.formula) for one in properties)
    states = log.following[spread_over(len(log.following), _MOST_STATES_TRIED)]
    for axis, name in enumerate(system.axes):
        source, (low, high) = axis, system.domain[axis]
        while source in system.copies:
            source = system.copies[source]
        for word, censoring in log.reading["censored"].get(system.axes[source], {}).items():
            limit, side = censoring["limit"], _SIDES[word]
            tested: dict[str, Region] = {key: shape for key, shape in shapes.items() if shape.is_named[axis]}
            tested |= stated
            unclear = [key for key, one in tested.items() if _changes_beyond(one, states, system, axis, limit, side)]
            if asks_of_leaving and low <= limit <= high and system.edges.is_open[axis, int(side > 0)]:
                unclear.append(OUTSIDE)
            if unclear:
                raise InputError(
                    f"{unclear[0]!r} depends on how far {name} goes {word} {limit:g}, and the log cannot tell: its "
                    f"readings are censored there. Ask about a threshold within the sensor's range, or about "
                    f"{name} {'<=' if side < 0 else '>='} {limit!r}."
                )

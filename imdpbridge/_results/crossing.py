"""Bounds whose lower end is above the upper. They are never swapped or clipped, and never carry a guarantee."""

from dataclasses import replace

import numpy as np

from abstraction.imdp.guarantee import ESTIMATE, SOUND
from abstraction.runtime.arrays import Bounds, Floats, require_ordered
from abstraction.runtime.progress import warn
from imdpbridge._records import ResultRecord, enclosure_of


def _ends(result: ResultRecord) -> Bounds:
    """The lower and the upper bounds of its cells, its boxes and its starts."""
    boxes, starts = enclosure_of(result), result.starts.values()
    return (
        np.concatenate([result.lower, boxes.least, [start["lower"] for start in starts]]),
        np.concatenate([result.upper, boxes.most, [start["upper"] for start in starts]]),
    )


def no_surer_than_its_ends(result: ResultRecord) -> ResultRecord:
    """The same, but with a warning and no guarantee if its ends cross."""
    lower, upper = _ends(result)
    if not (lower > upper).any():
        return result
    warn(f"{result.property}: a lower bound is above its upper bound, so the result has no guarantee.")
    return replace(result, guarantee=ESTIMATE)


def checked_ends(result: ResultRecord) -> ResultRecord:
    """A new result, with no guarantee if chance has crossed its ends. If they are proven, crossing is a fault."""
    if result.guarantee == SOUND:  # Any other rests on samples, and chance can cross its bounds.
        require_ordered(*_ends(result), result.property)
    return no_surer_than_its_ends(result)


def checked_at(result: ResultRecord, points: Floats) -> Bounds:
    """The bounds at points of the domain, checked in the same way."""
    lower, upper = enclosure_of(result).at(points)
    if result.guarantee == SOUND:
        require_ordered(lower, upper, result.property)
    for point in points[lower > upper][:1]:
        warn(f"At {point.tolist()} the lower bound is above the upper, so the result has no guarantee.")
    return lower, upper

"""Regions, starts and runs in a figure."""

from typing import Any

import numpy as np
from matplotlib import patheffects
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from scipy import ndimage

from abstraction.regions import in_boxes
from abstraction.runtime.arrays import Floats
from imdpbridge._views.text import literal

_MOST_NAMES = 6  # A region in more pieces would cover the map with its name.


def outline_of(boxes: Floats) -> tuple[Floats, Floats]:
    """For boxes in a plane: the segments around their union, shape (segments, 2, 2), and a point in each piece."""
    across, up = (np.unique(boxes[:, axis]) for axis in (0, 1))
    held = in_boxes([(edges[:-1] + edges[1:]) / 2 for edges in (across, up)], boxes)
    i, j = np.nonzero(np.diff(held, axis=0, prepend=False, append=False))
    upright = np.array([[across[i], up[j]], [across[i], up[j + 1]]])
    i, j = np.nonzero(np.diff(held, axis=1, prepend=False, append=False))
    level = np.array([[across[i], up[j]], [across[i + 1], up[j]]])
    pieces, count = ndimage.label(held)
    places = []
    for i, j in (np.nonzero(pieces == piece) for piece in range(1, min(count, _MOST_NAMES) + 1)):
        centres = np.column_stack([across[i] + across[i + 1], up[j] + up[j + 1]]) / 2
        distances = np.linalg.norm((centres - centres.mean(axis=0)) / [np.ptp(across), np.ptp(up)], axis=1)
        places.append(centres[np.argmin(distances)])
    return np.concatenate([upright, level], axis=2).transpose(2, 0, 1), np.array(places)


def draw_region(axes: Axes, name: str, boxes: Floats) -> None:
    """`boxes` are over the figure's own one or two axes. Over one, a region is as tall as the figure."""
    if not len(boxes):
        return
    frame, halo = axes.transData, [patheffects.withStroke(linewidth=2.5, foreground="white")]
    if boxes.shape[1] == 1:
        frame, boxes = axes.get_xaxis_transform(), np.concatenate([boxes, np.tile([0, 1], (len(boxes), 1, 1))], axis=1)
    segments, places = outline_of(boxes)
    for colour, width in (("white", 2.5), ("black", 1)):
        lines = LineCollection(list(segments), colors=colour, linewidths=width, transform=frame, capstyle="projecting")
        axes.add_collection(lines, autolim=False)
    for across, up in places:
        axes.text(across, up, literal(name), transform=frame, ha="center", va="center", fontsize=8, path_effects=halo)


def draw_start(axes: Axes, name: str, box: Floats) -> None:
    """A dot at its middle, within a dashed outline if it is a box. Over one axis it lies at the bottom."""
    frame, halo = axes.transData, [patheffects.withStroke(linewidth=2.5, foreground="white")]
    if len(box) == 1:
        frame, box = axes.get_xaxis_transform(), np.array([box[0], [0.03, 0.03]])
    shared: dict[str, Any] = {"transform": frame, "color": "black", "scalex": False, "scaley": False}
    if np.ptp(box, axis=1).any():
        axes.plot(box[0, [0, 1, 1, 0, 0]], box[1, [0, 0, 1, 1, 0]], "--", linewidth=1, path_effects=halo, **shared)
    middle = tuple(box.mean(axis=1))
    axes.plot(*middle, "o", markersize=5, markerfacecolor="white", clip_on=False, zorder=4, **shared)
    axes.annotate(
        literal(name), middle, (0, 5), frame, "offset points", ha="center", fontsize=8, path_effects=halo, zorder=4
    )


def draw_run(axes: Axes, points: Floats, extent: Floats) -> None:
    """A jump over half the `extent` of an axis is left out, since that axis may wrap around."""
    jumps = np.flatnonzero((np.abs(np.diff(points, axis=0)) > extent / 2).any(axis=1)) + 1
    halo = [patheffects.withStroke(linewidth=2, foreground="white")]
    line = np.insert(points, jumps, np.nan, axis=0).T
    axes.plot(*line, ".-", color="black", linewidth=0.7, markersize=2.5, path_effects=halo, scalex=False, scaley=False)

"""Drawing one panel: values or categories on a grid, or on a slice of it."""

import io
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any

import numpy as np
from matplotlib import colormaps, patheffects
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import Colormap, ListedColormap, Normalize, make_norm_from_scale
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.scale import LogitScale
from matplotlib.ticker import MaxNLocator
from matplotlib.typing import ColorType
from numpy.typing import NDArray
from scipy import ndimage

from abstraction.runtime.arrays import Column, Floats, Mask, cartesian_product, spread_over
from abstraction.runtime.errors import InputError, suggest
from abstraction.space.grid import Grid, discrete_axes
from abstraction.space.regions import Regions, _in_boxes
from imdpbridge._records import BoundsRecord
from imdpbridge._views.summaries import span_in_words
from imdpbridge._views.text import literal

Panels = NDArray[Any]  # Of Axes, which NumPy's types cannot say.

# Okabe and Ito's palette, which colour-blind readers can tell apart. Its black is left to lines.
PALETTE = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#F0E442", "#882255", "#999999")
SETTLED, TIED = "#E4E4E4", "#FFFFFF"
WIDTH_COLOURS = "magma"
_MOST_NAMES_OF_A_REGION = 6  # A region in more pieces would cover the map with its name.
_MOST_LEGEND_ENTRIES = 12  # Two rows of six. More names get a colour bar.
_MOST_TITLE_LINES = 3
_POINTS_A_SIDE, _POINTS_ON_A_LINE = 240, 800  # About the pixels of a panel.
_MOST_MODES = 12  # About a page. The others are reached by name.


class NotebookFigure(Figure):
    """A figure that shows in a notebook without pyplot."""

    def png(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=110)
        return buffer.getvalue()

    _repr_png_ = png


def new_figure(
    rows: int, columns: int, title: str, panel: tuple[float, float] = (3.3, 3.0)
) -> tuple[NotebookFigure, Panels]:
    width = panel[0] * columns + 1
    figure = NotebookFigure(figsize=(width, panel[1] * rows + 0.6), layout="constrained")
    figure.suptitle("\n".join(literal(line, int(11 * width)) for line in title.split("\n")), fontsize=11)
    return figure, figure.subplots(rows, columns, squeeze=False)


def _round_ticks() -> MaxNLocator:
    return MaxNLocator("auto", steps=[1, 2, 5, 10])


def reward_title(bounds: BoundsRecord) -> str | None:
    """The name of the reward, with how the property counts it if that is no plain sum. None for a probability."""
    path = re.match(r"[^[]*\[\s*(?:(S|LRA)|Cdiscount)\b", bounds.property)
    if not (bounds.reward and path):
        return bounds.reward
    return f"{bounds.reward} per step" if path[1] else f"discounted {bounds.reward}"


def quantity(reward: str | None) -> str:
    return "probability" if reward is None else f"expected {reward}"


_LogitScale = make_norm_from_scale(LogitScale, Normalize)
_RARE, _DECADES, _BELOW_ONE = 0.01, 100, np.nextafter(1, 0)


def _logarithmic(values: Floats) -> Normalize | None:
    """A scale that is logarithmic toward 0 and 1, if nearly all probabilities lie close to one and span decades."""
    between = values[(values > 0) & (values < 1)]
    if not len(between) or values.min() < 0 or values.max() > 1:
        return None
    distances = between if np.median(between) < 0.5 else 1 - between
    least, most = np.quantile(distances, [0.05, 0.9])
    if most > _RARE or most < _DECADES * least:
        return None
    return _LogitScale(vmin=between.min(), vmax=between.max())


def scale_for(*arrays: Floats, reward: str | None = None) -> Normalize:
    """A colour scale from 0 to the greatest finite value. A probability of 1 does not count, so small ones show."""
    values = np.concatenate([array[np.isfinite(array) & ((array != 1) | bool(reward))] for array in arrays])
    top = values.max(initial=0)
    if not reward and (scale := _logarithmic(values)):
        return scale
    if reward and np.ptp(ends := [values.min(initial=0), top]):
        return Normalize(*ends)
    return Normalize(min(values.min(initial=0), 0), top if 0 < top < 0.5 or top > 1 else 1.0)


def scale_for_widths(widths: Floats) -> Normalize:
    return Normalize(0, widths[np.isfinite(widths)].max(initial=0) or 1.0)


def add_colour_bar(
    figure: Figure, axes: Panels, scale: Normalize, label: str = "probability", has_infinite: bool = False
) -> None:
    mappable = ScalarMappable(scale, _colours(label))
    is_cut = has_infinite or (label == "probability" and (scale.vmax or 1) < 1)
    label += " (pale: infinite)" * has_infinite
    ticks = None if isinstance(scale, _LogitScale) else _round_ticks()
    figure.colorbar(
        mappable, ax=axes, label=literal(label), extend="max" if is_cut else "neither", shrink=0.9, ticks=ticks
    )


def _colours(name: str) -> Colormap:
    return colormaps[WIDTH_COLOURS if name == "width" else "viridis"].with_extremes(over="#FFFBD6", bad="white")


def category_colours(names: Sequence[str]) -> dict[str, ColorType]:
    if len(names) <= len(PALETTE):
        return dict(zip(names, PALETTE, strict=False))
    return dict(zip(names, colormaps["cividis"](np.linspace(0, 1, len(names))), strict=True))


def add_legend(figure: Figure, axes: Panels, colours: Mapping[str, ColorType]) -> None:
    names = list(colours)
    if len(names) <= _MOST_LEGEND_ENTRIES:
        handles = [Patch(facecolor=colour, edgecolor="grey") for colour in colours.values()]
        labels = [literal(name or "(none)") for name in names]
        inches = 0.7 + 0.09 * max(map(len, labels))  # About, for a patch and its label.
        columns = min(len(names), 6, max(int(figure.get_figwidth() / inches), 1))
        figure.legend(handles, labels, loc="outside lower center", ncols=columns, frameon=False)
        return
    ticks = spread_over(len(names), _MOST_LEGEND_ENTRIES)
    mappable = ScalarMappable(Normalize(-0.5, len(names) - 0.5), ListedColormap(list(colours.values())))
    figure.colorbar(mappable, ax=axes).set_ticks(ticks.tolist(), labels=[literal(names[tick]) for tick in ticks])


def _outline_of(boxes: Floats) -> tuple[Floats, Floats]:
    """The segments around the union of boxes in a plane, shape (segments, 2, 2), and a point in each piece."""
    across, up = (np.unique(boxes[:, axis]) for axis in (0, 1))
    held = _in_boxes([(edges[:-1] + edges[1:]) / 2 for edges in (across, up)], boxes)
    i, j = np.nonzero(np.diff(held, axis=0, prepend=False, append=False))
    upright = np.array([[across[i], up[j]], [across[i], up[j + 1]]])
    i, j = np.nonzero(np.diff(held, axis=1, prepend=False, append=False))
    level = np.array([[across[i], up[j]], [across[i + 1], up[j]]])
    pieces, count = ndimage.label(held)
    places = []
    for i, j in (np.nonzero(pieces == piece) for piece in range(1, min(count, _MOST_NAMES_OF_A_REGION) + 1)):
        centres = np.column_stack([across[i] + across[i + 1], up[j] + up[j + 1]]) / 2
        distances = np.linalg.norm((centres - centres.mean(axis=0)) / [np.ptp(across), np.ptp(up)], axis=1)
        places.append(centres[np.argmin(distances)])
    return np.concatenate([upright, level], axis=2).transpose(2, 0, 1), np.array(places)


def _draw_region(axes: Axes, name: str, boxes: Floats) -> None:
    """Outline and name a region over the figure's one or two axes. Over one, it is as tall as the figure."""
    if not len(boxes):
        return
    frame, halo = axes.transData, [patheffects.withStroke(linewidth=2.5, foreground="white")]
    if boxes.shape[1] == 1:
        frame, boxes = axes.get_xaxis_transform(), np.concatenate([boxes, np.tile([0, 1], (len(boxes), 1, 1))], axis=1)
    segments, places = _outline_of(boxes)
    for colour, width in (("white", 2.5), ("black", 1)):
        lines = LineCollection(list(segments), colors=colour, linewidths=width, transform=frame, capstyle="projecting")
        axes.add_collection(lines, autolim=False)
    for across, up in places:
        axes.text(across, up, literal(name), transform=frame, ha="center", va="center", fontsize=8, path_effects=halo)


def _draw_start(axes: Axes, name: str, box: Floats) -> None:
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
    """Draw a run, without any jump over half the `extent` of an axis, since that axis may wrap around."""
    jumps = np.flatnonzero((np.abs(np.diff(points, axis=0)) > extent / 2).any(axis=1)) + 1
    halo = [patheffects.withStroke(linewidth=2, foreground="white")]
    line = np.insert(points, jumps, np.nan, axis=0).T
    axes.plot(*line, ".-", color="black", linewidth=0.7, markersize=2.5, path_effects=halo, scalex=False, scaley=False)


@dataclass(frozen=True)
class View:
    """One or two free axes of a grid. `fixed` has the cell index along each of the others."""

    grid: Grid
    regions: Regions
    fixed: Mapping[int, int]
    starts: Mapping[str, Floats] = field(default_factory=dict)
    # A view that is `finer` than the grid has these edges along its free axes, and goes through that point.
    fine_edges: Sequence[Floats] = ()
    through: Floats | None = None

    @classmethod
    def slices(
        cls,
        grid: Grid | None,
        regions: Regions,
        states: int,
        at: Mapping[str, float | str] | None,
        most: int = 3,
        through: Sequence[int] = (),
    ) -> list["View"]:
        """The slice at `at`; or by default the first two axes, at up to `most` places along the third.

        With discrete axes there is one slice for each of the first modes. Slices go `through` the cell with those
        indices, or else the middle one.
        """
        grid = grid or Grid({"state": np.arange(states + 1) - 0.5})
        fixed, discrete = {}, discrete_axes(grid)
        for name, value in (at or {}).items():
            if name not in grid.axes:
                raise InputError(f"There is no axis {name!r}. {suggest(name, grid.axes)}")
            edges = grid.edges[axis := grid.axes.index(name)]
            value = discrete[axis].number_of(value, name) if axis in discrete else value
            if isinstance(value, str) or not edges[0] <= value <= edges[-1]:
                raise InputError(f"{name} = {value} is outside its range, [{edges[0]:g}, {edges[-1]:g}].")
            fixed[axis] = min(int(np.searchsorted(edges, value, "right")) - 1, len(edges) - 2)
        free = [axis for axis in range(len(grid.axes)) if axis not in (*fixed, *discrete)]
        if not free:
            raise InputError("A figure needs at least one continuous axis that is not fixed.")
        fixed |= {axis: through[axis] if through else grid.shape[axis] // 2 for axis in free[2:]}
        if by_mode := [axis for axis in discrete if axis not in fixed]:
            modes = islice(np.ndindex(*np.take(grid.shape, by_mode)), _MOST_MODES)
            return [cls(grid, regions, fixed | dict(zip(by_mode, mode, strict=True))) for mode in modes]
        if at or len(free) < 3:
            return [cls(grid, regions, fixed)]
        places = ((np.arange(most) + 0.5) / most * grid.shape[free[2]]).astype(int)
        places[np.argmin(np.abs(places - fixed[free[2]]))] = fixed[free[2]]
        return [cls(grid, regions, fixed | {free[2]: int(place)}) for place in np.unique(places)]

    @property
    def free(self) -> list[int]:
        return [axis for axis in range(len(self.grid.axes)) if axis not in self.fixed]

    @property
    def is_line(self) -> bool:
        return len(self.free) == 1

    @property
    def edges(self) -> list[Floats]:
        return [*self.fine_edges] or [self.grid.edges[axis] for axis in self.free]

    def take(self, values: Column) -> Column:
        if self.fine_edges:
            return values.reshape([len(edges) - 1 for edges in self.edges])
        index = tuple(self.fixed.get(axis, slice(None)) for axis in range(len(self.grid.axes)))
        return values[: self.grid.size].reshape(self.grid.shape)[index]

    def finish(self, axes: Axes, title: str) -> None:
        """Add the names, the limits and the outlines of the regions."""
        grid, free = self.grid, self.free
        where = [
            span_in_words(grid, axis, place)
            if self.through is None or axis in discrete_axes(grid)
            else f"{grid.axes[axis]} = {self.through[axis]:g}"
            for axis, place in sorted(self.fixed.items())
        ]
        if len(where) > _MOST_TITLE_LINES:
            where[_MOST_TITLE_LINES - 1 :] = [f"and {len(where) - _MOST_TITLE_LINES + 1} more axes fixed"]
        axes.set_title("\n".join(literal(line, 42) for line in (title, *where) if line), fontsize=9)
        axes.set(xlabel=literal(grid.axes[free[0]]), xlim=grid.domain[free[0]])
        if not self.is_line:
            axes.set(ylabel=literal(grid.axes[free[1]]), ylim=grid.domain[free[1]])
        for ruler in (axes.xaxis, axes.yaxis)[: len(free)]:
            ruler.set_major_locator(_round_ticks())
        for name, boxes in self.regions.items():
            shown = np.ptp(boxes, axis=2).all(axis=1)
            for axis, place in self.fixed.items():
                low, high = grid.edges[axis][place : place + 2]
                shown &= (boxes[:, axis, 0] < high) & (low < boxes[:, axis, 1])
            _draw_region(axes, name, boxes[shown][:, free])
        for name, box in self.starts.items():
            if self.meets(box):
                _draw_start(axes, name, box[free])

    def meets(self, box: Floats) -> bool:
        """Whether a box of shape (axes, 2), which may be flat, has a point in the slice."""
        first, last = (np.unravel_index(self.grid.locate(box[None, :, end])[0], self.grid.shape) for end in (0, 1))
        return all(first[axis] <= place <= last[axis] for axis, place in self.fixed.items())

    def finer(self) -> "View":
        """The same slice with many cells along its free axes. It goes through a start, or the middle of its cells."""
        grid, count = self.grid, _POINTS_ON_A_LINE if self.is_line else _POINTS_A_SIDE
        cell = np.ravel_multi_index([self.fixed.get(axis, 0) for axis in range(len(grid.axes))], grid.shape)
        points = [box[:, 0] for box in self.starts.values() if not np.ptp(box, axis=1).any() and self.meets(box)]
        edges = list(grid.edges)
        for axis in self.free:
            parts = -(-count // grid.shape[axis])
            edges[axis] = np.interp(
                np.arange(parts * grid.shape[axis] + 1) / parts, range(len(edges[axis])), edges[axis]
            )
        through = points[0] if points else (grid.lows[cell] + grid.highs[cell]) / 2
        return replace(self, fine_edges=[edges[axis] for axis in self.free], through=through)

    def points(self) -> Floats:
        """The centres of the cells of a `finer` view, in their order."""
        assert self.through is not None
        centres = cartesian_product([(edges[:-1] + edges[1:]) / 2 for edges in self.edges])
        points = np.tile(self.through, (len(centres), 1))
        points[:, self.free] = centres
        return points

    def draw_values(self, axes: Axes, values: Floats, scale: Normalize, title: str) -> None:
        if self.is_line:
            finite = np.where(np.isinf(values), np.nan, values)
            axes.stairs(self.take(finite), self.edges[0], baseline=None, color=PALETTE[0])
        else:
            finite = self.take(values).clip(
                *((scale.vmin, _BELOW_ONE) if isinstance(scale, _LogitScale) else (None, 1e300))
            )
            axes.pcolormesh(*self.edges, finite.T, cmap=_colours(title), norm=scale, rasterized=True)
        self.finish(axes, title)

    def draw_band(
        self, axes: Axes, lower: Floats, upper: Floats, colour: str, label: str, reward: str | None = None
    ) -> None:
        """Draw both bounds over one axis. An infinite one runs off the top."""
        lower, upper = self.take(lower), self.take(upper)
        scale = scale_for(lower, upper, reward=reward)
        ends = np.array([scale.vmin, scale.vmax] if reward or isinstance(scale, _LogitScale) else [0, 1], float)
        if isinstance(scale, _LogitScale):
            axes.set_yscale("logit")
            lower, upper = (end.clip(ends[0] / 10, _BELOW_ONE) for end in (lower, upper))
        else:
            ends += 0.02 * np.ptp(ends) * np.array([-1, 1])
            lower, upper = (np.minimum(end, ends[1] + np.ptp(ends)) for end in (lower, upper))
        axes.stairs(upper, self.edges[0], baseline=lower, fill=True, color=colour, alpha=0.3, label=label, linewidth=0)
        for end in (lower, upper):
            axes.stairs(end, self.edges[0], baseline=None, color=colour, linewidth=1)
        axes.set(ylabel=literal(quantity(reward)), ylim=ends)

    def draw_categories(
        self,
        axes: Axes,
        rows: Sequence[Column],
        colours: Mapping[str, ColorType],
        title: str,
        settled: Mask | None = None,
    ) -> None:
        """A map of `rows[0]`; or on a line, a strip for each row."""
        number = {name: at for at, name in enumerate(colours)}
        code_of = np.vectorize(lambda name: number.get(name, np.nan), otypes=[float])
        codes = np.array([code_of(self.take(row)) for row in rows])
        if settled is not None:
            codes[:, self.take(settled)] = np.nan
        palette = ListedColormap(list(colours.values())).with_extremes(bad=SETTLED)
        scale = Normalize(-0.5, len(colours) - 0.5)
        if self.is_line:
            steps = np.arange(len(rows) + 1) - 0.5
            axes.pcolormesh(self.edges[0], steps, codes, rasterized=True, cmap=palette, norm=scale)
            axes.set_yticks([])
            if len(rows) > 1:
                axes.yaxis.set_major_locator(MaxNLocator(integer=True))
        else:
            axes.pcolormesh(*self.edges, codes[0].T, rasterized=True, cmap=palette, norm=scale)
        self.finish(axes, title)

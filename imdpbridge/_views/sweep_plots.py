"""The bounds of a sweep and their width, against each key."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from abstraction.runtime.arrays import Floats
from imdpbridge._views.panels import PALETTE, NotebookFigure, new_figure
from imdpbridge._views.sweep_table import keys_of, varying
from imdpbridge._views.text import literal

if TYPE_CHECKING:
    from pandas import DataFrame


_MOST_ROWS = 6  # About a page.
_LEAST_LOGARITHMIC_RATIO = 10  # Such values get a logarithmic axis, if that spaces them more evenly.
_MARKERS = "osD^v<>PX"


def _is_logarithmic(values: Floats) -> bool:
    values = np.unique(values)
    if len(values) < 2 or values[0] <= 0 or values[-1] < _LEAST_LOGARITHMIC_RATIO * values[0]:
        return False
    plain, logarithmic = (np.diff(places).max() / np.ptp(places) for places in (values, np.log(values)))
    return bool(logarithmic <= plain)


def _groups(frame: "DataFrame", columns: list[str]) -> list[tuple[str, "DataFrame"]]:
    """The name and the rows of each group by those columns. A text names itself, and a number needs its key."""
    if not columns:
        return [("", frame)]
    groups = []
    for values, rows in frame.groupby(columns, sort=False):
        names = (one if isinstance(one, str) else f"{key} = {one}" for key, one in zip(columns, values, strict=True))
        groups.append((", ".join(names), rows))
    return groups


def _draw(bounds: Axes, widths: Axes, lines: list[tuple[str, "DataFrame"]], key: str, names: list[str] | None) -> None:
    """Draw the bounds and the width of each line. `names` are the values of a key that is no number."""
    for number, (name, rows) in enumerate(lines):
        colour, marker = PALETTE[number], _MARKERS[number]
        rows = rows if names else rows.sort_values(key)
        lower, upper, width = (
            np.where(np.isfinite(rows[end]), rows[end], np.nan) for end in ("lower", "upper", "width")
        )
        if names:
            places = rows[key].astype(str).map(names.index) + 0.5 * ((number + 0.5) / len(lines) - 0.5)
            bounds.vlines(places, lower, upper, colour)
        else:
            places = rows[key].to_numpy(float)
            bounds.fill_between(places, lower, upper, color=colour, alpha=0.15, linewidth=0)
        style = "none" if names else "-"
        for end in (lower, upper):
            bounds.plot(places, end, color=colour, marker="_" if names else marker, markersize=4, linestyle=style, lw=1)
        label = literal(f"{name} ({', '.join(rows['guarantee'].unique())})".strip(), 60)
        widths.plot(places, width, color=colour, marker=marker, markersize=4, linestyle=style, label=label)


def _against(frame: "DataFrame", key: str, keys: list[str]) -> NotebookFigure:
    questions = _groups(frame, [*varying(frame, ["property"] * (key != "property")), "start"])
    others = [other for other in keys if other not in (key, "property")]
    is_cut = len(questions) > _MOST_ROWS or len(_groups(frame, others)) > len(PALETTE)
    title = [*frame["property"].unique()[: frame["property"].nunique() == 1], *["A part of sweep.csv"] * is_cut]
    figure, axes = new_figure(min(len(questions), _MOST_ROWS), 2, "\n".join(title), (3.6, 2.7))
    is_number = not any(isinstance(value, str) for value in frame[key])
    names = None if is_number else list(frame[key].astype(str).unique())
    for (question, rows), (bounds, widths) in zip(questions, axes, strict=False):
        _draw(bounds, widths, _groups(rows, others)[: len(PALETTE)], key, names)
        finite = rows["width"][np.isfinite(rows["width"])]
        if len(finite) and finite.min() > 0 and finite.max() > _LEAST_LOGARITHMIC_RATIO * finite.min():
            widths.set_yscale("log")
        else:
            widths.set_ylim(bottom=0)
        for panel, quantity in ((bounds, "lower and upper bound"), (widths, "width")):
            panel.set(xlabel=literal(key), ylabel=quantity)
            panel.set_title(literal(question, 50), fontsize=9)
            if names:
                panel.set_xticks(range(len(names)), [literal(name, 18) for name in names], fontsize=8)
            elif _is_logarithmic(frame[key].to_numpy(float)):
                panel.set_xscale("log")
            elif (frame[key] % 1 == 0).all():
                panel.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    handles, labels = axes[0, 1].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=2, frameon=False, fontsize=9)
    return figure


def plots(frame: "DataFrame") -> dict[str, NotebookFigure]:
    """A figure for each key that varies, with a row for each start and a line for each value of the other keys."""
    done = frame[frame["error"] == ""]
    keys = varying(frame, keys_of(frame)) or varying(done, ["property"])
    return {key: _against(done, key, keys) for key in keys}

"""Whole figures, as matplotlib objects."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import product
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from abstraction.imdp.strategy import numbered_actions, ties_of
from abstraction.runtime.arrays import Floats, spread_over, widths
from abstraction.runtime.errors import InputError, suggest
from imdpbridge._records import BoundsRecord, ComparisonRecord, MappedRecord, ResultRecord, enclosure_of
from imdpbridge._views.panels import (
    PALETTE,
    SETTLED,
    TIED,
    NotebookFigure,
    Panels,
    View,
    add_colour_bar,
    add_legend,
    category_colours,
    draw_run,
    new_figure,
    quantity,
    reward_title,
    scale_for,
    scale_for_widths,
)
from imdpbridge._views.sweep_table import keys_of, varying
from imdpbridge._views.text import literal

if TYPE_CHECKING:
    from pandas import DataFrame

    from abstraction.lipschitz.estimate import Estimate, Section


At = Mapping[str, float | str] | None

VERDICT_COLOURS = {"yes": PALETTE[0], "no": PALETTE[5], "unknown": "#BBBBBB"}
_WIDE = (6.5, 3.2)  # Inches: the width of the text on a page.
_MOST_STEPS_SHOWN = 4  # More panels in a row would be too small to read.
_MOST_STEPS_ON_A_LINE = 500
_TIE = "(tie)"
_MOST_PANELS = 12  # Four rows of three, which is about a page.
_MOST_MODES_COMPARED = 4  # Each has the panels of every method.


_MOST_ROWS = 6  # About a page.
_LEAST_LOGARITHMIC_RATIO = 10  # Such values get a logarithmic axis, if that spaces them more evenly.
_MARKERS = "osD^v<>PX"


def kinds_for(bounds: BoundsRecord) -> list[str]:
    has_strategy = bounds.strategy is not None and bounds.strategy.steps != 0
    return ["bounds", *["verdict"] * (bounds.verdict is not None), *["strategy"] * has_strategy]


def _wrapped_panels(count: int, title: str, size: tuple[float, float]) -> tuple[NotebookFigure, Panels]:
    """A figure with that many panels, three to a row."""
    across = 2 if count == 4 else min(count, 3)
    figure, axes = new_figure(-(-count // across), across, title, size)
    for panel in axes.flat[count:]:
        panel.set_axis_off()
    return figure, axes


def _for_lines(views: list[View], title: str, size: tuple[float, float]) -> tuple[NotebookFigure, Panels]:
    return _wrapped_panels(len(views), title, size if len(views) == 1 else (3.6, size[1]))


def at_finest(bounds: BoundsRecord, view: View) -> tuple[View, Floats, Floats]:
    """The view and both bounds on it: point by point for a sharpened result, and by its cells for any other."""
    if not isinstance(bounds, ResultRecord) or "boxes" not in (bounds.sharpening or {}):
        return view, bounds.lower[: view.grid.size], bounds.upper[: view.grid.size]
    finer = view.finer()
    return finer, *enclosure_of(bounds).at(finer.points())


def _bounds(bounds: BoundsRecord, views: list[View], title: str) -> NotebookFigure:
    slices = [at_finest(bounds, view) for view in views]
    if views[0].is_line:
        figure, axes = _for_lines(views, title, _WIDE)
        for (view, lower, upper), panel in zip(slices, axes.flat, strict=False):
            view.draw_band(panel, lower, upper, PALETTE[0], "bounds", reward_title(bounds))
            view.finish(panel, "")
        return figure
    figure, axes = new_figure(len(views), 3, title, (3.5, 3.0))
    scale = scale_for(*(end for _, *ends in slices for end in ends), reward=bounds.reward)
    width_scale = scale_for_widths(np.concatenate([view.take(widths(*ends)).ravel() for view, *ends in slices]))
    for (view, lower, upper), row in zip(slices, axes, strict=True):
        view.draw_values(row[0], lower, scale, "lower")
        view.draw_values(row[1], upper, scale, "upper")
        view.draw_values(row[2], widths(lower, upper), width_scale, "width")
    has_infinite = any(np.isinf(upper).any() for _, _, upper in slices)
    add_colour_bar(figure, axes[:, :2], scale, quantity(reward_title(bounds)), has_infinite)
    add_colour_bar(figure, axes[:, 2:], width_scale, "width", has_infinite)
    return figure


def _verdict(bounds: BoundsRecord, views: list[View], title: str) -> NotebookFigure:
    assert bounds.verdict is not None
    figure, axes = (
        _for_lines(views, title, (6.5, 1.6)) if views[0].is_line else _wrapped_panels(len(views), title, (3.6, 3.6))
    )
    for view, panel in zip(views, axes.flat, strict=False):
        view.draw_categories(panel, [bounds.verdict], VERDICT_COLOURS, "")
    add_legend(figure, axes, VERDICT_COLOURS)
    return figure


def _strategy(bounds: BoundsRecord, views: list[View], title: str) -> NotebookFigure:
    strategy, cells = bounds.strategy, views[0].grid.size
    assert strategy is not None
    count, settled = len(strategy.choices), strategy.decided
    row_name = "memory" if strategy.memories > 1 else "step"
    names, actions = numbered_actions(strategy)
    steps = np.arange(min(count, _MOST_STEPS_ON_A_LINE)) if views[0].is_line else spread_over(count, _MOST_STEPS_SHOWN)
    ties = ties_of(strategy)[steps, :cells] & ~settled[:cells]
    used = np.unique(actions[steps, :cells][~settled[:cells] & ~ties])
    colours = category_colours([names[action] for action in used]) | ({_TIE: TIED} if ties.any() else {})
    colours, rows = colours or category_colours([""]), np.where(ties, _TIE, np.array(names)[actions[steps, :cells]])
    if views[0].is_line:
        figure, axes = _for_lines(views, title, _WIDE)
        for view, panel in zip(views, axes.flat, strict=False):
            view.draw_categories(panel, list(rows), colours, "", settled)
            panel.set_ylabel(row_name * (count > 1))
    else:
        figure, axes = new_figure(len(views), len(steps), title, (3.3, 3.3))
        for view, panels in zip(views, axes, strict=True):
            runs = [path for path in bounds._paths if view.meets(np.column_stack([path[0], path[0]]))]
            for step, row, panel in zip(steps, rows, panels, strict=True):
                name = "every step" if strategy.stationary and count == 1 else f"{row_name} {step}"
                name += ", and simulated runs" * bool(runs and step == 0)
                view.draw_categories(panel, [row], colours, name, settled)
            for path in runs:
                draw_run(panels[0], path[:, view.free], np.ptp(view.grid.domain, axis=1)[view.free])
    add_legend(figure, axes, colours | ({"(settled)": SETTLED} if settled[:cells].any() else {}))
    return figure


def starts_of(bounds: BoundsRecord) -> dict[str, Floats]:
    """Each start as a box, of shape (axes, 2)."""
    starts = bounds.settings.get("starts") if isinstance(bounds, ResultRecord) else None
    if not starts or bounds.grid is None:
        return {}
    return {name: np.array([start[axis] for axis in bounds.grid.axes], float) for name, start in starts.items()}


def first_start(bounds: BoundsRecord) -> list[int]:
    """The indices of the cell of the first start, if the study has one."""
    if not (starts := starts_of(bounds)) or bounds.grid is None:
        return []
    (cell,) = bounds.grid.locate(next(iter(starts.values()))[:, 0])
    return list(map(int, np.unravel_index(cell, bounds.grid.shape)))


def of_bounds(bounds: BoundsRecord, kind: str, at: At) -> NotebookFigure:
    if kind not in kinds_for(bounds):
        raise InputError(f"This result has no figure {kind!r}. {suggest(kind, kinds_for(bounds))}")
    views = View.slices(bounds.grid, bounds.regions, len(bounds.lower), at, through=first_start(bounds))
    views = [replace(view, starts=starts_of(bounds)) for view in views]
    guarantee = bounds.guarantee if isinstance(bounds, ResultRecord) else None
    title = f"{bounds.property}\nguarantee: {guarantee}" if guarantee else bounds.property
    return {"bounds": _bounds, "verdict": _verdict, "strategy": _strategy}[kind](bounds, views, title)


def of_mapped(mapped: MappedRecord, at: At) -> NotebookFigure:
    views = View.slices(mapped.grid, mapped.regions, len(next(iter(mapped.columns.values()))), at, most=1)
    view, columns = views[0], dict(list(mapped.columns.items())[: _MOST_PANELS // len(views)])
    cut = f"The first {len(columns)} of {len(mapped.columns)} columns" if len(columns) < len(mapped.columns) else ""
    stated = f"guarantee: {guarantee.kind}" if (guarantee := mapped._guarantee) else ""
    figure, axes = _wrapped_panels(len(columns) * len(views), "\n".join(filter(None, [cut, stated])), (3.6, 3.4))
    numbers = [column[: view.grid.size] for column in columns.values() if column.dtype.kind == "f"]
    names = sorted({name for column in columns.values() if column.dtype.kind != "f" for name in column.tolist()} - {""})
    scale, colours = scale_for(np.zeros(0), *numbers), category_colours(names or [""])
    for panel, ((name, column), view) in zip(axes.flat, product(columns.items(), views), strict=False):
        if column.dtype.kind == "f":
            view.draw_values(panel, column, scale, mapped.titles.get(name, name))
        else:
            view.draw_categories(panel, [column], colours, name)
    if numbers and not view.is_line:
        add_colour_bar(figure, axes, scale, "value")
    if names:
        add_legend(figure, axes, colours)
    return figure


def of_comparison(comparison: ComparisonRecord, at: At) -> NotebookFigure:
    results = comparison.results
    first = next(iter(results.values()))
    views = View.slices(first.grid, first.regions, len(first.lower), at, most=1)[:_MOST_MODES_COMPARED]
    if views[0].is_line:
        figure, axes = new_figure(
            len(results), len(views), comparison.property, _WIDE if len(views) == 1 else (3.6, 3.0)
        )
    else:
        figure, axes = new_figure(len(results) * len(views), 3, comparison.property)
    for row, ((method, result), view) in zip(
        axes.reshape(len(results) * len(views), -1), product(results.items(), views), strict=True
    ):
        seen, name = comparison.observed[method], f"{method} ({result.guarantee})"
        contradicted = [cell["state"] for cell in comparison.methods[method]["contradictions"]]
        wrong = np.isin(np.arange(len(result.lower)), contradicted)
        marks = [view.take(view.grid.centres[:, axis])[view.take(wrong)] for axis in view.free]
        if view.is_line:
            view.draw_band(row[0], result.lower, result.upper, PALETTE[0], "bounds", reward_title(result))
            centres, frequency = view.take(view.grid.centres[:, view.free[0]]), view.take(seen["frequency"])
            errors = np.array([widths(view.take(seen["low"]), frequency), widths(frequency, view.take(seen["high"]))])
            frequency, errors = np.where(np.isinf(frequency), np.nan, frequency), np.abs(errors).clip(max=1e300)
            row[0].errorbar(
                centres, frequency, errors, fmt=".", color="black", ecolor="#BBBBBB", label=comparison.evidence
            )
            marks.append(frequency[view.take(wrong)])
            row[0].legend(frameon=False, fontsize=8)
            view.finish(row[0], name)
        else:
            scale = scale_for(*(end for r in results.values() for end in (r.upper, r.lower)), reward=first.reward)
            view.draw_values(row[0], result.lower, scale, f"{name}: lower")
            view.draw_values(row[1], result.upper, scale, f"{name}: upper")
            view.draw_values(row[2], seen["frequency"], scale, comparison.evidence)
        row[-1].plot(*marks, "x", color=PALETTE[5], markersize=5)
    if not view.is_line:
        add_colour_bar(figure, axes, scale, quantity(reward_title(first)))
    return figure


def of_methods(results: Mapping[tuple[str, float], ResultRecord]) -> Figure:
    """A row for each method, with both ends at each width of a cell."""
    rows, title = len({method for method, _ in results}), next(iter(results.values())).property
    figure, axes = new_figure(rows, 2 * len(results) // rows, title, (2.9, 2.6))
    scale = scale_for(*(result.upper for result in results.values()))
    for panels, ((method, width), result) in zip(axes.reshape(-1, 2), results.items(), strict=True):
        (view,) = View.slices(result.grid, result.regions, 0, None)
        for panel, end in zip(panels, ("lower", "upper"), strict=True):
            view.draw_values(panel, getattr(result, end), scale, f"{method}, width {width}: {end}")
    add_colour_bar(figure, axes, scale)
    return figure


def of_strategies(both: ResultRecord, title: str) -> Figure:
    """Three steps of the strategies for the least and then the greatest probability."""
    (view,) = View.slices(both.grid, both.regions, 0, None)
    figure, axes = new_figure(2, 3, title, (2.9, 2.8))
    assert both.model is not None
    colours = category_colours(both.model.actions[:-1])
    for row, direction, result in zip(axes, ("min", "max"), (both, *both.further), strict=True):
        assert result.strategy is not None
        for step, panel in enumerate(row):
            actions = [result.strategy.actions(step)]
            view.draw_categories(panel, actions, colours, f"{direction}, step {step}", result.strategy.decided)
    add_legend(figure, axes, colours | {"(settled)": SETTLED})
    return figure


def of_density(section: "Section") -> Figure:
    under = "" if section.action is None else f" under {section.action}"
    figure, axes = new_figure(1, 1, f"Estimated density{under}", (4.6, 3.6))
    mesh = axes[0, 0].pcolormesh(
        section.states, section.following, section.density.T, cmap="viridis", shading="gouraud", rasterized=True
    )
    axes[0, 0].set(xlabel=literal(section.state_axis), ylabel=literal(f"next {section.next_axis}"))
    figure.colorbar(mesh, ax=axes, label="density")
    return figure


def of_lipschitz_range(curve: Mapping[int, "Estimate"]) -> Figure:
    figure, axes = new_figure(1, 1, "Lipschitz constant against the sample size", (4.6, 3.4))
    samples = list(curve)
    low, value, high = np.array([[one.low.max(), one.estimate.max(), one.high.max()] for one in curve.values()]).T
    panel = axes[0, 0]
    panel.fill_between(samples, low, high, color=PALETTE[0], alpha=0.25, linewidth=0, label="asymptotic range")
    panel.plot(samples, value, "o-", color=PALETTE[0], label="estimate")
    panel.set(xscale="log", xlabel="samples", ylabel="L", ylim=(0, None))
    panel.set_xticks(samples, [f"{count:,}" for count in samples])
    panel.minorticks_off()
    panel.legend(frameon=False)
    return figure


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


def _draw_lines(
    left: Axes, right: Axes, lines: list[tuple[str, "DataFrame"]], key: str, names: list[str] | None
) -> None:
    """Draw each line's bounds on the `left`, its width on the `right`. `names` are the values of a key of texts."""
    for number, (name, rows) in enumerate(lines):
        colour, marker = PALETTE[number], _MARKERS[number]
        rows = rows if names else rows.sort_values(key)
        lower, upper, width = (
            np.where(np.isfinite(rows[end]), rows[end], np.nan) for end in ("lower", "upper", "width")
        )
        if names:
            places = rows[key].astype(str).map(names.index) + 0.5 * ((number + 0.5) / len(lines) - 0.5)
            left.vlines(places, lower, upper, colour)
        else:
            places = rows[key].to_numpy(float)
            left.fill_between(places, lower, upper, color=colour, alpha=0.15, linewidth=0)
        style = "none" if names else "-"
        for end in (lower, upper):
            left.plot(places, end, color=colour, marker="_" if names else marker, markersize=4, linestyle=style, lw=1)
        label = literal(f"{name} ({', '.join(rows['guarantee'].unique())})".strip(), 60)
        right.plot(places, width, color=colour, marker=marker, markersize=4, linestyle=style, label=label)


def _against(frame: "DataFrame", key: str, keys: list[str]) -> NotebookFigure:
    questions = _groups(frame, [*varying(frame, ["property"] * (key != "property")), "start"])
    others = [other for other in keys if other not in (key, "property")]
    is_cut = len(questions) > _MOST_ROWS or len(_groups(frame, others)) > len(PALETTE)
    title = [*frame["property"].unique()[: frame["property"].nunique() == 1], *["A part of sweep.csv"] * is_cut]
    figure, axes = new_figure(min(len(questions), _MOST_ROWS), 2, "\n".join(title), (3.6, 2.7))
    is_number = not any(isinstance(value, str) for value in frame[key])
    names = None if is_number else list(frame[key].astype(str).unique())
    for (question, rows), (left, right) in zip(questions, axes, strict=False):
        _draw_lines(left, right, _groups(rows, others)[: len(PALETTE)], key, names)
        finite = rows["width"][np.isfinite(rows["width"])]
        if len(finite) and finite.min() > 0 and finite.max() > _LEAST_LOGARITHMIC_RATIO * finite.min():
            right.set_yscale("log")
        else:
            right.set_ylim(bottom=0)
        for panel, label in ((left, "lower and upper bound"), (right, "width")):
            panel.set(xlabel=literal(key), ylabel=label)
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


def of_sweep(frame: "DataFrame") -> dict[str, NotebookFigure]:
    """A figure for each key that varies, with a row for each start and a line for each value of the other keys."""
    done = frame[frame["error"] == ""]
    keys = varying(frame, keys_of(frame)) or varying(done, ["property"])
    return {key: _against(done, key, keys) for key in keys}

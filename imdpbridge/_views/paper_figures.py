"""Figures in the layout of the paper's."""

from collections.abc import Mapping

from matplotlib.figure import Figure

from imdpbridge._records import ResultRecord
from imdpbridge._views.panels import SETTLED, View, add_colour_bar, add_legend, category_colours, new_figure, scale_for


def methods(results: Mapping[tuple[str, float], ResultRecord]) -> Figure:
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


def strategies(both: ResultRecord, title: str) -> Figure:
    """Three steps of the strategies for the least and then the greatest probability."""
    (view,) = View.slices(both.grid, both.regions, 0, None)
    figure, axes = new_figure(2, 3, title, (2.9, 2.8))
    assert both.model is not None
    colours = category_colours(both.model.actions[:-1])
    for row, aim, result in zip(axes, ("min", "max"), (both, *both.further), strict=True):
        assert result.strategy is not None
        for step, panel in enumerate(row):
            actions = [result.strategy.actions(step)]
            view.draw_categories(panel, actions, colours, f"{aim}, step {step}", result.strategy.decided)
    add_legend(figure, axes, colours | {"(settled)": SETTLED})
    return figure

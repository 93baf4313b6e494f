"""A result as HTML: one offline page, or a block for a notebook."""

import json
import math
import shlex
from html import escape

import numpy as np
from matplotlib.colors import to_hex

from abstraction.grid import Grid, discrete_axes, with_edges
from abstraction.runtime.arrays import Ints, widths
from abstraction.runtime.files import JsonObject
from checkers.strategy import numbered_actions, ties_of
from exporters.grid_file import describe_geometry
from imdpbridge._records import ResultRecord, parts_of, paths_of
from imdpbridge._views.figures import VERDICT_COLOURS, at_finest, first_start, kinds_for, of_bounds, starts_of
from imdpbridge._views.html.page import notes, page, picture, ramp, scale_data
from imdpbridge._views.panels import WIDTH_COLOURS, View, category_colours, scale_for_widths
from imdpbridge._views.summaries import result_facts

_MOST_CELLS, _MOST_STRATEGY_VALUES = 120_000, 2_000_000  # A few MB of JSON in the page.


def _facts(facts: list[tuple[str, str]]) -> str:
    rows = (
        f'<tr><th style="text-align:left">{escape(name)}</th><td style="text-align:left">{escape(text)}</td></tr>'
        for name, text in facts
    )
    return f"<table>{''.join(rows)}</table>"


def _picture(result: ResultRecord, kind: str) -> str:
    return picture(of_bounds(result, kind, None), f"{kind} on the grid")


def notebook_html(result: ResultRecord) -> str:
    return "".join(
        f"<p><code>{escape(part.property)}</code></p>{_facts(result_facts(part))}"
        + "".join(_picture(part, kind) for kind in kinds_for(part))
        for part in parts_of(result)
    )


def _shown(result: ResultRecord) -> tuple[Grid, Ints]:
    """The part of the grid that the page holds, with its cells: a slice through the first start, if it is large."""
    assert result.grid is not None
    grid, through = result.grid, first_start(result) or [count // 2 for count in result.grid.shape]
    kept = [slice(0, count) for count in grid.shape]
    for axis in [axis for axis in range(len(kept)) if axis not in discrete_axes(grid)][:1:-1]:
        if math.prod(own.stop - own.start for own in kept) > _MOST_CELLS:
            kept[axis] = slice(through[axis], through[axis] + 1)
    part = with_edges(grid, [edges[own.start : own.stop + 1] for edges, own in zip(grid.edges, kept, strict=True)])
    return part, np.arange(grid.size).reshape(grid.shape)[tuple(kept)].ravel()


def _finer(result: ResultRecord) -> JsonObject:
    """The bounds point by point, where the page has no slider and so needs one slice. They serve only as colours."""
    assert result.grid is not None
    if len(result.grid.axes) > 2 or discrete_axes(result.grid) or result.grid.size > _MOST_CELLS:
        return {}
    view, lower, upper = at_finest(result, View(result.grid, {}, {}))
    if not view.fine_edges:
        return {}
    named = {"lower": lower, "upper": upper, "width": widths(lower, upper)}
    finer = {name: [float(f"{value:.3g}") for value in own.clip(-1e300, 1e300).tolist()] for name, own in named.items()}
    widest = float(scale_for_widths(named["width"]).vmax or 1)
    return {"finer": finer | {"edges": [edges.tolist() for edges in view.edges]}, "widest": widest}


def _map_data(result: ResultRecord, cells: Ints) -> JsonObject:
    names = ["lower", "upper", *(["leave_lower", "leave_upper"] if result.model else [])]
    data: JsonObject = {name: getattr(result, name)[cells].tolist() for name in names}
    data |= scale_data(result.reward, result.lower, result.upper)
    data["widest"] = float(scale_for_widths(widths(result.lower, result.upper)).vmax or 1)
    data |= _finer(result) | {"runs": [path.tolist() for path in paths_of(result)]}
    if result.verdict is not None:
        data["verdict"] = result.verdict[cells].tolist()
    if (strategy := result.strategy) is not None and strategy.steps != 0:
        labels, actions = numbered_actions(strategy)
        actions = actions[: max(_MOST_STRATEGY_VALUES // len(cells), 1), cells]
        used = [labels[action] for action in np.unique(actions)]
        colours = category_colours(used)
        data["strategy"] = {
            "names": labels,
            "rows": "memory" if strategy.memories > 1 else "step",
            "colours": [to_hex(colours.get(name, "white")) for name in labels],
            "actions": np.where(strategy.decided[cells], -1, actions).tolist(),
            "ties": [np.flatnonzero(row).tolist() for row in ties_of(strategy)[: len(actions), cells]],
        }
    return data


def _section(result: ResultRecord, number: int, warnings: tuple[str, ...]) -> str:
    facts = result_facts(result)
    answer_ends = [name for name, _ in facts].index("Guarantee")
    return (
        f"<section><h1><code>{escape(result.property)}</code></h1><h2>Answer</h2>{_facts(facts[:answer_ends])}"
        f"{notes(warnings)}<h2>Guarantee and assumptions</h2>{_facts(facts[answer_ends:])}"
        f'<h2>Maps</h2><div class="maps" data-part="{number}"></div>'
        f"<noscript>{_picture(result, 'bounds')}</noscript></section>"
    )


def _rerun(result: ResultRecord, study_text: str | None) -> str:
    options = {"method": result.method, "checker": result.checker if result.model else "auto", "seed": result.seed}
    options["precision"] = result.settings["precision"]
    sharpen = result.settings.get("abstraction", {}).get("sharpen", False)
    if study_text is None:
        arguments = ", ".join(f"{key}={value!r}" for key, value in options.items())
        call = f"imdpbridge.run(study, {arguments}, sharpen={sharpen})"
        how = f"<pre>{escape(call)}</pre><p>with a study of the settings below.</p>"
    else:
        flags = [*(f"--{key}={value}" for key, value in options.items()), "--sharpen" if sharpen else "--no-sharpen"]
        command = shlex.join(["imdpbridge", "run", "study.toml", *flags])
        how = f"<pre>{escape(command)}</pre><p>with this study.toml, and the files that it names:</p>"
        how += f"<pre>{escape(study_text)}</pre>"
    settings = f"<details><summary>All settings</summary><pre>{escape(json.dumps(result.settings))}</pre></details>"
    versions = escape(", ".join(f"{name} {version}" for name, version in result.versions.items()))
    return f"{how}{settings}<p>Made with {versions}, in {result.timings['total']:.1f} s.</p>"


def report_html(result: ResultRecord, study_text: str | None) -> str:
    parts = parts_of(result)
    sections = "".join(_section(part, number, () if number else result.warnings) for number, part in enumerate(parts))
    shown, cells = _shown(result)
    data: JsonObject = {"parts": [_map_data(part, cells) for part in parts], "verdictColours": VERDICT_COLOURS}
    data |= {
        "widthRamp": ramp(WIDTH_COLOURS),
        "starts": [[name, box.tolist()] for name, box in starts_of(result).items()],
    }
    if len(cells) < len(result.lower):
        data |= {"axes": describe_geometry(shown, {})["axes"], "states": cells.tolist()}
        sections += f"<p>The maps hold a slice of {len(cells):,} cells. cells.csv has all {len(result.lower):,}.</p>"
    elif through := first_start(result):
        data["through"] = through
    body = f"{sections}<h2>To run it again</h2>{_rerun(result, study_text)}"
    return page(result.property, body, result, data, "report.js")

"""A result, a comparison and a sweep as HTML: one offline page, or a block for a notebook."""

import base64
import json
import math
import shlex
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from pathlib import Path
from string import Template
from typing import TYPE_CHECKING

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import to_hex

from abstraction.facts import GUARANTEES
from abstraction.imdp.partition import describe_geometry
from abstraction.imdp.strategy import numbered_actions, ties_of
from abstraction.runtime.arrays import Floats, Ints, widths
from abstraction.runtime.files import JsonObject, finite_json
from abstraction.space.grid import Grid, discrete_axes, with_edges
from imdpbridge._records import (
    BoundsRecord,
    CheckerAgreement,
    ComparisonRecord,
    ResultRecord,
    parts_of,
)
from imdpbridge._views.figures import (
    VERDICT_COLOURS,
    at_finest,
    first_start,
    kinds_for,
    of_bounds,
    of_comparison,
    starts_of,
)
from imdpbridge._views.panels import (
    WIDTH_COLOURS,
    NotebookFigure,
    View,
    category_colours,
    quantity,
    reward_title,
    scale_for,
    scale_for_widths,
)
from imdpbridge._views.summaries import answer_facts, comparison_verdict, supporting_facts
from imdpbridge._views.sweep_table import condensed_table, failures_and_warnings
from imdpbridge._views.text import interval

if TYPE_CHECKING:
    from pandas import DataFrame


_MOST_CELLS, _MOST_STRATEGY_VALUES = 120_000, 2_000_000  # A few MB of JSON in the page.
_MOST_CELLS_LISTED = 12  # For each method. The map shows them all.


def _ramp(name: str) -> list[str]:
    return [to_hex(colour) for colour in colormaps[name](np.linspace(0, 1, 256))]


def _scale_data(reward: str | None, *values: Floats) -> JsonObject:
    """A map's scale: `bottom` and `top` are the ends of the colours, and `span` those of a line's axis."""
    scale = scale_for(*values, reward=reward)
    ends = [float(scale.vmin or 0), float(scale.vmax or 0)]
    return {"bottom": ends[0], "top": ends[1], "span": ends if reward else [0, 1], "quantity": quantity(reward)}


def _picture(figure: NotebookFigure, what: str) -> str:
    encoded = base64.b64encode(figure.png()).decode()
    return f'<img alt="{escape(what)}" style="max-width:100%" src="data:image/png;base64,{encoded}">'


def _notes(warnings: Iterable[str]) -> str:
    return "".join(f'<p class="warning">{escape(warning)}</p>' for warning in warnings)


def _table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    def row(tag: str, cells: Sequence[object]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(str(cell))}</{tag}>" for cell in cells) + "</tr>"

    return f'<table class="grid">{row("th", header)}{"".join(row("td", cells) for cells in rows)}</table>'


def _still_page(title: str, body: str, data: str = "{}", script: str = "") -> str:
    template = Template(Path(__file__).with_name("page.html").read_text(encoding="utf-8"))
    return template.substitute(title=escape(title), body=body, data=data, script=script)


def _page(title: str, body: str, on: BoundsRecord, data: JsonObject, script: str) -> str:
    """A page whose `script` file draws the maps from `data`, on the grid and the regions of a result."""
    here, geometry = Path(__file__).parent, describe_geometry(on.grid, on.regions)
    data = geometry | {"regions": list(geometry["regions"].items()), "ramp": _ramp("viridis")} | data
    text = json.dumps(finite_json(data), separators=(",", ":")).replace("<", "\\u003c")
    return _still_page(title, body, text, "\n".join((here / name).read_text("utf-8") for name in ("panels.js", script)))


def _facts(facts: list[tuple[str, str]]) -> str:
    rows = (
        f'<tr><th style="text-align:left">{escape(name)}</th><td style="text-align:left">{escape(text)}</td></tr>'
        for name, text in facts
    )
    return f"<table>{''.join(rows)}</table>"


def _map_picture(result: ResultRecord, kind: str) -> str:
    return _picture(of_bounds(result, kind, None), f"{kind} on the grid")


def notebook_html(result: ResultRecord) -> str:
    return "".join(
        f"<p><code>{escape(part.property)}</code></p>{_facts(answer_facts(part) + supporting_facts(part))}"
        + "".join(_map_picture(part, kind) for kind in kinds_for(part))
        for part in parts_of(result)
    )


def _shown(result: ResultRecord) -> tuple[Grid, Ints]:
    """The part of the grid that the page holds, with its cells: a slice through the first start, if it is large."""
    assert result.grid is not None
    grid, through = result.grid, first_start(result) or [count // 2 for count in result.grid.shape]
    kept = [slice(0, count) for count in grid.shape]
    for axis in [axis for axis in range(len(kept)) if axis not in discrete_axes(grid)][:1:-1]:
        if math.prod(span.stop - span.start for span in kept) > _MOST_CELLS:
            kept[axis] = slice(through[axis], through[axis] + 1)
    part = with_edges(grid, [edges[span.start : span.stop + 1] for edges, span in zip(grid.edges, kept, strict=True)])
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
    finer = {
        name: [float(f"{value:.3g}") for value in values.clip(-1e300, 1e300).tolist()] for name, values in named.items()
    }
    widest = float(scale_for_widths(named["width"]).vmax or 1)
    return {"finer": finer | {"edges": [edges.tolist() for edges in view.edges]}, "widest": widest}


def _result_map_data(result: ResultRecord, cells: Ints) -> JsonObject:
    names = ["lower", "upper", *(["leave_lower", "leave_upper"] if result.model else [])]
    data: JsonObject = {name: getattr(result, name)[cells].tolist() for name in names}
    data |= _scale_data(reward_title(result), result.lower, result.upper)
    data["widest"] = float(scale_for_widths(widths(result.lower, result.upper)).vmax or 1)
    data |= _finer(result) | {"runs": [path.tolist() for path in result._paths]}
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
    return (
        f"<section><h1><code>{escape(result.property)}</code></h1><h2>Answer</h2>{_facts(answer_facts(result))}"
        f"{_notes(warnings)}<h2>Guarantee and assumptions</h2>{_facts(supporting_facts(result))}"
        f'<h2>Maps</h2><div class="maps" data-part="{number}"></div>'
        f"<noscript>{_map_picture(result, 'bounds')}</noscript></section>"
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
    data: JsonObject = {"parts": [_result_map_data(part, cells) for part in parts], "verdictColours": VERDICT_COLOURS}
    data["widthRamp"] = _ramp(WIDTH_COLOURS)
    data["starts"] = [[name, box.tolist()] for name, box in starts_of(result).items()]
    if len(cells) < len(result.lower):
        data |= {"axes": describe_geometry(shown, {})["axes"], "states": cells.tolist()}
        sections += f"<p>The maps hold a slice of {len(cells):,} cells. cells.csv has all {len(result.lower):,}.</p>"
    elif through := first_start(result):
        data["through"] = through
    body = f"{sections}<h2>To run it again</h2>{_rerun(result, study_text)}"
    return _page(result.property, body, result, data, "report.js")


def _comparison_map_data(comparison: ComparisonRecord, method: str) -> JsonObject:
    result, seen, model = comparison.results[method], comparison.observed[method], comparison.results.get("model")
    finding = np.where(seen["runs"] > 0, "agrees", "untested").astype(object)
    finding[[int(cell["state"]) for cell in comparison.methods[method]["contradictions"]]] = "contradicted"
    columns = {"lower": result.lower, "upper": result.upper, "finding": finding}
    columns |= {name: np.where(np.isnan(seen[name]), 0, seen[name]) for name in ("frequency", "low", "high")}
    if model and method != "model":
        difference = widths(model.lower + model.upper, result.lower + result.upper) / 2
        columns["difference"] = np.nan_to_num(difference, posinf=0, neginf=0)
        columns["apart"] = (result.lower > model.upper) | (result.upper < model.lower)
    return {"name": method} | {name: column.tolist() for name, column in columns.items()}


def _methods(comparison: ComparisonRecord) -> str:
    rows = [
        [
            method,
            f"{about['guarantee']}: {GUARANTEES[about['guarantee']]}",
            *(f"{value:.2g}" for value in (about["mean_width"], about["largest_width"])),
            f"{about['seconds']:.1f}",
        ]
        for method, about in comparison.methods.items()
    ]
    skipped = (f"{method} did not run: {reason}" for method, reason in comparison.skipped.items())
    listing = _table(["Method", "Guarantee", "Mean width", "Largest", "Seconds"], rows)
    results = list(comparison.results.values())
    starts = [
        [name, *(interval(one.starts[name]["lower"], one.starts[name]["upper"], 4) for one in results)]
        for name in results[0].starts
    ]
    return listing + (_table(["From", *comparison.results], starts) if starts else "") + _notes(skipped)


def _differences(comparison: ComparisonRecord, maps: list[JsonObject]) -> str:
    if "model" not in comparison.results:
        return "<p>The study states no model, so there is no such result.</p>"
    rows = [
        [one["name"], f"{np.abs(one['difference']).max():.2g}", sum(one["apart"])] for one in maps if "apart" in one
    ]
    listing = _table(["Method", "Greatest difference", "Cells where the intervals do not meet"], rows)
    return f"<p>The middle of each cell's bounds, less the middle of those from the stated model.</p>{listing}"


def _evidence(comparison: ComparisonRecord) -> str:
    methods = comparison.methods.items()
    counts = [[method, about["cells_tested"], len(about["contradictions"])] for method, about in methods]
    cells = [
        [method, cell["state"], interval(cell["lower"], cell["upper"]), interval(cell["low"], cell["high"])]
        for method, about in methods
        for cell in about["contradictions"][:_MOST_CELLS_LISTED]
    ]
    return (
        f"<p>How often runs of the {escape(comparison.evidence)} met the property, or what they earned. A cell is "
        "contradicted if the interval of its runs misses its bounds.</p>"
        + _table(["Method", "Cells tested", "Contradicted"], counts)
        + (_table(["Method", "State", "Bounds", "Observed"], cells) if cells else "")
    )


def _agreement(about: CheckerAgreement) -> list[str]:
    if "skipped" in about:
        return ["", f"skipped: {about['skipped']}"]
    finding = "agrees" if about["agrees"] else "DISAGREES"
    return [f"{about['disagreement']:.0e}", finding + ("" if about["certified"] else ", uncertified")]


def _checkers(comparison: ComparisonRecord) -> str:
    methods = comparison.methods.items()
    rows = [[method, name, *_agreement(one)] for method, about in methods for name, one in about["checkers"].items()]
    apart = _notes(
        f"In {about['cells_apart_from_imdp']} cells the bounds of {method} disagree with those of its interval MDP."
        for method, about in methods
        if about["cells_apart_from_imdp"]
    )
    header = ["Model of", "Checker", "Greatest distance from the bundled solver", "Finding"]
    return (_table(header, rows) if rows else "<p>Neither Storm nor PRISM is installed.</p>") + apart


def comparison_html(comparison: ComparisonRecord) -> str:
    results = list(comparison.results.values())
    maps = [_comparison_map_data(comparison, name) for name in comparison.results]
    verdict = f"Against the {comparison.evidence}: {comparison_verdict(comparison)}."
    body = (
        f"<h1><code>{escape(comparison.property)}</code></h1>"
        f"<h2>Result</h2>{f'<p>{escape(verdict)}</p>' if comparison.ok else _notes([verdict])}"
        f"{_methods(comparison)}{_notes(comparison.warnings)}"
        '<h2>Bounds</h2><div id="slices"></div><div id="bounds"></div>'
        f"<noscript>{_picture(of_comparison(comparison, None), 'the bounds of each method')}</noscript>"
        f'<h2>Difference from the model-based result</h2>{_differences(comparison, maps)}<div id="differences"></div>'
        f'<h2>Runs against the bounds</h2>{_evidence(comparison)}<div id="evidence"></div>'
        f"<h2>Checkers</h2>{_checkers(comparison)}"
    )
    data = {
        "methods": maps,
        **_scale_data(reward_title(results[0]), *(end for result in results for end in (result.lower, result.upper))),
        "greatestDifference": max(1e-12, *(float(np.abs(one.get("difference", 0)).max()) for one in maps)),
        "twoWayRamp": _ramp("RdBu_r"),
    }
    return _page(comparison.property, body, results[0], data, "comparison.js")


def sweep_html(frame: "DataFrame", name: str, figures: Mapping[str, NotebookFigure]) -> str:
    shared, (header, *rows) = condensed_table(frame)
    title = f"A sweep of {name}"
    lines = "".join(f"<p><code>{escape(line)}</code></p>" for line in shared)
    plots = "".join(
        f"<h2>Against {escape(key)}</h2>{_picture(figure, f'bounds against {key}')}" for key, figure in figures.items()
    )
    meanings = [(kind, meaning) for kind, meaning in GUARANTEES.items() if kind in set(frame["guarantee"])]
    guarantees = _table(["guarantee", "meaning"], meanings)
    body = (
        f"<h1>{escape(title)}</h1>{lines}{_notes(failures_and_warnings(frame))}{plots}"
        f"<h2>Table</h2>{_table(header, rows)}"
        f"<h2>Guarantees</h2>{guarantees}<p>Each holds for a row, and not for all rows at once.</p>"
    )
    return _still_page(title, body)

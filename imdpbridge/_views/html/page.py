"""What the reports share: the page, its tables and its pictures."""

import base64
import json
from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path
from string import Template

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import to_hex

from abstraction.runtime.arrays import Floats
from abstraction.runtime.files import JsonObject, finite_json
from exporters.grid_file import describe_geometry
from imdpbridge._records import BoundsRecord
from imdpbridge._views.panels import NotebookFigure, quantity, scale_for


def ramp(name: str) -> list[str]:
    return [to_hex(colour) for colour in colormaps[name](np.linspace(0, 1, 256))]


def scale_data(reward: str | None, *values: Floats) -> JsonObject:
    """`bottom` and `top` are the ends of the colours, and `span` those of a line's axis."""
    scale = scale_for(*values, reward=reward)
    ends = [float(scale.vmin or 0), float(scale.vmax or 0)]
    return {"bottom": ends[0], "top": ends[1], "span": ends if reward else [0, 1], "quantity": quantity(reward)}


def picture(figure: NotebookFigure, what: str) -> str:
    encoded = base64.b64encode(figure.png()).decode()
    return f'<img alt="{escape(what)}" style="max-width:100%" src="data:image/png;base64,{encoded}">'


def notes(warnings: Iterable[str]) -> str:
    return "".join(f'<p class="warning">{escape(warning)}</p>' for warning in warnings)


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    def row(tag: str, cells: Sequence[object]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(str(cell))}</{tag}>" for cell in cells) + "</tr>"

    return f'<table class="grid">{row("th", header)}{"".join(row("td", cells) for cells in rows)}</table>'


def still_page(title: str, body: str, data: str = "{}", script: str = "") -> str:
    template = Template(Path(__file__).with_name("page.html").read_text(encoding="utf-8"))
    return template.substitute(title=escape(title), body=body, data=data, script=script)


def page(title: str, body: str, on: BoundsRecord, data: JsonObject, script: str) -> str:
    """The file `script` draws the maps from `data`, on the grid and the regions of a result."""
    here, geometry = Path(__file__).parent, describe_geometry(on.grid, on.regions)
    data = geometry | {"regions": list(geometry["regions"].items()), "ramp": ramp("viridis")} | data
    text = json.dumps(finite_json(data), separators=(",", ":")).replace("<", "\\u003c")
    return still_page(title, body, text, "\n".join((here / name).read_text("utf-8") for name in ("panels.js", script)))

"""A sweep as one offline page."""

from collections.abc import Mapping
from html import escape
from typing import TYPE_CHECKING

from imdpbridge._records import GUARANTEES
from imdpbridge._views.html.page import notes, picture, still_page, table
from imdpbridge._views.panels import NotebookFigure
from imdpbridge._views.sweep.tables import remarks, shown

if TYPE_CHECKING:
    from pandas import DataFrame


def sweep_html(frame: "DataFrame", name: str, figures: Mapping[str, NotebookFigure]) -> str:
    shared, (header, *rows) = shown(frame)
    title = f"A sweep of {name}"
    lines = "".join(f"<p><code>{escape(line)}</code></p>" for line in shared)
    plots = "".join(
        f"<h2>Against {escape(key)}</h2>{picture(own, f'bounds against {key}')}" for key, own in figures.items()
    )
    meanings = [(kind, meaning) for kind, meaning in GUARANTEES.items() if kind in set(frame["guarantee"])]
    worth = table(["guarantee", "meaning"], meanings) + "<p>Each holds for a row, and not for all rows at once.</p>"
    body = f"<h1>{escape(title)}</h1>{lines}{notes(remarks(frame))}{plots}<h2>Table</h2>{table(header, rows)}"
    return still_page(title, f"{body}<h2>Guarantees</h2>{worth}")

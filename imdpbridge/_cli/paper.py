"""The commands that make the paper's results again."""

import json
from pathlib import Path
from typing import Annotated

from typer import Option

import imdpbridge
from imdpbridge._cli.console import working
from imdpbridge._cli.options import Formats, Json, Seed
from imdpbridge._views.text import interval, table


def tables(
    full: Annotated[bool, Option("--full", help="The rows of 5e7 and 1e8 samples too.")] = False,
    seed: Seed = None,
    as_json: Json = False,
) -> None:
    """Make the paper's Lipschitz estimates again. The printed figures stand beside them."""
    with working():
        rows = imdpbridge.paper_tables(full=full, seed=seed)
    lines = [
        [
            row["study"],
            f"{row['samples']:.2g}",
            row["truth"],
            f"{row['estimate']:.3g}",
            interval(*row["range"]),
            "yes" if row["holds"] else "NO",
            row["printed"],
        ]
        for row in rows
    ]
    header = ["study", "samples", "true L", "estimate", "range", "holds", "the paper"]
    print(json.dumps({"rows": rows}) if as_json else table([header, *lines]))


def figures(
    out: Annotated[Path, Option(metavar="DIR", help="The folder for the figures.")],
    printed: Annotated[bool, Option("--printed", help="With the paper's own variants of the methods.")] = False,
    seed: Seed = None,
    formats: Formats = None,
) -> None:
    """Draw the paper's figures again. They show three methods at two widths, and the strategies."""
    with working():
        imdpbridge.paper_figures(out=out, printed=printed, seed=seed, formats=formats or ())
    print(f"Results are in {out}")

"""A confirmation as a summary, as the README of its folder, and as a part of the report."""

import re
import textwrap
from collections.abc import Mapping, Sequence
from html import escape
from urllib.parse import quote

from abstraction.runtime.files import JsonObject
from checkers.exported import TOOLS
from imdpbridge._records import ConfirmationRecord
from imdpbridge._version import VERSION
from imdpbridge._views.summaries import block, listed
from imdpbridge._views.text import interval

_AFTER_THE_ANSWER = "<h2>Guarantee and assumptions</h2>"
_README = """\
# An interval MDP for Storm and PRISM

imdpbridge {version} made `model.umb` from a stochastic system with a continuous state space. Each property has one
formula for its lower bound and one for its upper, in `model.props` for PRISM and in `model.storm.props` for Storm.

## Commands

Run one in this folder. They need `pip install "stormpy>=2,<3"`, or PRISM 4.10 or later, and no imdpbridge.

{commands}

## Expected values

{values}

## Bounds and assumptions

"Ours" are the bounds that imdpbridge found by its own methods.

{summary}

The tools confirm the values of the model. That the model encloses the system rests on those assumptions, and on the
code that built it. `model.grid.json` has the cells, which are the first states. A lower bound of 1e-300 stands for 0,
which PRISM refuses.
"""


def _of_property(answer: JsonObject, tool: str) -> str:
    starts = []
    for name, one in answer["starts"].items():
        theirs, ours = (interval(low, high, 4) for low, high in ((one["lower"], one["upper"]), one["ours"]))
        starts.append(
            f"{name}: {tool} gives {theirs}, and ours are {ours}" + ". They DO NOT MEET" * (not one["agrees"])
        )
    cells = answer["cells"]
    meeting = f"DO NOT MEET in {cells['apart']:,} of" if cells["apart"] else "meet in all"
    widths = f"The median width is {cells['width']:.2g} from {tool}, and {cells['our_width']:.2g} in ours"
    guarantee = "not recorded, so the values may miss the truth"
    if answer["guarantee"]:
        level = f" at {answer['confidence']:g}" if answer["confidence"] else ""
        guarantee = f"{answer['guarantee']}{level}: {answer['guarantee_reason']}"
    facts = [*listed("From", starts), ("Cells", f"the bounds {meeting} {cells['count']:,}. {widths}")]
    return block(
        answer["property"], [*facts, ("Guarantee", guarantee), *listed("Assumes", answer.get("assumptions", ()))]
    )


def of_confirmation(confirmation: ConfirmationRecord) -> str:
    tool = TOOLS[confirmation.checker]
    blocks = [_of_property(answer, tool) for answer in confirmation.properties]
    blocks += [block(one["property"], [("Left", f"not checked, since {one['reason']}")]) for one in confirmation.left]
    which = " on the properties that it checked" * bool(confirmation.left)
    verdict = f"{tool}'s bounds {'meet' if confirmation.agrees else 'DO NOT MEET'} ours{which}"
    facts = [("Model", f"{confirmation.entries:,} entries; {confirmation.form}")]
    if confirmation.closed_loop:
        facts.append(("Strategy", "the model is the chain under our strategy, so it bounds what that achieves"))
    return "\n\n".join([*blocks, block(verdict, facts)])


def readme_text(confirmation: ConfirmationRecord, commands: Sequence[str], printed: Mapping[str, float]) -> str:
    """`printed` has the tool's values at the starts. Users' text stands only in code blocks."""
    tool, values = TOOLS[confirmation.checker], "\n".join(f"    {name} = {value!r}" for name, value in printed.items())
    by_state = (
        "The study names no start, so the commands give a value for each state. The script writes `model.storm.json`."
    )
    return _README.format(
        version=VERSION,
        commands="\n".join(f"    {command}" for command in commands),
        values=f"{tool} gave these at the starts. The last digits may differ.\n\n{values}" if printed else by_state,
        summary=textwrap.indent(of_confirmation(confirmation), "    "),
    )


def with_confirmation(report: str, confirmation: ConfirmationRecord, folder: str) -> str:
    """The report with the confirmation in that subfolder, in place of an earlier one there."""
    opening, link = (
        f'<aside data-folder="{quote(folder)}">',
        f'<a href="{quote(folder)}/README.md">{escape(folder)}</a>',
    )
    part = (
        f"{opening}<h2>Checked by {TOOLS[confirmation.checker]}</h2><pre>{escape(of_confirmation(confirmation))}</pre>"
        f"<p>The model and the commands that check it are in {link}.</p></aside>"
    )
    others = re.sub(f"(?s){re.escape(opening)}.*?</aside>", "", report)
    return others.replace(_AFTER_THE_ANSWER, part + _AFTER_THE_ANSWER, 1)

"""What the writers share: the header with a model's guarantee, and rows in the shortest digits that read back."""

import json
from collections.abc import Iterator

import numpy as np
import orjson

from abstraction.imdp.guarantee import ESTIMATE, in_words
from abstraction.imdp.model import IMDP
from abstraction.runtime.progress import track
from exporters.names import FileNames
from exporters.raw_rows import write_bounds

_BLOCK_ENTRIES = 1 << 14  # Enough to hide NumPy's overhead, with under 1 MB of text at a time.

TextRow = tuple[int, int, bytes, list[bytes], list[bytes]]


def one_line(text: str) -> str:
    """Users' text, such that it cannot end a comment."""
    return text if text.isascii() and text.isprintable() else json.dumps(text)


def header_lines(model: IMDP) -> list[str]:
    """The guarantee as lines. Each begins with words of our own, since some comments mean something to a reader."""
    if model.grid is None:
        return []
    guarantee = model._guarantee
    lines = [f"Guarantee on the real system: {one_line(in_words(guarantee))}."]
    if guarantee and guarantee.kind != ESTIMATE:
        lines += [f"Assumes: {one_line(assumption)}" for assumption in guarantee.assumptions]
        lines += [
            "That is for `imdpbridge check`, and for the lower and upper ends of exported properties with step bounds.",
            "Unbounded values from PRISM or Storm come with no proof, and other formulas need not be bounds.",
        ]
    return lines


def as_comment(model: IMDP, mark: str) -> str:
    return "".join(f"{mark} {line}\n" for line in header_lines(model))


def text_rows(model: IMDP, names: FileNames, lift: bool, comma: bytes = b",") -> Iterator[TextRow]:
    """Each choice's state, its position there, its action, its targets, and its b"lower,upper"."""
    table = model._transitions
    actions = [name.encode() for name in names.file_actions(model)]
    blocks = list(table.blocks(_BLOCK_ENTRIES))
    with track("Writing", len(blocks)) as advance:
        for block in blocks:
            choices = np.arange(block.start, block.stop)
            offsets, targets, lower, upper = table.rows(choices)
            pairs = np.empty((len(lower), 2))
            write_bounds(pairs, lower, upper, lift)
            # orjson prints doubles many times faster than repr does.
            bounds = orjson.dumps(pairs, option=orjson.OPT_SERIALIZE_NUMPY)[2:-2]
            intervals = bounds.replace(b",", comma).split(b"]" + comma + b"[")
            numbers = orjson.dumps(targets, option=orjson.OPT_SERIALIZE_NUMPY)[1:-1].split(b",")
            states = model._choice_states[choices]
            columns = states, choices - table.choice_offsets[states], model._choice_actions[choices]
            for state, position, action, start, stop in np.column_stack([*columns, offsets[:-1], offsets[1:]]).tolist():
                yield state, position, actions[action], numbers[start:stop], intervals[start:stop]
            advance()


def interleave(before: bytes, first: list[bytes], between: bytes, second: list[bytes], after: bytes) -> bytes:
    """`before + a + between + b + after` for each pair of items, joined."""
    pieces = [after + before, b"", between, b""] * len(first)
    pieces[0], pieces[1::4], pieces[3::4] = before, first, second
    pieces.append(after)
    return b"".join(pieces)

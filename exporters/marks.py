"""How the content of a model's file shows that some release of ours wrote it."""

import re
from contextlib import suppress
from pathlib import Path

from abstraction.runtime.errors import InputError
from abstraction.runtime.files import read_stored
from exporters import grid_file
from exporters.ownership import head_of

_PROGRAM = rb"// An interval MDP of \d+ states, written by imdpbridge\."
# Users add their own properties to ours, so each line counts.
_PROPERTIES = (
    rb'// Written by imdpbridge\.\n(?:(?://.*|"(?:one_minus_)?(?:lower|upper|surely|possibly)\w*": .*;)?\n)*+\Z'
)
_BY_ENDING = {
    ".umb": rb'(?s)index\.json.*?"file-data": \{\s*"tool": "imdpbridge"',
    ".grid.json": rb'\{\s*"format": "imdpbridge-grid"',
    ".storm.json": rb'\{"format": "imdpbridge-storm-values"',
    ".storm.py": rb"# Written by imdpbridge\.",
    ".props": _PROPERTIES,
    **dict.fromkeys((".srew", ".trew"), rb"(?:#.*\n)*# Written by imdpbridge\."),
}
# Without its grid file, one of these is a copy that a user made.
_BESIDE_A_GRID_FILE = {".drn": rb"// Written by imdpbridge", **dict.fromkeys((".prism", ".nm", ".pm"), _PROGRAM)}


def _is_explicit_file(path: Path) -> bool:
    """These can hold no comment. So they are ours if they have our form, and the grid file's states and labels."""
    with suppress(InputError, KeyError, TypeError):
        grid = read_stored(path.with_suffix(".grid.json"), grid_file.FORMAT, grid_file.VERSION)
        labels = " ".join(f'{at}="{name}"' for at, name in enumerate(["init", "deadlock", *grid["label_sizes"]]))
        starts = {".tra": rb"%d \d+ \d+\n0 0 \d+ \[" % grid["states"], ".sta": rb"\(s\)\n0:\(0\)\n"}
        is_ours = head_of(path.with_suffix(".lab")).startswith(f"{labels}\n".encode())
        return is_ours and bool(re.match(starts.get(path.suffix.lower(), b""), head_of(path)))
    return False


def is_marked(path: Path) -> bool:
    name = path.name.lower()
    if name.endswith((".tra", ".lab", ".sta")):
        return _is_explicit_file(path)
    marks = _BY_ENDING | (_BESIDE_A_GRID_FILE if path.with_suffix(".grid.json").exists() else {})
    return any(name.endswith(ending) and re.match(mark, head_of(path)) for ending, mark in marks.items())

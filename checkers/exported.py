"""Storm or PRISM on the files of an export, as anybody can run them."""

import sys
from collections.abc import Mapping
from pathlib import Path

from abstraction.imdp.model import IMDP, start_states
from abstraction.runtime.arrays import Floats
from abstraction.runtime.errors import InputError, ToolError
from abstraction.runtime.limits import require_memory
from abstraction.runtime.stoppable import run_program
from checkers import prism
from checkers.dialects import EPSILON, Translation
from checkers.settings import Settings
from exporters import storm
from exporters.values import read_output

TOOLS = {"storm": "Storm", "prism": "PRISM"}
MODEL, _PROPERTIES, _SCRIPT, _VALUES = "model.umb", "model.props", "model.storm.py", "model.storm.json"
FILES = (MODEL, _PROPERTIES, _SCRIPT, _VALUES, "model.storm.props", "model.grid.json")


def _prism_arguments(translation: Translation, names: Mapping[str, object]) -> list[str]:
    epsilon = EPSILON.split() if translation.needs_epsilon or translation.has_unbounded else []
    return ["-importmodel", MODEL, _PROPERTIES, *epsilon, "-prop", ",".join(names)]


def commands_for(model: IMDP, translations: Mapping[str, Translation]) -> list[str]:
    """A command for each tool that takes some property. It gives the bounds at the starts, or else by state."""
    commands = [f"python {_SCRIPT}"] * bool(translations["storm"].modes)
    if (own := translations["prism"]).modes:
        words = ["prism", "-javamaxmem", prism.heap_argument(model), *_prism_arguments(own, own.starts or own.modes)]
        commands.append(" ".join(words) + " -exportvector stdout" * (not own.starts))
    return commands


def values_of(tool: str, model: IMDP, translation: Translation, folder: Path, settings: Settings) -> dict[str, Floats]:
    """The tool's value in each state, for each end of a property. A complement is turned back."""
    size = (storm if tool == "storm" else prism).BYTES_PER_ENTRY * model.entries
    require_memory(size, TOOLS[tool], "Allow fewer entries.")
    if tool == "prism":
        arguments = _prism_arguments(translation, translation.modes)
        vectors = prism.vectors_from(arguments, model, folder, len(translation.modes), settings)
        return dict(zip(translation.modes, vectors, strict=True))
    said, status = run_program([sys.executable, _SCRIPT], folder, {}, "Storm", settings.timeout)
    if status:
        raise ToolError(f"Storm failed, with status {status}: {' '.join(said.split())[-500:]}")
    try:
        found = read_output((folder / _VALUES).read_text("utf-8"), model, Path(_VALUES)).vectors
    except InputError as error:
        raise ToolError(f"Storm failed: {error}") from None
    return {name: vector for name, (_, vector) in zip(translation.modes, found, strict=True)}


def at_starts(model: IMDP, translation: Translation, values: Mapping[str, Floats]) -> dict[str, float]:
    """What the commands print for the starts, by name."""
    ends = [pair for one in translation.properties for pair in zip(one.names, (min, max), strict=False)]
    bounds = [
        float(outermost(values[name][states])) for states in start_states(model).values() for name, outermost in ends
    ]
    return {name.removeprefix("one_minus_"): bound for name, bound in zip(translation.starts, bounds, strict=True)}

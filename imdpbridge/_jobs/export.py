"""Models to and from files, and over to PRISM and Storm."""

import shlex
from pathlib import Path
from typing import Any

from abstraction.imdp import IMDP
from abstraction.runtime.errors import InputError
from abstraction.runtime.files import PathLike, Staging
from abstraction.runtime.progress import log, warn
from checkers import dialects
from checkers.prism import heap_argument
from exporters import storm_bridge, zeros
from exporters.formats.table import FORMATS, Target, format_of
from exporters.model_files import (
    as_model,
    orphaned_by,
    read_model,
    stage_model,
    write_model,
)
from exporters.names import FileNames
from imdpbridge._study.properties import Properties, for_model

_PROPERTY_SUFFIXES = {"prism": ".props", "storm": ".storm.props"}
_DEFAULT_HEAP_ENTRIES = 300_000


def load_model(path: PathLike) -> IMDP:
    """Read a model, with its grid file if there is one.

    Args:
        path: A model file in any format, compressed or not.
    """
    return read_model(Path(path))


def save_model(model: IMDP, path: PathLike) -> None:
    """Store a model exactly, with its grid file. For a file that PRISM is to load, use `export`.

    Args:
        model: The `IMDP`.
        path: The file. Its suffix names the format.
    """
    with Staging() as staging:
        stage_model(model, Path(path), staging)


def to_stormpy(model: IMDP | PathLike) -> Any:
    """Hand a model to Storm.

    Args:
        model: An `IMDP`, or a model file.

    Returns:
        A stormpy interval MDP: exact, state for state, with the labels that its files have.
    """
    return storm_bridge.to_stormpy(as_model(model), lift=False)


def _properties_path(path: Path, tool: str) -> Path:
    """Beside the model, but never on top of a file of the user's own."""
    for infix in ("", ".imdpbridge"):
        candidate = path.with_suffix(infix + _PROPERTY_SUFFIXES[tool])
        if not candidate.exists() or candidate.read_bytes().startswith(dialects.MARK.encode()):
            return candidate
    raise InputError(f"{candidate} is not ours, and the properties would replace it. Choose another name.")


def _argument(path: Path) -> str:
    return f"./{path}" if str(path).startswith("-") else str(path)


def _commands(model: IMDP, tool: str, target: Target, path: Path, properties: Path, modes: dict[str, str]) -> list[str]:
    prefix = ""
    if tool == "prism" and any(mark in str(path.parent) for mark in ":,"):  # They split the argument of -importmodel.
        prefix, path, properties = (
            f"cd {shlex.quote(_argument(path.parent))} && ",
            Path(path.name),
            Path(properties.name),
        )
    load = [tool, *(argument.replace("{file}", _argument(path)) for argument in target.arguments)]
    if tool == "prism":
        heap = ["-javamaxmem", heap_argument(model)] if model.entries > _DEFAULT_HEAP_ENTRIES else []
        runs = [[*heap, *([_argument(properties), "-exportvector", "stdout"] if modes else [])]]
    else:
        runs = [
            [
                "--prop",
                _argument(properties),
                name,
                "--uncertainty-resolution",
                mode,
                "--exportresult",
                _argument(path.with_suffix(f".{name}.json")),
            ]
            for name, mode in modes.items()
        ] or [[]]
    return [prefix + shlex.join(load + extra) for extra in runs]


def _warn_of_size(model: IMDP, path: Path, tool: str, target: Target) -> None:
    if model.entries > target.comfortable_entries:
        fits = model.entries <= FORMATS[".umb"].targets[tool].comfortable_entries
        better = "Export to .umb instead." if fits else "Even .umb may be too much: use 'imdpbridge check'."
        warn(f"With {model.entries:,} entries, {tool} is unlikely to load {path.name} in reasonable time. {better}")
    if tool == "prism" and "-importmodel" in target.arguments and any(mark in path.name for mark in ":,"):
        warn(f"PRISM cannot import a file with a colon or a comma in its name, as {path.name} has.")


def export(model: IMDP | PathLike, path: PathLike, property: Properties | None = None) -> list[str]:
    """Write a model for PRISM or Storm, with its grid file and its properties beside it.

    Args:
        model: An `IMDP`, or a model file.
        path: The file. Its suffix names the format: `.prism`, `.tra`, `.drn` or `.umb`.
        property: A formula, a list of formulas, or a `.props` file. By default, the study's.

    Returns:
        The shell commands that check it.
    """
    path = Path(path)
    chosen, loaded = format_of(path), as_model(model)
    if not isinstance(model, IMDP) and path.exists() and path.samefile(model):
        raise InputError(f"{path} is the model itself. Export to another name, so that it stays exact.")
    loaded, properties = for_model(loaded, loaded.properties if property is None else property)
    if clash := orphaned_by(loaded, path):
        raise InputError(f"{clash} Choose another name.")
    for companion in map(path.with_suffix, chosen.companions):
        if companion.exists() and not path.exists():
            raise InputError(f"{companion} belongs to no {path.name}, and would be replaced. Choose another name.")
    translations = {tool: dialects.translate(loaded, properties, tool, chosen.keeps_initial) for tool in chosen.targets}
    lift = "prism" in translations or any(one.has_unbounded for one in translations.values())
    commands = []
    with Staging() as staging:
        for tool, translation in translations.items():
            _warn_of_size(loaded, path, tool, chosen.targets[tool])
            beside = _properties_path(path, tool)
            if properties:
                staging.write_text(beside, translation.text)
            else:
                staging.obsolete.append(beside)
            commands += _commands(loaded, tool, chosen.targets[tool], path, beside, translation.modes)
            for note in translation.notes:
                warn(note)
        write_model(loaded, path, staging, lift)
    if renamed := FileNames.of(loaded).renamed:
        log.info(f"Renamed for PRISM and Storm: {', '.join(f'{name!r} to {safe}' for name, safe in renamed.items())}.")
    if lift and (count := zeros.lifted_entries(loaded)):
        warn(
            f"{count:,} lower bounds of 0 are written as {zeros.LIFT}. That moves a k-step probability by at most "
            f"k * {zeros.effect_per_step(loaded):.0e}. An unbounded one, or a threshold of 0 or 1, can change by any "
            "amount: trust only those in the exported properties."
        )
    return commands

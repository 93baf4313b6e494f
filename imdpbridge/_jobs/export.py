"""Models to and from files, and over to PRISM and Storm."""

import sys
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from abstraction.facts import ESTIMATE, in_words
from abstraction.imdp.model import IMDP, reward_of, with_rewards
from abstraction.imdp.rewards import TIME
from abstraction.imdp.valuations import checked_constants, require_used
from abstraction.runtime.errors import InputError
from abstraction.runtime.files import Outputs, PathLike, Staging
from abstraction.runtime.progress import log, warn
from checkers import dialects
from checkers.logic.evaluate import ModelEvaluator
from checkers.prism import heap_argument, heap_environment
from checkers.selection import NamedChecker, require_rewards
from checkers.settings import Settings
from exporters.formats import umb
from exporters.formats.common import as_comment
from exporters.formats.explicit import REWARD_SUFFIXES, reward_stems
from exporters.formats.table import FORMATS, Target, format_of
from exporters.model_files import (
    as_model,
    outputs_for,
    planned_files,
    read_model,
    sharing_grid_file,
    stage_model,
    write_model,
)
from exporters.names import FileNames
from exporters.raw_rows import LIFT, effect_per_step, lifted_entries, reward_for_storm
from exporters.storm import handed_over, import_stormpy, script_text
from imdpbridge._study.properties import ModelProperties, Properties, read_for_model
from imdpbridge._views.text import command_line

_PROPERTY_SUFFIXES = {"prism": ".props", "storm": ".storm.props"}
_DEFAULT_HEAP_ENTRIES = 300_000  # About 0.2 GB in PRISM, which its default heap holds with room to spare.


def load_model(path: PathLike, *, constants: Mapping[str, bool | float | str] | None = None) -> IMDP:
    """Read a model, with its grid file if there is one.

    Args:
        path: A model file in any format, compressed or not.
        constants: Values for the constants that a program leaves open, by name.
    """
    given = checked_constants(constants)
    model = read_model(Path(path), given)
    require_used(given, model._valuations.constants)
    return model


def save_model(model: IMDP, path: PathLike, *, force: bool = False) -> None:
    """Store a model exactly, with its grid file. For a file that PRISM is to load, use `export`.

    Args:
        model: The `IMDP`.
        path: The file. Its suffix names the format.
        force: Replace files that imdpbridge did not write, or that have been changed since.
    """
    path = Path(path)
    outputs = outputs_for(path, force)
    outputs.require_free(planned_files(path, len(FileNames.of(model).file_rewards(model))))
    with outputs.writing() as staging:
        stage_model(model, path, staging)


def to_stormpy(model: IMDP | PathLike) -> Any:
    """Hand a model to Storm.

    Args:
        model: An `IMDP`, or a model file.

    Returns:
        A stormpy interval MDP: exact, state for state, with the labels that its files have.
    """
    loaded, stormpy = as_model(model), import_stormpy("Handing a model to Storm")
    with handed_over(loaded, lift=False) as path:
        return stormpy.build_model_from_umb(path)


def _beside(path: Path, suffix: str, outputs: Outputs) -> Path:
    """The name of a file beside the model. It gives way to one of the user's own."""
    if outputs.is_free(plain := path.with_suffix(suffix)):
        return plain
    outputs.require_free([other := path.with_suffix(f".imdpbridge{suffix}")])
    return other


def _argument(path: Path) -> str:
    return f"./{path}" if str(path).startswith("-") else str(path)


def _loading(target: Target, path: Path) -> list[str]:
    arguments = target.arguments if path.suffix.islower() else target.any_case or target.arguments
    return [word.format(file=_argument(path), stem=_argument(path.with_suffix(""))) for word in arguments]


def _prism_command(model: IMDP, target: Target, path: Path, properties: Path, translation: dialects.Translation) -> str:
    folder = None
    if any(mark in str(path.parent) for mark in ":,"):  # They split the argument of -importmodel.
        folder, path, properties = _argument(path.parent), Path(path.name), Path(properties.name)
    heap = ["-javamaxmem", heap_argument(model)] if model.entries > _DEFAULT_HEAP_ENTRIES else []
    checking = [_argument(properties), "-exportvector", "stdout"] if translation.modes else []
    checking += dialects.EPSILON.split() if translation.needs_epsilon else []
    stems = reward_stems(path, len(FileNames.of(model).file_rewards(model)) * (path.suffix.lower() == ".tra"))
    rewards = [
        word
        for stem in stems
        for flag, suffix in zip(("-importstaterewards", "-importtransrewards"), REWARD_SUFFIXES, strict=True)
        for word in (flag, _argument(stem.with_suffix(suffix)))
    ]
    words = ["prism", *_loading(target, path), *rewards, *heap, *checking]
    return command_line(words, folder, heap_environment(model) if heap else {})


def _storm_commands(
    model: IMDP,
    target: Target,
    path: Path,
    properties: Path,
    translation: dialects.Translation,
    outputs: Outputs,
    staging: Staging,
) -> list[str]:
    """The program prints a range over the states. The script, which this stages, writes each state's value."""
    load, script = ["storm", *_loading(target, path)], _beside(path, ".storm.py", outputs)
    if not (modes := translation.modes):
        staging.obsolete.append(script)
        return [command_line(load)]
    values = _beside(path, ".storm.json", outputs)
    products = {name: _beside(path, f".{name}.product.umb", outputs) for name in translation.products}
    for name, file in products.items():
        umb.write(translation.products[name], file, staging, lift=True, is_ordinary=not modes[name])
    comment = as_comment(model, "#")
    staging.write_text(script, script_text(path, properties, values, modes, products, translation.starts, comment))
    loads = {name: ["storm", *_loading(FORMATS[".umb"].targets["storm"], file)] for name, file in products.items()}
    sources = {name: name for name in modes} | {name: start.source for name, start in translation.starts.items()}
    flags = {name: ["--uncertainty-resolution", mode] * bool(mode) for name, mode in modes.items()}
    runs = [
        [*loads.get(source, load), "--prop", _argument(properties), name, *flags[source]]
        for name, source in sources.items()
    ]
    return [command_line(words) for words in (*runs, [sys.executable or "python", _argument(script)])]


def _warn_of_size(model: IMDP, path: Path, tool: str, target: Target) -> None:
    if model.entries > target.comfortable_entries:
        fits = model.entries <= FORMATS[".umb"].targets[tool].comfortable_entries
        better = "Export to .umb instead." if fits else "Even .umb may be too much: use 'imdpbridge check'."
        warn(f"With {model.entries:,} entries, {tool} is unlikely to load {path.name} in reasonable time. {better}")
    if tool == "prism" and "-importmodel" in target.arguments and any(mark in path.name for mark in ":,"):
        warn(f"PRISM cannot import a file with a colon or a comma in its name, as {path.name} has.")


def _tell_guarantee(model: IMDP) -> None:
    if model.grid is not None:
        tell = warn if model.guarantee in (None, ESTIMATE) else log.info
        tell(f"Guarantee on the real system: {in_words(model._guarantee)}.")


class Export(NamedTuple):
    """The `model` as it was written, its properties for each tool, and whether its lower bounds of 0 `are_lifted`."""

    model: IMDP
    translations: dict[str, dialects.Translation]
    commands: list[str]
    are_lifted: bool


def write_export(given: ModelProperties, path: Path, force: bool) -> Export:
    chosen, outputs = format_of(path), outputs_for(path, force)
    property_files = {tool: _beside(path, _PROPERTY_SUFFIXES[tool], outputs) for tool in chosen.targets}
    loaded = given.model
    if any(query.reward == TIME for formula in given.properties for query in formula.queries):
        loaded = with_rewards(loaded, {**loaded._rewards, TIME: reward_of(loaded, TIME)})
    loaded = with_rewards(loaded, {name: reward_for_storm(reward) for name, reward in loaded._rewards.items()})
    outputs.require_free(planned_files(path, len(FileNames.of(loaded).file_rewards(loaded))))
    evaluator = ModelEvaluator(loaded, NamedChecker("bundled", loaded, Settings()), named="auto")
    properties = given.without_unsupported(partial(require_rewards, evaluator)).properties
    loaded, clash = sharing_grid_file(dialects.with_nested_labels(evaluator, properties), path)
    if clash and not force:
        raise InputError(f"{clash} Choose another name, or replace the grid file with --force (force=True in Python).")
    if clash:
        warn(f"{clash} Export it again.")
    evaluator = ModelEvaluator(loaded, NamedChecker("bundled", loaded, Settings()), named="auto")
    translations = {
        tool: dialects.translate(evaluator, properties, tool, chosen.keeps_initial) for tool in chosen.targets
    }
    lift = "prism" in translations or any(one.has_unbounded for one in translations.values())
    commands = []
    with outputs.writing() as staging:
        for tool, translation in translations.items():
            target, beside = chosen.targets[tool], property_files[tool]
            _warn_of_size(loaded, path, tool, target)
            if properties:
                staging.write_text(beside, translation.text)
            else:
                staging.obsolete.append(beside)
            if tool == "prism":
                commands.append(_prism_command(loaded, target, path, beside, translation))
            else:
                commands += _storm_commands(loaded, target, path, beside, translation, outputs, staging)
            for formula, translated in zip(properties, translation.properties, strict=True):
                if translated.left_out:
                    warn(f"{formula.text} is left out of the properties for {tool}: {translated.left_out}")
        write_model(loaded, path, staging, lift)
    return Export(loaded, translations, commands, lift)


def export(
    model: IMDP | PathLike,
    path: PathLike,
    property: Properties | None = None,
    *,
    constants: Mapping[str, bool | float | str] | None = None,
    force: bool = False,
) -> list[str]:
    """Write a model for PRISM or Storm, with its grid file and its properties beside it. They state its guarantee.

    Args:
        model: An `IMDP`, or a model file.
        path: The file. Its suffix names the format: `.prism`, `.tra`, `.drn` or `.umb`.
        property: A formula, a list of formulas, or a `.props` file. By default, the study's.
        constants: Values for the constants that a program or the properties leave open, by name.
        force: Replace files that imdpbridge did not write, or that have been changed since.

    Returns:
        The commands that check it, quoted for the shell in use. The last for Storm runs a stormpy script.
    """
    path = Path(path)
    chosen, outputs = format_of(path), outputs_for(path, force)
    if not isinstance(model, IMDP) and path.exists() and Path(model).exists() and path.samefile(model):
        raise InputError(f"{path} is the model itself. Export to another name, so that it stays exact.")
    outputs.require_free(planned_files(path))
    loaded, _, commands, lift = write_export(read_for_model(model, property, constants), path, force)
    _tell_guarantee(loaded)
    if chosen.keeps_initial and not loaded.initial.any():
        warn("The model has no initial state, and PRISM and Storm need one.")
    if renamed := FileNames.of(loaded).renamed:
        log.info(f"Renamed for PRISM and Storm: {', '.join(f'{name!r} to {safe}' for name, safe in renamed.items())}.")
    if lift and (count := lifted_entries(loaded)):
        warn(
            f"{count:,} lower bounds of 0 are written as {LIFT}. That moves a k-step probability by at most "
            f"k * {effect_per_step(loaded):.0e}. An unbounded one, or a threshold of 0 or 1, can change by any "
            "amount: trust only those in the exported properties."
        )
    return commands

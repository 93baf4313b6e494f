"""The table of formats, and reading and writing a model with its grid file."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

from abstraction.imdp import IMDP
from abstraction.runtime.errors import InputError, suggest
from abstraction.runtime.files import PathLike, Staging, read_text
from abstraction.runtime.progress import warn
from exporters import grid_file
from exporters.formats import drn, explicit, language, umb_reader, umb_writer
from exporters.formats.reading import uncompressed


@dataclass(frozen=True)
class Target:
    """A tool that loads a format: the arguments that load `{file}`, and up to how many entries that is wise."""

    arguments: tuple[str, ...]
    comfortable_entries: int


@dataclass(frozen=True)
class Format:
    read: Callable[[Path], IMDP]
    write: Callable[[IMDP, Path, Staging, bool], None]
    targets: Mapping[str, Target]
    companions: tuple[str, ...] = ()
    keeps_initial: bool = True


_LANGUAGE = Format(
    language.read,
    language.write,
    {"prism": Target(("{file}",), 1_000_000), "storm": Target(("--prism", "{file}"), 1_000_000)},
    keeps_initial=False,
)
FORMATS = {
    ".umb": Format(
        umb_reader.read,
        umb_writer.write,
        {
            "prism": Target(("-importmodel", "{file}"), 20_000_000),
            "storm": Target(("--explicit-umb", "{file}"), 100_000_000),
        },
    ),
    ".tra": Format(
        explicit.read,
        explicit.write,
        {"prism": Target(("-importmodel", "{file},lab,sta"), 4_000_000)},
        (".lab", ".sta"),
    ),
    ".drn": Format(drn.read, drn.write, {"storm": Target(("--explicit-drn", "{file}"), 20_000_000)}),
    **dict.fromkeys((".prism", ".nm", ".pm"), _LANGUAGE),
}


def format_of(path: Path) -> Format:
    suffix = path.suffix.lower()
    if suffix not in FORMATS:
        raise InputError(f"{path}: the suffix {suffix!r} names no model format. {suggest(suffix, FORMATS)}")
    return FORMATS[suffix]


def grid_path(path: Path) -> Path:
    return uncompressed(path).with_suffix(".grid.json")


def read_model(path: Path) -> IMDP:
    model = format_of(uncompressed(path)).read(path)
    # PRISM and Storm add "deadlock" to every model, nearly always on no state.
    labels = {name: mask for name, mask in model.labels.items() if name != "deadlock" or mask.any()}
    model = replace(model, labels=labels)
    return grid_file.restore(model, grid_path(path)) if grid_path(path).exists() else model


def orphaned_by(model: IMDP, path: Path) -> str | None:
    """Why writing here would spoil another model that shares the grid file, if it would."""
    beside = grid_path(path)
    if not beside.exists():
        return None
    old = read_text(beside)
    if grid_file.FORMAT not in old:
        raise InputError(f"{beside} is not ours, and the grid file would replace it. Choose another name.")
    others = [other for suffix in FORMATS if (other := path.with_suffix(suffix)) != path and other.exists()]
    if others and not grid_file.same_meaning(old, grid_file.text(model)):
        return f"{others[0]} shares {beside.name}, and has another grid or other names."
    return None


def write_model(model: IMDP, path: Path, staging: Staging, lift: bool) -> None:
    format_of(path).write(model, path, staging, lift)
    staging.write_text(grid_path(path), grid_file.text(model))


def stage_model(model: IMDP, path: Path, staging: Staging) -> None:
    """Store a model exactly."""
    if clash := orphaned_by(model, path):
        warn(f"{clash} Export it again.")
    write_model(model, path, staging, lift=False)


def as_model(model: IMDP | PathLike) -> IMDP:
    return model if isinstance(model, IMDP) else read_model(Path(model))

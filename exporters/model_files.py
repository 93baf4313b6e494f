"""Reading and writing a model in any format, with its grid file."""

from dataclasses import replace
from pathlib import Path

from abstraction.imdp.model import BETWEEN, DEADLOCK, IMDP, OUTSIDE
from abstraction.imdp.valuations import Constants
from abstraction.runtime.files import Outputs, PathLike, Staging, encoding_of, head_of, read_text
from abstraction.runtime.progress import warn
from exporters import grid_file
from exporters.formats.common import uncompressed
from exporters.formats.explicit import planned_reward_files
from exporters.formats.table import FORMATS, format_of
from exporters.grid_file import is_marked
from exporters.names import MODULE


def _grid_path(path: Path) -> Path:
    return uncompressed(path).with_suffix(".grid.json")


def _has_grid_file(path: Path) -> bool:
    """Whether the grid file beside a model is its own. A user's program has none, though its export may."""
    if not _grid_path(path).exists() or not format_of(uncompressed(path)).has_constants:
        return _grid_path(path).exists()
    head = head_of(path)
    return f"module {MODULE}" in head.decode(encoding_of(head), "replace")


def read_model(path: Path, constants: Constants | None = None) -> IMDP:
    """The model in a file, with its grid. Of the `constants`, it takes those that the file leaves open."""
    model = format_of(uncompressed(path)).read(path, constants or {})
    # PRISM and Storm add "deadlock" to every model, nearly always on no state.
    labels = {name: mask for name, mask in model.labels.items() if name != DEADLOCK or mask.any()}
    model = replace(model, labels=labels)
    if not _has_grid_file(path):
        if BETWEEN in labels and OUTSIDE in labels:
            warn(
                f"{path} may be a staged model, and {_grid_path(path).name} is missing. So each stage counts as a step."
            )
        return model
    # The one variable of our own files is the number of the state, and could be taken for a user's of that name.
    valuations = replace(model._valuations, variables={}, formulas={})
    return grid_file.restore(replace(model, _valuations=valuations), _grid_path(path))


def outputs_for(path: Path, force: bool = False) -> Outputs:
    """The guard of a model's file, and of those beside it."""
    return Outputs(path.parent, "model", is_marked, force)


def planned_files(path: Path, most_rewards: int = 0) -> list[Path]:
    """The files that storing a model with up to that many rewards may replace or remove."""
    companions = format_of(path).companions
    rewards = planned_reward_files(path, most_rewards) if companions else []
    return [path, *map(path.with_suffix, companions), _grid_path(path), *rewards]


def sharing_grid_file(model: IMDP, path: Path) -> tuple[IMDP, str | None]:
    """The model with the names that others of its stem have, or else why writing it would spoil one of those."""
    beside = _grid_path(path)
    others = [other for suffix in FORMATS if (other := path.with_suffix(suffix)) != path and other.exists()]
    if not (others := list(filter(_has_grid_file, others))) or not is_marked(beside):
        return model, None
    if grid_file.same_meaning(read_text(beside), grid_file.text(named := grid_file.named_as(model, beside))):
        return named, None
    return model, f"{others[0]} shares {beside.name}, and has another grid or other names."


def write_model(model: IMDP, path: Path, staging: Staging, lift: bool) -> None:
    format_of(path).write(model, path, staging, lift)
    staging.write_text(_grid_path(path), grid_file.text(model))


def stage_model(model: IMDP, path: Path, staging: Staging) -> None:
    """Store a model exactly."""
    model, clash = sharing_grid_file(model, path)
    if clash:
        warn(f"{clash} Export it again.")
    write_model(model, path, staging, lift=False)


def as_model(model: IMDP | PathLike) -> IMDP:
    return model if isinstance(model, IMDP) else read_model(Path(model))

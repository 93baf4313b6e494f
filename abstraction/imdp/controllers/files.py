"""Writing a lookup table in the format that a file's suffix names."""

from collections.abc import Iterable
from pathlib import Path

from abstraction.imdp.controllers import c99, dtcontrol
from abstraction.imdp.controllers.lookup import LookupTable
from abstraction.runtime.errors import InputError
from abstraction.runtime.files import Outputs

SUFFIXES = (".c", ".csv")


def write_controller(table: LookupTable, path: Path, name: str | None, force: bool) -> None:
    if path.suffix.lower() not in SUFFIXES:
        raise InputError(f"{path}: a strategy is exported as .c, for a C compiler, or as .csv, for dtControl.")
    texts: dict[Path, Iterable[str]]
    if path.suffix.lower() == ".c":
        texts = {path: [c99.source_text(table, "imdpbridge" if name is None else name)]}
    elif name is None:
        beside = path.with_name(f"{path.stem}_config.json")
        texts = {path: dtcontrol.csv_lines(table), beside: [dtcontrol.configuration_text(table)]}
    else:
        raise InputError(f"{path}: a name is the prefix in a .c file, and dtControl's table has no use for one.")
    outputs = Outputs(path.parent, "controller", lambda _: False, force)
    outputs.require_free(texts)
    with outputs.writing() as staging:
        for file, lines in texts.items():
            with staging.draft(file).open("w", encoding="ascii", newline="") as draft:
                draft.writelines(lines)

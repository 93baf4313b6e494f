"""The table of formats, which the readers, `export` and the command line read."""

from collections.abc import Mapping
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING

from abstraction.runtime.errors import InputError, suggest

if TYPE_CHECKING:
    from abstraction.imdp.model import IMDP
    from abstraction.imdp.valuations import Constants
    from abstraction.runtime.files import Staging


@dataclass(frozen=True)
class Target:
    """A tool that loads a format: the arguments that load `{file}`, and up to how many entries it loads in fair time.

    PRISM tells a format by a suffix in lower case. `any_case` are the arguments for another, if they differ.
    """

    arguments: tuple[str, ...]
    comfortable_entries: int
    any_case: tuple[str, ...] = ()


@dataclass(frozen=True, kw_only=True)
class Format:
    """A model format, whose `module` has `read` and `write`. `companions` are the suffixes of its other files."""

    module: str
    targets: Mapping[str, Target]
    companions: tuple[str, ...] = ()
    keeps_initial: bool = True
    has_constants: bool = False

    def read(self, path: Path, constants: "Constants") -> "IMDP":
        reader = import_module(self.module).read
        return reader(path, constants) if self.has_constants else reader(path)

    def write(self, model: "IMDP", path: Path, staging: "Staging", lift: bool) -> None:
        import_module(self.module).write(model, path, staging, lift)


_LANGUAGE = Format(
    module="exporters.formats.language",
    targets={"prism": Target(("{file}",), 1_000_000), "storm": Target(("--prism", "{file}"), 1_000_000)},
    keeps_initial=False,
    has_constants=True,
)
FORMATS = {
    ".umb": Format(
        module="exporters.formats.umb",
        targets={
            "prism": Target(("-importmodel", "{file}"), 20_000_000, ("-importmodel", "{file}:format=umb")),
            "storm": Target(("--explicit-umb", "{file}"), 100_000_000),
        },
    ),
    ".tra": Format(
        module="exporters.formats.explicit",
        targets={
            "prism": Target(
                ("-importmodel", "{file},lab,sta"),
                4_000_000,
                ("-importtrans", "{file}", "-importlabels", "{stem}.lab", "-importstates", "{stem}.sta"),
            )
        },
        companions=(".lab", ".sta"),
    ),
    ".drn": Format(module="exporters.formats.drn", targets={"storm": Target(("--explicit-drn", "{file}"), 20_000_000)}),
    **dict.fromkeys((".prism", ".nm", ".pm"), _LANGUAGE),
}


def format_of(path: Path) -> Format:
    suffix = path.suffix.lower()
    if suffix not in FORMATS:
        raise InputError(f"{path}: the suffix {suffix!r} names no model format. {suggest(suffix, FORMATS)}")
    return FORMATS[suffix]

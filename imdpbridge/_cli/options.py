"""The arguments and options that several commands take."""

from collections.abc import Iterable
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from abstraction.methods.table import METHODS
from abstraction.runtime.errors import InputError, clipped
from checkers.table import CHECKERS
from exporters.formats.table import FORMATS


def _either(names: Iterable[str]) -> str:
    *others, last = names
    return f"{', '.join(others)} or {last}"


StudyPath = Annotated[Path, Argument(metavar="STUDY", help="A study file, or a folder with study.toml.")]
ModelPath = Annotated[Path, Argument(metavar="MODEL", help=f"A {_either(FORMATS)} file.")]
Output = Annotated[Path, Option("-o", "--output", metavar="FILE", help="The suffix names the format.")]
Out = Annotated[Path | None, Option(metavar="DIR", help="The folder for the results.")]
Method = Annotated[str | None, Option(metavar="M", help=f"{_either(METHODS)}.")]
Checker = Annotated[str, Option(metavar="C", help=f"{_either(['auto', *CHECKERS])}.")]
Seed = Annotated[int | None, Option(metavar="N", help="In place of the study's seed.")]
Json = Annotated[bool, Option("--json", help="Print one JSON object and nothing else.")]
Formats = Annotated[
    list[str] | None, Option("--format", metavar="F", help="Figures as pdf or svg too. May be repeated.")
]
Precision = Annotated[float, Option(metavar="P", help="The width to which unbounded values are enclosed.")]
Timeout = Annotated[
    float, Option(metavar="SECONDS", help="For each unbounded value, and each start of Storm or PRISM.")
]
Prism = Annotated[Path | None, Option(metavar="PROGRAM", help="PRISM, if it is not on PATH.")]
Cores = Annotated[int | None, Option(metavar="N", help="Cores for sampling and building. Default: all.")]
Cluster = Annotated[str | None, Option(metavar="ADDRESS", help="A Dask scheduler to sample and build on.")]
Changes = Annotated[
    list[str] | None, Option("--set", metavar="KEY=VALUE", help="In place of a key of the study. May be repeated.")
]
Force = Annotated[bool, Option("--force", help="Replace files that imdpbridge did not write, or that were changed.")]
Verbose = Annotated[bool, Option("--verbose", "-v", help="Also print the assumptions, the width and the model.")]
Constants = Annotated[
    list[str] | None, Option("--const", metavar="NAME=VALUE,...", help="Set open constants. May be repeated.")
]


def constants_of(options: list[str] | None) -> dict[str, str]:
    constants: dict[str, str] = {}
    for setting in ",".join(options).split(",") if options else []:
        name, equals, value = (part.strip() for part in setting.partition("="))
        if not equals or not name.isidentifier():
            raise InputError(f"--const takes NAME=VALUE, with commas between several, and got {clipped(setting)}.")
        if name in constants:
            raise InputError(f"--const sets {name} twice.")
        constants[name] = value
    return constants

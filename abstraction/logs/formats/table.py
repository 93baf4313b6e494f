"""The cells of a log, whatever they came from."""

import importlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from types import ModuleType

from abstraction.logs.log import listed
from abstraction.runtime.arrays import Column, Ints
from abstraction.runtime.errors import InputError, clipped

HEADER_WITHIN_LINES = 200  # Room for a logger's preamble, without searching a whole file that has no header.
EXACT_INTEGERS = 2**53  # From here on, a float stands for several integers.


@dataclass(frozen=True)
class Table:
    """Columns of one length. `roles` has the positions of those that the study uses; `lines` numbers a file's rows."""

    name: str
    header: list[str]
    columns: list[Column]
    roles: Mapping[str, tuple[int, ...]]
    lines: Ints | None = None
    reserved: tuple[int, ...] = ()
    units: Mapping[str, str] = field(default_factory=dict)
    parts: Ints | None = None  # For each row its file, if the table was put together from several.

    def __len__(self) -> int:
        return len(self.columns[0])

    @property
    def prefix(self) -> str:
        """What stands before a row's number in a message."""
        return f"{self.name}, row " if self.lines is None else f"{self.name}:"

    def place(self, row: int) -> str:
        return f"{self.prefix}{self.number(row)}"

    def number(self, rows: Ints | int) -> Ints | int:
        return rows if self.lines is None else self.lines[rows]

    def titles(self, positions: Iterable[int]) -> str:
        """The names of some columns, for a message."""
        return listed([self.header[at] for at in positions])

    def setting(self, role: str, positions: Sequence[int], option: str) -> str:
        """The line of a study that gives some columns a part, with an `option`."""
        names = ", ".join(f'"{self.header[at]}"' for at in positions)
        column = names if len(positions) == 1 else f"[{names}]"
        return f"columns = {{ {role} = {{ column = {column}, {option} }} }}"

    def spare(self) -> list[int]:
        """The columns that have no part yet, and are not `reserved` for one."""
        used = {at for positions in self.roles.values() for at in positions}
        return [at for at in range(len(self.header)) if at not in used and at not in self.reserved]


def optional_library(module: str, path: object) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError:
        package = module.partition(".")[0].replace("_", "-")
        raise InputError(
            f'{path}: reading this kind of file needs {package}. Install it with pip install ".[logs]" '
            "in imdpbridge's folder, or save the log as CSV."
        ) from None


@contextmanager
def read_as(kind: str, path: object) -> Iterator[None]:
    """Report any failure as an unreadable file of that kind. A library in Rust may panic, which is no Exception."""
    try:
        yield
    except (InputError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:
        if not isinstance(error, Exception) and type(error).__name__ != "PanicException":
            raise
        raise InputError(f"{path}: this is not a readable {kind} file: {clipped(str(error), 100)}.") from None

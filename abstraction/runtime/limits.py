"""Stated limits, and refusals that come before the work starts."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

from abstraction.runtime.errors import InputError, TooLarge

# Round numbers above any real study, so that a slip or a hostile file gets a message. States must fit in 32 bits.
MAX_AXES = 16
MAX_STATES = 100_000_000
MAX_CELLS = 10_000_000
MAX_SAMPLES = 10**12
MAX_HORIZON = 1_000_000
MAX_FORMULA_DEPTH = 100
MAX_EXPRESSION_CHARACTERS = 1_000_000
MAX_DEFINITION_DEPTH = 200
MAX_NETWORK_WEIGHTS = 5_000_000
MAX_AUTOMATON_STATES = 2000
# Of a value on a lattice. Beyond this many, the errors of the steps outweigh what more of them gain.
MAX_SWEEPS = 3000
# The range of a reward until a goal ends at one of this many values from each power of two to the next.
CEILINGS_PER_OCTAVE = 8
MAX_SMALL_FILE_BYTES = 64 * 2**20
MAX_FILE_BYTES = 64 * 2**30

# Two bounds and a target, held twice while the rows are joined.
BUILD_BYTES_PER_ENTRY = 40
# Finding out what is free takes longer than using this many bytes.
_MOST_UNCHECKED_BYTES = 4_000_000


# By version of cgroups: the file with the limit, and the lines of memory.stat that count what cannot be reclaimed.
_CGROUP_FILES = {2: ("memory.max", ("anon", "shmem")), 1: ("memory.limit_in_bytes", ("total_rss", "total_shmem"))}


def _free_under_ulimit() -> Iterator[int]:
    process = psutil.Process()
    for name, used in (("RLIMIT_AS", "vms"), ("RLIMIT_DATA", "data")):
        if hasattr(psutil, name):
            limit = process.rlimit(getattr(psutil, name))[0]
            if limit != psutil.RLIM_INFINITY:
                yield limit - getattr(process.memory_info(), used)


def _cgroups(listing: Path, root: Path) -> Iterator[tuple[int, Path]]:
    """The folder of each group that the process is in, and of those above it, with its version."""
    yield 2, root
    with suppress(OSError, ValueError):
        for line in listing.read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if not controllers or "memory" in controllers.split(","):
                innermost = Path(name.lstrip("/"))
                for group in (innermost, *innermost.parents):
                    yield (1, root / "memory" / group) if controllers else (2, root / group)


def free_in_cgroups(listing: Path = Path("/proc/self/cgroup"), root: Path = Path("/sys/fs/cgroup")) -> Iterator[int]:
    for version, folder in dict.fromkeys(_cgroups(listing, root)):
        name, counted = _CGROUP_FILES[version]
        with suppress(OSError, ValueError):  # A group with no limit says "max".
            limit, used = int((folder / name).read_text()), 0
            with suppress(OSError, ValueError):
                figures = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
                used = sum(int(figures.get(key, 0)) for key in counted)
            yield limit - used


def available_memory() -> int:
    return max(min([psutil.virtual_memory().available, *_free_under_ulimit(), *free_in_cgroups()]), 0)


def readable_size(count: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB", "TB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:.3g} PB"


def require_memory(needed: float, what: str, advice: str = "") -> None:
    if needed > _MOST_UNCHECKED_BYTES and needed > (available := available_memory()):
        raise TooLarge(
            f"{what} needs about {readable_size(needed)} of memory, "
            f"and {readable_size(available)} is free. {advice}".strip()
        )


def require_at_most(value: float, limit: int, what: str) -> None:
    if value > limit:
        shown = f"{value:,}" if value < 10**15 else "over 1e15"
        raise InputError(f"{what} is {shown}, and the limit is {limit:,}.")

"""Stated limits, and refusals that come before the work starts."""

from abstraction.runtime.errors import InputError, TooLarge
from abstraction.runtime.memory import available_memory

# Round numbers above any real study, so that a slip or a hostile file gets a message. States must fit in 32 bits.
MAX_AXES = 16
MAX_STATES = 100_000_000
MAX_CELLS = 10_000_000
MAX_SAMPLES = 10**12
MAX_HORIZON = 1_000_000
MAX_FORMULA_DEPTH = 100
MAX_EXPRESSION_CHARACTERS = 1_000_000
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
_NOT_WORTH_ASKING = 4_000_000


def readable_size(count: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB", "TB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:.3g} PB"


def require_memory(needed: float, what: str, advice: str = "") -> None:
    if needed > _NOT_WORTH_ASKING and needed > (available := available_memory()):
        raise TooLarge(
            f"{what} needs about {readable_size(needed)} of memory, "
            f"and {readable_size(available)} is free. {advice}".strip()
        )


def require_at_most(value: float, limit: int, what: str) -> None:
    if value > limit:
        shown = f"{value:,}" if value < 10**15 else "over 1e15"
        raise InputError(f"{what} is {shown}, and the limit is {limit:,}.")

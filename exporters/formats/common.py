"""What the formats share: unpacked bytes, numbered lines and their rows to read; a header and rows to write."""

import io
import json
import tarfile
from array import array
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import orjson

from abstraction.facts import ESTIMATE, in_words
from abstraction.imdp.model import IMDP
from abstraction.imdp.rewards import Reward
from abstraction.imdp.transitions import RowError
from abstraction.runtime.errors import InputError, clipped
from abstraction.runtime.files import blaming, encoding_of, open_unpacked, size_of
from abstraction.runtime.limits import MAX_FILE_BYTES, MAX_STATES, require_at_most, require_memory
from abstraction.runtime.progress import track
from exporters.names import FileNames
from exporters.raw_rows import RawRows, write_bounds

COMPRESSED_SUFFIXES = (".gz", ".xz", ".bz2", ".zst")
_MAX_HEADER_BYTES = 1 << 16  # Room for any path in an extended header, and for the padding of a tar.
_BYTES_PER_ENTRY = 64  # Two bounds, a target and a line number, held twice while the model is made.
_MAX_LINE_LENGTH = 1 << 20  # Far above any real line. A file with no line ends is not read whole.
_MAX_TEXT_EXPANSION = 500  # Half of what gzip reaches on one repeated byte, and far above what numbers reach.

_BLOCK_ENTRIES = 1 << 14  # Enough to hide NumPy's overhead, with under 1 MB of text at a time.

TextRow = tuple[int, int, bytes, list[bytes], list[bytes]]


def uncompressed(path: Path) -> Path:
    return path.with_suffix("") if path.suffix.lower() in COMPRESSED_SUFFIXES else path


@contextmanager
def open_model(path: Path) -> Iterator[io.BufferedReader]:
    """The unpacked bytes of a model's file. Each decompressor has errors of its own, so any counts as damage."""
    size_of(path, MAX_FILE_BYTES)
    try:
        with open_unpacked(path) as stream:
            yield stream
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(f"{path}: the file is cut short or damaged ({error}).") from None


class _HeadersOnly:
    """The view that tarfile gets, since it reads an extended header whole whatever its stated size."""

    def __init__(self, stream: io.BufferedIOBase) -> None:
        self._stream, self.seek, self.tell = stream, stream.seek, stream.tell

    def read(self, size: int) -> bytes:
        if not 0 <= size <= _MAX_HEADER_BYTES:
            raise InputError(f"a tar header claims {size:,} bytes.")
        return self._stream.read(size)


def tar_headers(stream: io.BufferedIOBase) -> tarfile.TarFile:
    """An archive to list. Its members are read from the stream itself."""
    view: Any = _HeadersOnly(stream)
    return tarfile.open(fileobj=view, mode="r:")


@contextmanager
def _open_text_bytes(path: Path) -> Iterator[Any]:
    """The bytes of a text model, also from within a tar with that one member, which is how Storm compresses it."""
    with open_model(path) as stream:
        is_tar = stream.read(tarfile.BLOCKSIZE)[257:263] in (b"ustar\0", b"ustar ")
        stream.seek(0)
        if not is_tar:
            yield stream
            return
        with blaming(path), tar_headers(stream) as archive:
            member = archive.next()
            if member is None or not member.isreg() or member.issparse() or member.size < 0:
                raise InputError("this is a tar, and its first member is not a plain file.")
        stream.seek(0)
        with tarfile.open(fileobj=stream, mode="r:") as archive:
            yield archive.extractfile(member)
        # Reading on also makes a compressed stream compare its checksum.
        if stream.read(_MAX_HEADER_BYTES).strip(b"\0"):
            raise tarfile.TarError("the tar holds more than the one model")


class Lines:
    """The stripped lines of a file that are not blank. Faults met while reading get the line's number."""

    def __init__(self, path: Path, text: io.TextIOWrapper) -> None:
        self.path, self.number, self.current, self.unstripped = path, 0, "", ""
        self._lines = self._read(text, max(64 << 20, _MAX_TEXT_EXPANSION * path.stat().st_size))

    def _read(self, text: io.TextIOWrapper, budget: int) -> Iterator[str]:
        for line in iter(partial(text.readline, _MAX_LINE_LENGTH), ""):
            self.number += 1
            if len(line) == _MAX_LINE_LENGTH:
                raise self.error(f"this line has {_MAX_LINE_LENGTH:,} characters or more.")
            if (budget := budget - len(line)) < 0:
                raise self.error(f"the file unpacks to over {_MAX_TEXT_EXPANSION} times its size. Unpack it first.")
            if stripped := line.strip():
                self.current, self.unstripped = stripped, line.removesuffix("\n")
                yield stripped

    def __iter__(self) -> Iterator[str]:
        return self._lines

    def error(self, problem: str) -> InputError:
        return InputError(f"{self.path}:{max(self.number, 1)}: {problem}")


@contextmanager
def read_lines(path: Path, form: str) -> Iterator[Lines]:
    with _open_text_bytes(path) as stream:
        lines = Lines(path, io.TextIOWrapper(stream, encoding_of(stream.peek(200)), errors="replace"))
        try:
            yield lines
        except InputError:
            raise
        except (ValueError, IndexError, ArithmeticError):
            raise lines.error(f"{clipped(lines.current)} is not a line of {form}.") from None


def require_room(place: str, states: int, choices: int, entries: int) -> None:
    if min(states, choices, entries) < 0:
        raise InputError(f"{place}: a count is negative.")
    require_at_most(states, MAX_STATES, f"{place}: the number of states")
    require_at_most(max(choices, entries), MAX_FILE_BYTES, f"{place}: the number of choices or transitions")
    require_memory(_BYTES_PER_ENTRY * (states + choices + entries), f"{place}: a model of the stated size")


def parse_number(text: str) -> float:
    numerator, slash, denominator = text.partition("/")
    return int(numerator) / int(denominator) if slash else float(text)


class RowCollector:
    """Gathers states, choices and entries in file order."""

    def __init__(self, lines: Lines) -> None:
        self.lines = lines
        self.choice_offsets, self.entry_offsets, self.targets = array("q"), array("q"), array("q")
        self.choice_lines, self.entry_lines = array("q"), array("q")
        self.lower, self.upper = array("d"), array("d")
        self.actions: list[str] = []

    def add_state(self, state: int) -> None:
        expected = len(self.choice_offsets)
        if state != expected:
            raise self.lines.error(f"found state {state} where state {expected} was due. They must be in order.")
        self.choice_offsets.append(len(self.actions))

    def skip_to(self, state: int) -> None:
        """Add the states before this one that were not listed, each with no choice."""
        self.choice_offsets.extend([len(self.actions)] * (state - len(self.choice_offsets)))

    def add_choice(self, action: str) -> None:
        if not self.choice_offsets:
            raise self.lines.error("a choice comes before any state.")
        self.entry_offsets.append(len(self.targets))
        self.choice_lines.append(self.lines.number)
        self.actions.append(action)

    def add_entry(self, target: int, value: str) -> None:
        """Add a transition, whose `value` is a number, a fraction, or an interval of those in brackets."""
        low, high = value[1:-1].split(",") if value[0] == "[" and value[-1] == "]" else (value, value)
        self.lower.append(parse_number(low))
        self.upper.append(parse_number(high))
        self.targets.append(target)
        self.entry_lines.append(self.lines.number)
        if not len(self.targets) & 0xFFFFF:
            require_memory(_BYTES_PER_ENTRY // 2 * len(self.targets), f"Reading {self.lines.path} further")

    def expect(self, **stated: int | None) -> None:
        counts = {"states": len(self.choice_offsets), "choices": len(self.actions), "transitions": len(self.targets)}
        for what, count in stated.items():
            if count is not None and count != counts[what]:
                raise self.lines.error(
                    f"the header promises {count:,} {what}, and the file has {counts[what]:,}. "
                    "It is cut short, or the header is wrong."
                )

    def raw(self, rewards: Mapping[str, Reward] | None = None) -> RawRows:
        return RawRows(
            choice_offsets=np.append(self.choice_offsets, len(self.actions)).astype(np.int64),
            entry_offsets=np.append(self.entry_offsets, len(self.targets)).astype(np.int64),
            targets=np.asarray(self.targets),
            lower=np.asarray(self.lower),
            upper=np.asarray(self.upper),
            actions=self.actions,
            rewards=rewards or {},
        )

    def model(self, labels: Mapping[str, list[int]], rewards: Mapping[str, Reward] | None = None) -> IMDP:
        """The model of the rows. If no label is "init", every state is initial."""
        members = {name: np.array(states, dtype=np.int64) for name, states in labels.items()}
        initial = members.pop("init", None)
        try:
            return self.raw(rewards).model(members, initial)
        except RowError as error:
            raise InputError(f"{self.lines.path}:{self._line_of(error)}: {error}") from None
        except InputError as error:
            raise self.lines.error(str(error)) from None

    def _line_of(self, error: RowError) -> int:
        if error.target is None:
            return self.choice_lines[error.choice]
        start, stop = [*self.entry_offsets, len(self.targets)][error.choice : error.choice + 2]
        return max(self.entry_lines[at] for at in range(start, stop) if self.targets[at] == error.target)


def one_line(text: str) -> str:
    """Users' text, such that it cannot end a comment."""
    return text if text.isascii() and text.isprintable() else json.dumps(text)


def header_lines(model: IMDP) -> list[str]:
    """The guarantee as lines. Each begins with words of our own, since some comments mean something to a reader."""
    if model.grid is None:
        return []
    guarantee = model._guarantee
    lines = [f"Guarantee on the real system: {one_line(in_words(guarantee))}."]
    if guarantee and guarantee.kind != ESTIMATE:
        lines += [f"Assumes: {one_line(assumption)}" for assumption in guarantee.assumptions]
        lines += [
            "That is for `imdpbridge check`, and for the lower and upper ends of exported properties with step bounds.",
            "Unbounded values from PRISM or Storm come with no proof, and other formulas need not be bounds.",
        ]
    return lines


def as_comment(model: IMDP, mark: str) -> str:
    return "".join(f"{mark} {line}\n" for line in header_lines(model))


def text_rows(model: IMDP, names: FileNames, lift: bool, comma: bytes = b",") -> Iterator[TextRow]:
    """Each choice's state, its position there, its action, its targets, and its b"lower,upper"."""
    table = model._transitions
    actions = [name.encode() for name in names.file_actions(model)]
    blocks = list(table.blocks(_BLOCK_ENTRIES))
    with track("Writing", len(blocks)) as advance:
        for block in blocks:
            choices = np.arange(block.start, block.stop)
            offsets, targets, lower, upper = table.rows(choices)
            pairs = np.empty((len(lower), 2))
            write_bounds(pairs, lower, upper, lift)
            # orjson prints doubles many times faster than repr does.
            bounds = orjson.dumps(pairs, option=orjson.OPT_SERIALIZE_NUMPY)[2:-2]
            intervals = bounds.replace(b",", comma).split(b"]" + comma + b"[")
            numbers = orjson.dumps(targets, option=orjson.OPT_SERIALIZE_NUMPY)[1:-1].split(b",")
            states = model._choice_states[choices]
            columns = states, choices - table.choice_offsets[states], model._choice_actions[choices]
            for state, position, action, start, stop in np.column_stack([*columns, offsets[:-1], offsets[1:]]).tolist():
                yield state, position, actions[action], numbers[start:stop], intervals[start:stop]
            advance()


def interleave(before: bytes, first: list[bytes], between: bytes, second: list[bytes], after: bytes) -> bytes:
    """`before + a + between + b + after` for each pair of items, joined."""
    pieces = [after + before, b"", between, b""] * len(first)
    pieces[0], pieces[1::4], pieces[3::4] = before, first, second
    pieces.append(after)
    return b"".join(pieces)

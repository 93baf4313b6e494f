"""Reading UMB archives. Nothing is unpacked to disk, and sizes are checked before bytes are read."""

import tarfile
from io import BufferedIOBase
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from abstraction.imdp import IMDP, model_from
from abstraction.runtime.arrays import Ints, Mask
from abstraction.runtime.errors import InputError, clipped
from abstraction.runtime.files import JsonObject, blaming, parse_json
from abstraction.runtime.limits import MAX_SMALL_FILE_BYTES, readable_size, require_at_most
from abstraction.transitions import Transitions
from exporters.formats.reading import open_unpacked, require_room
from exporters.zeros import unlift

_MAX_MEMBERS = 100_000
_MAX_HEADER_BYTES = 1 << 16
_BYTES_ALLOWED_PER_ITEM = 128
_READ_BYTES = 1 << 22


class _HeadersOnly:
    """The view that tarfile gets, since it reads an extended header whole whatever its stated size."""

    def __init__(self, stream: BufferedIOBase) -> None:
        self._stream, self.seek, self.tell = stream, stream.seek, stream.tell

    def read(self, size: int) -> bytes:
        if not 0 <= size <= _MAX_HEADER_BYTES:
            raise InputError(f"a tar header claims {size:,} bytes.")
        return self._stream.read(size)


def _counts(index: JsonObject) -> tuple[int, int, int]:
    if index["format-version"] != 1:
        raise InputError(f"UMB format version {index['format-version']!r} is not supported, only version 1.")
    system = index["transition-system"]
    if system["time"] != "discrete" or system["#players"] not in (0, 1) or system.get("#observations"):
        raise InputError("only discrete-time MDPs and Markov chains are read.")
    states, choices, entries = counts = system["#states"], system["#choices"], system["#branches"]
    if any(type(count) is not int for count in counts):
        raise InputError("the counts in index.json must be whole numbers.")
    require_room("index.json", states, choices, entries)
    if not states <= choices <= entries:
        raise InputError("each state needs a choice and each choice a branch, and index.json counts fewer.")
    return counts


class _Archive:
    def __init__(self, stream: BufferedIOBase) -> None:
        self.stream = stream
        self.members: dict[str, tarfile.TarInfo] = {}
        self.index: Any = None
        allowed = 16 * MAX_SMALL_FILE_BYTES
        view: Any = _HeadersOnly(stream)
        with tarfile.open(fileobj=view, mode="r:") as archive:
            for number, member in enumerate(archive, 1):
                require_at_most(number, _MAX_MEMBERS, "the number of members")
                if member.size < 0 or member.issparse() or member.offset_data + member.size > allowed:
                    raise InputError(
                        f"member {clipped(member.name)} unpacks to {readable_size(member.size)}, "
                        "far more than the model can need."
                    )
                name = member.name.removeprefix("./")
                if member.isreg():
                    self.members[name] = member
                    if name == "index.json" and self.index is None:
                        self.index = parse_json(self.bytes(name), name)
                        allowed = MAX_SMALL_FILE_BYTES + _BYTES_ALLOWED_PER_ITEM * sum(_counts(self.index))
        stream.read(_READ_BYTES)  # A compressed stream compares its checksum at the end.
        if self.index is None:
            raise InputError("this is not a UMB archive: it has no index.json.")

    def array(self, name: str, dtype: str, count: int, padding: int = 0) -> NDArray[Any]:
        if name not in self.members:
            raise InputError(f"the member {name} is missing. Is the file cut short?")
        member, size = self.members[name], count * np.dtype(dtype).itemsize
        if not size <= member.size <= size + padding:
            raise InputError(f"{name} has {member.size:,} bytes, and the counts in index.json call for {size:,}.")
        content = np.empty(size, np.uint8)
        self.stream.seek(member.offset_data)
        for start in range(0, size, _READ_BYTES):
            block = content[start : start + _READ_BYTES]
            if self.stream.readinto(block.data) != len(block):
                raise InputError(f"the file is cut short within {name}.")
        return content.view(dtype)

    def bytes(self, name: str) -> bytes:
        require_at_most(self.members[name].size, MAX_SMALL_FILE_BYTES, f"the size of {name}")
        return self.array(name, "u1", self.members[name].size).tobytes()

    def bits(self, name: str, count: int) -> Mask:
        packed = self.array(name, "u1", -(-count // 8), padding=7)
        return np.unpackbits(packed, count=count, bitorder="little").astype(bool)

    def offsets(self, name: str, groups: int, items: int) -> Ints:
        if name not in self.members and groups == items:
            return np.arange(groups + 1)
        offsets = self.array(name, "<i8", groups + 1)
        if offsets[0] != 0 or offsets[-1] != items or (offsets[1:] < offsets[:-1]).any():
            raise InputError(f"{name} must rise from 0 to {items:,}.")
        return offsets


def _choice_names(archive: _Archive, choices: int) -> list[str]:
    count = archive.index["transition-system"].get("#choice-actions", 0)
    if not count or "actions/choices/values.bin" not in archive.members:
        return [""] * choices
    actions = archive.array("actions/choices/values.bin", "<u4", choices)
    if choices and actions.max() >= count:
        raise InputError(f"a choice has action {actions.max()}, and there are {count} actions.")
    if "actions/choices/strings.bin" not in archive.members:
        return list(map(str, actions))
    text = archive.bytes("actions/choices/strings.bin")
    offsets = archive.offsets("actions/choices/string-mapping.bin", count, len(text))
    names = [text[start:stop].decode() for start, stop in pairwise(offsets)]
    return [names[action] for action in actions.tolist()]


def read(path: Path) -> IMDP:
    with blaming(path), open_unpacked(path) as stream:
        archive = _Archive(stream)
        states, choices, entries = _counts(archive.index)
        system = archive.index["transition-system"]
        kind = system["branch-probability-type"]["type"]
        if kind not in ("double", "double-interval"):
            raise InputError(f"probabilities of type {kind!r} are not read. Export them as doubles.")
        width = 1 if kind == "double" else 2
        choice_offsets = archive.offsets("state-to-choices.bin", states, choices)
        entry_offsets = archive.offsets("choice-to-branches.bin", choices, entries)
        initial = archive.bits("state-is-initial.bin", states) if system.get("#initial-states") else None
        names = _choice_names(archive, choices)
        labels = {
            str(about.get("alias") or key): archive.bits(f"annotations/aps/{key}/states/values.bin", states)
            for key, about in (archive.index.get("annotations") or {}).get("aps", {}).items()
        }
        targets = archive.array("branch-to-target.bin", "<i8", entries)
        bounds = archive.array("branch-to-probability.bin", "<f8", width * entries).reshape(entries, width)
        lower, upper = bounds[:, 0].copy(), bounds[:, -1].copy()
        del bounds
        unlift(lower)
        table = Transitions.from_sparse(choice_offsets, entry_offsets, targets, lower, upper)
        return model_from(table, names, labels, initial)

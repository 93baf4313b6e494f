"""Reading UMB archives. Nothing is unpacked to disk, and sizes are checked before bytes are read."""

import tarfile
from dataclasses import replace
from io import BufferedIOBase
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from abstraction.expressions.valuations import Valuations
from abstraction.imdp import IMDP, with_valuations
from abstraction.rewards.table import Reward
from abstraction.runtime.arrays import Column, Floats, Ints, Mask
from abstraction.runtime.errors import InputError, clipped
from abstraction.runtime.files import JsonObject, blaming, parse_json
from abstraction.runtime.limits import MAX_SMALL_FILE_BYTES, readable_size, require_at_most
from abstraction.runtime.progress import warn
from exporters.formats import umb_values
from exporters.formats.reading import require_room
from exporters.formats.unpacking import open_unpacked, tar_headers
from exporters.raw_rows import RawRows, choice_rewards

_MAX_MEMBERS = 100_000  # A model has about ten, and one for each label. All are listed in memory.
_BYTES_ALLOWED_PER_ITEM = 128  # An interval with its target takes 24. The rest is for rationals, rewards and variables.
_READ_BYTES = 1 << 22  # A decompressor copies what it reads, so large members come in pieces.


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
    if choices > entries:
        raise InputError("each choice needs a branch, and index.json counts fewer.")
    return counts


class _Archive:
    def __init__(self, stream: BufferedIOBase) -> None:
        self.stream = stream
        self.members: dict[str, tarfile.TarInfo] = {}
        self.index: Any = None
        allowed = 16 * MAX_SMALL_FILE_BYTES
        with tar_headers(stream) as archive:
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
        stream.seek(archive.offset)
        self.is_whole = stream.read(tarfile.BLOCKSIZE) == bytes(tarfile.BLOCKSIZE)
        stream.read(_READ_BYTES)  # A compressed stream compares its checksum at the end.
        if self.index is None:
            raise InputError("this is not a UMB archive: it has no index.json.")

    def has(self, name: str) -> bool:
        """A member may be left out, but only a tar that has its end shows that it was not lost."""
        if name not in self.members and not self.is_whole:
            raise InputError(f"the member {name} is missing, and the file is cut short.")
        return name in self.members

    def array(self, name: str, dtype: str, count: int, padding: int = 0) -> NDArray[Any]:
        """One that is left out is all zeros."""
        if not self.has(name):
            return np.zeros(count, dtype)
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
        if name not in self.members and groups != items:
            raise InputError(f"the member {name} is missing. Is the file cut short?")
        if name not in self.members:
            return np.arange(groups + 1)
        offsets = self.array(name, "<i8", groups + 1)
        if offsets[0] != 0 or offsets[-1] != items or (offsets[1:] < offsets[:-1]).any():
            raise InputError(f"{name} must rise from 0 to {items:,}.")
        return offsets


def _choice_names(archive: _Archive, choices: int) -> list[str]:
    count = archive.index["transition-system"].get("#choice-actions", 0)
    if not count:
        return [""] * choices
    actions = archive.array("actions/choices/values.bin", "<u4", choices)
    if choices and actions.max() >= count:
        raise InputError(f"a choice has action {actions.max()}, and there are {count} actions.")
    if not archive.has("actions/choices/strings.bin"):
        return list(map(str, actions))
    text = archive.bytes("actions/choices/strings.bin")
    offsets = archive.offsets("actions/choices/string-mapping.bin", count, len(text))
    names = [text[start:stop].decode() for start, stop in pairwise(offsets)]
    return [names[action] for action in actions.tolist()]


def _numbers(archive: _Archive, name: str, about: JsonObject, count: int) -> tuple[Floats, Floats]:
    """The lower and the upper end of each."""
    kind, _, interval = about["type"].partition("-")
    if kind not in ("double", "rational") or interval not in ("", "interval"):
        raise InputError(f"numbers of type {about['type']!r} are not read, only doubles and rationals.")
    if count and not archive.has(name):
        raise InputError(f"the member {name} is missing.")
    ends = 2 if interval else 1
    if kind == "double":
        bounds = archive.array(name, "<f8", ends * count).reshape(count, ends)
        return bounds[:, 0].copy(), bounds[:, -1].copy()
    size = about.get("size", 128 * ends)
    if type(size) is not int or size <= 0 or size % (128 * ends):
        raise InputError(f"a rational takes a multiple of 128 bits, and index.json says {size!r}.")
    packed = archive.array(name, "u1", count * size // 8).reshape(ends * count, size // 8 // ends)
    bounds = umb_values.rationals(packed).reshape(count, 2 * ends)
    return bounds[:, 0].copy(), bounds[:, -1].copy()


def _reward(archive: _Archive, key: str, about: JsonObject, rows: RawRows) -> Reward:
    counts = {"states": len(rows.choice_offsets) - 1, "choices": len(rows.actions), "branches": len(rows.targets)}
    ends = {
        kind: np.array(_numbers(archive, f"annotations/rewards/{key}/{kind}/values.bin", about["type"], counts[kind]))
        for kind in about["applies-to"]
    }
    by_state, by_choice = (ends.get(kind, np.zeros((2, counts[kind]))) for kind in ("states", "choices"))
    if "branches" in ends:
        by_choice += [choice_rewards(rows.entry_offsets, rows.lower, rows.upper, end) for end in ends["branches"]]
    if not (reward := Reward(by_state, by_choice)).is_known:
        raise InputError("it is not finite, or depends on the target of a row that has intervals.")
    return reward


def _rewards(archive: _Archive, rows: RawRows) -> dict[str, Reward]:
    """One that cannot be read costs only the properties that ask for it."""
    found: dict[str, Reward] = {}
    for key, about in ((archive.index.get("annotations") or {}).get("rewards") or {}).items():
        name = str(about.get("alias") or key or len(found) + 1)
        try:
            found[name] = _reward(archive, key, about, rows)
        except InputError as error:
            if not archive.is_whole:
                raise
            warn(f"The reward {clipped(name)} cannot be used: {error}")
            found[name] = Reward.unknown(len(rows.choice_offsets) - 1, len(rows.actions))
    return found


def _labels(archive: _Archive, states: int) -> dict[str, Mask]:
    labels = {}
    for key, about in (archive.index.get("annotations") or {}).get("aps", {}).items():
        if "states" in about.get("applies-to", ["states"]):
            labels[str(about.get("alias") or key)] = archive.bits(f"annotations/aps/{key}/states/values.bin", states)
    return labels


def _variables(archive: _Archive, states: int) -> dict[str, Column]:
    name, about = "valuations/states/valuations.bin", (archive.index.get("valuations") or {}).get("states") or {}
    if len(about.get("classes", [])) != 1 or not archive.has(name):
        return {}
    fields = about["classes"][0]["variables"]
    width = -(-sum(map(umb_values.bits_of, fields)) // 8)
    return umb_values.variables(archive.array(name, "u1", states * width, padding=7).reshape(states, width), fields)


def read(path: Path) -> IMDP:
    with blaming(path), open_unpacked(path) as stream:
        archive = _Archive(stream)
        states, choices, entries = _counts(archive.index)
        choice_offsets = archive.offsets("state-to-choices.bin", states, choices)
        entry_offsets = archive.offsets("choice-to-branches.bin", choices, entries)
        initial = archive.bits("state-is-initial.bin", states)
        if (stated := archive.index["transition-system"].get("#initial-states", initial.sum())) != initial.sum():
            raise InputError(f"index.json counts {stated} initial states, and {initial.sum()} are marked.")
        names, labels = _choice_names(archive, choices), _labels(archive, states)
        targets = archive.array("branch-to-target.bin", "<i8", entries)
        about = archive.index["transition-system"]["branch-probability-type"]
        lower, upper = _numbers(archive, "branch-to-probability.bin", about, entries)
        rows = RawRows(
            choice_offsets=choice_offsets,
            entry_offsets=entry_offsets,
            targets=targets,
            lower=lower,
            upper=upper,
            actions=names,
        )
        rows = replace(rows, rewards=_rewards(archive, rows))
        is_shuffled = (archive.index.get("file-data") or {}).get("tool") == "Storm" and len(rows.rewards) > 1
        valuations = Valuations(_variables(archive, states), has_reward_order=not is_shuffled)
        return with_valuations(rows.model(labels, initial), valuations)

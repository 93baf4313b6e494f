"""UMB, the binary format of Storm and PRISM. Nothing is unpacked to disk, and sizes are checked before reading."""

import json
import math
import tarfile
from collections.abc import Iterable, Iterator
from dataclasses import replace
from fractions import Fraction
from io import BufferedIOBase
from itertools import pairwise
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from abstraction.imdp.model import IMDP
from abstraction.imdp.rewards import Reward
from abstraction.imdp.transitions import Transitions
from abstraction.imdp.valuations import Valuations
from abstraction.runtime.arrays import Column, Floats, Ints, Mask, offsets_of, ranges
from abstraction.runtime.errors import InputError, clipped
from abstraction.runtime.files import JsonObject, Staging, blaming, parse_json
from abstraction.runtime.limits import MAX_SMALL_FILE_BYTES, readable_size, require_at_most
from abstraction.runtime.progress import warn
from exporters.formats.common import header_lines, open_model, require_room, tar_headers
from exporters.names import FileNames
from exporters.raw_rows import RawRows, choice_rewards, write_bounds

_Bytes = NDArray[np.uint8]

_MAX_MEMBERS = 100_000  # A model has about ten, and one for each label. All are listed in memory.
_BYTES_ALLOWED_PER_ITEM = 128  # An interval with its target takes 24. The rest is for rationals, rewards and variables.
_READ_BYTES = 1 << 22  # A decompressor copies what it reads, so large members come in pieces.
_BLOCK_ENTRIES = 1 << 15  # Their bounds take 512 kB, and can stay in the cache until they are written.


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
        """Whether a member is there. Only a tar that has its end shows that one was left out, and not lost."""
        if name not in self.members and not self.is_whole:
            raise InputError(f"the member {name} is missing, and the file is cut short.")
        return name in self.members

    def array(self, name: str, dtype: str, count: int, padding: int = 0) -> NDArray[Any]:
        """A member as an array, which is all zeros if the member is left out."""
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


def _enclosed(packed: bytes) -> tuple[float, float]:
    half = len(packed) // 2
    numerator = int.from_bytes(packed[:half], "little", signed=True)
    denominator = int.from_bytes(packed[half:], "little")
    if not denominator:
        raise InputError("a probability has the denominator 0.")
    exact = Fraction(numerator, denominator)
    nearest = float(exact)
    lower = nearest if nearest <= exact else math.nextafter(nearest, -math.inf)
    return lower, nearest if nearest >= exact else math.nextafter(nearest, math.inf)


def _rationals(packed: _Bytes) -> Floats:
    """The doubles just below and above the rational in each row of bytes."""
    distinct, places = np.unique(packed.view(f"V{packed.shape[1]}").ravel(), return_inverse=True)
    return np.array([_enclosed(one.tobytes()) for one in distinct]).reshape(-1, 2)[places]


def _numbers(archive: _Archive, name: str, about: JsonObject, count: int) -> tuple[Floats, Floats]:
    """The lower and the upper end of each number in a member."""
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
    bounds = _rationals(packed).reshape(count, 2 * ends)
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
    """The model's rewards. One that cannot be read costs only the properties that ask for it."""
    rewards: dict[str, Reward] = {}
    for key, about in ((archive.index.get("annotations") or {}).get("rewards") or {}).items():
        name = str(about.get("alias") or key or len(rewards) + 1)
        try:
            rewards[name] = _reward(archive, key, about, rows)
        except InputError as error:
            if not archive.is_whole:
                raise
            warn(f"The reward {clipped(name)} cannot be used: {error}")
            rewards[name] = Reward.unknown(len(rows.choice_offsets) - 1, len(rows.actions))
    return rewards


def _labels(archive: _Archive, states: int) -> dict[str, Mask]:
    labels = {}
    for key, about in (archive.index.get("annotations") or {}).get("aps", {}).items():
        if "states" in about.get("applies-to", ["states"]):
            labels[str(about.get("alias") or key)] = archive.bits(f"annotations/aps/{key}/states/values.bin", states)
    return labels


def _bits_of(field: JsonObject) -> int:
    size = field["padding"] if "padding" in field else field["type"]["size"] + bool(field.get("is-optional"))
    if type(size) is not int or size < 0:
        raise InputError("the size of a variable must be a whole number of bits.")
    return size


def _column(packed: _Bytes, start: int, field: JsonObject) -> Column | None:
    kind, size = field["type"]["type"], field["type"]["size"]
    if field.get("is-optional") or kind not in ("bool", "int", "uint", "double") or not 0 < size <= 64:
        return None
    raw = np.zeros(len(packed), dtype=np.uint64)
    for bit in range(size):
        byte, within = divmod(start + bit, 8)
        raw |= (packed[:, byte] >> within & 1).astype(np.uint64) << np.uint64(bit)
    if kind == "bool":
        return raw != 0
    if kind == "double":
        return raw.view(np.float64) + field.get("offset", 0) if size == 64 else None
    spare = 64 - size
    values = (raw << np.uint64(spare)).view(np.int64) >> spare if kind == "int" else raw
    offset = field.get("offset", 0)
    if max(-int(values.min()), int(values.max())) + abs(offset) >= 2**53:
        return None
    return values.astype(np.int64) + offset


def _columns(packed: _Bytes, fields: list[JsonObject]) -> dict[str, Column]:
    """Each variable's values, from a row of bytes for each state. One that a double cannot hold is left out."""
    columns, start = {}, 0
    for field in fields:
        if "padding" not in field and (column := _column(packed, start, field)) is not None:
            columns[str(field["name"])] = column
        start += _bits_of(field)
    return columns


def _variables(archive: _Archive, states: int) -> dict[str, Column]:
    name, about = "valuations/states/valuations.bin", (archive.index.get("valuations") or {}).get("states") or {}
    if len(about.get("classes", [])) != 1 or not archive.has(name):
        return {}
    fields = about["classes"][0]["variables"]
    width = -(-sum(map(_bits_of, fields)) // 8)
    return _columns(archive.array(name, "u1", states * width, padding=7).reshape(states, width), fields)


def read(path: Path) -> IMDP:
    with open_model(path) as stream, blaming(path):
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
        rows = RawRows(choice_offsets, entry_offsets, targets, lower, upper, names)
        rows = replace(rows, rewards=_rewards(archive, rows))
        is_shuffled = (archive.index.get("file-data") or {}).get("tool") == "Storm" and len(rows.rewards) > 1
        valuations = Valuations(_variables(archive, states), has_reward_order=not is_shuffled)
        return replace(rows.model(labels, initial), _valuations=valuations)


def _member(file: BinaryIO, name: str, size: int, blocks: Iterable[bytes | memoryview]) -> None:
    # tarfile would copy every block twice more.
    member = tarfile.TarInfo(name)
    member.size = size
    file.write(member.tobuf(tarfile.GNU_FORMAT))
    file.writelines(blocks)
    file.write(bytes(-size % tarfile.BLOCKSIZE))


def _bits(mask: Mask) -> bytes:
    packed = np.packbits(mask, bitorder="little").tobytes()
    return packed + bytes(-len(packed) % 8)


def _targets(table: Transitions) -> Iterator[memoryview]:
    lengths = np.diff(table.entry_offsets)
    dense = np.empty(0, "<u8")
    for block in table.blocks(_BLOCK_ENTRIES):
        starts, counts = table.target_starts[block.start : block.stop], lengths[block.start : block.stop]
        if starts.any():
            yield table.target_pool[ranges(starts, counts)].astype("<u8").data
        else:
            if len(dense) < counts.sum():
                dense = np.tile(np.arange(counts[0], dtype="<u8"), len(counts))
            yield dense[: counts.sum()].data


def _intervals(table: Transitions, lift: bool) -> Iterator[memoryview]:
    pairs = np.empty((_BLOCK_ENTRIES, 2), "<f8")
    for start in range(0, len(table.lower), _BLOCK_ENTRIES):
        lower, upper = (table.lower[start : start + _BLOCK_ENTRIES], table.upper[start : start + _BLOCK_ENTRIES])
        write_bounds(pairs[: len(lower)], lower, upper, lift)
        yield pairs[: len(lower)].data


def _index(model: IMDP, labels: Iterable[str], rewards: Iterable[str], is_ordinary: bool) -> bytes:
    flag = {"applies-to": ["states"], "type": {"type": "bool", "size": 1}}
    # An id takes no capitals, so the name goes in the alias.
    aps = {f"label_{number}": {"alias": name, **flag} for number, name in enumerate(labels)}
    # PRISM misreads a reward that is written as an interval.
    number = {"applies-to": ["states", "choices"], "type": {"type": "double", "size": 64}}
    earned = {f"reward_{at}": {"alias": name, **number} for at, name in enumerate(rewards)}
    comment = "\n".join(header_lines(model))
    index = {
        "format-version": 1,
        "format-revision": 0,
        **({"model-data": {"comment": comment}} if comment else {}),
        "file-data": {"tool": "imdpbridge"},
        "transition-system": {
            "time": "discrete",
            "#players": 1,
            "#states": model.states,
            "#initial-states": int(model.initial.sum()),
            "#choices": model.choices,
            "#choice-actions": len(model.actions),
            "#branches": model.entries,
            "#branch-actions": 0,
            "#observations": 0,
            "branch-probability-type": number["type"] if is_ordinary else {"type": "double-interval", "size": 128},
        },
        "annotations": {kind: entries for kind, entries in (("aps", aps), ("rewards", earned)) if entries},
    }
    return json.dumps(index, indent=1).encode()


def write(model: IMDP, path: Path, staging: Staging, lift: bool, is_ordinary: bool = False) -> None:
    """If it `is_ordinary`, its intervals are only round-off, and are written as numbers."""
    table, names = model._transitions, FileNames.of(model)
    labels, actions, rewards = names.file_labels(model), names.file_actions(model), names.file_rewards(model)
    small = {
        "index.json": _index(model, labels, rewards, is_ordinary),
        "state-to-choices.bin": table.choice_offsets.astype("<u8").tobytes(),
        "choice-to-branches.bin": table.entry_offsets.astype("<u8").tobytes(),
        "state-is-initial.bin": _bits(model.initial),
        "actions/choices/values.bin": model._choice_actions.astype("<u4").tobytes(),
        "actions/choices/string-mapping.bin": offsets_of(list(map(len, actions))).astype("<u8").tobytes(),
        "actions/choices/strings.bin": "".join(actions).encode(),
        **{f"annotations/aps/label_{n}/states/values.bin": _bits(mask) for n, mask in enumerate(labels.values())},
    }
    for number, reward in enumerate(rewards.values()):
        for kind, values in (("states", reward.by_state[0]), ("choices", reward.by_choice[0])):
            small[f"annotations/rewards/reward_{number}/{kind}/values.bin"] = values.astype("<f8").tobytes()
    with staging.draft(path).open("wb") as file:
        for name, content in small.items():
            _member(file, name, len(content), [content])
        _member(file, "branch-to-target.bin", 8 * model.entries, _targets(table))
        chances = [table.lower.astype("<f8").data] if is_ordinary else _intervals(table, lift)
        _member(file, "branch-to-probability.bin", (8 if is_ordinary else 16) * model.entries, chances)
        file.write(bytes(2 * tarfile.BLOCKSIZE))

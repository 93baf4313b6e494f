"""Writing UMB, the binary format that Storm and PRISM both load fastest."""

import json
import tarfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np

from abstraction.imdp import IMDP, choice_actions, transitions_of
from abstraction.runtime.arrays import Mask, offsets_of, ranges
from abstraction.runtime.files import Staging
from abstraction.transitions import Transitions
from exporters import header
from exporters.names import FileNames
from exporters.zeros import write_bounds

_BLOCK_ENTRIES = 1 << 15  # Their bounds take 512 kB, and can stay in the cache until they are written.


def _member(file: BinaryIO, name: str, size: int, blocks: Iterable[bytes | memoryview]) -> None:
    # tarfile would copy every block twice more.
    header = tarfile.TarInfo(name)
    header.size = size
    file.write(header.tobuf(tarfile.GNU_FORMAT))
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


def _index(model: IMDP, labels: Iterable[str], rewards: Iterable[str]) -> bytes:
    flag = {"applies-to": ["states"], "type": {"type": "bool", "size": 1}}
    # An id takes no capitals, so the name goes in the alias.
    aps = {f"label_{number}": {"alias": name, **flag} for number, name in enumerate(labels)}
    # PRISM misreads a reward that is written as an interval.
    number = {"applies-to": ["states", "choices"], "type": {"type": "double", "size": 64}}
    earned = {f"reward_{at}": {"alias": name, **number} for at, name in enumerate(rewards)}
    comment = "\n".join(header.lines(model))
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
            "branch-probability-type": {"type": "double-interval", "size": 128},
        },
        "annotations": {kind: own for kind, own in (("aps", aps), ("rewards", earned)) if own},
    }
    return json.dumps(index, indent=1).encode()


def write(model: IMDP, path: Path, staging: Staging, lift: bool) -> None:
    table, names = transitions_of(model), FileNames.of(model)
    labels, actions, rewards = names.file_labels(model), names.file_actions(model), names.file_rewards(model)
    small = {
        "index.json": _index(model, labels, rewards),
        "state-to-choices.bin": table.choice_offsets.astype("<u8").tobytes(),
        "choice-to-branches.bin": table.entry_offsets.astype("<u8").tobytes(),
        "state-is-initial.bin": _bits(model.initial),
        "actions/choices/values.bin": choice_actions(model).astype("<u4").tobytes(),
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
        _member(file, "branch-to-probability.bin", 16 * model.entries, _intervals(table, lift))
        file.write(bytes(2 * tarfile.BLOCKSIZE))

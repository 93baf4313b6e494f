"""Explicit files: transitions (.tra), labels (.lab), states (.sta) and rewards. Storm's are read too."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from abstraction.expressions.valuations import Valuations
from abstraction.imdp import IMDP, with_rewards, with_valuations
from abstraction.runtime.errors import clipped
from abstraction.runtime.files import Staging
from abstraction.runtime.progress import warn
from exporters.formats import reward_files
from exporters.formats.companions import companion, read_labels, read_variables
from exporters.formats.reading import Lines, RowCollector, read_lines, require_room
from exporters.formats.text_rows import interleave, text_rows
from exporters.names import STATE_VARIABLE, FileNames

_KINDS = ("DTMC", "IDTMC", "MDP", "IMDP")


def write(model: IMDP, path: Path, staging: Staging, lift: bool) -> None:
    names = FileNames.of(model)
    with staging.draft(path).open("wb") as file:
        file.write(b"%d %d %d\n" % (model.states, model.choices, model.entries))
        for state, position, action, targets, intervals in text_rows(model, names, lift):
            end = b"] %b\n" % action if action else b"]\n"
            file.write(interleave(b"%d %d " % (state, position), targets, b" [", intervals, end))
    labels = {"init": model.initial, "deadlock": np.zeros(model.states, bool), **names.file_labels(model)}
    with staging.draft(path.with_suffix(".lab")).open("w", newline="") as text:
        text.write(" ".join(f'{number}="{name}"' for number, name in enumerate(labels)) + "\n")
        for state, held in enumerate(np.column_stack(list(labels.values()))):
            if held.any():
                text.write(f"{state}: {' '.join(map(str, np.flatnonzero(held)))}\n")
    with staging.draft(path.with_suffix(".sta")).open("w", newline="") as text:
        text.write(f"({STATE_VARIABLE})\n")
        text.writelines(f"{state}:({state})\n" for state in range(model.states))
    reward_files.write(model, path, staging)


class _Header(NamedTuple):
    """Storm's has no counts."""

    is_chain: bool
    states: int | None = None
    choices: int | None = None
    transitions: int | None = None


def _checked_kind(lines: Lines, kind: str) -> str:
    if kind.upper() not in _KINDS:
        raise lines.error(f"only MDPs and discrete-time chains are read, and this is a {clipped(kind)}.")
    return kind.upper()


def _read_header(lines: Lines) -> _Header:
    line = kind = ""
    for line in lines:
        if line[0] != "#":
            break
        if stated := re.match(r"#\s*Transitions\s*\((.*?)\)", line, re.IGNORECASE):
            kind = _checked_kind(lines, stated[1].strip())
    if line.isalpha():
        return _Header(_checked_kind(lines, line) in _KINDS[:2])
    counts = [int(word) for word in line.split() if line[0] != "#"]
    if len(counts) not in (2, 3) or (kind and (len(counts) == 2) != (kind in _KINDS[:2])):
        raise lines.error(
            "expected the header 'states choices transitions' of an MDP, or a chain's 'states transitions'."
        )
    require_room(f"{lines.path}:{lines.number}", counts[0], counts[-2], counts[-1])
    return _Header(True, counts[0], None, counts[1]) if len(counts) == 2 else _Header(False, *counts)


def _read_rows(lines: Lines, header: _Header) -> RowCollector:
    rows = RowCollector(lines)
    state = position = -1
    for line in lines:
        if line[0] == "#":
            continue
        words = line.replace(", ", ",").split()
        if header.is_chain:
            words.insert(1, "0")
        source, choice = int(words[0]), int(words[1])
        (action,) = words[4:] or [""]
        if source != state or source < 0:
            if header.states is not None and source >= header.states:
                raise lines.error(f"state {source} is not among the {header.states} states.")
            if header.states is None and source > state + 1:
                require_room(f"{lines.path}:{lines.number}", source, source, source)
            rows.skip_to(source)
            rows.add_state(source)
            state, position = source, -1
        if choice == position + 1:
            rows.add_choice("" if header.is_chain else action)
            position = choice
        elif choice != position or choice < 0:
            raise lines.error(f"found choice {choice} where choice {position + 1} of state {state} was due.")
        elif not header.is_chain and action != rows.actions[-1]:
            raise lines.error(f"one choice has two actions, {rows.actions[-1]!r} and {action!r}.")
        rows.add_entry(int(words[2]), words[3])
        if header.transitions is not None and len(rows.targets) > header.transitions:
            raise lines.error(f"the header promises {header.transitions:,} transitions, and there are more.")
    return rows


def read(path: Path) -> IMDP:
    with read_lines(path, "a .tra file") as lines:
        header = _read_header(lines)
        rows = _read_rows(lines, header)
        rows.expect(transitions=header.transitions, choices=header.choices)
        states = header.states
        if states is None:
            states = max(len(rows.choice_offsets), max(rows.targets, default=-1) + 1)
            require_room(str(path), states, states, states)
            if rowless := states - len(set(rows.choice_offsets)):
                warn(f"{path}: {rowless:,} states have no row, and absorb. No count shows that the file is whole.")
        rows.skip_to(states)
    label_file, state_file = companion(path, ".lab"), companion(path, ".sta")
    model = rows.model(read_labels(label_file, states) if label_file else {"init": [0]})
    if label_file is None:
        warn(f"{path} has no .lab file beside it. So it has no labels, and state 0 is initial, as in PRISM.")
    model = with_rewards(model, reward_files.read(path, model, rows.raw()))
    return with_valuations(model, Valuations(read_variables(state_file, states))) if state_file else model

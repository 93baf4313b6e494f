"""PRISM's explicit files: transitions (.tra), labels (.lab) and states (.sta)."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from abstraction.imdp import IMDP
from abstraction.runtime.errors import InputError
from abstraction.runtime.files import Staging
from exporters.formats.reading import COMPRESSED_SUFFIXES, Lines, RowCollector, read_lines, require_room, uncompressed
from exporters.formats.text_rows import text_rows, weave
from exporters.names import STATE_VARIABLE, FileNames


def write(model: IMDP, path: Path, staging: Staging, lift: bool) -> None:
    names = FileNames.of(model)
    with staging.draft(path).open("wb") as file:
        file.write(b"%d %d %d\n" % (model.states, model.choices, model.entries))
        for state, position, action, targets, intervals in text_rows(model, names, lift):
            end = b"] %b\n" % action if action else b"]\n"
            file.write(weave(b"%d %d " % (state, position), targets, b" [", intervals, end))
    labels = {"init": model.initial, "deadlock": np.zeros(model.states, bool), **names.file_labels(model)}
    with staging.draft(path.with_suffix(".lab")).open("w", newline="") as text:
        text.write(" ".join(f'{number}="{name}"' for number, name in enumerate(labels)) + "\n")
        for state, held in enumerate(np.column_stack(list(labels.values()))):
            if held.any():
                text.write(f"{state}: {' '.join(map(str, np.flatnonzero(held)))}\n")
    with staging.draft(path.with_suffix(".sta")).open("w", newline="") as text:
        text.write(f"({STATE_VARIABLE})\n")
        text.writelines(f"{state}:({state})\n" for state in range(model.states))


def _content(lines: Lines) -> Iterator[str]:
    return (line for line in lines if line[0] != "#")


def _companion(path: Path, suffix: str) -> Path | None:
    candidates = (uncompressed(path).with_suffix(suffix + packed) for packed in ("", *COMPRESSED_SUFFIXES))
    return next((candidate for candidate in candidates if candidate.exists()), None)


def _read_labels(path: Path, states: int) -> dict[str, list[int]]:
    with read_lines(path, "a .lab file") as lines:
        content = _content(lines)
        declaration = re.compile(r'(\d+)\s*=\s*"([^"]+)"')
        header = next(content, "")
        declared = declaration.findall(header)
        names = {int(number): name for number, name in declared}
        if not declared or declaration.sub("", header).strip() or len(set(names.values())) < len(declared):
            raise lines.error('expected distinct labels, such as 0="init" 1="deadlock" 2="goal".')
        labels: dict[str, list[int]] = {name: [] for name in names.values()}
        for line in content:
            state, held = line.split(":")
            if not 0 <= int(state) < states:
                raise lines.error(f"state {state} is not among the {states} states.")
            for number in map(int, held.split()):
                if number not in names:
                    raise lines.error(f"label {number} is not declared on the first line.")
                labels[names[number]].append(int(state))
        return labels


def _check_states(path: Path, states: int) -> None:
    with read_lines(path, "a .sta file") as lines:
        listed = sum(1 for _ in _content(lines)) - 1
        if listed != states:
            raise lines.error(f"it lists {max(listed, 0)} states, and the transitions have {states}.")


def read(path: Path) -> IMDP:
    with read_lines(path, "a .tra file") as lines:
        content = _content(lines)
        header = [int(word) for word in next(content, "").split()]
        if len(header) not in (2, 3):
            raise lines.error("expected the header 'states choices transitions', or 'states transitions'.")
        is_chain = len(header) == 2
        states, choices, transitions = header[0], header[-2], header[-1]
        require_room(f"{path}:{lines.number}", states, choices, transitions)
        rows = RowCollector(lines)
        state = position = -1
        for line in content:
            words = line.replace(", ", ",").split()
            if is_chain:
                words.insert(1, "0")
            source, choice = int(words[0]), int(words[1])
            (action,) = words[4:] or [""]
            if source != state:
                rows.add_state(source)
                state, position = source, -1
            if choice == position + 1:
                rows.add_choice("" if is_chain else action)
                position = choice
            elif choice != position or choice < 0:
                raise lines.error(f"found choice {choice} where choice {position + 1} of state {state} was due.")
            elif not is_chain and action != rows.actions[-1]:
                raise lines.error(f"one choice has two actions, {rows.actions[-1]!r} and {action!r}.")
            rows.add_entry(int(words[2]), words[3])
            if len(rows.targets) > transitions:
                raise lines.error(f"the header promises {transitions:,} transitions, and there are more.")
        rows.expect(transitions=transitions, states=states, choices=choices)
    label_file, state_file = _companion(path, ".lab"), _companion(path, ".sta")
    if label_file is None:
        raise InputError(f"{path}: its labels are missing. Put the .lab file beside it, under the same name.")
    if state_file:
        _check_states(state_file, states)
    labels = _read_labels(label_file, states)
    initial = labels.pop("init", None)
    return rows.model(labels, initial)

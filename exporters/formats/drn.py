"""Storm's direct encoding, and the dialect of it that PRISM writes."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain, pairwise, repeat
from pathlib import Path

import numpy as np

from abstraction.imdp.model import IMDP
from abstraction.imdp.rewards import Reward
from abstraction.imdp.valuations import Valuations
from abstraction.runtime.arrays import Floats
from abstraction.runtime.errors import clipped
from abstraction.runtime.files import Staging
from exporters.formats.common import (
    Lines,
    RowCollector,
    as_comment,
    interleave,
    parse_number,
    read_lines,
    require_room,
    text_rows,
)
from exporters.names import FileNames

_NO_ACTION = "__NOLABEL__"
# The format has no count of transitions, so a file cut within its last row could pass as whole.
_COUNT_COMMENT = "// transitions:"
_REWARDS = re.compile(r'("[^"]*")|\[(?:[^\[\]]|\[[^\[\]]*\])*\]')
_WORD = re.compile(r'"([^"]*)"|(\S+)')


def _bracketed(columns: Sequence[Floats]) -> Iterator[str]:
    return (f" {row}" for row in np.transpose(columns).tolist()) if columns else repeat("")


def write(model: IMDP, path: Path, staging: Staging, lift: bool) -> None:
    names = FileNames.of(model)
    labels, rewards = {"init": model.initial, **names.file_labels(model)}, names.file_rewards(model)
    by_state, by_choice = (
        _bracketed([getattr(one, part)[0] for one in rewards.values()]) for part in ("by_state", "by_choice")
    )
    with staging.draft(path).open("wb") as file:
        file.write(
            f"// Written by imdpbridge\n{as_comment(model, '//')}{_COUNT_COMMENT} {model.entries}\n@type: MDP\n"
            f"@value_type: double-interval\n@parameters\n\n@reward_models\n{' '.join(rewards)}\n"
            f"@nr_states\n{model.states}\n@nr_choices\n{model.choices}\n@model\n".encode()
        )
        for state, position, action, targets, intervals in text_rows(model, names, lift, b", "):
            if position == 0:
                held = "".join(f" {name}" for name, mask in labels.items() if mask[state])
                file.write(f"state {state}{next(by_state)}{held}\n".encode())
            file.write(b"\taction %b%b\n" % (action or _NO_ACTION.encode(), next(by_choice).encode()))
            file.write(interleave(b"\t\t", targets, b" : [", intervals, b"]\n"))


def _read_header(lines: Lines) -> dict[str, list[str]]:
    """The lines of each @section, up to @model."""
    sections: dict[str, list[str]] = {}
    current: list[str] | None = None
    for line in lines:
        if line.startswith(_COUNT_COMMENT):
            sections["transitions"] = [str(int(line.removeprefix(_COUNT_COMMENT)))]
        elif line == "@model":
            return sections
        elif line[0] == "@":
            name, _, value = line[1:].partition(":")
            current = sections[name.strip()] = value.split()
        elif exporter := re.match(r"// Exported by (\w+)", line):
            sections["exporter"] = [exporter[1].lower()]
        elif not line.startswith("//"):
            if current is None:
                raise lines.error(f"expected a header such as '@type: MDP', and found {clipped(line)}.")
            current.append(lines.unstripped if current is sections.get("reward_models") else line)
    raise lines.error("the file ends before '@model'.")


def _words(line: str) -> list[str]:
    return [quoted or bare for quoted, bare in _WORD.findall(_REWARDS.sub(r"\1", line))]


def _rewards_in(line: str) -> list[tuple[float, float]]:
    """The two ends of each reward in a line. Storm writes them as intervals, and PRISM as numbers."""
    bracket = next((match[0] for match in _REWARDS.finditer(line) if not match[1]), "[]") if "[" in line else "[]"
    items = (item.strip("[]").split(",") for item in re.findall(r"\[[^\]]*\]|[^,\s]+", bracket[1:-1]))
    return [(parse_number(ends[0]), parse_number(ends[-1])) for ends in items]


class _Rewards:
    """The rewards of each state and each choice, as they are read."""

    def __init__(self, lines: Lines, header: dict[str, list[str]]) -> None:
        self._lines, self._listed = lines, " ".join(header.get("reward_models", []))
        self._is_reversed, self._names = header.get("exporter") == ["prism"], self._listed.split()
        self.by_state: list[list[tuple[float, float]]] = []
        self.by_choice: list[list[tuple[float, float]]] = []

    def of(self, line: str) -> list[tuple[float, float]]:
        if (ends := _rewards_in(line)) and len(ends) != len(self._names):
            # Both tools write a reward that has no name as an empty word, and a line of those is blank.
            words = self._listed.split(" ") if self._listed else [""] * len(ends)
            if any(chain(self.by_state, self.by_choice)) or len(words) < len(ends) or any(words[len(ends) :]):
                raise self._lines.error(f"there are {len(ends)} rewards, and @reward_models names {len(self._names)}.")
            self._names = words[: len(ends)]
        return ends

    def by_name(self) -> dict[str, Reward]:
        """The rewards in the order of PRISM's program, which it writes backwards. A nameless one has its number."""
        count = len(self._names)
        by_state, by_choice = (
            np.reshape([one or [(0.0, 0.0)] * count for one in rows], (len(rows), count, 2)).T
            for rows in (self.by_state, self.by_choice)
        )
        order = enumerate(range(count)[:: -1 if self._is_reversed else 1], 1)
        return {self._names[at] or str(number): Reward(by_state[:, at], by_choice[:, at]) for number, at in order}


def _count(lines: Lines, header: dict[str, list[str]], section: str) -> int | None:
    if section not in header:
        return None
    if len(header[section]) != 1 or not header[section][0].isdecimal():
        raise lines.error(f"@{section} must be followed by one whole number.")
    return int(header[section][0])


def read(path: Path) -> IMDP:
    with read_lines(path, "a DRN file") as lines:
        header = _read_header(lines)
        kind = " ".join(header.get("type", ["MDP"]))
        if kind.upper() not in ("MDP", "IMDP", "DTMC", "IDTMC") or header.get("parameters"):
            raise lines.error(f"only MDPs and DTMCs without parameters are read, and the type is {clipped(kind)}.")
        states, choices, entries = (_count(lines, header, name) for name in ("nr_states", "nr_choices", "transitions"))
        if states is None:
            raise lines.error("@nr_states is missing.")
        require_room(f"{path}:{lines.number}", states, choices or 0, entries or 0)
        placeholders = dict(re.findall(r"(\$\w+)\s*:\s*(.*)", "\n".join(header.get("placeholders", []))))
        rows = RowCollector(lines)
        labels: dict[str, list[int]] = {}
        in_choice, rewards = False, _Rewards(lines, header)
        for line in lines:
            if line[0].isdigit():
                target, value = line.split(":")
                if not in_choice:
                    raise lines.error("a transition comes before its 'action' line.")
                rows.add_entry(int(target), placeholders.get(value.strip(), value.strip()))
            elif line.startswith("state"):
                _, state, *held = _words(line)
                rows.add_state(int(state))
                rewards.by_state.append(rewards.of(line))
                in_choice = False
                for name in held:
                    labels.setdefault(name, []).append(int(state))
            elif line.startswith("action"):
                rows.add_choice("_".join(_words(line)[1:]).replace(_NO_ACTION, ""))
                rewards.by_choice.append(rewards.of(line))
                in_choice = True
            elif not line.startswith("//"):
                raise ValueError
        rows.expect(states=states, choices=choices, transitions=entries)
        if choices is None and states and not in_choice:
            raise lines.error("the last state has no choice, and there is no @nr_choices. Is the file cut short?")
    counts = (last - first for first, last in pairwise([*rows.choice_offsets, len(rows.actions)]))
    if rows.actions == [str(at) for count in counts for at in range(count)]:  # So Storm names choices that have none.
        rows.actions = [""] * len(rows.actions)
    model = rows.model(labels, rewards.by_name())
    is_shuffled = header.get("exporter") == ["storm"] and len(model.rewards) > 1
    return replace(model, _valuations=Valuations(has_reward_order=False)) if is_shuffled else model

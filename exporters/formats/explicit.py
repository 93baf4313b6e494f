"""Explicit files: transitions (.tra), labels (.lab), states (.sta) and rewards. Storm's are read too."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import count, takewhile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from abstraction.imdp.model import IMDP, with_rewards
from abstraction.imdp.rewards import Reward
from abstraction.imdp.valuations import Valuations
from abstraction.runtime.arrays import Column, Floats, Ints
from abstraction.runtime.errors import InputError, clipped
from abstraction.runtime.files import Staging
from abstraction.runtime.progress import warn
from exporters.formats.common import (
    COMPRESSED_SUFFIXES,
    Lines,
    RowCollector,
    interleave,
    read_lines,
    require_room,
    text_rows,
    uncompressed,
)
from exporters.grid_file import is_marked
from exporters.names import STATE_VARIABLE, FileNames
from exporters.raw_rows import RawRows, choice_rewards

_DECLARATION = re.compile(r'(\d+)\s*=\s*"([^"]+)"')
REWARD_SUFFIXES = (".srew", ".trew")
_MARK = "# Written by imdpbridge."
_KINDS = ("DTMC", "IDTMC", "MDP", "IMDP")


def _companion(path: Path, suffix: str) -> Path | None:
    endings = [case(suffix + packed) for packed in ("", *COMPRESSED_SUFFIXES) for case in (str.lower, str.upper)]
    candidates = (uncompressed(path).with_suffix(ending) for ending in [*endings, suffix.title()])
    return next((candidate for candidate in candidates if candidate.exists()), None)


def _numbered(path: Path, number: int) -> Path:
    plain = uncompressed(path)
    return plain.with_stem(f"{plain.stem}{number}")


def reward_stems(path: Path, rewards: int) -> list[Path]:
    """The stem of each reward's files. PRISM numbers them if there are several."""
    return [path] if rewards == 1 else [_numbered(path, number + 1) for number in range(rewards)]


def _stems_beside(path: Path) -> Iterator[Path]:
    """The numbered stems that have reward files, up to one that belongs to a numbered .tra."""
    numbered = (_numbered(path, number) for number in count(1))
    return takewhile(lambda stem: not stem.exists() and any(_companion(stem, one) for one in REWARD_SUFFIXES), numbered)


class _Header(NamedTuple):
    """The first line of a .tra file. Storm's has no counts."""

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


def _content(lines: Lines) -> Iterator[str]:
    return (line for line in lines if line[0] != "#" or line in ("#DECLARATION", "#END"))


def _declared(lines: Lines, content: Iterator[str]) -> dict[str, str]:
    """The name of each label, by the word that stands for it in the lines of the states."""
    header = next(content, "")
    if header == "#DECLARATION":
        names: list[str] = []
        for line in content:
            if line == "#END":
                return {name: name for name in names}
            names += line.split()
        raise lines.error("#DECLARATION has no #END.")
    declared = _DECLARATION.findall(header)
    by_number = {str(int(number)): name for number, name in declared}
    if not declared or _DECLARATION.sub("", header).strip() or len(set(by_number.values())) < len(declared):
        raise lines.error('expected distinct labels, such as 0="init" 1="deadlock" 2="goal".')
    return by_number


def _read_labels(path: Path, states: int) -> dict[str, list[int]]:
    with read_lines(path, "a .lab file") as lines:
        content = _content(lines)
        names = _declared(lines, content)
        is_storms = lines.current == "#END"
        labels: dict[str, list[int]] = {name: [] for name in names.values()}
        for line in content:
            state, held = (f"{line} ".replace("\t", " ").split(" ", 1)) if is_storms else line.split(":")
            if not 0 <= int(state) < states:
                raise lines.error(f"state {state} is not among the {states} states.")
            for word in held.split():
                if word not in names:
                    raise lines.error(f"label {clipped(word)} is not declared at the top of the file.")
                labels[names[word]].append(int(state))
        return labels


def _tuple_items(text: str) -> list[str]:
    text = text.strip()
    if text[0] != "(" or text[-1] != ")":
        raise ValueError
    return [item.strip() for item in text[1:-1].split(",")]


def _column(words: tuple[str, ...]) -> Column | None:
    if set(words) <= {"true", "false"}:
        return np.array(words) == "true"
    try:
        return np.array(words, dtype=np.float64)
    except ValueError:
        return None


def _read_variables(path: Path, states: int) -> dict[str, Column]:
    """The value of each variable in each state. One whose values are neither numbers nor truths is left out."""
    with read_lines(path, "a .sta file") as lines:
        content = _content(lines)
        names, rows = _tuple_items(next(content, "()")), {}
        if len(set(names)) < len(names):
            raise lines.error("two variables have the same name.")
        for line in content:
            number, values = line.split(":")
            state = int(number)
            if not 0 <= state < states or state in rows:
                raise lines.error(f"state {state} is listed twice, or is not among the {states} states.")
            rows[state] = _tuple_items(values)
            if len(rows[state]) != len(names):
                raise lines.error(f"there are {len(rows[state])} values for {len(names)} variables.")
        if len(rows) != states:
            raise lines.error(f"it lists {len(rows)} states, and the transitions have {states}.")
    columns = map(_column, zip(*(rows[state] for state in range(states)), strict=True))
    return {name: column for name, column in zip(names, columns, strict=True) if column is not None}


def _reward_header(lines: Lines, model: IMDP) -> tuple[str | None, list[int]]:
    name = None
    for line in lines:
        if line[0] != "#":
            if (counts := list(map(int, line.split())))[0] != model.states or len(counts) not in (2, 3):
                raise lines.error(f"expected a header that begins with the number of states, {model.states}.")
            return name, counts
        if named := re.match(r'#\s*Reward structure:?\s*"(.+)"', line):
            name = named[1]
    raise lines.error("it has no header.")


def _reward_rows(lines: Lines, words: int, promised: int) -> Iterator[tuple[list[int], float]]:
    rows = 0
    for *places, value in (line.split() for line in lines if line[0] != "#"):
        if len(places) != words or min(numbers := list(map(int, places))) < 0 or not np.isfinite(float(value)):
            raise ValueError
        rows += 1
        yield numbers, float(value)
    if rows != promised:
        raise lines.error(f"the header promises {promised:,} rewards, and the file has {rows:,}.")


def _state_rewards(path: Path, model: IMDP) -> tuple[str | None, Floats]:
    with read_lines(path, "a .srew file") as lines:
        (name, counts), values = _reward_header(lines, model), np.zeros(model.states)
        for (state,), value in _reward_rows(lines, 1, counts[-1]):
            values[state] = value
    return name, values


def _chain_rewards(lines: Lines, promised: int, model: IMDP, raw: RawRows) -> Floats:
    """Each choice's reward in a chain. PRISM lists the transitions to one target in turn, but for any that earns 0."""
    listed: dict[tuple[int, ...], list[float]] = {}
    for places, value in _reward_rows(lines, 2, promised):
        listed.setdefault(tuple(places), []).append(value)
    by_entry, by_choice = np.zeros(len(raw.targets)), np.zeros(model.choices)
    for (state, target), values in listed.items():
        if state >= model.states:
            raise lines.error(f"state {state} is not among the {model.states} states.")
        first, stop = raw.entry_offsets[raw.choice_offsets[state : state + 2]]
        entries = first + np.flatnonzero(raw.targets[first:stop] == target)
        if len(entries) and len(entries) != len(values) and (len(entries) < len(values) or np.ptp(raw.lower[entries])):
            raise lines.error(
                f"state {state} has {len(entries)} transitions to {target} and {len(values)} rewards for them, "
                "so it does not show which is whose. Export the chain as .umb."
            )
        by_entry[entries[: len(values)]] = values[: len(entries)]
    if np.isnan(earned := choice_rewards(raw.entry_offsets, raw.lower, raw.upper, by_entry)).any():
        raise lines.error("a reward depends on the target of a row that has intervals.")
    states = np.flatnonzero(np.diff(raw.choice_offsets))
    by_choice[model._transitions.choice_offsets[states]] = earned[raw.choice_offsets[states]]
    return by_choice


def _choice_rewards(path: Path, model: IMDP, raw: RawRows) -> tuple[str | None, Floats]:
    """The name in a .trew file, and the reward of each choice. In an MDP one line sets its whole choice."""
    offsets, by_choice = model._transitions.choice_offsets, np.full(model.choices, np.nan)
    with read_lines(path, "a .trew file") as lines:
        name, counts = _reward_header(lines, model)
        if len(counts) == 2:
            return name, _chain_rewards(lines, counts[-1], model, raw)
        for (state, position, _), value in _reward_rows(lines, 3, counts[-1]):
            if (choice := offsets[state] + position) >= offsets[state + 1]:
                raise lines.error(f"state {state} has no such choice.")
            if by_choice[choice] != value and not np.isnan(by_choice[choice]):
                raise lines.error("one choice has two rewards. A reward cannot depend on the target.")
            by_choice[choice] = value
    return name, np.nan_to_num(by_choice)


def _read_rewards(path: Path, model: IMDP, raw: RawRows) -> dict[str, Reward]:
    """The rewards beside a .tra file. One that cannot be read costs only the properties that ask for it."""
    rewards: dict[str, Reward] = {}
    for stem in [path] if any(_companion(path, suffix) for suffix in REWARD_SUFFIXES) else _stems_beside(path):
        (srew, trew), position = (_companion(stem, suffix) for suffix in REWARD_SUFFIXES), str(len(rewards) + 1)
        name = other = None
        try:
            name, by_state = _state_rewards(srew, model) if srew else (None, np.zeros(model.states))
            other, by_choice = _choice_rewards(trew, model, raw) if trew else (None, np.zeros(model.choices))
            reward = Reward.exact(by_state, by_choice)
        except InputError as error:
            warn(f"{error} That reward cannot be used.")
            reward = Reward.unknown(model.states, model.choices)
        rewards[name or other or position] = reward
    return rewards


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
    label_file, state_file = _companion(path, ".lab"), _companion(path, ".sta")
    model = rows.model(_read_labels(label_file, states) if label_file else {"init": [0]})
    if label_file is None:
        warn(f"{path} has no .lab file beside it. So it has no labels, and state 0 is initial, as in PRISM.")
    model = with_rewards(model, _read_rewards(path, model, rows.raw()))
    return replace(model, _valuations=Valuations(_read_variables(state_file, states))) if state_file else model


def _reward_files(stems: Iterable[Path]) -> list[Path]:
    return [stem.with_suffix(suffix) for stem in stems for suffix in REWARD_SUFFIXES]


def _written_before(path: Path) -> list[Path]:
    """Our files beside it, which would be taken for the rewards of the next model."""
    return list(filter(is_marked, _reward_files([path, *_stems_beside(path)])))


def planned_reward_files(path: Path, most_rewards: int) -> list[Path]:
    """The files that `write` may replace or remove."""
    stems = [path, *reward_stems(path, most_rewards)] if most_rewards else []
    return list(dict.fromkeys([*_reward_files(stems), *_written_before(path)]))


def _transition_lines(model: IMDP, choices: Ints, values: Floats) -> Iterator[str]:
    """A line for every target of each choice that earns, as PRISM wants them."""
    table = model._transitions
    for choice, state in zip(choices, model._choice_states[choices], strict=True):
        first, size = table.target_starts[choice], table.entry_offsets[choice + 1] - table.entry_offsets[choice]
        before, after = f"{state} {choice - table.choice_offsets[state]}", repr(float(values[choice]))
        yield from (f"{before} {target} {after}\n" for target in table.target_pool[first : first + size].tolist())


def _write_rewards(model: IMDP, path: Path, staging: Staging) -> None:
    rewards = FileNames.of(model).file_rewards(model)
    for stem, (name, reward) in zip(reward_stems(path, len(rewards)), rewards.items(), strict=True):
        if stem != path and stem.exists():
            raise InputError(f"The rewards of {path.name} would be taken for those of {stem}. Choose another name.")
        states, choices = np.flatnonzero(reward.by_state[0]), np.flatnonzero(reward.by_choice[0])
        lines = [f"{state} {float(reward.by_state[0, state])!r}\n" for state in states]
        heading = f'# Reward structure "{name}"\n# State rewards\n{_MARK}\n{model.states} {len(states)}\n'
        staging.write_text(stem.with_suffix(".srew"), heading + "".join(lines))
        lines = list(_transition_lines(model, choices, reward.by_choice[0]))
        heading = f'# Reward structure "{name}"\n# Transition rewards\n{_MARK}\n'
        heading += f"{model.states} {model.choices} {len(lines)}\n"
        staging.write_text(stem.with_suffix(".trew"), heading + "".join(lines))
    staging.obsolete += [old for old in _written_before(path) if old not in staging.drafts]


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
    _write_rewards(model, path, staging)

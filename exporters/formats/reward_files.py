"""The rewards beside a .tra: those of states in a .srew, and those of choices in a .trew."""

import re
from collections.abc import Iterable, Iterator
from itertools import count, takewhile
from pathlib import Path

import numpy as np

from abstraction.imdp import IMDP, choice_states, transitions_of
from abstraction.rewards.table import Reward
from abstraction.runtime.arrays import Floats, Ints
from abstraction.runtime.errors import InputError
from abstraction.runtime.files import Staging
from abstraction.runtime.progress import warn
from exporters.formats.companions import companion
from exporters.formats.reading import Lines, read_lines
from exporters.formats.unpacking import uncompressed
from exporters.marks import is_marked
from exporters.names import FileNames
from exporters.raw_rows import RawRows, choice_rewards

SUFFIXES = (".srew", ".trew")
_MARK = "# Written by imdpbridge."


def _numbered(path: Path, number: int) -> Path:
    plain = uncompressed(path)
    return plain.with_stem(f"{plain.stem}{number}")


def stems_for(path: Path, rewards: int) -> list[Path]:
    """PRISM numbers the files if there are several rewards."""
    return [path] if rewards == 1 else [_numbered(path, number + 1) for number in range(rewards)]


def _stems_beside(path: Path) -> Iterator[Path]:
    """Numbered files belong to a numbered .tra, if there is one."""
    numbered = (_numbered(path, number) for number in count(1))
    return takewhile(lambda stem: not stem.exists() and any(companion(stem, one) for one in SUFFIXES), numbered)


def _files_of(stems: Iterable[Path]) -> list[Path]:
    return [stem.with_suffix(suffix) for stem in stems for suffix in SUFFIXES]


def _written_before(path: Path) -> list[Path]:
    """Our files beside it, which would be taken for the rewards of the next model."""
    return list(filter(is_marked, _files_of([path, *_stems_beside(path)])))


def planned(path: Path, most_rewards: int) -> list[Path]:
    """The files that `write` may replace or remove."""
    stems = [path, *stems_for(path, most_rewards)] if most_rewards else []
    return list(dict.fromkeys([*_files_of(stems), *_written_before(path)]))


def _transition_lines(model: IMDP, choices: Ints, values: Floats) -> Iterator[str]:
    """PRISM wants a line for every target of a choice that earns."""
    table = transitions_of(model)
    for choice, state in zip(choices, choice_states(model)[choices], strict=True):
        first, size = table.target_starts[choice], table.entry_offsets[choice + 1] - table.entry_offsets[choice]
        before, after = f"{state} {choice - table.choice_offsets[state]}", repr(float(values[choice]))
        yield from (f"{before} {target} {after}\n" for target in table.target_pool[first : first + size].tolist())


def write(model: IMDP, path: Path, staging: Staging) -> None:
    rewards = FileNames.of(model).file_rewards(model)
    for stem, (name, reward) in zip(stems_for(path, len(rewards)), rewards.items(), strict=True):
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


def _header(lines: Lines, model: IMDP) -> tuple[str | None, list[int]]:
    name = None
    for line in lines:
        if line[0] != "#":
            if (counts := list(map(int, line.split())))[0] != model.states or len(counts) not in (2, 3):
                raise lines.error(f"expected a header that begins with the number of states, {model.states}.")
            return name, counts
        if named := re.match(r'#\s*Reward structure:?\s*"(.+)"', line):
            name = named[1]
    raise lines.error("it has no header.")


def _rows(lines: Lines, words: int, promised: int) -> Iterator[tuple[list[int], float]]:
    found = 0
    for *places, value in (line.split() for line in lines if line[0] != "#"):
        if len(places) != words or min(numbers := list(map(int, places))) < 0 or not np.isfinite(float(value)):
            raise ValueError
        found += 1
        yield numbers, float(value)
    if found != promised:
        raise lines.error(f"the header promises {promised:,} rewards, and the file has {found:,}.")


def _of_states(path: Path, model: IMDP) -> tuple[str | None, Floats]:
    with read_lines(path, "a .srew file") as lines:
        (name, counts), values = _header(lines, model), np.zeros(model.states)
        for (state,), value in _rows(lines, 1, counts[-1]):
            values[state] = value
    return name, values


def _of_a_chain(lines: Lines, promised: int, model: IMDP, raw: RawRows) -> Floats:
    """Each line is for one transition. PRISM lists those with one target in turn, and leaves out any that earns 0."""
    listed: dict[tuple[int, ...], list[float]] = {}
    for places, value in _rows(lines, 2, promised):
        listed.setdefault(tuple(places), []).append(value)
    by_entry, by_choice = np.zeros(len(raw.targets)), np.zeros(model.choices)
    for (state, target), values in listed.items():
        if state >= model.states:
            raise lines.error(f"state {state} is not among the {model.states} states.")
        first, stop = raw.entry_offsets[raw.choice_offsets[state : state + 2]]
        own = first + np.flatnonzero(raw.targets[first:stop] == target)
        if len(own) and len(own) != len(values) and (len(own) < len(values) or np.ptp(raw.lower[own])):
            raise lines.error(
                f"state {state} has {len(own)} transitions to {target} and {len(values)} rewards for them, "
                "so it does not show which is whose. Export the chain as .umb."
            )
        by_entry[own[: len(values)]] = values[: len(own)]
    if np.isnan(earned := choice_rewards(raw.entry_offsets, raw.lower, raw.upper, by_entry)).any():
        raise lines.error("a reward depends on the target of a row that has intervals.")
    states = np.flatnonzero(np.diff(raw.choice_offsets))
    by_choice[transitions_of(model).choice_offsets[states]] = earned[raw.choice_offsets[states]]
    return by_choice


def _of_choices(path: Path, model: IMDP, raw: RawRows) -> tuple[str | None, Floats]:
    """In an MDP one line sets its whole choice."""
    offsets, by_choice = transitions_of(model).choice_offsets, np.full(model.choices, np.nan)
    with read_lines(path, "a .trew file") as lines:
        name, counts = _header(lines, model)
        if len(counts) == 2:
            return name, _of_a_chain(lines, counts[-1], model, raw)
        for (state, position, _), value in _rows(lines, 3, counts[-1]):
            if (choice := offsets[state] + position) >= offsets[state + 1]:
                raise lines.error(f"state {state} has no such choice.")
            if by_choice[choice] != value and not np.isnan(by_choice[choice]):
                raise lines.error("one choice has two rewards. A reward cannot depend on the target.")
            by_choice[choice] = value
    return name, np.nan_to_num(by_choice)


def read(path: Path, model: IMDP, raw: RawRows) -> dict[str, Reward]:
    """A reward that cannot be read costs only the properties that ask for it."""
    rewards: dict[str, Reward] = {}
    for stem in [path] if any(companion(path, suffix) for suffix in SUFFIXES) else _stems_beside(path):
        (srew, trew), position = (companion(stem, suffix) for suffix in SUFFIXES), str(len(rewards) + 1)
        name = other = None
        try:
            name, by_state = _of_states(srew, model) if srew else (None, np.zeros(model.states))
            other, by_choice = _of_choices(trew, model, raw) if trew else (None, np.zeros(model.choices))
            reward = Reward.exact(by_state, by_choice)
        except InputError as error:
            warn(f"{error} That reward cannot be used.")
            reward = Reward.unknown(model.states, model.choices)
        rewards[name or other or position] = reward
    return rewards

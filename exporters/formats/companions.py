"""The files beside a .tra: labels, as PRISM or Storm writes them, and the variables of each state."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from abstraction.runtime.arrays import Column
from abstraction.runtime.errors import clipped
from exporters.formats.reading import Lines, read_lines
from exporters.formats.unpacking import COMPRESSED_SUFFIXES, uncompressed

_DECLARATION = re.compile(r'(\d+)\s*=\s*"([^"]+)"')


def companion(path: Path, suffix: str) -> Path | None:
    endings = [case(suffix + packed) for packed in ("", *COMPRESSED_SUFFIXES) for case in (str.lower, str.upper)]
    candidates = (uncompressed(path).with_suffix(ending) for ending in [*endings, suffix.title()])
    return next((candidate for candidate in candidates if candidate.exists()), None)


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


def read_labels(path: Path, states: int) -> dict[str, list[int]]:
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


def _items(text: str) -> list[str]:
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


def read_variables(path: Path, states: int) -> dict[str, Column]:
    """A variable whose values are neither numbers nor truths is left out."""
    with read_lines(path, "a .sta file") as lines:
        content = _content(lines)
        names, rows = _items(next(content, "()")), {}
        if len(set(names)) < len(names):
            raise lines.error("two variables have the same name.")
        for line in content:
            number, values = line.split(":")
            state = int(number)
            if not 0 <= state < states or state in rows:
                raise lines.error(f"state {state} is listed twice, or is not among the {states} states.")
            rows[state] = _items(values)
            if len(rows[state]) != len(names):
                raise lines.error(f"there are {len(rows[state])} values for {len(names)} variables.")
        if len(rows) != states:
            raise lines.error(f"it lists {len(rows)} states, and the transitions have {states}.")
    columns = map(_column, zip(*(rows[state] for state in range(states)), strict=True))
    return {name: column for name, column in zip(names, columns, strict=True) if column is not None}

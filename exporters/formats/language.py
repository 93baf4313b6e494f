"""The PRISM language: written here, and read by `exporters.programs`."""

import json
import math
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

from abstraction.imdp.model import IMDP, OUTSIDE, inner_states, stage_offsets
from abstraction.imdp.rewards import Reward
from abstraction.imdp.valuations import Constants
from abstraction.runtime.arrays import Floats, Ints, Mask
from abstraction.runtime.files import Staging, read_text
from abstraction.runtime.limits import MAX_FILE_BYTES, require_memory
from abstraction.runtime.progress import warn
from abstraction.space.grid import discrete_axes, named_values
from exporters.formats.common import header_lines, interleave, text_rows
from exporters.names import MODULE, STATE_VARIABLE, FileNames, safe_names
from exporters.programs.explore import model_of
from exporters.raw_rows import LIFT, lifted_entries

_WIDEST_RANGE = 1000  # PRISM tries every value in a variable's range for an initial state.
_PARSER_BYTES_PER_CHARACTER = 50  # An allowance for the parse tree, in which each token is a Python object.


@dataclass(frozen=True)
class _ModeVariable:
    """The variable of a discrete axis. It goes through its `numbers` in turns of `stride`, for `cells` states."""

    name: str
    axis: str
    numbers: list[int]
    is_position: bool
    stride: int
    cells: int

    @property
    def elsewhere(self) -> int:
        return self.numbers[0] - 1

    @property
    def declaration(self) -> str:
        return f"  {self.name} : [{self.elsewhere}..{self.numbers[-1]}];\n"

    @property
    def about(self) -> str:
        kind = "the position of the value" if self.is_position else "the value"
        return f"The variable {self.name} is {kind} of {json.dumps(self.axis)}, and {self.elsewhere} beyond the cells."

    @property
    def definition(self) -> str:
        """An equation that gives the variable from the number of the state. Storm takes no mod here."""
        count, s = len(self.numbers), STATE_VARIABLE
        position = f"floor({s}/{self.stride}) - {count}*floor({s}/{self.stride * count})"
        if (np.diff(self.numbers) == 1).all():
            value = f"{position} + {self.numbers[0]}".removesuffix(" + 0")
        else:
            value = " + ".join(f"({position}={at} ? {number} : 0)" for at, number in enumerate(self.numbers))
        return f"{self.name}=({s}<{self.cells} ? {value} : {self.elsewhere})"

    def update(self, target: int) -> str:
        number = self.numbers[target // self.stride % len(self.numbers)] if target < self.cells else self.elsewhere
        return f")&({self.name}'={number}"


def _mode_variables(model: IMDP, names: FileNames) -> tuple[list[_ModeVariable], dict[str, int]]:
    """A variable for each discrete axis, and the constants that name their values."""
    if (grid := model.grid) is None:
        return [], {}
    discrete, variables = discrete_axes(grid), []
    safe = safe_names([grid.axes[at] for at in discrete], names.actions.values())
    for at, axis in discrete.items():
        are_integers = all(value % 1 == 0 and abs(value) < 2**30 for value in axis.values)
        is_whole = are_integers and np.ptp(axis.values) < _WIDEST_RANGE
        numbers = list(map(int, axis.values if is_whole else range(len(axis.values))))
        stride = math.prod(grid.shape[at + 1 :])
        variables.append(_ModeVariable(safe[grid.axes[at]], grid.axes[at], numbers, not is_whole, stride, grid.size))
    named = named_values(discrete.values())
    constants = safe_names(named, safe.values())
    return variables, {name: int(number) for name, number in named.items() if constants[name] == name}


def _either(terms: list[str]) -> str:
    """The disjunction of the terms. A long one is nested in halves, since a flat one overflows PRISM's stack."""
    if len(terms) <= 16:
        return " | ".join(terms) or "false"
    return f"({_either(terms[: len(terms) // 2])})\n  | ({_either(terms[len(terms) // 2 :])})"


def _states(mask: Mask) -> str:
    runs = np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)
    s = STATE_VARIABLE
    return _either([f"{s}={a}" if b == a + 1 else f"({s}>={a} & {s}<={b - 1})" for a, b in runs])


def _about_stages(model: IMDP, between: str) -> list[str]:
    stages, offsets = model.stages, stage_offsets(model)
    inner = inner_states(model)
    parts = f"States {inner.start} to {inner.stop - 1} are parts of cells. Only a start's value there is a bound."
    return [
        *[parts] * (inner.start < inner.stop),
        f"One step of the system takes {stages} stages: to nodes around the mean, and then the noise.",
        *(
            f"  Stage {stage + 1} starts from the states {offsets[stage]} to {offsets[stage + 1] - 1}."
            for stage in range(stages)
        ),
        f'The later stages\' states have the label "{between}" alone, and their values mean nothing.',
        f'So a U<=k b is written (a | "{between}") U<={stages}*k (b & !"{between}"), as in the properties beside this.',
    ]


def _header(model: IMDP, names: FileNames, modes: list[_ModeVariable], lift: bool) -> str:
    # Users' text goes through json.dumps, which keeps it on one line and in ASCII.
    lines = [f"An interval MDP of {model.states} states, written by imdpbridge. Every state is initial."]
    lines += header_lines(model)
    if grid := model.grid:
        strides = np.cumprod([1, *grid.shape[:0:-1]])[::-1]
        index = " + ".join(f"{stride}*i{axis}".removeprefix("1*") for axis, stride in enumerate(strides, 1))
        lines.append(f"State {STATE_VARIABLE} = {index} is the cell with these indices, counted from 0:")
        for number, (axis, edges) in enumerate(zip(grid.axes, grid.edges, strict=True), 1):
            shown = [f"{edge:.12g}" for edge in edges]
            listed = ", ".join(shown if len(shown) <= 24 else [*shown[:3], "...", *shown[-2:]])
            lines.append(f"  i{number} along {json.dumps(axis)}, {len(edges) - 1} cells with edges {listed}")
        lines += [variable.about for variable in modes]
        lines.append(f"State {grid.size} is outside the domain, and absorbs.")
        if (exits := int(np.sum(model.labels.get(OUTSIDE, 0))) - 1) > 0:
            lines.append(f"The {exits} after it are outside too, in the regions that their labels name.")
    if names.between:
        lines += _about_stages(model, names.between)
    if names.unknown:
        lines.append(f'In "{names.unknown}" states a run fails for a lower bound, and succeeds for an upper.')
    lines += [
        f'"{safe}" marks the cells that lie partly in "{names.labels[name]}".' for name, safe in names.cut.items()
    ]
    lines += [f"{safe} stands for {json.dumps(name)}." for name, safe in names.renamed.items()]
    if lift and lifted_entries(model):
        lines.append(f"A lower bound of {LIFT} stands for 0, which PRISM refuses.")
    return "".join(f"// {line}\n" for line in lines)


def _reward_items(prefix: str, states: Ints, values: Floats) -> list[str]:
    """A line for each run of neighbouring states with one value."""
    firsts = np.flatnonzero(np.append(True, (np.diff(states) != 1) | (np.diff(values) != 0))[: len(states)])
    lasts, s = np.append(firsts[1:], len(states))[: len(firsts)] - 1, STATE_VARIABLE
    runs = zip(states[firsts], states[lasts], values[firsts].tolist(), strict=True)
    guards = ((f"{s}={a}" if a == b else f"{s}>={a} & {s}<={b}", value) for a, b, value in runs if value)
    return [f"  {prefix}{guard} : {value!r};\n" for guard, value in guards]


def _reward_block(model: IMDP, names: FileNames, name: str, reward: Reward) -> str:
    items = _reward_items("", np.arange(model.states), reward.by_state[0])
    for number, action in enumerate(names.file_actions(model) if reward.by_choice.any() else ()):
        choices = np.flatnonzero(model._choice_actions == number)
        states, first, places = np.unique(model._choice_states[choices], return_index=True, return_inverse=True)
        if not np.array_equal((values := reward.by_choice[0, choices])[first][places], values):
            warn(f"The reward {name} is left out: a program cannot tell apart choices with one action.")
            return ""
        items += _reward_items(f"[{action}] ", states, values[first])
    return "".join([f'\nrewards "{name}"\n', *(items or ["  true : 0;\n"]), "endrewards\n"])


def write(model: IMDP, path: Path, staging: Staging, lift: bool) -> None:
    names, s = FileNames.of(model), STATE_VARIABLE
    modes, constants = _mode_variables(model, names)
    with staging.draft(path).open("wb") as file:
        named = "".join(f"const int {name} = {number};\n" for name, number in constants.items())
        named += "\n" * bool(constants)
        variables = f"  {s} : [0..{max(model.states - 1, 1)}];\n" + "".join(one.declaration for one in modes)
        file.write(f"{_header(model, names, modes, lift)}\nmdp\n\n{named}module {MODULE}\n{variables}\n".encode())
        with_modes = cache(lambda target: target + "".join(one.update(int(target)) for one in modes).encode())
        for state, _, action, targets, intervals in text_rows(model, names, lift):
            assigned = list(map(with_modes, targets)) if modes else targets
            updates = interleave(b"\n    + [", intervals, f"]:({s}'=".encode(), assigned, b")")
            file.write(b"  [%b] %b=%d ->%b;\n" % (action, s.encode(), state, updates.replace(b"+", b" ", 1)))
        # Without this, unreachable states are dropped and the rest renumbered.
        initial = " & ".join(one.definition for one in modes) or ("true" if model.states > 1 else f"{s}=0")
        file.write(f"endmodule\n\ninit {initial} endinit\n\n".encode())
        for name, mask in names.file_labels(model).items():
            file.write(f'label "{name}" = {_states(mask)};\n'.encode())
        file.writelines(_reward_block(model, names, *pair).encode() for pair in names.file_rewards(model).items())


def read(path: Path, constants: Constants) -> IMDP:
    text = read_text(path, MAX_FILE_BYTES)
    require_memory(_PARSER_BYTES_PER_CHARACTER * len(text), f"Parsing {path}", "Use a UMB file.")
    return model_of(text, path, constants)

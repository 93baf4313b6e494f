"""The compiled search: each state's enabled commands, synchronised, as choices over next states."""

import math
from typing import NamedTuple

import numpy as np

from abstraction.imdp.transitions import BOUND_ROUND_OFF, SUM_ROUND_OFF
from abstraction.runtime.arrays import Floats, Ints
from abstraction.runtime.compiled import PLAIN, njit
from exporters.programs.machine_jit import Machine, evaluate

# Why the search returns. From UNDEFINED on it is a fault of the program.
GO_ON, STATES_FULL, ENTRIES_FULL, UNDEFINED, NO_PROBABILITY, OUT_OF_RANGE, WRONG_SUM = range(7)
# The places in `Explored.counts`. The last is the command in hand.
DONE, STATES, CHOICES, ENTRIES, COMMAND = range(5)


class Commands(NamedTuple):
    """The commands, sorted by action, where 0 is none, and then by module. An action needs that many `partners`.

    The machine has the guards, then both ends of each branch's probability, and then the value of each assignment.
    `keys` are sorted, and `keyed` has the command of each. See `key_of`.
    """

    actions: Ints
    modules: Ints
    partners: Ints
    branch_offsets: Ints
    assignment_offsets: Ints
    positions: Ints
    ranges: Ints
    key_positions: Ints
    keys: Ints
    keyed: Ints


class Scratch(NamedTuple):
    """What is worked out in one state. A command's `possible` branches end at its entry of `possible_ends`.

    `command_digits` and `branch_digits` each count through the combinations of one pick for each module.
    """

    enabled: Ints
    possible: Ints
    possible_ends: Ints
    lower: Floats
    upper: Floats
    assigned: Ints
    command_digits: Ints
    branch_digits: Ints


class Explored(NamedTuple):
    """The states so far as rows of `table`, hashed in `slots`. Each choice has the command of its first module."""

    counts: Ints
    table: Ints
    slots: Ints
    choice_ends: Ints
    commands: Ints
    entry_ends: Ints
    targets: Ints
    lower: Floats
    upper: Floats


@njit(**PLAIN)
def key_of(position: int, value: int) -> int:
    """The key of the commands whose guard needs that value of that variable. The position -1 is for no need."""
    return (position << 33) + value


@njit(**PLAIN)
def _number_of_last(table: Ints, slots: Ints, last: int) -> int:
    """The first row of the table that equals that one. If it is new, it gets a slot."""
    mixed, mask = np.uint64(0), np.uint64(len(slots) - 1)
    for position in range(table.shape[1]):
        mixed = (mixed + np.uint64(table[last, position])) * np.uint64(0x9E3779B97F4A7C15)
        mixed ^= mixed >> np.uint64(29)
    slot = mixed & mask
    while slots[slot] >= 0:
        other, position = slots[slot], 0
        while position < table.shape[1] and table[other, position] == table[last, position]:
            position += 1
        if position == table.shape[1]:
            return other
        slot = (slot + np.uint64(1)) & mask
    slots[slot] = last
    return last


@njit(**PLAIN)
def fill_slots(table: Ints, slots: Ints, states: int) -> None:
    for state in range(states):
        _number_of_last(table, slots, state)


@njit(**PLAIN)
def _enable(commands: Commands, machine: Machine, state: Ints, enabled: Ints, counts: Ints) -> int:
    """How many commands are enabled. They are listed in order in `enabled`."""
    count, keys = 0, commands.keys
    for position in commands.key_positions:
        key, at, stop = key_of(position, state[position] if position >= 0 else 0), 0, len(keys)
        while at < stop:
            middle = (at + stop) >> 1
            at, stop = (middle + 1, stop) if keys[middle] < key else (at, middle)
        while at < len(keys) and keys[at] == key:
            command, at = commands.keyed[at], at + 1
            if evaluate(machine, command, state):
                if machine.failure[0]:
                    counts[COMMAND] = command
                    return 0
                place, count = count, count + 1
                while place and enabled[place - 1] > command:
                    enabled[place], place = enabled[place - 1], place - 1
                enabled[place] = command
    return count


@njit(**PLAIN)
def _work_out(commands: Commands, machine: Machine, command: int, state: Ints, scratch: Scratch) -> int:
    """The outcome of evaluating a command into `scratch`. A fault leaves its two figures in `machine.failure`."""
    first_end, failure, least, most = len(commands.actions), machine.failure, 0.0, 0.0
    first_value, end = first_end + 2 * len(scratch.lower), commands.branch_offsets[command]
    for branch in range(end, commands.branch_offsets[command + 1]):
        lower = evaluate(machine, first_end + 2 * branch, state)
        upper = evaluate(machine, first_end + 2 * branch + 1, state)
        if failure[0]:
            return UNDEFINED
        if not (0 <= lower <= upper + BOUND_ROUND_OFF and 0 <= upper < math.inf):
            failure[1], failure[2] = lower, upper
            return NO_PROBABILITY
        if lower == upper == 0:
            continue
        for at in range(commands.assignment_offsets[branch], commands.assignment_offsets[branch + 1]):
            value, position = evaluate(machine, first_value + at, state), commands.positions[at]
            if failure[0]:
                return UNDEFINED
            if not commands.ranges[position, 0] <= value <= commands.ranges[position, 1]:
                failure[1], failure[2] = position, value
                return OUT_OF_RANGE
            scratch.assigned[at] = value
        scratch.lower[branch], scratch.upper[branch], scratch.possible[end] = lower, upper, branch
        least, most, end = least + lower, most + upper, end + 1
    scratch.possible_ends[command], failure[1], failure[2] = end, least, most
    return WRONG_SUM if least > 1 + SUM_ROUND_OFF or most < 1 - SUM_ROUND_OFF else GO_ON


@njit(**PLAIN, forceinline=True)
def _advance(digits: Ints, count: int) -> bool:
    """Whether the digits have a next combination, and step to it. A row has a digit, its first value and its end."""
    for at in range(count):
        digits[at, 0] += 1
        if digits[at, 0] < digits[at, 2]:
            return True
        digits[at, 0] = digits[at, 1]
    return False


@njit(**PLAIN, forceinline=True)
def _scaled(lower: float, upper: float, low: float, high: float) -> tuple[float, float]:
    """The product of two intervals, rounded outward. A factor of 1 or 1/2 needs no rounding."""
    if (lower == upper == 1 or low == high == 1) or (lower * low > 1e-300 and low == high == 0.5):
        return lower * low, upper * high
    return np.nextafter(lower * low, 0.0), np.nextafter(upper * high, math.inf)


@njit(**PLAIN)
def _add_choice(commands: Commands, state: int, modules: int, scratch: Scratch, explored: Explored) -> int:
    """The outcome of adding the choice of the commands that `command_digits` picks."""
    counts, table, digits = explored.counts, explored.table, scratch.branch_digits
    for module in range(modules):
        command = scratch.enabled[scratch.command_digits[module, 0]]
        digits[module, 0] = digits[module, 1] = commands.branch_offsets[command]
        digits[module, 2] = scratch.possible_ends[command]
    has_more = True
    while has_more:
        last, entry, lower, upper = counts[STATES], counts[ENTRIES], 1.0, 1.0
        if last == len(table) or entry == len(explored.targets):
            return STATES_FULL if last == len(table) else ENTRIES_FULL
        for position in range(table.shape[1]):
            table[last, position] = table[state, position]
        for module in range(modules - 1, -1, -1):
            branch = scratch.possible[digits[module, 0]]
            lower, upper = _scaled(lower, upper, scratch.lower[branch], scratch.upper[branch])
            for at in range(commands.assignment_offsets[branch], commands.assignment_offsets[branch + 1]):
                table[last, commands.positions[at]] = scratch.assigned[at]
        target = _number_of_last(table, explored.slots, last)
        explored.targets[entry], explored.lower[entry], explored.upper[entry] = target, lower, upper
        counts[STATES], counts[ENTRIES] = last + (target == last), entry + 1
        has_more = _advance(digits, modules)
    explored.commands[counts[CHOICES]] = scratch.enabled[scratch.command_digits[modules - 1, 0]]
    explored.entry_ends[counts[CHOICES]] = counts[ENTRIES]
    counts[CHOICES] += 1
    return GO_ON


@njit(**PLAIN)
def _add_choices(
    commands: Commands, machine: Machine, state: int, modules: int, scratch: Scratch, explored: Explored
) -> int:
    """The outcome of adding a choice for each combination of the commands that the modules offer for one action."""
    digits = scratch.command_digits
    for at in range(digits[modules - 1, 2] - 1, digits[0, 1] - 1, -1):
        explored.counts[COMMAND] = scratch.enabled[at]
        outcome = _work_out(commands, machine, scratch.enabled[at], explored.table[state], scratch)
        if outcome != GO_ON:
            return outcome
    outcome = _add_choice(commands, state, modules, scratch, explored)
    while outcome == GO_ON and _advance(digits, modules):
        outcome = _add_choice(commands, state, modules, scratch, explored)
    return outcome


@njit(**PLAIN)
def _expand(commands: Commands, machine: Machine, state: int, scratch: Scratch, explored: Explored) -> int:
    """The outcome of adding a state's choices, in PRISM's order: those with no action, and then by action."""
    values, enabled, digits = explored.table[state], scratch.enabled, scratch.command_digits
    count, stop = _enable(commands, machine, values, enabled, explored.counts), 0
    while stop < count:
        start, action, modules = stop, commands.actions[enabled[stop]], 0
        while stop == start or (action and stop < count and commands.actions[enabled[stop]] == action):
            if stop == start or commands.modules[enabled[stop]] != commands.modules[enabled[stop - 1]]:
                digits[modules, 0] = digits[modules, 1] = stop
                modules += 1
            stop += 1
            digits[modules - 1, 2] = stop
        if modules >= commands.partners[action]:
            outcome = _add_choices(commands, machine, state, modules, scratch, explored)
            if outcome != GO_ON:
                return outcome
    return UNDEFINED if machine.failure[0] else GO_ON


@njit(**PLAIN)
def search(commands: Commands, machine: Machine, scratch: Scratch, explored: Explored, most: int) -> int:
    """The outcome of searching at most that many more states, breadth first. An unfinished one leaves no choices."""
    counts = explored.counts
    for state in range(counts[DONE], counts[DONE] + most):
        if state == counts[STATES]:
            break
        choices, entries = counts[CHOICES], counts[ENTRIES]
        outcome = _expand(commands, machine, state, scratch, explored)
        if outcome != GO_ON:
            counts[CHOICES], counts[ENTRIES] = choices, entries
            return outcome
        explored.choice_ends[state], counts[DONE] = counts[CHOICES], state + 1
    return GO_ON

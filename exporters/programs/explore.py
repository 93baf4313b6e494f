"""From a program to its model: the reachable states, numbered as PRISM numbers them."""

import gc
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from lark import Token

from abstraction.imdp.model import IMDP
from abstraction.imdp.rewards import Reward
from abstraction.imdp.valuations import Constants, Derived, Valuations
from abstraction.runtime.arrays import Column, Floats, Ints, offsets_of, owners, ranges
from abstraction.runtime.errors import InputError
from abstraction.runtime.files import blaming
from abstraction.runtime.limits import MAX_STATES, require_at_most, require_memory
from abstraction.runtime.progress import warn
from exporters.programs import explore_jit
from exporters.programs.explore_jit import COMMAND, DONE, STATES, Commands, Explored, Scratch
from exporters.programs.machine_jit import Machine
from exporters.programs.program import Command, Condition, Program, Variable, program_of, shown
from exporters.programs.terms import Fault, UndefinedAt, line_of
from exporters.raw_rows import RawRows

_STATES_BETWEEN_CHECKS = 1 << 17  # Asking for the free memory is slow, and so many states take little.
# Allowances for the copies of a state and of an entry while they are sorted.
_BYTES_PER_STATE, _BYTES_PER_VALUE, _BYTES_PER_ENTRY = 100, 12, 100
_LEAST_CAPACITY = 1 << 10


class _Moves(NamedTuple):
    """The states as rows of `table`, and their choices. Each has an action, a place in `names`, and a command's line.

    A chain too has a choice for each way to move.
    """

    table: Ints
    choice_offsets: Ints
    entry_offsets: Ints
    targets: Ints
    lower: Floats
    upper: Floats
    actions: Ints
    names: list[str]
    lines: Ints


def _require_room(program: Program, states: int, entries: int) -> None:
    require_at_most(states, MAX_STATES, "The number of states so far")
    each = _BYTES_PER_STATE + _BYTES_PER_VALUE * len(program.variables)
    require_memory(each * states + _BYTES_PER_ENTRY * entries, f"Exploring the program past {states:,} states")


def _ints(values: list[int]) -> Ints:
    return np.array(values, dtype=np.int64)


def _compiled(program: Program, commands: list[Command], actions: dict[str, int]) -> tuple[Commands, Machine, Scratch]:
    branches = [branch for command in commands for branch in command.branches]
    assignments = [assignment for branch in branches for assignment in branch.assignments]
    modules = {name: number for number, name in enumerate(program.scope.modules)}
    offers = {(actions[command.action], command.module) for command in commands if command.action}
    needs = [command.needs or (-1, 0) for command in commands]
    keys = _ints([explore_jit.key_of(*need) for need in needs])
    tables = Commands(
        actions=_ints([actions[command.action] for command in commands]),
        modules=_ints([modules[command.module] for command in commands]),
        partners=np.bincount(_ints([action for action, _ in offers]), minlength=len(actions)),
        branch_offsets=offsets_of([len(command.branches) for command in commands]),
        assignment_offsets=offsets_of([len(branch.assignments) for branch in branches]),
        positions=_ints([position for position, _ in assignments]),
        ranges=np.array([(variable.low, variable.high) for variable in program.variables], np.int64),
        key_positions=_ints(sorted({position for position, _ in needs})),
        keys=np.sort(keys),
        keyed=np.argsort(keys, kind="stable"),
    )
    terms = [command.guard for command in commands]
    terms += [end for branch in branches for end in (branch.lower, branch.upper)]
    terms += [term for _, term in assignments]
    scratch = Scratch(
        enabled=np.empty(len(commands), np.int64),
        possible=np.empty(len(branches), np.int64),
        possible_ends=np.empty(len(commands), np.int64),
        lower=np.empty(len(branches)),
        upper=np.empty(len(branches)),
        assigned=np.empty(len(assignments), np.int32),
        command_digits=np.empty((len(modules), 3), np.int64),
        branch_digits=np.empty((len(modules), 3), np.int64),
    )
    return tables, Machine.of([term.code for term in terms]), scratch


def _enlarged(values: np.ndarray, length: int) -> np.ndarray:
    larger = np.empty((length, *values.shape[1:]), values.dtype)
    larger[: len(values)] = values
    return larger


def _with_more_states(explored: Explored) -> Explored:
    room = max(_LEAST_CAPACITY, 1 << len(explored.table).bit_length())
    table, slots = _enlarged(explored.table, room), np.full(2 * room, -1, np.int32)
    explore_jit.fill_slots(table, slots, explored.counts[STATES])
    return explored._replace(table=table, slots=slots, choice_ends=_enlarged(explored.choice_ends, room))


def _with_more_entries(explored: Explored) -> Explored:
    room = max(_LEAST_CAPACITY, 2 * len(explored.targets))
    fields = "commands", "entry_ends", "targets", "lower", "upper"
    return explored._replace(**{name: _enlarged(getattr(explored, name), room) for name in fields})


def _problem(program: Program, outcome: int, machine: Machine) -> str:
    _, first, second = machine.failure.tolist()
    if outcome == explore_jit.NO_PROBABILITY:
        return f"{first if first == second else [first, second]} is not a probability"
    if outcome == explore_jit.OUT_OF_RANGE:
        variable = program.variables[int(first)]
        span = f"[{variable.low}..{variable.high}]"
        return f"the update takes {variable.name} to {second:.0f}, which leaves its range {span}"
    if outcome == explore_jit.WRONG_SUM:
        total = f"{first:.12g}" if first == second else f"[{first:.12g}, {second:.12g}]"
        return f"the probabilities sum to {total}, and not to 1"
    return machine.problem


def _moves_from(program: Program, starts: Ints) -> _Moves:
    """The moves of all states that the `starts` reach, with those first. A deadlock has no choice."""
    names = list(dict.fromkeys(["", *(command.action for command in program.commands)]))
    actions = {name: number for number, name in enumerate(names)}
    commands = sorted(program.commands, key=lambda command: actions[command.action])
    tables, machine, scratch = _compiled(program, commands, actions)
    counts, none, no_bounds = _ints([0, len(starts), 0, 0, 0]), _ints([]), np.empty(0)
    explored = Explored(counts, starts, none, none, none, none, none, no_bounds, no_bounds)
    explored = _with_more_entries(_with_more_states(explored))
    while counts[DONE] < counts[STATES]:
        outcome = explore_jit.search(tables, machine, scratch, explored, _STATES_BETWEEN_CHECKS)
        if outcome >= explore_jit.UNDEFINED:
            state, problem = shown(program.variables, explored.table[counts[DONE]]), _problem(program, outcome, machine)
            raise Fault(commands[counts[COMMAND]].line, f"in the state {state}, {problem}.")
        entries = len(explored.targets) if outcome == explore_jit.ENTRIES_FULL else counts[explore_jit.ENTRIES]
        _require_room(program, int(counts[STATES]), int(entries))
        if outcome == explore_jit.STATES_FULL:
            explored = _with_more_states(explored)
        elif outcome != explore_jit.GO_ON:
            explored = _with_more_entries(explored)
    _, states, choices, entries, _ = counts
    return _Moves(
        table=explored.table[:states],
        choice_offsets=np.append(0, explored.choice_ends[:states]),
        entry_offsets=np.append(0, explored.entry_ends[:choices]),
        targets=explored.targets[:entries],
        lower=explored.lower[:entries],
        upper=explored.upper[:entries],
        actions=tables.actions[explored.commands[:choices]],
        names=names,
        lines=_ints([command.line for command in commands])[explored.commands[:choices]],
    )


@contextmanager
def _faults_of(path: Path) -> Iterator[None]:
    try:
        yield
    except Fault as fault:
        raise InputError(f"{path}:{fault.line}: {fault}") from None
    except RecursionError:
        raise InputError(f"{path}: an expression is too long or nested too deeply. Group it in brackets.") from None


@contextmanager
def _uncollected() -> Iterator[None]:
    """Pause the garbage collector, which would walk again and again over millions of objects that all stay in use."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _values(variables: Sequence[Variable], condition: Condition, table: Ints) -> Column:
    try:
        return condition.term.at(table)
    except UndefinedAt as error:
        raise Fault(condition.line, f"in the state {shown(variables, error.state)}, {error}.") from None


def _initial_states(program: Program) -> Ints:
    """The initial states, built a variable at a time, so that each conjunct thins them out as soon as it can."""
    if program.initial is None:
        return np.array([[variable.start for variable in program.variables]], np.int32)
    table = np.empty((1, 0), np.int32)
    for count, variable in enumerate(program.variables, 1):
        _require_room(program, max(len(table), 1) * (variable.high - variable.low + 1), 0)
        values = np.arange(variable.low, variable.high + 1).astype(np.int32)
        table = np.column_stack([np.repeat(table, len(values), axis=0), np.tile(values, len(table))])
        for condition in program.initial:
            if max(condition.term.reach, 1) == count:
                table = table[_values(program.variables, condition, table)]
        if not len(table):
            raise Fault(program.initial[0].line, "no state satisfies init ... endinit.")
    return table


def _lexical_order(table: Ints) -> Ints:
    """The order that sorts the states. As many variables as fit share one key, since each key costs a sort."""
    keys, room = [], 0
    for column, least, most in zip(table.T, table.min(axis=0).tolist(), table.max(axis=0).tolist(), strict=True):
        if (bits := (most - least).bit_length()) >= room:
            keys.append(np.zeros(len(table), np.int64))
            room = 63
        room -= bits
        keys[-1] += (column - np.int64(least)) << room
    return np.lexsort(keys[::-1])


def _reordered(moves: _Moves, order: Ints) -> _Moves:
    """The moves with state order[i] as state i."""
    counts, places = np.diff(moves.choice_offsets)[order], np.empty_like(order)
    places[order] = np.arange(len(order))
    choices = ranges(moves.choice_offsets[order], counts)
    lengths = np.diff(moves.entry_offsets)[choices]
    entries = ranges(moves.entry_offsets[choices], lengths)
    return moves._replace(
        table=moves.table[order],
        choice_offsets=offsets_of(counts),
        entry_offsets=offsets_of(lengths),
        targets=places[moves.targets[entries]],
        lower=moves.lower[entries],
        upper=moves.upper[entries],
        actions=moves.actions[choices],
        lines=moves.lines[choices],
    )


def _rewards(program: Program, moves: _Moves) -> dict[str, Reward]:
    """The program's rewards. In a chain, that of the one choice of a state is the mean over its moves."""
    rewards, states, counts = {}, owners(moves.choice_offsets), np.diff(moves.choice_offsets)
    for block in program.rewards:
        by_state, by_choice = block(moves.table, np.arange(len(counts))), np.zeros(len(states))
        for number, name in enumerate(moves.names):
            if name in block.actions:
                choices = np.flatnonzero(moves.actions == number)
                by_choice[choices] = block(moves.table, states[choices], name)
        if program.is_chain:
            by_choice = np.bincount(states, by_choice, len(counts))[counts > 0] / counts[counts > 0]
        reward = Reward.exact(by_state, by_choice)
        if block.is_known and not reward.is_known:
            warn(f"The reward {block.name!r} cannot be used: it is not finite in every state.")
        rewards[block.name] = reward if block.is_known else Reward.unknown(len(by_state), len(by_choice))
    return rewards


def _as_chain(program: Program, moves: _Moves) -> _Moves:
    """The moves as one choice for each state, which takes each of them with equal probability."""
    counts = np.diff(moves.choice_offsets)
    if program.has_intervals and (counts > 1).any():
        state = np.argmax(counts > 1)
        first, second = moves.lines[moves.choice_offsets[state] :][:2].tolist()
        raise Fault(
            second,
            f"in the state {shown(program.variables, moves.table[state])}, "
            f"this command and that of line {first} are both enabled. "
            "PRISM gives that no meaning in an interval chain. Make the guards exclusive, or the model an mdp.",
        )
    by_state = moves.entry_offsets[moves.choice_offsets]
    shares = np.repeat(counts, np.diff(by_state))
    lower, upper = (
        np.where(shares > 1, np.nextafter(bound / shares, end), bound)
        for bound, end in ((moves.lower, 0), (moves.upper, np.inf))
    )
    return moves._replace(
        choice_offsets=offsets_of(counts > 0),
        entry_offsets=np.append(0, by_state[1:][counts > 0]),
        lower=lower,
        upper=upper,
        actions=np.zeros(np.count_nonzero(counts), np.int64),
    )


def _rows(program: Program, moves: _Moves) -> RawRows:
    rewards = _rewards(program, moves)
    moves = _as_chain(program, moves) if program.is_chain else moves
    return RawRows(
        choice_offsets=moves.choice_offsets,
        entry_offsets=moves.entry_offsets,
        targets=moves.targets,
        lower=moves.lower,
        upper=np.minimum(moves.upper, 1),  # An upper bound above 1 is allowed here, and says no more than 1 does.
        actions=np.array(moves.names, dtype=object)[moves.actions].tolist(),
        rewards=rewards,
    )


def _formula_values(path: Path, variables: Sequence[Variable], formula: Condition, table: Ints) -> Column:
    with _faults_of(path):
        return _values(variables, formula, table)


def _constants(program: Program) -> Constants:
    """The constants that have a value. One that the model does not use may stay open."""
    scope, values = program.scope, {}
    for name in scope.constants:
        with suppress(*([] if name in scope.given else [Fault])):
            values[name] = scope.value_of(name).value
    return values


def model_of(text: str, path: Path, constants: Constants) -> IMDP:
    with _faults_of(path), _uncollected():
        program = program_of(text, constants)
        starts = _initial_states(program)
        moves = _moves_from(program, starts)
        order = _lexical_order(moves.table)
        moves = _reordered(moves, order)
        rows, table = _rows(program, moves), moves.table
        labels = {name: _values(program.variables, condition, table) for name, condition in program.labels.items()}
        formulas = {}
        for name in program.scope.formulas:
            line = line_of(program.scope.formulas[name])
            formula = Condition(line, program.scope.lookup(Token("NAME", name, line=line)))
            values = partial(_formula_values, path, program.variables, formula, table)
            formulas[name] = Derived(formula.term.kind is bool, values)
        known = _constants(program)
    variables = {
        variable.name: column.astype(bool) if variable.kind is bool else column
        for variable, column in zip(program.variables, table.T, strict=True)
    }
    with blaming(path):
        model = rows.model(labels, order < len(starts))
    return replace(model, _valuations=Valuations(variables, formulas, known))

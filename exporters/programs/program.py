"""A program with its names resolved and its types checked: variables, commands, labels and initial states."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from lark import Token

from abstraction.imdp.valuations import Constants
from abstraction.runtime.arrays import Floats, Ints
from abstraction.runtime.progress import warn
from exporters.programs.machine_jit import LARGEST, SMALLEST, Undefined
from exporters.programs.terms import (
    Declared,
    Fault,
    Lookup,
    Node,
    OpenConstant,
    Scope,
    Term,
    as_kind,
    constant,
    fixed,
    line_of,
    of_kind,
    parse,
    term_of,
    typed,
)


@dataclass(frozen=True, kw_only=True)
class Variable:
    name: str
    kind: type
    low: int
    high: int
    start: int


class Branch(NamedTuple):
    """A branch of a command: its least and greatest probability, and the new value for some positions of a state."""

    lower: Term
    upper: Term
    assignments: Sequence[tuple[int, Term]]


@dataclass(frozen=True, kw_only=True)
class Command:
    """A guarded command. `needs` is a position and the value that its guard asks there, to spare trying the guard."""

    line: int
    module: str
    action: str
    guard: Term
    needs: tuple[int, int] | None
    branches: Sequence[Branch]


class Condition(NamedTuple):
    line: int
    term: Term


class _RewardItem(NamedTuple):
    """A line of a reward. Its `action` is None if it is for states, and "" for commands without an action."""

    line: int
    action: str | None
    guard: Term
    value: Term


class RewardBlock:
    """A reward structure. One that cannot be evaluated costs only the properties that ask for it."""

    def __init__(self, name: str, nodes: Sequence[Node], lookup: Lookup) -> None:
        self.name, self.is_known = name, True
        self._by_action: dict[str | None, list[_RewardItem]] = {}
        for node in nodes:
            marked, guard, value = node.children
            action = None if marked is None else str(marked.children[0] or "")
            try:
                item = _RewardItem(line_of(guard), action, typed(guard, bool, lookup), typed(value, float, lookup))
            except OpenConstant as fault:
                self._give_up(fault.line, str(fault))
                continue
            self._by_action.setdefault(action, []).append(item)

    @property
    def actions(self) -> list[str]:
        return [action for action in self._by_action if action is not None]

    def _give_up(self, line: int, problem: str) -> None:
        if self.is_known:
            warn(f"The reward {self.name!r} cannot be used: in line {line}, {problem}")
        self.is_known = False

    def __call__(self, table: Ints, states: Ints, action: str | None = None) -> Floats:
        """The reward in some rows of a table of states, or that of an action there."""
        totals = np.zeros(len(states))
        for item in self._by_action.get(action, ()):
            try:
                holds = item.guard.at(table, states)
                with np.errstate(all="ignore"):
                    totals[holds] += item.value.at(table, states[holds])
            except Undefined as error:
                self._give_up(item.line, f"{error}.")
        return totals


@dataclass(frozen=True, kw_only=True)
class Program:
    """A checked program. `initial` has the conjuncts of `init ... endinit`, or is None if each variable has a start."""

    is_chain: bool
    has_intervals: bool
    scope: Scope
    variables: Sequence[Variable]
    commands: Sequence[Command]
    labels: Mapping[str, Condition]
    rewards: Sequence[RewardBlock]
    initial: Sequence[Condition] | None


def shown(variables: Sequence[Variable], state: Ints) -> str:
    pairs = zip(variables, state, strict=False)
    return f"({', '.join(f'{variable.name}={str(variable.kind(value)).lower()}' for variable, value in pairs)})"


def _conjuncts(node: Node) -> Iterator[Node]:
    if isinstance(node, Token) or node.data != "conjunction":
        yield node
    else:
        for part in node.children:
            yield from _conjuncts(part)


def _variable(name: str, declared: Declared, lookup: Lookup, has_initial: bool) -> Variable:
    node, kind = declared.node, declared.kind
    _, sort, first = node.children
    if isinstance(sort, Token):
        low, high, start = (False, True, False) if kind is bool else (SMALLEST, LARGEST, 0)
    else:
        low, high = (constant(end, int, lookup) for end in sort.children)
        start = low
    if has_initial and (first is not None or sort == "int"):
        raise Fault(node, f"beside init ... endinit, {name} needs a range and can have no init of its own.")
    start = start if first is None else constant(first, kind, lookup)
    if not low <= start <= high:
        raise Fault(node, f"{name} starts at {start}, which is not in its range [{low}..{high}].")
    return Variable(name=name, kind=kind, low=low, high=high, start=start)


class _ModuleReader:
    def __init__(self, scope: Scope, name: str) -> None:
        self.scope, self.name, self.module = scope, name, scope.modules[name]
        self.lookup = scope.lookup_in(self.module.renaming)
        self.has_intervals = False

    def _assignment(self, node: Node, action: str) -> tuple[int, Term]:
        if isinstance(node, Token):
            written, number = node[1:-1].split("'")
            term = fixed(int(number.lstrip(" =")))
        else:
            written, term = node.children[0][:-1], term_of(node.children[1], self.lookup)
        name = self.module.renamed(written)
        declared = self.scope.variables.get(name)
        if declared is None or declared.module not in (None, self.name):
            raise Fault(node, f"{name} is not a variable of the module {self.name}, nor a global one.")
        if declared.module is None and action:
            raise Fault(node, f"a command with an action cannot change the global variable {name}.")
        return declared.position, as_kind(term, declared.kind, node)

    def _probability(self, node: Node) -> list[Term]:
        if isinstance(node, Token) and node.type == "PLAIN_INTERVAL":
            self.has_intervals = True
            return [fixed(float(end)) for end in node[1:-1].split(",")]
        if not isinstance(node, Token) and node.data == "interval":
            self.has_intervals = True
            return [typed(end, float, self.lookup) for end in node.children]
        return 2 * [typed(node, float, self.lookup)]

    def _branch(self, node: Node, action: str) -> Branch:
        lower, upper = self._probability(node.children[0]) if node.data == "branch" else 2 * [fixed(1.0)]
        parts = node.children[-1].children
        if parts == ["false"]:
            raise Fault(node, "an update is true, or assignments such as (x'=1).")
        assignments = [] if parts == ["true"] else [self._assignment(part, action) for part in parts]
        if len(dict(assignments)) < len(assignments):
            raise Fault(node, "an update gives one variable two values.")
        return Branch(lower, upper, assignments)

    def _needs(self, guard: Node) -> tuple[int, int] | None:
        for part in of_kind(list(_conjuncts(guard)), "binary"):
            name, relation, value = part.children
            is_plain = isinstance(value, Token) and value.isdecimal() and float(value) <= LARGEST
            if relation == "=" and isinstance(name, Token) and is_plain:
                declared = self.scope.variables.get(self.module.renamed(name))
                if declared is not None:
                    return declared.position, int(value)
        return None

    def command(self, node: Node) -> Command:
        written, guard, *branches = node.children
        action = self.module.renamed(written) if written else ""
        return Command(
            line=line_of(node),
            module=self.name,
            action=action,
            guard=typed(guard, bool, self.lookup),
            branches=[self._branch(branch, action) for branch in branches],
            needs=self._needs(guard),
        )


def _labels(declarations: Sequence[Node], lookup: Lookup) -> dict[str, Condition]:
    labels: dict[str, Condition] = {}
    for quoted, definition in (node.children for node in of_kind(declarations, "label")):
        if quoted[1:-1] in (*labels, "init", "deadlock"):
            raise Fault(quoted, f"there is a label {quoted} already.")
        labels[quoted[1:-1]] = Condition(line_of(quoted), typed(definition, bool, lookup))
    return labels


def _reward_blocks(declarations: Sequence[Node], lookup: Lookup) -> list[RewardBlock]:
    blocks: list[RewardBlock] = []
    for position, (quoted, *items) in enumerate((node.children for node in of_kind(declarations, "rewards")), 1):
        if quoted and quoted[1:-1] in [block.name for block in blocks]:
            raise Fault(quoted, f"there is a reward {quoted} already.")
        blocks.append(RewardBlock(quoted[1:-1] if quoted else str(position), items, lookup))
    return blocks


def program_of(text: str, constants: Constants) -> Program:
    declarations = parse(text)
    types, starts = [node for node in declarations if isinstance(node, Token)], of_kind(declarations, "initial")
    for repeated, what in ((types[1:], "model type"), (starts[1:], "init ... endinit")):
        if repeated:
            raise Fault(repeated[0], f"this is a second {what}.")
    scope = Scope(declarations, constants)
    if not scope.modules or not scope.variables:
        raise Fault(1, "a program needs a module and a variable.")
    readers = {name: _ModuleReader(scope, name) for name in scope.modules}
    variables = [
        _variable(name, declared, readers[declared.module].lookup if declared.module else scope.lookup, bool(starts))
        for name, declared in scope.variables.items()
    ]
    commands = [reader.command(node) for reader in readers.values() for node in of_kind(reader.module.parts, "command")]
    initial = [
        Condition(line_of(part), typed(part, bool, scope.lookup))
        for node in starts
        for part in _conjuncts(node.children[0])
    ]
    return Program(
        is_chain=any(word in ("dtmc", "probabilistic") for word in types),
        has_intervals=any(reader.has_intervals for reader in readers.values()),
        scope=scope,
        variables=variables,
        commands=commands,
        labels=_labels(declarations, scope.lookup),
        rewards=_reward_blocks(declarations, scope.lookup),
        initial=initial or None,
    )

"""Deterministic automata in the Hanoi Omega-Automata format (HOA), and their runs where atoms have three values.

A set of valuations of the atoms is a whole number, whose bit v stands for the valuation in which atom j is bit j of v.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache, partial, reduce
from operator import and_, or_
from pathlib import Path

import numpy as np
from lark import Lark, UnexpectedInput

from abstraction.imdp.automaton import Automaton
from abstraction.runtime.arrays import Mask
from abstraction.runtime.errors import InputError, clipped
from abstraction.runtime.files import PathLike, read_text
from abstraction.runtime.limits import MAX_EXPRESSION_CHARACTERS, require_at_most, require_memory
from checkers.logic.formula import Junction, Label, LtlPath, Not, State, Temporal
from checkers.logic.grammar import Node, Text, unquoted
from checkers.logic.ltl import Letter, letters_in, too_large
from checkers.logic.parity import Marked, Marks, parity_automaton

_GRAMMAR = r"""
start: "HOA:" WORD header "--BODY--" state* "--END--"
header: (alias | acceptance | first | item)*
alias: "Alias:" ALIAS label
acceptance: "Acceptance:" INT condition
first: "Start:" states
item: KEY (INT | STRING | WORD)*
state: "State:" ["[" label "]"] INT [STRING] [marks] edge*
edge: ["[" label "]"] states [marks]
states: INT ("&" INT)*
marks: "{" INT* "}"
?label: literals ("|" literals)* -> any
?literals: literal ("&" literal)* -> all
?literal: INT -> atom | ALIAS -> aliased | "t" -> all | "f" -> any | "!" literal -> negate | "(" label ")"
?condition: sets ("|" sets)* -> any
?sets: set ("&" set)* -> all
?set: (INF | FIN) "(" [NOT] INT ")" -> recurs | "t" -> all | "f" -> any | "(" condition ")"
INF: "Inf"
FIN: "Fin"
NOT: "!"
KEY: /[A-Za-z_][\w-]*:/
WORD: /[A-Za-z_][\w.-]*+(?!:)/
ALIAS: /@[\w-]+/
STRING: /"(\\.|[^"\\])*"/
INT: /[0-9]{1,9}(?![0-9])/
%ignore /\s+/
"""
_MOST_ATOMS, _MOST_KINDS = 16, 4096
_STUCK = "stuck"  # The mark of a run that finds no edge.
_DETERMINISE = "It must be deterministic, as Spot's autfilt --deterministic --parity makes it."


@dataclass(frozen=True)
class HoaPath(LtlPath):
    """The automaton with that `text` accepts. The `formula` only lists what its atoms stand for, in their order."""

    formula: Temporal
    text: str


@cache
def _parser() -> Lark:
    return Lark(_GRAMMAR, parser="lalr", propagate_positions=True)


def _where(atom: int, atoms: int) -> int:
    """The valuations in which an atom holds."""
    return int(("1" * 2**atom + "0" * 2**atom) * 2 ** (atoms - atom - 1), 2)


@dataclass(frozen=True, eq=False)
class Hoa:
    """For each state, `edges` has the valuations that lead to each marked next state. `text` is on one line."""

    atoms: list[str]
    start: int
    edges: dict[int, dict[Marked, int]]
    condition: State
    text: str

    def _after(self, state: int, valuations: int) -> Marked:
        edges = self.edges.get(state, {})
        return next((edge for edge in edges if edges[edge] & valuations), (None, Marks([_STUCK])))

    def automaton(self, sure: Mask, possible: Mask, is_lost: Mask, generous: bool) -> Automaton:
        """The automaton that accepts a run if this one does however its open atoms fall, or if `generous` for some way.

        `sure` and `possible` have a row for each atom, and a column for each state. Anything may follow a lost state.
        """
        letters, numbers = letters_in(np.vstack([sure, possible, is_lost]))
        return _on_sets(self, letters, generous).on_states(numbers)

    def on_valuations(self, letters: Sequence[Letter]) -> tuple[Automaton, list[list[int]]]:
        """The automaton over kinds of valuation that no edge tells apart, and the kinds that each letter allows."""
        count = len(self.atoms)
        holds, every = [_where(atom, count) for atom in range(count)], 2**2**count - 1
        allowed = [
            reduce(
                and_, (one if own[at] else ~one for at, one in enumerate(holds) if own[at] == own[count + at]), every
            )
            for own in letters
        ]
        kinds = [reduce(or_, allowed)]
        for guard in dict.fromkeys(guard for edges in self.edges.values() for guard in edges.values()):
            kinds = [part for kind in kinds for part in (kind & guard, kind & ~guard) if part]
            if len(kinds) > _MOST_KINDS:
                raise too_large()
        automaton = parity_automaton(self.start, self._after, kinds, self.condition)
        return automaton, [[at for at, kind in enumerate(kinds) if kind & own] for own in allowed]


@lru_cache(32)
def _on_sets(hoa: Hoa, letters: tuple[Letter, ...], generous: bool) -> Automaton:
    """It follows all states that a run may be in, and takes their worst priority, or if `generous` their best.

    Acceptance is monotone in each step's priority, in the order ... 3, 1, 0, 2 ..., so that errs on the safe side.
    Runs may show a good priority at different steps, so each state also has its `top` since the last breakpoint.
    """
    exact, kinds = hoa.on_valuations(letters)
    priorities = exact.priorities.tolist()
    pick = partial(max if generous else min, key=lambda one: -one if one % 2 else one)
    decisive, neutral = (exact.live, exact.live + 1) if generous else (exact.live + 1, exact.live)

    def step(states: tuple[tuple[int, int], ...], letter: int) -> Marked:
        tops: dict[int, int] = {}
        for state, top in states:
            for following in set(exact.table[state, kinds[letter]].tolist()) - {neutral}:
                own = max(top, priorities[following])
                tops[following] = pick(own, tops.get(following, own))
        if not tops or decisive in tops or letters[letter][-1]:
            sink = decisive if tops else neutral
            tops = {sink: priorities[sink]}
        top = pick(tops.values())
        all_agree = top % 2 == generous
        waits = not all_agree and top < max(tops.values())
        priority = top if all_agree else pick(priorities[state] for state in tops)
        return tuple((state, own if waits else 0) for state, own in sorted(tops.items())), Marks([str(priority)])

    condition = Junction(False, ())
    for priority in sorted(set(priorities)):
        recurs = Label(str(priority))
        condition = Junction(bool(priority % 2), (Not(recurs) if priority % 2 else recurs, condition))
    return parity_automaton(((0, 0),), step, range(len(letters)), condition)


class _Reader(Text):
    def __init__(self, text: str, source: str) -> None:
        super().__init__(text, source)
        self.atoms: list[str] = []
        self.aliases: dict[str, int] = {}
        self.sets, self.states = 0, 10**9
        self.complements: set[str] = set()

    def _without_comments(self) -> str:
        """The text with spaces in their place. They nest, which a lexer cannot follow."""
        plain, depth, at, start = list(self.text), 0, 0, 0
        within, outside = re.compile(r"/\*|\*/"), re.compile(r'/\*|"(?:\\.|[^"\\])*"')
        while found := (within if depth else outside).search(self.text, at):
            start, at = start if depth else found.start(), found.end()
            depth += {"/*": 1, "*/": -1}.get(found[0], 0)
            if found[0] == "*/" and not depth:
                plain[start:at] = " " * (at - start)
        if depth:
            raise self.error_at(start, "this comment is not closed.")
        return "".join(plain)

    def _number(self, token: Node, count: int, what: str) -> int:
        if int(token) >= count:
            raise self.error(token, f"there is no {what} {token}. The header gives {count}, and they count from 0.")
        return int(token)

    def _state(self, node: Node) -> int:
        if len(node.children) > 1:
            raise self.error(node, f"the automaton is alternating. {_DETERMINISE}")
        return self._number(node.children[0], self.states, "state")

    def _valuations(self, node: Node) -> int:
        every = 2**2 ** len(self.atoms) - 1
        if node.data == "atom":
            return _where(self._number(node.children[0], len(self.atoms), "atom"), len(self.atoms))
        if node.data == "aliased":
            if (name := node.children[0]) not in self.aliases:
                raise self.error(name, f"no alias {clipped(str(name))} has been defined.")
            return self.aliases[name]
        parts = map(self._valuations, node.children)
        if node.data == "negate":
            return int(every ^ next(parts))
        return int(reduce(and_, parts, every) if node.data == "all" else reduce(or_, parts, 0))

    def _condition(self, node: Node) -> State:
        if node.data != "recurs":
            return Junction(node.data == "all", tuple(map(self._condition, node.children)))
        kind, complement, number = node.children
        mark = str(self._number(number, self.sets, "acceptance set"))
        self.complements |= {mark} if complement else set()
        recurs = Label(f"!{mark}" if complement else mark)
        return recurs if kind == "Inf" else Not(recurs)

    def _marks(self, *nodes: Node) -> Marks:
        own = {str(self._number(one, self.sets, "acceptance set")) for node in nodes if node for one in node.children}
        return Marks(own | {f"!{mark}" for mark in self.complements - own})

    def _header(self, header: Node) -> tuple[int, State]:
        """The start and the condition."""
        for item in header.find_data("item"):
            key, *values = item.children
            types = [value.type for value in values]
            if key == "States:" and types == ["INT"]:
                self.states = int(values[0])
            elif key == "AP:" and types == ["INT", *["STRING"] * len(types[1:])] and int(values[0]) == len(types) - 1:
                self.atoms = list(map(unquoted, values[1:]))
                if len(self.atoms) > _MOST_ATOMS:
                    raise self.unsupported(item, f"an automaton may have at most {_MOST_ATOMS} atoms.")
            elif not key[0].islower():  # By the format, only those in lower case may be passed over.
                forms = 'States: 3, Start: 0, AP: 2 "a" "b", Alias: @both 0&1 and Acceptance: 1 Inf(0)'
                raise self.error(item, f"this is none of the headers such as {forms}.")
        for name, label in (one.children for one in header.children if one.data == "alias"):
            self.aliases[name] = self._valuations(label)
        firsts, conditions = ([*header.find_data(name)] for name in ("first", "acceptance"))
        if len(firsts) > 1:
            raise self.error(firsts[1], f"the automaton has several initial states. {_DETERMINISE}")
        if not firsts or len(conditions) != 1:
            raise self.error_at(0, "the header needs one Start: and one Acceptance:.")
        self.sets = int(conditions[0].children[0])
        return self._state(firsts[0].children[0]), self._condition(conditions[0].children[1])

    def _edges(self, state: Node, on_entering: Mapping[int, Node] | None) -> dict[Marked, int]:
        """If only states have marks, an edge takes those `on_entering` its target, which saves splitting states."""
        shared, _, _, on_leaving, *edges = state.children
        labelled = sum(edge.children[0] is not None for edge in edges)
        if labelled not in (0, 0 if shared else len(edges)):
            raise self.error(state, "a label must stand on the state, or on each of its edges, or on none of them.")
        if not (shared or labelled or len(edges) in (0, 2 ** len(self.atoms))):
            raise self.error(state, f"with no labels, a state needs {2 ** len(self.atoms)} edges: one for each letter.")
        guards: dict[Marked, int] = {}
        taken = 0
        for number, edge in enumerate(edges):
            label, target = edge.children[0] or shared, self._state(edge.children[1])
            marks = self._marks(edge.children[2], on_leaving if on_entering is None else on_entering.get(target))
            guard, key = self._valuations(label) if label else 1 << number, (target, marks)
            if guard & taken & ~guards.get(key, 0):
                raise self.error(edge, f"an earlier edge of this state takes the same letter. {_DETERMINISE}")
            guards[key], taken = guards.get(key, 0) | guard, taken | guard
        return guards

    def read(self) -> Hoa:
        plain = self._without_comments()
        try:
            version, header, *states = _parser().parse(plain).children
        except UnexpectedInput as error:
            if getattr(getattr(error, "token", None), "type", "") == "$END":
                raise self.error_at(len(plain.rstrip()), "the automaton ends before its --END--.") from None
            problem = "this is not one automaton in HOA: HOA: v1, headers, --BODY--, states with their edges, --END--."
            raise self.error_at(error.pos_in_stream or 0, problem) from None
        return self._whole(version, header, states, " ".join(map(str.strip, plain.strip().split("\n"))))

    def _whole(self, version: Node, header: Node, states: list[Node], text: str) -> Hoa:
        if version.partition(".")[0] != "v1":
            raise self.error(version, "only version v1 of HOA is supported.")
        start, condition = self._header(header)
        numbered: dict[int, Node] = {}
        for state in states:
            if numbered.setdefault(self._number(state.children[1], self.states, "state"), state) is not state:
                raise self.error(state, "this state has been listed before.")
        steps = [edge for state in states for edge in state.children[4:]]
        require_memory(len(steps) << len(self.atoms) >> 3, f"Reading {self.source}")
        by_state = {number: state.children[3] for number, state in numbered.items()}
        on_entering = None if any(edge.children[2] for edge in steps) else by_state
        edges = {number: self._edges(state, on_entering) for number, state in numbered.items()}
        return Hoa(self.atoms, start, edges, Junction(True, (condition, Not(Label(_STUCK)))), text)


@lru_cache(32)
def read_hoa(text: str, source: str = "The automaton") -> Hoa:
    require_at_most(len(text), MAX_EXPRESSION_CHARACTERS, f"{source}: the number of characters in the automaton")
    try:
        return _Reader(text, source).read()
    except RecursionError:
        raise InputError(f"{source}: its labels or its acceptance are nested too deeply.") from None


def hoa_in(file: PathLike) -> Hoa:
    return read_hoa(read_text(Path(file)), str(file))

"""Properties in PRISM's syntax, singly or as a properties file."""

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise

from abstraction.expressions.network import Network
from abstraction.expressions.tree import Expression, Value, is_condition, parts_of, text_of
from abstraction.imdp.model import DEADLOCK
from abstraction.imdp.valuations import Constants, Valuations
from abstraction.runtime.errors import InputError, Unsupported
from abstraction.runtime.limits import MAX_EXPRESSION_CHARACTERS, require_at_most
from checkers.logic.arithmetic import Arithmetic
from checkers.logic.formula import Label, Property, walk
from checkers.logic.grammar import BadSyntax, Node, unquoted
from checkers.logic.hoa import Hoa, hoa_in
from checkers.logic.meaning import Reader

Names = Mapping[str, float | Expression | Network]
"""What names stand for in an expression: constants, definitions and networks."""


@dataclass(frozen=True)
class Left:
    """A property of a file that is not answered, and why."""

    place: str
    name: str | None
    text: str
    reason: str


@dataclass
class ModelContext:
    """What properties on a model may use. It gathers the `given` names that are `used`, and the lines `left`."""

    valuations: Valuations
    given: Constants
    used: set[str] = field(default_factory=set)
    left: list[Left] = field(default_factory=list)
    # Where each property of a file stands, by its identity, should it have to be left later.
    places: dict[int, str] = field(default_factory=dict)


def _value(plain: bool | float) -> Value:
    return Value(plain if isinstance(plain, bool) else float(plain))


class _Statements:
    def __init__(self, reader: Reader, context: ModelContext, may_leave: bool) -> None:
        self.reader, self.context, self.may_leave = reader, context, may_leave
        self.left: list[tuple[int, Left]] = []
        reader.constants |= {name: _value(value) for name, value in context.valuations.constants.items()}
        reader.later |= {name: partial(self._given, name) for name in context.given}
        self.statements = self._parsed()
        self.preamble = ""
        self._unfinished: set[str] = set()
        for before, after in pairwise(self.statements):
            if not re.search(r"[;\n]", reader.text[before.meta.end_pos : after.meta.start_pos]):
                raise reader.error(after, "expected an operator here, or ';' or a new line before another property.")
        for statement in reversed(self.statements):
            if statement.data == "constant":
                reader.later[str(statement.children[-2])] = partial(self._constant, statement)

    def _leave(self, line: int, name: str | None, text: str, reason: str) -> None:
        self.left.append((line, Left(f"{self.reader.source}:{line}", name, text, reason)))

    def _parsed(self) -> list[Node]:
        """A statement that does not parse is blanked out, so that it costs no other."""
        reader, first = self.reader, None
        while True:
            try:
                return list(reader.parse().children)
            except BadSyntax as error:
                first, text = first or error, reader.text[error.start : error.stop]
                blanked = reader.text[: error.start] + re.sub(r"[^\n]", " ", text) + reader.text[error.stop :]
                if not (self.may_leave and text and re.sub(r"//.*|[\s;]", "", blanked)):
                    raise first from None
                named = re.match(r'("(?:\\.|[^"\\\n])*")\s*:\s*', text)
                name, text = (unquoted(named[1]), text[named.end() :]) if named else (None, text)
                self._leave(reader.text.count("\n", 0, error.start) + 1, name, text.rstrip("; "), error.reason)
                reader.text = re.sub(r"^((?:\s|//.*)*+);", r"\1 ", blanked)

    def written(self, node: Node) -> str:
        return self.reader.text[node.meta.start_pos : node.meta.end_pos]

    def _for_a_model(self, node: Node) -> str:
        """The node's text, with a label for each condition that uses a study's definitions, and automata written in."""
        text, offset = self.written(node), node.meta.start_pos
        for (start, stop), stand_in in sorted(self.reader.stand_ins.items(), reverse=True):
            if offset <= start < node.meta.end_pos:
                text = text[: start - offset] + stand_in + text[stop - offset :]
        return text

    def _given(self, name: str) -> Value:
        if not self.reader.for_model and name not in self.context.used:  # The model will not know the study's.
            self.preamble += f"const double {name} = {self.context.given[name]!r};\n"
        self.context.used.add(name)
        return _value(self.context.given[name])

    def _constant(self, statement: Node) -> Value:
        """A constant is worked out where it stands, or earlier if it is needed earlier."""
        reader, (name, body) = self.reader, statement.children[-2:]
        if body is None:
            if name not in self.context.given:
                advice = (
                    f"Set it with --const {name}=VALUE."
                    if reader.for_model
                    else "Give it one, here or under [constants]."
                )
                raise reader.error(name, f"the constant {name} has no value. {advice}")
            return self._given(str(name))
        if name in self._unfinished:
            raise reader.error(name, f"{name} is defined by way of itself.")
        self._unfinished.add(name)
        reader.constants[str(name)] = reader.constant(body)
        self._unfinished.remove(name)
        self.preamble += self.written(statement) + ";\n"
        return reader.constants[name]

    def declare(self, statement: Node) -> None:
        reader, (name, body) = self.reader, statement.children[-2:]
        if statement.data == "definition":
            part = reader.read(body)
            reader.state(body, part)
            if reader.labels is not None and unquoted(name) in set(reader.labels) - {DEADLOCK}:
                raise reader.error(name, f"the model has a label {name} already.")
            reader.definitions[unquoted(name)] = part
            self.preamble += self._for_a_model(statement) + ";\n"
        elif name in self.context.valuations.constants or name in self.context.valuations.names:
            raise reader.error(name, f"the model has the name {name} already.")
        elif body is not None and name in self.context.given:
            raise reader.error(name, f"the constant {name} has a value here, so it cannot be set.")
        elif body is not None or name in self.context.given:
            self._constant(statement)

    def property_of(self, statement: Node) -> Property:
        reader, (name, body) = self.reader, statement.children
        formula, chosen = reader.filtered(body)
        parts = [*walk(formula), *(walk(chosen.states) if chosen else ())]
        used = dict.fromkeys(part.name for part in parts if isinstance(part, Label))
        # Each comparison has a label too where it is judged as a part of a whole.
        wholes = (reader.atoms[label] for label in used if label in reader.atoms)
        inner = (text_of(one) for whole in wholes for one in parts_of(whole) if is_condition(one))
        atoms = tuple((label, reader.atoms[label]) for label in dict.fromkeys(inner) if label in reader.atoms)
        text, source, name = self.written(body), self.preamble + self._for_a_model(body), name and unquoted(name)
        return Property(text, formula, name=name, source=source, atoms=atoms, filter=chosen)

    def properties(self) -> list[Property]:
        properties = []
        for statement in self.statements:
            if statement.data != "property":
                self.declare(statement)
                continue
            try:
                properties.append(self.property_of(statement))
            except Unsupported as error:
                if not self.may_leave:
                    raise
                name, body = statement.children
                self._leave(statement.meta.line, name and unquoted(name), self.written(body), error.reason)
                continue
            if self.may_leave:
                self.context.places[id(properties[-1])] = f"{self.reader.source}:{statement.meta.line}"
        if not properties and not self.left:
            raise InputError(f"{self.reader.source}: there is no property in it.")
        self.context.left += [left for _, left in sorted(self.left, key=lambda pair: pair[0])]
        return properties


def parse_properties(
    text: str,
    labels: Collection[str] | None = None,
    source: str = "The property",
    variables: Collection[str] = (),
    context: ModelContext | None = None,
    may_leave: bool = False,
    rewards: Sequence[str] = (),
    constants: Constants | None = None,
    names: Mapping[str, float] | None = None,
    defined: Mapping[str, Expression | Network] | None = None,
    read_automaton: Callable[[str], Hoa] = hoa_in,
) -> list[Property]:
    """The properties in a text. If `labels` is given, any other label is an error. Atoms may use the `variables`.

    Without a `context` they are a study's, which may have `constants`, and names that it has `defined`.
    `names` are the values of discrete axes. With `may_leave`, one that is not supported is noted there and passed over.
    `read_automaton` takes the name of a HOA file.
    """
    if not re.sub(r"//.*", "", text).strip():
        raise InputError(f"{source}: there is no property in it.")
    defined = defined or {}
    numbers = {name: one.value for name, one in defined.items() if isinstance(one, Value) and not is_condition(one)}
    known = context or ModelContext(Valuations(), {**(constants or {}), **numbers})
    every, flags = [*variables, *known.valuations.names], known.valuations.conditions
    reader = Reader(text, source, labels, every, flags, for_model=context is not None)
    reader.later |= {name: partial(Value, number) for name, number in (names or {}).items()}
    reader.defined = {name: one for name, one in defined.items() if name not in numbers}
    reader.by_state = reader.takes_first_reward = context is not None and not variables
    reader.rewards, reader.has_reward_order = rewards, known.valuations.has_reward_order
    reader.read_automaton = read_automaton
    try:
        return _Statements(reader, known, may_leave).properties()
    except RecursionError:
        raise InputError(f"{source}: its constants depend on later ones too deeply. Put them in order.") from None


def _parsed(text: str, variables: Collection[str], source: str, names: Names) -> tuple[Arithmetic, Node]:
    require_at_most(len(text), MAX_EXPRESSION_CHARACTERS, f"{source}: the number of characters in the expression")
    reader = Arithmetic(text, source, variables)
    reader.defined = {name: one for name, one in names.items() if isinstance(one, Expression | Network)}
    reader.fixed = {name: _value(one) for name, one in names.items() if isinstance(one, int | float)}
    reader.constants |= reader.fixed
    return reader, reader.parse("condition").children[0]


def parse_expression(text: str, variables: Collection[str], source: str, names: Names) -> Expression:
    """An expression whose value is a number."""
    return Arithmetic.numeric(*_parsed(text, variables, source, names))


def parse_condition(text: str, variables: Collection[str], source: str, names: Names | None = None) -> Expression:
    return Arithmetic.condition(*_parsed(text, variables, source, names or {}))


def parse_definition(text: str, variables: Collection[str], source: str, names: Names) -> Expression:
    """An expression that may be a number or a condition."""
    return Arithmetic.expression(*_parsed(text, variables, source, names))

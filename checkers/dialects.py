"""Properties as PRISM and Storm take them, over the labels of an exported model.

Each property becomes one formula for its lower end and one for its upper, so that cut cells and unknown states
count as they do here.
"""

import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from abstraction.facts import Guarantee, in_words
from abstraction.imdp.model import DEADLOCK, IMDP, UNKNOWN, own_states, start_states, with_labels, with_start_states
from abstraction.runtime.errors import Unsupported
from checkers.lifting import NO_LONG_RUN, WHY_INFINITE, leaves_out_mass, why_no_general_ltl, why_they_fail
from checkers.logic.evaluate import ModelEvaluator
from checkers.logic.formula import (
    Constant,
    Junction,
    Label,
    LongRun,
    LtlPath,
    Not,
    PathFormula,
    Property,
    Query,
    Span,
    State,
    Threshold,
    nesting,
    queries_in,
    walk,
)
from checkers.logic.hoa import HoaPath
from checkers.logic.ltl import PrismText, as_ltl, path_of
from checkers.prism import cumulative_text
from checkers.problem import MAX, Problem, Until, earned_by_choice, next_text
from checkers.reductions import in_stages, product_of, with_own_rewards
from checkers.selection import guarantee_of_answer
from checkers.storm import resolution_mode
from checkers.table import CHECKERS
from exporters.formats.common import as_comment, one_line
from exporters.names import FileNames, safe_names
from exporters.storm import AtStart
from exporters.values import AGAIN

_MARK = "// Written by imdpbridge."
# Near round-off. Unbounded values in the same file then need more iterations than PRISM's 10,000.
EPSILON = "-epsilon 1e-14 -maxiters 100000"
_NO_LONG_SPANS = "on an interval model it takes C<=k only written out with X, for a few steps and no negative reward"


def _inexpressible(reason: str) -> Unsupported:
    return Unsupported.since(f"{reason}.")


class Translated(NamedTuple):
    """A property's `names` for its lower and its upper end, with their `guarantee`, or else why it is `left_out`."""

    names: tuple[str, ...] = ()
    guarantee: Guarantee | None = None
    left_out: str | None = None


@dataclass(frozen=True)
class Translation:
    """A properties file, the names in it with Storm's mode for each, and what became of each of the `properties`.

    The file ends with the `starts`. Each takes one of those names over the states of a start.
    Storm checks those that have one of the `products` on that, in place of the model.
    PRISM iterates a formula with several X as if it had no step bound, so that it `needs_epsilon` to get to the end.
    """

    text: str
    modes: dict[str, str]
    starts: dict[str, AtStart]
    properties: list[Translated]
    has_unbounded: bool
    needs_epsilon: bool
    products: dict[str, IMDP]


class _End(NamedTuple):
    formula: str
    mode: str  # Empty for a model with no intervals.
    over_states: str  # The filter that keeps it a bound on all of some states.
    product: IMDP | None = None


def _joined(every: bool, terms: list[str]) -> str:
    """Constants are folded away, because Storm takes an expression made of them for the name of a label."""
    neutral, decisive = ("true", "false") if every else ("false", "true")
    if decisive in terms:
        return decisive
    rest = [term for term in terms if term != neutral] or [neutral]
    return f"({(' & ' if every else ' | ').join(rest)})" if len(rest) > 1 else rest[0]


@dataclass(frozen=True)
class _Writer:
    model: IMDP
    names: FileNames
    storm: bool
    keeps_initial: bool
    evaluator: ModelEvaluator
    decided: Mapping[Threshold, str]

    def label(self, name: str, generous: bool) -> str:
        if name == DEADLOCK and name not in self.model.labels:
            return "false"
        if name == UNKNOWN and name not in self.model.labels:
            raise _inexpressible(f'it names "{UNKNOWN}", as only a property that was exported does')
        if name not in self.model.labels:
            if not self.keeps_initial and not self.model.initial.all():
                raise _inexpressible("every state is initial in this format")
            return '"init"'
        # In DRN a label that is on no state does not exist.
        sure = f'"{self.names.labels[name]}"' if self.model.labels[name].any() else "false"
        return _joined(False, [sure, f'"{self.names.cut[name]}"']) if generous and name in self.names.cut else sure

    def state(self, formula: State, generous: bool) -> str:
        match formula:
            case Constant(value):
                return str(value).lower()
            case Label(name):
                return self.label(name, generous)
            case Not(operand):
                text = self.state(operand, not generous)
                return {"true": "false", "false": "true"}.get(text, f"!{text}")
            case Junction(every, operands):
                return _joined(every, [self.state(part, generous) for part in operands])
            case Threshold() if formula in self.decided:
                return self.label(self.decided[formula], generous)
            case Threshold(query, strict, bound):
                if self.storm:
                    raise _inexpressible("Storm takes no nested P or R on an interval model")
                sees_lifting = (bound, strict) == (0, True) or (query.reward, bound, strict) == (None, 1, False)
                if sees_lifting and self.model._least_lower == 0:
                    raise _inexpressible("a threshold of 0 or 1 would see the lifted lower bounds")
                return f"(({self.query(query, generous)}){'>' if strict else '>='}{bound!r})"

    def operand(self, formula: State, generous: bool) -> str:
        text = self.state(formula, generous)
        if self.names.unknown is None:
            return text
        return _joined(not generous, [text, f'{"" if generous else "!"}"{self.names.unknown}"'])

    def until(self, path: PathFormula, generous: bool) -> str:
        goal, between = self.operand(path.goal, generous), self.names.between
        if path.stay is None:
            return next_text(goal, self.model.stages, self.storm)
        stay = self.operand(path.stay, generous)
        if between:
            stay, goal = _joined(False, [stay, f'"{between}"']), _joined(True, [goal, f'!"{between}"'])
        return f"{stay} U{'' if path.steps is None else f'<={path.steps * self.model.stages}'} {goal}"

    def ltl(self, path: LtlPath, generous: bool) -> str:
        if isinstance(path, HoaPath):
            raise _inexpressible("it takes no automaton in a property")
        between = f'"{self.names.between}"' if self.names.between else ""
        return PrismText(partial(self.operand, generous=generous), self.model.stages, between)(path.formula)

    def reward(self, query: Query, upper: bool) -> str:
        assert query.reward is not None
        (direction, adversary), path = query.directions(upper), query.path
        if isinstance(path, Span):
            if not CHECKERS["storm" if self.storm else "prism"].takes(self.model, self.evaluator.problem(query, upper)):
                raise _inexpressible("it takes no I=k on an interval model" if path.at_last_step else _NO_LONG_SPANS)
            steps = path.steps * self.model.stages
            text = f"C<={steps}" if self.storm else cumulative_text(steps)
        elif isinstance(path, LtlPath):
            text = self.ltl(path, not upper)
        else:
            assert isinstance(path, PathFormula)
            goal, between = self.operand(path.goal, not upper), self.names.between
            text = "F " + (_joined(True, [goal, f'!"{between}"']) if between else goal)
        name = self.names.rewards[query.reward][-1 if adversary is MAX else 0]
        return f'R{{"{name}"}}{direction.value}{"" if self.storm else adversary.value}=? [ {text} ]'

    def query(self, query: Query, upper: bool) -> str:
        if query.is_long_run:
            raise _inexpressible(NO_LONG_RUN)
        if query.reward is not None:
            return self.reward(query, upper)
        path, (direction, adversary) = _undelayed(query).path, query.directions(upper)
        assert not isinstance(path, Span | LongRun)
        generous = upper != path.negated
        text = self.ltl(path, generous) if isinstance(path, LtlPath) else self.until(path, generous)
        if self.storm:
            return f"P{(direction.opposite if path.negated else direction).value}=? [ {text} ]"
        return f"P{direction.value}{adversary.value}=? [ {f'!({text})' if path.negated else text} ]"

    def on_product(self, query: Query, upper: bool) -> tuple[str, IMDP]:
        if (problem := self.evaluator.problem(query, upper)).automaton is None or problem.is_parity:
            raise _inexpressible("on an interval model it takes no automaton or LTL that a finite run cannot decide")
        product = product_of(self.model, problem)
        model = replace(with_own_rewards(product.model, [problem]), labels={"accepts": product.problem.goal})
        starts = {name: product.entries[states] for name, states in start_states(self.model).items()}
        model = with_start_states(model, starts)
        operator = "P" if query.reward is None else 'R{"r0"}'
        bound = "" if _is_unbounded(query) else f"<={(query.path.steps or 0) * self.model.stages}"
        return f'{operator}{problem.direction.value}=? [ F{bound} "accepts" ]', model

    def on_ordinary_copy(self, query: Query, upper: bool) -> tuple[str, IMDP]:
        """Storm takes the long run of a model with no intervals, if the file has none either."""
        if self.model._round_off_width is None or self.model.stages > 1:
            raise _inexpressible(NO_LONG_RUN)
        problem = self.evaluator.problem(query, upper)
        if query.is_average and earned_by_choice(self.model, problem).min() < 0:
            raise _inexpressible("it may never finish an average of a reward that can be negative")
        model = replace(with_own_rewards(self.model, [problem]), initial=np.ones(self.model.states, bool))
        path = "LRA" if query.is_average else f"Cdiscount={problem.discount!r}"
        return f'R{{"r0"}}{problem.direction.value}=? [ {path} ]', model


def _undelayed(query: Query) -> Query:
    """Neither tool takes a lower step bound as we do, so it goes as LTL."""
    return (
        replace(query, path=path_of(as_ltl(query.path)))
        if isinstance(query.path, PathFormula) and query.path.delay
        else query
    )


def _is_unbounded(query: Query) -> bool:
    """A reward until a goal is so whatever its step bound, since the graph decides whether it is infinite."""
    return query.path.steps is None or query.is_until_goal


def _has_several_nexts(query: Query, stages: int) -> bool:
    path = _undelayed(query).path
    return not _is_unbounded(query) and (not isinstance(path, PathFormula) or (path.stay is None and stages > 1))


def _require_safe_lifting(evaluator: ModelEvaluator, formula: Property, for_prism: bool) -> bool:
    """Whether the property has an unbounded part. Raises Unsupported if the tool would get that wrong."""
    model, unbounded = evaluator.model, list(filter(_is_unbounded, queries_in(formula.formula)))
    for query in (_undelayed(query) for query in unbounded if not query.is_long_run):
        if for_prism and query.is_general_ltl:
            if reason := why_no_general_ltl(model):
                raise _inexpressible(reason)
            continue
        # An inner threshold is not known without solving, so there any state may be undecided.
        anywhere = Problem(Until.never(own_states(model)), MAX, MAX)
        is_open = nesting(query) > 1 and query.is_pctl
        for problem in [anywhere] if is_open else [evaluator.problem(query, upper) for upper in (False, True)]:
            if leaves_out_mass(model, problem):
                raise _inexpressible(WHY_INFINITE)
            product = problem.automaton and product_of(model, problem)
            solved = (product.model, product.problem) if product else (model, in_stages(model, problem))
            if reason := why_they_fail(*solved, for_prism):
                raise _inexpressible(reason)
    return bool(unbounded)


def _require_bounded_rewards(evaluator: ModelEvaluator, formula: Property) -> None:
    for query in queries_in(formula.formula):
        beyond = None if query.reward is None else evaluator.reward_beyond(query.reward)
        if beyond and any(
            evaluator.outside.unbounded(evaluator.problem(query, upper), beyond).any() for upper in (False, True)
        ):
            raise _inexpressible("its value has no bound, for what a run may earn beyond the domain. A file caps that")


def _ends(writer: _Writer, stated: Property) -> dict[str, _End]:
    if stated.filter:
        raise _inexpressible("a filter has no value by state. Export the property within it")
    query, ends = stated.query and _undelayed(stated.query), {}
    for upper, end in enumerate(("lower", "upper")):
        if query is None:
            assert not isinstance(stated.formula, Query)
            name, over_states = ("possibly", "exists") if upper else ("surely", "forall")
            ends[name] = _End(writer.operand(stated.formula, bool(upper)), "cooperative", over_states)
            continue
        mode = resolution_mode(*query.directions(bool(upper)))
        is_complement = writer.storm and query.path.negated
        name, over_states = f"one_minus_{end}" if is_complement else end, "max" if upper != is_complement else "min"
        if writer.storm and query.is_long_run:
            formula, copy = writer.on_ordinary_copy(query, bool(upper))
            ends[name] = _End(formula, "", over_states, copy)
        elif writer.storm and isinstance(query.path, LtlPath):
            formula, product = writer.on_product(query, bool(upper))
            ends[name] = _End(formula, mode, over_states, product)
        else:
            ends[name] = _End(writer.query(query, bool(upper)), mode, over_states)
    return ends


def _entry(name: str, end: _End, formula: str, for_storm: bool) -> list[str]:
    """The lines that give a name to a `formula` over that end."""
    return [
        *["// For its own .product.umb file, whose initial states are the model's own, in order."] * bool(end.product),
        *[f"// Needs --uncertainty-resolution {end.mode}"] * (for_storm and bool(end.mode)),
        f'"{name}": {formula};',
    ]


def _at_starts(writer: _Writer, ends: Mapping[str, _End], taken: Sequence[str]) -> tuple[list[str], dict[str, AtStart]]:
    """The lines that take each end over the states of each start, and their names."""
    lines: list[str] = []
    starts: dict[str, AtStart] = {}
    for start, label in writer.names.starts.items() if ends else ():
        lines.append(f"\n// From the start {one_line(start)}.")
        for name, end in ends.items():
            (own,) = safe_names([f"{name}_{label}"], [*taken, *ends, *starts]).values()
            starts[own] = AtStart(
                name, end.over_states, FileNames.of(end.product).starts[start] if end.product else label
            )
            lines += _entry(own, end, f'filter({end.over_states}, {end.formula}, "{starts[own].label}")', writer.storm)
    if starts and not writer.storm:
        name, end = [*ends.items()][-1]
        lines += [
            "\n// Once more, since -exportvector FILE keeps only the last vector.",
            f'"{name}{AGAIN}": {end.formula};',
        ]
    return lines, starts


def _nested_labels(model: IMDP, properties: Sequence[Property]) -> dict[Threshold, str]:
    """The label of each nested threshold, if the model has inner states. On a hat a tool would decide it wrongly."""
    queries = [query for one in properties for query in one.queries] if len(model._supports) else []
    nested = (part for query in queries for part in walk(query) if isinstance(part, Threshold))
    return {threshold: f"nested_{zlib.crc32(repr(threshold).encode()):08x}" for threshold in nested}


def with_nested_labels(evaluator: ModelEvaluator, properties: Sequence[Property]) -> IMDP:
    """The evaluator's model, with labels for the nested thresholds that the tools cannot decide on it."""
    model = evaluator.model
    labels, cut = dict(model.labels), dict(model.cut)
    for threshold, name in _nested_labels(model, properties).items():
        sure, possible = (np.pad(own, (0, model.states - len(own))) for own in evaluator.truth(threshold))
        labels[name] = sure
        cut |= {name: possible & ~sure} if (possible & ~sure).any() else {}
    return with_labels(model, labels, cut)


def translate(evaluator: ModelEvaluator, properties: Sequence[Property], tool: str, keeps_initial: bool) -> Translation:
    model, names = evaluator.model, FileNames.of(evaluator.model)
    writer = _Writer(model, names, tool == "storm", keeps_initial, evaluator, {})
    lines, written, translated, has_unbounded, needs_epsilon = [_MARK], {}, [], False, False
    taken = [*names.file_labels(model), *names.actions.values()]
    lines += as_comment(model, "//").splitlines()
    if names.between:
        lines.append(
            f'// A step of the system is {model.stages} of the model. Ignore the values in "{names.between}" states.'
        )
    for number, stated in enumerate(properties, 1):
        lines.append(f"\n// {one_line(stated.text)}")
        try:
            _require_bounded_rewards(evaluator, stated)
            ends = _ends(replace(writer, decided=_nested_labels(model, [stated])), stated)
            is_unbounded = _require_safe_lifting(evaluator, stated, not writer.storm)
        except Unsupported as refusal:
            lines.append(f"// Left out: {refusal.reason}")
            translated.append(Translated(left_out=refusal.reason))
            continue
        has_unbounded |= is_unbounded
        if not writer.storm and any(_has_several_nexts(query, model.stages) for query in stated.queries):
            lines.append(f"// Needs {EPSILON}, or PRISM may stop before the last step.")
            needs_epsilon = True
        if (kept := guarantee_of_answer(model._guarantee, stated, certified=not is_unbounded)) != model._guarantee:
            lines.append(f"// Guarantee of this property: {in_words(kept)}.")
        own = safe_names([end if len(properties) == 1 else f"{end}_{number}" for end in ends], taken).values()
        translated.append(Translated(tuple(own), kept))
        for name, end in zip(own, ends.values(), strict=True):
            written[name] = end
            lines += _entry(
                name, end, f"filter(values, {end.formula}, true)" if writer.storm else end.formula, writer.storm
            )
    # They come last, since users pick properties by number.
    at_starts, starts = _at_starts(writer, written, taken)
    return Translation(
        text="\n".join([*lines, *at_starts]) + "\n",
        modes={name: end.mode for name, end in written.items()},
        starts=starts,
        properties=translated,
        has_unbounded=has_unbounded,
        needs_epsilon=needs_epsilon,
        products={name: end.product for name, end in written.items() if end.product},
    )

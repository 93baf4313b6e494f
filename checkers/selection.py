"""Which checker answers a property, what keeps all from it, and what the answer keeps of the model's guarantee."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from abstraction.facts import Guarantee
from abstraction.imdp.model import IMDP, reward_of
from abstraction.imdp.rewards import STEPS
from abstraction.runtime.errors import InputError, Unsupported, suggest
from checkers.lifting import WHY_INFINITE, leaves_out_mass, why_no_general_ltl
from checkers.logic.evaluate import ModelEvaluator
from checkers.logic.formula import LtlPath, Property, Query, Span, nesting
from checkers.problem import GeneralLtl, Problem, Solution, earned_by_choice
from checkers.reductions import in_stages, on_own_states, product_of
from checkers.settings import Settings
from checkers.table import CHECKERS

_GENERAL = (
    "automata, and LTL that is neither co-safe nor safety, go to the bundled checker. "
    "PRISM takes such LTL too, but only in 'check'."
)


def require_available(name: str, settings: Settings) -> None:
    if name not in ("auto", *CHECKERS):
        raise InputError(f"No checker is called {name!r}. {suggest(name, ['auto', *CHECKERS])}")
    if not 1e-12 <= settings.precision < 1:
        raise InputError(f"The precision must be at least 1e-12 and below 1, and it is {settings.precision}.")
    if not 0 <= settings.timeout <= 1e6:
        raise InputError(f"The timeout must be from 0 to a million seconds, and it is {settings.timeout}.")
    if name != "auto" and (reason := CHECKERS[name].missing(settings)):
        raise InputError(reason)


def installed(settings: Settings) -> list[str]:
    return [name for name, tool in CHECKERS.items() if not tool.missing(settings)]


def choose(name: str, properties: Sequence[Property]) -> tuple[str, str]:
    """The checker and the reason for it."""
    if name == "auto":
        return "bundled", "it is the fastest, and certifies every result"
    queries = [query for formula in properties for query in formula.queries]
    helps = {
        "the strategy is": any(formula.query and formula.query.direction for formula in properties),
        "the steps before a lower bound are": any(query.path.delay for query in queries),
        "any reward over steps that it does not take is": any(isinstance(query.path, Span) for query in queries),
        "any average or discounted reward is": any(query.is_long_run for query in queries),
    }
    notes = [f"{part} the bundled solver's" for part, needed in helps.items() if needed and name != "bundled"]
    return name, "; ".join(["asked for by name", *notes])


def _left_to_prism(evaluator: ModelEvaluator, query: Query) -> list[GeneralLtl]:
    """Those of a query's two ends that have no automaton. Raises Unsupported if one must have it, and cannot."""
    paths = [evaluator.problem(query, upper).path for upper in (False, True) if isinstance(query.path, LtlPath)]
    return [path for path in paths if isinstance(path, GeneralLtl)]


def for_property(evaluator: ModelEvaluator, formula: Property, name: str, reason: str) -> tuple[str, str]:
    """The checker that answers one property, if that one was chosen for all."""
    if name == "prism" or not (formula.has_general_ltl and any(_left_to_prism(evaluator, q) for q in formula.queries)):
        return name, reason
    return "prism", "the bundled solver has no automaton for this LTL"


class NamedChecker:
    """One checker on one model. It solves no problem twice."""

    def __init__(self, name: str, model: IMDP, settings: Settings) -> None:
        self.name, self.model, self.settings = name, model, settings
        self._known: dict[object, Solution] = {}

    def _by(self, name: str, problems: Sequence[Problem]) -> list[Solution]:
        tool, model = CHECKERS[name], self.model
        if tool.knows_stages:
            return tool.solve(model, problems, self.settings)
        if any(leaves_out_mass(model, problem) for problem in problems):
            raise InputError(f"{name} cannot answer this: {WHY_INFINITE}. Use the bundled checker.")
        solved, plain = {}, [problem for problem in problems if problem.automaton is None]
        if plain:
            solutions = tool.solve(model, [in_stages(model, problem) for problem in plain], self.settings)
            solved = {problem: on_own_states(model, one) for problem, one in zip(plain, solutions, strict=True)}
        for problem in (problem for problem in problems if problem.automaton):
            product = product_of(model, problem)
            solved[problem] = product.back(*tool.solve(product.model, [product.problem], self.settings))
        return [solved[problem] for problem in problems]

    def _solved(self, problems: Sequence[Problem]) -> list[Solution]:
        """What it does not take goes to the one that does, as `choose` and `for_property` say."""
        tools = {
            problem: next(name for name in (self.name, "bundled", "prism") if CHECKERS[name].takes(self.model, problem))
            for problem in problems
        }
        solved: dict[Problem, Solution] = {}
        for name in dict.fromkeys(tools.values()):
            batch = [problem for problem in problems if tools[problem] == name]
            solved |= zip(batch, self._by(name, batch), strict=True)
        return [solved[problem] for problem in problems]

    def __call__(self, problems: Sequence[Problem]) -> list[Solution]:
        # A problem that wants a strategy comes last, and so stands for its twin that does not.
        ordered = sorted(problems, key=lambda problem: problem.wants_strategy)
        fresh = {problem.key: problem for problem in ordered if problem.key not in self._known}
        if fresh:
            self._known |= zip(fresh, self._solved(list(fresh.values())), strict=True)
        for problem in problems:
            known = self._known[problem.key]
            if problem.wants_strategy and known.choices is None and not isinstance(problem.path, GeneralLtl):
                (steered,) = CHECKERS["bundled"].solve(self.model, [problem], self.settings)
                self._known[problem.key] = replace(known, choices=steered.choices)
        return [self._known[problem.key] for problem in problems]


def guarantee_of_answer(guarantee: Guarantee | None, formula: Property, certified: bool) -> Guarantee | None:
    if guarantee is None:
        return None
    if any(query.adversary for query in formula.queries):
        return guarantee.lost(
            "with both directions named, a value is one end of the system's range, and does not enclose its "
            "probability. P, Pmax and Pmin give both ends"
        )
    if not certified:
        return guarantee.lost(
            "unbounded values from Storm or PRISM come with no proof. The bundled checker's keep the model's guarantee"
        )
    return guarantee


def _require_reward(evaluator: ModelEvaluator, query: Query) -> None:
    assert query.reward is not None
    model, name = evaluator.model, query.reward or STEPS
    if not (reward := reward_of(model, query.reward)).is_known:
        raise Unsupported.since(f"the reward {name!r} could not be read, as a warning said when the model was loaded.")
    for upper in (False, True) if (query.is_until_goal or query.is_total) and reward.may_be_negative else ():
        if (least := np.min(earned_by_choice(model, evaluator.problem(query, upper)))) < 0:
            raise Unsupported.since(f"the reward {name!r} may be as low as {least:.3g}. F and C take none below 0.")


def require_rewards(evaluator: ModelEvaluator, formula: Property) -> None:
    """Raise Unsupported if a reward is unreadable, or negative where it must not be."""
    for query in (query for query in sorted(formula.queries, key=nesting) if query.reward is not None):
        _require_reward(evaluator, query)


def require_answerable(evaluator: ModelEvaluator, formula: Property, checker: str, settings: Settings) -> None:
    """Raise Unsupported if no checker may answer the property. `checker` is as the user named it."""
    for query in sorted(formula.queries, key=nesting):
        if query.reward is not None:
            _require_reward(evaluator, query)
        left = _left_to_prism(evaluator, query)
        if query.is_general_ltl and not left and checker not in ("auto", "bundled"):
            raise Unsupported.since(f"{_GENERAL} The checker {checker!r} was asked for.")
        if left and (reason := why_no_general_ltl(evaluator.model) or CHECKERS["prism"].missing(settings)):
            raise Unsupported.since(f"{left[0].why} {reason.removesuffix('.')}.".lstrip())

"""Bounds from the interval MDP alone. Errors that its intervals lack widen every probability, nested ones too."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from abstraction.discretise.abstraction import Abstraction, Bootstrap, Errors
from abstraction.discretise.errors import misplaced
from abstraction.estimation.confidence import END_OF_LOG, LATEST_FACTOR, bootstrap_band
from abstraction.facts import NOT_APPLICABLE, Advice, Refusal, Remedy
from abstraction.imdp.model import IMDP, OUTSIDE, own_states
from abstraction.imdp.strategy import with_ties
from abstraction.runtime.arrays import Floats, widths
from abstraction.runtime.parallel import Workers
from abstraction.runtime.progress import warn
from checkers.logic.evaluate import Answer, Evaluator, ModelEvaluator
from checkers.logic.formula import PathFormula, Property
from checkers.problem import Checker, Problem, Solution, earned_by_choice, widened
from checkers.reductions import product_of
from checkers.selection import NamedChecker
from checkers.settings import Settings
from checkers.verifiers.verifier import (
    ROUGH_SETTINGS,
    Budget,
    CheckedModel,
    Outcome,
    shares_by_cell,
    warn_if_leaving_succeeds,
)

# A resample's value need only be far more precise than the band.
_REPLICATE_SETTINGS = Settings(precision=1e-4, timeout=30)


def _replicate_values(
    bootstrap: Bootstrap, problems: Sequence[Problem], number: int, guesses: Sequence[Floats], lacks_data: bool
) -> Floats:
    from checkers.bundled.solver import solve
    from checkers.bundled.unbounded.solve import value_near

    model, values = bootstrap.replicate(number), {}
    # Where every row is a single distribution, the adversary has no choice and both ends are one problem.
    shared = [
        replace(p, adversary=p.adversary if lacks_data or p.reward is not None else p.direction, wants_strategy=False)
        for p in problems
    ]
    for key, (problem, guess) in {p.key: (p, guess) for p, guess in zip(shared, guesses, strict=True)}.items():
        if problem.steps is None and problem.is_pctl:
            values[key] = value_near(model, problem, guess, _REPLICATE_SETTINGS)
        else:
            values[key] = solve(model, [problem], Settings(_REPLICATE_SETTINGS.precision, math.inf))[0].lower
    return np.array([values[problem.key] for problem in shared])


def _steps_that_count(problem: Problem) -> float | None:
    """The step bound, or the sum of a discount's weights. If there is neither, any error in a step can decide."""
    return 1 / (1 - problem.discount) if problem.discount < 1 else problem.steps


def _unseen_shift(estimate: IMDP, problem: Problem, values: Floats, unseen: Floats, outcome: int) -> Floats:
    """How far down, or for an `outcome` of 1 up, a value can move.

    `unseen` has two rows: each cell's share of a step that may go anywhere, and the probability that is misplaced.
    """
    from checkers.bundled.bellman import shift
    from checkers.bundled.solver import solve

    if problem.reward is not None:
        earned, steps = np.append(earned_by_choice(estimate, problem), 0), _steps_that_count(problem) or 0
        return np.full(
            len(values),
            min(steps * unseen.sum(axis=0).max(), 1) * np.ptp(earned) * (1 if problem.at_last_step else steps),
        )
    if problem.automaton is None:
        return shift(estimate, problem, values, unseen[0], unseen[1], outcome)
    product = product_of(estimate, problem)
    (solution,) = solve(product.model, [product.problem], _REPLICATE_SETTINGS)
    shares, moved = (
        np.pad(by_cell, (0, estimate.states - len(by_cell)), "edge")[product.origins] for by_cell in unseen
    )
    return shift(product.model, product.problem, solution.lower, shares, moved, outcome)[product.entries]


def _bootstrap_margins(
    abstraction: Abstraction, problems: Sequence[Problem], solutions: Sequence[Solution], workers: Workers
) -> list[tuple[Floats, Floats]]:
    """The margins below and above each problem's values."""
    bootstrap = abstraction.errors.bootstrap
    assert bootstrap is not None and abstraction.without_data is not None
    estimate, states = bootstrap.replicate(0), len(solutions[0].lower)
    problems = [problem.on_first(estimate.states) for problem in problems]
    job = partial(_replicate_values, bootstrap, problems, lacks_data=bool(abstraction.without_data.any()))
    central = job(0, [solution.lower[: estimate.states] for solution in solutions])
    bands = bootstrap_band(partial(job, guesses=list(central)), central, bootstrap.count, bootstrap.confidence, workers)
    unseen, margins = np.max([bootstrap.unseen, misplaced(abstraction.partition, bootstrap, estimate)], axis=2), []
    for problem, values, latest, band in zip(problems, central, job(END_OF_LOG, list(central)), bands, strict=True):
        below, above = (band + _unseen_shift(estimate, problem, values, unseen, outcome) for outcome in (0, 1))
        rise = LATEST_FACTOR * (latest - values)
        below, above = below + (-rise).clip(0), above + rise.clip(0)
        margins.append((np.pad(below, (0, states - len(below))), np.pad(above, (0, states - len(above)))))
    return margins


def _error(abstraction: Abstraction, model: IMDP, problem: Problem) -> float:
    """The error of all steps together."""
    if (steps := _steps_that_count(problem)) is None:
        return 1.0
    span = 1 if problem.reward is None else np.ptp(np.append(earned_by_choice(model, problem), 0)) * steps
    return float(steps * abstraction.errors.per_step * span)


def _with_margins(checker: Checker, abstraction: Abstraction, model: IMDP, workers: Workers) -> Checker | None:
    """A checker for the real system, or None if the model's own values are bounds on it."""
    if abstraction.errors.bootstrap is None and not abstraction.errors.per_step:
        return None
    is_cell = np.arange(own_states(model)) < abstraction.partition.grid.size

    def solve(problems: Sequence[Problem]) -> list[Solution]:
        solutions = dict(zip(problems, checker(problems), strict=True))
        # Any error in a step can make the reward until a goal infinite, and an average that of any one state.
        # It can also change what recurs for ever.
        bounded = [one for one in problems if one.reward is None or _steps_that_count(one) is not None]
        bounded = [one for one in bounded if not one.is_parity]
        margins = dict.fromkeys(problems, (np.zeros(len(is_cell)),) * 2)
        for problem in (problem for problem in problems if problem not in bounded):
            plain, is_open = solutions[problem], is_cell & problem.undecided
            ends = earned_by_choice(model, problem) if problem.is_long_run else problem.within
            least, most = np.min(ends), np.max(ends)
            lower, upper = np.where(is_open, least, plain.lower), np.where(is_open, most, plain.upper)
            solutions[problem] = replace(plain, lower=lower, upper=upper)
        if abstraction.errors.bootstrap and bounded:
            margins |= zip(
                bounded,
                _bootstrap_margins(abstraction, bounded, [solutions[one] for one in bounded], workers),
                strict=True,
            )
        elif not abstraction.errors.bootstrap:
            margins |= {one: (np.full(len(is_cell), _error(abstraction, model, one)),) * 2 for one in bounded}
        return [widened(one, solutions[one], *(np.where(is_cell, end, 0) for end in margins[one])) for one in problems]

    return solve


def _warn_if_leaving_is_infinite(formula: Property, evaluator: Evaluator) -> None:
    query, outside = formula.query, evaluator.outside
    if query is None or not query.is_until_goal:
        return
    upper = evaluator.bound(query, True)
    if not (np.isinf(upper[: outside.cells]).any() and np.isinf(upper[outside.exits]).any()):
        return
    head, body, tail = re.split(r"\[(.*)\]", formula.text, maxsplit=1, flags=re.DOTALL)
    if isinstance(query.path, PathFormula) and (goal := re.match(r"\s*F\b(.*)", body, re.DOTALL)):
        until_either = f'F ({goal[1].strip()}) | "{OUTSIDE}"'
    else:
        until_either = f'({body.strip()}) | (F "{OUTSIDE}")'
    verdict = "has no upper bound" if outside.goes_on else "is infinite"
    cause = "may never meet" if outside.goes_on else "never meets"
    warn(
        f"{formula.text} {verdict} wherever a run can leave the domain, since it then {cause} the goal. For the "
        f"reward until it does either, ask {head}[ {until_either} ]{tail}. If the system cannot leave, give "
        'its axes edge = "clip".'
    )


def _without_sampling_error(imdp: CheckedModel, formulas: Sequence[Property], workers: Workers) -> list[Answer]:
    if (build := imdp.abstraction.errors.without_sampling) is None:
        return imdp.evaluator.answers(formulas, False)
    model = build()
    checker = NamedChecker("bundled", model, ROUGH_SETTINGS)
    evaluator = ModelEvaluator(model, _with_margins(checker, imdp.abstraction, model, workers) or checker)
    return evaluator.answers(formulas, False)


class ImdpVerifier:
    """The last resort: it takes every formula, as long as there is a model."""

    def refusal(self, abstraction: Abstraction, formula: Property) -> Refusal | None:
        return None if abstraction.model else NOT_APPLICABLE

    def verify(self, abstraction: Abstraction, formulas: Sequence[Property], budget: Budget) -> list[Outcome]:
        plain, general = abstraction.errors.plain_model, [one for one in formulas if one.has_general_ltl]
        if plain is None or not general:
            return self._verify(abstraction, formulas, budget)
        # No margin on a value allows for a change of the graph, so these go by the intervals that hold the error.
        enclosed = replace(abstraction, errors=Errors(without_sampling=lambda: plain))
        outcomes = dict(zip(general, self._verify(enclosed, general, budget), strict=True))
        if rest := [one for one in formulas if one not in outcomes]:
            outcomes |= zip(rest, self._verify(abstraction, rest, budget), strict=True)
        return [outcomes[one] for one in formulas]

    def _verify(self, abstraction: Abstraction, formulas: Sequence[Property], budget: Budget) -> list[Outcome]:
        imdp, outcomes = budget.imdp, []
        assert imdp is not None
        if plain := abstraction.errors.plain_model:
            errors = replace(abstraction.errors, are_enclosed=False, plain_model=None)
            abstraction = replace(abstraction, model=plain, errors=errors)
            imdp = CheckedModel(abstraction, formulas, imdp.name, budget.settings)
        evaluator = imdp.evaluator
        if checker := _with_margins(imdp.checker, abstraction, imdp.model, budget.workers):
            evaluator = ModelEvaluator(imdp.model, checker, trust_graph=False)
        answers, ideals = evaluator.answers(formulas), _without_sampling_error(imdp, formulas, budget.workers)
        for formula, answer, ideal in zip(formulas, map(imdp.by_cell, answers), map(imdp.by_cell, ideals), strict=True):
            if answer.strategy and formula.query:
                answer = replace(answer, strategy=with_ties(answer.strategy, imdp.evaluator.ties(formula.query)))
            if (formula.has_general_ltl or any(one.is_average for one in formula.queries)) and imdp.always_leaves:
                warn(str(Advice(Remedy.EVERY_RUN_LEAVES, formula.text)))
            warn_if_leaving_succeeds(formula, evaluator)
            _warn_if_leaving_is_infinite(formula, evaluator)
            width = shares_by_cell(
                abstraction, formula, widths(answer.lower, answer.upper), widths(ideal.lower, ideal.upper)
            )
            outcomes.append(
                Outcome(
                    answer=answer,
                    guarantee=abstraction.guarantee,
                    width=width,
                    sharpening={},
                    thresholds=evaluator.thresholds,
                )
            )
        return outcomes

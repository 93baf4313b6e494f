"""Each problem of the long run as one in which the strategy maximises a value from 0 to 1."""

from dataclasses import replace

import numpy as np

from abstraction.imdp.model import IMDP, OUTSIDE, inner_states, own_states
from abstraction.runtime.arrays import Floats, Ints, Mask
from checkers.bundled.long_run.average import greatest_average
from checkers.bundled.long_run.discounted import greatest_discounted
from checkers.bundled.long_run.games import OUTWARD, complemented, model_of, rows_of, width_of
from checkers.bundled.long_run.parity import almost_sure, greatest_parity, winning_soon
from checkers.bundled.qualitative import Rows
from checkers.problem import MAX, MIN, Accepts, Accrual, Direction, Problem, Solution, earned_by_choice
from checkers.reductions import Outside, Product, on_own_states, product_of
from checkers.settings import Deadline

_ROUND_OFF = 16 * float(np.finfo(np.float64).eps)  # Of scaling the rewards and the values, as a part of the largest.
# Most values are at least this part of the range, which saves solving twice. More digits cost only a discount little.
_LIKELY_AVERAGE, _LIKELY_DISCOUNTED = 1 / 16, 1 / 256
_FINEST = 1e-13


def _as_maximum(model: IMDP, problem: Problem) -> tuple[bool, Direction]:
    """Whether the strategy maximises the complement, and what the adversary then does. One with no say goes along."""
    direction = problem.adversary if model.choices == model.states else problem.direction
    return direction is MIN, MAX if problem.adversary is direction or model._round_off_width is not None else MIN


def _with_returns(model: IMDP) -> tuple[IMDP, Ints]:
    """The model in which an abstraction's `unknown` leads on to any cell or open exit, and that state, if it does.

    Every run would come there in the end, by the mass that rows leave out. Only one that leaves the domain is lost.
    """
    outside, lost = Outside.of(model), np.empty(0, np.int64)
    if model.grid and OUTSIDE in model.labels and not (outside.goes_on and len(outside.exits)):
        lost = np.flatnonzero((model.unknown & ~model.labels[OUTSIDE])[: own_states(model)])
    if not len(lost):
        return model, lost
    # In a closed loop, the inner states include the cells under each later memory.
    is_lost, possible = np.isin(model._choice_states, lost), np.r_[: outside.cells, outside.exits, outside.inner]
    sources = model._choice_states[is_lost]
    targets, offsets = np.tile(possible, len(sources)), len(possible) * np.arange(len(sources) + 1)
    returns = Rows(sources=sources, offsets=offsets, targets=targets, lower=0.0 * targets, upper=np.ones(len(targets)))
    return replace(model, _transitions=model_of(rows_of(model, np.flatnonzero(~is_lost)), returns)._transitions), lost


def _product(model: IMDP, problem: Problem) -> tuple[Product, Ints]:
    """The product and its priorities. The automaton waits while a run returns from `unknown`."""
    (model, lost), memory = _with_returns(model), problem.automaton
    assert memory is not None
    if len(lost):
        letters = memory.letters.copy()
        letters[lost] = memory.table.shape[1]
        memory = replace(memory, table=np.column_stack([memory.table, np.arange(len(memory.table))]), letters=letters)
    product = product_of(model, problem.with_path(Accepts(memory)))
    assert product.priorities is not None
    return product, product.priorities


def solve_parity(model: IMDP, problem: Problem, precision: float, deadline: Deadline) -> Solution:
    product, priorities = _product(model, problem)
    is_complement, adversary = _as_maximum(product.model, problem)
    solution = greatest_parity(product.model, priorities + is_complement, adversary, precision, deadline)
    if problem.wants_strategy:
        solution = winning_soon(product.model, priorities + is_complement, adversary, solution, deadline)
    solution = product.back(complemented(solution) if is_complement else solution)
    return replace(solution, converged=width_of(solution) <= precision)


def positive_and_certain_parity(model: IMDP, problem: Problem) -> tuple[Mask, Mask]:
    """Where the probability of a parity objective is above 0, and where it is 1."""
    (product, priorities), direction, adversary = _product(model, problem), problem.direction, problem.adversary
    never = almost_sure(product.model, priorities + 1, (direction.opposite, adversary.opposite), Deadline())[0]
    certain = almost_sure(product.model, priorities, (direction, adversary), Deadline())[0]
    return ~never[product.entries], certain[product.entries]


def solve_long_run(model: IMDP, problem: Problem, precision: float, deadline: Deadline) -> Solution:
    """An average or a discounted reward. The precision is relative, and absolute for values below a step's reward."""
    earned, is_average = earned_by_choice(model, problem), problem.accrual is Accrual.AVERAGE
    cells = Outside.of(model).cells
    if is_average:
        model, lost = _with_returns(model)
        earned[np.isin(model._choice_states, lost)] /= model.stages  # A return takes one transition, and no whole step.
    is_complement, adversary = _as_maximum(model, problem)
    least, largest, span = earned.min(), np.abs(earned).max(), np.ptp(earned)
    shares = (earned.max() - earned if is_complement else earned - least) / (span or 1.0)
    transitions = model.stages / (1.0 if is_average else 1 - problem.discount)
    margin = 0.0 if problem.counted is not None and model.stages == 1 else _ROUND_OFF * largest
    unit, part = min(largest, 1.0), precision * (_LIKELY_AVERAGE if is_average else _LIKELY_DISCOUNTED) / model.stages

    def within(part: float) -> tuple[Solution, Floats]:
        """The solution to that part of the range, and the width that each state may have."""
        if is_average:
            found = greatest_average(model, shares, adversary, part, deadline)
        else:
            found = greatest_discounted(model, shares, problem.discount, adversary, part, deadline)
        found = on_own_states(model, complemented(found) if is_complement else found)
        ends = least + span * np.array([found.lower, found.upper]).clip(0, 1) + OUTWARD * margin
        lower, upper = (transitions * ends).clip(*problem.within)
        allowed = precision * np.maximum(lower, -upper).clip(unit)
        # Beyond a domain the value is often 0, and the round-off of a large reward is no reason to doubt the cells.
        allowed[cells : inner_states(model).start] = np.inf
        return replace(found, lower=lower, upper=upper), allowed

    solution, allowed = within(part)
    if (solution.upper - solution.lower > allowed).any() and not deadline.has_passed:
        finer = max(allowed.min() / 2 / (transitions * span or 1.0), _FINEST)
        if finer < part and width_of((again := within(finer))[0]) < width_of(solution):
            solution, allowed = again
    return replace(solution, converged=bool((solution.upper - solution.lower <= allowed).all()))

"""Slow, plain answers that share no code with the solver, and random models to ask them about."""

from fractions import Fraction
from itertools import permutations, product

import numpy as np

from abstraction.imdp.model import IMDP

PAIRINGS = [(direction, adversary) for direction in ("min", "max") for adversary in ("min", "max")]


def random_row(rng, states, successors=3):
    """Bounds in tenths, often 0 or tight, so that ties and end components are common."""
    targets = rng.choice(states, rng.integers(1, min(successors, states) + 1), replace=False)
    tenths = rng.multinomial(10, rng.dirichlet(np.full(len(targets), 0.7)))
    lower = np.maximum(tenths - rng.choice([0, 1, 3, 10], len(targets)), 0)
    upper = np.minimum(tenths + rng.choice([0, 1, 3, 10], len(targets)), 10)
    return {int(t): (low / 10, high / 10) for t, low, high in zip(targets, lower, upper, strict=True)}


def random_model(rng, inner=3, successors=3, actions=2):
    """`inner` states with choices, then a goal and a trap."""
    states = inner + 2
    rows = [
        {f"a{a}": random_row(rng, states, successors) for a in range(rng.integers(1, actions + 1))}
        for _ in range(inner)
    ]
    rows += [{"stop": {state: (1, 1)}} for state in (inner, inner + 1)]
    return IMDP.from_rows(rows, {"goal": [inner], "bad": np.flatnonzero(rng.random(states) < 0.1)})


def vertices(lower, upper):
    """The corners of a row's polytope, in exact arithmetic on the decimals."""
    support = np.flatnonzero(upper)
    low, high = ([Fraction(str(x)) for x in bounds] for bounds in (lower, upper))
    found = set()
    for order in permutations(support):
        corner, left = list(low), 1 - sum(low)
        for target in order:
            given = min(left, high[target] - low[target])
            corner[target] += given
            left -= given
        found.add(tuple(map(float, corner)))
    return [np.array(corner) for corner in found]


def chain_until(matrix, undecided, goal):
    reaching = goal.copy()
    for _ in goal:
        reaching |= undecided & (matrix @ reaching > 0)
    inner = reaching & undecided
    values = goal.astype(float)
    values[inner] = np.linalg.solve(np.eye(inner.sum()) - matrix[inner][:, inner], matrix[inner] @ goal)
    return values


def brute_force_until(model, stay, goal):
    """For each stationary strategy, the adversary's least and greatest value, over every corner of every row."""
    undecided = stay & ~goal
    corners = [
        [vertices(*model.row(state, choice)) for choice in range(len(model.actions_of(state)))]
        for state in range(model.states)
    ]
    table = {}
    for strategy in product(*(range(len(choices)) for choices in corners)):
        chains = product(*(corners[state][choice] for state, choice in enumerate(strategy)))
        values = [chain_until(np.array(chain), undecided, goal) for chain in chains]
        table[strategy] = {"min": np.min(values, axis=0), "max": np.max(values, axis=0)}
    return table


def expectation(lower, upper, values, adversary):
    probabilities, left = lower.copy(), 1 - lower.sum()
    for target in np.argsort(values if adversary == "min" else -values):
        given = min(max(left, 0), upper[target] - lower[target])
        probabilities[target] += given
        left -= given
    return probabilities @ values


def row_value(lower, upper, values, adversary):
    return min(expectation(lower, upper, values, adversary), 1)


def bounded_until(model, stay, goal, steps, direction, adversary, strategy=None):
    values = goal.astype(float)
    for step in reversed(range(steps)):
        stepped = values.copy()
        for state in np.flatnonzero(stay & ~goal):
            choices = range(len(model.actions_of(state))) if strategy is None else [strategy[step, state]]
            options = [row_value(*model.row(state, choice), values, adversary) for choice in choices]
            stepped[state] = min(options) if direction == "min" else max(options)
        values = stepped
    return values

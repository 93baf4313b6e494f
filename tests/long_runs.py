"""Small random models that abound in zeros and loops, and their values in the long run by brute force in fractions."""

from fractions import Fraction
from functools import cache
from itertools import permutations, product

import numpy as np

from imdpbridge import IMDP

BEST = {"min": np.min, "max": np.max}


def random_rows(rng, inner=4):
    """`rows[state][choice][target]` is a pair of fractions. The two last states absorb."""
    parts = int(rng.choice([4, 10]))

    def row():
        kind = rng.choice(["sure", "free", "lottery", "intervals"], p=[0.25, 0.25, 0.15, 0.35])
        among = inner + 2 * (rng.random() < 0.3)
        targets = rng.choice(among, 1 if kind == "sure" else rng.choice([2, 2, 3]), replace=False).tolist()
        targets = [inner, inner + 1] if kind == "lottery" else targets
        centre = rng.multinomial(parts, rng.dirichlet(np.ones(len(targets))))
        lower, upper = (centre + way * rng.choice([0, 1, parts], len(targets)) for way in (-1, 1))
        ends = {"free": (0 * centre, 0 * centre + parts), "intervals": (lower, upper)}.get(kind, (centre, centre))
        pairs = np.clip(ends, 0, parts).T.tolist()
        return {
            target: tuple(Fraction(end, parts) for end in pair) for target, pair in zip(targets, pairs, strict=True)
        }

    rows = [[row() for _ in range(rng.integers(1, 3))] for _ in range(inner)]
    return rows + [[{state: (Fraction(1), Fraction(1))}] for state in (inner, inner + 1)]


def model_with(rows, labels=None):
    return IMDP.from_rows([{f"a{at}": row for at, row in enumerate(own)} for own in rows], labels)


def corners(row, states):
    found = set()
    for order in permutations(row):
        masses = [row.get(target, [Fraction(0)])[0] for target in range(states)]
        for target in order:
            masses[target] += min(row[target][1] - row[target][0], 1 - sum(masses))
        found.add(tuple(masses))
    return sorted(found)


def inverse(matrix):
    size = len(matrix)
    both = np.hstack([matrix, np.eye(size, dtype=int).astype(object)]) * Fraction(1)
    for column in range(size):
        pivot = next(row for row in range(column, size) if both[row, column])
        both[[column, pivot]] = both[[pivot, column]]
        both[column] /= both[column, column]
        for row in (row for row in range(size) if row != column and both[row, column]):
            both[row] -= both[row, column] * both[column]
    return both[:, size:]


@cache
def classes_of(chain):
    """For each recurrent class: its states, their stationary distribution, and each state's chance to end there."""
    matrix, size = np.array(chain), len(chain)
    identity = np.eye(size, dtype=int).astype(object)
    reaches = np.linalg.matrix_power((matrix > 0) + np.eye(size), size) > 0
    recurs = (reaches <= reaches.T).all(axis=1)
    ends, found = inverse(identity - matrix * ~recurs[:, None]), []
    for states in map(list, {tuple(np.flatnonzero(row)) for row in reaches[recurs]}):
        stationary = inverse((identity - matrix + 1)[np.ix_(states, states)]).sum(axis=0)
        found.append((states, stationary, ends[:, states].sum(axis=1)))
    return found


def chain_average(chain, earned):
    return sum(chance * (stationary @ earned[states]) for states, stationary, chance in classes_of(chain))


def chain_parity(chain, priorities):
    return sum(chance * int(priorities[states].max() % 2 == 0) for states, _, chance in classes_of(chain))


def chain_discounted(chain, earned, discount):
    return inverse(np.eye(len(chain), dtype=int).astype(object) - Fraction(discount) * np.array(chain)) @ earned


def brute_force(rows, value_of):
    """For each memoryless strategy, `value_of(strategy, chain)` for each chain of corners."""
    all_corners = [[corners(row, len(rows)) for row in own] for own in rows]
    return {
        strategy: [
            value_of(strategy, chain)
            for chain in product(*(own[at] for own, at in zip(all_corners, strategy, strict=True)))
        ]
        for strategy in product(*(range(len(own)) for own in rows))
    }


def assert_encloses(table, direction, adversary, lower, upper, strategy, slack=0):
    """The bounds hold the value, which is returned, and the strategy attains the bound on its side."""
    by_strategy = {own: BEST[adversary](values, axis=0) for own, values in table.items()}
    value, attained = BEST[direction](list(by_strategy.values()), axis=0), by_strategy[tuple(strategy)]
    for values in (value, attained):
        assert (lower - slack <= values).all() and (values <= upper + slack).all()
    return value

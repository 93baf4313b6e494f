"""The dependence that samples show: twin calls of a simulator, or else regressions on its transitions."""

from collections.abc import Sequence

import numpy as np
from scipy.stats import chi2

from abstraction.estimation.polynomial import least_squares, monomials
from abstraction.methods.additive.additivity import states_to_try
from abstraction.runtime.arrays import Floats, Ints, Mask, spread_over
from abstraction.sources.logs.log import Log
from abstraction.sources.simulator import stream
from abstraction.sources.system import System
from abstraction.structure.dependence import Dependence, numbered
from abstraction.structure.stated import FALSE_FIND, coupled_in

# A link that acts in a thousandth of the domain is then seen with a chance of 98%.
_TWINS, _FEWEST_TWINS = 4096, 256
# They show a correlation of 0.03 between two noises.
_DRAWS = 20_000
_MOST_ROWS = 50_000
_CUBIC_UP_TO = 3  # Parents. With more, the fit so far is quadratic.


def _differs(first: Floats, second: Floats, domain: Floats) -> Mask:
    return (np.abs(first - second) > 1e-12 * np.abs(domain).max(axis=1)).any(axis=0)


def parents_at(system: System, action: int, states: Floats, seed: int) -> Mask:
    """Which axes depend on which, at those states. Two calls with the same noise differ only where a change acts."""
    others, axes = states_to_try(system.domain, len(states), stream(seed, "twin states", action, 1)), len(system.axes)
    before, *after = (
        system.simulator(action)(np.where(is_changed, others, states), stream(seed, "dependence", 0))
        for is_changed in (np.zeros(axes, bool), *np.eye(axes, dtype=bool))
    )
    return np.column_stack([_differs(before, own, system.domain) for own in after])


def noise_at(system: System, action: int, states: Floats, seed: int) -> Floats:
    """The difference of two steps from each state."""
    first, second = (system.simulator(action)(states, stream(seed, "dependence", 2 * action + at)) for at in (1, 2))
    return first - second


def _coupled(noises: Sequence[Floats]) -> Mask:
    """All actions together show a weak link that they share, and each apart one that the others dilute or cancel."""
    apart = [coupled_in(noise, FALSE_FIND / len(noises)) for noise in noises if len(noises) > 1 and len(noise) > 2]
    return np.any([coupled_in(np.concatenate(noises)), *apart], axis=0)


def by_twins(system: System, seed: int) -> Dependence | None:
    """None if the noise does not repeat with the seed, so that all seems to depend on all."""
    axes, actions, domain = len(system.axes), range(len(system.actions)), system.domain
    parents, noises, count = np.zeros((axes, axes), bool), [], max(_TWINS // len(actions), _FEWEST_TWINS)
    for action in actions:
        parents |= parents_at(
            system, action, states_to_try(domain, count, stream(seed, "twin states", action, 0)), seed
        )
        shape = max(_DRAWS // len(actions), count), axes
        states = stream(seed, "noise states", action).uniform(domain[:, 0], domain[:, 1], shape)
        noises.append(noise_at(system, action, states, seed))
    if parents.all():
        return None
    states = states_to_try(domain, _TWINS // 4, stream(seed, "twin actions"))
    outcomes = [system.simulator(action)(states, stream(seed, "dependence", 0)) for action in actions]
    effects = np.array([numbered(own[:, axis].tobytes() for own in outcomes) for axis in range(axes)])
    return Dependence(
        parents=parents,
        coupled=_coupled(noises),
        effects=effects,
        source="as twin calls of the simulator show",
    )


def _left(features: Floats, values: Floats) -> Floats:
    return values - features @ least_squares(features, values)


def _evidence(known: Floats, parents: Floats, candidate: Floats, residuals: Floats) -> float:
    """The log of a p-value, by a score test that allows noise of any size: for the mean, and for that size."""
    added = _left(known, np.column_stack([candidate, candidate**2, candidate**3, candidate[:, None] * parents]))
    found = []
    for own in (residuals, _left(known, np.abs(residuals))):
        scores = added * own[:, None]
        statistic = scores.sum(axis=0) @ np.linalg.pinv(scores.T @ scores, 1e-10, hermitian=True) @ scores.sum(axis=0)
        # The linear term alone is the likeliest, and tells a weak link best.
        linear = scores[:, 0].sum() ** 2 / max(scores[:, 0] @ scores[:, 0], 1e-300)
        found += [chi2.logsf(statistic, added.shape[1]), chi2.logsf(linear, 1)]
    return float(min(found))


def _regressed(arguments: Floats, values: Floats, first: int, risk: float) -> tuple[list[int], Floats]:
    """The columns that predict the values, by forward selection from the `first`, and what they leave."""
    chosen = [first]
    while True:
        known = monomials(arguments[:, chosen], 3 if len(chosen) <= _CUBIC_UP_TO else 2)
        residuals, others = _left(known, values), [at for at in range(arguments.shape[1]) if at not in chosen]
        if np.abs(residuals).max() <= 1e-9 * np.abs(values).max():
            return chosen, 0 * residuals
        evidence = {at: _evidence(known, arguments[:, chosen], arguments[:, at], residuals) for at in others}
        if not others or min(evidence.values()) > np.log(risk / 4):
            return chosen, residuals
        chosen.append(min(evidence, key=evidence.__getitem__))


def by_regression(system: System, logs: Sequence[Log]) -> Dependence:
    """There is a log for each action, or one for all levels of the inputs. Each axis is taken to depend on itself."""
    axes, noises = len(system.axes), []
    acting = np.zeros((axes, logs[0].regressors.shape[1]), bool)
    for data in logs:
        rows = spread_over(len(data.states), _MOST_ROWS)
        arguments = data.regressors[rows]
        arguments = (arguments - arguments.mean(axis=0)) / (arguments.std(axis=0) + 1e-300)
        fits = [
            _regressed(arguments, data.following[rows, axis], axis, FALSE_FIND / acting.size / len(logs))
            for axis in range(axes)
        ]
        for axis, (chosen, _) in enumerate(fits):
            acting[axis, chosen] = True
        noise, taken = np.column_stack([residuals for _, residuals in fits]), data.action_indices[rows]
        noises += [noise[taken == action] for action in np.unique(taken)]
    effects: Ints = np.tile(np.arange(len(system.actions)), (axes, 1))
    if system.inputs:
        effects = np.array([numbered(map(tuple, system.inputs.values[:, own].tolist())) for own in acting[:, axes:]])
    return Dependence(
        parents=acting[:, :axes],
        coupled=_coupled(noises),
        effects=effects,
        source="as regressions on the samples show",
    )

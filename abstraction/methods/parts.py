"""What each axis depends on, as a model states it or samples show, and the means to abstract a group of axes alone."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
from scipy.stats import chi2

from abstraction.discretise.abstraction import Abstraction
from abstraction.discretise.build import discretised
from abstraction.estimation.predictive import look_independent
from abstraction.estimation.regression import least_squares, monomials
from abstraction.expressions.tree import Expression, Value, Variable, variables_in
from abstraction.imdp.partition import Partition
from abstraction.kernel.distribution import Distribution
from abstraction.logs.log import Log
from abstraction.methods.additive.twins import states_to_try
from abstraction.methods.request import Request
from abstraction.methods.table import Method
from abstraction.operators.by_axis import AxisKernel
from abstraction.runtime.arrays import Floats, Ints, Mask, spread_over
from abstraction.runtime.calls import stream
from abstraction.runtime.errors import InputError
from abstraction.runtime.progress import warn
from abstraction.space.borders import Borders
from abstraction.space.dependence import Dependence, kinds_on, numbered
from abstraction.space.grid import Grid
from abstraction.space.regions import Region
from abstraction.system.dynamics import (
    AffineMean,
    Component,
    NonlinearMean,
    Record,
    RecordedComponent,
    RecordedDynamics,
    StatedDynamics,
)
from abstraction.system.equations import EquationMean
from abstraction.system.simulator import Simulator
from abstraction.system.system import System

StatedMean = AffineMean | NonlinearMean | EquationMean
_TESTED_STATES = 256
FALSE_FIND = 0.005  # For each kind of link. One that is found by chance only costs width.

# A link that acts in a thousandth of the domain is then seen with a chance of 98%.
_TWINS, _FEWEST_TWINS = 4096, 256
# They show a correlation of 0.03 between two noises.
_DRAWS = 20_000
_MOST_ROWS = 50_000
_CUBIC_UP_TO = 3  # Parents. With more, the fit so far is quadratic.

# With fewer axes a lattice over all of them is fine enough. A fit of all of them works for a few more.
_FEWEST_AXES, _FEWEST_SAMPLED_AXES = 3, 5


def coupled_in(noise: Floats, risk: float = FALSE_FIND) -> Mask:
    """The pairs of axes on which those draws are seen to depend on each other."""
    noisy, coupled = np.flatnonzero(np.ptp(noise, axis=0) > 0), np.eye(noise.shape[1], dtype=bool)
    pairs = list(combinations(noisy.tolist(), 2))
    for first, second in pairs if not look_independent(noise[:, noisy], risk) else ():
        is_coupled = not look_independent(noise[:, [first, second]], risk / len(pairs))
        coupled[first, second] = coupled[second, first] = is_coupled
    return coupled


def _named(expressions: Sequence[Expression], axes: Sequence[str]) -> Mask:
    return np.array([np.isin(axes, list(variables_in(one))) for one in expressions])


def _require_zero_slopes(mean: NonlinearMean, domain: Floats) -> None:
    """The parts of a model are tested only along their own axes."""
    states, others = stream(0, "slopes").uniform(domain[:, 0], domain[:, 1], (2, _TESTED_STATES, len(domain)))
    before = mean(states)
    for axis in np.flatnonzero((mean.slope == 0).any(axis=0)):
        after = mean(np.where(np.arange(len(domain)) == axis, others, states))
        changes = ~np.isclose(before, after, rtol=1e-12, atol=1e-13).all(axis=0)
        for output in np.flatnonzero(changes & (mean.slope[:, axis] == 0)):
            raise InputError(
                f"The mean's component {output + 1} changes along axis {axis + 1}, and its stated slope is 0."
            )


def _parents(mode: Component | RecordedComponent, axes: Sequence[str], domain: Floats) -> Mask:
    mean, scale = mode.mean, mode.scale if isinstance(mode, Component) else None
    if isinstance(mean, NonlinearMean):
        _require_zero_slopes(mean, domain)
        parents = mean.slope != 0
    else:
        parents = _named(mean.expressions, axes) if isinstance(mean, EquationMean) else mean.matrix != 0
    if isinstance(mode, Component) and mode.error:
        parents = parents | _named(mode.error.expressions, axes)
    return parents | _named(scale.expressions, axes) if scale else parents


def _effect(mode: Component | RecordedComponent, axis: int) -> object:
    """Equal for two actions only if they do the same to that axis."""
    mean, noise = mode.mean, mode.record if isinstance(mode, RecordedComponent) else _noise_on(mode, axis)
    if isinstance(mean, AffineMean):
        return mean.matrix[axis].tobytes(), float(mean.offset[axis]), noise
    return mean.expressions[axis] if isinstance(mean, EquationMean) else mean.action, noise


def _noise_on(mode: Component, axis: int) -> object:
    error = mode.error and mode.error.expressions[axis]
    if mode.covariance is not None:
        return mode.covariance[axis].tobytes(), error
    return mode.distributions[axis], mode.scale and mode.scale.expressions[axis], error


def dependence_of(modes: Sequence[Component | RecordedComponent], axes: Sequence[str], domain: Floats) -> Dependence:
    """The dependence of a stated model, from the one mixture component of each action."""
    coupled = [np.eye(len(axes), dtype=bool)]
    coupled += [one.covariance != 0 for one in modes if isinstance(one, Component) and one.covariance is not None]
    coupled += [coupled_in(one.draws) for one in {one.record for one in modes if isinstance(one, RecordedComponent)}]
    return Dependence(
        parents=np.any([_parents(mode, axes, domain) for mode in modes], axis=0),
        coupled=np.any(coupled, axis=0),
        effects=np.array([numbered(_effect(mode, axis) for mode in modes) for axis in range(len(axes))]),
        source="as the model states",
    )


@dataclass(frozen=True)
class Part:
    """The axes of a `group` take their steps, and the others of its `scope` rest. All others are at `centre`."""

    group: Sequence[int]
    scope: Sequence[int]
    centre: Floats

    @property
    def moves(self) -> Mask:
        """Whether each axis of the scope takes its step."""
        return np.isin(self.scope, self.group)

    def whole(self, points: Floats) -> Floats:
        states = np.tile(self.centre, (len(points), 1))
        states[:, self.scope] = points
        return states

    def following(self, points: Floats, whole: Floats) -> Floats:
        """The next states within the scope, from some of its points and the next values of all axes."""
        return np.where(self.moves, whole[:, self.scope], points)

    def square(self, matrix: Floats, resting: float) -> Floats:
        return np.where(self.moves[:, None], matrix[np.ix_(self.scope, self.scope)], resting * np.eye(len(self.scope)))

    def expressions(self, every: Sequence[Expression], resting: Sequence[Expression]) -> tuple[Expression, ...]:
        return tuple(every[at] if at in self.group else resting[at] for at in self.scope)


@dataclass(frozen=True)
class _MeanOnPart:
    mean: NonlinearMean
    part: Part

    def __call__(self, points: Floats, action: str | None) -> Floats:
        return self.part.following(points, self.mean(self.part.whole(points)))


def _equations_on(mean: EquationMean, part: Part, resting: Sequence[Expression]) -> EquationMean:
    expressions = part.expressions(mean.expressions, resting)
    used = {name: ends for name, ends in mean.uncertain.items() if _named(expressions, [name]).any()}
    return replace(mean, axes=tuple(mean.axes[at] for at in part.scope), expressions=expressions, uncertain=used)


def _mean_on(mean: StatedMean, part: Part) -> StatedMean:
    if isinstance(mean, AffineMean):
        return AffineMean(part.square(mean.matrix, 1), mean.offset[part.scope] * part.moves)
    if isinstance(mean, EquationMean):
        return _equations_on(mean, part, list(map(Variable, mean.axes)))
    curvature = None if mean.curvature is None else part.square(mean.curvature, 0)
    periods = None if mean.periods is None else mean.periods[part.scope] * part.moves
    return NonlinearMean(_MeanOnPart(mean, part), mean.action, part.square(mean.slope, 1), curvature, periods)


def mode_on(mode: Component, part: Part) -> Component:
    mean, scale = _mean_on(mode.mean, part), mode.scale
    error = mode.error and _equations_on(mode.error, part, [Value(0.0)] * len(mode.error.axes))
    if mode.covariance is not None:
        return Component(1.0, mean, part.square(mode.covariance, 0) * part.moves, error=error)
    if scale:
        expressions = part.expressions(scale.expressions, [Value(1.0)] * len(scale.axes))
        scale = replace(scale, axes=tuple(scale.axes[at] for at in part.scope), expressions=expressions)
    distributions = tuple(mode.distributions[at] if at in part.group else Distribution() for at in part.scope)
    return Component(1.0, mean, None, distributions, scale if scale and scale.varies.any() else None, error)


def recorded_on(modes: Sequence[RecordedComponent], part: Part) -> list[RecordedComponent]:
    records = {one.record: Record(one.record.name, one.record.draws[:, part.scope] * part.moves) for one in modes}
    return [RecordedComponent(1.0, _mean_on(one.mean, part), records[one.record]) for one in modes]


def _differs(first: Floats, second: Floats, domain: Floats) -> Mask:
    return (np.abs(first - second) > 1e-12 * np.abs(domain).max(axis=1)).any(axis=0)


def parents_at(system: System, action: int, states: Floats, seed: int) -> Mask:
    """Which axes depend on which, at those states. Two calls with the same noise differ only where a change acts."""
    others, axes = states_to_try(system.domain, len(states), stream(seed, "twin states", action, 1)), len(system.axes)
    before, *after = (
        system.simulator(action)(np.where(is_changed, others, states), stream(seed, "dependence", 0))
        for is_changed in (np.zeros(axes, bool), *np.eye(axes, dtype=bool))
    )
    return np.column_stack([_differs(before, moved, system.domain) for moved in after])


def noise_at(system: System, action: int, states: Floats, seed: int) -> Floats:
    """The difference of two steps from each state."""
    first, second = (system.simulator(action)(states, stream(seed, "dependence", 2 * action + at)) for at in (1, 2))
    return first - second


def _coupled(noises: Sequence[Floats]) -> Mask:
    """The pairs of axes whose noise is linked.

    All actions together show a weak link that they share, and each apart one that the others dilute or cancel.
    """
    apart = [coupled_in(noise, FALSE_FIND / len(noises)) for noise in noises if len(noises) > 1 and len(noise) > 2]
    return np.any([coupled_in(np.concatenate(noises)), *apart], axis=0)


def by_twins(system: System, seed: int) -> Dependence | None:
    """The dependence that common random numbers show, or None if the noise does not repeat with the seed."""
    axes, actions, domain = len(system.axes), range(len(system.actions)), system.domain
    parents, noises, count = np.zeros((axes, axes), bool), [], max(_TWINS // len(actions), _FEWEST_TWINS)
    for action in actions:
        states = states_to_try(domain, count, stream(seed, "twin states", action, 0))
        parents |= parents_at(system, action, states, seed)
        shape = max(_DRAWS // len(actions), count), axes
        states = stream(seed, "noise states", action).uniform(domain[:, 0], domain[:, 1], shape)
        noises.append(noise_at(system, action, states, seed))
    if parents.all():
        return None
    states = states_to_try(domain, _TWINS // 4, stream(seed, "twin actions"))
    outcomes = [system.simulator(action)(states, stream(seed, "dependence", 0)) for action in actions]
    effects = np.array([numbered(outcome[:, axis].tobytes() for outcome in outcomes) for axis in range(axes)])
    source = "as twin calls of the simulator show"
    return Dependence(parents=parents, coupled=_coupled(noises), effects=effects, source=source)


def _left(features: Floats, values: Floats) -> Floats:
    return values - features @ least_squares(features, values)


def _evidence(known: Floats, parents: Floats, candidate: Floats, residuals: Floats) -> float:
    """The log of a p-value, by a score test that allows noise of any size: for the mean, and for that size."""
    added = _left(known, np.column_stack([candidate, candidate**2, candidate**3, candidate[:, None] * parents]))
    log_p_values = []
    for target in (residuals, _left(known, np.abs(residuals))):
        scores = added * target[:, None]
        statistic = scores.sum(axis=0) @ np.linalg.pinv(scores.T @ scores, 1e-10, hermitian=True) @ scores.sum(axis=0)
        # The linear term alone is the likeliest, and tells a weak link best.
        linear = scores[:, 0].sum() ** 2 / max(scores[:, 0] @ scores[:, 0], 1e-300)
        log_p_values += [chi2.logsf(statistic, added.shape[1]), chi2.logsf(linear, 1)]
    return float(min(log_p_values))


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
    """The dependence that regression shows. Each axis is taken to depend on itself.

    There is a log for each action, or one for all levels of the inputs.
    """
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
        effects = np.array([numbered(map(tuple, system.inputs.values[:, acts].tolist())) for acts in acting[:, axes:]])
    source = "as regressions on the samples show"
    return Dependence(parents=acting[:, :axes], coupled=_coupled(noises), effects=effects, source=source)


@dataclass(frozen=True)
class _StepOnPart:
    simulator: Simulator
    part: Part

    def __call__(self, points: Floats, action: str | None, rng: np.random.Generator) -> Floats:
        return self.part.following(points, self.simulator.unfolded(self.part.whole(points), rng))

    @property
    def source(self) -> object:
        return self.simulator.identity, self.part.group, self.part.scope


def _log_on(data: Log, part: Part) -> Log:
    points = data.states[:, part.scope]
    return replace(data, states=points, following=part.following(points, data.following))


@dataclass(frozen=True, kw_only=True)
class _PartSystem(System):
    """A system on a few axes, whose actions are those of the `whole` with the numbers in `origins`."""

    whole: System
    part: Part
    origins: Sequence[int]

    @classmethod
    def of(cls, whole: System, dependence: Dependence, group: Sequence[int], followed: Sequence[int]) -> "_PartSystem":
        """The system on a group of axes, with the first action for each effect that actions have on it.

        Neither the axes that rest nor the `followed` ones leave the domain. A stated model must be no mixture.
        """
        part = Part(list(group), dependence.scope_of(group), whole.domain.mean(axis=1))
        origins = np.unique(dependence.effects_on(group), return_index=True)[1].tolist()
        actions, scope, dynamics, recorded = tuple(whole.actions[at] for at in origins), list(part.scope), None, None
        if whole.dynamics and not whole.recorded:
            dynamics = StatedDynamics({one: (mode_on(whole.dynamics.modes[one][0], part),) for one in actions})
        if whole.recorded:
            modes = recorded_on([whole.recorded.modes[one][0] for one in actions], part)
            recorded = RecordedDynamics({one: (mode,) for one, mode in zip(actions, modes, strict=True)})
        logs = [whole.drawn[at] for at in origins] if len(whole.drawn) > 1 else whole.drawn
        restricted = replace(
            whole,
            axes=tuple(whole.axes[at] for at in scope),
            domain=whole.domain[scope],
            kinds=kinds_on(whole.edges, part.group, scope, followed),
            actions=actions,
            dynamics=dynamics,
            recorded=recorded,
            deterministic=tuple(
                place for place, at in enumerate(scope) if at in whole.deterministic or at not in part.group
            ),
            drawn=tuple(_log_on(data, part) for data in logs),
            log=None,
            ties={},
        )
        return cls(**vars(restricted), whole=replace(whole, log=None, drawn=()), part=part, origins=origins)

    def inputs_at(self, action: int, states: Floats) -> Floats:
        return self.whole.inputs_at(self.origins[action], states)

    def simulator(self, action: int) -> Simulator:
        step = _StepOnPart(self.whole.simulator(self.origins[action]), self.part)
        return Simulator(step, self.actions[action], self.edges)

    def without_code(self) -> System:
        return replace(super().without_code(), whole=self.whole.without_code())  # type: ignore[call-arg]


def _request_for(request: Request, system: _PartSystem, regions: Mapping[str, Region]) -> Request:
    """The `regions` are over the axes of that part."""
    grid, part = request.partition.grid, system.part

    def mean_bounds(action: int) -> tuple[Floats | None, Floats | None]:
        slope, curvature = request.mean_bounds(system.origins[action])
        slope = None if slope is None else part.square(slope, 1)
        return slope, None if curvature is None else part.square(curvature, 0)

    partition = Partition(
        grid=Grid({grid.axes[at]: grid.edges[at] for at in part.scope}),
        regions=regions,
        borders=Borders.of(system.edges, regions),
        actions=system.actions,
        outside_unknown=request.partition.outside_unknown,
    )
    return replace(request, partition=partition, system=system, mean_bounds=mean_bounds)


@dataclass(frozen=True)
class Structure:
    """The system of the `request` has only the source that the `method` goes by."""

    dependence: Dependence
    request: Request
    method: Method

    @property
    def is_sampled(self) -> bool:
        return self.method.takes_samples

    def abstraction_of(
        self, group: Sequence[int], followed: Sequence[int], regions: Mapping[str, Region], parts: int
    ) -> Abstraction:
        """The abstraction of a group, as one of that many `parts`: with disturbances for parents, and no model.

        Nothing is asked of those of its axes that are `followed`.
        """
        system = _PartSystem.of(self.request.system, self.dependence, group, followed)
        request = replace(_request_for(self.request, system, regions), wants_model=False)
        whole = self.method.build(replace(request, value_functions=request.value_functions * parts))
        resting, unasked = np.flatnonzero(~system.part.moves).tolist(), list(map(system.part.scope.index, followed))
        return discretised(whole.with_kernel(disturbances=resting, followed=unasked), request, request.options.form)

    def axes(self) -> list[AxisKernel]:
        """The kernel of each axis of a stated model, if its noise is independent across them and of a fixed scale."""
        kernels, count = [], len(self.dependence.parents)
        for axis in range(count) if not self.is_sampled and len(self.dependence.groups()) == count else ():
            system = _PartSystem.of(self.request.system, self.dependence, [axis], ())
            kernel, scope = self.method.build(_request_for(self.request, system, {})).kernel, list(system.part.scope)
            assert kernel is not None
            if any(branch.scale for branch in kernel.every_branch):
                return []
            laws = [(branch.laws[0].marginals or ())[scope.index(axis)] for branch in kernel.every_branch]
            means, effects = [branch.mean for branch in kernel.every_branch], self.dependence.effects_on([axis])
            kernels.append(AxisKernel(axis=axis, scope=scope, effects=effects, means=means, laws=laws))
        return kernels


def _with_stated(dependence: Dependence, stated: Mask | None, axes: Sequence[str], is_exact: bool) -> Dependence:
    """A statement may name links that are too weak to show."""
    if stated is None:
        return dependence
    for axis, parent in np.argwhere(dependence.parents & ~stated & (is_exact | ~np.eye(len(axes), dtype=bool))):
        message = f"system.depends_on.{axes[axis]} lacks {axes[parent]}, on which it depends {dependence.source}."
        if is_exact:
            raise InputError(message)
        warn(f"{message} It is added.")
    return replace(dependence, parents=dependence.parents | stated)


def _sampled(request: Request, method: Method, stated: Mask | None) -> tuple[Request, Dependence]:
    from abstraction.methods.npe.build import samples_for

    system = request.system
    if system.dependence:
        return request, system.dependence
    if not system.from_log and not system.drawn and (dependence := by_twins(system, request.seed)):
        return request, _with_stated(dependence, stated, system.axes, True)
    logs = samples_for(request)
    request = replace(request, system=replace(system, drawn=tuple(logs))) if method.fits_transitions else request
    return request, _with_stated(by_regression(system, logs), stated, system.axes, False)


def structure_of(request: Request, method: Method, stated: Mask | None) -> tuple[Request, Structure | None]:
    """The request with any samples that were drawn, and the structure if it is of use. The `stated` is tested."""
    system, is_sampled = request.system, method.samples(request.system)
    is_wanted = len(system.axes) >= (_FEWEST_SAMPLED_AXES if method.takes_samples else _FEWEST_AXES)
    if system.switching or system.discrete or system.copies or system.controller or system.additive:
        return request, None
    if not (is_wanted or stated is not None):
        return request, None
    if is_sampled:
        request, dependence = _sampled(request, method, stated)
    else:
        model = system.recorded if method.takes_samples else system.dynamics
        assert model is not None
        if any(len(model.modes[action]) > 1 for action in system.actions):  # The choice of a part links all axes.
            return request, None
        derived = dependence_of([model.modes[action][0] for action in system.actions], system.axes, system.domain)
        dependence = _with_stated(derived, stated, system.axes, True)
    if not (is_wanted and method.has_kernel) or (method.fits_transitions and request.options.mean() == "none"):
        return request, None
    if method.fits_transitions and not request.system.drawn:
        from abstraction.methods.npe.build import samples_for

        request = replace(request, system=replace(request.system, drawn=tuple(samples_for(request))))
    for_parts = request.system
    if is_sampled:  # The parts go by its steps, so a stated model serves only as a simulator.
        for_parts = replace(for_parts, step=for_parts.step or for_parts.dynamics, dynamics=None, recorded=None)
    return request, Structure(dependence, replace(request, system=for_parts), method)

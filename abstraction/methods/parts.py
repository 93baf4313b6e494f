"""A system's dependence, with the means to abstract any group of its axes alone."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from abstraction.discretise.abstraction import Abstraction
from abstraction.discretise.build import discretised
from abstraction.imdp.partition import Partition
from abstraction.logs.log import Log
from abstraction.methods.dependence import Part, by_regression, by_twins, dependence_of, mode_on, recorded_on
from abstraction.methods.request import Request
from abstraction.methods.table import Method
from abstraction.operators.by_axis import AxisKernel
from abstraction.runtime.arrays import Floats, Mask
from abstraction.runtime.errors import InputError
from abstraction.runtime.progress import warn
from abstraction.space.borders import Borders
from abstraction.space.dependence import Dependence, kinds_on
from abstraction.space.grid import Grid
from abstraction.space.regions import Region
from abstraction.system.dynamics import StatedDynamics
from abstraction.system.recorded import RecordedDynamics
from abstraction.system.simulator import Simulator
from abstraction.system.system import System

# With fewer axes a lattice over all of them is fine enough. A fit of all of them works for a few more.
_FEWEST_AXES, _FEWEST_SAMPLED_AXES = 3, 5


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

"""The method `model`: stated dynamics as a transition kernel."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from abstraction.discretise.abstraction import Abstraction, KernelSource
from abstraction.facts import SOUND, Advice, Assumes, Assumption, Guarantee, Obstacle, Refusal, Remedy
from abstraction.imdp.partition import Partition
from abstraction.kernel.laws import IntervalEnclosure, Law
from abstraction.kernel.mean import Interpolant, Mean
from abstraction.kernel.transition import Branch, TransitionKernel
from abstraction.methods.request import Request
from abstraction.runtime.arrays import Bounds, Floats, Ints, next_above, next_below
from abstraction.runtime.errors import InputError, NotSharpened
from abstraction.space.grid import with_edges
from abstraction.space.lattice import Lattice
from abstraction.system.dynamics import AffineMean, BoundBroken, Component, NonlinearMean
from abstraction.system.equations import EquationMean

# With no stated curvature the error falls only as the spacing, so a box gets many points: a few seconds' worth in all.
_MOST_POINTS_PER_BOX, _MOST_POINTS = 300, 30_000_000
_RELATIVE_MEAN_ERROR = 64 * float(np.finfo(np.float64).eps)


@contextmanager
def _on_edges() -> Iterator[None]:
    """A mean that fails on an edge, as x log x does, still has its interval MDP, which looks only inside the cells."""
    try:
        yield
    except BoundBroken:
        raise
    except InputError as error:
        raise NotSharpened(Refusal(Obstacle.MEAN_ON_EDGES, str(error).rstrip("."))) from error


def _bending(mean: NonlinearMean, on: Lattice, corners: Floats, means: int) -> Floats:
    """How far the mean strays within each box from the multilinear one through its corners, shape (boxes, axes).

    It is measured at the ends of even pieces. Between those, the stated curvature or slope limits what is missed.
    """
    axes, (lows, highs) = len(on.degrees), (on.boxes.lows, on.boxes.highs)
    points = min(_MOST_POINTS_PER_BOX, _MOST_POINTS / means / on.boxes.size) if mean.curvature is None else 0
    pieces = max(int(points ** (1 / axes)) - 1, 2, mean.pieces_to_follow(highs - lows))
    weights = on.between_corners([np.linspace(0, 1, pieces + 1)] * axes)
    spacing, bounds = (highs - lows) / pieces, np.empty((on.boxes.size, axes))
    for boxes, cubes, error in mean.checked(lows, highs, pieces):
        strays = np.abs(cubes.reshape(axes, len(weights), -1) - weights @ corners[boxes].T)
        bounds[boxes] = strays.max(axis=1).T + error
    missed = spacing / 2 @ mean.slope.T
    if mean.curvature is not None:
        missed = np.minimum(missed, spacing**2 / 8 @ mean.curvature.T)
    return bounds + missed


@dataclass(frozen=True, eq=False)
class _Stated(Mean):
    function: AffineMean | NonlinearMean | EquationMean
    partition: Partition

    def __call__(self, states: Floats) -> Floats:
        return self.function(states)

    def enclosure(self, cells: Ints) -> IntervalEnclosure:
        lows, highs = self.partition.closed_cells
        mixed = partial(self.function.enclosure, lows[cells], highs[cells])
        return IntervalEnclosure(*mixed(np.eye(lows.shape[1])), mixed)


class StatedMean(_Stated):
    function: AffineMean | NonlinearMean

    def _at_corners(self, on: Lattice) -> Interpolant:
        mean, corners = self.function, np.array(self.function(on.corner_points()))
        round_off, periods = (
            _RELATIVE_MEAN_ERROR * mean.magnitude(on.boxes.domain, corners),
            self.partition.borders.edges.periods,
        )
        if isinstance(mean, NonlinearMean):
            return Interpolant(corners=corners, round_off=round_off, periods=periods)
        constants = tuple((int(axis), float(mean.offset[axis])) for axis in np.flatnonzero(~mean.matrix.any(axis=1)))
        return Interpolant(corners=corners, round_off=round_off, periods=0 * periods, constants=constants)

    @_on_edges()
    def interpolant(self, on: Lattice, means: int) -> Interpolant:
        interpolant = self._at_corners(on)
        if isinstance(self.function, AffineMean):
            return interpolant
        return replace(interpolant, remainder=_bending(self.function, on, interpolant.by_box(on), means))

    @_on_edges()
    def outline(self, on: Lattice) -> tuple[Floats, Floats]:
        mean, (lows, highs), axes = self.function, (on.boxes.lows, on.boxes.highs), len(on.degrees)
        if isinstance(mean, AffineMean):
            return self._at_corners(on).by_box(on), np.zeros(axes)
        margin = mean.slope @ (highs - lows).max(axis=0) / 2
        if (pieces := mean.pieces_to_follow(highs - lows)) == 1:
            return self._at_corners(on).by_box(on), margin
        ends = (slice(None), *[slice(None, None, pieces)] * axes)
        corners = [cubes[ends].reshape(axes, 2**axes, -1).T for _, cubes, _ in mean.checked(lows, highs, pieces)]
        return np.concatenate(corners), margin


class _EnclosedMean(_Stated):
    function: EquationMean

    def error(self, states: Floats) -> Floats:
        return self.function.bending(states, states)

    @_on_edges()
    def interpolant(self, on: Lattice, means: int) -> Interpolant:
        """Each component is enclosed only along the axes that it depends on, and is the same along the others."""
        grid, axes = on.boxes, len(on.degrees)
        corners, remainder, sizes = (
            np.empty((*np.add(grid.shape, 1), axes)),
            np.empty((*grid.shape, axes)),
            np.zeros(axes),
        )
        for components, is_felt, mean in self.function.parts():
            boxes = with_edges(
                grid, [edges if felt else edges[:2] for edges, felt in zip(grid.edges, is_felt, strict=True)]
            )
            part = Lattice(boxes, boxes, on.degrees)
            values = mean(points := part.corner_points())
            strays = mean.bending(boxes.lows, boxes.highs) + mean.round_off(points)[part.corners_of].max(axis=1)
            once = tuple(slice(None if felt else 1) for felt in is_felt)
            for axis in np.flatnonzero(components):
                corners[..., axis] = values[:, axis].reshape(np.add(boxes.shape, 1))[once]
                remainder[..., axis], sizes[axis] = strays[:, axis].reshape(boxes.shape), np.abs(values[:, axis]).max()
        return Interpolant(
            corners=corners.reshape(-1, axes),
            round_off=_RELATIVE_MEAN_ERROR * sizes,
            periods=np.zeros(axes),
            remainder=remainder.reshape(-1, axes),
            constants=self.function.constants,
        )


def _outward_sum(first: Bounds, second: Bounds) -> Bounds:
    """The sum of two intervals. One to which nothing is added stays exact."""
    least, most, is_exact = first[0] + second[0], first[1] + second[1], (second[0] == 0) & (second[1] == 0)
    return np.where(is_exact, least, next_below(least)), np.where(is_exact, most, next_above(most))


@dataclass(frozen=True, eq=False)
class _MeanInBand(Mean):
    """Any mean that differs from the `stated` one by a value of the `band`."""

    stated: Mean
    band: _EnclosedMean

    def __call__(self, states: Floats) -> Floats:
        return self.stated(states) + self.band(states)

    def error(self, states: Floats) -> Floats:
        return self.stated.error(states) + self.band.error(states)

    def enclosure(self, cells: Ints) -> IntervalEnclosure:
        stated, band = self.stated.enclosure(cells), self.band.enclosure(cells)
        return IntervalEnclosure(
            *_outward_sum(stated[:2], band[:2]), lambda mixing: _outward_sum(stated.after(mixing), band.after(mixing))
        )

    def interpolant(self, on: Lattice, means: int) -> Interpolant:
        stated, band = self.stated.interpolant(on, means), self.band.interpolant(on, means)
        return replace(
            stated,
            corners=stated.corners + band.corners,
            remainder=band.radius if stated.remainder is None else stated.remainder + band.radius,
            constants=tuple((axis, value) for axis, value in stated.constants if (axis, 0.0) in band.constants),
        )


def enclosed(function: AffineMean | NonlinearMean | EquationMean, partition: Partition) -> Mean:
    return _EnclosedMean(function, partition) if isinstance(function, EquationMean) else StatedMean(function, partition)


def _mean_of(mode: Component, partition: Partition) -> Mean:
    stated = enclosed(mode.mean, partition)
    return _MeanInBand(stated, _EnclosedMean(mode.error, partition)) if mode.error else stated


def _kernel(request: Request, laws: dict[object, Law]) -> TransitionKernel:
    """The kernel of the request's system. Modes with the same noise share one of the `laws`, and so the work on it."""
    switching, has_ranges = request.system.switching, bool(request.system.uncertain)
    request = request.for_steps(switching.step_names) if switching else request
    partition, dynamics = request.partition, request.system.dynamics
    assert dynamics is not None
    by_action = [
        [mode.with_scale_as_share(*partition.closed_cells) for mode in dynamics.modes[one]] for one in partition.actions
    ]
    laws |= {mode.noise_key: mode.noise for modes in by_action for mode in modes if mode.noise_key not in laws}
    branches = [
        [Branch(mode.weight, _mean_of(mode, partition), [laws[mode.noise_key]], scale=mode.scale) for mode in modes]
        for modes in by_action
    ]
    return TransitionKernel(branches=branches, borders=partition.borders, switching=switching, has_ranges=has_ranges)


def build(request: Request) -> Abstraction:
    laws: dict[object, Law] = {}
    kernel, dynamics = _kernel(request, laws), request.system.dynamics
    assert dynamics is not None
    modes = [mode for of_action in dynamics.modes.values() for mode in of_action]
    errors = {name for mode in modes if mode.error for name in mode.error.uncertain}
    uncertain = ", ".join(name for name in request.system.uncertain if name not in errors)

    def held() -> list[TransitionKernel]:
        return [_kernel(replace(request, system=system), laws) for system in request.system.held()]

    has_curvature = {mode.mean.curvature is not None for mode in modes if isinstance(mode.mean, NonlinearMean)}
    stated = [Assumption(Assumes.STATED_RANGES, uncertain) if uncertain else Assumption(Assumes.STATED_MODEL)]
    stated += [Assumption(Assumes.STATED_ERROR)] * bool(errors)
    return Abstraction(
        partition=request.partition,
        source=KernelSource(
            kernel=replace(kernel, held=held) if kernel.has_ranges else kernel,
            assumptions=[Assumption(Assumes.MEAN_BOUND, "curvature")] * (True in has_curvature),
            hint=Advice(Remedy.STATE_CURVATURE, "system.model.curvature") if False in has_curvature else None,
        ),
        guarantee=Guarantee.given(SOUND, [*stated, *[Assumption(Assumes.MEAN_BOUND, "slope")] * bool(has_curvature)]),
        details={"source": "model"},
    )

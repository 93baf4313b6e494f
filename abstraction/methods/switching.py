"""Switching from samples: the probability of each next mode, and the samples of each continuous step."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from abstraction.estimation.confidence import reaching_latest
from abstraction.estimation.logistic import Leaf, Split, Tree, blurred_if_rough, constant_leaf, grown_tree
from abstraction.estimation.regression import in_unit_box
from abstraction.logs.latest import is_latest
from abstraction.logs.log import Log
from abstraction.methods.request import Request
from abstraction.runtime.arrays import Bounds, Floats, Ints, cartesian_product, spread_over
from abstraction.space.modes import Switch, Switching, Weight
from abstraction.system.system import System

_MOST_SAMPLES = 100_000  # For one fit. Its band is then about 0.01 wide, and it takes a few seconds.
_BOXES_PER_BLOCK = 8192
_EDGE_ERROR = 1e-12  # Of the frame. A box whose edge is the end of a doubt does not reach into it.

Inputs = Callable[[Floats], Floats]


@dataclass(frozen=True, eq=False)
class _FittedWeight(Weight):
    """The `tree` takes a point and its `inputs`, within their `frame`. It may be of the opposite event.

    The bounds also reach to the tree of the `latest` stretch of a log.
    """

    tree: Tree
    latest: Tree | None
    frame: Floats
    inputs: Inputs
    is_opposite: bool = False

    def _arguments(self, points: Floats) -> Floats:
        return in_unit_box(np.hstack([points, self.inputs(points)]), self.frame)

    def __call__(self, points: Floats) -> Floats:
        chances = self.tree(self._arguments(points))
        return 1 - chances if self.is_opposite else chances

    def over(self, lows: Floats, highs: Floats) -> Bounds:
        """By the corners and the centre of each box."""
        axes, bounds = lows.shape[1], np.empty((2, len(lows)))
        fractions = np.vstack([cartesian_product([[0, 1]] * axes), np.full(axes, 0.5)])
        for block in (slice(start, start + _BOXES_PER_BLOCK) for start in range(0, len(lows), _BOXES_PER_BLOCK)):
            corners = lows[block, None] + (highs - lows)[block, None] * fractions
            points = self._arguments(corners.reshape(-1, axes))
            rises = self.latest(points) - self.tree(points) if self.latest else np.zeros(len(points))
            rises = rises.reshape(corners.shape[:2])
            least, most = self.tree.over(points.reshape(*rises.shape, -1))
            bounds[:, block] = reaching_latest((least, most), (rises.min(axis=1), rises.max(axis=1)))
        least, most = 1 - bounds[::-1] if self.is_opposite else bounds
        return least, most

    def jumps(self, axis: int) -> Floats:
        """Just outside each doubt."""
        ends = (end for tree in (self.tree, self.latest) if isinstance(tree, Split) for end in tree.thresholds())
        places = np.array(
            [end + _EDGE_ERROR * (-1, 1)[number % 2] for number, (along, end) in enumerate(ends) if along == axis]
        )
        return self.frame[axis].mean() + places * np.ptp(self.frame[axis]) / 2


@dataclass(frozen=True)
class _NextMode:
    """The switches from one mode: a tree for each of the `targets` seen, or one for two, and the chance of others."""

    frame: Floats
    targets: list[int]
    trees: list[Tree]
    latest: list[Tree | None]
    unseen: Leaf | None

    @classmethod
    def of(cls, domain: Floats, modes: int, risk: float, from_log: bool, samples: "_FromMode") -> "_NextMode":
        data, following = samples.data, samples.targets
        if not len(following):
            return cls(domain, [], [], [], None)
        arguments = data.regressors
        ends = np.column_stack([arguments.min(axis=0), arguments.max(axis=0)])[len(domain) :]
        frame = np.vstack([domain, ends + np.outer(np.ptp(ends, axis=1) == 0, [-1, 1])])
        targets = np.unique(following).tolist()
        fitted = targets[: 1 if len(targets) == 2 else None]
        share = risk / (len(fitted) + (len(targets) < modes))

        def grown(rows: Ints, target: int) -> Tree:
            rows = rows[spread_over(len(rows), _MOST_SAMPLES)]
            return grown_tree(in_unit_box(arguments[rows], frame), following[rows] == target, share)

        trees = [blurred_if_rough(grown(np.arange(len(following)), target), *arguments.shape) for target in fitted]
        late = np.flatnonzero(is_latest(data)) if from_log else None
        latest = [None if late is None else grown(late, target) for target in fitted]
        unseen = constant_leaf(np.zeros(len(following), bool), share) if len(targets) < modes else None
        return cls(frame, targets, trees, latest, unseen)

    def switches(self, inputs: Inputs, steps: Mapping[int, int]) -> Iterator[Switch]:
        """`steps` has the continuous step to each target that has one."""
        weight = partial(_FittedWeight, frame=self.frame, inputs=inputs)
        for number, target in enumerate(self.targets):
            at = number % len(self.trees)
            yield Switch(weight(self.trees[at], self.latest[at], is_opposite=at < number), target, steps.get(target))
        if self.unseen:
            yield Switch(weight(self.unseen, None), 0, None)


@dataclass(frozen=True)
class _FromMode:
    """The transitions of one log that leave one mode, along the continuous axes, and the mode that each enters."""

    log: int
    mode: int
    data: Log
    targets: Ints


def by_mode(system: System, logs: Sequence[Log]) -> list[_FromMode]:
    modes, samples = system.modes, []
    for number, whole in enumerate(logs):
        origins = modes.of(whole.states)
        for mode in range(modes.count):
            from_mode = whole.select(origins == mode)
            data = replace(
                from_mode,
                states=from_mode.states[:, modes.continuous],
                following=from_mode.following[:, modes.continuous],
            )
            samples.append(_FromMode(number, mode, data, modes.of(from_mode.following)))
    return samples


def _inputs_at(system: System, action: int, mode: int, points: Floats) -> Floats:
    return system.inputs_at(action, system.modes.states(points, mode))


def _no_inputs(points: Floats) -> Floats:
    return np.empty((len(points), 0))


def estimated_switching(
    request: Request, samples: Sequence[_FromMode], steps_of: Callable[[int, int], Mapping[int, int]], steps: int
) -> Switching:
    """The switching that the samples show. `steps_of(action, mode)` has the step to each next mode.

    There is a log for each action, or one for all.
    """
    system, modes = request.system.without_code(), request.system.modes
    risk, logs = (1 - request.options.confidence) / 2 / len(samples), len(samples) // modes.count
    job = partial(_NextMode.of, system.domain[modes.continuous], modes.count, risk, request.system.from_log)
    fits = list(request.workers.compute(job, samples, "Fitting the next mode"))

    def switches(action: int, mode: int) -> list[Switch]:
        at = action % logs * modes.count + mode
        inputs = _no_inputs if samples[at].data.inputs is None else partial(_inputs_at, system, action, mode)
        return list(fits[at].switches(inputs, steps_of(action, mode)))

    return Switching(
        modes, [[switches(action, mode) for mode in range(modes.count)] for action in range(len(system.actions))], steps
    )

"""What an estimated step allows for: places with no data, events too rare to show, and what its samples refute."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial, reduce

import numpy as np
from scipy.special import ndtr, ndtri

from abstraction.estimation.predictive import Excess, PredictiveCheck
from abstraction.kernel.transition import TransitionKernel
from abstraction.operators.operator import Expectation, Operator
from abstraction.runtime.arrays import Floats, Ints, Mask
from abstraction.space.grid import Grid, usual_widths
from abstraction.space.lattice import Lattice, Range


@dataclass(frozen=True)
class Contamination:
    """For one action, in each box. That `share` of a step may go anywhere, or all of it `without_data`.

    `shift` is how far the mean may be off, in lengths of the noise.
    """

    without_data: Mask
    share: Floats | None = None
    shift: Floats | None = None

    def __call__(self, expectation: Expectation, within: Range, boxes: Ints) -> Floats:
        function = expectation(boxes)
        if self.share is not None:
            added = self.share[boxes] * within.most
            if self.shift is not None:  # A shift of Gaussian noise can add this much to a mean, and no more.
                rows = np.flatnonzero(self.shift[boxes])
                level = ((function[rows].mean(axis=1) - within.least) / within.width).clip(1e-9, 1)
                added[rows] += within.width * (ndtr(ndtri(level) + self.shift[boxes[rows]]) - level)
            function *= 1 - self.share[boxes, None]
            function += added[:, None]
        function[self.without_data[boxes]] = within.most
        return function


def contaminations(grid: Grid, kernel: TransitionKernel, on: Lattice, with_shares: bool) -> list[Contamination]:
    """One for each action. Resamples are compared without the shares."""
    centres, actions = on.boxes.centres, range(len(kernel.branches))
    lacking = kernel.without_data
    by_action = np.zeros((len(actions), len(centres)), bool) if lacking is None else lacking[grid.locate(centres)].T
    if not (with_shares and kernel.resamples):
        return list(map(Contamination, by_action))
    return [Contamination(by_action[action], kernel.resamples.contamination(action, centres)) for action in actions]


@dataclass(frozen=True)
class Contaminated:
    step: Operator
    by_action: Sequence[Contamination]

    @property
    def error(self) -> float:
        return self.step.error

    def __call__(self, function: Floats, beyond: Floats, within: Range) -> Callable[[int], Expectation]:
        under = self.step(function, beyond, within)
        return lambda action: partial(self.by_action[action], under(action), within)


class BiasAware:
    """An operator that adds, for each function, an upper confidence limit of the bias that the samples show."""

    def __init__(self, step: Operator, kernel: TransitionKernel, on: Lattice) -> None:
        assert kernel.resamples
        self.step, self.error, self._resamples, self._boxes = step, step.error, kernel.resamples, on.boxes
        checks = dict.fromkeys(map(kernel.resamples.check, range(len(kernel.branches))))
        self._landings = {check: kernel.borders.landings(on.boxes, check.points) for check in checks}
        self._reach = usual_widths(on.boxes) / 2

    def __call__(self, function: Floats, beyond: Floats, within: Range) -> Callable[[int], Expectation]:
        under, values = self.step(function, beyond, within), np.append(function.mean(axis=1), beyond).clip(*within)
        lowest = np.append(reduce(np.minimum, function.T), beyond).clip(*within)

        @cache
        def compared(check: PredictiveCheck) -> tuple[Excess, float]:
            landings = self._landings[check]
            return check.excess(values[landings]), lowest[landings[0]].min()

        def under_action(action: int) -> Expectation:
            expectation, (excess, least_seen) = under(action), compared(self._resamples.check(action))

            def with_excess(boxes: Ints) -> Floats:
                bound = expectation(boxes)
                if excess.tables:
                    arguments = self._resamples.arguments(action, self._boxes.centres[boxes])
                    added = excess.near(arguments, self._reach)[:, None]
                    bound += np.minimum(added, (within.most - bound.min(axis=1, keepdims=True)).clip(0))
                # The fit gets no credit for values that no sample reached.
                return np.maximum(bound, least_seen) if least_seen > within.least else bound

            return with_excess

        return under_action


def contaminated(
    step: Operator, grid: Grid, kernel: TransitionKernel, on: Lattice, shifts: Sequence[Floats] = ()
) -> Operator:
    """An estimate's step with all its allowances. Under each action, the mean may be off by those `shifts`."""
    if not kernel.is_estimate:
        return step
    by_action = contaminations(grid, kernel, on, True)
    for action, shift in enumerate(shifts):
        by_action[action] = replace(by_action[action], shift=shift if shift.any() else None)
    return Contaminated(BiasAware(step, kernel, on) if kernel.resamples else step, by_action)

"""Bounds from value iteration on lattices, with a verifier for each kind of operator."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from weakref import WeakKeyDictionary

import numpy as np

from abstraction.discretise.abstraction import Abstraction, KernelSource
from abstraction.discretise.build import partition_of_steps
from abstraction.facts import NOT_APPLICABLE, Advice, Assumption, Obstacle, Refusal, Remedy
from abstraction.imdp.partition import ContinuousPartition, Partition
from abstraction.kernel.transition import TransitionKernel
from abstraction.operators.by_axis import ByAxis
from abstraction.operators.combined import SwitchedLattices, WithHeldRanges, side_by_side
from abstraction.operators.estimated import EstimatedPolynomials
from abstraction.operators.gaussian import BoundedPolynomials
from abstraction.operators.multilinear.discretisation import Multilinear
from abstraction.operators.multilinear.relative import RelativeMultilinear
from abstraction.operators.multilinear.sampled import SampledMultilinear
from abstraction.operators.multilinear.scaled import ScaledLine
from abstraction.operators.operator import Discretisation
from checkers.logic.formula import LtlPath, Property, nesting
from checkers.verifiers.lattice.evaluate import Sharpened
from checkers.verifiers.lattice.refine import PRECISION, STALLED, Task, piles_up, sharpen
from checkers.verifiers.lattice.value_iteration import ImdpBounds
from checkers.verifiers.verifier import (
    MORE_SAMPLES,
    Budget,
    Outcome,
    Sentences,
    WidthShares,
    finer_grid,
    finer_lattice,
    first_advice,
    most_helpful,
    shares_by_cell,
    sharpening_on,
    spans_strategies,
    warn_if_leaving_succeeds,
    within_cells,
)

_MOST_AXES_FOR_PLANES = 3  # With more, a multilinear lattice is seldom fine enough.


def _on_the_lattice(abstraction: Abstraction, result: Sharpened, budget: Budget) -> Sentences:
    """The advice on the lattice's share of the width."""
    source, shares = abstraction.source, result.shares
    assert isinstance(source, KernelSource)
    if result.stopped == PRECISION:
        return (Advice(Remedy.LITTLE_LEFT, shares.at_a_point),)
    if result.stopped != STALLED:
        return finer_lattice(Remedy.FINER_LATTICE, budget.work, shares.lattice), *filter(None, [source.hint])
    cause = Remedy.STALLED_BY_FIT if abstraction.is_estimate else Remedy.STALLED_BY_NESTING
    cause = Remedy.STALLED_BY_SAMPLES if abstraction.additive else cause
    return (Advice(Remedy.STALLED_BY_RANGES if abstraction.has_ranges else cause, shares.lattice),)


def _width(abstraction: Abstraction, formula: Property, result: Sharpened, budget: Budget) -> WidthShares:
    partition, widths, shares = abstraction.partition, result.answer.upper - result.answer.lower, result.shares
    if np.isinf(widths).any():
        return shares_by_cell(abstraction, formula, widths, widths)
    on_actions = finer_grid(Remedy.FINER_STRATEGY, partition.grid, shares.actions)
    if spans := spans_strategies(partition, formula):
        on_actions = Advice(Remedy.DIRECTION_FOR_SHARE, shares.actions)
    remedies = {
        MORE_SAMPLES: shares.sampling,
        **within_cells(shares.variation, shares.at_a_point, budget.starts),
        _on_the_lattice(abstraction, result, budget): shares.lattice,
        (on_actions,): shares.actions,
    }
    parts = {"lattice": shares.lattice, "variation": shares.variation, "actions": shares.actions}
    return WidthShares(
        mean=shares.total,
        largest=float(widths.max()),
        sampling=shares.sampling,
        grid=shares.total - shares.sampling,
        spans_strategies=spans,
        advice=first_advice(abstraction, widths) or most_helpful(remedies),
        parts=parts | {"outside": shares.outside} if partition.outside_unknown or shares.outside else parts,
    )


class LatticeVerifier(ABC):
    """Value iteration with one kind of operator. All formulas of one call share their lattices."""

    def __init__(self) -> None:
        # A discretisation has surveyed the kernel, which a later call need not do again.
        self._made: WeakKeyDictionary[KernelSource, dict[bool, Discretisation]] = WeakKeyDictionary()

    @abstractmethod
    def _serves(self, source: KernelSource) -> bool: ...

    @abstractmethod
    def _make(self, abstraction: Abstraction, source: KernelSource, is_game: bool) -> Discretisation: ...

    def _assumptions(self, abstraction: Abstraction) -> list[Assumption]:
        return []

    def discretisation(self, abstraction: Abstraction, is_game: bool = False) -> Discretisation:
        """The lattices and their operators. Those for a game also bound it against the best values of the constants."""
        source = abstraction.source
        assert isinstance(source, KernelSource)
        if is_game not in (made := self._made.setdefault(source, {})):
            made[is_game] = self._make(abstraction, source, is_game)
        return made[is_game]

    def refusal(self, abstraction: Abstraction, formula: Property) -> Refusal | None:
        if any(query.is_total for query in formula.queries):
            return Refusal(Obstacle.TOTAL_REWARD)
        if not isinstance(abstraction.source, KernelSource):
            return NOT_APPLICABLE
        if len(abstraction.partition.borders.open_exits) and any(query.is_average for query in formula.queries):
            return Refusal(Obstacle.AVERAGE_WITH_EXITS)
        if formula.has_general_ltl:
            return Refusal(Obstacle.GENERAL_LTL)
        if abstraction.additive and any(isinstance(one.path, LtlPath) and nesting(one) > 1 for one in formula.queries):
            return Refusal(Obstacle.INNER_OPERATOR)
        return None if self._serves(abstraction.source) else Refusal(Obstacle.NO_LATTICE)

    def _task(self, abstraction: Abstraction, formulas: Sequence[Property], budget: Budget) -> Task:
        partition, without_data = abstraction.partition, abstraction.without_data
        enclosing = None if abstraction.is_estimate else budget.imdp
        is_game = any(query.ranges for formula in formulas for query in formula.queries)
        return Task(
            discretisation=self.discretisation(abstraction, is_game),
            partition=partition,
            properties=formulas,
            starts=budget.starts,
            imdp_bounds=partial(ImdpBounds, enclosing.model, enclosing.certifier()) if enclosing else None,
            known=enclosing.evaluator.thresholds if enclosing else {},
            states=budget.strategy_states(partition),
            without_data=np.zeros(partition.grid.size, bool) if without_data is None else np.all(without_data, axis=1),
            budget=budget.work,
            timeout=budget.settings.timeout,
            is_uncertain=abstraction.is_estimate or abstraction.additive is not None or abstraction.has_ranges,
            factors=budget.factors,
            targets=budget.targets,
        )

    def piles_up(self, abstraction: Abstraction, formulas: Sequence[Property], budget: Budget) -> bool:
        """Whether the errors of all its steps would sum to much."""
        return piles_up(self._task(abstraction, formulas, budget))

    def verify(self, abstraction: Abstraction, formulas: Sequence[Property], budget: Budget) -> list[Outcome]:
        task, source = self._task(abstraction, formulas, budget), abstraction.source
        assert isinstance(source, KernelSource)
        evaluator, results = sharpen(task, budget.workers)
        lattice, thresholds = evaluator.lattice, evaluator.thresholds_by_cell()
        further = *source.assumptions, *task.discretisation.assumptions, *self._assumptions(abstraction)
        for formula in formulas:
            warn_if_leaving_succeeds(formula, evaluator)
        return [
            Outcome(
                answer=result.answer,
                guarantee=abstraction.guarantee.assuming(*further),
                width=_width(abstraction, formula, result, budget),
                sharpening=sharpening_on(lattice, result.stopped, task.discretisation.name),
                thresholds=thresholds,
                enclosure=result.enclosure,
                leaving=result.irreducible.leaving or (lambda points: np.zeros(len(points))),
                relative_width=result.shares.at_a_point / result.scale,
                relative_lattice_share=result.shares.lattice / result.scale,
            )
            for formula, result in zip(formulas, results, strict=True)
        ]


class _OverAllAxes(LatticeVerifier):
    """A verifier whose operators know nothing of modes or of games, which are wrapped around them here."""

    @abstractmethod
    def _plain(
        self, partition: Partition, kernel: TransitionKernel, resamples: int, steps: int | None
    ) -> Discretisation: ...

    def _make(self, abstraction: Abstraction, source: KernelSource, is_game: bool) -> Discretisation:
        assert source.request is not None
        whole, bootstrap = abstraction.partition, abstraction.errors.bootstrap
        held = source.kernel.held() if is_game and source.kernel.held else []
        kernel = side_by_side([source.kernel, *held]) if held else source.kernel
        partition = partition_of_steps(
            replace(whole, actions=whole.actions * (1 + len(held))) if held else whole, kernel
        )
        made = self._plain(partition, kernel, bootstrap.count if bootstrap else 0, source.request.steps)
        if kernel.switching and isinstance(partition, ContinuousPartition):
            made = SwitchedLattices(partition, kernel.switching, made)
        return WithHeldRanges(made, len(whole.actions), len(held)) if held else made


def _needs_planes(kernel: TransitionKernel) -> bool:
    return bool(kernel.sampling or kernel.disturbances or kernel.followed)


class PolynomialVerifier(_OverAllAxes):
    """Piecewise polynomials, for Gaussian noise or a smooth estimate."""

    def _serves(self, source: KernelSource) -> bool:
        kernel = source.kernel
        return not _needs_planes(kernel) and (EstimatedPolynomials.serves(kernel) or BoundedPolynomials.serves(kernel))

    def _plain(
        self, partition: Partition, kernel: TransitionKernel, resamples: int, steps: int | None
    ) -> Discretisation:
        if EstimatedPolynomials.serves(kernel):
            return EstimatedPolynomials(partition, kernel, resamples)
        return BoundedPolynomials(partition, kernel)


class MultilinearVerifier(_OverAllAxes):
    """Piecewise-multilinear bounds, for any noise or none."""

    def _serves(self, source: KernelSource) -> bool:
        kernel = source.kernel
        return Multilinear.serves(kernel) and (_needs_planes(kernel) or not EstimatedPolynomials.serves(kernel))

    def _plain(
        self, partition: Partition, kernel: TransitionKernel, resamples: int, steps: int | None
    ) -> Discretisation:
        return (SampledMultilinear if kernel.sampling else Multilinear)(partition, kernel, resamples, steps)


class ScaledLineVerifier(_OverAllAxes):
    """Piecewise-linear bounds on one axis, on boxes that follow the noise's scale."""

    def _serves(self, source: KernelSource) -> bool:
        # It takes the worst value of a constant anew for each place that a step may pass, which no finer box mends.
        return ScaledLine.serves(source.kernel) and not source.kernel.has_ranges

    def _plain(
        self, partition: Partition, kernel: TransitionKernel, resamples: int, steps: int | None
    ) -> Discretisation:
        return ScaledLine(partition, kernel, steps, is_rare=False)


class RareEventVerifier(_OverAllAxes):
    """Piecewise-multilinear bounds whose errors are in proportion to a probability's distance from `origin`, 0 or 1."""

    def __init__(self, origin: float) -> None:
        super().__init__()
        self._origin = origin

    def _serves(self, source: KernelSource) -> bool:
        return RelativeMultilinear.serves(source.kernel) or ScaledLine.serves(source.kernel)

    def _plain(
        self, partition: Partition, kernel: TransitionKernel, resamples: int, steps: int | None
    ) -> Discretisation:
        return (ScaledLine if ScaledLine.serves(kernel) else RelativeMultilinear)(partition, kernel, steps)

    def _task(self, abstraction: Abstraction, formulas: Sequence[Property], budget: Budget) -> Task:
        return replace(super()._task(abstraction, formulas, budget), origin=self._origin)


class ByAxisVerifier(LatticeVerifier):
    """A sum along one axis after another, if they step independently."""

    def _serves(self, source: KernelSource) -> bool:
        # Its boxes should be as narrow as the noise. So with a noiseless axis it is a last resort.
        is_noisy = all(law.length > 0 for axis in source.axes for law in axis.laws)
        return bool(source.axes) and (is_noisy or len(source.axes) > _MOST_AXES_FOR_PLANES)

    def _make(self, abstraction: Abstraction, source: KernelSource, is_game: bool) -> Discretisation:
        assert source.request is not None
        return ByAxis(abstraction.partition, source.axes, source.request.starts, source.request.steps)

    def _assumptions(self, abstraction: Abstraction) -> list[Assumption]:
        assert abstraction.parts is not None
        return [abstraction.parts.dependence.assumption(abstraction.partition.grid.axes)]

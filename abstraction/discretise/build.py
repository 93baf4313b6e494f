"""From a kernel to an interval MDP, flat or staged."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from abstraction.discretise.abstraction import Abstraction, Bootstrap, Errors, KernelSource, ModelRequest
from abstraction.discretise.errors import misfits, with_errors
from abstraction.discretise.flat import (
    averaged,
    centre_source,
    enclosing_source,
    never_leaves,
    pointwise_source,
    switched_source,
)
from abstraction.discretise.staged.build import assemble_in_stages, finest_model, require_entries
from abstraction.discretise.staged.by_axis import StagesByAxis
from abstraction.discretise.staged.estimate import with_sampling_error
from abstraction.discretise.staged.form import StagedForm
from abstraction.facts import Assumes, Obstacle, Refusal
from abstraction.imdp.closed_loop import MealyMachine, closed_loop
from abstraction.imdp.model import IMDP, with_guarantee, with_starts
from abstraction.imdp.partition import ContinuousPartition, Partition, whole_of
from abstraction.imdp.rows import RowSource, assemble, require_room
from abstraction.imdp.strategy import Strategy
from abstraction.kernel.transition import Branches, TransitionKernel
from abstraction.logs.log import Log
from abstraction.operators.by_axis import AxisKernel
from abstraction.operators.estimated import EstimatedPolynomials
from abstraction.runtime.arrays import Floats, Mask, spread_over
from abstraction.runtime.errors import NotStaged, TooLarge
from abstraction.runtime.parallel import Workers
from abstraction.runtime.progress import log

# A model with more entries takes a gigabyte, and longer than sharpening. Beyond the second, no row is even tried.
_LARGE, _HUGE = 12_000_000, 50_000_000
# Rows whose lower bounds sum to less leave most of each step to the adversary, so that a few steps give [0, 1].
_TELLING_MASS, _ROWS_TRIED = 0.25, 5
_FEWEST_AXES_TO_SKIP, _MANY_AXES = 3, 4

_COPIES_FOR_ERRORS = 3  # Of a model, while its errors are added.
_STATE_DEPENDENT = Refusal(Obstacle.STATE_DEPENDENT_NOISE)


def _smaller_by_axis(staged: StagedForm, axes: Sequence[AxisKernel]) -> StagesByAxis | None:
    """The model with a stage for each axis, if the nodes around a mean would be too many."""
    if not axes:
        return None
    by_axis, entries = StagesByAxis(staged.partition, axes), staged.forecast(staged.first_order())
    is_many = len(axes) >= _MANY_AXES or entries > _LARGE / 4
    return by_axis if is_many and by_axis.entries < max(entries, _LARGE / 4) else None


@dataclass(frozen=True, kw_only=True)
class Models:
    """`partition` is that of the kernel's steps, and `flat` has the rows of the whole."""

    partition: Partition
    flat: RowSource
    staged: StagedForm | None
    axes: Sequence[AxisKernel]
    workers: Workers

    def _in_stages(self) -> tuple[float, Callable[[], IMDP]]:
        """About how many entries the staged model of first order has, and a way to build it."""
        if self.staged is None:
            raise NotStaged(_STATE_DEPENDENT)
        if by_axis := _smaller_by_axis(self.staged, self.axes):
            return by_axis.entries, by_axis.assembled
        plain = self.staged.first_order()
        return self.staged.forecast(plain), partial(assemble_in_stages, self.staged, plain, {})

    def _is_wasteful(self) -> bool:
        whole = whole_of(self.partition)
        entries = whole.grid.size * len(whole.actions) * self.flat.width
        if entries <= _LARGE or len(self.partition.grid.axes) < _FEWEST_AXES_TO_SKIP:
            return False
        if entries > _HUGE:
            return True
        cells = (
            np.arange(whole.grid.size)
            if self.flat.without_data is None
            else np.flatnonzero(~self.flat.without_data[:, 0])
        )
        cells = cells[spread_over(len(cells), _ROWS_TRIED)]
        return not len(cells) or bool(self.flat.rows(0, cells).lower.sum() < _TELLING_MASS * len(cells))

    def worthwhile(self, form: str) -> IMDP:
        """A model for a run that can do without one. Raises TooLarge if none repays its cost."""
        if form != "auto" or not self._is_wasteful():
            return self.of_form(form)
        if self.staged and (staged := self._in_stages())[0] <= _LARGE:
            log.info("A flat model would be large and say next to nothing, so this one is staged.")
            return staged[1]()
        raise TooLarge("A model of this grid would be large, and say next to nothing. abstraction.form asks for one.")

    def of_form(self, form: str) -> IMDP:
        if form == "staged":
            return self._in_stages()[1]()
        try:
            return assemble(whole_of(self.partition), self.flat, self.workers)
        except TooLarge as refusal:
            if form == "auto" and self.staged is None:
                raise TooLarge(f"{refusal} It cannot be staged, since {_STATE_DEPENDENT}.") from None
            if form == "auto":
                with suppress(TooLarge):
                    model = self._in_stages()[1]()
                    log.info("A flat model would not fit in memory, so this one is staged.")
                    return model
            raise


def _of_whole(partition: Partition, kernel: TransitionKernel, rows: RowSource, at_centres: bool = False) -> RowSource:
    if kernel.switching and isinstance(partition, ContinuousPartition):
        return switched_source(partition, kernel.switching, rows, at_centres)
    return rows


def _at_centres(partition: Partition, kernel: TransitionKernel, width: int, branches: Branches) -> IMDP:
    source = _of_whole(partition, kernel, centre_source(partition.grid, kernel, branches, width), at_centres=True)
    return assemble(whole_of(partition), replace(source, rows=lambda *which: source.rows(*which).normalised()), None)


def _by_action(partition: Partition, kernel: TransitionKernel, by_step: Floats, unknown: float) -> Floats:
    if kernel.switching and isinstance(partition, ContinuousPartition):
        return averaged(partition, kernel.switching, by_step, kernel.without_data, unknown)
    return by_step


def _without_data(partition: Partition, kernel: TransitionKernel) -> Mask | None:
    """By cell and action, whether data is lacking. With switching, that is where most of a step is not known."""
    lacking = kernel.without_data
    return None if lacking is None else _by_action(partition, kernel, lacking.astype(np.float64), 1) > 0.5


def _bootstrap(
    partition: Partition, kernel: TransitionKernel, samples: Sequence[Log], width: int, model: IMDP | None
) -> Bootstrap | None:
    if (resamples := kernel.resamples) is None:
        return None
    unseen = [resamples.contamination(action, partition.grid.centres) for action in range(len(partition.actions))]
    at_centres = partial(_at_centres, partition, kernel, width)
    return Bootstrap(
        replicate=lambda number: at_centres(resamples.draw(number)),
        alternative_fits=lambda: map(at_centres, resamples.alternative_fits()),
        count=resamples.count(model.entries if model else None),
        confidence=resamples.confidence,
        unseen=_by_action(partition, kernel, np.column_stack(unseen), 0),
        samples=samples,
        find_misfits=lambda: _by_action(partition, kernel, misfits(partition, kernel), 0),
    )


def _without_margins(partition: Partition, kernel: TransitionKernel, stages: int, workers: Workers) -> IMDP:
    assert kernel.sampling
    plain = replace(kernel, branches=kernel.sampling.plain)
    flat, staged = (
        _of_whole(partition, plain, enclosing_source(partition.grid, plain)),
        StagedForm.of(partition, plain),
    )
    models = Models(partition=partition, flat=flat, staged=staged, axes=(), workers=workers)
    return models.of_form("staged" if stages > 1 else "flat")


def partition_of_steps(whole: Partition, kernel: TransitionKernel) -> Partition:
    """The partition that the kernel's branches are over: with switching, that of the continuous axes and steps."""
    return ContinuousPartition.of(whole).for_steps(kernel.switching) if kernel.switching else whole


def discretised(
    abstraction: Abstraction, request: ModelRequest, form: str, axes: Sequence[AxisKernel] = ()
) -> Abstraction:
    """The abstraction with a model of its kernel, unless that is too large.

    `axes` are the kernel's, if they step independently.
    """
    source, whole, workers = abstraction.source, request.partition, request.workers
    assert isinstance(source, KernelSource)
    kernel, partition = source.kernel, partition_of_steps(whole, source.kernel)
    if len(whole.borders.open_exits) and never_leaves(partition.grid, kernel):  # Then nothing beyond the domain counts.
        whole = replace(whole, borders=replace(whole.borders, open_exits=whole.borders.open_exits[:0]))
        partition = partition_of_steps(whole, kernel)
    flat = (pointwise_source if EstimatedPolynomials.serves(kernel) else enclosing_source)(partition.grid, kernel)
    models = Models(
        partition=partition,
        flat=replace(_of_whole(partition, kernel, flat), has_unknown=kernel.resamples is not None),
        staged=StagedForm.of(partition, kernel),
        axes=axes,
        workers=workers,
    )
    model, why_no_model = None, ""
    try:
        if request.wants_model:
            model = models.of_form(form) if request.needs_model else models.worthwhile(form)
    except TooLarge as refusal:
        why_no_model = str(refusal)
    bootstrap = _bootstrap(partition, kernel, abstraction.samples, flat.width, model)
    errors, guarantee = Errors(are_enclosed=not kernel.is_estimate, bootstrap=bootstrap), abstraction.guarantee
    if bootstrap and model and model.stages == 1:
        with suppress(TooLarge):
            require_room(whole, _COPIES_FOR_ERRORS * models.flat.width)
            model, errors = (
                with_errors(whole, model, bootstrap, workers),
                Errors(bootstrap=bootstrap, plain_model=model),
            )
    if kernel.sampling and model:
        errors = replace(errors, without_sampling=partial(_without_margins, partition, kernel, model.stages, workers))
    if bootstrap and not kernel.is_deterministic:
        guarantee = guarantee.assuming(bootstrap.assumption(Assumes.BOOTSTRAP_AND_BIAS))
    return replace(
        abstraction,
        partition=whole,
        guarantee=guarantee,
        source=replace(source, request=request, axes=axes, staged=models.staged),
        model=model,
        why_no_model=why_no_model,
        errors=errors,
        without_data=_without_data(partition, kernel),
    )


def staged_model(
    abstraction: Abstraction, starts: Mapping[str, Floats], entries: float | None, strategy: Strategy | None = None
) -> IMDP:
    """The staged model of second order, with its guarantee and states for those starts, or its closed loop.

    It has at most that many `entries`. With no number, it is about as fine as the cells.
    """
    source, whole = abstraction.source, abstraction.partition
    if not isinstance(source, KernelSource):
        raise NotStaged(Refusal(Obstacle.NO_MEAN))
    if (form := source.staged) is None:
        raise NotStaged(_STATE_DEPENDENT)
    errors, guarantee = Errors(are_enclosed=not form.kernel.is_estimate), abstraction.guarantee
    is_large = form.forecast(form.first_order()) > (entries or _LARGE)
    if (is_large or len(source.axes) >= _MANY_AXES) and (by_axis := _smaller_by_axis(form, source.axes)):
        require_entries(by_axis.entries, entries)
        model = with_starts(by_axis.assembled(), starts)
        model = closed_loop(model, strategy) if strategy else model
    else:
        bootstrap = abstraction.errors.bootstrap
        if bootstrap and source.request and (found := with_sampling_error(form, bootstrap, source.request.workers)):
            form, errors, guarantee = found[0], Errors(bootstrap=bootstrap), guarantee.assuming(*found[1])
        model = finest_model(form, starts, entries, MealyMachine.of(strategy, whole.grid) if strategy else None)
        guarantee = guarantee.assuming(*source.assumptions) if len(model._supports) else guarantee
    require_entries(model.entries, entries)
    return with_guarantee(model, replace(abstraction, errors=errors, guarantee=guarantee).model_guarantee())

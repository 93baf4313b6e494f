"""From a kernel to all that a run solves: an interval MDP, flat or staged, and the ways to sharpen it."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from abstraction.discretise.abstraction import Abstraction, Bootstrap, ModelRequest
from abstraction.discretise.errors import misfits, with_errors
from abstraction.discretise.flat import centre_source, enclosing_source, never_leaves, pointwise_source
from abstraction.discretise.staged.build import assemble_in_stages
from abstraction.discretise.staged.by_axis import StagesByAxis
from abstraction.discretise.staged.form import STATE_DEPENDENT, StagedForm
from abstraction.discretise.switched import averaged, switched_source
from abstraction.imdp.model import IMDP
from abstraction.imdp.partition import ContinuousPartition, Partition, whole_of
from abstraction.imdp.rows import RowSource, assemble, require_room
from abstraction.kernel.transition import Branches, TransitionKernel
from abstraction.operators.by_axis import AxisKernel, ByAxis
from abstraction.operators.estimated import EstimatedPolynomials
from abstraction.operators.gaussian import BoundedPolynomials
from abstraction.operators.held import WithHeldRanges, side_by_side
from abstraction.operators.multilinear.discretisation import Multilinear
from abstraction.operators.multilinear.sampled import SampledMultilinear
from abstraction.operators.operator import Discretisation
from abstraction.operators.switched import SwitchedLattices
from abstraction.runtime.arrays import Floats, Mask, spread_over
from abstraction.runtime.errors import NotStaged, TooLarge
from abstraction.runtime.parallel import Workers
from abstraction.runtime.progress import log

# A model with more entries takes a gigabyte, and longer than sharpening. Beyond the second, no row is even tried.
_LARGE, _HUGE = 12_000_000, 50_000_000
# Rows whose lower bounds sum to less leave most of each step to the adversary, so that a few steps give [0, 1].
_TELLING_MASS, _ROWS_TRIED = 0.25, 5
_FEWEST_AXES_TO_SKIP, _MANY_AXES = 3, 4

_MOST_AXES_FOR_PLANES = 3  # With more, a multilinear lattice is seldom fine enough.
_COPIES_FOR_ERRORS = 3  # Of a model, while its errors are added.
_BIAS = "Other fits, and a comparison of the fit with its samples, stand for the bias."


@dataclass(frozen=True, kw_only=True)
class Models:
    """`partition` is that of the kernel's steps, and `flat` has the rows of the whole."""

    partition: Partition
    flat: RowSource
    staged: StagedForm | None
    by_axis: StagesByAxis | None
    workers: Workers

    def _in_stages(self) -> tuple[float, Callable[[], IMDP]]:
        """About how many entries it has. In many axes, the nodes around a mean lie too far apart."""
        if self.staged is None:
            raise NotStaged(STATE_DEPENDENT)
        (entries,) = self.staged.forecasts([1])
        is_many = len(self.partition.grid.axes) >= _MANY_AXES or entries > _LARGE / 4
        if self.by_axis and is_many and self.by_axis.entries < max(entries, _LARGE / 4):
            return self.by_axis.entries, self.by_axis.assembled
        return entries, partial(assemble_in_stages, self.partition, self.staged)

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
        """For a run that can do without one. Raises TooLarge if none is worth its cost."""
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
                raise TooLarge(f"{refusal} It cannot be staged, since {STATE_DEPENDENT}.") from None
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
    """With switching, where most of a step is not known."""
    lacking = kernel.without_data
    return None if lacking is None else _by_action(partition, kernel, lacking.astype(np.float64), 1) > 0.5


def _bootstrap(partition: Partition, kernel: TransitionKernel, width: int, model: IMDP | None) -> Bootstrap | None:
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
        samples=kernel.samples,
        find_misfits=lambda: _by_action(partition, kernel, misfits(partition, kernel), 0),
    )


def _without_margins(partition: Partition, kernel: TransitionKernel, stages: int, workers: Workers) -> IMDP:
    assert kernel.sampling
    plain = replace(kernel, branches=kernel.sampling.plain)
    flat, staged = (
        _of_whole(partition, plain, enclosing_source(partition.grid, plain)),
        StagedForm.of(partition.grid, plain),
    )
    models = Models(partition=partition, flat=flat, staged=staged, by_axis=None, workers=workers)
    return models.of_form("staged" if stages > 1 else "flat")


def _for_steps(
    partition: Partition, kernel: TransitionKernel, resamples: int, steps: int | None
) -> list[Discretisation]:
    if kernel.sampling:
        return [SampledMultilinear(partition, kernel, resamples, steps)]
    if kernel.disturbances or kernel.followed:
        return [Multilinear(partition, kernel, resamples, steps)] * Multilinear.serves(kernel)
    if EstimatedPolynomials.serves(kernel):
        return [EstimatedPolynomials(partition, kernel, resamples)]
    found: list[Discretisation] = [BoundedPolynomials(partition, kernel)] if BoundedPolynomials.serves(kernel) else []
    return [*found, Multilinear(partition, kernel, resamples, steps)] if Multilinear.serves(kernel) else found


def _on_lattices(
    partition: Partition, kernel: TransitionKernel, resamples: int, steps: int | None
) -> list[Discretisation]:
    """Those that serve, the best first."""
    found = _for_steps(partition, kernel, resamples, steps)
    if kernel.switching and isinstance(partition, ContinuousPartition):
        return [SwitchedLattices(partition, kernel.switching, one) for one in found]
    return found


def _for_games(
    whole: Partition, kernel: TransitionKernel, steps: int | None, others: Sequence[Discretisation]
) -> list[Discretisation]:
    assert kernel.held
    held = kernel.held()
    joined = side_by_side([kernel, *held])
    partition = replace(whole, actions=whole.actions * (1 + len(held)))
    partition = ContinuousPartition.of(partition).for_steps(joined.switching) if joined.switching else partition
    found = _on_lattices(partition, joined, 0, steps)
    return [*(WithHeldRanges(one, len(whole.actions), len(held)) for one in found), *others]


def _suits_a_sum_by_axis(axes: Sequence[AxisKernel]) -> bool:
    """Its boxes should be as narrow as the noise. So with a noiseless axis it is a last resort."""
    is_noisy = all(law.length > 0 for one in axes for law in one.laws)
    return bool(axes) and (is_noisy or len(axes) > _MOST_AXES_FOR_PLANES)


def discretised(
    kernel: TransitionKernel, request: ModelRequest, form: str, axes: Sequence[AxisKernel] = ()
) -> Abstraction:
    """A run can go on without a model that is too large. `axes` are the kernel's, if they step independently."""
    whole, steps, workers = request.partition, request.steps, request.workers
    partition = ContinuousPartition.of(whole).for_steps(kernel.switching) if kernel.switching else whole
    if len(whole.borders.open_exits) and never_leaves(partition.grid, kernel):  # Then nothing beyond the domain counts.
        closed = replace(whole, borders=replace(whole.borders, open_exits=whole.borders.open_exits[:0]))
        return discretised(kernel, replace(request, partition=closed), form, axes)
    is_smooth_estimate = EstimatedPolynomials.serves(kernel)
    flat = (pointwise_source if is_smooth_estimate else enclosing_source)(partition.grid, kernel)
    models = Models(
        partition=partition,
        flat=replace(_of_whole(partition, kernel, flat), has_unknown=kernel.resamples is not None),
        staged=StagedForm.of(partition.grid, kernel),
        by_axis=StagesByAxis(partition, axes) if axes else None,
        workers=workers,
    )
    model, why_no_model = None, ""
    try:
        if request.wants_model:
            model = models.of_form(form) if request.needs_model else models.worthwhile(form)
    except TooLarge as refusal:
        why_no_model = str(refusal)
    bootstrap = _bootstrap(partition, kernel, flat.width, model)
    plain_model, assumptions = None, list(kernel.assumptions)
    if bootstrap and model and model.stages == 1:
        with suppress(TooLarge):
            require_room(whole, _COPIES_FOR_ERRORS * models.flat.width)
            model, plain_model = with_errors(whole, model, bootstrap, workers), model
    if bootstrap and not kernel.is_deterministic:
        assumptions.append(bootstrap.assumption(_BIAS))
    by_axis = [ByAxis(partition, axes, request.starts, steps)] * _suits_a_sum_by_axis(axes)
    return Abstraction(
        partition=whole,
        model=model,
        why_no_model=why_no_model,
        guarantee=kernel.guarantee,
        assumptions=assumptions,
        details=kernel.details,
        without_data=_without_data(partition, kernel),
        encloses=not kernel.is_estimate or plain_model is not None,
        plain_model=plain_model,
        has_ranges=kernel.has_ranges or bool(kernel.disturbances),
        without_sampling_error=partial(_without_margins, partition, kernel, model.stages, workers)
        if kernel.sampling and model
        else None,
        bootstrap=bootstrap,
        discretisations=[*_on_lattices(partition, kernel, bootstrap.count if bootstrap else 0, steps), *by_axis],
        for_games=partial(_for_games, whole, kernel, steps, by_axis) if kernel.held else None,
        why_unsharpened="no lattice serves this noise",
        lattice_assumptions=[*assumptions, *kernel.lattice_assumptions],
        hint=kernel.hint,
        staged=models.staged,
        samples=kernel.samples,
        additive=kernel.additive,
    )

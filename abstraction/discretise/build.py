"""From a kernel to all that a run solves: an interval MDP, flat or staged, and the ways to sharpen it."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from abstraction.assembly import RowSource, assemble, require_room
from abstraction.built import Abstraction, Bootstrap
from abstraction.discretise.by_axis.kernel import AxisKernel
from abstraction.discretise.by_axis.lattices import ByAxis
from abstraction.discretise.by_axis.stages import StagesByAxis
from abstraction.discretise.errors import misfits, with_errors
from abstraction.discretise.flat import enclosing_source, never_leaves
from abstraction.discretise.held import WithHeldRanges, side_by_side
from abstraction.discretise.model_choice import Models
from abstraction.discretise.multilinear.discretisation import Multilinear
from abstraction.discretise.multilinear.sampled import SampledMultilinear
from abstraction.discretise.pointwise import centre_source, pointwise_source
from abstraction.discretise.polynomial.bounded import BoundedPolynomials
from abstraction.discretise.polynomial.estimated import EstimatedPolynomials
from abstraction.discretise.staged.form import StagedForm
from abstraction.discretise.switched.lattices import SwitchedLattices
from abstraction.discretise.switched.rows import averaged, switched_source
from abstraction.imdp import IMDP
from abstraction.kernel.transition import Branches, TransitionKernel
from abstraction.lattice.discretisation import Discretisation
from abstraction.layout import Layout
from abstraction.methods.request import Request
from abstraction.modes.continuous import ContinuousLayout, whole_of
from abstraction.runtime.arrays import Floats, Mask
from abstraction.runtime.errors import TooLarge
from abstraction.runtime.parallel import Workers

_MOST_AXES_FOR_PLANES = 3  # With more, a multilinear lattice is seldom fine enough.
_COPIES_FOR_ERRORS = 3  # Of a model, while its errors are added.
_BIAS = "Other fits, and a comparison of the fit with its samples, stand for the bias."


def _of_whole(layout: Layout, kernel: TransitionKernel, rows: RowSource, at_centres: bool = False) -> RowSource:
    if kernel.switching and isinstance(layout, ContinuousLayout):
        return switched_source(layout, kernel.switching, rows, at_centres)
    return rows


def _at_centres(layout: Layout, kernel: TransitionKernel, width: int, branches: Branches) -> IMDP:
    source = _of_whole(layout, kernel, centre_source(layout.grid, kernel, branches, width), at_centres=True)
    return assemble(whole_of(layout), replace(source, rows=lambda *which: source.rows(*which).normalised()), None)


def _by_action(layout: Layout, kernel: TransitionKernel, by_step: Floats, unknown: float) -> Floats:
    if kernel.switching and isinstance(layout, ContinuousLayout):
        return averaged(layout, kernel.switching, by_step, kernel.without_data, unknown)
    return by_step


def _without_data(layout: Layout, kernel: TransitionKernel) -> Mask | None:
    """With switching, where most of a step is not known."""
    lacking = kernel.without_data
    return None if lacking is None else _by_action(layout, kernel, lacking.astype(np.float64), 1) > 0.5


def _bootstrap(layout: Layout, kernel: TransitionKernel, width: int, model: IMDP | None) -> Bootstrap | None:
    if (resamples := kernel.resamples) is None:
        return None
    unseen = [resamples.contamination(action, layout.grid.centres) for action in range(len(layout.actions))]
    at_centres = partial(_at_centres, layout, kernel, width)
    return Bootstrap(
        replicate=lambda number: at_centres(resamples.draw(number)),
        rivals=lambda: map(at_centres, resamples.rivals()),
        count=resamples.count(model.entries if model else None),
        confidence=resamples.confidence,
        unseen=_by_action(layout, kernel, np.column_stack(unseen), 0),
        samples=kernel.samples,
        find_misfits=lambda: _by_action(layout, kernel, misfits(layout, kernel), 0),
    )


def _without_margins(layout: Layout, kernel: TransitionKernel, stages: int, workers: Workers) -> IMDP:
    assert kernel.sampling
    plain = replace(kernel, branches=kernel.sampling.plain)
    flat, staged = _of_whole(layout, plain, enclosing_source(layout.grid, plain)), StagedForm.of(layout.grid, plain)
    models = Models(layout=layout, flat=flat, staged=staged, by_axis=None, workers=workers)
    return models.of_form("staged" if stages > 1 else "flat")


def _for_steps(layout: Layout, kernel: TransitionKernel, resamples: int, steps: int | None) -> list[Discretisation]:
    if kernel.sampling:
        return [SampledMultilinear(layout, kernel, resamples, steps)]
    if kernel.disturbances or kernel.followed:
        return [Multilinear(layout, kernel, resamples, steps)] * Multilinear.serves(kernel)
    if EstimatedPolynomials.serves(kernel):
        return [EstimatedPolynomials(layout, kernel, resamples)]
    found: list[Discretisation] = [BoundedPolynomials(layout, kernel)] if BoundedPolynomials.serves(kernel) else []
    return [*found, Multilinear(layout, kernel, resamples, steps)] if Multilinear.serves(kernel) else found


def _on_lattices(layout: Layout, kernel: TransitionKernel, resamples: int, steps: int | None) -> list[Discretisation]:
    """Those that serve, the best first."""
    found = _for_steps(layout, kernel, resamples, steps)
    if kernel.switching and isinstance(layout, ContinuousLayout):
        return [SwitchedLattices(layout, kernel.switching, one) for one in found]
    return found


def _for_games(
    whole: Layout, kernel: TransitionKernel, steps: int | None, others: Sequence[Discretisation]
) -> list[Discretisation]:
    assert kernel.held
    held = kernel.held()
    joined = side_by_side([kernel, *held])
    layout = replace(whole, actions=whole.actions * (1 + len(held)))
    layout = ContinuousLayout.of(layout).for_steps(joined.switching) if joined.switching else layout
    found = _on_lattices(layout, joined, 0, steps)
    return [*(WithHeldRanges(one, len(whole.actions), len(held)) for one in found), *others]


def _suits_a_sum_by_axis(axes: Sequence[AxisKernel]) -> bool:
    """Its boxes should be as narrow as the noise. So with a noiseless axis it is a last resort."""
    is_noisy = all(law.length > 0 for one in axes for law in one.laws)
    return bool(axes) and (is_noisy or len(axes) > _MOST_AXES_FOR_PLANES)


def discretised(kernel: TransitionKernel, request: Request, axes: Sequence[AxisKernel] = ()) -> Abstraction:
    """A run can go on without a model that is too large. `axes` are the kernel's, if they step independently."""
    whole, steps, workers, form = request.layout, request.steps, request.workers, request.options.form
    layout = ContinuousLayout.of(whole).for_steps(kernel.switching) if kernel.switching else whole
    if len(whole.borders.open_exits) and never_leaves(layout.grid, kernel):  # Then nothing beyond the domain counts.
        closed = replace(whole, borders=replace(whole.borders, open_exits=whole.borders.open_exits[:0]))
        return discretised(kernel, replace(request, layout=closed), axes)
    is_smooth_estimate = EstimatedPolynomials.serves(kernel)
    flat = (pointwise_source if is_smooth_estimate else enclosing_source)(layout.grid, kernel)
    models = Models(
        layout=layout,
        flat=replace(_of_whole(layout, kernel, flat), has_unknown=kernel.resamples is not None),
        staged=StagedForm.of(layout.grid, kernel),
        by_axis=StagesByAxis(layout, axes) if axes else None,
        workers=workers,
    )
    model, why_no_model = None, ""
    try:
        if request.wants_model:
            model = models.of_form(form) if request.needs_model else models.worthwhile(form)
    except TooLarge as refusal:
        why_no_model = str(refusal)
    bootstrap = _bootstrap(layout, kernel, flat.width, model)
    plain_model, assumptions = None, list(kernel.assumptions)
    if bootstrap and model and model.stages == 1:
        with suppress(TooLarge):
            require_room(whole, _COPIES_FOR_ERRORS * models.flat.width)
            model, plain_model = with_errors(whole, model, bootstrap, workers), model
    if bootstrap and not kernel.is_deterministic:
        assumptions.append(bootstrap.assumption(_BIAS))
    by_axis = [ByAxis(layout, axes, request.starts, steps)] * _suits_a_sum_by_axis(axes)
    return Abstraction(
        layout=whole,
        model=model,
        why_no_model=why_no_model,
        guarantee=kernel.guarantee,
        assumptions=assumptions,
        details=kernel.details,
        without_data=_without_data(layout, kernel),
        encloses=not kernel.is_estimate or plain_model is not None,
        plain_model=plain_model,
        has_ranges=kernel.has_ranges or bool(kernel.disturbances),
        without_sampling_error=partial(_without_margins, layout, kernel, model.stages, workers)
        if kernel.sampling and model
        else None,
        bootstrap=bootstrap,
        discretisations=[*_on_lattices(layout, kernel, bootstrap.count if bootstrap else 0, steps), *by_axis],
        for_games=partial(_for_games, whole, kernel, steps, by_axis) if kernel.held else None,
        why_unsharpened="no lattice serves this noise",
        lattice_assumptions=[*assumptions, *kernel.lattice_assumptions],
        hint=kernel.hint,
        staged=models.staged,
        samples=kernel.samples,
        additive=kernel.additive,
    )

"""The method `npe`: samples, then a mean, and then an estimate of the noise that suits what the mean leaves."""

from dataclasses import replace
from functools import partial

from abstraction.assembly import Abstraction, require_room
from abstraction.methods.npe import density, resamples, support
from abstraction.methods.npe.latent import to_latent
from abstraction.methods.npe.trend import fit_trend
from abstraction.methods.npe.unsmoothed.build import from_residuals
from abstraction.methods.request import Request
from abstraction.runtime.errors import InputError
from abstraction.runtime.progress import warn
from abstraction.sources.logs.log import Log
from abstraction.sources.system import transitions_by_action, transitions_with_inputs

_SAMPLES_PER_ACTION, _SAMPLES_WITH_INPUTS = 20_000, 60_000


def _samples(request: Request, as_printed: bool) -> list[Log]:
    """One log for each action, or one for all levels of the inputs."""
    system, wanted, drawing = request.system, request.options.samples, (request.seed, request.workers)
    if system.is_driven and not as_printed:
        logs = [transitions_with_inputs(system, wanted or _SAMPLES_WITH_INPUTS, *drawing)]
    else:
        logs = transitions_by_action(system, wanted or _SAMPLES_PER_ACTION, *drawing)
    for data, action in zip(logs, system.actions if len(logs) == len(system.actions) else [None], strict=True):
        support.require_usable(request.layout.grid, data, action, not as_printed, [*system.silent, *system.copies])
    return logs


def _around_a_mean(request: Request, logs: list[Log]) -> Abstraction:
    system, seed = request.system, request.seed
    logs, latent = to_latent(logs, request.layout.borders, system.copies, seed)
    fit = partial(
        fit_trend, latent=latent, mean=request.options.mean(), silent=system.silent, copies=system.copies, seed=seed
    )
    trends = list(request.workers.compute(fit, logs, "Fitting the mean"))
    has_density = not system.is_driven and all(trend.has_density for trend in trends)
    built = (density.around_trends if has_density else from_residuals)(request, trends, latent)
    if any(latent.is_too_rounded(trend.residuals, trend.data.following) for trend in trends):
        warn(
            "Rounding is most of what changes from one reading to the next, so the result has no guarantee. "
            "Log more digits, or take longer steps."
        )
        built = replace(built, guarantee="estimate")
    ties = latent.describe(system.axes)
    return replace(built, details=built.details | ({"ties": ties} if ties else {}))


def build(request: Request) -> Abstraction:
    layout, system, mean = request.layout, request.system, request.options.mean()
    as_printed = isinstance(mean, str) and mean == "none"
    require_room(layout, 2 * layout.grid.size if as_printed else 1)
    resamples.count_for(request.options, 0)
    if as_printed and (system.silent or system.copies):
        axis = system.axes[min([*system.silent, *system.copies])]
        raise InputError(
            f'{axis!r} has no noise, so mean = "none" has no density to estimate. The default mean serves.'
        )
    logs = _samples(request, as_printed)
    built = density.as_printed(request, logs) if as_printed else _around_a_mean(request, logs)
    details = {"source": system.source, "samples": sum(len(data.states) for data in logs)} | built.details
    return replace(built, details=details | ({"confidence": built.bootstrap.confidence} if built.bootstrap else {}))

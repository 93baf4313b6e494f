"""The method `npe`: non-parametric estimation of the transition kernel from samples."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from abstraction.discretise.abstraction import Abstraction, KernelSource
from abstraction.estimation.predictive import PredictiveCheck
from abstraction.estimation.smoothing import Rule, SmoothingKernel
from abstraction.facts import ASYMPTOTIC, ESTIMATE, Assumes, Assumption, Guarantee
from abstraction.imdp.rows import require_room
from abstraction.kernel.transition import Branches, Resamples, TransitionKernel
from abstraction.logs.latest import is_latest
from abstraction.logs.log import Log
from abstraction.methods.npe import density_fit
from abstraction.methods.npe.as_printed import as_printed
from abstraction.methods.npe.density_fit import DensityFit
from abstraction.methods.npe.mean import MeanChoice, choose_mean
from abstraction.methods.npe.residual_fit import ResidualFit
from abstraction.methods.npe.samples import (
    FALSE_ALARM,
    FEWEST_SAMPLES,
    Latent,
    Neighbours,
    require_usable,
    resample_count,
    resampled_rows,
    to_latent,
    with_some_data,
)
from abstraction.methods.request import Request
from abstraction.methods.switching import by_mode, estimated_switching
from abstraction.runtime.arrays import Floats, Mask
from abstraction.runtime.calls import stream
from abstraction.runtime.errors import InputError
from abstraction.runtime.parallel import lazy
from abstraction.runtime.progress import warn
from abstraction.space.grid import Grid
from abstraction.system.system import System, transitions_by_action, transitions_with_inputs

Fit = DensityFit | ResidualFit

# They give a band of a few percent within seconds. One fit over the inputs too has more terms to carry.
_SAMPLES_PER_ACTION, _SAMPLES_WITH_INPUTS = 20_000, 60_000


@dataclass(frozen=True)
class _Estimate:
    """What the resamples are resamples from: a fit and a log for each action, or one of each for all."""

    system: System
    fits: Sequence[Fit]
    logs: Sequence[Log]
    latent: Latent
    seed: int

    def arguments(self, action: int, states: Floats) -> Floats:
        return np.hstack([states, self.system.inputs_at(action, states)])

    def branches(self, fits: Sequence[Fit]) -> Branches:
        actions = range(len(self.system.actions))
        return [[fits[action % len(fits)].branch(partial(self.system.inputs_at, action))] for action in actions]

    def draw(self, number: int) -> Branches:
        number = number if self.system.from_log else max(number, 0)
        by_log = enumerate(zip(self.fits, self.logs, self.latent.seen, strict=True))
        return self.branches(
            [
                fit.refitted(resampled_rows(data, seen, self.seed, number, which)) if number else fit
                for which, (fit, data, seen) in by_log
            ]
        )

    def alternative_fits(self) -> list[Branches]:
        by_fit = [fit.alternative_fits() for fit in self.fits]
        return [self.branches([own[pick % len(own)] for own in by_fit]) for pick in range(max(map(len, by_fit)))]

    @lazy
    def _checks(self) -> list[PredictiveCheck]:
        checks = []
        for which, (fit, data) in enumerate(zip(self.fits, self.logs, strict=True)):
            means, noise = fit.predicted(stream(self.seed, "predictions", which))
            points = np.concatenate([data.following[None], means + noise])
            has_jumps = isinstance(fit, DensityFit) and fit.mean is None
            latest = [np.flatnonzero(is_latest(data))] if self.system.from_log else []
            risk = FALSE_ALARM / len(self.fits)
            checks.append(PredictiveCheck(data.regressors, means, points, risk, has_jumps, latest))
        return checks

    def check(self, action: int) -> PredictiveCheck:
        return self._checks[action % len(self.fits)]

    def contamination(self, action: int, states: Floats) -> Floats:
        which = action % len(self.fits)
        return np.minimum(self.fits[which].contamination(self.arguments(action, states)) + self.latent.rare[which], 1)


def _without_data(request: Request, estimate: _Estimate) -> Mask:
    """By cell and action, whether too few samples lie near.

    A simulator was sampled at every level of its inputs. A log shows a level only where inputs near it were tried.
    """
    grid, actions, from_log = request.partition.grid, request.partition.actions, request.system.from_log
    samples = (data.regressors if from_log else data.states for data in estimate.logs)
    nearby = [Neighbours.for_cells(grid, own, estimate.latent.steps) for own in samples]
    columns = [
        nearby[action % len(nearby)].are_too_few(estimate.arguments(action, grid.centres) if from_log else grid.centres)
        for action in range(len(actions))
    ]
    untried = [action for action, column in zip(actions, columns, strict=True) if column.all()]
    if request.system.is_driven and 0 < len(untried) < len(columns):
        warn(f"The log has no inputs near {'; '.join(map(str, untried[:5]))}, so nothing is known of those levels.")
    return with_some_data(np.column_stack(columns))


def _density_fit(
    grid: Grid, latent: Latent, choice: MeanChoice, rule: Rule | None, kernel: SmoothingKernel, risk: float
) -> DensityFit:
    fit = density_fit.choose(grid, latent, choice, rule, kernel, risk)
    assert fit.law.table  # It is made here, where the actions run side by side.
    return fit


def _fits(request: Request, choices: Sequence[MeanChoice], latent: Latent) -> Sequence[Fit]:
    system, risk = request.system, FALSE_ALARM / len(choices)
    if system.is_driven or not all(choice.has_density for choice in choices):
        return [ResidualFit.of(request.partition.grid, latent, choice, system.copies, risk) for choice in choices]
    rule, kernel = request.options.bandwidth, SmoothingKernel(request.options.kernel)
    job = partial(_density_fit, request.partition.grid, latent, rule=rule, kernel=kernel, risk=risk)
    fits = list(request.workers.compute(job, choices, "Fitting the noise"))
    if any(fit.is_coarse for fit in fits):
        warn("The density has finer detail than its table can hold, so it is smoothed more than the data asks for.")
    return fits


def _assumptions(system: System, choices: Sequence[MeanChoice], has_density: bool) -> list[Assumption]:
    if has_density:
        return [Assumption(Assumes.PIECEWISE_SMOOTH_DENSITY)]
    assumptions = [Assumption(Assumes.SMOOTH_MEAN, "the state and the inputs" if system.is_driven else "the state")]
    deterministic = np.any([choice.deterministic for choice in choices], axis=0)
    if names := [
        axis for number, axis in enumerate(system.axes) if deterministic[number] and number not in system.copies
    ]:
        assumptions.append(Assumption(Assumes.NOISELESS_AXES, ", ".join(names)))
    return assumptions


def estimated_kernel(request: Request, logs: Sequence[Log]) -> Abstraction:
    """An abstraction whose source is the kernel that is fitted to the logs, with its resamples."""
    partition, options, seed = request.partition, request.options, request.seed
    system = request.system.without_code()
    logs, latent = to_latent(logs, partition.borders, system.copies, seed)
    job = partial(
        choose_mean,
        latent=latent,
        mean=options.mean(),
        deterministic=system.deterministic,
        copies=system.copies,
        seed=seed,
    )
    choices = list(request.workers.compute(job, logs, "Fitting the mean"))
    fits = _fits(request, choices, latent)
    estimate, sizes = _Estimate(system, fits, logs, latent, seed), [fit.table_size for fit in fits]
    resamples = Resamples(
        draw=estimate.draw,
        alternative_fits=estimate.alternative_fits,
        contamination=estimate.contamination,
        check=estimate.check,
        arguments=estimate.arguments,
        count=partial(resample_count, options, None if None in sizes else sum(filter(None, sizes))),
        confidence=options.confidence,
    )
    assumptions = _assumptions(system, choices, isinstance(fits[0], DensityFit)) + latent.assumptions(system.axes)
    has_bootstrap = options.bootstrap != 0
    is_too_rounded = any(latent.is_too_rounded(one.residuals, one.data, one.deterministic) for one in choices)
    if is_too_rounded:
        warn(
            "Rounding is most of what changes from one reading to the next, so the result has no guarantee. "
            "Log more digits, or take longer steps."
        )
    actions, ties = (
        partition.actions if len(fits) == len(partition.actions) else [None] * len(fits),
        latent.describe(system.axes),
    )
    estimators = [{"action": action} | fit.describe() for action, fit in zip(actions, fits, strict=True)]
    kernel = TransitionKernel(
        branches=estimate.draw(0),
        borders=latent.borders,
        is_estimate=True,
        resamples=resamples if has_bootstrap else None,
        without_data=_without_data(request, estimate),
        zones=[*(zone for fit in fits for zone in fit.zones), *latent.zones],
    )
    assumptions += [Assumption(Assumes.TRUE_FIT)] * (not has_bootstrap)
    return Abstraction(
        partition=partition,
        source=KernelSource(kernel=kernel),
        guarantee=Guarantee.given(ASYMPTOTIC if has_bootstrap and not is_too_rounded else ESTIMATE, assumptions),
        details={"estimators": estimators} | ({"ties": ties} if ties else {}),
    )


def kernel_with_modes(request: Request, logs: Sequence[Log]) -> Abstraction:
    """An estimate with a fit for each switch between modes that has enough samples.

    There is a log for each action, or one for all levels of the inputs.
    """
    system, modes, samples = request.system, request.system.modes, by_mode(request.system, logs)
    fitted = [(own, int(to)) for own in samples for to in np.flatnonzero(np.bincount(own.targets) >= FEWEST_SAMPLES)]
    if not fitted:
        raise InputError(
            f"npe needs {FEWEST_SAMPLES} transitions from one mode to one mode, and no pair has that many."
        )
    # Level by level, so that a step's fit is its number modulo that of the fits.
    levels = range(len(system.actions) // len(logs))
    steps = [(level + own.log, own.mode, target) for level in levels for own, target in fitted]
    by_origin: dict[tuple[int, int], dict[int, int]] = {}
    for step, (action, mode, target) in enumerate(steps):
        by_origin.setdefault((action, mode), {})[target] = step
    names = [
        ", ".join(filter(None, [system.actions[action], f"from {modes.label(mode)} to {modes.label(target)}"]))
        for action, mode, target in steps
    ]
    along = request.for_steps(names, [(action, mode) for action, mode, _ in steps])
    estimate = estimated_kernel(along, [own.data.select(own.targets == target) for own, target in fitted])
    switching = estimated_switching(request, samples, lambda *origin: by_origin.get(origin, {}), len(steps))
    guarantee = estimate.guarantee.assuming(Assumption(Assumes.SMOOTH_SWITCHING))
    return replace(estimate.with_kernel(switching=switching), guarantee=guarantee)


def samples_for(request: Request, is_printed: bool = False) -> list[Log]:
    """The samples to fit: one log for each action, or one for all levels of the inputs."""
    system, wanted, drawing = request.system, request.options.samples, (request.seed, request.workers)
    if system.drawn:
        return list(system.drawn)
    if system.is_driven and not is_printed:
        logs = [transitions_with_inputs(system, wanted or _SAMPLES_WITH_INPUTS * system.modes.count, *drawing)]
    else:
        logs = transitions_by_action(system, wanted or _SAMPLES_PER_ACTION * system.modes.count, *drawing)
    if system.discrete:  # In one mode an axis may well rest.
        return logs
    for data, action in zip(logs, system.actions if len(logs) == len(system.actions) else [None], strict=True):
        require_usable(request.partition.grid, data, action, not is_printed, [*system.deterministic, *system.copies])
    return logs


def build(request: Request) -> Abstraction:
    partition, system, mean = request.partition, request.system, request.options.mean()
    is_printed = isinstance(mean, str) and mean == "none"
    require_room(partition, 2 * partition.grid.size if is_printed else 1)
    resample_count(request.options, 0, 0)
    if is_printed and (quiet := [*system.deterministic, *system.copies, *system.discrete]):
        axis = system.axes[min(quiet)]
        raise InputError(
            f'{axis!r} has no noise, so mean = "none" has no density to estimate. The default mean serves.'
        )
    logs = samples_for(request, is_printed)
    fit = kernel_with_modes if system.discrete else estimated_kernel
    built = as_printed(request, logs) if is_printed else fit(request, logs)
    details = {"source": system.source, "samples": sum(len(data.states) for data in logs)} | built.details
    if request.options.bootstrap != 0:
        details["confidence"] = request.options.confidence
        if system.from_log:
            built = replace(built, guarantee=built.guarantee.assuming(Assumption(Assumes.LATEST_STRETCH)))
    return replace(built, details=details, samples=logs)

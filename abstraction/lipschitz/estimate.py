"""The Lipschitz constant of a system, with what it rests on, and a section through its density to draw."""

from dataclasses import dataclass, replace

import numpy as np

from abstraction.estimation.density import ConditionalDensity
from abstraction.estimation.smoothing import ROUNDING_BANDWIDTH, resolution
from abstraction.facts import ASYMPTOTIC, ESTIMATE, Assumes, Assumption, Guarantee
from abstraction.lipschitz import factor as factors
from abstraction.lipschitz.constants import LipschitzConstants, LipschitzOptions
from abstraction.lipschitz.error_bound import PILOT_SAMPLES, ErrorBound, fit_pilot
from abstraction.lipschitz.factor import Factor, FactorResult
from abstraction.runtime.arrays import Floats, cartesian_product
from abstraction.runtime.calls import stream
from abstraction.runtime.errors import InputError, SimulatorFailed
from abstraction.runtime.parallel import Workers
from abstraction.runtime.progress import warn
from abstraction.space.grid import Grid
from abstraction.system.system import System

_FEWEST_SAMPLES = 100  # As many as the pilot fit asks for one component.
_ATOM_SHARE = 0.02  # A simulator with a density has no ties at all, so this leaves room for rounded output.
_MOST_PAIRS = 30_000_000  # A table by pair of cells then takes at most 240 MB.
_CURVE_SHARES = (1 / 16, 1 / 8, 1 / 4, 1 / 2)  # Evenly spaced on a log axis, and together cheaper than the full run.

_MOST_SECTION_SAMPLES = 30_000  # The exact estimate costs samples times points, and this is only a picture.
_SECTION_POINTS = 36


@dataclass(frozen=True, kw_only=True)
class Estimate:
    """An estimate of the Lipschitz constants, with its range from `low` to `high`. Each has shape (actions, axes)."""

    estimate: Floats
    low: Floats
    high: Floats
    parts: list[FactorResult]
    assumptions: list[Assumption]
    doubts: list[str]

    def local(self, grid: Grid, by_pair: bool) -> list[Floats] | None:
        """Each action's bounds by pair of cells or by cell. None unless one mesh covers each density."""
        maps = [result.slope_map for result in self.parts if len(result.factor.outputs) == len(grid.axes)]
        if len(maps) != len(self.high) or None in maps or not np.isfinite(self.high).all():
            return None
        return [slopes.by_pair(grid) if by_pair else slopes.by_cell(grid) for slopes in maps if slopes]

    def constants(self, grid: Grid | None) -> LipschitzConstants:
        local = self.local(grid, by_pair=grid.size**2 * self.high.size <= _MOST_PAIRS) if grid else None
        return LipschitzConstants(
            self.high, Guarantee.given(ESTIMATE if self.doubts else ASYMPTOTIC, self.assumptions), local
        )


def _edges(system: System, options: LipschitzOptions) -> str:
    if system.from_log and options.edges in ("pad", "printed"):
        raise InputError(f'lipschitz.edges = "{options.edges}" needs a simulator. For a log, use "correct".')
    edges = options.edges or ("correct" if system.from_log else "pad")
    if edges != "pad" and not system.from_log and (np.ptp(options.states, axis=1) == 0).any():
        raise InputError('A single value in lipschitz.state needs edges = "pad".')
    return edges


def _pilot_sample(system: System, action: int, seed: int) -> tuple[Floats, Floats, Floats]:
    """States, next states, and the step that each axis is rounded to."""
    rng = stream(seed, "pilot", action)
    if system.sampled_log is None:
        return *system.simulator(action).draw(system.domain, PILOT_SAMPLES, rng), np.zeros(len(system.axes))
    data = system.sampled_log.near(system.domain, action)
    if len(data.states) < _FEWEST_SAMPLES:
        raise InputError(
            f"There are {len(data.states)} transitions in the domain, and a Lipschitz constant needs {_FEWEST_SAMPLES}."
        )
    if (np.ptp(data.states, axis=0) == 0).any():
        axis = system.axes[np.argmin(np.ptp(data.states, axis=0))]
        raise InputError(f"{axis!r} is constant in the log, so it has no density. Take that axis out of the state.")
    rows = rng.permutation(len(data.states))[:PILOT_SAMPLES]
    return data.states[rows], data.following[rows], resolution(data.following)


def _flaws(
    system: System, action: int, states: Floats, following: Floats, options: LipschitzOptions, seed: int
) -> dict[int, str]:
    """The axes whose next value has no density."""
    if system.from_log:
        features = np.column_stack([np.ones(len(states)), (states - states.mean(axis=0)) / states.std(axis=0)])
        centred = following - following.mean(axis=0)
        noise = centred - features @ np.linalg.lstsq(features, centred)[0]
    else:
        noise = following[:200] - system.simulator(action)(states[:200], stream(seed, "twin", action))
    flaws = {}
    for axis, name in enumerate(system.axes):
        values, counts = np.unique(following[:, axis], return_counts=True)
        low, high = options.next_states[axis]
        commonest = values[np.argmax(counts)]
        if np.abs(noise[:, axis]).max() <= 1e-9 * np.ptp(system.domain[axis]) + 1e-13 * np.abs(values).max():
            flaws[axis] = f"the next value of {name!r} has no noise"
        elif counts.max() > (0.5 if system.from_log else _ATOM_SHARE) * len(following) and low <= commonest <= high:
            share = counts.max() / len(following)
            flaws[axis] = f"{share:.0%} of the next values of {name!r} are exactly {commonest:g}"
    return flaws


def plan(system: System, options: LipschitzOptions, seed: int) -> list[Factor]:
    """The factors of each action's density, with their error bounds from a pilot sample."""
    every, edges, plans = list(range(len(system.axes))), _edges(system, options), []
    structure = [(list(needs), [axis]) for axis, needs in (options.depends_on or {}).items()] or [(every, every)]
    spans = np.ptp(system.domain, axis=1)
    for action in range(len(system.actions)):
        states, following, rounding = _pilot_sample(system, action, seed)
        flaws = _flaws(system, action, states, following, options, seed)
        # A fit would collapse onto ties, so they are spread over the interval that they stand for.
        blur = np.where([axis in flaws for axis in every], 0.1 * spans, rounding)
        following = following + blur * stream(seed, "dither", action).uniform(-0.5, 0.5, following.shape)
        widths = np.ptp(options.states, axis=1)
        if system.from_log:  # Those of a uniform law with the log's spread.
            widths = np.minimum(spans, np.sqrt(12) * states.std(axis=0))
        for number, (inputs, outputs) in enumerate(structure):
            fitted = fit_pilot(states[:, inputs], following[:, outputs], spans[inputs])
            smoothness = replace(fitted, peak=options.density_bound or fitted.peak)
            if (third := options.third_derivative_bound) is not None:
                smoothness = replace(smoothness, third=np.full_like(fitted.third, third), third_is_fitted=False)
            scale = None if options.bandwidth_scale is None else options.bandwidth_scale[inputs + outputs]
            floor = ROUNDING_BANDWIDTH * rounding[inputs + outputs]
            plans.append(
                Factor(
                    action=action,
                    number=number,
                    inputs=inputs,
                    outputs=outputs,
                    states=options.states,
                    next_states=options.next_states,
                    bound=ErrorBound(smoothness, widths[inputs], edges, scale, floor),
                    fitted_peak=fitted.peak,
                    flaw=next((flaws[axis] for axis in outputs if axis in flaws), None),
                )
            )
    return plans


def _run(system: System, factor: Factor, options: LipschitzOptions, seed: int, workers: Workers) -> FactorResult:
    if system.sampled_log is not None:
        data = system.sampled_log.near(system.domain, factor.action)
        return factors.from_samples(factor, data.states, data.following, seed)
    try:
        simulator = system.simulator(factor.action)
        return factors.from_simulator(factor, simulator, options.samples, options.repeats, seed, workers)
    except SimulatorFailed as error:
        if factor.bound.edges != "pad":
            raise
        raise InputError(
            f'{error} States just beyond the domain are sampled too. To stay inside, set lipschitz.edges = "correct".'
        ) from error


def _assumptions(options: LipschitzOptions, parts: list[FactorResult]) -> list[Assumption]:
    given = {"the density": options.density_bound, "its third derivatives": options.third_derivative_bound}
    assumptions = [Assumption(Assumes.ESTIMATED_LIPSCHITZ)]
    assumptions += [
        Assumption(Assumes.FITTED_DENSITY_BOUND, what)
        if value is None
        else Assumption(Assumes.STATED_DENSITY_BOUND, what, value)
        for what, value in given.items()
    ]
    if options.depends_on:
        assumptions.append(Assumption(Assumes.DECLARED_DEPENDENCE))
    if any(result.slope_map is None for result in parts):
        assumptions.append(Assumption(Assumes.STEEPEST_POINT))
    share = min(result.maximum.supported_share for result in parts)
    if share < 1:
        assumptions.append(Assumption(Assumes.EXTRAPOLATED_CONSTANT, share))
    return assumptions


def _doubts(system: System, parts: list[FactorResult]) -> list[str]:
    doubts = []
    for result in parts:
        factor, action = result.factor, system.actions[result.factor.action]
        missing = "no Lipschitz density" + ("" if action is None else f" for action {action!r}")
        if factor.flaw:
            doubts.append(f"There is {missing}: {factor.flaw}.")
        elif result.keeps_growing:
            doubts.append(f"There may be {missing}: the estimate keeps growing as the bandwidth shrinks.")
        if factor.bound.edges == "printed":
            doubts.append("Algorithm 1 as printed flattens the slope near the edges, so its range can miss the truth.")
    return list(dict.fromkeys(doubts))


def _estimate(system: System, plans: list[Factor], options: LipschitzOptions, seed: int, workers: Workers) -> Estimate:
    """The estimate for the plans. With factors, L_j <= sum_i L_ij * prod over k != i of max t_k, with no lower end."""
    parts = [_run(system, factor, options, seed, workers) for factor in plans]
    value, low, high = np.zeros((3, len(system.actions), len(system.axes)))
    for factor, result in zip(plans, parts, strict=True):
        others = [other for other in plans if other.action == factor.action and other is not factor]
        at, maximum = (factor.action, factor.inputs), result.maximum
        value[at] += maximum.estimate * np.prod([other.fitted_peak for other in others])
        low[at] += 0 if others else maximum.low
        high[at] += np.inf if factor.flaw else maximum.high * np.prod([o.bound.smoothness.peak for o in others])
    assumptions, doubts = _assumptions(options, parts), _doubts(system, parts)
    return Estimate(estimate=value, low=low, high=high, parts=parts, assumptions=assumptions, doubts=doubts)


def estimate_for(system: System, options: LipschitzOptions, seed: int, workers: Workers) -> Estimate:
    estimate = _estimate(system, plan(system, options, seed), options, seed, workers)
    for doubt in estimate.doubts:
        warn(doubt)
    return estimate


def from_fewer_samples(system: System, full: Estimate, options: LipschitzOptions, seed: int) -> dict[int, Estimate]:
    """The same estimate at several sample sizes, up to the full one."""
    samples, plans, curve = full.parts[0].samples, [result.factor for result in full.parts], {}
    for share in (share for share in _CURVE_SHARES if share * samples >= 200):
        log = system.log and system.log.select(stream(seed, "curve").random(len(system.log.states)) < share)
        fewer = replace(options, samples=int(share * samples))
        curve[fewer.samples] = _estimate(replace(system, log=log), plans, fewer, seed, Workers())
    return curve | {samples: full}


@dataclass(frozen=True, kw_only=True)
class Section:
    """A section whose `density[i, j]` is at `states[i]` on `state_axis`, and `following[j]` on `next_axis`."""

    action: str | None
    state_axis: str
    next_axis: str
    states: Floats
    following: Floats
    density: Floats


def steepest_section(system: System, estimate: Estimate, seed: int) -> Section:
    """A section of the steepest factor, along its steepest input. Other axes are at the middle of their ranges."""
    result = max(estimate.parts, key=lambda part: part.maximum.estimate.max())
    factor, inputs = result.factor, len(result.factor.inputs)
    across = int(np.argmax(result.maximum.estimate))
    along = inputs + (factor.outputs.index(factor.inputs[across]) if factor.inputs[across] in factor.outputs else 0)
    if result.slope_map and result.density is not None and min(result.density.shape[k] for k in (across, along)) > 1:
        points = list(result.slope_map.points)
        index = tuple(slice(None) if k in (across, along) else len(p) // 2 for k, p in enumerate(points))
        section = result.density[index]
    else:
        if system.sampled_log is None:
            count = min(result.samples, _MOST_SECTION_SAMPLES)
            states, following = system.simulator(factor.action).draw(system.domain, count, stream(seed, "figure"))
        else:
            data = system.sampled_log.near(system.domain, factor.action)
            states, following = data.states[:_MOST_SECTION_SAMPLES], data.following[:_MOST_SECTION_SAMPLES]
        samples = factor.columns(states, following)
        points = [np.median(column, keepdims=True) for column in samples.T]
        for k in (across, along):
            low, high = np.quantile(samples[:, k], 0.002), np.quantile(samples[:, k], 0.998)
            points[k] = np.linspace(low, high, _SECTION_POINTS)
        bandwidths = np.split(factor.bound.bandwidths(len(samples)), [inputs])
        fitted = ConditionalDensity(bandwidths).fit(*np.hsplit(samples, [inputs]))
        section = fitted.density(*np.hsplit(cartesian_product(points), [inputs])).reshape(
            _SECTION_POINTS, _SECTION_POINTS
        )
    names = [system.axes[k] for k in factor.inputs + factor.outputs]
    return Section(
        action=system.actions[factor.action],
        state_axis=names[across],
        next_axis=names[along],
        states=points[across],
        following=points[along],
        density=section,
    )

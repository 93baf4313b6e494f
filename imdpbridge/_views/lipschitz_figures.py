"""Figures of a Lipschitz estimate."""

from typing import Any

import numpy as np

from abstraction.estimation.density import ConditionalDensity
from abstraction.lipschitz.estimate import Estimate
from abstraction.runtime.arrays import lattice
from abstraction.sources.simulator import stream
from abstraction.sources.system import System
from imdpbridge._views.panels import PALETTE, literal, new_figure

_MOST_SAMPLES = 30_000
_POINTS = 36


def density(system: System, estimate: Estimate, seed: int) -> Any:
    """A section of the steepest factor, along its steepest input. Other axes are at the middle of their ranges."""
    plan, result = max(estimate.parts, key=lambda part: part[1].maximum.estimate.max())
    factor, inputs = plan.factor, len(plan.factor.inputs)
    across = int(np.argmax(result.maximum.estimate))
    along = inputs + (factor.outputs.index(factor.inputs[across]) if factor.inputs[across] in factor.outputs else 0)
    if result.slope_map and result.density is not None and min(result.density.shape[k] for k in (across, along)) > 1:
        points = list(result.slope_map.points)
        section = result.density[
            tuple(slice(None) if k in (across, along) else len(p) // 2 for k, p in enumerate(points))
        ]
    else:
        if system.sampled_log is None:
            count = min(result.samples, _MOST_SAMPLES)
            states, following = system.simulator(plan.action).draw(system.domain, count, stream(seed, "figure"))
        else:
            data = system.sampled_log.near(system.domain, plan.action)
            states, following = data.states[:_MOST_SAMPLES], data.following[:_MOST_SAMPLES]
        samples = factor.columns(states, following)
        points = [
            np.linspace(np.quantile(c, 0.002), np.quantile(c, 0.998), _POINTS)
            if k in (across, along)
            else np.median(c, keepdims=True)
            for k, c in enumerate(samples.T)
        ]
        fitted = ConditionalDensity(np.split(factor.bound.bandwidths(len(samples)), [inputs])).fit(
            *np.hsplit(samples, [inputs])
        )
        section = fitted.density(*np.hsplit(lattice(points), [inputs])).reshape(_POINTS, _POINTS)
    action = system.actions[plan.action]
    figure, axes = new_figure(1, 1, f"Estimated density{'' if action is None else f' under {action}'}", (4.6, 3.6))
    mesh = axes[0, 0].pcolormesh(
        points[across], points[along], section.T, cmap="viridis", shading="gouraud", rasterized=True
    )
    names = [system.axes[k] for k in factor.inputs + factor.outputs]
    axes[0, 0].set(xlabel=literal(names[across]), ylabel=literal(f"next {names[along]}"))
    figure.colorbar(mesh, ax=axes, label="density")
    return figure


def range_against_samples(curve: list[tuple[int, Estimate]]) -> Any:
    figure, axes = new_figure(1, 1, "Lipschitz constant against the sample size", (4.6, 3.4))
    samples = [count for count, _ in curve]
    low, value, high = np.array([[one.low.max(), one.estimate.max(), one.high.max()] for _, one in curve]).T
    panel = axes[0, 0]
    panel.fill_between(samples, low, high, color=PALETTE[0], alpha=0.25, linewidth=0, label="asymptotic range")
    panel.plot(samples, value, "o-", color=PALETTE[0], label="estimate")
    panel.set(xscale="log", xlabel="samples", ylabel="L", ylim=(0, None))
    panel.set_xticks(samples, [f"{count:,}" for count in samples])
    panel.minorticks_off()
    panel.legend(frameon=False)
    return figure

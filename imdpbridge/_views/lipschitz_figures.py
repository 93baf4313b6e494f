"""Figures of a Lipschitz estimate."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure

from abstraction.lipschitz.estimate import Estimate, Section
from imdpbridge._views.panels import PALETTE, new_figure
from imdpbridge._views.text import literal


def density(section: Section) -> Figure:
    under = "" if section.action is None else f" under {section.action}"
    figure, axes = new_figure(1, 1, f"Estimated density{under}", (4.6, 3.6))
    mesh = axes[0, 0].pcolormesh(
        section.states, section.following, section.density.T, cmap="viridis", shading="gouraud", rasterized=True
    )
    axes[0, 0].set(xlabel=literal(section.state_axis), ylabel=literal(f"next {section.next_axis}"))
    figure.colorbar(mesh, ax=axes, label="density")
    return figure


def range_against_samples(curve: Mapping[int, Estimate]) -> Figure:
    figure, axes = new_figure(1, 1, "Lipschitz constant against the sample size", (4.6, 3.4))
    samples = list(curve)
    low, value, high = np.array([[one.low.max(), one.estimate.max(), one.high.max()] for one in curve.values()]).T
    panel = axes[0, 0]
    panel.fill_between(samples, low, high, color=PALETTE[0], alpha=0.25, linewidth=0, label="asymptotic range")
    panel.plot(samples, value, "o-", color=PALETTE[0], label="estimate")
    panel.set(xscale="log", xlabel="samples", ylabel="L", ylim=(0, None))
    panel.set_xticks(samples, [f"{count:,}" for count in samples])
    panel.minorticks_off()
    panel.legend(frameon=False)
    return figure

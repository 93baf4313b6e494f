"""Algorithm 1 for one factor of one action's density: some outputs, given some inputs."""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice

import numpy as np

from abstraction.lipschitz.constants import SlopeMap
from abstraction.lipschitz.error_bound import PADDING, ErrorBound
from abstraction.lipschitz.slopes import Maximum, SlopeMesh, searched_maximum
from abstraction.runtime.arrays import Floats
from abstraction.runtime.calls import CHUNK_ROWS, stream
from abstraction.runtime.limits import require_memory
from abstraction.runtime.parallel import Chunk, Workers
from abstraction.system.simulator import Simulator

_BIAS_SAFETY = 2.5  # The bias at a peak grows more slowly than h^2, so the measured difference understates it.
_SUSPECT_GROWTH = 1.25  # Room over a Gaussian's growth, and still below the doubling that a jump gives.

_SAMPLES_PER_TASK = 1 << 22  # Enough to outweigh sending back a table of counts. The seeds depend on it.
_MESH_REPEATS, _SEARCH_REPEATS = 20, 4  # A search passes over its samples many times, so it gets fewer repeats.


@dataclass(frozen=True, kw_only=True)
class Factor:
    """The density of some `outputs` given some `inputs`, as the factor with that `number` under an `action`.

    The maximum is taken over `states` and `next_states`, which are boxes over all axes. `flaw` says why it has no
    density, if the pilot shows that.
    """

    action: int
    number: int
    inputs: list[int]
    outputs: list[int]
    states: Floats
    next_states: Floats
    bound: ErrorBound
    fitted_peak: float
    flaw: str | None

    @property
    def read(self) -> Floats:
        return np.vstack([self.states[self.inputs], self.next_states[self.outputs]])

    def columns(self, states: Floats, following: Floats) -> Floats:
        joined = np.empty((len(states), len(self.inputs) + len(self.outputs)))
        for at, column in enumerate([*(states[:, k] for k in self.inputs), *(following[:, k] for k in self.outputs)]):
            joined[:, at] = column
        return joined


@dataclass(frozen=True)
class FactorResult:
    factor: Factor
    maximum: Maximum
    bandwidths: Floats
    samples: int
    repeats: int
    keeps_growing: bool = False
    slope_map: SlopeMap | None = None
    # The density on the mesh of `slope_map`.
    density: Floats | None = None


def _diagnose(
    mesh: SlopeMesh, counts: tuple[Floats, Floats], bandwidths: Floats, bound: ErrorBound, samples: int
) -> tuple[Floats, bool]:
    """The bias along each input beyond what a fitted bound allows, and whether the estimate keeps growing."""
    corrected = replace(bound, edges="correct")  # The padding is too thin for a wider kernel.
    plain = mesh.surface(counts, bandwidths, corrected, samples)
    excess_bias = np.zeros(mesh.inputs)
    if bound.smoothness.third_is_fitted:
        # The bias goes as h^2, so doubling h^2 adds as much again. What noise adds is no bias.
        wide = mesh.surface(counts, np.sqrt(2) * bandwidths, corrected, samples)
        usable = plain.design.supported
        measured = plain.steepest(usable, less_deviations=0.75) - wide.steepest(usable)
        excess_bias = np.maximum(_BIAS_SAFETY * measured - bound.bias(bandwidths), 0)
    narrow = mesh.surface(counts, bandwidths / 2, corrected, samples)
    usable = plain.design.supported & narrow.design.supported
    blur = ((bandwidths / bound.smoothness.lengths) ** 2).mean()
    if_gaussian = ((1 + 2 * blur) / (1 + blur / 2)) ** ((len(bandwidths) - mesh.inputs + 1) / 2)
    growing = bool((narrow.steepest(usable, 1.5) > _SUSPECT_GROWTH * if_gaussian * plain.steepest(usable)).any())
    return excess_bias, growing


def _draw(
    simulator: Simulator, factor: Factor, box: Floats, mesh: SlopeMesh | None, samples: int, seed: int, index: int
) -> Chunk:
    """One part of one repeat: its samples, or their counts where those are smaller."""
    repeat, part = divmod(index, -(-samples // _SAMPLES_PER_TASK))
    count = min(_SAMPLES_PER_TASK, samples - part * _SAMPLES_PER_TASK)
    rng = stream(seed, "lipschitz", factor.action, factor.number, repeat, part)
    sizes = np.diff([*range(0, count, CHUNK_ROWS), count])
    batches = (factor.columns(*simulator.draw(box, size, rng)) for size in sizes)
    if mesh is None or count * len(factor.read) <= mesh.bins.size:
        return (np.concatenate(list(batches)),)
    counts = mesh.empty_counts()
    for batch in batches:
        mesh.add(counts, batch)
    return counts


def _counted(mesh: SlopeMesh, chunks: Iterator[Chunk]) -> tuple[Floats, Floats]:
    joint, marginal = counts = mesh.empty_counts()
    for chunk in chunks:
        if len(chunk) == 1:
            mesh.add(counts, chunk[0])
        else:
            joint += chunk[0]
            marginal += chunk[1]
    return counts


def _mean(maxima: list[Maximum]) -> Maximum:
    return Maximum(*(np.mean(values, axis=0) for values in zip(*maxima, strict=True)))


def _on_mesh(
    factor: Factor, mesh: SlopeMesh, repeats: Iterator[Iterator[Chunk]], bandwidths: Floats, samples: int
) -> FactorResult:
    maxima, pooled = [], mesh.empty_counts()
    upper: Floats = np.zeros(())
    density: Floats = np.zeros(())
    for chunks in repeats:
        counts = _counted(mesh, chunks)
        surface = mesh.surface(counts, bandwidths, factor.bound, samples)
        maxima.append(Maximum.of(surface.steepness.max(axis=2), surface.design.half_width, surface.design.supported))
        margin = np.where(surface.design.supported[:, None], surface.design.half_width, np.inf)
        upper, density = upper + surface.steepness + margin[:, :, None], density + surface.density
        pooled = pooled[0] + counts[0], pooled[1] + counts[1]
    maximum, shape = _mean(maxima), tuple(map(len, mesh.points))
    excess_bias, growing = _diagnose(mesh, pooled, bandwidths, factor.bound, samples * len(maxima))
    local = np.minimum(upper / len(maxima), maximum.high[:, None]) + excess_bias[:, None]
    maximum = maximum._replace(high=maximum.high + excess_bias)
    slope_map = SlopeMap(mesh.points, local.transpose(1, 0, 2).reshape(-1, *shape))
    density = density.reshape(shape) / len(maxima)
    return FactorResult(factor, maximum, bandwidths, samples, len(maxima), growing, slope_map, density)


def _result(
    factor: Factor,
    mesh: SlopeMesh | None,
    repeats: Iterator[Iterator[Chunk]],
    bandwidths: Floats,
    samples: int,
    seed: int,
) -> FactorResult:
    if mesh is not None:
        return _on_mesh(factor, mesh, repeats, bandwidths, samples)
    require_memory(64 * samples * len(bandwidths), f"Searching {samples:,} samples", "Declare lipschitz.depends_on.")
    rng = stream(seed, "search", factor.action, factor.number)
    drawn = (np.concatenate([chunk[0] for chunk in chunks]) for chunks in repeats)
    maxima = [searched_maximum(points, factor.read, bandwidths, factor.bound, rng) for points in drawn]
    return FactorResult(factor, _mean(maxima), bandwidths, samples, len(maxima))


def from_simulator(
    factor: Factor, simulator: Simulator, samples: int, repeats: int | None, seed: int, workers: Workers
) -> FactorResult:
    bandwidths, box = factor.bound.bandwidths(samples), factor.states.copy()
    if factor.bound.edges == "pad":
        box[factor.inputs] += PADDING * bandwidths[: len(factor.inputs), None] * np.array([-1, 1])
    mesh = SlopeMesh.plan(box[factor.inputs], factor.read, bandwidths)
    repeats = repeats or (_MESH_REPEATS if mesh else _SEARCH_REPEATS)
    parts = -(-samples // _SAMPLES_PER_TASK)
    identity = simulator.identity, box, factor.read, bandwidths, samples, (factor.action, factor.number), seed
    job = partial(_draw, simulator, factor, box, mesh, samples, seed)
    with closing(workers.sample(job, repeats * parts, "Sampling for the Lipschitz constant", identity)) as chunks:
        return _result(factor, mesh, (islice(chunks, parts) for _ in range(repeats)), bandwidths, samples, seed)


def from_samples(factor: Factor, states: Floats, following: Floats, seed: int) -> FactorResult:
    samples, bandwidths = factor.columns(states, following), factor.bound.bandwidths(len(states))
    inputs = samples[:, : len(factor.inputs)]
    mesh = SlopeMesh.plan(np.column_stack([inputs.min(axis=0), inputs.max(axis=0)]), factor.read, bandwidths)
    return _result(factor, mesh, iter([iter([(samples,)])]), bandwidths, len(states), seed)

"""The compiled loop that takes enclosures of a layer's neurons through their activation."""

import numpy as np

from abstraction.runtime.arrays import Floats
from abstraction.runtime.compiled import PLAIN, njit

_FLOAT32_UNIT = 2.0**-24
_SIGMOID_ERROR = 32 * _FLOAT32_UNIT  # Runtimes approximate tanh and the sigmoid, to within a few units.
# A sum is also rounded by its bias, by two factors, and by the conversion of its inputs and of its weights. One unit
# more is spare, and is far above the round-off of the enclosure's own float64.
_FURTHER_ROUNDINGS = 6
_UNDERFLOW = 1e-15  # What numbers that are flushed to zero can add to a neuron.


@njit(**PLAIN, forceinline=True)
def _clipped(value: float, low: float, high: float, leak: float) -> float:
    within = min(max(value, low), high)
    return within + leak * (value - within)


@njit(**PLAIN)
def activate(
    centres: Floats,
    radii: Floats,
    halves: Floats,
    terms: Floats,
    layer: tuple[Floats, Floats, Floats, Floats, float, float],
    slopes: Floats,
    errors: Floats,
) -> None:
    """Turns `centres` and `radii`, of shape (boxes, rows, neurons), from a layer's sums into its outputs, in place.

    The rows of `centres` are the gradient's middle and the value at the box's centre. Those of `radii` are the
    gradient's radius, the round-off so far, and the size. At most `terms` inputs are not 0, and then as many outputs.
    Each neuron's middle slope goes to `slopes`, and what that leaves out of the gradient and round-off to `errors`.
    """
    bias, weight_counts, low, high, leak, scale = layer
    axes = halves.shape[1]
    for box in range(len(halves)):
        active = 0
        for neuron in range(len(bias)):
            relative = (min(terms[box], weight_counts[neuron]) + _FURTHER_ROUNDINGS) * _FLOAT32_UNIT
            fresh = relative / (1 - relative) * (radii[box, axes + 1, neuron] + abs(bias[neuron])) + _UNDERFLOW
            centre, round_off = centres[box, axes, neuron] + bias[neuron], radii[box, axes, neuron] + fresh
            reach = round_off
            for axis in range(axes):
                reach += halves[box, axis] * (abs(centres[box, axis, neuron]) + radii[box, axis, neuron])
            first, last = centre - reach, centre + reach
            if scale:
                value, error = 1 - scale + scale * np.tanh(scale * centre), _SIGMOID_ERROR
                near, far = np.tanh(scale * max(abs(centre) - reach, 0.0)), np.tanh(scale * (abs(centre) + reach))
                one, other = scale**2 * (1 - near**2), scale**2 * (1 - far**2)
                size = 1 - scale + scale * far + error
            else:
                below, above = low[neuron], high[neuron]
                one = 1.0 if (last >= below) & (first <= above) else leak
                other = leak if (first < below) | (last > above) else 1.0
                size = max(abs(_clipped(first, below, above, leak)), abs(_clipped(last, below, above, leak)))
                value, error = _clipped(centre, below, above, leak), 2 * _FLOAT32_UNIT * size
            slope, spread = (one + other) / 2, abs(one - other) / 2
            for axis in range(axes):
                middle, radius = centres[box, axis, neuron], radii[box, axis, neuron]
                errors[box, axis, neuron] = spread * (abs(middle) + radius)
                centres[box, axis, neuron] = slope * middle
                radii[box, axis, neuron] = slope * radius + errors[box, axis, neuron]
            errors[box, axes, neuron] = slope * fresh + spread * round_off + error
            radii[box, axes, neuron] = (slope + spread) * round_off + error
            centres[box, axes, neuron], radii[box, axes + 1, neuron], slopes[box, neuron] = value, size, slope
            active += size > 0
        terms[box] = active

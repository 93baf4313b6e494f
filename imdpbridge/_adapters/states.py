"""The state of a Gymnasium environment as a row of numbers, and back in the form that the environment keeps."""

from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np


def numbers_in(state: Any) -> list[Any]:
    """Those of a number, an array, or tuples and lists of them."""
    if isinstance(state, tuple | list):
        return [number for part in state for number in ([part] if isinstance(part, float) else numbers_in(part))]
    return list(np.asarray(state).ravel().tolist())


def shaped_like(example: Any, numbers: Iterator[float]) -> Any:
    """The next numbers, in the form of that state. None is rounded, so an integer stays one only if it is whole."""
    if isinstance(example, tuple | list):
        parts = [shaped_like(part, numbers) for part in example]
        return getattr(example, "_make", type(example))(parts)
    own = np.asarray(example)
    values = np.fromiter(islice(numbers, own.size), np.float64).reshape(own.shape)
    if own.dtype.kind in "iub" and np.array_equal(whole := values.astype(own.dtype), values):
        values = whole
    if isinstance(example, np.generic):
        return values[()]
    return values.item() if isinstance(example, int | float) else values

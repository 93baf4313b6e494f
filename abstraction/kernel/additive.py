"""An estimate of a system that adds its noise last. It holds no code, so a result can store it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from abstraction.kernel.histogram import Histogram
from abstraction.kernel.mean import Resets
from abstraction.kernel.tabulated import MeanTable
from abstraction.runtime.arrays import Floats


class Noise(NamedTuple):
    """The `pilot` has other draws, which gave the `scales` and the `limits`.

    The outermost bins of both histograms have the draws beyond those limits.
    """

    histogram: Histogram
    pilot: Histogram
    scales: Floats
    limits: Floats


class Mode(NamedTuple):
    """`noise` is a position in the list of noises. A `weight` of None is that noise's share of the action's draws.

    The `mean` is shifted against the noise, so the axes that a step sets to one exact value are kept as its `resets`.
    """

    weight: float | None
    mean: MeanTable
    noise: int
    resets: Resets = ()


@dataclass(frozen=True, eq=False, kw_only=True)
class Additive:
    """`modes` are those of each action. `hint` is a sentence on what would tighten it."""

    modes: Sequence[Sequence[Mode]]
    noises: Sequence[Noise]
    source: str
    guarantee: str
    assumptions: Sequence[str]
    hint: str

"""Results as plain data. Views draw these, and the public classes add methods to them and document the fields.

Bounds that cross are never swapped or clipped, and never carry a guarantee.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import NotRequired, Self, TypedDict, TypeVar, cast

import numpy as np

from abstraction.expressions.network import Network
from abstraction.facts import ESTIMATE, SOUND, Advice, Guarantee, Sharpening
from abstraction.imdp.model import IMDP
from abstraction.imdp.strategy import Strategy
from abstraction.kernel.sampled import Additive
from abstraction.logs.log import Log
from abstraction.runtime.arrays import Bounds, Column, Floats, Mask, Texts, require_ordered
from abstraction.runtime.errors import InputError, suggest
from abstraction.runtime.files import JsonObject
from abstraction.runtime.progress import warn
from abstraction.space.dependence import Dependence
from abstraction.space.edges import WRAP
from abstraction.space.grid import Grid
from abstraction.space.lattice import Enclosure
from abstraction.space.regions import Regions

MODEL_COLUMNS = ("imdp_lower", "imdp_upper", "leave_lower", "leave_upper")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class BoundsRecord:
    property: str
    name: str | None
    lower: Floats
    upper: Floats
    verdict: Texts | None
    strategy: Strategy | None
    certified: bool
    converged: bool
    checker: str
    checker_reason: str
    grid: Grid | None
    regions: Regions
    warnings: tuple[str, ...] = ()
    further: tuple[Self, ...] = ()
    initial: tuple[int, ...] = ()
    left: tuple[dict[str, str | None], ...] = ()
    reward: str | None = None
    _networks: Mapping[str, Network] = field(default_factory=dict)
    _paths: tuple[Floats, ...] = ()  # A few simulated runs under the strategy, each of shape (steps + 1, axes).
    _guarantee: Guarantee | None = None


class Width(TypedDict):
    """`sampling` and `grid` sum to `mean`. In a sharpened result the shares after `advice` sum to `grid`.

    Where runs that leave the domain are a large part of the width, `leaving` says so, with the remedies.
    For general LTL, the probability is exactly 1 on the share `almost_sure` of the domain.
    """

    mean: float
    largest: float
    sampling: float
    grid: float
    spans_strategies: bool
    advice: str
    lattice: NotRequired[float]
    variation: NotRequired[float]
    actions: NotRequired[float]
    outside: NotRequired[float]
    leaving: NotRequired[str]
    almost_sure: NotRequired[float]


class Simulated(TypedDict):
    lower: float
    upper: float
    runs: int
    confidence: float


class Observed(TypedDict):
    """`frequency` is None if the log has no run from near the start."""

    lower: float
    upper: float
    frequency: float | None
    runs: int
    independent_runs: int
    confidence: float


class Start(TypedDict):
    lower: float
    upper: float
    verdict: NotRequired[str]
    simulated: NotRequired[Simulated]
    observed: NotRequired[Observed]


@dataclass(frozen=True, eq=False, kw_only=True)
class Samples:
    """The whole log, what was drawn from a simulator, or an `additive` estimate. The rest is as a `System` has it."""

    logs: tuple[Log, ...]
    additive: Additive | None
    actions: tuple[str | None, ...]
    from_log: bool
    kinds: tuple[str, ...]
    deterministic: tuple[int, ...]
    has_flat_noise: bool
    ties: Mapping[int, Mapping[float, float]]
    dependence: Dependence | None = None


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ResultRecord(BoundsRecord):
    imdp_lower: Floats
    imdp_upper: Floats
    leave_lower: Floats
    leave_upper: Floats
    guarantee: str
    assumptions: tuple[str, ...]
    width: Width
    method: str
    seed: int
    details: JsonObject
    settings: JsonObject
    versions: dict[str, str]
    timings: dict[str, float]
    model: IMDP | None
    # Results of the first release lack these.
    starts: dict[str, Start] = field(default_factory=dict)
    sharpening: Sharpening | None = None
    _enclosure: Enclosure | None = None
    _samples: Samples | None = None
    _wraps: tuple[int, ...] = ()
    _advice: tuple[Advice, ...] = ()  # The sentences of `width["advice"]`, while the run lasts.

    def __post_init__(self) -> None:
        vars(self)["guarantee"] = str(self.guarantee)  # Users get a plain string, and no `Kind`.


def with_advice(result: ResultRecord, *advice: Advice) -> ResultRecord:
    return replace(result, width={**result.width, "advice": " ".join(map(str, advice))}, _advice=advice)


def enclosure_of(result: ResultRecord) -> Enclosure:
    """The bounds at each point. Without sharpening they are those of its cell."""
    assert result.grid is not None
    return result._enclosure or Enclosure.constant(result.grid, result.lower, result.upper)


Record = TypeVar("Record", bound=BoundsRecord)


def parts_of(first: Record) -> list[Record]:
    """The answer to each property that was asked."""
    return [first, *cast(tuple[Record, ...], first.further)]


def joined(parts: Iterable[Record]) -> Record:
    """The inverse of `parts_of`."""
    first, *rest = parts
    return replace(first, further=tuple(rest))


def wraps_of(result: ResultRecord) -> Mask:
    """Whether each axis wraps. A result of an earlier release has no note of that, but for its study and samples."""
    stated = [axis.get("edge") if isinstance(axis, dict) else None for axis in result.settings["state"].values()]
    kinds = result._samples.kinds if result._samples else stated
    return np.array([kind == WRAP or at in result._wraps for at, kind in enumerate(kinds)])


def columns_of(bounds: BoundsRecord) -> dict[str, Column]:
    """The columns of cells.csv for one property, in their order."""
    columns: dict[str, Column] = {"lower": bounds.lower, "upper": bounds.upper}
    if isinstance(bounds, ResultRecord):
        columns |= {name: getattr(bounds, name) for name in MODEL_COLUMNS}
    if bounds.strategy is not None and bounds.strategy.steps != 0:
        columns["action"] = bounds.strategy.actions(0)[: len(bounds.lower)]
    if bounds.verdict is not None:
        columns["verdict"] = bounds.verdict
    return columns


class CheckerAgreement(TypedDict):
    """Either why a checker was skipped, or the other three."""

    skipped: NotRequired[str]
    disagreement: NotRequired[float]
    agrees: NotRequired[bool]
    certified: NotRequired[bool]


class Measures(TypedDict):
    """How one method did in a comparison."""

    guarantee: str
    mean_width: float
    largest_width: float
    distance_from_model: float | None
    seconds: float
    cells_tested: int
    contradictions: list[dict[str, float]]
    checkers: dict[str, CheckerAgreement]
    cells_apart_from_imdp: int


@dataclass(frozen=True, eq=False, repr=False)
class ComparisonRecord:
    property: str
    evidence: str
    results: Mapping[str, ResultRecord]
    methods: dict[str, Measures]
    observed: dict[str, dict[str, Floats]]
    skipped: dict[str, str]
    ok: bool
    warnings: tuple[str, ...]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ConfirmationRecord:
    checker: str
    entries: int
    form: str
    closed_loop: bool
    agrees: bool
    properties: list[JsonObject]
    left: list[dict[str, str]]


@dataclass(frozen=True, eq=False)
class MappedRecord:
    columns: dict[str, Column]
    titles: dict[str, str]
    grid: Grid | None
    regions: Regions
    _guarantee: Guarantee | None = None


class FactorRecord(TypedDict):
    """The Lipschitz estimate of one factor of one action's density. None is an infinite end."""

    action: str | None
    inputs: list[str]
    outputs: list[str]
    per_axis: list[float]
    per_axis_range: list[list[float | None]]
    bandwidths: list[float]
    density_bound: float
    third_derivative_bound: float
    edges: str
    samples: int
    repeats: int


def _ends(result: ResultRecord) -> Bounds:
    """The lower and the upper bounds of its cells, its boxes and its starts."""
    boxes, starts = enclosure_of(result), result.starts.values()
    return (
        np.concatenate([result.lower, boxes.least, [start["lower"] for start in starts]]),
        np.concatenate([result.upper, boxes.most, [start["upper"] for start in starts]]),
    )


def no_surer_than_its_ends(result: ResultRecord) -> ResultRecord:
    """The same, but with a warning and no guarantee if its ends cross."""
    lower, upper = _ends(result)
    if not (lower > upper).any():
        return result
    warn(f"{result.property}: a lower bound is above its upper bound, so the result has no guarantee.")
    return replace(result, guarantee=ESTIMATE)


def checked_ends(result: ResultRecord) -> ResultRecord:
    """A new result, with no guarantee if chance has crossed its ends. If they are proven, crossing is a fault."""
    if result.guarantee == SOUND:  # Any other rests on samples, and chance can cross its bounds.
        require_ordered(*_ends(result), result.property)
    return no_surer_than_its_ends(result)


def checked_at(result: ResultRecord, points: Floats) -> Bounds:
    """The bounds at points of the domain, checked in the same way."""
    lower, upper = enclosure_of(result).at(points)
    if result.guarantee == SOUND:
        require_ordered(lower, upper, result.property)
    for point in points[lower > upper][:1]:
        warn(f"At {point.tolist()} the lower bound is above the upper, so the result has no guarantee.")
    return lower, upper


def on_grid(grid: Grid | None, columns: Mapping[str, Column], name: str) -> Column:
    if grid is None:
        raise InputError("This model has no grid, so its values go by state.")
    if name not in columns:
        raise InputError(f"There is no column {name!r}. {suggest(name, columns)}")
    return columns[name][: grid.size].reshape(grid.shape)

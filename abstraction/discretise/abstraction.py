"""What a method makes of a system: a partition, a guarantee, perhaps an interval MDP, and a source to sharpen by."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

from abstraction.discretise.staged.form import StagedForm
from abstraction.facts import (
    BY_BOOTSTRAP,
    ESTIMATE,
    MODEL_REASONS,
    NO_SAMPLING_ERROR,
    NOT_APPLICABLE,
    PAPERS_RULE,
    Advice,
    Assumes,
    Assumption,
    Guarantee,
    Refusal,
)
from abstraction.imdp.model import IMDP
from abstraction.imdp.partition import Partition
from abstraction.kernel.sampled import Additive
from abstraction.kernel.transition import TransitionKernel
from abstraction.lipschitz.variation import Continuity
from abstraction.logs.log import Log
from abstraction.operators.by_axis import AxisKernel
from abstraction.runtime.arrays import Column, Floats, Mask
from abstraction.runtime.files import JsonObject
from abstraction.runtime.parallel import Workers
from abstraction.space.dependence import Dependence
from abstraction.space.regions import Region
from abstraction.system.system import System


@dataclass(frozen=True, kw_only=True)
class ModelRequest:
    """What a kernel is discretised for. `steps` is the longest horizon, if all have one, and `starts` are boxes.

    Unless it `needs_model`, a large one that says nothing is left out.
    """

    partition: Partition
    steps: int | None
    workers: Workers
    starts: Sequence[Floats] = ()
    wants_model: bool = True
    needs_model: bool = True


@dataclass(frozen=True, kw_only=True)
class Bootstrap:
    """`replicate(i)` is the estimate at the cells' centres from resample i, and from the data itself for i = 0.

    `alternative_fits()` are likewise. By cell and action, `unseen` is the probability of what none of the `samples`
    shows, and `misfits` is the probability that they show the fit to misplace.
    """

    replicate: Callable[[int], IMDP]
    alternative_fits: Callable[[], Iterable[IMDP]] = tuple
    count: int
    confidence: float
    samples: Sequence[Log]
    unseen: Floats
    find_misfits: Callable[[], Floats]

    @cached_property
    def misfits(self) -> Floats:
        return self.find_misfits()

    def assumption(self, kind: Assumes) -> Assumption:
        return Assumption(kind, self.count, self.confidence)


@dataclass(frozen=True, kw_only=True)
class Errors:
    """The errors of a model. If they `are_enclosed` by its intervals, its own values are bounds on the system."""

    are_enclosed: bool = True
    per_step: float = 0.0  # Beyond the intervals.
    bootstrap: Bootstrap | None = None
    # If the intervals hold the bootstrap's, the model without it. A band around its values is far narrower.
    plain_model: IMDP | None = None
    # The same model as if the samples were infinitely many, to tell the grid's share of the width.
    without_sampling: Callable[[], IMDP] | None = None


class Source:
    """What bounds are sharpened by: a kernel, a simulator, or the fit of a log. Each verifier takes one kind."""


@dataclass(frozen=True, eq=False, kw_only=True)
class KernelSource(Source):
    """A kernel, with the `additive` estimate that it is made of, if any.

    Bounds on a lattice have the `assumptions` besides the guarantee's, and a `hint` on what would tighten them.
    """

    kernel: TransitionKernel
    additive: Additive | None = None
    assumptions: Sequence[Assumption] = ()
    hint: Advice | None = None
    # `discretised` adds these: the request, the kernel of each axis if they step independently, and the staged form.
    request: ModelRequest | None = None
    axes: Sequence[AxisKernel] = ()
    staged: StagedForm | None = None


@dataclass(frozen=True, kw_only=True)
class SimulatorSource(Source):
    """Whole runs may take that many `steps` and that much `risk`. `frequencies()` is the model with no intervals."""

    system: System
    continuity: Continuity
    frequencies: Callable[[], IMDP]
    steps: int
    risk: float
    seed: int


class Parts(NamedTuple):
    """`abstract(group, followed, regions, count)` abstracts a group of axes alone, as one of that many."""

    dependence: Dependence
    abstract: Callable[[Sequence[int], Sequence[int], Mapping[str, Region], int], "Abstraction"]


@dataclass(frozen=True, kw_only=True)
class Abstraction:
    """The `guarantee` is that of a run, which adds any `errors` that the model lacks.

    In place of a `source` it may have the reason that there is none. `samples` are what an estimate was fitted to.
    """

    partition: Partition
    guarantee: Guarantee
    source: Source | Refusal = NOT_APPLICABLE
    parts: Parts | None = None
    # One that can be sharpened may be too large to build.
    model: IMDP | None = None
    why_no_model: str = ""
    errors: Errors = field(default_factory=Errors)
    without_data: Mask | None = None
    samples: Sequence[Log] = ()
    details: JsonObject = field(default_factory=dict)

    @property
    def kernel(self) -> TransitionKernel | None:
        return self.source.kernel if isinstance(self.source, KernelSource) else None

    @property
    def additive(self) -> Additive | None:
        return self.source.additive if isinstance(self.source, KernelSource) else None

    @property
    def has_ranges(self) -> bool:
        """Whether the kernel stands for many, by ranges of constants or by disturbances."""
        return self.kernel is not None and (self.kernel.has_ranges or bool(self.kernel.disturbances))

    @property
    def is_estimate(self) -> bool:
        """Whether a run adds the errors to values that lack them."""
        return not self.errors.are_enclosed or self.errors.plain_model is not None

    def with_kernel(self, **changes: Any) -> "Abstraction":
        """The abstraction with those fields of its kernel changed."""
        assert isinstance(self.source, KernelSource)
        return replace(self, source=replace(self.source, kernel=replace(self.source.kernel, **changes)))

    def by_cell(self, lower: Column, upper: Column) -> tuple[Column, Column]:
        """Bounds that hold all over each cell, from bounds for each state of the model.

        No other code may take the first states for the cells when it reads a result off the model.
        """
        return lower[: self.partition.grid.size], upper[: self.partition.grid.size]

    def model_guarantee(self) -> Guarantee:
        """The guarantee of the model's own values."""
        kind, errors = self.guarantee.kind, self.errors
        if not errors.are_enclosed:
            is_papers = any(one.kind is Assumes.PAPERS_RULE for one in self.guarantee.assumptions)
            return Guarantee(ESTIMATE, PAPERS_RULE if is_papers else NO_SAMPLING_ERROR)
        if kind is ESTIMATE:
            return Guarantee(ESTIMATE, MODEL_REASONS[kind])
        reason = BY_BOOTSTRAP if errors.bootstrap else MODEL_REASONS[kind]
        guarantee = replace(self.guarantee, reason=reason, confidence=self.details.get("confidence"))
        return guarantee.assuming(self.partition.on_leaving)

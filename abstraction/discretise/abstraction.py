"""An interval MDP with all that a run needs beside it: what its values are worth, and how to tighten them."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from abstraction.discretise.staged.form import StagedForm
from abstraction.imdp.model import IMDP
from abstraction.imdp.partition import Partition
from abstraction.kernel.sampled import Additive
from abstraction.lipschitz.variation import Continuity
from abstraction.logs.log import Log
from abstraction.operators.operator import Discretisation
from abstraction.runtime.arrays import Floats, Mask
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
class WholeRuns:
    """The runs may take that many `steps` and that much `risk`. `frequencies()` is the model with no intervals."""

    system: System
    continuity: Continuity
    frequencies: Callable[[], IMDP]
    steps: int
    risk: float
    seed: int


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

    def assumption(self, bias: str) -> str:
        sampling = f"A bootstrap of {self.count} resamples stands for the sampling error"
        return f"{sampling}, at {self.confidence:g} over all cells. {bias}"


@dataclass(frozen=True, kw_only=True)
class Abstraction:
    partition: Partition
    # One that can be sharpened may be too large to build.
    model: IMDP | None
    why_no_model: str = ""
    guarantee: str
    assumptions: Sequence[str]
    details: JsonObject = field(default_factory=dict)
    without_data: Mask | None = None
    # Whether the intervals hold every error, so that the model's own values are bounds on the system.
    encloses: bool = True
    # If they hold a bootstrap's, the model without it. A band around its values is far narrower.
    plain_model: IMDP | None = None
    has_ranges: bool = False
    # The same model as if the samples were infinitely many, to tell the grid's share of the width.
    without_sampling_error: Callable[[], IMDP] | None = None
    # An error for each step that the intervals do not hold.
    error_per_step: float = 0.0
    bootstrap: Bootstrap | None = None
    # The ways to sharpen it, the best first. In their place it may take whole runs, or else there is a reason.
    discretisations: Sequence[Discretisation] = ()
    # Those that also bound the other end of a game against the ranges of the constants, if there are any.
    for_games: Callable[[], Sequence[Discretisation]] | None = None
    whole_runs: WholeRuns | None = None
    why_unsharpened: str = "this method has none"
    # The assumptions of a result that is sharpened on a lattice, and a sentence on what would tighten it.
    lattice_assumptions: Sequence[str] = ()
    hint: str = ""
    # The kernel as a staged model has it, whether or not this one is.
    staged: StagedForm | None = None
    # What an estimate was fitted to.
    samples: Sequence[Log] = ()
    additive: Additive | None = None
    # With it, `parts(group, followed, regions, count)` abstracts a group of axes alone, as one of that many.
    dependence: Dependence | None = None
    parts: Callable[[Sequence[int], Sequence[int], Mapping[str, Region], int], "Abstraction"] | None = None

    @property
    def is_estimate(self) -> bool:
        """Whether a run adds the errors to values that lack them."""
        return not self.encloses or self.plain_model is not None

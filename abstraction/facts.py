"""What qualifies a result: its guarantee, what it assumes, what would narrow it, and why it was not sharpened.

Each is worded here alone. Code goes by its `kind`, and never by its words.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from enum import Enum, StrEnum
from typing import Generic, NotRequired, Self, TypedDict, TypeVar

Template = TypeVar("Template", bound=Enum)

_BOOTSTRAP = "A bootstrap of {} resamples stands for the sampling error, at {:g} over all cells."
_HALVES = "{} cells would about halve its share of {:.2g}."
_STALLED = "A finer lattice gains no more, so the {:.2g} that is put down to it comes from"
_CLIP = 'Give the axes edge = "clip", with ends that runs seldom reach.'
_RECORDED = "A step is exactly the stated mean plus noise, of which the recorded rows are independent draws."


class _Fact(str, Generic[Template]):
    """A sentence that remembers its `kind`, and the `values` that fill that template. `str` gives it plain."""

    kind: Template
    values: tuple[object, ...]

    def __new__(cls, kind: Template, *values: object) -> Self:
        fact = super().__new__(cls, kind.value.format(*values))
        fact.kind, fact.values = kind, values
        return fact

    def __reduce__(self) -> tuple[type[Self], tuple[object, ...]]:
        return type(self), (self.kind, *self.values)


class Assumes(Enum):
    TEXT = "{}"  # As a file stored it.
    STOPS_OUTSIDE = "A run stops when it leaves the domain."
    UNKNOWN_OUTSIDE = "Nothing is assumed of a run once it has left the domain."
    EDGE_WRAPS = "Every step wraps along {} as the samples do. None went past."
    EDGE_CLIPS = "Every step is clipped along {} as the samples do. None went past."
    DEPENDENCE = "Each axis depends only on these, {}: {}. The noise is independent across axes."
    DEPENDENCE_IN_GROUPS = (
        "Each axis depends only on these, {}: {}. The noise is independent across axes, but for that of {}."
    )
    LATEST_STRETCH = (
        "The system is as it was over the last quarter of the data. The bounds have an allowance for a change up to "
        "the start of that quarter, and for a steady trend. They have none for a later change, and no test can see "
        "one that is small or in the last few rows."
    )
    SMOOTH_SWITCHING = (
        "The probability of the next mode is smooth but for the thresholds that were found. Its intervals are exact "
        "binomial ones, or the bands of logistic fits."
    )
    NESTED_AS_LABELS = (
        "The nested thresholds are labels that our own solver decided. The tool checked only the outer operator."
    )
    # The methods `model` and `additive`.
    STATED_MODEL = "The system is exactly the stated model."
    STATED_RANGES = "The system is exactly the stated model, with any value of {} at each step."
    STATED_ERROR = "At each step the true mean is within system.model.error of the stated one."
    MEAN_BOUND = "The stated bound on the {} of the mean holds everywhere in the domain."
    RECORDED_NOISE = _RECORDED
    PARTLY_RECORDED_NOISE = f"{_RECORDED} There is no noise on {{}}."
    ADDITIVE_NOISE = (
        "A step is a mean plus noise, by draws that are independent of each other and of the state. "
        "That was tested at {:,} states with {} seeds, and on every draw at two states."
    )
    ADDITIVE_MIXTURE = (
        "A step picks one of {} means and adds that one's noise, by draws that are independent of each other and of "
        "the state. That was tested at {:,} states with {} seeds, and on every draw at two states."
    )
    MEASURED_CURVATURE = (
        "Between the points of its mesh, the mean bends no more than its second differences there suggest."
    )
    # The method `empirical`, and what it knows of the density.
    INDEPENDENT_DRAWS = "The simulator's draws are independent, and are those of the real system."
    MARKOV_LOG = (
        "The log is of a Markov process in the stated axes, and readings are not missing because of their value."
    )
    ROUNDED_STATES = "The readings are rounded, and are taken for the true states."
    PAPERS_RULE = "By the paper's rule each interval holds with confidence {:g} on its own, not all at once."
    STATED_LIPSCHITZ = "|d density / d x_j| is at most {} all over the domain."
    STATED_VARIATION = "The variation, half the integral of |d density / d x_j|, is at most {} on the domain."
    ESTIMATED_VARIATION = "The variation is estimated along lines through the domain, and is no greater between them."
    ESTIMATED_LIPSCHITZ = "The Lipschitz bound is estimated, and its range holds only as the samples grow many."
    FITTED_DENSITY_BOUND = "The bound on {} is that of a Gaussian mixture fitted to the data."
    STATED_DENSITY_BOUND = "The stated bound on {}, {:g}, holds."
    DECLARED_DEPENDENCE = "The axes have independent noise, and each depends only on the axes declared for it."
    STEEPEST_POINT = "A search from several starts found the steepest point."
    EXTRAPOLATED_CONSTANT = "The constant, measured on the {:.0%} of the domain that has data, holds on the rest."
    # The method `npe`.
    SMOOTH_DENSITY = "The system is Markov in the stated axes, and has a transition density that is smooth."
    PIECEWISE_SMOOTH_DENSITY = (
        "The system is Markov in the stated axes, and has a transition density that is smooth but for the jumps and "
        "corners that were found."
    )
    SMOOTH_MEAN = (
        "The system is Markov in the stated axes. A step is a mean, smooth in {} but for the jumps, corners "
        "and limits that were found, plus noise whose law changes no more than the samples show."
    )
    NOISELESS_AXES = (
        "There is no noise on {}. The fit may be off there by half as much again as it was seen to be nearby."
    )
    ATOMS = "{} is exactly {} with a chance of its own, as the samples show."
    ROUNDED_READINGS = "Readings of {} are rounded to {:.3g}, or many are. Regions go by readings."
    BOOTSTRAP_AND_BIAS = f"{_BOOTSTRAP} Other fits, and a comparison of the fit with its samples, stand for the bias."
    BOOTSTRAP_WITHOUT_BIAS = f"{_BOOTSTRAP} It does not see the bias of smoothing."
    TRUE_FIT = "The fit is taken for the true system."
    TRUE_DENSITY = "The estimated density is taken for the true one."
    INDEPENDENT_RESIDUALS = "The noise is independent across the axes. A test of the residuals found it so."
    POOLED_RESIDUALS = "The noise is the same under all actions. A test of the residuals found it so."
    COARSER_LATTICE = "A coarser lattice stands for the error of this one."
    # Runs of the fit of a log.
    MARKOV = "The system is Markov in the stated axes."
    AVERAGE_OVER_PASTS = (
        "Each bound is on the probability given the present reading, averaged over the pasts with which the log came "
        "to that reading. It does not hold for every past, and the readings are not taken to be Markov."
    )
    STATED_PAST = "At a start that states its past, the bound is on the probability given that past too."
    AUTOREGRESSION = (
        "The system goes on as it did in the log. A step is a smooth function of {}, plus noise like the residuals "
        "of similar steps."
    )
    BLOCK_BOOTSTRAP = (
        "The bounds come from simulating that fit. A block bootstrap of {} resamples stands for the sampling error, "
        "at {:g} over all cells, and a more flexible fit for the bias."
    )
    PERFECT_INFORMATION = (
        "A strategy sees only the present cell. The end that holds for any controller lets it know the noise in "
        "advance, and takes the effects of its actions to add up, between the paths under the extreme ones."
    )


class Remedy(Enum):
    TEXT = "{}"
    NOTHING_LEFT = "There is nothing left to narrow."
    LITTLE_LEFT = "Little is left to narrow: the width at a point is about {:.2g}."
    RUN_AGAIN = "Run the study again, with the new property."
    # Sampling.
    MORE_SAMPLES = "More samples would help most."
    STATED_SAMPLES = "abstraction.samples = {:,} would take their share from {:.2g} to {:.2g} at best."
    FOURFOLD_SAMPLES = "Four times as many would take their share from {:.2g} to {:.2g} at best."
    LONGER_LOG = "A log of about {:,.0f} transitions, in place of {:,}, would take its share from {:.2g} to {:.2g}."
    NOTHING_IMPOSSIBLE = (
        "Samples never show that a step is impossible, and in the long run any possible one may be taken. State the "
        "dynamics, or bound the steps."
    )
    MORE_DATA = "Most of it is in cells with no data: log more there, or shrink the domain."
    BOOTSTRAP = "Sampling error is not included. Turn the bootstrap on before refining anything."
    MORE_RUNS = "More whole runs would help most: raise abstraction.run_steps from {:,} to {:,}."
    STATE_VARIATION = "Stating lipschitz.variation may help more."
    RUNS_BOUND_ONE_END = (
        "They bound the strategy's own end. The other is the interval MDP's, which a finer grid narrows."
    )
    ADDITIVE_METHOD = (
        'In a short test the simulator added its noise last, so method = "additive" should give narrow bounds that '
        "hold at the sample size in hand."
    )
    # The grid and the lattice.
    FINER_GRID = f"A finer grid would help most. {_HALVES}"
    FINER_GRID_TOO = f"A finer grid would help. {_HALVES}"
    FINER_STRATEGY = f"A finer grid would help most, as the strategy has one action for each cell. {_HALVES}"
    FINER_LATTICE = (
        "A finer lattice would help most: raise abstraction.budget from {:g} to {:g}, for its share of {:.2g}."
    )
    FINER_LATTICE_TOO = (
        "A finer lattice would help: raise abstraction.budget from {:g} to {:g}, for its share of {:.2g}."
    )
    STATE_CURVATURE = "Stating {} would do more."
    STALLED_BY_FIT = f"{_STALLED} the fit. More samples would help most."
    STALLED_BY_SAMPLES = f"{_STALLED} the samples. More of them would help most."
    STALLED_BY_RANGES = f"{_STALLED} the ranges of constants, or system.model.error. Narrower ones would help most."
    STALLED_BY_NESTING = f"{_STALLED} an inner P operator. Try a finer grid."
    NAME_POINTS = (
        "The truth itself varies by {:.2g} within a cell: name points under [starts], where the width is about "
        "{:.2g}, or use a finer grid."
    )
    SMALLER_START = "The truth varies within a start that is a box, so a smaller one would help."
    SMALLER_DOMAIN = "Taking the other axes at their worst costs {:.2g}, so a smaller domain would help most."
    # Probabilities near 0 or 1.
    RARE_AND_WIDE = "From {}, the distance from {} is known only to lie in {}."
    RARE_LATTICE = "A finer lattice would help: raise abstraction.budget."
    RARE_ABSOLUTE = "The manual's page on sharpening says when rare events get more digits."
    LEAST_PROVABLE = (
        "No method proves a probability within {:.1g} of 0 or 1 from {:,} samples, since they may miss an event that "
        "rare. Stated dynamics can."
    )
    # The property.
    DIRECTION = "Pmax or Pmin would take out the spread between strategies."
    DIRECTION_FOR_SHARE = "Pmax or Pmin would take out the spread between strategies, which is {:.2g}."
    DIRECTION_TOO = "Pmax or Pmin would help."
    SURE_GOAL = "An upper bound is infinite where the goal may be missed. Ask for a goal that every run meets, or C<=k."
    # Leaving the domain.
    WIDER_DOMAIN = "Leaving the domain costs {:.2g}: use a wider domain, or {}."
    WIDER_DOMAIN_TOO = 'A wider domain would help, or outside = "absorbing".'
    EVERY_RUN_LEAVES = (
        "Every run leaves the domain in the end, however rarely a step does. So {} tells only what follows then. "
        f"{_CLIP}"
    )
    RUNS_MAY_LEAVE = f"A run may leave the domain in the end, and then only what follows counts. {_CLIP}"
    ENDLESS_OUTSIDE = 'A run may earn without end beyond the domain: set outside = "absorbing" if it stops there.'
    CAP_REWARD = "The reward is unbounded beyond the domain: cap it by min or max, or set {}."
    FLOOR_REWARD = "The reward may be negative beyond the domain: write it as max(0, ...) for a lower bound."
    # Runs of the fit of a log.
    AT_READINGS = "At the log's own readings the mean width is {:.2g}."
    MOSTLY_SAMPLING = "There sampling is most of it."
    BETTER_INFORMED = "Much of it may be what a controller could gain by knowing more than the present cell."
    NAME_STARTS = "Points named under [starts] get runs of their own, and so narrower bounds."
    NO_READING = "The log has no reading where the property is undecided."
    UNANSWERED = (
        "{} cannot be answered with the log's history, since runs of its fit bound only next and until. A previous "
        "axis may make the log Markov, and abstraction.history = 0 takes it to be, without a guarantee. Neither goes "
        "with a stated past."
    )
    CROSSED = (
        "{} has no bounds and no guarantee: its lower end came out {:.2g} above its upper one. "
        "So the actions of the log's fit do not add up, as the end for any controller takes them to."
    )


class Obstacle(Enum):
    """Each is a clause, to follow "since" or "but"."""

    NOT_APPLICABLE = "this method has none"  # The verifier is for other systems or properties.
    TURNED_OFF = "it is turned off"
    PAPERS_ESTIMATOR = 'mean = "none" runs the paper\'s estimator as it was printed'
    # Lattices.
    NO_LATTICE = "no lattice serves this noise"
    TOTAL_REWARD = "a total reward has no range for a lattice to work in"
    HUGE_REWARD = "sums of so large a reward could overflow"
    AVERAGE_WITH_EXITS = 'a lattice bounds an average only if no run can leave the domain, as with edge = "clip"'
    GENERAL_LTL = "what recurs for ever depends on a graph of transitions, which only the interval MDP has"
    INNER_OPERATOR = "the memory of an LTL formula with an inner operator would depend on the draws that bound it"
    LATTICE_TOO_LARGE = "a lattice that resolves the noise would not fit the memory, or abstraction.budget"
    TOO_MANY_RESAMPLES = "that many steps for each resample would not fit abstraction.budget"
    UNSETTLED = "runs last too long for an estimate to settle on a lattice"
    SLOW_GOAL = "from somewhere the goal may be missed, or take too long for a lattice to bound"
    MISSED_GOAL = (
        "a run can miss the goal for good, and only the interval MDP tells where that makes the value infinite"
    )
    MEAN_ON_EDGES = "the mean is needed on the edges of cells too. {}"
    # Whole runs.
    NO_SIMULATOR = "whole runs need a simulator, with noise in every direction"
    RUNS_NEED_PCTL = "whole runs bound only next and until"
    RUNS_NEED_DIRECTION = "whole runs follow one strategy, so they need Pmax or Pmin"
    ALL_SETTLED = "all is settled"
    INFINITE_VARIATION = "no cell has a finite variation"
    REGIONS_BEYOND = "the Lipschitz bound says nothing of regions beyond the domain. State lipschitz.variation"
    TOO_FEW_RUNS = "that few whole runs would say nothing. Raise abstraction.run_steps"
    TOO_FEW_RUNS_FOR_SLOPES = "that few whole runs would say nothing. State lipschitz.variation"
    # Runs of the fit of a log.
    FIT_NEEDS_PCTL = "runs of a log's fit bound only next and until, on the system itself"
    DISCRETE_AXIS = "a fit with memory takes no discrete axis"
    SHORT_LOG = "it has {} transitions in the domain, and a fit with memory needs {}"
    TIED_INPUTS = "the log's inputs follow from its readings, so it does not show what other inputs would do"
    UNANSWERED = "it was not answered"
    # Staged models.
    NO_MEAN = "the method has no mean and noise"
    STATE_DEPENDENT_NOISE = "the noise changes with the state, and stages need one law for all cells"
    # A saved result.
    NEEDS_CODE = "its kernel needs the code of {}, and a result never runs code"
    NEEDS_FRESH_STEPS = "whole runs need fresh steps of the simulator"
    NO_KERNEL_FILE = "it has no kernel.npz"


class Form(StrEnum):
    """The model that confirms a result, with the `Refusal` that rules out a better one."""

    STAGED = "staged"
    FLAT = "flat, since {}"
    SAVED = "the saved one, since {}"


class Assumption(_Fact[Assumes]):
    """Something that a guarantee rests on."""


class Advice(_Fact[Remedy]):
    """A sentence on what would narrow a result."""


class Refusal(_Fact[Obstacle]):
    """Why a verifier does not bound a property, or a model cannot be had."""


class Sharpening(TypedDict):
    """Either the `reason` that there was none, or the last lattice and why it was the last."""

    reason: NotRequired[str]
    boxes: NotRequired[list[int]]
    degrees: NotRequired[list[int]]
    stopped: NotRequired[str]
    by: NotRequired[str]
    factors: NotRequired[list[list[str]]]
    runs: NotRequired[int]
    steps: NotRequired[int]


NOT_APPLICABLE = Refusal(Obstacle.NOT_APPLICABLE)


class Kind(StrEnum):
    """From the strongest to the weakest. Public attributes and files have the plain strings."""

    SOUND = "sound"
    CONFIDENCE = "confidence"
    ASYMPTOTIC = "asymptotic"
    ESTIMATE = "estimate"


SOUND, CONFIDENCE, ASYMPTOTIC, ESTIMATE = KINDS = tuple(Kind)

# What each kind means for the bounds of a run.
GUARANTEES: dict[str, str] = {
    SOUND: "the bounds hold, given the stated model",
    CONFIDENCE: "the bounds hold in all cells at once, given what they assume",
    ASYMPTOTIC: "the bounds rest on an estimated Lipschitz bound or on a bootstrap",
    ESTIMATE: "some error is not included, so the bounds may miss the truth",
}
# The reasons for the guarantee of a model's own values.
MODEL_REASONS = {
    SOUND: "the model's bounds hold, given the stated dynamics",
    CONFIDENCE: "the model's bounds hold in all cells at once, given what it assumes",
    ASYMPTOTIC: "the model's bounds rest on an estimated Lipschitz bound or variation",
    ESTIMATE: "the samples do not bear out what the method assumes, so the model's values may miss the truth",
}
BY_BOOTSTRAP = "the model's bounds rest on a bootstrap, and on allowances for the bias of the fit"
NO_SAMPLING_ERROR = (
    "the model's intervals hold no sampling error, so its values may miss the truth. 'imdpbridge run' allows for that "
    "error: use its lower and upper"
)
PAPERS_RULE = (
    "the model's intervals hold one at a time and ignore the size of a cell, so its values may miss the truth. "
    "'imdpbridge run' allows for the size, and rule = \"binomial\" for both"
)
_IGNORES_MEMORY = (
    "the log has memory, and the model does not hold it: it takes the readings for a Markov chain, so its values may "
    "miss the truth. 'imdpbridge run' allows for the memory: use its lower and upper"
)


@dataclass(frozen=True)
class Guarantee:
    """A model's has a `reason`, a clause on why it is of that kind, and the `confidence` of intervals from samples."""

    kind: Kind
    reason: str = ""
    confidence: float | None = None
    assumptions: tuple[Assumption, ...] = ()

    @classmethod
    def given(cls, kind: Kind, assumptions: Iterable[Assumption]) -> "Guarantee":
        return cls(kind, assumptions=tuple(assumptions))

    @property
    def title(self) -> str:
        return str(self.kind) if self.confidence is None else f"{self.kind} at {self.confidence:g}"

    def assuming(self, *further: Assumption) -> "Guarantee":
        return replace(self, assumptions=(*self.assumptions, *further))

    def lost(self, reason: str) -> "Guarantee":
        """An estimate. One that was so already keeps its first reason, since mending a later one would not help."""
        return self if self.kind is ESTIMATE else Guarantee(ESTIMATE, reason)


# It replaces any other, since no number of samples mends it.
MEMORY_IGNORED = Guarantee(ESTIMATE, _IGNORES_MEMORY)


def in_words(guarantee: Guarantee | None) -> str:
    """The guarantee of a model that has a grid, as a clause. One without stands for no system."""
    if guarantee is None:
        return "not recorded, so the values may miss the truth. Build the model again to record it"
    return f"{guarantee.title}: {guarantee.reason}"

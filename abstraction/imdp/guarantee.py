"""In what sense values bound those of the real system, and the words for that."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from enum import StrEnum

from abstraction.facts import Assumption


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

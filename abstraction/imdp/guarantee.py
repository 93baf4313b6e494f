"""What the values of a model are worth on the real system."""

from dataclasses import dataclass

ESTIMATE = "estimate"
KINDS = ("sound", "confidence", "asymptotic", ESTIMATE)


@dataclass(frozen=True)
class Guarantee:
    """`kind` is one of KINDS, and `reason` a clause on why. The `confidence` is that of intervals from samples."""

    kind: str
    reason: str
    confidence: float | None = None
    assumptions: tuple[str, ...] = ()

    @property
    def title(self) -> str:
        return self.kind if self.confidence is None else f"{self.kind} at {self.confidence:g}"

    def lost(self, reason: str) -> "Guarantee":
        """An estimate keeps its first reason, since mending a later one would not help."""
        return self if self.kind == ESTIMATE else Guarantee(ESTIMATE, reason)


def in_words(guarantee: Guarantee | None) -> str:
    """For a model that has a grid. One without stands for no system."""
    if guarantee is None:
        return "not recorded, so the values may miss the truth. Build the model again to record it"
    return f"{guarantee.title}: {guarantee.reason}"

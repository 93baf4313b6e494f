"""The guarantee that a model carries: as its method gives it, and as evidence withdraws it."""

from dataclasses import replace
from typing import TypeVar

from abstraction.discretise.abstraction import Abstraction
from abstraction.imdp.guarantee import ESTIMATE, Guarantee
from abstraction.imdp.model import IMDP, with_guarantee
from imdpbridge._records import ResultRecord, joined, parts_of

Record = TypeVar("Record", bound=ResultRecord)

_ENCLOSING = {
    "sound": "the model's bounds hold, given the stated dynamics",
    "confidence": "the model's bounds hold in all cells at once, given what it assumes",
    "asymptotic": "the model's bounds rest on an estimated Lipschitz bound or variation",
}
_BOOTSTRAP = "the model's bounds rest on a bootstrap, and on allowances for the bias of the fit"
_NO_SAMPLING_ERROR = (
    "the model's intervals hold no sampling error, so its values may miss the truth. 'imdpbridge run' allows for that "
    "error: use its lower and upper"
)
_PAPERS_RULE = (
    "the model's intervals hold one at a time and ignore the size of a cell, so its values may miss the truth. "
    "'imdpbridge run' allows for the size, and rule = \"binomial\" for both"
)
_NO_MEMORY = (
    "the log has memory, and the model does not hold it: it takes the readings for a Markov chain, so its values may "
    "miss the truth. 'imdpbridge run' allows for the memory: use its lower and upper"
)
_REFUTED = "the samples do not bear out what the method assumes, so the model's values may miss the truth"


def own_guarantee(built: Abstraction, method: str) -> Guarantee:
    """That of the model's own values. `built.guarantee` is that of a run, which adds what the intervals lack."""
    if not built.encloses:  # Of the rules of `empirical`, only the paper's does not.
        return Guarantee(ESTIMATE, _PAPERS_RULE if method == "empirical" else _NO_SAMPLING_ERROR)
    if built.guarantee == ESTIMATE:
        return Guarantee(ESTIMATE, _REFUTED)
    confidence = built.details.get("confidence")
    reason = _BOOTSTRAP if built.bootstrap else _ENCLOSING[built.guarantee]
    return Guarantee(built.guarantee, reason, confidence, (*built.assumptions, built.partition.on_leaving))


def withdrawn(model: IMDP, cause: str) -> IMDP:
    guarantee = model._guarantee
    return with_guarantee(model, guarantee and guarantee.lost(f"{cause}, so the values may miss the truth"))


def without_memory(model: IMDP) -> IMDP:
    """This reason goes before any other, since no number of samples mends it."""
    return with_guarantee(model, Guarantee(ESTIMATE, _NO_MEMORY))


def with_model_no_surer(result: Record) -> Record:
    """All properties rest on the same assumptions, so the model loses its guarantee with any of them."""
    parts = parts_of(result)
    if result.model is None or all(part.guarantee != ESTIMATE for part in parts):
        return result
    model = withdrawn(result.model, "the run that made the model withdrew its guarantee, with a warning that says why")
    return joined(replace(part, model=model) for part in parts)

"""What a saved result gives back to `ask` and `confirm`: its study, and the system of its kernel."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from abstraction.facts import Obstacle, Refusal
from abstraction.methods.table import METHODS
from abstraction.runtime.errors import InputError
from abstraction.runtime.files import blaming
from abstraction.system.system import System
from imdpbridge._records import ResultRecord, wraps_of
from imdpbridge._results.arrays import NETWORKS_FILE
from imdpbridge._study.recorded import code_needed, recorded_keys, recorded_system
from imdpbridge._study.study import Spec, read_keys


def why_no_kernel(result: ResultRecord) -> Refusal | None:
    with blaming("The saved result"):
        if key := code_needed(result.settings, result.method):
            return Refusal(Obstacle.NEEDS_CODE, key)
        if METHODS[result.method].takes_samples and result._samples is None:
            return Refusal(Obstacle.NO_KERNEL_FILE if METHODS[result.method].has_kernel else Obstacle.NEEDS_FRESH_STEPS)
    return None


def saved_spec(result: ResultRecord, properties: Sequence[str], automata: Mapping[str, str]) -> Spec:
    """The study of a result with those properties and automata, at the sample size that it came to."""
    assert result.grid is not None
    with blaming("The saved result"):
        keys = recorded_keys(result.settings, result.grid, result.versions["imdpbridge"])
    if keys.get("networks", {}).keys() - result._networks.keys():
        raise InputError(f"The saved result needs the weights of its networks, and it has no {NETWORKS_FILE}.")
    keys["property"] = list(properties)
    spec = read_keys(keys, None, Path().absolute(), result._networks, automata)
    spec = spec.with_abstraction(width=None).with_wraps(wraps_of(result))
    if search := result.details.get("sample_sizes"):
        return spec.with_abstraction(samples={result.method: search["tried"][-1]["samples"]}, confidence=search["each"])
    return spec


def saved_system(result: ResultRecord, spec: Spec) -> System:
    """The system of a result that has its kernel."""
    samples = result._samples if METHODS[result.method].takes_samples else None
    return recorded_system(spec, samples, with_model=samples is None)

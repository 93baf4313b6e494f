"""The fit of a log with memory, as a study asks for it."""

import math
from dataclasses import replace

import numpy as np

from abstraction.discretise.abstraction import Abstraction
from abstraction.facts import Obstacle, Refusal
from abstraction.imdp.guarantee import ASYMPTOTIC, Guarantee
from abstraction.imdp.partition import Partition
from abstraction.methods.history.estimate import MOST_STEPS, HistoryEstimate, HistorySource, estimated
from abstraction.runtime.arrays import Floats
from abstraction.runtime.errors import NotSharpened
from abstraction.runtime.parallel import Workers
from abstraction.system.system import System
from checkers.logic.formula import longest_horizon
from checkers.settings import Settings
from checkers.verifiers.history.verifier import is_answerable
from checkers.verifiers.plan import verify
from checkers.verifiers.verifier import Budget, Outcome
from imdpbridge._study.study import Spec

# Twenty for each variant of the fit. More would leave each too few runs.
_RESAMPLES = 60
_MOST_AUTO_LAGS = 256  # Each step of each run goes over them all.


def point_starts(spec: Spec) -> dict[str, Floats]:
    return {name: box[:, 0] for name, box in spec.starts.items() if not np.ptp(box, axis=1).any()}


def _longest_past(spec: Spec) -> int:
    return max((len(past.values) for past in spec.pasts.values()), default=0)


def reach(spec: Spec, unbounded: int = MOST_STEPS) -> int:
    """The longest lag between two readings of a run, or of the past that it states. Longer ones are averaged over."""
    steps = longest_horizon(list(filter(is_answerable, spec.properties)))
    return _longest_past(spec) + (unbounded if steps is None else steps)


def most_lags(spec: Spec) -> int:
    """How many earlier readings a fit of the log may use."""
    is_auto = not isinstance(spec.table.abstraction.history, int)
    return max(spec.most_lags, is_auto * min(reach(spec, unbounded=0), _MOST_AUTO_LAGS))


def history_of(spec: Spec, system: System, lags: int) -> HistoryEstimate:
    """The fit on at most that many earlier readings. Raises NotSharpened if it could not answer the study."""
    if not any(map(is_answerable, spec.properties)):
        raise NotSharpened(Refusal(Obstacle.FIT_NEEDS_PCTL))
    if system.discrete:
        raise NotSharpened(Refusal(Obstacle.DISCRETE_AXIS))
    mean = spec.table.abstraction.mean
    return estimated(system, lags, not (isinstance(mean, str) and mean == "linear"), _longest_past(spec))


def history_source(spec: Spec, system: System, lags: int, seed: int) -> HistorySource:
    given = spec.table.abstraction
    return HistorySource(
        estimate=history_of(spec, system, lags),
        starts=point_starts(spec),
        pasts=spec.pasts,
        resamples=given.bootstrap or max(_RESAMPLES, 2 * math.ceil(given.confidence / (1 - given.confidence))),
        confidence=given.confidence,
        seed=seed,
    )


def outcomes_without_starts(
    spec: Spec, system: System, partition: Partition, lags: int, seed: int, workers: Workers
) -> list[Outcome]:
    """The bounds by cell on each of the study's properties, from a fit on at most that many earlier readings."""
    source = replace(history_source(spec, system, lags, seed), starts={}, pasts={})
    budget = Budget(
        work=spec.table.abstraction.budget, settings=Settings(), workers=workers, starts=np.empty((0, len(system.axes)))
    )
    return verify(
        Abstraction(partition=partition, guarantee=Guarantee(ASYMPTOTIC), source=source), spec.properties, budget
    )

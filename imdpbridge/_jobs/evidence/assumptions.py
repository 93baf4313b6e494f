"""What the direct tests of a log found, as warnings."""

from collections.abc import Sequence

from abstraction.diagnosis.suspects import DRIFT, INPUT, Finding, examine, input_like
from abstraction.runtime.errors import clipped
from abstraction.runtime.progress import warn
from abstraction.sources.logs.log import Log
from abstraction.sources.system import System
from checkers.logic.formula import Property, queries_in

_NAMED_COLUMNS = 5
# One fault leaves a trace of the others. A link this much weaker than the strongest is not worth naming.
_FAINT = 0.5


def _listed(names: Sequence[str]) -> str:
    return ", ".join(map(clipped, names[:_NAMED_COLUMNS])) + ", ..." * (len(names) > _NAMED_COLUMNS)


def _explained(findings: Sequence[Finding], system: System) -> str:
    """For findings of one cause."""
    first = findings[0]
    evidence = f"the next {first.axis} (correlation {abs(first.link.correlation):.2g})"
    if first.cause == INPUT:
        return (
            f"The log has an ignored input: {_listed([finding.name for finding in findings])} helps to predict "
            f"{evidence}. Name it under system.inputs, as an axis, or in system.columns as the action or the episode. "
            "If it is only an outcome of the step, list it under system.ignore."
        )
    if first.cause == DRIFT:
        return (
            f"The log drifts over time: the place of a step in it helps to predict {evidence}. Use a stretch in "
            "which the system stays the same, or add what changes as an axis."
        )
    advice = "Add it as an axis."
    if first.name in system.axes:
        low, high = system.domain[system.axes.index(first.name)]
        name = "before" if "before" not in system.axes else f"{first.name}_before"
        advice = f'Add an axis such as {name} = {{ range = [{low:g}, {high:g}], previous = "{first.name}" }}'
        advice += ", or one for what changes slowly, such as the season."
    return f"The log has memory: the past of {first.name} helps to predict {evidence}, so it is not Markov. {advice}"


def _warn_of_one_action(log: Log, properties: Sequence[Property], findings: Sequence[Finding]) -> None:
    aims = [query.aim for asked in properties for query in queries_in(asked.formula) if query.aim]
    if aims and len(log.actions) == 1 and log.inputs is None:
        columns = input_like(log, findings)
        hint = f"These columns look like inputs: {_listed(columns)}." if columns else "No column looks like an input."
        warn(f"P{aims[0].value} has nothing to choose from, since the log has a single action. {hint}")


def tested(system: System, properties: Sequence[Property]) -> list[Finding]:
    """It warns of each assumption that the log refutes. Samples from a simulator meet them all."""
    if (log := system.sampled_log) is None:
        return []
    findings = examine(log, system.axes, system.domain)
    _warn_of_one_action(log, properties, findings)
    clear = [finding for finding in findings if finding.is_clear]
    least = _FAINT * max((abs(finding.link.correlation) for finding in clear), default=0)
    for cause in dict.fromkeys(finding.cause for finding in clear if abs(finding.link.correlation) >= least):
        warn(f"{_explained([one for one in clear if one.cause == cause], system)} The result has no guarantee.")
    return findings

"""PRISM, as a separate process. A start takes seconds, so it answers a whole batch."""

import os
import shutil
import tempfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from abstraction.imdp.model import IMDP
from abstraction.runtime.arrays import Floats, Mask
from abstraction.runtime.errors import InputError, ToolError
from abstraction.runtime.files import Staging
from abstraction.runtime.limits import available_memory, require_memory
from abstraction.runtime.stoppable import run_program
from checkers.lifting import require_safe_lifting
from checkers.logic.ltl import MOST_NEXTS
from checkers.problem import GeneralLtl, Next, Problem, Solution, earned_by_choice, enclose
from checkers.reductions import with_own_rewards
from checkers.settings import Settings
from exporters.formats.umb import write
from exporters.values import prism_vectors

SETTING = "IMDPBRIDGE_PRISM"
BYTES_PER_ENTRY = 700  # An allowance for Java, where each interval and its ends are objects.
_EXACTLY = 1e-300  # As an epsilon: until no value changes, which takes a sweep for each step.
_JAVA_OPTIONS = "_JAVA_OPTIONS"
_NOT_FOUND = f"PRISM was not found. Put 'prism' on PATH, or name it with --prism or {SETTING}."


def find_prism(settings: Settings) -> str | None:
    named = os.fspath(settings.prism or os.environ.get(SETTING, ""))
    program = shutil.which(named or "prism")
    if named and not program:
        raise InputError(f"PRISM was set to {named!r}, and that is not a program. Name its bin/prism script.")
    return program and str(Path(program).absolute())


def missing(settings: Settings) -> str | None:
    return None if find_prism(settings) else _NOT_FOUND


def cumulative_text(steps: int) -> str:
    """A path that means C<=k, which PRISM refuses on an interval model."""
    return "X " * steps + "true" if steps else "F true"


def takes(model: IMDP, problem: Problem) -> bool:
    if problem.reward is None:
        return not problem.is_parity
    is_short = (problem.steps or 0) * model.stages <= MOST_NEXTS
    is_a_sum = not (problem.at_last_step or problem.is_long_run)
    return is_short and is_a_sum and bool(earned_by_choice(model, problem).min() >= 0)


def heap_argument(model: IMDP) -> str:
    wanted = 2**30 + 2 * BYTES_PER_ENTRY * model.entries
    return f"{int(min(wanted, 0.9 * available_memory())) >> 20}m"


def heap_environment(model: IMDP, others: str = "") -> dict[str, str]:
    """The variable that sets Java's heap, since on Windows prism.bat ignores -javamaxmem."""
    return {_JAVA_OPTIONS: f"{others} -Xmx{heap_argument(model)}".lstrip()}


def parse_output(output: str, status: int, states: int, expected: int) -> list[Floats]:
    """The vectors that PRISM printed. Its status is 0 after most errors, so the text decides."""
    lines = [line.strip() for line in output.splitlines()]
    if "OutOfMemoryError" in output:
        raise ToolError("PRISM ran out of memory. The bundled checker needs far less.")
    errors = [line for line in lines if line.startswith(("Error", "Exception in thread"))]
    if errors or status:
        said = errors[0] if errors else next((line for line in reversed(lines) if line), "no output")
        raise ToolError(f"PRISM failed (version 4.10 or later is needed): {said[:500]}")
    try:
        vectors = prism_vectors(lines, states, "PRISM's output")
    except InputError as error:
        raise ToolError(str(error)) from None
    if len(vectors) != expected:
        raise ToolError(f"PRISM printed {len(vectors)} results for {expected} properties.")
    return [vector for _, vector in vectors]


def vectors_from(
    arguments: Sequence[str], model: IMDP, folder: Path, expected: int, settings: Settings
) -> list[Floats]:
    """The vectors that PRISM prints for a model in that folder. The paths are relative, since a colon breaks one."""
    if (program := find_prism(settings)) is None:
        raise InputError(_NOT_FOUND)
    command = [program, "-javamaxmem", heap_argument(model), *arguments, "-exportvector", "stdout"]
    environment = heap_environment(model, os.environ.get(_JAVA_OPTIONS, ""))
    return parse_output(*run_program(command, folder, environment, "PRISM", settings.timeout), model.states, expected)


def _vectors(model: IMDP, problems: Sequence[Problem], epsilon: float, settings: Settings) -> list[Floats]:
    """The values of each problem, from one start."""
    labels: dict[str, Mask] = {}
    queries = []
    for number, problem in enumerate(problems):
        labels |= {f"stay{number}": problem.undecided, f"goal{number}": problem.goal}
        operator, path = "P", problem.path_text(f"stay{number}", f"goal{number}", for_storm=False)
        if isinstance(problem.path, GeneralLtl):
            atoms = {f"atom{number}_{at}": mask for at, mask in enumerate(problem.path.atoms)}
            labels, path = labels | atoms, problem.path.text.format(*(f'"{name}"' for name in atoms))
        if problem.reward is not None:
            operator, path = (
                f'R{{"r{number}"}}',
                f'F "goal{number}"' if problem.steps is None else cumulative_text(problem.steps),
            )
        queries.append(f"{operator}{problem.direction.value}{problem.adversary.value}=? [ {path} ]\n")
    with tempfile.TemporaryDirectory() as folder:
        with Staging() as staging:
            labelled = replace(with_own_rewards(model, problems), labels=labels, cut={})
            write(labelled, Path(folder, "model.umb"), staging, lift=True)
            staging.write_text(Path(folder, "model.props"), "".join(queries))
        arguments = ["-importmodel", "model.umb", "model.props", "-epsilon", f"{epsilon:g}", "-maxiters", "1000000000"]
        return vectors_from(arguments, model, Path(folder), len(problems), settings)


def _is_written_with_nexts(problem: Problem) -> bool:
    """PRISM takes that for LTL, and iterates it only until the values change by less than its epsilon."""
    return problem.steps is not None and (
        problem.reward is not None or (isinstance(problem.path, Next) and problem.steps > 1)
    )


def solve(model: IMDP, problems: Sequence[Problem], settings: Settings) -> list[Solution]:
    require_safe_lifting(model, problems, "PRISM")
    require_memory(BYTES_PER_ENTRY * model.entries, "PRISM", "The bundled checker needs far less.")
    unbounded = [problem for problem in problems if problem.steps is None]
    bounded = [problem for problem in problems if problem.steps is not None]
    batches = [(list(problems), settings.precision / 1000)]
    if any(map(_is_written_with_nexts, bounded)):
        batches = [(bounded, _EXACTLY), (unbounded, settings.precision / 1000)]
    vectors: dict[Problem, Floats] = {}
    for batch, epsilon in (pair for pair in batches if pair[0]):
        vectors |= zip(batch, _vectors(model, batch, epsilon, settings), strict=True)
    return [enclose(model, problem, vectors[problem], settings) for problem in problems]

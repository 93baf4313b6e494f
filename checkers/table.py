"""The table of checkers, which the command line, the choice of a checker and `compare` read."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from importlib import import_module
from typing import TYPE_CHECKING

from checkers.settings import Settings

if TYPE_CHECKING:
    from abstraction.imdp.model import IMDP
    from checkers.problem import Problem, Solution


@dataclass(frozen=True)
class Tool:
    """A checker. Its module loads on first use, and has `solve`, `takes` and `missing`.

    The last says why it cannot run here, or None. `compare` skips it on a model of over `most_entries`.
    Unless it `knows_stages`, it gets a staged model's problems over all states, with each stage for a step,
    and one with a memory on the product.
    """

    module: str
    most_entries: float = math.inf
    knows_stages: bool = False

    def solve(self, model: "IMDP", problems: Sequence["Problem"], settings: Settings) -> list["Solution"]:
        return import_module(self.module).solve(model, problems, settings)

    def takes(self, model: "IMDP", problem: "Problem") -> bool:
        return import_module(self.module).takes(model, problem)

    def missing(self, settings: Settings) -> str | None:
        return import_module(self.module).missing(settings)


CHECKERS = {
    "bundled": Tool("checkers.bundled.solver", knows_stages=True),
    "storm": Tool("checkers.storm", most_entries=10_000_000),
    "prism": Tool("checkers.prism", most_entries=4_000_000),
}

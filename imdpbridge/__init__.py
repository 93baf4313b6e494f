"""PCTL bounds for a stochastic system that is known only by a simulator or a log.

The names in `__all__` are the public interface. Each loads when it is first used.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from imdpbridge._shadowing import hidden_package
from imdpbridge._version import VERSION

if TYPE_CHECKING:
    from abstraction.estimation.density import ConditionalDensity
    from abstraction.imdp.model import IMDP
    from abstraction.imdp.strategy import Strategy
    from abstraction.runtime.errors import InputError, ToolError
    from abstraction.space.grid import Grid
    from imdpbridge._adapters import gymnasium_simulator, one_at_a_time
    from imdpbridge._jobs.build import build
    from imdpbridge._jobs.check import Bounds, check
    from imdpbridge._jobs.compare import Comparison, compare
    from imdpbridge._jobs.confirm import Confirmation
    from imdpbridge._jobs.export import export, load_model, save_model, to_stormpy
    from imdpbridge._jobs.lipschitz import LipschitzResult, lipschitz
    from imdpbridge._jobs.map import MappedValues, map_values
    from imdpbridge._jobs.paper import paper_figures, paper_tables
    from imdpbridge._jobs.run import Result, run
    from imdpbridge._jobs.sweep import sweep
    from imdpbridge._study.examples import example, examples
    from imdpbridge._study.study import Study

__version__ = VERSION

__all__ = [
    "IMDP",
    "Bounds",
    "Comparison",
    "ConditionalDensity",
    "Confirmation",
    "Grid",
    "InputError",
    "LipschitzResult",
    "MappedValues",
    "Result",
    "Strategy",
    "Study",
    "ToolError",
    "build",
    "check",
    "compare",
    "example",
    "examples",
    "export",
    "gymnasium_simulator",
    "lipschitz",
    "load_model",
    "map_values",
    "one_at_a_time",
    "paper_figures",
    "paper_tables",
    "run",
    "save_model",
    "sweep",
    "to_stormpy",
]

_HOMES = {
    "abstraction.estimation.density": ["ConditionalDensity"],
    "abstraction.runtime.errors": ["InputError", "ToolError"],
    "abstraction.space.grid": ["Grid"],
    "abstraction.imdp.model": ["IMDP"],
    "abstraction.imdp.strategy": ["Strategy"],
    "imdpbridge._adapters": ["gymnasium_simulator", "one_at_a_time"],
    "imdpbridge._jobs.build": ["build"],
    "imdpbridge._jobs.check": ["Bounds", "check"],
    "imdpbridge._jobs.compare": ["Comparison", "compare"],
    "imdpbridge._jobs.confirm": ["Confirmation"],
    "imdpbridge._study.examples": ["example", "examples"],
    "imdpbridge._jobs.export": ["export", "load_model", "save_model", "to_stormpy"],
    "imdpbridge._jobs.lipschitz": ["LipschitzResult", "lipschitz"],
    "imdpbridge._jobs.map": ["MappedValues", "map_values"],
    "imdpbridge._jobs.paper": ["paper_figures", "paper_tables"],
    "imdpbridge._jobs.run": ["Result", "run"],
    "imdpbridge._jobs.sweep": ["sweep"],
    "imdpbridge._study.study": ["Study"],
}


def _load(name: str) -> object:
    for home, names in _HOMES.items():
        if name in names:
            if problem := hidden_package():
                raise ImportError(problem)
            return globals().setdefault(name, getattr(import_module(home), name))
    raise AttributeError(f"module 'imdpbridge' has no attribute {name!r}")


if not TYPE_CHECKING:  # Type checkers then still flag a misspelt name.
    __getattr__ = _load


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

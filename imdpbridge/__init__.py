"""PCTL bounds for a stochastic system that is known only by a simulator or a log.

The names in `__all__` are the public interface. Each loads when it is first used.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from abstraction.density import ConditionalDensity
    from abstraction.errors import InputError, ToolError
    from abstraction.grid import Grid
    from abstraction.imdp import IMDP
    from checkers.strategy import Strategy
    from imdpbridge._build import build
    from imdpbridge._check import Bounds, check
    from imdpbridge._compare import Comparison, compare
    from imdpbridge._examples import example, examples
    from imdpbridge._export import export, load_model, save_model, to_stormpy
    from imdpbridge._lipschitz import LipschitzResult, lipschitz
    from imdpbridge._map import MappedValues, map_values
    from imdpbridge._paper import paper_figures, paper_tables
    from imdpbridge._result import Result
    from imdpbridge._run import run
    from imdpbridge._study import Study

__version__ = "0.1.0"

__all__ = [
    "IMDP",
    "Bounds",
    "Comparison",
    "ConditionalDensity",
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
    "lipschitz",
    "load_model",
    "map_values",
    "paper_figures",
    "paper_tables",
    "run",
    "save_model",
    "to_stormpy",
]

_HOMES = {
    "abstraction.density": ["ConditionalDensity"],
    "abstraction.errors": ["InputError", "ToolError"],
    "abstraction.grid": ["Grid"],
    "abstraction.imdp": ["IMDP"],
    "checkers.strategy": ["Strategy"],
    "imdpbridge._build": ["build"],
    "imdpbridge._check": ["Bounds", "check"],
    "imdpbridge._compare": ["Comparison", "compare"],
    "imdpbridge._examples": ["example", "examples"],
    "imdpbridge._export": ["export", "load_model", "save_model", "to_stormpy"],
    "imdpbridge._lipschitz": ["LipschitzResult", "lipschitz"],
    "imdpbridge._map": ["MappedValues", "map_values"],
    "imdpbridge._paper": ["paper_figures", "paper_tables"],
    "imdpbridge._result": ["Result"],
    "imdpbridge._run": ["run"],
    "imdpbridge._study": ["Study"],
}


def _load(name: str) -> Any:
    from imdpbridge._shadowing import require_own_packages

    for home, names in _HOMES.items():
        if name in names:
            require_own_packages()
            return globals().setdefault(name, getattr(import_module(home), name))
    raise AttributeError(f"module 'imdpbridge' has no attribute {name!r}")


if not TYPE_CHECKING:  # Type checkers then still flag a misspelt name.
    __getattr__ = _load


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

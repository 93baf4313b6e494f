"""Old module names, so that users' pickles from earlier releases still load.

A pickle names the module of each class in it. When a class that a public object can hold moves, list its old module.
"""

import sys
from collections.abc import Mapping, Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import TYPE_CHECKING, cast

if TYPE_CHECKING:  # It takes long to import.
    from importlib.abc import Loader


def moved_name(homes: Sequence[str], name: str) -> object:
    """The class of that name, from the first of its possible homes that has it."""
    for home in homes if name[:1].isupper() else ():
        if hasattr(module := import_module(home), name):
            return getattr(module, name)
    raise AttributeError(name)


class _OldModules:
    """Both the finder and the loader of modules that hold nothing but forwarding addresses."""

    def __init__(self, homes: Mapping[str, Sequence[str]]) -> None:
        self.homes = homes

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(name, cast("Loader", self)) if name in self.homes else None

    def create_module(self, spec: ModuleSpec) -> None:
        """Python's own empty module will do."""

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = lambda name: moved_name(self.homes[module.__name__], name)


def keep_old_modules(homes: Mapping[str, Sequence[str]]) -> None:
    """`homes` maps each old module to those that now hold its classes."""
    sys.meta_path.append(_OldModules(homes))

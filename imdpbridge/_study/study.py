"""The public face of a study."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from abstraction.runtime.errors import InputError
from abstraction.runtime.files import JsonObject, PathLike
from imdpbridge._study.spec import Spec, read_file, read_keys

_MERGED_TABLES = ("system", "abstraction", "lipschitz")
# A pickle holds these alone, since the code that a study has loaded may not pickle.
_PICKLED = ("keys", "file", "folder", "properties", "text", "warnings")


def _with_value(holder: Any, path: list[str], value: object, key: str) -> Any:
    """A copy, in which only what lies along the path is new."""
    if not path:
        return value
    first, *rest = path
    if isinstance(holder, list) and first.isdecimal():
        if (at := int(first)) >= len(holder):
            raise InputError(f"{key}: that list has {len(holder)} items, which are counted from 0.")
        return [*holder[:at], _with_value(holder[at], rest, value, key), *holder[at + 1 :]]
    if isinstance(holder, list) and any(isinstance(item, dict) for item in holder):
        raise InputError(f"{key}: that is within a list of tables. Put the table's number, from 0, before {first}.")
    table = holder if isinstance(holder, dict) else {}
    return table | {first: _with_value(table.get(first), rest, value, key)}


def with_values(spec: Spec, values: Mapping[str, object]) -> Spec:
    """The study with other values at some keys, which may have dots. It is checked as a study's file is."""
    keys = spec.keys
    with spec.blamed():
        for key, value in values.items():
            keys = _with_value(keys, key.split("."), value, key)
    return replace(read_keys(keys, spec.file, spec.folder), warnings=spec.warnings)


class Study:
    """A system, a grid and a question about them.

    Args:
        **keys: The keys of a study file, with dictionaries for its tables. Where a file names a function, a regressor
            or a log, Python may pass the callable, the estimator, the arrays or the data frame itself.
    """

    def __init__(self, **keys: object) -> None:
        self._spec = read_keys(keys, None, Path().absolute())

    @classmethod
    def _of(cls, spec: Spec) -> "Study":
        study = cls.__new__(cls)
        study._spec = spec
        return study

    @classmethod
    def load(cls, path: PathLike) -> "Study":
        """Read a study file. Running the study will run the code that it names.

        Args:
            path: A TOML file, or a folder that has `study.toml`.
        """
        return cls._of(read_file(Path(path)))

    def updated(self, **keys: Any) -> "Study":
        """A copy with some keys changed.

        Args:
            **keys: `system`, `abstraction` and `lipschitz` are merged with the old tables. Any other key is replaced.
                A key with dots, as in `**{"abstraction.samples": 1000}`, names one value within a table or a list.
        """
        old = self._spec.keys
        merged = {
            key: old.get(key, {}) | dict(value) if key in _MERGED_TABLES else value for key, value in keys.items()
        }
        return self._of(with_values(self._spec, merged))

    def __getstate__(self) -> JsonObject:
        return {name: getattr(self._spec, name) for name in _PICKLED}

    def __setstate__(self, state: JsonObject) -> None:
        keys, file, folder, properties, text, warnings = (state[name] for name in _PICKLED)
        self._spec = replace(read_keys(keys, file, folder, properties), text=text, warnings=warnings)

    def __repr__(self) -> str:
        return f"Study({self._spec.name!r}, axes {list(self._spec.table.state)})"


def spec_of(study: Study | PathLike) -> Spec:
    return study._spec if isinstance(study, Study) else read_file(Path(study))


def changed_study(study: Study | PathLike, values: Mapping[str, object]) -> Study:
    return Study._of(with_values(spec_of(study), values))

"""The public face of a study."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from abstraction.runtime.files import JsonObject, PathLike
from imdpbridge._study.spec import Spec, read_file, read_keys

_MERGED_TABLES = ("system", "abstraction", "lipschitz")
# A pickle holds these alone, so that a later release reads the keys with its own schema.
_PICKLED = ("keys", "file", "folder", "properties", "text", "warnings")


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
        """
        old = self._spec
        merged = {
            key: old.keys.get(key, {}) | dict(value) if key in _MERGED_TABLES else value for key, value in keys.items()
        }
        return self._of(replace(read_keys(old.keys | merged, old.file, old.folder), warnings=old.warnings))

    def __getstate__(self) -> JsonObject:
        return {f"_{name}": getattr(self._spec, name) for name in _PICKLED}

    def __setstate__(self, state: JsonObject) -> None:
        keys, file, folder, properties, text, warnings = (state[f"_{name}"] for name in _PICKLED)
        self._spec = replace(read_keys(keys, file, folder, properties), text=text, warnings=warnings)

    def __repr__(self) -> str:
        return f"Study({self._spec.name!r}, axes {list(self._spec.table.state)})"


def spec_of(study: Study | PathLike) -> Spec:
    return study._spec if isinstance(study, Study) else read_file(Path(study))

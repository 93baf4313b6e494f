"""Our other packages have common names, which a user's own file can hide."""

from importlib.util import find_spec
from pathlib import Path

PACKAGES = ("abstraction", "exporters", "checkers")


def hidden_package() -> str | None:
    """A message about the first package that is hidden, if one is."""
    home = Path(__file__).resolve().parent.parent
    for name in PACKAGES:
        spec = find_spec(name)
        if spec and spec.origin and Path(spec.origin).resolve() != home / name / "__init__.py":
            return f"{spec.origin} hides imdpbridge's own package '{name}'. Give that file another name."
    return None

"""How precisely and for how long a checker works, and where PRISM is."""

from dataclasses import dataclass
from os import PathLike


@dataclass(frozen=True)
class Settings:
    precision: float = 1e-6
    timeout: float = 600.0
    prism: str | PathLike[str] | None = None

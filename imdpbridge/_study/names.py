"""What a study is called."""

from pathlib import Path

STUDY_FILE = "study.toml"


def study_name(path: Path) -> str:
    """That of the file, or of its folder if the file is a study.toml."""
    if path.is_dir():
        return path.resolve().name
    return path.parent.resolve().name if path.name == STUDY_FILE else path.stem

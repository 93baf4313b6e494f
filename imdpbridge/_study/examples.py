"""What a study is called, and the case studies that ship with the package."""

from pathlib import Path

from abstraction.runtime.errors import InputError, suggest
from abstraction.runtime.files import PathLike, Staging

STUDY_FILE = "study.toml"


def study_name(path: Path) -> str:
    """The stem of the file, or the name of its folder if the file is a study.toml."""
    if path.is_dir():
        return path.resolve().name
    return path.parent.resolve().name if path.name == STUDY_FILE else path.stem


def _home() -> Path:
    """The folder of the case studies: in the package for a wheel, and beside it in a checkout."""
    package = Path(__file__).parent.parent
    return package / "_models" if (package / "_models").is_dir() else package.parent / "models"


def examples() -> dict[str, str]:
    """Each case study's name, with a line about it."""
    files = sorted(_home().glob(f"*/{STUDY_FILE}"))
    return {file.parent.name: file.read_text(encoding="utf-8").partition("\n")[0].removeprefix("# ") for file in files}


def example(name: str, folder: PathLike | None = None) -> Path:
    """Find a case study, or copy it out.

    Args:
        name: One of the names from `examples`.
        folder: Where to copy it first.

    Returns:
        The path of its study file.
    """
    if name not in examples():
        raise InputError(f"No case study is called {name!r}. {suggest(name, examples())}")
    if folder is None:
        return _home() / name / STUDY_FILE
    with Staging() as staging:
        for source in (file for file in (_home() / name).iterdir() if file.is_file()):
            target = Path(folder) / source.name
            if target.is_file() and target.read_bytes() != source.read_bytes():
                raise InputError(f"{target} exists and differs from the example's. Choose another folder.")
            staging.draft(target).write_bytes(source.read_bytes())
    return Path(folder) / STUDY_FILE

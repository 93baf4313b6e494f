"""The study file and its keys, read into plain typed values."""

from abstraction.runtime.moved import moved_name


def __getattr__(name: str) -> object:
    """Pickles from the first release look for Study here."""
    return moved_name(["imdpbridge._study.study"], name)

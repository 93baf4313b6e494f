"""Properties as users give them: a text, several, or a file."""

import os
import re
from collections.abc import Collection, Sequence
from pathlib import Path

from abstraction.runtime.files import read_text
from checkers.logic.formula import Property
from checkers.logic.parser import parse_properties

Properties = str | os.PathLike[str] | Sequence[str]


def read_properties(properties: Properties, labels: Collection[str]) -> list[Property]:
    """From a text, from several, or from a file."""
    if not isinstance(properties, str | os.PathLike):
        return [asked for text in properties for asked in read_properties(text, labels)]
    text = os.fspath(properties)
    is_file = not isinstance(properties, str) or re.fullmatch(r'[^"\n]+\.(props|pctl|txt)', text, re.IGNORECASE)
    if is_file or (not re.search(r'["\[]', text) and len(text) < 255 and Path(text).is_file()):
        return parse_properties(read_text(Path(text)), labels, text)
    return parse_properties(text, labels)

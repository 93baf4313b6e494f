"""Record a release: its interface, and a file of every kind that it stores.

    PYTHONPATH=CHECKOUT_OF_THE_RELEASE python tests/released/record.py tests/data/version-N

Run it once for each release. What it wrote is never written again.
"""

import json
import shutil
import sys
import tempfile
from contextlib import chdir, nullcontext
from pathlib import Path
from typing import Literal, get_args, get_origin
from unittest.mock import patch

import contents
import numpy as np
import plants
import studies
import surface
from pydantic import BaseModel

import imdpbridge
from imdpbridge._cli.commands import app
from imdpbridge._study.schema import StudyTable

SUFFIXES = ("umb", "tra", "drn", "prism")
# Nothing reads these back, and they are most of a folder's size.
WITHOUT_VIEWS = shutil.ignore_patterns("*.png", "*.html")


def keys_of(annotation, path=()):
    """The path of each key of the schema, and of each word that one may hold, without users' own names."""
    if get_origin(annotation) is Literal:
        return {(*path, word) for word in get_args(annotation)}
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        fields = annotation.model_fields.items()
        return {key for name, field in fields for key in {(*path, name)} | keys_of(field.annotation, (*path, name))}
    return {key for inner in get_args(annotation) for key in keys_of(inner, path)}


def has_key(content, path):
    if not path or content == path[0]:
        return True
    if isinstance(content, dict) and path[0] in content:
        return has_key(content[path[0]], path[1:])
    inner = content.values() if isinstance(content, dict) else content if isinstance(content, list) else []
    return any(has_key(item, path) for item in inner)


def require_every_key(every):
    for keys in every:
        imdpbridge.Study(**keys)
    unused = [path for path in keys_of(StudyTable) if not any(has_key(k.get(path[0]), path[1:]) for k in every)]
    unused += StudyTable.model_fields.keys() - {key for keys in every for key in keys}
    assert not unused, f"studies.py lacks {unused}"


def result_of(name):
    little_memory = patch("abstraction.runtime.limits.available_memory", lambda: 5_000_000)
    with little_memory if name == "no-model" else nullcontext():
        return imdpbridge.run(imdpbridge.Study(**studies.RESULTS[name]), out=Path("saved", name), checker="bundled")


def values_of(results):
    return {
        "results": {name: contents.of_result(result) for name, result in results.items()},
        "checked": {name: contents.checked(result.model) for name, result in results.items() if result.model},
    }


def write_inputs():
    """The files that the studies name."""
    shutil.copy(plants.__file__, ".")
    shutil.copy(Path(__file__).parents[1] / "data" / "networks" / "torch-torchscript.onnx", "policy.onnx")
    Path("often.hoa").write_text(studies.OFTEN)
    rng, readings = np.random.default_rng(0), [np.zeros(1)]
    for _ in range(1000):
        readings.append(plants.drift(readings[-1], "right", rng))
    np.savetxt("log.csv", readings, header="x", comments="")


def record(target):
    """Run in an empty folder."""
    interface = {"python": surface.python_names(), "commands": surface.commands(app)} | surface.outputs(Path.cwd())
    (target / "interface.json").write_text(json.dumps(interface, indent=1) + "\n")
    write_inputs()
    require_every_key([*studies.RESULTS.values(), *studies.OTHER_KEYS])
    (target / "studies.json").write_text(json.dumps({"results": studies.RESULTS, "others": studies.OTHER_KEYS}) + "\n")
    shutil.copy("study.toml", "run")
    for name in ("policy.onnx", "often.hoa"):
        shutil.copy(name, target)
    results = {name: result_of(name) for name in studies.RESULTS}
    for name in ("exits", "inputs", "staged"):
        for suffix in SUFFIXES:
            imdpbridge.export(results[name].model, f"exports/{name}/model.{suffix}")
    for name in ("run", *SUFFIXES, "saved", "exports"):
        shutil.copytree(name, target / name, ignore=WITHOUT_VIEWS)
    (target / "values.json").write_text(json.dumps(values_of(results)) + "\n")


def main(target):
    target.mkdir()
    # The patch keeps the scratch folder's name out of the files.
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch), patch.object(Path, "absolute", lambda path: path):
        record(target)


if __name__ == "__main__":
    main(Path(sys.argv[1]).absolute())
